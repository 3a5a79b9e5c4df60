"""What all discretised transducers share: a load that is a sum of fixed patterns, each with its signal in time."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_interp_spline

from ...arrays import Array, Sparse
from ...errors import InputError
from ...physics.faces import Placement, apodisation_at, scanned_velocity
from ...physics.local import medium_paths, property_at, varying_paths
from ...physics.medium import Medium
from ...physics.problem import Problem
from ...physics.radiation import with_velocity
from ...physics.transducer import Transducer
from ...planning.sources import driving_frequency
from ..space import Space

# A delay that varies over the face is interpolated between signals with fixed delays. So many for each period, with
# quintic splines, leave an error of 1e-4 at the second harmonic.
_DELAYS_PER_PERIOD, _DELAY_SPLINE_DEGREE = 16, 5
_SPARE_DELAYS = 3  # The delays reach this many beyond those that are needed, at each end.


class Aperture:
    """One transducer, discretised. Construction is collective.

    Attributes:
        loads: ∫ a v ds for the relative velocity a of each signal, shape (signals, nodes). Each element has a signal,
            or one for each of several delays if its apodisation has delays. A scanned face has two, for the real and
            the imaginary part of its velocity.
        spare_nodes: Further nodes that the face may load when a fit moves it a little.
        centre: The middle of the face.
        normal: The mean unit normal, which points along the beam.
        medium: The index of the medium that takes most of the load.
    """

    loads: Sparse
    centre: Array
    normal: Array
    medium: int
    _placement: Placement
    _area: float  # This is that of the part within the mesh, and counts only for a face that has no size.

    def __init__(self, space: Space, problem: Problem, name: str) -> None:
        self._space, self._problem, self._name, self._key = space, problem, name, f"transducer.{name}"
        source = problem.transducer[name]
        self._face_delays = _face_delays(problem, source)
        self._signals_per_part = 2 if source.scan else len(self._face_delays)
        self.spare_nodes = np.zeros(0, dtype=int)
        self.warnings: list[str] = []

    def serves(self, problem: Problem) -> bool:
        """Return whether `loads` hold for a problem whose faces have the same sizes and places.

        It may have another apodisation, or another sound speed or frequency, on which a scan's velocities depend.
        """
        source = problem.transducer[self._name]
        is_plain = not (source.scan or source.apodisation or follows_local_impedance(problem, source))
        return is_plain or problem is self._problem

    def velocities(self, problem: Problem) -> Callable[[Array], Array]:
        """Return a function of times that gives each signal's velocity in m/s, shape (signals, times).

        The problem may differ from the aperture's in its drive.
        """
        medium, placement = self._local_medium(problem, self.medium), self._placement
        source = with_velocity(problem.transducer[self._name], self._key, problem.mesh, medium, placement, self._area)
        normal = placement.normals[0]
        tangent = placement.tangents[0, 0] if len(normal) > 1 else normal
        firing_delays = source.firing_delays(self._key, normal, tangent, medium.sound_speed)
        delays = np.add.outer(firing_delays, self._face_delays).reshape(-1, 1)
        amplitudes = np.repeat(source.element_amplitudes, len(self._face_delays))[:, None]
        phases = np.repeat((0, np.pi / 2) if source.scan else source.element_phases, len(self._face_delays))[:, None]
        return lambda times: amplitudes * source.face_velocity(times - delays, medium.rho * medium.sound_speed, phases)

    def _local_medium(self, problem: Problem, index: int) -> Medium:
        """Return one of the media as it is at the centre of the face, or of the element that is nearest to that."""
        centres = self._placement.centres
        point = centres[np.linalg.norm(centres - self.centre, axis=1).argmin()]
        try:
            return problem.media[index].local(np.clip(point, *problem.mesh.corners))
        except InputError as error:
            raise InputError(f"{medium_paths(problem)[index]}.{error}") from None

    def _scanned_velocity(self, problem: Problem, medium: int) -> Callable[[Array], Array]:
        return scanned_velocity(problem.transducer[self._name], self._local_medium(problem, medium), self._key)

    def _admittance_ratios(self, problem: Problem, medium: int, cells: Array, positions: Array) -> Array:
        """Return the ρc with which `velocities` divides a pressure, over the local one at points in some cells."""
        media, reference = self._space.medium[cells], self._local_medium(problem, medium)
        density, speed = (property_at(problem, key, positions, media) for key in ("density", "sound_speed"))
        return reference.rho * reference.sound_speed / (density * speed)

    def _shares(self, source: Transducer, lateral: Array, positions: Array) -> Array:
        """Return the apodisation's amplitude of each of the fixed delays at some points, shape (delays, points)."""
        assert source.apodisation
        amplitudes, delays = apodisation_at(source, lateral, positions, self._key)
        if len(self._face_delays) == 1:
            return amplitudes
        cardinal = make_interp_spline(self._face_delays, np.eye(len(self._face_delays)), _DELAY_SPLINE_DEGREE)
        taps = zip(source.apodisation.tap_delays, amplitudes, strict=True)
        return np.sum([cardinal(delays + tap).T * row for tap, row in taps], axis=0)


def follows_local_impedance(problem: Problem, source: Transducer) -> bool:
    """Return whether the velocity varies over a face because its amplitude is a pressure, and ρc is not uniform."""
    impedance_varies = any(path.endswith(("density", "sound_speed")) for path in varying_paths(problem))
    return source.is_in_pascals and (impedance_varies or (source.is_transparent and bool(problem.region)))


def _face_delays(problem: Problem, source: Transducer) -> Array:
    """Return evenly spaced delays in seconds that cover those of the apodisation, or a single 0 if it has none."""
    apodisation = source.apodisation
    if apodisation is None or apodisation.delay is None or not (apodisation.delay.any() or any(apodisation.tap_delays)):
        return np.zeros(1)
    frequency = source.frequency or driving_frequency(problem) or _DELAYS_PER_PERIOD / problem.time.end
    spacing = 1 / (_DELAYS_PER_PERIOD * frequency)
    lowest, highest = apodisation.delay.min(), apodisation.delay.max() + max(apodisation.tap_delays)
    if highest - lowest > problem.time.end:
        raise InputError("apodisation.delay: spans more than time.end; check its unit.")
    # Rounding to the nearest keeps the grid fixed under a small change of delays that are 0.
    return spacing * np.arange(round(lowest / spacing) - _SPARE_DELAYS, round(highest / spacing) + _SPARE_DELAYS + 1)
