"""Naming what is wrong with a fit, from what it leaves."""

import numpy as np

from ...arrays import Array, rms
from ..alignment import correlations
from ..observations.trace import TraceObservation
from ..parameters import Parameter
from ..parameters.number import NumberParameter
from ..parameters.waveform import WaveformParameter
from ..state import Search
from ..statistics.noise import roughness

_CONFOUNDED = 0.995  # correlation
_NARROWED = 0.3  # of its prior's deviation
_UNMOVED = 0.7  # of its prior's deviation is left of an unknown that the data hardly touch
_SIGNIFICANT = 5  # standard deviations
_EXPLAINS = 0.4  # a cause is named if it accounts for this part of the residual's energy beyond the noise
_MATTERS = 1e-3  # of the data; exact data always leave more than their noise
_FEWEST_CYCLES = 2  # for a trace to have cycles to confuse
_FAINTEST_ECHO = 0.01
_FEWEST_SAMPLES = 16
_WRONG_PEAK = 0.06  # three times what the prior allows a stated peak
_CUT_OFF = 0.3  # of its peak; a waveform that is so strong at one end goes on beyond it
_REVERSED = "so the polarity is probably reversed. Set polarity = -1, or remove that if it is set."


def confounded(numbers: list[NumberParameter], subject: str, covariance: Array) -> list[str]:
    """`covariance` is of the numbers, and last of the `subject`."""
    unknowns = [number.unknown for number in numbers]
    names, deviation = [*(own.name for own in unknowns), subject], np.sqrt(np.diag(covariance))
    correlation = np.triu(covariance / (np.outer(deviation, deviation) + 1e-300), 1)
    pairs, warnings = np.argwhere(np.abs(correlation) > _CONFOUNDED), []
    # A pair that the data have narrowed far below both priors has been told apart, however correlated it is.
    still_uncertain = np.r_[deviation[:-1] > _NARROWED * np.array([number.prior.std[0] for number in numbers]), True]
    for first, second in (pair for pair in pairs if still_uncertain[pair].any()):
        remedies = dict.fromkeys(own.kind.remedy for own in unknowns[first : first + 1] + unknowns[second : second + 1])
        warnings.append(
            f"The data cannot tell {names[first]} and {names[second]} apart (correlation "
            f"{correlation[first, second]:+.4f}). Measure one of them by itself, or {', or '.join(remedies)}."
        )
    for index, own in enumerate(unknowns):
        if own.is_a_word and deviation[index] > _UNMOVED * own.std and index not in pairs:
            warnings.append(f"The data say almost nothing about {own.name}; remove it from also_fit, or measure more.")
    return warnings


def diagnoses(search: Search, noise: Array, coloured: list[bool], model_error: Array | None, beta: float) -> list[str]:
    """`beta` is the mean slope of f, in its standard deviations."""
    warnings = []
    for observation, level, is_coloured in zip(search.experiment.observations, noise, coloured, strict=True):
        residual = search.latest.residual[observation.rows]
        floor = observation.noise or (level if is_coloured else roughness(residual))
        floor = float(np.hypot(floor, observation.drive_noise or 0)) if observation.noise else floor
        floor = max(floor, observation.aliasing)
        causes = _causes(search, observation, residual, beta) if isinstance(observation, TraceObservation) else []
        warnings += [f"{observation.key}: {cause}" for cause in causes]
        if rms(residual) > (2 * floor if observation.noise else max(3 * floor, _MATTERS * rms(observation.data))):
            of_mesh = model_error is not None and rms(model_error[observation.rows]) > rms(residual) / 3
            advice = (
                "Refine the mesh and the steps."
                if of_mesh
                else "Check the sound speed, the loss, the drive and the calibration."
            )
            warnings.append(
                f"The misfit of {observation.key} ({rms(residual):.3g} Pa) stays far above its noise ({floor:.3g} Pa), "
                f"so do not trust the result or its error bars. {'' if causes else advice}".rstrip()
            )
    for number, index in search.parameters.of_kind(NumberParameter):
        unknown = number.unknown
        far = abs(number.quantity(search.latest.values[index]) - unknown.start) / unknown.std
        if not unknown.is_a_word and far > _SIGNIFICANT:
            warnings.append(
                f"The fit puts {unknown.name} {far:.0f} standard deviations from what was stated; check it."
            )
    return warnings


