"""The active region: the cells that an explicit run has to step at a given time.

A cell is active from the wave's earliest arrival until a wave there could no longer reach a sensor.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ....arrays import Array
from ....fem.aperture import cells_near_source
from ....fem.kernel.spans import NEVER
from ....fem.meshing.collectives import global_minimum, global_quantile
from ....fem.meshing.domain import Domain
from ....fem.meshing.local_partition import LocalPartition
from ....fem.meshing.partition import CellGroups
from ....fem.space import Space
from ....parallel import Communicator, any_rank, global_sum
from ....physics.problem import Problem
from ....planning.plan import Plan
from ....planning.sources import sensor_points
from .fastest_speeds import FastestSpeeds
from .travel_times import minimum_filter

_MARGIN_NODES = 14  # The region is this much wider, because a discrete wave runs a little ahead of the true one.
_DIFFUSION_WIDTHS = 6  # standard deviations that are allowed for a wavefront that viscosity has spread
_CELLS_PER_BIN = 2  # the number of cells that the wave crosses in one bin of arrival times
_MIN_BINS_IN_GROUP = 3  # A thinner group of cells would be mostly halo.


@dataclass(frozen=True, eq=False)
class ActiveRegion:
    """The travel times that bound the active region, in seconds, for each cell of the domain's local partition.

    They hold for the linear speeds of the media. A cell is active from `arrival - padding` until
    `end - time_to_sensors + padding`. The methods are collective.

    Attributes:
        arrival: The earliest arrival of the wave, less the margin. Before it, the cell is at rest.
        neighbour_arrival: The least `arrival` among the cell and its neighbours, from which its nodes may move.
        time_to_sensors: How long before the end the cell ceases to affect any sensor, less the margin.
        invalid_before_end: The same for its farthest point, without the margin. From then on the cell may be
            disturbed by the cells that are no longer stepped.
        padding: The allowance for viscous spreading, and for paths that a fit may shorten.
        arrival_bin: The index of the interval, `bin_width` long, in which the wave reaches the cell. The cells of one
            bin lie together in memory.
    """

    comm: Communicator
    arrival: Array
    neighbour_arrival: Array
    time_to_sensors: Array
    invalid_before_end: Array
    padding: float
    end: float
    arrival_bin: Array
    bin_width: float

    def cell_groups(self, cost: Array) -> CellGroups:
        """Group the cells that are active together, for load balancing. `cost` is that of one step of each cell.

        A group is half as deep as the active region, in its direction of travel. The cells that are never active
        form group 0: they cost no time, but as much memory as the others.
        """
        duration = np.clip(self.end - self.arrival - self.time_to_sensors + 2 * self.padding, 0, None)
        bins_in_group = global_quantile(self.comm, duration[duration > 0], 0.5) / self.bin_width / 2
        bins_in_group = max(bins_in_group // 1, _MIN_BINS_IN_GROUP)
        group = np.minimum(self.arrival_bin, self.end / self.bin_width) // bins_in_group
        return CellGroups(np.where(duration > 0, 1 + group.astype(int), 0), cost * (duration + 1e-3 * self.end))

    def active_fraction(self, whole_field: bool = False) -> float:
        """Return the fraction of all cell-steps that are active. With `whole_field`, cells stay active to the end."""
        inactive = self.arrival + (0 if whole_field else self.time_to_sensors) - 2 * self.padding
        active, cells = global_sum(self.comm, np.array([np.clip(1 - inactive / self.end, 0, 1).sum(), len(inactive)]))
        return float(active / cells)


def find_active_region(domain: Domain, problem: Problem, plan: Plan) -> ActiveRegion:
    """Compute the active region from the travel times from the sources and to the required sensors. Collective."""
    partition, end = domain.partition, problem.time.end
    cells = partition.geometry.cells
    speeds = FastestSpeeds(domain, problem, plan)
    from_sources = to_sensors = np.zeros(cells.shape)  # at each point of each cell
    if all(key.startswith("boundary") for key in problem.functions):  # Initial data may be anywhere.
        from_sources = speeds.earliest_arrival(_times_at_sources(partition, problem))[cells]
    if not plan.requirements.whole_field:
        to_sensors = speeds.earliest_arrival(_times_at_sensors(partition, problem, plan))[cells]
    never = 1e3 * end  # Unreachable cells get a finite time.
    from_sources, to_sensors = np.minimum(from_sources, never), np.minimum(to_sensors, never)

    margin_cells = max(2, math.ceil(_MARGIN_NODES / plan.degree))
    arrival = minimum_filter(partition, from_sources.min(axis=1), margin_cells)
    binned_times = from_sources if any_rank(partition.comm, from_sources.any()) else to_sensors
    cell_crossing_time = global_quantile(partition.comm, np.ptp(binned_times, axis=1), 0.5) or end
    bin_width = _CELLS_PER_BIN * cell_crossing_time
    return ActiveRegion(
        comm=partition.comm,
        arrival=arrival,
        neighbour_arrival=minimum_filter(partition, arrival, 1),
        time_to_sensors=minimum_filter(partition, to_sensors.min(axis=1), margin_cells),
        invalid_before_end=to_sensors.max(axis=1),
        padding=plan.requirements.time_margin + _DIFFUSION_WIDTHS * math.sqrt(end * speeds.viscosity),
        end=end,
        arrival_bin=np.floor(binned_times.min(axis=1) / bin_width),
        bin_width=bin_width,
    )


def _times_at_sources(partition: LocalPartition, problem: Problem) -> Array:
    """Return 0 at the points of every cell that a source may touch, and infinity at the others."""
    geometry = partition.geometry
    times = np.full(len(geometry.points), np.inf)
    for name, side in problem.boundary.items():
        if side.pressure is not None:
            times[geometry.cells[geometry.boundaries[name][:, 0]]] = 0
    for name, source in problem.transducer.items():
        if source.is_transparent:
            times[geometry.cells[cells_near_source(problem, name, partition.comm, geometry.points[geometry.cells])]] = 0
            continue
        cells = geometry.cells[geometry.boundaries[source.side][:, 0]]
        if source.centre is not None and source.diameter and problem.mesh.geometry is None:
            corners = geometry.points[cells] - source.centre
            gaps = np.maximum(np.maximum(corners.min(axis=1), -corners.max(axis=1)), 0)
            cells = cells[gaps.max(axis=1) <= 1.01 * source.half_width]
        times[cells] = 0
    return partition.minimum_over_ranks(times)


def _times_at_sensors(partition: LocalPartition, problem: Problem, plan: Plan) -> Array:
    """Return how long before the end each sensor's record stops, at the cells around it. Other points get infinity."""
    points, cells = partition.geometry.points, partition.geometry.cells
    sensors, deadlines = sensor_points(problem, plan.requirements.deadlines)
    tree = KDTree(points)
    tolerance = 1e-9 * np.ptp(partition.bounds, axis=0).max()
    distances = global_minimum(partition.comm, np.array(tree.query(sensors)[0])) + tolerance
    times = np.full(len(points), np.inf)
    for nearest, deadline in zip(tree.query_ball_point(sensors, distances), deadlines, strict=True):
        times[nearest] = np.minimum(times[nearest], max(problem.time.end - deadline, 0))
    times = partition.minimum_over_ranks(times)
    np.minimum.at(times, cells.ravel(), np.repeat(times[cells].min(axis=1), cells.shape[1]))
    return partition.minimum_over_ranks(times)


