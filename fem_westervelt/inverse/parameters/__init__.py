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


class Parameters:
    """All the parameters of a fit, as one vector of `values`: the coefficients of f, and then each of `others`.

    Attributes:
        functions: Those of `others` that are unknown functions.
        slices: The position of each parameter among the values.
        components: The position of each parameter among the independent components of all the priors.
    """

    def __init__(self, nonlinearity: NonlinearityParameter, others: Sequence[Parameter]) -> None:
        self.nonlinearity, self.others = nonlinearity, list(others)
        self.all: list[Parameter] = [nonlinearity, *others]
        self.functions = [parameter for parameter in others if isinstance(parameter, FunctionParameter)]
        self.slices = self._consecutive_slices([parameter.size for parameter in self.all])
        self.components = self._consecutive_slices([len(parameter.prior.std) for parameter in self.all])
        self.start = np.concatenate([parameter.start for parameter in self.all])
        self.prior_mean = np.concatenate([parameter.prior.mean for parameter in self.all])

    def _consecutive_slices(self, lengths: list[int]) -> dict[Parameter, slice]:
        ends = itertools.pairwise(itertools.accumulate(lengths, initial=0))
        return {parameter: slice(*pair) for parameter, pair in zip(self.all, ends, strict=True)}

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
