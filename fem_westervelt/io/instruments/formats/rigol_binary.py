"""The reader of Rigol's .wfm and .bin files, through RigolWFM. Each family of scopes has a different layout."""

import contextlib
import io
import struct
from typing import Any

from ...tables.data_file import DataFile
from ..acquisition import Acquisition, Segment
from ..non_trace import BY_WAVEFORM_TYPE, NonTrace, content_by_mode

_MAGIC_NUMBERS = (b"\xa5\xa5", b"\xa1\xa5\0\0", b"\x01\xff\xff\xff", b"RG01", b"RG03")
_HEADER_OFFSETS = {b"RG01": 12, b"RG03": 16}  # In a .bin file, the first segment's header starts here.
# For these families, as RigolWFM names them, its results differ from the text that the same scope exports.
_FAMILY_WARNINGS = {
    "Z": "the volts of a DS1000Z's .wfm are only approximate: they can be 14 % above those of the scope's own text "
    "export, and its times can be off too. Save the trace as CSV instead.",
    "4": "the time origin of a DS4000's .wfm can differ from that of the scope's own text export. Check it, or save "
    "the trace as CSV instead.",
}


def recognises(file: DataFile) -> bool:
    is_dho_series = file.head.startswith(b"\x02\0\0\0") and file.path.suffix.lower() == ".wfm"
    return is_dho_series or file.head.startswith(_MAGIC_NUMBERS)


def read(file: DataFile) -> Acquisition:
    from RigolWFM.wfm import Wfm, detect_model

    with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
        family = detect_model(str(file.path))
        if content := _non_trace_content(file, family):
            return Acquisition.from_segments([NonTrace("", content)])
        channels = [channel for channel in Wfm.from_file(str(file.path)).channels if channel.volts is not None]
    warnings = [_FAMILY_WARNINGS[family]] if family in _FAMILY_WARNINGS else []
    return Acquisition.from_segments([_segment(channel) for channel in channels], warnings)


def _non_trace_content(file: DataFile, family: str) -> str | None:
    """Return what the file holds, or None for a trace. RigolWFM parses the acquisition mode, but ignores it."""
    from RigolWFM.rigol import parse_file

    if offset := _HEADER_OFFSETS.get(file.head[:4]):
        return BY_WAVEFORM_TYPE.get(struct.unpack_from("<I", file.head, offset + 4)[0])
    header = parse_file(family.upper(), str(file.path))[0].header
    mode = getattr(header, "acq_mode", None) or getattr(header, "acquisition_mode", None)
    return content_by_mode(getattr(mode, "name", ""))


def _segment(channel: Any) -> Segment:
    # For some families the library spreads its times over one sample too many, so the stated interval is used.
    unit = channel.unit.name.upper().removeprefix("UNKNOWN")
    return Segment(channel.name, unit, channel.times[0], channel.seconds_per_point, channel.volts)
