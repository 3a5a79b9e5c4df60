"""The numbers that a reconstruction fits besides f: those given with a ±, and those that `also_fit` names."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError
from ..quantities.description import Description
from .influence import DEFAULT_INFLUENCE, ActsOn, ArrivalShift, Influence, KeyInfluence
from .local import speed_range, varying_paths
from .paths import find_uncertain, locate_field, value_at, with_values
from .problem import Problem
from .sensors import Hydrophone
from .transducer import Transducer

SEARCH_RADIUS_IN_STDS = 4  # The right cycle of a burst is sought within so many standard deviations.
_RELATIVE_SPEED_PER_KELVIN = 3e-3  # The sound speed of water changes by no more than this.


@dataclass(frozen=True)
class UncertainNumber:
    """A scalar parameter of a fit, with a Gaussian prior.

    Attributes:
        name: Its path, or its word in `also_fit`. A number that belongs to one shot alone starts with `shot.NAME.`.
        start: The mean of its prior, where the fit starts.
        std: The standard deviation of its prior.
        paths_by_shot: The paths that it sets, in each shot that has it.
        search_radius: How far from `start` it may move in the search for the right cycle of a burst.
        positive: Whether it cannot be negative.
        is_calibration: Whether it is the factor that stands for the uncertainty of a hydrophone's calibration.
    """

    name: str
    start: float
    std: float
    paths_by_shot: dict[str, tuple[str, ...]]
    influence: Influence
    search_radius: float
    positive: bool = False
    is_calibration: bool = False

    @property
    def from_also_fit(self) -> bool:
        """Whether `also_fit` asked for it, so that its prior is a wide default and not the user's knowledge."""
        return "." not in self.name

    @property
    def reported_name(self) -> str:
        """Its name in results. A word of `also_fit` that sets a single number of a medium gives way to that path."""
        paths = {path for shot_paths in self.paths_by_shot.values() for path in shot_paths}
        if self.from_also_fit and len(paths) == 1 and self.influence.acts_on != ActsOn.READOUT:
            return paths.pop()
        return self.name

    @property
    def changes_modulus(self) -> bool:
        return self.influence.changes_modulus

    def max_time_shift(self, problem: Problem) -> float:
        """Return by how many seconds it can move a burst, if it stays within its search radius."""
        match self.influence.arrival_shift:
            case None:
                return 0.0
            case ArrivalShift.TIME:
                return self.search_radius
            case ArrivalShift.DISTANCE:
                return self.search_radius / speed_range(problem)[0]
            case ArrivalShift.SOUND_SPEED:
                return problem.time.end * self.search_radius / self.start
            case ArrivalShift.TEMPERATURE:
                return problem.time.end * self.search_radius * _RELATIVE_SPEED_PER_KELVIN

    def shifted(self, value: float, shift: float) -> float:
        """Return `value` moved by `shift`, to first order, so that travel times change in proportion to `shift`.

        A travel time is linear in 1/c, so a sound speed moves by way of its reciprocal.
        """
        if self.influence.arrival_shift == ArrivalShift.SOUND_SPEED:
            return value / (1 - shift / value)
        return value + shift


def influence_of(problem: Problem, path: str) -> Influence:
    """Return the influence of the number at a path, as its field declares it.

    In two cases the problem overrides that, because the cells move with the number: for the geometry of a bowl, and
    for a hydrophone's position along the beam.
    """
    description, field, subpath = locate_field(problem, path)
    influence = _declared_influence(type(description), field, subpath)
    if isinstance(description, Transducer):
        shapes_side = description.radius_of_curvature is not None and not description.is_transparent
        if influence.acts_on == ActsOn.MESH and not shapes_side:  # A transparent bowl leaves the cells as they are.
            influence = replace(influence, acts_on=ActsOn.LOAD)
        moves_cells = influence.needs_reassembly and shapes_side
    else:
        moves_cells = (
            isinstance(description, Hydrophone)
            and not description.scan
            and field == "position"
            and int(subpath) in problem.source_axes
        )
    return replace(influence, acts_on=ActsOn.MESH) if moves_cells else influence


@functools.cache
def _declared_influence(description_type: type[Description], field: str, subpath: str) -> Influence:
    declarations = description_type.model_fields[field].metadata
    for declaration in declarations:
        if isinstance(declaration, KeyInfluence) and declaration.key == subpath:
            return declaration.influence
    return next((declaration for declaration in declarations if isinstance(declaration, Influence)), DEFAULT_INFLUENCE)


