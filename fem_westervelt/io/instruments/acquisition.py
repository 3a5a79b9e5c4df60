"""The format-independent contents of an instrument's file: an acquisition, its channels and their segments."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import InputError, suggest_known
from ...quantities.units import convert_unit
from ..tables.headers import TIME_UNITS, Column, known_unit
from .non_trace import NonTrace, non_trace_error

_NO_SAMPLES = "holds no analogue channel with 2 or more samples; save the waveform again."
_CHANNEL_PREFIX = "(ch|chan|channel|c)"
_MAX_DRIFT = 0.01  # The time bases of a channel's segments may drift apart by this fraction of a sample.


@dataclass(frozen=True, eq=False)
class Segment:
    """The evenly spaced samples that one channel recorded after one trigger.

    Attributes:
        unit, time_unit: As the file writes them, or "" if it states none.
        start: The time of the first sample after this segment's trigger, in `time_unit`.
        interval: The time between samples, in `time_unit`.
    """

    channel: str
    unit: str
    start: float
    interval: float
    values: Array
    time_unit: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel(Column):
    """All the segments of one input channel of an instrument.

    Attributes:
        time: The sample times of the first segment, in seconds.
        values: Shape (segments, samples), in the channel's unit.
        time_offsets: How much later each segment's sample times are than the first's, in seconds. A trigger falls
            anywhere between two samples, so these are usually fractions of the sampling interval.
    """

    time: Array
    values: Array
    time_offsets: Array


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The channels of a file, of which there is at least one.

    Attributes:
        assume_volts: Whether a channel without a unit is in volts, because the file is an oscilloscope's.
        lost_channel_error: The error message for a channel that was dropped, if that changes which channel is the
            default or has a given position. A channel can then be selected only by name.
        skipped: By name, the error message for everything else in the file that cannot be read as a trace.
    """

    channels: list[Channel]
    assume_volts: bool = True
    warnings: list[str] = field(default_factory=list)
    lost_channel_error: str | None = None
    skipped: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.channels:
            raise InputError(self.lost_channel_error or next(iter(self.skipped.values()), _NO_SAMPLES))

    @classmethod
    def from_segments(cls, segments: Sequence[Segment | NonTrace], warnings: Sequence[str] = ()) -> "Acquisition":
        """Group segments into channels by name. Anything but a trace is skipped, or refused if it is all there is."""
        by_channel: dict[str, list[Segment]] = {}
        skipped = {}
        for segment in segments:
            if isinstance(segment, NonTrace):
                skipped[segment.channel] = non_trace_error(segment.content)
            elif segment.time_unit and known_unit(segment.time_unit) not in TIME_UNITS:
                content = f"values against '{segment.time_unit:.20}', such as a spectrum"
                skipped[segment.channel] = non_trace_error(content)
            else:
                by_channel.setdefault(segment.channel, []).append(segment)
        channels = []
        lost_channel_error = None
        for position, name in enumerate(by_channel):
            try:
                channels.append(_join_segments(by_channel[name]))
            except InputError as error:
                skipped[name] = str(error)
                if position == 0:  # The next channel must not become the default unnoticed.
                    lost_channel_error = str(error)
        return cls(channels, warnings=list(warnings), lost_channel_error=lost_channel_error, skipped=skipped)

    def channel(self, choice: str | int | None) -> Channel:
        """Select a channel by name or by number from 1, or the first for None.

        The number 2 means a channel named like CH2 if there is one. It means the second channel only if the
        channels are not all named by number.
        """
        wanted = str(choice).strip().lower()
        if choice and (named := self._find_by_name(wanted)):
            return named
        if self.lost_channel_error:
            raise InputError(self.lost_channel_error)
        if choice is None:
            return self.channels[0]
        all_numbered = all(re.fullmatch(rf"{_CHANNEL_PREFIX}?[\s_]*\d+", ch.lower_name) for ch in self.channels)
        if wanted.isdigit() and 1 <= int(wanted) <= len(self.channels) and not all_numbered:
            return self.channels[int(wanted) - 1]
        names = [channel.name or str(number) for number, channel in enumerate(self.channels, start=1)]
        raise InputError(f"has no channel '{choice}'. {suggest_known(str(choice), names)}")

    def _find_by_name(self, wanted: str) -> Channel | None:
        for pattern in (re.escape(wanted), rf"{_CHANNEL_PREFIX}[\s_]*{re.escape(wanted)}"):
            for channel in self.channels:
                if re.fullmatch(pattern, channel.lower_name):
                    return channel
            for name, message in self.skipped.items():
                if re.fullmatch(pattern, name.strip().lower()):
                    raise InputError(f"'{name}' {message}")
        return None


def _join_segments(segments: list[Segment]) -> Channel:
    first = segments[0]
    sample_count = len(first.values)
    to_seconds = convert_unit(1.0, known_unit(first.time_unit) or "s", "s")
    starts = to_seconds * np.array([segment.start for segment in segments])
    interval = to_seconds * first.interval
    if sample_count < 2:
        raise InputError(_NO_SAMPLES)
    if not (0 < interval < np.inf and np.isfinite(starts).all()):
        raise InputError(f"states {interval:g} s between samples, from {starts.max():g} s; save it again.")
    for segment in segments:
        drift = abs(segment.interval / first.interval - 1) * sample_count
        if len(segment.values) != sample_count or not drift < _MAX_DRIFT:
            raise InputError("has segments of different lengths or sampling rates; save them one by one.")
    values = np.array([segment.values for segment in segments], dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"sample {np.argwhere(~np.isfinite(values))[0, 1] + 1} is not finite; record again.")
    time = starts[0] + interval * np.arange(sample_count)
    unit = known_unit(first.unit) or first.unit or None
    return Channel(first.channel, unit, time=time, values=values, time_offsets=segment_offsets(starts, np.ptp(time)))


def segment_offsets(starts: Array, duration: float) -> Array:
    """Return `Channel.time_offsets` for segments of one duration that begin at the times `starts`.

    If the segments follow each other in time, all their times count from the first trigger. The file then does not
    say where the later triggers fell, so every segment takes the times of the first.
    """
    return np.zeros(len(starts)) if (np.diff(starts) > duration).all() else starts - starts[0]


def c_string(raw: bytes) -> str:
    """Decode a null-terminated text field of a binary header."""
    return raw.partition(b"\0")[0].decode("latin-1").strip()
