"""Newton's method, and its frozen form.

Each iteration linearises the model and takes the posterior mean of `posterior.py` as its target.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, rms
from ...errors import ComputationError, InputError
from .. import scalars
from ..projection import nearest_feasible
from ..search import Iterate, Search
from ..statistics.posterior import Posterior, with_estimated_noise
from ..statistics.prior import square_root
from ..statistics.uncertainty import Belief, report
from .method import FrozenNewton, Newton
from .subspace import Subspace

_TANGENT_TOLERANCE = 1e-7
_TRUST = 0.03  # the linearisation's error counts as noise of this part of the residual
_NEAR = 0.03  # a change of f below which the solution is near
_STALE = 0.1  # a change of f, or an error in the predicted step, beyond which the Jacobian is renewed


@dataclass(frozen=True, eq=False)
class _Target:
    """Where the linearised problem points. `unknowns` are the coefficients, then the scalars' changes."""

    unknowns: Array
    belief: Belief
    fit: Posterior
    residual: Array
    scale: Array  # the noise of each datum
    step_in_noise: float  # the step's effect on the data, in units of their noise


class NewtonIteration:
    def __init__(self, search: Search, method: Newton) -> None:
        self._search, self._method, self._experiment = search, method, search.experiment
        if method.model == "b_over_a" and self._experiment.medium.density is None:
            raise InputError('reconstruction.model: "b_over_a" needs the density of the medium; add it.')
        self._start, self._spreads = scalars.first_guesses(self._experiment, method.also_fit)
        self._groups = [series.rows for series in self._experiment.series]
        self._subspace = Subspace(search.basis, method.matrix_free, search.first_guess())
        # The straight line has a wide prior of its own, so that smoothing never pulls against a plain B/A.
        self._line = search.basis.fit(search.basis.grid / np.abs(search.basis.grid).max())
        self._model_error: Array | None = None
        self._frozen, self._linearised_after, self._widenings = isinstance(method, FrozenNewton), 0, 0
        self._remarks: dict[str, str] = {}

    def run(self) -> str:
        """Returns why it stopped."""
        search, method = self._search, self._method
        search.accept(search.evaluate(search.first_guess(), self._start))
        if (start := scalars.aligned(search, search.latest)) is not search.latest:
            search.accept(start)
        self._linearise()
        for iteration in range(method.max_iterations + 1):
            target = self._next_target(iteration)
            report(search, target.belief, self._model_error, list(self._remarks.values()))
            if reason := self._reason_to_stop(target):
                return reason
            if iteration == method.max_iterations:
                break
            before, change = search.latest, search.change(target.unknowns[: search.basis.size])
            if self._step_towards(target):
                if self._jacobian_is_spent(target, before, change):
                    self._linearise()
            elif self._linearised_at is not before:
                self._linearise()
            elif self._model_error is None:
                continue  # the next target will allow for it
            elif rms(target.residual / target.scale) > 0.7 * rms(before.residual / target.scale):
                return "the misfit cannot be lowered further"
            else:
                raise ComputationError(
                    "Newton's step does not lower the misfit. Check the set-up against the data, or give a better "
                    "first guess."
                )
        raise ComputationError(
            f"no convergence in {method.max_iterations} iterations. Raise max_iterations, or improve the first guess."
        )

    def _next_target(self, iteration: int) -> _Target:
        """The model's error waits for an f worth solving with, and finer detail until the solution is near."""
        target = self._target()
        near = self._search.change(target.unknowns[: self._search.basis.size]) < _NEAR or target.step_in_noise < 3
        if (near or iteration) and self._model_error is None:
            self._estimate_model_error()
            target = self._target()
        if near and self._method.matrix_free and self._widen(target):
            target = self._target()
        return target

    def _jacobian_is_spent(self, target: _Target, before: Iterate, change: float) -> bool:
        latest = self._search.latest
        if self._frozen:
            # It is, once it has stopped converging: the misfit stands still, well above what it promises.
            history = [
                np.linalg.norm(iterate.residual / target.scale)
                for iterate in self._search.iterates[self._linearised_after :]
            ]
            promised = max(np.linalg.norm(target.residual / target.scale), np.sqrt(len(target.scale)))
            return bool(
                len(history) > 5 and max(history[-3:]) > 0.7 * max(history[-6:-3]) and history[-1] > 1.5 * promised
            )
        moved = np.linalg.norm((latest.residual - before.residual) / target.scale)
        surprise = np.linalg.norm((latest.residual - target.residual) / target.scale)
        return bool(change > _STALE or surprise > max(_STALE * moved, 0.3))

    def _linearise(self) -> None:
        experiment, at = self._experiment, self._search.latest
        if self._frozen and self._linearised_after:
            self._remarks["thawed"] = (
                f"The frozen Jacobian stalled, so it was renewed at iteration {len(self._search.iterates) - 1}. "
                'The first guess is far from this f; method = "newton" suits it better.'
            )
        self._linearised_at, self._linearised_after = at, len(self._search.iterates)
        self._of_f = self._tangent(self._subspace.directions)
        columns = [scalars.derivative(experiment, at, name) for name in at.scalars]
        self._of_scalars = np.reshape(columns, (-1, len(at.residual))).T

    def _tangent(self, directions: Array) -> Array:
        at = self._linearised_at
        return self._experiment.tangent(
            at.f, at.scalars, self._search.basis.pieces.combined(directions), _TANGENT_TOLERANCE
        )

    def _estimate_model_error(self) -> None:
        at = self._search.latest
        try:
            self._model_error = self._experiment.refined_prediction(at.f, at.scalars) - at.outcome.prediction
        except (InputError, ComputationError) as error:  # the finer mesh may not fit in memory
            self._model_error = np.zeros(len(at.residual))
            self._remarks["refined"] = f"The error bars leave out the discretisation: a finer solve failed ({error})"

    def _widen(self, target: _Target) -> bool:
        """One step of conjugate gradients, unless the directions left out could not show in the data."""
        basis, at = self._search.basis, self._linearised_at
        unexplored = self._subspace.unexplored(target.fit.prior_weights)
        self._remarks.pop("cg", None)
        size = np.sqrt(abs(np.trace(unexplored)))
        sensitivity = np.median(np.linalg.svd(self._of_f / target.scale[:, None], compute_uv=False))
        if size * sensitivity < 1 or size < self._method.tolerance * np.linalg.norm(at.coefficients):
            return False
        if self._widenings == self._method.cg_iterations:
            self._remarks["cg"] = (
                f"The data may hold finer detail of f than CG found in {self._widenings} iteration(s); the band "
                'allows for it. To resolve it, raise cg_iterations or set linear_solver = "direct".'
            )
            return False
        self._widenings += 1
        weights = target.residual / target.scale**2
        gradient = self._experiment.adjoint(at.f, at.scalars, basis.pieces, weights, _TANGENT_TOLERANCE)
        new = self._subspace.widen(unexplored @ gradient)
        if new.size:
            self._of_f = np.c_[self._of_f, self._tangent(new)]
        return bool(new.size)

    def _unknowns(self, iterate: Iterate) -> Array:
        return np.r_[iterate.coefficients, [iterate.scalars[name] - start for name, start in self._start.items()]]

    def _target(self, at: Iterate | None = None) -> _Target:
        search, subspace, at = self._search, self._subspace, at or self._search.latest
        size, count, directions = search.basis.size, len(self._start), subspace.directions
        jacobian = np.c_[self._of_f @ directions.T, self._of_scalars]
        model_error = np.zeros(len(at.residual)) if self._model_error is None else self._model_error

        # The regression's unknowns: the line, the scalars, a multiple of the model's error, and the process.
        lift = np.zeros((size + count, count + 2 + (directions.shape[1] if subspace.priors else 0)))
        lift[:size, 0], lift[size:, 1 : 1 + count] = self._line, np.eye(count)
        lift[:size, count + 2 :] = directions if subspace.priors else 0
        design = jacobian @ lift
        design[:, count + 1] = model_error
        data = at.residual + jacobian @ self._unknowns(at)
        least = 1e-10 * rms(self._experiment.data)
        floors = np.array(
            [max(_TRUST * rms(at.residual[rows]), rms(model_error[rows]), least) for rows in self._groups]
        )
        stated = [series.noise for series in self._experiment.series]
        fit, noise = with_estimated_noise(
            design, data, np.r_[1.0, self._spreads, 1.0], subspace.priors, self._groups, stated, floors
        )

        covariance = lift @ fit.covariance @ lift.T
        rows = np.pad(search.admissible.rows, [(0, 0), (0, count)]) @ lift
        unknowns = lift @ nearest_feasible(fit.mean, _scaled_root(fit.covariance), rows, search.admissible.limits)
        if self._method.matrix_free:
            covariance[:size, :size] += subspace.unexplored(fit.prior_weights)
        scale = np.repeat(np.maximum(noise, floors), [rows.stop - rows.start for rows in self._groups])
        effect = jacobian @ (unknowns - self._unknowns(at))
        belief = Belief(covariance, self._spreads, noise, fit.evidence if subspace.priors else None)
        return _Target(unknowns, belief, fit, at.residual - effect, scale, float(np.linalg.norm(effect / scale)))

    def _reason_to_stop(self, target: _Target) -> str | None:
        search, method = self._search, self._method
        if method.discrepancy is not None and search.discrepancy(target.belief.noise) <= method.discrepancy:
            return "the misfit reached the noise"
        if self._model_error is None:
            return None
        size = search.basis.size
        step = target.unknowns - self._unknowns(search.latest)
        variance = np.diag(target.belief.covariance)
        if (step[size:] ** 2 > 0.01 * variance[size:]).any():
            return None
        if search.change(target.unknowns[:size]) <= method.tolerance:
            return "f stopped changing"
        if step[:size] @ step[:size] <= 0.01 * variance[:size].sum() and target.step_in_noise < 1:
            return "the step is far smaller than the uncertainty"
        return None

    def _step_towards(self, target: _Target) -> bool:
        """Take the first trial whose misfit is no worse than before, or than the linearisation promised."""
        search = self._search

        def misfit(residual: Array) -> float:
            return float(np.sum((residual / target.scale) ** 2))

        # A frozen Jacobian gives no descent direction, so its misfit need only fall over several steps.
        before = max(misfit(iterate.residual) for iterate in search.iterates[-4 if self._frozen else -1 :])
        for part, trial in self._trials(target):
            promised = misfit(search.latest.residual + part * (target.residual - search.latest.residual))
            # A shortened step has to earn its place, or the iteration would creep.
            if misfit(trial.residual) <= (max(before, promised + 1) if part == 1 else (before + promised) / 2):
                search.accept(trial)
                return True
        return False

    def _trials(self, target: _Target) -> Iterator[tuple[float, Iterate]]:
        """The full step; that step corrected, as a curved valley needs; then shorter and shorter ones."""
        origin = self._unknowns(self._search.latest)
        with contextlib.suppress(ComputationError):
            yield 1.0, (trial := self._evaluate(target.unknowns))
            for _ in range(2):
                yield 1.0, (trial := self._evaluate(self._target(trial).unknowns))
        for part in (0.5, 0.25, 0.1, 0.03):
            with contextlib.suppress(ComputationError):
                yield part, self._evaluate(origin + part * (target.unknowns - origin))

    def _evaluate(self, unknowns: Array) -> Iterate:
        search, size = self._search, self._search.basis.size
        values = {
            name: float(start + shift)
            for (name, start), shift in zip(self._start.items(), unknowns[size:], strict=True)
        }
        if "attenuation" in values:
            values["attenuation"] = max(values["attenuation"], search.latest.scalars["attenuation"] / 10)
        return search.evaluate(unknowns[:size], values)


def _scaled_root(covariance: Array) -> Array:
    """A square root that respects unknowns of very different sizes."""
    scale = np.sqrt(np.diag(covariance)) + 1e-300
    return scale[:, None] * square_root(covariance / np.outer(scale, scale) + 1e-10 * np.eye(len(scale)))
