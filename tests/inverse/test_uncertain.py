"""Uncertain quantities, shots and the budget. The data are exact plane waves, or come from a finer mesh."""

import pickle

import numpy as np
import pytest
from exact import rayleigh
from plane_waves import TIME, at, plane_problem
from problems import channel
from support import ROOT, WATER, example, python, relative_error, run

import fem_westervelt as fw
from fem_westervelt.inverse import derivatives
from fem_westervelt.inverse.setup import set_up
from fem_westervelt.parallel import WORLD
from fem_westervelt.physics.uncertain_numbers import stated_uncertain_numbers

FINE = {"interval": [0, 0.027], "max_frequency": 10e6}  # too long for an echo to return
ELEMENTS = {"forward_model": "finite_element"}  # one fixed model, so that nothing but the moved value differs
LINE = fw.Newton(model="b_over_a")


@pytest.mark.parametrize(
    ("text", "value", "std"),
    [
        *(
            (text, 0.0127, 3e-4)
            for text in ("12.7 ± 0.3 mm", "12.7 mm +- 0.3 mm", "(12.7 ± 0.3) mm", "12.7mm+/-300 um")
        ),
        ("300 mm +/- 10 %", 0.3, 0.03),
        ("-1e-3 ± 1e-4", -1e-3, 1e-4),
    ],
)
def test_spellings(text, value, std):
    (read,) = pickle.loads(pickle.dumps(fw.Hydrophone(position=[text]).replace(noise=1).position))
    assert (read, read.std) == pytest.approx((value, std))


