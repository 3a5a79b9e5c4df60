"""The linear field: what the source radiates into each mode, and how the layers carry it on."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ...arrays import Array
from .excitation import Excitation
from .geometry import BeamGeometry
from .modes import Modes
from .parts import Bowl, Element, Receiver

_RADIANS_PER_POINT, _SPARE_POINTS = 3.0, 8  # They set the Gauss rule on the face, whose integrand oscillates.
_INSIDE_RIM = 1 - 1e-9  # A formula for the apodisation need not be defined on the rim itself.
_DISTANCE_DIGITS = 16
_CACHE_BYTES = 1e8
_UNDERFLOW = -30.0  # nepers; smaller factors are set to 0, since denormal numbers are slow


class Propagator:
    """The linear operators of a beam, for given modes and values of the Laplace variable s.

    Every array has shape (modes, frequencies), and refers to retarded time.

    Args:
        source_band: Only so many of the frequencies are driven.
        excitation: That of the transducer at the driven frequencies, or None if a pressure is prescribed.
        bowl_integrals: A cache that the propagators of one beam share.
    """

    def __init__(
        self,
        geometry: BeamGeometry,
        modes: Modes,
        s: Array,
        source_band: int,
        excitation: Excitation | None,
        bowl_integrals: dict,
    ) -> None:
        self.excitation, self._bowl_integrals = excitation, bowl_integrals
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
        if self.geometry.layers[layer - 1].index == self.geometry.layers[layer].index:
            return np.sqrt(before / after)  # A medium that changes smoothly passes on all of the energy.
        return 2 * before / (before + after)

    def coupling(self, layer: int) -> Array:
        """Return κ²/(2γ), the rate at which F feeds the forward wave."""
        return self._kappa[layer] ** 2 / (2 * (1 - self.geometry.layers[layer].f_at_rest) * self._gamma[layer])

    def squared_tangents(self) -> Array:
        """Return tan² of the angle between each mode's wave and the axis in the first layer, where it is driven."""
        return -np.square(self.modes.wavenumbers[:, None] / self._gamma[0][:, self._driven])

    def _admittance(self, layer: int) -> Array:
        return self._gamma[layer] / self.geometry.layers[layer].inertia(self._s)

    def to_receivers(self, radiated: Array, receivers: Sequence[Receiver]) -> Array:
        """Carry a field from the baffle to the hydrophones. The result has shape (receivers, ..., frequencies)."""
        depths = np.array([receiver.depth for receiver in receivers])
        result = np.zeros((len(receivers), *radiated.shape[:-2], radiated.shape[-1]), dtype=complex)
        advance = functools.lru_cache(4)(lambda layer, distance: self.advance(layer, distance, self._driven))
        means = self.modes.means_over(receivers)
        field, reached = radiated, self.geometry.rim_depth
        for depth in np.unique(depths).tolist():
            for index, layer in enumerate(self.geometry.layers):
                if index and reached <= layer.start < depth:
                    field = field * self.transmission(index)[:, self._driven]
                # The planes of a scan are evenly spaced but for rounding, and so share their factor.
                if (distance := round(min(layer.end, depth) - max(layer.start, reached), _DISTANCE_DIGITS)) > 0:
                    field = field * advance(index, distance)
            reached = depth
            in_plane = np.flatnonzero(depths == depth)
            result[in_plane] = np.moveaxis(means[in_plane] @ field, -2, 0)
        return result

    def radiated_to(self, depth: float, excitation: Excitation | None) -> Array:
        """Return Rayleigh's integral in a plane no deeper than the baffle, over the part of the face behind it.

        It is the field of a unit signal at the driven frequencies, with any leading axes that the excitation has.
        """
        geometry, modes = self.geometry, self.modes
        if excitation is None:
            return np.outer(modes.wavenumbers == 0, np.ones_like(self._s[self._driven]))
        if not (geometry.source and geometry.source.apodisation):
            parts = [self._uniform(each, depth) * excitation(each, np.array([each.low])) for each in geometry.elements]
        elif bowl := geometry.bowl:
            parts = [self._from_bowl(bowl, element, depth, excitation) for element in geometry.elements]
        else:
            parts = [self._from_flat(element, excitation) for element in geometry.elements]
        velocity = functools.reduce(np.add, parts)
        return velocity * (modes.filter / modes.norms)[:, None] / self._admittance(0)[:, self._driven]

    def _uniform(self, element: Element, depth: float) -> Array:
        """Return the integral of each mode over an element that moves as a whole."""
        modes, bowl = self.modes, self.geometry.bowl
        if bowl is None:
            return (modes.integral(element.high) - modes.integral(element.low))[:, None]
        # A bowl's integral is expensive, and a fit seldom changes what it depends on.
        key = bowl, element.low, element.high, depth, self._kappa[0][self._driven].tobytes(), modes.points.tobytes()
        if key not in self._bowl_integrals:
            if sum(integral.nbytes for integral in self._bowl_integrals.values()) > _CACHE_BYTES:
                self._bowl_integrals.clear()
            self._bowl_integrals[key] = self._from_bowl(bowl, element, depth, lambda *_: np.ones((1, 1)))
        return self._bowl_integrals[key]

    def _from_flat(self, element: Element, excitation: Excitation) -> Array:
        """Return the integral of each mode times the excitation over a flat element."""
        modes = self.modes
        lateral, weights = _gauss_rule(element.low, element.high, modes.wavenumbers[-1] * (element.high - element.low))
        return (modes.at(lateral).T * (weights * modes.measure(lateral))) @ excitation(element, lateral)

    def _from_bowl(self, bowl: Bowl, element: Element, depth: float, excitation: Excitation) -> Array:
        """Return the integral of each mode over a curved element, with every point's wave carried on to a depth.

        Rayleigh's integral is exact only on a plane. Two terms correct it to first order in the wavelength: one for
        the curvature of the face, and one for the wedge that it makes with the baffle (Ufimtsev's fringe wave).
        A transparent bowl is a layer of monopoles, for which the integral is exact.
        """
        geometry, modes, radius = self.geometry, self.modes, bowl.radius_of_curvature
        kappa, gamma = self._kappa[0][self._driven], self._gamma[0][:, self._driven]
        at_baffle = depth >= geometry.rim_depth
        reach = bowl.rim_radius if at_baffle else bowl.radius_at(depth)
        low, high = max(element.low, bowl.centre - reach), min(element.high, bowl.centre + reach)
        if low >= high:
            return np.zeros_like(gamma) * excitation(element, np.array([element.low]))

        phase = modes.wavenumbers[-1] * (high - low) + np.abs(kappa[-1]) * depth * 2 / len(geometry.elements) ** 0.5
        lateral, weights = _gauss_rule(low, high, phase)
        heights = bowl.depth_at(lateral)
        areas = weights * modes.measure(lateral) * radius / (radius - heights)
        velocities = excitation(element, lateral)
        velocities = np.broadcast_to(velocities, (*velocities.shape[:-2], len(lateral), velocities.shape[-1]))
        total = np.zeros((*velocities.shape[:-2], *gamma.shape), dtype=complex)
        for point, (values, height) in enumerate(zip(modes.at(lateral) * areas[:, None], heights, strict=True)):
            total += values[:, None] * np.exp((height - depth) * gamma) * velocities[..., [point], :]

        if not geometry.is_transparent:
            total *= 1 + (1 if geometry.is_round else 0.5) / radius / kappa  # This has the mean curvature.
        if at_baffle and not geometry.is_transparent:
            wedge = np.pi / (np.pi + np.arcsin(bowl.rim_radius / radius))
            for rim in np.array([[low], [high]]):
                if np.isclose(abs(rim[0] - bowl.centre) / bowl.rim_radius, 1):
                    inside = bowl.centre + (rim - bowl.centre) * _INSIDE_RIM
                    fringe = np.outer(
                        modes.measure(rim) @ modes.at(rim), wedge / np.tan(wedge * np.pi / 2) / (2 * kappa)
                    )
                    total -= fringe * excitation(element, inside)
        return total * np.exp(-self._s[self._driven] * geometry.layers[0].slowness * (geometry.rim_depth - depth))


def _gauss_rule(low: float, high: float, phase: float) -> tuple[Array, Array]:
    """Return the points and weights for an integrand whose phase changes by so many radians over an interval."""
    nodes, weights = _legendre_roots(math.ceil(phase / _RADIANS_PER_POINT) + _SPARE_POINTS)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


_legendre_roots = functools.lru_cache(64)(special.roots_legendre)
