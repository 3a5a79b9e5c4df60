"""A first estimate of an unknown map of the sound speed, from arrival times (wave-equation travel-time tomography).

The misfit of a burst has a minimum at every cycle, but its delay, which cross-correlation finds, has only one. A delay
τ of the predicted trace p is given to the Gauss–Newton step as the residual -τ ∂p/∂t, which is linear in τ.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array, rms
from ...errors import ComputationError
from ...planning.sources import driving_frequency
from ..alignment import cross_correlation
from ..observations.trace import TraceObservation
from ..state import FitState, Iterate
from .linearisation import linearise
from .map_fitting import with_fitted_maps
from .step import gauss_newton_step
from .subspace import Subspace

_MAX_STEPS = 5
_SAFE_DELAY = 0.2  # Within this part of a period, the misfit itself leads to the right cycle.
_ALIKE = 0.7  # A delay is believed only if the delayed trace has this correlation with the data.
_PROGRESS = 0.8  # The steps end when one leaves more than this part of the delays.


def with_matched_arrivals(state: FitState, subspace: Subspace, max_rounds: int) -> Iterator[FitState]:
    """Yield states whose bursts come ever nearer to the measured ones, until each is on the right cycle."""
    residual, delays = _delays(state, state.latest)
    for _ in range(_MAX_STEPS):
        if np.abs(delays).max(initial=0) < _SAFE_DELAY:
            return
        delayed = state.with_iterate(replace(state.latest, residual=residual))
        linearisation = with_fitted_maps(delayed, linearise(delayed, subspace), max_rounds)
        step = gauss_newton_step(delayed, linearisation, delayed.latest)
        try:
            trial = state.evaluate(state.parameters.limit_step(state.latest.values, step.values))
        except ComputationError:
            return
        before, (residual, delays) = rms(delays), _delays(state, trial)
        if rms(delays) < before:
            yield (state := state.with_iterate(trial))
        if rms(delays) > _PROGRESS * before:
            return


def _delays(state: FitState, iterate: Iterate) -> tuple[Array, Array]:
    """Return the residual that stands for the delays of the data, and those delays in periods."""
    experiment, residual, delays = state.experiment, np.zeros(len(iterate.residual)), []
    for name, shot in experiment.problem.shots.items():
        limits = [each.limits for each in state.parameters.maps if each.key == "sound_speed" and name in each.shots]
        if not limits or not (frequency := driving_frequency(shot)):
            continue
        longest = shot.time.end * max(1 - low / high for low, high in limits)
        for trace in experiment.observations_in(name):
            if isinstance(trace, TraceObservation):
                lags, scores = cross_correlation(experiment, iterate, trace, longest)
                delay = lags[scores.argmax()] if scores.max() > _ALIKE * np.linalg.norm(trace.data) else 0.0
                residual[trace.rows] = -delay * np.gradient(iterate.solution.prediction[trace.rows], trace.abscissa)
                delays.append(delay * frequency)
    return residual, np.array(delays)
