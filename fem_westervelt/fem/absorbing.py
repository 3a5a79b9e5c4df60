"""The perfectly matched layer, as extra linear states.

In the layer, coordinate i is stretched by sᵢ = 1 + σᵢ/z, where z is the Laplace variable plus a small shift.
The mass gains the factor s₁s₂s₃, and the flux along axis i the factor sⱼsₖ/sᵢ. Around an axis of
revolution the third stretch is that of the radius itself.

The explicit stepper applies the same filters inside its kernel. Here they are sparse matrices.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse
from . import reference
from .space import Space


@dataclass(frozen=True, eq=False)
class MatchedLayer:
    """a' = dynamics a + from_pressure p + from_w w, and force = force_of_states a + force_of_pressure p."""

    dynamics: Sparse
    from_pressure: Sparse
    from_w: Sparse
    force_of_states: Sparse
    force_of_pressure: Sparse


class _Chains:
    """Collects the states. Each chain is a run of first-order filters, every one fed by the one before."""

    def __init__(self, nodes: int) -> None:
        self.nodes, self.count = nodes, 0
        self.rates: list[Array] = [np.zeros(0)]
        self.links: list[Array] = [np.zeros((2, 0), dtype=int)]
        self.inputs: dict[str, list[Sparse]] = {name: [sparse.csr_array((0, nodes))] for name in ("p", "w")}
        self.outputs: list[Sparse] = [sparse.csr_array((0, nodes))]

    def add(self, rates: Array, output: Sparse, fed_by: Array | None = None, **inputs: Sparse) -> Array:
        """Add states that decay at `rates`; `output` has a row of forces for each. Returns their numbers."""
        numbers = self.count + np.arange(len(rates))
        self.count += len(rates)
        self.rates.append(rates)
        self.outputs.append(sparse.csr_array(output))
        if fed_by is not None:
            self.links.append(np.array([numbers, fed_by]))
        for name, rows in self.inputs.items():
            rows.append(inputs.get(name, sparse.csr_array((len(rates), self.nodes))))
        return numbers


def matched_layer(
    space: Space, cells: Array, lumped: bool, mass: Sparse, density: Array, speed: float, shift: float
) -> MatchedLayer:
    """Args:
    cells: All of the layers' cells, or none.
    mass: Weighted by 1/ρc².
    density: Of each medium.
    speed: The greatest sound speed.
    shift: A rate in 1/s that keeps the states bounded under a steady flow.
    """
    chains = _Chains(space.nodes)
    points, weights = reference.cell_rule(space.cell_type, space.degree, lumped)
    basis = reference.tabulate(space.element, points)
    mass_terms = [sparse.csr_array((space.nodes, space.nodes))] * 3
    for chunk in np.array_split(cells, 1 + len(cells) * basis.size // 2**22) if len(cells) else ():
        inverse, volume = space.metric(chunk, points)
        volume = (volume * weights / density[space.medium[chunk], None]).ravel()
        sigma = space.domain.damping(space.positions(chunk, points).reshape(len(volume), -1), speed)
        live = np.flatnonzero(sigma.any(axis=1) & (volume > 0))
        for axis in range(space.dimension):
            derivative = np.einsum("cqj,jqn->cqn", inverse[..., axis], basis[1:]).reshape(len(volume), -1)
            gradient = space.rows(np.repeat(chunk, len(points))[live], derivative[live])
            own, (first, second) = sigma[live, axis], np.delete(sigma[live], axis, axis=1).T
            force = sparse.csr_array(sparse.diags_array(-volume[live]) @ gradient)
            once = chains.add(own + shift, sparse.diags_array(first + second - own) @ force, w=gradient)
            both = np.flatnonzero(first * second)
            chains.add(
                np.full(len(both), shift),
                sparse.diags_array((first * second)[both]) @ force[both],
                once[both],
            )

    if len(cells):
        roots = [sparse.diags_array(np.sqrt(term)) for term in stretch_of_mass(space, space.points, speed)]
        mass_terms = [sparse.csr_array(root @ mass @ root) for root in roots]
        # State k is p / zᵏ, and the force is minus the sum of term k times that state's rate of change.
        numbers = np.zeros(space.nodes, dtype=int)
        for k, term in enumerate(mass_terms):
            nodes = np.flatnonzero(roots[k].diagonal())
            force = (shift * term - mass_terms[k + 1] if k < 2 else shift * term)[nodes]
            feed = {"fed_by": numbers[nodes]} if k else {"p": sparse.eye_array(space.nodes, format="csr")[nodes]}
            numbers[nodes] = chains.add(np.full(len(nodes), shift), force, **feed)

    links = np.concatenate(chains.links, axis=1)
    feeding = sparse.csr_array((np.ones(links.shape[1]), tuple(links.astype(np.int32))), (chains.count,) * 2)
    return MatchedLayer(
        dynamics=feeding - sparse.diags_array(np.concatenate(chains.rates)),
        from_pressure=sparse.vstack(chains.inputs["p"], format="csr"),
        from_w=sparse.vstack(chains.inputs["w"], format="csr"),
        force_of_states=sparse.vstack(chains.outputs, format="csr").T.tocsr(),
        force_of_pressure=-mass_terms[0],
    )


def stretch_of_mass(space: Space, points: Array, speed: float) -> Array:
    """The coefficients of 1/z, 1/z² and 1/z³ in s₁s₂s₃, shape (3, points)."""
    x, y, z = space.domain.damping(points, speed).T
    return np.array([x + y + z, x * y + y * z + z * x, x * y * z])
