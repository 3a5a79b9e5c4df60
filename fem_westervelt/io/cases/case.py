"""Case files: TOML whose tables are the descriptions of `physics`, with the names of files in place of some values."""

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

from ...errors import InputError, suggest_known
from ...inverse.methods import METHODS, Method
from ...parallel import WORLD
from ...physics.medium import COEFFICIENT_KEYS, Medium, read_coefficient, with_material
from ...physics.mesh import Geometry, Mesh
from ...physics.nonlinearity import Nonlinearity
from ...physics.paths import flatten_tables
from ...physics.problem import Problem, Shot, shot_tables, within_shot
from ...physics.sensors import Curve, Hydrophone
from ...quantities.description import Description
from ...quantities.trace import Trace
from ...sharing import share_from_root
from ..instruments.calibration import read_response_uncertainty
from ..instruments.scans.keys import HydrophoneScanFile
from ..instruments.scans.scan_file import LoadedScan, load_hydrophone_scan
from ..instruments.trace_file import TraceFile, as_file_keys, load_trace
from ..meshes.image import ImageFile, load_image
from ..tables.curve_and_nonlinearity import CurveFile, NonlinearityFile, load_curve_keys, load_nonlinearity
from ..tables.elements import ElementFile, load_elements
from ..tables.scan import ScanFile, load_scan
from ..tables.sources import ApodisationFile, load_apodisation, read_source
from ..text import as_path, decode, prefixing_errors, reading
from .assignment import set_key
from .scans import scan_warnings

FORMAT_VERSION = 1
MAX_CASE_BYTES = 10_000_000

type Keys = dict[str, Any]

_PATH_KEYS = ("file", "boundary_file", "data", "calibration", "drive", "scan", "image", "array")
_WINDOWS_PATH = re.compile(r'\b((?:file|data|calibration|drive|scan|image|array|folder)\s*=\s*")([^"\n]*\\[^"\n]*)"')


@dataclass(frozen=True, eq=False)
class Case:
    """The contents of a case file and of the files that it names, as `read_case` returns them.

    Attributes:
        problem: What to pass to `simulate` or `reconstruct`.
        method: The reconstruction method, with the settings of [reconstruction].
        truth: The true f, if the case gives it. It serves only error reports and pictures.
        keys: The tables as they were written, but with any overrides applied and with absolute paths.
        warnings: What was noticed while reading the files.
        inputs: The SHA-256 of each file by its path, starting with the case file itself.
    """

    problem: Problem
    method: Method
    truth: Nonlinearity | None
    keys: Keys
    warnings: list[str]
    inputs: dict[Path, str] = field(default_factory=dict)

    @property
    def origin(self) -> str:
        """The path of the case file."""
        return str(next(iter(self.inputs), ""))

    def of_shot(self, name: str) -> "Case":
        """Return a case that holds only the named shot."""
        common = {key: table for key, table in self.keys.items() if key != "shot"}
        return replace(self, problem=self.problem.shots[name], keys=shot_tables(common, self.keys["shot"][name]))


