"""Reading a hydrophone's scan: its points, and the trace or the measured values at each."""

import math
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ....errors import InputError
from ....quantities.hydrophone_scan import HydrophoneScan
from ....quantities.signatures import takes_keys
from ...tables.containers import is_workbook
from ...tables.data_file import DataFile
from ...tables.scan_headings import RECORD_COLUMNS, quantity_of
from ...tables.scan_table import ScanColumn, read_scan_table
from ...text import as_path, prefixing_errors, reading
from ..calibration import read_calibration
from . import soniq
from .coordinates import Coordinates, place_coordinates
from .keys import HydrophoneScanFile
from .traces import find_records, first_few, load_traces, samples_file
from .values import calibrate, read_values

_TRACE_KEYS = ("channel", "segment", "time_unit", "interval", "delay", "window", "offset")
_CONVERSION_KEYS = ("unit", "phase_unit", "polarity", "gain", "sensitivity", "calibration", "uncertainty", "frequency")
_ROW_NUMBER = re.compile(r"|index|idx|points?|pt|no\.?|nr\.?|n|i|id|#|step|unnamed: 0")


@dataclass(frozen=True, eq=False)
class LoadedScan:
    """A scan, with what else a case or `inspect` needs to know of its file.

    Attributes:
        columns: The column that each measured quantity, or the names of the traces, came from.
        files: The files of the traces.
        in_volts: Whether the data are still voltages, for want of a sensitivity.
        frequency: The frequency at which a calibration was read for measured values, in Hz.
    """

    scan: HydrophoneScan
    coordinates: Coordinates
    columns: dict[str, ScanColumn]
    files: list[Path] = field(default_factory=list)
    in_volts: bool = False
    frequency: float | None = None

    def in_pascals(self) -> HydrophoneScan:
        """Return the scan, or raise an `InputError` if it is not calibrated."""
        if self.in_volts:
            certificate = 'calibration = "FILE"' + ("" if self.scan.traces else " with its frequency")
            raise InputError(f'is in volts; add sensitivity = "50 nV/Pa", or {certificate}.')
        for trace in self.scan.traces:
            trace.require("Pa")
        return self.scan


@takes_keys(HydrophoneScanFile)
def read_hydrophone_scan(file: str | os.PathLike[str], **keys: Any) -> HydrophoneScan:
    """Read a table of points or an Onda Soniq file, for `Hydrophone(scan=...)`.

    Args:
        keys: As in a case file: `axes`, `columns`, `folder`, `length_unit`, `phase_unit` and `frequency`, and those of
            `read_trace`, which apply to every trace.
    """
    spec = HydrophoneScanFile(file=as_path(file, "file"), **keys)
    loaded = load_hydrophone_scan(spec)
    with prefixing_errors(spec.file):
        scan = loaded.in_pascals()
    doubts = [f"{spec.file}: {loaded.coordinates.doubt}"] if loaded.coordinates.doubt else []
    return replace(scan, warnings=(*scan.warnings, *doubts))


def load_hydrophone_scan(spec: HydrophoneScanFile) -> LoadedScan:
    if spec.file.is_dir():
        raise InputError(
            f'{spec.file}: is a folder. Name the list of positions as file, and add folder = "{spec.file.name}".'
        )
    with reading(spec.file):
        file = DataFile(spec.file, spec.sheet if is_workbook(spec.file) else None)
        tank = soniq.read_soniq(file) if soniq.recognises(file) else None
        choices = spec.columns or {}
        record_choices = [choices[key] for key in RECORD_COLUMNS if key in choices]
        table = tank.table if tank else read_scan_table(file, record_choices, spec.axes is not None)
        chosen = {key: table.find(choice, f"columns.{key}") for key, choice in choices.items()}
        coordinates = place_coordinates(table, spec)
        taken = [*coordinates.columns.values(), *coordinates.unused, *chosen.values()]
        others = _without(table.columns, taken)
        warnings = [*table.warnings, *coordinates.warnings]

        records = _record_columns(others, chosen)
        chosen = {key: column for key, column in chosen.items() if key not in RECORD_COLUMNS}
        if "file" in records or spec.folder is not None:
            if chosen:
                raise InputError(f"gives either traces or measured values; remove columns.{min(chosen)}.")
            loaded = _with_traces(spec, coordinates, records, warnings)
        else:
            spec.refuse(_TRACE_KEYS if file.sheet else ("sheet", *_TRACE_KEYS), "lists no traces")
            loaded = _with_values(spec, coordinates, others, chosen, tank, warnings)
        if not chosen:  # Whoever names the quantities has seen the other columns.
            warnings += _unread_warnings(_without(others, list(loaded.columns.values())), loaded.scan.has_data)
        if not loaded.scan.has_data:
            spec.refuse(_CONVERSION_KEYS, "has only coordinates, and no folder of traces is given")
    scan = replace(loaded.scan, warnings=tuple(f"{spec.file}: {warning}" for warning in dict.fromkeys(warnings)))
    return replace(loaded, scan=scan)


