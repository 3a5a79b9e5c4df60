"""The implicit stepper, with its tangent and adjoint. `crank_nicolson` gives the equations of a step."""

import numpy as np

from ....arrays import Array
from ....errors import ComputationError
from ....fem.compiling.product import SparseProduct
from ....fem.system import System
from ....parallel import global_max
from ...stepping.stepper import Stepper
from ...stepping.tables.nodal import NodalDirections
from .crank_nicolson import InterfaceStep, StepMatrices
from .petsc_solver import PetscSolver

# These weights extrapolate the latest pressures, which a ring buffer holds with level n in row n % 4.
# The first four rows serve levels 0 to 3, while the buffer fills. After that, row 4 + n % 4 serves level n.
_EXTRAPOLATION = np.array(
    [
        [1, 0, 0, 0],
        [-1, 2, 0, 0],
        [1, -3, 3, 0],
        [-1, 4, -6, 4],
        *(np.roll([-1, 4, -6, 4], newest + 1) for newest in range(4)),
    ],
    dtype=float,
)


class _InterfaceState:
    """The states z of the interface filters, with the work arrays of `InterfaceStep`. Without filters it is inert."""

    def __init__(self, matrices: InterfaceStep, nodes: int, *columns: int) -> None:
        count = matrices.states
        self.states = np.zeros((count, *columns))
        if count:
            self._stacked = np.zeros((3 * nodes + count, *columns))  # [b, z₀, p₁, F(p₁)]
            parts = np.split(self._stacked, np.cumsum([nodes, count, nodes]))
            self._right_side, self._old_states, self._pressure, self._integral = parts
            self._filtered = np.zeros((nodes, *columns))
            self._apply_filters = matrices.right_side.bind(self._stacked[: nodes + count], self._filtered)
            self._update_states = matrices.update.bind(self._stacked, self.states)

    def filtered(self, right_side: Array) -> Array:
        """Return the filtered right-hand side. The one that is given must already include the loads."""
        if not len(self.states):
            return right_side
        self._right_side[:] = right_side
        self._old_states[:] = self.states
        self._apply_filters()
        return self._filtered

    def finish_step(self, pressure: Array, integral: Array) -> None:
        if len(self.states):
            self._pressure[:], self._integral[:] = pressure, integral
            self._update_states()


class _State:
    """The state (p, F(p), s), with the work arrays of `StepMatrices`. A tangent's has a column for each direction."""

    def __init__(self, matrices: StepMatrices, system: System, *columns: int) -> None:
        nodes, states = system.space.nodes, system.states
        self._stacked = np.zeros((3 * nodes + states, *columns))  # [p, F(p), s, v]
        self.pressure, self.integral, self.states, v = np.split(self._stacked, np.cumsum([nodes, nodes, states]))
        self._right_side = np.zeros((nodes, *columns))
        self._compute_v = matrices.to_potential.bind(self._stacked[: 2 * nodes + states], v)
        self._compute_right_side = matrices.right_side.bind(self._stacked, self._right_side)

        self._update_input = np.zeros((nodes + states, *columns))  # [p₀ + p₁, s₀]
        self._pressure_sum, self._old_states = np.split(self._update_input, [nodes])
        self._update_states = matrices.update.bind(self._update_input, self.states)

        self._history = np.zeros((4, self.pressure.size))
        self._steps_taken = 0
        self.interfaces = _InterfaceState(matrices.interfaces, nodes, *columns)

    def reset(self, pressure: Array, integral: Array, states: Array | float, interface_states: Array | float) -> None:
        self.pressure[:], self.integral[:], self.states[:] = pressure, integral, states
        self.interfaces.states[:] = interface_states
        self._history[:] = pressure.ravel()
        self._steps_taken = 0

    def right_side(self) -> Array:
        """Return the right-hand side of the next step without its loads, in a work array that the caller may change."""
        self._compute_v()
        self._compute_right_side()
        return self._right_side

    def guess(self) -> Array:
        """Return the next pressure, extrapolated from up to four levels."""
        row = self._steps_taken if self._steps_taken < 4 else 4 + self._steps_taken % 4
        return (_EXTRAPOLATION[row] @ self._history).reshape(self.pressure.shape)

    def finish_step(self, pressure: Array, integral: Array) -> None:
        """Accept p₁ and F(p₁), and advance the linear states with them."""
        self.interfaces.finish_step(pressure, integral)
        np.add(self.pressure, pressure, out=self._pressure_sum)
        self._old_states[:] = self.states
        self._update_states()
        self.pressure[:], self.integral[:] = pressure, integral
        self._steps_taken += 1
        self._history[self._steps_taken % 4] = self.pressure.ravel()


