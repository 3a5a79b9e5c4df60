"""The matrices of one Crank–Nicolson step, with the linear states eliminated."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ....arrays import Sparse
from ....fem.compiling.product import Product
from ....fem.system import System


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
    """The filters of `fem.interfaces` over one step, by the trapezoid rule. With their states z and the right side b:

        new p₁ - mass F(p₁) = right_side [b, z₀],      z₁ = update [b, z₀, p₁, F(p₁)]

    They act on each copy's whole residual, so they are exact for any mass matrix and any f.

    Attributes:
        new, mass: Those of the step, with each row scaled by what its filter passes within a step.
    """

    def __init__(self, system: System, new: Sparse) -> None:
        filters, nodes, half = system.interfaces, system.space.nodes, system.step / 2
        self.states, self.new, self.mass = filters.rates.size, new, system.mass
        if not self.states:
            return
        slow = 1 / (1 + half * filters.rates)
        places = np.arange(self.states), np.tile(filters.nodes, len(slow))
        feed, output = (
            sparse.csr_array((values.ravel(), places), (self.states, nodes))
            for values in (slow * filters.residues, system.step * slow)
        )
        passed = np.ones(nodes)
        passed[filters.nodes] = filters.direct + half * (slow * filters.residues).sum(axis=0)
        scale, kept = sparse.diags_array(passed), sparse.diags_array(2 * slow.ravel() - 1)
        self.new, self.mass = sparse.csr_array(scale @ new), sparse.csr_array(scale @ system.mass)
        self._matrices = (
            sparse.hstack([scale, -output.T], format="csr"),
            sparse.hstack([-feed, kept, feed @ new, -feed @ system.mass], format="csr"),
        )
        self.right_side, self.update = map(Product, self._matrices)

    @cached_property
    def transposed(self) -> list[Product]:
        """Of `right_side` and `update`."""
        return [Product(matrix.T) for matrix in self._matrices]


def _triangular_inverse(matrix: Sparse) -> Sparse:
    """The states form short chains, so the Neumann series ends after a few terms."""
    inverse = term = sparse.diags_array(1 / matrix.diagonal()).tocsr()
    factor = sparse.csr_array(-term @ sparse.tril(matrix, -1))
    while (term := factor @ term).nnz:
        inverse = inverse + term
    return inverse
