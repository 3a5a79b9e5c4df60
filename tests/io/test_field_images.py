"""Properties of a medium that vary in space: how they are given, read, checked and identified."""

import pickle

import nibabel
import numpy as np
import pytest
from scipy.io import savemat
from support import WATER, python, run

import fem_westervelt as fw
from fem_westervelt.physics.fingerprint import fingerprint
from fem_westervelt.physics.local import coefficient_warnings, property_at, speed_range
from fem_westervelt.physics.uncertain_numbers import also_fit_numbers

SQUARE = {"rectangle": [[0, 0], ["4 mm", "3 mm"]]}
X, Y = (np.indices((4, 3)) + 0.5) * 1e-3
SPEEDS = 1500 + 1e4 * X + 3e4 * Y
CASE = """
[mesh]
rectangle = [[0, 0], ["4 mm", "3 mm"]]
[medium]
material = "water"
sound_speed = { file = "c.npy", voxel_size = "1 mm" }
[time]
end = "1 us"
"""


def problem_with(mesh=SQUARE, region=None, **medium):
    return fw.Problem(mesh=mesh, medium=WATER | medium, region=region or {}, time={"end": 1e-6})


def image(values=SPEEDS, **keys):
    return {"values": values, "voxel_size": "1 mm"} | keys


@pytest.fixture
def case(tmp_path):
    np.save(tmp_path / "c.npy", SPEEDS)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


@pytest.mark.quick
def test_an_image_is_linear_between_its_centres_and_held_beyond_them():
    field = fw.read_field(SPEEDS, voxel_size="1 mm", origin=["-1 mm", "2 mm"])
    points = np.random.default_rng(0).uniform(-3e-3, 7e-3, (200, 2))
    x, y = np.clip(points - [-1e-3, 2e-3], 0.5e-3, [3.5e-3, 2.5e-3]).T
    assert field.at(points) == pytest.approx(1500 + 1e4 * x + 3e4 * y)
    assert field.interpolation_matrix(points) @ SPEEDS.ravel() == pytest.approx(field.at(points))


def test_every_format_gives_the_same_image(tmp_path):
    np.save(tmp_path / "big_endian.npy", np.asfortranarray(SPEEDS).astype(">f4"))
    np.savez(tmp_path / "one.npz", c=SPEEDS, dx=1e-3)
    np.savez_compressed(tmp_path / "two.npz", rho=0 * SPEEDS, c=np.rint(SPEEDS).astype(np.uint16))
    savemat(tmp_path / "k_wave.mat", {"medium": {"sound_speed": SPEEDS, "density": 0 * SPEEDS, "alpha_power": 1.5}})
    mirrored = nibabel.affines.from_matvec(np.diag([-1.0, 1, 1]), [3.5, 0.5, 0])
    (volume := nibabel.Nifti1Image(SPEEDS[::-1, :, None], mirrored, dtype=np.int16)).header.set_xyzt_units("mm")
    nibabel.save(volume, tmp_path / "scaled.nii.gz")
    variables = {"two.npz": "c", "k_wave.mat": "medium.sound_speed"}
    for path in tmp_path.iterdir():
        keys = {"file": path, "variable": variables.get(path.name), "voxel_size": None if ".nii" in path.name else 1e-3}
        field = fw.Medium(sound_speed=keys).sound_speed
        assert field.values == pytest.approx(SPEEDS, abs=0.01), path.name
        assert field.corners == pytest.approx(np.array([[0, 0], [4e-3, 3e-3]])), path.name
    with pytest.raises(fw.InputError, match=r"several arrays \(medium.sound_speed, medium.density\)"):
        fw.read_field(tmp_path / "k_wave.mat", voxel_size=1)


