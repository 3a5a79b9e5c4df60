"""What was understood of a file, as plain facts."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .instruments import calibration
from .instruments.formats import read_waveform, readers
from .instruments.recording import Recording, load_recording
from .meshes.geo import side_effects
from .tables import columns
from .tables.source import Source
from .text import reading

type Facts = dict[str, Any]


def inspect_file(path: Path, keys: dict[str, Any]) -> Facts:
    """`keys` say how to read a data file, or override those of a case."""
    if path.suffix.lower() == ".toml":
        from .cases.case import case_keys

        return _unrun("case", case_keys(path, keys)[1]) or _case(path, keys)
    if path.suffix.lower() in (".msh", ".geo", ".xdmf"):
        return _unrun("mesh", [path]) or _mesh(path, keys)
    with reading(path):
        file = Source(path, keys.get("sheet"))
        table = None if any(reader.recognises(file) for reader in readers()) else file.table
        is_calibration = table and calibration.is_calibration(table)
        is_curve, is_nonlinearity = table and columns.is_curve(table), table and columns.is_nonlinearity(table)
    if is_calibration:
        return _calibration(calibration.read_calibration(calibration.CalibrationFile(file=path, **keys)))
    if is_curve:
        curve = columns.read_curve(path, **keys)
        ends = {"first": curve.coordinates[0].tolist(), "last": curve.coordinates[-1].tolist()}
        return {
            "kind": "curve",
            "samples": len(curve.coordinates),
            **ends,
            "unit": "Pa",
            **_extremes(curve.data),
        }
    if is_nonlinearity:
        from ..physics.nonlinearity import known_range

        f = columns.read_nonlinearity(path, **keys)
        low, high = map(float, known_range(f))
        return {
            "kind": "nonlinearity",
            "pressures": [low, high],
            **_extremes(f(np.linspace(low, high, 1001))),
        }

    source = Recording(file=path, **keys)
    with reading(path):
        wave = read_waveform(file, source.time_unit, source.interval)
    trace = load_recording(source, wave)
    return {
        "kind": "trace",
        "samples": len(trace.time),
        "start": float(trace.time[0]),
        "interval": trace.interval,
        "unit": trace.unit,
        **_extremes(trace.deconvolved().values),
        "channels": [channel.name for channel in wave.channels],
        "segments": len(wave.channel(source.channel).values),
        "warnings": list(trace.warnings),
    }


def _unrun(kind: str, files: list[Path]) -> Facts | None:
    """Looking must be safe, so a Gmsh script that would do more than draw is shown and not run."""
    commands = [
        line for path in files if path.suffix.lower() == ".geo" and path.is_file() for line in side_effects(path)
    ]
    warning = "Nothing was run. simulate and reconstruct would carry out the commands above; read them first."
    return {"kind": kind, "commands": commands, "warnings": [warning]} if commands else None


def _extremes(values: Any) -> Facts:
    return {"min": float(values.min()), "max": float(values.max())}


def _calibration(found: calibration.Calibration) -> Facts:
    return {
        "kind": "calibration",
        "samples": len(found.frequency),
        "frequencies": found.frequency[[0, -1]].tolist(),
        "unit": "V/Pa",
        "first": float(found.magnitude[0]),
        **_extremes(found.magnitude),
        "phase": "minimum" if found.phase is None else "stated",
        "polarity": -1 if found.inverted else 1,
        "warnings": list(found.warnings),
    }


def _mesh(path: Path, keys: dict[str, Any]) -> Facts:
    """A mesh that cannot be run is described as it is drawn, with the reason."""
    from ..parallel import MPI
    from .meshes.drawing import groups
    from .meshes.reading import metres_for, read_drawing, sound_geometry

    for key in keys.keys() - {"unit", "boundary_file"}:
        raise InputError(f"{key}: a mesh takes only the keys unit and boundary_file; remove it.")
    drawing, unit = read_drawing(path, MPI.COMM_SELF, keys.get("boundary_file")), str(keys.get("unit", "m"))
    top, points = drawing.dimension, metres_for(drawing, unit) * drawing.points_at(slice(None))
    try:
        mesh = sound_geometry(path, drawing, unit)
        blocks, points, warnings = [(mesh.cell_type, mesh.order, len(mesh.cells))], mesh.points, []
        regions, sides = ({name: len(own) for name, own in named.items()} for named in (mesh.regions, mesh.boundaries))
    except InputError as error:
        if not top:
            raise
        blocks, warnings = (
            [(own.kind, own.order, len(own.nodes)) for own in drawing.of_dimension(top)],
            [f"It cannot be run: {error}"],
        )
        regions, sides = (
            {name: sum(len(own[at].nodes) for at in places) for name, places in groups(own).items()}
            for own in map(drawing.of_dimension, (top, top - 1))
        )
    return {
        "kind": "mesh",
        "dimension": top,
        "cell_type": " and ".join(sorted({kind for kind, _, _ in blocks})),
        "order": max(order for _, order, _ in blocks),
        "cells": sum(count for _, _, count in blocks),
        "corners": [points.min(axis=0).tolist(), points.max(axis=0).tolist()],
        "regions": regions,
        "boundaries": sides,
        "warnings": warnings,
    }


def _case(path: Path, overrides: dict[str, Any]) -> Facts:
    import dataclasses

    from ..models.finite_element.preparation import prepare
    from ..parallel import WORLD
    from ..physics.uncertain_numbers import stated_uncertain_numbers
    from ..planning.fit_requirements import fit_requirements
    from ..planning.memory import expected_bytes
    from ..simulation.requirements import simulation_requirements
    from .cases.case import read_case

    case = read_case(path, overrides)
    problem = next(iter(case.problem.shots.values()))
    has_data = [name for name, sensor in problem.sensors.items() if sensor.data is not None]
    model = prepare(problem, fit_requirements(problem) if has_data else simulation_requirements(problem, WORLD), WORLD)
    media = zip(["medium", *problem.region], problem.media, strict=True)
    return {
        "kind": "case",
        "corners": problem.mesh.corners.tolist(),
        "end": problem.time.end,
        **dataclasses.asdict(model.discretisation),
        "points_per_wavelength": model.points_per_wavelength,
        "expected_bytes": round(expected_bytes(problem, model.plan, WORLD.size)),
        "media": {name: {k: v for k, v in medium if isinstance(v, float | str)} for name, medium in media},
        "boundaries": {
            name: getattr(problem.boundary.get(name), "type", "neumann") for name in problem.mesh.side_names
        },
        "transducers": list(problem.transducer),
        "sensors": list(problem.sensors),
        "sensors_with_data": has_data,
        "shots": list(case.problem.shot),
        "uncertain": {own.name: [own.start, own.std] for own in stated_uncertain_numbers(case.problem)},
        "method": case.method.name,
        "warnings": case.warnings,
    }
