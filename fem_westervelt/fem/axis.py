"""Eliminating the nodes on the axis of revolution, where the lumped mass vanishes.

Without mass, their equation is (K w)ᵢ = 0, which on straight cells says ∂w/∂r = 0. The lumped quadrature
couples no two of them, so each follows from its neighbours off the axis, and the time step is not shortened.
"""

import numpy as np
from scipy import sparse

from ..arrays import Sparse
from . import reference
from .space import Space

# Smaller weights are rounding errors. On straight cells, that leaves only the nodes on one radial line.
_NEGLIGIBLE_WEIGHT = 1e-10


def axis_matrix(space: Space, lumped: bool) -> Sparse:
    """Return the square matrix whose rows give the massless nodes from the others. All other rows are empty."""
    if not (lumped and space.domain.axisymmetric):
        return sparse.csr_array((space.nodes, space.nodes))
    on_axis = space.points[:, space.domain.radial] < 1e-9 * space.bounds[1, space.domain.radial]
    cells = np.flatnonzero(on_axis[space.cell_nodes].any(axis=1))
    points, weights = reference.cell_rule(space.cell_type, space.degree, lumped=True)
    inverse, volume = space.metric(cells, points)
    gradient = inverse.swapaxes(2, 3) @ reference.tabulate(space.element, points)[1:].swapaxes(0, 1)
    shape = len(cells), len(points) * space.dimension, space.element.dim
    weighted = (gradient * (volume * weights)[..., None, None]).reshape(shape)
    cell_stiffness = weighted.swapaxes(1, 2) @ gradient.reshape(shape)

    cell, local_node = np.nonzero(on_axis[space.cell_nodes[cells]])
    nodes = space.cell_nodes[cells[cell], local_node]
    assembly = sparse.csr_array((np.ones(len(nodes)), (nodes, np.arange(len(nodes)))), (space.nodes, len(nodes)))
    stiffness_rows = assembly @ space.point_matrix(cells[cell], cell_stiffness[cell, local_node])
    scale = np.divide(-1, stiffness_rows.diagonal(), out=np.zeros(space.nodes), where=on_axis)
    result = sparse.csr_array(sparse.diags_array(scale) @ stiffness_rows @ sparse.diags_array(1.0 * ~on_axis))
    result.data[np.abs(result.data) < _NEGLIGIBLE_WEIGHT] = 0
    result.eliminate_zeros()
    return result
