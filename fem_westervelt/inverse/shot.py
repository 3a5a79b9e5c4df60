"""One shot's model, as the unknowns move. Its cells and steps stay, so that the records vary smoothly."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from scipy import sparse

from ..errors import ComputationError, InputError
from ..fem.meshing.domain import build_domain
from ..fem.meshing.shape_error import swollen
from ..physics.nonlinearity import Nonlinearity
from ..physics.paths import with_values
from ..physics.problem import Problem
from ..physics.unknowns import Acts, kind_of
from ..planning.rescaling import rescaled
from ..stepping.model import Meshed, Model, samplers
from ..stepping.preparing import settled

type Changes = dict[str, float]  # by path

_THINNER_FRONTS = 1.5


class ShotModel:
    """Collective on its model's ranks.

    Args:
        index: Of the sought medium, or None where the shot lacks it.
        limits: How far each path may move before the window no longer holds.
    """

    def __init__(self, model: Model, index: int | None, limits: dict[str, tuple[float, float]]) -> None:
        self.planned, self.index, self._limits = model, index, limits
        self._latest: tuple[Changes, Model] = {}, model
        self._meshed: tuple[Changes, Meshed] = {}, model.meshed

    def problem_at(self, changes: Changes) -> Problem:
        with _as_failure():
            return with_values(self.planned.problem, self._for_the_solver(changes))

    def at(self, changes: Changes) -> Model:
        planned, changes = self.planned, self._for_the_solver(changes)
        if changes != self._latest[0]:
            problem = self.problem_at(changes)
            pairs = zip(problem.media, planned.problem.media, strict=True)
            faster = max(medium.sound_speed / before.sound_speed for medium, before in pairs)
            with _as_failure():
                model = Model(problem, planned.plan, self._meshed_at(changes), faster)
                _ = model.stepper
            self._latest = changes, model
        return self._latest[1]

    def also_sampling(self, changes: Changes, moved: list[Changes]) -> Model:
        """The model, with its sensors repeated where each of `moved` would put them."""
        model = copy.copy(self.at(changes))
        with _as_failure():
            others = [samplers(model.operators, self.problem_at(own)) for own in moved]
        if others:
            stacks = zip((model.hydrophones, model.curves), *others, strict=True)
            model.hydrophones, model.curves = (sparse.vstack(stack, format="csr") for stack in stacks)
        return model

    def refined(self, changes: Changes) -> Model:
        """With one degree more, twice the steps, and curved walls moved by their likely error."""
        problem, plan = self.problem_at(changes), self.planned.plan
        finer = replace(plan, degree=plan.degree + 1, steps=2 * plan.steps)
        if plan.capturing and plan.counts:  # a degree more would hardly thin a front
            finer = rescaled(plan, _THINNER_FRONTS)
        comm, mesh = self.planned.comm, problem.mesh
        if mesh.geometry is not None:
            mesh = mesh.replace(geometry=swollen(mesh, comm))
        return settled(problem.replace(mesh=mesh), finer, comm)

    def functions(self, model: Model, f: Nonlinearity) -> list[Nonlinearity]:
        return [f if index == self.index else own for index, own in enumerate(model.functions)]

    def _for_the_solver(self, changes: Changes) -> Changes:
        problem = self.planned.problem
        return {path: value for path, value in changes.items() if kind_of(problem, path).acts != Acts.READOUT}

    def _meshed_at(self, changes: Changes) -> Meshed:
        planned, plan = self.planned, self.planned.plan
        changes = {path: value for path, value in changes.items() if kind_of(planned.problem, path).rebuilds}
        if changes != self._meshed[0]:
            problem = self.problem_at(changes)
            holds = all(low <= changes.get(path, low) <= high for path, (low, high) in self._limits.items())
            domain = build_domain(problem, plan, planned.comm, like=planned.problem)
            window = planned.meshed.domain_window if holds else None
            self._meshed = changes, Meshed(problem, plan, domain, window)
        return self._meshed[1]


@contextmanager
def _as_failure() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ComputationError(f"the fit left the physical range: {error}") from None
