"""Eliminating the maps from the linear problem of a Gauss–Newton step, which leaves one for the other parameters."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ..parameters.map import MapParameter
from ..statistics.noise import Whitening
from ..statistics.noise_estimation import NoiseEstimate
from ..statistics.regression import Regression
from .measurements import Measurements
from .posterior import MapPosterior
from .prior_choice import Hyperparameters


@dataclass(frozen=True, eq=False)
class MapChoices:
    """The smooth priors that the data have chosen, and the colour and the levels of the noise that weighted them."""

    hyperparameters: dict[MapParameter, Hyperparameters]
    colours: Whitening
    noise: NoiseEstimate


@dataclass(frozen=True, eq=False)
class MapFit:
    """The factorisations for one Jacobian and one `MapChoices`. They are costly, so steps share them.

    Attributes:
        chosen_for: The measured values for which the priors of `posterior` were chosen.
        revisions: How many steps with this Jacobian have changed the noise or the priors.
    """

    measurements: Measurements
    posterior: MapPosterior
    chosen_for: Array
    revisions: int = 0


class Elimination:
    """The problem  data = design @ latent + J (m - departure) + noise,  where m is the maps less their prior's mean.

    Integrating m out makes J m a part of the noise. That changes only those parts of the data that the maps can
    explain, which are their `Measurements`.

    Attributes:
        coupling: What each latent variable adds to the measurements.
    """

    def __init__(self, measurements: Measurements, regression: Regression, departure: Array) -> None:
        self._measurements, self._regression = measurements, regression
        whitened = measurements.whitening(np.c_[regression.design, regression.data])
        self._measured = measurements.of(whitened)
        self._outside = whitened - measurements.whitening(measurements.as_data(self._measured))
        self._of_departure = measurements.rows @ departure
        self._measured[:, -1] += self._of_departure
        self.coupling = self._measured[:, :-1]

    def marginal(self, posterior: MapPosterior) -> Regression:
        """Return the regression for the latent variables alone, with unit noise."""
        stacked = np.r_[self._outside, posterior.whitened(self._measured)]
        return replace(self._regression, design=stacked[:, :-1], data=stacked[:, -1])

    def marginal_design(self, posterior: MapPosterior) -> Array:
        """Return the change of the data for each latent variable, less what the maps would do to undo it."""
        undone = self.coupling - posterior.unexplained(self.coupling)
        return self._regression.design - self._measurements.as_data(undone)

    def measured(self, latent: Array) -> Array:
        """Return the measurements of m, given the latent variables."""
        return self._measured[:, -1] - self.coupling @ latent

    def data_change(self, posterior: MapPosterior, latent: Array) -> Array:
        """Return J (m - departure) at the posterior mean of m, given the latent variables."""
        measured = self.measured(latent)
        return self._measurements.as_data(measured - posterior.unexplained(measured) - self._of_departure)
