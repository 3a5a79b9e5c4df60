"""The position, pressure and -6 dB widths of the focus."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggest_known
from ..models.finite_element.discrete import DiscreteModel
from ..parallel import global_max, global_sum
from ..physics.local import speed_range
from ..physics.problem import Problem
from ..planning.sources import driving_frequency, radiating_faces
from ..quantities.coefficient import values_at
from .monitors import format_point
from .results import Focus

type Zone = Callable[[Array, Array], Array]  # It tells which points lie in it, given them and their media's indices.

_SAMPLES_PER_WAVELENGTH, _MIN_SAMPLES = 40, 50
_FITTED_LEVEL, _FITTED_DEGREE = 0.9, 5  # A polynomial is fitted to the samples above this fraction of the maximum.
# A maximum within so many wavelengths of a face is on it. A bowl's own echo converges, and may peak a little before it.
_ON_PLAIN_FACE, _ON_FOCUSED_FACE = 0.25, 2
_FACE_SPACING = 0.125  # The nodes of a face are rounded to this many wavelengths, which bounds their number.
_NOTABLE_EXCESS = 1.1  # A face is warned of if its amplitude is more than this times the focus's.


def nodal_maximum(model: DiscreteModel, values: Array) -> tuple[float, tuple[float, ...]]:
    """Return the maximum of non-negative nodal values over all ranks, and the position of its node. Collective."""
    space = model.space
    local = (float(values.max()), tuple(space.points[values.argmax()])) if space.nodes else (0.0, ())
    return global_max(model.comm, local)


def region_of_focus(problem: Problem) -> Zone | None:
    """Return the zone that `output.focus_region` states, if it does."""
    region = problem.output.focus_region
    if region is None:
        return None
    if not isinstance(region, str):
        return lambda points, media: values_at(region, points) > 0
    names = {"medium": 0} | {name: index for index, name in enumerate(problem.region, 1)}
    if region not in names:
        raise InputError(
            f"output.focus_region: there is no [region.{region}]. {suggest_known(region, names)} "
            'A condition such as "x > 0.04" will do too.'
        )
    return lambda points, media: media == names[region]


def nodes_in(model: DiscreteModel, zone: Zone | None) -> Array:
    """Return a mask of the nodes that lie in a zone, and within the mesh as it was stated."""
    space, (low, high) = model.space, model.problem.mesh.corners
    inside = ((space.points >= low - 1e-12) & (space.points <= high + 1e-12)).all(axis=1)
    return (
        inside if zone is None else inside & zone(space.points, space.by_medium(list(range(len(model.problem.media)))))
    )


def find_focus(model: DiscreteModel, beam: Array, warnings: list[str]) -> Focus | None:
    """Return the maximum of |beam| in `output.focus_region`, or else that of the whole field. Collective.

    An echo may be strongest on the face of the transducer itself. A maximum away from the face is then preferred, and
    a note is added to `warnings`.
    """
    problem = model.problem
    zone = region_of_focus(problem)
    strongest = _maximum_in(model, beam, zone)
    if strongest is None or zone is not None or not problem.transducer:
        return strongest
    wavelength = speed_range(problem)[0] / (driving_frequency(problem) or model.plan.highest_frequency)
    distance_to_faces = _distance_to_faces(model, wavelength)
    focal_length = min(face.focal_length for face in radiating_faces(problem))
    on_face = _ON_FOCUSED_FACE if focal_length < np.inf else _ON_PLAIN_FACE
    clearance = max(wavelength, focal_length / 2) if focal_length < np.inf else wavelength
    if distance_to_faces(np.array([strongest.position]))[0] > min(on_face * wavelength, clearance):
        return strongest
    focus = _maximum_in(model, beam, lambda points, media: distance_to_faces(points) > clearance)
    # A field that only falls away from the face has its greatest value at the edge of that zone.
    if focus is None or distance_to_faces(np.array([focus.position]))[0] < clearance + _ON_PLAIN_FACE * wavelength:
        return None if any(source.is_point for source in problem.transducer.values()) else strongest
    if strongest.pressure > _NOTABLE_EXCESS * focus.pressure:
        warnings.append(
            f"The field is strongest at a transducer, with {strongest.pressure:.3g} Pa near "
            f"{format_point(strongest.position)}. The focus is the greatest maximum away from it. Set "
            "output.focus_region to say where to seek it."
        )
    return focus


def _distance_to_faces(model: DiscreteModel, wavelength: float) -> Callable[[Array], Array]:
    """Return a function that gives the distance from points to the nearest node that a transducer drives."""
    from scipy.spatial import KDTree  # It is slow to load.

    nodes = np.concatenate([aperture.loads.indices for aperture in model.operators.apertures])
    spacing = _FACE_SPACING * wavelength
    rounded = np.unique(np.rint(model.space.points[np.unique(nodes)] / spacing), axis=0)
    tree = KDTree(spacing * np.concatenate(model.comm.allgather(rounded)))
    return lambda points: np.asarray(tree.query(points)[0])


def _maximum_in(model: DiscreteModel, beam: Array, zone: Zone | None) -> Focus | None:
    """Return the maximum of |beam| in a zone, found by two rounds of coordinate ascent from the strongest node."""
    space, (low, high) = model.space, model.problem.mesh.corners
    peak, strongest_node = nodal_maximum(model, np.abs(beam) * nodes_in(model, zone))
    if peak == 0:
        return None
    position = np.array(strongest_node)
    widths: list[float | None] = [None] * space.dimension
    speed = model.problem.medium.bounds("sound_speed", model.problem.mesh.corners)[0]
    wavelengths = (high - low) * model.cutoff_frequencies / speed
    for axis in [*range(space.dimension)] * 2:
        line = np.linspace(low[axis], high[axis], int(wavelengths[axis] * _SAMPLES_PER_WAVELENGTH) + _MIN_SAMPLES)
        points = np.tile(position, (len(line), 1))
        points[:, axis] = line
        sampler = model.operators.sampler(points)[0]
        profile = np.abs(global_sum(model.comm, sampler @ beam))
        if zone is not None:
            profile *= zone(points, model.media_at(sampler))
        if profile.any():  # A line along the edge of the zone may miss it.
            position[axis], peak = _fitted_maximum(line, profile)
            widths[axis] = _full_width_at_half_maximum(line, profile, peak)
    return Focus(position.tolist(), peak, widths)


def _main_lobe(profile: Array, level: float) -> tuple[int, int]:
    """Return the first and the last sample of the interval around the maximum in which the profile is above `level`."""
    below, top = np.flatnonzero(profile < level), profile.argmax()
    return int(below[below < top].max(initial=-1)) + 1, int(below[below > top].min(initial=len(profile))) - 1


def _fitted_maximum(line: Array, profile: Array) -> tuple[float, float]:
    """Return the position and the value of the maximum of a polynomial that is fitted to the top of the main lobe.

    A focus is so flat that the slightest ripple would move its highest sample.
    """
    first, last = _main_lobe(profile, _FITTED_LEVEL * profile.max())
    if first == 0 or last == len(line) - 1 or last - first <= _FITTED_DEGREE:
        return float(line[profile.argmax()]), float(profile.max())
    polynomial = np.polynomial.Polynomial.fit(line[first : last + 1], profile[first : last + 1], _FITTED_DEGREE)
    positions, values = polynomial.linspace(2001)
    return float(positions[values.argmax()]), float(values.max())


def _full_width_at_half_maximum(line: Array, profile: Array, peak: float) -> float | None:
    """Return the width of the main lobe, or None if it leaves the mesh. A peak on the boundary is mirrored there."""
    first, last = _main_lobe(profile, peak / 2)
    crossings = [
        float(np.interp(peak / 2, profile[[outer, inner]], line[[outer, inner]]))
        for inner, outer in ((first, first - 1), (last, last + 1))
        if 0 <= outer < len(line) and profile[outer] > 0
    ]
    if len(crossings) == 2:
        return crossings[1] - crossings[0]
    boundary = 0 if first == 0 else -1
    if crossings and profile[boundary] > 0.99 * peak:
        return 2 * abs(crossings[0] - float(line[boundary]))
    return None
