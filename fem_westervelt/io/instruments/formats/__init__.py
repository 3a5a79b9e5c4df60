"""A reader for each known format. Each has `recognises(source)` and `read(source)`; `general` takes the rest."""

import importlib
from types import ModuleType

from ....errors import InputError
from ...tables.source import Source
from .. import general
from ..waveform import Waveform

FORMATS = [
    "keysight_arrays",
    "keysight_bin",
    "keysight_segments",
    "keysight_y_values",
    "labview_tdms",
    "lecroy_trc",
    "rigol_binary",
    "rigol_increments",
    "tektronix_isf",
    "tektronix_mathcad",
    "tektronix_wfm",
]


def readers() -> list[ModuleType]:
    return [importlib.import_module(f".{name}", __name__) for name in FORMATS]


def _known_waveform(source: Source) -> Waveform | None:
    for reader in readers():
        if reader.recognises(source):
            try:
                return reader.read(source)
            except (InputError, MemoryError):
                raise
            except Exception as error:  # each format and library has its own errors for a damaged file
                raise InputError(f"is damaged or cut short ({error!s:.100}); save it again.") from None
    return None


def read_waveform(source: Source, time_unit: str | None, interval: float | None) -> Waveform:
    wave = _known_waveform(source)
    if wave is None:
        return general.waveform(source.table, time_unit, interval)
    if source.sheet is not None or time_unit not in (None, "s"):
        raise InputError("has its own times, and no sheets; remove time_unit and sheet.")
    if interval is not None and abs((own := wave.time[1] - wave.time[0]) / interval - 1) > 1e-6:
        raise InputError(f"states an interval of {own:g} s, not {interval:g} s; remove interval.")
    return wave
