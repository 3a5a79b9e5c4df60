"""The stated uncertainty of a hydrophone's calibration, as a fitted factor on everything that it recorded."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..quantities.trace import Conversion, Trace
from .influence import ActsOn, Influence
from .problem import Problem
from .sensors import Hydrophone
from .uncertain_numbers import SEARCH_RADIUS_IN_STDS, UncertainNumber, influence_of

_SMALLEST_STD = 1e-12  # A smaller uncertainty could not be computed with.
_REMEDY = "calibrate the hydrophone more closely"


class Recording(NamedTuple):
    """The calibration behind a hydrophone's data, its scan, or a recorded drive.

    Attributes:
        instrument: A key that is equal for recordings with one calibration.
        is_identified: Whether a certificate or a sensitivity gave that key. All recordings without either share one.
        uncertainty: The stated relative uncertainty of the calibration.
        load_uncertainty: The part of it, in quadrature, that comes from the electrical load.
    """

    instrument: Hashable
    is_identified: bool
    uncertainty: float
    load_uncertainty: float


def calibration_factors(problem: Problem, gain_is_fitted: bool) -> list[UncertainNumber]:
    """Return a factor of 1 ± its uncertainty for each calibration that states one.

    Recordings with the same certificate or sensitivity come from one hydrophone, and share their factor. That includes
    scans and a recorded drive. If `also_fit` has a gain already, a factor that would only scale the data is left out.
    """
    stds_by_instrument: dict[Hashable, dict[tuple[str, str], float]] = {}
    for shot_name, shot in problem.shots.items():
        for path, recording in recordings(shot).items():
            std = _std_beyond_response(shot, path, recording)
            if gain_is_fitted and std < recording.uncertainty:
                raise InputError(
                    f"reconstruction.also_fit: gain would count the uncertainty of {path} again, which its "
                    "response_uncertainty holds. Remove gain, since the calibration is fitted anyway."
                )
            stds_by_instrument.setdefault(recording.instrument, {})[shot_name, f"{path}.calibration"] = std
    numbers = []
    for stds in stds_by_instrument.values():
        std = max(stds.values())
        only_scales_data = all(influence_of(problem.shots[shot], path).acts_on == ActsOn.READOUT for shot, path in stds)
        if std > _SMALLEST_STD and not (only_scales_data and gain_is_fitted):
            paths_by_shot = {shot: tuple(path for other, path in stds if other == shot) for shot, _ in stds}
            first_shot, first_path = next(iter(stds))
            name = first_path if len(paths_by_shot) == len(problem.shots) else f"shot.{first_shot}.{first_path}"
            influence = Influence(ActsOn.READOUT if only_scales_data else ActsOn.SYSTEM, _REMEDY)
            radius = SEARCH_RADIUS_IN_STDS * std
            numbers.append(
                UncertainNumber(name, 1.0, std, paths_by_shot, influence, radius, positive=True, is_calibration=True)
            )
    return numbers


def recordings(shot: Problem) -> dict[str, Recording]:
    """Return every recording of a shot, by its path."""
    found = {
        f"hydrophone.{name}": _of_hydrophone(sensor) for name, sensor in shot.hydrophone.items() if sensor.has_data
    }
    return found | {path: _of_trace(trace) for path, trace in recorded_drives(shot).items()}


def recorded_drives(shot: Problem) -> dict[str, Trace]:
    """Return every recorded signal that drives a shot, by its path."""
    drives = {f"transducer.{name}.drive": source.drive for name, source in shot.transducer.items()}
    functions = {path: function.evaluate for path, function in shot.functions.items()}
    return {path: trace for path, trace in {**drives, **functions}.items() if isinstance(trace, Trace)}


def working_frequency(shot: Problem, hydrophone: Hydrophone) -> float:
    """Return the fundamental in Hz: the first that is stated, or else the strongest frequency of the largest trace."""
    for stated in (shot.output.frequency, *(source.frequency for source in shot.transducer.values())):
        if stated:
            return float(stated)
    if not hydrophone.traces:
        raise InputError("output.frequency: response_uncertainty needs the fundamental of the scan's values; add it.")
    trace = max(hydrophone.traces, key=lambda trace: float(np.ptp(trace.values)))
    count = len(trace.time)
    evenly_spaced = np.interp(np.linspace(trace.time[0], trace.time[-1], count), trace.time, trace.values)
    return float((1 + np.abs(np.fft.rfft(evenly_spaced))[1:].argmax()) / (count * trace.interval))


def _std_beyond_response(shot: Problem, path: str, recording: Recording) -> float:
    """Return the part of a recording's uncertainty that the uncertainty of its response does not hold already.

    Both state how well the sensitivity is known at the working frequency, so the larger one counts there, and not
    their sum. The electrical load is no part of a certificate, so its uncertainty always stays.
    """
    hydrophone = shot.hydrophone.get(path.removeprefix("hydrophone."))
    if hydrophone is None or hydrophone.response_uncertainty is None:
        return recording.uncertainty
    of_response = hydrophone.response_uncertainty.std(np.array([working_frequency(shot, hydrophone)]))[0, 0]
    return math.sqrt(max(recording.uncertainty**2 - of_response**2, recording.load_uncertainty**2))


def _of_hydrophone(hydrophone: Hydrophone) -> Recording:
    scan = hydrophone.scan
    if scan and not scan.traces:
        sensitivity = float(scan.adjustable["sensitivity"])
        return Recording(("Pa", sensitivity), sensitivity != 1, scan.uncertainty, 0.0)
    recording = _of_trace(max(hydrophone.traces, key=lambda trace: trace.uncertainty))
    return recording._replace(uncertainty=max(recording.uncertainty, scan.uncertainty if scan else 0.0))


def _of_trace(trace: Trace) -> Recording:
    """A certificate is recognised by its sensitivities."""
    conversion = trace.conversion or Conversion()
    instrument: Hashable = trace.unit or "Pa", float(conversion.sensitivity)
    if trace.response is not None:
        instrument = tuple(np.log(trace.response.magnitude / abs(conversion.factor)).round(6).tolist())
    is_identified = trace.response is not None or conversion.sensitivity != 1
    return Recording(instrument, is_identified, trace.uncertainty, conversion.load_uncertainty)
