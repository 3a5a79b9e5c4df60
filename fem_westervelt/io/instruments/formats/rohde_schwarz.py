"""Rohde & Schwarz's pair of files, by RigolWFM: NAME.bin describes the record in XML, and NAME.Wfm.bin holds it."""

import re
from pathlib import Path
from xml.etree import ElementTree

from ....errors import InputError
from ...tables.source import Source
from ...text import reading
from ..no_trace import ENVELOPE, NoTrace
from ..waveform import Record, Waveform, from_records

_SAMPLES = ".Wfm.bin"


def recognises(source: Source) -> bool:
    is_description = b"<Database" in source.head[:400] and b'SaveItemType="Data"' in source.head[:400]
    return is_description or source.path.name.lower().endswith(_SAMPLES.lower())


def _pair(path: Path) -> tuple[Path, Path]:
    """The description and the samples, from either of them."""
    if path.name.lower().endswith(_SAMPLES.lower()):
        path = path.with_name(path.name[: -len(_SAMPLES)] + ".bin")
    pair = path, path.with_suffix(_SAMPLES)
    for file in pair:
        if not file.is_file():
            raise InputError(f"is one of a pair of Rohde & Schwarz files; copy {file.name} into the same folder.")
    return pair


def read(source: Source) -> Waveform:
    from RigolWFM import rohde_schwarz

    description, samples = _pair(source.path)
    with reading(description):
        properties = reversed(list(ElementTree.parse(description).iter("Prop")))  # the first of a name counts
        stated = {element.get("Name"): element.get("Value", "") for element in properties}
    modes = " ".join(stated.get(key, "") for key in ("TraceType", "DecimationMode", "TraceArithmetics"))
    if re.search("ENVELOPE|PEAK|MIN_?MAX", modes):
        return from_records([NoTrace("", ENVELOPE)])
    if int(stated.get("NumberOfAcquisitions", 1)) > 1:
        raise InputError("holds a history of several acquisitions; export one acquisition, or their average.")
    with reading(samples):
        header = rohde_schwarz.from_file(str(description)).header
    unit = stated.get("BaseUnit", "V").rpartition("_")[2]
    return from_records(
        [
            Record(channel.name, unit, header.x_origin, header.x_increment, volts)
            for channel, volts in zip(header.ch, header.channel_data, strict=True)
            if volts is not None
        ]
    )
