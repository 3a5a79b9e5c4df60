"""Dividing the ranks into groups that each solve some of the shots, where that is faster than splitting every mesh."""

import math
from collections.abc import Callable, Iterable

from ..parallel import Communicator, on_each_rank

# The parallel efficiency of splitting one mesh over several ranks. It is poor for a small mesh, and for one whose
# active region keeps one rank busy at a time.
_GOOD_EFFICIENCY = 0.85
_POOR_EFFICIENCY = 0.55


class ShotGroups:
    """Assigns the shots to groups of ranks, the most expensive first. Its constructor and `map` are collective.

    Args:
        costs: The relative cost of a solve of each shot.
        scales_well: The meshes are large, and all of each is stepped at once.

    Attributes:
        is_split: There are several groups. Otherwise all ranks solve every shot together.
        comm: The ranks of this rank's group.
    """

    def __init__(self, all_ranks: Communicator, costs: dict[str, float], scales_well: bool) -> None:
        self._all_ranks, self.comm, self._local_shots = all_ranks, all_ranks, list(costs)
        loads, group_of = [0.0] * min(all_ranks.size, len(costs)), {}
        for shot in sorted(costs, key=lambda shot: -costs[shot]):
            group_of[shot] = loads.index(min(loads))
            loads[group_of[shot]] += costs[shot]
        efficiency = _GOOD_EFFICIENCY if scales_well else _POOR_EFFICIENCY
        time_together = sum(loads) / all_ranks.size / efficiency
        time_in_groups = max(loads) / max(1, math.floor(all_ranks.size / len(loads)) * efficiency)
        self.is_split = len(loads) > 1 and time_in_groups < time_together
        if self.is_split:
            group = all_ranks.rank % len(loads)
            self.comm = all_ranks.Split(group)
            self._local_shots = [shot for shot in costs if group_of[shot] == group]

    def map[T](self, shots: Iterable[str], work: Callable[[str], T]) -> dict[str, T]:
        """Do the work for each of these shots on its own group, and return every result on all ranks."""
        shots = list(shots)
        if not self.is_split:
            return {shot: work(shot) for shot in shots}
        local = on_each_rank(self._all_ranks, lambda: {shot: work(shot) for shot in shots if shot in self._local_shots})
        # The order is reversed so that the result of each group's first rank is the one that is kept.
        results = {shot: result for part in self._all_ranks.allgather(local)[::-1] for shot, result in part.items()}
        return {shot: results[shot] for shot in shots}
