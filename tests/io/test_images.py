import re
import tomllib

import nibabel
import numpy as np
import pytest
from support import WATER, relative_error

import fem_westervelt as fw

SLAB = {"sound_speed": 2000, "density": 1400}
CASE = """
[medium]
sound_speed = 1500
density = 1000
{image}
[region.{name}]
sound_speed = 2000
density = 1400
{label}
[transducer.plate]
boundary = "left"
pressure = 1e5
frequency = "1 MHz"
cycles = 3
[boundary.right]
type = "absorbing"
[time]
end = "11 us"
[hydrophone.far]
position = ["8 mm", "0.3 mm", "0.2 mm"]
"""


def test_a_slab_in_an_image_is_the_layer_that_it_shows(tmp_path):
    labels = np.zeros((20, 2, 1), dtype=np.int16).repeat(2, axis=2)
    labels[7:12] = 3
    np.save(tmp_path / "labels.npy", labels)
    affine = np.diag([-0.5, 0.5, 0.5, 1])  # stored from right to left, as scanners do
    affine[:3, 3] = [9.75, 0.25, 0.25]
    (volume := nibabel.Nifti1Image(labels[::-1], affine)).header.set_xyzt_units("mm")
    nibabel.save(volume, tmp_path / "labels.nii.gz")
    for keys in (
        {"image": 'image = "labels.npy"\nvoxel_size = "0.5 mm"', "name": "bone", "label": "label = 3"},
        {"image": 'image = "labels.nii.gz"', "name": "3", "label": ""},
    ):
        (tmp_path / "case.toml").write_text(CASE.format(**keys))
        problem = fw.read_case(tmp_path / "case.toml").problem
        layered = problem.replace(
            mesh={"interval": [0, 0.01], "cells": 80},
            medium=WATER,
            region={"slab": SLAB | {"layer": ["3.5 mm", "6 mm"]}},
            hydrophone={"far": {"position": ["8 mm"]}},
        )
        from_image, exact = fw.simulate(problem), fw.simulate(layered)
        assert (
            relative_error(from_image.traces["far"], np.interp(from_image.time, exact.time, exact.traces["far"])) < 5e-3
        )


def disc_problem(mesh, region=None):
    x, y = np.indices((24, 16))
    image = fw.read_image(1 * (np.hypot(x - 12, y - 7) < 4.5), voxel_size="0.25 mm")
    return fw.Problem(
        mesh=mesh,
        medium=WATER | {"image": image},
        region=region or {"1": SLAB},
        transducer={"plate": {"boundary": "left", "pressure": 1, "frequency": "1 MHz", "cycles": 2}},
        time={"end": "5 us"},
        hydrophone={"far": {"position": ["5.5 mm", "2 mm"]}},
    )


def test_automatic_cells_follow_every_voxel_and_stated_ones_warn_if_they_do_not():
    chosen, fine, coarse = (fw.simulate(disc_problem(mesh)) for mesh in ({}, {"cells": [96, 64]}, {"cells": [7, 5]}))
    assert relative_error(chosen.traces["far"], np.interp(chosen.time, fine.time, fine.traces["far"])) < 5e-3
    assert [any("do not follow" in text for text in result.warnings) for result in (chosen, fine, coarse)] == [
        False,
        False,
        True,
    ]


def test_a_label_and_a_region_need_each_other():
    with pytest.raises(fw.InputError, match=r"region\.bone\.label.*\[1\]"):
        disc_problem({}, {"bone": SLAB | {"label": 2}})
    with pytest.raises(fw.InputError, match="no region has its label 1"):
        disc_problem({}).replace(region={})
    with pytest.raises(fw.InputError, match="no labels"):
        fw.read_image(np.full((3, 3), 1500.5), voxel_size=1)


LABELS = np.arange(60).reshape(5, 4, 3) % 8


