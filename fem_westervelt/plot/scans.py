"""Pictures of scans: the beam profile of a simulation, and the fit of a scan's values or of many traces."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array, min_max_indices, rms
from ..inverse.observations.fits import FEW_SCANS, ScanFit, rms_along_scan, scans_of_traces, shown_traces, trace_label
from ..inverse.result import Fit, Reconstruction
from ..quantities.scan_layout import coordinate_along, plane_grid
from ..recorders.results import Simulation
from .scales import label_axis

# A section of a picture is its height in inches, and the function that draws it into a subfigure.
type Section = tuple[float, Callable[[Any], None]]

_WIDTH, SECTION_HEIGHT, _TRACE_HEIGHT = 12, 3.8, 0.85  # inches
_MAX_SECTIONS = 16  # A taller picture is of no use. The tables and the report have every scan.
_MAX_HARMONICS = 3
_VISIBLE = 1e-3  # A harmonic below this part of the fundamental is not drawn.
_MAGNIFICATIONS = (5, 10, 20, 50, 100, 200, 500)
_GAP = 3  # A step that is so many times as long as both its neighbours is a jump.
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}  # A legend there covers no data.
_TRACE_COLUMNS, _PIXELS_PER_TRACE = 2, 650
_GATHERS_IN_A_ROW, _GATHER_HEIGHT, _GATHER_SAMPLES = 4, 3.6, 600


def stacked(sections: list[Section]) -> Figure:
    heights = [height for height, _ in sections[:_MAX_SECTIONS]]
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained", dpi=110)
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)
    for part, (_, draw) in zip(parts.flat, sections, strict=False):
        draw(part)
    return figure


def worth_drawing(values: dict[str, Array], result: Simulation) -> dict[str, Array]:
    """Return a field's or a scan's values, less the higher harmonics if the run was linear and so generated none."""
    return {
        name: column
        for name, column in values.items()
        if not (result.linear and name.startswith("harmonic_") and name != "harmonic_1")
    }


def profiles(result: Simulation) -> Figure:
    """Draw the beam along each scan: as lines, or as a picture of each quantity if the scan fills a plane."""
    return stacked([(SECTION_HEIGHT, partial(_profile, result, name)) for name in result.scans])


def _profile(result: Simulation, name: str, figure: Any) -> None:
    profile = result.scans[name]
    values = worth_drawing(profile.values, result)
    harmonics = [f"harmonic_{number}" for number in range(1, _MAX_HARMONICS + 1) if f"harmonic_{number}" in values]
    shown = {key: values[key] for key in harmonics if values[key].max() >= _VISIBLE * values["harmonic_1"].max()}
    peaks = {"peak_positive": values["peak_positive"], "|peak_negative|": -values["peak_negative"]}
    figure.suptitle(name)
    if plane_grid(profile.points):
        shown = dict(list((shown | peaks).items())[:_MAX_HARMONICS])
        for axes, (quantity, column) in zip(figure.subplots(1, len(shown)), shown.items(), strict=True):
            _image(axes, profile.points, column, quantity.replace("_", " "), "Pa")
        return
    axes = figure.subplots()
    x, order = _abscissa(axes, profile.points)
    factor = label_axis(axes.set_ylabel, "pressure", "Pa", *peaks.values())
    for quantity, column in (shown | peaks).items():
        style = {"ls": "--", "lw": 0.9} if quantity in peaks else {"lw": 1.6}
        marker = "." if len(x) < 20 else None
        # A weak harmonic would lie along the bottom of the picture, so it is magnified by a round factor.
        room = values["peak_positive"].max() / (column.max() or np.inf)
        gain = max((each for each in _MAGNIFICATIONS if each < room), default=1)
        label = quantity.replace("_", " ") + (f" × {gain}" if gain > 1 else "")
        axes.plot(*_broken_at_gaps(x, gain * factor * column[order]), label=label, marker=marker, **style)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)
    axes.legend(**_BESIDE)


def _abscissa(axes: Any, points: Array) -> tuple[Array, Array]:
    """Label the axis of a scan's coordinate. Return its increasing values, and the order of the points along it."""
    name, coordinate = coordinate_along(points)
    order = np.argsort(coordinate, kind="stable")
    return coordinate[order] * label_axis(axes.set_xlabel, name, "m", coordinate), order


def _broken_at_gaps(x: Array, values: Array) -> tuple[Array, Array]:
    """Return a line that does not bridge the jumps of a scan, as from its axial part to a lateral one."""
    steps = np.pad(np.diff(x), 1, constant_values=np.inf)
    gaps = 1 + np.flatnonzero(steps[1:-1] > _GAP * np.maximum(steps[:-2], steps[2:]))
    return np.insert(x, gaps, np.nan), np.insert(values, gaps, np.nan)


def _image(
    axes: Any,
    points: Array,
    values: Array,
    quantity: str,
    unit: str,
    limits: Array | None = None,
    cmap: str = "viridis",
) -> None:
    """Draw values on the grid of a plane scan. The colours span `limits`, or else the values."""
    (x_name, (x, columns)), (y_name, (y, rows)) = (plane_grid(points) or {}).items()
    limits = values if limits is None else limits
    factor = label_axis(axes.set_title, quantity, unit, limits)
    image = np.full((len(y), len(x)), np.nan)
    image[rows, columns] = factor * values
    x, y = x * label_axis(axes.set_xlabel, x_name, "m", x), y * label_axis(axes.set_ylabel, y_name, "m", y)
    mesh = axes.pcolormesh(
        x, y, image, shading="nearest", cmap=cmap, vmin=factor * limits.min(), vmax=factor * limits.max()
    )
    axes.figure.colorbar(mesh, ax=axes)


