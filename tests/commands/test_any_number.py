"""Whatever number a key holds, the outcome is a run, a refusal or a failure: never a traceback, nor a NaN."""

import copy
import functools
import operator
import os
import random
import re
import typing

import numpy as np
import pytest
import tomli_w
from pydantic import BaseModel

import fem_westervelt as fw
from fem_westervelt.cli import main
from fem_westervelt.inverse.methods import METHODS
from fem_westervelt.io.instruments.trace_file import TraceFile
from fem_westervelt.physics.uncertain_numbers import calibration_uncertainty, stated_uncertain_numbers
from fem_westervelt.planning import memory

EXTREME_NUMBERS = [0, -1, 1e-300, -1e-300, 5e-324, 1e-30, 1e-9, 1e9, 1e30, 1e300, -1e300, 1.7e308, 2**63, 10**400]
EXTREME_NUMBERS += [float("nan"), float("inf")]
DRAWS = int(os.environ.get("DRAWS", 2))  # for each key

LINE = {
    "mesh": {"interval": [0, 1], "cells": 3, "degree": 4},
    "medium": {"sound_speed": 1, "density": 1, "diffusivity": 0.01, "fractional_order": 0.5, "b_over_a": -1.9},
    "boundary": {"left": {"type": "dirichlet", "pressure": 0.01}, "right": {"type": "robin", "gamma": 1}},
    "initial": {"pressure": 0.01, "pressure_rate": 0.1},
    "source": {"forcing": 0.1},
    "time": {"end": 1, "steps": 60},
    "hydrophone": {"tip": {"position": [1], "noise": 0.01, "samples": 9, "bandwidth": 20}},
    "curve": {"c": {"start": [0.1], "end": [0.9], "samples": 5, "noise": 0.1}},
    "output": {"noise_seed": 1, "snapshots": 2, "frequency": 4, "harmonics": 1},
}
TISSUE = {"attenuation": 0.1, "attenuation_frequency": 1, "attenuation_power": 1.2}
BURST = {"boundary": "left", "frequency": 1, "cycles": 2, "ramp": 1}
OPEN = {
    "mesh": {"interval": [0, 1], "accuracy": 0.1, "max_frequency": 1, "degree": 4},
    "medium": {"sound_speed": 1, "density": 1, "nonlinearity": 0.1, **TISSUE},
    "region": {"water": {"layer": [0.5, 1], "material": "water", "temperature": 20, "sound_speed": 1, "density": 1}},
    "boundary": {"right": {"type": "absorbing", "cells": 2}},
    "transducer": {"plate": {"velocity": 0.01, **BURST}},
    "time": {"end": 2},
    "hydrophone": {"tip": {"position": [1]}},
}
PLANE = {
    "mesh": {"rectangle": [[0, -1], [2, 1]], "cells": [3, 4]},
    "medium": {"sound_speed": 1, "density": 1},
    "boundary": {"top": {"type": "impedance", "impedance": 1}},
    "transducer": {
        "bowl": {"centre": [0, 0], "diameter": 1, "radius_of_curvature": 2, "pressure": 1, **BURST},
        "row": BURST
        | {"boundary": "right", "centre": [2, 0], "elements": 2, "pitch": 0.5, "width": 0.4, "pressure": 1},
    },
    "hydrophone": {"needle": {"position": [1, 0], "diameter": 0.1}},
    "curve": {"c": {"points": [[1, 0], [1, 0.5]]}},
    "time": {"end": 1},
}
PLANE["transducer"]["row"]["delays"] = [0, 0.1]
PLANE["hydrophone"]["line"] = {"scan": {"start": [1, 0], "end": [1.5, 0], "samples": 3}, "tilt": 0.1}
BOX = {
    "mesh": {"box": [[0, 0, 0], [1, 1, 1]], "cells": 1, "degree": 2},
    "medium": {"sound_speed": 1},
    "transducer": {"row": BURST | {"centre": [0, 0.5, 0.5], "elements": 2, "pitch": 0.4, "height": 0.5, "pressure": 1}},
    "time": {"end": 1},
}
BOX["transducer"]["disc"] = BURST | {"boundary": "right", "centre": [1, 0.5, 0.5], "diameter": 0.8, "pressure": 1}
BOX["transducer"]["disc"] |= {"rings": [[0, 0.3], [0.4, 0.8]], "amplitudes": [1, 0.5], "phases": [0, 0.5]}
BOX["medium"] |= {"image": "labels.npy", "voxel_size": 0.5, "origin": [0, 0, 0]}
BOX["region"] = {"slab": {"label": 1, "sound_speed": 1.1}}
BOX["transducer"]["row"]["focus"] = [0.5, 0.5, 0.5]
WITHIN = {"frequency": 1, "cycles": 2}
BOX["transducer"]["tilted"] = WITHIN | {"centre": [0.5, 0.5, 0.5], "direction": [1, 0.5, 0], "power": 1e-3}
BOX["transducer"]["tilted"] |= {"width": 0.4, "height": 0.3, "height_direction": [0, 1, 1]}
BOX["medium"]["density"] = BOX["region"]["slab"]["density"] = 1
PLANE["transducer"]["point"] = WITHIN | {"centre": [1.2, -0.5], "pressure": 0.1, "distance": 1}
PLANE["transducer"]["points"] = WITHIN | {"volume_velocity": 0.1, "focus": [1, 0]}
PLANE["transducer"]["points"]["array"] = {"positions": [[0.7, 0.5], [1.2, 0.6]], "delays": [0, 0.1]}
READING = {"delay": 0.0, "window": [0, 1], "offset": 0.0, "polarity": 1, "gain": 1, "uncertainty": 0.01, "segment": 1}
SEARCH = {"basis_size": 3, "bounds": [-1, 0.5], "max_slope": 9, "max_iterations": 3, "tolerance": 0.1, "discrepancy": 1}
FIT = {
    "mesh": {"interval": [0, 1], "cells": 2},
    "medium": {"sound_speed": 1, "diffusivity": 0.1},
    "boundary": {"left": {"type": "dirichlet"}},
    "initial": {"pressure_rate": "sin(pi*x/2)"},
    "source": {"forcing": "pi**2/4 * sin(pi*x/2) * (0.1 + t)"},
    "time": {"end": 1, "steps": 50, "scheme": "implicit"},
    "hydrophone": {"tip": {"position": [1], "data": "volts.csv", "interval": 0.05, "sensitivity": 1, "noise": 1e-3}},
}
FIT["hydrophone"]["tip"] |= READING
NEWTON = FIT | {"reconstruction": {"linear_solver": "cg", "cg_iterations": 1, "truth": 0.1, **SEARCH}}
RESPONSE = {"magnitude": 0.01, "phase": 0.01, "coverage_factor": 2, "correlation_octaves": 1}
NEWTON["hydrophone"] = {"tip": FIT["hydrophone"]["tip"] | {"response_uncertainty": RESPONSE}}
MIXING = {"method": "anderson", "depth": 2, "damping": 1, "rate_bounds": [0.1, 9], **SEARCH}
CERTIFIED = {"position": [1], "data": "volts.csv", "interval": 0.05, "calibration": {"file": "m.csv", "band": [0.1, 9]}}
CERTIFIED["calibration"] |= {"load_capacitance": 1e-12, "capacitance": 1e-9}
ANDERSON = FIT | {"reconstruction": MIXING, "time": {"end": 1}, "hydrophone": {"tip": CERTIFIED}}
# The final pressure is 5 % above that for f = 0, so that Picard's iteration has an f to find.
FINAL_PRESSURE = 1.05 * np.sin(np.pi / 2 * np.linspace(0.1, 1, 9))
PICARD = {"method": "picard", "inverse_rate_bounds": [0.1, 9], "basis_size": 3, "max_iterations": 5, "tolerance": 0.3}
FINAL = {key: FIT[key] for key in FIT if key != "hydrophone"} | {
    "curve": {"c": {"start": [0.1], "end": [1], "samples": 9, "data": FINAL_PRESSURE.tolist()}},
    "reconstruction": PICARD,
}
UNKNOWN_MAP = {"unknown": True, "mean": -1.9, "std": 0.05, "pixel_size": 0.25, "correlation_length": 0.3}
MAP = FIT | {"medium": FIT["medium"] | {"density": 1, "b_over_a": UNKNOWN_MAP}, "reconstruction": {"map_iterations": 2}}
CASES = {"line": LINE, "open": OPEN, "plane": PLANE, "box": BOX, "newton": NEWTON, "anderson": ANDERSON, "final": FINAL}
CASES["map"] = MAP


