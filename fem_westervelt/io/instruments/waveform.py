"""What every format is read into."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import InputError, choices
from ..tables.headers import Column, known_unit


@dataclass(frozen=True, eq=False)
class Waveform:
    """Attributes:
    time: In seconds, for one segment.
    values: Shape (segments, samples, channels), in each channel's own unit.
    in_volts: Whether the layout is an oscilloscope's, for a channel that states no unit.
    gap: Why a column was left out, if one was; only a channel that is asked for by name can then be trusted.
    """

    time: Array
    values: Array
    channels: list[Column]
    in_volts: bool = True
    warnings: list[str] = field(default_factory=list)
    gap: str | None = None

    def channel(self, choice: str | int | None) -> int:
        """By name, or by number from 1. A name that ends in the number, like CH2, comes before the position."""
        names, wanted = [column.word for column in self.channels], str(choice).strip().lower()
        for pattern in (re.escape(wanted), rf"(ch|chan|channel|c)[\s_]*{re.escape(wanted)}") if choice else ():
            if found := [index for index, name in enumerate(names) if re.fullmatch(pattern, name)]:
                return found[0]
        if self.gap:
            raise InputError(self.gap)
        if choice is None:
            return 0
        numbered = all(re.fullmatch(r"(ch|chan|channel|c)?[\s_]*\d+", name) for name in names)
        if wanted.isdigit() and 1 <= int(wanted) <= len(names) and not numbered:
            return int(wanted) - 1
        known = [column.name or str(number) for number, column in enumerate(self.channels, start=1)]
        raise InputError(f"has no channel '{choice}'. {choices(str(choice), known)}")


@dataclass(frozen=True, eq=False)
class Record:
    """Evenly spaced samples of one channel, in one segment. An empty unit is one that the file does not state."""

    channel: str
    unit: str
    start: float
    interval: float
    values: Array


def from_records(records: Sequence[Record]) -> Waveform:
    """Records of the same channel are its segments. Each segment counts from its own trigger, like the first."""
    by_channel: dict[str, list[Record]] = {}
    for record in records:
        by_channel.setdefault(record.channel, []).append(record)
    if not records or len(records[0].values) < 2:
        raise InputError("holds no analogue channel with 2 or more samples; save the waveform again.")
    (first, *_), warnings = next(iter(by_channel.values())), []
    if not (0 < first.interval < np.inf and np.isfinite(first.start)):
        raise InputError(f"states {first.interval:g} s between samples, from {first.start:g} s; save it again.")
    for name, own in list(by_channel.items()):
        sizes = [len(record.values) for record in own]
        drift = abs(own[0].start - first.start) + abs(own[0].interval - first.interval) * sizes[0]
        if sizes != [len(first.values)] * len(by_channel[first.channel]) or not drift < first.interval / 100:
            if name == first.channel:
                raise InputError("has segments of different lengths; save them one by one.")
            warnings.append(f"'{name}' has other times than '{first.channel}', and was left out; save it by itself.")
            del by_channel[name]
    values = np.array([[record.values for record in own] for own in by_channel.values()], dtype=float).transpose(
        1, 2, 0
    )
    if not np.isfinite(values).all():
        raise InputError(f"sample {np.argwhere(~np.isfinite(values))[0, 1] + 1} is not finite; record again.")
    channels = [Column(name, known_unit(own[0].unit) or own[0].unit or None) for name, own in by_channel.items()]
    return Waveform(first.start + first.interval * np.arange(len(first.values)), values, channels, warnings=warnings)


def require_seconds(unit: str) -> None:
    if unit and known_unit(unit) != "s":
        raise InputError(f"is saved against '{unit:.20}' and not against seconds; save the trace itself.")


def text_of(raw: bytes) -> str:
    """A field that ends with a zero byte."""
    return raw.partition(b"\0")[0].decode("latin-1").strip()
