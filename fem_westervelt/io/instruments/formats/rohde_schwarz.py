"""The reader of Rohde & Schwarz's binary export, through RigolWFM: XML in NAME.bin, and samples in NAME.Wfm.bin."""

import re
from pathlib import Path
from xml.etree import ElementTree

from ....errors import InputError
from ...tables.data_file import DataFile
from ...text import reading
from ..acquisition import Acquisition, Segment
from ..non_trace import ENVELOPE, NonTrace

_SAMPLES_SUFFIX = ".Wfm.bin"


def recognises(file: DataFile) -> bool:
    is_header_file = b"<Database" in file.head[:400] and b'SaveItemType="Data"' in file.head[:400]
    return is_header_file or file.path.name.lower().endswith(_SAMPLES_SUFFIX.lower())


def _file_pair(path: Path) -> tuple[Path, Path]:
    """Return the paths of the header file and of the sample file, given either of them."""
    if path.name.lower().endswith(_SAMPLES_SUFFIX.lower()):
        path = path.with_name(path.name[: -len(_SAMPLES_SUFFIX)] + ".bin")
    pair = path, path.with_suffix(_SAMPLES_SUFFIX)
    for member in pair:
        if not member.is_file():
            raise InputError(f"is one of a pair of Rohde & Schwarz files; copy {member.name} into the same folder.")
    return pair


def read(file: DataFile) -> Acquisition:
    from RigolWFM import rohde_schwarz

    header_path, samples_path = _file_pair(file.path)
    with reading(header_path):
        properties = reversed(list(ElementTree.parse(header_path).iter("Prop")))  # The first of each name counts.
        settings = {element.get("Name"): element.get("Value", "") for element in properties}
    modes = " ".join(settings.get(key, "") for key in ("TraceType", "DecimationMode", "TraceArithmetics"))
    if re.search("ENVELOPE|PEAK|MIN_?MAX", modes):
        return Acquisition.from_segments([NonTrace("", ENVELOPE)])
    if int(settings.get("NumberOfAcquisitions", 1)) > 1:
        raise InputError("holds a history of several acquisitions; export one acquisition, or their average.")
    with reading(samples_path):
        header = rohde_schwarz.from_file(str(header_path)).header
    unit = settings.get("BaseUnit", "V").rpartition("_")[2]
    return Acquisition.from_segments(
        [
            Segment(channel.name, unit, header.x_origin, header.x_increment, volts)
            for channel, volts in zip(header.ch, header.channel_data, strict=True)
            if volts is not None
        ]
    )
