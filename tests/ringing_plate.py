"""Exact simple waves from a plate that rings, and whose amplifier distorts."""

import numpy as np
from plane_waves import TIME, noise_of, plane_problem
from support import simple_wave

import fem_westervelt as fw

PLATE = {"boundary": "left", "frequency": 1e6, "drive": {"unknown": True, "duration": 6e-6}}
DRIVE = "transducer.plate.drive"


def ringing(time, second_harmonic=0.05):
    """Return the plate's waveform, scaled to a peak of 1."""

    def shape(t):
        envelope = np.clip(t / 1.2e-6, 0, None) ** 3 * np.exp(-((np.clip(t, 0, None) / 1.8e-6) ** 2.3))
        return envelope * (np.sin(2.1e6 * np.pi * t) + second_harmonic * np.cos(4.2e6 * np.pi * t))

    return shape(time - 1e-7) / np.abs(shape(np.linspace(0, 6e-6, 5000))).max()


def record(distance, level, seed, **shape):
    def f(p):
        return 8 * p / (1000 * 1500**2)

    wave = simple_wave(TIME, distance, lambda t: level * ringing(t, **shape), f, 1500)
    return fw.Trace(TIME, wave + noise_of(3e3, seed))


def plate(hydrophones, shots, **tables):
    keys = {"mesh": {"interval": [0, 0.021]}, "boundary": {"right": {"type": "absorbing"}}}
    return plane_problem(hydrophones, **keys | {"transducer": {"plate": PLATE}, "shot": shots} | tables)


def two_levels(**tables):
    shots = {
        name: {"transducer.plate.pressure": f"{1.2 * level} ± 50 %", "hydrophone.far.data": record(0.02, level, seed)}
        for seed, (name, level) in enumerate({"low": 5e5, "high": 2e6}.items())
    }
    return plate({"far": {"position": [0.02]}}, shots, **tables)
