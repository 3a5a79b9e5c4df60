"""Stretching a built-in mesh, so that its cells follow the interfaces, bowl and hydrophones that a fit moves."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.mesh import SIDES, side_of
from ...physics.problem import Problem

# The cells follow a hydrophone by at most this fraction of the way to its neighbour. More could make the step unstable.
_MAX_HYDROPHONE_SHIFT = 0.1
_MIN_STRETCH = 0.5  # A move that would shrink cells to under this fraction of their size is refused.


def stretched_lines(lines: Array, axis: int, old: Problem, new: Problem) -> Array:
    """Return the old problem's grid lines along an axis, mapped piecewise linearly to suit the new problem."""
    pairs = zip(_features(old, axis), _features(new, axis), strict=True)
    moves = {before: after for before, after in pairs if lines[0] < before < lines[-1]}
    before, after = np.array(sorted((moves | {lines[0]: lines[0], lines[-1]: lines[-1]}).items())).T
    if (np.diff(after) < _MIN_STRETCH * np.diff(before)).any():
        raise InputError("a layer or a bowl has moved too far for the cells; start nearer to its place.")
    if axis in old.source_axes:
        before, after = _following_hydrophones(before, after, axis, old, new)
    return np.interp(lines, before, after)


def layer_faces(problem: Problem, axis: int) -> list[float]:
    """Return the coordinates on an axis of the interfaces of layered media, which are all normal to x."""
    if axis != 0:
        return []
    return [face for region in problem.region.values() for face in region.layer or ()]


def _features(problem: Problem, axis: int) -> list[float]:
    """Return the coordinates on which cell faces have to stay: interfaces, and the rim of a bowl."""
    features = layer_faces(problem, axis)
    for bowl in problem.baffled.values():
        if bowl.radius_of_curvature and bowl.centre and bowl.diameter and side_of(bowl.side)[0] != axis:
            features += [bowl.centre[axis] + sign * bowl.diameter / 2 for sign in (-1, 1)]
    return features


def _following_hydrophones(before: Array, after: Array, axis: int, old: Problem, new: Problem) -> tuple[Array, Array]:
    """Add knots to the map from `before` to `after` that keep each hydrophone at its position within its cell.

    The discretisation error ripples from cell to cell. If a hydrophone slid through that ripple, a fit would seem able
    to separate its distance from the sound speed. A non-reflecting side moves with the hydrophone next to it.
    """
    pairs = zip(old.hydrophone.values(), new.hydrophone.values(), strict=True)
    targets = {a.position[axis]: b.position[axis] for a, b in pairs if not a.scan and a.position[axis] not in before}
    knots = np.union1d(before, list(targets))
    positions = np.interp(knots, before, after)
    shifts = np.array([targets.get(knot, mapped) - mapped for knot, mapped in zip(knots, positions, strict=True)])
    free_ends = {
        end: neighbour
        for end, neighbour in ((0, 1), (-1, -2))
        if knots[neighbour] in targets and is_nonreflecting(old, SIDES[axis][end])
    }
    gaps = np.diff(positions)
    gaps[list(free_ends)] = np.inf
    limits = _MAX_HYDROPHONE_SHIFT * np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])
    shifts = np.clip(shifts, -limits, limits)
    for end, neighbour in free_ends.items():
        shifts[end] = shifts[neighbour]
    return knots, positions + shifts


def is_nonreflecting(problem: Problem, side: str) -> bool:
    """Return whether a side is an absorbing layer, or in 1D has the impedance of its medium."""
    boundary = problem.boundary.get(side)
    if boundary is None:
        return False
    is_matched = boundary.type == "impedance" and boundary.impedance is None and problem.mesh.dimension == 1
    return is_matched or boundary.type == "absorbing"
