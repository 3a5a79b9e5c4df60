"""Building the `Experiment` of a problem with data: its parameters, its forward models and its observations."""

import numpy as np

from ..errors import InputError, suggest_known
from ..models.finite_element.checkpoints import Checkpoints
from ..models.progress import Progress
from ..models.protocol import ModelInfo
from ..parallel import Communicator
from ..physics.calibrations import calibration_factors
from ..physics.local import medium_paths, varying_paths
from ..physics.problem import Problem, within_shot
from ..physics.uncertain_numbers import also_fit_numbers, stated_uncertain_numbers
from ..quantities.uncertain import Uncertain
from .experiment import Experiment
from .methods.method import Method
from .methods.newton import Newton
from .observations import ModelLimits, Observation, check_data, observations_of
from .parameters import Parameters, function_parameters
from .parameters.map import map_parameters
from .parameters.nonlinearity import NonlinearityParameter
from .parameters.number import number_parameter
from .shot_groups import ShotGroups
from .shot_solver import ShotSolver
from .statistics.binning import time_resolution
from .strategies.finite_elements import FiniteElementStrategy, finite_element_shot_groups
from .strategies.one_way import OneWayStrategy
from .strategies.protocol import FitSetup, Strategy, sought_index
from .strategies.single_model import SingleModelStrategy


def requested_model(problem: Problem) -> str:
    """Return `solver.forward_model`, which has to be the same in every shot."""
    names = {shot.solver.forward_model for shot in problem.shots.values()}
    if len(names) > 1:
        raise InputError("solver.forward_model: differs between the shots; state it once, outside them.")
    return names.pop()


def set_up(
    problem: Problem,
    method: Method,
    forward_model: str,
    comm: Communicator,
    *,
    only_f: bool = False,
    progress: Progress | None = None,
    checkpoint: Checkpoints | None = None,
) -> tuple[Experiment, Strategy]:
    """Return the experiment on the strategy's initial models, and that strategy. It is collective.

    Args:
        forward_model: The name of a forward model, or "auto" for the one-way model with a correction.
        only_f: Take every uncertain quantity at its value, and keep every sample of a long record.

    Raises:
        NotApplicable: If the one-way model was asked for and cannot solve the problem.
    """
    region, also_fit = method.region, None if only_f else method.further_parameters()
    regions = {name: None for shot in problem.shots.values() for name in shot.region}
    if region is not None and region not in regions:
        raise InputError(f"reconstruction.region: there is no [region.{region}]. {suggest_known(region, regions)}")
    for name, shot in problem.shots.items():
        with within_shot(name):
            check_data(shot)
            _check_varying_media(shot, method)
    functions = [function for function in function_parameters(problem) if function.is_free or not only_f]
    if functions and also_fit is None:
        raise InputError(f'{functions[0].name}: only reconstruct with method = "newton" can fit it; use that.')
    maps = map_parameters(problem)
    if "map_iterations" in method.model_fields_set and not maps:
        raise InputError("reconstruction.map_iterations: applies only to an unknown map; remove it.")
    numbers = []
    if also_fit is not None:
        numbers = [*also_fit_numbers(problem, region, also_fit), *stated_uncertain_numbers(problem)]
        numbers += calibration_factors(problem, gain_is_fitted="gain" in also_fit)

    if not (method.fits_f or numbers or functions or maps):
        raise InputError('reconstruction.model: is "stated", and nothing else is unknown. Give some quantity a ±.')
    fit = FitSetup(problem, region, method.fits_f, numbers, functions, maps)

    if forward_model in ("finite_element", "auto"):
        groups = finite_element_shot_groups(fit, comm)
    else:
        groups = ShotGroups(comm, dict.fromkeys(problem.shots, 1.0), scales_well=False)
    solver = ShotSolver(groups, progress, checkpoint)
    strategy: Strategy
    if forward_model == "finite_element":
        strategy = FiniteElementStrategy(fit, solver)
    elif forward_model in ("one_way", "auto"):
        corrected, starts_coarse = forward_model == "auto", also_fit is not None
        strategy = OneWayStrategy(fit, solver, corrected, starts_coarse)
    else:
        strategy = SingleModelStrategy(fit, solver)

    models = strategy.initial_models
    limits = {name: ModelLimits() if only_f else _limits_of(info) for name, info in models.infos.items()}
    observations = observations_of(problem, limits)
    parameters = _parameters(fit, method, models.infos, observations)
    data = np.concatenate([observation.data for observation in observations])
    return Experiment(problem, parameters, models, observations, data, solver), strategy


def _check_varying_media(shot: Problem, method: Method) -> None:
    """Refuse to fit what has no single meaning in a medium that varies."""
    if method.further_parameters() is None and (paths := varying_paths(shot)):
        raise InputError(f'{paths[0]}: varies in space, which {method.name} cannot allow for; use method = "newton".')
    if (index := sought_index(shot, method.region)) is None:
        return
    medium, path = shot.media[index], medium_paths(shot)[index]
    if method.fits_f and "b_over_a" in medium.varying_keys:
        raise InputError(
            f'{path}.b_over_a: varies in space, so there is no single f to fit. Set reconstruction.model = "stated".'
        )
    is_line = isinstance(method, Newton) and method.model == "b_over_a"
    seeks_b_over_a = is_line or (method.fits_f and isinstance(medium.b_over_a, Uncertain))
    if seeks_b_over_a and (keys := [key for key in ("sound_speed", "density") if key in medium.varying_keys]):
        raise InputError(
            f"reconstruction.model: seeks one f for the whole medium, but {path}.{keys[0]} varies, and so does the "
            f'f of one B/A. To fit B/A, set model = "stated" and give {path}.b_over_a a ±, like "6 ± 3".'
        )


def _limits_of(info: ModelInfo) -> ModelLimits:
    return ModelLimits(time_resolution(info.discretisation.step, info.highest_frequency), info.valid_bandwidth)


def _parameters(
    fit: FitSetup, method: Method, infos: dict[str, ModelInfo], observations: list[Observation]
) -> Parameters:
    """Return f, in a basis over the measured pressures, followed by the numbers, the functions and the maps."""
    problem, numbers, functions = fit.problem, fit.numbers, fit.functions
    shots = [name for name, info in infos.items() if info.has_sought_medium or not fit.fits_f]
    if not shots:
        raise InputError("reconstruction.region: the regions fill the mesh, so name the one whose f is sought.")
    pressures = np.concatenate([observation.pressure for observation in observations])
    basis = method.make_basis(float(pressures.min()), float(pressures.max()))
    path, first_shot = "medium" if method.region is None else f"region.{method.region}", problem.shots[shots[0]]
    index = sought_index(first_shot, method.region) or 0
    # An uncertain B/A of the sought medium is a prior on f, and no parameter beside it.
    stated = [number for number in numbers if fit.fits_f and (f"{path}.b_over_a",) in number.paths_by_shot.values()]
    if len(stated) > 1:
        raise InputError(f"{stated[1].name}: all shots share the sought f, so give its ± once, outside the shots.")
    f = NonlinearityParameter(
        path, first_shot, index, shots, basis, method.bounds, method.max_slope, next(iter(stated), None)
    )
    return Parameters(
        f, [*(number_parameter(number, problem) for number in numbers if number not in stated), *functions], fit.maps
    )
