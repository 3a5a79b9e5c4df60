"""Assembling a `Reconstruction` from the state of a fit."""

import numpy as np

from ...physics.nonlinearity import pieces_of
from ...physics.paths import value_at
from ...physics.problem import Problem
from ...physics.uncertain_numbers import UncertainNumber
from ...quantities.uncertain import Uncertain
from ..observations.fits import fits_of
from ..parameters.number import NumberParameter
from ..result import FittedMap, Reconstruction
from ..state import FitState
from .maps import fitted_maps
from .sources import fitted_sources

_Z_95 = 1.96  # This many standard deviations to each side hold 95 % of a Gaussian.
_TOLERATED_EXTRAPOLATION = 0.05  # The field may exceed the measured pressures by this part of their range.


def assemble_result(state: FitState, method: str, failure: str | None = None) -> Reconstruction:
    """Return the result at the latest iterate. `failure` is the reason if the method stopped without converging."""
    experiment, findings, latest, pressure = state.experiment, state.findings, state.latest, state.pressure
    f = latest.f(pressure)
    lower = upper = None
    if findings.f_std is not None:
        bounds = state.parameters.nonlinearity.bounds or (-np.inf, np.inf)
        lower, upper = (np.clip(f + z * findings.f_std, *bounds) for z in (-_Z_95, _Z_95))
    discretisations = {shot: info.discretisation for shot, info in experiment.models.infos.items()}
    if state.correction:
        discretisations = state.correction.discretisations
    observations = {observation.name: observation for observation in experiment.observations}
    sources = {}
    if findings.covariance is not None and failure is None:
        sources = fitted_sources(experiment.problem, state.parameters, latest.values, findings.covariance)
    numbers = _fitted_numbers(state)
    maps: dict[str, FittedMap] = {}
    budget, subject = findings.budget, "B/A"
    if findings.maps:
        maps, budget_of_mean = fitted_maps(state.parameters, latest.values, findings.maps)
        if not budget:
            budget, subject = budget_of_mean, f"the mean of {next(iter(maps))}"
    return Reconstruction(
        method=method,
        converged=failure is None,
        reason=state.stop_reason if failure is None else failure,
        discretisation=max(discretisations.values(), key=lambda used: used.dofs * used.steps),
        pressure=pressure,
        f=f,
        lower=lower,
        upper=upper,
        scalars=findings.scalars,
        scalar_std=findings.scalar_std,
        b_over_a_evidence=findings.b_over_a_evidence,
        iterates=np.array([iterate.f(pressure) for iterate in state.iterates]),
        history=np.array([state.misfit(iterate) for iterate in state.iterates]),
        fits=fits_of(experiment.problem, experiment.observations, latest.solution.prediction),
        noise={name: observations[name].noise_of_a_sample(level) for name, level in findings.noise.items()},
        forward_solves=experiment.solver.counts["forward"],
        tangent_solves=experiment.solver.counts["tangent"],
        adjoint_solves=experiment.solver.counts["adjoint"],
        warnings=[*findings.warnings, *_range_condition_warnings(state)],
        _pieces=pieces_of(latest.f),
        parameters={name: fitted | {"prior_mean": numbers[name].start} for name, fitted in findings.parameters.items()},
        units={name: _written_unit(experiment.problem, numbers[name]) for name in findings.parameters},
        budget=budget,
        budget_subject=subject,
        shots={shot: used for shot, used in discretisations.items() if shot},
        fields=findings.fields | maps,
        sources=sources,
        fits_f=state.basis.size > 0,
        assumptions=findings.assumptions,
        sought_medium=state.parameters.nonlinearity.path if _has_regions(experiment.problem) else "",
        forward_model=state.strategy.forward_model,
        model_difference=state.correction.difference if state.correction else None,
    )


def _fitted_numbers(state: FitState) -> dict[str, UncertainNumber]:
    numbers = [parameter.number for parameter, _ in state.parameters.of_kind(NumberParameter)]
    stated_b_over_a = state.parameters.nonlinearity.stated_b_over_a
    return {number.reported_name: number for number in (*numbers, stated_b_over_a) if number}


def _has_regions(problem: Problem) -> bool:
    return any(shot.region for shot in problem.shots.values())


def _written_unit(problem: Problem, number: UncertainNumber) -> str:
    """Return the unit in which a number was stated with its ±, or "" if it was not."""
    shot, (path, *_) = next(iter(number.paths_by_shot.items()))
    stated = value_at(problem.shots[shot], path)
    return stated.unit if isinstance(stated, Uncertain) else ""


def _range_condition_warnings(state: FitState) -> list[str]:
    """Check the paper's range condition: a free f is determined only over the pressures that the sensors saw."""
    low, high = state.pressure[[0, -1]]
    lowest, highest = state.latest.solution.pressure_range
    if not state.basis.is_free or max(low - lowest, highest - high) < _TOLERATED_EXTRAPOLATION * (high - low):
        return []
    return [
        f"The range condition fails: the field reaches {lowest:.3g} to {highest:.3g} Pa, but the sensors saw only "
        f"{low:.3g} to {high:.3g} Pa. f is continued beyond that, and the result rests on the continuation. "
        "Measure where the pressure is highest."
    ]
