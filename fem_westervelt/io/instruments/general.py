"""The general reader: from any table with its headings to times and channels."""

import re

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..tables import headers
from ..tables.headers import TIME_UNITS, Column
from ..tables.table import Table
from .no_trace import IQ, SPECTRUM, NoTrace, content_by_heading, content_by_mode
from .settings import KEYS, Settings
from .waveform import Channel, Waveform, shifts_of

_INDEX_NAME = re.compile(r"index|idx|samples?|sequence|points?|no\.?|nr\.?|n|i|#|unnamed: 0")
_IQ_SETTING = re.compile(r"iq(cent|span|rbw|band|fft|window|sampl)")
_VOLTAGE_NAME = re.compile(r"ampl|(ch|chan|channel|c|math|ref)[\s_]*(\d|[a-h])|volt.*")


def waveform(table: Table, time_unit: str | None, interval: float | None) -> Waveform:
    values, columns, of_file = table.values, headers.columns(table), headers.settings(table)
    if len(values) < 2:
        raise InputError("has fewer than 2 samples; check that the export is complete.")
    settings = [Settings(of_column, of_file) for of_column in table.column_settings or [{}] * len(columns)]
    states_interval = any(of_column.stated("interval") or of_column.stated("rate") for of_column in settings)
    stated_time_unit = settings[0].stated("time_unit")
    _require_time_domain(columns, of_file, stated_time_unit, states_interval)
    has_interval = states_interval or interval is not None
    is_unitless = columns[0].unit not in TIME_UNITS and not stated_time_unit
    if has_interval and len(columns) > 1 and _is_a_count(values[:, 0]) and is_unitless:
        columns = [Column("index"), *columns[1:]]
    if table.gap and not any(map(headers.is_named_time, columns)):
        table.require_columns()  # it may be the times that are missing
    time_column = _time_column(values, columns, has_interval)
    others = [index for index in range(len(columns)) if index != time_column]
    counters = [index for index in others if _counts_rows(values, index, columns[index])]
    traces, left_out = _traces(table, columns, settings, [index for index in others if index not in counters])

    warnings = [f"the column '{name:.30}' holds no numbers, and was passed over." for name in table.unread]
    if time_column is None:
        if not counters and not table.gap:
            table.require_whole()
        if time_unit is not None:
            raise InputError("has no column of times; remove time_unit.")
        counts = values[:, counters[0]] if counters else np.arange(len(values))
        times = {index: settings[index].times(counts, interval) for index in traces}
        warnings += [warning for index in traces for warning in settings[index].unused_origins()]
    elif interval is not None:
        raise InputError("has its own column of times; remove interval.")
    else:
        unit = settings[time_column].unit_of(columns[time_column], "time_unit")
        times = dict.fromkeys(traces, values[:, time_column] * headers.factor(unit, time_unit, "s", "time_unit"))
    try:
        channels = [_channel(traces[i], times[i], values[:, i], table.segments, warnings) for i in traces]
    except InputError:
        table.require_whole()  # which can name the line
        raise
    in_volts = bool(table.beside) or any(_VOLTAGE_NAME.fullmatch(channel.word) for channel in channels)
    in_volts = in_volts or ("tinterval" in of_file and time_column is None)
    return Waveform(channels, in_volts, [*table.warnings, *dict.fromkeys(warnings)], table.gap, left_out)


def _require_time_domain(
    columns: list[Column], of_file: dict[str, str], time_unit: str | None, states_interval: bool
) -> None:
    """Refuse a table whose rows are no times, before any advice on units could make it pass for a trace."""
    if any(map(_IQ_SETTING.match, of_file)):  # Tektronix calls such a record ANALOG
        raise InputError(NoTrace("", IQ).complaint)
    has_times = any(headers.is_time(column) and not headers.is_frequency(column) for column in columns)
    has_frequencies = any(map(headers.is_frequency, columns))
    if headers.is_frequency(Column("", time_unit)) or (has_frequencies and not (has_times or states_interval)):
        raise InputError(NoTrace("", SPECTRUM).complaint)
    if columns[0].unit in ("m", "cm", "mm", "um") and not has_times:
        raise InputError(
            "holds values against position, and no trace. A curve has the columns x, y, z and pressure; amplitudes "
            "and phases belong in a transducer's scan."
        )


