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
    """The operators, weighted by the problem's materials. Collective.

    Attributes:
        offsets: Where each medium's ξ start among the states, shape (terms, nodes of the medium); then the layer's.
        real_density: See `Plan`.
    """

    def __init__(self, operators: Operators, problem: Problem, plan: Plan) -> None:
        self.operators, self.problem, self.step = operators, problem, problem.time.end / plan.steps
        self.space = space = operators.space
        media = problem.media
        self.relaxations = [plan.loss(medium, problem.time.end) for medium in media]
        sizes = [
            len(loss.rates) * (run.stop - run.start) for loss, run in zip(self.relaxations, space.runs, strict=True)
        ]
        self.offsets = [0, *np.cumsum(sizes).tolist()]
        self.mass = self._scaled(operators.mass, [1 / (medium.rho * medium.sound_speed**2) for medium in media])
        self.real_density = plan.real_density
        self.interfaces = interface_filters(
            space, self.mass.diagonal(), operators.fixed, self.relaxations, plan, self.step
        )

        robin = admittance = sparse.csr_array((space.nodes, space.nodes))
        for name, matrix in operators.boundary_mass.items():
            side = problem.boundary[name]
            if side.gamma is not None:
                robin = robin + self._scaled(matrix, [side.gamma / medium.rho for medium in media])
            else:
                impedances = [side.impedance or medium.rho * medium.sound_speed for medium in media]
                admittance = admittance + self._scaled(matrix, [1 / impedance for impedance in impedances])
        # An impedance acts on w_t = viscosity p_t + Σ weightⱼ (p - rateⱼ ξⱼ).
        viscous = self._scaled(admittance, [loss.viscosity for loss in self.relaxations])
        self.linear_mass = self.mass + viscous if viscous.nnz else self.mass
        of_pressure = self._scaled(admittance, [-loss.weights.sum() for loss in self.relaxations])
        of_memory = self.times_memory(admittance, [loss.weights * loss.rates for loss in self.relaxations])

        layer = operators.matched_layer(problem, self.mass)
        self.states = self.offsets[-1] + layer.dynamics.shape[0]
        off_axis = operators.off_axis
        force = sparse.hstack(
            [
                off_axis(of_pressure + layer.force_of_pressure),
                off_axis(-robin),
                of_memory,
                layer.force_of_states,
            ]
        )
        no_memory = sparse.csr_array((layer.dynamics.shape[0], self.offsets[-1]))
        rates = sparse.hstack([layer.from_pressure, off_axis(layer.from_w), no_memory, layer.dynamics])
        self.coupling = sparse.vstack([off_axis(force.T).T.tocsr(), rates.tocsr()], format="csr")
        self.coupling.eliminate_zeros()

    def _scaled(self, matrix: Sparse, factors: list[float]) -> Sparse:
        result = sparse.csr_array(sparse.diags_array(self.space.by_medium(factors)) @ matrix)
        result.eliminate_zeros()
        return result

    def times_memory(self, matrix: Sparse, factors: list[Array]) -> Sparse:
        """The matrix that applies `matrix` to Σ factorⱼ ξⱼ, with the factors of each medium."""
        blocks = [factor * matrix[:, run] for run, row in zip(self.space.runs, factors, strict=True) for factor in row]
        return sparse.hstack(blocks, format="csr")

    def initial(self, key: str) -> Array:
        """The initial "pressure" or "pressure_rate" at the nodes."""
        function = getattr(self.problem.initial, key)
        if function is None:
            return np.zeros(self.space.nodes)
        return function(self.operators.stated_points(slice(None)), np.zeros(1), f"initial.{key}")[0].copy()

    def steady_load(self, pressure: Array, rate: Array, f: Array, stiffness: Callable[[Array], Array]) -> Array:
        """The constant part of r̃: what makes the pressure start at the given rate."""
        # The memory of a fractional derivative starts empty, so only true viscosity acts at t = 0.
        media = zip(self.problem.media, self.relaxations, strict=True)
        w = pressure * self.space.by_medium([loss.viscosity * (medium.fractional_order == 1) for medium, loss in media])
        force = (self.coupling @ np.r_[pressure, w, np.zeros(self.states)])[: self.space.nodes] - stiffness(w)
        if self.operators.compiled_layers and self.space.domain.layers:  # their damping is not in the coupling
            force -= self.mass @ (
                stretch_of_mass(self.space, self.space.points, self.operators.layer_speed)[0] * pressure
            )
        return self.linear_mass @ rate - self.mass @ (f * rate) - force
