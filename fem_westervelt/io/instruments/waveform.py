"""What every format is read into."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import InputError, choices
from ...quantities.units import convert
from ..tables.headers import TIME_UNITS, Column, known_unit
from .no_trace import NoTrace


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel(Column):
    """The samples of one channel.

    Attributes:
        time: In seconds, for the first segment.
        values: Shape (segments, samples), in the channel's own unit.
        shifts: How much later each segment's times are than the first's. The trigger falls anywhere between two
            samples, so these are usually fractions of the interval.
    """

    time: Array
    values: Array
    shifts: Array


@dataclass(frozen=True, eq=False)
class Waveform:
    """The traces of a file, of which there is at least one.

    Attributes:
        in_volts: Whether the layout is an oscilloscope's, for a channel that states no unit.
        gap: Why a column was left out, if one was; only a channel that is asked for by name can then be trusted.
        left_out: By name, the complaint about each record that lies beside the traces and cannot be read as one.
    """

    channels: list[Channel]
    in_volts: bool = True
    warnings: list[str] = field(default_factory=list)
    gap: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.channels:
            nothing = "holds no analogue channel with 2 or more samples; save the waveform again."
            raise InputError(self.gap or next(iter(self.left_out.values()), nothing))

    def channel(self, choice: str | int | None) -> Channel:
        """By name, or by number from 1. A name that ends in the number, like CH2, comes before the position."""
        names, wanted = [channel.word for channel in self.channels], str(choice).strip().lower()
        for pattern in (re.escape(wanted), rf"(ch|chan|channel|c)[\s_]*{re.escape(wanted)}") if choice else ():
            for channel in self.channels:
                if re.fullmatch(pattern, channel.word):
                    return channel
            for name, complaint in self.left_out.items():
                if re.fullmatch(pattern, name.strip().lower()):
                    raise InputError(f"'{name}' {complaint}")
        if self.gap:
            raise InputError(self.gap)
        if choice is None:
            return self.channels[0]
        numbered = all(re.fullmatch(r"(ch|chan|channel|c)?[\s_]*\d+", name) for name in names)
        if wanted.isdigit() and 1 <= int(wanted) <= len(names) and not numbered:
            return self.channels[int(wanted) - 1]
        known = [channel.name or str(number) for number, channel in enumerate(self.channels, start=1)]
        raise InputError(f"has no channel '{choice}'. {choices(str(choice), known)}")


@dataclass(frozen=True, eq=False)
class Record:
    """Evenly spaced samples of one channel, in one segment. An empty unit is one that the file does not state.

    Attributes:
        start, interval: In `time_unit`. The start is the first sample's time from this segment's own trigger.
    """

    channel: str
    unit: str
    start: float
    interval: float
    values: Array
    time_unit: str = ""


def from_records(records: Sequence[Record | NoTrace], warnings: Sequence[str] = ()) -> Waveform:
    """Records of the same channel are its segments. What is no trace is left out, and refused if it is all there is."""
    segments: dict[str, list[Record]] = {}
    left_out, channels, gap = {}, [], None
    for record in records:
        if isinstance(record, Record) and record.time_unit and known_unit(record.time_unit) not in TIME_UNITS:
            record = NoTrace(record.channel, f"values against '{record.time_unit:.20}', such as a spectrum")
        if isinstance(record, NoTrace):
            left_out[record.channel] = record.complaint
        else:
            segments.setdefault(record.channel, []).append(record)
    for place, name in enumerate(segments):
        try:
            channels.append(_channel_of(segments[name]))
        except InputError as error:
            left_out[name] = str(error)
            gap = gap if place else str(error)  # the next channel must not become the default in its place
    return Waveform(channels, warnings=list(warnings), gap=gap, left_out=left_out)


def _channel_of(segments: list[Record]) -> Channel:
    first, samples = segments[0], len(segments[0].values)
    seconds = convert(1.0, known_unit(first.time_unit) or "s", "s")
    starts, interval = seconds * np.array([segment.start for segment in segments]), seconds * first.interval
    if samples < 2:
        raise InputError("holds no analogue channel with 2 or more samples; save the waveform again.")
    if not (0 < interval < np.inf and np.isfinite(starts).all()):
        raise InputError(f"states {interval:g} s between samples, from {starts.max():g} s; save it again.")
    for segment in segments:
        if len(segment.values) != samples or not abs(segment.interval / first.interval - 1) * samples < 0.01:
            raise InputError("has segments of different lengths or sampling rates; save them one by one.")
    values = np.array([segment.values for segment in segments], dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"sample {np.argwhere(~np.isfinite(values))[0, 1] + 1} is not finite; record again.")
    time, unit = starts[0] + interval * np.arange(samples), known_unit(first.unit) or first.unit or None
    return Channel(first.channel, unit, time=time, values=values, shifts=shifts_of(starts, np.ptp(time)))


def shifts_of(starts: Array, duration: float) -> Array:
    """`Channel.shifts` of segments that begin at these times.

    Segments that follow each other in time all count from the first trigger. The file then does not tell where
    their own triggers fell, so they take the times of the first.
    """
    return np.zeros(len(starts)) if (np.diff(starts) > duration).all() else starts - starts[0]


def text_of(raw: bytes) -> str:
    """A field that ends with a zero byte."""
    return raw.partition(b"\0")[0].decode("latin-1").strip()
