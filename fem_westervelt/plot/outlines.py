"""The lines that show the set-up on a picture of a field: interfaces, contours of a varying medium, and sources."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..arrays import Array
from ..fem import reference
from ..recorders.results import Field
from .slices import facet_simplices, plane_triangles, slice_triangles

# These colours stand out from both colour maps, and from those of the sensors.
_INTERFACES = {"color": "#9e9e9e", "lw": 0.7}
_CONTOURS = {"color": "#63c7b2", "lw": 0.5}
_FACES = {"color": "#3d8bff", "lw": 1.8}
_POINTS = {"color": "#3d8bff", "lw": 0, "marker": "*", "markersize": 7}

_SYMBOLS = {
    "sound_speed": ("c", " m/s"),
    "density": ("ρ", " kg/m³"),
    "b_over_a": ("B/A", ""),
    "attenuation": ("α", " Np/m"),
    "diffusivity": ("b", " m²/s"),
}
_CONTOUR_INTERVALS = 4
_CONTOUR_MARGIN = 0.1  # A level within this part of the range from either end would only trace the ripple of a plateau.
_SAME_POINT = 1e-6 / np.pi  # of the domain's size; no regular grid lies halfway between multiples of this
_NEAR_A_SLICE = 0.02  # A point source is marked on a slice that passes within this part of the domain's size.


class Outline(NamedTuple):
    """One kind of line, with its segments of shape (segments, 2, 2) on each plane of a view."""

    label: str
    style: dict[str, Any]
    segments: list[Array]

    def draw(self, axes: Any, plane: int, per_metre: float) -> None:
        if len(segments := self.segments[plane]):
            # One line with gaps is far quicker to draw than thousands.
            points = np.pad(segments, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)
            axes.plot(*(per_metre * points.T), label=self.label, solid_capstyle="round", **self.style)


def outlines(field: Field, planes: list[tuple[int, int]], slice_origin: Array, radial: int | None) -> list[Outline]:
    """Return the outlines of a 2D or 3D field on the planes of a `FieldView`, less those that show on none."""
    is_3d, size = len(planes) > 1, np.ptp(field.points, axis=0)
    normals = [3 - sum(plane) for plane in planes]

    def on_planes(simplices: Array) -> list[Array]:
        return [_cut(simplices, normal, slice_origin[normal]) for normal in normals] if is_3d else [simplices]

    found = []
    if field.media is not None:
        found.append(Outline("interfaces", _INTERFACES, on_planes(facet_simplices(field, _interfaces(field)))))
    for key, values in field.varying.items():
        if levels := _contour_levels(values):
            meshes = [slice_triangles(field, values, normal, slice_origin[normal]) for normal in normals if is_3d]
            triangles = [vertices[rows] for vertices, rows in meshes or [plane_triangles(field, values)]]
            contours = [np.concatenate([_cut(each, 2, level) for level in levels]) for each in triangles]
            symbol, unit = _SYMBOLS[key]
            found.append(
                Outline(f"{symbol} = {', '.join(f'{level:g}' for level in levels)}{unit}", _CONTOURS, contours)
            )
    if field.faces is not None:
        is_point = ~np.ptp(field.faces, axis=1).any(axis=1)
        points = field.faces[is_point, :2]
        is_near = np.abs(points[:, 0] - slice_origin) < _NEAR_A_SLICE * size
        near = [points[is_near[:, normal]][..., plane] for normal, plane in zip(normals, planes, strict=True) if is_3d]
        found.append(Outline("transparent face", _FACES, on_planes(field.faces[~is_point])))
        found.append(Outline("point source", _POINTS, near or [points]))
    if radial is not None:
        mirror = np.where(np.arange(2) == radial, -1, 1)
        found = [each._replace(segments=[np.r_[each.segments[0], mirror * each.segments[0]]]) for each in found]
    return [each for each in found if any(map(len, each.segments))]


def mark_line(axes: Any, field: Field, per_metre: float) -> None:
    """Mark the interfaces and the transparent sources on a graph of a 1D field."""
    if field.media is not None:
        cells, facets = _interfaces(field).T
        for x in field.points[field.cells[cells, facets], 0]:
            axes.axvline(per_metre * x, zorder=1, **_INTERFACES)
    for x in [] if field.faces is None else field.faces.ravel():
        axes.axvline(per_metre * x, zorder=1, **_FACES)


def _interfaces(field: Field) -> Array:
    """Return rows of (cell, its facet) for the facets between two media, each once."""
    assert field.media is not None
    # Neighbours share no nodes if their media differ, so their facets are matched by position.
    centres = field.points[field.cells[:, reference.facet_vertices(field.cell_type)]].mean(axis=2)
    low, size = field.points.min(axis=0), np.ptp(field.points, axis=0).max()
    rounded = np.rint((centres - low) / (_SAME_POINT * size)).reshape(-1, len(low))
    labels = np.unique(rounded, axis=0, return_inverse=True)[1]
    labels, media = labels.reshape(centres.shape[:2]), np.broadcast_to(field.media[:, None], centres.shape[:2])
    highest = np.zeros(labels.max() + 1, media.dtype)
    np.maximum.at(highest, labels, media)
    return np.argwhere(media < highest[labels])


def _contour_levels(values: Array) -> list[float]:
    values = values[np.isfinite(values)]
    if not len(values) or np.ptp(values) <= 1e-5 * np.abs(values).max():
        return []
    low, high, margin = float(values.min()), float(values.max()), _CONTOUR_MARGIN * np.ptp(values)
    ticks = MaxNLocator(_CONTOUR_INTERVALS).tick_values(low, high)
    return [float(tick) for tick in ticks if low + margin < tick < high - margin]


def _cut(triangles: Array, column: int, level: float) -> Array:
    """Return the segments on which a column of the triangles' vertices has a level, in their other two columns."""
    heights = triangles[..., column] - level
    is_cut = (heights < 0).any(axis=1) & (heights >= 0).any(axis=1)
    starts, heights = triangles[is_cut], heights[is_cut]
    ends, end_heights = np.roll(starts, 1, axis=1), np.roll(heights, 1, axis=1)
    crosses = (heights < 0) != (end_heights < 0)  # This is true of two edges of each triangle.
    fractions = heights[crosses] / (heights - end_heights)[crosses]
    points = starts[crosses] + fractions[:, None] * (ends - starts)[crosses]
    return np.delete(points, column, axis=1).reshape(-1, 2, 2)
