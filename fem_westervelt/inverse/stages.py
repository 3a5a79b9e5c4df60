"""Moving a fit from one stage of its `Strategy` to the next. Each function is collective, and returns a new state."""

from dataclasses import replace

from ..arrays import rms
from .state import FitState


def on_coarse_models(state: FitState) -> FitState | None:
    """Return the state on the strategy's coarse models, or None if it has none."""
    models = state.strategy.coarse_models()
    return None if models is None else replace(state, experiment=replace(state.experiment, models=models))


def on_working_models(state: FitState) -> FitState:
    """Leave the coarse models, and evaluate the latest values again on models of the wanted accuracy."""
    strategy, coarse, values = state.strategy, state.latest, state.latest.values
    experiment = replace(state.experiment, models=strategy.working_models(state.experiment, values))
    state = replace(state, experiment=experiment)
    state = state.with_iterate(state.evaluate(values))
    gap = rms(state.latest.residual - coarse.residual) / rms(experiment.data)
    cheaper = strategy.jacobian_models(experiment, values, gap)
    return replace(state, jacobian_experiment=replace(experiment, models=cheaper) if cheaper else None)


def corrected(state: FitState) -> FitState | None:
    """Offset the predictions to agree with the finite elements at the latest iterate (a defect correction).

    Return None if the strategy makes no correction.
    """
    latest, uncorrected = state.latest, replace(state.experiment, offset=0.0)
    prediction = uncorrected.observe(latest.solution.records, latest.values)
    correction = state.strategy.correction(uncorrected, latest.values, prediction)
    if correction is None:
        return None
    solution = replace(latest.solution, prediction=prediction + correction.offset)
    state = replace(state, experiment=replace(uncorrected, offset=correction.offset), correction=correction)
    return state.with_iterate(replace(latest, solution=solution, residual=uncorrected.data - solution.prediction))
