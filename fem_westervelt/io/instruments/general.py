"""The general reader: from any table with its headings to times and channels."""

import re

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...quantities.units import convert, split
from ..tables import headers
from ..tables.headers import Column
from ..tables.table import Table
from .waveform import Waveform

_TIME_UNITS = ("s", "ms", "us", "ns", "ps")
_TIME_NAME = re.compile(
    r"t(_?(array|vec|vector|axis))?|(.*[\s_])?(times?|zeit|temps|tiempo)([\s_].*|vec|axis|base)?|timestamps?|x-axis"
)
_INDEX_NAME = re.compile(r"index|idx|samples?|sequence|points?|no\.?|nr\.?|n|i|#|unnamed: 0")
_VOLTAGE_NAME = re.compile(r"ampl|(ch|chan|channel|c|math|ref)[\s_]*(\d|[a-h])|volt.*")
_ORIGIN = re.compile(r"t|(time|trigger|trig|horizontal|x|h)(delay|offset|position|pos|point|origin)|delay|starttime")
_KEYS = {
    "interval": (
        "increment",
        "sampleinterval",
        "samplinginterval",
        "sampleperiod",
        "tinterval",
        "interval",
        "dt",
        "xincr",
        "xincrement",
        "xinc",
        "tinc",
        "deltat",
    ),
    "rate": ("samplerate", "samplingrate", "samplingfrequency", "fs"),
    "start": ("start", "tstart", "t0", "x0", "xzero", "xorigin", "xorg", "xstart"),
    "time_unit": ("horizontalunits", "horizontalunit", "xunits", "xunit", "timeunit", "timeunits"),
    "unit": ("verticalunits", "verticalunit", "yunits", "yunit", "unit", "units"),
}


def waveform(table: Table, time_unit: str | None, interval: float | None) -> Waveform:
    values, columns, found = table.values, headers.columns(table), headers.settings(table)
    stated = {meaning: next((found[key] for key in keys if key in found), None) for meaning, keys in _KEYS.items()}
    if len(values) < 2:
        raise InputError("has fewer than 2 samples; check that the export is complete.")
    has_interval = stated["interval"] or stated["rate"] or interval
    if (
        has_interval
        and len(columns) > 1
        and _is_a_count(values[:, 0])
        and columns[0].unit not in _TIME_UNITS
        and not stated["time_unit"]
    ):
        columns = [Column("index"), *columns[1:]]
    if table.gap and not any(_TIME_NAME.fullmatch(column.word) for column in columns):
        table.require_columns()  # it may be the times that are missing
    time_column = _time_column(values, columns, has_interval)
    counters = [
        index for index, column in enumerate(columns) if index != time_column and _counts_rows(values, index, column)
    ]

    warnings = [f"the column '{name:.30}' holds no numbers, and was passed over." for name in table.unread]
    if time_column is None:
        if not counters and not table.gap:
            table.require_whole()
        warnings += [] if stated["start"] else _unused_origins(found)
        step = _interval(stated, interval, time_unit)
        index = values[:, counters[0]] if counters else np.arange(len(values))
        time = (_setting(stated["start"], "s") or 0.0) + step * index
    elif interval is not None:
        raise InputError("has its own column of times; remove interval.")
    else:
        unit = columns[time_column].unit or _unit_of(stated["time_unit"])
        time = values[:, time_column] * headers.factor(unit, time_unit, "s", "time_unit")

    kept = [index for index in range(len(columns)) if index != time_column and index not in counters]
    if not kept:
        table.require_columns()
        raise InputError("has times but no channel; export the signal too.")
    own_units = headers.of_each_channel(table, _KEYS["unit"], [columns[index].name for index in kept])
    channels = [
        Column(columns[index].name, columns[index].unit or _unit_of(own or stated["unit"]))
        for index, own in zip(kept, own_units, strict=True)
    ]
    in_volts = bool(table.beside) or any(_VOLTAGE_NAME.fullmatch(column.word) for column in channels)
    in_volts = in_volts or ("tinterval" in found and time_column is None)
    try:
        time, segments, of_times = _segments(time, values[:, kept])
    except InputError:
        table.require_whole()  # which can name the line
        raise
    return Waveform(time, segments, channels, in_volts, warnings + of_times, table.gap)


