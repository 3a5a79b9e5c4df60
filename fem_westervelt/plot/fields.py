"""Figures of a 2D or 3D field. scene.py renders its colours, and the axes, scales and sensors are drawn here."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..arrays import Array
from ..quantities.scan_layout import plane_grid
from ..recorders import field_units
from ..recorders.results import Field, Simulation
from .outlines import outlines
from .scales import label_axis, si_scale

# A colour scale is its range in units of the greatest magnitude, and the name of its colour map.
_COLOUR_SCALES = {"pressure": ((-1, 1), "RdBu_r"), "peak_negative": ((-1, 0), "magma_r")}
_DEFAULT_COLOUR_SCALE = ((0, 1), "magma")
_MAX_NAMED_SENSORS = 8  # More share one marker, and the legend only counts them.
_MAX_DOTS = 20  # A scan or a curve is thinned to this many dots, between which the field shows.
_NEAR_A_SLICE = 0.02  # A sensor is marked on a slice that passes within this part of the domain's size.
_MAX_ELONGATION = 6  # A longer domain is stretched across, or it would be drawn as a line.
_SENSOR_COLOURS = ("#00b050", "#00b7eb", "0.55")  # These stand out from both colour maps.
_SENSOR_MARKERS = "os^D"
_LEGEND_COLUMNS = 4
# The layout is in inches. Matplotlib's own would cut off the labels of images, and move between the frames of a film.
_BESIDE_PLANE, _BELOW_PLANE, _BAR_WIDTH, _BESIDE_BAR, _LINE = 0.9, 0.6, 0.15, 1.15, 0.28


@dataclass(frozen=True)
class Layer:
    """One array of a field, with the greatest magnitude on its colour scale."""

    name: str
    limit: float

    @property
    def colouring(self) -> dict[str, Any]:
        """The arguments with which pyvista colours it."""
        unit_range, colour_map = _COLOUR_SCALES.get(self.name, _DEFAULT_COLOUR_SCALE)
        return {"scalars": self.name, "cmap": colour_map, "clim": [end * (self.limit or 1) for end in unit_range]}


class FieldView:
    """The planes on which a field is shown: its own in 2D, and in 3D three slices through the point of interest.

    Attributes:
        planes: The indices of each plane's horizontal and vertical axis.
        radial: The axis along which an axisymmetric field is mirrored, or None.
        bounds: The lower and the upper corner of what is shown.
        sensors: The points of each hydrophone, scan and curve, of shape (points, dimension).
        outlines: The interfaces, the contours of a varying medium, and the transparent sources.
    """

    def __init__(self, result: Simulation, field: Field) -> None:
        self.dimension = field.points.shape[1]
        self.planes = list(itertools.combinations(range(self.dimension), 2))
        self.radial = int(field.axis == "x") if field.axisymmetric else None
        low, high = self.bounds = np.array([field.points.min(axis=0), field.points.max(axis=0)], float)
        if self.radial is not None:
            low[self.radial] = -high[self.radial]
        origin = result.focus.position if result.focus else next(iter(result.positions.values()), (low + high) / 2)
        margin = 1e-4 * (high - low)  # A slice along a face of the cells would be empty.
        self.slice_origin = np.clip(origin, low + margin, high - margin) + 0.3 * margin
        self.sensors = {name: position[None] for name, position in result.positions.items()}
        self.sensors |= {name: scan.positions for name, scan in result.scans.items()}
        self.sensors |= {name: curve.points for name, curve in result.curves.items()}
        self.outlines = outlines(field, self.planes, self.slice_origin, self.radial)

    def figure(self, layers: list[Layer], images: list[list[Array]], title: str = "") -> Figure:
        """Return a figure with a panel for each layer, given its image on each plane."""
        columns = 2 if len(layers) > 1 and self.dimension == 2 else 1
        rows, size = math.ceil(len(layers) / columns), np.ptp(self.bounds, axis=0)
        shapes = [np.clip(size[x] / size[y], 1 / _MAX_ELONGATION, _MAX_ELONGATION) for x, y in self.planes]
        height = min((8.5 if columns == 1 else 5) / sum(shapes), 5.5 if len(layers) == 1 else 3.6)
        panel_width = height * sum(shapes) + _BESIDE_PLANE * len(shapes) + _BESIDE_BAR
        row_height = height + _BELOW_PLANE + _LINE * (self.dimension - 1)
        entries = len(self.outlines) + (len(self.sensors) if len(self.sensors) <= _MAX_NAMED_SENSORS else 1)
        legend_rows = math.ceil(entries / _LEGEND_COLUMNS)
        inches = np.array([max(columns * panel_width, 6), rows * row_height + _LINE * legend_rows + 0.1])
        figure = Figure(figsize=tuple(inches), dpi=110)

        def add_axes(left: float, bottom: float, width: float) -> Any:
            return figure.add_axes(tuple(np.array([left, bottom, width, height]) / np.tile(inches, 2)))

        for number, (layer, layer_images) in enumerate(zip(layers, images, strict=True)):
            row, column = divmod(number, columns)
            left = inches[0] / 2 + (column - columns / 2) * panel_width
            bottom = inches[1] - 0.1 - (row + 1) * row_height + _BELOW_PLANE
            for plane, shape, image in zip(self.planes, shapes, layer_images, strict=True):
                axes = add_axes(left + _BESIDE_PLANE, bottom, height * shape)
                self._draw_plane(axes, plane, image, title or layer.name.replace("_", " "))
                left += _BESIDE_PLANE + height * shape
            _add_colour_bar(add_axes(left + _BAR_WIDTH, bottom, _BAR_WIDTH), layer)
        handles = {line.get_label(): line for axes in figure.axes[::-1] for line in axes.lines}
        if handles:
            names = sorted(handles)
            figure.legend(
                [handles[name] for name in names],
                names,
                loc="lower center",
                ncols=_LEGEND_COLUMNS,
                borderaxespad=0,
                frameon=False,
            )
        return figure

    def _draw_plane(self, axes: Any, plane: tuple[int, int], image: Array, title: str) -> None:
        for set_label, axis in zip((axes.set_xlabel, axes.set_ylabel), plane, strict=True):
            per_metre = label_axis(set_label, "xyz"[axis], "m", self.bounds)
        axes.imshow(image, extent=per_metre * self.bounds[:, plane].T.ravel(), aspect="auto")
        axes.autoscale(False)
        for outline in self.outlines:
            outline.draw(axes, self.planes.index(plane), per_metre)
        sensors = self.sensors
        if self.dimension == 3:
            normal, unit = 3 - sum(plane), si_scale(np.abs(self.bounds).max(), "", "m")[1].strip(" ()")
            depth, size = self.slice_origin[normal], np.ptp(self.bounds[:, normal])
            place = f"{'xyz'[normal]} = {round(per_metre * depth, 2 - math.floor(math.log10(per_metre * size))):zg}"
            title = f"{title if plane == self.planes[0] else ''}\n{place} {unit}"
            sensors = {name: at[abs(at[:, normal] - depth) < _NEAR_A_SLICE * size] for name, at in sensors.items()}
        axes.set_title(title, fontsize=11)
        for number, (name, points) in enumerate(sensors.items()):
            if len(sensors) > _MAX_NAMED_SENSORS:
                number, name = 0, f"{len(sensors)} sensors"
            if len(points):
                _mark_sensor(axes, per_metre * points[:, plane], name.lstrip("_"), number)


def _add_colour_bar(axes: Any, layer: Layer) -> None:
    colouring = layer.colouring
    factor, unit = si_scale(layer.limit, "", field_units().get(layer.name, "Pa"))
    scale = ScalarMappable(Normalize(*np.multiply(factor, colouring["clim"])), colouring["cmap"])
    axes.figure.colorbar(scale, cax=axes, label=unit.strip(" ()"))


def _mark_sensor(axes: Any, points: Array, name: str, number: int) -> None:
    """Mark a sensor so that the field shows through: by an open symbol, sparse dots, or the outline of a plane scan."""
    style = {"color": _SENSOR_COLOURS[number % len(_SENSOR_COLOURS)], "label": name, "clip_on": False}
    marker = _SENSOR_MARKERS[number % len(_SENSOR_MARKERS)]
    if len(points) == 1:
        axes.plot(*points.T, marker, markerfacecolor="none", markersize=6, markeredgewidth=0.9, **style)
    elif plane_grid(np.pad(points, [(0, 0), (0, 1)])):
        (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
        axes.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "--", lw=0.8, **style)
    else:
        axes.plot(*points[:: math.ceil(len(points) / _MAX_DOTS)].T, marker, markersize=2.5, markeredgewidth=0, **style)
