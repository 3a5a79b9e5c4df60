"""The data and the model of each observation, as a result shows them."""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array, rms
from ...physics.problem import Problem
from ...quantities.functions import AXES
from ...quantities.scan_layout import coordinate_along
from ..result import Fit
from .protocol import Observation
from .scan import ScanObservation

_MAX_SHOWN_TRACES = 60  # More traces than this cannot be told apart on a page.
FEW_SCANS = 3


@dataclass(frozen=True, eq=False)
class ScanFit(Fit):
    """The fit of one quantity along a scan, or of the trace at one of its points.

    Attributes:
        points: The scan's coordinates of each datum, shape (data, 3). A trace has a single row.
        quantity, unit: What `data` and `model` hold.
    """

    points: Array = field(kw_only=True)
    quantity: str = "pressure"
    unit: str = "Pa"


def fits_of(problem: Problem, observations: list[Observation], prediction: Array) -> dict[str, Fit]:
    """Return the fits by their names in a result. A complex amplitude gives one for itself and one for its phase."""
    fits: dict[str, Fit] = {}
    for observation in observations:
        name, model = observation.name, prediction[observation.rows]
        fields = observation.in_time, observation.abscissa, observation.data, model, observation.samples_per_datum
        hydrophone, _, index = observation.sensor.partition("@")
        if isinstance(observation, ScanObservation):
            fits |= _fits_of_values(observation, model)
        elif index and (scan := problem.shots[observation.shot].hydrophone[hydrophone].scan):
            fits[name] = ScanFit(*fields, points=scan.points[[int(index)]])
        else:
            fits[name] = Fit(*fields)
    return fits


def _fits_of_values(observation: ScanObservation, model: Array) -> dict[str, ScanFit]:
    def fit(data: Array, model: Array, quantity: str, unit: str) -> ScanFit:
        abscissa = observation.abscissa[: len(data)]
        return ScanFit(False, abscissa, data, model, points=observation.points, quantity=quantity, unit=unit)

    if not observation.has_phase:
        return {observation.name: fit(observation.data, model, observation.quantity, observation.unit)}
    measured, predicted = (np.array([1, 1j]) @ parts.reshape(2, -1) for parts in (observation.data, model))
    nearest_phase = np.angle(measured) + np.angle(predicted * measured.conj())
    return {
        observation.name: fit(np.abs(measured), np.abs(predicted), "amplitude", "Pa"),
        f"{observation.name.removesuffix('amplitude')}phase": fit(np.angle(measured), nearest_phase, "phase", "rad"),
    }


def scans_of_traces(fits: dict[str, Fit]) -> dict[str, dict[str, ScanFit]]:
    """Return the fits at the points of each scan of traces, by the scan's name."""
    scans: dict[str, dict[str, ScanFit]] = {}
    for name, fit in fits.items():
        if isinstance(fit, ScanFit) and fit.in_time:
            scans.setdefault(name.partition("@")[0], {})[name] = fit
    return scans


def rms_along_scan(traces: dict[str, ScanFit]) -> tuple[ScanFit, Array]:
    """Return the rms of the data and of the model at each point of a scan of traces, and that of the residual."""
    points = np.concatenate([fit.points for fit in traces.values()])
    data, model, residual = np.transpose(
        [(rms(fit.data), rms(fit.model), rms(fit.data - fit.model)) for fit in traces.values()]
    )
    return ScanFit(False, coordinate_along(points)[1], data, model, points=points, quantity="rms pressure"), residual


def shown_traces[T: Fit](traces: dict[str, T], scan_count: int = 1) -> dict[str, T]:
    """Return all traces if a page can show them, and otherwise those with the largest residuals, in their order.

    If the page has more than a few scans, these share the room.
    """
    by_residual = sorted(traces, key=lambda name: -rms(traces[name].data - traces[name].model))
    shown = set(
        by_residual[: _MAX_SHOWN_TRACES if scan_count <= FEW_SCANS else max(_MAX_SHOWN_TRACES // scan_count, 2)]
    )
    return {name: fit for name, fit in traces.items() if name in shown}


def trace_label(name: str, fit: Fit) -> str:
    """Return the name of a trace, with its coordinates if it belongs to a scan, and its relative misfit."""
    if isinstance(fit, ScanFit):
        place = ", ".join(f"{axis} = {1e3 * x:.4g}" for axis, x in zip(AXES, fit.points[0], strict=True) if x)
        name = f"@{name.partition('@')[2]} ({place or 0} mm)"
    return f"{name}: {rms(fit.data - fit.model) / (rms(fit.data) or 1):.1%}"
