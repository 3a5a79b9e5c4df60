"""Case files: TOML whose tables are the descriptions of `physics`, with files in place of some values."""

import contextlib
import copy
import hashlib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ...errors import InputError, choices
from ...inverse.methods import METHODS, Method
from ...parallel import WORLD
from ...physics.medium import Medium
from ...physics.mesh import Geometry, Mesh
from ...physics.nonlinearity import Nonlinearity
from ...physics.paths import flattened
from ...physics.problem import Problem, Shot, shot_tables, within_shot
from ...physics.sensors import Curve, Hydrophone
from ...quantities.trace import Trace
from ...sharing import held_once
from ..instruments.recording import Recording, file_table, load_recording
from ..meshes.image import ImageFile, load_image
from ..tables.columns import CurveFile, NonlinearityFile, curve_keys, load_nonlinearity
from ..tables.scan import ScanFile, load_scan
from ..text import decode, path_of, reading
from .assignment import assign

FORMAT_VERSION = 1
MAX_CASE_BYTES = 10_000_000

type Keys = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Case:
    """A case file, read.

    Attributes:
        truth: For error reports and pictures alone.
        keys: The tables as written, after any overrides and with absolute paths.
        warnings: What the readers of its files noticed.
        inputs: The SHA-256 of the case's own file, then of all that it reads.
    """

    problem: Problem
    method: Method
    truth: Nonlinearity | None
    keys: Keys
    warnings: list[str]
    inputs: dict[Path, str] = field(default_factory=dict)

    @property
    def origin(self) -> str:
        """The case's own file."""
        return str(next(iter(self.inputs), ""))

    def of_shot(self, name: str) -> "Case":
        """One shot as a case of its own."""
        common = {key: table for key, table in self.keys.items() if key != "shot"}
        return replace(self, problem=self.problem.shots[name], keys=shot_tables(common, self.keys["shot"][name]))


def read_case(file: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Case:
    """Read a case and the files that it names. Collective.

    Args:
        overrides: Values by dotted key, such as {"time.steps": 800}. None removes the key.
    """
    path = path_of(file, "file")
    keys, inputs = case_keys(path, overrides or {})
    tables, warnings = copy.deepcopy(keys), []  # type: ignore[var-annotated]
    settings = tables.pop("reconstruction", {})
    if not isinstance(settings, dict):
        raise InputError("reconstruction: must be a table, headed [reconstruction].")
    with _within("reconstruction.truth"):
        truth = _nonlinearity(settings.pop("truth")) if "truth" in settings else None
    method = _method(settings)
    problem = _with_shots(tables, warnings) if "shot" in tables else _problem(tables, warnings)
    checksums = {file: _checksum(file) for file in (path.resolve(), *inputs)}
    return Case(problem, method, truth, keys, list(dict.fromkeys(warnings)), checksums)


def _checksum(path: Path) -> str:
    with reading(path, limit=2**62), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _problem(tables: Keys, warnings: list[str]) -> Problem:
    _load_files(tables, warnings)
    return Problem(**tables)


def _with_shots(tables: Keys, warnings: list[str]) -> Problem:
    stated, shots = tables.pop("shot"), {}
    if not isinstance(stated, dict) or not stated:
        raise InputError("shot: must hold tables, each headed like [shot.low].")
    uncopied: dict[int, Any] = {}
    if isinstance(tables.get("mesh"), dict) and not any(
        isinstance(own, dict) and "mesh" in own for own in stated.values()
    ):
        _load_mesh(tables["mesh"])  # once for all
        uncopied = {id(own): own for own in tables["mesh"].values() if isinstance(own, Geometry)}
    for name, own in stated.items():
        with within_shot(name):
            keys = copy.deepcopy(shot_tables(tables, own), dict(uncopied))
            shots[name] = Shot(_problem(keys, warnings), tuple(flattened(own)))
    return Problem(shot=shots)


def case_keys(path: Path, overrides: Mapping[str, Any]) -> tuple[Keys, list[Path]]:
    """The tables with absolute paths, and those paths. No other file is opened."""
    with reading(path, MAX_CASE_BYTES):
        keys = _parse(decode(path.read_bytes()))
    for key, value in overrides.items():
        assign(keys, key, value)
    if keys.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"format_version: this release reads version {FORMAT_VERSION}; upgrade fem-westervelt.")
    for key in keys.keys() - {*Problem.model_fields, "reconstruction"}:
        raise InputError(f"{key}: unknown table. {choices(key, [*Problem.model_fields, 'reconstruction'])}")
    return keys, _make_paths_absolute(keys, path.parent)


