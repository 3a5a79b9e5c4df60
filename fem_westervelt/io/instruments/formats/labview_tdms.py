"""LabVIEW's .tdms, by npTDMS. Channels that are no waveforms go to the general reader, as columns."""

from dataclasses import replace
from typing import Any

from ....errors import InputError
from ...tables.arrays import ATTRIBUTES, table_of_arrays
from ...tables.source import Source
from ...tables.table import Table
from ..no_trace import IQ, NoTrace
from ..waveform import Record, Waveform, from_records


def recognises(source: Source) -> bool:
    return source.head.startswith(b"TDSm")


def read(source: Source) -> Waveform | Table:
    from nptdms import TdmsFile

    file = TdmsFile.read(source.path)
    if file.file_status.incomplete_final_segment:
        raise InputError("is cut short; copy it again, after LabVIEW has closed it.")
    found = [channel for group in file.groups() for channel in group.channels()]
    found = [channel for channel in found if len(channel) and channel.dtype.kind in "fiuc"]
    channels = {channel.name: channel for channel in found}
    if len(channels) < len(found):
        channels = {f"{channel.group_name}/{channel.name}": channel for channel in found}
    if not any("wf_increment" in channel.properties for channel in found):
        units = {name: {"units": channel.properties.get("unit_string", "")} for name, channel in channels.items()}
        return table_of_arrays({name: channel[:] for name, channel in channels.items()} | {ATTRIBUTES: units})
    return replace(from_records([_record(name, channel) for name, channel in channels.items()]), in_volts=False)


def _record(name: str, channel: Any) -> Record | NoTrace:
    stated = channel.properties
    if channel.dtype.kind == "c":
        return NoTrace(name, IQ)
    if "wf_increment" not in stated:
        return NoTrace(name, "values without times")
    start, interval = float(stated.get("wf_start_offset", 0)), float(stated["wf_increment"])
    unit, time_unit = str(stated.get("unit_string", "")), str(stated.get("wf_xunit_string", ""))
    return Record(name, unit, start, interval, channel[:], time_unit)
