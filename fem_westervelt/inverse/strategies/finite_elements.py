"""A fit on finite elements alone."""

from ...arrays import Array, rms
from ...models.finite_element.checkpoints import model_identity, resumed_model
from ...models.finite_element.model import FiniteElementModel
from ...models.finite_element.preparation import draft_plan
from ...models.protocol import ModelInfo
from ...parallel import Communicator
from ...physics.problem import Problem, within_shot
from ...physics.uncertain_numbers import ActsOn, UncertainNumber
from ...planning.fit_requirements import fit_requirements
from ...planning.memory import dof_count
from ...planning.plan import Requirements
from ...planning.resolution import lowest_speed
from ..experiment import Experiment
from ..shot_groups import ShotGroups
from ..shot_solver import ShotModels, ShotSolver
from .protocol import FitSetup, Strategy, sought_index

EXPENSIVE_WORK = 2e7  # A solve of more dofs times steps than this is worth avoiding.
_LARGE_MESH = 20_000  # From this many dofs for each rank, splitting a mesh pays.
_COARSE_ACCURACY = 0.04
# This relative difference is about the coarse mesh's own error, at which its derivatives are right to a few per cent.
_CLOSE = 0.02


class FiniteElementStrategy(Strategy):
    """Plans the meshes once, from the priors. Expensive solves are preceded by iterations on a coarse mesh."""

    forward_model = "finite_element"
    coarse_iterations = 8  # More would only fit the errors of the coarse mesh.

    def __init__(self, fit: FitSetup, solver: ShotSolver) -> None:
        self._shots, self._fit, self._solver = fit.problem.shots, fit, solver
        self.initial_models = self._build(self._shots, "")
        self._coarse: ShotModels | None = None

    def coarse_models(self) -> ShotModels | None:
        is_stated = any(shot.mesh.cells or shot.mesh.max_frequency or shot.time.steps for shot in self._shots.values())
        is_expensive = any(
            info.work > EXPENSIVE_WORK and (info.discretisation.accuracy or 1) < _COARSE_ACCURACY / 4
            for info in self.initial_models.infos.values()
        )
        if is_stated or not is_expensive or self._fit.maps:  # A map would take up the errors of a coarse mesh.
            return None
        shots = {
            name: shot.replace(mesh=shot.mesh.replace(accuracy=_COARSE_ACCURACY)) for name, shot in self._shots.items()
        }
        self._coarse = self._build(shots, "rough")
        return self._coarse

    def leaves_coarse_models(self, before: Array, after: Array) -> bool:
        return rms(after - before) < _CLOSE

    def jacobian_models(self, experiment: Experiment, values: Array, gap: float) -> ShotModels | None:
        return self._coarse if gap < _CLOSE else None

    def _build(self, shots: dict[str, Problem], label: str) -> ShotModels:
        """Build a model of each shot, with the plan that the checkpoint holds for it, if it holds one."""
        groups, checkpoint = self._solver.groups, self._solver.checkpoint
        keys = {name: "-".join(filter(None, ["identity", label, name])) for name in shots}
        stored = {name: checkpoint.load(key) if checkpoint else None for name, key in keys.items()}
        local: dict[str, FiniteElementModel] = {}

        def build(name: str) -> ModelInfo:
            shot = shots[name]
            with within_shot(name):
                model = resumed_model(
                    shot, lambda: _requirements(self._fit, name, shot), groups.comm, checkpoint, stored[name]
                )
                model.stepper.drive.checksum_eagerly = checkpoint is not None
            limits = {
                path: (number.start - number.search_radius, number.start + number.search_radius)
                for number in filter(_is_a_length, self._fit.numbers)
                for path in number.paths_by_shot.get(name, ())
            }
            local[name] = FiniteElementModel(model, sought_index(shot, self._fit.region), limits)
            return local[name].info

        def save_identities() -> None:
            assert checkpoint
            for name in shots:
                if stored[name] is None:
                    model = local[name].nominal if name in local else None
                    checkpoint.save(keys[name], model_identity(model, model.steps) if model else {})

        infos = groups.map(shots, build)
        # An identity includes checksums of the sources at every step, which the first solve computes anyway.
        self._solver.before_saving.append(save_identities)
        return ShotModels(dict(local), infos, label)


def finite_element_shot_groups(fit: FitSetup, comm: Communicator) -> ShotGroups:
    """Share out the shots by what their finite-element solves will cost."""
    shots = fit.problem.shots
    if comm.size == 1 or len(shots) == 1:
        return ShotGroups(comm, dict.fromkeys(shots, 1.0), scales_well=True)
    plans = {name: draft_plan(shot, _requirements(fit, name, shot), comm) for name, shot in shots.items()}
    dofs = {name: dof_count(shots[name], plan) for name, plan in plans.items()}
    steps_whole_mesh = not any(plan.has_active_region for plan in plans.values())
    costs = {name: dofs[name] * plan.steps for name, plan in plans.items()}
    return ShotGroups(comm, costs, steps_whole_mesh and min(dofs.values()) > _LARGE_MESH * comm.size)


def _requirements(fit: FitSetup, name: str, shot: Problem) -> Requirements:
    """Return what a shot's solves have to deliver, wherever its uncertain numbers may move within their ranges."""
    numbers = fit.numbers_in(name)
    path_change = sum(number.search_radius for number in numbers if _is_a_length(number))
    fits_timing = any(number.influence.shifts_arrival for number in numbers)
    return fit_requirements(shot, fits_timing, path_change / lowest_speed(shot))


def _is_a_length(number: UncertainNumber) -> bool:
    """Return whether a number is a position or a size, so that it changes how far the waves travel."""
    return number.influence.needs_reassembly and number.influence.acts_on != ActsOn.SYSTEM
