"""Recognising common faults of a measurement in the residual of a trace: polarity, cycle skipping, echo, offset."""

import numpy as np

from ...arrays import Array, rms
from ..alignment import cross_correlation
from ..observations.trace import TraceObservation
from ..state import FitState
from ..statistics.noise import white_noise_level

SIGNIFICANT_SCORE = 5  # An effect counts if it exceeds this many of its standard deviations.
NEGLIGIBLE_MISFIT = 1e-3  # A smaller relative misfit needs no explanation. Exact data always leave more than noise.
_EXPLAINED_ENERGY = 0.4  # A fault is named if it accounts for this part of the residual's energy beyond the noise.
_FEWEST_CYCLES = 2  # A trace with fewer cycles does not count as oscillating.
_FEWEST_SAMPLES = 16
_FAINTEST_ECHO = 0.01  # This is relative to the direct wave.
_EARLIEST_ECHO = 1.5  # periods
_FAINTEST_OFFSET = 0.3  # This is relative to the noise.
_REVERSED = "so the polarity is probably reversed. Set polarity = -1, or remove that if it is set."


def trace_faults(state: FitState, trace: TraceObservation, slope_score: float) -> list[str]:
    """Return a clause for each fault that is found. `slope_score` is f's mean slope over its standard deviation."""
    model, residual = state.latest.solution.prediction[trace.rows], state.latest.residual[trace.rows]
    if len(model) < _FEWEST_SAMPLES:
        return []
    period = _dominant_period(model, trace.abscissa)
    # A shift by half a cycle can hide a reversed fundamental, but the even harmonics then make f fall.
    falls = period and slope_score < -SIGNIFICANT_SCORE
    falling_f = [f"f falls with the pressure, as in no plain fluid, {_REVERSED}"] if falls else []
    if rms(residual) < NEGLIGIBLE_MISFIT * rms(trace.data):
        return falling_f
    if period is None:
        return _offset(residual)
    return [*(_wrong_cycle(state, trace, period) or falling_f or _echo(state, trace, period)), *_offset(residual)]


def _dominant_period(model: Array, times: Array) -> float | None:
    """Return the period of the strongest frequency, or None if the trace does not oscillate."""
    equispaced = np.interp(np.linspace(times[0], times[-1], len(times)), times, model - model.mean())
    cycles = np.abs(np.fft.rfft(equispaced, 4 * len(equispaced))).argmax() / 4
    return float(np.ptp(times) / cycles) if cycles >= _FEWEST_CYCLES else None


def _offset(residual: Array) -> list[str]:
    """Test the mean by the method of batch means, which allows for slowly varying noise."""
    means = np.array([batch.mean() for batch in np.array_split(residual, 8)])
    noise = white_noise_level(residual)
    # So few batches may agree by chance, which would raise a false alarm in a fit of hundreds of records.
    standard_error = max(means.std(ddof=1) / np.sqrt(len(means)), noise / np.sqrt(len(residual)))
    if abs(means.mean()) < max(SIGNIFICANT_SCORE * standard_error, _FAINTEST_OFFSET * noise):
        return []
    return [
        f'the record has an offset of about {means.mean():.3g} Pa. State offset, or fit it with a ±, like "0 ± 5 mV".'
    ]


def _wrong_cycle(state: FitState, trace: TraceObservation, period: float) -> list[str]:
    """Test whether the model would match far better upside down, or some cycles away."""
    data = trace.data - trace.data.mean()
    lags, scores = cross_correlation(state.experiment, state.latest, trace, np.ptp(trace.abscissa) / 2, data)
    best, present_score = np.abs(scores).argmax(), scores[np.abs(lags) < period / 4].max(initial=0)
    best_energy, present_energy = data @ data - scores[best] ** 2, data @ data - present_score**2
    if scores[best] == present_score or best_energy >= (1 - _EXPLAINED_ENERGY) * present_energy:
        return []
    if scores[best] < 0:
        return [f"the model would match better upside down, {_REVERSED}"]
    return [
        f"the fit is about {abs(lags[best]) / period:.0f} cycle(s) off: the model would match better "
        f"{abs(lags[best]):.3g} s {'later' if lags[best] > 0 else 'earlier'}. Correct the distance, the sound "
        "speed or the delay, or widen its ±."
    ]


def _echo(state: FitState, trace: TraceObservation, period: float) -> list[str]:
    """Test whether the residual holds a delayed copy of the model's wave."""
    residual, model = state.latest.residual[trace.rows], state.latest.solution.prediction[trace.rows]
    noise, centred = white_noise_level(residual), residual - residual.mean()
    lags, scores = cross_correlation(state.experiment, state.latest, trace, np.inf, centred)
    scores = np.abs(scores) * (lags > _EARLIEST_ECHO * period)
    excess_energy = np.sum(centred**2) - len(residual) * noise**2
    least_energy = max(_EXPLAINED_ENERGY * excess_energy, (2 * SIGNIFICANT_SCORE * noise) ** 2)
    if scores.max() ** 2 < least_energy or scores.max() < _FAINTEST_ECHO * np.linalg.norm(model):
        return []
    return [
        f"an echo of about {scores.max() / np.linalg.norm(model):.0%} seems to follow the wave by "
        f"{lags[scores.argmax()]:.3g} s. End the record before it with window, or put the reflector in the model."
    ]
