"""A fit on finite elements alone."""

from ...arrays import Array, rms
from ...models.finite_element.checkpoints import identity, resumed_model
from ...models.finite_element.model import FiniteElementModel
from ...models.finite_element.preparation import draft_plan
from ...models.protocol import ModelInfo
from ...parallel import Communicator
from ...physics.problem import Problem, within_shot
from ...physics.uncertain_numbers import Acts, UncertainNumber
from ...planning.fit_requirements import fit_requirements
from ...planning.memory import dof_count as nodes_of
from ...planning.plan import Requirements
from ...planning.planner import lowest_speed
from ..experiment import Experiment, ShotModels
from ..shot_groups import ShotGroups
from ..shot_solver import Solves
from .protocol import Strategy, sought_index

DEAR_WORK = 2e7  # node-steps in a solve, from which solves are worth avoiding
_LARGE_MESH = 20_000  # nodes for each rank, from which splitting pays
_COARSE_ACCURACY = 0.04
_CLOSE = 0.02  # of the data; about the coarse mesh's own error, at which its derivatives are right to a few per cent


class FiniteElementStrategy(Strategy):
    """The meshes are planned once, from the priors."""

    forward_model = "finite_element"
    approach_iterations = 8  # more would only fit the errors of the coarse mesh

    def __init__(self, problem: Problem, region: str | None, unknowns: list[UncertainNumber], solves: Solves) -> None:
        self._shots, self._region, self._unknowns, self._solves = problem.shots, region, unknowns, solves
        self.first = self._models(self._shots, "")
        self._coarse: ShotModels | None = None

    def coarse(self) -> ShotModels | None:
        stated = any(shot.mesh.cells or shot.mesh.max_frequency or shot.time.steps for shot in self._shots.values())
        dear = any(
            info.work > DEAR_WORK and (info.discretisation.accuracy or 1) < _COARSE_ACCURACY / 4
            for info in self.first.infos.values()
        )
        if stated or not dear:
            return None
        shots = {
            name: shot.replace(mesh=shot.mesh.replace(accuracy=_COARSE_ACCURACY)) for name, shot in self._shots.items()
        }
        self._coarse = self._models(shots, "rough")
        return self._coarse

    def has_approached(self, before: Array, after: Array) -> bool:
        return rms(after - before) < _CLOSE

    def working(self, experiment: Experiment, values: Array) -> ShotModels:
        return self.first

    def for_jacobian(self, experiment: Experiment, values: Array, gap: float) -> ShotModels | None:
        return self._coarse if gap < _CLOSE else None

    def correction(self, experiment: Experiment, values: Array, prediction: Array) -> None:
        return None

    def _models(self, shots: dict[str, Problem], label: str) -> ShotModels:
        """Build them as the checkpoint describes them, if it does."""
        groups, checkpoint, held = self._solves.groups, self._solves.checkpoint, dict[str, FiniteElementModel]()
        keys = {name: "-".join(filter(None, ["identity", label, name])) for name in shots}
        stored = {name: checkpoint.load(key) if checkpoint else None for name, key in keys.items()}
        places = [unknown for unknown in self._unknowns if _is_a_place(unknown)]

        def build(name: str) -> ModelInfo:
            shot = shots[name]
            with within_shot(name):
                model = resumed_model(
                    shot, lambda: _purpose(name, shot, self._unknowns), groups.comm, checkpoint, stored[name]
                )
                model.stepper.drive.checksummed = checkpoint is not None
            limits = {
                path: (unknown.start - unknown.reach, unknown.start + unknown.reach)
                for unknown in places
                for path in unknown.places.get(name, ())
            }
            held[name] = FiniteElementModel(model, sought_index(shot, self._region), limits)
            return held[name].info

        def identify() -> None:
            assert checkpoint
            for name in (name for name in shots if stored[name] is None):
                model = held[name].planned if name in held else None
                checkpoint.save(keys[name], identity(model, model.steps) if model else {})

        infos = groups.each(shots, build)
        self._solves.before_saving.append(identify)
        return ShotModels(dict(held), infos, label)


def finite_element_crew(problem: Problem, unknowns: list[UncertainNumber], comm: Communicator) -> ShotGroups:
    """Share out the shots by what their finite-element solves will cost."""
    shots = problem.shots
    if comm.size == 1 or len(shots) == 1:
        return ShotGroups(comm, dict.fromkeys(shots, 1.0), splits_well=True)
    plans = {name: draft_plan(shot, _purpose(name, shot, unknowns), comm) for name, shot in shots.items()}
    nodes = {name: nodes_of(shots[name], plan) for name, plan in plans.items()}
    whole = not any(plan.has_active_region for plan in plans.values())
    costs = {name: nodes[name] * plan.steps for name, plan in plans.items()}
    return ShotGroups(comm, costs, whole and min(nodes.values()) > _LARGE_MESH * comm.size)


def _purpose(name: str, shot: Problem, unknowns: list[UncertainNumber]) -> Requirements:
    acting = [unknown for unknown in unknowns if name in unknown.places]
    lengths = sum(unknown.reach for unknown in acting if _is_a_place(unknown))
    return fit_requirements(shot, any(unknown.kind.delays for unknown in acting), lengths / lowest_speed(shot))


def _is_a_place(unknown: UncertainNumber) -> bool:
    return unknown.kind.rebuilds and unknown.kind.acts != Acts.SYSTEM
