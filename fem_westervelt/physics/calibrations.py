"""The stated uncertainty of a hydrophone's calibration, as an unknown factor on all that it recorded."""

from collections.abc import Hashable, Iterator

import numpy as np

from ..quantities.trace import Conversion, Trace
from .problem import Problem
from .uncertain_numbers import REACH, Acts, Kind, UncertainNumber

_NEGLIGIBLE = 1e-12  # a smaller uncertainty could not be computed with
_REMEDY = "calibrate the hydrophone more closely"


def calibration_unknowns(problem: Problem, gain_is_fitted: bool) -> list[UncertainNumber]:
    """Return a factor of 1 ± its uncertainty for each calibration that states one.

    Records with the same certificate or sensitivity come from one hydrophone, and share their factor. That includes a
    recorded drive. With `gain_is_fitted`, `also_fit` has a factor on the data already.
    """
    groups: dict[Hashable, list[tuple[str, str, Trace]]] = {}
    for shot_name, shot in problem.shots.items():
        for path, trace in _records(shot):
            groups.setdefault(_instrument(trace), []).append((shot_name, f"{path}.calibration", trace))
    unknowns = []
    for group in groups.values():
        std = max(trace.uncertainty for _, _, trace in group)
        drives = any(not path.startswith("hydrophone.") for _, path, _ in group)
        if std > _NEGLIGIBLE and (drives or not gain_is_fitted):
            places = {shot: tuple(path for name, path, _ in group if name == shot) for shot, _, _ in group}
            first_shot, first_path, _ = group[0]
            name = first_path if len(places) == len(problem.shots) else f"shot.{first_shot}.{first_path}"
            kind = Kind("", Acts.SYSTEM if drives else Acts.READOUT, _REMEDY)
            unknowns.append(UncertainNumber(name, 1.0, std, places, kind, REACH * std, positive=True))
    return unknowns


def _records(shot: Problem) -> Iterator[tuple[str, Trace]]:
    found = {f"hydrophone.{name}": sensor.data for name, sensor in shot.hydrophone.items()}
    drives = {f"transducer.{name}.drive": source.drive for name, source in shot.transducer.items()}
    functions = {path: function.evaluate for path, function in shot.functions.items()}
    return ((path, trace) for path, trace in {**found, **drives, **functions}.items() if isinstance(trace, Trace))


def _instrument(trace: Trace) -> Hashable:
    """Return what tells one calibration from another. A certificate is known by its sensitivities."""
    conversion = trace.conversion or Conversion()
    if trace.response is None:
        return trace.unit or "Pa", float(conversion.sensitivity)
    return tuple(np.log(trace.response.magnitude / abs(conversion.factor)).round(6).tolist())
