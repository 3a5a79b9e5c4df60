"""The traces of a scan: finding the record of each point, reading them all, and summing up their warnings."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from ....errors import InputError
from ....quantities.trace import Trace
from ...tables.containers import is_workbook
from ...tables.data_file import DataFile
from ...tables.scan_table import ScanColumn
from ...text import reading
from ..formats import read_acquisition
from ..trace_file import TraceFile, load_trace
from .keys import HydrophoneScanFile

_SYSTEM_FILES = re.compile(r"(?i)\..*|~\$.*|thumbs\.db|desktop\.ini")
_NAMES_SHOWN = 3


@dataclass(frozen=True)
class Record:
    """Where the trace of one point is. The channel and the segment are None if the table does not give them."""

    file: Path
    channel: str | None = None
    segment: int | None = None

    def __str__(self) -> str:
        return " ".join(str(part) for part in (self.file.name, self.channel, self.segment) if part)


def find_records(
    columns: dict[str, ScanColumn], point_count: int, spec: HydrophoneScanFile, warnings: list[str]
) -> list[Record]:
    """Return the record of each point, from the `columns` "file", "channel" and "segment", or from the folder."""
    cells = {key: [_as_text(cell) for cell in column.values] for key, column in columns.items()}
    for key in cells.keys() - {"file"}:
        if all(cells[key]):
            spec.refuse((key,), f"gives the {key} of every point")
    if "file" in cells:
        if not all(cells["file"]):
            raise InputError(f"names no file for point {cells['file'].index('') + 1}; fill it in, or remove that row.")
        files = [_listed_file(name, spec) for name in cells["file"]]
    else:
        files = _files_in_folder(spec, point_count, warnings)
    segments = cells.get("segment", [""] * point_count)
    if bad := [cell for cell in segments if not re.fullmatch(r"([1-9]\d{0,5})?", cell)]:
        raise InputError(f"has the segment '{bad[0]:.20}'; segments are numbered from 1.")
    records = [
        Record(file, channel or None, int(segment) if segment else None)
        for file, channel, segment in zip(files, cells.get("channel", [""] * point_count), segments, strict=True)
    ]
    record, count = Counter(records).most_common(1)[0]
    if count > 1:
        warnings.append(f"lists {record} for {count} points. Give each point its own file, channel or segment.")
    return records


def _as_text(cell: Any) -> str:
    return cell.strip() if isinstance(cell, str) else f"{cell:g}"


def _listed_file(name: str, spec: HydrophoneScanFile) -> Path:
    if spec.folder is not None and PureWindowsPath(name).anchor:
        name = PureWindowsPath(name).name  # The list was written on another computer, and the folder has moved.
    return Path(os.path.abspath((spec.folder or spec.file.parent) / name.replace("\\", "/")))


def _files_in_folder(spec: HydrophoneScanFile, point_count: int, warnings: list[str]) -> list[Path]:
    """Return the files of the folder, or those that match a pattern at its end, in the natural order of their names."""
    assert spec.folder is not None
    folder, pattern = (spec.folder, "*") if spec.folder.is_dir() else (spec.folder.parent, spec.folder.name)
    if not folder.is_dir() or not glob.has_magic(pattern):
        raise InputError(f'there is no folder {spec.folder}; give folder a folder, or a pattern like "run/*.csv".')
    found = [Path(os.path.abspath(path)) for path in folder.glob(pattern) if path.is_file()]
    others = {spec.file, *([spec.calibration.file] if spec.calibration else [])}
    excluded = {Path(os.path.abspath(path)) for path in others} | {samples_file(path) for path in found}
    files = [path for path in found if path not in excluded and not _SYSTEM_FILES.fullmatch(path.name)]
    files.sort(key=lambda path: _natural_key(path.name, r"\d+"))
    if len(files) != point_count:
        names = [path.name for path in files]
        listing = f" ({', '.join(names if len(names) < 5 else [*names[:2], '…', *names[-2:]])})" if names else ""
        raise InputError(
            f"lists {point_count} points, but {spec.folder} has {len(files)} files{listing}. Choose the traces with a "
            f'pattern, like folder = "{folder.name}/C1*.csv", or add a column that names the file of each point.'
        )
    kinds = {re.sub(r"\d+", "0", path.name.lower()): path.name for path in files}
    by_decimals = sorted(files, key=lambda path: _natural_key(path.name, r"\d+(?:\.\d+)?"))
    if len(kinds) > 1 or by_decimals != files:
        warnings.append(
            f"the names in {folder} are not simply numbered, and were taken in the order "
            f"{first_few([path.name for path in files])}. If that is not the order of the points, add "
            "a column that names the file of each."
        )
    return files


def _natural_key(name: str, number: str) -> list[Any]:
    """Return a key that sorts the parts of a name that match the pattern `number` by value: 2 comes before 10."""
    parts = re.split(f"({number})", name.lower())
    return [[float(part) if index % 2 else part for index, part in enumerate(parts)], name]


def samples_file(path: Path) -> Path:
    """Return the second file of a Rohde & Schwarz pair, in which the samples are. It need not exist."""
    return path.with_suffix(f".Wfm{path.suffix}")


def load_traces(records: list[Record], spec: HydrophoneScanFile, warnings: list[str]) -> list[Trace]:
    """Return the trace of each record. A file is read once, however many of its channels or segments are used."""
    sheet = None if is_workbook(spec.file) else spec.sheet
    keys = {key: value for key, value in spec.stated().items() if key in TraceFile.model_fields} | {"sheet": sheet}
    common = TraceFile(**keys)
    specs = [common.model_copy(update={key: cell for key, cell in vars(record).items() if cell}) for record in records]
    indices_by_file: dict[Path, list[int]] = {}
    for index, record in enumerate(records):
        indices_by_file.setdefault(record.file, []).append(index)

    uncalibrated = {"calibration": None, "sensitivity": 1.0} if spec.calibration else {}
    by_index: dict[int, Trace] = {}
    for file, indices in indices_by_file.items():
        with reading(file):
            acquisition = read_acquisition(DataFile(file, sheet), spec.time_unit, spec.interval)
        by_index |= {index: load_trace(specs[index].model_copy(update=uncalibrated), acquisition) for index in indices}
    traces = [by_index[index] for index in range(len(records))]
    warnings += _grouped_warnings(records, traces)
    if spec.calibration:
        traces = _with_certificate(traces, specs, warnings)
    return traces


def _with_certificate(volts: list[Trace], specs: list[TraceFile], warnings: list[str]) -> list[Trace]:
    """Calibrate the strongest trace, and give all others its scale and its frequency response.

    A trace's scale is the sensitivity at its strongest frequency, which for a weak one may be that of its noise.
    """
    index = int(np.argmax([np.ptp(trace.values) for trace in volts]))
    strongest = load_trace(specs[index])
    new_warnings = [warning for warning in strongest.warnings if warning not in volts[index].warnings]
    warnings += [warning.removeprefix(f"{specs[index].file}: ") for warning in new_warnings]
    traces = []
    for trace in volts:
        assert trace.conversion is not None and strongest.conversion is not None
        conversion = replace(trace.conversion, factor=strongest.conversion.factor)
        values = trace.values * (conversion.scale / trace.conversion.scale)
        traces.append(
            replace(strongest, time=trace.time, values=values, warnings=trace.warnings, conversion=conversion)
        )
    return traces


def _grouped_warnings(records: list[Record], traces: list[Trace]) -> Iterator[str]:
    """Yield each kind of warning once, with the traces that it concerns. Warnings of a kind differ only in numbers."""
    groups: dict[str, tuple[str, list[Record]]] = {}
    for record, trace in zip(records, traces, strict=True):
        messages = [warning.removeprefix(f"{record.file}: ") for warning in trace.warnings]
        if not trace.unit:
            messages.append('states no unit, so it is taken as Pa. Confirm with unit = "Pa".')
        for message in messages:
            groups.setdefault(re.sub(r"\d[\d.e+-]*", "", message), (message, []))[1].append(record)
    for message, group in groups.values():
        yield f"{len(group)} of its {len(records)} traces ({first_few(dict.fromkeys(group))}): {message}"


def first_few(things: Collection[object]) -> str:
    return ", ".join([*map(str, list(things)[:_NAMES_SHOWN]), *["…"] * (len(things) > _NAMES_SHOWN)])
