"""Apodisation, amplitudes and phases on both models, against Rayleigh's integral by direct quadrature."""

import re

import numpy as np
import pytest
from exact import rayleigh
from support import WATER, relative_error

import fem_westervelt as fw

RADIUS, POINTS = 3e-3, {"axis": [9e-3, 0], "aside": [7e-3, 1.6e-3]}
PISTON = {
    "boundary": "left",
    "centre": [0, 0],
    "diameter": 2 * RADIUS,
    "pressure": 1e3,
    "frequency": 1e6,
    "cycles": 3,
    "ramp": 1.5,
}
TABLE = np.linspace(0, RADIUS, 60)
RINGS = {"rings": [[0, 3e-3], [3.6e-3, 6e-3]], "amplitudes": [1, 0.6], "phases": ["-40 degrees", 2.0]}
# Each face has its keys, and its amplitude, delay and phase as functions of the radius.
FACES = {
    "formula": ({"apodisation": "sqrt(1 - (r/3e-3)^2)"}, lambda r: (np.sqrt(1 - (r / RADIUS) ** 2), 0 * r, 0 * r)),
    "table": (
        {"apodisation": {"r": TABLE, "amplitude": 1 - (TABLE / RADIUS) ** 6, "delay": 4e-7 * (TABLE / RADIUS) ** 2}},
        lambda r: (1 - (r / RADIUS) ** 6, 4e-7 * (r / RADIUS) ** 2, 0 * r),
    ),
    "rings": (RINGS, lambda r: ((r < 1.5e-3) + 0.6 * (r > 1.8e-3), 0 * r, np.where(r < 1.6e-3, np.radians(-40), 2.0))),
}


def tank(model="auto", mesh=None, **source):
    return fw.Problem(
        mesh=mesh or {"rectangle": [[0, 0], [0.01, 0.005]], "axisymmetric": True, "accuracy": 1e-3},
        medium=WATER,
        transducer={"probe": PISTON | source},
        boundary={"right": {"type": "absorbing"}, "top": {"type": "absorbing"}},
        time={"end": 1e-5},
        hydrophone={name: {"position": position} for name, position in POINTS.items()},
        solver={"forward_model": model},
        output={"maps": False, "error_estimate": False},
    )


def rayleigh_integral(profile, position, time):
    radii, angles = (np.arange(150) + 0.5) * RADIUS / 150, (np.arange(24) + 0.5) * np.pi / 24
    amplitude, delay, phase = (values[:, None] for values in profile(radii))
    distance = np.sqrt(
        position[0] ** 2 + position[1] ** 2 + radii[:, None] ** 2 - 2 * position[1] * np.outer(radii, np.cos(angles))
    )

    def potential(times):
        cycles = 1e6 * (times[:, None, None] - distance / 1500 - delay)
        signal = np.sin(np.pi * np.clip(cycles / 3, 0, 1)) ** 2 * np.sin(2 * np.pi * cycles + phase)
        return (signal * amplitude * radii[:, None] / distance).mean(axis=(1, 2)) * RADIUS

    return 1e3 / 1500 * (potential(time + 1e-10) - potential(time - 1e-10)) / 2e-10


@pytest.mark.parametrize("model", [pytest.param("one_way", marks=pytest.mark.quick), "finite_element"])
@pytest.mark.parametrize("face", FACES)
def test_against_rayleighs_integral(face, model):
    result, time = fw.simulate(tank(model, **FACES[face][0])), np.linspace(4e-6, 9.9e-6, 120)
    for name, position in POINTS.items():
        computed = fw.Trace(result.time, result.traces[name])(time)
        assert relative_error(computed, rayleigh_integral(FACES[face][1], position, time)) < 2e-3, name


def gap_between_the_models(mesh, **source):
    one_way, elements = (fw.simulate(tank(model, mesh, **source)) for model in ("one_way", "finite_element"))
    resampled = {name: fw.Trace(one_way.time, trace)(elements.time) for name, trace in one_way.traces.items()}
    return max(relative_error(resampled[name], elements.traces[name]) for name in POINTS), one_way.warnings


