"""A drive in watts, and a point's pressure at a distance."""

import numpy as np
import pytest
from free_field import DENSITY, FREQUENCY, SPEED, WAVELENGTH
from open_water import power_through_plane, tank
from scipy import special
from support import amplitude, model_of

import fem_westervelt as fw
from fem_westervelt.physics.faces import placement_of
from fem_westervelt.physics.radiation import with_velocity

SINE, WAVENUMBER, IMPEDANCE = {"frequency": FREQUENCY, "ramp": 2}, 2 * np.pi / WAVELENGTH, DENSITY * SPEED
SQUARE, BOX = {"rectangle": [[-0.01] * 2, [0.01] * 2]}, {"box": [[-0.01] * 3, [0.01] * 3]}
ROUND = {"rectangle": [[-0.003, 0], [0.016, 0.016]], "axisymmetric": True}


def amplitude_for_a_watt(mesh, **keys):
    problem = tank(keys | {"power": 1}, [[0] * (3 if "box" in mesh else 2)], mesh, 1e-5, SINE)
    source = problem.transducer["source0"]
    source = with_velocity(source, "source", problem.mesh, problem.medium, placement_of(source), 0)
    return source.velocity or source.volume_velocity


@pytest.mark.parametrize("radius", [3e-4, 5e-3])
def test_pistons_have_their_radiation_resistance(radius):
    x = 2 * WAVENUMBER * radius
    of_disc = np.sqrt(2 / (IMPEDANCE * np.pi * radius**2 * (1 - 2 * special.j1(x) / x)))
    of_strip = np.sqrt(1 / (IMPEDANCE * radius * (special.itj0y0(x)[0] - special.j1(x))))
    disc, strip = {"diameter": 2 * radius}, {"centre": [0, 0], "direction": [1, 2], "width": 2 * radius}
    assert amplitude_for_a_watt(SQUARE, **strip) == pytest.approx(of_strip)
    assert amplitude_for_a_watt(ROUND, centre=[0, 0], direction=[-1, 0], **disc) == pytest.approx(of_disc)
    for placed in ({"centre": [0, 0, 0]}, {"array": {"positions": [[0, 0, 0]]}}):
        assert amplitude_for_a_watt(BOX, direction=[1, 2, 3], **placed, **disc) == pytest.approx(of_disc)


def test_two_points_share_their_radiation_load():
    pair = {"positions": [[0, 0, 0], [0.001, 0.0005, 0]], "phases": [0, 1]}
    coupling = np.cos(1) * np.sinc(2 * np.hypot(0.001, 0.0005) / WAVELENGTH)
    power = 2 * (1 + coupling) * IMPEDANCE * WAVENUMBER**2 / (8 * np.pi)
    assert amplitude_for_a_watt(BOX, array=pair) == pytest.approx(power**-0.5)


def test_the_power_of_a_bowl_crosses_its_focal_plane():
    bowl = {"centre": [0, 0], "direction": [1, 0], "diameter": 0.016, "radius_of_curvature": 0.013, "power": "2 W"}
    assert power_through_plane(bowl | {"apodisation": "cos(r/0.0052)"}, ROUND, 0.012, 2.4e-5) == pytest.approx(
        2, rel=0.01
    )


def test_the_power_of_a_steered_array_in_a_baffle_crosses_a_plane():
    array = {
        "boundary": "left",
        "centre": [0, -0.002],
        "elements": 6,
        "pitch": 0.0012,
        "focus": [0.01, 0.004],
        "power": 5,
    }
    mesh, sides = {"rectangle": [[0, -0.012], [0.004, 0.012]]}, ["right", "top", "bottom"]
    power = power_through_plane(array, mesh, 0.0005, 2.2e-5, boundary={side: {"type": "absorbing"} for side in sides})
    assert power == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize("placed", [{"boundary": "left"}, {"centre": [0.002, 0], "direction": [1, 0]}])
def test_a_whole_side_or_plane_sends_its_power_down_a_tube(placed):
    mesh = {"rectangle": [[0, 0], [0.006, 0.002]], "axisymmetric": True}
    sides = {side: {"type": "absorbing"} for side in ["right", "left"][: len(placed)]}
    result = fw.simulate(tank(placed | {"power": 3}, [[0.005, 0.001]], mesh, 1.2e-5, SINE, boundary=sides))
    pressure = abs(amplitude(result.time, result.traces["at0"], FREQUENCY))
    assert pressure**2 / (2 * IMPEDANCE) * np.pi * 0.002**2 == pytest.approx(3, rel=3e-3)


@pytest.mark.parametrize("mesh", [SQUARE, ROUND])
def test_a_point_has_its_pressure_at_its_distance(mesh):
    point = {"centre": [0.001, 0], "pressure": "2 kPa", "distance": "5 mm"}
    result = fw.simulate(tank(point, [[0.005, 0.003]], mesh, 1.4e-5, SINE))
    assert abs(amplitude(result.time, result.traces["at0"], FREQUENCY)) == pytest.approx(2e3, rel=3e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"velocity": 1}, "velocity: give the amplitude as exactly one"),
        ({"drive": fw.Trace(np.arange(3.0), np.ones(3), ""), "ramp": None}, "power: needs a sine"),
        ({"width": None, "apodisation": "y"}, "power: needs the size"),
        (
            {"direction": None, "array": {"positions": [[0, 0], [0.005, 0]], "directions": [[1, 0], [-1, 0]]}},
            "power: the el",
        ),
    ],
)
def test_a_power_without_a_meaning_is_refused(keys, message):
    strip = {"centre": [0, 0], "direction": [1, 0], "width": 0.002, "power": 1}
    with pytest.raises(fw.InputError, match=message):
        model_of(tank(strip | keys, [[0, 0]], SQUARE | {"cells": 5, "degree": 3}, 1e-5, SINE))