def numeric_paths(value, path=()):
    """Yield the path of each number in a case. Of a list, only the first three entries are taken."""
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value[:3]):
            yield from numeric_paths(inner, (*path, key))
    elif not isinstance(value, str):
        yield path


def with_entry(case, path, value):
    """Return a copy of the case with this value at the path."""
    case = copy.deepcopy(case)
    functools.reduce(operator.getitem, path[:-1], case)[path[-1]] = value
    return case


def holds_numbers(annotation):
    return annotation in (int, float) or any(map(holds_numbers, typing.get_args(annotation)))


def numeric_keys(annotation):
    """Yield the name of each field that takes a number, in a description and in those that it contains."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            if holds_numbers(field.annotation) and key != "petsc_options":
                yield key
            else:
                yield from numeric_keys(field.annotation)
    else:
        for inner in typing.get_args(annotation):
            yield from numeric_keys(inner)


def write_inputs(folder):
    np.savetxt(folder / "volts.csv", np.linspace(0, 1, 21) * np.linspace(1, 1.1, 21))
    np.save(folder / "labels.npy", np.ones((1, 2, 2)))
    (folder / "m.csv").write_text("frequency (Hz),sensitivity (V/Pa)\n0.1,0.9\n1,0.9\n5,0.9\n9,0.9\n")


@pytest.mark.quick
def test_the_cases_use_every_numeric_key():
    used = {key for case in CASES.values() for path in numeric_paths(case) for key in path}
    declared = {key for kind in (fw.Problem, TraceFile, *METHODS.values()) for key in numeric_keys(kind)}
    assert {"sound_speed", "position", "delay", "basis_size"} <= declared
    assert declared - used == set()


@pytest.mark.parametrize("name", CASES)
def test_any_number_in_any_key(name, tmp_path, capsys, monkeypatch):
    # A run that would only be long is refused here.
    monkeypatch.setattr(memory, "MAX_STEPS", 3000)
    monkeypatch.setattr(memory, "available_bytes", lambda _: 2.6e8)
    write_inputs(tmp_path)
    verb = "reconstruct" if "reconstruction" in CASES[name] else "simulate"

    def fault_of(case, out, allowed_statuses):
        """Run the case, and return what is wrong with the outcome, or None."""
        (tmp_path / "case.toml").write_text(tomli_w.dumps(case))
        status = main([verb, str(tmp_path / "case.toml"), "--out", str(out), "--no-pictures"])
        stderr = capsys.readouterr().err
        if status not in allowed_statuses:
            last_frame = [line for line in stderr.splitlines() if "fem_westervelt/" in line][-1:]
            return f"status {status} {last_frame}: {stderr[-200:]}"
        if status == 0:
            texts = [file.read_text() for file in (out / "summary.json", *out.glob("*.csv"))]
            if any(re.search(r"\b(nan|NaN|inf|Infinity)\b", text) for text in texts):
                return "a result is not finite"
        return None

    # If the unchanged case failed, the changed ones could fail for the same reason and test nothing.
    assert fault_of(CASES[name], tmp_path / "unchanged", [0]) is None

    draws = random.Random(name)
    trials = [(path, number) for path in numeric_paths(CASES[name]) for number in draws.sample(EXTREME_NUMBERS, DRAWS)]
    faults = []
    for count, (path, number) in enumerate(trials):
        if fault := fault_of(with_entry(CASES[name], path, number), tmp_path / str(count), [0, 2, 3]):
            faults.append((path, number, fault))
    assert not faults, "\n".join(map(str, faults))


@pytest.mark.parametrize(
    ("name", "setting"), [("plane_wave", "medium.sound_speed=1e300"), ("time_trace", "time.end=1e-300")]
)
def test_an_absurd_size_is_refused_by_its_key(name, setting, tmp_path, capsys):
    assert main(["simulate", str(fw.example(name) / "case.toml"), "--out", str(tmp_path), "--set", setting]) == 2
    assert setting.partition("=")[0] in capsys.readouterr().err


def with_uncertainty(case, path):
    value = functools.reduce(operator.getitem, path, case)
    return with_entry(case, path, "0 ± 1e-3" if value == 0 else f"{value} ± 0.1 %")


@pytest.mark.quick
@pytest.mark.parametrize("name", CASES)
def test_an_uncertainty_in_any_key_is_kept_or_refused_and_changes_no_simulation(name, tmp_path):
    write_inputs(tmp_path)

    def read(case):
        (tmp_path / "case.toml").write_text(tomli_w.dumps(case))
        return fw.read_case(tmp_path / "case.toml").problem

    def final_field(problem):
        return fw.simulate(problem.replace(output={"error_estimate": False})).field.values["pressure"]

    plain, all_uncertain = read(CASES[name]), CASES[name]
    for path in numeric_paths(CASES[name]):
        try:
            problem = read(with_uncertainty(CASES[name], path))
            uncertain_numbers = stated_uncertain_numbers(problem)
        except fw.InputError:
            continue
        assert uncertain_numbers or calibration_uncertainty(problem) > calibration_uncertainty(plain), path
        all_uncertain = with_uncertainty(all_uncertain, path)
    assert all_uncertain != CASES[name]
    assert np.array_equal(final_field(read(all_uncertain)), final_field(plain))
