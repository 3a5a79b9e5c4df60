"""An unknown apodisation as three `Parameter`s: the amplitude, the delay, and the error of that source model.

The model is the face velocity A(r) s(t - τ(r)). A real face also has waves that run across it, so its profile changes
with the frequency. Such a part can shift B/A without showing in the residual, because the hydrophone saw only a little
of the field. It is therefore fitted too, with a prior of a few per cent, and the error bar allows for it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ...arrays import Array
from ...errors import InputError
from ...models.protocol import Variation
from ...physics.problem import Problem
from ...physics.uncertain_numbers import ActsOn
from ...planning.resolution import lowest_speed
from ...planning.sources import driving_frequency, radiating_faces
from ...quantities.apodisation import Apodisation
from ...quantities.uncertain import Uncertain
from ...quantities.waveform import Waveform
from ..result import FittedFunction
from .protocol import FunctionParameter, GaussianPrior
from .sharing import shots_sharing

_TABLE_POINTS = 129
_SPARE_MODES, _FEWEST_MODES, _MOST_MODES = 4, 6, 24
# The amplitude and the delay have Matérn priors with ν = 5/2, and this correlation length as a part of the radius.
_CORRELATION_LENGTH = 0.5
_AMPLITUDE_STD = 0.5
_DELAY_STD = 0.15  # periods
# How closely the amplitude of the inner half of the face is held at 1. If every shot's level has a ±, that only fixes
# the scale. Otherwise the level is a statement about the face, which a taper may already have changed there.
_SCALE_STD, _STATED_LEVEL_STD = 1e-3, 0.1
_MEAN_DELAY_STD = 1e-3  # In periods. An unknown waveform takes any common delay.
# The source model's error is a sum of filters at each point. Each is a pair in quadrature, given as the gain of its
# taps by their delays in periods. A wave that runs in from the rim lags by a few periods, and has a few per cent of
# the face's velocity. The drive's own second harmonic excites other modes of the face, and may have another profile.
_LAGGING_FILTERS = [{delay: 1.0} for delay in (0.25, 1.5, 1.75, 3.0, 3.25)]
_HARMONIC_FILTERS = [{delay: 0.25, delay + 0.5: 0.5, delay + 1: 0.25} for delay in (0.125, 0.25)]
_LAGGING_RMS, _HARMONIC_RMS = 0.06, 0.5
_ERROR_FILTERS = _LAGGING_FILTERS + _HARMONIC_FILTERS
_ERROR_TAPS = (0.0, *sorted({delay for taps in _ERROR_FILTERS for delay in taps}))
_ERROR_GAINS = np.array([[taps.get(delay, 0.0) for taps in _ERROR_FILTERS] for delay in _ERROR_TAPS[1:]])
_DIFFERENCE_STEP = 1e-5


class Face:
    """The table on which a transducer's unknown apodisation is fitted.

    Attributes:
        offsets: The radii of the table in metres, or in a planar mesh the signed distances from the centre.
        areas: The part of the face's area that each offset stands for.
        mode_count: The number of functions across the face that the hydrophones can tell apart.
    """

    def __init__(self, transducer: str, shots: dict[str, Problem]) -> None:
        self.path, self.shots = f"transducer.{transducer}.apodisation", shots
        self.sources = [shot.transducer[transducer] for shot in shots.values()]
        shot, source = next(iter(shots.values())), self.sources[0]
        mesh, face = shot.mesh, radiating_faces(shot)[list(shot.transducer).index(transducer)]
        frequency = source.frequency or driving_frequency(shot)
        if not frequency:
            raise InputError(f"transducer.{transducer}.frequency: an unknown apodisation needs it; add it.")
        if source.array is not None:
            raise InputError(f"{self.path}: cannot be fitted for the elements of a table; give their amplitudes a ±.")
        if mesh.dimension == 1 or (mesh.dimension == 3 and not source.diameter):
            raise InputError(f"{self.path}: can be fitted only in 2D, or for a round face in 3D; state it.")
        if mesh.axisymmetric and (face.axis == mesh.radial or face.centre[mesh.radial]):
            raise InputError(f"{self.path}: can be fitted only for a face that is centred on the axis; state it.")
        self.period, self.radius, self.is_round = (
            1 / frequency,
            source.half_width,
            mesh.axisymmetric or mesh.dimension == 3,
        )
        low, high = 0.0 if self.is_round else -self.radius, self.radius
        if not self.is_round and not source.is_transparent:
            across = 1 - face.axis
            low, high = np.clip([-self.radius, self.radius], *(mesh.corners[:, across] - face.centre[across]))
        self.offsets = np.linspace(low, high, _TABLE_POINTS)
        areas = self.offsets if self.is_round else np.ones(_TABLE_POINTS)
        self.areas = areas / areas.sum()
        self.has_unknown_drive = all(isinstance(source.drive, Waveform) for source in self.sources)

        # A ripple across the face radiates at an angle, and shows only if a hydrophone sees the rim at that angle.
        positions = np.array(
            [each.position for shot in shots.values() for each in shot.receivers.values()] or [tuple(face.centre)]
        )
        to_receivers = positions - face.centre
        assert face.normal is not None
        depths = to_receivers @ face.normal
        lateral = np.linalg.norm(to_receivers - np.outer(depths, face.normal), axis=1) + self.radius
        sine = (lateral / np.hypot(lateral, depths)).max()
        half_waves = 2 * frequency / lowest_speed(shot) * sine * (high - low)
        self.mode_count = int(np.clip(math.ceil(half_waves) + _SPARE_MODES, _FEWEST_MODES, _MOST_MODES))

    def table(self, variation: Variation) -> Apodisation:
        """Return the apodisation as the other parameters have left it, or that of an ideal piston."""
        if self.path in variation.changes:
            return variation.changes[self.path]
        amplitudes = np.outer(np.eye(len(_ERROR_TAPS))[0], np.ones(_TABLE_POINTS))
        taps = tuple(self.period * tap for tap in _ERROR_TAPS)
        return Apodisation(None, self.offsets, amplitudes, np.zeros(_TABLE_POINTS), taps)

    def smooth_modes(self) -> tuple[Array, Array]:
        """Return the Karhunen–Loève modes of the Matérn prior, shape (offsets, modes), and their deviations."""
        distance = (
            np.sqrt(5) * np.abs(np.subtract.outer(self.offsets, self.offsets)) / (_CORRELATION_LENGTH * self.radius)
        )
        variances, modes = np.linalg.eigh((1 + distance + distance**2 / 3) * np.exp(-distance) / _TABLE_POINTS)
        modes = modes[:, ::-1][:, : self.mode_count]
        return modes * np.sign(modes[0]) * np.sqrt(_TABLE_POINTS), np.sqrt(variances[::-1][: self.mode_count])

    def standing_waves(self) -> Array:
        """Return the modes of a free membrane with a unit rms, from the uniform one on, shape (offsets, modes)."""
        position = np.linspace(0, 1, _TABLE_POINTS)
        if self.is_round:
            modes = special.j0(np.outer(position, np.r_[0, special.jn_zeros(1, self.mode_count - 1)]))
        else:
            modes = np.cos(np.pi * np.outer(position, np.arange(self.mode_count)))
        return modes / np.sqrt(self.areas @ modes**2)


class _FaceParameter(FunctionParameter):
    """The coefficients of some `modes` across the face, which start at 0."""

    acts_on = ActsOn.EXCITATION
    ambiguity = "another face would give the same data. Scan across the beam, and at further distances along it."

    def __init__(self, name: str, face: Face, modes: Array, prior_std: Array) -> None:
        self.name, self.face, self.shots, self._modes = name, face, face.shots, modes
        self.size, self.start = len(prior_std), np.zeros(len(prior_std))
        self.prior = GaussianPrior(self.start, np.eye(self.size), prior_std)

    def difference_step(self, values: Array) -> float:
        return _DIFFERENCE_STEP

    def _function(
        self, rows: Array, offset: float, values: Array, covariance: Array, quantity: str, unit: str = ""
    ) -> FittedFunction:
        std = np.sqrt(np.abs(np.sum(rows @ covariance * rows, axis=1)))
        return FittedFunction({"r": self.face.offsets}, offset + rows @ values, std, std, quantity=quantity, unit=unit)


class FaceAmplitude(_FaceParameter):
    """The amplitude A - 1. It is scaled so that the inner half of the face has the mean amplitude 1."""

    def __init__(self, name: str, face: Face) -> None:
        modes, std = face.smooth_modes()
        super().__init__(name, face, modes, _AMPLITUDE_STD * std)

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        table = self.face.table(variation)
        assert table.amplitudes is not None
        amplitudes = np.vstack([1 + self._modes @ values, table.amplitudes[1:]])
        return variation.with_changes({self.face.path: replace(table, amplitudes=amplitudes)})

    def pseudo_observations(self, values: Array) -> tuple[Array, Array]:
        face = self.face
        inner = face.areas * (np.abs(face.offsets) <= face.radius / 2)
        is_free = all(isinstance(source.pressure or source.velocity, Uncertain) for source in face.sources)
        return (inner / inner.sum() @ self._modes)[None] / (_SCALE_STD if is_free else _STATED_LEVEL_STD), np.zeros(1)

    def fitted(self, values: Array, covariance: Array) -> FittedFunction:
        return self._function(self._modes, 1.0, values, covariance, "relative velocity")


class FaceDelay(_FaceParameter):
    """The delay τ, in periods."""

    def __init__(self, name: str, face: Face) -> None:
        modes, std = face.smooth_modes()
        super().__init__(name, face, modes, _DELAY_STD * std)

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        delay = self.face.period * self._modes @ values
        return variation.with_changes({self.face.path: replace(self.face.table(variation), delay=delay)})

    def pseudo_observations(self, values: Array) -> tuple[Array, Array]:
        if not self.face.has_unknown_drive:
            return super().pseudo_observations(values)
        return (self.face.areas @ self._modes)[None] / _MEAN_DELAY_STD, np.zeros(1)

    def fitted(self, values: Array, covariance: Array) -> FittedFunction:
        return self._function(self.face.period * self._modes, 0.0, values, covariance, "delay", "s")


class SourceModelError(_FaceParameter):
    """The amplitude of each filter, for each standing wave across the face."""

    def __init__(self, name: str, face: Face) -> None:
        # An unknown waveform already holds any filter that is the same all over the face.
        modes = face.standing_waves()[:, 1 if face.has_unknown_drive else 0 :]
        counts = np.array([len(_LAGGING_FILTERS), len(_HARMONIC_FILTERS)]) * modes.shape[1]
        super().__init__(name, face, modes, np.repeat([_LAGGING_RMS, _HARMONIC_RMS] / np.sqrt(counts), counts))

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        table = self.face.table(variation)
        assert table.amplitudes is not None
        amplitudes = np.vstack(
            [table.amplitudes[0], _ERROR_GAINS @ values.reshape(len(_ERROR_FILTERS), -1) @ self._modes.T]
        )
        return variation.with_changes({self.face.path: replace(table, amplitudes=amplitudes)})

    def fitted(self, values: Array, covariance: Array) -> FittedFunction:
        """Return the size of the lagging waves at each offset, and that of what is still unknown of them."""
        taps, count = len(_LAGGING_FILTERS), self._modes.shape[1]
        values, covariance = values[: taps * count], covariance[: taps * count, : taps * count]
        by_tap = np.einsum("iaib->ab", covariance.reshape(taps, count, taps, count))
        std = np.sqrt(np.abs(np.sum(self._modes @ by_tap * self._modes, axis=1)))
        size = np.linalg.norm(values.reshape(taps, count) @ self._modes.T, axis=0)
        return FittedFunction({"r": self.face.offsets}, size, std, std, quantity="lagging waves")


def face_parameters(problem: Problem) -> list[FunctionParameter]:
    """Return the three parameters of each unknown apodisation."""
    found = shots_sharing(
        problem, "apodisation", lambda source: bool(source.apodisation and source.apodisation.is_unknown)
    )
    parameters: list[FunctionParameter] = []
    for name, (transducer, shots) in found.items():
        face = Face(transducer, shots)
        parameters += [FaceAmplitude(name, face), FaceDelay(f"{name}.delay", face)]
        parameters.append(SourceModelError(f"{name.removesuffix('apodisation')}source_model", face))
    return parameters
