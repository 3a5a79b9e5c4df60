"""A field at one frequency, measured on a plane."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array
from ..errors import InputError

_FINER = 6  # times the scan's own points, so that straight lines between them will do


@dataclass(frozen=True, eq=False)
class Scan:
    """Attributes:
    lines: Evenly spaced places along the face's two axes, from its centre.
    values: Complex amplitudes on that grid, of |v| sin(ωt + arg v).
    unit: "m/s" for the face's own velocity, or "Pa" for the pressure at `distance` in front of it.
    """

    lines: tuple[Array, Array]
    values: Array
    unit: str
    distance: float = 0.0

    def peak_velocity(self, impedance: float) -> float:
        return float(np.abs(self.values).max()) / (impedance if self.unit == "Pa" else 1)

    def on_face(self, wavenumber: float, impedance: float) -> tuple[list[Array], Array]:
        """The velocity on a grid over the same area. A pressure is taken back by its angular spectrum."""
        from scipy.interpolate import CubicSpline

        lines = [np.linspace(line[0], line[-1], _FINER * (len(line) - 1) + 1) for line in self.lines]
        if self.unit != "Pa":
            return lines, CubicSpline(self.lines[1], CubicSpline(self.lines[0], self.values)(lines[0]), axis=1)(
                lines[1]
            )
        steps, shape = [line[1] - line[0] for line in self.lines], 2 * np.array(self.values.shape)
        if max(steps) * wavenumber > 1.001 * np.pi:
            raise InputError(f"has points {max(steps):.3g} m apart, over half a wavelength; scan more finely.")
        first, second = (2 * np.pi * fft.fftfreq(count, step) for count, step in zip(shape, steps, strict=True))
        normal = np.sqrt(np.maximum(wavenumber**2 - first[:, None] ** 2 - second**2, 0))
        spectrum = fft.fft2(self.values, shape) * np.exp(1j * normal * self.distance) * normal / wavenumber / impedance
        padded = np.zeros(_FINER * shape, dtype=complex)
        padded[np.ix_(*(np.rint(fft.fftfreq(count) * count).astype(int) for count in shape))] = spectrum
        return lines, _FINER**2 * fft.ifft2(padded)[: len(lines[0]), : len(lines[1])]
