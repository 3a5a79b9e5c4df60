"""The semi-discrete system that both steppers advance.

With F = ∫f, and linear states s that hold each medium's ξ (see `physics.damping`) and the matched layer:

    d/dt [linear_mass p - mass F(p)] = -K w + (coupling [p, w, s])[:nodes] + loads,   added over copies
    w = viscosity p + Σ weightⱼ ξⱼ,    ξⱼ' = p - rateⱼ ξⱼ,    (layer states)' = (coupling [p, w, s])[nodes:]

Before they are added, the copies between media of different loss pass through the filters of `fem.interfaces`.

A loss that varies in space does not commute with K. The density is real, so the equation is

    d/dt [mass Φ(p)] = μ(x) (-K ψ + boundary terms) + loads,

and w holds no loss. The explicit stepper applies K to w = p, and the memory of μ to the resulting force. The others
have w = ψ, and divide the left side by μ (see `models.stepping.inertia`).
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse
from ..physics.damping import Relaxation
from ..physics.problem import Problem
from ..planning.plan import Plan
from .absorbing import stretch_of_mass
from .coefficients import Coefficients, any_varies
from .interfaces import interface_filters
from .operators import Operators, scaled_rows
from .varying_loss import LOSSLESS, LossModel, VaryingLoss, has_varying_loss, speed_or_loss_varies


class System:
    """The operators, weighted by the problem's materials. Construction is collective.

    Args:
        coefficients: The media at the nodes, if a fit has changed their maps. The sources and the sides of the domain
            keep the speeds and the impedances of `problem`.

    Attributes:
        stated: The media of `problem` at the nodes.
        relaxations: The loss of each medium that w holds. With a `loss_model`, it has only the rates of the memory.
        loss_model: What gives the loss of all media if that varies in space, or else None.
        has_point_inertia: Whether the stepper applies the mass by `models.stepping.inertia`, with its loss and its
            stretch in the absorbing layers.
        robin, admittance: The matrices of the sides. With a varying loss, the explicit stepper applies the second.
        states: The number of linear states.
        state_offsets: Where each medium's ξ start among the states, and then where the layer's do. A medium's have the
            shape (terms, its nodes).
        real_density: Whether loss acts on the compressibility; see `Plan`.
    """

    def __init__(
        self, operators: Operators, problem: Problem, plan: Plan, coefficients: Coefficients | None = None
    ) -> None:
        self.operators, self.problem, self.space = operators, problem, operators.space
        self.step = problem.time.end / plan.steps
        self.real_density, self._plan = plan.real_density, plan
        self.stated = Coefficients(self.space, problem, known=operators.coefficients)
        self.coefficients = coefficients or self.stated
        self.has_point_inertia = plan.scheme == "implicit" and speed_or_loss_varies(self.coefficients.problem)
        self.loss_model: LossModel | None = None
        if has_varying_loss(self.coefficients.problem):
            self.loss_model = LossModel(self.space.comm, problem, plan, self.coefficients)
            rates = self.loss_model.rates
            losses = [LOSSLESS if self.has_point_inertia else Relaxation(rates, 1.0 * (rates == 0), 0.0)]
            losses *= len(problem.media)
        else:  # A medium whose sound speed varies is lossless here.
            losses = [plan.loss(medium.extremes(problem.mesh.corners)[0], problem.time.end) for medium in problem.media]
        self.relaxations = losses
        self._filters_forces = self.loss_model is not None and not self.has_point_inertia
        node_counts = [nodes.stop - nodes.start for nodes in self.space.medium_slices]
        self.state_offsets = [0, *np.cumsum(np.multiply(node_counts, [len(loss.rates) for loss in losses])).tolist()]
        self.mass = self._mass()
        self.interfaces = interface_filters(self.space, self.mass.diagonal(), operators.fixed, losses, plan, self.step)

        # An impedance acts on w_t = viscosity p_t + Σ weightⱼ (p - rateⱼ ξⱼ).
        robin, admittance = self._boundary_matrices()
        self.robin, self.admittance = robin, admittance
        viscous = self._scaled(admittance, [loss.viscosity for loss in losses])
        if self._filters_forces and self.varying_loss:
            viscous, admittance = scaled_rows(admittance, self.varying_loss.viscosity), 0 * admittance
        self.linear_mass = self.mass + viscous if viscous.nnz else self.mass
        force_of_pressure = self._scaled(admittance, [-loss.weights.sum() for loss in losses])
        force_of_memory = self.memory_matrix(admittance, [loss.weights * loss.rates for loss in losses])

        layer = operators.matched_layer(problem, None if self.has_point_inertia else self.mass)
        self.states = self.state_offsets[-1] + layer.dynamics.shape[0]
        reduced = operators.eliminate_axis
        force_of_pressure = reduced(force_of_pressure + layer.force_of_pressure)
        force = sparse.hstack([force_of_pressure, reduced(-robin), force_of_memory, layer.force_of_states])
        no_memory = sparse.csr_array((layer.dynamics.shape[0], self.state_offsets[-1]))
        rates = sparse.hstack([layer.from_pressure, reduced(layer.from_w), no_memory, layer.dynamics])
        self.coupling = sparse.vstack([reduced(force.T).T.tocsr(), rates.tocsr()], format="csr")
        self.coupling.eliminate_zeros()

    def shifted(self, medium: int, key: str, change: float) -> "System":
        """Return the system in which a map is greater by `change` at all of its nodes. Collective."""
        coefficients = self.coefficients.shifted(key, self.space.medium_slices[medium], change)
        if key != "b_over_a":
            return System(self.operators, self.problem, self._plan, coefficients)
        result = copy.copy(self)  # No matrix depends on B/A.
        result.coefficients = coefficients
        return result

    @cached_property
    def gauss_coefficients(self) -> Coefficients:
        """The media at the points of `operators.quadrature`. Its first use is collective."""
        operators = self.operators
        return Coefficients(self.space, self.coefficients.problem, operators.quadrature, operators.gauss_coefficients)

    @cached_property
    def varying_loss(self) -> VaryingLoss | None:
        """The loss at the nodes, if it varies. Its first use is collective.

        A node between media has the mean of their moduli, weighted by their masses. The exact mean is the harmonic
        one, which differs by at most a quarter of the square of their relative difference.
        """
        return self._mean_over_copies(self.loss_model.at(self.coefficients)) if self.loss_model else None

    def _mean_over_copies(self, loss: VaryingLoss) -> VaryingLoss:
        space, shared, mass = self.space, self.space.shared, self.mass.diagonal()
        if len(space.medium_slices) > 1:
            total = space.add_copies(mass)[shared]
            for field in loss.fields:
                field[shared] = space.add_copies(mass * field)[shared] / np.where(total > 0, total, 1)
        return loss

    def _mass(self) -> Sparse:
        operators = self.operators
        if operators.lumped or not any_varies(self.coefficients.problem, "density", "sound_speed"):
            return scaled_rows(operators.mass, self.coefficients.compressibility)
        to_points = operators.quadrature.interpolation_matrix()
        masses = operators.quadrature.volumes() * self.gauss_coefficients.compressibility
        return sparse.csr_array(to_points.T @ scaled_rows(to_points, masses))

    def side_weight(self, name: str) -> Array:
        """Return γ / ρ of a Robin side, or 1 / Z of an impedance side, at all nodes."""
        side, density = self.problem.boundary[name], self.stated["density"]
        if side.gamma is not None:
            return side.gamma / density
        return (
            np.full(len(density), 1 / side.impedance) if side.impedance else 1 / (density * self.stated["sound_speed"])
        )

    def _boundary_matrices(self) -> tuple[Sparse, Sparse]:
        """Return the matrices of ∫ γ u v / ρ ds over the Robin sides, and of ∫ u v / Z ds over the impedance sides."""
        varies = any_varies(self.problem, "density", "sound_speed")
        robin = admittance = sparse.csr_array((self.space.nodes, self.space.nodes))
        for name in self.operators.boundary_mass:
            matrix = self.operators.weighted_boundary_mass(name, self.side_weight(name), varies)
            if self.problem.boundary[name].gamma is not None:
                robin = robin + matrix
            else:
                admittance = admittance + matrix
        return robin, admittance

    def _scaled(self, matrix: Sparse, factors: list[float]) -> Sparse:
        """Multiply each medium's rows by its factor."""
        return scaled_rows(matrix, self.space.by_medium(factors))

    def load_moduli(self, nodes: Array) -> list[tuple[Array, Relaxation]]:
        """Return the modulus by which the equation of some nodes is multiplied, as a sum of terms.

        Each term has a factor at each node, and a loss. The first is the lossless one.
        """
        if self._filters_forces and self.varying_loss:
            parts = zip(self.varying_loss.fields[:, nodes], self.varying_loss.parts, strict=True)
            return [(np.ones(len(nodes)), LOSSLESS), *parts]
        terms = [
            (1.0 * ((in_medium.start <= nodes) & (nodes < in_medium.stop)), loss)
            for in_medium, loss in zip(self.space.medium_slices, self.relaxations, strict=True)
            if loss.is_lossy and self.real_density
        ]
        return [(np.ones(len(nodes)) - sum(inside for inside, _ in terms), LOSSLESS), *terms]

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
        nodes = self.space.nodes

        def force_of(w: Array) -> Array:
            return (self.coupling @ np.r_[pressure, w, np.zeros(self.states)])[:nodes] - stiffness(w)

        # The memory of a fractional derivative starts empty, so only true viscosity acts at t = 0.
        if self.loss_model and self.varying_loss:
            at_start = self._mean_over_copies(self.loss_model.at(self.coefficients, omit_fractional=True)).viscosity
            force = at_start * force_of(pressure) + self.admittance @ ((self.varying_loss.viscosity - at_start) * rate)
        else:
            is_fractional = self.space.by_medium([medium.fractional_order < 1 for medium in self.problem.media])
            viscosity = self.space.by_medium([loss.viscosity for loss in self.relaxations])
            force = force_of(pressure * np.where(is_fractional, 0.0, viscosity))
            # Nor does it count on an impedance side, where its part would grow without bound as the step shrinks.
            weights = self.space.by_medium([loss.weights.sum() - 1 for loss in self.relaxations])
            force += self.admittance @ (is_fractional * (viscosity * rate + weights * pressure))
        if self.operators.compiled_layers and self.space.domain.layers:  # Their damping is not in the coupling.
            damping = stretch_of_mass(self.space, self.space.points, self.operators.layer_speed)[0]
            force -= self.mass @ (damping * pressure)
        return self.linear_mass @ rate - self.mass @ (f * rate) - force
