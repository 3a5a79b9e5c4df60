"""Sharing shots out among the ranks, where that is faster than splitting each mesh."""

import math
from collections.abc import Callable, Iterable

from ..parallel import Communicator, on_all

_SPLIT_EFFICIENCY = 0.85  # of a large mesh that is stepped whole
_POOR_SPLIT_EFFICIENCY = 0.55  # of a small one, or of one whose window keeps one rank busy at a time


class ShotGroups:
    """Collective.

    Args:
        costs: Of each shot.
        splits_well: The meshes are large, and all of each is stepped at once.

    Attributes:
        comm: The ranks that work on the same shots as this one.
        mine: Those shots.
    """

    def __init__(self, everyone: Communicator, costs: dict[str, float], splits_well: bool) -> None:
        self._everyone, self.comm, self.mine = everyone, everyone, list(costs)
        loads, group_of = [0.0] * min(everyone.size, len(costs)), {}
        for name in sorted(costs, key=lambda name: -costs[name]):
            group_of[name] = loads.index(min(loads))
            loads[group_of[name]] += costs[name]
        of_split = _SPLIT_EFFICIENCY if splits_well else _POOR_SPLIT_EFFICIENCY
        ranks_of_a_group = math.floor(everyone.size / len(loads))
        split, shared = sum(loads) / everyone.size / of_split, max(loads) / max(1, ranks_of_a_group * of_split)
        self.shares = len(loads) > 1 and shared < split
        if self.shares:
            group = everyone.rank % len(loads)
            self.comm, self.mine = everyone.Split(group), [name for name in costs if group_of[name] == group]

    def each[T](self, shots: Iterable[str], work: Callable[[str], T]) -> dict[str, T]:
        """Do the work for these shots, each on its own ranks, and give all ranks every result."""
        shots = list(shots)
        if not self.shares:
            return {name: work(name) for name in shots}
        done = on_all(self._everyone, lambda: {name: work(name) for name in shots if name in self.mine})
        gathered = {name: result for part in self._everyone.allgather(done)[::-1] for name, result in part.items()}
        return {name: gathered[name] for name in shots}
