"""A transducer's unknown waveform as a `Parameter`."""

import math

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...models.protocol import Variation
from ...physics.problem import Problem
from ...physics.uncertain_numbers import ActsOn
from ...planning.planner import DEFAULT_ACCURACY
from ...planning.resolution import lowest_speed
from ...planning.sources import radiating_faces
from ...planning.trace_spectrum import BANDS_PER_HARMONIC, spectral_envelope
from ...quantities.uncertain import Uncertain
from ...quantities.waveform import Waveform, sine_coefficients, sine_samples
from ..result import FittedFunction
from .protocol import FunctionParameter, GaussianPrior
from .sharing import shots_sharing

# The bandwidth of the waveform, in multiples of the stated frequency. An amplifier's first harmonics bias B/A if they
# are left out, even where they hide in the noise of the weakest shot. A long waveform gets only the least band.
_LEAST_BAND, _USUAL_BAND = 2.5, 4.5
_SAME_SHARE = 0.5  # If the drive holds a band, its share of the energy differs by less than this factor between shots.
# Beyond the end of the data, a band-limited series could swing freely. It is held to 0 ± so much there, and for a few
# periods before, since the distances are uncertain. Wherever the data do reach, they outweigh that.
_UNHEARD_STD, _UNHEARD_PERIODS, _UNHEARD_POINTS_PER_PERIOD = 0.2, 3, 8
_MOST_TERMS = 600
_BROAD_STD = 0.5  # This is the prior deviation of a term at the stated frequency, for a waveform whose peak is 1.
_POOLED_TERMS, _POOLED_BAND = 2.0, 0.05  # The spectrum is smooth over so many terms plus this part of the carrier.
# How closely the peak is held at 1. If an amplitude has a ±, that only fixes the scale. If none has, it is a statement
# about the face, which no one knows better than to a few per cent.
_SCALE_STD, _STATED_PEAK_STD = 1e-3, 0.02
_END_PERIODS = 0.3  # Within this many periods of each end, a waveform that was not cut off is still weak.
_CUT_OFF = 0.3  # A waveform that has this part of its peak there goes on beyond that end.
_WRONG_PEAK = 0.06  # This is three times what the prior allows a stated peak.
_SAMPLES_PER_TERM = 16  # The peak is sought, and the result is written, at this resolution.
_START_STD = 2.0  # The prior deviation of the start is this many periods.
_PHASE_CONDITION_STD = 1e-6  # In radians. It is far less than the data can tell, or the start would creep.
_DIFFERENCE_STEP = 1e-5


