"""The files of a result: its tables, archive, fields, report, resolved case and summary."""

import copy
import dataclasses
import json
import os
import platform
import sys
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ... import __version__
from ...arrays import Array
from ...inverse.observations.fits import ScanFit
from ...inverse.parameters import function_parameters
from ...inverse.parameters.map import map_parameters
from ...inverse.result import FittedMap, Reconstruction
from ...parallel import WORLD
from ...physics.problem import Problem
from ...quantities.hydrophone_scan import HydrophoneScan
from ...quantities.scan_layout import coordinate_columns
from ...quantities.trace import Trace
from ...recorders import RECORDERS, Snapshots
from ...recorders.results import Profile, Simulation, available_field, if_computed
from ...warning_groups import grouped
from ..atomic import atomic_write, write_csv
from ..cases.case import FORMAT_VERSION as CASE_VERSION
from ..cases.case import Case
from ..tables.sources import write_source
from .archive import ARCHIVE, write_archive
from .fields import field_file_names, write_fields, write_vtk
from .report import html_report
from .scan_tables import noisy_scan_tables, noisy_trace_paths, profile_columns, write_text_csv

FORMAT_VERSION = 1
SUMMARY = "summary.json"
_MAX_MAP_ROWS = 1_000_000
_COPIED_FROM_RECONSTRUCTION = (
    *("method", "forward_model", "model_difference", "converged", "reason", "misfit"),
    *("forward_solves", "tangent_solves", "adjoint_solves", "noise"),
)

type Result = Simulation | Reconstruction
type _Tables = dict[str, dict[str, Array]]  # the named columns of each CSV file


def write_files(result: Result, folder: Path, case: Case | None) -> None:
    """Write all files but the summary into an empty folder."""
    tables = _simulation_tables(result) if isinstance(result, Simulation) else _reconstruction_tables(result)
    for name, columns in tables.items():
        has_text = any(column.dtype.kind == "U" for column in map(np.asarray, columns.values()))
        (write_text_csv if has_text else write_csv)(folder / name, columns)
    with atomic_write(folder / ARCHIVE) as file:
        write_archive(result, file)
    if isinstance(result, Simulation) and (field := if_computed(result, "field")) is not None:
        write_fields(field, folder)
    if isinstance(result, Reconstruction):
        for name, fitted in result.maps.items():
            write_vtk(fitted.to_pyvista(), folder / "fields" / f"{name}.vti")
        for name, source in result.sources.items():
            with atomic_write(folder / "sources" / f"{name}.npz") as file:
                write_source(source, file)
        with atomic_write(folder / "report.html") as file:
            file.write(html_report(result, _warnings(result, case), _versions(), case.inputs if case else {}).encode())
    if case is not None:
        with atomic_write(folder / "resolved_case.toml") as file:
            tomli_w.dump(_resolved_case(case, result), file)


def provenance(folder: Path, case: Case | None) -> dict[str, Any]:
    """Return the entries of the summary that say what produced a result, and which files are in its folder."""
    origin = {"case": case.origin} if case and case.origin else {}
    return {"versions": _versions(), **origin, "files": sorted(os.listdir(folder))}


def write_summary(folder: Path, entries: dict[str, Any], manifest: set[str]) -> None:
    """Write summary.json. Its "paths" are the `manifest`: the other files that a later run may replace."""
    with atomic_write(folder / SUMMARY) as file:
        file.write(json.dumps(entries | {"paths": sorted(manifest - {SUMMARY})}, indent=2).encode() + b"\n")


def possible_file_names(problem: Problem, fitting: bool) -> list[str]:
    """Return the names of all files that a reconstruction (`fitting`) or a simulation may write, except pictures."""
    names = [SUMMARY, ARCHIVE, "resolved_case.toml"]
    if fitting:
        names += ["nonlinearity.csv", "history.csv", "report.html"]
        for shot_name, shot in problem.shots.items():
            prefix = f"fit/{shot_name}." if shot_name else "fit/"
            fitted = [name for name, sensor in shot.receivers_and_curves.items() if sensor.data is not None]
            for name, sensor in shot.hydrophone.items():
                fitted += [f"{name}.{quantity}" for quantity in (sensor.scan.values if sensor.scan else ())]
            names += [f"{prefix}{name}.csv" for name in fitted]
            names += [
                f"sources/{shot_name}.{name}.npz" if shot_name else f"sources/{name}.npz" for name in shot.transducer
            ]
        names += [f"fields/{each.name}.{suffix}" for each in map_parameters(problem) for suffix in ("csv", "vti")]
        return names + [f"fields/{function.name}.csv" for function in function_parameters(problem)]
    output = problem.output
    names += ["traces.csv", *(f"{name}.csv" for name in problem.curve)]
    names += [f"{name}.csv" for name, sensor in problem.hydrophone.items() if sensor.scan]
    if output.noise_seed is not None:
        names += [path for name, sensor in problem.hydrophone.items() for path in noisy_trace_paths(name, sensor)]
        names += [f"noisy/{name}.csv" for name, sensor in problem.sensors.items() if sensor.noise]
    if problem.mesh.dimension > 1 or output.snapshots or output.parallel:
        names += field_file_names(output.snapshots, WORLD.size if output.parallel else None)
    if any(kind.wanted(problem) for kind in RECORDERS if kind is not Snapshots):
        names.append("maps.csv")
    return names


def _columns(samples: Trace | Profile) -> dict[str, Array]:
    if isinstance(samples, Trace):
        return {"time": samples.time, "pressure": samples.values}
    return dict(zip("xyz", samples.points.T, strict=False)) | {"pressure": samples.pressure}


