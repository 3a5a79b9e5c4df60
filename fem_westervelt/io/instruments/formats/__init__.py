"""A reader for each known format. Each has `recognises(source)` and `read(source)`; `general` takes the rest.

`read` returns a `Waveform`, or a `Table` if the general reader is to find its times and channels.
"""

import importlib
from types import ModuleType

from ....errors import InputError
from ...tables.source import Source
from ...tables.table import Table
from .. import general
from ..waveform import Waveform

FORMATS = [
    "gw_instek",
    "keysight_arrays",
    "keysight_bin",
    "keysight_segments",
    "keysight_y_values",
    "labview_tdms",
    "lecroy_trc",
    "rigol_binary",
    "rigol_increments",
    "rohde_schwarz",
    "rohde_schwarz_text",
    "tektronix_isf",
    "tektronix_mathcad",
    "tektronix_wfm",
]


def readers() -> list[ModuleType]:
    return [importlib.import_module(f".{name}", __name__) for name in FORMATS]


def _contents(source: Source) -> Waveform | Table:
    for reader in readers():
        if reader.recognises(source):
            try:
                return reader.read(source)
            except (InputError, MemoryError):
                raise
            except Exception as error:  # each format and library has its own errors for a damaged file
                raise InputError(f"is damaged or cut short ({error!s:.100}); save it again.") from None
    return source.table


def read_waveform(source: Source, time_unit: str | None, interval: float | None) -> Waveform:
    contents = _contents(source) if source.sheet is None else source.table  # which refuses all but a workbook
    if isinstance(contents, Table):
        return general.waveform(contents, time_unit, interval)
    if time_unit not in (None, "s"):
        raise InputError("has its own times; remove time_unit.")
    stated = [channel.time[1] - channel.time[0] for channel in contents.channels]
    if interval is not None and any(abs(step / interval - 1) > 1e-6 for step in stated):
        raise InputError(f"states an interval of {stated[0]:g} s, not {interval:g} s; remove interval.")
    return contents
