"""The reader of labelled images, which are NumPy arrays or NIfTI volumes with one integer label for each medium."""

import os
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from ...arrays import Array
from ...errors import InputError
from ...parallel import WORLD, Communicator
from ...quantities.description import Description
from ...quantities.image import Image
from ...quantities.signatures import takes_keys
from ...quantities.units import Point, Size, as_list
from ...sharing import concatenate_slabs, share_from_root, slab_slices
from ..tables.containers import read_arrays
from ..text import reading

_METRES_PER_UNIT = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6}

# These tolerances are heuristics.
_LABEL_TOLERANCE, _MAX_LABEL_TOLERANCE = 1e-3, 0.25  # how far a value may lie from its label; the second, if scaled
_MAX_TILT, _MAX_DISPLACEMENT = 0.5, 0.5  # in degrees and in voxels; a volume within both counts as axis-aligned
_SPACING_TOLERANCE = 1e-3  # relative; spacings that differ by less are equal


class ImageFile(Description):
    """The keys that name an image and place it in space."""

    uncertain_keys = ()

    file: Path | None = None
    voxel_size: Annotated[tuple[Size, ...], BeforeValidator(as_list)] | None = None
    origin: Point | None = None


@takes_keys(ImageFile)
def read_image(source: str | os.PathLike[str] | Array, comm: Communicator = WORLD, **keys: Any) -> Image:
    """Read a .npy or NIfTI file of labels, or such an array, for `Medium(image=...)`. Collective.

    Args:
        keys: `voxel_size`, one or one for each axis, and `origin`, the lower corner. A NIfTI file has its own.
    """
    if isinstance(source, np.ndarray):
        return _checked_image(source, ImageFile(**keys))
    return share_from_root(comm, lambda: load_image(ImageFile(file=source, **keys)))


def load_image(source: ImageFile) -> Image:
    if source.file is None:
        raise InputError("file: is missing; name a .npy or NIfTI file.")
    with reading(source.file):
        if source.file.name.lower().endswith((".nii", ".nii.gz")):
            return _load_nifti(source.file, source)
        contents = read_arrays(source.file, mapped=True) or {}
        arrays = [array for name, array in contents.items() if not name.startswith("__")]
        if len(arrays) != 1:
            raise InputError("must hold one array of labels; save it as .npy or NIfTI.")
        return _checked_image(np.asarray(arrays[0]), source)


def _load_nifti(path: Path, source: ImageFile) -> Image:
    import nibabel

    try:
        volume: Any = nibabel.load(path, mmap=False, keep_file_open=True)
        labels, unit = _stored_voxels(volume.dataobj), volume.header.get_xyzt_units()[0]
        affine, orientation = _axis_aligned_affine(volume, labels.shape[:3])
        affine = affine @ nibabel.orientations.inv_ornt_aff(orientation, labels.shape)
        labels = nibabel.apply_orientation(labels, orientation)
    except InputError:
        raise
    except Exception as error:  # nibabel and gzip raise many kinds of error.
        raise InputError(f"cannot be read as NIfTI ({error!s:.100}); save it again.") from None
    if labels.ndim > 3:
        raise InputError(f"holds several volumes, of shape {labels.shape}; save one volume of labels.")
    axes = _axes_in_use(labels.shape, volume.ndim, source)
    labels = labels[tuple(slice(None) if axis in axes else 0 for axis in range(3))]
    # The header is in single precision, so rounding to 7 digits recovers the decimals that were meant.
    spacing, centre = (np.array([float(f"{x:.7g}") for x in row[axes]]) for row in (np.diag(affine), affine[:, 3]))
    voxel = _voxel_size(spacing, unit, source.voxel_size)
    origin = source.origin or tuple((centre / spacing - 0.5) * voxel)
    # Integers that are stored with a scale factor miss their label by up to half of that factor.
    slope = abs(float(volume.dataobj.slope)) if volume.get_data_dtype().kind in "iu" else 0.0
    tolerance = float(np.clip(0.51 * slope, _LABEL_TOLERANCE, _MAX_LABEL_TOLERANCE))
    return _checked_image(labels, ImageFile(voxel_size=voxel.tolist(), origin=list(origin)), tolerance)


