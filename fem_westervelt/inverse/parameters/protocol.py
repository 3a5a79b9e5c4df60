"""The interface of anything that a fit seeks."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...arrays import Array
from ...models.protocol import Variation
from ...physics.uncertain_numbers import ActsOn
from ..result import FittedFunction


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """The prior values = mean + directions @ z, where the components of z are independent and 0 ± std.

    Attributes:
        directions: Shape (values, components). The columns are orthonormal, except the straight line of f.
        pooling: If it is given, the data choose the variances of the first len(pooling) components, and `std` is only
            their upper limit. Row i holds the weights of the components that are averaged to estimate variance i.
    """

    mean: Array
    directions: Array
    std: Array
    pooling: Array | None = None


class Parameter(Protocol):
    """A number or a function that is fitted. Each kind inherits from this class to get the default methods.

    Attributes:
        name: Its dotted path, by which results and the budget know it.
        size: The number of its values.
        shots: The names of the shots that it acts on.
        acts_on: What it acts on, which decides how its derivatives are computed.
        start: The first guess of its values.
    """

    name: str
    size: int
    shots: Collection[str]
    acts_on: ActsOn
    start: Array
    prior: GaussianPrior

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        """Return the variation of a shot's problem with this parameter at `values`."""

    def difference_step(self, values: Array) -> float:
        """Return a step for finite differences: far above rounding, and far below what the prior allows."""
        return 1e-6 * float(self.prior.std.max())

    def limit_step(self, values: Array, target: Array) -> Array:
        """Return `target`, limited to a step that this parameter can take from `values`."""
        return target

    def inequalities(self) -> tuple[Array, Array]:
        """Return the matrix A and the vector b of the constraints A @ values ≤ b."""
        return np.zeros((0, self.size)), np.zeros(0)

    def pseudo_observations(self, values: Array) -> tuple[Array, Array]:
        """Return the matrix A and the vector b of what is known beside the prior: A @ values = b ± 1 near `values`."""
        return np.zeros((0, self.size)), np.zeros(0)


class FunctionParameter(Parameter, ABC):
    """An unknown function other than f, which has many values and is written to a file of its own.

    Attributes:
        highest_frequency: The frequency in Hz up to which a model has to carry whatever the function may come to hold.
        ambiguity: The sentences that follow a warning that the data cannot tell this function from f.
        is_free: Whether the data alone have to determine it. If not, it is a small correction with a stated prior, and
            the fit and the budget treat its values as they treat uncertain numbers.
    """

    highest_frequency = 0.0
    is_free = True
    ambiguity: str

    @abstractmethod
    def fitted(self, values: Array, covariance: Array) -> FittedFunction | None:
        """Return the function with its pointwise standard deviation, or None if it is not to be written out."""

    def warnings(self, values: Array) -> list[str]:
        """Return warnings about the fitted function."""
        return []