def read_case(file: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Case:
    """Read a case file and the files that it names. Under MPI, every rank must call it.

    Args:
        overrides: Values by dotted key, such as {"time.steps": 800}. None removes the key.
    """
    path = as_path(file, "file")
    keys, inputs = read_case_tables(path, overrides or {})
    tables = copy.deepcopy(keys)
    warnings: list[str] = []
    settings = tables.pop("reconstruction", {})
    if not isinstance(settings, dict):
        raise InputError("reconstruction: must be a table, headed [reconstruction].")
    with _errors_under("reconstruction.truth"):
        truth = _read_nonlinearity(settings.pop("truth")) if "truth" in settings else None
    method = _read_method(settings)
    load = _load_problem_with_shots if "shot" in tables else _load_problem
    problem = load(tables, warnings, inputs, {})
    checksums = {file: _checksum(file) for file in dict.fromkeys((path.resolve(), *inputs))}
    return Case(problem, method, truth, keys, list(dict.fromkeys(warnings)), checksums)


def _checksum(path: Path) -> str:
    with reading(path, limit=2**62), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _load_problem(tables: Keys, warnings: list[str], inputs: list[Path], images: Keys) -> Problem:
    """Return the problem of the tables. Add to `warnings`, and add the files that a scan lists to `inputs`.

    `images` holds those that have been read, so that the shots share them.
    """
    _load_media(tables, images)
    _load_files(tables, warnings)
    scans = _load_scans(tables)
    try:
        problem = Problem(**tables)
    except InputError as error:
        # If a scan leaves the mesh's dimensions, its axes are most likely not the mesh's.
        doubts = [scan.coordinates.doubt for name, scan in scans.items() if f"hydrophone.{name}" in str(error)]
        raise InputError(" Note that ".join([str(error), *filter(None, doubts)])) from None
    for name, loaded in scans.items():
        warnings += [*loaded.scan.warnings, *scan_warnings(name, loaded, problem)]
        inputs += loaded.files
    return problem


def _load_problem_with_shots(tables: Keys, warnings: list[str], inputs: list[Path], images: Keys) -> Problem:
    overrides_by_shot = tables.pop("shot")
    if not isinstance(overrides_by_shot, dict) or not overrides_by_shot:
        raise InputError("shot: must hold tables, each headed like [shot.low].")
    mesh_varies = any(isinstance(overrides, dict) and "mesh" in overrides for overrides in overrides_by_shot.values())
    # A mesh that all shots share is read once. As an entry in the memo of `deepcopy`, it is not copied either.
    memo: dict[int, Any] = {}
    if isinstance(tables.get("mesh"), dict) and not mesh_varies:
        _load_mesh(tables["mesh"])
        memo = {id(value): value for value in tables["mesh"].values() if isinstance(value, Geometry)}
    shots = {}
    for name, overrides in overrides_by_shot.items():
        with within_shot(name):
            keys = copy.deepcopy(shot_tables(tables, overrides), dict(memo))
            shots[name] = Shot(_load_problem(keys, warnings, inputs, images), tuple(flatten_tables(overrides)))
    return Problem(shot=shots)


def read_case_tables(path: Path, overrides: Mapping[str, Any]) -> tuple[Keys, list[Path]]:
    """Return the tables of a case file with its paths made absolute, and those paths. No other file is opened."""
    with reading(path, MAX_CASE_BYTES):
        keys = _parse_toml(decode(path.read_bytes()))
    for key, value in overrides.items():
        set_key(keys, key, value)
    if keys.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"format_version: this release reads version {FORMAT_VERSION}; upgrade fem-westervelt.")
    known = [*Problem.model_fields, "reconstruction"]
    for key in keys:
        if key not in known:
            raise InputError(f"{key}: unknown table. {suggest_known(key, known)}")
    return keys, _make_paths_absolute(keys, path.parent)


def _parse_toml(text: str) -> Keys:
    # TOML would take the backslashes of a Windows path for escapes.
    text = _WINDOWS_PATH.sub(lambda match: match[1] + re.sub(r"\\+", "/", match[2]) + '"', text)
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


def _make_paths_absolute(keys: Keys, folder: Path, table_name: str = "") -> list[Path]:
    """Replace each path in the tables, in place, by an absolute one, and return those of files.

    They are relative to `folder`. `table_name` is the last part of the key under which the tables stand.
    """
    paths = []
    for key, value in keys.items():
        *outer_names, name = [table_name, *key.split(".")]
        if isinstance(value, dict):
            paths += _make_paths_absolute(value, folder, name)
        elif name == "file" and outer_names[-1] == "columns":
            continue  # This is the heading of a scan's column of files.
        elif name in (*_PATH_KEYS, "folder") and isinstance(value, str | os.PathLike):
            keys[key] = os.path.abspath(folder / os.path.expanduser(str(value).replace("\\", "/").replace("\0", "")))
            paths += [Path(keys[key])] if name != "folder" else []
    return paths


