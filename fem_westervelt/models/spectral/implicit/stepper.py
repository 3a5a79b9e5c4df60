"""The implicit stepper: Crank–Nicolson, with PETSc's SNES for the pressure."""

import numpy as np

from ....arrays import Array
from ....errors import ComputationError
from ....fem.compiling.product import Product
from ....fem.system import System
from ....parallel import largest
from ...stepping.stepper import Stepper
from ...stepping.tables.nodal import NodalDirections
from .crank_nicolson import InterfaceStep, StepMatrices
from .petsc_solver import PetscSolver


class _InterfaceState:
    """The arrays on which `InterfaceStep` works. Without filters it does nothing."""

    def __init__(self, step: InterfaceStep, nodes: int, *columns: int) -> None:
        self.states = np.zeros((step.states, *columns))
        if step.states:
            self._known, self._filtered = np.zeros((3 * nodes + step.states, *columns)), np.zeros((nodes, *columns))
            parts = np.split(self._known, np.cumsum([nodes, step.states, nodes]))
            self._right_side, self._earlier_states, self._pressure, self._integral = parts
            self._filter = step.right_side.bound(self._known[: nodes + step.states], self._filtered)
            self._update = step.update.bound(self._known, self.states)

    def filtered(self, right_side: Array) -> Array:
        """Filter the complete right side, with its loads."""
        if not len(self.states):
            return right_side
        self._right_side[:], self._earlier_states[:] = right_side, self.states
        self._filter()
        return self._filtered

    def move_to(self, pressure: Array, integral: Array) -> None:
        if len(self.states):
            self._pressure[:], self._integral[:] = pressure, integral
            self._update()


class _State:
    """The arrays on which `StepMatrices` works, with one column or with several."""

    def __init__(self, matrices: StepMatrices, system: System, *columns: int) -> None:
        nodes, states = system.space.nodes, system.states
        self._known = np.zeros((3 * nodes + states, *columns))
        self._feeding = np.zeros((nodes + states, *columns))
        self.pressure, self.integral, self.states, flux = np.split(self._known, [nodes, 2 * nodes, 2 * nodes + states])
        self._sum, self._earlier_states = np.split(self._feeding, [nodes])
        self._right_side = np.zeros((nodes, *columns))
        self._products = (
            matrices.to_flux.bound(self._known[: 2 * nodes + states], flux),
            matrices.right_side.bound(self._known, self._right_side),
        )
        self._update = matrices.update.bound(self._feeding, self.states)
        self._history, self._levels = np.zeros((4, self.pressure.size)), 0
        self.interfaces = _InterfaceState(matrices.interfaces, nodes, *columns)

    def begin(self, pressure: Array, integral: Array, states: Array | float, of_interfaces: Array | float) -> None:
        self.interfaces.states[:] = of_interfaces
        self.pressure[:], self.integral[:], self.states[:] = pressure, integral, states
        self._history[:], self._levels = pressure.ravel(), 0

    def right_side(self) -> Array:
        for product in self._products:
            product()
        return self._right_side

    def guess(self) -> Array:
        """The next pressure, extrapolated from up to four."""
        return (_EXTRAPOLATION[self._levels if self._levels < 4 else 4 + self._levels % 4] @ self._history).reshape(
            self.pressure.shape
        )

    def move_to(self, pressure: Array, integral: Array) -> None:
        self.interfaces.move_to(pressure, integral)
        np.add(self.pressure, pressure, out=self._sum)
        self._earlier_states[:] = self.states
        self._update()
        self.pressure[:], self.integral[:] = pressure, integral
        self._levels += 1
        self._history[self._levels % 4] = self.pressure.ravel()


# Weights for a ring of four levels: while it fills, and then for each place of the newest.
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


