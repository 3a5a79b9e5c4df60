"""Exact fields of faces and points in an unbounded medium, from Rayleigh's integral."""

import numpy as np
from scipy import special

SPEED, DENSITY, FREQUENCY = 1500, 1000, 5e5
WAVELENGTH = SPEED / FREQUENCY
BURST = {"frequency": FREQUENCY, "cycles": 3, "ramp": 1.5}


def burst(time, phase=0.0):
    cycles = np.clip(time * FREQUENCY, 0, 3)
    return np.sin(np.pi * cycles / 3) ** 2 * np.sin(2 * np.pi * cycles + phase)


def gauss(low, high, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


def strip(centre, direction, width, count=100):
    """Return the points and weights of a line in 2D. It runs from the right of the beam to its left."""
    offsets, weights = gauss(-width / 2, width / 2, count)
    return centre + np.outer(offsets, [-direction[1], direction[0]]) / np.hypot(*direction), weights


def cap(apex, direction, diameter, curvature=1e4, count=24):
    """Return the points and weights of a spherical cap in 3D, which by default is as good as flat."""
    axis = np.divide(direction, np.linalg.norm(direction))
    polar, weights = gauss(0, np.arcsin(diameter / 2 / curvature), count)
    azimuths = np.linspace(0, 2 * np.pi, 3 * count, endpoint=False)
    across = np.column_stack([np.cos(azimuths), np.sin(azimuths)]) @ np.linalg.svd(axis[None])[2][1:]
    unit = 2 * np.sin(polar / 2)[:, None, None] ** 2 * axis + np.sin(polar)[:, None, None] * across
    areas = curvature**2 * np.sin(polar) * weights * 2 * np.pi / len(azimuths)
    return (apex + curvature * unit).reshape(-1, 3), np.repeat(areas, len(azimuths))


def point(position):
    """A point radiates as a face whose area times its velocity is half of the volume velocity."""
    return np.array([position], dtype=float), np.array([0.5])


def transfer(face, position, omega, wavenumber=None):
    """Return the pressure for a unit velocity exp(iωt) of a face, at each of the frequencies."""
    points, weights = face
    distances = np.linalg.norm(points - np.asarray(position, dtype=float), axis=1)
    phases = np.outer(omega / SPEED if wavenumber is None else wavenumber, distances)
    greens = (
        special.hankel2(0, phases) / 2 if points.shape[1] == 2 else 1j * np.exp(-1j * phases) / (2 * np.pi * distances)
    )
    return DENSITY * omega * (greens @ weights)


def trace(face, position, time, signal=burst, wavenumber=None):
    """Return the pressure at a position. `wavenumber` is a function of ω, for a lossy medium."""
    period, count = 2 * time[-1], 2 * int(32 * FREQUENCY * time[-1])
    damping, samples = 8 / period, np.arange(8 * count) * period / (8 * count)  # The damping keeps tails from wrapping.
    spectrum = np.fft.rfft(signal(samples) * np.exp(-damping * samples))[: count // 2] / (4 * count)
    spectrum[0] /= 2
    omega = 2 * np.pi * np.arange(count // 2) / period - 1j * damping
    spectrum *= transfer(face, position, omega, wavenumber and wavenumber(omega))
    return (np.exp(1j * np.outer(time, omega)) @ spectrum).real
