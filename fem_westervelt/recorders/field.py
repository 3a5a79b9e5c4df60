"""The final field of a run, gathered from the ranks with the recorders' maps and snapshots."""

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from .averaging import physical_nodes
from .results import Field
from .snapshots import Snapshots


def gather_field(model: DiscreteModel, maps: dict[str, Array], snapshots: Snapshots | None) -> Field | None:
    """Return the field outside the absorbing layers on rank 0, and None on the other ranks. Collective.

    With `output.parallel`, every rank gets its local part instead.
    """
    space, comm, distributed = model.space, model.comm, model.problem.output.parallel
    snapshots = snapshots or Snapshots(model)
    values = {"pressure": model.operators.with_axis(model.stepper.pressure), **maps}
    physical = physical_nodes(space)
    first_number = 0 if distributed else comm.exscan(int(physical.sum())) or 0
    node_numbers = np.cumsum(physical, dtype=np.int32) + (first_number - 1)

    def gathered(array: Array, axis: int = 0) -> Array:
        parts = comm.gather(array) if comm.size > 1 and not distributed else None
        return np.concatenate(parts, axis) if parts else array

    geometry = space.mesh.geometry
    cell_points = geometry.dofmaps[0][~space.in_layer]
    mesh_points, mesh_cells = np.unique(cell_points, return_inverse=True)
    first_point = 0 if distributed else comm.exscan(len(mesh_points)) or 0

    field = Field(
        points=gathered(space.points[physical]),
        cells=gathered(node_numbers[space.cell_nodes[~space.in_layer]]),
        cell_type=space.cell_type,
        degree=space.degree,
        axisymmetric=space.domain.axisymmetric,
        values={name: gathered(array[physical].astype(float, copy=False)) for name, array in values.items()},
        snapshot_times=model.times[snapshots.levels],
        snapshots=gathered(snapshots.arrays[:, physical], axis=1),
        axis=model.problem.mesh.axis,
        rank=comm.rank if distributed else None,
        mesh_points=gathered(geometry.x[mesh_points, : space.dimension]),
        mesh_cells=gathered((first_point + mesh_cells.reshape(cell_points.shape)).astype(np.int32)),
        mesh_point_numbers=gathered(np.asarray(geometry.input_global_indices, dtype=np.int64)[mesh_points]),
        mesh_order=space.order,
    )
    return field if distributed or comm.rank == 0 else None
