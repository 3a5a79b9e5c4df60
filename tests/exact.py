"""The true errors of some examples, from exact solutions."""

import numpy as np
from scipy.interpolate import CubicSpline
from support import relative_error

import fem_westervelt as fw


def stored_error(name, result):
    time, exact = np.loadtxt(fw.example(name) / "exact.csv", delimiter=",", skiprows=1).T
    return relative_error(CubicSpline(result.time, *result.traces.values())(time), exact)


def liver_error(_, result):
    """A loss that grows as the frequency, with its causal dispersion."""
    time = np.arange(2**16) * 2e-9
    source = 1e3 * np.sin(4e6 * np.pi * (time - 2e-6)) * np.exp(-(((time - 2e-6) / 3e-7) ** 2))
    omega, loss = 2 * np.pi * np.maximum(np.fft.rfftfreq(len(time), 2e-9), 1), 60.1 * np.log(10) / 20 / (2e6 * np.pi)
    k = omega * (1 / 1586 - 2 / np.pi * loss * np.log(omega / (2e6 * np.pi)) - 1j * loss)
    exact = {name: np.fft.irfft(np.fft.rfft(source) * np.exp(-1j * k * x)) for name, (x,) in result.positions.items()}
    return max(relative_error(result.traces[name], CubicSpline(time, exact[name])(result.time)) for name in exact)


def rayleigh(source, position, time, speed=1500):
    """A baffled piston's trace, as a plane wave and the wave from its rim."""
    (x, y), radius, angle = position, source.diameter / 2, (np.arange(400) + 0.5) * np.pi / 400
    across = radius**2 + y**2 - 2 * radius * y * np.cos(angle)
    delayed = source.face_velocity(time[:, None] - np.sqrt(x**2 + across) / speed, 1.5e6)
    rim = delayed @ (radius * (radius - y * np.cos(angle)) / across) / 400
    return 1.5e6 * ((y < radius) * source.face_velocity(time - x / speed, 1.5e6) - rim)


def piston_error(problem, result):
    (source,) = problem.transducer.values()
    return max(
        relative_error(result.traces[n], rayleigh(source, at, result.time)) for n, at in result.positions.items()
    )


ERRORS = {
    "beam": lambda _, result: stored_error("beam", result),
    "plane_wave": lambda _, result: stored_error("plane_wave", result),
    "liver": liver_error,
    "piston": piston_error,
}
