"""The reader of images of real values, such as a map of the sound speed."""

from typing import Any

import numpy as np

from ...quantities.voxel_field import VoxelField
from .image import ImageFile


def read_field(keys: dict[str, Any], unit: str) -> VoxelField:
    keys = dict(keys)
    values = keys.pop("values", None)
    source = ImageFile(**keys)
    values = np.load(source.file) if values is None and source.file else np.asarray(values)
    origin = np.array(source.origin or np.zeros(values.ndim))
    return VoxelField(values, np.resize(source.voxel_size or 0, values.ndim), origin)
