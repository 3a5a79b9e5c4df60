"""A whole problem: the tables of a case file, checked against each other."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from ..errors import InputError, suggest_known
from ..quantities.description import Description, as_name
from ..quantities.functions import AXES, Function, function_of
from ..quantities.image import Image
from ..quantities.signatures import accepts
from .boundary import Boundary
from .faces import check_fits_mesh
from .influence import ActsOn, trace_delay
from .medium import Medium, Region
from .mesh import SHAPE_KEYS, Mesh, side_of
from .nonlinearity import pieces_of
from .paths import find_uncertain, flatten_tables, locate_field, with_key
from .receivers import receivers_of
from .sensors import Curve, Hydrophone
from .settings import Output, Solver, Time
from .steady import with_forecast_end
from .transducer import Transducer

# The name of a sensor or a shot becomes the name of a file or a folder, and a column heading.
_SAFE_NAME = re.compile(r"\w([\w .-]{0,62}\w)?")
_RESERVED_NAMES = ("time", "traces", "nonlinearity", "history", "maps")
_SETTINGS_TABLES = ("mesh", "time", "output")
_NAMED_TABLES = ("region", "boundary", "transducer", "hydrophone", "curve")  # Each holds tables like [region.NAME].


class Initial(Description):
    """The pressure and its time derivative at t = 0, as functions of position. Both default to 0."""

    pressure: Annotated[Function, function_of("xyz", "Pa")] | None = None
    pressure_rate: Annotated[Function, function_of("xyz", "Pa/s")] | None = None


class Source(Description):
    """The right-hand side of the equation, as a function of position and time."""

    forcing: Annotated[Annotated[Function, function_of("xyzt", "Pa/s^2")] | None, trace_delay(ActsOn.SYSTEM)] = None


@accepts("dict")
@dataclass(frozen=True, eq=False)
class Shot:
    """One of several measurements: its complete `Problem`, and the dotted keys of the common tables it overrides."""

    problem: Any
    overridden_keys: tuple[str, ...]

    def overrides(self, path: str) -> bool:
        """Return whether the shot overrides the value at a path. A key may stand within `data` or beside it."""
        return any(
            f"{path}.".startswith(f"{key}.") or key.replace(".data.", ".") == path for key in self.overridden_keys
        )


def _require_function_of_symbols(given: Any) -> Any:
    # A UFL form can be called too, but it would belong to a mesh that is not the solver's.
    if not callable(given) or hasattr(given, "integrals"):
        raise InputError("must be a Python function that returns a UFL form, like lambda s: s.p * s.v * s.dx.")
    return given


class Problem(Description):
    """Everything that a simulation or a reconstruction needs to know about an experiment.

    Each argument is a table of the case file, as an object or a dict. A quantity is a number in SI units or a string
    with its unit, such as "20 mm". With a standard deviation, as in "20 ± 0.5 mm", a reconstruction fits it.

    Attributes:
        mesh: The domain and its resolution. The shape may be left out if the medium has an image.
        medium: The medium outside the regions.
        time: `end`, and optionally `steps` and `scheme`.
        region, boundary, transducer, hydrophone, curve: Any number of each, by name. A boundary has its side's name.
            A whole number, such as a mesh's tag 2, stands for the name "2".
        initial: `pressure` and `pressure_rate` at t = 0.
        source: `forcing`, the right-hand side of the equation.
        solver: `forward_model`, `shock_capturing` and `petsc_options`.
        output: What a simulation keeps besides the sensors' records.
        weak_terms: A function of `s` that returns a UFL form, which is added to the left of the weak form. `s` has `p`,
            `p_t`, `psi`, `v`, `x`, `t`, `dx`, `ds` and `mesh`. It selects the scheme "ufl".
        shot: Several measurements by name, each as the keys that it overrides or adds. The other tables need to be
            complete only together with each shot's keys. As attributes, they then show the first shot.
    """

    filled_in_keys = ("mesh", "medium", "time")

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
    weak_terms: Annotated[Callable[[Any], Any], BeforeValidator(_require_function_of_symbols)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _complete_each_shot(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        keys = _with_numbers_as_names(keys)
        if not isinstance(keys.get("shot"), dict) or not keys["shot"]:
            return keys
        common = {key: value for key, value in keys.items() if key != "shot"}
        shots = {}
        for name, given in keys["shot"].items():
            with within_shot(name or " "):  # An empty name would pass as no shot at all, but a space is refused.
                if isinstance(given, Shot):
                    shots[name] = given
                else:
                    shots[name] = Shot(cls(**shot_tables(common, given)), tuple(flatten_tables(given)))
        if len({name.lower() for name in shots}) < len(shots):
            raise InputError("shot: two names differ only in their capitals, and would share a folder; rename one.")
        return next(iter(shots.values())).problem.stated() | {"shot": shots}

    @model_validator(mode="before")
    @classmethod
    def _default_to_shape_of_image(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        medium, mesh = keys.get("medium"), keys.get("mesh", {})
        image = medium.get("image") if isinstance(medium, dict) else getattr(medium, "image", None)
        if not isinstance(image, Image) or not isinstance(mesh, dict) or any(shape in mesh for shape in SHAPE_KEYS):
            return keys
        return keys | {"mesh": {SHAPE_KEYS[image.labels.ndim - 1]: image.corners.squeeze().tolist(), **mesh}}

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some tables replaced. Each shot keeps the keys that it overrides."""
        if not self.shot:
            return super().replace(**changes)
        changes = _with_numbers_as_names(changes)
        if "shot" in changes:
            return type(self)(**_common_tables(next(iter(self.shot.values()))) | changes)
        return type(self)(shot={name: _with_common_tables(shot, changes) for name, shot in self.shot.items()})

    @property
    def shots(self) -> dict[str, "Problem"]:
        """Each shot as a complete problem, by name. A problem without shots is its only shot, with an empty name."""
        return {name: shot.problem for name, shot in self.shot.items()} or {"": self}

    @property
    def is_linear(self) -> bool:
        """Whether f is 0 in every medium, and there are no weak terms that could be nonlinear."""
        return not (self.weak_terms or any(pieces_of(medium.f_shape).coefficients.any() for medium in self.media))

    @property
    def media(self) -> list[Medium]:
        """The main medium, followed by each region."""
        return [self.medium, *self.region.values()]

    @property
    def labels(self) -> dict[str, int | None]:
        """Each region's label in the image. A region without a `label` takes its name, if that is a number."""
        return {name: region.label or (int(name) if name.isdecimal() else None) for name, region in self.region.items()}

    @property
    def needs_ufl(self) -> bool:
        """Whether the UFL model solves the problem: if that is its scheme, or it has `weak_terms`."""
        return self.time.scheme == "ufl" or self.weak_terms is not None

    @property
    def is_layered(self) -> bool:
        """Whether all regions are layers along x. That is also true if there are none."""
        return all(region.layer for region in self.region.values())

    @property
    def source_axes(self) -> set[int]:
        """The axes nearest to the beams of the faces and the driven sides. It is empty for a mesh from a file."""
        sides = [source.boundary for source in self.transducer.values() if source.boundary is not None]
        sides += [name for name, side in self.boundary.items() if side.pressure is not None]
        if self.mesh.geometry is not None:
            return set()
        directions = [source.direction for source in self.transducer.values() if source.direction]
        return {side_of(name)[0] for name in sides} | {int(np.abs(direction).argmax()) for direction in directions}

    @property
    def baffled(self) -> dict[str, Transducer]:
        """The transducers that lie in a boundary, by name."""
        return {name: source for name, source in self.transducer.items() if not source.is_transparent}

    @property
    def sensors(self) -> dict[str, Hydrophone | Curve]:
        """The hydrophones and then the curves, by name."""
        return {**self.hydrophone, **self.curve}

    @property
    def receivers(self) -> dict[str, Hydrophone]:
        """The hydrophones by name, with each scan replaced by its points, which have names like "needle@3"."""
        return self._receivers

    @functools.cached_property
    def _receivers(self) -> dict[str, Hydrophone]:
        # pydantic would list a cached value among the fields if its name were public.
        return receivers_of(self.mesh, self.hydrophone)

    @property
    def receivers_and_curves(self) -> dict[str, Hydrophone | Curve]:
        return {**self.receivers, **self.curve}

    @property
    def functions(self) -> dict[str, Function]:
        """The boundary pressures, initial conditions and forcing that were given, by their dotted keys."""
        functions = {f"boundary.{name}.pressure": side.pressure for name, side in self.boundary.items()}
        functions |= {f"initial.{key}": value for key, value in self.initial}
        functions["source.forcing"] = self.source.forcing
        return {key: function for key, function in functions.items() if function is not None}

    @model_validator(mode="after")
    def _check_settings_are_certain(self) -> Self:
        for path, _ in find_uncertain(self):
            if path.partition(".")[0] in _SETTINGS_TABLES or locate_field(self, path).field == "noise":
                raise InputError(f"{path}: is a setting and no quantity of the experiment; remove the ±.")
        return self

    @model_validator(mode="after")
    def _check_ufl_model_applies(self) -> Self:
        if not self.needs_ufl:
            return self
        cause = 'time.scheme = "ufl"' if self.weak_terms is None else "weak_terms"
        if self.time.scheme not in (None, "ufl"):
            raise InputError(
                f'time.scheme: the {self.time.scheme} stepper cannot honour weak_terms; use "ufl", or remove the key.'
            )
        if self.solver.forward_model not in ("auto", "finite_element"):
            raise InputError(
                f'solver.forward_model: "{self.solver.forward_model}" cannot honour {cause}; remove one of the two.'
            )
        if self.solver.shock_capturing:
            raise InputError(
                f"solver.shock_capturing: the UFL model has none. Remove it and give the medium a diffusivity, or "
                f"remove {cause}."
            )
        for name, side in self.boundary.items():
            if side.type == "absorbing":
                raise InputError(
                    f'boundary.{name}: the UFL model has no matched layers. Use type = "impedance", or remove {cause}.'
                )
        return self

    @model_validator(mode="after")
    def _check_sides(self) -> Self:
        used = {f"boundary.{name}": name for name in self.boundary}
        used |= {f"transducer.{name}.boundary": source.side for name, source in self.baffled.items()}
        for key, name in used.items():
            if name not in self.mesh.side_names:
                raise InputError(
                    f"{key}: the mesh has no boundary '{name}'. {suggest_known(name, self.mesh.side_names)}"
                )
        for name, source in self.baffled.items():
            side = self.boundary.get(source.side)
            if side is not None and side.type != "neumann":
                raise InputError(
                    f"transducer.{name}.boundary: a transducer sits in a rigid baffle, but '{source.boundary}' "
                    f"is {side.type}. Remove [boundary.{source.boundary}], or give a direction in place of boundary."
                )
        return self

    @model_validator(mode="after")
    def _check_regions(self) -> Self:
        if self.medium.image is not None:
            return self._check_labels(self.medium.image)
        geometry = self.mesh.geometry
        low, high = self.mesh.corners[:, 0]
        tolerance = 1e-9 * (high - low)
        for name, region in self.region.items():
            if region.label is not None:
                raise InputError(f"region.{name}.label: needs an image; add medium.image, or remove it.")
            if geometry is None:
                if region.layer is None or region.layer[0] < low - tolerance or region.layer[1] > high + tolerance:
                    raise InputError(f"region.{name}.layer: give [from, to] within x = {low:g} to {high:g} m.")
            elif region.layer is not None:
                raise InputError(f"region.{name}.layer: a mesh file brings its own regions; remove the key.")
            elif name not in geometry.regions:
                raise InputError(f"region.{name}: the mesh has no such region. {suggest_known(name, geometry.regions)}")
        layers = sorted((region.layer, name) for name, region in self.region.items() if region.layer)
        for (first, name), (second, other) in itertools.pairwise(layers):
            if first[1] > second[0] + tolerance:
                raise InputError(f"region.{other}.layer: overlaps region.{name}; make them meet instead.")
        return self

    def _check_labels(self, image: Image) -> Self:
        if image.labels.ndim != self.mesh.dimension:
            raise InputError(f"medium.image: is {image.labels.ndim}D and the mesh {self.mesh.dimension}D; match them.")
        unclaimed = {label for plane in np.atleast_2d(image.labels) for label in np.unique(plane).tolist()} - {0}
        for name, label in self.labels.items():
            if self.region[name].layer is not None:
                raise InputError(f"region.{name}.layer: the image brings its own regions; remove the key.")
            if label not in unclaimed:
                raise InputError(
                    f"region.{name}.label: give one of the image's that is free: {sorted(unclaimed)!s:.200}."
                )
            unclaimed.remove(label)
        if unclaimed:
            label = next(iter(unclaimed))
            raise InputError(f"medium.image: no region has its label {label}. Add [region.NAME] with label = {label}.")
        return self

    @model_validator(mode="after")
    def _check_densities(self) -> Self:
        needed = (
            any(medium.density for medium in self.media)
            or any(side.impedance for side in self.boundary.values())
            or any(
                (source.velocity, source.volume_velocity, source.power) != (None, None, None)
                for source in self.transducer.values()
            )
        )
        keys = ["medium", *(f"region.{name}" for name in self.region)]
        for key, medium in zip(keys, self.media, strict=True):
            if needed and medium.density is None:
                raise InputError(f"{key}.density: is missing. An impedance, a velocity, a power or a density needs it.")
        return self

    @model_validator(mode="after")
    def _check_dimensions(self) -> Self:
        dimension = self.mesh.dimension
        points = {}
        for name, sensor in self.hydrophone.items():
            # The origin of a scan may be left out, and about an axis of revolution it may lie outside the mesh's plane.
            is_free = sensor.scan and (not sensor.position or (self.mesh.axisymmetric and len(sensor.position) == 3))
            if not is_free:
                points[f"hydrophone.{name}.position"] = sensor.position
        points |= {f"curve.{name}": tuple(curve.coordinates[0]) for name, curve in self.curve.items()}
        for name, source in self.transducer.items():
            for key in ("centre", "focus", "direction", "height_direction"):
                points[f"transducer.{name}.{key}"] = getattr(source, key)
            if source.array is not None:
                points[f"transducer.{name}.array"] = tuple(source.array.positions[0])
        for key, point in points.items():
            if point is not None and len(point) != dimension:
                raise InputError(
                    f"{key}: the mesh is {dimension}D, so give {dimension} coordinate(s), not {len(point)}."
                )
        for key, function in self.functions.items():
            for axis in AXES[dimension:]:
                if axis in function.names:
                    raise InputError(f"{key}: uses {axis}, but the mesh is {dimension}D; remove it.")
        for name, source in self.transducer.items():
            if source.apodisation:
                source.apodisation.check_fits(dimension, self.mesh.axisymmetric, f"transducer.{name}.apodisation")
        for key, medium in zip(["medium", *(f"region.{name}" for name in self.region)], self.media, strict=True):
            medium.check_fits(dimension, key)
        _ = self.receivers  # This refuses a scan that leaves the mesh's dimensions.
        return self

    @model_validator(mode="after")
    def _check_transparent_sources(self) -> Self:
        for name, source in self.transducer.items():
            if source.is_transparent:
                try:
                    check_fits_mesh(source, self.mesh)
                except InputError as error:
                    raise InputError(f"transducer.{name}{error}") from None
        return self

    @model_validator(mode="after")
    def _forecast_steady_end(self) -> Self:
        if self.time.is_steady:
            vars(self)["time"] = with_forecast_end(self)
        return self

    @model_validator(mode="after")
    def _check_sensor_names(self) -> Self:
        taken = set(_RESERVED_NAMES)
        for table in ("hydrophone", "curve"):
            for name in getattr(self, table):
                if not _SAFE_NAME.fullmatch(name):
                    raise InputError(
                        f"{table}: the name {name!r:.80} cannot be a file name or a column heading. Use up to 64 "
                        "letters, digits and _, with - . or spaces only inside."
                    )
                if name.lower() in taken:
                    raise InputError(f"{table}.{name}: another sensor or an output has this name; rename it.")
                taken.add(name.lower())
        return self


