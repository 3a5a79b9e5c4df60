"""The implicit stepper, with its tangent and adjoint. `crank_nicolson` gives the equations of a step."""

import numpy as np

from ....arrays import Array
from ....errors import ComputationError
from ....fem.compiling.product import SparseProduct
from ....fem.system import System
from ....parallel import global_max
from ...stepping.changes import Changes, ChangesOfF, ChangesOfMaps
from ...stepping.drive import Drive
from ...stepping.forcing import Forcing
from ...stepping.inertia import InertiaFilters, PointInertia, tape_rows_for
from ...stepping.maps import Map, MapDirections
from ...stepping.stepper import AnyDirections, Stepper
from .crank_nicolson import InterfaceStep, StepMatrices
from .petsc_solver import PetscSolver

_PRESSURE_ROWS = 2  # A tape holds the pressure before and after the step, and then any `source_by_speed`.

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

    def __init__(self, matrices: StepMatrices, system: System, inertia: PointInertia | None, *columns: int) -> None:
        nodes, states, self._step = system.space.nodes, system.states, system.step
        self.filters = InertiaFilters(inertia, *columns) if inertia else None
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

    def right_side(self, source: Array | float) -> Array:
        """Return the right-hand side of the next step without its loads, in a work array that the caller may change.

        `source` is r̃ at the points of the inertia, if there is one.
        """
        self._compute_v()
        self._compute_right_side()
        if self.filters:
            inertia = self.filters.inertia
            load = inertia.to_nodes @ (inertia.masses[:, None] * self.filters.effective_source(source))
            self._right_side += self._step * load.reshape(self._right_side.shape)
        return self._right_side

    def guess(self) -> Array:
        """Return the next pressure, extrapolated from up to four levels."""
        row = self._steps_taken if self._steps_taken < 4 else 4 + self._steps_taken % 4
        return (_EXTRAPOLATION[row] @ self._history).reshape(self.pressure.shape)

    def finish_step(self, pressure: Array, integral: Array) -> None:
        """Accept p₁ and F(p₁), and advance the linear states with them."""
        self.interfaces.finish_step(pressure, integral)
        np.add(self.pressure, pressure, out=self._pressure_sum)
        if self.filters:
            change = (pressure - integral - (self.pressure - self.integral)) / self._step
            signals = (self.filters.inertia.to_points @ np.c_[each] for each in (change, self._pressure_sum / 2))
            self.filters.advance(*signals)
        self._old_states[:] = self.states
        self._update_states()
        self.pressure[:], self.integral[:] = pressure, integral
        self._steps_taken += 1
        self._history[self._steps_taken % 4] = self.pressure.ravel()


class ImplicitStepper(Stepper):
    """The Crank–Nicolson integrator, with PETSc's SNES for the pressure of each step."""

    tape_rows = _PRESSURE_ROWS

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.inertia = PointInertia(system, system.operators.lumped) if system.has_point_inertia else None
        self.matrices = StepMatrices(system, self.inertia)
        filtered, options = self.matrices.interfaces, system.problem.solver.petsc_options
        self.solver = PetscSolver(self.space, filtered.left_side, filtered.mass, system.operators.fixed, options)
        self._state = _State(self.matrices, system, self.inertia)
        self.pressure = self._state.pressure
        self._source = np.zeros(len(self.inertia.masses) if self.inertia else 0)  # r̃ at the start of the step
        self._filter_states = self._state.filters.states[:, 0] if self._state.filters else np.zeros(0)
        self._forcing, self._boundary_drive = None, self.drive
        if self.inertia and (forcing := system.problem.source.forcing):  # The drive must not add it to the load.
            self._forcing = Forcing(system, forcing, self.inertia.positions)
            self._boundary_drive = Drive(system, system.problem.replace(source={}))

    def _start_steady_load(self, pressure: Array, rate: Array, f: Array) -> None:
        if self.inertia is None:
            return super()._start_steady_load(pressure, rate, f)
        self._source[:] = 0
        if self.has_steady_load:
            self._source[:] = self.inertia.to_points @ ((1 - f) * rate) + self.inertia.initial_source(pressure, rate)
            self.steady_load[:] = self.system.admittance @ pressure

    def _set_initial_state(self, pressure: Array, integral: Array) -> None:
        self._state.reset(pressure, integral, 0.0, 0.0)
        self._filter_states[:] = 0
        self.solver.start(self.nonlinearity)

    def advance(self, step: int, tape: Array | None = None) -> None:
        state, solver, dt = self._state, self.solver, self.system.step
        block, row = self._boundary_drive.block_at(step)
        forced = self._forcing.integral(step) if self._forcing else 0.0
        right_side = state.right_side((self._source + forced / 2)[:, None])
        self._source += forced
        if len(self.steady_load):
            right_side += dt * self.steady_load
        load = dt / 2 * (block.load[row, 0] + block.load[row, 2])
        if block.forcing_integral is None:
            right_side[self._boundary_drive.nodes] += load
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
        if tape is not None and len(tape) > _PRESSURE_ROWS and state.filters:
            tape[_PRESSURE_ROWS:].ravel()[: len(self._source)] = state.filters.source_by_speed()

    def snapshot(self) -> Array:
        linear_states = self._state.states, self._state.interfaces.states
        return np.concatenate([self.pressure, self.steady_load, self._source, self._filter_states, *linear_states])

    def restore(self, snapshot: Array, step: int) -> None:
        sizes = self.space.nodes, len(self.steady_load), len(self._source), len(self._filter_states), self.system.states
        parts = np.split(snapshot, np.cumsum(sizes))
        pressure, self.steady_load[:], self._source[:], self._filter_states[:], states, interface_states = parts
        self._state.reset(pressure, self.nonlinearity(pressure)[0], states, interface_states)

    def coefficient_points(self, changed: Map) -> Array:
        nodes, inertia = super().coefficient_points(changed), self.inertia
        if not (changed.is_speed and inertia and not self.system.operators.lumped):
            return nodes
        return np.r_[nodes, inertia.positions[inertia.coefficients.medium_slices[changed.medium]]]

    def _changes(self, directions: AnyDirections, sweep: str) -> Changes:
        """Return the directions as changes to the terms, and lay out the tape for them."""
        self.tape_rows, at_nodes = _PRESSURE_ROWS, self.system.coefficients
        if not isinstance(directions, MapDirections):
            directions.refuse_source_tangents(sweep)
            return ChangesOfF(directions, at_nodes)
        self.tape_rows += directions.has_speed * tape_rows_for(len(self._source), self.space.nodes)
        at_mass = self.inertia.coefficients if self.inertia else at_nodes
        return ChangesOfMaps(directions, self.system, self.nonlinearity, at_nodes, at_mass)

    def tangent(self, directions: AnyDirections, tolerance: float) -> "_ImplicitTangent":
        return _ImplicitTangent(self, self._changes(directions, "the implicit stepper's tangent"), tolerance)

    def adjoint(self, directions: AnyDirections, tolerance: float) -> "_ImplicitAdjoint":
        return _ImplicitAdjoint(self, self._changes(directions, "the adjoint"), tolerance)


