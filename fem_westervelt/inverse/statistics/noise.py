"""The noise on a record, judged without a model."""

import numpy as np

from ...arrays import Array, rms


def roughness(values: Array) -> float:
    """The standard deviation of the white noise on smooth samples, from their high differences."""
    order = min(8, len(values) // 3)
    gain = np.linalg.norm(np.diff(np.eye(2 * order + 1)[order], order))
    return float(np.median(np.abs(np.diff(values, order))) / (0.6745 * gain)) if order else rms(values)
