"""Exact solutions, and the true errors of some examples against them."""

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline
from support import relative_error

import fem_westervelt as fw


def stored_error(name, result):
    time, exact = np.loadtxt(fw.example(name) / "exact.csv", delimiter=",", skiprows=1).T
    return relative_error(CubicSpline(result.time, *result.traces.values())(time), exact)


def liver_error(_, result):
    """Return the worst trace's error, against a loss proportional to the frequency with its causal dispersion."""
    time = np.arange(2**16) * 2e-9
    source = 1e3 * np.sin(4e6 * np.pi * (time - 2e-6)) * np.exp(-(((time - 2e-6) / 3e-7) ** 2))
    omega, loss = 2 * np.pi * np.maximum(np.fft.rfftfreq(len(time), 2e-9), 1), 60.1 * np.log(10) / 20 / (2e6 * np.pi)
    k = omega * (1 / 1586 - 2 / np.pi * loss * np.log(omega / (2e6 * np.pi)) - 1j * loss)
    exact = {name: np.fft.irfft(np.fft.rfft(source) * np.exp(-1j * k * x)) for name, (x,) in result.positions.items()}
    return max(relative_error(result.traces[name], CubicSpline(time, exact[name])(result.time)) for name in exact)


def rayleigh(source, position, time, speed=1500):
    """Return a baffled piston's exact trace, as the sum of the direct plane wave and the edge wave."""
    (x, y), radius, angle = position, source.diameter / 2, (np.arange(400) + 0.5) * np.pi / 400
    squared_offset = radius**2 + y**2 - 2 * radius * y * np.cos(angle)
    delayed = source.face_velocity(time[:, None] - np.sqrt(x**2 + squared_offset) / speed, 1.5e6)
    edge_wave = delayed @ (radius * (radius - y * np.cos(angle)) / squared_offset) / 400
    return 1.5e6 * ((y < radius) * source.face_velocity(time - x / speed, 1.5e6) - edge_wave)


def piston_error(problem, result):
    (source,) = problem.transducer.values()
    return max(
        relative_error(result.traces[name], rayleigh(source, position, result.time))
        for name, position in result.positions.items()
    )


ERRORS = {
    "beam": lambda _, result: stored_error("beam", result),
    "plane_wave": lambda _, result: stored_error("plane_wave", result),
    "liver": liver_error,
    "piston": piston_error,
}


def bowl_harmonics(source, medium):
    """Return the amplitudes of the first two harmonics at a weakly driven bowl's centre of curvature.

    Rayleigh's integral is a series of spherical waves about that point, and so is the source that it makes.
    """
    k, radius = 2 * np.pi * source.frequency / medium.sound_speed, source.radius_of_curvature
    rim, orders = np.sqrt(1 - (source.diameter / 2 / radius) ** 2), np.arange(int(k * radius))[:, None]
    cap = (special.eval_legendre(orders - 1, rim) - special.eval_legendre(orders + 1, rim)) / (2 * orders + 1)
    outgoing = special.spherical_jn(orders, k * radius) + 1j * special.spherical_yn(orders, k * radius)
    weights, r = source.pressure * (k * radius) ** 2 * outgoing * cap, np.linspace(0, radius, int(10 * k * radius))
    mean_square = ((2 * orders + 1) * (weights * special.spherical_jn(orders, k * r)) ** 2).sum(axis=0)
    strength = (2 + medium.b_over_a) * k**2 / (medium.density * medium.sound_speed**2)
    return abs(weights[0, 0]), abs(strength * np.trapezoid(mean_square * r * np.exp(2j * k * r), r))
