"""A small planar tank, with a transparent strip that fires across it at any angle."""

import numpy as np
from support import WATER

import fem_westervelt as fw

OPEN = {side: {"type": "absorbing"} for side in ("left", "right", "bottom", "top")}
PLACES = ((12, 0), (12, 2), (12, -4), (5, 1))  # of the hydrophones, in mm along and across the beam
BURST = {"pressure": 1e6, "frequency": 1e6, "cycles": 3, "ramp": 1.5}
DISC = "(0.5 - 0.5 * tanh((hypot(x, y - 0.001) - 0.0025) / 0.0005))"  # It is 1 inside, and 0 outside.


def tank(medium=None, face=None, degrees=30, accuracy=0.01, places=PLACES, **tables):
    normal = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]).round(12)
    frame, centre = 1e-3 * np.array([normal, [-normal[1], normal[0]]]), -6e-3 * normal
    source = {"centre": centre.tolist(), "direction": normal.tolist(), "width": 8e-3} | BURST | (face or {})
    keys = {
        "mesh": {"rectangle": [[-0.009, -0.009], [0.009, 0.009]], "accuracy": accuracy},
        "medium": WATER | {"b_over_a": 5} | (medium or {}),
        "transducer": {"strip": {key: value for key, value in source.items() if value is not None}},
        "boundary": OPEN,
        "time": {"end": 12.5e-6},
        "hydrophone": {f"h{i}": {"position": (centre + place @ frame).tolist()} for i, place in enumerate(places)},
    }
    return fw.Problem(**keys | tables)


def finite_elements(problem, accuracy=1e-3):
    mesh = problem.mesh.replace(accuracy=accuracy)
    return fw.simulate(problem.replace(mesh=mesh, output={"maps": False, "error_estimate": False}))