def without_readout_changes(problem: Problem, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the changes that a forward model has to know of. The others act only on how its record is read out."""
    return {path: value for path, value in changes.items() if influence_of(problem, path).acts_on != ActsOn.READOUT}


def stated_uncertain_numbers(problem: Problem) -> list[UncertainNumber]:
    """Return a parameter for each quantity that has a ±. The shots share it, except for those that state it anew."""
    numbers: dict[str, UncertainNumber] = {}
    for shot_name, shot in problem.shots.items():
        covered_paths: set[str] = set()
        for path, value in find_uncertain(shot):
            if path in covered_paths:
                continue
            shared = numbers.get(path)
            stated_by_shot = bool(shot_name) and problem.shot[shot_name].overrides(path)
            has_other_prior = shared is not None and (shared.start, shared.std) != (value, value.std)
            name = f"shot.{shot_name}.{path}" if stated_by_shot or has_other_prior else path
            paths = _tied_paths(shot, path)
            covered_paths.update(paths)
            if name not in numbers:
                radius, positive = SEARCH_RADIUS_IN_STDS * value.std, _must_be_positive(shot, path)
                numbers[name] = UncertainNumber(
                    name, float(value), value.std, {}, influence_of(shot, path), radius, positive
                )
            numbers[name].paths_by_shot[shot_name] = paths
    return list(numbers.values())


def _tied_paths(problem: Problem, path: str) -> tuple[str, ...]:
    """Return `path` and any that must change with it: two layers that meet share the face between them."""
    faces = [f"region.{name}.layer.{end}" for name, region in problem.region.items() if region.layer for end in (0, 1)]
    if path not in faces:
        return (path,)
    position = value_at(problem, path)
    if position in problem.mesh.corners[:, 0]:
        raise InputError(f"{path}: lies on the mesh's own end, which cannot move; remove the ±, or lengthen the mesh.")
    return tuple(face for face in faces if value_at(problem, face) == position)


def _must_be_positive(problem: Problem, path: str) -> bool:
    """Return whether the problem refuses a negative value at a path."""
    try:
        with_values(problem, {path: -abs(value_at(problem, path))})
    except InputError:
        # An entry of a tuple, such as the face of a layer, may be refused for its order and not for its sign.
        return not locate_field(problem, path).subpath[-1:].isdigit()
    return False


def also_fit_numbers(problem: Problem, region: str | None, words: tuple[str, ...]) -> list[UncertainNumber]:
    """Return a parameter with a wide prior for each word of `also_fit`.

    "sound_speed" and "attenuation" belong to the medium whose f is sought. All hydrophones share "delay" and "gain".
    """
    stated = {
        shot_and_path for number in stated_uncertain_numbers(problem) for shot_and_path in _pairs(number.paths_by_shot)
    }
    numbers = []
    for word in words:
        paths_by_shot = {
            name: paths for name, shot in problem.shots.items() if (paths := _paths_of(shot, region, word))
        }
        if not paths_by_shot:
            raise InputError("reconstruction.also_fit: delay and gain belong to hydrophones, and none has data.")
        for shot_name, path in sorted(_pairs(paths_by_shot)):
            if path in varying_paths(problem.shots[shot_name]):
                raise InputError(
                    f"reconstruction.also_fit: {path} varies in space, so it is not one number to fit; remove {word}."
                )
        if conflicts := stated & _pairs(paths_by_shot):
            shot_name, path = min(conflicts)
            where = f" in shot {shot_name}" if shot_name else ""
            raise InputError(f"reconstruction.also_fit: {path} has a ± already{where}; remove one.")
        numbers.append(_with_wide_prior(problem, word, paths_by_shot))
    return numbers


def _pairs(paths_by_shot: dict[str, tuple[str, ...]]) -> set[tuple[str, str]]:
    return {(shot_name, path) for shot_name, paths in paths_by_shot.items() for path in paths}


def _paths_of(problem: Problem, region: str | None, word: str) -> tuple[str, ...]:
    if word in ("delay", "gain"):
        return tuple(
            f"hydrophone.{name}.{word}" for name, sensor in problem.hydrophone.items() if _has_key(sensor, word)
        )
    if region is None:
        return (f"medium.{word}",)
    return (f"region.{region}.{word}",) if region in problem.region else ()


def _has_key(hydrophone: Hydrophone, word: str) -> bool:
    """Return whether a hydrophone's data have a delay or a gain. A scan of measured values has no delay."""
    return hydrophone.has_data and (word == "gain" or bool(hydrophone.traces))


def _with_wide_prior(problem: Problem, word: str, paths_by_shot: dict[str, tuple[str, ...]]) -> UncertainNumber:
    shot_name, (path, *_) = next(iter(paths_by_shot.items()))
    shot = problem.shots[shot_name]
    value, duration = value_at(shot, path) or 0.0, shot.time.end
    if word == "attenuation" and not value:
        raise InputError("reconstruction.also_fit: to fit attenuation, give the medium a first guess of it above 0.")
    start, std, radius = {
        "sound_speed": (value, 0.1 * value, 0.06 * value),
        "attenuation": (value, 10 * value, 0.0),
        "delay": (0.0, duration / 4, duration / 4),
        "gain": (1.0, calibration_uncertainty(problem) or 1.0, 0.0),
    }[word]
    return UncertainNumber(
        word, start, std, paths_by_shot, influence_of(shot, path), radius, positive=word == "attenuation"
    )


def calibration_uncertainty(problem: Problem) -> float:
    """Return the largest relative uncertainty that is stated for any hydrophone's data, or 0."""
    sensors = [sensor for shot in problem.shots.values() for sensor in shot.hydrophone.values()]
    of_scans = [sensor.scan.uncertainty for sensor in sensors if sensor.scan]
    return max([0.0, *of_scans, *(trace.uncertainty for sensor in sensors for trace in sensor.traces)])
