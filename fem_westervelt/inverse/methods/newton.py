"""Newton's method: linearise, take the posterior mean as the target, and step towards it."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from ...arrays import rms
from ...errors import ComputationError, InputError
from ...quantities.description import Count, one_of
from ...quantities.units import listed
from ..alignment import aligned
from ..basis import Basis
from ..deconvolution import with_estimated_waveforms
from ..gauss_newton.enrichment import widened
from ..gauss_newton.line_search import has_converged, is_near, step_towards
from ..gauss_newton.linearisation import Linearisation, linearised, renewed, with_model_error
from ..gauss_newton.step import Target, target_from
from ..gauss_newton.subspace import Subspace
from ..state import Iterate, Search
from ..reporting.findings import report
from ..strategies.protocol import ModelsDisagree
from .method import Method

_LARGE_BASIS = 64  # beyond it, the whole Jacobian costs more than conjugate gradients
_STALE = 0.1  # a change of f, or an error in the predicted step, beyond which the Jacobian is renewed
_UNNOTICED = 0.3  # in units of the noise: no smaller error in a prediction is worth a new Jacobian
_LITTLE_GAIN = 0.7  # a failed step that promised to leave more of the misfit than this marks the minimum
_MOST_CORRECTIONS = 4
_GAP_SENSITIVITY = 20  # the gap lies in the high harmonics, which change this much faster than the record as a whole


class Newton(Method):
    """Gauss–Newton, with the smoothness and the noise chosen from the data, and a 95 % band.

    Attributes:
        model: "free" for any f, or "b_over_a".
        also_fit: Any of "sound_speed", "attenuation", "delay" and "gain".
        linear_solver: "direct" forms the Jacobian, "cg" does not; by default chosen by the size of the basis.
        cg_iterations: The most adjoint solves that "cg" spends on finer detail.
    """

    name = "newton"
    default_size = 40
    memory: ClassVar[int] = 1  # the iterates whose worst misfit a step has to match

    model: Annotated[str, one_of("free", "b_over_a")] = "free"
    also_fit: Annotated[
        tuple[Annotated[str, one_of("sound_speed", "attenuation", "delay", "gain")], ...],
        BeforeValidator(listed),
    ] = ()
    linear_solver: Annotated[str, one_of("direct", "cg")] | None = None
    cg_iterations: Count = 1

    @model_validator(mode="after")
    def _settings_apply(self) -> Self:
        if self.model == "b_over_a":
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
        return Basis("line", 1, low, high) if self.model == "b_over_a" else super().make_basis(low, high)

    def other_unknowns(self) -> tuple[str, ...]:
        return self.also_fit

    def jacobian_columns(self) -> int:
        return 1 if self.model == "b_over_a" else min(self.basis_size or self.default_size, _LARGE_BASIS)

    def run(self, search: Search) -> str:
        """Converge on the working models. Then correct them and converge again, until f stays within its error."""
        steps = itertools.count()
        linear, target, reason = self._converge(search, self._start(search), steps)
        for _ in range(_MOST_CORRECTIONS):
            if (correction := search.correct()) is None:
                return reason
            before = search.latest
            linear = replace(linear, model_error=correction.model_error).remarking("models", correction.warning)
            linear, target, reason = self._converge(search, linear, steps)
            if _correction_holds(search.latest, before, target, correction.difference):
                return reason
        assert correction is not None
        raise ModelsDisagree(correction)

    def _converge(
        self, search: Search, linear: Linearisation, steps: Iterator[int]
    ) -> tuple[Linearisation, Target, str]:
        """Return the last linearisation and target, and why it stopped. `steps` counts the steps of the whole fit."""
        for iteration in itertools.count():
            target = target_from(search, linear, search.latest)
            near = is_near(search, target)
            if linear.model_error is None and (near or iteration):  # it waits for an f worth solving with
                linear = with_model_error(search, linear)
                target = target_from(search, linear, search.latest)
            if near and self.matrix_free:
                linear = widened(search, linear, target, self.cg_iterations, self.tolerance)
                target = target_from(search, linear, search.latest)
            report(search, target.belief, linear.model_error, list(linear.remarks.values()))

            if self.discrepancy is not None and search.discrepancy(target.belief.noise) <= self.discrepancy:
                return linear, target, "the misfit reached the noise"
            if linear.model_error is not None and (reason := has_converged(search, target, self.tolerance)):
                return linear, target, reason
            if next(steps) == self.max_iterations:
                break

            before = search.latest
            if step_towards(search, linear, target, self.memory):
                if self.is_spent(search, linear, target, before):
                    linear = self.renew(search, linear)
            elif linear.at is not before:
                linear = self.renew(search, linear)
            elif linear.model_error is not None:  # else the next target will allow for it
                return linear, target, _at_a_dead_end(target, before)
        raise ComputationError(
            f"no convergence in {self.max_iterations} iterations. Raise max_iterations, or improve the first guess."
        )

    def is_spent(self, search: Search, linear: Linearisation, target: Target, before: Iterate) -> bool:
        """Whether the Jacobian has served, now that the step from `before` has been taken."""
        change = search.change(target.values[: search.basis.size], before)
        moved, surprise = (target.misfit(search.latest.residual - own.residual) for own in (before, target))
        return change > _STALE or surprise > max(_STALE * moved, _UNNOTICED)

    def renew(self, search: Search, linear: Linearisation) -> Linearisation:
        return renewed(search, linear)

    def _start(self, search: Search) -> Linearisation:
        """Accept the first guess, put it on the right cycle, and approach the minimum on any coarse models."""
        parameters, strategy = search.parameters, search.strategy
        if self.model == "b_over_a" and parameters.nonlinearity.medium.density is None:
            raise InputError('reconstruction.model: "b_over_a" needs the density of the medium; add it.')
        subspace = Subspace(search.basis, self.matrix_free, parameters.nonlinearity.start)
        linear, scale = None, rms(search.experiment.data)
        with search.approaching() as coarse:
            search.accept(search.evaluate(with_estimated_waveforms(search.experiment, parameters.start)))
            if (start := aligned(search, search.latest)) is not search.latest:
                search.accept(start)
            with contextlib.suppress(ComputationError):  # the working model will meet it too, or get past it
                for _ in range(strategy.approach_iterations * coarse):
                    target = target_from(search, linear := linearised(search, subspace), before := search.latest)
                    stepped = step_towards(search, linear, target, 1)
                    if not stepped or strategy.has_approached(before.residual / scale, search.latest.residual / scale):
                        break
        return linear if linear and search.stand_in else linearised(search, subspace)


def _correction_holds(latest: Iterate, corrected_at: Iterate, target: Target, difference: float) -> bool:
    """Return whether f stayed within its uncertainty, or moved too little for the models' gap to change visibly."""
    moved, size = latest.coefficients - corrected_at.coefficients, len(latest.coefficients)
    change_in_noise = target.misfit(latest.residual - corrected_at.residual)
    return (
        moved @ moved <= np.trace(target.belief.covariance[:size, :size])
        or _GAP_SENSITIVITY * difference * change_in_noise < 1
    )


def _at_a_dead_end(target: Target, before: Iterate) -> str:
    if target.belief.confounded or target.misfit(target.residual) > _LITTLE_GAIN * target.misfit(before.residual):
        return "the misfit cannot be lowered further"
    raise ComputationError(
        "Newton's step does not lower the misfit. Check the set-up against the data, or give a better first guess."
    )