def _with_numbers_as_names(tables: dict[str, Any]) -> dict[str, Any]:
    """Return the tables of a problem, with each whole number that names a region, a boundary and so on as a string."""
    renamed = {}
    for key in (*_NAMED_TABLES, "shot"):
        if isinstance(named := tables.get(key), dict):
            renamed[key] = {as_name(name): table for name, table in named.items()}
            for name in named:
                if not isinstance(as_name(name), str):
                    raise InputError(f"{key}: a name must be a string or a whole number, not {name!r:.40}.")
                if not isinstance(name, str) and str(name) in named:
                    raise InputError(f"{key}.{name}: is given both as a number and as a string; remove one.")
    return tables | renamed


@contextlib.contextmanager
def within_shot(name: str) -> Iterator[None]:
    """Check a shot's name, and prefix it to any `InputError` raised inside. An empty name means there are no shots."""
    if not name:
        yield
        return
    if not _SAFE_NAME.fullmatch(name) or "." in name:
        raise InputError(f"shot: the name {name!r:.80} cannot be a folder's. Use letters, digits and _, with - inside.")
    try:
        yield
    except InputError as error:
        raise InputError(f"shot.{name}: {str(error).lstrip('.')}") from None


def shot_tables(common: dict[str, Any], overrides: Any) -> dict[str, Any]:
    """Return a copy of the common tables with a shot's overrides applied. These may be nested or have dotted keys."""
    if not isinstance(overrides, dict):
        raise InputError("must be a table of keys, like transducer.piston.pressure.")
    for key, value in flatten_tables(overrides).items():
        if key.partition(".")[0] in ("shot", "reconstruction"):
            raise InputError(f"{key}: holds for all shots together; move it out of this one.")
        common = with_key(common, key, value)
    return common


