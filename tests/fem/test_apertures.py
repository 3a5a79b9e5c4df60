"""Transducer faces of every shape agree with Rayleigh's integral."""

import numpy as np
import pytest
from support import WATER, amplitude

import fem_westervelt as fw

K = 2 * np.pi / 3e-3
TONE = {"boundary": "left", "frequency": 5e5, "ramp": 2}
GRID = (np.arange(400) - 199.5) * 3e-5
Y, Z = np.meshgrid(GRID, GRID, indexing="ij")


def rayleigh(velocity, x, y=0, z=0):
    """Return the complex amplitude of |p| sin(ωt + arg p), from that of the velocity on `GRID`."""
    distance = np.sqrt(x**2 + (Y - y) ** 2 + (Z - z) ** 2)
    return 1j * 1.5e6 * K / (2 * np.pi) * np.sum(velocity * np.exp(-1j * K * distance) / distance) * 3e-5**2


def simulated_amplitude(face, position, mesh, sides=("right", "top", "back")):
    problem = fw.Problem(
        mesh={"max_frequency": "500 kHz", **mesh},
        medium=WATER,
        transducer={"face": TONE | {"centre": [0] * len(position)} | face},
        boundary={side: {"type": "absorbing"} for side in sides},
        time={"end": "18 us"},
        hydrophone={"a": {"position": position}},
        output={"maps": False, "error_estimate": False},
    )
    result = fw.simulate(problem)
    return 1j * amplitude(result.time, result.traces["a"], 5e5)


def test_a_rectangle():
    mesh = {"box": [[0, 0, 0], ["8 mm", "6 mm", "6 mm"]]}
    simulated = simulated_amplitude({"width": "8.4 mm", "height": "3 mm", "velocity": 0.04}, [7e-3, 2e-3, 0], mesh)
    assert simulated == pytest.approx(
        rayleigh(0.04 * (np.abs(Y) < 4.2e-3) * (np.abs(Z) < 1.5e-3), 7e-3, 2e-3), rel=0.01
    )


@pytest.mark.quick
def test_rings_focus_on_their_axis():
    rings = np.array([[0, 5], [5.6, 8], [8.6, 11]]) * 1e-3
    face = {"diameter": "11 mm", "rings": rings.tolist(), "focus": ["6 mm", 0], "velocity": 0.04}
    simulated = simulated_amplitude(
        face, [6e-3, 0], {"rectangle": [[0, 0], ["8 mm", "7 mm"]], "axisymmetric": True}, ("right", "top")
    )
    inner, outer = np.exp(-1j * K * np.hypot(rings / 2, 6e-3)).T
    assert abs(simulated) == pytest.approx(60e3 * np.abs(inner - outer).sum(), rel=0.01)


def asymmetric_velocity(y, z):
    return 0.04 * np.exp(-((y - 5e-4) ** 2 + 1.4 * z**2) / 2.5e-3**2 + 1j * (200 * y - 100 * z))


@pytest.mark.parametrize("kind", ["velocity", "pressure"])
def test_a_plane_scan(tmp_path, kind):
    line = np.arange(-12, 13) * 5e-4 if kind == "velocity" else np.arange(-7, 8) * 1.2e-3
    points = np.array([(y, z) for z in line for y in line])
    values = (
        asymmetric_velocity(*points.T)
        if kind == "velocity"
        else [rayleigh(asymmetric_velocity(Y, Z), 2e-3, *point) for point in points]
    )
    heading = f"y (mm),z (mm),amplitude ({'m/s' if kind == 'velocity' else 'Pa'}),phase (deg)"
    columns = np.c_[1e3 * points, np.abs(values), np.angle(values, deg=True)]
    np.savetxt(tmp_path / "scan.csv", columns, delimiter=",", header=heading, comments="")
    scan = fw.read_scan(tmp_path / "scan.csv", **{"distance": "2 mm"} if kind == "pressure" else {})
    mesh = {"box": [[0, "-8 mm", "-8 mm"], ["7 mm", "8 mm", "8 mm"]]}
    simulated = simulated_amplitude(
        {"scan": scan}, [6e-3, -1e-3, 1e-3], mesh, ("right", "top", "bottom", "front", "back")
    )
    assert simulated == pytest.approx(rayleigh(asymmetric_velocity(Y, Z), 6e-3, -1e-3, 1e-3), rel=0.015)
    np.savetxt(tmp_path / "scan.csv", columns[1:], delimiter=",", header=heading, comments="")
    with pytest.raises(fw.InputError, match="each point once"):
        fw.read_scan(tmp_path / "scan.csv", **{"distance": "2 mm"} if kind == "pressure" else {})


def test_a_bowl_in_3d_converges_to_the_axisymmetric_one():
    bowl = {"diameter": "9 mm", "radius_of_curvature": "6 mm", "velocity": 0.04}
    half_plane = {"rectangle": [[0, 0], ["8 mm", "6 mm"]], "axisymmetric": True, "cells": 48}
    exact, box = (
        simulated_amplitude(bowl, [6e-3, 0], half_plane, ("right", "top")),
        {"box": [[0, 0, 0], ["8 mm", "6 mm", "6 mm"]]},
    )
    errors = [abs(simulated_amplitude(bowl, [6e-3, 0, 0], box | {"cells": cells}) / exact - 1) for cells in (8, 12)]
    assert errors[1] < min(errors[0] / 1.5**1.8, 5e-4), errors