def test_an_oblique_volume_keeps_its_values_in_their_places(tmp_path):
    edges = nibabel.eulerangles.euler2mat(2.0, 0.3, -0.4) @ [[0.5, 0, 0], [0, -1, 0.3], [0, 0, 2]]
    affine, shape = nibabel.affines.from_matvec(edges, [3, -7, 11]), np.array([40, 24, 14])

    def speed(indices):
        return 1500 + nibabel.affines.apply_affine(affine, indices) @ [3, -2, 5]

    volume = nibabel.Nifti1Image(speed(np.moveaxis(np.indices(shape), 0, -1)), affine)
    volume.header.set_xyzt_units("mm")
    nibabel.save(volume, tmp_path / "c.nii")
    indices = np.random.default_rng(0).uniform(0.25, 0.75, (100, 3)) * shape
    points = 1e-3 * nibabel.affines.apply_affine(affine, indices)
    assert fw.read_field(tmp_path / "c.nii").at(points) == pytest.approx(speed(indices), abs=1e-3)


def test_a_unit_converts_the_values(case):
    loss = {"file": "c.npy", "voxel_size": "1 mm", "unit": "dB/(MHz^1.2 m)"}
    medium = fw.read_case(case, {"medium.sound_speed.unit": "km/s", "medium.attenuation": loss}).problem.medium
    assert medium.sound_speed.values == pytest.approx(1e3 * SPEEDS)
    assert medium.attenuation.values == pytest.approx(SPEEDS * np.log(10) / 20)
    assert (medium.attenuation_frequency, medium.attenuation_power) == (1e6, 1.2)


@pytest.mark.parametrize(
    ("medium", "message"),
    [
        ({"sound_speed": image(SPEEDS - 1530)}, "medium.sound_speed: a voxel of the image: must be greater than 0"),
        ({"density": image(np.where(X > 2e-3, np.nan, 1))}, r"medium.density: holds nan in the voxel \[2, 0\]"),
        ({"sound_speed": image(1j * SPEEDS)}, "medium.sound_speed: holds complex"),
        ({"sound_speed": image(unit="kg")}, "medium.sound_speed.unit: .*wrong dimension"),
        ({"sound_speed": {"values": SPEEDS}}, "medium.sound_speed.voxel_size: is missing"),
        ({"sound_speed": image(orgin=0)}, "medium.sound_speed.orgin: unknown key"),
        ({"sound_speed": image(SPEEDS[0])}, "medium.sound_speed: is a 1D image in a 2D mesh"),
        ({"sound_speed": SPEEDS}, "medium.sound_speed: an array needs its place"),
        ({"sound_speed": "c.nii.gz"}, "medium.sound_speed: give an image as a table"),
        ({"sound_speed": "1500 + z"}, "medium.sound_speed: uses z, but the mesh is 2D"),
        ({"sound_speed": "1500 - 1e6 * x"}, r"medium.sound_speed: is -.* at \[0.001.*above 0"),
        ({"b_over_a": "log(x - 1)"}, "medium.b_over_a: is nan"),
        ({"b_over_a": lambda t: t}, "medium.b_over_a: name the function's parameters"),
        ({"density": {"unknown": True, "mean": 1, "std": 1}}, "medium.density: cannot be an unknown map"),
        ({"b_over_a": {"unknown": True, "mean": 5}}, "medium.b_over_a.std: is missing"),
        ({"b_over_a": {"unknown": False, "mean": 5, "std": 1}}, "medium.b_over_a.unknown: must be true"),
        ({"b_over_a": {"unknown": True, "mean": 5, "std": 1, "where": "z > 0"}}, "medium.b_over_a.where: uses z"),
        ({"b_over_a": "5 + x", "nonlinearity": "p**2"}, "medium.b_over_a: scales the slope"),
    ],
)
def test_a_bad_value_is_refused_by_its_key(medium, message):
    with pytest.raises(fw.InputError, match=message):
        speed_range(problem_with(**medium))


def test_a_formula_has_to_be_valid_only_in_its_region():
    layer = WATER | {"layer": ["2 mm", "3 mm"], "sound_speed": "1e6 * (x - 0.001)"}
    assert speed_range(problem_with(region={"layer": layer})) == pytest.approx((1000, 2000))


@pytest.mark.parametrize(
    ("medium", "message"),
    [
        ({"sound_speed": image(voxel_size=0.5)}, "in one voxel"),
        ({"sound_speed": image(origin=[-2, -2])}, "outside the image"),
        ({"density": image(SPEEDS / 1e3)}, "g/cm^3"),
    ],
)
def test_a_likely_slip_of_the_unit_is_pointed_out(medium, message):
    (warning,) = coefficient_warnings(problem_with(**medium))
    assert message in warning
    assert not coefficient_warnings(problem_with(sound_speed=image(), density=image()))


