"""The one-way model agrees with exact solutions and with the finite elements."""

import numpy as np
import pytest
from exact import ERRORS, bowl_harmonics, rayleigh
from random_beams import KINDS, difference, one_way, random_beam
from support import WATER, amplitude, example, relative_error, simple_wave, summary

import fem_westervelt as fw
from fem_westervelt.cli import main
from fem_westervelt.models.one_way.planning import plan_one_way
from fem_westervelt.models.one_way.solver import Grid
from fem_westervelt.models.protocol import Variation
from fem_westervelt.parallel import WORLD
from fem_westervelt.physics.nonlinearity import slope_of, straight_line
from fem_westervelt.quantities.trace import Response

SHORT = (14, 18)  # wavelengths
PISTON = {"boundary": "left", "centre": [0, 0], "diameter": 8e-3, "pressure": 1e5, "frequency": 1.5e6, "cycles": 4}


def piston(**tables):
    keys = {
        "mesh": {"rectangle": [[0, 0], [0.012, 0.007]], "axisymmetric": True},
        "medium": WATER,
        "transducer": {"piston": PISTON},
        "boundary": {"right": {"type": "absorbing"}, "top": {"type": "absorbing"}},
        "time": {"end": 12e-6},
        "hydrophone": {"needle": {"position": [0.01, 0]}},
    }
    return fw.Problem(**keys | tables)


@pytest.mark.parametrize("name", ERRORS)
@pytest.mark.parametrize("accuracy", [3e-2, 3e-3])
def test_the_examples_meet_their_accuracy(name, accuracy):
    problem = example(name, mesh__accuracy=accuracy).problem.replace(output={})
    result = one_way(problem)
    error = ERRORS[name](problem, result)
    assert error < accuracy
    # The references, and their interpolation from the records, are good to a few parts in ten thousand.
    assert error < 3 * result.error_estimate + 3e-4
    assert result.error_estimate < 3 * error
    assert result.warnings == []


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_the_one_way_model_agrees_with_the_finite_elements(seed):
    problem = random_beam(30 + seed, SHORT if KINDS[seed] not in ("layers", "plane") else (20, 22))
    assert difference(one_way(problem), fw.simulate(problem)) < 2 * problem.mesh.accuracy


@pytest.mark.parametrize("offset", [0, 2e-3, 5e-3])
def test_a_hydrophone_with_a_diameter_on_and_off_the_axis(offset):
    problem = piston(hydrophone={"disc": {"position": [0.01, offset], "diameter": 2.5e-3}})
    result, source = one_way(problem), problem.transducer["piston"]
    y, z = 1.25e-3 * np.mgrid[-1:1:801j, -1:1:801j]
    counts, edges = np.histogram(np.hypot(y + offset, z)[np.hypot(y, z) < 1.25e-3], 60)
    exact = counts @ [rayleigh(source, (0.01, r), result.time) for r in (edges[1:] + edges[:-1]) / 2] / counts.sum()
    assert relative_error(result.traces["disc"], exact) < 3e-3


def test_the_harmonics_at_the_focus_of_a_bowl():
    bowl = {"boundary": "left", "centre": [0, 0], "diameter": 0.02, "radius_of_curvature": 0.03, "frequency": 1e6}
    problem = piston(
        mesh={"rectangle": [[0, 0], [0.032, 0.012]], "axisymmetric": True, "accuracy": 3e-5},
        medium=WATER | {"b_over_a": 5},
        transducer={"bowl": bowl | {"pressure": 1e4, "ramp": 2}},
        hydrophone={"focus": {"position": [0.03, 0]}},
        time={"end": 28e-6},
    )
    result = one_way(problem)
    harmonics = [abs(amplitude(result.time, result.traces["focus"], n * 1e6, 2 * n)) for n in (1, 2)]
    assert harmonics == pytest.approx(bowl_harmonics(problem.transducer["bowl"], problem.medium), rel=0.01)


@pytest.mark.quick
@pytest.mark.parametrize("f", ["4e-3 * tanh(p / 1e6)", "0.1 + 3e-9 * p", "4e-9 * max(p, 0)"])
def test_any_f_against_the_simple_wave(f):
    def burst(t):
        return 1e6 * np.sin(2e6 * np.pi * t) * np.sin(np.pi * np.clip(t / 5e-6, 0, 1)) ** 2

    problem = fw.Problem(
        mesh={"interval": [0, 0.04], "accuracy": 1e-3},
        medium={"sound_speed": 1500, "nonlinearity": f},
        boundary={"right": {"type": "dirichlet", "pressure": burst}, "left": {"type": "absorbing"}},
        time={"end": 32e-6},
        hydrophone={"far": {"position": [0.002]}},
    )
    result = one_way(problem)
    assert relative_error(result.traces["far"], simple_wave(result.time, 0.038, burst, fw.Nonlinearity(f), 1500)) < 1e-3


def test_an_array_between_rigid_walls_that_fires_downwards():
    array = {"boundary": "top", "centre": [0.004, 0.012], "elements": 4, "pitch": 1e-3, "width": 8e-4, "cycles": 3}
    problem = piston(
        mesh={"rectangle": [[0, 0], [0.009, 0.012]]},
        transducer={"array": array | {"focus": [0.006, 0.002], "pressure": 1e5, "frequency": 1e6}},
        boundary={"bottom": {"type": "absorbing"}},
        hydrophone={"needle": {"position": [0.006, 0.002]}},
        output={"maps": False},
    )
    assert difference(one_way(problem), fw.simulate(problem)) < 6e-3


