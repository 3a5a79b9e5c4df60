"""Pictures of the maps that a reconstruction has fitted."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..inverse.result import FittedMap, Reconstruction
from ..io.results.map_sections import UNSEEN, Section, sections, value_range
from . import scans
from .scales import label_axis

_LINE_HEIGHT, _IMAGE_WIDTH, _TALLEST_IMAGE = 4.2, 4.6, 6.0  # inches
_HATCH, _UNSEEN_LABEL = "////", "not seen: the map stays at its prior"


def fitted_maps(result: Reconstruction) -> Figure:
    """Draw each map beside its standard deviation, or in 1D with its band. What no beam has seen is hatched."""
    rows: list[scans.Section] = []
    for name, fitted in result.maps.items():
        if len(fitted.shape) == 1:
            rows.append((_LINE_HEIGHT, partial(_draw_line, name, fitted)))
            continue
        for section in sections(fitted):
            height = min(_IMAGE_WIDTH * section.value.shape[1] / section.value.shape[0], _TALLEST_IMAGE)
            rows.append((height + 1, partial(_draw_section, name, fitted, section)))
    return scans.stacked(rows)


def _label(fitted: FittedMap) -> str:
    return f"{fitted.quantity} ({fitted.unit})" if fitted.unit else fitted.quantity


def _draw_line(name: str, fitted: FittedMap, figure: Any) -> None:
    axes, value, half_width = figure.subplots(), fitted.value, 1.96 * fitted.std
    x = fitted.coordinates["x"] * label_axis(axes.set_xlabel, "x", "m", fitted.coordinates["x"])
    axes.fill_between(x, value - half_width, value + half_width, color="C0", alpha=0.25, lw=0, label="95 % band")
    axes.plot(x, value, color="C0", lw=2, label="fitted")
    axes.axhline(fitted.prior_mean, color="0.4", lw=0.8, ls=":", label="mean of the prior")
    if (is_unseen := fitted.is_fitted & (fitted.coverage < UNSEEN)).any():
        style = {"facecolor": "none", "edgecolor": "0.7", "hatch": _HATCH, "lw": 0}
        axes.fill_between(x, 0, 1, is_unseen, transform=axes.get_xaxis_transform(), label=_UNSEEN_LABEL, **style)
    axes.set(title=name, ylabel=_label(fitted))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)


def _draw_section(name: str, fitted: FittedMap, section: Section, figure: Any) -> None:
    (x_name, x), (y_name, y) = section.axes.items()
    panels = (
        (", ".join(filter(None, [name, section.place])), section.value, "viridis", value_range(fitted)),
        ("its standard deviation", section.std, "magma", (0, fitted.std.max())),
    )
    for axes, (title, values, colours, limits) in zip(figure.subplots(1, 2), panels, strict=True):
        factor = label_axis(axes.set_xlabel, x_name, "m", x, y)
        label_axis(axes.set_ylabel, y_name, "m", x, y)
        mesh = axes.pcolormesh(factor * x, factor * y, values.T, shading="nearest", cmap=colours, clim=limits)
        figure.colorbar(mesh, cax=axes.inset_axes([1.03, 0, 0.04, 1]), label=_label(fitted))
        axes.set(title=title, aspect="equal")
        if section.is_unseen.any():
            hatching = np.ma.masked_array(np.zeros(values.shape), ~section.is_unseen).T
            axes.pcolor(
                factor * x, factor * y, hatching, shading="nearest", hatch=_HATCH, edgecolor="0.6", lw=0
            ).set_facecolor("none")
    if section.is_unseen.any():
        key = Patch(facecolor="none", edgecolor="0.6", hatch=_HATCH, label=_UNSEEN_LABEL)
        figure.legend(handles=[key], loc="outside lower center", frameon=False)
