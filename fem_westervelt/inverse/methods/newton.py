"""The regularised Gauss–Newton method."""

import contextlib
import itertools
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from ...arrays import rms
from ...errors import ComputationError, InputError
from ...quantities.description import Count, one_of
from ...quantities.units import as_list
from ..alignment import aligned
from ..basis import Basis
from ..deconvolution import with_estimated_waveforms
from ..gauss_newton.convergence import convergence_reason, is_near_minimum
from ..gauss_newton.enrichment import enriched
from ..gauss_newton.line_search import line_search
from ..gauss_newton.linearisation import Linearisation, linearise, with_model_error, with_new_jacobian
from ..gauss_newton.map_fitting import with_fitted_maps
from ..gauss_newton.step import GaussNewtonStep, gauss_newton_step
from ..gauss_newton.subspace import Subspace
from ..gauss_newton.travel_times import with_matched_arrivals
from ..phase_search import with_searched_phases
from ..reporting.findings import findings_from
from ..stages import corrected, on_coarse_models, on_working_models
from ..state import FitState, Iterate
from ..strategies.protocol import ModelsDisagree
from .method import Method

_LARGE_BASIS = 64  # Beyond this size, the whole Jacobian costs more than conjugate gradients.
_MAX_F_CHANGE = 0.1  # The Jacobian is renewed if a step changes f by more than this part of itself,
_MAX_PREDICTION_ERROR = 0.1  # or if it mispredicted the step's effect on the data by more than this part.
_UNNOTICED_ERROR = 0.3  # The Jacobian is kept, though, if the norm of that whitened error is below this.
_MAX_WAVE_CHANGE = 0.05  # With maps, it is renewed instead when the prediction has moved by this part of the data.
_STALLED_MISFIT_RATIO = 0.7  # A rejected step counts as convergence if predicted/present misfit exceeds this.
_MAX_CORRECTIONS = 4
# The gap between the models lies in the high harmonics, which change this much faster than the record as a whole.
_GAP_SENSITIVITY = 20