def waveform_diagnoses(search: Search, confounded: list[Parameter], subject: str) -> list[str]:
    warnings = [
        f"The data cannot tell {member.name} from {subject}: harmonics that the drive itself holds would look the "
        "same. Record the same waveform at a second, much lower drive level, or add a hydrophone at another distance."
        for member in confounded
    ]
    for waveform, _ in search.parameters.of_kind(WaveformParameter):
        values = search.latest.values[search.parameters.slices[waveform]]
        if abs((peak := waveform.peak(values)) - 1) > _WRONG_PEAK:
            warnings.append(
                f"The peak of {waveform.name} is {peak:.2f} times the stated amplitude. Give the amplitude a ±."
            )
        first, last = waveform.end_levels(values)
        if first > _CUT_OFF:
            warnings.append(
                f"{waveform.name} is already strong at its start, so the drive probably began earlier. Check the "
                "distance and the trigger, and state the hydrophone's delay."
            )
        if last > _CUT_OFF:
            warnings.append(f"{waveform.name} has not died away at its end; raise its duration.")
    return warnings


def _causes(search: Search, observation: TraceObservation, residual: Array, beta: float) -> list[str]:
    model = search.latest.outcome.prediction[observation.rows]
    period = _period(model, observation.abscissa) if len(model) >= _FEWEST_SAMPLES else None
    # Half a cycle's shift can hide a reversed fundamental, but the even harmonics then make f fall.
    falling = (
        [f"f falls with the pressure, as in no plain fluid, {_REVERSED}"] if period and beta < -_SIGNIFICANT else []
    )
    if len(model) < _FEWEST_SAMPLES or rms(residual) < _MATTERS * rms(observation.data):
        return falling
    if period is None:
        return _offset(residual)
    excess = np.sum((residual - residual.mean()) ** 2) - len(residual) * roughness(residual) ** 2
    return [
        *(_misplaced(search, observation, period) or falling or _echo(search, observation, period, excess)),
        *_offset(residual),
    ]


def _period(model: Array, times: Array) -> float | None:
    """Of the strongest frequency; None unless the trace oscillates."""
    even = np.interp(np.linspace(times[0], times[-1], len(times)), times, model - model.mean())
    cycles = np.abs(np.fft.rfft(even, 4 * len(even))).argmax() / 4
    return float(np.ptp(times) / cycles) if cycles >= _FEWEST_CYCLES else None


def _offset(residual: Array) -> list[str]:
    """Judged by the means of a few parts, which also allows for slow noise."""
    means = np.array([part.mean() for part in np.array_split(residual, 8)])
    if abs(means.mean()) < max(_SIGNIFICANT * means.std(ddof=1) / np.sqrt(len(means)), 0.3 * roughness(residual)):
        return []
    return [
        f'the record has an offset of about {means.mean():.3g} Pa. State offset, or fit it with a ±, like "0 ± 5 mV".'
    ]


def _misplaced(search: Search, observation: TraceObservation, period: float) -> list[str]:
    """Whether the model would match far better upside down, or some cycles away."""
    data = observation.data - observation.data.mean()
    shifts, scores = correlations(search.experiment, search.latest, observation, np.ptp(observation.abscissa) / 2, data)
    best, here = np.abs(scores).argmax(), scores[np.abs(shifts) < period / 4].max(initial=0)
    if scores[best] == here or data @ data - scores[best] ** 2 >= (1 - _EXPLAINS) * (data @ data - here**2):
        return []
    if scores[best] < 0:
        return [f"the model would match better upside down, {_REVERSED}"]
    return [
        f"the fit is about {abs(shifts[best]) / period:.0f} cycle(s) off: the model would match better "
        f"{abs(shifts[best]):.3g} s {'later' if shifts[best] > 0 else 'earlier'}. Correct the distance, the sound "
        "speed or the delay, or widen its ±."
    ]


def _echo(search: Search, observation: TraceObservation, period: float, excess: float) -> list[str]:
    residual, model = search.latest.residual[observation.rows], search.latest.outcome.prediction[observation.rows]
    shifts, scores = correlations(search.experiment, search.latest, observation, np.inf, residual - residual.mean())
    scores = np.abs(scores) * (shifts > 1.5 * period)
    size, least = scores.max(), max(_EXPLAINS * excess, (2 * _SIGNIFICANT * roughness(residual)) ** 2)
    if size**2 < least or size < _FAINTEST_ECHO * np.linalg.norm(model):
        return []
    return [
        f"an echo of about {size / np.linalg.norm(model):.0%} seems to follow the wave by "
        f"{shifts[scores.argmax()]:.3g} s. End the record before it with window, or put the reflector in the model."
    ]
