"""The readers of images, which hold in each voxel the label of a medium or a real value such as its sound speed."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from ...arrays import Array
from ...errors import InputError, suggest_known
from ...parallel import WORLD, Communicator
from ...quantities.description import Description
from ...quantities.image import Image
from ...quantities.signatures import takes_keys
from ...quantities.units import Point, Size, as_list
from ...quantities.voxel_field import VoxelField
from ...sharing import concatenate_slabs, share_from_root, slab_slices
from ..tables.containers import read_arrays
from ..text import reading
from .nifti import Volume, load_nifti, require_real_voxels

_MAX_FILE_BYTES = 16 * 10**9  # Images are read in slabs, so they may be larger than other files.
_LABEL_TOLERANCE, _MAX_LABEL_TOLERANCE = 1e-3, 0.25  # how far a value may lie from its label; the second, if scaled


class ImageFile(Description):
    """The keys that name an image and place it in space."""

    uncertain_keys = ()

    file: Path | None = None
    voxel_size: Annotated[tuple[Size, ...], BeforeValidator(as_list)] | None = None
    origin: Point | None = None
    variable: str | None = None


@takes_keys(ImageFile)
def read_image(source: str | os.PathLike[str] | Array, comm: Communicator = WORLD, **keys: Any) -> Image:
    """Read a NumPy, MATLAB, HDF5 or NIfTI file of labels, or such an array, for `Medium(image=...)`. Collective.

    Args:
        keys: `voxel_size`, one or one for each axis, and `origin`, the lower corner. A NIfTI file has its own.
            `variable` names the array in a file that holds several.
    """
    if isinstance(source, np.ndarray):
        return _as_labels(_placed(source, ImageFile(**keys)))
    return share_from_root(comm, lambda: load_image(ImageFile(file=source, **keys)))


@takes_keys(ImageFile)
def read_field(source: str | os.PathLike[str] | Array, comm: Communicator = WORLD, **keys: Any) -> VoxelField:
    """Read an image of real values in SI units, for a property such as `Medium(sound_speed=...)`. Collective.

    It takes the same files and keys as `read_image`, and the ranks of a machine share one copy of a file. The result
    has the array `values`, indexed by x, y and z, and `voxel` and `origin` in metres.
    """
    if isinstance(source, np.ndarray):
        return load_field({"values": source, **keys})
    return share_from_root(comm, lambda: load_field({"file": source, **keys}))


def load_image(source: ImageFile) -> Image:
    if source.file is None:
        raise InputError("file: is missing; name a .npy or NIfTI file.")
    with reading(source.file, _MAX_FILE_BYTES):
        return _as_labels(_load_volume(source.file, source, holds_labels=True))


def load_field(keys: dict[str, Any], factor: float = 1.0) -> VoxelField:
    """Return `factor` times the image that a table gives by `file` or `values`, and by the keys of `ImageFile`."""
    source = ImageFile(**{key: value for key, value in keys.items() if key != "values"})
    if (source.file is None) == ("values" not in keys):
        raise InputError("file: name a .npy or NIfTI file, or in its place give an array as values.")
    if source.file is not None:
        with reading(source.file, _MAX_FILE_BYTES):
            return _as_field(_load_volume(source.file, source, holds_labels=False), factor)
    if np.ma.is_masked(keys["values"]):
        raise InputError("values: has masked entries; fill them in.")
    try:
        values = np.asarray(keys["values"])
    except ValueError:
        raise InputError("values: has rows of different lengths; give a rectangular array.") from None
    return _as_field(_placed(values, source), factor)


def _load_volume(path: Path, source: ImageFile, holds_labels: bool) -> Volume:
    if path.name.lower().endswith((".nii", ".nii.gz")):
        source._refuse(["variable"], "a NIfTI file holds one volume; remove the key.")
        volume = load_nifti(path, source.voxel_size, source.origin, holds_labels)
        _check_dimension(volume.voxels, volume.voxel_size, volume.origin)
        return volume
    arrays = dict(_named_arrays(read_arrays(path, mapped=True) or {}))
    if source.variable is None and len(arrays) == 1:
        return _placed(next(iter(arrays.values())), source)
    if not arrays:
        raise InputError("holds no image; save one array as .npy, .npz, .mat or NIfTI.")
    if source.variable is None:
        raise InputError(f'holds several arrays ({", ".join(arrays):.200}); choose one with variable = "NAME".')
    if source.variable not in arrays:
        raise InputError(f"has no array '{source.variable}'. {suggest_known(source.variable, arrays)}")
    return _placed(arrays[source.variable], source)


def _named_arrays(group: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    """Yield a file's arrays, but not its single numbers. One in a struct or group has a name like "medium.density"."""
    for name, member in group.items():
        if name.startswith("__"):
            continue
        if isinstance(member, dict):
            yield from _named_arrays(member, f"{prefix}{name}.")
        elif isinstance(member, np.ndarray) and member.ndim:
            yield prefix + name, member


def _placed(voxels: Array, source: ImageFile) -> Volume:
    require_real_voxels(voxels)
    if source.voxel_size is None:
        raise InputError('voxel_size: is missing; add it, like "0.5 mm".')
    size, origin = np.array(source.voxel_size), np.array(source.origin or np.zeros(voxels.ndim))
    _check_dimension(voxels, size, origin)
    return Volume(voxels, np.resize(size, voxels.ndim), origin)


def _check_dimension(voxels: Array, voxel_size: Array, origin: Array) -> None:
    if len(voxel_size) not in (1, voxels.ndim) or len(origin) != voxels.ndim:
        raise InputError(f"has {voxels.ndim} dimension(s); give voxel_size and origin as many values.")


def _as_labels(volume: Volume) -> Image:
    labels = volume.voxels
    # Integers that are stored with a scale factor miss their label by up to half of that factor.
    tolerance = float(np.clip(0.51 * volume.quantum, _LABEL_TOLERANCE, _MAX_LABEL_TOLERANCE))
    slabs = [labels[rows] for rows in slab_slices(labels.shape)]
    is_float = labels.dtype.kind == "f"
    in_range = -tolerance <= float(labels.min()) <= float(labels.max()) < 2**31
    if not in_range or (is_float and any(np.abs(slab - np.rint(slab)).max() > tolerance for slab in slabs)):
        raise InputError("holds values that are no labels; give whole numbers from 0, one for each medium.")
    integer_type = np.min_scalar_type(round(float(labels.max())))
    labels = concatenate_slabs(labels.shape, integer_type, map(np.rint, slabs) if is_float else iter(slabs))
    return Image(labels, volume.voxel_size, volume.origin)


def _as_field(volume: Volume, factor: float) -> VoxelField:
    """Return a copy of the values, so that it does not change with the file or the array that they came from."""
    voxels = volume.voxels
    dtype = np.dtype(np.float32 if np.can_cast(voxels.dtype, np.float32) else np.float64)
    slabs = (factor * voxels[rows].astype(float) for rows in slab_slices(voxels.shape))
    field = VoxelField(concatenate_slabs(voxels.shape, dtype, slabs), volume.voxel_size, volume.origin)
    if not np.isfinite(field.extremes).all():
        index = np.unravel_index(np.argmin(np.isfinite(field.values)), voxels.shape)
        raise InputError(f"holds {field.values[index]} in the voxel {list(map(int, index))}; give each one a number.")
    return field
