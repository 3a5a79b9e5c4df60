"""Reading a trace: choosing its channel and segment, and turning volts into pascals."""

import math
import os
import re
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...arrays import Array
from ...errors import InputError
from ...physics.sensors import offset_in
from ...quantities.description import Description, Increasing, whole_number
from ...quantities.trace import Conversion, Trace
from ...quantities.units import NEPERS_PER_DECIBEL, Gain, Positive, Seconds, Sensitivity, convert, split
from ..tables import headers
from ..tables.source import Source
from ..text import reading
from .calibration import CalibrationFile, read_calibration
from .formats import read_waveform
from .no_trace import alternates
from .waveform import Channel, Waveform


def _segment(value: Any) -> Any:
    return value if value == "average" else _numbered(value)


def _numbered(value: Any) -> int:
    try:
        return whole_number(1, 1e6)(value)
    except InputError:
        raise InputError(f'must be a number from 1, or "average", not {value!r:.40}.') from None


def _polarity(value: Any) -> int:
    signs = {"positive": 1, "negative": -1, "1": 1, "-1": -1, "1.0": 1, "-1.0": -1}
    if str(value).lower() not in signs:
        raise InputError(f'must be 1 or -1 ("positive" or "negative"), not {value!r:.40}.')
    return signs[str(value).lower()]


def file_table(value: Any) -> Any:
    """Let a bare path stand for { file = path }."""
    return {"file": value} if isinstance(value, str | os.PathLike) else value


def _relative_uncertainty(value: Any) -> float:
    """Decibels count as they do after a ±: to first order, so that 1 dB is 11.5 %."""
    number, unit = split(re.sub(r"^\s*(±|\+/?-)", "", value) if isinstance(value, str) else value)
    try:
        return number * NEPERS_PER_DECIBEL if unit == "dB" else convert(number, unit, "")
    except InputError:
        raise InputError(
            f'must be a fraction, like 0.1 or "10 %", or decibels, like "1 dB"; not {value!r:.40}.'
        ) from None


class Recording(Description):
    """A file and how to read it. docs/files.md explains each key."""

    uncertain_keys = ("delay", "offset", "gain", "sensitivity")

    file: Path
    sheet: str | None = None
    channel: Annotated[str, BeforeValidator(str)] | None = None
    segment: Annotated[Any, BeforeValidator(_segment)] = None
    unit: str | None = None
    time_unit: str | None = None
    interval: Annotated[Seconds, Positive] | None = None
    delay: Seconds = 0.0
    window: Annotated[tuple[Seconds, Seconds], Increasing] | None = None
    offset: Any = None
    polarity: Annotated[int, BeforeValidator(_polarity)] | None = None
    gain: Gain = 1.0
    sensitivity: Sensitivity | None = None
    calibration: Annotated[CalibrationFile, BeforeValidator(file_table)] | None = None
    uncertainty: Annotated[float, BeforeValidator(_relative_uncertainty), Field(ge=0, lt=1)] = 0.0

    @model_validator(mode="after")
    def _one_calibration(self) -> Self:
        if self.calibration is not None:
            self._refuse(["sensitivity"], "give either sensitivity or calibration, not both.")
        return self


def read_trace(file: str | os.PathLike[str], **keys: Any) -> Trace:
    """Read an oscilloscope export or a table of times and values.

    Args:
        keys: As in a case file: channel, segment, sheet, unit, time_unit, interval, delay, window, offset,
            polarity, gain, sensitivity, calibration and uncertainty.
    """
    return load_recording(Recording(file=file, **keys))