def _simulation_tables(result: Simulation) -> _Tables:
    tables = {"traces.csv": {"time": result.time, **result.traces}}
    tables |= {f"{name}.csv": _columns(curve) for name, curve in result.curves.items()}
    tables |= {f"{name}.csv": profile_columns(profile) for name, profile in result.scans.items() if profile.values}
    for name, samples in result.noisy.items():
        if isinstance(samples, HydrophoneScan):
            tables |= noisy_scan_tables(name, samples)
        else:
            tables[f"noisy/{name}.csv"] = _columns(samples)
    field = available_field(result)
    if field is None or len(field.values) <= 1:  # The final pressure alone makes no maps.
        return tables
    if field.points.shape[1] < 3 and len(field.points) <= _MAX_MAP_ROWS:
        order = np.lexsort(field.points.round(12).T)
        columns = dict(zip("xyz", field.points.T, strict=False)) | field.values
        tables["maps.csv"] = {name: values[order] for name, values in columns.items()}
    return tables


def _reconstruction_tables(result: Reconstruction) -> _Tables:
    band = {} if result.lower is None or result.upper is None else {"lower": result.lower, "upper": result.upper}
    tables = {
        "nonlinearity.csv": {"pressure": result.pressure, "f": result.f, **band},
        "history.csv": {"iteration": np.arange(len(result.history)), "misfit": result.history},
    }
    if result.maps and not result.fits_f:  # There is then no single f to tabulate.
        del tables["nonlinearity.csv"]
    for name, fit in result.fits.items():
        abscissa = {"time" if fit.in_time else "length": fit.abscissa}
        if isinstance(fit, ScanFit) and not fit.in_time:
            abscissa = coordinate_columns(fit.points)
        tables[f"fit/{name}.csv"] = {**abscissa, "data": fit.data, "model": fit.model}
    for name, function in result.fields.items():
        tables[f"fields/{name}.csv"] = {**function.coordinates, "value": function.value, "std": function.std}
        if function.phase is not None and function.phase_std is not None:
            tables[f"fields/{name}.csv"] |= {"phase": function.phase, "phase_std": function.phase_std}
    return tables


def summary_entries(result: Result, case: Case | None) -> dict[str, Any]:
    """Return the entries of summary.json that describe the result itself."""
    return {
        "format_version": FORMAT_VERSION,
        **dataclasses.asdict(result.discretisation),
        **(_simulation_summary(result) if isinstance(result, Simulation) else _reconstruction_summary(result, case)),
        "warnings": _warnings(result, case),
    }


def _simulation_summary(result: Simulation) -> dict[str, Any]:
    entries = {
        "forward_model": result.discretisation.forward_model,
        "complete": result.complete,
        "error_estimate": result.error_estimate,
        "exposure": {name: dataclasses.asdict(exposure) for name, exposure in result.exposure.items()},
    }
    optional = {"focus": result.focus, "fronts": result.fronts}
    return entries | {key: dataclasses.asdict(value) for key, value in optional.items() if value}


def _reconstruction_summary(result: Reconstruction, case: Case | None) -> dict[str, Any]:
    entries = {key: getattr(result, key) for key in _COPIED_FROM_RECONSTRUCTION}
    entries["iterations"] = len(result.history) - 1
    for name, value in result.scalars.items():
        entries |= {name: value, f"{name}_std": result.scalar_std[name]}
    entries["parameters"] = result.parameters
    if result.assumptions:
        entries["assumptions"] = result.assumptions
    if result.budget:
        entries |= {"budget": result.budget, "budget_subject": result.budget_subject}
    if result.maps:
        entries["maps"] = {name: _map_summary(fitted) for name, fitted in result.maps.items()}
    if result.shots:
        entries["shots"] = {name: dataclasses.asdict(discretisation) for name, discretisation in result.shots.items()}
    if result.b_over_a_evidence is not None:
        entries |= {"b_over_a_rejected": result.b_over_a_rejected, "b_over_a_evidence": result.b_over_a_evidence}
    if case is not None and case.truth is not None:
        error = result.error(case.truth)
        entries["error"] = error if np.isfinite(error) else None
    return entries


def _map_summary(fitted: FittedMap) -> dict[str, Any]:
    copied = ("shape", "pixel_size", "prior", "correlation_length", "strength", "regions")
    return {
        **{key: getattr(fitted, key) for key in copied},
        "mean": dict(zip(("value", "std"), fitted.mean_over(), strict=True)),
        "median_std": float(np.median(fitted.std[fitted.is_fitted])),
    }


def _warnings(result: Result, case: Case | None) -> list[str]:
    return [*grouped(case.warnings if case else ()), *result.warnings]


def _resolved_case(case: Case, result: Result) -> dict[str, Any]:
    """Return the case's keys with the automatic choices written in, so that it runs the same from anywhere."""
    keys = copy.deepcopy(case.keys)
    for shot, used in (getattr(result, "shots", None) or {"": result.discretisation}).items():
        tables = keys["shot"][shot] if shot else keys
        mesh = {"degree": used.degree, "cells": used.cells, "accuracy": used.accuracy}
        tables.setdefault("mesh", {}).update({key: value for key, value in mesh.items() if value})
        if used.forward_model == "finite_element":
            steps = {} if (case.problem.shots.get(shot) or case.problem).time.is_steady else {"steps": used.steps}
            tables.setdefault("time", {}).update(steps, scheme=used.scheme)
    return {"format_version": CASE_VERSION, **keys}


def _versions() -> dict[str, str]:
    libraries = ("dolfinx", "basix", "petsc4py", "mpi4py", "numpy", "scipy")
    loaded = {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}
    return {"fem_westervelt": __version__, "python": platform.python_version(), **loaded}
