"""The velocity with which a transducer radiates a stated power, or a point a stated pressure at a distance.

In a uniform and lossless medium, the Rayleigh integral gives the far field of a face along the unit vector n from

    F(n) = ∫ v(x) exp(ik n·x) dS.

The mean power is ρck²/8π² ∫|F|² dΩ over the forward directions, or ρck/4π ∫|F|² dθ for each metre of a planar problem.
A point of volume velocity Q has F = Q/2, and all directions count.
"""

import math

import numpy as np
from scipy import special

from ..arrays import Array
from ..errors import InputError
from .faces import FaceRule, Placement, apodisation_at, face_rule, scanned_velocity
from .medium import Medium
from .mesh import Mesh
from .transducer import Transducer

_PANEL_WAVELENGTHS = 0.5  # The error of the Gauss rule is then 1e-5 at grazing angles, and far less in the beam.
_MIN_PANELS = 8  # across a face with an apodisation, which may vary faster than the wave
_SPARE_ANGLES = 12  # beyond those that the size of the face calls for
_TERMS_AT_ONCE, _MAX_TERMS = 2**20, 2e10  # of the sum over points and directions


def with_velocity(
    source: Transducer, key: str, mesh: Mesh, medium: Medium, placement: Placement, area: float
) -> Transducer:
    """Return the transducer with a velocity or a volume velocity in place of any `power` or `distance`.

    Args:
        key: Names the transducer in an error message.
        medium: The uniform medium at the face.
        area: That of the face within the mesh, which counts only if the face has no size. In a planar mesh it is for
            each metre along z, and in 1D it is 1.
    """
    if source.distance is not None:
        assert source.frequency and source.pressure is not None
        omega = 2 * np.pi * source.frequency
        if mesh.dimension == 3 or mesh.axisymmetric:
            greens_function = 1 / (4 * np.pi * source.distance)
        else:
            greens_function = abs(special.hankel1(0, omega / medium.sound_speed * source.distance)) / 4
        volume_velocity = source.pressure / (medium.rho * omega * greens_function)
        return source.model_copy(update={"pressure": None, "distance": None, "volume_velocity": volume_velocity})
    if source.power is None:
        return source
    check_power(source, key, mesh, placement)
    if source.is_point or source.half_width < np.inf:
        unit_power = _power_at_unit_amplitude(
            source, key, medium, placement, mesh.radial if mesh.axisymmetric else None
        )
    else:
        unit_power = medium.rho * medium.sound_speed * area / 2
    amplitude = math.sqrt(source.power / unit_power)
    return source.model_copy(update={"power": None, "volume_velocity" if source.is_point else "velocity": amplitude})


def check_power(source: Transducer, key: str, mesh: Mesh, placement: Placement) -> None:
    """Refuse a `power` for a face that has no forward direction, or no size to go with it."""
    if source.power is None or source.is_point:
        return
    if source.half_width == np.inf:
        if source.apodisation is not None:
            raise InputError(f"{key}.power: needs the size of a face with an apodisation; add it, or give velocity.")
    elif placement.beam_direction is None:
        raise InputError(f"{key}.power: the elements look in opposite ways, so none is forwards; give velocity.")
    elif mesh.axisymmetric and placement.normals[:, mesh.radial].any():
        raise InputError(f"{key}.power: needs a face that looks along the axis of revolution; give velocity.")
    elif mesh.dimension == 3 and not (source.diameter or source.height or source.scan):
        raise InputError(f"{key}.power: needs the height of the face; add it, or give velocity.")


