"""The `inspect` command's description of a case, mesh or data file, as a dictionary that can be printed as JSON."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..quantities.hydrophone_scan import HydrophoneScan
from .cases.assignment import set_key
from .instruments.calibration import CalibrationFile, is_calibration, read_calibration
from .instruments.formats import find_format, read_acquisition
from .instruments.scans import soniq
from .instruments.scans.keys import HydrophoneScanFile
from .instruments.scans.scan_file import load_hydrophone_scan
from .instruments.trace_file import TraceFile, load_trace
from .meshes.geo import side_effects
from .tables.curve_and_nonlinearity import is_curve, is_nonlinearity, read_curve, read_nonlinearity
from .tables.data_file import DataFile
from .tables.scan_headings import is_scan
from .tables.scan_table import lists_records
from .text import reading

type Facts = dict[str, Any]


def inspect_file(path: Path, keys: dict[str, Any]) -> Facts:
    """Return what was understood of a file. `keys` say how to read a data file, or override the keys of a case."""
    if path.suffix.lower() == ".toml":
        from .cases.case import read_case_tables

        return _unsafe_script_facts("case", read_case_tables(path, keys)[1]) or _case_facts(path, keys)
    if path.suffix.lower() in (".msh", ".geo", ".xdmf"):
        return _unsafe_script_facts("mesh", [path]) or _mesh_facts(path, keys)

    dotted_keys, keys = keys, {}
    for key, value in dotted_keys.items():
        if value is not None:
            set_key(keys, key, value)
    if keys.keys() & {"axes", "columns", "folder"}:
        return _scan_file_facts(path, keys)
    describe_table = None
    with reading(path):
        file = DataFile(path, keys.get("sheet"))
        if soniq.recognises(file) or lists_records(file):
            describe_table = _scan_file_facts
        elif find_format(file) is None:
            if is_curve(file.table):
                describe_table = _curve_facts
            elif is_scan(file.table):
                describe_table = _scan_file_facts
            elif is_calibration(file.table):
                describe_table = _calibration_facts
            elif is_nonlinearity(file.table):
                describe_table = _nonlinearity_facts
    return describe_table(path, keys) if describe_table else _trace_facts(file, keys)


def _unsafe_script_facts(kind: str, files: list[Path]) -> Facts | None:
    """List the commands of Gmsh scripts that would do more than draw, if any. Inspection must never run those."""
    scripts = [path for path in files if path.suffix.lower() == ".geo" and path.is_file()]
    commands = [line for path in scripts for line in side_effects(path)]
    warning = "Nothing was run. simulate and reconstruct would carry out the commands above; read them first."
    return {"kind": kind, "commands": commands, "warnings": [warning]} if commands else None


def _extremes(values: Any) -> Facts:
    return {"min": float(values.min()), "max": float(values.max())}


def _trace_facts(file: DataFile, keys: dict[str, Any]) -> Facts:
    spec = TraceFile(file=file.path, **keys)
    with reading(file.path):
        acquisition = read_acquisition(file, spec.time_unit, spec.interval)
    trace = load_trace(spec, acquisition)
    return {
        "kind": "trace",
        "samples": len(trace.time),
        "start": float(trace.time[0]),
        "interval": trace.interval,
        "unit": trace.unit,
        **_extremes(trace.deconvolved().values),
        "channels": [channel.name for channel in acquisition.channels],
        "segments": len(acquisition.channel(spec.channel).values),
        "warnings": list(trace.warnings),
    }


def _scan_file_facts(path: Path, keys: dict[str, Any]) -> Facts:
    loaded = load_hydrophone_scan(HydrophoneScanFile(file=path, **keys))
    columns = loaded.coordinates.columns | loaded.columns
    facts = {
        "kind": "scan",
        **_scan_facts(loaded.scan, "V" if loaded.in_volts else "Pa"),
        "columns": {name: column.name or column.number for name, column in columns.items()},
    }
    if loaded.frequency and loaded.scan.conversion:
        facts |= {"frequency": loaded.frequency, "sensitivity": 1 / loaded.scan.conversion.factor}
    doubts = [f"{path}: {loaded.coordinates.doubt}"] if loaded.coordinates.doubt else []
    return facts | {"warnings": [*loaded.scan.warnings, *doubts]}


def _scan_facts(scan: HydrophoneScan, pressure_unit: str = "Pa") -> Facts:
    """Describe a scan in its own coordinates. The peak is that of its first quantity, or the largest of any trace."""
    facts = {
        "points": len(scan.points),
        "extent": _rounded([scan.points.min(axis=0), scan.points.max(axis=0)]),
        "spacing": _rounded(list(map(_spacing, scan.points.T))),
        "quantities": ["trace"] if scan.traces else list(scan.values),
    }
    if not scan.has_data:
        return facts
    if scan.traces:
        quantity, sizes = "trace", np.array([np.abs(trace.deconvolved().values).max() for trace in scan.traces])
        facts |= {
            "samples": max(len(trace.time) for trace in scan.traces),
            "times": _rounded([min(t.time[0] for t in scan.traces), max(t.time[-1] for t in scan.traces)]),
        }
    else:
        quantity, sizes = next(entry for entry in scan.values.items() if entry[0] != "phase")
    return facts | {
        "unit": "W/m^2" if quantity == "intensity" else pressure_unit,
        "peak": float(sizes.max()),
        "peak_position": _rounded(scan.points[sizes.argmax()]),
    }


def _spacing(coordinates: Array) -> float:
    """Return the typical step of a coordinate: the median gap between its values, weighted by length.

    A stage does not return to quite the same place in each row of a plane, and those small gaps weigh little.
    """
    gaps = np.sort(np.diff(np.sort(coordinates), prepend=coordinates.min()))
    return float(gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)])


def _rounded(values: Any) -> list[Any]:
    """Return an array as lists, without the last digits that a change of units leaves."""
    return np.vectorize(lambda value: float(f"{value:.12g}"))(values).tolist()


def _curve_facts(path: Path, keys: dict[str, Any]) -> Facts:
    curve = read_curve(path, **keys)
    return {
        "kind": "curve",
        "samples": len(curve.coordinates),
        "first": curve.coordinates[0].tolist(),
        "last": curve.coordinates[-1].tolist(),
        "unit": "Pa",
        **_extremes(curve.data),
    }


def _nonlinearity_facts(path: Path, keys: dict[str, Any]) -> Facts:
    from ..physics.nonlinearity import known_range

    f = read_nonlinearity(path, **keys)
    low, high = map(float, known_range(f))
    return {"kind": "nonlinearity", "pressures": [low, high], **_extremes(f(np.linspace(low, high, 1001)))}


def _calibration_facts(path: Path, keys: dict[str, Any]) -> Facts:
    calibration = read_calibration(CalibrationFile(file=path, **keys))
    return {
        "kind": "calibration",
        "samples": len(calibration.frequency),
        "frequencies": calibration.frequency[[0, -1]].tolist(),
        "unit": "V/Pa",
        "first": float(calibration.magnitude[0]),
        **_extremes(calibration.magnitude),
        "phase": "minimum" if calibration.phase is None else "stated",
        "polarity": -1 if calibration.inverted else 1,
        "warnings": list(calibration.warnings),
    }


def _mesh_facts(path: Path, keys: dict[str, Any]) -> Facts:
    """Describe a mesh. One that cannot be run is described as the file has it, with the reason as a warning."""
    from ..parallel import MPI
    from .meshes.raw_mesh import blocks_by_group
    from .meshes.reading import checked_geometry, read_raw_mesh, scale_to_metres

    if unexpected := keys.keys() - {"unit", "boundary_file"}:
        raise InputError(f"{min(unexpected)}: a mesh takes only the keys unit and boundary_file; remove it.")
    drawing = read_raw_mesh(path, MPI.COMM_SELF, keys.get("boundary_file"))
    unit = str(keys.get("unit", "m"))
    dimension = drawing.dimension
    points = scale_to_metres(drawing, unit) * drawing.points_at(slice(None))

    def group_sizes(group_dimension: int) -> dict[str, int]:
        blocks = drawing.of_dimension(group_dimension)
        return {name: sum(len(blocks[i].nodes) for i in indices) for name, indices in blocks_by_group(blocks).items()}

    try:
        mesh = checked_geometry(path, drawing, unit)
        points = mesh.points
        cell_blocks = [(mesh.cell_type, mesh.order, len(mesh.cells))]
        regions = {name: len(cells) for name, cells in mesh.regions.items()}
        boundaries = {name: len(facets) for name, facets in mesh.boundaries.items()}
        warnings = []
    except InputError as error:
        if not dimension:
            raise
        cell_blocks = [(block.kind, block.order, len(block.nodes)) for block in drawing.of_dimension(dimension)]
        regions, boundaries = group_sizes(dimension), group_sizes(dimension - 1)
        warnings = [f"It cannot be run: {error}"]
    cell_types, orders, cell_counts = zip(*cell_blocks, strict=True)
    return {
        "kind": "mesh",
        "dimension": dimension,
        "cell_type": " and ".join(sorted(set(cell_types))),
        "order": max(orders),
        "cells": sum(cell_counts),
        "corners": [points.min(axis=0).tolist(), points.max(axis=0).tolist()],
        "regions": regions,
        "boundaries": boundaries,
        "warnings": warnings,
    }


def _case_facts(path: Path, overrides: dict[str, Any]) -> Facts:
    """Describe a case, and the discretisation that its first shot would run with."""
    from ..models.finite_element.preparation import prepare
    from ..parallel import WORLD
    from ..physics.uncertain_numbers import stated_uncertain_numbers
    from ..planning.fit_requirements import fit_requirements
    from ..planning.memory import expected_bytes
    from ..simulation.requirements import simulation_requirements
    from .cases.case import read_case

    case = read_case(path, overrides)
    problem = next(iter(case.problem.shots.values()))
    sensors_with_data = [name for name, sensor in problem.sensors.items() if sensor.has_data]
    requirements = fit_requirements(problem) if sensors_with_data else simulation_requirements(problem, WORLD)
    model = prepare(problem, requirements, WORLD)
    media = zip(["medium", *problem.region], problem.media, strict=True)
    scans = {
        f"{shot_name}.{name}" if shot_name else name: _scan_facts(hydrophone.scan)
        for shot_name, shot in case.problem.shots.items()
        for name, hydrophone in shot.hydrophone.items()
        if hydrophone.scan is not None
    }
    return {
        "kind": "case",
        "corners": problem.mesh.corners.tolist(),
        "end": problem.time.end,
        **dataclasses.asdict(model.discretisation),
        "points_per_wavelength": model.points_per_wavelength,
        "expected_bytes": round(expected_bytes(problem, model.plan, WORLD.size)),
        "media": {
            name: {key: value for key, value in medium if isinstance(value, float | str)}
            | {key: repr(getattr(medium, key)) for key in medium.varying_keys}
            for name, medium in media
        },
        "boundaries": {
            name: getattr(problem.boundary.get(name), "type", "neumann") for name in problem.mesh.side_names
        },
        "transducers": list(problem.transducer),
        "sensors": list(problem.sensors),
        "sensors_with_data": sensors_with_data,
        **({"scans": scans} if scans else {}),
        "shots": list(case.problem.shot),
        "uncertain": {number.name: [number.start, number.std] for number in stated_uncertain_numbers(case.problem)},
        "method": case.method.name,
        "warnings": case.warnings,
    }
