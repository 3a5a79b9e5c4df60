"""The reader of LabVIEW's .tdms files, through npTDMS. A file without any time base is returned as a table."""

from dataclasses import replace
from typing import Any

from ....errors import InputError
from ...tables.arrays import ATTRIBUTES, table_from_arrays
from ...tables.data_file import DataFile
from ...tables.table import Table
from ..acquisition import Acquisition, Segment
from ..non_trace import IQ, NonTrace


def recognises(file: DataFile) -> bool:
    return file.head.startswith(b"TDSm")


def read(file: DataFile) -> Acquisition | Table:
    from nptdms import TdmsFile

    tdms = TdmsFile.read(file.path)
    if tdms.file_status.incomplete_final_segment:
        raise InputError("is cut short; copy it again, after LabVIEW has closed it.")
    all_channels = [channel for group in tdms.groups() for channel in group.channels()]
    numeric = [channel for channel in all_channels if len(channel) and channel.dtype.kind in "fiuc"]
    channels = {channel.name: channel for channel in numeric}
    if len(channels) < len(numeric):  # A name occurs in several groups.
        channels = {f"{channel.group_name}/{channel.name}": channel for channel in numeric}
    if not any("wf_increment" in channel.properties for channel in numeric):
        units = {name: {"units": channel.properties.get("unit_string", "")} for name, channel in channels.items()}
        return table_from_arrays({name: channel[:] for name, channel in channels.items()} | {ATTRIBUTES: units})
    segments = [_segment(name, channel) for name, channel in channels.items()]
    return replace(Acquisition.from_segments(segments), assume_volts=False)


def _segment(name: str, channel: Any) -> Segment | NonTrace:
    properties = channel.properties
    if channel.dtype.kind == "c":
        return NonTrace(name, IQ)
    if "wf_increment" not in properties:
        return NonTrace(name, "values without times")
    start, interval = float(properties.get("wf_start_offset", 0)), float(properties["wf_increment"])
    unit, time_unit = str(properties.get("unit_string", "")), str(properties.get("wf_xunit_string", ""))
    return Segment(name, unit, start, interval, channel[:], time_unit)
