"""Rohde & Schwarz's pair of text files: NAME.csv has lines like "XStart:-1e-06:", and NAME.Wfm.csv the volts."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ...tables.source import Source
from ...tables.table import Table
from ...text import reading
from ..no_trace import ENVELOPE, NoTrace
from ..waveform import Record, Waveform, from_records

_SAMPLES = ".Wfm.csv"
# The export may or may not include the samples in which the scope's filters settle.
_START_BY_LENGTH = {"signalrecordlength": "xstart", "signalhardwarerecordlength": "hardwarexstart"}


def _settings(path: Path) -> dict[str, str]:
    """Those of the description that belongs to either file of a pair; none if there is no such description."""
    if path.name.lower().endswith(_SAMPLES.lower()):
        path = path.with_name(path.name[: -len(_SAMPLES)] + ".csv")
    text = Source(path).text if path.is_file() else ""
    stated = {key.lower(): value.strip() for key, value in re.findall(r"(?m)^\W*(\w+):([^:\n]*):", text)}
    return stated if {"resolution", "signalrecordlength", "xstart"} <= stated.keys() else {}


def recognises(source: Source) -> bool:
    return source.path.suffix.lower() == ".csv" and bool(_settings(source.path))


def read(source: Source) -> Waveform | Table:
    stated, path = _settings(source.path), source.path
    samples = path if path.name.lower().endswith(_SAMPLES.lower()) else path.with_suffix(_SAMPLES)
    if not samples.is_file():
        raise InputError(f"is one of a pair of Rohde & Schwarz files; copy {samples.name} into the same folder.")
    modes = " ".join(stated.get(key, "") for key in ("tracetype", "decimationmode", "tracearithmetics"))
    if re.search(r"(?i)envelope|peak|min_?max", modes):
        return from_records([NoTrace("", ENVELOPE)])
    with reading(samples):
        table = Source(samples).table
        table.require_whole()

    def number(key: str) -> float:
        return float(stated[key].replace(",", "."))

    columns, interval = table.values.T, number("signalresolution" if "signalresolution" in stated else "resolution")
    has_times = len(columns) > 1 and np.median(np.abs(np.diff(columns[0]) / interval - 1)) < 0.5
    volts = columns[int(has_times) :]
    if not (volts % 1).any():
        raise InputError("holds raw converter codes; export it again without the option for raw (ADC) data.")
    if has_times:
        return replace(table, above=[["time (s)", *(f"column {place + 1} (V)" for place in range(len(volts)))]])
    starts = [
        number(start) for key, start in _START_BY_LENGTH.items() if key in stated and number(key) == len(volts[0])
    ]
    if not starts:
        raise InputError(
            f"states {stated['signalrecordlength']} samples, but has {len(volts[0])}; export one whole acquisition."
        )
    return from_records(
        [Record(f"column {place + 1}", "V", starts[0], interval, values) for place, values in enumerate(volts)]
    )
