"""Random probes that ring, taper and bow, each with waves that the fitted source model cannot express.

Their scans are computed by the one-way model on finer grids than a fit uses, with a true B/A between 4 and 7.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

import fem_westervelt as fw
from fem_westervelt.quantities.apodisation import Apodisation

FREQUENCY, RADIUS, SPEED, NOISE = 1e6, 6e-3, 1500, 3e3
DURATION = 7e-6
AXIS = [(depth, 0) for depth in (12e-3, 18e-3, 25e-3, 34e-3)]
ACROSS = [(18e-3, radius) for radius in np.arange(1, 8) * 1e-3]


def ringing_drive(random, second_harmonic):
    """Return a burst of three cycles through a resonance, with a second harmonic from the amplifier."""
    time = np.arange(0, DURATION, 2e-9)
    burst = np.sin(2 * np.pi * FREQUENCY * time) * np.sin(np.pi * np.clip(time * FREQUENCY / 3, 0, 1)) ** 2
    centre, decay = FREQUENCY * random.uniform(0.95, 1.05), random.uniform(0.45, 0.7) / FREQUENCY
    signal = np.convolve(burst, np.exp(-time / decay) * np.sin(2 * np.pi * centre * time))[: len(time)]
    signal /= np.abs(signal).max()
    distortion = signal * np.gradient(signal, time) / (np.pi * FREQUENCY)
    return fw.Trace(
        time, (signal + second_harmonic * distortion) * np.clip((DURATION - time) * FREQUENCY, 0, 1) ** 2, ""
    )


def random_face(random):
    """Return a tapered and bowed face, on which a plate wave runs in from the rim and out again."""
    radii, taps = np.linspace(0, RADIUS, 200), np.arange(0, 5.5 * 16) / (16 * FREQUENCY)
    cardinal = make_interp_spline(taps, np.eye(len(taps)), 5)
    taper = 1 - random.uniform(0.5, 1) * (radii / RADIUS) ** random.uniform(4, 10)
    amplitudes = np.outer(taps == 0, taper)
    plate_speed, size = random.uniform(2500, 6000), random.choice([-1, 1]) * random.uniform(0.03, 0.06)
    for distance in (RADIUS - radii, RADIUS + radii):
        amplitudes += size * np.exp(-distance / (1.5 * RADIUS)) * cardinal(distance / plate_speed + 0.2 / FREQUENCY).T
    bow = random.uniform(-0.15, 0.15) / FREQUENCY * (radii / RADIUS) ** 2
    return Apodisation(None, radii, amplitudes, bow - bow.min(), tuple(taps))


def tank(probe, **tables):
    return {
        "mesh": {"rectangle": [[0, 0], [0.037, 0.011]], "axisymmetric": True},
        "medium": {"sound_speed": SPEED, "density": 1000},
        "transducer": {"probe": {"boundary": "left", "centre": [0, 0], "diameter": 2 * RADIUS} | probe},
        "boundary": {"right": {"type": "absorbing"}, "top": {"type": "absorbing"}},
        "time": {"end": 33e-6},
        "solver": {"forward_model": "one_way"},
    } | tables


def measured_scan(random, probe, b_over_a, points, origin):
    tables = tank(probe, hydrophone={str(index): {"position": [x + origin, y]} for index, (x, y) in enumerate(points)})
    tables["mesh"] |= {"accuracy": 5e-4}
    tables["medium"] |= {"b_over_a": b_over_a}
    result, traces = fw.simulate(fw.Problem(**tables)), []
    for (depth, _), values in zip(points, result.traces.values(), strict=True):
        time = depth / SPEED + np.arange(-0.8e-6, DURATION + 1.5e-6, 2.5e-8)
        traces.append(fw.Trace(time, fw.Trace(result.time, values)(time) + NOISE * random.standard_normal(len(time))))
    return fw.HydrophoneScan(points, traces)


def random_probe(seed, **probe):
    """Return a problem with two levels of an unknown drive and an unknown apodisation, and its true B/A."""
    random = np.random.default_rng(seed)
    b_over_a, origin, face = random.uniform(4, 7), random.normal(0, 2e-4), random_face(random)
    drive, shots = ringing_drive(random, random.uniform(-0.05, 0.05)), {}
    for name, level, points in (("low", 2e5, AXIS + ACROSS), ("high", 1.2e6, AXIS)):
        true = {"apodisation": face, "drive": drive, "pressure": level}
        shots[name] = {
            "transducer.probe.pressure": f"{level * random.uniform(0.8, 1.2)} ± 40 %",
            "hydrophone.needle.scan": measured_scan(random, true, b_over_a, points, origin),
        }
    unknown = {
        "frequency": FREQUENCY,
        "apodisation": {"unknown": True},
        "drive": {"unknown": True, "duration": DURATION},
    }
    needle = {"position": ["0 ± 0.3 mm", 0]}
    return fw.Problem(**tank(unknown | probe, hydrophone={"needle": needle}, shot=shots)), b_over_a
