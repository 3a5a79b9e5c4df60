"""Line charts and images as inline SVG. Matplotlib would add seconds to a run that asked for no pictures."""

import base64
import io
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, min_max_indices

_WIDTH, _LEFT_MARGIN, _RIGHT_MARGIN, _TOP_MARGIN, _BOTTOM_MARGIN = 900, 72, 20, 10, 38  # pixels
_SI_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
_COLOURS = np.array([(40, 20, 90), (45, 100, 150), (35, 165, 135), (150, 210, 75), (250, 235, 60)])  # from low to high
_BAR_MARGIN, _BAR_WIDTH = 80, 14  # pixels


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
        *_labels(x_axis, y_axis, left, right, bottom),
    ]
    for line in lines:
        drawn = min_max_indices(line.y, width)
        pixels = zip(x_axis.to_pixels(line.x[drawn]), y_axis.to_pixels(line.y[drawn]), strict=True)
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in pixels)
        paint = f'fill="{line.colour if line.filled else "none"}" stroke="{line.colour}" stroke-width="{line.width}"'
        parts.append(f'<polyline points="{points}" {paint} stroke-linejoin="round"/>')
    return f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{y_axis.label}">{"".join(parts)}</svg>'


def svg_image(values: Array, is_greyed: Array, axes: dict[str, Array], limits: tuple[float, float]) -> str:
    """Return an <svg> element, half a page wide, that shows values in colour between the `limits`, with a colour bar.

    Args:
        values: They are indexed by the two `axes`, which hold equally spaced metres. A NaN is left blank.
    """
    width, ((x_name, x), (y_name, y)) = _WIDTH // 2, axes.items()
    x, y = (np.array([along[0], along[-1]]) + np.array([-0.5, 0.5]) * (along[1] - along[0]) for along in (x, y))
    left, right, top = _LEFT_MARGIN, width - _BAR_MARGIN, _TOP_MARGIN
    bottom = top + int((right - left) * np.clip(np.ptp(y) / np.ptp(x), 0.25, 2))
    x_axis = _Axis([x], (x_name, "m"), (left, right), 6)
    y_axis, bar = (
        _Axis([ends], quantity, (bottom, top), max((bottom - top) // 35, 3))
        for ends, quantity in ((y, (y_name, "m")), (np.array(limits), ("", "")))
    )
    ramp = np.linspace(0, 1, 64)[None]
    images = (
        (left, right - left, _png((values - limits[0]) / (np.ptp(limits) or 1), is_greyed)),
        (right + 10, _BAR_WIDTH, _png(ramp, np.zeros(ramp.shape, bool))),
    )
    parts = [
        *(
            f'<image x="{start}" y="{top}" width="{size}" height="{bottom - top}" preserveAspectRatio="none" '
            f'style="image-rendering: pixelated" href="data:image/png;base64,{png}"/>'
            for start, size, png in images
        ),
        *(f'<text x="{right + 14 + _BAR_WIDTH}" y="{at + 4:.1f}">{text}</text>' for at, text in bar.ticks),
        *_labels(x_axis, y_axis, left, right, bottom),
    ]
    return f'<svg viewBox="0 0 {width} {bottom + _BOTTOM_MARGIN}" role="img" aria-label="map">{"".join(parts)}</svg>'


def _labels(x_axis: _Axis, y_axis: _Axis, left: int, right: int, bottom: int) -> list[str]:
    return [
        *(f'<text x="{x:.1f}" y="{bottom + 15}" text-anchor="middle">{text}</text>' for x, text in x_axis.ticks),
        *(f'<text x="{left - 6}" y="{y + 4:.1f}" text-anchor="end">{text}</text>' for y, text in y_axis.ticks),
        f'<text x="{(left + right) / 2}" y="{bottom + _BOTTOM_MARGIN - 6}" text-anchor="middle">{x_axis.label}</text>',
        f'<text transform="translate(12 {bottom / 2}) rotate(-90)" text-anchor="middle">{y_axis.label}</text>',
    ]


def _png(fractions: Array, is_greyed: Array) -> str:
    """Return an image of numbers from 0 to 1, which are indexed by x and y, in base 64."""
    from PIL import Image

    stops = np.linspace(0, 1, len(_COLOURS))
    colours = np.stack([np.interp(np.nan_to_num(fractions), stops, channel) for channel in _COLOURS.T], axis=-1)
    colours[is_greyed] = 190
    pixels = np.dstack([colours, 255 * ~np.isnan(fractions)]).astype(np.uint8)
    Image.fromarray(np.rot90(pixels).copy()).save(file := io.BytesIO(), format="png")
    return base64.b64encode(file.getvalue()).decode()
