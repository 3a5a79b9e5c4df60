"""Estimating how far the boundary of a mesh lies from the smooth one that was drawn.

Raising the degree does not reveal this error, yet a reconstruction from final-time data amplifies it greatly.
"""

import numpy as np

from ...parallel import Communicator, global_sum
from ...physics.mesh import Geometry, Mesh
from .. import reference
from .collectives import MatchingRows
from .local_partition import LocalPartition, global_geometry, local_partition_of

_CORNER_ANGLE = 0.5  # A kink of more radians than this between two facets is taken to be a real corner.


def enlarged_by_shape_error(mesh: Mesh, comm: Communicator) -> Geometry:
    """Return a mesh file's geometry, enlarged by the mean gap between its facets and a smooth boundary. Collective."""
    assert mesh.geometry
    if mesh.dimension == 1:
        return mesh.geometry
    partition = local_partition_of(mesh.geometry, comm)
    centre = mesh.corners.mean(axis=0)
    if mesh.axisymmetric:
        centre[mesh.radial] = 0
    factor = 1 + _mean_gap(partition) / np.abs(mesh.corners - centre).max()
    return global_geometry(partition.with_geometry(points=centre + factor * (partition.geometry.points - centre)))


def _mean_gap(partition: LocalPartition) -> float:
    """Return the mean distance in metres of the facets from a smooth boundary, judged by the kinks between them."""
    geometry, cell_type = partition.geometry, partition.geometry.cell_type
    facets = partition.exterior_facets()
    vertices = reference.vertices_of_facets(cell_type, geometry.cells, facets)
    normals = np.zeros((*vertices.shape, geometry.dimension))
    for facet, corners in enumerate(reference.facet_vertices(cell_type)):
        chosen = facets[:, 1] == facet
        nodes = geometry.points[geometry.cells[facets[chosen, 0]]]
        jacobians = reference.jacobians(cell_type, geometry.order, nodes, reference.vertices(cell_type)[corners])
        normals[chosen] = reference.inward_normal(cell_type, facet) @ reference.inverse_and_volume(jacobians)[0]
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    matches = MatchingRows(partition.comm, partition.point_numbers[vertices].reshape(-1, 1))
    mean_normals = matches.sum(normals.reshape(-1, geometry.dimension)) / matches.sum(np.ones((vertices.size, 1)))
    angles = 2 * np.linalg.norm(normals - mean_normals.reshape(normals.shape), axis=-1)
    angles = np.where(angles < _CORNER_ANGLE, angles, 0)
    sizes = np.linalg.norm(np.ptp(geometry.points[vertices], axis=1), axis=1, keepdims=True)
    angle_times_size, count = global_sum(partition.comm, np.array([np.sum(angles * sizes), angles.size]))
    # The divisor gives the mean gap between an arc and its chord, or the polynomial through equispaced points of it.
    return angle_times_size / count / (12 if geometry.order == 1 else 60)
