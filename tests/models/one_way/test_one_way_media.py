"""Media that vary in space on the one-way model: its traces, its refusals, and its derivatives by maps."""

import numpy as np
import pytest
from random_beams import difference, one_way
from scipy import linalg, ndimage
from support import ROOT, WATER, example, python, relative_error, run
from tanks import BURST, DISC, OPEN, finite_elements, tank

import fem_westervelt as fw
from fem_westervelt.models.interpolation import resampled
from fem_westervelt.models.one_way.planning import plan_one_way
from fem_westervelt.models.protocol import Directions, MapModel, NotApplicable, Variation
from fem_westervelt.models.records import SensorRecord
from fem_westervelt.parallel import WORLD
from fem_westervelt.physics.nonlinearity import pieces_of, straight_line
from fem_westervelt.quantities.voxel_field import VoxelField

POWER_LAW = {"attenuation_frequency": 1e6, "attenuation_power": 1.3}
BAFFLED = {"boundary": "left", "direction": None, "centre": [-0.009, 0], "pressure": None, "velocity": 0.5}
IN_BAFFLE = {"face": BAFFLED, "degrees": 0, "boundary": {side: OPEN[side] for side in ("right", "bottom", "top")}}
UNKNOWN = {
    "b_over_a": {"unknown": True, "mean": 5, "std": 2},
    "sound_speed": {"unknown": True, "mean": 1500, "std": 15},
}
MEANS, SPREADS = {"b_over_a": 5, "sound_speed": 1500}, {"b_over_a": 2, "sound_speed": 10}


def silent(steps):
    return lambda done: None


def burst(t):
    return 1e5 * np.sin(2e6 * np.pi * t) * np.sin(np.pi * np.clip(t / 5e-6, 0, 1)) ** 2


@pytest.mark.parametrize(
    ("length", "form"), [pytest.param(0.1, "formula", marks=pytest.mark.quick), (-0.15, "image"), (0.2, "planar")]
)
def test_the_exact_wave_in_a_rising_or_falling_sound_speed(length, form):
    """With c = c₀s² and s = 1 + x/L, the wave is s·g(t - x/(c₀s))."""
    centres, s = 1e-4 * np.arange(401), 1 + 0.03 / length
    image = {"values": 1500 * (1 + centres / length) ** 2, "voxel_size": 1e-4, "origin": [-5e-5]}
    problem = fw.Problem(
        mesh={"accuracy": 1e-3}
        | ({"rectangle": [[0, 0], [0.04, 0.003]]} if form == "planar" else {"interval": [0, 0.04]}),
        medium={"sound_speed": image if form == "image" else f"1500 * (1 + x / ({length}))**2"},
        boundary={"left": {"type": "dirichlet", "pressure": burst}, "right": {"type": "absorbing"}},
        hydrophone={"far": {"position": [0.03, 0.001][: 1 + (form == "planar")]}},
        time={"end": 0.03 / (1500 * s) + 6e-6},
    )
    result = one_way(problem)
    error = relative_error(result.traces["far"], s * burst(result.time - 0.03 / (1500 * s)))
    assert result.error_estimate / 3 < error < min(3 * result.error_estimate, 1e-3)


@pytest.mark.parametrize(
    ("medium", "keys"),
    [
        ({"sound_speed": f"1500 * (1 - 0.03 * {DISC})", "b_over_a": f"5 + 10 * {DISC}"}, {}),
        ({"density": f"1000 * (1 + 0.1 * {DISC})", "diffusivity": f"0.003 * {DISC}"}, {}),
        ({"attenuation": f"5 + 40 * {DISC}"} | POWER_LAW, {}),
        ({"sound_speed": "1500 * (1.04 + 4 * x + 3 * y)"}, IN_BAFFLE | {"time": {"end": 14e-6}}),
    ],
    ids=["speed and B/A", "density and diffusivity", "attenuation", "gradient at a rigid face"],
)
def test_a_varying_medium_agrees_with_the_finite_elements(medium, keys):
    problem = tank(medium, **keys)
    result, reference = one_way(problem), finite_elements(problem)
    assert difference(result, reference) < min(4e-3, 2 * result.error_estimate)
    assert difference(one_way(tank(**keys)), reference) > 0.04


def layered(region, **medium):
    return fw.Problem(
        mesh={"interval": [0, 0.04], "accuracy": 2e-3},
        medium=WATER | {"b_over_a": 5} | medium,
        region={"slab": {"layer": [0.01, 0.022], "sound_speed": 1600, "density": 1000, "b_over_a": 8} | region},
        transducer={"plane": BURST | {"boundary": "left"}},
        boundary={"right": {"type": "absorbing"}},
        hydrophone={"far": {"position": [0.03]}},
        time={"end": 24e-6},
    )


