"""What a reconstruction fits. Each kind of `Parameter` has a file."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...arrays import Array
from ...models.protocol import Variation
from ...physics.problem import Problem
from ...physics.uncertain_numbers import ActsOn
from .calibrated import calibration_parameters
from .face import face_parameters
from .map import MapParameter
from .nonlinearity import NonlinearityParameter
from .protocol import FunctionParameter, Parameter
from .response import response_parameters
from .waveform import waveform_parameters

# Each of these finds the unknown functions of one kind in a problem.
FUNCTION_KINDS: list[Callable[[Problem], Sequence[FunctionParameter]]] = [
    waveform_parameters,
    face_parameters,
    calibration_parameters,
    response_parameters,
]


def function_parameters(problem: Problem) -> list[FunctionParameter]:
    return [function for find in FUNCTION_KINDS for function in find(problem)]


def _consecutive_slices[T](lengths: dict[T, int]) -> dict[T, slice]:
    ends = itertools.pairwise(itertools.accumulate(lengths.values(), initial=0))
    return {key: slice(*pair) for key, pair in zip(lengths, ends, strict=True)}


class Parameters:
    """All the parameters of a fit, as one vector of `values`: the coefficients of f, each of `others`, and any maps.

    Attributes:
        all: The parameters but for the maps. Dense matrices, such as the covariance, cover their `dense_size` values.
        maps: The position of each map among the `pixel_count` values that follow those.
        functions: Those of `others` that are unknown functions.
        slices: The position of each parameter among the values.
        components: The position of each parameter among the independent components of all the priors.
    """

    def __init__(
        self, nonlinearity: NonlinearityParameter, others: Sequence[Parameter], maps: Sequence[MapParameter] = ()
    ) -> None:
        self.nonlinearity, self.others = nonlinearity, list(others)
        self.all: list[Parameter] = [nonlinearity, *others]
        self.functions = [parameter for parameter in others if isinstance(parameter, FunctionParameter)]
        self.slices = _consecutive_slices({parameter: parameter.size for parameter in (*self.all, *maps)})
        self.components = _consecutive_slices({parameter: len(parameter.prior.std) for parameter in self.all})
        self.maps = _consecutive_slices({parameter: parameter.size for parameter in maps})
        self.start = np.concatenate([parameter.start for parameter in self.slices])
        self.prior_mean = np.concatenate([parameter.prior.mean for parameter in self.all])
        self.dense_size, self.pixel_count = len(self.prior_mean), len(self.start) - len(self.prior_mean)

    @property
    def mapped_shots(self) -> list[str]:
        """The shots that have an unknown map."""
        return list(dict.fromkeys(shot for parameter in self.maps for shot in parameter.shots))

    def map_departure(self, values: Array) -> Array:
        """Return the maps less the means of their priors, which are where they start."""
        return (values - self.start)[self.dense_size :]

    def indices_acting_on(self, effect: ActsOn, shot: str) -> list[int]:
        """Return the indices of the values that have this effect on a shot."""
        parts = [part for each, part in self.slices.items() if each.acts_on == effect and shot in each.shots]
        return [index for part in parts for index in range(part.start, part.stop)]

    def of_kind[T](self, kind: type[T]) -> Iterator[tuple[T, int]]:
        """Yield each parameter of a class, with the index of its first value."""
        return ((parameter, self.slices[parameter].start) for parameter in self.all if isinstance(parameter, kind))

    def owner(self, index: int) -> Parameter:
        """Return the parameter that a value belongs to."""
        return next(parameter for parameter, part in self.slices.items() if index < part.stop)

    def variation(self, shot: str, values: Array) -> Variation:
        """Return what these values make of a shot's problem."""
        variation = Variation()
        for parameter, part in self.slices.items():
            if shot in parameter.shots:
                variation = parameter.vary(variation, shot, values[part])
        return variation

    def perturbed(self, values: Array, index: int, sign: int = 1) -> Array:
        """Return the values with one of them moved by its finite-difference step."""
        owner, moved = self.owner(index), values.copy()
        moved[index] += sign * owner.difference_step(values[self.slices[owner]])
        return moved

    def limit_step(self, values: Array, target: Array) -> Array:
        """Return `target`, limited by each parameter to a step that it can take from `values`."""
        return np.concatenate(
            [parameter.limit_step(values[part], target[part]) for parameter, part in self.slices.items()]
        )
