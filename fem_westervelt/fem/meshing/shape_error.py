"""How far the boundary of a mesh may lie from the smooth one that was drawn.

Raising the degree does not reveal this error, yet a reconstruction from final-time data amplifies it greatly.
"""

from dataclasses import replace

import numpy as np

from ...physics.mesh import Geometry, Mesh
from .. import reference

_CORNER = 0.5  # radians; a sharper kink is meant


def swollen(mesh: Mesh) -> Geometry:
    """A mesh file's cells, enlarged by as much as the kinks between its facets say that they cut off."""
    geometry = mesh.geometry
    assert geometry
    if geometry.dimension == 1:
        return geometry
    kind, facets = geometry.cell_type, reference.exterior_facets(geometry.cell_type, geometry.cells)
    vertices = reference.facet_nodes(kind, geometry.cells, facets)
    normals = np.zeros((*vertices.shape, geometry.dimension))
    for facet, own in enumerate(reference.facet_vertices(kind)):
        chosen = facets[:, 1] == facet
        corners = geometry.points[geometry.cells[facets[chosen, 0]]]
        jacobians = reference.jacobians(kind, geometry.order, corners, reference.vertices(kind)[own])
        normals[chosen] = reference.inward_normal(kind, facet) @ reference.inverse_and_size(jacobians)[0]
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    means = np.zeros_like(geometry.points)
    np.add.at(means, vertices, normals / np.bincount(vertices.ravel())[vertices, None])
    kinks = 2 * np.linalg.norm(normals - means[vertices], axis=-1)
    sizes = np.linalg.norm(np.ptp(geometry.points[vertices], axis=1), axis=1, keepdims=True)
    # The mean gap between an arc and its chord, or the polynomial through even points of it.
    gap = np.mean(np.where(kinks < _CORNER, kinks, 0) * sizes) / (12 if geometry.order == 1 else 60)

    centre = mesh.corners.mean(axis=0) * (np.arange(2) != mesh.radial if mesh.axisymmetric else 1)
    factor = 1 + gap / np.abs(mesh.corners - centre).max()
    return replace(geometry, points=centre + factor * (geometry.points - centre)).measured()
