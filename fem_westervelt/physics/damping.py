"""Every kind of loss, represented as one short sum of relaxation processes.

The Laplacian acts on w = viscosity·p + Σ weightⱼ ξⱼ, with memory variables ξⱼ' = p - rateⱼ ξⱼ. The first rate is 0,
so ξ₀ is the velocity potential. All weights are positive, so the medium can only absorb.

Loss makes the compressibility complex, 1 / (ρc² μ), and leaves the density real. So the impedance is ρω / k.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .medium import Medium

FRACTIONAL_TERMS = 20  # The number is fixed, so that the cost of a step does not grow with the number of steps.
POWER_LAW_TERMS = 8  # A power law is fitted with at most so many relaxation processes.
MAX_RATE_TIMES_STEP = 1.5  # This bounds rate × time step, so that the memory variables never force a shorter step.

_BAND_RATIO = 100  # A power law is fitted from the highest frequency down to that divided by this.
_FITTED_FREQUENCIES = 60
_ATTENUATION_TOLERANCE = 0.1  # A fit whose relative error is larger at any frequency is refused.
_MATCHING_ITERATIONS = 8  # Each reduces the mismatch by the factor (ωΔt)² / 12.
_ATTENUATION_ONLY_TERMS = 6
_ATTENUATION_ONLY_ITERATIONS = 12


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The loss of one medium, as the rates (1/s), weights and viscosity (s) in the definition of w above."""

    rates: Array
    weights: Array
    viscosity: float

    @property
    def is_lossy(self) -> bool:
        return len(self.rates) > 1 or self.viscosity > 0

    def equals(self, other: "Relaxation") -> bool:
        same_terms = np.array_equal(self.rates, other.rates) and np.array_equal(self.weights, other.weights)
        return same_terms and self.viscosity == other.viscosity

    def modulus(self, omega: Array) -> Array:
        """Return the complex modulus μ(ω) of the dispersion relation k² = ω² / (c² μ)."""
        s = 1j * omega[:, None]
        return (self.weights * s / (s + self.rates)).sum(axis=1) + self.viscosity * s[:, 0]

    def wavenumber(self, omega: Array, speed: float) -> Array:
        """Return the complex wavenumber k(ω), whose imaginary part is minus the attenuation."""
        return omega / (speed * np.sqrt(self.modulus(omega)))


@dataclass(frozen=True)
class StrongLoss:
    """How loss is represented if some medium has as much as bone.

    Every medium's modulus is then exact at the angular frequency `omega`. A viscosity τ shortens an explicit step as
    the square of the cell size, because it makes the modulus grow without bound. A relaxation at the rate r absorbs as
    much well below r, and raises the modulus by only τr.

    Attributes:
        rate: That rate in 1/s, or 0 to keep the viscosity.
        viscosity: So much of a viscosity, in seconds, is kept in any case.
    """

    omega: float
    rate: float = 0.0
    viscosity: float = 0.0


def relaxation(
    medium: Medium,
    duration: float,
    step: float,
    max_frequency: float,
    fits_phase: bool = True,
    strong: StrongLoss | None = None,
    is_leapfrog: bool = False,
) -> Relaxation:
    """Return the relaxation processes that represent a medium's loss in a run of the given duration and time step.

    A power law is fitted up to `max_frequency`, in Hz. With `fits_phase`, so is the dispersion that goes with it.
    """
    if strong and (medium.attenuation or (medium.diffusivity and medium.fractional_order == 1)):
        # A power of 2 needs only the viscosity that `_matched` gives it, however wide the band is.
        band = strong.omega / (2 * np.pi) if medium.attenuation_power == 2 else max_frequency
        return _matched(relaxation(medium, duration, step, band, fits_phase), medium, strong, step * is_leapfrog)
    if medium.attenuation:
        return _fit_power_law(medium, 2 * np.pi * max_frequency, step, fits_phase)
    strength = (medium.diffusivity or 0.0) / medium.sound_speed**2
    if strength == 0 or medium.fractional_order == 1:
        return Relaxation(np.zeros(1), np.ones(1), strength)
    return _fractional_quadrature(strength, medium.fractional_order, slowest=0.05 / duration, fastest=1 / step)


