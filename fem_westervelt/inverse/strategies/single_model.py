"""A fit on one forward model that is planned once."""

from ...models.protocol import ForwardModel, ModelInfo, plan_named_model
from ..shot_solver import ShotModels, ShotSolver
from .protocol import FitSetup, Strategy, sought_index


class SingleModelStrategy(Strategy):
    """The strategy of any forward model that has none of its own."""

    def __init__(self, fit: FitSetup, solver: ShotSolver) -> None:
        problem, region = fit.problem, fit.region
        local: dict[str, ForwardModel] = {}

        def plan(name: str) -> ModelInfo:
            shot = problem.shots[name]
            local[name] = plan_named_model(shot, sought_index(shot, region), solver.groups.comm)
            return local[name].info

        self.forward_model = problem.solver.forward_model
        self.initial_models = ShotModels(local, solver.groups.map(problem.shots, plan), self.forward_model)
