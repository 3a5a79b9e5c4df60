"""Unknown maps of B/A and of the sound speed. All data come from finer meshes than the fits use."""

import re

import numpy as np
import pytest
import pyvista
from map_problems import FEW_ROUNDS, UNKNOWN, bump, measured, rod, rod_data, two_levels
from support import ROOT, WATER, python, relative_error, run, summary

import fem_westervelt as fw

PATH = "medium.b_over_a"


def covered(fitted, truth):
    return np.mean((np.abs(fitted.value - truth) < 2 * fitted.std)[fitted.is_fitted])


@pytest.fixture(scope="module")
def result():
    return fw.reconstruct(rod(UNKNOWN | {"regions": {"bump": "abs(x - 0.65) < 0.105"}}, rod_data()))


@pytest.fixture(scope="module")
def short():
    return fw.reconstruct(rod(UNKNOWN, rod_data()), FEW_ROUNDS)


def test_one_trace_gives_the_map_and_honest_deviations(result):
    fitted = result.maps[PATH]
    x = fitted.coordinates["x"]
    assert result.converged and not result.warnings and not result.fits_f
    assert relative_error(2 + fitted.value, 2 + bump(x)) < 0.06
    assert covered(fitted, bump(x)) > 0.9 and np.median(fitted.std) < 0.02
    assert result.noise["end"] == pytest.approx(4e-4, rel=0.15)
    value, std = fitted.mean_over(lambda x: abs(x - 0.65) < 0.105)
    assert fitted.regions["bump"] == {"value": value, "std": std}
    assert abs(value - bump(x[abs(x - 0.65) < 0.105]).mean()) < 3 * std < 0.02
    # The budget is computed exactly, and the deviation of a mean from samples.
    assert set(result.budget) == {PATH, "noise", "discretisation"}
    assert np.linalg.norm(list(result.budget.values())) == pytest.approx(fitted.mean_over()[1], rel=0.08)
    with pytest.raises(fw.InputError, match="no fitted point"):
        fitted.mean_over("x > 2")


