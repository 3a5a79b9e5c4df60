"""Loss that varies in space, as a few fixed relaxation spectra with a weight at each point.

The complex modulus of `physics.damping` becomes

    μ(x, s) = 1 + Σ fieldₖ(x) partₖ(s),

where all parts have the same rates. So a point has the memory variables of a uniform medium, and adds only the fields.

A medium's modulus depends on its loss through one *strength*: αc for an attenuation α, and b/c² for a diffusivity b.
Let t be that strength over its greatest value. The modulus is linear in t for a diffusivity. For an attenuation it is
taken to be the parabola that is tangent to it at t = 0, and exact at t = 1. Both parts of that parabola have positive
weights, so no point can amplify.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..parallel import Communicator, global_max
from ..physics.damping import Relaxation
from ..physics.medium import Medium
from ..physics.problem import Problem
from ..planning.plan import Plan
from .coefficients import Coefficients, any_varies

_WEAK = 1e-3  # The tangent at t = 0 is the secant up to this t.
LOSSLESS = Relaxation(np.zeros(1), np.ones(1), 0.0)


def speed_or_loss_varies(problem: Problem) -> bool:
    return any_varies(problem, "sound_speed", "attenuation", "diffusivity")


def has_varying_loss(problem: Problem) -> bool:
    """Return whether μ, or its mean at a node between media, differs from point to point within a medium."""
    return speed_or_loss_varies(problem) and any(medium.attenuation or medium.diffusivity for medium in problem.media)


@dataclass(frozen=True, eq=False)
class VaryingLoss:
    """The loss of all media at a set of points.

    Attributes:
        rates: The rates that the parts share, in 1/s. The first is 0.
        spectra: For each part, its weight at each rate and then its viscosity, shape (parts, rates + 1).
        fields: Shape (parts, points).
    """

    rates: Array
    spectra: Array
    fields: Array

    @property
    def parts(self) -> list[Relaxation]:
        return [Relaxation(self.rates, row[:-1], row[-1]) for row in self.spectra]

    @property
    def viscosity(self) -> Array:
        return self.spectra[:, -1] @ self.fields

    @property
    def unrelaxed(self) -> Array:
        """The sum of the weights at each point, which is μ at high frequencies without the viscosity."""
        return 1 + self.spectra[:, :-1].sum(axis=1) @ self.fields

    def weights(self) -> Array:
        """Return the weights at each point, shape (rates, points)."""
        return self.spectra[:, :-1].T @ self.fields + (self.rates == 0)[:, None]

    def modulus(self, omega: float) -> Array:
        """Return μ at each point, for one angular frequency."""
        return 1 + np.array([part.modulus(np.array([omega]))[0] for part in self.parts]) @ self.fields


class LossModel:
    """The relaxation spectra between which each medium's loss is interpolated. Construction is collective.

    Args:
        problem: Its sound speeds set the range of the strengths, which so stays fixed while a fit changes a map.
    """

    def __init__(self, comm: Communicator, problem: Problem, plan: Plan, coefficients: Coefficients) -> None:
        self._media: list[tuple[int, Medium, int]] = []  # each lossy one's index, strongest form, and number of parts
        secants: list[tuple[Relaxation, float]] = []
        for index, (medium, points) in enumerate(zip(problem.media, coefficients.medium_slices, strict=True)):
            key = "attenuation" if medium.attenuation else "diffusivity"
            greatest = getattr(medium, key)
            if key in medium.varying_keys:
                greatest = global_max(comm, float(coefficients[key][points].max(initial=0)))
            if not greatest:
                continue
            strongest = medium.extremes(problem.mesh.corners)[-1 if key == "attenuation" else 0]
            strongest = strongest.model_copy(update={key: greatest})
            fractions = [1.0, _WEAK] if strongest.attenuation else [1.0]
            for t in fractions:
                weakened = strongest.model_copy(update={key: t * greatest})
                secants.append((plan.loss(weakened, problem.time.end), t))
            self._media.append((index, strongest, len(fractions)))

        self.rates = np.unique(np.concatenate([[0.0], *(loss.rates for loss, _ in secants)]))
        self._spectra = np.zeros((max(len(secants), 1), len(self.rates) + 1))
        for row, (loss, t) in zip(self._spectra, secants, strict=False):
            np.add.at(row, np.searchsorted(self.rates, loss.rates), loss.weights / t)
            row[0], row[-1] = row[0] - 1 / t, loss.viscosity / t

    def at(self, coefficients: Coefficients, omit_fractional: bool = False) -> VaryingLoss:
        """Return the loss at the points of `coefficients`."""
        speed, spectra = coefficients["sound_speed"], self._spectra
        # Many media together span no more than one part for each rate, and one for the viscosity.
        is_reduced = len(spectra) > spectra.shape[1]
        basis, shares = (np.eye(spectra.shape[1]), spectra) if is_reduced else (spectra, np.eye(len(spectra)))
        fields, first = np.zeros((len(basis), len(speed))), 0
        for index, strongest, count in self._media:
            points, speed_ratio = coefficients.medium_slices[index], 1 / strongest.sound_speed
            if strongest.attenuation:
                t = coefficients["attenuation"][points] / strongest.attenuation * (speed[points] * speed_ratio)
            else:
                t = coefficients["diffusivity"][points] / strongest.diffusivity / (speed[points] * speed_ratio) ** 2
            blend = [t] if count == 1 else [t * (t - _WEAK) / (1 - _WEAK), t * (1 - t) / (1 - _WEAK)]
            if not (omit_fractional and strongest.fractional_order < 1):
                fields[:, points] = shares[first : first + count].T @ blend
            first += count
        return VaryingLoss(self.rates, basis, fields)
