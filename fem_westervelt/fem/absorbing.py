"""The perfectly matched layer, written as auxiliary linear states.

In the layer, coordinate i is stretched by sᵢ = 1 + σᵢ/z, where z is the Laplace variable plus a small shift.
The mass gains the factor s₁s₂s₃, and the flux along axis i the factor sⱼsₖ/sᵢ. Around an axis of
revolution the third stretch is that of the radius itself.

Here the states' equations are sparse matrices. The explicit stepper's kernel can apply the same filters itself.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse
from . import reference
from .space import Space

_ENTRIES_PER_CHUNK = 2**22  # This bounds the temporary arrays of basis gradients.


@dataclass(frozen=True, eq=False)
class MatchedLayer:
    """The equations of the layer's states a, and the force that they exert on the nodes.

    a' = dynamics a + from_pressure p + from_w w,      force = force_of_states a + force_of_pressure p
    """

    dynamics: Sparse
    from_pressure: Sparse
    from_w: Sparse
    force_of_states: Sparse
    force_of_pressure: Sparse


class _Filters:
    """Collects first-order filters a' = -rate a + input, where the input is linear in p or w, or is another filter."""

    def __init__(self, nodes: int) -> None:
        self._nodes = nodes
        self._count = 0
        self._rates: list[Array] = [np.zeros(0)]
        self._links: list[Array] = [np.zeros((2, 0), dtype=int)]
        self._inputs: dict[str, list[Sparse]] = {name: [sparse.csr_array((0, nodes))] for name in ("p", "w")}
        self._forces: list[Sparse] = [sparse.csr_array((0, nodes))]

    def add(self, rates: Array, forces: Sparse, fed_by: Array | None = None, **inputs: Sparse) -> Array:
        """Add a state for each rate, and return their numbers. The matrices have a row for each new state."""
        numbers = self._count + np.arange(len(rates))
        self._count += len(rates)
        self._rates.append(rates)
        self._forces.append(sparse.csr_array(forces))
        if fed_by is not None:
            self._links.append(np.array([numbers, fed_by]))
        for name, rows in self._inputs.items():
            rows.append(inputs.get(name, sparse.csr_array((len(rates), self._nodes))))
        return numbers

    def as_layer(self, force_of_pressure: Sparse) -> MatchedLayer:
        links = np.concatenate(self._links, axis=1)
        feeding = sparse.csr_array((np.ones(links.shape[1]), tuple(links.astype(np.int32))), (self._count,) * 2)
        return MatchedLayer(
            dynamics=feeding - sparse.diags_array(np.concatenate(self._rates)),
            from_pressure=sparse.vstack(self._inputs["p"], format="csr"),
            from_w=sparse.vstack(self._inputs["w"], format="csr"),
            force_of_states=sparse.vstack(self._forces, format="csr").T.tocsr(),
            force_of_pressure=force_of_pressure,
        )


def matched_layer(
    space: Space,
    cells: Array,
    lumped: bool,
    mass: Sparse | None,
    density: Callable[[Array, Array], Array],
    speed: float,
    shift: float,
) -> MatchedLayer:
    """Assemble the layer's matrices.

    Args:
        cells: All local cells of the layers, or none.
        mass: The mass matrix, weighted by 1/ρc². With None, the stretch of the mass is left to the caller.
        density: Returns the density at some positions, given the medium of each.
        speed: The greatest sound speed.
        shift: The frequency shift in 1/s, which keeps the states bounded under a steady flow.
    """
    filters = _Filters(space.nodes)
    if not len(cells):
        return filters.as_layer(sparse.csr_array((space.nodes, space.nodes)))

    # The flux gains sⱼsₖ/sᵢ - 1 = (σⱼ + σₖ - σᵢ + σⱼσₖ/z) / (z + σᵢ), which is two filters in series at each point.
    points, weights = reference.cell_rule(space.cell_type, space.degree, lumped)
    basis = reference.tabulate(space.element, points)
    for chunk in np.array_split(cells, 1 + len(cells) * basis.size // _ENTRIES_PER_CHUNK):
        inverse, volume = space.metric(chunk, points)
        positions = space.positions(chunk, points).reshape(-1, space.dimension)
        volume = (volume * weights).ravel() / density(positions, np.repeat(space.medium[chunk], len(points)))
        sigma = space.domain.damping(positions, speed)
        damped = np.flatnonzero(sigma.any(axis=1) & (volume > 0))
        for axis in range(space.dimension):
            derivative = np.einsum("cqj,jqn->cqn", inverse[..., axis], basis[1:]).reshape(len(volume), -1)
            gradient = space.point_matrix(np.repeat(chunk, len(points))[damped], derivative[damped])
            force = sparse.csr_array(sparse.diags_array(-volume[damped]) @ gradient)
            sigma_i = sigma[damped, axis]
            sigma_j, sigma_k = np.delete(sigma[damped], axis, axis=1).T
            first = filters.add(sigma_i + shift, sparse.diags_array(sigma_j + sigma_k - sigma_i) @ force, w=gradient)
            product = sigma_j * sigma_k
            corner = np.flatnonzero(product)
            filters.add(np.full(len(corner), shift), sparse.diags_array(product[corner]) @ force[corner], first[corner])

    if mass is None:
        return filters.as_layer(sparse.csr_array((space.nodes, space.nodes)))

    # For the mass, state k is p / zᵏ⁺¹, and the force is minus the sum of term k times that state's rate of change.
    roots = [sparse.diags_array(np.sqrt(term)) for term in stretch_of_mass(space, space.points, speed)]
    mass_terms = [sparse.csr_array(root @ mass @ root) for root in roots]
    previous = np.zeros(space.nodes, dtype=int)
    for k, term in enumerate(mass_terms):
        nodes = np.flatnonzero(roots[k].diagonal())
        rates = np.full(len(nodes), shift)
        force = (shift * term - mass_terms[k + 1] if k < 2 else shift * term)[nodes]
        if k == 0:
            previous[nodes] = filters.add(rates, force, p=sparse.eye_array(space.nodes, format="csr")[nodes])
        else:
            previous[nodes] = filters.add(rates, force, fed_by=previous[nodes])
    return filters.as_layer(-mass_terms[0])


def stretch_of_mass(space: Space, points: Array, speed: float) -> Array:
    """Return the coefficients of 1/z, 1/z² and 1/z³ in s₁s₂s₃, shape (3, points)."""
    x, y, z = space.domain.damping(points, speed).T
    return np.array([x + y + z, x * y + y * z + z * x, x * y * z])
