"""A Gaussian pulse in the unit box, for the comparison with j-Wave. It needs only NumPy, so both sides can use it."""

from typing import Any

import numpy as np

END = 0.4
WIDTH = {2: 0.02, 3: 0.05}


def exact_along_x(x: Any, dimension: int) -> Any:
    """Return the pressure at t = END on the line through the centre.

    By symmetry it holds for rigid walls and for a periodic box.
    """
    wavenumbers = np.meshgrid(*[2 * np.pi * np.arange(-60, 61)] * dimension, indexing="ij", sparse=True)
    magnitude, width = np.sqrt(sum(k**2 for k in wavenumbers)), WIDTH[dimension]
    modes = (np.sqrt(np.pi) * width) ** dimension * np.exp(-((magnitude * width) ** 2) / 4) * np.cos(magnitude * END)
    return np.cos(np.outer(x - 0.5, wavenumbers[0].ravel())) @ modes.reshape(121, -1).sum(axis=1)
