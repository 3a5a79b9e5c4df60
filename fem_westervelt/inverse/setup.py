"""From a problem with data to an `Experiment`: its parameters, its models and its observations. Collective."""

import numpy as np

from ..errors import InputError, choices
from ..models.finite_element.checkpoints import Checkpoints
from ..models.progress import Progress
from ..parallel import Communicator
from ..physics.calibrations import calibration_unknowns
from ..physics.problem import Problem, within_shot
from ..physics.uncertain_numbers import also_fitted, stated_uncertain_numbers
from .experiment import Experiment, ShotModels
from .methods.method import Method
from .observations import Observation, check_data, observations_of
from .parameters import Parameters
from .parameters.nonlinearity import NonlinearityParameter
from .parameters.number import number_parameter
from .parameters.waveform import waveform_parameters
from .shot_groups import ShotGroups
from .shot_solver import Solves
from .statistics.binning import finest_time
from .strategies.finite_elements import FiniteElementStrategy, finite_element_crew
from .strategies.one_way import OneWayStrategy
from .strategies.protocol import Strategy, sought_index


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
    """Return the experiment on the strategy's first models, and that strategy.

    Args:
        forward_model: "finite_element", "one_way", or "auto" for the one-way model with a correction.
        only_f: Take every uncertain quantity at its value, and keep every sample of a long record.

    Raises:
        NotApplicable: If the one-way model was asked for and cannot solve the problem.
    """
    region, also_fit = method.region, None if only_f else method.other_unknowns()
    regions = {name: None for shot in problem.shots.values() for name in shot.region}
    if region is not None and region not in regions:
        raise InputError(f"reconstruction.region: there is no [region.{region}]. {choices(region, regions)}")
    for name, shot in problem.shots.items():
        with within_shot(name):
            check_data(shot)
    waveforms = waveform_parameters(problem)
    if waveforms and also_fit is None:
        raise InputError(f'{waveforms[0].name}: only reconstruct with method = "newton" can fit it; use that.')
    unknowns = []
    if also_fit is not None:
        unknowns = [*also_fitted(problem, region, also_fit), *stated_uncertain_numbers(problem)]
        unknowns += calibration_unknowns(problem, gain_is_fitted="gain" in also_fit)

    if forward_model == "one_way":
        groups = ShotGroups(comm, dict.fromkeys(problem.shots, 1.0), splits_well=False)
    else:
        groups = finite_element_crew(problem, unknowns, comm)
    solves = Solves(groups, progress, checkpoint)
    strategy: Strategy
    if forward_model == "finite_element":
        strategy = FiniteElementStrategy(problem, region, unknowns, solves)
    else:
        corrected, approaches = forward_model == "auto", also_fit is not None
        strategy = OneWayStrategy(problem, region, unknowns, waveforms, solves, corrected, approaches)
    sought_in = [name for name, info in strategy.first.infos.items() if info.has_sought]
    if not sought_in:
        raise InputError("reconstruction.region: the regions fill the mesh, so name the one whose f is sought.")

    observations = _observations(problem, strategy.first, reduces=not only_f)
    pressures = np.concatenate([observation.pressure for observation in observations])
    basis = method.make_basis(float(pressures.min()), float(pressures.max()))
    path, first_shot = "medium" if region is None else f"region.{region}", problem.shots[sought_in[0]]
    medium = first_shot.media[sought_index(first_shot, region) or 0]
    # The sought medium's own B/A is a prior on f, and no parameter beside it.
    of_f = [unknown for unknown in unknowns if (f"{path}.b_over_a",) in unknown.places.values()]
    for unknown in of_f[1:]:
        raise InputError(f"{unknown.name}: all shots share the sought f, so give its ± once, outside the shots.")
    f = NonlinearityParameter(path, medium, sought_in, basis, method.bounds, method.max_slope, next(iter(of_f), None))
    numbers = [number_parameter(unknown, problem) for unknown in unknowns if unknown not in of_f]
    data = np.concatenate([observation.data for observation in observations])
    parameters = Parameters(f, [*numbers, *waveforms])
    return Experiment(problem, parameters, strategy.first, observations, data, solves), strategy


def _observations(problem: Problem, models: ShotModels, reduces: bool) -> list[Observation]:
    """With `reduces`, the data are cut down to the times and the band that the models can resolve."""
    observations: list[Observation] = []
    for name, shot in problem.shots.items():
        info, first_row = models.infos[name], observations[-1].rows.stop if observations else 0
        finest = finest_time(info.discretisation.step, info.highest_frequency) if reduces else 0.0
        observations += observations_of(shot, name, finest, info.faithful_band if reduces else None, first_row)
    return observations
