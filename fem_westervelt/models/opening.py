"""The words of a run's opening line, which tells a user what is being solved and how long it should take."""

import math

import numpy as np

from ..physics.problem import Problem

_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: ""}
_BRIEF = 3  # Seconds below these are not worth telling apart.
_TIME_UNITS = (("h", 3600), ("min", 60), ("s", 1))
_ROUND_NUMBERS = np.array([1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60, 90])  # An estimate claims no finer steps than these.


def describe_field(problem: Problem) -> str:
    """Return a phrase such as "26 µs of a nonlinear wave in an axisymmetric domain of 30 × 11 mm"."""
    mesh = problem.mesh
    domain = "an axisymmetric" if mesh.axisymmetric else f"a {mesh.dimension}D"
    size = _with_prefix(np.ptp(mesh.corners, axis=0).tolist(), "m")
    wave = "linear" if problem.is_linear else "nonlinear"
    return f"{_with_prefix([problem.time.end], 's')} of a {wave} wave in {domain} domain of {size}"


def _with_prefix(values: list[float], unit: str) -> str:
    power = min(max(math.floor(math.log10(max(values)) / 3), -3), 0)
    return " × ".join(f"{value / 1000.0**power:.3g}" for value in values) + f" {_PREFIXES[power]}{unit}"


def describe_duration(seconds: float, spread: float) -> str:
    """Return a range such as "30 s to 5 min", from `seconds` / `spread` to `seconds` × `spread`."""
    if seconds * spread < _BRIEF:
        return "a few seconds"
    if seconds / spread < _BRIEF:
        return f"up to {_rounded(seconds * spread)}"
    return f"{_rounded(seconds / spread)} to {_rounded(seconds * spread)}"


def _rounded(seconds: float) -> str:
    unit, size = next((unit, size) for unit, size in _TIME_UNITS if seconds >= 0.9 * size)
    count = seconds / size
    nearest = _ROUND_NUMBERS[np.abs(np.log(_ROUND_NUMBERS / count)).argmin()]
    return f"{nearest if count < _ROUND_NUMBERS[-1] else float(f'{count:.1g}'):,.0f} {unit}"
