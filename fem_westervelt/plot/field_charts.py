"""One quantity of a field, drawn by Matplotlib alone. Unlike scene.py, it needs no OpenGL and no second process."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..arrays import Array
from ..recorders import field_units
from ..recorders.results import Field, Simulation
from . import charts
from .fields import FieldView, Layer
from .outlines import mark_line
from .scales import label_axis, time_title
from .slices import plane_triangles, slice_triangles

_LONG_SIDE, _LEAST_SIDE = 900, 200  # These are the pixels of an image.


def field_quantity(result: Simulation, field: Field, name: str, snapshot: int | None) -> Figure:
    """Draw an entry of `field.values`, or a snapshot of the pressure on the scale of all the snapshots."""
    if field.points.shape[1] == 1:
        return charts.line_field(result, field, snapshot) if name == "pressure" else _line_map(field, name)
    values = field.values[name] if snapshot is None else field.snapshots[snapshot]
    layer = Layer(name, float(np.abs(values if snapshot is None else field.snapshots).max()))
    time = result.time[-1] if snapshot is None else field.snapshot_times[snapshot]
    title = f"pressure at {time_title(time, result.time[-1])}" if name == "pressure" else ""
    view = FieldView(result, field)
    images = [_image(*_triangles(view, field, values, plane), view.bounds[:, plane], layer) for plane in view.planes]
    return view.figure([layer], [images], title)


def _line_map(field: Field, name: str) -> Figure:
    figure = Figure(figsize=(7, 4.2), layout="constrained", dpi=110)
    axes, order = figure.subplots(), np.argsort(field.points[:, 0])
    x, values = field.points[order, 0], field.values[name][order]
    factor = label_axis(axes.set_ylabel, name.replace("_", " "), field_units().get(name, "Pa"), values)
    per_metre = label_axis(axes.set_xlabel, "x", "m", x)
    axes.plot(per_metre * x, factor * values)
    mark_line(axes, field, per_metre)
    axes.grid(alpha=0.25)
    return figure


def _triangles(view: FieldView, field: Field, values: Array, plane: tuple[int, int]) -> tuple[Array, Array]:
    if view.dimension == 3:
        normal = 3 - sum(plane)
        return slice_triangles(field, values, normal, view.slice_origin[normal])
    vertices, triangles = plane_triangles(field, values)
    if view.radial is None:
        return vertices, triangles
    mirrored = vertices.copy()
    mirrored[:, view.radial] *= -1
    return np.r_[vertices, mirrored], np.r_[triangles, triangles + len(vertices)]


def _image(vertices: Array, triangles: Array, bounds: Array, layer: Layer) -> Array:
    """Return the pixels of triangles whose vertices are rows of (x, y, value), between the two corners `bounds`."""
    size = np.ptp(bounds, axis=0)
    pixels = np.maximum(_LONG_SIDE * size / size.max(), _LEAST_SIDE).round()
    canvas = FigureCanvasAgg(Figure(figsize=tuple(pixels), dpi=1))
    axes = canvas.figure.add_axes((0, 0, 1, 1), xlim=bounds[:, 0], ylim=bounds[:, 1])
    axes.set_axis_off()
    if len(triangles):  # A slice may miss a domain that is not convex.
        colours, (low, high) = layer.colouring["cmap"], layer.colouring["clim"]
        axes.tripcolor(*vertices.T, triangles=triangles, shading="gouraud", cmap=colours, vmin=low, vmax=high)
    canvas.draw()
    return np.array(canvas.buffer_rgba())
