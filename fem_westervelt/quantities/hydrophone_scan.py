"""The points through which a scanning tank moved a hydrophone, and what it measured at each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .real import require_real
from .signatures import ShortHelp
from .trace import Conversion, Trace

_QUANTITY = re.compile(r"amplitude|phase|harmonic_([2-9]|[1-9]\d)|intensity|peak_positive|peak_negative")


@dataclass(frozen=True, eq=False)
class HydrophoneScan(metaclass=ShortHelp):
    """A scan by one hydrophone. `read_hydrophone_scan` reads one from a file.

    It holds a trace for each point, or measured values, or neither if it is only to be simulated.

    Attributes:
        points: Coordinates in metres from the hydrophone's `position`, shape (points, 1 to 3). Those left out are 0.
        traces: The `Trace` at each point, in Pa.
        values: An array with an entry for each point, for any of "amplitude" (of the fundamental, in Pa), its "phase"
            (the φ of sin(ωt + φ), in radians), "harmonic_2" and so on (Pa), "intensity" (W/m²), "peak_positive" and
            "peak_negative" (the magnitude, in Pa).
        uncertainty: The relative standard uncertainty of the calibration that gave `values`.
        warnings: What was noticed while reading the file.
        conversion: The gain and sensitivity that were applied to `values`. Traces have their own.
    """

    points: Array
    traces: Sequence[Trace] = ()
    values: Mapping[str, Array] = field(default_factory=dict)
    uncertainty: float = 0.0
    warnings: tuple[str, ...] = ()
    conversion: Conversion | None = None

    def __post_init__(self) -> None:
        try:
            points = np.array(require_real(self.points, "points"), dtype=float)
            values = {name: np.array(require_real(column, name), dtype=float) for name, column in self.values.items()}
        except (TypeError, ValueError):
            raise InputError("the points and the values of a scan must be arrays of real numbers.") from None
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3 or not np.isfinite(points).all():
            raise InputError("a scan needs points with one to three finite coordinates each.")
        object.__setattr__(self, "points", np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
        object.__setattr__(self, "traces", tuple(self.traces))
        object.__setattr__(self, "values", values)
        if self.traces and self.values:
            raise InputError("a scan holds either traces or measured values; remove one of them.")
        if self.traces and (len(self.traces) != len(points) or not all(isinstance(t, Trace) for t in self.traces)):
            raise InputError(f"give one Trace for each of the scan's {len(points)} points.")
        for name, column in values.items():
            if not _QUANTITY.fullmatch(name):
                raise InputError(
                    f"a scan cannot hold '{name}'. Use amplitude, phase, harmonic_2 and so on, intensity, "
                    "peak_positive or peak_negative."
                )
            if column.shape != (len(points),) or not np.isfinite(column).all():
                raise InputError(f"give one finite {name} for each of the scan's {len(points)} points.")
        if "phase" in values and "amplitude" not in values:
            raise InputError("the scan has a phase without its amplitude; add that.")

    def __repr__(self) -> str:
        held = "traces" if self.traces else ", ".join(self.values) or "no data"
        return f"<HydrophoneScan: {len(self.points)} points with {held}>"

    @property
    def has_data(self) -> bool:
        return bool(self.traces or self.values)

    @property
    def adjustable(self) -> dict[str, float]:
        """The numbers of the conversion that a fit may change, by name. All traces share them."""
        conversion = (self.traces[0].conversion if self.traces else self.conversion) or Conversion()
        numbers = conversion.adjustable()
        return numbers if self.traces else {key: numbers[key] for key in ("gain", "sensitivity", "calibration")}

    def reconverted(self, **changes: Any) -> "HydrophoneScan":
        """Return the scan that the raw samples would have given with another delay, offset, gain or sensitivity."""
        if self.traces:
            return replace(self, traces=[trace.reconverted(**changes) for trace in self.traces])
        old = self.conversion or Conversion()
        new = replace(old, **changes)
        values = {
            name: column * (new.scale / old.scale) ** pressure_power(name) for name, column in self.values.items()
        }
        return replace(self, values=values, conversion=new)


def pressure_power(quantity: str) -> int:
    """Return the power of the pressure to which a measured quantity is proportional."""
    return {"phase": 0, "intensity": 2}.get(quantity, 1)
