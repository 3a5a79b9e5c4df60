"""The representation of a loss as strong as that of bone, and the time step that it leaves.

See `physics.damping.StrongLoss`. The lower the rate of the relaxation that replaces a viscosity, the longer the step,
but the narrower the band in which the two agree. So the rate is the lowest that the expected wave allows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..physics.damping import Relaxation, StrongLoss, exact_wavenumber, relaxation
from ..physics.local import medium_indices, varying_paths
from ..physics.medium import Medium
from ..physics.problem import Problem
from ..physics.steady import fundamental_frequency
from ..quantities.coefficient import values_at
from . import line
from .integrators import INTEGRATORS
from .plan import Integrator, Plan, Requirements
from .resolution import cell_sizes
from .sources import radiating_faces
from .wave import ExpectedWave

# All of these constants are heuristics.
_STRONG = 0.01  # nepers in a radian; soft tissue has 0.002, and bone 0.02 to 0.07
_RATES = 2 ** np.arange(0, 7.5, 0.5)  # times the carrier's angular frequency
_ADDED_ERROR = 0.3  # of the accuracy, or of the error that the viscosity itself has, may be added by the relaxation
_MAPPED_HARMONIC = 0.03  # A harmonic that is mapped counts at least as if it were this fraction of the wave.
_HARMLESS_VISCOSITY = 0.004  # times 1 / ω; it is that of soft tissue, and shortens a usual step by under a tenth
_WORTHWHILE_GAIN = 1.15  # A relaxation has to lengthen the step by this factor, to pay for its memory variable.
_MAX_NEPERS = 3  # What has lost more than this matters little to any record.
_LINE_SAMPLES = 512  # along the beam, to find how much of it lies in each medium
_STEPS_PER_PERIOD = 40  # the time step that is assumed in fitting a power law, before the true one is known


@dataclass(frozen=True, eq=False)
class _LossyMedium:
    """A medium where it is fastest and loses most, with the length of it that the beam crosses, in metres."""

    medium: Medium
    length: float


@dataclass(frozen=True, eq=False)
class LossOptions:
    """The ways in which a problem's strong loss may be represented: with its viscosity, and perhaps without.

    Attributes:
        options: Each with the representation of every medium of the problem.
    """

    problem: Problem
    options: list[tuple[StrongLoss, list[Relaxation]]]

    def best(self, integrator: Integrator, degree: int, sizes: Array) -> tuple[StrongLoss, float]:
        """Return the option to take on a mesh with these cell sizes, and about its longest stable step."""
        steps = [self._stable_step(integrator, degree, sizes, losses) for _, losses in self.options]
        chosen = -1 if steps[-1] > _WORTHWHILE_GAIN * steps[0] else 0
        return self.options[chosen][0], steps[chosen]

    def for_plan(self, plan: Plan) -> StrongLoss | None:
        """Return the option for a plan, whose steps are those that the accuracy or the case asks for.

        The viscosity stays if those steps leave it stable. A plan without an accuracy then needs no option at all.
        """
        sizes = cell_sizes(self.problem.mesh, plan.cell_counts)
        viscous, losses = self.options[0]
        stable_step = plan.safety_factor * self._stable_step(plan.integrator, plan.degree, sizes, losses)
        is_limiting = stable_step < self.problem.time.end / plan.steps
        best = self.best(plan.integrator, plan.degree, sizes)[0]
        if is_limiting and best.rate:
            return best
        return viscous if plan.accuracy else None

    def _stable_step(self, integrator: Integrator, degree: int, sizes: Array, losses: list[Relaxation]) -> float:
        limit, steps = INTEGRATORS[integrator].stability_limit, []
        for medium, loss in zip(self.problem.media, losses, strict=True):
            cell = sizes.copy()
            if layer := getattr(medium, "layer", None):  # It holds a whole number of cells.
                thickness = layer[1] - layer[0]
                cell[0] = thickness / max(1, round(thickness / cell[0]))
            speed = _strongest(self.problem, medium).sound_speed
            omega = speed * line.fastest_mode(degree) * math.hypot(*1 / cell)
            viscous, elastic = loss.viscosity * omega**2, omega * math.sqrt(loss.weights.sum())
            if integrator == "leapfrog":  # See `models.spectral.explicit.stability`.
                steps.append(12 / (3 * viscous + math.sqrt(9 * viscous**2 + 12 * elastic**2)))
            else:
                steps.append(limit / max(viscous, elastic, loss.rates.max()))
        return min(steps)


def loss_options(
    problem: Problem, requirements: Requirements, wave: ExpectedWave | None, accuracy: float
) -> LossOptions | None:
    """Return the options, or None if no medium has a strong loss at the frequency of the expected wave."""
    if wave is None or any(medium.fractional_order < 1 for medium in problem.media):
        return None
    omega, media = _carrier(problem, wave), [_strongest(problem, medium) for medium in problem.media]
    wavenumbers = np.concatenate([exact_wavenumber(medium, np.array([omega])) for medium in media])
    if not (-wavenumbers.imag > _STRONG * wavenumbers.real).any():
        return None
    band, lossy = max(wave.bandwidth(accuracy), requirements.map_frequency), _lossy_media(problem, omega)

    def loss(medium: Medium, strong: StrongLoss) -> Relaxation:
        return relaxation(medium, problem.time.end, 2 * np.pi / omega / _STEPS_PER_PERIOD, band, strong=strong)

    viscous = StrongLoss(omega)
    try:
        losses = [loss(medium, viscous) for medium in media]
    except InputError:
        return None  # The usual fit then decides whether the loss is refused.
    # A medium whose loss varies blends two representations, and so must not have a viscosity in only one of them.
    kept = 0.0 if varying_paths(problem) else _HARMLESS_VISCOSITY / omega
    options = [(viscous, losses)]
    if not any(each.viscosity > kept for each in losses):
        return LossOptions(problem, options)

    def error(strong: StrongLoss) -> float:
        return _error(problem, wave, requirements.map_frequency, lossy, lambda medium: loss(medium, strong))

    viscous_error = error(viscous)
    allowed = viscous_error + _ADDED_ERROR * max(accuracy, viscous_error)
    for rate in (_RATES * omega).tolist():
        relaxing = replace(viscous, rate=rate, viscosity=kept)
        try:
            if error(relaxing) <= allowed:
                options.append((relaxing, [loss(medium, relaxing) for medium in media]))
                break
        except InputError:  # So slow a relaxation cannot absorb so much.
            continue
    return LossOptions(problem, options)


def strong_loss_error(problem: Problem, plan: Plan, wave: ExpectedWave | None) -> float:
    """Return the relative error from a plan's representation of strong loss, which no finer solve reveals."""
    if wave is None or plan.strong_loss is None:
        return 0.0
    lossy = _lossy_media(problem, plan.strong_loss.omega)
    exact_in_time = replace(plan, integrator="runge_kutta")  # The leapfrog's weights also offset its own error.
    return _error(problem, wave, 0.0, lossy, lambda medium: exact_in_time.loss(medium, problem.time.end))