def _matched(loss: Relaxation, medium: Medium, strong: StrongLoss, leapfrog_step: float) -> Relaxation:
    """Return the loss with a relaxation in place of all but a harmless viscosity, and exact at one frequency.

    The leapfrog is only of second order in the loss. Given its step, the match is made for its own dispersion relation
    (see leapfrog.h), in which the modulus is that of its difference rules, times a factor from its second action.
    """
    omega, rate, step = strong.omega, strong.rate, leapfrog_step
    rates, weights, viscosity = loss.rates[1:], loss.weights[1:], loss.viscosity
    if rate and (excess := viscosity - strong.viscosity) > 0:
        rates, weights = np.r_[rates, rate], np.r_[weights, excess * (rate + omega**2 / rate)]
        viscosity -= excess
    exact = (omega / (medium.sound_speed * exact_wavenumber(medium, np.array([omega]))[0])) ** 2
    half_phase = omega * step / 2
    s = 1j * omega * np.sinc(half_phase / np.pi)
    lossy_part = weights @ (s / (s + rates * np.cos(half_phase))) + viscosity * s * np.exp(-1j * half_phase)
    static_weight, scale = 1.0, 1.0
    for _ in range(_MATCHING_ITERATIONS):
        correction = step / 12 * (static_weight + scale * weights.sum()) + scale * viscosity / 2
        target = exact * (1 - half_phase**2 / 3) / (1 - omega**2 * step * correction / exact)
        scale = target.imag / lossy_part.imag
        static_weight = target.real - scale * lossy_part.real
    if not (static_weight > 0 and scale > 0):
        raise InputError("the loss stops the wave within about a wavelength. Check its unit, or lower the frequency.")
    return Relaxation(np.r_[0, rates], np.r_[static_weight, scale * weights], scale * viscosity)


def _fractional_quadrature(strength: float, order: float, slowest: float, fastest: float) -> Relaxation:
    """Approximate μ = 1 + strength·s^α, where α is the order, with rates λ from `slowest` to `fastest`.

    The trapezoid rule is applied to s^α = sin(πα)/π ∫ λ^α s/(s + λ) d(ln λ), and each tail is summed into one term.
    """
    rates = np.geomspace(slowest, fastest, FRACTIONAL_TERMS)
    ratio = rates[1] / rates[0]
    weights = strength * np.sin(np.pi * order) / np.pi * np.log(ratio) * rates**order
    # The slow tail keeps its total weight and its mean rate.
    weights[0] /= 1 - ratio**-order
    rates[0] *= (1 - ratio**-order) / (1 - ratio ** (-order - 1))
    # The fast tail keeps its terms in s and s².
    coefficient_of_s = weights[-1] / fastest / (1 - ratio ** (order - 1))
    weights[-1] /= 1 - ratio ** (order - 2)
    return Relaxation(np.r_[0, rates], np.r_[1, weights], coefficient_of_s - weights[-1] / fastest)


def power_law_wavenumber(medium: Medium, omega: Array) -> Array:
    """Return k(ω) for power-law attenuation, with the dispersion that the Kramers–Kronig relations require.

    The phase speed equals the medium's `sound_speed` at its `attenuation_frequency`.
    """
    assert medium.attenuation and medium.attenuation_frequency and medium.attenuation_power
    reference = 2 * np.pi * medium.attenuation_frequency
    power = medium.attenuation_power
    if abs(power - 1) <= 1e-6:  # The tangent has a pole at a power of 1.
        power = 1 + 1e-6
    dispersion = medium.attenuation / reference * np.tan(np.pi * power / 2) * ((omega / reference) ** (power - 1) - 1)
    attenuation = medium.attenuation * (omega / reference) ** medium.attenuation_power
    return omega * (1 / medium.sound_speed + dispersion) - 1j * attenuation


def exact_wavenumber(medium: Medium, omega: Array) -> Array:
    """Return k(ω) for the stated loss, not for its approximation by relaxation. ω may lie below the real axis."""
    if medium.attenuation:
        return power_law_wavenumber(medium, omega)
    modulus = medium.sound_speed**2 + (medium.diffusivity or 0.0) * (1j * omega) ** medium.fractional_order
    return omega / np.sqrt(modulus)