def _traces(
    table: Table, columns: list[Column], settings: list[Settings], candidates: list[int]
) -> tuple[dict[int, Column], dict[str, str]]:
    """Those of the candidate columns that are traces, with their units; and the complaint about all else."""
    if not candidates:
        table.require_columns()
        for name, complaint in table.left_out.items():
            raise InputError(f"the array '{name}' {complaint}")
        raise InputError("has times but no channel; export the signal too.")
    traces, left_out, names = {}, {}, [columns[index].name for index in candidates]
    units, modes = (headers.of_each_channel(table, KEYS[meaning], names) for meaning in ("unit", "mode"))
    for index, name, unit, mode in zip(candidates, names, units, modes, strict=True):
        column = Column(name, settings[index].unit_of(columns[index], of_channel=unit))
        mode = mode or settings[index].stated("mode") or ""
        if content := content_by_mode(mode) or content_by_heading(column, columns):
            left_out[name] = NoTrace(name, content).complaint
        else:
            settings[index].refuse_codes(table.values[:, index])
            traces[index] = column
    if not traces:
        table.require_columns()
        raise InputError(next(iter(left_out.values())))
    return traces, left_out | table.left_out


def _counts_rows(values: Array, index: int, column: Column) -> bool:
    plausible = _INDEX_NAME.fullmatch(column.word) or (index == 0 and column.word in ("", "x") and not column.unit)
    return bool(plausible) and values.shape[1] > 1 and _is_a_count(values[:, index])


def _is_a_count(values: Array) -> bool:
    """Rows may have been taken out."""
    steps = np.diff(values)
    return bool((steps >= 1).all() and (steps % 1 == 0).all() and np.mean(steps == 1) > 0.9)


def _time_column(values: Array, columns: list[Column], has_interval: bool) -> int | None:
    for index, column in enumerate(columns):
        if headers.is_time(column):
            return index
    if len(columns) == 1 or _INDEX_NAME.fullmatch(columns[0].word) or _VOLTAGE_NAME.fullmatch(columns[0].word):
        return None
    if _counts_rows(values, 0, columns[0]) and len(columns) > 2 and (np.diff(values[:, 1]) > 0).all():
        raise InputError("has a column that counts the rows and no heading 'time'; head the column of times so.")
    rising = np.diff(values, axis=0) >= 0
    if not rising[:, 0].all() and (even := [n for n in range(1, len(columns)) if _is_even(values[:, n])]):
        raise InputError(
            f"has no heading 'time', and column {even[0] + 1} looks more like it than the first; head it so."
        )
    if rising[:, 0].mean() > 0.9 or not rising[:, 0].any():
        return 0
    if has_interval:
        return None
    raise InputError("has no column of times: the first does not increase. Head that column 'time', or give interval.")


def _is_even(values: Array) -> bool:
    steps = np.diff(values)
    return len(steps) > 3 and bool(steps.min() > 0.99 * steps.max() > 0)


def _channel(column: Column, time: Array, values: Array, segments: int, warnings: list[str]) -> Channel:
    """Split into so many `segments`, or else where the time starts again. This may add to the `warnings`."""
    if (np.diff(time) < 0).all():
        time, values = time[::-1], values[::-1]
    restarts = np.flatnonzero(np.diff(time) < 0) + 1
    length = len(time) // segments if segments else restarts[0] if len(restarts) else len(time)
    step = (time[length - 1] - time[0]) / max(length - 1, 1)
    if not len(time) % length and length > 1 and not (restarts % length).any():
        lags = time.reshape(-1, length) - time[:length]
        if np.abs(lags - lags[:, :1] * bool(segments)).max() <= 2 * step:
            shifts = shifts_of(lags.mean(axis=1), step * (length - 1))
            time = _without_repeats(time[:length], warnings)
            return Channel(column.name, column.unit, time=time, values=values.reshape(-1, length), shifts=shifts)
    sample = next(iter(restarts), length) + 1
    raise InputError(f"the time goes back at sample {sample}, but not as in equal segments; sort or split the file.")


def _without_repeats(time: Array, warnings: list[str]) -> Array:
    if not (repeats := np.flatnonzero(np.diff(time) == 0).tolist()):
        return time
    even = np.linspace(time[0], time[-1], len(time))
    if len(repeats) < max(3, len(time) / 50) or not np.ptp(time) or np.abs(time - even).max() > np.diff(time).max():
        raise InputError(
            f"the time {time[repeats[0]]:g} s stands twice, at sample {repeats[0] + 2}; remove the repeat."
        )
    warnings.append("the times are rounded so that they repeat; they were taken as evenly spaced.")
    return even