def test_b_over_a_sets_the_slope_of_f_at_each_point():
    point = np.array([2e-3, 1e-3])
    slope = (2 + 7) / (1000 * 1550**2)
    keys = {"sound_speed": image(), "b_over_a": "5 + 1000 * x"}
    for medium, f in (
        (problem_with(**keys).medium, slope * 1e6),
        (problem_with(**keys, nonlinearity="p + 1e-6 * p**2").medium, slope * 2e6),
        (problem_with(sound_speed=image(), nonlinearity="1e-9 * p").medium, 1e-3),
    ):
        assert medium.f_scale(point[None])[0] * medium.f_shape(1e6) == pytest.approx(f)
        assert medium.local(point).f(1e6) == pytest.approx(f)


def test_an_unknown_map_is_its_mean_with_room_to_move():
    problem = problem_with(sound_speed={"unknown": True, "mean": "1.49 km/s", "std": "20 m/s", "where": "x < 0.002"})
    points = np.array([[1e-3, 0], [3e-3, 0]])
    assert property_at(problem, "sound_speed", points) == pytest.approx([1490, 1490])
    assert problem.medium.sound_speed.is_fitted_at(points).tolist() == [True, False]
    assert speed_range(problem) == pytest.approx((1430, 1550))
    with pytest.raises(fw.InputError, match=r"also_fit: medium\.sound_speed varies"):
        also_fit_numbers(problem, None, ("sound_speed",))


def test_the_fingerprint_tells_media_apart_and_survives_pickling():
    speeds = [
        1500,
        image(),
        image(SPEEDS.reshape(3, 4)),
        image(origin=[0, 1e-4]),
        image(SPEEDS + (X + Y < 1.5e-3)),
        "1500 + x",
        "1500 + x + (hypot(x - 0.001, y - 0.001) < 1e-5)",
        *({"unknown": True, "mean": 1500, "std": 9, "where": f"x < {x}"} for x in (2e-3, 2.001e-3)),
    ]
    problems = [problem_with(sound_speed=speed) for speed in speeds]
    digests = list(map(fingerprint, problems))
    assert len(set(digests)) == len(speeds)
    list(map(speed_range, problems))  # What this caches is no part of a problem.
    assert [fingerprint(pickle.loads(pickle.dumps(problem))) for problem in problems] == digests
    functions = (lambda x, y: 1500 + x, lambda x, y: 1500 + x + (np.hypot(x - 1e-3, y - 1e-3) < 5e-5))
    assert len({fingerprint(problem_with(sound_speed=function)) for function in functions}) == 2


def test_shots_share_an_image_and_may_have_their_own(case):
    shots = {
        "a": {"time": {"end": "2 us"}},
        "b": {"medium": {"density": {"file": "c.npy", "voxel_size": "1 mm"}}},
        "c": {"medium": {"sound_speed": {"origin": ["1 mm", 0]}}},
        "d": {"medium": {"sound_speed": 1400}},
    }
    read = fw.read_case(case, {"shot": shots, "medium.density": 998})
    a, b, c, d = (shot.medium for shot in read.problem.shots.values())
    assert a.sound_speed is b.sound_speed
    assert (b.varying_keys, c.sound_speed.origin[0], d.sound_speed) == (("sound_speed", "density"), 1e-3, 1400)
    assert case.with_name("c.npy") in read.inputs
    assert read.problem.replace(medium=WATER).shots["b"].medium.varying_keys == ("density",)


def test_the_ranks_map_one_copy(case):
    script = f"""
import mmap
import fem_westervelt as fw
values = fw.read_case({str(case)!r}).problem.medium.sound_speed.values
assert values.sum() == {float(SPEEDS.sum())!r}
while not isinstance(values, mmap.mmap):
    values = values.obj if isinstance(values, memoryview) else values.base
"""
    outcome = run(python("-c", script, ranks=2))
    assert outcome.returncode == 0, outcome.stderr
