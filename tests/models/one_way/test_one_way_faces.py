"""Transparent faces on the one-way model: in any frame they give exact solutions and the finite elements' traces."""

import numpy as np
import pytest
from exact import rayleigh
from random_beams import difference, one_way
from support import WATER, amplitude, relative_error, simple_wave
from tanks import BURST, OPEN, finite_elements, tank

import fem_westervelt as fw
from fem_westervelt.models.one_way.planning import plan_one_way
from fem_westervelt.models.protocol import Variation
from fem_westervelt.parallel import WORLD

ARRAY = {"width": None, "elements": 4, "pitch": 1.5e-3, "delays": [0, 2e-7, 4e-7, 6e-7], "amplitudes": [1, 0.5, 1, 0.7]}
BOWL = {"width": None, "diameter": 8e-3, "radius_of_curvature": 0.01, "pressure": 3e5}
BOX = {"box": [[-0.012] * 3, [0.012] * 3]}
OPEN_BOX = OPEN | {"front": {"type": "absorbing"}, "back": {"type": "absorbing"}}
ENDS = {side: OPEN[side] for side in ("left", "right")}
TILT = np.array([2, -1, 2]) / 3


def without(side, sides=OPEN):
    return {name: keys for name, keys in sides.items() if name != side}


@pytest.mark.parametrize(
    ("face", "degrees", "boundary"),
    [
        (ARRAY, 200, OPEN),
        (BOWL, 100, OPEN),
        (ARRAY | {"pressure": None, "power": 100, "centre": [0.006, 0.004]}, 180, ENDS),
        ({"width": None}, 0, ENDS),
    ],
    ids=["steered array", "bowl", "watts between rigid walls", "whole plane"],
)
def test_a_transparent_face_agrees_with_the_finite_elements(face, degrees, boundary):
    problem = tank(face=face, degrees=degrees, accuracy=2e-3, boundary=boundary)
    assert difference(one_way(problem), finite_elements(problem)) < 2e-3


@pytest.mark.quick
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_transparent_disc_gives_rayleighs_integral(dimension):
    normal, across = (TILT, np.array([1, 2, 0]) / 5**0.5) if dimension == 3 else ([-1, 0], [0, 1])
    places, centre = [(0.01, 0), (0.008, 0.003)], -0.005 * np.array(normal)
    problem = fw.Problem(
        mesh=BOX if dimension == 3 else {"rectangle": [[-0.008, 0], [0.008, 0.007]], "axisymmetric": True},
        medium=WATER,
        transducer={"disc": BURST | {"centre": centre.tolist(), "direction": list(normal), "diameter": 8e-3}},
        boundary=OPEN_BOX if dimension == 3 else without("bottom"),
        hydrophone={
            f"h{i}": {"position": (centre + np.dot(each, [normal, across])).tolist()} for i, each in enumerate(places)
        },
        time={"end": 12e-6},
    )
    result = one_way(problem)
    for trace, place in zip(result.traces.values(), places, strict=True):
        assert relative_error(trace, rayleigh(problem.transducer["disc"], place, result.time)) < 3e-3


def test_a_tilted_bowl_gives_oneils_pressure_at_its_focus():
    bowl = {
        "centre": (-0.006 * TILT).tolist(),
        "direction": TILT.tolist(),
        "diameter": 0.012,
        "radius_of_curvature": 0.015,
    }
    problem = fw.Problem(
        mesh=BOX | {"accuracy": 1e-3},
        medium=WATER,
        transducer={"bowl": bowl | {"pressure": 1e4, "frequency": 1e6, "ramp": 2}},
        boundary=OPEN_BOX,
        hydrophone={"focus": {"position": (0.009 * TILT).tolist()}},
        time={"end": 16e-6},
    )
    result, depth = one_way(problem), 0.015 - np.sqrt(0.015**2 - 0.006**2)
    at_focus = abs(amplitude(result.time, result.traces["focus"], 1e6))
    assert at_focus == pytest.approx(1e4 * 2 * np.pi * 1e6 / 1500 * depth, rel=1e-3)


def line(**tables):
    keys = {
        "mesh": {"interval": [0, 0.05], "accuracy": 1e-3},
        "medium": WATER | {"b_over_a": 5},
        "transducer": {"plane": BURST | {"centre": [0.04], "direction": [-1]}},
        "boundary": ENDS,
        "hydrophone": {"far": {"position": [0.01]}},
        "time": {"end": 25e-6},
    }
    return fw.Problem(**keys | tables)


def test_a_transparent_plane_sends_the_simple_wave():
    problem, drive = line(), fw.Transducer(**BURST, boundary="left")
    result = one_way(problem)
    exact = simple_wave(result.time, 0.03, lambda t: drive.face_velocity(t, 1.0), problem.medium.f, 1500)
    assert relative_error(result.traces["far"], exact) < 1.5e-3  # A face's velocity gives that wave to about f/4.


BONE = {"sound_speed": 2800, "density": 1850}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (lambda: tank(boundary=without("top")), "an echo from boundary.top reaches"),
        (lambda: tank(boundary=without("left")), "an echo from boundary.left reaches"),
        (lambda: tank(degrees=90, boundary=without("bottom")), "an echo from the side 'bottom' reaches"),
        (lambda: line(region={"bone": BONE | {"layer": [0.042, 0.05]}}), "the interface 0.002 m behind the source"),
        (lambda: line(region={"bone": BONE | {"layer": [0.04, 0.05]}}), "the interface 0 m behind the source"),
        (lambda: tank(region={"bone": BONE | {"layer": [0, 0.001]}}), "the layers do not lie across the beam"),
        (lambda: tank(places=[(-1, 0)]), "hydrophone.h0 lies behind the face"),
        (lambda: tank(face={"width": 0.02}), "is cut off by the side"),
        (lambda: tank(face={"width": None}), "is tilted and has no width"),
        (lambda: tank(face={"width": None, "direction": None, "distance": 0.01}), "a source is a point"),
        (lambda: tank(face={"array": {"positions": [[0, 0], [0, 0.001]]}, "width": 5e-4}), "a table of elements"),
    ],
)
def test_refusals_in_the_frame_of_the_face(problem, reason):
    with pytest.raises(fw.InputError, match=reason):
        one_way(problem())


def test_a_side_whose_echo_comes_too_late_is_accepted():
    short = {"time": {"end": 6e-6}, "places": [(5, 1)], "accuracy": 3e-3}
    problem = tank(boundary=without("right"), **short)
    assert difference(one_way(problem), finite_elements(problem)) < 3e-3
    assert one_way(line(boundary={"left": ENDS["left"]})).warnings == one_way(line()).warnings


def test_a_fit_may_move_and_turn_the_face():
    problem = tank(face={"direction": [1, "0 ± 0.05"]}, degrees=0, accuracy=3e-3)
    model, _ = plan_one_way(problem, dict.fromkeys(problem.receivers, problem.time.end), 3e-3, WORLD, slack=5e-7)
    changes = {"transducer.strip.direction.1": 0.04, "transducer.strip.centre.0": -0.0063}
    record, _ = model.predict(Variation(changes=changes), lambda steps: lambda done: None)
    turned = tank(face={"direction": [1, 0.04], "centre": [-0.0063, 0]}, degrees=0, accuracy=1e-3)
    result = one_way(turned.replace(time={"end": problem.time.end, "steps": len(record.traces) - 1}))
    assert relative_error(record.traces.T, np.array([*result.traces.values()])) < 3e-3
