"""The transverse modes between two rigid walls: cosines in a plane, and Bessel functions about an axis."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ...arrays import Array
from .parts import Receiver
from .window import low_pass


class Modes:
    """The modes up to a wavenumber in 1/m. Integrals across the beam have the weight `measure`.

    Attributes:
        norms: The integral of the square of each mode.
        points: As many collocation points as there are modes.
    """

    wavenumbers: Array
    norms: Array
    points: Array

    def at(self, lateral: Array) -> Array:
        """Return the values of the modes, with shape (points, modes)."""
        raise NotImplementedError

    def integral(self, upper: float) -> Array:
        """Return an antiderivative of each mode."""
        raise NotImplementedError

    def measure(self, lateral: Array) -> Array:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.wavenumbers)

    @functools.cached_property
    def filter(self) -> Array:
        return low_pass(len(self))

    def means_over(self, receivers: Sequence[Receiver]) -> Array:
        """Return the mean of each mode over each hydrophone's disc, by the addition theorem, shape (discs, modes)."""
        discs, disc_of = np.unique([(each.lateral, each.radius) for each in receivers], axis=0, return_inverse=True)
        return (self.at(discs[:, 0]) * _jinc(np.outer(discs[:, 1], self.wavenumbers)))[disc_of]


class CosineModes(Modes):
    def __init__(self, low: float, high: float, highest_wavenumber: float) -> None:
        width, count = high - low, max(1, math.ceil(highest_wavenumber * (high - low) / np.pi))
        self._low, self.wavenumbers = low, np.arange(count) * np.pi / width
        self.norms = np.where(self.wavenumbers > 0, width / 2, width)
        self.points = low + (np.arange(count) + 0.5) * width / count

    def at(self, lateral: Array) -> Array:
        return np.cos(np.outer(lateral - self._low, self.wavenumbers))

    def integral(self, upper: float) -> Array:
        return (upper - self._low) * np.sinc(self.wavenumbers * (upper - self._low) / np.pi)

    def measure(self, lateral: Array) -> Array:
        return np.ones_like(lateral)


class BesselModes(Modes):
    """The Dini series of order 0, with the points of the quasi-discrete Hankel transform."""

    def __init__(self, radius: float, highest_wavenumber: float) -> None:
        count = max(1, math.ceil(highest_wavenumber * radius / np.pi))
        zeros = _zeros_of_j1(1 << count.bit_length())
        self.wavenumbers = zeros[:count] / radius
        self.norms = (radius * special.j0(zeros[:count])) ** 2 / 2
        self.points = zeros[:count] * radius / zeros[count - 1 : count + 1].mean()

    def at(self, lateral: Array) -> Array:
        return special.j0(np.outer(lateral, self.wavenumbers))

    def integral(self, upper: float) -> Array:
        return upper**2 / 2 * _jinc(self.wavenumbers * upper)

    def measure(self, lateral: Array) -> Array:
        return lateral


@functools.cache
def _zeros_of_j1(count: int) -> Array:
    return np.r_[0.0, special.jn_zeros(1, count)]


def _jinc(argument: Array) -> Array:
    """Return 2 J₁(x) / x."""
    return np.divide(2 * special.j1(argument), argument, out=np.ones_like(argument), where=argument != 0)
