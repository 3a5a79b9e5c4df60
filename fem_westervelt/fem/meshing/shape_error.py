"""How far the boundary of a mesh may lie from the smooth one that was drawn.

Raising the degree does not reveal this error, yet a reconstruction from final-time data amplifies it greatly.
"""

import numpy as np

from ...parallel import Communicator, summed
from ...physics.mesh import Geometry, Mesh
from .. import reference
from .collectives import Alike
from .local_partition import part_of, whole_of

_CORNER = 0.5  # radians; a sharper kink is meant


def swollen(mesh: Mesh, comm: Communicator) -> Geometry:
    """A mesh file's cells, enlarged by as much as the kinks between its facets say that they cut off. Collective."""
    assert mesh.geometry
    if mesh.dimension == 1:
        return mesh.geometry
    patch = part_of(mesh.geometry, comm)
    geometry, kind, facets = patch.geometry, patch.geometry.cell_type, patch.exterior_facets()
    vertices = reference.facet_nodes(kind, geometry.cells, facets)
    normals = np.zeros((*vertices.shape, geometry.dimension))
    for facet, own in enumerate(reference.facet_vertices(kind)):
        chosen = facets[:, 1] == facet
        corners = geometry.points[geometry.cells[facets[chosen, 0]]]
        jacobians = reference.jacobians(kind, geometry.order, corners, reference.vertices(kind)[own])
        normals[chosen] = reference.inward_normal(kind, facet) @ reference.inverse_and_size(jacobians)[0]
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    alike = Alike(comm, patch.point_numbers[vertices].reshape(-1, 1))
    means = alike.sum(normals.reshape(-1, mesh.dimension)) / alike.sum(np.ones((vertices.size, 1)))
    kinks = 2 * np.linalg.norm(normals - means.reshape(normals.shape), axis=-1)
    sizes = np.linalg.norm(np.ptp(geometry.points[vertices], axis=1), axis=1, keepdims=True)
    # The mean gap between an arc and its chord, or the polynomial through even points of it.
    gaps, count = summed(comm, np.array([np.sum(np.where(kinks < _CORNER, kinks, 0) * sizes), kinks.size]))
    gap = gaps / count / (12 if geometry.order == 1 else 60)

    centre = mesh.corners.mean(axis=0) * (np.arange(2) != mesh.radial if mesh.axisymmetric else 1)
    factor = 1 + gap / np.abs(mesh.corners - centre).max()
    return whole_of(patch.with_geometry(points=centre + factor * (geometry.points - centre)))
