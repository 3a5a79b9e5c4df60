"""Putting the model's bursts on the measured ones.

Newton's method would settle on the nearest cycle. Cross-correlation sees all of them at once.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..arrays import Array, rms
from ..errors import ComputationError
from ..physics.unknowns import Acts, Unknown
from .experiment import Experiment
from .observations import Series
from .search import Iterate, Search

_ATTEMPTS = 4
_SETTLED = 0.5  # the misfit below which the cycle must be the right one
_IN_PHASE = 0.9  # correlation
_FINE = 4  # places for a sample in each step, which keeps coarse data unbiased
_WEAKEST = 1e-3  # of the strongest, for a combination of unknowns to be moved at all


def aligned(search: Search, start: Iterate) -> Iterate:
    """Move the unknowns that shift a burst in time, each in proportion to its reach."""
    experiment = search.experiment
    unknowns = [unknown for unknown in experiment.unknowns if unknown.kind.delays]
    traces = [series for series in experiment.series if series.in_time]
    if not unknowns or not traces:
        return start
    best, reaches = start, np.array([unknown.reach for unknown in unknowns])
    step = min(own.used.step for own in experiment.planned.values())
    for _ in range(_ATTEMPTS):
        sensitivity = np.column_stack([_lags_per_unit(experiment, best, own, traces) for own in unknowns]) * reaches
        lags = [_lag(experiment, best, *pair) for pair in zip(traces, np.abs(sensitivity).sum(axis=1), strict=True)]
        if max(map(abs, lags)) < step:
            break
        shifts = reaches * np.clip(np.linalg.lstsq(sensitivity, lags, rcond=_WEAKEST)[0], -2, 2)
        moved = {
            own.name: own.shifted(best.scalars[own.name], shift) for own, shift in zip(unknowns, shifts, strict=True)
        }
        try:
            trial = search.evaluate(best.coefficients, {**best.scalars, **moved})
        except ComputationError:
            break
        if rms(trial.residual) >= rms(best.residual) and best is not start:
            break
        best = trial
        if rms(trial.residual) < _SETTLED * rms(experiment.data):
            break
    return best if rms(best.residual) < rms(start.residual) or _in_phase(experiment.data, best) else start


def _in_phase(data: Array, iterate: Iterate) -> bool:
    """A wrong gain can raise the misfit of a model that is aligned."""
    prediction = iterate.outcome.prediction
    return bool(prediction @ data > _IN_PHASE * np.linalg.norm(prediction) * np.linalg.norm(data))


def _lags_per_unit(experiment: Experiment, at: Iterate, unknown: Unknown, traces: list[Series]) -> Array:
    """How much later each trace comes. It is judged on the whole run, since the data's window may miss the burst."""
    records, moved = experiment.nudged_records(at.f, at.scalars, at.outcome, unknown)
    lags = []
    for series in traces:
        observer = experiment.observers[series.shot]
        changes = [experiment.changes(series.shot, scalars) for scalars in (at.scalars, moved)]
        if unknown.kind.acts == Acts.READOUT:
            lags.append(observer.readout(series, changes[1]).delay - observer.readout(series, changes[0]).delay)
            continue
        pair = at.outcome.records[series.shot][0], records[series.shot]
        before, after = (observer.trace(record, series, changes[0]) for record in pair)
        rate = np.gradient(before, observer.step)
        lags.append(-(after - before) @ rate / (rate @ rate + 1e-300))
    return np.array(lags) / (moved[unknown.name] - at.scalars[unknown.name])


def _lag(experiment: Experiment, at: Iterate, series: Series, reach: float) -> float:
    shifts, scores = correlations(experiment, at, series, reach)
    return float(
        shifts[np.argmax(scores - 1e-9 * np.abs(scores).max() * np.abs(np.arange(len(shifts)) - len(shifts) // 2))]
    )


def correlations(
    experiment: Experiment, at: Iterate, series: Series, reach: float, values: Array | None = None
) -> tuple[Array, Array]:
    """Shifts within ±reach, and the size of the part of `values` (the data) that is the model, so much later."""
    observer, changes = experiment.observers[series.shot], experiment.changes(series.shot, at.scalars)
    computed, readout = (
        observer.trace(at.outcome.records[series.shot][0], series, changes),
        observer.readout(series, changes),
    )
    step, levels = observer.step / _FINE, _FINE * (len(computed) - 1) + 1
    computed = np.interp(np.arange(levels) / _FINE, np.arange(len(computed)), computed)
    place, size = np.rint((series.abscissa - readout.delay) / step).astype(int), next_fast_len(3 * levels)
    values = series.data - readout.offset if values is None else values
    measured, window = (np.bincount(place % size, weights, size) for weights in (values, np.ones(len(place))))
    product, energy = (
        irfft(rfft(a) * rfft(b, size).conj(), size) for a, b in ((measured, computed), (window, computed**2))
    )
    shifts = np.arange(-int(min(reach / step, levels)), int(min(reach / step, levels)) + 1)
    return step * shifts, product[shifts] / np.sqrt(np.maximum(energy[shifts], 1e-2 * energy.max() + 1e-300))
