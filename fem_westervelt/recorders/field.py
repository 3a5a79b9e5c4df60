"""Gathering the final field, with what the recorders add to it."""

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from .recorder import Recorder
from .results import Field
from .snapshots import Snapshots


def gathered_field(model: DiscreteModel, recorders: list[Recorder], maps: dict[str, Array]) -> Field | None:
    """On rank 0; with `output.parallel`, each rank's own part. Collective."""
    space, apart = model.space, model.problem.output.parallel
    cells = space.cell_nodes[~space.in_layer]
    used = np.zeros(space.nodes, dtype=bool)
    used[cells] = True
    values = {"pressure": model.operators.with_axis(model.stepper.pressure), **maps}
    snapshots = next((own for own in recorders if isinstance(own, Snapshots)), None) or Snapshots(model)
    numbers = np.cumsum(used, dtype=np.int32) + ((0 if apart else model.comm.exscan(int(used.sum())) or 0) - 1)

    def joined(array: Array, axis: int = 0) -> Array:
        parts = model.comm.gather(array) if model.comm.size > 1 and not apart else None
        return np.concatenate(parts, axis) if parts else array

    field = Field(
        points=joined(space.points[used]),
        cells=joined(numbers[cells]),
        cell_type=space.cell_type,
        degree=space.degree,
        axisymmetric=space.domain.axisymmetric,
        values={name: joined(array[used].astype(float, copy=False)) for name, array in values.items()},
        snapshot_times=model.times[snapshots.levels],
        snapshots=joined(snapshots.arrays[:, used], axis=1),
        axis=model.problem.mesh.axis,
        rank=model.comm.rank if apart else None,
    )
    return field if apart or model.comm.rank == 0 else None