def _fit_power_law(medium: Medium, max_omega: float, step: float, fits_phase: bool) -> Relaxation:
    assert medium.attenuation_frequency
    min_omega = max_omega / _BAND_RATIO
    # Both fits match the phase speed at their last frequency, so that is the stated one, or the nearest in the band.
    reference = np.clip(2 * np.pi * medium.attenuation_frequency, min_omega, max_omega)
    omega = np.r_[np.geomspace(min_omega, max_omega, _FITTED_FREQUENCIES), reference]
    exact, speed = power_law_wavenumber(medium, omega), medium.sound_speed
    slowest = 0.8 * max_omega / _BAND_RATIO
    if medium.attenuation_power == 2:  # Viscosity alone gives this power.
        fit = _fit_attenuation(omega, exact, speed, np.zeros(0))
    elif fits_phase:
        # The phase speed also depends on the loss above the band, so the rates reach beyond it.
        fastest = np.clip(MAX_RATE_TIMES_STEP / step, max_omega, 3 * max_omega)
        fit = _fit_modulus(omega, exact, speed, np.geomspace(slowest / 2, fastest, POWER_LAW_TERMS))
    else:
        fit = _fit_attenuation(omega, exact, speed, np.geomspace(slowest, max_omega, _ATTENUATION_ONLY_TERMS))
    if not (
        fit.weights[0] > 0 and np.abs(fit.wavenumber(omega, speed).imag / exact.imag - 1).max() < _ATTENUATION_TOLERANCE
    ):
        raise InputError(
            f"an attenuation of {medium.attenuation:g} Np/m stops the wave within about a wavelength, where no "
            "power law holds. Check the unit of attenuation, or give diffusivity instead."
        )
    used = fit.weights > 0
    return Relaxation(fit.rates[used], fit.weights[used], fit.viscosity)


def _fit_modulus(omega: Array, wavenumber: Array, speed: float, rates: Array) -> Relaxation:
    """Fit the attenuation and the phase speed of `wavenumber` together, by non-negative least squares on μ(ω).

    The real part of μ sets the phase speed, and the imaginary part the loss. A large weight holds the phase speed at
    the last frequency.
    """
    from scipy.optimize import nnls

    s, max_omega = 1j * omega[:, None], omega.max()
    modulus = (omega / (speed * wavenumber)) ** 2
    basis = np.c_[np.ones(len(omega)), s / (s + rates), s / max_omega]
    phase_weights = np.sqrt(omega / max_omega) * np.minimum(1, max_omega / (2 * omega)) / modulus.imag.max()
    loss_weights = np.maximum(phase_weights, 0.1 / modulus.imag)
    phase_weights[-1] = 100 / modulus.imag.max()
    matrix = np.r_[phase_weights[:, None] * basis.real, loss_weights[:, None] * basis.imag]
    target = np.r_[phase_weights * modulus.real, loss_weights * modulus.imag]
    weights = nnls(matrix, target, maxiter=1000)[0] if np.isfinite(matrix).all() else np.zeros(basis.shape[1])
    return Relaxation(np.r_[0, rates], weights[:-1], weights[-1] / max_omega)


def _fit_attenuation(omega: Array, wavenumber: Array, speed: float, rates: Array) -> Relaxation:
    """Fit the attenuation of `wavenumber`, and its phase speed at the last frequency only.

    Attenuation is nearly proportional to Im μ, which is linear in the weights. A fixed-point iteration corrects the
    target for Im μ, and the weight of rate 0, for the rest.
    """
    from scipy.optimize import nnls

    max_omega = omega.max()
    basis = np.c_[omega[:, None] * rates / (omega[:, None] ** 2 + rates**2), omega / max_omega]
    target = -2 * wavenumber.imag * speed / omega
    static_weight = 1.0
    fit = Relaxation(np.zeros(1), np.zeros(1), 0.0)  # The caller refuses this, if no iteration replaces it.
    for _ in range(_ATTENUATION_ONLY_ITERATIONS):
        if not (np.isfinite(target).all() and target.min() > 1e-300):
            break
        weights = nnls(basis / target[:, None], np.ones(len(omega)))[0]
        fit = Relaxation(np.r_[0, rates], np.r_[static_weight, weights[:-1]], weights[-1] / max_omega)
        modulus, fitted = fit.modulus(omega), fit.wavenumber(omega, speed)
        target = modulus.imag * wavenumber.imag / fitted.imag
        static_weight += modulus[-1].real * ((fitted[-1].real / wavenumber[-1].real) ** 2 - 1)
    return fit
