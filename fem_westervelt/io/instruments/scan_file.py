"""Reading a hydrophone's scan: a table of points, each with the file of a trace or with measured values."""

import csv
import os
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...quantities.hydrophone_scan import HydrophoneScan
from ..tables import headers
from ..text import decode, reading
from .trace_file import TraceFile, load_trace


def read_hydrophone_scan(file: str | os.PathLike[str], **keys: Any) -> HydrophoneScan:
    """Read a table of points for `Hydrophone(scan=...)`. `keys` are those of `read_trace`."""
    path = Path(file)
    with reading(path):
        headings, *rows = filter(None, csv.reader(decode(path.read_bytes()).split("\n")))
        points, values, traces = np.zeros((len(rows), 3)), {}, []
        for column, cells in zip(map(headers.parse_heading, headings), zip(*rows, strict=True), strict=True):
            name = column.lower_name
            if name == "file":
                traces = [load_trace(TraceFile(file=path.parent / cell, **keys)) for cell in cells]
                continue
            si_unit = "m" if name in ("x", "y", "z") else {"intensity": "W/m^2", "phase": "rad"}.get(name, "Pa")
            numbers = np.array(cells, dtype=float) * headers.unit_factor(column.unit, None, si_unit, "unit")
            if si_unit == "m":
                points[:, "xyz".index(name)] = numbers
            else:
                values[name] = numbers
        if keys and not traces:
            raise InputError(f"{min(keys)}: applies only to traces; remove it.")
        return HydrophoneScan(points, traces, values)
