"""Rigol's .wfm and .bin, by RigolWFM. Each family of scopes has a layout of its own."""

import contextlib
import io
from typing import Any

from ...tables.source import Source
from ..waveform import Record, Waveform, from_records

_STARTS = (b"\xa5\xa5", b"\xa1\xa5\0\0", b"\x01\xff\xff\xff", b"RG01", b"RG03")


def recognises(source: Source) -> bool:
    of_dho = source.head.startswith(b"\x02\0\0\0") and source.path.suffix.lower() == ".wfm"
    return of_dho or source.head.startswith(_STARTS)


def read(source: Source) -> Waveform:
    from RigolWFM.wfm import Wfm

    with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
        channels = [own for own in Wfm.from_file(str(source.path)).channels if own.volts is not None]
    return from_records([_record(own) for own in channels])


def _record(channel: Any) -> Record:
    """For some families the library spreads its times over one sample too many, so the stated interval is taken."""
    unit = channel.unit.name.upper().removeprefix("UNKNOWN")
    return Record(channel.name, unit, channel.times[0], channel.seconds_per_point, channel.volts)
