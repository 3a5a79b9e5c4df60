"""Moving the lines of a built-in mesh as a fit moves what lies on it."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.mesh import SIDES, side_of
from ...physics.problem import Problem

_FOLLOWED = 0.1  # of the way to its neighbour, the cells follow a hydrophone; more could outrun the step
_LEAST_SIZE = 0.5  # of a cell, after stretching


def stretched(lines: Array, axis: int, old: Problem, new: Problem) -> Array:
    """The lines along one axis of the old problem, moved for the new one."""
    pairs = zip(_features(old, axis), _features(new, axis), strict=True)
    moves = {before: after for before, after in pairs if lines[0] < before < lines[-1]}
    before, after = np.array(sorted((moves | {lines[0]: lines[0], lines[-1]: lines[-1]}).items())).T
    if (np.diff(after) < _LEAST_SIZE * np.diff(before)).any():
        raise InputError("a layer or a bowl has moved too far for the cells; start nearer to its place.")
    if axis in old.source_axes:
        before, after = _with_hydrophones(before, after, axis, old, new)
    return np.interp(lines, before, after)


def _features(problem: Problem, axis: int) -> list[float]:
    """The places that cell faces have to lie on."""
    features = [face for region in problem.region.values() for face in region.layer or () if axis == 0]
    for bowl in problem.transducer.values():
        if bowl.radius_of_curvature and bowl.centre and bowl.diameter and side_of(bowl.boundary)[0] != axis:
            features += [bowl.centre[axis] + sign * bowl.diameter / 2 for sign in (-1, 1)]
    return features


def _with_hydrophones(before: Array, after: Array, axis: int, old: Problem, new: Problem) -> tuple[Array, Array]:
    """Keep each at its place in its cell.

    The elements' error ripples from cell to cell. A hydrophone that slid through it would seem to tell its
    distance from the sound speed. A side that only lets waves out moves along with the hydrophone next to it.
    """
    pairs = zip(old.hydrophone.values(), new.hydrophone.values(), strict=True)
    wanted = {a.position[axis]: b.position[axis] for a, b in pairs if a.position[axis] not in before}
    knots = np.union1d(before, list(wanted))
    places = np.interp(knots, before, after)
    gaps, shifts = (
        np.diff(places),
        np.array([wanted.get(knot, place) - place for knot, place in zip(knots, places, strict=True)]),
    )
    free = [
        (end, inner) for end, inner in ((0, 1), (-1, -2)) if knots[inner] in wanted and lets_out(old, SIDES[axis][end])
    ]
    for end, _ in free:
        gaps[end] = np.inf
    room = _FOLLOWED * np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])
    shifts = np.clip(shifts, -room, room)
    for end, inner in free:
        shifts[end] = shifts[inner]
    return knots, places + shifts


def lets_out(problem: Problem, side: str) -> bool:
    own = problem.boundary.get(side)
    matched = own is not None and own.type == "impedance" and own.impedance is None and problem.mesh.dimension == 1
    return own is not None and (matched or own.type == "absorbing")
