"""Writes the synthetic files of the example `scope`: an exact plane wave, as a hydrophone and a scope would save it.

The water has B/A = 5.2 and c = 1489.3 m/s. Nothing of the solver is used.
"""

import sys
from pathlib import Path

import numpy as np

SPEED, DENSITY, B_OVER_A, DISTANCE, GAIN = 1489.3, 998, 5.2, 0.03, 10


def source(t):
    return 1.6e6 * np.sin(2e6 * np.pi * t) * np.sin(np.pi * np.clip(t / 6e-6, 0, 1)) ** 2


def sensitivity(frequency):
    return 5e-8 * (1 + 1j * frequency / 9e6) / (1 + 1j * frequency / 6e6)


def main(folder):
    random, time = np.random.default_rng(0), np.arange(-200, 3000) * 1e-8
    far = np.zeros_like(time)
    for _ in range(200):
        far = source(time - DISTANCE * np.sqrt(1 - (2 + B_OVER_A) * far / (DENSITY * SPEED**2)) / SPEED)
    for name, pressure, first in (("near", source(time), 100), ("far", far, 2050)):
        volts = GAIN * np.fft.irfft(np.fft.rfft(pressure) * sensitivity(np.fft.rfftfreq(len(time), 1e-8)))
        volts = np.round((volts + 0.02 + random.normal(0, 2e-3, len(time))) / 5e-4) * 5e-4
        rows = "".join(f"{t:+.5E},{v:+.4E}\n" for t, v in zip(time[first : first + 900], volts[first:], strict=False))
        (folder / f"{name}.csv").write_text(f"x-axis,1\nsecond,Volt\n{rows}")
    frequency = np.arange(1, 101) * 0.25e6
    rows = "".join(
        f"{f / 1e6:g}\t{1e9 * abs(response):.3f}\t{np.angle(response, deg=True):.3f}\n"
        for f, response in zip(frequency, sensitivity(frequency), strict=True)
    )
    (folder / "certificate.txt").write_text(
        f"# A synthetic hydrophone\nFrequency (MHz)\tSensitivity (nV/Pa)\tPhase (deg)\n{rows}"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