def _overrides(shot: Shot) -> dict[str, Any]:
    """Return the values that a shot overrides, by dotted key, as they stand in its problem.

    The keys for reading a file, such as a hydrophone's `gain`, no longer exist there. The loaded value stands for them.
    """
    overrides = {}
    for path in shot.overridden_keys:
        value = shot.problem
        visited = []
        for key in path.split("."):
            table = value.stated() if isinstance(value, Description) else value
            if not isinstance(table, dict):
                break
            if key not in table:
                key = next((loaded for loaded in ("data", "scan") if loaded in table), key)
            value = table.get(key)
            visited.append(key)
        overrides[".".join(visited)] = value
    return overrides


def _with_common_tables(shot: Shot, tables: dict[str, Any]) -> Shot:
    """Return the shot with some tables replaced, and its overrides applied to them again."""
    overrides = {key: value for key, value in _overrides(shot).items() if key.partition(".")[0] in tables}
    return Shot(Problem(**shot_tables(shot.problem.stated() | tables, overrides)), shot.overridden_keys)


def _common_tables(shot: Shot) -> dict[str, Any]:
    """Return the tables of a shot without its overrides, and without any named table that this leaves empty."""
    tables = shot_tables(shot.problem.stated(), dict.fromkeys(_overrides(shot)))
    for key in tables.keys() & _NAMED_TABLES:
        tables[key] = {name: table for name, table in tables[key].items() if table != {}}
    return tables