def _unused_origins(settings: dict[str, str]) -> list[str]:
    """Settings that may say when the trace starts, though instruments differ in how. A bare T is a temperature."""
    return [
        f"has no times, and is taken to start at 0 although it states {key} = {value:.20}. If it does not, give delay."
        for key, value in settings.items()
        if _ORIGIN.fullmatch(key) and re.match(r"[-+]?[0.,]*[1-9]", value) and (key != "t" or value.endswith("s"))
    ]


def _unit_of(setting: str | None) -> str | None:
    return setting and (headers.known_unit(setting) or setting)


def _counts_rows(values: Array, index: int, column: Column) -> bool:
    plausible = _INDEX_NAME.fullmatch(column.word) or (index == 0 and column.word in ("", "x") and not column.unit)
    return bool(plausible) and values.shape[1] > 1 and _is_a_count(values[:, index])


def _is_a_count(values: Array) -> bool:
    """Rows may have been taken out."""
    steps = np.diff(values)
    return bool((steps >= 1).all() and (steps % 1 == 0).all() and np.mean(steps == 1) > 0.9)


def _time_column(values: Array, columns: list[Column], has_interval: object) -> int | None:
    for index, column in enumerate(columns):
        if _TIME_NAME.fullmatch(column.word) or column.unit in _TIME_UNITS:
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


def _setting(text: str | None, unit: str) -> float | None:
    if text is None:
        return None
    try:
        number, own = split(text.replace(",", "."))
        if rate := re.fullmatch(r"([kmg]?)(hz|s/s|sa/s|samples/s)", own.lower()):
            own = {"m": "M", "g": "G"}.get(rate[1], rate[1]) + "Hz"
        return convert(number, headers.known_unit(own) or own or unit, unit)
    except InputError:
        raise InputError(
            f"cannot read the setting '{text:.30}' in the header as a value in {unit}; mend or remove it."
        ) from None


def _interval(stated: dict[str, str | None], given: float | None, time_unit: str | None) -> float:
    if time_unit is not None:
        raise InputError("has no column of times; remove time_unit.")
    own = _setting(stated["interval"], "s")
    if own is None and (rate := _setting(stated["rate"], "Hz")):
        own = 1 / rate
    if own and given and abs(own / given - 1) > 1e-6:
        raise InputError(f"states an interval of {own:g} s, not {given:g} s; remove interval.")
    if not (step := own or given) or step < 0:
        raise InputError('has no times. Give the time between samples, like interval = "2 ns".')
    return step


def _segments(time: Array, values: Array) -> tuple[Array, Array, list[str]]:
    """Split where the time starts again."""
    if (np.diff(time) < 0).all():
        time, values = time[::-1], values[::-1]
    restarts = np.flatnonzero(np.diff(time) < 0) + 1
    length = restarts[0] if len(restarts) else len(time)
    step = (time[length - 1] - time[0]) / max(length - 1, 1)
    if len(time) % length or np.ptp(time.reshape(-1, length), axis=0).max() > 2 * step or length < 2:
        raise InputError(
            f"the time goes back at sample {length + 1}, but not as in equal segments; sort or split the file."
        )
    time, values, warnings = time[:length], values.reshape(-1, length, values.shape[1]), []
    if repeats := np.flatnonzero(np.diff(time) == 0).tolist():
        even = np.linspace(time[0], time[-1], length)
        if len(repeats) < max(3, length / 50) or not step or np.abs(time - even).max() > np.diff(time).max():
            raise InputError(
                f"the time {time[repeats[0]]:g} s stands twice, at sample {repeats[0] + 2}; remove the repeat."
            )
        time = even
        warnings.append("the times are rounded so that they repeat; they were taken as evenly spaced.")
    return time, values, warnings
