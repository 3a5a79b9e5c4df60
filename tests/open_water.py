"""Simulations of sources within an open tank, which the tests and the benchmarks compare with `free_field`."""

import free_field
import numpy as np
from free_field import BURST, DENSITY, FREQUENCY, SPEED
from support import amplitude, relative_error

import fem_westervelt as fw

SIDES = ["left", "right", "top", "bottom", "front", "back"]


def tank(sources, positions, mesh, end, signal=BURST, **tables):
    """Return a problem whose sides all absorb. `sources` is one transducer's keys, or a list of those."""
    sides = SIDES[: 3 if mesh.get("axisymmetric") else 2 * len(positions[0])]
    sources = sources if isinstance(sources, list) else [sources]
    keys = {
        "mesh": mesh,
        "medium": {"sound_speed": SPEED, "density": DENSITY},
        "transducer": {f"source{index}": signal | source for index, source in enumerate(sources)},
        "hydrophone": {f"at{index}": {"position": list(position)} for index, position in enumerate(positions)},
        "boundary": {side: {"type": "absorbing"} for side in sides},
        "time": {"end": end},
        "output": {"maps": False},
    }
    return fw.Problem(**keys | tables)


def worst_error(result, *faces, **options):
    """Return the largest error of any hydrophone, against the sum over faces or pairs of a face and its signal."""
    errors = []
    for name, position in result.positions.items():
        exact = 0
        for face in faces:
            face, signal = face if callable(face[1]) else (face, free_field.burst)
            in_space = np.pad(position, (0, face[0].shape[1] - len(position)))
            exact += free_field.trace(face, in_space, result.time, signal, **options)
        errors.append(relative_error(result.traces[name], exact))
    return max(errors)


def tilted(angle):
    """Return the unit vectors along a beam in 2D and to its left, as the rows of a matrix."""
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def focal_error(diameter, curvature, direction=None, accuracy=None):
    """Return the relative error against O'Neil's formula. Without a direction the mesh is axisymmetric."""
    margin, depth = free_field.WAVELENGTH, curvature - np.sqrt(curvature**2 - diameter**2 / 4)
    if direction is None:
        direction, apex = np.eye(2)[0], np.zeros(2)
        mesh = {"rectangle": [[-margin, 0], [curvature + margin, diameter / 2 + margin]], "axisymmetric": True}
    else:
        direction, apex = np.divide(direction, np.linalg.norm(direction)), np.zeros(3)
        points = np.r_[free_field.cap(apex, direction, diameter, curvature)[0], [curvature * direction]]
        mesh = {"box": [(points.min(axis=0) - margin).tolist(), (points.max(axis=0) + margin).tolist()]}
    bowl = {"centre": apex, "direction": direction, "diameter": diameter, "radius_of_curvature": curvature}
    signal = {"frequency": FREQUENCY, "ramp": 2, "velocity": 0.04}
    end = curvature / SPEED + 4.5 / FREQUENCY
    result = fw.simulate(tank(bowl, [curvature * direction], mesh | {"accuracy": accuracy}, end, signal))
    exact = DENSITY * 2 * np.pi * FREQUENCY * 0.04 * depth  # O'Neil, JASA 21:516 (1949)
    return abs(amplitude(result.time, result.traces["at0"], FREQUENCY)) / exact - 1


def power_through_plane(source, mesh, x, end, **tables):
    """Return the integral of the intensity's x component over the width of a 2D or axisymmetric mesh."""
    (_, low), (_, high) = mesh["rectangle"]
    gap, across = free_field.WAVELENGTH / 100, np.linspace(low, high, 301)
    planes = {
        name: {"scan": {"start": [x + side * gap / 2, low], "end": [x + side * gap / 2, high], "samples": len(across)}}
        for name, side in (("before", -1), ("behind", 1))
    }
    result = fw.simulate(
        tank(source, [[0, 0]], mesh, end, {"frequency": FREQUENCY, "ramp": 2}, hydrophone=planes, **tables)
    )
    before, behind = (
        [amplitude(result.time, trace, FREQUENCY) for trace in result.scans[name].traces] for name in planes
    )
    intensity = np.imag(before * np.conj(behind)) / (2 * DENSITY * 2 * np.pi * FREQUENCY * gap)
    return np.trapezoid(intensity * (2 * np.pi * across if mesh.get("axisymmetric") else 1), across)
