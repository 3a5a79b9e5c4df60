"""Faults of a set-up that show without a solve get a warning."""

import numpy as np
import pytest
from support import WATER

import fem_westervelt as fw
from fem_westervelt.fem.meshing.grid import built_in_partition
from fem_westervelt.parallel import MPI
from fem_westervelt.planning.checks import setup_warnings
from fem_westervelt.quantities.scan import Scan

pytestmark = pytest.mark.quick

SINE = {"boundary": "left", "pressure": 1e5, "frequency": 1e6}
HALF_PLANE = {"rectangle": [[0, 0], [0.02, 0.008]]}
BOX = {"box": [[0, -0.008, -0.004], [0.02, 0.008, 0.004]]}
LINE = {"interval": [0, 0.01]}


def problem_of(mesh, source, **tables):
    return fw.Problem(mesh=mesh, medium=WATER, transducer={"a": source} if source else {}, time={"end": 2e-5}, **tables)


def warned_keys(problem):
    return [warning.partition(":")[0] for warning in setup_warnings(problem)]


def gaussian_scan(width):
    line = np.linspace(-0.01, 0.01, 41)
    return Scan((line, line), np.exp(-(line[:, None] ** 2 + line**2) / width**2), "m/s")


@pytest.mark.parametrize(
    ("mesh", "face", "key"),
    [
        (HALF_PLANE | {"axisymmetric": True}, {"centre": [0, 0], "diameter": 0.016}, None),
        (HALF_PLANE | {"axisymmetric": True}, {"centre": [0, 0], "diameter": 0.017}, "diameter"),
        (HALF_PLANE, {"centre": [0, 0], "diameter": 0.03, "rings": [[0, 0.004], [0.005, 0.01]]}, None),
        (HALF_PLANE, {"centre": [0, 0.002], "width": 0.006}, "width"),
        (HALF_PLANE, {"centre": [0, 0.004], "elements": 8, "pitch": 0.001}, None),
        (HALF_PLANE, {"centre": [0, 0.004], "elements": 9, "pitch": 0.001}, "elements"),
        (BOX, {"centre": [0, 0, 0], "width": 0.016, "height": 0.008}, None),
        (BOX, {"centre": [0, 0, 0], "width": 0.008, "height": 0.016}, "height"),
        (BOX, {"centre": [0, 0, 0], "diameter": 0.01}, "diameter"),
        (BOX, {"centre": [0, 0, 0], "scan": gaussian_scan(0.002)}, None),
        (BOX, {"centre": [0, 0, 0], "scan": gaussian_scan(0.004)}, "scan"),
    ],
)
def test_a_face_must_fit_on_its_side(mesh, face, key):
    assert warned_keys(problem_of(mesh, SINE | face)) == ([f"transducer.a.{key}"] if key else [])


def test_only_a_rigid_side_is_a_symmetry_plane_for_half_a_face():
    source = SINE | {"centre": [0, 0], "width": 0.01}
    assert not setup_warnings(problem_of(HALF_PLANE, source))
    assert warned_keys(problem_of(HALF_PLANE, source, boundary={"bottom": {"type": "absorbing"}})) == [
        "transducer.a.width"
    ]


@pytest.mark.parametrize(("diameter", "count"), [(0.016, 0), (0.02, 1)])
def test_a_face_on_a_mesh_file(diameter, count):
    geometry = built_in_partition(problem_of(HALF_PLANE, SINE), [20, 8], MPI.COMM_SELF).geometry
    problem = problem_of({"geometry": geometry}, SINE | {"centre": [0, 0], "diameter": diameter})
    assert len(setup_warnings(problem)) == count


def scope_record(middle):
    time = np.linspace(-1e-5, 4e-5, 2501)
    pulse = np.sin(2e6 * np.pi * time) * np.exp(-(((time - middle) / 1e-6) ** 2))
    return fw.Trace(time, 1e5 * (pulse + np.random.default_rng(0).normal(0.05, 0.01, len(time))))


@pytest.mark.parametrize(("middle", "message"), [(0, "before t = 0"), (3e-5, "after time.end")])
def test_the_advised_delay_brings_a_drive_into_the_run(middle, message):
    record = scope_record(middle).reconverted(delay=1e-7)
    (warning,) = setup_warnings(problem_of(LINE, {"boundary": "left", "drive": record}))
    assert message in warning
    delay = float(warning.rpartition(" s")[0].split()[-1])
    assert not setup_warnings(problem_of(LINE, {"boundary": "left", "drive": record.reconverted(delay=delay)}))


def test_noise_before_the_trigger_is_no_signal():
    for middle, keys in [(4e-6, []), (0, ["boundary.left.pressure"])]:
        side = {"type": "dirichlet", "pressure": scope_record(middle)}
        assert warned_keys(problem_of(LINE, None, boundary={"left": side})) == keys


def test_each_frequency_needs_a_period_in_the_run():
    unknown_drive = SINE | {"drive": {"unknown": True, "duration": 4e-6}}
    assert not setup_warnings(problem_of(LINE, unknown_drive))
    tables = {"hydrophone": {"b": {"position": [0], "bandwidth": 20}}, "output": {"frequency": 1}}
    assert warned_keys(problem_of(LINE, SINE | {"frequency": 1e3}, **tables)) == [
        "transducer.a.frequency",
        "hydrophone.b.bandwidth",
        "output.frequency",
    ]