def _carrier(problem: Problem, wave: ExpectedWave) -> float:
    """Return the angular frequency of the sources' sine, or else the mean one of the wave as it sets out."""
    if problem.transducer and all(source.drive is None for source in problem.transducer.values()):
        return 2 * np.pi * max(source.frequency or 0 for source in problem.transducer.values())
    if problem.time.is_steady:
        return 2 * np.pi * (fundamental_frequency(problem) or 0)
    return float(wave.amplitudes[0] ** 2 @ wave.omega / (wave.amplitudes[0] ** 2).sum())


def _strongest(problem: Problem, medium: Medium) -> Medium:
    return medium.extremes(problem.mesh.corners)[-1]


def _lossy_media(problem: Problem, omega: float) -> list[_LossyMedium]:
    """Return each lossy medium. Where its loss varies, the length is that which loses as much at the greatest value."""
    low, high = problem.mesh.corners
    face = next(iter(radiating_faces(problem)), None)
    axis = int(np.argmax(high - low)) if face is None else face.axis
    points = np.tile((low + high) / 2 if face is None else np.clip(face.centre, low, high), (_LINE_SAMPLES, 1))
    spacing = (high - low)[axis] / _LINE_SAMPLES
    points[:, axis] = low[axis] + spacing * (np.arange(_LINE_SAMPLES) + 0.5)
    indices, lossy = medium_indices(problem, points), []
    for index, medium in enumerate(problem.media):
        key, strongest = "attenuation" if medium.attenuation else "diffusivity", _strongest(problem, medium)
        if greatest := getattr(strongest, key):
            length = spacing * np.nansum(values_at(getattr(medium, key), points[indices == index])) / greatest
            k = exact_wavenumber(strongest, np.array([omega]))[0]
            # A medium beside the beam still reflects it, with an error like that of half a radian within it.
            lossy.append(_LossyMedium(strongest, min(max(length, 0.5 / k.real), _MAX_NEPERS / -k.imag)))
    return lossy


def _error(
    problem: Problem,
    wave: ExpectedWave,
    map_frequency: float,
    lossy: list[_LossyMedium],
    loss_of: Callable[[Medium], Relaxation],
) -> float:
    """Return the relative error of the expected wave behind all lossy media, from their errors in the wavenumber."""
    fundamental = 2 * np.pi * (fundamental_frequency(problem) or 0) or wave.carrier_omega
    bands = np.maximum(wave.omega, 1e-3 * fundamental)
    if problem.time.is_steady:  # All but the harmonics that a source or f makes belongs to the onset.
        highest = _carrier(problem, wave) if problem.is_linear else np.inf
        bands = np.clip(np.rint(bands / fundamental) * fundamental, fundamental, highest)
    mapped = fundamental * np.arange(2, round(2 * np.pi * map_frequency / fundamental) + 1)
    omega, errors = np.r_[bands, mapped], np.zeros(len(bands) + len(mapped))
    for each in lossy:
        fitted = loss_of(each.medium).wavenumber(omega, each.medium.sound_speed)
        errors += np.abs(fitted - exact_wavenumber(each.medium, omega)) * each.length
    return max(wave.relative_error(errors[: len(bands)]), _MAPPED_HARMONIC * errors[len(bands) :].max(initial=0))
