"""The semi-discrete system that both steppers advance.

With F = ∫f, and linear states s that hold each medium's ξ (see `physics.damping`) and the matched layer:

    d/dt [linear_mass p - mass F(p)] = -K w + (coupling [p, w, s])[:nodes] + loads,   added over copies
    w = viscosity p + Σ weightⱼ ξⱼ,    ξⱼ' = p - rateⱼ ξⱼ,    (layer states)' = (coupling [p, w, s])[nodes:]

Before they are added, the copies between media of different loss pass through the filters of `fem.interfaces`.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse
from ..physics.problem import Problem
from ..planning.plan import Plan
from .absorbing import stretch_of_mass
from .interfaces import interface_filters
from .operators import Operators


class System:
    """The operators, weighted by the problem's materials. Construction is collective.

    Attributes:
        relaxations: The loss of each medium.
        states: The number of linear states.
        state_offsets: Where each medium's ξ start among the states, and then where the layer's do. A medium's have the
            shape (terms, its nodes).
        real_density: Whether loss acts on the compressibility; see `Plan`.
    """

    def __init__(self, operators: Operators, problem: Problem, plan: Plan) -> None:
        self.operators, self.problem, self.space = operators, problem, operators.space
        self.step = problem.time.end / plan.steps
        self.real_density = plan.real_density
        self.relaxations = losses = [plan.loss(medium, problem.time.end) for medium in problem.media]
        node_counts = [nodes.stop - nodes.start for nodes in self.space.medium_slices]
        self.state_offsets = [0, *np.cumsum(np.multiply(node_counts, [len(loss.rates) for loss in losses])).tolist()]
        self.mass = self._scaled(operators.mass, [1 / (medium.rho * medium.sound_speed**2) for medium in problem.media])
        self.interfaces = interface_filters(self.space, self.mass.diagonal(), operators.fixed, losses, plan, self.step)

        # An impedance acts on w_t = viscosity p_t + Σ weightⱼ (p - rateⱼ ξⱼ).
        robin, admittance = self._boundary_matrices()
        self._admittance = admittance
        viscous = self._scaled(admittance, [loss.viscosity for loss in losses])
        self.linear_mass = self.mass + viscous if viscous.nnz else self.mass
        force_of_pressure = self._scaled(admittance, [-loss.weights.sum() for loss in losses])
        force_of_memory = self.memory_matrix(admittance, [loss.weights * loss.rates for loss in losses])

        layer = operators.matched_layer(problem, self.mass)
        self.states = self.state_offsets[-1] + layer.dynamics.shape[0]
        reduced = operators.eliminate_axis
        force_of_pressure = reduced(force_of_pressure + layer.force_of_pressure)
        force = sparse.hstack([force_of_pressure, reduced(-robin), force_of_memory, layer.force_of_states])
        no_memory = sparse.csr_array((layer.dynamics.shape[0], self.state_offsets[-1]))
        rates = sparse.hstack([layer.from_pressure, reduced(layer.from_w), no_memory, layer.dynamics])
        self.coupling = sparse.vstack([reduced(force.T).T.tocsr(), rates.tocsr()], format="csr")
        self.coupling.eliminate_zeros()

    def _boundary_matrices(self) -> tuple[Sparse, Sparse]:
        """Return the matrices of ∫ γ u v / ρ ds over the Robin sides, and of ∫ u v / Z ds over the impedance sides."""
        media = self.problem.media
        robin = admittance = sparse.csr_array((self.space.nodes, self.space.nodes))
        for name, matrix in self.operators.boundary_mass.items():
            side = self.problem.boundary[name]
            if side.gamma is not None:
                robin = robin + self._scaled(matrix, [side.gamma / medium.rho for medium in media])
            else:
                impedances = [side.impedance or medium.rho * medium.sound_speed for medium in media]
                admittance = admittance + self._scaled(matrix, [1 / impedance for impedance in impedances])
        return robin, admittance

    def _scaled(self, matrix: Sparse, factors: list[float]) -> Sparse:
        """Multiply each medium's rows by its factor."""
        result = sparse.csr_array(sparse.diags_array(self.space.by_medium(factors)) @ matrix)
        result.eliminate_zeros()
        return result

    def memory_matrix(self, matrix: Sparse, factors: list[Array]) -> Sparse:
        """Return the matrix that applies `matrix` to Σ factorⱼ ξⱼ, with the factors of each medium."""
        media = zip(self.space.medium_slices, factors, strict=True)
        return sparse.hstack([factor * matrix[:, nodes] for nodes, row in media for factor in row], format="csr")

    def initial(self, key: str) -> Array:
        """Return the initial "pressure" or "pressure_rate" at the nodes."""
        function = getattr(self.problem.initial, key)
        if function is None:
            return np.zeros(self.space.nodes)
        return function(self.operators.evaluation_points(slice(None)), np.zeros(1), f"initial.{key}")[0].copy()

    def steady_load(self, pressure: Array, rate: Array, f: Array, stiffness: Callable[[Array], Array]) -> Array:
        """Return the constant part of the load r̃, which makes the initial pressure change at the given rate."""
        # The memory of a fractional derivative starts empty, so only true viscosity acts at t = 0.
        is_fractional = self.space.by_medium([medium.fractional_order < 1 for medium in self.problem.media])
        viscosity = self.space.by_medium([loss.viscosity for loss in self.relaxations])
        w = pressure * np.where(is_fractional, 0.0, viscosity)
        force = (self.coupling @ np.r_[pressure, w, np.zeros(self.states)])[: self.space.nodes] - stiffness(w)
        # Nor does that memory count on an impedance side, where its part would grow without bound as the step shrinks.
        weights = self.space.by_medium([loss.weights.sum() - 1 for loss in self.relaxations])
        force += self._admittance @ (is_fractional * (viscosity * rate + weights * pressure))
        if self.operators.compiled_layers and self.space.domain.layers:  # Their damping is not in the coupling.
            damping = stretch_of_mass(self.space, self.space.points, self.operators.layer_speed)[0]
            force -= self.mass @ (damping * pressure)
        return self.linear_mass @ rate - self.mass @ (f * rate) - force
