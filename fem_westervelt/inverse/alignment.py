"""Aligning the predicted bursts with the measured ones before Newton's method starts.

Newton's method would settle on the nearest cycle, which is known as cycle skipping. Cross-correlation compares all
cycles at once.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..arrays import Array, rms
from ..errors import ComputationError
from ..physics.uncertain_numbers import ActsOn
from .derivatives import perturbed_records
from .experiment import Experiment
from .observations.trace import TraceObservation
from .parameters.number import NumberParameter
from .state import FitState, Iterate

_ATTEMPTS = 4
_RIGHT_CYCLE_MISFIT = 0.5  # Below this relative misfit, the cycle must be the right one.
_IN_PHASE_CORRELATION = 0.9
_OVERSAMPLING = 4  # The lags are this much finer than the model's steps, which keeps coarsely sampled data unbiased.
_SINGULAR_CUTOFF = 1e-3  # A combination of parameters that moves the bursts less than this is left alone.
_LEAST_ENERGY = 1e-2  # This part of the largest energy is the floor of the correlation's normalisation.


def aligned(state: FitState) -> Iterate:
    """Return an iterate whose bursts lie on the measured ones, or the latest iterate if none is better.

    The lags of all traces are removed by a least-squares shift of the numbers that change arrival times. Each number
    is scaled by the range within which it is searched.
    """
    experiment, start = state.experiment, state.latest
    numbers = {index: each.number for each, index in state.parameters.of_kind(NumberParameter) if each.shifts_arrival}
    traces = [observation for observation in experiment.observations if isinstance(observation, TraceObservation)]
    if not numbers or not traces:
        return start
    best, ranges = start, np.array([number.search_radius for number in numbers.values()])
    time_step = min(info.discretisation.step for info in experiment.models.infos.values())
    for _ in range(_ATTEMPTS):
        sensitivity = np.column_stack([_lag_derivatives(experiment, best, index, traces) for index in numbers]) * ranges
        max_lags = np.abs(sensitivity).sum(axis=1)
        lags = [_best_lag(experiment, best, trace, max_lag) for trace, max_lag in zip(traces, max_lags, strict=True)]
        if max(map(abs, lags)) < time_step:
            break
        shifts = ranges * np.clip(np.linalg.lstsq(sensitivity, lags, rcond=_SINGULAR_CUTOFF)[0], -2, 2)
        values = best.values.copy()
        for (index, number), shift in zip(numbers.items(), shifts, strict=True):
            values[index] = number.shifted(values[index], shift)
        try:
            trial = state.evaluate(values)
        except ComputationError:
            break
        if rms(trial.residual) >= rms(best.residual) and best is not start:
            break
        best = trial
        if state.misfit(trial) < _RIGHT_CYCLE_MISFIT:
            break
    # A wrong gain can raise the misfit of a model that is aligned, so the phase is tested too.
    return best if rms(best.residual) < rms(start.residual) or _is_in_phase(experiment.data, best) else start


def _is_in_phase(data: Array, iterate: Iterate) -> bool:
    prediction = iterate.solution.prediction
    return bool(prediction @ data > _IN_PHASE_CORRELATION * np.linalg.norm(prediction) * np.linalg.norm(data))


def _lag_derivatives(experiment: Experiment, iterate: Iterate, index: int, traces: list[TraceObservation]) -> Array:
    """Return the derivative of each trace's arrival time with respect to `values[index]`.

    It is measured on the whole record, since the time window of the data may miss the burst.
    """
    parameters, values = experiment.parameters, iterate.values
    records, perturbed = perturbed_records(experiment, values, iterate.solution, index)
    lags = []
    for trace in traces:
        changes = parameters.variation(trace.shot, values).changes
        if parameters.owner(index).acts_on == ActsOn.READOUT:
            perturbed_changes = parameters.variation(trace.shot, perturbed).changes
            lags.append(trace.readout(perturbed_changes).delay - trace.readout(changes).delay)
        else:
            before = trace.recorded(iterate.solution.records[trace.shot], changes)
            after = trace.recorded(records[trace.shot], changes)
            rate = np.gradient(before, trace.end / (len(before) - 1))
            lags.append(-(after - before) @ rate / (rate @ rate + 1e-300))
    return np.array(lags) / (perturbed - values)[index]


def _best_lag(experiment: Experiment, iterate: Iterate, trace: TraceObservation, max_lag: float) -> float:
    lags, scores = cross_correlation(experiment, iterate, trace, max_lag)
    tie_break = 1e-9 * np.abs(scores).max() * np.abs(np.arange(len(lags)) - len(lags) // 2)  # It favours short lags.
    return float(lags[np.argmax(scores - tie_break)])


def cross_correlation(
    experiment: Experiment, iterate: Iterate, trace: TraceObservation, max_lag: float, signal: Array | None = None
) -> tuple[Array, Array]:
    """Return lags within ±`max_lag` seconds, and the score ⟨signal, m⟩ / ‖m‖ of the model m delayed by each.

    `signal` has a value at each time of the trace. By default it is the data.
    """
    changes = experiment.parameters.variation(trace.shot, iterate.values).changes
    model, readout = trace.recorded(iterate.solution.records[trace.shot], changes), trace.readout(changes)
    levels = _OVERSAMPLING * (len(model) - 1) + 1
    step, fft_size = trace.end / (levels - 1), next_fast_len(3 * levels)
    model = np.interp(np.arange(levels) / _OVERSAMPLING, np.arange(len(model)), model)
    bins = np.rint((trace.abscissa - readout.delay) / step).astype(int) % fft_size

    def correlated(at_samples: Array, at_levels: Array) -> Array:
        return irfft(rfft(np.bincount(bins, at_samples, fft_size)) * rfft(at_levels, fft_size).conj(), fft_size)

    product = correlated(trace.data - readout.offset if signal is None else signal, model)
    energy = correlated(np.ones(len(bins)), model**2)
    longest = int(min(max_lag / step, levels))
    lags = np.arange(-longest, longest + 1)
    return step * lags, product[lags] / np.sqrt(np.maximum(energy[lags], _LEAST_ENERGY * energy.max() + 1e-300))