def _axis_aligned_affine(volume: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the affine map from voxels to positions with any slight tilt removed, and nibabel's orientation array."""
    import nibabel

    affine = np.array(volume.affine)
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    if not (volume.header["qform_code"] or volume.header["sform_code"]):
        # The standard then lets each index rise along its axis, whereas nibabel mirrors x as Analyze did.
        affine = nibabel.affines.from_matvec(np.diag(spacing), spacing / 2)
    orientation = nibabel.io_orientation(affine)
    aligned = np.zeros((3, 3))
    aligned[orientation[:, 0].astype(int), range(3)] = orientation[:, 1] * spacing
    errors = affine[:3, :3] - aligned
    tilt = np.degrees(2 * np.arcsin((np.linalg.norm(errors, axis=0) / spacing).max() / 2))
    displacement = (np.abs(errors) @ (np.array(shape) - 1) / np.abs(aligned).sum(axis=1)).max()  # in voxels
    if tilt > _MAX_TILT or displacement > _MAX_DISPLACEMENT:
        raise InputError(
            f"is oblique, by {tilt:.2g}°. Resample it on to the scanner's axes first, for example with "
            "nibabel.processing.resample_to_output(volume, voxel_sizes, order=0), and keep its unit of length."
        )
    return nibabel.affines.from_matvec(aligned, affine[:3, 3]), orientation


def _axes_in_use(shape: tuple[int, ...], stored_dimension: int, source: ImageFile) -> list[int]:
    """Return the axes to keep. A slice in any plane keeps two, unless voxel_size or origin has three values."""
    axes = [0, 1, 2]
    dimension = max(min(stored_dimension, 2), len(source.voxel_size or ()), len(source.origin or ()))
    for axis in (2, 1, 0):
        if shape[axis] == 1 and len(axes) > dimension:
            axes.remove(axis)
    return axes


def _voxel_size(spacing: Array, unit: str, given: tuple[float, ...] | None) -> Array:
    """Return the voxel's size in metres, from the header's spacing and unit, or else from the key voxel_size."""
    if unit in _METRES_PER_UNIT:
        if given is not None:
            raise InputError("states its own size of voxel; remove voxel_size.")
        return spacing * _METRES_PER_UNIT[unit]
    is_cubic = np.ptp(spacing) < _SPACING_TOLERANCE * spacing.min()
    sizes = [f'"{step:g} mm"' for step in spacing]
    example = f"if that is mm, voxel_size = {sizes[0] if is_cubic else '[' + ', '.join(sizes) + ']'}"
    if given is None:
        raise InputError(f"does not state the unit of its spacing. Add voxel_size: {example}.")
    if len(given) not in (1, len(spacing)):
        raise InputError(f"has {len(spacing)} dimension(s); give voxel_size as many values.")
    voxel = np.resize(given, len(spacing))
    # Equal spacings are what a program writes when it was told none, so they contradict nothing.
    if not is_cubic and np.ptp(voxel / spacing) > _SPACING_TOLERANCE * (voxel / spacing).min():
        raise InputError(
            f"has voxels of other proportions than voxel_size, which would distort it. Give its own spacing with "
            f"the unit: {example}."
        )
    return voxel


def _stored_voxels(proxy: Any) -> Array:
    """Return the voxels with three axes, or more if the file uses them. They are read in slabs, to save memory."""
    shape = list(proxy.shape) + [1] * (3 - proxy.ndim)
    while len(shape) > 3 and shape[-1] == 1:
        shape.pop()
    proxy = proxy.reshape(shape)
    transposed_shape = tuple(shape[::-1])  # NIfTI is in Fortran order, so slabs along the last axis are contiguous.
    slabs = (proxy[..., rows].T for rows in slab_slices(transposed_shape))
    return concatenate_slabs(transposed_shape, proxy[..., :1].dtype, slabs).T


def _checked_image(labels: Array, source: ImageFile, tolerance: float = _LABEL_TOLERANCE) -> Image:
    """Check the labels and return their image. A value within `tolerance` of an integer is taken as that label."""
    if not (1 <= labels.ndim <= 3 and labels.size and labels.dtype.kind in "biuf"):
        raise InputError(f"holds {labels.dtype} of shape {labels.shape}; give whole numbers in 1 to 3 dimensions.")
    slabs = [labels[rows] for rows in slab_slices(labels.shape)]
    is_float = labels.dtype.kind == "f"
    in_range = -tolerance <= float(labels.min()) <= float(labels.max()) < 2**31
    if not in_range or (is_float and any(np.abs(slab - np.rint(slab)).max() > tolerance for slab in slabs)):
        raise InputError("holds values that are no labels; give whole numbers from 0, one for each medium.")
    if source.voxel_size is None:
        raise InputError('voxel_size: is missing; add it, like "0.5 mm".')
    origin = np.array(source.origin or np.zeros(labels.ndim))
    if len(source.voxel_size) not in (1, labels.ndim) or len(origin) != labels.ndim:
        raise InputError(f"has {labels.ndim} dimension(s); give voxel_size and origin as many values.")
    integer_type = np.min_scalar_type(round(float(labels.max())))
    labels = concatenate_slabs(labels.shape, integer_type, map(np.rint, slabs) if is_float else iter(slabs))
    return Image(labels, np.resize(source.voxel_size, labels.ndim), origin)
