"""A line chart as inline SVG. Matplotlib would add seconds to a run that asked for no pictures."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, min_max_indices

_WIDTH, _LEFT_MARGIN, _RIGHT_MARGIN, _TOP_MARGIN, _BOTTOM_MARGIN = 900, 72, 20, 10, 38  # pixels
_SI_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}


@dataclass(frozen=True, eq=False)
class Line:
    x: Array
    y: Array
    colour: str
    width: float = 1.3
    filled: bool = False


class _Axis:
    """A linear scale from the range of the data to pixels, with its `label` and its (pixel, text) `ticks`."""

    def __init__(self, data: list[Array], quantity: tuple[str, str], pixels: tuple[int, int], max_ticks: int) -> None:
        values = np.nan_to_num(np.concatenate(data))
        low, high = values.min(), values.max() if np.ptp(values) else values.max() + 1
        self._range, self._pixels = (low, high), pixels
        self.label, unit = quantity
        exponent = 0
        if unit:
            exponent = int(np.clip(3 * np.floor(np.log10(np.abs(self._range).max() or 1) / 3), -9, 9))
            self.label += f" ({_SI_PREFIXES[exponent]}{unit})"
        min_spacing = (high - low) / max_ticks
        decade = 10 ** np.floor(np.log10(min_spacing))
        spacing = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= min_spacing)
        ticks = spacing * np.arange(np.ceil(low / spacing), np.floor(high / spacing) + 1) + 0.0  # This turns -0 into 0.
        self.ticks = [(float(self.to_pixels(tick)), f"{tick / 10.0**exponent:.6g}") for tick in ticks]

    def to_pixels(self, values: Array) -> Array:
        return np.interp(np.nan_to_num(values), self._range, self._pixels)


def svg_chart(
    lines: list[Line], x_quantity: tuple[str, str], y_quantity: tuple[str, str], height: int, columns: int = 1
) -> str:
    """Return an <svg> element that plots the lines. Each quantity is a name and an SI unit, which are not escaped.

    It is as wide as one of so many `columns` of the page.
    """
    width = _WIDTH // columns
    left, right, top, bottom = _LEFT_MARGIN, width - _RIGHT_MARGIN, _TOP_MARGIN, height - _BOTTOM_MARGIN
    x_axis = _Axis([line.x for line in lines], x_quantity, (left, right), max(10 // columns, 5))
    y_axis = _Axis([line.y for line in lines], y_quantity, (bottom, top), height // 35)
    grid = "".join(f"M{x:.1f} {top}V{bottom}" for x, _ in x_axis.ticks)
    grid += "".join(f"M{left} {y:.1f}H{right}" for y, _ in y_axis.ticks)
    parts = [
        f'<path d="{grid}" stroke="#e3e7ee"/>',
        *(f'<text x="{x:.1f}" y="{bottom + 15}" text-anchor="middle">{text}</text>' for x, text in x_axis.ticks),
        *(f'<text x="{left - 6}" y="{y + 4:.1f}" text-anchor="end">{text}</text>' for y, text in y_axis.ticks),
        f'<text x="{(left + right) / 2}" y="{height - 6}" text-anchor="middle">{x_axis.label}</text>',
        f'<text transform="translate(12 {bottom / 2}) rotate(-90)" text-anchor="middle">{y_axis.label}</text>',
    ]
    for line in lines:
        drawn = min_max_indices(line.y, width)
        pixels = zip(x_axis.to_pixels(line.x[drawn]), y_axis.to_pixels(line.y[drawn]), strict=True)
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in pixels)
        paint = f'fill="{line.colour if line.filled else "none"}" stroke="{line.colour}" stroke-width="{line.width}"'
        parts.append(f'<polyline points="{points}" {paint} stroke-linejoin="round"/>')
    return f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{y_axis.label}">{"".join(parts)}</svg>'
