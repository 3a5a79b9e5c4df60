"""The numbers that a reconstruction fits beside f, and what it has to know of each kind."""

import contextlib
import enum
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError
from .paths import uncertain_within, value_at, with_values
from .problem import Problem


class Acts(enum.Enum):
    """On what a number acts, from the cheapest to differentiate to the dearest."""

    READOUT = enum.auto()  # it only shifts, scales or filters a record
    SAMPLING = enum.auto()
    DRIVE = enum.auto()  # on the signal that a transducer plays
    LOAD = enum.auto()  # on how that is spread over the face
    SYSTEM = enum.auto()
    MESH = enum.auto()


@dataclass(frozen=True)
class Kind:
    """Attributes:
    pattern: Of the paths.
    remedy: The measurement that fixes such a number by itself.
    delays: It moves a burst in time, so a fit may start a cycle off.
    rebuilds: The operators have to be assembled again when it changes.
    """

    pattern: str
    acts: Acts
    remedy: str
    delays: bool = False
    rebuilds: bool = False


_DISTANCE = "add a hydrophone or a shot at another, known distance"
_SCALE = "calibrate the hydrophone, or add a shot through a medium of known B/A"
_LEVEL = "add a shot at another drive level"
# The first that matches holds.
KINDS = (
    Kind(r"hydrophone\..*\.(sensitivity|gain|calibration)", Acts.READOUT, _SCALE),
    Kind(r"hydrophone\..*\.delay", Acts.READOUT, _DISTANCE, delays=True),
    Kind(r"hydrophone\..*\.(offset|bandwidth)", Acts.READOUT, "record the scope with a known input"),
    Kind(r"(hydrophone|curve)\..*\.\d+", Acts.SAMPLING, _DISTANCE, delays=True, rebuilds=True),
    Kind(r"hydrophone\..*\.diameter", Acts.SAMPLING, "add a hydrophone off the axis", rebuilds=True),
    Kind(r"transducer\..*\.radius_of_curvature", Acts.MESH, "scan along the axis", delays=True, rebuilds=True),
    Kind(
        r"transducer\..*\.(diameter|pitch|width|height|rings\..*)",
        Acts.LOAD,
        "add a hydrophone off the axis",
        rebuilds=True,
    ),
    Kind(r"transducer\..*\.(centre|focus|delays)\.\d+", Acts.LOAD, "scan across the beam", delays=True, rebuilds=True),
    Kind(r"transducer\..*\.delay", Acts.DRIVE, _DISTANCE, delays=True),
    Kind(r"transducer\..*", Acts.DRIVE, _SCALE),
    Kind(r"region\..*\.layer\.\d", Acts.MESH, "record the echoes from the layer's faces", delays=True, rebuilds=True),
    Kind(r".*\.density", Acts.SYSTEM, "weigh the medium", rebuilds=True),
    Kind(r".*\.temperature", Acts.SYSTEM, _DISTANCE, delays=True, rebuilds=True),
    Kind(r".*\.(sound_speed|delay)", Acts.SYSTEM, _DISTANCE, delays=True),
    Kind(r".*\.b_over_a", Acts.SYSTEM, "add a shot without one of the media"),
    Kind(r".*", Acts.SYSTEM, _LEVEL),
)
_SPEED_PER_KELVIN = 3e-3  # the most that the relative sound speed of water changes
REACH = 4  # standard deviations, within which the right cycle is sought


@dataclass(frozen=True)
class UncertainNumber:
    """Attributes:
    name: Its path, or its word in `also_fit`.
    start, std: Of its prior.
    places: Its paths in each shot that has it.
    reach: How far from `start` it may be, in the search for the right cycle.
    positive: It cannot be negative.
    """

    name: str
    start: float
    std: float
    places: dict[str, tuple[str, ...]]
    kind: Kind
    reach: float
    positive: bool = False

    @property
    def is_a_word(self) -> bool:
        """Of `also_fit`."""
        return "." not in self.name

    @property
    def path(self) -> str:
        """As results name it. A word that stands for several paths stays a word."""
        paths = {path for own in self.places.values() for path in own}
        return paths.pop() if self.is_a_word and len(paths) == 1 and self.kind.acts != Acts.READOUT else self.name

    @property
    def is_a_calibration(self) -> bool:
        return self.name.endswith(".calibration")

    @property
    def sets_modulus(self) -> bool:
        """It may change ρc², and so the B/A that a given f stands for."""
        return self.name.endswith(("sound_speed", "density", "temperature"))

    def time_reach(self, problem: Problem) -> float:
        """Return by how many seconds it can move a burst, within its `reach`."""
        if not self.kind.delays:
            return 0.0
        if self.name.endswith("sound_speed"):
            return problem.time.end * self.reach / self.start
        if self.name.endswith("temperature"):
            return problem.time.end * self.reach * _SPEED_PER_KELVIN
        is_a_time = self.name.endswith("delay") or ".delays." in self.name
        return self.reach if is_a_time else self.reach / min(medium.sound_speed for medium in problem.media)

    def shifted(self, value: float, shift: float) -> float:
        """Moved so that a travel time changes in proportion to `shift`."""
        return value / (1 - shift / value) if self.name.endswith("sound_speed") else value + shift


