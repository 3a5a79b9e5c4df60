"""From a problem with data to an `Experiment`: its unknowns, its models and its measurements. Collective."""

from ..errors import InputError, choices
from ..parallel import Communicator
from ..physics.problem import Problem, within_shot
from ..physics.unknowns import Acts, Unknown, also_fitted, stated_unknowns
from ..planning.choosing import lowest_speed
from ..planning.memory import unknowns as nodes_of
from ..planning.plan import Purpose
from ..stepping.checkpoints import Checkpoints, identity, resumed_model
from ..stepping.preparing import draft
from ..stepping.purpose import of_fit
from ..stepping.sweeps import Progress
from .crew import Crew
from .experiment import Experiment, Planned
from .observations import check_data
from .shot import ShotModel
from .solves import Solves

_LARGE_MESH = 20_000  # nodes for each rank, from which splitting pays
_DEAR = 2e7  # node-steps in a solve, from which a rough model brings the unknowns close first
_ROUGH_ACCURACY = 0.04


def set_up(
    problem: Problem,
    region: str | None,
    comm: Communicator,
    *,
    also_fit: tuple[str, ...] | None = None,
    averages: bool = True,
    progress: Progress | None = None,
    checkpoint: Checkpoints | None = None,
) -> Experiment:
    """Args:
    also_fit: None takes every uncertain quantity at its value.
    averages: Reduce a long record to what the model can use.
    """
    regions = {name: None for own in problem.shots.values() for name in own.region}
    if region is not None and region not in regions:
        raise InputError(f"reconstruction.region: there is no [region.{region}]. {choices(region, regions)}")
    for name, own in problem.shots.items():
        with within_shot(name):
            check_data(own)
    unknowns = [] if also_fit is None else [*also_fitted(problem, region, also_fit), *stated_unknowns(problem)]
    crew = _crew(problem, unknowns, comm)
    solves = Solves(crew, progress, checkpoint)
    experiment = Experiment(
        problem, region, unknowns, *_models(problem, region, unknowns, crew, solves, ""), solves, averages
    )

    def roughened() -> Experiment:
        coarse = {
            name: own.replace(mesh=own.mesh.replace(accuracy=_ROUGH_ACCURACY)) for name, own in problem.shots.items()
        }
        models = _models(problem, region, unknowns, crew, solves, "rough", coarse)
        return experiment.with_models(*models, "rough")

    open_ended = all(not (own.mesh.cells or own.mesh.max_frequency or own.time.steps) for own in problem.shots.values())
    planned = experiment.planned.values()
    if open_ended and any(own.work > _DEAR and (own.used.accuracy or 1) < _ROUGH_ACCURACY / 4 for own in planned):
        experiment.roughened = roughened
    return experiment


def _purpose(name: str, problem: Problem, unknowns: list[Unknown]) -> Purpose:
    own = [unknown for unknown in unknowns if name in unknown.places]
    lengths = sum(unknown.reach for unknown in own if _is_a_place(unknown))
    return of_fit(problem, any(unknown.kind.delays for unknown in own), lengths / lowest_speed(problem))


def _is_a_place(unknown: Unknown) -> bool:
    return unknown.kind.rebuilds and unknown.kind.acts != Acts.SYSTEM


def _crew(problem: Problem, unknowns: list[Unknown], comm: Communicator) -> Crew:
    shots = problem.shots
    if comm.size == 1 or len(shots) == 1:
        return Crew(comm, dict.fromkeys(shots, 1.0), splits_well=True)
    plans = {name: draft(own, _purpose(name, own, unknowns), comm) for name, own in shots.items()}
    nodes = {name: nodes_of(shots[name], plan) for name, plan in plans.items()}
    whole = not any(plan.windowed for plan in plans.values())
    costs = {name: nodes[name] * plan.steps for name, plan in plans.items()}
    return Crew(comm, costs, whole and min(nodes.values()) > _LARGE_MESH * comm.size)


def _models(
    problem: Problem,
    region: str | None,
    unknowns: list[Unknown],
    crew: Crew,
    solves: Solves,
    label: str,
    shots: dict[str, Problem] | None = None,
) -> tuple[dict[str, ShotModel], dict[str, Planned]]:
    """This rank's models, and what every rank knows of all."""
    shots, checkpoint, models = shots or problem.shots, solves.checkpoint, {}
    keys = {name: "-".join(filter(None, ["identity", label, name])) for name in shots}
    stored = {name: checkpoint.load(key) if checkpoint else None for name, key in keys.items()}

    def build(name: str) -> Planned:
        own = shots[name]
        index = 0 if region is None else 1 + list(own.region).index(region) if region in own.region else None
        with within_shot(name):
            model = resumed_model(own, lambda: _purpose(name, own, unknowns), crew.comm, checkpoint, stored[name])
            model.stepper.drive.checksummed = checkpoint is not None
        places = [unknown for unknown in unknowns if _is_a_place(unknown)]
        limits = {path: (u.start - u.reach, u.start + u.reach) for u in places for path in u.places.get(name, ())}
        models[name] = ShotModel(model, index, limits)
        return Planned.of(model, index)

    def identify() -> None:
        assert checkpoint
        for name in (name for name in shots if stored[name] is None):
            model = models[name].planned if name in models else None
            checkpoint.save(keys[name], identity(model, model.steps) if model else {})

    planned = crew.each(shots, build)
    if not any(own.has_sought for own in planned.values()):
        raise InputError("reconstruction.region: the regions fill the mesh, so name the one whose f is sought.")
    solves.before_saving.append(identify)
    return models, planned
