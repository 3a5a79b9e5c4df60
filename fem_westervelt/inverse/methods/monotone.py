"""Monotone smoothing: the fixed-point schemes differentiate the data and invert them."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, rms
from ...errors import InputError
from ..basis import Basis
from ..observations import Observation
from ..projection import nearest_feasible
from ..statistics.noise import roughness
from ..statistics.regression import Regression, with_estimated_noise
from ..statistics.matern import Prior, square_root

_EXACT = 2e-6  # noise, relative to the range, below which smoothing does more harm than good
_MOST_POINTS = 800


@dataclass(frozen=True, eq=False)
class Monotone:
    """Strictly monotone samples of an observation.

    Attributes:
        kept: Which of its samples these are.
        noise: As stated or estimated; None for exact data.
    """

    observation: Observation
    kept: Array
    values: Array
    noise: float | None

    @property
    def abscissa(self) -> Array:
        return self.observation.abscissa[self.kept]


def monotone(observation: Observation) -> Monotone:
    from scipy.optimize import isotonic_regression

    if observation.is_band_limited:
        raise InputError(f'{observation.key}: a fixed point cannot work through a shock; use method = "newton".')
    span = np.ptp(observation.pressure)
    sign = np.sign(observation.pressure[-1] - observation.pressure[0]) or 1.0
    rising = sign * observation.pressure
    noise = observation.noise or roughness(rising)
    if len(rising) < 8 or not span or (np.diff(observation.abscissa) <= 0).any():
        raise InputError(
            f'{observation.key}.data: a fixed-point method needs 8 or more distinct samples; use method = "newton".'
        )
    # Signal can pass for noise in a coarsely sampled wave, hence the second limit.
    if rms(rising - isotonic_regression(rising).x) > min(2 * noise + 1e-4 * span, 0.08 * span):
        raise InputError(
            f"{observation.key}.data: the data are not monotone, and a fixed-point method has to invert them. "
            'Use method = "newton", which takes any data.'
        )
    exact = noise < _EXACT * span
    if not exact:
        rising, noise = _smoothed(
            observation.abscissa, (rising - rising[0]) / span, observation.noise and observation.noise / span
        )
        rising, noise = sign * observation.pressure[0] + span * rising, span * noise
    # Keep samples that are clearly apart: the schemes divide by their differences.
    kept = well_apart(rising, span / _MOST_POINTS / (5 if len(rising) <= _MOST_POINTS else 1))
    if len(kept) < 8:
        raise InputError(
            f'{observation.key}.data: rises over too few samples for a fixed-point method; use method = "newton".'
        )
    return Monotone(observation, kept, sign * rising[kept], None if exact else noise)


def well_apart(rising: Array, spacing: float) -> Array:
    """The indices of values that each exceed the one before by `spacing`, from the first to the greatest."""
    kept = [0]
    for index, value in enumerate(rising.tolist()):
        if value - rising[kept[-1]] > spacing:
            kept.append(index)
    return np.array([*kept[:-1], rising.argmax()])


def _smoothed(abscissa: Array, values: Array, noise: float | None) -> tuple[Array, float]:
    """The most probable increasing spline, and the noise."""
    position = (abscissa - abscissa[0]) / np.ptp(abscissa)
    basis = Basis("spline", 60, 0, 1)
    design = np.c_[np.ones(len(position)), position, basis.pieces(position)]
    fitted = with_estimated_noise(
        Regression(design, values, np.full(2, 10.0), Prior(basis).roots(np.eye(basis.size))),
        [slice(0, len(values))],
        [noise],
        np.array([1e-8]),
    )
    slopes = np.c_[np.zeros(len(basis.grid)), np.ones(len(basis.grid)), basis.slopes]
    fit = fitted.posterior
    rising = nearest_feasible(fit.mean, square_root(fit.covariance), -slopes, np.zeros(len(slopes)))
    return design @ rising, float(fitted.noise[0])
