"""The mass term of the Crank–Nicolson steppers, for a sound speed or a loss that varies in space.

The term is ∫ q v / ρc² dx, where at each point of the quadrature

    μ q = e,      e = Φ(p)ₜ + (the layers' stretch of p) - r̃,

and μ is the modulus of `fem.varying_loss`. Both μ and the stretch are recursive filters at those points, which follow
the trapezoidal rule. Each point only absorbs, so the step is stable however abruptly the loss changes. What a filter
passes on within a step is part of the step's matrices, and what it remembers joins r̃ in an *effective source*.

Signals have the shape (points, columns), and are taken at the middle of a step.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse
from ...fem.absorbing import stretch_of_mass
from ...fem.operators import scaled_rows
from ...fem.system import System
from ...fem.varying_loss import VaryingLoss
from ...parallel import global_sum
from .maps import Map

_MASS_TOLERANCE, _MAX_MASS_ITERATIONS = 1e-13, 1000  # of the conjugate gradients that invert the mass matrix


class PointInertia:
    """The coefficients of the term. Construction is collective.

    Args:
        at_nodes: Whether the mass is lumped. Otherwise the points are those of `operators.quadrature`.

    Attributes:
        to_points: The matrix that interpolates from the nodes to the points.
        gain: The factor by which μ multiplies q within one step.
        masses: The quadrature weights over ρc² and over that gain.
        layer_points, stretch: The points in the absorbing layers, and their `stretch_of_mass`.
    """

    def __init__(self, system: System, at_nodes: bool) -> None:
        self.system, space, operators, step = system, system.space, system.operators, system.step
        if at_nodes:
            self.to_points: Sparse = sparse.eye_array(space.nodes, format="csr")
            self.coefficients, self._volumes, positions = system.coefficients, operators.mass.diagonal(), space.points
        else:
            self.to_points, positions = operators.quadrature.interpolation_matrix(), operators.quadrature.positions()
            self.coefficients, self._volumes = system.gauss_coefficients, operators.quadrature.volumes()
        self.to_nodes = self.to_points.T.tocsr()
        self.positions = np.clip(positions, *system.problem.mesh.corners)
        stretch = stretch_of_mass(space, positions, operators.layer_speed)
        self.layer_points = np.flatnonzero(stretch[0])
        self.stretch = stretch[: space.dimension + space.domain.axisymmetric, self.layer_points, None]

        lossless = VaryingLoss(np.zeros(1), np.zeros((0, 2)), np.zeros((0, len(positions))))
        self.loss = loss = system.loss_model.at(self.coefficients) if system.loss_model else lossless
        # The memory of μ is q at the start of the step, and then each ξ that decays; see `models.ufl.memory`.
        weights, viscosity, damping = loss.spectra[:, :-1], loss.spectra[:, -1], 1 / (1 + step / 2 * loss.rates)
        self.part_gains = 2 / step * viscosity + weights @ damping
        self.gain = 1 + self.part_gains @ loss.fields
        self.from_memory = -np.c_[2 / step * viscosity, (weights * loss.rates * damping)[:, 1:]]
        self.decay, self.response = np.r_[-1, 2 * damping[1:] - 1], np.r_[2, step * damping[1:]]
        self.masses = self._volumes * self.coefficients.compressibility / self.gain
        self._initial_divergence = np.zeros(len(positions))

    def matrix(self, factors: Array | float = 1.0) -> Sparse:
        """Return the mass matrix of one step, with further factors at the points."""
        return sparse.csr_array(self.to_nodes @ scaled_rows(self.to_points, self.masses * factors))

    def stretched(self, states: Array, pressure: Array | float) -> tuple[Array, Array]:
        """Return the stretch of a pressure at the layers' points, and the rates of its chain of states p / zᵏ."""
        half_step, shift = self.system.step / 2, self.system.operators.layer_shift
        rates, signal = np.empty_like(states), pressure
        for term, state in enumerate(states):
            rates[term] = (signal - shift * state) / (1 + half_step * shift)
            signal = state + half_step * rates[term]
        return (self.stretch * rates).sum(axis=0), rates

    @cached_property
    def stretch_gain(self) -> Array:
        """What the stretch makes of the pressure within one step, at all points."""
        gain = np.zeros(len(self.masses))
        gain[self.layer_points] = self.stretched(np.zeros_like(self.stretch), 1.0)[0][:, 0]
        return gain

    def initial_source(self, pressure: Array, rate: Array) -> Array:
        """Return the part of r̃ that the layers and the viscosity need to start at the stated rate. Collective."""
        system, source = self.system, np.zeros(len(self.masses))
        source[self.layer_points] = self.stretch[0, :, 0] * (self.to_points @ pressure)[self.layer_points]
        if system.loss_model is None or not (system.problem.initial.pressure or system.problem.initial.pressure_rate):
            return source
        force = (system.operators.stiffness + system.robin) @ pressure + system.admittance @ rate
        self._initial_divergence = self.to_points @ self._per_volume(force)
        return source + self._viscous_modulus(0.0) * self._initial_divergence

    def _per_volume(self, force: Array) -> Array:
        """Solve ∫ u v dx = force · v at the free nodes, by conjugate gradients with the diagonal as preconditioner."""
        space, mass = self.system.space, self.to_nodes @ scaled_rows(self.to_points, self._volumes)
        inverse_diagonal = 1 / space.add_copies(mass.diagonal())
        inverse_diagonal[self.system.operators.fixed] = 0
        solution, direction, residual, products = np.zeros(len(force)), np.zeros(len(force)), force.copy(), [np.inf]
        for _ in range(_MAX_MASS_ITERATIONS):
            preconditioned = inverse_diagonal * space.add_copies(residual)
            products.append(global_sum(space.comm, np.array([preconditioned @ residual]))[0])
            if products[-1] <= _MASS_TOLERANCE**2 * products[1]:
                break
            direction = preconditioned + products[-1] / products[-2] * direction
            image = mass @ direction
            length = products[-1] / global_sum(space.comm, np.array([direction @ image]))[0]
            solution, residual = solution + length * direction, residual - length * image
        return solution

    def _viscous_modulus(self, speed_change: float) -> Array:
        """Return ρc² times the viscosity that acts at t = 0, when the memory of a fractional loss is empty."""
        assert self.system.loss_model
        coefficients = self.coefficients.shifted("sound_speed", slice(None), speed_change)
        return self.system.loss_model.at(coefficients, omit_fractional=True).viscosity / coefficients.compressibility

    @cached_property
    def by_speed(self) -> tuple[Array, Array, Array]:
        """The derivatives by c at each point: of log(1 / ρc²), of the loss's fields, and of `_viscous_modulus`."""
        of_mass, model, speed = -2 / self.coefficients["sound_speed"], self.system.loss_model, Map(0, "sound_speed")
        if model is None:
            return of_mass, self.loss.fields, np.zeros(len(of_mass))

        def fields(change: float) -> Array:
            return model.at(self.coefficients.shifted(speed.key, slice(None), change)).fields

        return of_mass, speed.derivative(self.system, fields), speed.derivative(self.system, self._viscous_modulus)

    def source_by_speed(self, e: Array, loss_parts: Array) -> Array:
        """Return the change of r̃ that acts as a unit change of c does, given e and each part of μ q in one step."""
        of_mass, of_fields, of_modulus = self.by_speed
        return (of_fields * loss_parts).sum(axis=0) - of_mass * e + of_modulus * self._initial_divergence