def test_a_layer_whose_own_medium_varies():
    """Its formula is valid only within it. The water's density varies too, up to the face."""
    problem = layered({"sound_speed": "1600 + 30 * sqrt((x - 0.009) / 0.003)"}, density="1000 * (1 + 10 * x)")
    assert difference(one_way(problem), finite_elements(problem, 3e-4)) < 2e-3


@pytest.mark.quick
@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (lambda: tank({"sound_speed": f"1500 * (1 + 0.15 * {DISC})"}), "varies too strongly"),
        (lambda: tank({"density": f"1000 * (1 + {DISC})"}, places=[(12, 0)]), "varies too strongly"),
        (lambda: tank({"density": "1000 + 10 * sin(8378 * x)"}, degrees=0), "so abruptly that it echoes"),
        (lambda: layered({}, sound_speed="1500 + 100 * (x > 0.032)"), "so abruptly that it echoes"),
        (
            lambda: example("beam").problem.replace(medium=WATER | {"b_over_a": "5 + x"}, output={}),
            "neither planar nor 1D",
        ),
    ],
)
def test_media_that_are_refused(problem, reason):
    with pytest.raises(fw.InputError, match=reason):
        one_way(problem())


def test_a_fit_that_finite_elements_correct_accepts_a_stronger_contrast():
    problem = tank({"sound_speed": f"1500 * (1 + 0.1 * {DISC})"}, accuracy=3e-3)
    arguments = problem, dict.fromkeys(problem.receivers, problem.time.end), 3e-3, WORLD
    with pytest.raises(NotApplicable, match="varies too strongly"):
        plan_one_way(*arguments)
    assert 3e-3 < plan_one_way(*arguments, is_corrected=True)[0].resolution.error < 0.04


def planned(problem, variation=None):
    deadlines = dict.fromkeys(problem.receivers, problem.time.end)
    return plan_one_way(problem, deadlines, 0.02, WORLD, sought=0, variation=variation or Variation())[0]


def smooth_maps(count, dimension, seed):
    """Return maps of unit deviation on 24 pixels along each axis, with a last axis that counts them."""
    noise = np.random.default_rng(seed).standard_normal((*[24] * dimension, count))
    maps = ndimage.gaussian_filter(noise, 1.5, axes=range(dimension))
    return maps / maps.std()


def image(problem, values):
    corners = problem.mesh.corners
    return VoxelField(values, np.ptp(corners, axis=0) / 24, corners[0])


def taylor_order(predict, tangent, size):
    sizes, value = size / 2 ** np.arange(3), predict(0.0)
    remainders = [np.linalg.norm(predict(h) - value - h * tangent) for h in sizes]
    assert remainders[-1] < 1e-2 * sizes[-1] * np.linalg.norm(tangent)
    return np.polyfit(np.log(sizes), np.log(remainders), 1)[0]


SMALL = {"places": [(6, 0), (6, 2), (3, 1)], "time": {"end": 9e-6}}
MAPPED = {
    "tank": lambda: (tank(UNKNOWN | {"diffusivity": 1e-3, "density": f"1000 + 30 * {DISC}"}, **SMALL), "medium"),
    "baffle": lambda: (tank(UNKNOWN | {"nonlinearity": "3e-3 * tanh(p / 1e6)"}, **SMALL | IN_BAFFLE), "medium"),
    "layer": lambda: (layered(UNKNOWN), "region.slab"),
}


@pytest.mark.parametrize("key", MEANS)
@pytest.mark.parametrize("kind", MAPPED)
def test_maps_pass_a_taylor_test_and_a_dot_product_test(kind, key):
    problem, owner = MAPPED[kind]()
    model, path, (*present, change) = (
        planned(problem),
        f"{owner}.{key}",
        np.moveaxis(smooth_maps(3, problem.mesh.dimension, 0), -1, 0),
    )
    assert isinstance(model, MapModel)
    values = {name: MEANS[name] + SPREADS[name] * each for name, each in zip(MEANS, present, strict=True)}

    def variation(h):
        moved = values | {key: values[key] + h * SPREADS[key] * change}
        return Variation(changes={f"{owner}.{name}": image(problem, each) for name, each in moved.items()})

    direction = SPREADS[key] * image(problem, change).at(model.coefficient_points(path))
    tangent = model.coefficient_tangent(variation(0), {path: direction[:, None]}, 1e-10, silent).traces[..., 0]
    assert taylor_order(lambda h: model.predict(variation(h), silent)[0].traces, tangent, 2e-3) == pytest.approx(
        2, abs=0.02
    )
    weights = np.random.default_rng(1).standard_normal(tangent.shape)
    gradient = model.coefficient_adjoint(
        variation(0), [path], lambda record: SensorRecord(weights, record.curves), 0, silent
    )
    assert gradient[path] @ direction == pytest.approx(np.vdot(weights, tangent), rel=1e-10)


