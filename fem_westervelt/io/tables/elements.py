"""Reading the table of an array's elements: their positions, directions, amplitudes, delays and phases."""

import re
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...quantities.description import Description
from ...quantities.element_array import ElementArray, as_element_array
from ...quantities.functions import AXES
from ...quantities.units import parse_angle
from ..text import reading
from . import headers
from .containers import read_table

# Each column's meaning, with a pattern for its heading in lower case and without spaces or underscores.
_HEADINGS = {
    **{axis: rf"(position|pos|centre|center)?{axis}" for axis in AXES},
    **{f"n{axis}": rf"(n|normal|direction|dir){axis}" for axis in AXES},
    "angle": "angle",
    "amplitude": "amplitudes?|weight|apodi[sz]ation",
    "delay": "delays?",
    "phase": "phases?",
    "number": "element|index|number|no|id|channel|#",
}
_EXPECTED = "x, y and z, and perhaps nx, ny and nz or in 2D an angle, amplitude, delay, phase and element"


class ElementFile(Description):
    file: Path
    sheet: str | None = None
    length_unit: str | None = None
    time_unit: str | None = None


def load_elements(spec: ElementFile) -> ElementArray:
    """Return the elements in the order of the rows. A column that numbers them is ignored."""
    with reading(spec.file):
        table = read_table(spec.file, spec.sheet)
        table.require_all_columns()
        columns: dict[str, Array] = {}
        for column, values in zip(headers.columns(table), table.values.T, strict=True):
            heading = re.sub(r"[\s_.]", "", column.lower_name)
            key = next((key for key, pattern in _HEADINGS.items() if re.fullmatch(pattern, heading)), None)
            if key is None or key in columns:
                raise InputError(f"has a column '{column.name:.40}' that is unknown or repeated. Use {_EXPECTED}.")
            columns[key] = values * _factor(key, column, spec)
        axes = [axis for axis in AXES if axis in columns]
        normals = [axis for axis in AXES if f"n{axis}" in columns]
        if axes not in (["x", "y"], ["x", "y", "z"]) or normals not in ([], axes):
            raise InputError(f"needs a column for each of the mesh's axes, and for none other. Head them {_EXPECTED}.")
        directions = np.column_stack([columns[f"n{axis}"] for axis in axes]) if normals else None
        if "angle" in columns:
            if normals or len(axes) == 3:
                raise InputError("has an angle, which stands for nx and ny in 2D; give the directions in one way.")
            directions = np.column_stack([np.cos(columns["angle"]), np.sin(columns["angle"])])
        keys = {f"{key}s": columns.get(key) for key in ("amplitude", "delay", "phase")}
        keys |= {"positions": np.column_stack([columns[axis] for axis in axes]), "directions": directions}
        try:
            return as_element_array(keys)
        except InputError as error:
            raise InputError(f"its {str(error).lstrip('.')}") from None


def _factor(key: str, column: headers.Column, spec: ElementFile) -> float:
    """Return the factor from a column's unit to SI units."""
    if key in AXES:
        return headers.unit_factor(column.unit, spec.length_unit, "m", "length_unit")
    if key == "delay":
        return headers.unit_factor(column.unit, spec.time_unit, "s", "time_unit")
    if key in ("angle", "phase"):
        if column.unit not in ("deg", "rad"):
            raise InputError(f"does not state the unit of the {key}; head it '{key} (deg)' or '{key} (rad)'.")
        return parse_angle(f"1 {column.unit}")
    if column.unit == "%" and key == "amplitude":
        return 0.01
    if column.unit not in (None, "", "1"):
        raise InputError(f"gives '{column.name:.40}' in '{column.unit:.20}', but it has no unit; mend the heading.")
    return 1.0
