"""Rigol's .wfm and .bin, by RigolWFM. Each family of scopes has a layout of its own."""

import contextlib
import io
import struct
from typing import Any

from ...tables.source import Source
from ..no_trace import BY_WAVEFORM_TYPE, NoTrace, content_by_mode
from ..waveform import Record, Waveform, from_records

_STARTS = (b"\xa5\xa5", b"\xa1\xa5\0\0", b"\x01\xff\xff\xff", b"RG01", b"RG03")
_FIRST_WAVEFORM = {b"RG01": 12, b"RG03": 16}  # where its header starts in a .bin file
# By RigolWFM's name of the family: where its results differ from the text that the same scope exports.
_DOUBTS = {
    "Z": "the volts of a DS1000Z's .wfm are only approximate: they can be 14 % above those of the scope's own text "
    "export, and its times can be off too. Save the trace as CSV instead.",
    "4": "the time origin of a DS4000's .wfm can differ from that of the scope's own text export. Check it, or save "
    "the trace as CSV instead.",
}


def recognises(source: Source) -> bool:
    of_dho = source.head.startswith(b"\x02\0\0\0") and source.path.suffix.lower() == ".wfm"
    return of_dho or source.head.startswith(_STARTS)


def read(source: Source) -> Waveform:
    from RigolWFM.wfm import Wfm, detect_model

    with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
        family = detect_model(str(source.path))
        if content := _content(source, family):
            return from_records([NoTrace("", content)])
        channels = [channel for channel in Wfm.from_file(str(source.path)).channels if channel.volts is not None]
    return from_records([_record(channel) for channel in channels], [_DOUBTS[family]] if family in _DOUBTS else [])


def _content(source: Source, family: str) -> str | None:
    """What the file holds if it is no trace. RigolWFM parses the acquisition mode, but does not act on it."""
    from RigolWFM.rigol import parse_file

    if at := _FIRST_WAVEFORM.get(source.head[:4]):
        return BY_WAVEFORM_TYPE.get(struct.unpack_from("<I", source.head, at + 4)[0])
    header = parse_file(family.upper(), str(source.path))[0].header
    mode = getattr(header, "acq_mode", None) or getattr(header, "acquisition_mode", None)
    return content_by_mode(getattr(mode, "name", ""))


def _record(channel: Any) -> Record:
    """For some families the library spreads its times over one sample too many, so the stated interval is taken."""
    unit = channel.unit.name.upper().removeprefix("UNKNOWN")
    return Record(channel.name, unit, channel.times[0], channel.seconds_per_point, channel.volts)