class InertiaFilters:
    """The memory of μ and of the stretch in one run.

    Each is a time-invariant filter with one input and one output, so its transpose is itself, run backwards in time.

    Attributes:
        states: All of the memory, as a matrix with a column for each signal.
    """

    def __init__(self, inertia: PointInertia, columns: int = 1) -> None:
        self.inertia = inertia
        shapes = (len(inertia.decay) * bool(len(inertia.loss.fields)), len(inertia.masses)), inertia.stretch.shape[:2]
        self.states = np.zeros((sum(map(np.prod, shapes)), columns))
        parts = np.split(self.states, [np.prod(shapes[0])])
        self._memory, self._stretch = (part.reshape(*shape, columns) for part, shape in zip(parts, shapes, strict=True))

    def effective_source(self, source: Array | float) -> Array:
        """Begin a step. Return r̃ less what the filters remember."""
        self._recall()
        self._source = source
        return source - self._stretch_history - self._loss_history

    def advance(self, change: Array, pressure: Array) -> None:
        """Finish the step, given Φ(p)ₜ and p."""
        self._e = change + self.inertia.stretch_gain[:, None] * pressure + self._stretch_history - self._source
        self._advance(self._e, pressure)

    def source_by_speed(self) -> Array:
        """Return `PointInertia.source_by_speed` for the step that has just been finished."""
        parts = self.inertia.part_gains[:, None] * self._q[:, 0] + self._remembered_parts[..., 0]
        return self.inertia.source_by_speed(self._e[:, 0], parts)

    def begin_step_back(self) -> tuple[Array, Array]:
        """Return the derivatives of an objective by the two arguments of `advance`, by way of the later steps."""
        self._recall()
        return self._loss_history, self.inertia.stretch_gain[:, None] * self._loss_history + self._stretch_history

    def finish_step_back(self, effective_source: Array) -> Array:
        """Return the derivative by r̃, given that by the effective source."""
        by_e = self._loss_history - effective_source
        self._advance(-effective_source, by_e)
        return -by_e

    def _recall(self) -> None:
        inertia, (rows, points, columns) = self.inertia, self._memory.shape
        remembered = inertia.from_memory[:, :rows] @ self._memory.reshape(rows, points * columns)
        self._remembered_parts = remembered.reshape(len(remembered), points, columns)
        self._loss_history = -np.einsum("kp,kpc->pc", inertia.loss.fields, self._remembered_parts)
        self._stretch_history = np.zeros((points, columns))
        self._stretch_history[inertia.layer_points] = inertia.stretched(self._stretch, 0.0)[0]

    def _advance(self, into_loss: Array, into_stretch: Array) -> None:
        inertia = self.inertia
        self._q = (into_loss + self._loss_history) / inertia.gain[:, None]
        for state, decay, response in zip(self._memory, inertia.decay, inertia.response, strict=False):
            state *= decay
            state += response * self._q
        self._stretch += inertia.system.step * inertia.stretched(self._stretch, into_stretch[inertia.layer_points])[1]


def tape_rows_for(points: int, nodes: int) -> int:
    """Return how many rows of a tape hold a value for each point."""
    return -(-points // max(nodes, 1))
