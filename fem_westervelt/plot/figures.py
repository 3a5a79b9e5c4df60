"""The figures that `Simulation.plot` and `Reconstruction.plot` return."""

import io
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from ..errors import InputError, suggest_known
from ..inverse.result import Reconstruction
from ..physics.nonlinearity import as_nonlinearity
from ..recorders.results import Simulation, available_field
from . import charts, maps, scans
from .field_charts import field_quantity
from .fonts import fallback_fonts


def of_simulation(result: Simulation, picture: str | None, snapshot: int | None) -> Figure:
    pictures: dict[str, Callable[[], Figure]] = {}
    if result.traces and len(result.time) > 1:
        pictures["traces"] = partial(charts.traces, result)
    if result.scans and result.complete:
        pictures["scans"] = partial(scans.profiles, result)
    if result.curves:
        pictures["curves"] = partial(charts.curves, result)
    # Asking for the field may repeat the run, so only its own picture does that.
    pictures["field"] = partial(_field, result, "pressure", snapshot)
    if (field := available_field(result)) is not None:
        pictures |= {name: partial(_field, result, name, snapshot) for name in field.values}
    if snapshot is not None:
        if picture not in (None, "field", "pressure"):
            raise InputError(f"snapshot: holds only the pressure, and not '{picture}'; remove one of the two.")
        picture = "field"
    return _chosen(
        pictures, "field" if picture == "pressure" else picture, [*result.traces, *result.curves, *result.scans]
    )


def _field(result: Simulation, name: str, snapshot: int | None) -> Figure:
    field = result.field
    if field is None or field.rank is not None:
        raise InputError(
            "this result has no whole field to draw: only rank 0 of a completed finite-element run holds it, and not "
            "with output.parallel. To save it with a large run, set output.field = true."
        )
    count = len(field.snapshots)
    if snapshot is not None and not (hasattr(snapshot, "__index__") and -count <= snapshot < count):
        remedy = f"give a whole number from 0 to {count - 1}" if count else "the run kept none; set output.snapshots"
        raise InputError(f"snapshot: {remedy}.")
    return field_quantity(result, field, name, snapshot)


def of_reconstruction(result: Reconstruction, picture: str | None, truth: Any) -> Figure:
    truth = None if truth is None else as_nonlinearity(truth)
    if truth is not None and truth(result.pressure).min() >= 1:  # No wave can travel where f reaches 1.
        raise InputError(
            "truth: is the function f, which stays below 1. For a B/A, give Medium(b_over_a=…, density=…, …).f."
        )
    pictures: dict[str, Callable[[], Figure]] = {}
    if result.maps and (truth is None or picture == "map"):
        pictures["map"] = partial(maps.fitted_maps, result)
    if result.fits_f:
        pictures["nonlinearity"] = partial(charts.nonlinearity, result, truth)
    pictures["fit"] = partial(charts.fits, result)
    pictures["convergence"] = partial(charts.convergence, result, truth)
    of_functions = (
        ("waveform", "time", charts.waveforms),
        ("face", "r", charts.faces),
        ("response", "frequency", charts.responses),
    )
    pictures |= {
        name: partial(draw, result) for name, coordinate, draw in of_functions if result.functions_of(coordinate)
    }
    if truth is not None and picture in pictures.keys() - {"nonlinearity", "convergence"}:
        raise InputError(f"truth: is an f, which the picture '{picture}' does not show; remove it.")
    if truth is not None and not result.fits_f:
        raise InputError("truth: f was stated and not fitted, so there is nothing to compare; remove it.")
    return _chosen(pictures, picture, result.fits)


def _chosen(pictures: dict[str, Callable[[], Figure]], picture: str | None, sensor_names: Iterable[str]) -> Figure:
    """Draw the named picture, or the first, as a figure that a notebook can show."""
    picture = next(iter(pictures)) if picture is None else picture
    if not isinstance(picture, str) or picture not in pictures:
        raise InputError(f"picture: this result has no '{picture}'. {suggest_known(str(picture), pictures)}")
    with fallback_fonts(sensor_names):
        figure = pictures[picture]()
    # A notebook knows how to show a figure only once pyplot has started, which would open windows in a script.
    figure._repr_png_ = partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png")
    return file.getvalue()