def _power_at_unit_amplitude(
    source: Transducer, key: str, medium: Medium, placement: Placement, radial: int | None
) -> float:
    """Return the mean power in W. `radial` is the coordinate that is the radius, if the mesh is axisymmetric."""
    assert source.frequency
    dimension, forwards = placement.centres.shape[1], placement.beam_direction
    wavenumber = 2 * np.pi * source.frequency / medium.sound_speed
    delays = source.firing_delays(key, placement.normals[0], placement.tangents[0, 0], medium.sound_speed)
    is_round = source.diameter and source.array is None and (source.apodisation is None or source.apodisation.is_radial)
    if dimension == 3 and is_round:  # As a body of revolution it costs a thousand times less.
        dimension, radial, forwards = 2, 1, np.eye(2)[0]
        placement = Placement(np.zeros((1, 2)), np.eye(2)[:1], np.eye(2)[None, 1:])
    panel = _PANEL_WAVELENGTHS * 2 * np.pi / wavenumber
    if source.apodisation is not None and source.parts == 1:
        panel = min(panel, source.half_width / _MIN_PANELS)
    rule = face_rule(source, key, placement, panel, np.zeros((2, dimension)))
    if radial is not None and not source.is_point:
        rule = rule.subset(rule.positions[:, radial] > 0)
    strengths = rule.areas * _complex_velocities(source, key, medium, delays, rule)
    if source.is_point:
        strengths = strengths / 2
    elif radial is not None:
        strengths = strengths * 2 * np.pi * rule.positions[:, radial]

    phases = wavenumber * (rule.positions - rule.positions.mean(axis=0))
    if radial is not None:
        phases[:, radial] = wavenumber * rule.positions[:, radial]
    axis = np.eye(dimension)[0 if radial is None else 1 - radial] if forwards is None else forwards
    directions, weights = _directions(axis, np.linalg.norm(phases, axis=1).max(), radial, source.is_point)
    if len(directions) * len(phases) > _MAX_TERMS:
        raise InputError(f"{key}.power: the face is too many wavelengths across; check its units, or give velocity.")
    integral = 0.0
    for chunk in np.array_split(np.arange(len(weights)), 1 + len(weights) * len(phases) // _TERMS_AT_ONCE):
        if radial is None:
            waves = np.exp(1j * (directions[chunk] @ phases.T))
        else:  # The integral around the axis is a Bessel function.
            along, across = (np.outer(directions[chunk, index], phases[:, index]) for index in (1 - radial, radial))
            waves = np.exp(1j * along) * special.j0(across)
        integral += weights[chunk] @ np.abs(waves @ strengths) ** 2
    if not integral > 0:
        raise InputError(f"{key}.power: the face is silent, so it cannot radiate that; check its amplitudes.")
    is_planar = dimension == 2 and radial is None
    factor = wavenumber / (4 * np.pi) if is_planar else wavenumber**2 / (8 * np.pi**2)
    return float(medium.rho * medium.sound_speed * factor * integral)


def _complex_velocities(source: Transducer, key: str, medium: Medium, delays: Array, rule: FaceRule) -> Array:
    """Return the relative velocity v at each point of the rule, which stands for the signal |v| sin(ωt + arg v)."""
    assert source.frequency
    omega = 2 * np.pi * source.frequency
    velocities = (source.element_amplitudes * np.exp(1j * (source.element_phases - omega * delays)))[rule.parts]
    if source.scan is not None:
        velocities = velocities * scanned_velocity(source, medium, key)(rule.lateral)
    if source.apodisation is not None:
        amplitudes, face_delays = apodisation_at(source, rule.lateral, rule.positions, key)
        taps = np.exp(-1j * omega * np.array(source.apodisation.tap_delays))
        velocities = velocities * (taps @ amplitudes) * np.exp(-1j * omega * face_delays)
    return velocities


def _directions(axis: Array, size: float, radial: int | None, both_halves: bool) -> tuple[Array, Array]:
    """Return unit vectors and weights that integrate |F|² over the half space about `axis`, or over all directions.

    `size` is the wavenumber times the radius of a ball around the source.
    """
    is_planar = len(axis) == 2 and radial is None
    low, high = (-np.pi / 2 if is_planar else 0.0), np.pi / 2
    nodes, weights = special.roots_legendre(math.ceil(0.6 * size * (high - low)) + _SPARE_ANGLES)
    angles, weights = low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2
    across = np.linalg.svd(axis[None])[2][1:]
    if len(axis) == 3:
        count = math.ceil(2.2 * size) + _SPARE_ANGLES
        azimuths = 2 * np.pi * np.arange(count) / count
        across = np.column_stack([np.cos(azimuths), np.sin(azimuths)]) @ across
    if not is_planar:
        weights = weights * np.sin(angles) * 2 * np.pi / len(across)
    directions = np.cos(angles)[:, None, None] * axis + np.sin(angles)[:, None, None] * across
    directions, weights = directions.reshape(-1, len(axis)), np.repeat(weights, len(across))
    return (np.r_[directions, -directions], np.tile(weights, 2)) if both_halves else (directions, weights)
