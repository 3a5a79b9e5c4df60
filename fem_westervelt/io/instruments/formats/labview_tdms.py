"""LabVIEW's .tdms, by npTDMS. Channels that are no waveforms go to the general reader, as columns."""

from dataclasses import replace

from ....errors import InputError
from ...tables.containers import table_of_arrays
from ...tables.source import Source
from .. import general
from ..waveform import Record, Waveform, from_records, require_seconds


def recognises(source: Source) -> bool:
    return source.head.startswith(b"TDSm")


def read(source: Source) -> Waveform:
    from nptdms import TdmsFile

    file = TdmsFile.read(source.path)
    if file.file_status.incomplete_final_segment:
        raise InputError("is cut short; copy it again, after LabVIEW has closed it.")
    channels = [own for group in file.groups() for own in group.channels() if len(own) and own.dtype.kind in "fiu"]
    names = [own.name for own in channels]
    names = names if len(set(names)) == len(names) else [f"{own.group_name}/{own.name}" for own in channels]
    units = [str(own.properties.get("unit_string", "")) for own in channels]
    if not any("wf_increment" in own.properties for own in channels):
        headings = [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]
        return general.waveform(
            table_of_arrays(dict(zip(headings, (own[:] for own in channels), strict=True))), None, None
        )
    records = []
    for own, name, unit in zip(channels, names, units, strict=True):
        if (interval := own.properties.get("wf_increment")) is not None:
            require_seconds(str(own.properties.get("wf_xunit_string", "")))
            records.append(Record(name, unit, float(own.properties.get("wf_start_offset", 0)), float(interval), own[:]))
    return replace(from_records(records), in_volts=False)
