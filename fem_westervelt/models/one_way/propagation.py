"""The linear field: what the source radiates into each mode, and how the layers carry it on."""

import functools
import math

import numpy as np
from scipy import special

from ...arrays import Array
from .geometry import BeamGeometry, Bowl, Element, Receiver
from .modes import Modes

_RADIANS_PER_POINT, _SPARE_POINTS = 3.0, 8  # of the Gauss rule on a bowl, whose integrand oscillates
_UNDERFLOW = -30.0  # nepers; smaller factors are set to 0, since denormal numbers are slow


class Propagator:
    """The linear operators of a beam, for given modes and values of the Laplace variable s.

    Every array has shape (modes, frequencies), and refers to retarded time.

    Args:
        source_band: Only so many of the frequencies are driven.
    """

    def __init__(self, geometry: BeamGeometry, modes: Modes, s: Array, source_band: int) -> None:
        self.geometry, self.modes, self._s, self._driven = geometry, modes, s, slice(source_band)
        self._kappa = [layer.propagation_constant(s) for layer in geometry.layers]
        self._gamma = [np.sqrt(modes.wavenumbers[:, None] ** 2 + kappa**2) for kappa in self._kappa]

    def advance(self, layer: int, distance: float, frequencies: slice = slice(None)) -> Array:
        """Return the factor by which diffraction and loss change the field over a distance within a layer."""
        retardation = self._s[frequencies] * self.geometry.layers[layer].slowness
        exponent = distance * (retardation - self._gamma[layer][:, frequencies])
        return np.exp(exponent, out=np.zeros_like(exponent), where=exponent.real > _UNDERFLOW)

    def transmission(self, layer: int) -> Array:
        """Return the pressure transmission coefficient into a layer from the one before it."""
        before, after = self._admittance(layer - 1), self._admittance(layer)
        return 2 * before / (before + after)

    def coupling(self, layer: int) -> Array:
        """Return κ²/(2γ), the rate at which F feeds the forward wave."""
        return self._kappa[layer] ** 2 / (2 * (1 - self.geometry.layers[layer].f_at_rest) * self._gamma[layer])

    def _admittance(self, layer: int) -> Array:
        return self._gamma[layer] / self.geometry.layers[layer].inertia(self._s)

    def transfer_to(self, receiver: Receiver) -> Array:
        """Return the pressure that a hydrophone records for a unit drive, at each driven frequency."""
        field = self.radiated
        for index, (layer, thickness) in enumerate(
            zip(self.geometry.layers, self.geometry.thicknesses(receiver.depth), strict=True)
        ):
            if index and layer.start < receiver.depth:
                field = field * self.transmission(index)[:, self._driven]
            if thickness:
                field = field * self.advance(index, thickness, self._driven)
        return self.modes.mean_over(receiver) @ field

    @functools.cached_property
    def radiated(self) -> Array:
        """The field of a unit drive in the plane of the baffle, at the driven frequencies."""
        return self.radiated_to(self.geometry.rim_depth)

    def radiated_to(self, depth: float) -> Array:
        """Return Rayleigh's integral in a plane no deeper than the baffle, over the part of the face behind it."""
        geometry, modes, s = self.geometry, self.modes, self._s[self._driven]
        if geometry.transducer is None:
            return np.ones((1, len(s)), dtype=complex)
        velocity = np.zeros((len(modes), len(s)), dtype=complex)
        for element in geometry.elements:
            if geometry.bowl is None:
                shape = (modes.integral(element.high) - modes.integral(element.low))[:, None]
            else:
                shape = self._from_bowl(geometry.bowl, element, depth)
            velocity += shape * np.exp(-s * element.delay)
        return velocity * (modes.filter / modes.norms)[:, None] / self._admittance(0)[:, self._driven]

    def _from_bowl(self, bowl: Bowl, element: Element, depth: float) -> Array:
        """Return the integral of each mode over a curved element, with every point's wave carried on to a depth.

        Rayleigh's integral is exact only on a plane. Two terms correct it to first order in the wavelength: one for
        the curvature of the face, and one for the wedge that it makes with the baffle (Ufimtsev's fringe wave).
        """
        geometry, modes, radius = self.geometry, self.modes, bowl.radius_of_curvature
        kappa, gamma = self._kappa[0][self._driven], self._gamma[0][:, self._driven]
        at_baffle = depth >= geometry.rim_depth
        reach = bowl.rim_radius if at_baffle else bowl.radius_at(depth)
        low, high = max(element.low, bowl.centre - reach), min(element.high, bowl.centre + reach)
        total = np.zeros_like(gamma)
        if low >= high:
            return total

        phase = modes.wavenumbers[-1] * (high - low) + np.abs(kappa[-1]) * depth * 2 / len(geometry.elements) ** 0.5
        nodes, weights = special.roots_legendre(math.ceil(phase / _RADIANS_PER_POINT) + _SPARE_POINTS)
        lateral = low + (high - low) * (nodes + 1) / 2
        heights = bowl.depth_at(lateral)
        areas = weights * (high - low) / 2 * modes.measure(lateral) * radius / (radius - heights)
        for values, height in zip(modes.at(lateral) * areas[:, None], heights, strict=True):
            total += values[:, None] * np.exp((height - depth) * gamma)

        mean_curvature = (1 if geometry.problem.mesh.axisymmetric else 0.5) / radius
        total *= 1 + mean_curvature / kappa
        rims = np.array([edge for edge in (low, high) if np.isclose(abs(edge - bowl.centre) / bowl.rim_radius, 1)])
        if at_baffle:
            wedge = np.pi / (np.pi + np.arcsin(bowl.rim_radius / radius))
            total -= np.outer(modes.measure(rims) @ modes.at(rims), wedge / np.tan(wedge * np.pi / 2) / (2 * kappa))
        return total * np.exp(-self._s[self._driven] * geometry.layers[0].slowness * (geometry.rim_depth - depth))
