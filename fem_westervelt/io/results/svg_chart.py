"""A line chart as inline SVG. Matplotlib would add seconds to a run that asked for no pictures."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, extremes

_WIDTH, _LEFT, _BELOW, _SPARE = 900, 72, 38, 10  # pixels
_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}


@dataclass(frozen=True, eq=False)
class Line:
    x: Array
    y: Array
    colour: str
    width: float = 1.3
    filled: bool = False


class _Axis:
    def __init__(self, arrays: list[Array], quantity: tuple[str, str], ends: tuple[float, float], ticks: int) -> None:
        values, (name, unit) = np.nan_to_num(np.concatenate(arrays)), quantity
        self._range, self._ends = (values.min(), values.max() if np.ptp(values) else values.max() + 1), ends
        power = int(np.clip(3 * np.floor(np.log10(np.abs(self._range).max() or 1) / 3), -9, 9)) if unit else 0
        self.label = f"{name} ({_PREFIXES[power]}{unit})" if unit else name
        least = (self._range[1] - self._range[0]) / ticks
        step = next(size for factor in (1, 2, 5, 10) if (size := factor * 10 ** np.floor(np.log10(least))) >= least)
        marks = step * np.arange(np.ceil(self._range[0] / step), np.floor(self._range[1] / step) + 1) + 0.0
        self.ticks = [(float(self(mark)), f"{mark / 10.0**power:.6g}") for mark in marks]

    def __call__(self, values: Array) -> Array:
        return np.interp(np.nan_to_num(values), self._range, self._ends)


def svg_chart(lines: list[Line], across: tuple[str, str], up: tuple[str, str], height: int) -> str:
    """Each axis is given as its quantity and its SI unit, which are not escaped."""
    bottom, right = height - _BELOW, _WIDTH - 2 * _SPARE
    x = _Axis([line.x for line in lines], across, (_LEFT, right), 10)
    y = _Axis([line.y for line in lines], up, (bottom, _SPARE), height // 35)
    grid = "".join(f"M{at:.1f} {_SPARE}V{bottom}" for at, _ in x.ticks)
    grid += "".join(f"M{_LEFT} {at:.1f}H{right}" for at, _ in y.ticks)
    parts = [
        f'<path d="{grid}" stroke="#e3e7ee"/>',
        *(f'<text x="{at:.1f}" y="{bottom + 15}" text-anchor="middle">{text}</text>' for at, text in x.ticks),
        *(f'<text x="{_LEFT - 6}" y="{at + 4:.1f}" text-anchor="end">{text}</text>' for at, text in y.ticks),
        f'<text x="{(_LEFT + right) / 2}" y="{height - 6}" text-anchor="middle">{x.label}</text>',
        f'<text transform="translate(12 {bottom / 2}) rotate(-90)" text-anchor="middle">{y.label}</text>',
    ]
    for line in lines:
        drawn = extremes(line.y, _WIDTH)
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x(line.x[drawn]), y(line.y[drawn]), strict=True))
        paint = f'fill="{line.colour if line.filled else "none"}" stroke="{line.colour}" stroke-width="{line.width}"'
        parts.append(f'<polyline points="{points}" {paint} stroke-linejoin="round"/>')
    return f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{y.label}">{"".join(parts)}</svg>'
