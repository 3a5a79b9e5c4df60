"""The reader of NIfTI volumes, which puts their voxels on a grid along the scanner's axes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...sharing import concatenate_slabs, slab_slices

_METRES_PER_UNIT = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6}

# These tolerances are heuristics.
_MAX_TILT, _MAX_DISPLACEMENT = 0.5, 0.5  # in degrees and in voxels; a volume within both counts as axis-aligned
_SPACING_TOLERANCE = 1e-3  # relative; spacings that differ by less are equal
_MAX_GROWTH = 100  # Resampling may multiply the voxels by this much. More means that the header is wrong.


class Volume(NamedTuple):
    """The voxels of a file, indexed by x, y and z, with their size and the lower corner in metres.

    Attributes:
        quantum: The step between the values that the file can store, if it stores them as scaled integers, or else 0.
    """

    voxels: Array
    voxel_size: Array
    origin: Array
    quantum: float = 0.0


def load_nifti(
    path: Path, voxel_size: tuple[float, ...] | None, origin: tuple[float, ...] | None, holds_labels: bool
) -> Volume:
    """Read a volume. An oblique one is resampled: labels from the nearest voxel, and other values linearly."""
    import nibabel

    try:
        volume: Any = nibabel.load(path, mmap=False, keep_file_open=True)
        voxels, unit = _stored_voxels(volume.dataobj), volume.header.get_xyzt_units()[0]
        affine = _affine_of(volume)
        orientation = nibabel.io_orientation(affine)
        affine = affine @ nibabel.orientations.inv_ornt_aff(orientation, voxels.shape)
        voxels = nibabel.apply_orientation(voxels, orientation)
    except Exception as error:  # nibabel and gzip raise many kinds of error.
        raise InputError(f"cannot be read as NIfTI ({error!s:.100}); save it again.") from None
    if voxels.ndim > 3:
        raise InputError(f"holds several volumes, of shape {voxels.shape}; save one volume.")
    require_real_voxels(voxels)
    axes = _axes_in_use(voxels.shape, max(min(volume.ndim, 2), len(voxel_size or ()), len(origin or ())))
    spacing, centre = _as_meant(np.linalg.norm(affine[:3, :3], axis=0)), _as_meant(affine[:3, 3])
    voxel = _voxel_size(spacing[axes], unit, voxel_size)
    if _is_oblique(affine[:3, :3], voxels.shape):
        shape, metres_per_unit = voxels.shape, voxel / spacing[axes]
        voxels, spacing, centre = _resampled(voxels, affine, holds_labels)
        voxel = spacing[axes] * metres_per_unit
        if any(before == 1 < after for before, after in zip(shape, voxels.shape, strict=True)):
            raise InputError(
                "is one slice that lies in none of the scanner's planes. Save its array as .npy, to use it in its own "
                "plane with voxel_size."
            )
    voxels = voxels[tuple(slice(None) if axis in axes else 0 for axis in range(3))]
    corner = np.array(origin) if origin else (centre[axes] / spacing[axes] - 0.5) * voxel
    quantum = abs(float(volume.dataobj.slope)) if volume.get_data_dtype().kind in "iu" else 0.0
    return Volume(voxels, voxel, corner, quantum)


def require_real_voxels(voxels: Array) -> None:
    if not (1 <= voxels.ndim <= 3 and voxels.size and voxels.dtype.kind in "biuf"):
        raise InputError(f"holds {voxels.dtype} of shape {voxels.shape}; give real numbers in 1 to 3 dimensions.")


def _affine_of(volume: Any) -> Array:
    """Return the affine map from the indices of a voxel to the position of its centre."""
    import nibabel

    if volume.header["qform_code"] or volume.header["sform_code"]:
        return np.array(volume.affine)
    # The standard then lets each index rise along its axis, whereas nibabel mirrors x as Analyze did.
    spacing = np.linalg.norm(volume.affine[:3, :3], axis=0)
    return nibabel.affines.from_matvec(np.diag(spacing), spacing / 2)


def _as_meant(numbers: Array) -> Array:
    """Round numbers from the header, which is in single precision, to the decimals that were meant."""
    return np.array([float(f"{number:.7g}") for number in numbers])


def _is_oblique(edges: Array, shape: tuple[int, ...]) -> bool:
    """Return whether a grid is tilted enough to matter. The columns of `edges` are the edges of a voxel."""
    spacing = np.linalg.norm(edges, axis=0)
    errors = edges - np.diag(spacing)
    tilt = np.degrees(2 * np.arcsin((np.linalg.norm(errors, axis=0) / spacing).max() / 2))
    return bool(tilt > _MAX_TILT or (np.abs(errors) @ (np.array(shape) - 1) / spacing).max() > _MAX_DISPLACEMENT)


def _resampled(voxels: Array, affine: Array, holds_labels: bool) -> tuple[Array, Array, Array]:
    """Return the voxels on the grid along the axes that encloses them, its spacing, and its first voxel's centre.

    A step of the new grid is as long as one of the old. Outside the old, a label is 0 and the nearest value holds.
    """
    from scipy import ndimage

    edges, last = affine[:3, :3], np.array(voxels.shape) - 1
    to_indices = np.linalg.inv(edges)
    spacing = _as_meant(1 / np.linalg.norm(to_indices, axis=0))
    counts = np.rint(np.abs(edges) @ last / spacing) + 1
    if not counts.prod() <= _MAX_GROWTH * voxels.size:
        raise InputError("is so thin or so sheared that it fills almost none of the box around it; check its header.")
    shape = tuple(counts.astype(int).tolist())
    first_centre = affine[:3, 3] + edges @ last / 2 - spacing * (counts - 1) / 2
    dtype = voxels.dtype if holds_labels else np.result_type(voxels.dtype, np.float32)
    order, mode = (0, "grid-constant") if holds_labels else (1, "nearest")

    def slabs() -> Iterator[Array]:
        for rows in slab_slices(shape):
            offset = to_indices @ (first_centre + spacing * [rows.start, 0, 0] - affine[:3, 3])
            slab_shape = (len(range(shape[0])[rows]), *shape[1:])
            yield ndimage.affine_transform(voxels, to_indices * spacing, offset, slab_shape, dtype, order, mode)

    return concatenate_slabs(shape, dtype, slabs()), spacing, first_centre


def _axes_in_use(shape: tuple[int, ...], dimension: int) -> list[int]:
    """Return the axes to keep. One along which there is a single voxel is dropped, while more than `dimension` stay."""
    axes = [0, 1, 2]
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
    return concatenate_slabs(transposed_shape, proxy[..., :1].dtype.newbyteorder("="), slabs).T
