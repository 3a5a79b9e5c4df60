"""What a reconstruction fits. Each kind of `Parameter` has a file."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Array
from ...models.protocol import Variation
from .nonlinearity import NonlinearityParameter
from .protocol import Parameter


class Parameters:
    """All the parameters of a fit, as one vector of `values`: the coefficients of f, and then each of `others`.

    Attributes:
        slices: The place of each member among the values.
        components: Its place among the independent components of all the priors.
    """

    def __init__(self, nonlinearity: NonlinearityParameter, others: Sequence[Parameter]) -> None:
        self.nonlinearity, self.others = nonlinearity, list(others)
        self.members: list[Parameter] = [nonlinearity, *others]
        self.slices = self._runs([member.size for member in self.members])
        self.components = self._runs([len(member.prior.std) for member in self.members])
        self.start = np.concatenate([member.start for member in self.members])
        self.prior_mean = np.concatenate([member.prior.mean for member in self.members])

    def _runs(self, lengths: list[int]) -> dict[Parameter, slice]:
        ends = itertools.pairwise(itertools.accumulate(lengths, initial=0))
        return {member: slice(*pair) for member, pair in zip(self.members, ends, strict=True)}

    def of_kind[T](self, kind: type[T]) -> Iterator[tuple[T, int]]:
        """Yield each member of a class, with the index of its first value."""
        return ((member, self.slices[member].start) for member in self.members if isinstance(member, kind))

    def owner(self, index: int) -> Parameter:
        return next(member for member, part in self.slices.items() if index < part.stop)

    def variation(self, shot: str, values: Array) -> Variation:
        """Return what these values make of a shot's problem."""
        variation = Variation()
        for member, part in self.slices.items():
            if shot in member.shots:
                variation = member.vary(variation, shot, values[part])
        return variation

    def perturbed(self, values: Array, index: int, sign: int = 1) -> Array:
        """Return the values with one of them moved by its finite-difference step."""
        owner, moved = self.owner(index), values.copy()
        moved[index] += sign * owner.difference_step(values[self.slices[owner]])
        return moved

    def stepped(self, values: Array, target: Array) -> Array:
        """Return `target`, limited by each member to a step that it can take from `values`."""
        return np.concatenate([member.stepped(values[part], target[part]) for member, part in self.slices.items()])
