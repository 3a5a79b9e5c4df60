"""Putting the model's bursts on the measured ones.

Newton's method would settle on the nearest cycle. Cross-correlation sees all of them at once.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..arrays import Array, rms
from ..errors import ComputationError
from ..physics.uncertain_numbers import Acts
from .experiment import Experiment
from .observations.trace import TraceObservation
from .parameters.number import NumberParameter
from .state import Iterate, Search

_ATTEMPTS = 4
_SETTLED = 0.5  # the misfit below which the cycle must be the right one
_IN_PHASE = 0.9  # correlation
_FINE = 4  # places for a sample in each step, which keeps coarse data unbiased
_WEAKEST = 1e-3  # of the strongest, for a combination of unknowns to be moved at all


def aligned(search: Search, start: Iterate) -> Iterate:
    """Move the unknowns that shift a burst in time, each in proportion to its reach."""
    experiment = search.experiment
    unknowns = {index: number.unknown for number, index in search.parameters.of_kind(NumberParameter) if number.delays}
    traces = [observation for observation in experiment.observations if isinstance(observation, TraceObservation)]
    if not unknowns or not traces:
        return start
    best, reaches = start, np.array([unknown.reach for unknown in unknowns.values()])
    step = min(info.discretisation.step for info in experiment.models.infos.values())
    for _ in range(_ATTEMPTS):
        sensitivity = np.column_stack([_lags_per_unit(experiment, best, index, traces) for index in unknowns]) * reaches
        lags = [_lag(experiment, best, *pair) for pair in zip(traces, np.abs(sensitivity).sum(axis=1), strict=True)]
        if max(map(abs, lags)) < step:
            break
        shifts = reaches * np.clip(np.linalg.lstsq(sensitivity, lags, rcond=_WEAKEST)[0], -2, 2)
        moved = best.values.copy()
        for (index, unknown), shift in zip(unknowns.items(), shifts, strict=True):
            moved[index] = unknown.shifted(moved[index], shift)
        try:
            trial = search.evaluate(moved)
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


def _lags_per_unit(experiment: Experiment, at: Iterate, index: int, traces: list[TraceObservation]) -> Array:
    """Return how much later each trace comes, for each unit of one value.

    It is judged on the whole run, since the data's window may miss the burst.
    """
    parameters, (records, moved) = experiment.parameters, experiment.perturbed_records(at.values, at.outcome, index)
    lags = []
    for trace in traces:
        changes, moved_changes = (parameters.variation(trace.shot, values).changes for values in (at.values, moved))
        if parameters.owner(index).acts == Acts.READOUT:
            lags.append(trace.readout(moved_changes).delay - trace.readout(changes).delay)
            continue
        before, after = (trace.recorded(each[trace.shot], changes) for each in (at.outcome.records, records))
        rate = np.gradient(before, trace.end / (len(before) - 1))
        lags.append(-(after - before) @ rate / (rate @ rate + 1e-300))
    return np.array(lags) / (moved - at.values)[index]


def _lag(experiment: Experiment, at: Iterate, trace: TraceObservation, reach: float) -> float:
    shifts, scores = correlations(experiment, at, trace, reach)
    return float(
        shifts[np.argmax(scores - 1e-9 * np.abs(scores).max() * np.abs(np.arange(len(shifts)) - len(shifts) // 2))]
    )


def correlations(
    experiment: Experiment, at: Iterate, trace: TraceObservation, reach: float, values: Array | None = None
) -> tuple[Array, Array]:
    """Shifts within ±reach, and the size of the part of `values` (the data) that is the model, so much later."""
    changes = experiment.parameters.variation(trace.shot, at.values).changes
    computed, readout = trace.recorded(at.outcome.records[trace.shot], changes), trace.readout(changes)
    levels = _FINE * (len(computed) - 1) + 1
    step = trace.end / (levels - 1)
    computed = np.interp(np.arange(levels) / _FINE, np.arange(len(computed)), computed)
    place, size = np.rint((trace.abscissa - readout.delay) / step).astype(int), next_fast_len(3 * levels)
    values = trace.data - readout.offset if values is None else values
    measured, window = (np.bincount(place % size, weights, size) for weights in (values, np.ones(len(place))))
    product, energy = (
        irfft(rfft(a) * rfft(b, size).conj(), size) for a, b in ((measured, computed), (window, computed**2))
    )
    shifts = np.arange(-int(min(reach / step, levels)), int(min(reach / step, levels)) + 1)
    return step * shifts, product[shifts] / np.sqrt(np.maximum(energy[shifts], 1e-2 * energy.max() + 1e-300))