class WaveformParameter(FunctionParameter):
    """The coefficients of a `Waveform` whose peak is 1, so that the transducer's amplitude is the peak on its face.

    The terms cover the first four harmonics, and any higher band that has the same share of the energy in every shot.
    Their prior is a stationary Gaussian process whose spectrum the data choose.

    The last value is the waveform's start, in radians of the stated frequency. A distance or a trigger delay trades
    against the start linearly, so Gauss–Newton can follow it. A shift in time is far from linear in the coefficients,
    so a phase condition keeps them from making one.

    Attributes:
        path: The key of the drive within a shot.
        amplitude_paths: The keys that scale it.
        frequencies: The frequency of each term, in Hz.
    """

    acts_on = ActsOn.DRIVE
    ambiguity = (
        "harmonics that the drive itself holds would look the same. Record the same waveform at a second, much lower "
        "drive level, or add a hydrophone at another distance."
    )

    def __init__(self, name: str, transducer: str, shots: dict[str, Problem], problem: Problem) -> None:
        self.name, self.shots, self.path = name, shots, f"transducer.{transducer}.drive"
        self.amplitude_paths = {f"transducer.{transducer}.{key}" for key in ("pressure", "velocity", "volume_velocity")}
        sources = [shot.transducer[transducer] for shot in shots.values()]
        assert isinstance(sources[0].drive, Waveform) and sources[0].frequency
        self.duration, self.carrier = sources[0].drive.duration, sources[0].frequency
        if 2 * self.duration * _LEAST_BAND * self.carrier > _MOST_TERMS:
            raise InputError(
                f"{name}.duration: holds {self.duration * self.carrier:.0f} cycles, and at most "
                f"{_MOST_TERMS / 2 / _LEAST_BAND:.0f} can be fitted. Shorten it, and cut the data with window."
            )
        count = min(math.ceil(2 * self.duration * _band(problem.shots, self.carrier)), _MOST_TERMS)
        self.size, self.frequencies = count + 1, np.arange(1, count + 1) / (2 * self.duration)
        self.highest_frequency = self.frequencies[-1]

        self._times = np.linspace(0, self.duration, len(sine_samples(np.zeros(count), _SAMPLES_PER_TERM)))
        burst = sources[0].replace(**{sources[0].amplitude_key: 1}).face_velocity(self._times, 1)
        self.start = np.r_[sine_coefficients(burst, count), 0]
        width = _POOLED_TERMS * self.frequencies[0] + _POOLED_BAND * self.carrier
        pooling = np.exp(-((np.subtract.outer(self.frequencies, self.frequencies) / width) ** 2) / 2)
        std = np.r_[_BROAD_STD / (1 + (self.frequencies / self.carrier - 1) ** 2), 2 * np.pi * _START_STD]
        self.prior = GaussianPrior(np.zeros(self.size), np.eye(self.size), std, pooling)
        first_unheard = max(_last_time_heard(shots, transducer) - _UNHEARD_PERIODS / self.carrier, 0)
        unheard = np.arange(
            min(first_unheard, self.duration), self.duration, 1 / (_UNHEARD_POINTS_PER_PERIOD * self.carrier)
        )
        self._unheard_rows = self._terms(unheard) / _UNHEARD_STD
        exact = [not isinstance(getattr(source, source.amplitude_key), Uncertain) for source in sources]
        self._peak_std = _STATED_PEAK_STD if any(exact) else _SCALE_STD

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        return variation.with_changes({self.path: Waveform(self.duration, values[:-1], self._start_time(values))})

    def difference_step(self, values: Array) -> float:
        return _DIFFERENCE_STEP

    def pseudo_observations(self, values: Array) -> tuple[Array, Array]:
        """Require a peak of 1, no shift in time by the terms, and small values where no sensor hears them."""
        samples, rate = self._samples(values), self._rate(values)
        peak_index, phase = np.abs(samples).argmax(), rate / (rate @ rate or 1) / _PHASE_CONDITION_STD
        rows = np.vstack([self._terms(self._times[peak_index]) / self._peak_std, phase, self._unheard_rows])
        known = np.r_[
            np.sign(samples[peak_index]) / self._peak_std, phase @ values[:-1], np.zeros(len(self._unheard_rows))
        ]
        return np.pad(rows, [(0, 0), (0, 1)]), known

    def peak(self, values: Array) -> float:
        return float(np.abs(self._samples(values)).max())

    def warnings(self, values: Array) -> list[str]:
        magnitudes, peak = np.abs(self._samples(values)), self.peak(values)
        end_samples = np.count_nonzero(self._times < _END_PERIODS / self.carrier)
        warnings = []
        if abs(peak - 1) > _WRONG_PEAK:
            warnings.append(
                f"The peak of {self.name} is {peak:.2f} times the stated amplitude. Give the amplitude a ±."
            )
        if magnitudes[:end_samples].max() > _CUT_OFF * peak:
            warnings.append(
                f"{self.name} is already strong at its start, so the drive probably began earlier. Check the "
                "distance and the trigger, and state the hydrophone's delay."
            )
        if magnitudes[-end_samples:].max() > _CUT_OFF * peak:
            warnings.append(f"{self.name} has not died away at its end; raise its duration.")
        return warnings

    def fitted(self, values: Array, covariance: Array) -> FittedFunction:
        terms = self._terms(self._times)
        with_start, of_shape = (np.c_[terms, -factor * terms @ self._rate(values)] for factor in (1, 0))
        std, shape_std = (np.sqrt(np.abs(np.sum(rows @ covariance * rows, axis=1))) for rows in (with_start, of_shape))
        return FittedFunction({"time": self._start_time(values) + self._times}, self._samples(values), std, shape_std)

    def _start_time(self, values: Array) -> float:
        return float(values[-1] / (2 * np.pi * self.carrier))

    def _terms(self, times: Array) -> Array:
        return np.sin(2 * np.pi * np.multiply.outer(times, self.frequencies))

    def _samples(self, values: Array) -> Array:
        return sine_samples(values[:-1], _SAMPLES_PER_TERM)

    def _rate(self, values: Array) -> Array:
        """Return the coefficients of the waveform's derivative by the phase of the stated frequency."""
        return sine_coefficients(
            np.gradient(self._samples(values), 2 * np.pi * self.carrier * self._times[1]), self.size - 1
        )


def _band(shots: dict[str, Problem], carrier: float) -> float:
    """Return the highest frequency of the drive, from the bands that hold the same share of every shot's energy.

    Distortion grows with the level and with the distance, and what the drive itself holds does not.
    """
    groups = [[sensor.data for sensor in shot.receivers.values() if sensor.data] for shot in shots.values()]
    if len(groups) == 1 and groups[0]:
        groups = [[trace] for trace in groups[0]]
    spectra = [spectral_envelope(traces, carrier) for traces in groups]
    if not all(spectra):
        return _USUAL_BAND * carrier
    shares = np.array(list(zip(*spectra, strict=False)))
    least, accuracy = shares.min(axis=1), max(shot.mesh.accuracy or DEFAULT_ACCURACY for shot in shots.values())
    in_every_shot = (least > _SAME_SHARE * shares.max(axis=1)) & (least > accuracy**2 / BANDS_PER_HARMONIC)
    return max(_USUAL_BAND, (np.flatnonzero(in_every_shot).max(initial=0) + 1) / BANDS_PER_HARMONIC) * carrier


def _last_time_heard(shots: dict[str, Problem], transducer: str) -> float:
    """Return about how much of the waveform reaches a sensor before its data end, in seconds."""
    times = []
    for shot in shots.values():
        centre = radiating_faces(shot)[list(shot.transducer).index(transducer)].centre
        for sensor in shot.receivers.values():
            if sensor.data:
                times.append(sensor.data.time[-1] - np.linalg.norm(sensor.position - centre) / lowest_speed(shot))
    return float(max(times, default=np.inf))


def waveform_parameters(problem: Problem) -> list[WaveformParameter]:
    """Return a parameter for each unknown drive."""
    found = shots_sharing(problem, "drive", lambda source: isinstance(source.drive, Waveform))
    return [WaveformParameter(name, transducer, shots, problem) for name, (transducer, shots) in found.items()]
