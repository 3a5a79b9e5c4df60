"""A whole problem: the tables of a case file, checked against each other."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from ..errors import InputError, choices
from ..quantities.description import Count, Description, one_of, whole_number
from ..quantities.functions import AXES, Function, function_of
from ..quantities.image import Image
from ..quantities.units import Divisor, Frequency, Positive, Seconds
from .boundary import Boundary
from .medium import Medium, Region
from .mesh import Mesh, side_of
from .paths import assigned, flattened, uncertain_within
from .sensors import Curve, Hydrophone
from .transducer import Transducer

# A sensor's name becomes a file name and a column heading.
_SENSOR_NAME = re.compile(r"\w([\w .-]{0,62}\w)?")
_RESERVED_NAMES = ("time", "traces", "nonlinearity", "history", "maps")


class Time(Description):
    end: Annotated[Seconds, Positive, Divisor]
    steps: Count | None = None
    scheme: Annotated[str, one_of("explicit", "implicit")] | None = None


class Initial(Description):
    pressure: Annotated[Function, function_of("xyz", "Pa")] | None = None
    pressure_rate: Annotated[Function, function_of("xyz", "Pa/s")] | None = None


class Source(Description):
    forcing: Annotated[Function, function_of("xyzt", "Pa/s^2")] | None = None


class Solver(Description):
    """How the equation is solved.

    Attributes:
        forward_model: "finite_element" or "one_way". With "auto", `simulate` uses finite elements, and `reconstruct`
            iterates on the one-way model where that applies, and corrects the result with finite elements.
        shock_capturing: By default it is on where a front forms.
    """

    forward_model: Annotated[str, one_of("auto", "finite_element", "one_way")] = "auto"
    shock_capturing: bool | None = None
    petsc_options: dict[str, str | bool | int | float | None] = {}  # noqa: RUF012 (pydantic copies it)


class Output(Description):
    """What a simulation keeps beside its traces.

    Attributes:
        maps: Keep the peak pressures and the harmonics at every node. On by default with a transducer.
        field: Keep the final pressure at every node. With `maps = false`, a large run drops it where that halves
            the work.
        parallel: Each rank keeps and writes its own part of the field, and none gathers it.
        error_estimate: Measure the error of the sensors' records by a second solve.
        frequency: The fundamental of the harmonic maps; by default the transducer's.
        snapshots: How many fields to keep, evenly in time.
        noise_seed: Draw noisy samples for every sensor that states its noise.
    """

    maps: bool | None = None
    field: bool | None = None
    parallel: bool = False
    error_estimate: bool = True
    frequency: Frequency | None = None
    harmonics: Annotated[int, BeforeValidator(whole_number(1, 100))] = 3
    snapshots: Annotated[int, BeforeValidator(whole_number(0, 10_000))] = 0
    noise_seed: Annotated[int, BeforeValidator(whole_number(0, 2**63))] | None = None


@dataclass(frozen=True, eq=False)
class Shot:
    """One of several measurements: the whole problem, and the dotted keys that it states for itself."""

    problem: Any
    own: tuple[str, ...]

    def states(self, path: str) -> bool:
        """A key may stand in the table of its file, or beside it."""
        return any(f"{path}.".startswith(f"{key}.") or key.replace(".data.", ".") == path for key in self.own)


class Problem(Description):
    """Everything that a simulation needs. Each argument is a table of the case file, as an object or a dict.

    With `shot`, the other tables need be complete only together with each shot's keys; they then show the first's.
    """

    mesh: Mesh
    medium: Medium
    time: Time
    region: dict[str, Region] = {}  # noqa: RUF012
    boundary: dict[str, Boundary] = {}  # noqa: RUF012
    transducer: dict[str, Transducer] = {}  # noqa: RUF012
    initial: Initial = Initial()
    source: Source = Source()
    hydrophone: dict[str, Hydrophone] = {}  # noqa: RUF012
    curve: dict[str, Curve] = {}  # noqa: RUF012
    solver: Solver = Solver()
    output: Output = Output()
    shot: dict[str, Shot] = {}  # noqa: RUF012

    @model_validator(mode="before")
    @classmethod
    def _complete_each_shot(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or not isinstance(keys.get("shot"), dict) or not keys["shot"]:
            return keys
        common, shots = {key: value for key, value in keys.items() if key != "shot"}, {}
        for name, own in keys["shot"].items():
            with within_shot(name or " "):
                shots[name] = (
                    own if isinstance(own, Shot) else Shot(cls(**shot_tables(common, own)), tuple(flattened(own)))
                )
        if len({name.lower() for name in shots}) < len(shots):
            raise InputError("shot: two names differ only in their capitals, and would share a folder; rename one.")
        return next(iter(shots.values())).problem.stated() | {"shot": shots}

    @model_validator(mode="before")
    @classmethod
    def _mesh_of_the_image(cls, keys: Any) -> Any:
        """A mesh that has no shape takes the image's."""
        medium, mesh = (keys.get("medium"), keys.get("mesh", {})) if isinstance(keys, dict) else (None, None)
        image = medium.get("image") if isinstance(medium, dict) else getattr(medium, "image", None)
        shapes = ("interval", "rectangle", "box", "geometry")
        if not isinstance(image, Image) or not isinstance(mesh, dict) or any(shape in mesh for shape in shapes):
            return keys
        return keys | {"mesh": {shapes[image.labels.ndim - 1]: image.corners.squeeze().tolist(), **mesh}}

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some tables changed. Each shot keeps what it states for itself."""
        if not self.shot:
            return super().replace(**changes)
        if "shot" in changes:
            return type(self)(**_without_own(next(iter(self.shot.values()))) | changes)
        return type(self)(shot={name: _changed(shot, changes) for name, shot in self.shot.items()})

    @property
    def shots(self) -> dict[str, "Problem"]:
        """Each shot as a problem of its own. Without shots, this problem under the name ""."""
        return {name: shot.problem for name, shot in self.shot.items()} or {"": self}

    @property
    def media(self) -> list[Medium]:
        """The background, then each region."""
        return [self.medium, *self.region.values()]

    @property
    def labels(self) -> dict[str, int | None]:
        """Of each region in the image. A name that is a number is its own label."""
        return {name: own.label or (int(name) if name.isdecimal() else None) for name, own in self.region.items()}

    @property
    def is_layered(self) -> bool:
        """Any regions are layers along x."""
        return all(own.layer for own in self.region.values())

    @property
    def source_axes(self) -> set[int]:
        """Of a built-in mesh: those along which a transducer or a driven side sends its wave."""
        sides = [own.boundary for own in self.transducer.values()]
        sides += [name for name, side in self.boundary.items() if side.pressure is not None]
        return {side_of(name)[0] for name in sides} if self.mesh.geometry is None else set()

    @property
    def sensors(self) -> dict[str, Hydrophone | Curve]:
        return {**self.hydrophone, **self.curve}

    @property
    def functions(self) -> dict[str, Function]:
        """Every function of space and time, by its key."""
        functions = {f"boundary.{name}.pressure": side.pressure for name, side in self.boundary.items()}
        functions |= {f"initial.{key}": value for key, value in self.initial}
        functions["source.forcing"] = self.source.forcing
        return {key: function for key, function in functions.items() if function is not None}

    @model_validator(mode="after")
    def _only_the_set_up_is_uncertain(self) -> Self:
        for path, _ in uncertain_within(self):
            if path.startswith(("mesh.", "time.", "output.")) or path.endswith(".noise"):
                raise InputError(f"{path}: is a setting and no quantity of the experiment; remove the ±.")
        return self

    @model_validator(mode="after")
    def _sides_exist(self) -> Self:
        used = {f"boundary.{name}": name for name in self.boundary}
        used |= {f"transducer.{name}.boundary": source.boundary for name, source in self.transducer.items()}
        for key, name in used.items():
            if name not in self.mesh.side_names:
                raise InputError(f"{key}: the mesh has no boundary '{name}'. {choices(name, self.mesh.side_names)}")
        for name, source in self.transducer.items():
            side = self.boundary.get(source.boundary)
            if side is not None and side.type != "neumann":
                raise InputError(
                    f"transducer.{name}.boundary: a transducer sits in a rigid baffle, but '{source.boundary}' "
                    f"is {side.type}. Remove [boundary.{source.boundary}]."
                )
        return self

    @model_validator(mode="after")
    def _regions_exist(self) -> Self:
        geometry, (low, high) = self.mesh.geometry, self.mesh.corners[:, 0]
        slack = 1e-9 * (high - low)
        if self.medium.image is not None:
            return self._labels_exist(self.medium.image)
        for name, region in self.region.items():
            if region.label is not None:
                raise InputError(f"region.{name}.label: needs an image; add medium.image, or remove it.")
            if geometry is None:
                if region.layer is None or region.layer[0] < low - slack or region.layer[1] > high + slack:
                    raise InputError(f"region.{name}.layer: give [from, to] within x = {low:g} to {high:g} m.")
            elif region.layer is not None:
                raise InputError(f"region.{name}.layer: a mesh file brings its own regions; remove the key.")
            elif name not in geometry.regions:
                raise InputError(f"region.{name}: the mesh has no such region. {choices(name, geometry.regions)}")
        layers = sorted((region.layer, name) for name, region in self.region.items() if region.layer)
        for (first, name), (second, other) in itertools.pairwise(layers):
            if first[1] > second[0] + slack:
                raise InputError(f"region.{other}.layer: overlaps region.{name}; make them meet instead.")
        return self

    def _labels_exist(self, image: Image) -> Self:
        if image.labels.ndim != self.mesh.dimension:
            raise InputError(f"medium.image: is {image.labels.ndim}D and the mesh {self.mesh.dimension}D; match them.")
        present = {label for sheet in np.atleast_2d(image.labels) for label in np.unique(sheet).tolist()} - {0}
        for name, label in self.labels.items():
            if self.region[name].layer is not None:
                raise InputError(f"region.{name}.layer: the image brings its own regions; remove the key.")
            if label not in present:
                raise InputError(
                    f"region.{name}.label: give one of the image's that is free: {sorted(present)!s:.200}."
                )
            present.remove(label)
        for label in present:
            raise InputError(f"medium.image: no region has its label {label}. Add [region.NAME] with label = {label}.")
        return self

    @model_validator(mode="after")
    def _densities_are_known(self) -> Self:
        needed = (
            any(medium.density for medium in self.media)
            or any(side.impedance for side in self.boundary.values())
            or any(source.velocity is not None for source in self.transducer.values())
        )
        keys = ["medium", *(f"region.{name}" for name in self.region)]
        for key, medium in zip(keys, self.media, strict=True):
            if needed and medium.density is None:
                raise InputError(f"{key}.density: is missing. An impedance, a velocity or another density needs it.")
        return self

    @model_validator(mode="after")
    def _dimensions_agree(self) -> Self:
        dimension = self.mesh.dimension
        points = {f"hydrophone.{name}.position": sensor.position for name, sensor in self.hydrophone.items()}
        points |= {f"curve.{name}": tuple(curve.coordinates[0]) for name, curve in self.curve.items()}
        for name, source in self.transducer.items():
            for key in ("centre", "focus"):
                points[f"transducer.{name}.{key}"] = getattr(source, key)
        for key, point in points.items():
            if point is not None and len(point) != dimension:
                raise InputError(
                    f"{key}: the mesh is {dimension}D, so give {dimension} coordinate(s), not {len(point)}."
                )
        for key, function in self.functions.items():
            for axis in function.names & set(AXES[dimension:]):
                raise InputError(f"{key}: uses {axis}, but the mesh is {dimension}D; remove it.")
        return self

    @model_validator(mode="after")
    def _sensor_names_are_safe(self) -> Self:
        taken = set(_RESERVED_NAMES)
        for table in ("hydrophone", "curve"):
            for name in getattr(self, table):
                if not _SENSOR_NAME.fullmatch(name):
                    raise InputError(
                        f"{table}: the name {name!r:.80} cannot be a file name or a column heading. Use up to 64 "
                        "letters, digits and _, with - . or spaces only inside."
                    )
                if name.lower() in taken:
                    raise InputError(f"{table}.{name}: another sensor or an output has this name; rename it.")
                taken.add(name.lower())
        return self


@contextlib.contextmanager
def within_shot(name: str) -> Iterator[None]:
    """Check a shot's name, and put it in front of any complaint. A problem without shots has the name ""."""
    if not name:
        yield
        return
    if not _SENSOR_NAME.fullmatch(name) or "." in name:
        raise InputError(f"shot: the name {name!r:.80} cannot be a folder's. Use letters, digits and _, with - inside.")
    try:
        yield
    except InputError as error:
        raise InputError(f"shot.{name}: {str(error).lstrip('.')}") from None


