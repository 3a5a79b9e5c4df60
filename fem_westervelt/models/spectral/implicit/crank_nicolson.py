"""The matrices of one Crank–Nicolson step, with the linear states eliminated. The notation is that of `fem.system`."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ....arrays import Sparse
from ....fem.compiling.product import SparseProduct
from ....fem.system import System
from ...stepping.inertia import PointInertia


class StepMatrices:
    """The step from the pressure p₀ and the linear states s₀ to p₁ and s₁. Brackets stack vectors:

        v = to_potential [p₀, F(p₀), s₀]
        left_side p₁ - mass F(p₁) = right_side [p₀, F(p₀), s₀, v] + Δt loads
        s₁ = update [p₀ + p₁, s₀]

    Here v is the part of Δt w at mid-step that does not depend on p₁. Forming it first applies the stiffness only once,
    however many terms the loss has. With an `inertia`, the masses are those of one of its steps.
    """

    def __init__(self, system: System, inertia: PointInertia | None) -> None:
        mass = inertia.matrix() if inertia else system.mass
        linear_mass = mass if inertia else system.linear_mass
        nodes, half_step, losses = system.space.nodes, system.step / 2, system.relaxations
        memory_states = system.state_offsets[-1]
        identity = sparse.eye_array(nodes, format="csr")
        viscosity = sparse.diags_array(system.space.by_medium([loss.viscosity for loss in losses]))
        w_from_memory = system.memory_matrix(identity, [loss.weights for loss in losses])
        w_from_states = sparse.hstack([w_from_memory, sparse.csr_array((nodes, system.states - memory_states))])

        # Substitute w = viscosity p + w_from_states s in the coupling. Its first rows are forces, and the rest rates.
        from_w = system.coupling[:, nodes : 2 * nodes]
        from_pressure = sparse.csr_array(system.coupling[:, :nodes] + from_w @ viscosity)
        from_states = sparse.csr_array(system.coupling[:, 2 * nodes :] + from_w @ w_from_states)

        # The states obey s' = dynamics s + excitation p.
        to_memory = system.memory_matrix(identity, [np.ones(len(loss.rates)) for loss in losses]).T
        rates = system.memory_matrix(sparse.csr_array(np.ones((1, nodes))), [loss.rates for loss in losses]).toarray()[
            0
        ]
        decay = sparse.diags_array(-rates, shape=(memory_states, system.states))
        dynamics = sparse.vstack([decay, from_states[nodes:]])
        excitation = sparse.vstack([to_memory, from_pressure[nodes:]])

        # At mid-step, s = resolvent s₀ + response (p₀ + p₁)/2.
        resolvent = _lower_triangular_inverse(sparse.eye_array(system.states) - half_step * dynamics)
        response = half_step * resolvent @ excitation
        w_from_pressure = viscosity + w_from_states @ response
        pressure_force = half_step * (from_pressure[:nodes] + from_states[:nodes] @ response)
        if inertia:
            pressure_force = pressure_force - half_step * inertia.matrix(inertia.stretch_gain)
        state_force = system.step * from_states[:nodes] @ resolvent

        stiffness, zero = system.operators.stiffness, sparse.csr_array((nodes, nodes))
        self.left_side = sparse.csr_array(linear_mass - pressure_force + half_step * stiffness @ w_from_pressure)
        self._matrices = (
            sparse.hstack([half_step * w_from_pressure, zero, system.step * w_from_states @ resolvent], format="csr"),
            sparse.hstack([linear_mass + pressure_force, -mass, state_force, -stiffness], format="csr"),
            sparse.hstack([response, 2 * resolvent - sparse.eye_array(system.states)], format="csr"),
        )
        self.to_potential, self.right_side, self.update = map(SparseProduct, self._matrices)
        self.interfaces = InterfaceStep(system, self.left_side, mass)

    @cached_property
    def transposed(self) -> list[SparseProduct]:
        """The transposes of `to_potential`, `right_side` and `update`."""
        return [SparseProduct(matrix.T) for matrix in self._matrices]


class InterfaceStep:
    """The step with the filters of `fem.interfaces`, whose states z follow the trapezoidal rule.

    With b the right-hand side of `StepMatrices`, loads included:

        left_side p₁ - mass F(p₁) = right_side [b, z₀],      z₁ = update [b, z₀, p₁, F(p₁)]

    The filters act on the whole residual of each copy, so they are exact for any mass matrix and any f.

    Attributes:
        states: The length of z. If it is 0, there is no `right_side` and no `update`.
        left_side, mass: The unfiltered matrices, with each row scaled by its filter's gain within one step.
    """

    def __init__(self, system: System, left_side: Sparse, mass: Sparse) -> None:
        filters, nodes, half_step = system.interfaces, system.space.nodes, system.step / 2
        self.states, self.left_side, self.mass = filters.rates.size, left_side, mass
        if not self.states:
            return
        resolvent = 1 / (1 + half_step * filters.rates)
        indices = np.arange(self.states), np.tile(filters.nodes, len(resolvent))
        response = sparse.csr_array(((resolvent * filters.residues).ravel(), indices), (self.states, nodes))
        output = sparse.csr_array(((system.step * resolvent).ravel(), indices), (self.states, nodes))
        decay = sparse.diags_array(2 * resolvent.ravel() - 1)
        gains = np.ones(nodes)
        gains[filters.nodes] = filters.direct + half_step * (resolvent * filters.residues).sum(axis=0)
        gain = sparse.diags_array(gains)
        self.left_side, self.mass = sparse.csr_array(gain @ left_side), sparse.csr_array(gain @ mass)
        self._matrices = (
            sparse.hstack([gain, -output.T], format="csr"),
            sparse.hstack([-response, decay, response @ left_side, -response @ mass], format="csr"),
        )
        self.right_side, self.update = map(SparseProduct, self._matrices)

    @cached_property
    def transposed(self) -> list[SparseProduct]:
        """The transposes of `right_side` and `update`."""
        return [SparseProduct(matrix.T) for matrix in self._matrices]


def _lower_triangular_inverse(matrix: Sparse) -> Sparse:
    """Return the inverse as a Neumann series, which ends after a few terms because the states form short chains."""
    inverse = term = sparse.diags_array(1 / matrix.diagonal()).tocsr()
    factor = sparse.csr_array(-term @ sparse.tril(matrix, -1))
    while (term := factor @ term).nnz:
        inverse = inverse + term
    return inverse
