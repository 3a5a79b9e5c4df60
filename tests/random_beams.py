"""Seeded random beams that both forward models can solve: pistons, bowls, rings and layers."""

import numpy as np
from scipy.interpolate import CubicSpline
from support import relative_error

import fem_westervelt as fw

KINDS = ("piston", "bowl", "layers", "rings", "strip", "plane")


def _loss(random, frequency, speed):
    """Return the keys of a random kind of loss, of about 0.3 % of a neper for each wavelength."""
    per_radian, omega = random.uniform(2e-4, 1e-3), 2 * np.pi * frequency
    power, order = random.uniform(1, 1.8), random.uniform(0.4, 0.9)
    return [
        {},
        {"diffusivity": 2 * per_radian * speed**2 / omega},
        {"attenuation": per_radian * omega / speed, "attenuation_frequency": frequency, "attenuation_power": power},
        {"diffusivity": 2 * per_radian * speed**2 / omega**order, "fractional_order": order},
    ][random.integers(4)]


def random_beam(seed, wavelengths=(25, 45), accuracy=3e-3):
    """Return a beam whose kind follows from the seed. It ends before an echo from a layer reaches the hydrophone."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    frequency, speed, density = random.uniform(0.5e6, 3e6), random.uniform(1450, 1560), random.uniform(950, 1050)
    wavelength, cycles = speed / frequency, int(random.integers(3, 6))
    distance = random.uniform(*wavelengths) * wavelength
    radius = random.uniform(0.6, 1.1) * np.sqrt(distance * wavelength)
    slope = 7 / (density * speed**2)
    pressure = random.uniform(0.1, 0.35) * wavelength / (np.pi * slope * distance)  # a part of the shock distance

    source = {"boundary": "left", "frequency": frequency, "cycles": cycles, "ramp": 1.5}
    source |= {} if kind == "plane" else {"centre": [0, 0], "diameter": 2 * radius}
    if kind == "bowl":
        radius, pressure = 1.5 * radius, pressure / 2
        source |= {"diameter": 2 * radius, "radius_of_curvature": random.uniform(0.85, 1.2) * distance}
    if kind == "rings":
        source |= {"rings": np.outer([0, 0.55, 0.6, 1], 2 * radius).reshape(2, 2).tolist(), "focus": [distance, 0]}
    f = [f"{slope} * p", f"{slope * pressure} * tanh(p / {pressure})", f"{slope} * p * (1 + p / {5 * pressure})"]
    medium = {"sound_speed": speed, "density": density, "nonlinearity": f[random.integers(3)]}

    regions, delay = {}, 0.0
    if kind in ("layers", "plane"):
        start, end = distance * random.uniform(0.25, 0.3), distance * random.uniform(0.65, 0.8)
        inside = {"sound_speed": speed * random.uniform(0.93, 1.08), "density": density * random.uniform(0.9, 1.15)}
        regions["slab"] = {"layer": [start, end], "b_over_a": random.uniform(5, 10), **inside}
        regions["slab"] |= _loss(random, frequency, speed)
        delay = (end - start) * (1 / inside["sound_speed"] - 1 / speed)

    sensor = {"position": [distance, random.choice([0, 0.6]) * random.uniform(0, 1) * wavelength]}
    sensor |= {"diameter": random.uniform(0.3, 1) * wavelength} if random.random() < 0.5 else {}
    mesh = {
        "rectangle": [[0, 0], [distance + 2 * wavelength, radius + 5 * wavelength]],
        "axisymmetric": kind != "strip",
    }
    sides = ["right", "top"]
    if kind == "plane":
        mesh, sensor, sides = {"interval": [0, distance + 2 * wavelength]}, {"position": [distance]}, ["right"]
    return fw.Problem(
        mesh=mesh | {"accuracy": accuracy},
        medium=medium | _loss(random, frequency, speed),
        region=regions,
        transducer={"source": source | {"pressure": pressure}},
        boundary={side: {"type": "absorbing"} for side in sides},
        time={"end": distance / speed + delay + (cycles + 2) / frequency},
        hydrophone={"needle": sensor},
        output={"maps": False, "field": False},
    )


def one_way(problem):
    return fw.simulate(problem.replace(solver={"forward_model": "one_way"}))


def difference(result, reference):
    """Return the relative L2 difference of the worst trace."""
    return max(
        relative_error(CubicSpline(result.time, result.traces[name])(reference.time), trace)
        for name, trace in reference.traces.items()
    )
