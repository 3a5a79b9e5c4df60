"""The reader of Rohde & Schwarz's text export: lines like "XStart:-1e-06:" in NAME.csv, and volts in NAME.Wfm.csv."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ...tables.data_file import DataFile
from ...tables.table import Table
from ...text import reading
from ..acquisition import Acquisition, Segment
from ..non_trace import ENVELOPE, NonTrace

_SAMPLES_SUFFIX = ".Wfm.csv"
# The export may or may not include the samples in which the scope's filters settle.
# The header states a length and a start time for either case.
_START_BY_LENGTH = {"signalrecordlength": "xstart", "signalhardwarerecordlength": "hardwarexstart"}


def _parse_settings(path: Path) -> dict[str, str]:
    """Return the settings in the header file of a pair, given either file, or {} if there is no such header file."""
    if path.name.lower().endswith(_SAMPLES_SUFFIX.lower()):
        path = path.with_name(path.name[: -len(_SAMPLES_SUFFIX)] + ".csv")
    text = DataFile(path).head_text if path.is_file() else ""
    settings = {key.lower(): value.strip() for key, value in re.findall(r"(?m)^\W*(\w+):([^:\n]*):", text)}
    return settings if {"resolution", "signalrecordlength", "xstart"} <= settings.keys() else {}


def recognises(file: DataFile) -> bool:
    return file.path.suffix.lower() == ".csv" and bool(_parse_settings(file.path))


def read(file: DataFile) -> Acquisition | Table:
    path = file.path
    settings = _parse_settings(path)
    samples_path = path if path.name.lower().endswith(_SAMPLES_SUFFIX.lower()) else path.with_suffix(_SAMPLES_SUFFIX)
    if not samples_path.is_file():
        raise InputError(f"is one of a pair of Rohde & Schwarz files; copy {samples_path.name} into the same folder.")
    modes = " ".join(settings.get(key, "") for key in ("tracetype", "decimationmode", "tracearithmetics"))
    if re.search(r"(?i)envelope|peak|min_?max", modes):
        return Acquisition.from_segments([NonTrace("", ENVELOPE)])
    with reading(samples_path):
        table = DataFile(samples_path).table
        table.require_complete()

    def numeric_setting(key: str) -> float:
        return float(settings[key].replace(",", "."))

    columns = table.values.T
    interval = numeric_setting("signalresolution" if "signalresolution" in settings else "resolution")
    has_times = len(columns) > 1 and np.median(np.abs(np.diff(columns[0]) / interval - 1)) < 0.5
    volts = columns[1:] if has_times else columns
    if not (volts % 1).any():
        raise InputError("holds raw converter codes; export it again without the option for raw (ADC) data.")
    names = [f"column {index + 1}" for index in range(len(volts))]
    if has_times:
        return replace(table, header_rows=[["time (s)", *(f"{name} (V)" for name in names)]])
    starts = [
        numeric_setting(start_key)
        for length_key, start_key in _START_BY_LENGTH.items()
        if length_key in settings and numeric_setting(length_key) == len(volts[0])
    ]
    if not starts:
        raise InputError(
            f"states {settings['signalrecordlength']} samples, but has {len(volts[0])}; export one whole acquisition."
        )
    return Acquisition.from_segments(
        [Segment(name, "V", starts[0], interval, values) for name, values in zip(names, volts, strict=True)]
    )
