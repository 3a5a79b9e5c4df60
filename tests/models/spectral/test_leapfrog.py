import numpy as np
import pytest
from support import distorted, relative_error, simple_wave

import fem_westervelt as fw


def burst(t):
    return 0.1 * np.sin(8 * t) * np.sin(np.pi * np.clip(t / 2, 0, 1)) ** 6


def run(steps, medium, cells=10, **source):
    problem = fw.Problem(
        mesh={"interval": [0, 4], "cells": cells, "degree": 8},
        medium={"sound_speed": 1, **medium},
        time={"end": 4, "steps": steps, "scheme": "explicit"},
        hydrophone={"a": {"position": [1.6]}},
        output={"error_estimate": False},
        **(source or {"boundary": {"left": {"type": "dirichlet", "pressure": burst}}}),
    )
    result = fw.simulate(problem)
    assert result.discretisation.integrator == "leapfrog"
    return result


@pytest.mark.quick
@pytest.mark.parametrize(
    "source", [{}, {"transducer": {"t": {"boundary": "left", "pressure": 0.1, "frequency": 1, "cycles": 2, "ramp": 1}}}]
)
def test_fourth_order_with_any_f(source):
    medium, counts = {"nonlinearity": "0.3*sin(p) + p**2"}, np.array([200, 400, 800])
    fine = run(6400, medium, **source).traces["a"]
    errors = [relative_error(run(count, medium, **source).traces["a"], fine[:: 6400 // count]) for count in counts]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(4, abs=0.2)


@pytest.mark.quick
def test_against_the_simple_wave():
    result = run(1200, {"nonlinearity": "0.1*sin(p)"}, cells=20)
    assert relative_error(result.traces["a"], simple_wave(result.time, 1.6, burst, lambda p: 0.1 * np.sin(p), 1)) < 3e-5


def test_viscous_loss_against_the_dispersion_relation():
    result, viscosity = run(800, {"diffusivity": 1e-3}), 1e-3
    omega = 2 * np.pi * np.fft.rfftfreq(8192, result.time[1])
    spectrum = np.fft.rfft(burst(result.time), 8192) * np.exp(-1.6j * omega / np.sqrt(1 + 1j * omega * viscosity))
    assert relative_error(result.traces["a"], np.fft.irfft(spectrum)[:801]) < 1e-4


@pytest.mark.parametrize(
    "mesh",
    [
        {"geometry": distorted("quadrilateral", 4)},
        {"geometry": distorted("quadrilateral", 4), "axisymmetric": True},
        {"rectangle": [[0, 0], [1, 1]], "cells": [6, 2], "degree": 8, "axisymmetric": True},
        {"geometry": distorted("hexahedron", 2), "degree": 2},
    ],
)
def test_its_absorbing_layers_are_stable_for_hundreds_of_crossings_at_the_longest_step(mesh):
    dimension = fw.Mesh(**mesh).dimension
    piston = {
        "boundary": "left",
        "centre": [0] * dimension,
        "diameter": 1,
        "pressure": 1,
        "frequency": 0.5,
        "cycles": 2,
    }
    problem = fw.Problem(
        mesh=mesh | {"max_frequency": 0.01},
        medium={"sound_speed": 1},
        boundary={side: {"type": "absorbing"} for side in ("right", "top", "back")[:dimension]},
        transducer={"piston": piston},
        time={"end": 300, "scheme": "explicit"},
        hydrophone={"probe": {"position": [0.9] * dimension}},
        output={"field": False, "error_estimate": False},
    )
    result = fw.simulate(problem)
    peak_per_tenth = [np.abs(part).max() for part in np.array_split(result.traces["probe"], 10)]
    assert result.discretisation.integrator == "leapfrog"
    assert max(peak_per_tenth[7:]) < max(peak_per_tenth[1:4]) < 0.01 * peak_per_tenth[0]
