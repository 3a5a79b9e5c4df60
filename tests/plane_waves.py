"""Exact plane bursts as a laboratory would record them. As a script, it fits two shots into a folder."""

import sys

import numpy as np
from scipy import signal
from support import WATER, simple_wave

import fem_westervelt as fw

TIME = np.arange(1000) * 2e-8
BURST = {"boundary": "left", "frequency": 1e6, "cycles": 5, "ramp": 2.5}


def burst(t, amplitude=1.5e6):
    return amplitude * np.sin(2e6 * np.pi * t) * np.sin(np.pi * np.clip(t / 5e-6, 0, 1)) ** 2


def noise_of(size, seed, corner=None, order=2):
    """Return noise of standard deviation `size`, which is white or low-passed at the frequency `corner`."""
    values = np.random.default_rng(seed).standard_normal(2 * len(TIME))
    if corner:
        shaping = signal.butter(order, corner, fs=1 / TIME[1])
        values = signal.lfilter(*shaping, values) / np.linalg.norm(signal.lfilter(*shaping, TIME == 0))
    return size * values[len(TIME) :]


def at(distance, amplitude=1.5e6, b_over_a=6, speed=1500, density=1000, noise=5e3, seed=0, corner=None, delay=0):
    """Return the noisy trace that a hydrophone records at this distance from the source."""

    def f(p):
        return (2 + b_over_a) * p / (density * speed**2)

    wave = simple_wave(TIME - delay, distance, lambda t: burst(t, amplitude), f, speed)
    return fw.Trace(TIME, wave + noise_of(noise, seed, corner))


def plane_problem(hydrophones, amplitude=1.5e6, **tables):
    keys = {
        "mesh": {"interval": [0, "21 mm"], "max_frequency": "7 MHz"},
        "medium": WATER,
        "boundary": {
            "left": {"type": "dirichlet", "pressure": lambda t: burst(t, amplitude)},
            "right": {"type": "absorbing"},
        },
        "time": {"end": "20 us"},
        "hydrophone": hydrophones,
    }
    return fw.Problem(**keys | tables)


if __name__ == "__main__":
    shots = {
        name: {
            "transducer.plate.pressure": f"{0.9 * size} ± 30 %",
            "hydrophone": {"a": {"data": at(0.0203, size, seed=seed)}},
        }
        for seed, (name, size) in enumerate({"low": 5e5, "high": 15e5}.items())
    }
    tables = {"boundary": {"right": {"type": "absorbing"}}, "transducer": {"plate": BURST}, "shot": shots}
    problem = plane_problem({"a": {"position": ["20 ± 0.5 mm"]}}, **tables)
    checkpoint = fw.Checkpoint(sys.argv[1] + "-checkpoint")
    try:
        fw.reconstruct(
            problem, fw.Newton(model="b_over_a"), checkpoint=checkpoint, progress=lambda *_: checkpoint.interrupt()
        )
    except KeyboardInterrupt:
        result = fw.reconstruct(problem, fw.Newton(model="b_over_a"), checkpoint=fw.Checkpoint(checkpoint.folder))
    fw.save_result(result, sys.argv[1])
