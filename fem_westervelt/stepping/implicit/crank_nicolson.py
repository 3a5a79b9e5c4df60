"""The matrices of one Crank–Nicolson step, with the linear states eliminated."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse
from ...fem.compiling.product import Product
from ...fem.system import System


class StepMatrices:
    """From (p₀, s₀) to (p₁, s₁), with v = to_flux [p₀, F(p₀), s₀]:

        new p₁ - mass F(p₁) = right_side [p₀, F(p₀), s₀, v] + step · loads,      s₁ = update [p₀ + p₁, s₀]

    Going through v applies the stiffness once, however many terms the memory has.
    """

    def __init__(self, system: System) -> None:
        nodes, half, losses = system.space.nodes, system.step / 2, system.relaxations
        memory, layer = system.offsets[-1], system.states - system.offsets[-1]
        identity = sparse.eye_array(nodes, format="csr")
        viscosity = sparse.diags_array(system.space.by_medium([loss.viscosity for loss in losses]))
        no_layer = sparse.csr_array((nodes, layer))
        w_of_states = sparse.hstack([system.times_memory(identity, [loss.weights for loss in losses]), no_layer])

        of_w = system.coupling[:, nodes : 2 * nodes]
        of_pressure = sparse.csr_array(system.coupling[:, :nodes] + of_w @ viscosity)
        of_states = sparse.csr_array(system.coupling[:, 2 * nodes :] + of_w @ w_of_states)
        spread = system.times_memory(identity, [np.ones(len(loss.rates)) for loss in losses]).T
        decay = system.times_memory(sparse.csr_array(np.ones((1, nodes))), [loss.rates for loss in losses]).toarray()[0]
        dynamics = sparse.vstack([sparse.diags_array(-decay, shape=(memory, system.states)), of_states[nodes:]])

        # At mid-step, s = middle s₀ + feed (p₀ + p₁)/2.
        middle = _triangular_inverse(sparse.eye_array(system.states) - half * dynamics)
        feed = half * middle @ sparse.vstack([spread, of_pressure[nodes:]])
        stiffness, w_of_pressure = system.operators.stiffness, viscosity + w_of_states @ feed
        other_force = half * (of_pressure[:nodes] + of_states[:nodes] @ feed)
        self.new = sparse.csr_array(system.linear_mass - other_force + half * stiffness @ w_of_pressure)
        self._matrices = (
            sparse.hstack(
                [half * w_of_pressure, sparse.csr_array((nodes, nodes)), system.step * w_of_states @ middle],
                format="csr",
            ),
            sparse.hstack(
                [system.linear_mass + other_force, -system.mass, system.step * of_states[:nodes] @ middle, -stiffness],
                format="csr",
            ),
            sparse.hstack([feed, 2 * middle - sparse.eye_array(system.states)], format="csr"),
        )
        self.interfaces = InterfaceStep(system, self.new)
        self.to_flux, self.right_side, self.update = map(Product, self._matrices)

    @cached_property
    def transposed(self) -> list[Product]:
        """Of `to_flux`, `right_side` and `update`."""
        return [Product(matrix.T) for matrix in self._matrices]


class InterfaceStep:
    """The filters of `fem.interfaces` over one step, by the trapezoid rule.

    They act on a copy's whole residual, new p₁ - mass F(p₁) - right side, so they are exact for any mass matrix and f.
    Their states have the shape (poles, nodes), followed by that of any columns.

    Attributes:
        new, mass: Those of the step, with the rows scaled by what the filters pass within a step.
    """

    def __init__(self, system: System, new: Sparse) -> None:
        filters, half = system.interfaces, system.step / 2
        slow = 1 / (1 + half * filters.rates)
        self.nodes, self.shape = filters.nodes, filters.rates.shape
        self._kept, self._fed, self._output = 2 * slow - 1, slow * filters.residues, system.step * slow
        self._passed = filters.direct + half * self._fed.sum(axis=0)
        self._new_rows, self._mass_rows = new[self.nodes], system.mass[self.nodes]
        self.new, self.mass = new, system.mass
        if len(self.nodes):
            scale = np.ones(system.space.nodes)
            scale[self.nodes] = self._passed
            self.new, self.mass = (sparse.csr_array(sparse.diags_array(scale) @ rows) for rows in (new, system.mass))
        self._residual = Product(sparse.hstack([self._new_rows, -self._mass_rows], format="csr"))

    def filter(self, right_side: Array, states: Array) -> Array:
        """Filter the right side in place, and return what it was at the interfaces."""
        unfiltered = right_side[self.nodes]
        right_side[self.nodes] = (self._passed * unfiltered.T).T - np.einsum("kn,kn...->n...", self._output, states)
        return unfiltered

    def advance(self, states: Array, unfiltered: Array, pressure: Array, integral: Array) -> None:
        """Move the states on in place, given the step's solution."""
        residual = self._residual @ np.concatenate([pressure, integral]) - unfiltered
        states[:] = (self._kept.T * states.T + self._fed.T * residual.T[..., None]).T

    def advance_transposed(self, states: Array, f: Array) -> tuple[Array, Array]:
        """From the derivative by the new states, return those by the residual and by the new pressure."""
        of_residual = (self._fed * states).sum(axis=0)
        return of_residual, of_residual @ self._new_rows - f * (of_residual @ self._mass_rows)

    def filter_transposed(self, force: Array, states: Array, of_residual: Array) -> None:
        """Take the derivatives by the filtered right side and by the states back to the start of the step, in place."""
        states[:] = self._kept * states - self._output * force[self.nodes]
        force[self.nodes] = self._passed * force[self.nodes] - of_residual


def _triangular_inverse(matrix: Sparse) -> Sparse:
    """The states form short chains, so the Neumann series ends after a few terms."""
    inverse = term = sparse.diags_array(1 / matrix.diagonal()).tocsr()
    factor = sparse.csr_array(-term @ sparse.tril(matrix, -1))
    while (term := factor @ term).nnz:
        inverse = inverse + term
    return inverse