@pytest.mark.parametrize("subject", ["f", "pressure", "amplitudes.1"])
def test_the_derivatives_by_f_and_by_the_source_in_a_varying_medium(subject):
    face = {"width": None, "elements": 2, "pitch": 4e-3, "amplitudes": [1, 0.8]}
    problem, f = tank({"sound_speed": f"1500 + 20 * {DISC}"}, face, **SMALL), straight_line(3e-9)
    model, start = planned(problem, Variation(f)), {"pressure": 1e6, "amplitudes.1": 0.8}.get(subject)

    def variation(h):
        if subject == "f":
            return Variation(straight_line(3e-9 * (1 + h)))
        return Variation(f, {f"transducer.strip.{subject}": start * (1 + h)})

    along_f = pieces_of(f)
    directions = Directions(along_f) if subject == "f" else Directions(None, [(variation(1e-4), 1e-4)])
    tangent = model.tangent(variation(0), directions, 1e-10, silent).traces[..., 0]
    assert taylor_order(lambda h: model.predict(variation(h), silent)[0].traces, tangent, 0.01) == pytest.approx(
        2, abs=0.02
    )
    if subject == "f":
        gradient = model.adjoint(variation(0), along_f, lambda record: SensorRecord(tangent, record.curves), 0, silent)
        assert gradient[0] == pytest.approx(np.vdot(tangent, tangent), rel=1e-10)


@pytest.mark.parametrize("kind", ["tank", "layer"])
def test_the_jacobian_by_pixels_is_near_the_exact_tangent(kind):
    problem, owner = (tank(UNKNOWN), "medium") if kind == "tank" else MAPPED[kind]()
    model, maps = planned(problem), smooth_maps(4, problem.mesh.dimension, 2)
    speed = image(problem, 1500 + 10 * maps[..., 0])
    variation, paths = Variation(changes={f"{owner}.sound_speed": speed}), [f"{owner}.{key}" for key in MEANS]
    pixels, changes = speed.interpolation_matrix(model.coefficient_points(paths[0])), maps[..., 1:].reshape(-1, 3)
    waveforms, weights = model.coefficient_jacobian(variation, dict.fromkeys(paths, pixels), 0.02, silent)
    both = np.einsum("thk,hkc->thc", waveforms.traces, weights @ linalg.block_diag(changes, changes))
    for path, approximate in zip(paths, np.split(both, 2, axis=-1), strict=True):
        exact = model.coefficient_tangent(variation, {path: pixels @ changes}, 1e-4, silent).traces
        assert relative_error(approximate, exact) < 0.08


def test_a_map_has_room_for_its_prior_and_fails_far_beyond_it():
    problem = tank(UNKNOWN)
    model = planned(problem)

    def traces(speed):
        return model.predict(
            Variation(changes={"medium.sound_speed": image(problem, np.full((24, 24), speed))}), silent
        )[0].traces

    for speed in (1455.0, 1545.0):
        computed = traces(speed)
        uniform = tank(
            {"sound_speed": speed}, accuracy=1e-3, time={"end": problem.time.end, "steps": len(computed) - 1}
        )
        assert relative_error(computed.T, np.array([*one_way(uniform).traces.values()])) < 0.02
    for speed in (1200.0, 1800.0):
        with pytest.raises(fw.ComputationError, match="has left the range"):
            traces(speed)


def test_a_long_scan_and_moved_hydrophones_in_a_varying_medium():
    """The scan starts on the face, and has so many depths that the march interpolates between some planes."""
    medium, ends = {"sound_speed": f"1500 + 15 * {DISC}"}, {"start": [-0.006, 0], "end": [0.004, 0]}
    problem = tank(medium, degrees=0, hydrophone={"axis": {"scan": ends | {"samples": 41}}})
    scan, reference = one_way(problem).scans["axis"].traces, finite_elements(problem).scans["axis"].traces
    assert relative_error(resampled(scan.T, reference.shape[1] - 1).T, reference) < 0.01

    problem, moved = tank(medium, **SMALL), Variation(changes={"hydrophone.h1.position.0": -1.5e-3})
    model = planned(problem)
    together = model.predict(Variation(), silent, [moved])[0].traces
    assert relative_error(together[:, 3:], model.predict(moved, silent)[0].traces) < 1e-3
    assert relative_error(together[:, 4], together[:, 1]) > 0.1


def test_the_derivatives_by_a_map_on_two_ranks():
    outcome = run(python("-m", "mpi4py", ROOT / "tests/one_way_maps_on_ranks.py", ranks=2))
    assert outcome.returncode == 0, outcome.stderr