def test_the_models_agree_on_a_lopsided_strip():
    gap, warnings = gap_between_the_models({"rectangle": [[0, -0.005], [0.01, 0.005]]}, apodisation="1 + y/4e-3")
    assert gap < 6e-3 and warnings == []


@pytest.mark.parametrize("face", FACES)
def test_the_one_way_model_admits_its_error_on_an_uneven_bowl(face):
    gap, (warning,) = gap_between_the_models(None, radius_of_curvature=9e-3, **FACES[face][0])
    assert gap < 1.25 * float(re.search(r"error is (\S+),", warning)[1]) < 0.06


def test_a_round_face_in_3d_is_the_axisymmetric_one():
    round_face = tank("one_way", **FACES["table"][0])
    box = round_face.replace(
        mesh={"box": [[0, 0, 0], [0.01, 0.005, 0.005]], "accuracy": 0.01},
        transducer={"probe": round_face.transducer["probe"].replace(centre=[0, 0, 0])},
        boundary={side: {"type": "absorbing"} for side in ("right", "top", "back")},
        hydrophone={"aside": {"position": [7e-3, 0.96e-3, 1.28e-3]}},
        solver={},
    )
    result, time = fw.simulate(box), np.linspace(4e-6, 9.9e-6, 120)
    exact = rayleigh_integral(FACES["table"][1], POINTS["aside"], time)
    assert relative_error(fw.Trace(result.time, result.traces["aside"])(time), exact) < 0.01


def test_a_table_in_a_file(tmp_path):
    (tmp_path / "face.csv").write_text("Radius (mm);Amplitude (%);Delay (ns)\n0;100;0\n1,5;90;10\n3;20;40\n")
    overrides = {"transducer.piston.apodisation.file": str(tmp_path / "face.csv")}
    table = fw.read_case(fw.example("beam") / "case.toml", overrides).problem.transducer["piston"].apodisation
    assert np.r_[table.offsets, table.amplitudes[0], table.delay] == pytest.approx(
        [0, 1.5e-3, 3e-3, 1, 0.9, 0.2, 0, 1e-8, 4e-8], abs=0
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"amplitudes": [1]}, "add elements or rings"),
        (RINGS | {"phases": [0]}, "one for each of the 2"),
        (RINGS | {"phases": [0, "3 mm"]}, "no unit of angle"),
        (RINGS | {"amplitudes": [0, 0]}, "silent"),
        (RINGS | {"cycles": None, "ramp": None, "drive": fw.Trace([0, 1e-6], [0, 1], "")}, "give delays instead"),
        ({"apodisation": "1 - z"}, "the mesh is 2D"),
        ({"apodisation": "sqrt(1e-3 - r)"}, "is not finite at r"),
        ({"apodisation": {"r": [2, 1], "amplitude": [1, 1]}}, "must increase"),
        ({"apodisation": {"r": [-1, 1], "amplitude": [1, 0]}}, "r is a radius"),
        ({"apodisation": {"unknown": False}}, "unknown = true"),
        ({"apodisation": {"unknown": True}}, "cannot be simulated"),
        ({"apodisation": "r", "centre": None, "diameter": None}, "add centre"),
    ],
)
@pytest.mark.parametrize("model", ["one_way", "finite_element"])
def test_refusals(source, message, model):
    with pytest.raises(fw.InputError, match=message):
        fw.simulate(tank(model, **source))


def test_a_far_hydrophone_hears_no_wall_while_a_near_one_still_records():
    """The edge wave reaches the near one late, which lengthens the one-way model's window for both."""
    sensors = {"near": {"position": [1e-3, 0]}, "far": {"position": [0.03, 0]}}
    mesh = {"rectangle": [[0, 0], [0.031, 0.009]], "axisymmetric": True}
    problem = tank("one_way", mesh, diameter=0.014).replace(hydrophone=sensors, time={"end": 4e-5})
    result = fw.simulate(problem)
    exact = rayleigh(problem.transducer["probe"], sensors["far"]["position"], result.time)
    assert relative_error(result.traces["far"], exact) < 3e-3
