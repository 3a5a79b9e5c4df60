"""Every kind of loss as one short sum of exponentials.

The Laplacian acts on w = viscosity·p + Σ weightⱼ ξⱼ, where ξⱼ' = p - rateⱼ ξⱼ. The first rate is 0,
so ξ₀ is the velocity potential. All weights are positive, so the medium can only absorb.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .medium import Medium

FRACTIONAL_TERMS = 20  # fixed, so that a step costs the same however many there are
_TISSUE_BAND = 100  # a power law holds from the highest frequency down to this fraction of it
_TISSUE_TERMS = 6


@dataclass(frozen=True, eq=False)
class Relaxation:
    rates: Array
    weights: Array
    viscosity: float

    def modulus(self, omega: Array) -> Array:
        """μ in the dispersion relation k² = ω² / (c² μ)."""
        s = 1j * omega[:, None]
        return (self.weights * s / (s + self.rates)).sum(axis=1) + self.viscosity * s[:, 0]

    def attenuation(self, omega: Array, speed: float) -> Array:
        """In nepers for each metre."""
        return -(omega / (speed * np.sqrt(self.modulus(omega)))).imag


def relaxation(medium: Medium, duration: float, step: float, max_frequency: float) -> Relaxation:
    if medium.attenuation:
        return _power_law(medium, 2 * np.pi * max_frequency)
    strength = (medium.diffusivity or 0.0) / medium.sound_speed**2
    if strength == 0 or medium.fractional_order == 1:
        return Relaxation(np.zeros(1), np.ones(1), strength)
    return _fractional(strength, medium.fractional_order, 0.05 / duration, 1 / step)


def _fractional(strength: float, order: float, slowest: float, fastest: float) -> Relaxation:
    """s^α = sin(πα)/π ∫ λ^α s/(s + λ) d(ln λ), by the trapezoid rule, with each tail summed into one term."""
    rates = np.geomspace(slowest, fastest, FRACTIONAL_TERMS)
    ratio = rates[1] / rates[0]
    weights = strength * np.sin(np.pi * order) / np.pi * np.log(ratio) * rates**order
    # The slow tail keeps its total weight and its mean rate.
    weights[0] /= 1 - ratio**-order
    rates[0] *= (1 - ratio**-order) / (1 - ratio ** (-order - 1))
    # The fast tail keeps its terms in s and s².
    linear = weights[-1] / fastest / (1 - ratio ** (order - 1))
    weights[-1] /= 1 - ratio ** (order - 2)
    return Relaxation(np.r_[0, rates], np.r_[1, weights], linear - weights[-1] / fastest)


def _power_law(medium: Medium, highest: float) -> Relaxation:
    """Fit the attenuation over the band, and the phase speed at the stated frequency."""
    from scipy.optimize import nnls

    assert medium.attenuation and medium.attenuation_frequency and medium.attenuation_power
    speed, power, stated = (
        medium.sound_speed,
        medium.attenuation_power,
        2 * np.pi * medium.attenuation_frequency,
    )
    anchor = float(np.clip(stated, highest / _TISSUE_BAND, highest))
    omega = np.r_[np.geomspace(highest / _TISSUE_BAND, highest, 60), anchor]
    wanted = medium.attenuation * (omega / stated) ** power
    # Kramers–Kronig carries the stated speed into the band; the offset keeps y = 1 off the pole of tan.
    y = max(power, 1 + 1e-6)
    slowness = 1 / speed + medium.attenuation / stated * np.tan(np.pi * y / 2) * ((anchor / stated) ** (y - 1) - 1)

    rates = np.geomspace(0.8 * highest / _TISSUE_BAND, highest, _TISSUE_TERMS if power < 2 else 0)
    shapes = np.c_[omega[:, None] * rates / (omega[:, None] ** 2 + rates**2), omega / highest]
    target, static = 2 * wanted * speed / omega, 1.0
    for _ in range(12):
        weights = nnls(shapes / target[:, None], np.ones(len(omega)))[0]
        result = Relaxation(np.r_[0, rates], np.r_[static, weights[:-1]], weights[-1] / highest)
        modulus = result.modulus(omega)
        wavenumber = omega / (speed * np.sqrt(modulus))
        target = modulus.imag * wanted / -wavenumber.imag
        static += modulus[-1].real * ((wavenumber[-1].real / (anchor * slowness)) ** 2 - 1)
    if not (static > 0 and np.abs(wavenumber.imag / wanted + 1).max() < 0.1):
        raise InputError(
            f"an attenuation of {medium.attenuation:g} Np/m stops the wave within about a wavelength, where no "
            "power law holds. Check the unit of attenuation, or give diffusivity instead."
        )
    used = result.weights > 0
    return Relaxation(result.rates[used], result.weights[used], result.viscosity)