class ImplicitStepper(Stepper):
    tape_rows = 2  # the pressure before and after

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.matrices = StepMatrices(system)
        options = system.problem.solver.petsc_options
        filtered = self.matrices.interfaces
        self.solver = PetscSolver(self.space, filtered.new, filtered.mass, system.operators.fixed, options)
        self._state = _State(self.matrices, system)
        self.pressure = self._state.pressure

    def stiffness(self, w: Array) -> Array:
        return self.system.operators.stiffness @ w

    def _begin(self, pressure: Array, integral: Array) -> None:
        self._state.begin(pressure, integral, 0.0, 0.0)
        self.solver.begin(self.nonlinearity)

    def advance(self, step: int, tape: Array | None = None) -> None:
        system, state = self.system, self._state
        inputs, place = self.drive.at(step)
        right_side, load = state.right_side(), system.step / 2 * (inputs.load[place, 0] + inputs.load[place, 2])
        if len(self.steady):
            right_side += system.step * self.steady
        if inputs.gain is None:
            right_side[self.drive.nodes] += load
        else:
            right_side += load
            self.steady += inputs.gain[place]

        solver = self.solver
        failure = solver.solve(state.interfaces.filtered(right_side), state.guess(), inputs.fixed[place, 2])
        self.check(step, solver.pressure, solver.f)
        if failure is not None:
            reason, node = failure
            where = largest(self.space.comm, self.when_and_where(step, node) if node >= 0 else "")
            raise ComputationError(
                f"SNES failed ({reason}) {where}. Raise time.steps, lower the amplitude if 1 - f(p) nears 0, "
                "or change solver.petsc_options."
            )
        if tape is not None:
            tape[0], tape[1] = self.pressure, solver.pressure
        state.move_to(solver.pressure, solver.integral)

    def snapshot(self) -> Array:
        return np.concatenate([self.pressure, self.steady, self._state.states, self._state.interfaces.states])

    def restore(self, snapshot: Array, step: int) -> None:
        ends = np.cumsum([self.space.nodes, len(self.steady), self.system.states])
        pressure, self.steady[:], states, of_interfaces = np.split(snapshot, ends)
        self._state.begin(pressure, self.nonlinearity(pressure)[0], states, of_interfaces)

    def tangent(self, directions: NodalDirections, tolerance: float) -> "_Tangent":
        directions.require_no_loads("the implicit stepper's tangent")
        return _Tangent(self, directions, tolerance)

    def adjoint(self, directions: NodalDirections, tolerance: float) -> "_Adjoint":
        directions.require_no_loads("the adjoint")
        return _Adjoint(self, directions, tolerance)


class _Tangent:
    """All directions at once, as the columns of each array. The change of F(p) is f dp + dF(p)."""

    def __init__(self, stepper: ImplicitStepper, directions: NodalDirections, tolerance: float) -> None:
        self._stepper, self._directions, self._tolerance = stepper, directions, tolerance
        self._run = stepper.space.runs[directions.medium]
        self._steady = stepper.system.step * stepper.steady_tangent(directions)
        self._state = _State(stepper.matrices, stepper.system, directions.count)
        self._state.integral[:] = directions.integrals(self._run, stepper.pressure)

    def advance(self, step: int, tape: Array) -> None:
        stepper, state = self._stepper, self._state
        f, integrals = stepper.nonlinearity(tape[1])[1], self._directions.integrals(self._run, tape[1])
        right_side = state.right_side()
        if len(self._steady):
            right_side += self._steady
        right_side = state.interfaces.filtered(right_side)
        state.move_to(*stepper.solver.solve_tangent(f, integrals, right_side, state.guess(), self._tolerance))

    def sample(self, sampler: Product) -> Array:
        return sampler @ self._state.pressure


class _Adjoint:
    def __init__(self, stepper: ImplicitStepper, directions: NodalDirections, tolerance: float) -> None:
        self._stepper, self._directions, self._tolerance = stepper, directions, tolerance
        self.pressure, self._steady = np.zeros(stepper.space.nodes), np.zeros(stepper.space.nodes)
        self._states, self._moments = np.zeros(stepper.system.states), directions.new_moments()
        self._interface_states = np.zeros(stepper.matrices.interfaces.states)

    def step_back(self, step: int, tape: Array) -> None:
        stepper, nodes = self._stepper, len(self.pressure)
        to_flux, right_side, update = stepper.matrices.transposed
        feeding = update @ self._states
        f_before, f_after = (stepper.nonlinearity(pressure)[1] for pressure in tape)
        force = self._undo_solve(self.pressure + feeding[:nodes], f_after)
        known = right_side @ force
        known = known[: len(known) - nodes] + to_flux @ known[len(known) - nodes :]
        of_integral = known[nodes : 2 * nodes]
        self.pressure = feeding[:nodes] + known[:nodes] + f_before * of_integral
        self._states = feeding[nodes:] + known[2 * nodes :]
        self._steady += stepper.system.step * force
        run = stepper.space.runs[self._directions.medium]
        self._directions.deposit(run, tape[0], of_integral, self._moments)
        self._directions.deposit(run, tape[1], -of_integral, self._moments)

    def _undo_solve(self, of_pressure: Array, f: Array) -> Array:
        """From the derivative by the new pressure to that by the unfiltered right side."""
        solver, nodes, states = self._stepper.solver, len(f), len(self._interface_states)
        if not states:
            return solver.solve_transposed(f, of_pressure, self._tolerance)
        right_side, update = self._stepper.matrices.interfaces.transposed
        known, pressure, integral = np.split(update @ self._interface_states, np.cumsum([nodes + states, nodes]))
        known += right_side @ solver.solve_transposed(f, of_pressure + pressure + f * integral, self._tolerance)
        self._interface_states = known[nodes:]
        return known[:nodes]

    def gradient(self) -> Array:
        moments = self._moments + self._stepper.steady_moments(self._directions, self._steady)
        return moments @ self._directions.pieces.flat
