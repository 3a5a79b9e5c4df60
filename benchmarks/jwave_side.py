"""Print j-Wave's least time to 1 % error over grids and steps, as JSON. Run it in j-Wave's environment."""

import json
import sys
import time

import jax
import numpy as np
from jwave import FourierSeries
from jwave.acoustics import TimeWavePropagationSettings, simulate_wave_propagation
from jwave.geometry import Domain, Medium, TimeAxis
from linear_pulse import END, WIDTH, exact_along_x


def trial(dimension: int, points: int, courant: float) -> dict[str, float]:
    domain, x = Domain((points,) * dimension, (1 / points,) * dimension), np.arange(points) / points
    squares = sum((axis - 0.5) ** 2 for axis in np.meshgrid(*[x] * dimension, indexing="ij"))
    start = FourierSeries(jax.numpy.asarray(np.exp(-squares / WIDTH[dimension] ** 2)[..., None]), domain)
    steps, line = int(np.ceil(END * points / courant)), (slice(None), *[points // 2] * (dimension - 1), 0)
    medium, times = Medium(domain, sound_speed=1.0, pml_size=0), TimeAxis(END / steps, END * (1 - 1e-6))
    settings = TimeWavePropagationSettings(smooth_initial=False, checkpoint=False)

    @jax.jit
    def run(pressure: FourierSeries) -> jax.Array:
        return simulate_wave_propagation(
            medium, times, p0=pressure, sensors=lambda p, u, rho: p.on_grid[line], settings=settings
        )

    exact, elapsed = exact_along_x(x, dimension), []
    for _ in range(4):
        began = time.perf_counter()
        final = np.asarray(run(start))[-1]
        elapsed.append(time.perf_counter() - began)
    error = float(np.linalg.norm(final - exact) / np.linalg.norm(exact))
    return {"seconds": min(elapsed), "error": error, "points": points, "courant": courant}


def best(dimension: int) -> dict[str, float]:
    fine_grids = (64, 72, 80, 96, 128)
    for points in fine_grids if dimension == 2 else (24, 28, 32, 36, 40, 48, *fine_grids):
        # A Courant number above 1 would undersample the traces.
        accurate = [run for courant in (1.0, 0.5) if (run := trial(dimension, points, courant))["error"] < 0.01]
        if accurate:
            return min(accurate, key=lambda run: run["seconds"])
    raise SystemExit("j-Wave did not reach 1 %")


if __name__ == "__main__":
    print(json.dumps(best(int(sys.argv[1]))))
