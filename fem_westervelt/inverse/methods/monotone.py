"""Monotone smoothing of the data, which the fixed-point methods need because they differentiate and invert them."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, rms
from ...errors import InputError
from ..basis import Basis
from ..observations import Observation
from ..projection import nearest_feasible
from ..statistics.matern import MaternPrior, square_root
from ..statistics.noise import white_noise_level
from ..statistics.noise_estimation import estimate_noise
from ..statistics.regression import Regression

_EXACT_DATA = 2e-6  # With less noise than this part of the range, smoothing does more harm than good.
_FEWEST_POINTS, _MOST_POINTS = 8, 800
_SMOOTHING_SPLINES = 60


@dataclass(frozen=True, eq=False)
class MonotoneData:
    """Strictly monotone samples of an observation.

    Attributes:
        indices: Which of the observation's samples these are.
        noise: The noise level as stated or estimated, or None for exact data.
    """

    observation: Observation
    indices: Array
    values: Array
    noise: float | None

    @property
    def abscissa(self) -> Array:
        return self.observation.abscissa[self.indices]


def monotone_data(observation: Observation) -> MonotoneData:
    """Smooth an observation if it is noisy, and thin it out. Refuse one that is not monotone within its noise."""
    from scipy.optimize import isotonic_regression

    if not observation.is_linear:
        raise InputError(f'{observation.key}: a fixed point cannot fit the values of a scan; use method = "newton".')
    if observation.is_band_limited:
        raise InputError(f'{observation.key}: a fixed point cannot work through a shock; use method = "newton".')
    span = np.ptp(observation.pressure)
    sign = np.sign(observation.pressure[-1] - observation.pressure[0]) or 1.0
    rising = sign * observation.pressure
    noise = observation.noise or white_noise_level(rising)
    if len(rising) < _FEWEST_POINTS or not span or (np.diff(observation.abscissa) <= 0).any():
        raise InputError(
            f"{observation.key}.data: a fixed-point method needs {_FEWEST_POINTS} or more distinct samples; "
            'use method = "newton".'
        )
    # A coarsely sampled wave can pass for noise, so the departure is also limited to a part of the range.
    if rms(rising - isotonic_regression(rising).x) > min(2 * noise + 1e-4 * span, 0.08 * span):
        raise InputError(
            f"{observation.key}.data: the data are not monotone, and a fixed-point method has to invert them. "
            'Use method = "newton", which takes any data.'
        )
    is_exact = noise < _EXACT_DATA * span
    if not is_exact:
        stated = observation.noise and observation.noise / span
        smoothed, relative_noise = _increasing_spline(observation.abscissa, (rising - rising[0]) / span, stated)
        rising, noise = rising[0] + span * smoothed, span * relative_noise
    # The fixed-point formulas divide by the differences of the samples, so those have to be clearly apart.
    indices = well_separated(rising, span / _MOST_POINTS / (5 if len(rising) <= _MOST_POINTS else 1))
    if len(indices) < _FEWEST_POINTS:
        raise InputError(
            f'{observation.key}.data: rises over too few samples for a fixed-point method; use method = "newton".'
        )
    return MonotoneData(observation, indices, sign * rising[indices], None if is_exact else noise)


def well_separated(rising: Array, spacing: float) -> Array:
    """Return the indices of values that each exceed the one before by `spacing`, from the first to the greatest."""
    indices = [0]
    for index, value in enumerate(rising.tolist()):
        if value - rising[indices[-1]] > spacing:
            indices.append(index)
    return np.array([*indices[:-1], rising.argmax()])


def _increasing_spline(abscissa: Array, values: Array, noise: float | None) -> tuple[Array, float]:
    """Return the most probable increasing spline at the abscissa, and the noise. The values run from about 0 to 1."""
    position = (abscissa - abscissa[0]) / np.ptp(abscissa)
    basis = Basis("spline", _SMOOTHING_SPLINES, 0, 1)
    design = np.c_[np.ones(len(position)), position, basis.pieces(position)]
    regression = Regression(design, values, np.full(2, 10.0), MaternPrior(basis).roots(np.eye(basis.size)))
    fit = estimate_noise(regression, [slice(0, len(values))], [noise], floors=np.array([1e-8]))
    slopes = np.c_[np.zeros(len(basis.grid)), np.ones(len(basis.grid)), basis.slopes]
    root = square_root(fit.posterior.covariance)
    return design @ nearest_feasible(fit.posterior.mean, root, -slopes, np.zeros(len(slopes))), float(fit.noise[0])