class ImplicitStepper(Stepper):
    """The Crank–Nicolson integrator, with PETSc's SNES for the pressure of each step."""

    tape_rows = 2  # the pressure before and after the step

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.matrices = StepMatrices(system)
        filtered, options = self.matrices.interfaces, system.problem.solver.petsc_options
        self.solver = PetscSolver(self.space, filtered.left_side, filtered.mass, system.operators.fixed, options)
        self._state = _State(self.matrices, system)
        self.pressure = self._state.pressure

    def _set_initial_state(self, pressure: Array, integral: Array) -> None:
        self._state.reset(pressure, integral, 0.0, 0.0)
        self.solver.start(self.nonlinearity)

    def advance(self, step: int, tape: Array | None = None) -> None:
        state, solver, dt = self._state, self.solver, self.system.step
        block, row = self.drive.block_at(step)
        right_side = state.right_side()
        if len(self.steady_load):
            right_side += dt * self.steady_load
        load = dt / 2 * (block.load[row, 0] + block.load[row, 2])
        if block.forcing_integral is None:
            right_side[self.drive.nodes] += load
        else:  # A forcing loads every node.
            right_side += load
            self.steady_load += block.forcing_integral[row]

        failure = solver.solve(state.interfaces.filtered(right_side), state.guess(), block.fixed_pressure[row, 2])
        self.require_nondegenerate(step, solver.pressure, solver.f)
        if failure is not None:
            reason, node = failure
            where = global_max(self.space.comm, self._when_and_where(step, node) if node >= 0 else "")
            raise ComputationError(
                f"SNES failed ({reason}) {where}. Raise time.steps, lower the amplitude if 1 - f(p) nears 0, "
                "or change solver.petsc_options."
            )
        if tape is not None:
            tape[0], tape[1] = self.pressure, solver.pressure
        state.finish_step(solver.pressure, solver.integral)

    def snapshot(self) -> Array:
        return np.concatenate([self.pressure, self.steady_load, self._state.states, self._state.interfaces.states])

    def restore(self, snapshot: Array, step: int) -> None:
        ends = np.cumsum([self.space.nodes, len(self.steady_load), self.system.states])
        pressure, self.steady_load[:], states, interface_states = np.split(snapshot, ends)
        self._state.reset(pressure, self.nonlinearity(pressure)[0], states, interface_states)

    def tangent(self, directions: NodalDirections, tolerance: float) -> "_ImplicitTangent":
        directions.refuse_source_tangents("the implicit stepper's tangent")
        return _ImplicitTangent(self, directions, tolerance)

    def adjoint(self, directions: NodalDirections, tolerance: float) -> "_ImplicitAdjoint":
        directions.refuse_source_tangents("the adjoint")
        return _ImplicitAdjoint(self, directions, tolerance)


class _ImplicitTangent:
    """The linearised step. Its matrices are those of the step itself, with dp for p and f dp + dF(p) for F(p)."""

    def __init__(self, stepper: ImplicitStepper, directions: NodalDirections, tolerance: float) -> None:
        self._stepper, self._directions, self._tolerance = stepper, directions, tolerance
        self._medium_nodes = stepper.space.medium_slices[directions.medium]
        self._load = stepper.system.step * stepper.steady_load_tangent(directions)
        self._state = _State(stepper.matrices, stepper.system, directions.count)
        self._state.integral[:] = directions.integrals(self._medium_nodes, stepper.pressure)

    def advance(self, step: int, tape: Array) -> None:
        stepper, state = self._stepper, self._state
        f = stepper.nonlinearity(tape[1])[1]
        d_integral = self._directions.integrals(self._medium_nodes, tape[1])
        right_side = state.right_side()
        if len(self._load):
            right_side += self._load
        right_side = state.interfaces.filtered(right_side)
        state.finish_step(*stepper.solver.solve_tangent(f, d_integral, right_side, state.guess(), self._tolerance))

    def sample(self, sampler: SparseProduct) -> Array:
        return sampler @ self._state.pressure


class _ImplicitAdjoint:
    """The transpose of the linearised step. Each array is the objective's derivative with respect to its namesake."""

    def __init__(self, stepper: ImplicitStepper, directions: NodalDirections, tolerance: float) -> None:
        self._stepper, self._directions, self._tolerance = stepper, directions, tolerance
        self._medium_nodes = stepper.space.medium_slices[directions.medium]
        self.pressure = np.zeros(stepper.space.nodes)
        self._steady_load = np.zeros(stepper.space.nodes)
        self._states = np.zeros(stepper.system.states)
        self._interface_states = np.zeros(stepper.matrices.interfaces.states)
        self._coefficients = directions.new_moments()  # of the piecewise polynomial df

    def step_back(self, step: int, tape: Array) -> None:
        stepper, nodes = self._stepper, len(self.pressure)
        to_potential_t, right_side_t, update_t = stepper.matrices.transposed
        f_before, f_after = (stepper.nonlinearity(pressure)[1] for pressure in tape)
        update_input = update_t @ self._states
        pressure_sum, old_states = update_input[:nodes], update_input[nodes:]
        right_side = self._reverse_solve(self.pressure + pressure_sum, f_after)
        stacked = right_side_t @ right_side  # [p₀, F(p₀), s₀, v]
        v_start = len(stacked) - nodes
        stacked = stacked[:v_start] + to_potential_t @ stacked[v_start:]
        integral = stacked[nodes : 2 * nodes]
        self.pressure = pressure_sum + stacked[:nodes] + f_before * integral
        self._states = old_states + stacked[2 * nodes :]
        self._steady_load += stepper.system.step * right_side
        # F enters the step only as F(p₀) - F(p₁).
        self._directions.add_moments(self._medium_nodes, tape[0], integral, self._coefficients)
        self._directions.add_moments(self._medium_nodes, tape[1], -integral, self._coefficients)

    def _reverse_solve(self, new_pressure: Array, f: Array) -> Array:
        """Return the adjoint of the unfiltered right-hand side from that of p₁, and take the filters one step back."""
        solver, nodes, states = self._stepper.solver, len(f), len(self._interface_states)
        if not states:
            return solver.solve_transposed(f, new_pressure, self._tolerance)
        right_side_t, update_t = self._stepper.matrices.interfaces.transposed
        stacked, pressure, integral = np.split(update_t @ self._interface_states, np.cumsum([nodes + states, nodes]))
        stacked += right_side_t @ solver.solve_transposed(f, new_pressure + pressure + f * integral, self._tolerance)
        self._interface_states = stacked[nodes:]  # It holds [b, z₀].
        return stacked[:nodes]

    def gradient(self) -> Array:
        coefficients = self._coefficients + self._stepper.steady_load_adjoint(self._directions, self._steady_load)
        return coefficients @ self._directions.pieces.flat_coefficients
