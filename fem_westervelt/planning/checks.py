"""Warnings about a set-up that can be solved, but is unlikely to be the one that was meant."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..physics.faces import face_rule, outline, placement_of
from ..physics.local import coefficient_warnings, local_medium
from ..physics.mesh import SIDES
from ..physics.problem import Problem
from ..physics.transducer import Transducer
from ..quantities.functions import AXES
from ..quantities.trace import Trace
from ..warning_groups import listed
from .emission import SourceTiming, signal_interval
from .sources import driving_frequency, normal_axis, scan_positions, side_box

# These are heuristics.
_OVERHANG_TOLERANCE = 0.01  # of a face's width; a smaller overhang may come from rounding a stated size
_CUT_CELL_WAVELENGTHS = 0.75  # The cells that a transparent source cuts reach about this far from it.
_SCAN_EDGE_LEVEL = 0.1  # of a scan's greatest amplitude; its weaker margin need not fit on the mesh


def setup_warnings(problem: Problem, fitting: bool = True) -> list[str]:
    """Return the warnings that need no solve, for a problem of one shot."""
    warnings = [*_frequencies_without_a_period(problem), *coefficient_warnings(problem)]
    for name, source in problem.transducer.items():
        check = _transparent_warnings if source.is_transparent else _face_beyond_mesh
        warnings += check(problem, f"transducer.{name}", source)
        if source.is_transparent:
            warnings += _sensors_at_source(problem, f"transducer.{name}", source)
        if source.array is not None and (latest := source.array.delays.max()) >= problem.time.end:
            warnings.append(
                f"transducer.{name}.array: an element fires at {latest:.3g} s, after time.end. Check the unit of the "
                "delays, or raise time.end."
            )
        if isinstance(source.drive, Trace):
            warnings += _drive_outside_run(f"transducer.{name}.drive", source.drive, problem.time.end)
    for name, side in problem.boundary.items():
        if side.pressure is not None and isinstance(side.pressure.evaluate, Trace):
            warnings += _drive_outside_run(f"boundary.{name}.pressure", side.pressure.evaluate, problem.time.end)
    if fitting:  # A simulation judges its scans by their traces.
        warnings += _scans_beyond_run(problem)
    return warnings


def _scans_beyond_run(problem: Problem) -> Iterator[str]:
    """Warn of measured values that the model cannot match, since it takes them from a wave that is not complete."""
    for name, sensor in problem.hydrophone.items():
        if sensor.scan and sensor.scan.values:
            needed = SourceTiming(problem).averaging_times(scan_positions(problem, name))
            if late := np.count_nonzero(needed > problem.time.end):
                yield (
                    f"hydrophone.{name}.scan: at {late} of its points the wave has not passed or settled by time.end, "
                    f"so the model's values there are wrong. Raise time.end beyond {needed.max():.3g} s."
                )


def _frequencies_without_a_period(problem: Problem) -> Iterator[str]:
    frequencies = {f"transducer.{name}.frequency": source.frequency for name, source in problem.transducer.items()}
    frequencies |= {f"hydrophone.{name}.bandwidth": sensor.bandwidth for name, sensor in problem.hydrophone.items()}
    frequencies["output.frequency"] = problem.output.frequency
    for key, frequency in frequencies.items():
        if frequency and (periods := frequency * problem.time.end) < 1:
            yield (
                f"{key}: is {frequency:.3g} Hz, so the run of {problem.time.end:.3g} s holds only {periods:.2g} of a "
                "period. Check the units of the frequency and of time.end."
            )


def _drive_outside_run(key: str, drive: Trace, end: float) -> Iterator[str]:
    if (interval := signal_interval(drive)) is None:
        return
    start = interval[0]
    delay = start + (drive.conversion.delay if drive.conversion else 0.0)
    if start < -drive.interval:
        yield (
            f"{key}: the signal begins at {start:.3g} s, and what lies before t = 0 is dropped. If the scope was "
            f"triggered on the pulse, give the file a delay of {delay:.6g} s or less."
        )
    elif start >= end:
        yield (
            f"{key}: the signal begins at {start:.3g} s, after time.end. Raise time.end, or give the file a delay of "
            f"up to {delay:.6g} s."
        )


def _face_beyond_mesh(problem: Problem, key: str, source: Transducer) -> Iterator[str]:
    if source.centre is None:
        return
    box = side_box(problem.mesh, source.side)
    normal, box_sizes = normal_axis(problem.mesh, box), np.ptp(box, axis=0)
    across = [axis for axis in range(problem.mesh.dimension) if axis != normal]
    for axis, (size_key, face_edges) in zip(across, _face_extents(source), strict=False):
        # A side from a mesh file may be tilted or curved, and is then longer than its box.
        side_edges = (box[:, axis] - source.centre[axis]) * np.hypot(1, box_sizes[normal] / box_sizes[axis])
        tolerance = _OVERHANG_TOLERANCE * np.ptp(face_edges)
        for end, overhang in enumerate((side_edges[0] - face_edges[0], face_edges[1] - side_edges[1])):
            # A plane of symmetry through the centre of the face stands for its other half.
            is_mirrored = abs(side_edges[end]) <= tolerance and _may_be_symmetry_plane(problem, axis, end)
            if overhang > tolerance and not is_mirrored:
                yield (
                    f"{key}.{size_key}: the face reaches {overhang:.3g} m beyond the boundary '{source.side}' "
                    f"along {AXES[axis]}, so only a part of it radiates. Make the mesh wider, or check the face's "
                    "size and centre."
                )
                return


def _transparent_warnings(problem: Problem, key: str, source: Transducer) -> Iterator[str]:
    """Warn of a source that reaches beyond the mesh, other than at a plane of symmetry, or that lies in a wall."""
    mesh = problem.mesh
    corners, placement = mesh.corners, placement_of(source)
    points = placement.centres if source.is_point else outline(source, corners)
    centre, has_size = placement.centres.mean(axis=0), source.is_point or source.half_width < np.inf
    tolerance = max(_OVERHANG_TOLERANCE * np.ptp(points, axis=0).max() * has_size, 1e-9 * np.ptp(corners, axis=0).max())
    for axis, end in itertools.product(range(mesh.dimension), (0, 1)):
        heights = (points[:, axis] - corners[end, axis]) * (1, -1)[end]
        is_axis = mesh.axisymmetric and axis == mesh.radial and corners[end, axis] == 0
        passes_centre = abs(centre[axis] - corners[end, axis]) <= tolerance
        is_mirror = passes_centre and _may_be_symmetry_plane(problem, axis, end)
        is_rigid = is_mirror and (mesh.geometry is None or not problem.boundary)
        if source.aligned_axis == axis and is_rigid and np.abs(heights).max() <= tolerance:
            yield (
                f"{key}.centre: the face lies in the side at {AXES[axis]} = {corners[end, axis]:g} m. A rigid side "
                "reflects the backward wave and doubles the pressure. Give boundary in place of direction, or make "
                "the side absorbing."
            )
        is_symmetric = is_mirror and abs(heights.max() + heights.min()) <= 2 * tolerance
        is_symmetric &= source.array is not None or not placement.normals[0, axis]
        if has_size and -heights.min() > tolerance and not (is_symmetric or is_axis):
            yield (
                f"{key}: the source reaches {-heights.min():.3g} m beyond the mesh along {AXES[axis]}, so only a part "
                "of it radiates. Absorbing layers lie outside the mesh too. Make the mesh larger, or check the "
                "source's size and place."
            )
            return


def _sensors_at_source(problem: Problem, key: str, source: Transducer) -> Iterator[str]:
    """Warn of hydrophones in the cells that a source cuts. A built-in mesh has cell sides on a flat, aligned face."""
    is_flat_and_aligned = source.aligned_axis is not None and not (source.radius_of_curvature or source.array)
    if (is_flat_and_aligned and problem.mesh.geometry is None) or not problem.receivers:
        return
    if not (frequency := driving_frequency(problem)) or frequency * problem.time.end < 1:
        return
    from scipy.spatial import KDTree  # It is slow to load.

    placement = placement_of(source)
    reach = _CUT_CELL_WAVELENGTHS * local_medium(problem, placement.centres[0]).sound_speed / frequency
    rule = face_rule(source, key, placement, 2 * reach, problem.mesh.corners)
    distances = KDTree(rule.positions).query([sensor.position for sensor in problem.receivers.values()])[0]
    if near := [f"hydrophone.{name}" for name, gap in zip(problem.receivers, distances, strict=True) if gap < reach]:
        yield (
            f"{listed(near)}: within {reach:.2g} m of {key} the cells cannot follow the sharp peak of the pressure at "
            "the source. While the source is on, the record may be wrong by 20 % or more; keep that far away."
        )


def _face_extents(source: Transducer) -> list[tuple[str, Array]]:
    """For each direction across the face, return the key that sizes it, and the offsets of its two edges."""
    halves = np.array([-0.5, 0.5])
    if source.scan is not None:
        amplitude = np.abs(source.scan.values)
        strong = np.nonzero(amplitude >= _SCAN_EDGE_LEVEL * amplitude.max())
        return [
            ("scan", coordinates[[indices.min(), indices.max()]])
            for coordinates, indices in zip(source.scan.lines, strong, strict=True)
        ]
    if source.diameter:
        return [("diameter", halves * (source.rings[-1][1] if source.rings else source.diameter))] * 2
    length = np.ptp(source.offsets) + (source.width or source.pitch or 0)
    return [("elements" if source.elements else "width", halves * length), ("height", halves * (source.height or 0))]


def _may_be_symmetry_plane(problem: Problem, axis: int, end: int) -> bool:
    """Return whether the side at one end of an axis is rigid. For a mesh file that is assumed."""
    if problem.mesh.geometry is not None:
        return True
    side = problem.boundary.get(SIDES[axis][end])
    return side is None or side.type == "neumann"