class _ImplicitTangent:
    """The linearised step. Its matrices are those of the step itself, with dp for p and f dp + dF(p) for F(p)."""

    def __init__(self, stepper: ImplicitStepper, changes: Changes, tolerance: float) -> None:
        self._stepper, self._changes, self._tolerance = stepper, changes, tolerance
        self._load, self._source = np.zeros(0), np.zeros(1)
        if stepper.inertia is None:
            self._load = stepper.system.step * stepper.steady_load_tangent(changes)
        elif stepper.has_steady_load:
            pressure, rate = stepper.initial_data()
            self._source = -stepper.inertia.to_points @ (rate[:, None] * changes.of_f(pressure))
        self._state = _State(stepper.matrices, stepper.system, stepper.inertia, changes.count)
        self._state.integral[:] = changes.of_integral(stepper.pressure)

    def advance(self, step: int, tape: Array) -> None:
        stepper, state = self._stepper, self._state
        f = stepper.nonlinearity(tape[1])[1]
        d_integral = self._changes.of_integral(tape[1])
        right_side = state.right_side(self._source + self._changes.of_source(tape[_PRESSURE_ROWS:].ravel()))
        if len(self._load):
            right_side += self._load
        right_side = state.interfaces.filtered(right_side)
        state.finish_step(*stepper.solver.solve_tangent(f, d_integral, right_side, state.guess(), self._tolerance))

    def sample(self, sampler: SparseProduct) -> Array:
        return sampler @ self._state.pressure


class _ImplicitAdjoint:
    """The transpose of the linearised step. Each array is the objective's derivative with respect to its namesake."""

    def __init__(self, stepper: ImplicitStepper, changes: Changes, tolerance: float) -> None:
        self._stepper, self._changes, self._tolerance = stepper, changes, tolerance
        self.pressure = np.zeros(stepper.space.nodes)
        self._steady_load = np.zeros(stepper.space.nodes)
        self._states = np.zeros(stepper.system.states)
        self._interface_states = np.zeros(stepper.matrices.interfaces.states)
        self._filters = InertiaFilters(stepper.inertia) if stepper.inertia else None
        self._source = np.zeros(len(stepper.inertia.masses) if stepper.inertia else 0)

    def step_back(self, step: int, tape: Array) -> None:
        stepper, nodes, filters, dt = self._stepper, len(self.pressure), self._filters, self._stepper.system.step
        to_potential_t, right_side_t, update_t = stepper.matrices.transposed
        f_before, f_after = (stepper.nonlinearity(pressure)[1] for pressure in tape[:_PRESSURE_ROWS])
        update_input = update_t @ self._states
        pressure_sum, old_states = update_input[:nodes], update_input[nodes:]
        new_pressure = self.pressure + pressure_sum
        if filters:
            change, mean = (filters.inertia.to_nodes @ each[:, 0] for each in filters.begin_step_back())
            new_pressure += (1 - f_after) * change / dt + mean / 2
        right_side = self._reverse_solve(new_pressure, f_after)
        stacked = right_side_t @ right_side  # [p₀, F(p₀), s₀, v]
        v_start = len(stacked) - nodes
        stacked = stacked[:v_start] + to_potential_t @ stacked[v_start:]
        old_pressure, integral = stacked[:nodes], stacked[nodes : 2 * nodes]
        if filters:
            old_pressure += mean / 2 - change / dt
            integral += change / dt
            effective_source = dt * filters.inertia.masses * (filters.inertia.to_points @ right_side)
            source = filters.finish_step_back(effective_source[:, None])[:, 0]
            self._changes.add_of_source(tape[_PRESSURE_ROWS:].ravel(), source)
            self._source += source
        self.pressure = pressure_sum + old_pressure + f_before * integral
        self._states = old_states + stacked[2 * nodes :]
        self._steady_load += dt * right_side
        # F enters the step only as F(p₀) - F(p₁).
        self._changes.add_of_integral(tape[0], integral)
        self._changes.add_of_integral(tape[1], -integral)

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
        stepper = self._stepper
        if stepper.inertia is None:
            stepper.steady_load_adjoint(self._changes, self._steady_load)
        else:
            pressure, rate = stepper.initial_data()
            self._changes.add_of_f(pressure, -rate * (stepper.inertia.to_nodes @ self._source))
        return self._changes.gradient()
