"""Reading a trace from a file: selecting its channel, segment and window, and calibrating volts to pascals."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...arrays import Array
from ...errors import InputError
from ...physics.response_uncertainty import parse_relative_uncertainty
from ...physics.sensors import parse_offset
from ...quantities.description import Description, Increasing, whole_number
from ...quantities.signatures import accepts, takes_keys
from ...quantities.trace import Conversion, Trace
from ...quantities.units import Gain, Positive, Seconds, Sensitivity, convert_unit
from ..tables import headers
from ..tables.data_file import DataFile
from ..text import reading
from .acquisition import Acquisition, Channel
from .calibration import CalibrationFile, read_calibration
from .formats import read_acquisition
from .non_trace import looks_peak_detected

_TIME_TOLERANCE = 1e-6  # Times that differ by less than this fraction of the sampling interval count as equal.
_MIN_PLATEAU_SAMPLES = 3
_MAX_CREST_STEP = 4.5  # An unclipped crest is entered in steps of at most so many quantisation levels.
_MAX_CREST_EXCESS = 5  # Its top level occurs at most so many times as often as the three below it do on average.


@accepts("int | Literal['average']")
def _parse_segment(value: Any) -> int | str:
    if value == "average":
        return "average"
    try:
        return whole_number(1, 1e6)(value)
    except InputError:
        raise InputError(f'must be a number from 1, or "average", not {value!r:.40}.') from None


def _parse_polarity(value: Any) -> int:
    signs = {"positive": 1, "negative": -1, "1": 1, "-1": -1, "1.0": 1, "-1.0": -1}
    if str(value).lower() not in signs:
        raise InputError(f'must be 1 or -1 ("positive" or "negative"), not {value!r:.40}.')
    return signs[str(value).lower()]


@accepts("str | Path | dict")
def as_file_keys(value: Any) -> Any:
    """Let a bare path stand for { file = path }."""
    return {"file": value} if isinstance(value, str | os.PathLike) else value


class TraceFile(Description):
    """The file of a measured trace, and how to read and calibrate it. docs/reference/files.md explains each key."""

    uncertain_keys = ("delay", "offset", "gain", "sensitivity")

    file: Path
    sheet: str | None = None
    channel: Annotated[str, BeforeValidator(str)] | None = None
    segment: Annotated[Any, BeforeValidator(_parse_segment)] = None
    unit: str | None = None
    time_unit: str | None = None
    interval: Annotated[Seconds, Positive] | None = None
    delay: Seconds = 0.0
    window: Annotated[tuple[Seconds, Seconds], Increasing] | None = None
    offset: Any = None
    polarity: Annotated[int, BeforeValidator(_parse_polarity)] | None = None
    gain: Gain = 1.0
    sensitivity: Sensitivity | None = None
    calibration: Annotated[CalibrationFile, BeforeValidator(as_file_keys)] | None = None
    uncertainty: Annotated[float, BeforeValidator(parse_relative_uncertainty), Field(ge=0, lt=1)] = 0.0

    @model_validator(mode="after")
    def _one_calibration(self) -> Self:
        if self.calibration is not None:
            self._refuse(["sensitivity"], "give either sensitivity or calibration, not both.")
        return self


@takes_keys(TraceFile)
def read_trace(file: str | os.PathLike[str], **keys: Any) -> Trace:
    """Read an oscilloscope export or a table of times and values.

    The trace is polarity · (value - offset) / (gain · sensitivity), at the file's times minus the delay.

    Args:
        keys: As in a case file. `channel`, `segment` and `sheet` choose a record. `unit`, `time_unit` and the sampling
            `interval` supply what the file does not state. `delay`, `offset`, `polarity` and `gain` convert the
            samples, and `window` keeps those within [from, to]. Volts need a `sensitivity`, like "50 nV/Pa", or the
            file of a `calibration`, whose relative standard `uncertainty` a fit takes into account.
    """
    return load_trace(TraceFile(file=file, **keys))


def load_trace(spec: TraceFile, acquisition: Acquisition | None = None) -> Trace:
    """Return the trace polarity · (value - offset) / (gain · sensitivity) at the file's times minus the delay.

    Pass `acquisition` if the file has been read already.
    """
    calibration = read_calibration(spec.calibration) if spec.calibration else None
    with reading(spec.file):
        if acquisition is None:
            acquisition = read_acquisition(DataFile(spec.file, spec.sheet), spec.time_unit, spec.interval)
        channel = acquisition.channel(spec.channel)
        is_calibrated = bool(spec.sensitivity or calibration)
        unit, to_si = _si_unit(channel, spec.unit, assume_volts=acquisition.assume_volts or is_calibrated)
        if is_calibrated and unit != "V":
            raise InputError(f"is in {unit} already; remove sensitivity and calibration.")

        time, values, raw_segments = _select_segment(channel, spec.segment)
        time = time - spec.delay
        in_window = _window_mask(time, spec.window)
        values = values[in_window] * to_si

        sensitivity, response = spec.sensitivity, None
        warnings = list(acquisition.warnings)
        for name, message in acquisition.skipped.items():
            warnings.append(f"the record '{name}' was passed over: it {message.partition(';')[0]}.")
        if calibration is not None:
            interval = np.ptp(time) / (len(time) - 1)
            sensitivity, response = calibration.sensitivity_and_response(values, interval)
            warnings += [*calibration.warnings, *calibration.out_of_band_warnings(values, interval)]
        polarity = spec.polarity or (-1 if calibration and calibration.inverted else 1)
        offset = float(values.mean()) if spec.offset == "mean" else parse_offset(unit, spec.offset)
        # `Conversion` holds the user's keys one by one. A certificate's sensitivity is no key, so it joins the factor.
        factor = polarity / (sensitivity if calibration and sensitivity else 1)
        of_load = calibration.uncertainty if calibration else 0.0
        conversion = Conversion(
            spec.delay, offset, spec.gain, spec.sensitivity or 1.0, factor, load_uncertainty=of_load
        )
        values = (values - offset) * (polarity / spec.gain / (sensitivity or 1))

    if spec.segment is None and len(channel.values) > 1:
        warnings.append(
            f'has {len(channel.values)} segments, and the first was taken. Choose with segment = 2 or "average".'
        )
    if spec.channel is None and len(acquisition.channels) > 1:
        warnings.append(f"has {len(acquisition.channels)} channels, and the first was taken. Choose with channel.")
    warnings += _signal_warnings(raw_segments[:, in_window])
    return Trace(
        time[in_window],
        values,
        "Pa" if sensitivity else unit,
        response,
        math.hypot(spec.uncertainty, of_load),
        tuple(f"{spec.file}: {warning}" for warning in warnings),
        conversion,
    )


def _si_unit(channel: Channel, user_unit: str | None, assume_volts: bool) -> tuple[str, float]:
    """Return the SI unit of a channel, or "" if it is unknown, and the factor that converts the values to it."""
    unit = user_unit or channel.unit
    if not unit:
        if "pressure" in channel.lower_name:
            return "Pa", 1.0
        return ("V" if assume_volts else ""), 1.0
    for target in ("Pa", "V", "m/s"):
        try:
            convert_unit(1.0, unit, target)
        except InputError:
            continue
        return target, headers.unit_factor(channel.unit, user_unit, target, "unit")
    if not user_unit and headers.known_unit(unit):
        raise InputError(
            f"the channel '{channel.name}' is in '{unit}', which is no pressure, voltage or velocity. "
            "Choose another with channel, or mend its heading."
        )
    raise InputError(f"cannot take '{unit:.30}' as a pressure, voltage or velocity. State one, like unit = \"mV\".")


def _select_segment(channel: Channel, segment: Any) -> tuple[Array, Array, Array]:
    """Return the times and values of a segment or of the average, and the recorded segments that went into them."""
    if segment == "average":
        return channel.time, _average_segments(channel), channel.values
    index = (segment or 1) - 1
    if index >= len(channel.values):
        raise InputError(f"has {len(channel.values)} segment(s), so there is no segment {segment}; choose another.")
    return channel.time + channel.time_offsets[index], channel.values[index], channel.values[index][None]


def _average_segments(channel: Channel) -> Array:
    """Return the mean of the segments, each interpolated to the first's times so that trigger jitter cannot blur it."""
    from scipy.interpolate import make_interp_spline

    time = channel.time
    tolerance = _TIME_TOLERANCE * np.ptp(time) / len(time)
    total, count = np.zeros(len(time)), np.zeros(len(time))
    for offset, values in zip(channel.time_offsets, channel.values, strict=True):
        covered = np.ones(len(time), dtype=bool)
        if abs(offset) > tolerance:
            # A spline is inaccurate in its first and last interval.
            covered = (time - offset >= time[1]) & (time - offset <= time[-2])
            values = make_interp_spline(time, values, k=min(5, len(time) - 1))(time - offset)
        total[covered] += values[covered]
        count += covered
    return total / count