def _parse(text: str) -> Keys:
    # In a Windows path a backslash is no escape.
    path_value = re.compile(r'\b((?:file|data|calibration|drive|scan|image)\s*=\s*")([^"\n]*\\[^"\n]*)"')
    text = path_value.sub(lambda match: match[1] + re.sub(r"\\+", "/", match[2]) + '"', text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("nests its brackets too deeply; simplify it.") from None
    except ValueError as error:
        hint = (
            "Use straight quotes."
            if re.search("[“”‘’]", text)
            else 'Put quotes around text and quantities, like "20 mm", and use decimal points.'
        )
        raise InputError(f"is not valid TOML: {error}. {hint}") from None


def _make_paths_absolute(keys: Keys, folder: Path) -> list[Path]:
    """Returns them."""
    paths = []
    for key, value in keys.items():
        if isinstance(value, dict):
            paths += _make_paths_absolute(value, folder)
        elif key.rpartition(".")[2] in (
            "file",
            "boundary_file",
            "data",
            "calibration",
            "drive",
            "scan",
            "image",
        ) and isinstance(value, str | os.PathLike):
            keys[key] = os.path.abspath(folder / os.path.expanduser(str(value).replace("\\", "/").replace("\0", "")))
            paths.append(Path(keys[key]))
    return paths


@contextlib.contextmanager
def _within(key: str) -> Iterator[None]:
    """Put the key in front of a complaint."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}{'.' if re.match(r'[a-z_.]+: ', str(error)) else ': '}{error}") from None


def _method(settings: Keys) -> Method:
    name = str(settings.pop("method", "newton")).strip().lower()
    if name not in METHODS:
        raise InputError(f"reconstruction.method: '{name}' is unknown. {choices(name, METHODS)}")
    for key in settings:
        users = [other for other, kind in METHODS.items() if key in kind.model_fields]
        if users and name not in users:
            raise InputError(f'reconstruction.{key}: {name} cannot honour it. Remove it, or use method = "{users[0]}".')
        if not users:
            raise InputError(
                f"reconstruction.{key}: unknown key. {choices(key, ['method', 'truth', *METHODS[name].model_fields])}"
            )
    with _within("reconstruction"):
        return METHODS[name](**settings)


def _nonlinearity(value: Any) -> Nonlinearity:
    return load_nonlinearity(NonlinearityFile(**value)) if isinstance(value, dict) else Nonlinearity(value)


def _tables(keys: Keys, kind: str) -> Iterator[tuple[str, Keys]]:
    """The [kind.NAME] tables. Anything malformed is left for `Problem` to explain."""
    for name, table in keys[kind].items() if isinstance(keys.get(kind), dict) else ():
        if isinstance(table, dict):
            yield f"{kind}.{name}", table


def _file_keys(table: Keys, key: str, kind: type[Recording | CurveFile | ImageFile], neighbours: set[str]) -> Keys:
    """The keys for reading a file may stand in its own table or beside it."""
    source = file_table(table[key])
    if not isinstance(source, dict):
        raise InputError(f'{key}: must be the name of a file, like "trace.csv".')
    for other in table.keys() - neighbours - kind.model_fields.keys():
        raise InputError(f"{other}: unknown key. {choices(other, [*sorted(neighbours), *list(kind.model_fields)[1:]])}")
    beside = {name: table.pop(name) for name in list(table) if name not in neighbours}
    for name in beside.keys() & source.keys():
        raise InputError(f"{name}: is given twice; remove one.")
    return source | beside


def _load_files(tables: Keys, warnings: list[str]) -> None:
    def trace(keys: Keys, expected: str | None) -> Trace:
        source = Recording(**keys)
        result = load_recording(source)
        warnings.extend(result.warnings)
        if expected and not result.unit:
            warnings.append(
                f'{source.file}: states no unit, so it is taken as {expected}. Confirm with unit = "{expected}".'
            )
        return result

    for key, table in [*_tables({"": tables}, ""), *_tables(tables, "region")]:
        if key.startswith((".medium", "region.")) and isinstance(table.get("nonlinearity"), dict):
            with _within(f"{key.lstrip('.')}.nonlinearity"):
                table["nonlinearity"] = _nonlinearity(table["nonlinearity"])
        if key == ".medium" and "image" in table:
            with _within("medium.image"):
                source = _file_keys(table, "image", ImageFile, set(Medium.model_fields))
                table["image"] = held_once(WORLD, partial(load_image, ImageFile(**source)))
        if key == ".source" and isinstance(table.get("forcing"), dict):
            with _within("source.forcing"):
                table["forcing"] = trace(table["forcing"], None)
    for key, table in _tables(tables, "boundary"):
        if isinstance(table.get("pressure"), dict):
            with _within(f"{key}.pressure"):
                table["pressure"] = trace(table["pressure"], "Pa")
    for key, table in _tables(tables, "transducer"):
        drive = table.get("drive")
        if isinstance(drive, str) or (isinstance(drive, dict) and not {"unknown", "duration"} & drive.keys()):
            with _within(f"{key}.drive"):
                table["drive"] = trace(file_table(table["drive"]), None)
        if isinstance(table.get("scan"), str | dict):
            with _within(f"{key}.scan"):
                table["scan"] = load_scan(ScanFile(**file_table(table["scan"])))
    for key, table in _tables(tables, "hydrophone"):
        if "data" in table:
            with _within(key):
                table["data"] = trace(_file_keys(table, "data", Recording, set(Hydrophone.model_fields)), "Pa")
    for key, table in _tables(tables, "curve"):
        if isinstance(table.get("data"), str | dict):
            with _within(key):
                if "points" in table:
                    raise InputError("points: the data file has the points already; remove it.")
                table.update(curve_keys(CurveFile(**_file_keys(table, "data", CurveFile, set(Curve.model_fields)))))
    if isinstance(mesh := tables.get("mesh"), dict):
        _load_mesh(mesh)


def _load_mesh(mesh: Keys) -> None:
    known = ["file", "boundary_file", "unit", *(key for key in Mesh.model_fields if key != "geometry")]
    for key in mesh.keys() - set(known) if not isinstance(mesh.get("geometry"), Geometry) else ():
        raise InputError(f"mesh.{key}: unknown key. {choices(key, known)}")
    if "file" in mesh:
        from ..meshes.reading import read_mesh  # loads DOLFINx

        with _within("mesh"):
            mesh["geometry"] = read_mesh(
                str(mesh.pop("file")), str(mesh.pop("unit", "m")), boundary_file=mesh.pop("boundary_file", None)
            )
    elif "boundary_file" in mesh:
        raise InputError("mesh.boundary_file: goes with a mesh file; add file, or remove it.")
    elif "unit" in mesh:
        raise InputError('mesh.unit: applies only to a mesh file; write lengths like "60 mm".')