def kind_of(problem: Problem, path: str) -> Kind:
    """The cells follow a bowl, and a hydrophone along the beam."""
    kind = next(kind for kind in KINDS if re.fullmatch(kind.pattern, path))
    bowls = [f"transducer.{name}." for name, own in problem.transducer.items() if own.radius_of_curvature]
    along = path.startswith("hydrophone.") and path.endswith(tuple(f".position.{axis}" for axis in problem.source_axes))
    return replace(kind, acts=Acts.MESH) if along or (kind.rebuilds and path.startswith(tuple(bowls))) else kind


def solver_changes(problem: Problem, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the changes that a forward model has to know of. The others act only on how its record is read out."""
    return {path: value for path, value in changes.items() if kind_of(problem, path).acts != Acts.READOUT}


def stated_uncertain_numbers(problem: Problem) -> list[UncertainNumber]:
    """One for each uncertain quantity: shared by the shots, unless a shot states it."""
    found: dict[str, UncertainNumber] = {}
    for shot, own in problem.shots.items():
        taken: set[str] = set()
        for path, value in uncertain_within(own):
            if path in taken:
                continue
            shared = found.get(path)
            apart = shot and problem.shot[shot].states(path)
            apart = apart or (shared is not None and (shared.start, shared.std) != (value, value.std))
            name, paths = f"shot.{shot}.{path}" if apart else path, _with_twins(own, path)
            taken |= set(paths)
            kind, positive = kind_of(own, path), _is_positive(own, path)
            new = UncertainNumber(name, float(value), value.std, {}, kind, REACH * value.std, positive)
            found.setdefault(name, new).places[shot] = paths
    return list(found.values())


def _with_twins(problem: Problem, path: str) -> tuple[str, ...]:
    """Two layers that meet share the face between them."""
    faces = [f"region.{name}.layer.{end}" for name, own in problem.region.items() if own.layer for end in (0, 1)]
    if path not in faces:
        return (path,)
    if value_at(problem, path) in problem.mesh.corners[:, 0]:
        raise InputError(f"{path}: lies on the mesh's own end, which cannot move; remove the ±, or lengthen the mesh.")
    return tuple(face for face in faces if value_at(problem, face) == value_at(problem, path))


def _is_positive(problem: Problem, path: str) -> bool:
    with contextlib.suppress(InputError):
        with_values(problem, {path: -abs(value_at(problem, path))})
        return False
    return not path[-1].isdigit()


def also_fitted(problem: Problem, region: str | None, words: tuple[str, ...]) -> list[UncertainNumber]:
    """`also_fit` is short for a wide prior on a number of the sought medium, or on one that all hydrophones share."""
    unknowns, stated = (
        [],
        {(shot, path) for own in stated_uncertain_numbers(problem) for shot in own.places for path in own.places[shot]},
    )
    for word in words:
        places = {shot: paths for shot, own in problem.shots.items() if (paths := _paths_of(own, region, word))}
        if not places:
            raise InputError("reconstruction.also_fit: delay and gain belong to hydrophones, and none has data.")
        for shot, path in sorted(stated & {(name, path) for name in places for path in places[name]}):
            raise InputError(
                f"reconstruction.also_fit: {path} has a ± already{f' in shot {shot}' * bool(shot)}; remove one."
            )
        shot, (path, *_) = next(iter(places.items()))
        own = problem.shots[shot]
        value, end = value_at(own, path) or 0.0, own.time.end
        if word == "attenuation" and not value:
            raise InputError(
                "reconstruction.also_fit: to fit attenuation, give the medium a first guess of it above 0."
            )
        start, std, reach = {
            "sound_speed": (value, 0.1 * value, 0.06 * value),
            "attenuation": (value, 10 * value, 0.0),
            "delay": (0.0, end / 4, end / 4),
            "gain": (1.0, calibration_uncertainty(problem) or 1.0, 0.0),
        }[word]
        unknowns.append(UncertainNumber(word, start, std, places, kind_of(own, path), reach, word == "attenuation"))
    return unknowns


def _paths_of(problem: Problem, region: str | None, word: str) -> tuple[str, ...]:
    if word in ("delay", "gain"):
        return tuple(f"hydrophone.{name}.{word}" for name, sensor in problem.hydrophone.items() if sensor.data)
    if region is None:
        return (f"medium.{word}",)
    return (f"region.{region}.{word}",) if region in problem.region else ()


def calibration_uncertainty(problem: Problem) -> float:
    """The largest that a hydrophone's record states, relative."""
    sensors = [sensor for own in problem.shots.values() for sensor in own.hydrophone.values()]
    return max((sensor.data.uncertainty for sensor in sensors if sensor.data), default=0.0)