class LocalActiveRegion:
    """An `ActiveRegion` on the cells and nodes of this rank's `Space`. Constructing it is collective.

    Its methods allow for waves that are up to `speed_margin` times as fast as linear ones. `step` is Δt in seconds.
    """

    def __init__(self, region: ActiveRegion, space: Space) -> None:
        self._end, self._padding = region.end, region.padding

        def at_cells(times: Array) -> Array:
            # Cells and nodes are rounded alike, so that a node is active exactly as long as one of its cells.
            return space.redistribute(times.astype(np.float32))

        def at_nodes(cell_times: Array) -> Array:
            times = np.full(space.nodes, np.inf, dtype=np.float32)
            np.minimum.at(times, space.cell_nodes.ravel(), np.repeat(cell_times, space.cell_nodes.shape[1]))
            return times

        to_sensors = at_cells(region.time_to_sensors)
        self._cell_times = at_cells(region.arrival), to_sensors
        self._node_times = at_nodes(at_cells(region.neighbour_arrival)), at_nodes(to_sensors)
        self._invalid_before_end = at_nodes(at_cells(region.invalid_before_end))

    def spans(self, step: float, speed_margin: float) -> tuple[Array, Array]:
        """Return the steps at which the cells and the nodes enter and leave the region: (2, cells) and (2, nodes)."""
        padding = self._padding + step

        def in_steps(arrival: Array, to_sensors: Array) -> Array:
            enter = arrival.astype(float) / speed_margin - padding
            leave = self._end - to_sensors.astype(float) / speed_margin + padding + step
            return (np.array([enter, leave]) / step).clip(0, NEVER).astype(np.int32)

        return in_steps(*self._cell_times), in_steps(*self._node_times)

    def last_valid_level(self, step: float, speed_margin: float) -> Array:
        """Return the last level at which each node has the pressure that it would have if all cells were stepped."""
        times = self._end - self._invalid_before_end.astype(float) / speed_margin
        return np.rint(times / step).clip(0, NEVER).astype(np.int32)