def test_a_saved_map_loads_again_and_serves_as_a_medium(result, tmp_path):
    fw.save_result(result, tmp_path)
    fitted, loaded = result.maps[PATH], fw.load_result(tmp_path).maps[PATH]
    assert loaded.mean_over("x < 0.3") == fitted.mean_over("x < 0.3") and loaded.regions == fitted.regions
    table = np.genfromtxt(tmp_path / f"fields/{PATH}.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "value", "std") and table["std"] == pytest.approx(fitted.std)
    assert summary(tmp_path)["maps"][PATH]["regions"] == fitted.regions
    assert f"{PATH} in bump" in (tmp_path / "report.html").read_text()
    assert result.plot().axes[0].get_ylabel() == "B/A"
    again = measured(rod(loaded.to_medium()), rod_data().time, 0)["end"]
    assert again.values == pytest.approx(result.fits["end"].model, abs=1e-4)


def test_an_uncertain_gain_is_fitted_beside_the_map(result):
    data = fw.Trace(rod_data().time, 1.03 * rod_data().values)
    both = fw.reconstruct(rod(UNKNOWN, data), fw.Newton(also_fit="gain"))
    assert abs(both.scalars["gain"] - 1.03) < 3 * both.scalar_std["gain"] < 0.02
    fitted = both.maps[PATH]
    assert covered(fitted, bump(fitted.coordinates["x"])) > 0.9
    # The final pressure shows the gain by itself, so the map is that of the same data with a known gain.
    assert np.all(np.abs(fitted.value - result.maps[PATH].value) < fitted.std / 2)
    assert 0 < both.budget["gain"] < both.budget["noise"] / 10


def test_too_few_rounds_warn_and_widen_the_deviations(result, short):
    assert any("map_iterations" in warning for warning in short.warnings)
    assert np.median(short.maps[PATH].std) > 1.5 * np.median(result.maps[PATH].std)


def test_an_interrupted_fit_resumes_to_the_same_map(short, tmp_path):
    problem, checkpoint, labels = rod(UNKNOWN, rod_data()), fw.Checkpoint(tmp_path), set()

    def stop_later(label, *_):
        if label.startswith("solve 6 "):
            checkpoint.interrupt()

    with pytest.raises(KeyboardInterrupt):
        fw.reconstruct(problem, FEW_ROUNDS, checkpoint=checkpoint, progress=stop_later)
    resumed = fw.reconstruct(
        problem, FEW_ROUNDS, checkpoint=fw.Checkpoint(tmp_path), progress=lambda label, *_: labels.add(label)
    )
    assert min(int(label.split()[1]) for label in labels) >= 6
    assert np.array_equal(resumed.maps[PATH].value, short.maps[PATH].value)


def test_two_ranks_give_the_same_maps(short):
    outcome = run(python(ROOT / "tests/map_problems.py", ranks=2))
    assert outcome.returncode == 0, outcome.stderr
    for line, serial in zip(
        outcome.stdout.splitlines(), (fw.reconstruct(two_levels(), FEW_ROUNDS), short), strict=True
    ):
        (value, std), fitted = np.array(line.split(), float).reshape(2, -1), serial.maps[PATH]
        assert np.abs((value - fitted.value) / fitted.std).max() < 0.05
        assert std == pytest.approx(fitted.std, rel=0.01)


def tank(dimension, medium, data=None, **tables):
    """A burst crosses a box of 3 wavelengths along one of its walls, and leaves the far side unseen."""
    shape = {2: "rectangle", 3: "box"}[dimension]
    source = {"boundary": "left", "centre": [0] * dimension, "pressure": 3e6, "frequency": 1e6, "cycles": 2}
    positions = [[4e-3, y, 0][:dimension] for y in (0, 1e-3)]
    keys = {
        "mesh": {shape: [[0] * dimension, [4.5e-3, 9e-3, 1.5e-3][:dimension]], "accuracy": 0.02},
        "medium": WATER | medium,
        "transducer": {"face": source | {"width" if dimension == 2 else "diameter": 3e-3}},
        "time": {"end": 4.6e-6},
        "hydrophone": {
            f"h{index}": {"position": at, "data": data and data[f"h{index}"]} for index, at in enumerate(positions)
        },
        "output": {"maps": False, "error_estimate": False},
    }
    return fw.Problem(**keys | tables)


@pytest.mark.parametrize("model", ["finite_element", "one_way"])
def test_the_derivatives_of_both_maps(model):
    where = "(x > 0.001) * (x < 0.0035) * (y < 0.002)"
    maps = {
        "b_over_a": {"unknown": True, "mean": 5, "std": 2, "where": where, "pixel_size": 5e-4},
        "sound_speed": {"unknown": True, "mean": 1500, "std": 10, "where": where, "pixel_size": 4e-4},
    }
    time = np.linspace(2e-6, 4.5e-6, 40)
    data = dict.fromkeys(["h0", "h1"], fw.Trace(time, 1e6 * np.sin(6e6 * time)))
    sides = {side: {"type": "absorbing"} for side in ("right", "top")}
    forward = fw.ForwardMap(tank(2, maps, data, solver={"forward_model": model}, boundary=sides))
    generator = np.random.default_rng(0)
    start, weights = forward.start + generator.normal(size=forward.basis_size), generator.normal(size=80)
    at_start, gradient = forward.value(start), forward.adjoint(start, weights)
    for path, part in forward.maps.items():
        direction = np.zeros(forward.basis_size)
        direction[part] = generator.normal(size=len(forward.points[path]))
        tangent = forward.tangent(start, direction)
        assert weights @ tangent == pytest.approx(gradient @ direction, rel=1e-9)
        errors = [np.linalg.norm(forward.value(start + h * direction) - at_start - h * tangent) for h in (1, 0.25)]
        assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("dimension", [2, 3])
def test_where_no_beam_went_the_map_stays_at_its_prior(dimension, tmp_path):
    mesh = tank(dimension, {}).mesh
    data = measured(
        tank(dimension, {"b_over_a": 9}, mesh=mesh.replace(accuracy=4e-3)), np.linspace(2e-6, 4.5e-6, 100), 1e4
    )
    unknown = {"unknown": True, "mean": 5, "std": 2}
    result = fw.reconstruct(tank(dimension, {"b_over_a": unknown}, data), fw.Newton(map_iterations=4))
    fitted = result.maps[PATH]
    far = fitted.coordinates["y"] > 0.008
    assert fitted.coverage[far].max() < 0.02 and fitted.std[far] == pytest.approx(2, rel=0.02)
    assert fitted.value[far] == pytest.approx(5, abs=0.4)
    value, std = fitted.mean_over("(y < 0.0012) * (x < 0.004)")
    assert abs(value - 9) < 3 * std < 2.5
    fw.save_result(result, tmp_path)
    image = pyvista.read(tmp_path / f"fields/{PATH}.vti")
    assert image["value"] == pytest.approx(fitted.to_medium().at(image.points[:, :dimension]))
    assert len(re.findall("<image", (tmp_path / "report.html").read_text())) == {2: 4, 3: 12}[dimension]
    assert "not seen" in result.plot().subfigs[0].legends[0].texts[0].get_text()


def test_a_speed_that_is_a_cycle_off_is_found_from_the_arrival_times():
    def line(sound_speed, data=None, accuracy=0.01):
        return fw.Problem(
            mesh={"interval": [0, 0.03], "accuracy": accuracy},
            medium={"sound_speed": sound_speed, "density": 1000},
            transducer={"face": {"boundary": "left", "pressure": 1e5, "frequency": 1e6, "cycles": 4, "ramp": 1.5}},
            boundary={"right": {"type": "absorbing"}},
            time={"end": 25e-6},
            hydrophone={
                name: {"position": [x], "data": data and data[name]} for name, x in (("a", 0.014), ("b", 0.028))
            },
            solver={"forward_model": "finite_element"},
            output={"maps": False, "error_estimate": False},
        )

    def speed(x):
        return 1500 + 130 * np.sin(np.pi * x / 0.03) ** 2

    data = measured(line(speed, accuracy=1e-3), np.linspace(5e-6, 25e-6, 300), 2e3)
    result = fw.reconstruct(
        line({"unknown": True, "mean": 1500, "std": 70}, data), fw.Newton(model="stated", map_iterations=6)
    )
    fitted = result.maps["medium.sound_speed"]
    x = fitted.coordinates["x"]
    assert (
        np.sum((1 / 1500 - 1 / speed(x)) * fitted.pixel_size) > 0.75e-6
    )  # The first guess is nearer to another cycle.
    assert fitted.mean_over("x < 0.028")[0] == pytest.approx(speed(x[x < 0.028]).mean(), abs=2)


def test_f_and_b_over_a_are_fitted_in_a_known_medium_that_varies():
    def speed(x):
        return 1 + 0.2 * x

    data = measured(rod(-1.7, cells=37, sound_speed=speed), np.linspace(0, 3, 301), 4e-4)["end"]
    number = fw.reconstruct(rod("-1.8 ± 0.2", data, sound_speed=speed), fw.Newton(model="stated")).parameters[PATH]
    assert abs(number["value"] + 1.7) < 3 * number["std"] < 0.01
    data = measured(rod(None, cells=37, sound_speed=speed, nonlinearity="0.3*p"), data.time, 4e-4)["end"]
    result = fw.reconstruct(rod(None, data, sound_speed=speed), fw.Newton(basis_size=6))
    assert result.error("0.3*p") < 0.03 and not result.scalars


@pytest.mark.parametrize(
    ("medium", "method", "message"),
    [
        ({"b_over_a": UNKNOWN}, fw.Newton(model="free"), 'medium.b_over_a: varies in space.*"stated"'),
        ({"b_over_a": UNKNOWN}, fw.Picard(), "medium.b_over_a: varies in space, which picard"),
        ({"b_over_a": -1.8, "sound_speed": "1 + x"}, fw.Newton(model="b_over_a"), "give medium.b_over_a a ±"),
        ({"b_over_a": -1.8}, fw.Newton(map_iterations=5), "map_iterations: applies only to an unknown map"),
        ({"b_over_a": UNKNOWN | {"where": "x > 5"}}, None, "medium.b_over_a.where: is true nowhere"),
        ({"b_over_a": UNKNOWN | {"regions": {"a": "x > 5"}}}, None, "medium.b_over_a.regions.a: holds no fitted pixel"),
        ({"b_over_a": UNKNOWN | {"pixel_size": 1e-9}}, None, "pixel_size: gives more than"),
        ({"b_over_a": UNKNOWN | {"pixel_size": 50}}, None, "pixel_size: leaves fewer than"),
    ],
)
def test_what_cannot_be_fitted_is_refused(medium, method, message):
    with pytest.raises(fw.InputError, match=message):
        fw.reconstruct(rod(data=rod_data(), **medium), method)
