"""Every kind of loss as one short sum of exponentials.

The Laplacian acts on w = viscosity·p + Σ weightⱼ ξⱼ, where ξⱼ' = p - rateⱼ ξⱼ. The first rate is 0,
so ξ₀ is the velocity potential. All weights are positive, so the medium can only absorb.

Loss makes the compressibility complex, 1 / (ρc² μ), and leaves the density real. So the impedance is ρω / k.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .medium import Medium

FRACTIONAL_TERMS = 20  # fixed, so that a step costs the same however many there are
_TISSUE_BAND = 100  # a power law holds from the highest frequency down to this fraction of it
TISSUE_TERMS = 8
FASTEST_RATE = 1.5  # over the step, so that the memory never shortens it


@dataclass(frozen=True, eq=False)
class Relaxation:
    rates: Array
    weights: Array
    viscosity: float

    @property
    def absorbs(self) -> bool:
        return len(self.rates) > 1 or self.viscosity > 0

    def equals(self, other: "Relaxation") -> bool:
        same_terms = np.array_equal(self.rates, other.rates) and np.array_equal(self.weights, other.weights)
        return same_terms and self.viscosity == other.viscosity

    def modulus(self, omega: Array) -> Array:
        """μ in the dispersion relation k² = ω² / (c² μ)."""
        s = 1j * omega[:, None]
        return (self.weights * s / (s + self.rates)).sum(axis=1) + self.viscosity * s[:, 0]

    def wavenumber(self, omega: Array, speed: float) -> Array:
        """Its imaginary part is minus the attenuation."""
        return omega / (speed * np.sqrt(self.modulus(omega)))


def relaxation(
    medium: Medium, duration: float, step: float, max_frequency: float, fits_phase: bool = True
) -> Relaxation:
    if medium.attenuation:
        return _power_law(medium, 2 * np.pi * max_frequency, step, fits_phase)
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


def power_law_wavenumber(medium: Medium, omega: Array) -> Array:
    """The stated attenuation, and the phase speed that Kramers–Kronig carries from the stated frequency."""
    assert medium.attenuation and medium.attenuation_frequency and medium.attenuation_power
    stated, y = 2 * np.pi * medium.attenuation_frequency, medium.attenuation_power
    y = y if abs(y - 1) > 1e-6 else 1 + 1e-6  # off the pole of tan
    slowness = medium.attenuation / stated * np.tan(np.pi * y / 2) * ((omega / stated) ** (y - 1) - 1)
    loss = medium.attenuation * (omega / stated) ** medium.attenuation_power
    return omega * (1 / medium.sound_speed + slowness) - 1j * loss


def exact_wavenumber(medium: Medium, omega: Array) -> Array:
    """Return k(ω) for the stated loss, with no sum of exponentials. ω may lie below the real axis."""
    if medium.attenuation:
        return power_law_wavenumber(medium, omega)
    modulus = medium.sound_speed**2 + (medium.diffusivity or 0.0) * (1j * omega) ** medium.fractional_order
    return omega / np.sqrt(modulus)


def _power_law(medium: Medium, highest: float, step: float, fits_phase: bool) -> Relaxation:
    assert medium.attenuation_frequency
    anchor = np.clip(2 * np.pi * medium.attenuation_frequency, highest / _TISSUE_BAND, highest)
    omega = np.r_[np.geomspace(highest / _TISSUE_BAND, highest, 60), anchor]
    wanted, speed, slowest = power_law_wavenumber(medium, omega), medium.sound_speed, 0.8 * highest / _TISSUE_BAND
    if medium.attenuation_power == 2:
        result = _fit_attenuation(omega, wanted, speed, np.zeros(0))
    elif fits_phase:  # which depends on the loss above the band too
        fastest = np.clip(FASTEST_RATE / step, highest, 3 * highest)
        result = _fit_modulus(omega, wanted, speed, np.geomspace(slowest / 2, fastest, TISSUE_TERMS))
    else:
        result = _fit_attenuation(omega, wanted, speed, np.geomspace(slowest, highest, 6))
    if not (result.weights[0] > 0 and np.abs(result.wavenumber(omega, speed).imag / wanted.imag - 1).max() < 0.1):
        raise InputError(
            f"an attenuation of {medium.attenuation:g} Np/m stops the wave within about a wavelength, where no "
            "power law holds. Check the unit of attenuation, or give diffusivity instead."
        )
    used = result.weights > 0
    return Relaxation(result.rates[used], result.weights[used], result.viscosity)


def _fit_modulus(omega: Array, wanted: Array, speed: float, rates: Array) -> Relaxation:
    """Loss and phase speed together, with the last frequency's speed held."""
    from scipy.optimize import nnls

    s, highest, modulus = 1j * omega[:, None], omega.max(), (omega / (speed * wanted)) ** 2
    shapes = np.c_[np.ones(len(omega)), s / (s + rates), s / highest]
    of_phase = np.sqrt(omega / highest) * np.minimum(1, highest / (2 * omega)) / modulus.imag.max()
    of_loss = np.maximum(of_phase, 0.1 / modulus.imag)
    of_phase[-1] = 100 / modulus.imag.max()
    rows = np.r_[of_phase[:, None] * shapes.real, of_loss[:, None] * shapes.imag]
    target = np.r_[of_phase * modulus.real, of_loss * modulus.imag]
    weights = nnls(rows, target, maxiter=1000)[0] if np.isfinite(rows).all() else np.zeros(shapes.shape[1])
    return Relaxation(np.r_[0, rates], weights[:-1], weights[-1] / highest)


def _fit_attenuation(omega: Array, wanted: Array, speed: float, rates: Array) -> Relaxation:
    """The loss alone, and the phase speed at the last frequency."""
    from scipy.optimize import nnls

    highest = omega.max()
    shapes = np.c_[omega[:, None] * rates / (omega[:, None] ** 2 + rates**2), omega / highest]
    target, static = -2 * wanted.imag * speed / omega, 1.0
    result = Relaxation(np.zeros(1), np.zeros(1), 0.0)  # which is refused
    for _ in range(12):
        if not (np.isfinite(target).all() and target.min() > 1e-300):
            break
        weights = nnls(shapes / target[:, None], np.ones(len(omega)))[0]
        result = Relaxation(np.r_[0, rates], np.r_[static, weights[:-1]], weights[-1] / highest)
        modulus, wavenumber = result.modulus(omega), result.wavenumber(omega, speed)
        target = modulus.imag * wanted.imag / wavenumber.imag
        static += modulus[-1].real * ((wavenumber[-1].real / wanted[-1].real) ** 2 - 1)
    return result
