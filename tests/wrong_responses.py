"""Exact plane waves from a hydrophone whose response is wrong. As a script, it fits two shots into a folder."""

import sys

import numpy as np
from plane_waves import BURST, TIME, at, noise_of, plane_problem

import fem_westervelt as fw

KEY = "hydrophone.a.response_uncertainty"
STATED = {"magnitude": "5 %", "phase": "3 degrees"}
LINE = fw.Newton(model="b_over_a")
_SIZE = 8 * len(TIME)
FREQUENCY = np.fft.rfftfreq(_SIZE, TIME[1])
OCTAVES = np.log2(np.maximum(FREQUENCY, 3e4) / 1e6)


def misread(log_error, distance=0.02, amplitude=1.5e6, seed=0):
    """Return the trace of a hydrophone whose response is exp(log_error) at FREQUENCY. B/A is 6."""
    exact = at(distance, amplitude, noise=0).values
    values = np.fft.irfft(np.fft.rfft(exact, _SIZE) * np.exp(log_error))[: len(TIME)]
    return fw.Trace(TIME, values + noise_of(5e3, seed))


def random_error(seed, octaves=1.0):
    """Draw 5 % and 3 degrees as sums of cosines, whose Student frequencies give a Matérn process with ν = 5/2."""
    random = np.random.default_rng(seed)
    rates, shifts = random.standard_t(5, (2, 100, 1)) / octaves, random.uniform(0, 2 * np.pi, (2, 100, 1))
    magnitude, phase = np.sqrt(2 / 100) * np.cos(rates * OCTAVES + shifts).sum(axis=1)
    return 0.05 * magnitude + 1j * np.radians(3) * phase


def plate_problem(hydrophones, model="one_way", **tables):
    """Return a problem whose drive level is unknown, so that only the hydrophone gives the scale."""
    plate = {"transducer": {"plate": BURST | {"pressure": "1.5 ± 3 MPa"}}, "solver": {"forward_model": model}}
    keys = plate | {"boundary": {"right": {"type": "absorbing"}}}
    if model == "one_way":
        keys["mesh"] = {"interval": [0, "21 mm"]}
    return plane_problem(hydrophones, **keys | tables)


def needle(trace, stated=STATED, distance=0.02, **keys):
    return {"position": [distance], "data": trace, "response_uncertainty": stated, **keys}


def two_shots(model="auto"):
    shots = {
        name: {
            "transducer.plate.pressure": f"{size} ± 50 %",
            "hydrophone.a.data": misread(random_error(1), 0.02, size, seed),
        }
        for seed, (name, size) in enumerate({"low": 5e5, "high": 15e5}.items())
    }
    return plate_problem({"a": {"position": [0.02], "response_uncertainty": STATED}}, model, shot=shots)


if __name__ == "__main__":
    checkpoint = fw.Checkpoint(sys.argv[1] + "-checkpoint")
    try:
        fw.reconstruct(
            two_shots(),
            LINE,
            checkpoint=checkpoint,
            progress=lambda label, *_: "correction" in label and checkpoint.interrupt(),
        )
    except KeyboardInterrupt:
        fw.save_result(fw.reconstruct(two_shots(), LINE, checkpoint=fw.Checkpoint(checkpoint.folder)), sys.argv[1])
