"""The elements of an array, each with a place of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggest_known
from .real import require_real
from .signatures import accepts
from .uncertain import Uncertain
from .units import parse_angle, value_in

_UNITS = {"positions": "m", "directions": "", "amplitudes": "", "delays": "s", "phases": "rad"}
_LARGEST = 1e30


@dataclass(frozen=True, eq=False)
class ElementArray:
    """A table with a row for each element, in SI units.

    Attributes:
        positions: The centres of the elements, shape (elements, dimension).
        directions: The unit vectors along which they look, in the same shape, or None if the table has none.
        amplitudes, delays, phases: The relative velocity, the firing delay and the phase of each element.
    """

    positions: Array
    directions: Array | None
    amplitudes: Array
    delays: Array
    phases: Array

    def __repr__(self) -> str:
        return f"<ElementArray: {len(self.positions)} elements>"


@accepts("dict")
def as_element_array(given: Any) -> ElementArray:
    """Read a table of `positions`, and perhaps of `directions`, `amplitudes`, `delays` and `phases`."""
    if isinstance(given, ElementArray):
        return given
    if not isinstance(given, dict) or given.get("positions") is None:
        raise InputError("must be a table with positions, and perhaps directions, amplitudes, delays and phases.")
    columns = {key: _column(key, values) for key, values in given.items() if values is not None}
    positions = columns["positions"]
    if positions.ndim != 2 or not positions.size:
        raise InputError(".positions: give a row of coordinates for each element, like [[0, 0], [0, 0.001]].")
    count = len(positions)
    for key, values in columns.items():
        if key == "directions" and values.shape != positions.shape:
            raise InputError(f".directions: give {positions.shape[1]} components for each of the {count} elements.")
        if key not in ("positions", "directions") and values.shape != (count,):
            raise InputError(f".{key}: give one for each of the {count} elements.")
    if (directions := columns.get("directions")) is not None:
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        if not lengths.all():
            raise InputError(f".directions: that of element {lengths.argmin() + 1} is 0; give it one.")
        directions = directions / lengths
    amplitudes, delays = columns.get("amplitudes", np.ones(count)), columns.get("delays", np.zeros(count))
    if not amplitudes.any():
        raise InputError(".amplitudes: are all 0, so the array would be silent; correct them.")
    if delays.min() < 0:
        raise InputError(f".delays: must not be negative; add {-delays.min():.6g} s to all of them.")
    return ElementArray(positions, directions, amplitudes, delays, columns.get("phases", np.zeros(count)))


def _column(key: str, given: Any) -> Array:
    """Return nested lists of quantities, or an array of numbers, as an array in SI units."""
    if key not in _UNITS:
        raise InputError(f".{key}: unknown key. {suggest_known(str(key), _UNITS)}")

    def parse(entry: Any) -> float:
        if isinstance(entry, list | tuple | np.ndarray):
            raise InputError("its rows differ in length; make them equal.")
        if isinstance(entry, Uncertain) or (isinstance(entry, str) and ("±" in entry or "+/" in entry)):
            raise InputError("cannot be fitted; put the ± on the transducer's own centre, amplitudes or delays.")
        return parse_angle(entry) if key == "phases" else value_in(entry, _UNITS[key])

    try:
        if hasattr(given, "magnitude"):  # A Pint array has one unit for all of its entries.
            values = np.array(require_real(given.magnitude, "it"), dtype=float) * parse(1 * given.units)
        else:
            values = np.vectorize(parse, otypes=[float])(np.array(given, dtype=object))
    except InputError as error:
        raise InputError(f".{key}: {error}") from None
    if not (np.abs(values) < _LARGEST).all():
        raise InputError(f".{key}: holds a number that is not finite, or is too large; correct it.")
    return values
