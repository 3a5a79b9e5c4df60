"""The nodes on the axis of revolution, where the lumped mass vanishes.

Without mass, their equation is (K w)ᵢ = 0, which on straight cells says ∂w/∂r = 0. The lumped quadrature
couples no two of them, so each follows from its neighbours off the axis, and the step is not shortened.
"""

import numpy as np
from scipy import sparse

from ..arrays import Sparse
from . import reference
from .space import Space

_ROUNDING = 1e-10  # of a weight; on straight cells all but one line's are no more than that


def axis_values(space: Space, lumped: bool) -> Sparse:
    """The matrix whose rows give the massless nodes from the others; the other rows are empty."""
    shape = (space.nodes, space.nodes)
    if not (lumped and space.domain.axisymmetric):
        return sparse.csr_array(shape)
    on_axis = space.points[:, space.domain.radial] < 1e-9 * space.bounds[1, space.domain.radial]
    cells = np.flatnonzero(on_axis[space.cell_nodes].any(axis=1))
    points, weights = reference.cell_rule(space.cell_type, space.degree, lumped=True)
    inverse, volume = space.metric(cells, points)
    gradient = inverse.swapaxes(2, 3) @ reference.tabulate(space.element, points)[1:].swapaxes(0, 1)
    shape_of_rows = len(cells), len(points) * space.dimension, space.element.dim
    weighted = (gradient * (volume * weights)[..., None, None]).reshape(shape_of_rows)
    stiffness = weighted.swapaxes(1, 2) @ gradient.reshape(shape_of_rows)
    cell, node = np.nonzero(on_axis[space.cell_nodes[cells]])
    target = space.cell_nodes[cells[cell], node]
    placed = sparse.csr_array((np.ones(len(target)), (target, np.arange(len(target)))), (space.nodes, len(target)))
    rows = placed @ space.rows(cells[cell], stiffness[cell, node])
    scale = np.divide(-1, rows.diagonal(), out=np.zeros(space.nodes), where=on_axis)
    result = sparse.csr_array(sparse.diags_array(scale) @ rows @ sparse.diags_array(1.0 * ~on_axis))
    result.data[np.abs(result.data) < _ROUNDING] = 0
    result.eliminate_zeros()
    return result