def nifti(folder, labels=LABELS, spacing=(1, 1, 1), tilt=0.0, unit="mm", stored_as=np.uint8):
    """Write a NIfTI file whose lower corner is at 0, tilted by `tilt` degrees about z."""
    rotation = nibabel.eulerangles.euler2mat(z=np.radians(tilt))
    affine = nibabel.affines.from_matvec(rotation * spacing, np.divide(spacing, 2))
    volume = nibabel.Nifti1Image(labels.astype(np.float32), affine, dtype=stored_as)
    volume.header.set_xyzt_units(unit)
    nibabel.save(volume, folder / "a.nii")
    return folder / "a.nii"


def assert_image_equals(image, labels, voxel):
    assert np.array_equal(image.labels, labels)
    assert (image.voxel, image.origin) == (pytest.approx(voxel), pytest.approx(np.zeros(len(voxel)), abs=1e-12))


@pytest.mark.quick
@pytest.mark.parametrize("stored_as", [np.uint8, np.int16, np.float32])
@pytest.mark.parametrize("tilt", [0, 0.01, -0.2])
def test_scaled_labels_and_a_slight_tilt(tmp_path, stored_as, tilt):
    assert_image_equals(fw.read_image(nifti(tmp_path, tilt=tilt, stored_as=stored_as)), LABELS, [1e-3] * 3)


def test_fractional_values_are_refused_as_labels(tmp_path):
    with pytest.raises(fw.InputError, match="no labels"):
        fw.read_image(nifti(tmp_path, LABELS / 7))


@pytest.mark.quick
@pytest.mark.parametrize("normal_axis", range(3))
def test_a_slice_in_any_plane(tmp_path, normal_axis):
    path = nifti(tmp_path, LABELS.take([0], axis=normal_axis), (1, 2, 3))
    assert_image_equals(
        fw.read_image(path), LABELS.take(0, axis=normal_axis), np.delete([1e-3, 2e-3, 3e-3], normal_axis)
    )
    assert fw.read_image(path, origin=[0, 0, 0]).labels.ndim == 3


def test_a_volume_without_an_orientation_is_not_mirrored(tmp_path):
    volume = nibabel.Nifti1Image(LABELS.astype(np.uint8), None)
    volume.header.set_zooms((1, 2, 3))
    volume.header.set_xyzt_units("mm")
    nibabel.save(volume, tmp_path / "a.nii")
    assert_image_equals(fw.read_image(tmp_path / "a.nii"), LABELS, [1e-3, 2e-3, 3e-3])


@pytest.mark.parametrize(("shape", "tilt"), [((15, 14, 3), 20), ((9, 8, 1), 130), ((400, 2, 2), 0.2)])
def test_an_oblique_volume_takes_the_label_of_the_nearest_voxel(tmp_path, shape, tilt):
    labels = np.random.default_rng(0).integers(1, 9, shape)
    path = nifti(tmp_path, labels, tilt=tilt)
    image = fw.read_image(path)
    indices = np.indices(image.labels.shape).reshape(image.labels.ndim, -1).T
    centres = np.full((len(indices), 3), 0.5)  # in mm
    centres[:, : image.labels.ndim] = 1e3 * (image.origin + (indices + 0.5) * image.voxel)
    nearest = np.rint(nibabel.affines.apply_affine(np.linalg.inv(nibabel.load(path).affine), centres)).astype(int)
    expected = np.pad(labels, 1)[tuple(np.clip(nearest + 1, 0, np.add(shape, 1)).T)]
    assert np.array_equal(image.labels.ravel(), expected)
    assert np.count_nonzero(image.labels) == pytest.approx(labels.size, rel=0.06)


@pytest.mark.parametrize(
    ("spacing", "keys"), [((2, 2, 2), {}), ((1, 0.5, 2), {}), ((1, 0.5, 2), {"voxel_size": "0.5 mm"})]
)
def test_the_advised_voxel_size_keeps_the_proportions(tmp_path, spacing, keys):
    path = nifti(tmp_path, spacing=spacing, unit="unknown")
    with pytest.raises(fw.InputError) as refusal:
        fw.read_image(path, **keys)
    advice = tomllib.loads(re.search(r"voxel_size = .*(?=\.$)", str(refusal.value))[0])
    assert_image_equals(fw.read_image(path, **advice), LABELS, 1e-3 * np.array(spacing))
