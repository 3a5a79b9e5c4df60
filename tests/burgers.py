"""Independent one-way solutions for a strong plane wave. Times are retarded, and evenly spaced."""

import numpy as np
from scipy.integrate import cumulative_trapezoid


def cole_hopf(times, source, steepening, spreading):
    """Solve Burgers' equation p_x = a p p_t + b p_tt exactly, where `steepening` is a x and `spreading` is b x."""
    potential = steepening / (2 * spreading) * cumulative_trapezoid(source, times, initial=0)
    result = np.empty(len(times))
    for rows in np.array_split(np.arange(len(times)), 1 + len(times) // 500):
        exponent = potential - (times[rows, None] - times) ** 2 / (4 * spreading)
        weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
        result[rows] = weights @ source / weights.sum(axis=1)
    return result


def finite_volumes(times, source, f, flight):
    """Solve p_x + g(p)_t = 0 with g' = (√(1 - f) - 1) / c by the Engquist–Osher scheme. `flight` is x / c."""
    table = np.linspace(source.min(), source.max(), 4001)
    lag = flight * (np.sqrt(1 - f(table)) - 1) / (times[1] - times[0])
    steps = int(1.05 * np.abs(lag).max()) + 1
    later, earlier = (cumulative_trapezoid(part / steps, table, initial=0) for part in (lag.clip(0), lag.clip(None, 0)))
    p = source.copy()
    for _ in range(steps):
        flux = np.interp(np.roll(p, 1), table, later) + np.interp(p, table, earlier)
        p -= np.roll(flux, -1) - flux
    return p
