"""When each cell matters: from the wave's earliest arrival until its last chance to reach a sensor."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ....arrays import Array
from ....fem.kernel.spans import NEVER
from ....fem.meshing.collectives import least_of_all, quantile
from ....fem.meshing.domain import Domain
from ....fem.meshing.local_partition import LocalPartition
from ....fem.meshing.partition import Shifts
from ....fem.space import Space
from ....parallel import Communicator, on_any, summed
from ....physics.problem import Problem
from ....planning.plan import Plan
from ....planning.sources import sensor_points
from .travel_times import earliest, widened

_MARGIN_NODES = 14  # a discrete wave runs a little ahead of the true one
_DIFFUSED = 6  # standard deviations of a front that viscosity has spread
_FEWEST_BATCHES = 3  # in a group; thinner ones would be mostly halo
_BATCH_CELLS = 2  # the depth, in the direction of travel, of the cells that lie together in memory


@dataclass(frozen=True, eq=False)
class ActiveRegion:
    """Times for each cell of the domain's patch. All hold for the media's linear speeds. The methods are collective.

    Attributes:
        arrival: Before this the cell is at rest. It includes the margin.
        waking: The least arrival around the cell, from which its nodes can be moved.
        lateness: What happens in the cell this long before the end is too late for every sensor; with the margin.
        spoilt: As `lateness`, without the margin: from then on the cut may show in the cell.
        blur: Seconds to add at both ends.
        batch: The same number for cells that a wave reaches within `batch_time`.
    """

    comm: Communicator
    arrival: Array
    waking: Array
    lateness: Array
    spoilt: Array
    blur: float
    end: float
    batch: Array
    batch_time: float

    def shifts(self, cost: Array) -> Shifts:
        """Groups that are half as deep as the window, in its direction of travel. `cost` is of one step.

        The cells that are never stepped make a group of their own: they cost no time, but as much memory.
        """
        duration = np.clip(self.end - self.arrival - self.lateness + 2 * self.blur, 0, None)
        depth = quantile(self.comm, duration[duration > 0], 0.5) / self.batch_time / 2
        reached = np.minimum(self.batch, self.end / self.batch_time) // max(depth // 1, _FEWEST_BATCHES)
        return Shifts(np.where(duration > 0, 1 + reached.astype(int), 0), cost * (duration + 1e-3 * self.end))

    def share(self, whole_field: bool = False) -> float:
        """Of all cells and steps, the part that is left."""
        lost = self.arrival + (0 if whole_field else self.lateness) - 2 * self.blur
        left, cells = summed(self.comm, np.array([np.clip(1 - lost / self.end, 0, 1).sum(), len(lost)]))
        return float(left / cells)


def find_active_region(domain: Domain, problem: Problem, plan: Plan) -> ActiveRegion:
    """Collective."""
    patch, cells, end = domain.partition, domain.partition.geometry.cells, problem.time.end
    losses = [plan.loss(medium, end) for medium in problem.media]
    speeds = [own.sound_speed * math.sqrt(loss.weights.sum()) for own, loss in zip(problem.media, losses, strict=True)]
    hops = max(2, math.ceil(_MARGIN_NODES / plan.degree))
    from_sources = to_sensors = np.zeros(cells.shape)
    if all(key.startswith("boundary") for key in problem.functions):  # initial data may be anywhere
        from_sources = earliest(domain, speeds, _at_sources(patch, problem))[cells]
    if not plan.requirements.whole_field:
        to_sensors = earliest(domain, speeds, _at_sensors(patch, problem, plan))[cells]
    from_sources, to_sensors = np.minimum(from_sources, 1e3 * end), np.minimum(to_sensors, 1e3 * end)
    arrival = widened(patch, from_sources.min(axis=1), hops)
    leading = from_sources if on_any(patch.comm, from_sources.any()) else to_sensors
    crossing = quantile(patch.comm, np.ptp(leading, axis=1), 0.5) or end
    return ActiveRegion(
        comm=patch.comm,
        arrival=arrival,
        waking=widened(patch, arrival, 1),
        lateness=widened(patch, to_sensors.min(axis=1), hops),
        spoilt=to_sensors.max(axis=1),
        blur=plan.requirements.slack + _DIFFUSED * math.sqrt(end * max(loss.viscosity for loss in losses)),
        end=end,
        batch=np.floor(leading.min(axis=1) / (_BATCH_CELLS * crossing)),
        batch_time=_BATCH_CELLS * crossing,
    )


def _at_sources(patch: LocalPartition, problem: Problem) -> Array:
    """0 at the points of every cell that a source may touch."""
    geometry = patch.geometry
    times = np.full(len(geometry.points), np.inf)
    for name, side in problem.boundary.items():
        if side.pressure is not None:
            times[geometry.cells[geometry.boundaries[name][:, 0]]] = 0
    for source in problem.transducer.values():
        cells = geometry.cells[geometry.boundaries[source.boundary][:, 0]]
        if source.centre is not None and source.diameter and problem.mesh.geometry is None:
            corners = geometry.points[cells] - source.centre
            gaps = np.maximum(np.maximum(corners.min(axis=1), -corners.max(axis=1)), 0)
            cells = cells[gaps.max(axis=1) <= 1.01 * source.half_width]
        times[cells] = 0
    return patch.least(times)


def _at_sensors(patch: LocalPartition, problem: Problem, plan: Plan) -> Array:
    """On the cells around each sensor, how long before the end it stops listening."""
    points, cells = patch.geometry.points, patch.geometry.cells
    sensors, deadlines = sensor_points(problem, plan.requirements.deadlines)
    times = np.full(len(points), np.inf)
    tree = KDTree(points)
    nearest = least_of_all(patch.comm, np.array(tree.query(sensors)[0])) + 1e-9 * np.ptp(patch.bounds, axis=0).max()
    for own, deadline in zip(tree.query_ball_point(sensors, nearest), deadlines, strict=True):
        times[own] = np.minimum(times[own], max(problem.time.end - deadline, 0))
    times = patch.least(times)
    np.minimum.at(times, cells.ravel(), np.repeat(times[cells].min(axis=1), cells.shape[1]))
    return patch.least(times)


class LocalActiveRegion:
    """A window on this rank's cells and nodes. Collective."""

    def __init__(self, window: ActiveRegion, space: Space) -> None:
        self._window = window

        def at_nodes(times: Array) -> Array:
            least = np.full(space.nodes, np.inf, dtype=np.float32)
            np.minimum.at(least, space.cell_nodes.ravel(), np.repeat(times, space.cell_nodes.shape[1]))
            return least

        # Rounded alike, so that a node is live exactly as long as one of its cells.
        arrival, waking, lateness, spoilt = (
            space.brought(times.astype(np.float32))
            for times in (window.arrival, window.waking, window.lateness, window.spoilt)
        )
        self._cells, self._nodes = (arrival, lateness), (at_nodes(waking), at_nodes(lateness))
        self._spoilt = at_nodes(spoilt)

    def spans(self, step: float, speed_margin: float) -> tuple[Array, Array]:
        """The live steps of the cells and of the nodes, for waves up to `speed_margin` times as fast."""
        return self._spans(*self._cells, step, speed_margin), self._spans(*self._nodes, step, speed_margin)

    def last_right_level(self, step: float, speed_margin: float) -> Array:
        """Until when each node has the pressure that it would have without the window."""
        return (
            np.rint((self._window.end - self._spoilt.astype(float) / speed_margin) / step)
            .clip(0, NEVER)
            .astype(np.int32)
        )

    def _spans(self, arrival: Array, lateness: Array, step: float, speed_margin: float) -> Array:
        blur, end = self._window.blur + step, self._window.end
        times = [arrival.astype(float) / speed_margin - blur, end - lateness.astype(float) / speed_margin + blur + step]
        return (np.array(times) / step).clip(0, NEVER).astype(np.int32)
