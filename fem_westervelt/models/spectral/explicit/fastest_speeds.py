"""How fast a linear wave can be in each medium and in each cell, which bounds its arrival times."""

import numpy as np

from ....arrays import Array
from ....fem import reference
from ....fem.meshing.domain import Domain
from ....parallel import on_each_rank
from ....physics.local import property_at
from ....physics.problem import Problem
from ....planning.plan import Plan
from ....quantities.coefficient import UnknownMap
from .travel_times import earliest_arrival, earliest_arrival_on_lattice

_NOTABLE_CONTRAST = 1.15  # Within a medium whose speeds differ by less, rays are taken as straight and as its fastest.
_POINTS_PER_CHUNK = 2**16  # This bounds the temporary arrays.


class FastestSpeeds:
    """The speeds of the highest frequencies, which dispersion makes the fastest. All methods are collective.

    An unknown map counts with its mean, since the stepper widens its region for each map that a fit tries.

    Attributes:
        viscosity: The greatest viscosity of any loss, in seconds.
    """

    def __init__(self, domain: Domain, problem: Problem, plan: Plan) -> None:
        self._domain, self._problem, self._plan = domain, problem, plan
        self._of_media, self._relaxed_squares, self._greatest_losses, self.viscosity = [], [], [], 0.0
        has_contrast = False
        for medium in problem.media:
            extremes = medium.extremes(problem.mesh.corners)
            slowest, fastest = extremes[0].sound_speed, extremes[-1].sound_speed
            loss = plan.loss(extremes[-1], problem.time.end)
            self.viscosity = max(self.viscosity, loss.viscosity * (fastest / slowest if medium.diffusivity else 1) ** 2)
            if isinstance(medium.sound_speed, UnknownMap):
                slowest = fastest = medium.sound_speed.mean
            has_contrast |= fastest > _NOTABLE_CONTRAST * slowest
            self._of_media.append(fastest * np.sqrt(loss.weights.sum()))
            self._relaxed_squares.append(fastest**2 * (loss.weights.sum() - 1))
            self._greatest_losses.append(extremes[-1].attenuation or extremes[-1].diffusivity or 1.0)
        self._of_cells = on_each_rank(domain.partition.comm, self._greatest_at_nodes) if has_contrast else None

    def _greatest_at_nodes(self) -> Array:
        """Return the greatest speed in each cell. What dispersion adds to c² is at most proportional to the loss."""
        geometry, problem = self._domain.partition.geometry, self._problem
        nodes = reference.lagrange(geometry.cell_type, self._plan.degree).points
        per_loss = np.maximum(self._relaxed_squares, 0) / self._greatest_losses
        loss_keys = [key for key in ("attenuation", "diffusivity") if any(getattr(each, key) for each in problem.media)]
        speeds, size = np.empty(len(geometry.cells)), max(1, _POINTS_PER_CHUNK // len(nodes))
        for first in range(0, len(speeds), size):
            cells = slice(first, first + size)
            points = reference.positions(
                geometry.cell_type, geometry.order, geometry.points[geometry.cells[cells]], nodes
            )
            points, media = points.reshape(-1, geometry.dimension), np.repeat(self._domain.medium[cells], len(nodes))
            squares = property_at(problem, "sound_speed", points, media) ** 2
            squares += per_loss[media] * sum(property_at(problem, key, points, media) for key in loss_keys)
            speeds[cells] = np.sqrt(squares.reshape(-1, len(nodes)).max(axis=1))
        return speeds

    def earliest_arrival(self, known: Array) -> Array:
        """Return a lower bound on the arrival at each point of the local partition, from the times at the sources."""
        straight = earliest_arrival(self._domain, self._of_media, known)
        if self._of_cells is None:
            return straight
        return np.maximum(straight, earliest_arrival_on_lattice(self._domain.partition, self._of_cells, known))
