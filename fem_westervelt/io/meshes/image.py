"""Labelled images: NumPy arrays and NIfTI volumes."""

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
from ...quantities.units import Point, Size, listed
from ...sharing import held_once, slabs_of, spooled
from ..tables.containers import read_arrays
from ..text import reading

_METRES = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6}


class ImageFile(Description):
    file: Path | None = None
    voxel_size: Annotated[tuple[Size, ...], BeforeValidator(listed)] | None = None
    origin: Point | None = None


def read_image(source: str | os.PathLike[str] | Array, comm: Communicator = WORLD, **keys: Any) -> Image:
    """A .npy or NIfTI file of labels, or such an array, for `Medium(image=...)`. Collective.

    Args:
        keys: voxel_size, one or one for each axis; origin, the lower corner. A NIfTI file has its own.
    """
    if isinstance(source, np.ndarray):
        return _image(source, ImageFile(**keys))
    return held_once(comm, lambda: load_image(ImageFile(file=source, **keys)))


def load_image(source: ImageFile) -> Image:
    if source.file is None:
        raise InputError("file: is missing; name a .npy or NIfTI file.")
    with reading(source.file):
        if source.file.name.lower().endswith((".nii", ".nii.gz")):
            return _nifti(source.file, source)
        arrays = [
            own for name, own in (read_arrays(source.file, mapped=True) or {}).items() if not name.startswith("__")
        ]
        if len(arrays) != 1:
            raise InputError("must hold one array of labels; save it as .npy or NIfTI.")
        return _image(np.asarray(arrays[0]), source)


def _nifti(path: Path, source: ImageFile) -> Image:
    import nibabel

    try:
        volume: Any = nibabel.load(path, mmap=False, keep_file_open=True)
        labels, unit = _stored_voxels(volume.dataobj), volume.header.get_xyzt_units()[0]
        turn = nibabel.io_orientation(volume.affine)
        affine = volume.affine @ nibabel.orientations.inv_ornt_aff(turn, labels.shape)
        labels = nibabel.apply_orientation(labels, turn)
    except Exception as error:  # nibabel and gzip have many kinds
        raise InputError(f"cannot be read as NIfTI ({error!s:.100}); save it again.") from None
    steps = np.diag(affine)[:3]
    if np.abs(affine[:3, :3] - np.diag(steps)).max() > 1e-4 * steps.min():
        raise InputError("is oblique; resample it on to its own axes first.")
    if source.voxel_size is not None and unit in _METRES:
        raise InputError("states its own size of voxel; remove voxel_size.")
    if source.voxel_size is None and unit not in _METRES:
        raise InputError('does not state its unit of length; add voxel_size, like "0.5 mm".')
    labels = labels[..., 0] if labels.shape[2:] == (1,) else labels
    labels = labels[:, 0] if volume.ndim == 1 and labels.shape[1:] == (1,) else labels
    # The header holds single precision; these are the decimals that were meant.
    steps, centre = (np.array([float(f"{x:.7g}") for x in own[: labels.ndim]]) for own in (steps, affine[:3, 3]))
    voxel = np.array(source.voxel_size or steps * _METRES[unit])
    origin = source.origin or tuple((centre / steps - 0.5) * voxel)
    return _image(labels, ImageFile(voxel_size=voxel.tolist(), origin=list(origin)))


def _stored_voxels(proxy: Any) -> Array:
    """Read a slab at a time, along the last axis as the file has them. There are three axes, unless more are in use."""
    shape = list(proxy.shape) + [1] * (3 - proxy.ndim)
    while len(shape) > 3 and shape[-1] == 1:
        shape.pop()
    proxy, stored = proxy.reshape(shape), tuple(shape[::-1])
    return spooled(stored, proxy[..., :1].dtype, (proxy[..., run].T for run in slabs_of(stored))).T


def _image(labels: Array, source: ImageFile) -> Image:
    if not (1 <= labels.ndim <= 3 and labels.size and labels.dtype.kind in "biuf"):
        raise InputError(f"holds {labels.dtype} of shape {labels.shape}; give whole numbers in 1 to 3 dimensions.")
    slabs = [labels[run] for run in slabs_of(labels.shape)]
    if not (0 <= labels.min() <= labels.max() < 2**31 and all((own % 1 == 0).all() for own in slabs)):
        raise InputError("holds values that are no labels; give whole numbers from 0, one for each medium.")
    if source.voxel_size is None:
        raise InputError('voxel_size: is missing; add it, like "0.5 mm".')
    origin = np.array(source.origin or np.zeros(labels.ndim))
    if len(source.voxel_size) not in (1, labels.ndim) or len(origin) != labels.ndim:
        raise InputError(f"has {labels.ndim} dimension(s); give voxel_size and origin as many values.")
    labels = spooled(labels.shape, np.min_scalar_type(int(labels.max())), iter(slabs))
    return Image(labels, np.resize(source.voxel_size, labels.ndim), origin)
