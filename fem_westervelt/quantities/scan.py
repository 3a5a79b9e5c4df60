"""A field at one frequency, measured on a plane."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array
from ..errors import InputError

_UPSAMPLING = 6  # The face gets so many times the scan's points along each axis, so that linear interpolation suffices.


@dataclass(frozen=True, eq=False)
class Scan:
    """The complex amplitude of a velocity or a pressure, on a grid parallel to a transducer's face.

    Attributes:
        lines: The evenly spaced coordinates of the grid along the face's two axes, in metres from its centre.
        values: The amplitudes v on that grid, each of which stands for the signal |v| sin(ωt + arg v).
        unit: "m/s" for the velocity of the face itself, or "Pa" for the pressure at `distance` in front of it.
    """

    lines: tuple[Array, Array]
    values: Array
    unit: str
    distance: float = 0.0

    def peak_velocity(self, impedance: float) -> float:
        return float(np.abs(self.values).max()) / (impedance if self.unit == "Pa" else 1)

    def on_face(self, wavenumber: float, impedance: float) -> tuple[list[Array], Array]:
        """Return the coordinates of a finer grid over the same area, and the velocity of the face on that grid."""
        from scipy.interpolate import CubicSpline

        lines = [np.linspace(line[0], line[-1], _UPSAMPLING * (len(line) - 1) + 1) for line in self.lines]
        if self.unit == "Pa":
            return lines, self._back_propagated(wavenumber, impedance)[: len(lines[0]), : len(lines[1])]
        along_first_axis = CubicSpline(self.lines[0], self.values)(lines[0])
        return lines, CubicSpline(self.lines[1], along_first_axis, axis=1)(lines[1])

    def _back_propagated(self, wavenumber: float, impedance: float) -> Array:
        """Return the face's velocity from the pressure, by the angular spectrum method without evanescent waves.

        The result is upsampled, and covers twice the scan's extent because of zero padding.
        """
        spacings = [line[1] - line[0] for line in self.lines]
        if max(spacings) * wavenumber > 1.001 * np.pi:
            raise InputError(f"has points {max(spacings):.3g} m apart, over half a wavelength; scan more finely.")
        shape = 2 * np.array(self.values.shape)
        kx, ky = (2 * np.pi * fft.fftfreq(count, spacing) for count, spacing in zip(shape, spacings, strict=True))
        kz = np.sqrt(np.maximum(wavenumber**2 - kx[:, None] ** 2 - ky**2, 0))
        spectrum = fft.fft2(self.values, shape) * np.exp(1j * kz * self.distance) * kz / wavenumber / impedance
        padded = np.zeros(_UPSAMPLING * shape, dtype=complex)
        padded[np.ix_(*(np.rint(fft.fftfreq(count) * count).astype(int) for count in shape))] = spectrum
        return _UPSAMPLING**2 * fft.ifft2(padded)