def fit_sections(result: Reconstruction) -> list[Section]:
    """Return the sections that show the fits of all scans."""
    sections: list[Section] = [
        (SECTION_HEIGHT, partial(_fit_of_values, name, fit, fit.data - fit.model, result.noise.get(name)))
        for name, fit in result.fits.items()
        if isinstance(fit, ScanFit) and not fit.in_time
    ]
    of_traces = scans_of_traces(result.fits)
    if len(of_traces) > FEW_SCANS:
        rows = itertools.batched(of_traces.items(), _GATHERS_IN_A_ROW)
        return sections + [(_GATHER_HEIGHT, partial(_gathers, dict(row))) for row in rows]
    for name, traces in of_traces.items():
        sections += [(SECTION_HEIGHT, partial(_fit_of_values, name, *rms_along_scan(traces), None))]
        sections += [traces_section(traces)]
    return sections


def _gathers(of_traces: dict[str, dict[str, ScanFit]], figure: Any) -> None:
    """Draw each scan of traces as an image of its data over time and the points, above one of its residual."""
    grid = figure.subplots(2, _GATHERS_IN_A_ROW, sharex="col", sharey="col")
    for axes in grid[:, len(of_traces) :].flat:
        axes.set_axis_off()
    for (upper, lower), (name, traces) in zip(grid.T, of_traces.items(), strict=False):
        fits = list(traces.values())
        times = np.concatenate([fit.abscissa for fit in fits])
        times = np.linspace(times.min(), times.max(), min(len(times) // len(fits), _GATHER_SAMPLES))
        data = np.array([np.interp(times, fit.abscissa, fit.data, 0, 0) for fit in fits])
        residual = data - [np.interp(times, fit.abscissa, fit.model, 0, 0) for fit in fits]
        times = times * label_axis(lower.set_xlabel, "time", "s", times)
        for axes, values, quantity in ((upper, data, "data"), (lower, residual, "residual")):
            mesh = axes.pcolormesh(times, np.arange(len(fits)), values, shading="nearest", cmap="RdBu_r")
            bar = figure.colorbar(mesh, ax=axes)
            values = values * label_axis(bar.set_label, quantity, "Pa", values)
            mesh.set(array=values, clim=(-np.abs(values).max(), np.abs(values).max()))
        upper.set_title(f"{name}: misfit {rms(residual) / (rms(data) or 1):.1%}", fontsize=10)
    for axes in grid[:, 0]:
        axes.set_ylabel("point")


def _fit_of_values(name: str, fit: ScanFit, residual: Array, noise: float | None, figure: Any) -> None:
    figure.suptitle(name)
    quantity = fit.quantity.replace("_", " ")
    if plane_grid(fit.points):
        left, middle, right = figure.subplots(1, 3)
        _image(left, fit.points, fit.data, f"measured {quantity}", fit.unit)
        _image(middle, fit.points, fit.model, "model", fit.unit, limits=fit.data)
        _image(right, fit.points, residual, "residual", fit.unit, limits=np.r_[residual, -residual], cmap="RdBu_r")
        return
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    x, order = _abscissa(lower, fit.points)
    factor = label_axis(upper.set_ylabel, quantity, fit.unit, fit.data)
    upper.plot(x, factor * fit.data[order], ".", color="k", ms=5, label="data")
    upper.plot(*_broken_at_gaps(x, factor * fit.model[order]), "x-", color="C0", lw=1, ms=3, label="model")
    upper.legend(**_BESIDE)
    factor = label_axis(lower.set_ylabel, "residual", fit.unit, residual)
    lower.plot(x, factor * residual[order], ".", color="C3", ms=5)
    lower.axhline(0, color="0.5", lw=0.5)
    if noise:
        lower.axhspan(-factor * noise, factor * noise, color="0.5", alpha=0.25, lw=0, label="± noise")
        lower.legend(**_BESIDE)
    for axes in (upper, lower):
        axes.grid(alpha=0.25)


def traces_section[T: Fit](traces: dict[str, T]) -> Section:
    """Return a section that shows many fits below each other, each scaled to its own peak and its own time."""
    shown = list(shown_traces(traces).items())
    rows = -(-len(shown) // _TRACE_COLUMNS)

    def draw(figure: Any) -> None:
        which = "" if len(shown) == len(traces) else f" These are the worst {len(shown)} of {len(traces)}."
        figure.suptitle(
            "Data (grey) and model (blue), scaled to each record's peak, with the relative misfit. "
            f"Below each is its residual (red), enlarged to a fixed height.{which}",
            fontsize=10,
        )
        duration = np.array(max(np.ptp(fit.abscissa) for _, fit in shown))
        for column, axes in enumerate(figure.subplots(1, _TRACE_COLUMNS, sharex=True)):
            per_second = label_axis(axes.set_xlabel, "time from the start of each record", "s", duration)
            for row, (name, fit) in enumerate(shown[column * rows : (column + 1) * rows]):
                time, residual = per_second * (fit.abscissa - fit.abscissa[0]), fit.data - fit.model
                # A row is 1 high. The record takes its upper part, and the residual its lower.
                data, model = 0.1 + 0.3 * np.array([fit.data, fit.model]) / (np.abs(fit.data).max() or 1)
                residual = -0.36 + 0.11 * residual / (np.abs(residual).max() or 1)
                for values, colour, width in (data, "0.65", 2), (model, "C0", 0.7), (residual, "C3", 0.5):
                    drawn = min_max_indices(values, _PIXELS_PER_TRACE)
                    axes.plot(time[drawn], values[drawn] - row, color=colour, lw=width)
                axes.text(0.005, 0.38 - row, trace_label(name, fit), fontsize=8, transform=axes.get_yaxis_transform())
            axes.set(ylim=(0.5 - rows, 0.65), yticks=[])

    return 1 + _TRACE_HEIGHT * rows, draw