@pytest.mark.quick
def test_the_march_is_of_fourth_order():
    problem = example("plane_wave").problem
    model, _ = plan_one_way(problem, dict.fromkeys(problem.hydrophone, problem.time.end), 3e-3, WORLD)
    beam, linear = model.beam, model.resolution.linear

    def distortion(steps):
        marcher = beam.marcher(beam.geometry, beam.receivers, Grid(8, 0, steps), linear)
        return marcher.solve(beam.drive_spectrum(beam.signal, linear), [problem.medium.f], lambda stage: None)

    errors = [np.linalg.norm(distortion(steps) - distortion(256)) for steps in (8, 16, 32)]
    assert np.polyfit(np.log([8, 16, 32]), np.log(errors), 1)[0] == pytest.approx(-4, abs=0.2)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_the_tangent_passes_a_taylor_test_and_the_adjoint_a_dot_product_test(seed):
    problem = random_beam(30 + seed, (20, 22), accuracy=0.01)
    simulated, source = one_way(problem), problem.transducer["source"]
    response = Response(source.frequency * np.array([0.3, 2, 6]), np.array([1, 1.3, 0.6]))
    data = fw.Trace(simulated.time, simulated.traces["needle"], response=response)
    far = problem.hydrophone["needle"]
    near = far.replace(position=[0.85 * far.position[0], *far.position[1:]], data=data)
    problem = problem.replace(
        hydrophone={"unused": far, "far": far.replace(data=data, bandwidth=4 * source.frequency), "near": near},
        solver={"forward_model": "one_way"},
    )
    forward = fw.ForwardMap(problem, basis_size=6, region="slab" if KINDS[seed] == "layers" else None)
    random, point = np.random.default_rng(0), forward.coefficients(problem.medium.f)
    directions, weights = (
        np.abs(point).max() * random.standard_normal((6, 2)),
        random.standard_normal(len(forward.data)),
    )
    value, tangents, sizes = forward.value(point), forward.tangent(point, directions), 0.02 / 2 ** np.arange(3)
    remainders = [
        np.linalg.norm(forward.value(point + h * directions[:, 0]) - value - h * tangents[:, 0]) for h in sizes
    ]
    assert np.polyfit(np.log(sizes), np.log(remainders), 1)[0] == pytest.approx(2, abs=0.05)
    assert relative_error(forward.adjoint(point, weights) @ directions, weights @ tangents) < 1e-10


SLAB = {"slab": {"layer": [0.004, 0.005], "sound_speed": 1600, "density": 1100}}
TOP = {"top": {"type": "absorbing"}}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        ({"region": SLAB}, "an echo from the interface"),
        ({"boundary": TOP}, "an echo from the side 'right' reaches hydrophone.needle at 9.33e-06 s"),
        ({"boundary": {"right": {"type": "absorbing"}, "top": {"type": "dirichlet"}}}, "echo from boundary.top"),
        ({"source": {"forcing": "sin(1e6 * t)"}}, "source.forcing"),
        ({"initial": {"pressure": "x"}}, "initial data"),
        ({"transducer": {"a": PISTON, "b": PISTON}}, "one source"),
        ({"curve": {"line": {"start": [0, 0], "end": [0.01, 0]}}}, "a curve"),
        ({"hydrophone": {"needle": {"position": [0.02, 0]}}}, "outside the mesh"),
        ({"output": {"maps": True}}, "output.maps"),
        ({"time": {"end": 12e-6, "scheme": "implicit"}}, "time.scheme"),
    ],
)
def test_refusals(tables, reason):
    with pytest.raises(fw.InputError, match=reason):
        one_way(piston(**tables))


@pytest.mark.parametrize(("name", "reason"), [("shock", "forms a shock"), ("disc", "the mesh is drawn")])
def test_examples_that_are_refused(name, reason):
    problem = example(name).problem.replace(curve={}, output={})
    problem = problem.replace(mesh=problem.mesh.replace(degree=None), time={"end": problem.time.end})
    with pytest.raises(fw.InputError, match=reason):
        one_way(problem)


def test_a_record_that_ends_before_the_echo_is_accepted():
    result = one_way(piston(boundary=TOP, time={"end": 9e-6, "steps": 300}))
    assert len(result.time) == 301
    assert relative_error(result.traces["needle"], rayleigh(fw.Transducer(**PISTON), (0.01, 0), result.time)) < 3e-3


@pytest.mark.quick
def test_the_command_and_its_resolved_case(tmp_path):
    case = str(fw.example("beam") / "case.toml")
    assert main(["simulate", case, "--set", "solver.forward_model=one_way", "--out", str(tmp_path / "a")]) == 0
    assert main(["simulate", str(tmp_path / "a/resolved_case.toml"), "--out", str(tmp_path / "b")]) == 0
    assert summary(tmp_path / "a")["forward_model"] == "one_way"
    first, second = (fw.load_result(tmp_path / name).traces["needle"] for name in "ab")
    assert np.array_equal(first, second)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["plane_wave", "beam"])
def test_an_f_that_outgrows_the_resolution_fails_and_never_gives_huge_values(name):
    problem = example(name).problem.replace(output={})
    deadlines, slope = dict.fromkeys(problem.receivers, problem.time.end), slope_of(problem.medium.f)
    model, _ = plan_one_way(problem, deadlines, 3e-3, WORLD, sought=0, variation=Variation(problem.medium.f))

    def peak(factor):
        record, _ = model.predict(Variation(straight_line(factor * slope)), lambda steps: lambda done: None)
        return np.abs(record.traces).max()

    assert peak(2) < 1.5 * peak(1)
    for factor in (5, 7, 10, 15, 30, 100, 1e4, -10, -100):
        with pytest.raises(fw.ComputationError, match="f is too strong"):
            peak(factor)