def shot_tables(common: dict[str, Any], own: Any) -> dict[str, Any]:
    """The common tables with a shot's keys, nested or dotted, set in them."""
    if not isinstance(own, dict):
        raise InputError("must be a table of keys, like transducer.piston.pressure.")
    for key, value in flattened(own).items():
        if key.partition(".")[0] in ("shot", "reconstruction"):
            raise InputError(f"{key}: holds for all shots together; move it out of this one.")
        common = assigned(common, key, value)
    return common


def _own_values(shot: Shot) -> dict[str, Any]:
    """Each of its own keys, as far down as the problem has it; a key for reading a file is held by the data."""
    values = {}
    for key in shot.own:
        value, reached = shot.problem, list[str]()
        for part in key.split("."):
            inner = value.stated() if isinstance(value, Description) else value
            if not isinstance(inner, dict):
                break
            part = part if part in inner or "data" not in inner else "data"
            value, reached = inner.get(part), [*reached, part]
        values[".".join(reached)] = value
    return values


def _changed(shot: Shot, changes: dict[str, Any]) -> Shot:
    own = {key: value for key, value in _own_values(shot).items() if key.partition(".")[0] in changes}
    return Shot(Problem(**shot_tables(shot.problem.stated() | changes, own)), shot.own)


def _without_own(shot: Shot) -> dict[str, Any]:
    tables = shot_tables(shot.problem.stated(), dict.fromkeys(_own_values(shot)))
    named = ("region", "boundary", "transducer", "hydrophone", "curve")
    return {
        key: {n: own for n, own in table.items() if own != {}} if key in named else table
        for key, table in tables.items()
    }