class Newton(Method):
    """Gauss–Newton, with the smoothness and the noise chosen from the data, and a 95 % band.

    Attributes:
        model: "free" seeks any f, and "b_over_a" a straight line. With "stated", f stays as the medium states it,
            and only the other parameters are fitted.
        also_fit: Any of "sound_speed", "attenuation", "delay" and "gain".
        linear_solver: "direct" forms the whole Jacobian, and "cg" only its columns along a subspace that grows. By
            default it is chosen by the size of the basis.
        cg_iterations: How often in the whole fit "cg" may enrich its subspace, each time by one adjoint solve.
        map_iterations: With finite elements alone, the most rounds of a tangent and an adjoint solve that go into one
            Jacobian of the unknown maps.
    """

    name = "newton"
    default_size = 40
    line_search_history: ClassVar[int] = 1  # A step may not exceed the highest cost of this many iterates.

    model: Annotated[str, one_of("free", "b_over_a", "stated")] = "free"
    also_fit: Annotated[
        tuple[Annotated[str, one_of("sound_speed", "attenuation", "delay", "gain")], ...],
        BeforeValidator(as_list),
    ] = ()
    linear_solver: Annotated[str, one_of("direct", "cg")] | None = None
    cg_iterations: Count = 1
    map_iterations: Count = 60

    @model_validator(mode="after")
    def _settings_apply(self) -> Self:
        if self.model == "stated":
            self._refuse(["bounds", "max_slope", "tolerance"], 'applies to f, which model = "stated" keeps; remove it.')
        if self.model != "free":
            self._refuse(
                ["basis", "basis_size", "linear_solver", "cg_iterations"], 'applies only to model = "free"; remove it.'
            )
        if not self.matrix_free:
            self._refuse(["cg_iterations"], 'applies only to linear_solver = "cg"; add that or remove it.')
        if len(set(self.also_fit)) < len(self.also_fit):
            raise InputError(".also_fit: name each unknown once.")
        return self

    @property
    def matrix_free(self) -> bool:
        return self.linear_solver == "cg" or (self.linear_solver is None and (self.basis_size or 0) > _LARGE_BASIS)

    def make_basis(self, low: float, high: float) -> Basis:
        if self.model == "stated":
            return Basis("stated", 0, low, high)
        return Basis("line", 1, low, high) if self.model == "b_over_a" else super().make_basis(low, high)

    @property
    def fits_f(self) -> bool:
        return self.model != "stated"

    def further_parameters(self) -> tuple[str, ...]:
        return self.also_fit

    def jacobian_columns(self) -> int:
        return min(self.basis_size or self.default_size, _LARGE_BASIS) if self.model == "free" else 1

    def iterations(self, state: FitState) -> Iterator[FitState]:
        """Converge on models of the wanted accuracy, and then apply any defect correction.

        A correction adds the finite elements' prediction minus the one-way model's to the latter. The fit converges
        again after each, until f moves by less than its posterior deviation.
        """
        step_counter = itertools.count()
        # The first linearisation gets no name here, so that its memory is freed once it has been replaced.
        first_stage = self._converge(*(yield from self._initialise(state)), step_counter)
        state, linearisation, _ = yield from first_stage
        for _ in range(_MAX_CORRECTIONS):
            start = corrected(state)
            if start is None:
                return
            yield start
            assert start.correction
            correction = start.correction
            linearisation = replace(linearisation, model_error=correction.model_error)
            linearisation = linearisation.with_warning("models", correction.warning)
            state, linearisation, step = yield from self._converge(start, linearisation, step_counter)
            if _correction_holds(state.latest, start.latest, step, correction.difference):
                return
        raise ModelsDisagree(correction)

    def _initialise(self, state: FitState) -> Generator[FitState, None, tuple[FitState, Linearisation]]:
        """Evaluate the first guess, align it with the data, and approach the minimum on any coarse models."""
        parameters, strategy = state.parameters, state.strategy
        if self.model == "b_over_a" and parameters.nonlinearity.medium.density is None:
            raise InputError('reconstruction.model: "b_over_a" needs the density of the medium; add it.')
        subspace = Subspace(state.basis, self.matrix_free, parameters.nonlinearity.start)
        coarse = on_coarse_models(state)
        state = coarse or state
        first_guess = with_estimated_waveforms(state.experiment, parameters.start)
        first_guess, rival_phases = with_searched_phases(state.experiment, first_guess)
        yield (state := state.with_iterate(state.evaluate(first_guess)))
        if (iterate := aligned(state)) is not state.latest:
            yield (state := state.with_iterate(iterate))
        yield from (matched := list(with_matched_arrivals(state, subspace, self.map_iterations)))
        state = matched[-1] if matched else state
        if coarse is None:
            return state, linearise(state, subspace).with_warning("phases", rival_phases)

        linearisation, data_rms = None, rms(state.experiment.data)
        with contextlib.suppress(ComputationError):  # The working models will meet the failure too, or get past it.
            for _ in range(strategy.coarse_iterations):
                before, linearisation = state.latest, linearise(state, subspace)
                accepted = line_search(state, linearisation, gauss_newton_step(state, linearisation, before), history=1)
                if accepted is None:
                    break
                yield (state := state.with_iterate(accepted))
                if strategy.leaves_coarse_models(before.residual / data_rms, accepted.residual / data_rms):
                    break
        yield (state := on_working_models(state))
        # If the derivatives will come from low-resolution models anyway, the last coarse Jacobian serves for a step.
        if not (linearisation and state.jacobian_experiment):
            linearisation = linearise(state, subspace)
        return state, linearisation.with_warning("phases", rival_phases)

    def _converge(
        self, state: FitState, linearisation: Linearisation, step_counter: Iterator[int]
    ) -> Generator[FitState, None, tuple[FitState, Linearisation, GaussNewtonStep]]:
        """Take steps until a stopping rule holds. `step_counter` counts the steps of the whole fit."""
        for iteration in itertools.count():
            linearisation, step = self._next_step(state, linearisation, is_first=iteration == 0)
            warnings = list(linearisation.warnings.values())
            state = replace(state, findings=findings_from(state, step.posterior, linearisation.model_error, warnings))
            yield state
            if reason := self._stop_reason(state, linearisation, step):
                break
            if next(step_counter) == self.max_iterations:
                raise ComputationError(
                    f"no convergence in {self.max_iterations} iterations. Raise max_iterations, or improve the first "
                    "guess."
                )
            if (
                linearisation.map_fit
                and convergence_reason(state, step, self.tolerance)
                and linearisation.model_error is not None
            ):
                continue  # Only the deviations of the maps still change, as their Jacobian grows.
            if accepted := line_search(state, linearisation, step, self.line_search_history):
                yield (state := state.with_iterate(accepted))
                if self._is_outdated(state, linearisation, step):
                    linearisation = self._relinearise(state, linearisation)
            elif linearisation.iterate is not state.latest:
                linearisation = self._relinearise(state, linearisation)
            elif linearisation.model_error is not None:
                # Before the discretisation error is measured, the loop goes on, since a step with it may succeed.
                reason = _reason_for_failed_step(step, state.latest)
                break
        assert reason
        yield (state := state.stopped(reason))
        return state, linearisation, step

    def _next_step(
        self, state: FitState, linearisation: Linearisation, is_first: bool
    ) -> tuple[Linearisation, GaussNewtonStep]:
        """Return the step from the latest iterate, after completing the linearisation as far as is useful by now."""
        if state.parameters.maps:
            if linearisation.model_error is None and state.strategy.corrects:  # The correction will measure it.
                linearisation = replace(linearisation, model_error=np.zeros(len(state.experiment.data)))
            elif linearisation.model_error is None and not is_first:
                linearisation = with_model_error(state, linearisation)
            linearisation = with_fitted_maps(state, linearisation, self.map_iterations)
        step = gauss_newton_step(state, linearisation, state.latest)
        is_near = is_near_minimum(state, step)
        # The discretisation error depends on f, so it is not measured at a first guess that is far off.
        if linearisation.model_error is None and (is_near or not is_first):
            linearisation = with_model_error(state, linearisation)
            step = gauss_newton_step(state, linearisation, state.latest)
        if is_near and self.matrix_free:
            linearisation = enriched(state, linearisation, step, self.cg_iterations, self.tolerance)
            step = gauss_newton_step(state, linearisation, state.latest)
        return linearisation, step

    def _stop_reason(self, state: FitState, linearisation: Linearisation, step: GaussNewtonStep) -> str | None:
        if self.discrepancy is not None and state.discrepancy(step.posterior.noise) <= self.discrepancy:
            return "the misfit reached the noise"
        of_maps = linearisation.map_jacobian
        if of_maps and not (of_maps.is_whole or of_maps.is_saturated or of_maps.rounds == self.map_iterations):
            return None
        return None if linearisation.model_error is None else convergence_reason(state, step, self.tolerance)

    def _is_outdated(self, state: FitState, linearisation: Linearisation, step: GaussNewtonStep) -> bool:
        """Return whether the Jacobian should be renewed, now that `step` has led to the latest iterate."""
        before, after = state.iterates[-2:]
        f_change = state.relative_change(step.values[: state.basis.size], before)
        if state.parameters.maps:  # Their Jacobian is costly, and mispredicts a little even when it is new.
            wave_change = rms(after.residual - linearisation.iterate.residual) / rms(state.experiment.data)
            return f_change > _MAX_F_CHANGE or wave_change > _MAX_WAVE_CHANGE
        data_change = step.misfit(after.residual - before.residual)
        prediction_error = step.misfit(after.residual - step.predicted_residual)
        return f_change > _MAX_F_CHANGE or prediction_error > max(_MAX_PREDICTION_ERROR * data_change, _UNNOTICED_ERROR)

    def _relinearise(self, state: FitState, linearisation: Linearisation) -> Linearisation:
        return with_new_jacobian(state, linearisation)


