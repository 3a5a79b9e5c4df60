"""The stated uncertainty of a hydrophone's calibration, as a fitted factor on everything that it recorded."""

from collections.abc import Hashable

import numpy as np

from ..quantities.trace import Conversion, Trace
from .influence import ActsOn, Influence
from .problem import Problem
from .uncertain_numbers import SEARCH_RADIUS_IN_STDS, UncertainNumber, influence_of

_SMALLEST_STD = 1e-12  # A smaller uncertainty could not be computed with.
_REMEDY = "calibrate the hydrophone more closely"


def calibration_factors(problem: Problem, gain_is_fitted: bool) -> list[UncertainNumber]:
    """Return a factor of 1 ± its uncertainty for each calibration that states one.

    Traces with the same certificate or sensitivity come from one hydrophone, and share their factor. That includes a
    recorded drive. If `also_fit` has a gain already, a factor that would only scale the data is left out.
    """
    traces_by_instrument: dict[Hashable, dict[tuple[str, str], Trace]] = {}
    for shot_name, shot in problem.shots.items():
        for path, trace in _traces(shot).items():
            traces_by_instrument.setdefault(_instrument(trace), {})[shot_name, f"{path}.calibration"] = trace
    numbers = []
    for traces in traces_by_instrument.values():
        std = max(trace.uncertainty for trace in traces.values())
        only_scales_data = all(
            influence_of(problem.shots[shot], path).acts_on == ActsOn.READOUT for shot, path in traces
        )
        if std > _SMALLEST_STD and not (only_scales_data and gain_is_fitted):
            paths_by_shot = {shot: tuple(path for other, path in traces if other == shot) for shot, _ in traces}
            first_shot, first_path = next(iter(traces))
            name = first_path if len(paths_by_shot) == len(problem.shots) else f"shot.{first_shot}.{first_path}"
            influence = Influence(ActsOn.READOUT if only_scales_data else ActsOn.SYSTEM, _REMEDY)
            radius = SEARCH_RADIUS_IN_STDS * std
            numbers.append(
                UncertainNumber(name, 1.0, std, paths_by_shot, influence, radius, positive=True, is_calibration=True)
            )
    return numbers


def _traces(shot: Problem) -> dict[str, Trace]:
    """Return every recorded signal of a shot, by its path."""
    data = {f"hydrophone.{name}": sensor.data for name, sensor in shot.hydrophone.items()}
    drives = {f"transducer.{name}.drive": source.drive for name, source in shot.transducer.items()}
    functions = {path: function.evaluate for path, function in shot.functions.items()}
    return {path: trace for path, trace in {**data, **drives, **functions}.items() if isinstance(trace, Trace)}


def _instrument(trace: Trace) -> Hashable:
    """Return a key that is equal for traces with one calibration. A certificate is recognised by its sensitivities."""
    conversion = trace.conversion or Conversion()
    if trace.response is None:
        return trace.unit or "Pa", float(conversion.sensitivity)
    return tuple(np.log(trace.response.magnitude / abs(conversion.factor)).round(6).tolist())