def test_units_with_an_origin_or_a_logarithm():
    assert fw.Medium(material="water", temperature="20 degC ± 0.5 K").temperature.std == pytest.approx(0.5)
    for text in ("-246.02 ± 0.5 dB re 1 V/uPa", "500 nV/Pa ± 0.5 dB"):
        data = fw.Hydrophone(position=[0], data=fw.Trace([0, 1], [0, 1], "V"), sensitivity=text).data
        assert (data.values[1], data.conversion.sensitivity.std) == pytest.approx((2e6, 2.88e-8), rel=2e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time__end": "44 ± 1 us"}, r"time\.end: is a setting"),
        ({"medium__density": "998 ± -1"}, "0 or more"),
        ({"medium__density": "998 ± 1 ± 2"}, "one ±"),
        ({"medium__density": "998 kg/m^3 ± 1 mm"}, "wrong dimension"),
        ({"medium__sound_speed": "1482 ± 1"}, "has a ± already"),
        ({"shot__a__medium__sond_speed": 1}, r"shot\.a: medium\.sond_speed"),
        ({"shot__a/b__time__end": 1}, "cannot be a folder"),
        ({"reconstruction": {"method": "anderson"}, "medium__density": "998 ± 1"}, r"medium\.density: anderson"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(fw.InputError, match=message):
        case = example("water_tank", **keys)
        fw.reconstruct(case.problem, case.method)


def test_a_distance_dominates_the_budget_of_the_water_tank():
    case = example("water_tank", hydrophone__far__position=["50 ± 0.5 mm"])
    result = fw.reconstruct(case.problem, case.method)
    assert result.scalar_std["b_over_a"] == pytest.approx(0.14, abs=0.02)
    assert result.budget["hydrophone.far.position.0"] > 0.98 * result.scalar_std["b_over_a"]


def test_the_budget_adds_up_to_the_scatter_of_repeated_measurements():
    """Each trial draws its noise, and misstates the density, the distance and the gain by their deviations."""
    random, errors, totals = np.random.default_rng(0), [], []
    for seed in range(40):
        density, distance, gain = (
            f"{random.normal(value, std)} ± {std}" for value, std in ((1000, 10), (0.02, 1e-4), (1, 0.006))
        )
        sensor = {"position": [distance], "data": at(0.02, noise=2e4, seed=seed), "gain": gain, "delay": "0 ± 100 ns"}
        medium = WATER | {"density": density}
        result = fw.reconstruct(plane_problem({"a": sensor}, medium=medium, solver={"forward_model": "one_way"}), LINE)
        errors.append(result.scalars["b_over_a"] - 6)
        totals.append(np.linalg.norm(list(result.budget.values())))
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.mean(totals), rel=0.25)


def test_the_budget_is_what_each_input_does_to_the_result(monkeypatch):
    """Move one stated value by its deviation, and B/A moves by that entry."""
    monkeypatch.setattr("fem_westervelt.inverse.gauss_newton.convergence._NEGLIGIBLE", 1e-3)
    stated = {"density": (1000, 10), "x": (0.02, 1e-4), "gain": (1, 0.02)}

    def fitted(moved=None):
        text = {key: f"{value + std * (key == moved)} ± {std}" for key, (value, std) in stated.items()}
        sensor = {
            "position": [text["x"]],
            "data": at(0.02, noise=0),
            "noise": 5e3,
            "gain": text["gain"],
            "delay": "0 ± 100 ns",
        }
        return fw.reconstruct(
            plane_problem({"a": sensor}, medium=WATER | {"density": text["density"]}, mesh=FINE, solver=ELEMENTS), LINE
        )

    result = fitted()
    for key, path in (("density", "medium.density"), ("x", "hydrophone.a.position.0"), ("gain", "hydrophone.a.gain")):
        change = abs(fitted(key).scalars["b_over_a"] - result.scalars["b_over_a"])
        assert change == pytest.approx(result.budget[path], rel=0.05, abs=1e-4), key
    assert result.budget["medium.density"] == pytest.approx(0.08, rel=0.02)
    assert result.parameters["medium.density"]["std"] == pytest.approx(10)


def varied():
    """Every kind of unknown, on a beam through a slab."""
    base = channel(None)
    sensor = dict(base.hydrophone["far"].stated(), position=["4.6 ± 0.01", "0.1 ± 0.01"], diameter="0.2 ± 0.01")
    sensor |= {"bandwidth": "5 ± 1", "delay": "0 ± 0.01", "offset": "0 ± 1e-4", "gain": "1 ± 0.1"}
    slab = {"layer": ["2 ± 0.01", 3], "sound_speed": "1.3 ± 0.01", "density": "1.2 ± 0.1", "b_over_a": "0 ± 1"}
    piston = base.transducer["piston"].replace(diameter="0.7 ± 0.02", pressure="0.01 ± 0.001", frequency="1.5 ± 0.01")
    return base.replace(hydrophone={"far": sensor}, region={"slab": slab}, transducer={"piston": piston})


def bowl():
    source = varied().transducer["piston"].replace(radius_of_curvature="2 ± 0.1", pressure=0.01, frequency=1.5)
    return channel(
        None, transducer={"piston": source}, medium={"sound_speed": 1, "density": 1, "diffusivity": "1e-4 ± 1e-5"}
    )


@pytest.mark.parametrize(("problem", "solves"), [(varied, 6), (bowl, 4)])
def test_each_derivative_holds_over_a_tenth_of_a_deviation(problem, solves):
    problem = problem()
    problem = problem.replace(medium=problem.medium.replace(nonlinearity="p", b_over_a=None))
    experiment, _ = set_up(problem, LINE, "finite_element", WORLD)
    others = experiment.parameters.others
    spreads = np.r_[0, [member.prior.std[0] for member in others]]
    values = experiment.parameters.start + 0.3 * spreads
    outcome = experiment.predict(values)
    before = experiment.solver.counts["forward"]
    columns = derivatives.jacobian(
        experiment, values, outcome, experiment.parameters.nonlinearity.basis.pieces, range(1, len(values)), 1e-9
    )[1]
    assert experiment.solver.counts["forward"] - before == solves
    for member, step, column in zip(others, 0.1 * np.diag(spreads)[1:], columns.T, strict=True):
        low, high = (experiment.predict(values + sign * step).prediction for sign in (-1, 1))
        assert relative_error((high - low) / (2 * step.max()), column) < 3e-3, member.name


def test_a_layers_place_and_two_b_over_a_at_once():
    def problem(edge, b_over_a, mesh, **sensors):
        slab = {"layer": [edge, 0.021], "sound_speed": 1600, "density": 1100, "b_over_a": b_over_a}
        places = {"near": 0.008, "far": 0.02}
        hydrophones = {name: {"position": [x], "data": sensors.get(name)} for name, x in places.items()}
        return plane_problem(hydrophones, medium=WATER | {"b_over_a": 6}, region={"slab": slab}, mesh=mesh)

    made = fw.simulate(problem(0.0103, 9, {"interval": [0, 0.021], "max_frequency": 14e6, "degree": 5}))
    noise = np.random.default_rng(0).normal(0, 3e3, (2, len(TIME)))
    data = {
        name: fw.Trace(TIME, fw.Trace(made.time, values)(TIME) + noise[i])
        for i, (name, values) in enumerate(made.traces.items())
    }
    result = fw.reconstruct(
        problem("10 ± 0.5 mm", "7 ± 3", {"interval": [0, 0.021], "max_frequency": 8e6}, **data), LINE
    )
    edge, second = (result.parameters[f"region.slab.{key}"] for key in ("layer.0", "b_over_a"))
    assert abs(edge["value"] - 0.0103) < 4 * edge["std"] < 1e-5
    assert abs(second["value"] - 9) < 4 * second["std"] < 0.5
    assert abs(result.scalars["b_over_a"] - 6) < 4 * result.scalar_std["b_over_a"] < 0.3


def test_a_temperature_moves_what_the_material_filled_in():
    water = fw.Medium(material="water", temperature=24)
    data = at(0.02, speed=water.sound_speed, density=water.density)
    problem = plane_problem(
        {"a": {"position": [0.02], "data": data}},
        medium={"material": "water", "temperature": "22 ± 2", "diffusivity": 0},
    )
    found = fw.reconstruct(problem, LINE).parameters["medium.temperature"]
    assert abs(found["value"] - 24) < 4 * found["std"] < 0.05


def test_the_sought_b_over_a_may_have_a_prior():
    sensors = {"a": {"position": [0.02], "data": at(0.02, amplitude=1e5)}}
    free, held = (
        fw.reconstruct(plane_problem(sensors, amplitude=1e5, medium=WATER | {"b_over_a": b_over_a}), LINE)
        for b_over_a in (5, "5 ± 0.5")
    )
    weights = np.array([free.scalar_std["b_over_a"], 0.5]) ** -2.0
    assert held.scalars["b_over_a"] == pytest.approx(weights @ [free.scalars["b_over_a"], 5] / weights.sum(), abs=0.02)
    assert held.budget["medium.b_over_a"] == pytest.approx(1 / weights.sum() / 0.5, rel=0.02)


def test_shots_share_what_stands_outside_them():
    case = example("substitution")
    names = {number.name: list(number.paths_by_shot) for number in stated_uncertain_numbers(case.problem)}
    assert names["hydrophone.needle.sensitivity"] == names["transducer.piston.pressure"] == ["water", "sample"]
    assert names["shot.sample.region.slab.sound_speed"] == ["sample"]
    longer = example("tank").problem
    longer = longer.replace(time={"end": 5e-5}, transducer={"piston": longer.transducer["piston"].replace(cycles=9)})
    kept = [
        (shot.time.end, *(dict(shot.transducer["piston"])[key] for key in ("cycles", "pressure")))
        for shot in longer.shots.values()
    ]
    assert kept == [(5e-5, 9, 1e5), (5e-5, 9, 2e5), (5e-5, 9, 4e5)]
    with pytest.raises(fw.InputError, match="one shot at a time"):
        fw.simulate(longer)


def test_shots_on_one_two_and_three_ranks(tmp_path):
    results = []
    for ranks in (1, 2, 3):
        outcome = run(python("-m", "mpi4py", ROOT / "tests/plane_waves.py", tmp_path / str(ranks), ranks=ranks))
        assert outcome.returncode == 0, outcome.stderr
        results.append(fw.load_result(tmp_path / str(ranks)))
    assert [max(used.ranks for used in result.shots.values()) for result in results] == [1, 1, 2]
    truth = {"shot.low.transducer.plate.pressure": 5e5, "shot.high.transducer.plate.pressure": 15e5}
    for result in results:
        assert abs(result.scalars["b_over_a"] - 6) < 4 * result.scalar_std["b_over_a"] < 0.2
        assert result.scalars["b_over_a"] == pytest.approx(results[0].scalars["b_over_a"], abs=1e-5)
        for path, value in (truth | {"hydrophone.a.position.0": 0.0203}).items():
            assert abs(result.parameters[path]["value"] - value) < 4 * result.parameters[path]["std"]


@pytest.mark.parametrize("offset", [0, 2e-3])
def test_a_hydrophone_averages_over_its_disc(offset):
    piston = {"boundary": "left", "centre": [0, 0], "diameter": 8e-3, "pressure": 1e5, "frequency": 1.5e6, "cycles": 4}
    problem = fw.Problem(
        mesh={"rectangle": [[0, 0], [0.012, 0.007]], "axisymmetric": True},
        medium=WATER,
        transducer={"piston": piston},
        boundary={"right": {"type": "absorbing"}, "top": {"type": "absorbing"}},
        time={"end": 12e-6},
        hydrophone={"disc": {"position": [0.01, offset], "diameter": 2.5e-3}},
        output={"field": False, "error_estimate": False},
    )
    result, source = fw.simulate(problem), problem.transducer["piston"]
    y, z = 1.25e-3 * np.mgrid[-1:1:801j, -1:1:801j]
    shares, edges = np.histogram(np.hypot(y + offset, z)[np.hypot(y, z) < 1.25e-3], 60)
    exact = shares @ [rayleigh(source, (0.01, r), result.time) for r in (edges[1:] + edges[:-1]) / 2] / shares.sum()
    assert relative_error(result.traces["disc"], exact) < 3e-3
    assert relative_error(rayleigh(source, (0.01, offset), result.time), exact) > 0.05


def test_a_scopes_bandwidth():
    frequency = np.fft.rfftfreq(len(TIME), TIME[1])
    exact = at(0.02, noise=0).values
    slow = np.fft.irfft(np.fft.rfft(exact) / (1 + 1j * frequency / 8e6))
    sensor = {"position": [0.02], "data": fw.Trace(TIME, slow + at(0.02).values - exact)}
    method = fw.Newton(model="b_over_a", also_fit="sound_speed")
    known, unknown = (
        fw.reconstruct(plane_problem({"a": sensor | recorder}), method) for recorder in ({"bandwidth": "8 MHz"}, {})
    )
    assert abs(known.scalars["b_over_a"] - 6) < 3 * known.scalar_std["b_over_a"] < (6 - unknown.scalars["b_over_a"]) / 2
    problem = plane_problem({"a": sensor | {"bandwidth": 8e6}}, medium=WATER | {"b_over_a": 6})
    made = fw.simulate(problem)
    assert relative_error(fw.Trace(made.time, made.traces["a"])(TIME), slow) < 3e-3
    forward, weights = fw.ForwardMap(problem, basis_size=2), np.cos(np.arange(len(TIME)))
    point = forward.coefficients("3e-9 * p")
    assert relative_error(forward.adjoint(point, weights), weights @ forward.tangent(point, np.eye(2))) < 1e-10


def test_noise_in_volts_follows_the_scale_of_the_data():
    volts = {"position": [0], "data": fw.Trace([0, 1], [0, 1], "V"), "sensitivity": "500 nV/Pa", "gain": 10}
    assert fw.Hydrophone(noise="2 mV", **volts).noise == pytest.approx(400)
    with pytest.raises(fw.InputError, match="noise: can be in volts only beside data in volts"):
        fw.Hydrophone(position=[0], data=fw.Trace([0, 1], [0, 1]), noise="2 mV")