def _correction_holds(latest: Iterate, corrected_at: Iterate, step: GaussNewtonStep, difference: float) -> bool:
    """Return whether f stayed within its uncertainty, or the correction would change by less than the noise.

    That change is estimated from the models' relative `difference`, times the whitened change of the prediction.
    Maps spread it over all the values that the data determine.
    """
    f_change, size = latest.coefficients - corrected_at.coefficients, len(latest.coefficients)
    data_change = step.misfit(latest.residual - corrected_at.residual)
    stayed = f_change @ f_change <= np.trace(step.posterior.covariance[:size, :size])
    if maps := step.posterior.maps:
        stayed &= (_GAP_SENSITIVITY * difference * data_change) ** 2 <= maps.conditional.effective_size
    return stayed or _GAP_SENSITIVITY * difference * data_change < 1


def _reason_for_failed_step(step: GaussNewtonStep, origin: Iterate) -> str:
    """Return a reason to stop if the step promised little anyway. Otherwise the fit has failed."""
    if step.posterior.confounded or step.misfit(step.predicted_residual) > _STALLED_MISFIT_RATIO * step.misfit(
        origin.residual
    ):
        return "the misfit cannot be lowered further"
    raise ComputationError(
        "Newton's step does not lower the misfit. Check the set-up against the data, or give a better first guess."
    )
