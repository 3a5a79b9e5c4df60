"""The generic reader, which finds the times and the channels in any table from its headings and settings."""

import re

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..tables import headers
from ..tables.arrays import refuse_skipped_arrays
from ..tables.headers import TIME_UNITS, Column
from ..tables.scan_headings import is_scan
from ..tables.table import Table
from .acquisition import Acquisition, Channel, segment_offsets
from .non_trace import IQ, SCAN_IS_NO_TRACE, SPECTRUM, content_by_heading, content_by_mode, non_trace_error
from .settings import SETTING_KEYS, ColumnSettings

_INDEX_NAME = re.compile(r"index|idx|samples?|sequence|points?|no\.?|nr\.?|n|i|#|unnamed: 0")
_IQ_SETTING = re.compile(r"iq(cent|span|rbw|band|fft|window|sampl)")
_VOLTAGE_NAME = re.compile(r"ampl|(ch|chan|channel|c|math|ref)[\s_]*(\d|[a-h])|volt.*")
_MOSTLY = 0.9  # A column counts or rises if this fraction of its steps do, since rows may be missing or out of order.


def acquisition_from_table(table: Table, time_unit: str | None, interval: float | None) -> Acquisition:
    """Return the channels of a table. `time_unit` and `interval` (s) are the user's, for a file that lacks them."""
    values = table.values
    if len(values) < 2:
        raise InputError("has fewer than 2 samples; check that the export is complete.")
    columns = headers.columns(table)
    file_settings = headers.settings(table)
    settings = [ColumnSettings(specific, file_settings) for specific in table.column_settings or [{}] * len(columns)]
    file_has_interval = any(setting.get("interval") or setting.get("rate") for setting in settings)
    file_time_unit = settings[0].get("time_unit")
    _require_time_domain(table, columns, file_settings, file_time_unit, file_has_interval)

    has_interval = file_has_interval or interval is not None
    has_time_unit = columns[0].unit in TIME_UNITS or file_time_unit
    if has_interval and not has_time_unit and len(columns) > 1 and _is_counter(values[:, 0]):
        columns = [Column("index"), *columns[1:]]  # Whatever its heading, this column holds sample numbers.
    if not any(map(headers.is_named_time, columns)):
        table.require_all_columns()  # The lost column may be that of the times.
    time_index = _find_time_column(values, columns, has_interval)
    others = [index for index in range(len(columns)) if index != time_index]
    counters = [index for index in others if _is_index_column(values, index, columns[index])]
    traces, skipped = _select_traces(table, columns, settings, [index for index in others if index not in counters])

    warnings = [
        f"the column '{name:.30}' holds no numbers, and was passed over." for name in table.non_numeric_headings
    ]
    if time_index is None:
        if not counters and not table.column_error:
            table.require_complete()
        if time_unit is not None:
            raise InputError("has no column of times; remove time_unit.")
        sample_numbers = values[:, counters[0]] if counters else np.arange(len(values))
        times = {index: settings[index].times(sample_numbers, interval) for index in traces}
        warnings += [warning for index in traces for warning in settings[index].ignored_origin_warnings()]
    elif interval is not None:
        raise InputError("has its own column of times; remove interval.")
    else:
        file_unit = settings[time_index].unit_of(columns[time_index], "time_unit")
        to_seconds = headers.unit_factor(file_unit, time_unit, "s", "time_unit")
        times = dict.fromkeys(traces, values[:, time_index] * to_seconds)
    try:
        channels = [_split_segments(traces[i], times[i], values[:, i], table.segment_count, warnings) for i in traces]
    except InputError:
        table.require_complete()  # If a lost row is the cause, this error is better, since it names the line.
        raise
    is_oscilloscope_export = (
        bool(table.side_rows)
        or any(_VOLTAGE_NAME.fullmatch(channel.lower_name) for channel in channels)
        or ("tinterval" in file_settings and time_index is None)
    )
    warnings = [*table.warnings, *dict.fromkeys(warnings)]
    return Acquisition(channels, is_oscilloscope_export, warnings, table.column_error, skipped)


def _require_time_domain(
    table: Table, columns: list[Column], file_settings: dict[str, str], time_unit: str | None, file_has_interval: bool
) -> None:
    """Refuse IQ data, spectra and spatial profiles, before any advice on units could make them pass for a trace."""
    if any(map(_IQ_SETTING.match, file_settings)):  # Tektronix labels IQ data ANALOG, so only their settings show it.
        raise InputError(non_trace_error(IQ))
    has_times = any(headers.is_time(column) and not headers.is_frequency(column) for column in columns)
    has_frequencies = any(map(headers.is_frequency, columns))
    if headers.is_frequency(Column("", time_unit)) or (has_frequencies and not (has_times or file_has_interval)):
        raise InputError(non_trace_error(SPECTRUM))
    if not has_times and is_scan(table):
        raise InputError(SCAN_IS_NO_TRACE)


