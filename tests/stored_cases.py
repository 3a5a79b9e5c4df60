"""The problems whose checkpoints are in stored/. Each was made by the first release that wrote its format."""

import numpy as np

import fem_westervelt as fw

TISSUE = {"sound_speed": 1.1, "density": 1.1, "attenuation": 0.2, "attenuation_frequency": 1, "attenuation_power": 1.1}


def beam():
    """Return a beam that leaves the mesh and the steps to the planner."""
    piston = {"boundary": "left", "centre": [0, 0], "diameter": 0.6, "pressure": 0.05, "frequency": 0.3, "ramp": 0.5}
    return fw.Problem(
        mesh={"rectangle": [[0, 0], [1.5, 0.4]], "axisymmetric": True, "degree": 2},
        medium={"sound_speed": 1, "density": 1, "b_over_a": -1.5},
        region={"slab": {"layer": [1.4, 1.5], **TISSUE}},
        transducer={"piston": piston},
        boundary={"right": {"type": "absorbing"}, "top": {"type": "absorbing", "cells": 3}},
        time={"end": 3},
        hydrophone={"far": {"position": [1.2, 0]}},
        output={"maps": False},
    )


def fit(data=None, f=None):
    return fw.Problem(
        mesh={"interval": [0, 2]},
        medium={"sound_speed": 1, "nonlinearity": f},
        transducer={"plate": {"boundary": "left", "pressure": 0.1, "frequency": 1, "cycles": 3}},
        boundary={"right": {"type": "absorbing"}},
        time={"end": 5},
        hydrophone={"far": {"position": [1.8], "data": data}},
    )


def bowl():
    """Return a bowl in 3D whose absorbing layers meet. Its checkpoint of format 1 was written by two ranks."""
    face = {"boundary": "left", "centre": [0, 0.5, 0.5], "diameter": 0.7, "radius_of_curvature": 1}
    return fw.Problem(
        mesh={"box": [[0, 0, 0], [1, 1, 1]], "cells": [2, 4, 2], "degree": 2},
        medium={"sound_speed": 1, "density": 1, "b_over_a": -1.5},
        transducer={"bowl": face | {"pressure": 0.05, "frequency": 0.3, "ramp": 0.5}},
        boundary={side: {"type": "absorbing", "cells": 1} for side in ("right", "top")},
        time={"end": 2},
        hydrophone={"far": {"position": [0.8, 0.4, 0.6]}},
        output={"maps": False},
    )


def shots():
    """Return two shots of an uncertain drive. The checkpoint of format 2 holds a whole fit, the result a budget."""
    time = np.linspace(0, 5, 101)
    keys = {}
    for name, level in (("low", 0.03), ("high", 0.1)):
        wave = level * fit().transducer["plate"].replace(pressure=1).face_velocity(time - 1.8, 1)
        data = fw.Trace(time, (wave + 0.3 * wave * np.gradient(wave, time) / 6 + 1e-3 * np.sin(997 * time**2)).round(6))
        keys[name] = {"transducer.plate.pressure": f"{level} ± 30 %", "hydrophone.far.data": data}
    return fit().replace(medium={"sound_speed": 1, "density": 1}, shot=keys)
