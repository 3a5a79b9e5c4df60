"""The fitted maps as a result holds them, and the uncertainty budget of the first one's mean."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...quantities.functions import AXES
from ..maps.prior_choice import smooth_prior
from ..maps.uncertainty import MapUncertainty
from ..parameters import Parameters
from ..parameters.number import NumberParameter
from ..result import FittedMap

_QUANTITIES = {"b_over_a": ("B/A", ""), "sound_speed": ("sound speed", "m/s")}
# So many samples give the deviation of a region's mean to 2 % and to 5 %. The second count serves for large maps, whose
# samples would otherwise hold more than so many values.
_SAMPLES, _FEWEST_SAMPLES, _MOST_VALUES = 1000, 200, 4e6


def fitted_maps(
    parameters: Parameters, values: Array, uncertainty: MapUncertainty
) -> tuple[dict[str, FittedMap], dict[str, float]]:
    """Return each map by its name, and what each source adds to the standard deviation of the first one's mean."""
    std, maps = uncertainty.std(), {}
    errors = uncertainty.errors(int(np.clip(_MOST_VALUES / parameters.pixel_count, _FEWEST_SAMPLES, _SAMPLES)))
    for parameter, part in parameters.maps.items():
        grid, stated, (quantity, unit) = parameter.grid, parameter.stated, _QUANTITIES[parameter.key]
        smooth, on_grid = (
            smooth_prior(parameter, uncertainty.hyperparameters[parameter]),
            grid.filled(std[part]).ravel(),
        )
        fitted = FittedMap(
            coordinates=dict(zip(AXES, grid.points.T, strict=False)),
            value=grid.filled(values[parameters.slices[parameter]], stated.mean).ravel(),
            std=on_grid,
            shape_std=on_grid,
            quantity=quantity,
            unit=unit,
            shape=list(grid.is_fitted.shape),
            is_fitted=grid.is_fitted.ravel(),
            coverage=grid.filled(uncertainty.coverage[part]).ravel(),
            prior=stated.prior,
            prior_mean=stated.mean,
            prior_std=stated.std,
            correlation_length=smooth.length,
            strength=smooth.strength,
            regions={},
            errors=errors[part].astype(np.float32),
        )
        means = {
            name: dict(zip(("value", "std"), fitted.mean_over(where), strict=True))
            for name, where in stated.regions.items()
        }
        maps[parameter.name] = replace(fitted, regions=means)
    return maps, _budget_of_mean(parameters, uncertainty)


def _budget_of_mean(parameters: Parameters, uncertainty: MapUncertainty) -> dict[str, float]:
    """A map's entry is what its prior adds, which is the part of the mean that the data cannot see."""
    (first, part), weights = next(iter(parameters.maps.items())), np.zeros(parameters.pixel_count)
    weights[part] = uncertainty.inflation[part] / first.size
    variance, budget, of_latent = uncertainty.shares(np.zeros(parameters.dense_size), weights)
    for parameter, components in parameters.components.items():
        if parameter.size:
            is_calibration = isinstance(parameter, NumberParameter) and parameter.number.is_calibration
            name = "calibration" if is_calibration else parameter.name
            budget[name] = math.hypot(budget.get(name, 0), *of_latent[components])
    budget["discretisation"] = abs(float(of_latent[-1]))
    budget["noise"] = math.sqrt(max(variance - sum(std**2 for std in budget.values()), 0))
    return dict(sorted(budget.items(), key=lambda item: -item[1]))
