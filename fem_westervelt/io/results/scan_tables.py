"""The tables of scans. Each has the form that `hydrophone.NAME.scan` reads."""

from pathlib import Path

import numpy as np

from ...arrays import Array
from ...physics.sensors import Hydrophone
from ...quantities.hydrophone_scan import HydrophoneScan
from ...quantities.scan_layout import coordinate_columns
from ...recorders.scans import ScanProfile
from ..atomic import atomic_write

_UNITS = {"phase": "rad", "intensity": "W/m^2"}


def profile_columns(profile: ScanProfile) -> dict[str, Array]:
    return coordinate_columns(profile.points, profile.points.shape[1]) | profile.values


def noisy_scan_tables(name: str, scan: HydrophoneScan) -> dict[str, dict[str, Array]]:
    """Return the table of a noisy scan, and one for each of its traces, by their paths."""
    files = _trace_files(name, len(scan.traces))
    tables = {
        f"noisy/{file}": {"time": trace.time, "pressure": trace.values}
        for file, trace in zip(files, scan.traces, strict=True)
    }
    # The headings state their units, so that reading the table needs no guess.
    columns = {f"{axis} (m)": values for axis, values in coordinate_columns(scan.points).items()}
    columns |= {f"{quantity} ({_UNITS.get(quantity, 'Pa')})": values for quantity, values in scan.values.items()}
    return tables | {f"noisy/{name}.csv": columns | ({"file": np.array(files)} if files else {})}


def noisy_trace_paths(name: str, sensor: Hydrophone) -> list[str]:
    """Return the paths of the noisy traces that a simulation with a seed writes for a hydrophone's scan."""
    count = len(sensor.scan.points) if sensor.scan and sensor.noise and sensor.samples else 0
    return [f"noisy/{file}" for file in _trace_files(name, count)]


def write_text_csv(path: Path, columns: dict[str, Array]) -> None:
    """Write a table that names files. Those names hold no commas, so nothing needs quotes."""
    rows = [list(columns), *zip(*(column.tolist() for column in columns.values()), strict=True)]
    with atomic_write(path) as file:
        file.write("".join(",".join(map(str, row)) + "\n" for row in rows).encode())


def _trace_files(name: str, count: int) -> list[str]:
    return [f"{name}@{index}.csv" for index in range(count)]
