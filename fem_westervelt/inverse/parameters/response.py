"""The error of a hydrophone's frequency response as a `Parameter`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...errors import InputError
from ...models.protocol import Variation
from ...physics.calibrations import recorded_drives, recordings, working_frequency
from ...physics.problem import Problem, within_shot
from ...physics.response_uncertainty import ResponseError, ResponseUncertainty, error_path
from ...physics.sensors import Hydrophone
from ...physics.uncertain_numbers import ActsOn
from ..result import FittedFunction
from .protocol import FunctionParameter, GaussianPrior

# The error varies within these octaves of the working frequency. A burst holds next to nothing beyond them.
_OCTAVES_BELOW, _OCTAVES_ABOVE = 3, 5
_POINTS_PER_CORRELATION_LENGTH = 16  # Linear interpolation is then right to about 0.1 % of the error.
_NEGLECTED_VARIANCE = 1e-3  # The expansion leaves out this part of the prior's variance.
_SURPRISING = 3  # A fitted error of more standard deviations than this gets a warning.
_STILL_STRONG = 0.2  # A wave has not passed if the last period holds this part of its largest swing.
_COMPARED_FREQUENCIES = np.geomspace(1e3, 1e9, 400)  # Two statements are the same if they agree at these, in Hz.


class _Use(NamedTuple):
    """A hydrophone with data and an uncertain response, in one shot."""

    shot_name: str
    shot: Problem
    name: str
    hydrophone: Hydrophone
    uncertainty: ResponseUncertainty


class ResponseParameter(FunctionParameter):
    """The Karhunen–Loève coefficients of the error m(f) + i φ(f) in the logarithm of a hydrophone's response.

    Each error is its stated standard deviation times a Gaussian process of variance 1. That process is expanded in the
    leading eigenvectors of its correlation matrix, so the values are independent and 0 ± 1 beforehand. They act on
    the readout alone, so their derivatives cost no solve.

    Attributes:
        frequency: The frequencies in Hz at which the error is tabulated.
    """

    acts_on = ActsOn.READOUT
    is_free = False
    ambiguity = "calibrate the hydrophone more closely."

    def __init__(self, name: str, uses: list[_Use]) -> None:
        self.name, self._uses = name, uses
        self.shots = list(dict.fromkeys(use.shot_name for use in uses))
        uncertainty = uses[0].uncertainty
        self.frequency = _frequency_grid(uses, uncertainty.correlation_octaves)
        self._std = uncertainty.std(self.frequency)
        if not self._std.any():
            raise InputError(f"{name}: is 0 at every frequency of the data; check the units of its frequencies.")
        modes = _leading_modes(uncertainty.correlation(self.frequency))
        # The shape is (2, frequencies, values). A magnitude or a phase that is certain has no values.
        basis = linalg.block_diag(*(std[:, None] * modes for std in self._std))
        self._basis = basis[:, basis.any(axis=0)].reshape(*self._std.shape, -1)
        self.size = self._basis.shape[2]
        self.start = np.zeros(self.size)
        self.prior = GaussianPrior(self.start, np.eye(self.size), np.ones(self.size))

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        error = ResponseError(self.frequency, *self._basis @ values)
        return variation.with_changes({error_path(use.name): error for use in self._uses if use.shot_name == shot})

    def fitted(self, values: Array, covariance: Array) -> FittedFunction:
        """Return the true sensitivity over the stated one, and the true phase minus the stated one."""
        log_ratio, phase = self._basis @ values
        log_std, phase_std = np.sqrt(np.abs(np.sum(self._basis @ covariance * self._basis, axis=2)))
        ratio = np.exp(log_ratio)
        std = ratio * log_std
        return FittedFunction({"frequency": self.frequency}, ratio, std, std, phase=phase, phase_std=phase_std)

    def warnings(self, values: Array) -> list[str]:
        warnings = []
        scores = np.abs(self._basis @ values) / np.where(self._std > 0, self._std, np.inf)
        for part, score in zip(("magnitude", "phase"), scores, strict=True):
            if score.max() > _SURPRISING:
                warnings.append(
                    f"The fit puts the {part} of {self.name} {score.max():.1f} standard deviations from what was "
                    f"stated, at {self.frequency[score.argmax()] / 1e6:.3g} MHz. Check the calibration and its load, "
                    "or look for an error of the source that the response is standing in for."
                )
        return [*warnings, *dict.fromkeys(warning for use in self._uses for warning in _limits(self.name, use))]


def _limits(name: str, use: _Use) -> Iterator[str]:
    """Yield a warning for each feature of a shot that the model of the error does not cover."""
    for path, drive in recorded_drives(use.shot).items():
        if drive.unit == "Pa" and not recordings(use.shot)[path].is_identified:
            yield (
                f"{name} does not act on the recording in {path}. If the same hydrophone made that, the error bars "
                "are too small: fit the drive as an unknown waveform instead."
            )
    # The error's filter also reaches forwards in time, where the model's record is 0 beyond its end.
    period, end = 1 / working_frequency(use.shot, use.hydrophone), use.shot.time.end
    traces = use.hydrophone.traces
    last_swings = [np.ptp(last) for trace in traces if len(last := trace.values[trace.time > end - period])]
    if last_swings and max(last_swings) > _STILL_STRONG * max(np.ptp(trace.values) for trace in traces):
        yield (
            f"The wave at hydrophone.{use.name} is still strong at time.end, so the error bars from its "
            f"response_uncertainty are too small. Raise time.end to {end + 2 * period:.3g} s or more."
        )


def _frequency_grid(uses: list[_Use], correlation_octaves: float) -> Array:
    """Return frequencies that are evenly spaced in octaves, and that include the lowest working frequency."""
    fundamentals = [working_frequency(use.shot, use.hydrophone) for use in uses]
    per_octave = math.ceil(_POINTS_PER_CORRELATION_LENGTH / min(correlation_octaves, 1))
    highest = math.ceil(per_octave * (_OCTAVES_ABOVE + math.log2(max(fundamentals) / min(fundamentals))))
    return min(fundamentals) * 2 ** (np.arange(-_OCTAVES_BELOW * per_octave, highest + 1) / per_octave)


def _leading_modes(correlation: Array) -> Array:
    """Return the fewest columns R for which R Rᵀ is nearly the correlation matrix."""
    variances, vectors = np.linalg.eigh(correlation)
    is_kept = np.cumsum(variances) > _NEGLECTED_VARIANCE * variances.sum()
    # The sign of an eigenvector is arbitrary, and a checkpoint's values must mean the same on every machine.
    return (vectors * np.sign(vectors[0]))[:, is_kept] * np.sqrt(variances[is_kept])


def response_parameters(problem: Problem) -> list[ResponseParameter]:
    """Return a parameter for each uncertain response. The shots share it, unless one states it for itself.

    Hydrophones with one calibration and one statement of its uncertainty are one instrument, and share it too.
    """
    groups: dict[str, list[_Use]] = {}
    for shot_name, shot in problem.shots.items():
        for name, hydrophone in shot.hydrophone.items():
            if hydrophone.response_uncertainty is None or not hydrophone.has_data:
                continue
            with within_shot(shot_name):
                _refuse_other_recordings(shot, name)
            path = f"hydrophone.{name}.response_uncertainty"
            keys = [f"{path}.{key}" for key in ("file", *ResponseUncertainty.model_fields)]
            is_private = bool(shot_name) and any(map(problem.shot[shot_name].overrides, keys))
            use = _Use(shot_name, shot, name, hydrophone, hydrophone.response_uncertainty)
            groups.setdefault(f"shot.{shot_name}.{path}" if is_private else path, []).append(use)

    instruments: dict[tuple, tuple[str, list[_Use]]] = {}
    for name, uses in groups.items():
        first = uses[0]
        key = (
            first.shot_name if name.startswith("shot.") else None,
            recordings(first.shot)[f"hydrophone.{first.name}"].instrument,
            first.uncertainty.std(_COMPARED_FREQUENCIES).round(9).tobytes(),
            first.uncertainty.correlation_octaves,
        )
        instruments.setdefault(key, (name, []))[1].extend(uses)
    return [ResponseParameter(name, uses) for name, uses in instruments.values()]


def _refuse_other_recordings(shot: Problem, name: str) -> None:
    """Refuse a recording by the same instrument that would pass as exact, and so would seem to calibrate it."""
    found, key = recordings(shot), f"hydrophone.{name}"
    for path, recording in found.items():
        if not recording.is_identified or recording.instrument != found[key].instrument:
            continue
        other = shot.hydrophone.get(path.removeprefix("hydrophone."))
        if other is None:
            raise InputError(
                f"{key}.response_uncertainty: cannot act on {path}, which has the same calibration. Fit the drive as "
                "an unknown waveform, or state only uncertainty, which acts on both."
            )
        if other.response_uncertainty is None:
            raise InputError(f"{path}.response_uncertainty: is missing, but {key} has the same calibration; copy it.")