def _select_traces(
    table: Table, columns: list[Column], settings: list[ColumnSettings], candidates: list[int]
) -> tuple[dict[int, Column], dict[str, str]]:
    """Return by index the candidate columns that are traces, with their units, and by name an error for all else."""
    if not candidates:
        table.require_all_columns()
        refuse_skipped_arrays(table.skipped)
        raise InputError("has times but no channel; export the signal too.")
    names = [columns[index].name for index in candidates]
    units = headers.setting_per_channel(table, SETTING_KEYS["unit"], names)
    modes = headers.setting_per_channel(table, SETTING_KEYS["mode"], names)
    traces, skipped = {}, {}
    for index, name, unit, mode in zip(candidates, names, units, modes, strict=True):
        column = Column(name, settings[index].unit_of(columns[index], channel_unit=unit))
        mode = mode or settings[index].get("mode") or ""
        if content := content_by_mode(mode) or content_by_heading(column, columns):
            skipped[name] = non_trace_error(content)
        else:
            settings[index].refuse_adc_codes(table.values[:, index])
            traces[index] = column
    if not traces:
        table.require_all_columns()
        raise InputError(next(iter(skipped.values())))
    return traces, skipped | table.skipped


def _is_index_column(values: Array, index: int, column: Column) -> bool:
    """Return whether both the heading and the values of a column suggest that it numbers the samples."""
    is_unlabelled_first = index == 0 and column.lower_name in ("", "x") and not column.unit
    has_index_heading = bool(_INDEX_NAME.fullmatch(column.lower_name)) or is_unlabelled_first
    return has_index_heading and values.shape[1] > 1 and _is_counter(values[:, index])


def _is_counter(values: Array) -> bool:
    """Return whether the values rise in whole steps, mostly of 1."""
    steps = np.diff(values)
    return bool((steps >= 1).all() and (steps % 1 == 0).all() and np.mean(steps == 1) > _MOSTLY)


def _find_time_column(values: Array, columns: list[Column], has_interval: bool) -> int | None:
    """Return the index of the column of times, or None. Without a heading to go by, only the first column can be it."""
    for index, column in enumerate(columns):
        if headers.is_time(column):
            return index
    first_name = columns[0].lower_name
    if len(columns) == 1 or _INDEX_NAME.fullmatch(first_name) or _VOLTAGE_NAME.fullmatch(first_name):
        return None
    if _is_index_column(values, 0, columns[0]) and len(columns) > 2 and (np.diff(values[:, 1]) > 0).all():
        raise InputError("has a column that counts the rows and no heading 'time'; head the column of times so.")
    rises = np.diff(values[:, 0]) >= 0
    if not rises.all():
        for index in range(1, len(columns)):
            if _is_evenly_spaced(values[:, index]):
                raise InputError(
                    f"has no heading 'time', and column {index + 1} looks more like it than the first; head it so."
                )
    if rises.mean() > _MOSTLY or not rises.any():
        return 0
    if has_interval:
        return None
    raise InputError("has no column of times: the first does not increase. Head that column 'time', or give interval.")


def _is_evenly_spaced(values: Array) -> bool:
    steps = np.diff(values)
    return len(steps) > 3 and bool(steps.min() > 0.99 * steps.max() > 0)


def _split_segments(column: Column, time: Array, values: Array, segment_count: int, warnings: list[str]) -> Channel:
    """Split a column into `segment_count` equal segments or, if that is 0, wherever the time starts again.

    Any warning is appended to `warnings`.
    """
    if (np.diff(time) < 0).all():
        time, values = time[::-1], values[::-1]
    restarts = np.flatnonzero(np.diff(time) < 0) + 1
    first_restart = restarts[0] if len(restarts) else len(time)
    length = len(time) // segment_count if segment_count else first_restart
    if length > 1 and len(time) % length == 0 and (restarts % length == 0).all():
        interval = (time[length - 1] - time[0]) / (length - 1)
        lags = time.reshape(-1, length) - time[:length]
        # Segments that the header declares may each start at any time. Others must repeat the times of the first.
        deviations = lags - lags[:, :1] if segment_count else lags
        if np.abs(deviations).max() <= 2 * interval:
            return Channel(
                column.name,
                column.unit,
                time=_undo_rounding(time[:length], warnings),
                values=values.reshape(-1, length),
                time_offsets=segment_offsets(lags.mean(axis=1), interval * (length - 1)),
            )
    sample = next(iter(restarts), length) + 1
    raise InputError(f"the time goes back at sample {sample}, but not as in equal segments; sort or split the file.")


def _undo_rounding(time: Array, warnings: list[str]) -> Array:
    """Return evenly spaced times if rounding made many of them repeat. A few repeats are damage, and are refused."""
    repeats = np.flatnonzero(np.diff(time) == 0)
    if not len(repeats):
        return time
    even = np.linspace(time[0], time[-1], len(time))
    if len(repeats) < max(3, len(time) / 50) or not np.ptp(time) or np.abs(time - even).max() > np.diff(time).max():
        raise InputError(
            f"the time {time[repeats[0]]:g} s stands twice, at sample {repeats[0] + 2}; remove the repeat."
        )
    warnings.append("the times are rounded so that they repeat; they were taken as evenly spaced.")
    return even