@contextlib.contextmanager
def _errors_under(key: str) -> Iterator[None]:
    """Prefix the key to the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        message = str(error).removeprefix(".")
        starts_with_key = re.match(r"[a-z_.]+: ", message)
        raise InputError(f"{key}.{message}" if starts_with_key else f"{key}: {message}") from None


def _read_method(settings: Keys) -> Method:
    name = str(settings.pop("method", "newton")).strip().lower()
    if name not in METHODS:
        raise InputError(f"reconstruction.method: '{name}' is unknown. {suggest_known(name, METHODS)}")
    for key in settings:
        methods_with_key = [other for other, method in METHODS.items() if key in method.model_fields]
        if methods_with_key and name not in methods_with_key:
            raise InputError(
                f'reconstruction.{key}: {name} cannot honour it. Remove it, or use method = "{methods_with_key[0]}".'
            )
        if not methods_with_key:
            known = ["method", "truth", *METHODS[name].model_fields]
            raise InputError(f"reconstruction.{key}: unknown key. {suggest_known(key, known)}")
    with _errors_under("reconstruction"):
        return METHODS[name](**settings)


def _read_nonlinearity(value: Any) -> Nonlinearity:
    return load_nonlinearity(NonlinearityFile(**value)) if isinstance(value, dict) else Nonlinearity(value)


def _named_tables(tables: Keys, kind: str) -> list[tuple[str, Keys]]:
    """Return each table [kind.NAME] with its dotted key. Anything malformed is left for `Problem` to report."""
    if not isinstance(tables.get(kind), dict):
        return []
    return [(f"{kind}.{name}", table) for name, table in tables[kind].items() if isinstance(table, dict)]


def _pop_file_keys(
    table: Keys, key: str, file_type: type[TraceFile | CurveFile | ImageFile], table_type: type[Description]
) -> Keys:
    """Return the keys for reading the file at `table[key]`. Those that stand beside it are removed from `table`."""
    inside = as_file_keys(table[key])
    if not isinstance(inside, dict):
        raise InputError(f'{key}: must be the name of a file, like "trace.csv".')
    beside = {name: table.pop(name) for name in list(table) if name not in table_type.model_fields}
    for name in beside:
        if name not in file_type.model_fields:
            known = [*sorted(table_type.model_fields), *list(file_type.model_fields)[1:]]
            raise InputError(f"{name}: unknown key. {suggest_known(name, known)}")
    for name in beside:
        if name in inside:
            raise InputError(f"{name}: is given twice; remove one.")
    return inside | beside


def _load_trace(keys: Keys, warnings: list[str], assumed_unit: str | None = None) -> Trace:
    recording = TraceFile(**keys)
    trace = load_trace(recording)
    warnings.extend(trace.warnings)
    if assumed_unit and not trace.unit:
        warnings.append(
            f'{recording.file}: states no unit, so it is taken as {assumed_unit}. Confirm with unit = "{assumed_unit}".'
        )
    return trace


def _load_files(tables: Keys, warnings: list[str]) -> None:
    """Replace the files of the sources, the sensors and the mesh, in place, by their contents. Add to `warnings`."""
    _load_sources(tables, warnings)
    _load_sensors(tables, warnings)
    if isinstance(tables.get("mesh"), dict):
        _load_mesh(tables["mesh"])


def _load_media(tables: Keys, images: Keys) -> None:
    def shared(read: partial[Any]) -> Any:
        if (arguments := repr(read.args)) not in images:
            images[arguments] = share_from_root(WORLD, read)
        return images[arguments]

    main_medium = [("medium", tables["medium"])] if isinstance(tables.get("medium"), dict) else []
    for key, table in [*main_medium, *_named_tables(tables, "region")]:
        if isinstance(table.get("nonlinearity"), dict):
            with _errors_under(f"{key}.nonlinearity"):
                table["nonlinearity"] = _read_nonlinearity(table["nonlinearity"])
        if key == "medium" and "image" in table:
            with _errors_under("medium.image"):
                image_file = ImageFile(**_pop_file_keys(table, "image", ImageFile, Medium))
                table["image"] = shared(partial(load_image, image_file))
        for name in COEFFICIENT_KEYS:
            if isinstance(table.get(name), dict) and "file" in table[name]:
                with _errors_under(key):
                    if name == "attenuation":  # Its unit may state the power law.
                        table |= {key: value for key, value in with_material(table).items() if key.startswith(name)}
                    table[name] = shared(partial(read_coefficient, name, table[name]))


def _load_sources(tables: Keys, warnings: list[str]) -> None:
    source = tables.get("source")
    if isinstance(source, dict) and isinstance(source.get("forcing"), dict):
        with _errors_under("source.forcing"):
            source["forcing"] = _load_trace(source["forcing"], warnings)
    for key, table in _named_tables(tables, "boundary"):
        if isinstance(table.get("pressure"), dict):
            with _errors_under(f"{key}.pressure"):
                table["pressure"] = _load_trace(table["pressure"], warnings, "Pa")
    for key, table in _named_tables(tables, "transducer"):
        drive = table.get("drive")
        if isinstance(drive, str) or (isinstance(drive, dict) and not {"unknown", "duration"} & drive.keys()):
            with _errors_under(f"{key}.drive"):
                table["drive"] = _load_trace(as_file_keys(drive), warnings)
        if isinstance(table.get("scan"), str | dict):
            with _errors_under(f"{key}.scan"):
                table["scan"] = load_scan(ScanFile(**as_file_keys(table["scan"])))
        if isinstance(apodisation := table.get("apodisation"), dict) and "file" in apodisation:
            with _errors_under(f"{key}.apodisation"):
                table["apodisation"] = load_apodisation(ApodisationFile(**apodisation))
        if isinstance(array := as_file_keys(table.get("array")), dict) and "file" in array:
            with _errors_under(f"{key}.array"):
                table["array"] = load_elements(ElementFile(**array))
        if isinstance(table.get("calibration"), str):
            with _errors_under(f"{key}.calibration"):
                table["calibration"] = read_source(table["calibration"])


def _load_sensors(tables: Keys, warnings: list[str]) -> None:
    for key, table in _named_tables(tables, "hydrophone"):
        if isinstance(stated := table.get("response_uncertainty"), dict) and "file" in stated:
            with _errors_under(f"{key}.response_uncertainty"):
                table["response_uncertainty"] = read_response_uncertainty(**stated)
        if "data" in table:
            with _errors_under(key):
                table["data"] = _load_trace(_pop_file_keys(table, "data", TraceFile, Hydrophone), warnings, "Pa")
    for key, table in _named_tables(tables, "curve"):
        if isinstance(table.get("data"), str | dict):
            with _errors_under(key):
                if "points" in table:
                    raise InputError("points: the data file has the points already; remove it.")
                table.update(load_curve_keys(CurveFile(**_pop_file_keys(table, "data", CurveFile, Curve))))


def _load_scans(tables: Keys) -> dict[str, LoadedScan]:
    """Replace the file of each hydrophone's scan, in place, by its contents. Return those by the hydrophone's name."""
    scans = {}
    for key, table in _named_tables(tables, "hydrophone"):
        given = as_file_keys(table.get("scan"))
        if isinstance(given, dict) and not given.keys() & {"start", "end", "samples"}:
            with _errors_under(key):
                spec = HydrophoneScanFile(**_pop_file_keys(table, "scan", HydrophoneScanFile, Hydrophone))
                loaded = scans[key.partition(".")[2]] = load_hydrophone_scan(spec)
                with prefixing_errors(spec.file):
                    table["scan"] = loaded.in_pascals()
    return scans


def _load_mesh(mesh: Keys) -> None:
    known = ["file", "boundary_file", "unit", *(key for key in Mesh.model_fields if key != "geometry")]
    already_loaded = isinstance(mesh.get("geometry"), Geometry)
    for key in mesh:
        if key not in known and not already_loaded:
            raise InputError(f"mesh.{key}: unknown key. {suggest_known(key, known)}")
    if "file" in mesh:
        from ..meshes.reading import read_mesh  # This loads DOLFINx, so it waits until a mesh file needs it.

        with _errors_under("mesh"):
            mesh["geometry"] = read_mesh(
                str(mesh.pop("file")), str(mesh.pop("unit", "m")), boundary_file=mesh.pop("boundary_file", None)
            )
    elif "boundary_file" in mesh:
        raise InputError("mesh.boundary_file: goes with a mesh file; add file, or remove it.")
    elif "unit" in mesh:
        raise InputError('mesh.unit: applies only to a mesh file; write lengths like "60 mm".')
