"""The posterior of the maps together with the other parameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..parameters.map import MapParameter
from ..statistics.matern import square_root
from .posterior import MapPosterior
from .prior_choice import Hyperparameters, smooth_prior


class Shares(NamedTuple):
    """The variance of a linear functional, and what the priors add to its standard deviation, in quadrature.

    Attributes:
        of_maps: The share of each map's prior, by its name.
        of_latent: The share of each latent variable that has an independent prior.
    """

    variance: float
    of_maps: dict[str, float]
    of_latent: Array


@dataclass(frozen=True, eq=False)
class MapUncertainty:
    """The maps' error is that of `conditional`, plus what the errors of the other parameters' latent variables cause.

    Attributes:
        conditional: The posterior of the maps if the other parameters were known.
        hyperparameters: The smooth prior that the data chose for each map.
        coupling: What each latent variable adds to the maps' measurements.
        covariance: The posterior covariance of the latent variables.
        prior_std: The prior deviation of those that are independent, which come first.
        latent_to_values: The matrix that takes the latent variables to the values of the other parameters.
    """

    conditional: MapPosterior
    hyperparameters: dict[MapParameter, Hyperparameters]
    coupling: Array
    covariance: Array
    prior_std: Array
    latent_to_values: Array

    @cached_property
    def _conditional_variance(self) -> Array:
        return self.conditional.variance()

    @cached_property
    def _from_others(self) -> Array:
        """The error of the maps for each of some independent standard normal errors of the latent variables."""
        std = np.sqrt(np.diag(self.covariance)) + 1e-300
        return self.conditional.mean(self.coupling @ (std[:, None] * square_root(self.covariance / np.outer(std, std))))

    @cached_property
    def coverage(self) -> Array:
        """The part of each pixel's variance that the data would remove from a stationary prior of the stated std."""
        priors = {
            each: smooth_prior(each, Hyperparameters(hyperparameters.length))
            for each, hyperparameters in self.hyperparameters.items()
        }
        stated = MapPosterior(self.conditional.rows, self.conditional.parts, dict(priors))
        return 1 - stated.variance() / np.concatenate([prior.variance for prior in priors.values()])

    @cached_property
    def inflation(self) -> Array:
        """The factor on each pixel's error that brings back the stated deviation where no beam went.

        The data have chosen the prior's strength, but they can speak only for the part of the map that they cover.
        """
        ratios = [each.stated.std / np.sqrt(prior.variance) for each, prior in self.conditional.priors.items()]
        return np.concatenate(ratios) ** (1 - self.coverage)

    def std(self) -> Array:
        """Return the standard deviation of each pixel."""
        return self.inflation * np.sqrt(self._conditional_variance + np.sum(self._from_others**2, axis=1))

    def errors(self, count: int) -> Array:
        """Return samples of the maps' error, as columns. They are the same at every call."""
        generator = np.random.default_rng(0)
        from_others = self._from_others @ generator.standard_normal((len(self.covariance), count))
        return self.inflation[:, None] * (self.conditional.errors(generator, count) + from_others)

    def shares(self, of_values: Array, of_pixels: Array) -> Shares:
        """Split the variance of  of_values · (the other parameters) + of_pixels · (the maps)  by its sources.

        A prior with the covariance K adds uᵀ K⁻¹ u, where u is its part of the posterior covariance times the gradient.
        """
        maps = self.conditional
        with_pixels = maps.prior_times(of_pixels)
        measured = maps.rows @ with_pixels
        gradient = of_values @ self.latent_to_values - maps.unexplained(measured) @ self.coupling
        latent = self.covariance @ gradient
        variance = of_pixels @ with_pixels - np.sum(maps.whitened(measured) ** 2) + gradient @ latent
        dual = of_pixels - maps.unexplained(measured + self.coupling @ latent) @ maps.rows  # It is K⁻¹ u.
        products = dual * maps.prior_times(dual)
        of_maps = {each.name: float(np.sqrt(abs(products[part].sum()))) for each, part in maps.parts.items()}
        return Shares(float(variance), of_maps, latent[: len(self.prior_std)] / self.prior_std)