def load_recording(source: Recording, wave: Waveform | None = None) -> Trace:
    """`wave` is the file's, where it has been read already."""
    certificate = read_calibration(source.calibration) if source.calibration else None
    with reading(source.file):
        wave = wave or read_waveform(Source(source.file, source.sheet), source.time_unit, source.interval)
        sensitivity, response, calibrated = source.sensitivity, None, bool(source.sensitivity or certificate)
        channel = wave.channel(source.channel)
        unit, scale = _unit(wave, channel, source.unit, calibrated)
        if calibrated and unit != "V":
            raise InputError(f"is in {unit} already; remove sensitivity and calibration.")

        time, values, raw_segments = _chosen_segment(channel, source.segment)
        time = time - source.delay
        inside = np.ones(len(time), dtype=bool)
        if source.window is not None:
            slack = 1e-6 * np.ptp(time) / len(time)
            inside = (time >= source.window[0] - slack) & (time <= source.window[1] + slack)
            if inside.sum() < 2:
                raise InputError(f"runs from {time[0]:g} to {time[-1]:g} s, which the window misses; move window.")
        values, raw_segments = values[inside] * scale, raw_segments[:, inside]
        warnings = [*wave.warnings, *(_left_out(name, complaint) for name, complaint in wave.left_out.items())]
        if certificate is not None:
            interval = np.ptp(time) / (len(time) - 1)
            sensitivity, response = certificate.for_signal(values, interval)
            warnings += [*certificate.warnings, *certificate.beyond(values, interval)]
        polarity = source.polarity or (-1 if certificate and certificate.inverted else 1)
        # A certificate's own sensitivity is no key, so it is part of the factor.
        factor = polarity / (sensitivity if certificate and sensitivity else 1)
        offset = float(values.mean()) if source.offset == "mean" else offset_in(unit, source.offset)
        conversion = Conversion(source.delay, offset, source.gain, source.sensitivity or 1.0, factor)
        values = (values - offset) * (polarity / source.gain / (sensitivity or 1))

    if source.segment is None and len(channel.values) > 1:
        warnings.append(
            f'has {len(channel.values)} segments, and the first was taken. Choose with segment = 2 or "average".'
        )
    if source.channel is None and len(wave.channels) > 1:
        warnings.append(f"has {len(wave.channels)} channels, and the first was taken. Choose with channel.")
    if any(map(alternates, raw_segments)):
        warnings.append(
            "alternates between minima and maxima, as peak detection or an export of the screen does. "
            "Record in the sample mode, and save the scope's memory."
        )
    if any(map(_is_clipped, raw_segments)):
        warnings.append("looks clipped: it stays flat at its extreme. Record again with a wider vertical range.")
    return Trace(
        time[inside],
        values,
        "Pa" if sensitivity else unit,
        response,
        math.hypot(source.uncertainty, certificate.uncertainty if certificate else 0),
        tuple(f"{source.file}: {warning}" for warning in warnings),
        conversion,
    )


def _left_out(name: str, complaint: str) -> str:
    return f"the record '{name}' was passed over: it {complaint.partition(';')[0]}."


def _unit(wave: Waveform, column: Channel, given: str | None, calibrated: bool) -> tuple[str, float]:
    """The SI unit of a channel, "" if nothing tells, and the factor to it."""
    if not (given or column.unit):
        if "pressure" in column.word:
            return "Pa", 1.0
        return ("V" if wave.in_volts or calibrated else ""), 1.0
    for target in ("Pa", "V", "m/s"):
        try:
            convert(1.0, given or column.unit or "", target)
        except InputError:
            continue
        return target, headers.factor(column.unit, given, target, "unit")
    if not given and headers.known_unit(column.unit or ""):
        raise InputError(
            f"the channel '{column.name}' is in '{column.unit}', which is no pressure, voltage or velocity. "
            "Choose another with channel, or mend its heading."
        )
    raise InputError(
        f"cannot take '{given or column.unit:.30}' as a pressure, voltage or velocity. State one, like unit = \"mV\"."
    )


def _chosen_segment(channel: Channel, segment: Any) -> tuple[Array, Array, Array]:
    """The times and values that were asked for, and the segments that they come from as these were recorded."""
    if segment == "average":
        return channel.time, _average(channel), channel.values
    index = (segment or 1) - 1
    if index >= len(channel.values):
        raise InputError(f"has {len(channel.values)} segment(s), so there is no segment {segment}; choose another.")
    return channel.time + channel.shifts[index], channel.values[index], channel.values[index][None]


def _average(channel: Channel) -> Array:
    """The mean at the first segment's times. Adding sample to sample would blur it by the triggers' offsets."""
    from scipy.interpolate import make_interp_spline

    time, negligible = channel.time, 1e-6 * np.ptp(channel.time) / len(channel.time)
    total, count = np.zeros(len(time)), np.zeros(len(time))
    for shift, values in zip(channel.shifts, channel.values, strict=True):
        covered = np.ones(len(time), dtype=bool)
        if abs(shift) > negligible:
            covered = (time - shift >= time[1]) & (time - shift <= time[-2])  # a spline is poor in its end intervals
            values = make_interp_spline(time, values, k=min(5, len(time) - 1))(time - shift)
        total[covered] += values[covered]
        count += covered
    return total / count


def _is_clipped(values: Array) -> bool:
    for signal in (values, -values):
        top = signal == signal.max()
        edges = np.flatnonzero(np.diff(top, prepend=False, append=False)).reshape(-1, 2)
        # A flat start or end is silence, and so is a plateau at 0.
        runs = edges[(np.diff(edges)[:, 0] >= 3) & (edges[:, 0] > 0) & (edges[:, 1] < len(signal))]
        if not len(runs) or signal.max() == 0:
            continue
        levels, counts = np.unique(signal, return_counts=True)
        # A true crest is flat too once it is digitised, but it is entered gently and the levels below are as busy.
        drops = signal.max() - np.minimum(signal[runs[:, 0] - 1], signal[runs[:, 1]])
        if drops.max() > 4.5 * np.diff(levels).min() or counts[-1] > 5 * counts[-4:-1].mean():
            return True
    return False
