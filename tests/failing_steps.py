"""Run by test_python_pages.py on any number of ranks: a `ForwardMap` is unharmed by a step that fails."""

import numpy as np
import pytest
from support import ramp_problem

import fem_westervelt as fw


def problems():
    """Return problems for each model, each with an f that it solves."""
    time = np.linspace(0.1, 1, 10)
    ramp = fw.Trace(time, time)
    time = np.linspace(0, 6e-6, 200)
    record = fw.Trace(time, 1e6 * np.sin(2e6 * np.pi * time))
    burst = fw.Problem(
        mesh={"interval": [0, 0.005]},
        medium={"material": "water"},
        boundary={"right": {"type": "absorbing"}},
        transducer={"face": {"boundary": "left", "pressure": 1e6, "frequency": 1e6, "cycles": 3}},
        hydrophone={"far": {"position": [0.004], "data": record}},
        time={"end": 6e-6},
    )
    # The weak shot is solved and the strong one fails, and on two ranks each has one of them.
    shots = {"weak": {"transducer.face.pressure": 1e2}, "strong": {"transducer.face.pressure": 1e6}}
    return [
        *((ramp_problem(data=ramp, time={"end": 1, "steps": 20, "scheme": s}), "p/10") for s in ("implicit", "ufl")),
        (burst, "3e-9 * p"),
        (burst.replace(shot=shots), "3e-9 * p"),
        (burst.replace(solver={"forward_model": "one_way"}), "3e-9 * p"),
    ]


def check():
    for problem, f in problems():
        forward = fw.ForwardMap(problem, basis_size=4)
        good = forward.coefficients(f)
        calls = [
            forward.value,
            lambda c, forward=forward: forward.tangent(c, np.eye(4)),
            lambda c, forward=forward: forward.misfit_and_gradient(c)[1],
        ]
        before = [call(good) for call in calls]
        for call, expected in zip(calls, before, strict=True):
            with pytest.raises(fw.ComputationError):
                call(1e4 * good)
            assert np.abs(call(good) - expected).max() < 1e-10 * np.abs(expected).max()
    with pytest.raises(fw.InputError, match="coefficients: must be real"):
        forward.value(good + 1e-20j)


if __name__ == "__main__":
    check()