def _window_mask(time: Array, window: tuple[float, float] | None) -> Array:
    if window is None:
        return np.ones(len(time), dtype=bool)
    tolerance = _TIME_TOLERANCE * np.ptp(time) / len(time)
    mask = (time >= window[0] - tolerance) & (time <= window[1] + tolerance)
    if mask.sum() < 2:
        raise InputError(f"runs from {time[0]:g} to {time[-1]:g} s, which the window misses; move window.")
    return mask


def _signal_warnings(segments: Array) -> Iterator[str]:
    if any(map(looks_peak_detected, segments)):
        yield (
            "alternates between minima and maxima, as peak detection or an export of the screen does. "
            "Record in the sample mode, and save the scope's memory."
        )
    if any(_is_clipped_above(values) or _is_clipped_above(-values) for values in segments):
        yield "looks clipped: it stays flat at its extreme. Record again with a wider vertical range."


def _is_clipped_above(signal: Array) -> bool:
    """Return whether a signal has a plateau at its maximum that quantisation alone does not explain.

    A digitised crest is flat too, but it is entered in small steps, and the levels just below it occur as often.
    """
    maximum = signal.max()
    starts, stops = np.flatnonzero(np.diff(signal == maximum, prepend=False, append=False)).reshape(-1, 2).T
    # A flat start or end is silence, and so is a plateau at 0.
    is_plateau = (stops - starts >= _MIN_PLATEAU_SAMPLES) & (starts > 0) & (stops < len(signal))
    if not is_plateau.any() or maximum == 0:
        return False
    levels, counts = np.unique(signal, return_counts=True)
    edge_steps = maximum - np.minimum(signal[starts[is_plateau] - 1], signal[stops[is_plateau]])
    is_abrupt = edge_steps.max() > _MAX_CREST_STEP * np.diff(levels).min()
    return bool(is_abrupt or counts[-1] > _MAX_CREST_EXCESS * counts[-4:-1].mean())
