"""The files of a result."""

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
from ...inverse.parameters.waveform import waveform_parameters
from ...inverse.result import Reconstruction
from ...parallel import WORLD
from ...physics.problem import Problem
from ...quantities.trace import Trace
from ...recorders import Maps
from ...recorders.results import Profile, Simulation, at_hand, whole_field
from ..atomic import write_csv, writing
from ..cases.case import FORMAT_VERSION as CASE_VERSION
from ..cases.case import Case
from . import archive, fields
from .report import report

FORMAT_VERSION = 1
SUMMARY = "summary.json"
_MOST_MAP_ROWS = 1_000_000

type Result = Simulation | Reconstruction


def write_files(result: Result, folder: Path, case: Case | None) -> None:
    """Write all but the summary into an empty folder."""
    for name, columns in _tables(result).items():
        write_csv(folder / name, columns)
    with writing(folder / archive.NAME) as file:
        archive.write_archive(result, file)
    if isinstance(result, Simulation) and (field := at_hand(result, "field")) is not None:
        fields.write_fields(field, folder)
    if isinstance(result, Reconstruction):
        with writing(folder / "report.html") as file:
            file.write(report(result, summary(result, case), _versions(), case.inputs if case else {}).encode())
    if case is not None:
        with writing(folder / "resolved_case.toml") as file:
            tomli_w.dump(_resolved(case, result), file)


def write_summary(folder: Path, facts: dict[str, Any], paths: list[str], case: Case | None) -> None:
    """Beside what `write_files` wrote. `paths` are all that a later run may replace."""
    origin = {"case": case.origin} if case and case.origin else {}
    listing = {"versions": _versions(), **origin, "files": sorted(os.listdir(folder)), "paths": paths}
    with writing(folder / SUMMARY) as file:
        file.write(json.dumps(facts | listing, indent=2).encode() + b"\n")


def possible_names(problem: Problem, fitting: bool) -> list[str]:
    """The files that a run may write, but for pictures."""
    names = [SUMMARY, archive.NAME, "resolved_case.toml"]
    if fitting:
        sensors = {(shot, name): own for shot, each in problem.shots.items() for name, own in each.sensors.items()}
        fits = [f"fit/{'.'.join(filter(None, key))}.csv" for key, sensor in sensors.items() if sensor.data is not None]
        functions = [f"fields/{waveform.name}.csv" for waveform in waveform_parameters(problem)]
        return [*names, "nonlinearity.csv", "history.csv", "report.html", *fits, *functions]
    output = problem.output
    names += ["traces.csv", *(f"{name}.csv" for name in problem.curve)]
    names += [
        f"noisy/{name}.csv" for name, own in problem.sensors.items() if own.noise and output.noise_seed is not None
    ]
    if problem.mesh.dimension > 1 or output.snapshots or output.parallel:
        names += fields.names(output.snapshots, WORLD.size if output.parallel else None)
    return names + ["maps.csv"] * Maps.wanted(problem)


def _columns(samples: Trace | Profile) -> dict[str, Array]:
    if isinstance(samples, Trace):
        return {"time": samples.time, "pressure": samples.values}
    return dict(zip("xyz", samples.points.T, strict=False)) | {"pressure": samples.pressure}


def _tables(result: Result) -> dict[str, dict[str, Array]]:
    if isinstance(result, Reconstruction):
        band = {} if result.lower is None or result.upper is None else {"lower": result.lower, "upper": result.upper}
        return {
            "nonlinearity.csv": {"pressure": result.pressure, "f": result.f, **band},
            "history.csv": {"iteration": np.arange(len(result.history)), "misfit": result.history},
            **{
                f"fit/{name}.csv": {
                    "time" if fit.in_time else "length": fit.abscissa,
                    "data": fit.data,
                    "model": fit.model,
                }
                for name, fit in result.fits.items()
            },
            **{
                f"fields/{path}.csv": {**function.coordinates, "value": function.value, "std": function.std}
                for path, function in result.fields.items()
            },
        }
    tables = {"traces.csv": {"time": result.time, **result.traces}}
    tables |= {f"{name}.csv": _columns(curve) for name, curve in result.curves.items()}
    tables |= {f"noisy/{name}.csv": _columns(samples) for name, samples in result.noisy.items()}
    field = whole_field(result)
    if (
        field is not None
        and len(field.values) > 1
        and field.points.shape[1] < 3
        and len(field.points) <= _MOST_MAP_ROWS
    ):
        order = np.lexsort(field.points.round(12).T)
        columns = dict(zip("xyz", field.points.T, strict=False)) | field.values
        tables["maps.csv"] = {name: values[order] for name, values in columns.items()}
    return tables


def summary(result: Result, case: Case | None) -> dict[str, Any]:
    facts: dict[str, Any] = {"format_version": FORMAT_VERSION, **dataclasses.asdict(result.discretisation)}
    if isinstance(result, Simulation):
        facts["forward_model"] = result.discretisation.forward_model
        facts |= {"complete": result.complete, "error_estimate": result.error_estimate}
        facts["exposure"] = {name: dataclasses.asdict(own) for name, own in result.exposure.items()}
        for key in ("focus", "fronts"):
            facts |= {key: dataclasses.asdict(own)} if (own := getattr(result, key)) else {}
    else:
        for key in (
            "method",
            "forward_model",
            "model_difference",
            "converged",
            "reason",
            "misfit",
            "forward_solves",
            "tangent_solves",
            "adjoint_solves",
            "noise",
        ):
            facts[key] = getattr(result, key)
        facts["iterations"] = len(result.history) - 1
        for name, value in result.scalars.items():
            facts |= {name: value, f"{name}_std": result.scalar_std[name]}
        facts["parameters"] = result.parameters
        facts |= {"budget": result.budget} if result.budget else {}
        facts |= (
            {"shots": {name: dataclasses.asdict(own) for name, own in result.shots.items()}} if result.shots else {}
        )
        if result.b_over_a_evidence is not None:
            facts |= {
                "b_over_a_rejected": result.b_over_a_rejected,
                "b_over_a_evidence": result.b_over_a_evidence,
            }
        if case is not None and case.truth is not None:
            error = result.error(case.truth)
            facts["error"] = error if np.isfinite(error) else None
    return facts | {"warnings": [*(case.warnings if case else ()), *result.warnings]}


def _resolved(case: Case, result: Result) -> dict[str, Any]:
    """The case with every choice written in, so that it runs the same from anywhere."""
    keys = copy.deepcopy(case.keys)
    for shot, used in (getattr(result, "shots", None) or {"": result.discretisation}).items():
        tables = keys["shot"][shot] if shot else keys
        chosen = {"degree": used.degree, "cells": used.cells, "accuracy": used.accuracy}
        tables.setdefault("mesh", {}).update({key: value for key, value in chosen.items() if value})
        if used.forward_model == "finite_element":
            tables.setdefault("time", {}).update(steps=used.steps, scheme=used.scheme)
    return {"format_version": CASE_VERSION, **keys}


def _versions() -> dict[str, str]:
    libraries = ("dolfinx", "basix", "petsc4py", "mpi4py", "numpy", "scipy")
    loaded = {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}
    return {"fem_westervelt": __version__, "python": platform.python_version(), **loaded}