def _without(columns: list[ScanColumn], taken: list[ScanColumn]) -> list[ScanColumn]:
    numbers = {column.number for column in taken}
    return [column for column in columns if column.number not in numbers]


def _record_columns(candidates: list[ScanColumn], chosen: dict[str, ScanColumn]) -> dict[str, ScanColumn]:
    """Return the columns of files, channels and segments that the table has."""
    columns = {}
    for key in RECORD_COLUMNS:
        found = [chosen[key]] if key in chosen else [column for column in candidates if quantity_of(column) == key]
        if len(found) > 1:
            raise InputError(f"has several columns of {key}s; choose one, like columns.{key} = {found[0].number}.")
        if found:
            columns[key] = found[0]
    return columns


def _unread_warnings(columns: list[ScanColumn], has_data: bool) -> list[str]:
    """Warn of the columns that were not read, but may hold a measurement. If no other does, refuse them."""
    unread = [column for column in columns if not _is_row_number(column) and not (has_data and _is_note(column))]
    if not has_data and (numeric := [column for column in unread if not column.is_text]):
        raise InputError(
            f"has the column {numeric[0]}, but it is not clear what that holds. Say so by its heading or number, like "
            f"columns = {{ amplitude = {numeric[0].number} }}; the others are phase, harmonic_2, intensity, "
            "peak_positive, peak_negative, peak_to_peak, rms and file."
        )
    advice = "" if has_data else " If one names the traces, give its heading as columns.file."
    return [f"these columns were passed over: {first_few(unread)}.{advice}"] if unread else []


def _is_row_number(column: ScanColumn) -> bool:
    return bool(_ROW_NUMBER.fullmatch(column.lower_name)) and (column.is_text or bool(all(np.diff(column.values) == 1)))


def _is_note(column: ScanColumn) -> bool:
    return column.is_text and quantity_of(column) in (None, *RECORD_COLUMNS)


def _with_traces(
    spec: HydrophoneScanFile, coordinates: Coordinates, columns: dict[str, ScanColumn], warnings: list[str]
) -> LoadedScan:
    spec.refuse(("phase_unit", "frequency"), "lists traces, and no measured values")
    records = find_records(columns, len(coordinates.points), spec, warnings)
    traces = load_traces(records, spec, warnings)
    in_volts = [record for record, trace in zip(records, traces, strict=True) if trace.unit == "V"]
    if 0 < len(in_volts) < len(traces):
        raise InputError(f"has only some traces in volts, such as {in_volts[0]}; save them all in one unit.")
    files = list(dict.fromkeys(record.file for record in records))
    files += [samples for samples in map(samples_file, files) if samples.is_file()]
    return LoadedScan(HydrophoneScan(coordinates.points, traces), coordinates, columns, files, bool(in_volts))


def _with_values(
    spec: HydrophoneScanFile,
    coordinates: Coordinates,
    candidates: list[ScanColumn],
    chosen: dict[str, ScanColumn],
    tank: soniq.SoniqScan | None,
    warnings: list[str],
) -> LoadedScan:
    if not chosen and all(column.is_text or quantity_of(column) is None for column in candidates):
        return LoadedScan(HydrophoneScan(coordinates.points), coordinates, {})
    measured = read_values(candidates, chosen, spec)
    calibration, frequency = read_calibration(spec.calibration) if spec.calibration else None, spec.frequency
    if tank and measured.in_volts:
        frequency = frequency or tank.frequency
        if not (calibration or spec.sensitivity):
            calibration = tank.calibration
        if tank.is_inverted and not spec.polarity:
            spec = spec.model_copy(update={"polarity": -1})
            warnings.append(
                "marks the hydrophone as inverted, so its negative peak voltage was taken as the positive peak "
                "pressure. Confirm with polarity = -1, or give polarity = 1 if Soniq has turned the signal over."
            )
    if calibration is None:
        spec.refuse(("frequency",), "is read with no calibration over frequency")
    measured = calibrate(measured, spec, calibration, frequency)
    warnings += measured.warnings
    uncertainty = math.hypot(spec.uncertainty, calibration.uncertainty if calibration else 0)
    scan = HydrophoneScan(coordinates.points, (), measured.values, uncertainty, conversion=measured.conversion)
    return LoadedScan(scan, coordinates, measured.columns, [], measured.in_volts, frequency if calibration else None)
