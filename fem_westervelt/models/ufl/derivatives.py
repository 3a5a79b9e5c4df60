"""The tangent and the adjoint of the UFL model. UFL derives every matrix, so that no term can be left out.

With R the residual of a step and u the fields that it takes from the states, the tangent solves

    ∂R/∂p dp = -Σ ∂R/∂u du - ∂R/∂r̃ dr̃.

A change df acts as the source dr̃ = (dF(p) - dF(p_old)) / Δt - df(p) p_t, whose last term is taken at t = 0.
So does a change of a map, and all but the first term pass through the filters of `stepping.inertia`, if there are any.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import expand_derivatives

from ...arrays import Array
from ...fem.compiling.product import SparseProduct
from ...fem.dolfinx_build import dolfinx
from ...fem.forms import compile_form
from ..stepping.changes import Changes
from ..stepping.inertia import InertiaFilters
from .memory import POTENTIAL, PRESSURE, weighted_sum

if TYPE_CHECKING:
    from .stepper import UflStepper

# A tape holds the pressure and the potential before the step, the pressure after it, and then any `source_by_speed`.
STATE_ROWS = 3


class _PartialDerivative:
    """The matrix of a derivative of the residual, with a row for each node. Construction is collective.

    Args:
        derivative: A bilinear form whose test function belongs to `node_space`.
        columns: The column of each local degree of freedom of its trial function, of `column_count` in all.
    """

    def __init__(self, stepper: "UflStepper", derivative: Any, columns: Array, column_count: int) -> None:
        form, nodes = stepper.form, stepper.space.nodes
        changing = {form.p, form.p_old, form.psi_old, form.t, form.F.f, form.F_old.f}
        self.varies = not changing.isdisjoint([*derivative.coefficients(), *derivative.constants()])
        self._form = compile_form(derivative, stepper.space.comm)
        self._assembled = dolfinx.fem.create_matrix(self._form)
        # The pattern also has room for other ranks' entries, which are never sent here.
        rows = np.repeat(form.node_of_dof, np.diff(self._assembled.indptr))
        self._entries = np.flatnonzero(self._assembled.indices < len(columns))
        indices = rows[self._entries], columns[self._assembled.indices[self._entries]]
        self.matrix = sparse.coo_array((np.zeros(len(self._entries)), indices), shape=(nodes, column_count))
        self.transposed = self.matrix.T

    def assemble(self) -> None:
        self._assembled.data[:] = 0
        dolfinx.fem.assemble_matrix(self._assembled, self._form)
        self.matrix.data = self.transposed.data = self._assembled.data[self._entries]


class Linearisation:
    """The derivatives of a step's residual. Construction is collective.

    Attributes:
        by_state: For each field that the form takes from the states, its weights on them, and the derivative by it.
        by_source: The derivative by r̃ at the quadrature points.
        by_pressure: The derivative by the new pressure, with the media kept apart. Only interfaces need it.
    """

    def __init__(self, stepper: "UflStepper") -> None:
        self._stepper = stepper
        form, memory, nodes = stepper.form, stepper.form.memory, stepper.space.nodes
        residual = form.by_node(stepper.residual)

        def derivative(field: Any, space: Any) -> Any:
            return expand_derivatives(ufl.derivative(residual, field, ufl.TrialFunction(space)))

        rows = np.eye(len(memory.to_w))[:, :, None]
        inputs = {form.p_old: rows[PRESSURE], form.psi_old: rows[POTENTIAL]}
        inputs |= {form.w_memory: memory.to_w, form.w_t_memory: memory.to_w_t}
        self.by_state = [
            (weights, _PartialDerivative(stepper, by_field, form.node_of_dof, nodes))
            for field, weights in inputs.items()
            if not (by_field := derivative(field, form.node_space)).empty()
        ]
        points = np.argsort(form.quadrature.dofs)
        by_source = derivative(form.source, form.quadrature.function_space)
        self.by_source = _PartialDerivative(stepper, by_source, points, len(points))
        self._all = [self.by_source, *(partial for _, partial in self.by_state)]
        if stepper.has_interfaces:
            self.by_pressure = _PartialDerivative(stepper, derivative(form.p, form.node_space), form.node_of_dof, nodes)
            self._all.append(self.by_pressure)

    def start(self) -> None:
        """Assemble the derivatives that stay the same during a run."""
        for partial in self._all:
            if not partial.varies:
                partial.assemble()

    def at(self, step: int, tape: Array) -> None:
        """Set the form to a recorded step, and assemble the other derivatives there."""
        self._stepper.set_pressures(step, *tape[:STATE_ROWS])
        for partial in self._all:
            if partial.varies:
                partial.assemble()


class UflTangent:
    """The linearised step, for all directions at once."""

    def __init__(self, stepper: "UflStepper", changes: Changes, tolerance: float) -> None:
        self._stepper, self._changes, self._tolerance = stepper, changes, tolerance
        stepper.linearisation.start()
        memory, inertia = stepper.form.memory, stepper.form.inertia
        self._states = memory.at_rest(changes.count)
        self._interface_states = memory.at_rest(changes.count * stepper.has_interfaces)
        self._filters = InertiaFilters(inertia, changes.count) if inertia else None
        self._integral = changes.of_integral(stepper.pressure_at_start)
        self._initial_source = -stepper.rate_at_start[:, None] * changes.of_f(stepper.pressure_at_start)

    def advance(self, step: int, tape: Array) -> None:
        stepper, states, filters = self._stepper, self._states, self._filters
        form, linearisation = stepper.form, stepper.linearisation
        linearisation.at(step, tape)
        integral = self._changes.of_integral(form.quadrature.from_nodes(tape[2]))
        integral_rate, self._integral = (integral - self._integral) / stepper.system.step, integral
        source = self._initial_source + self._changes.of_source(tape[STATE_ROWS:].ravel())
        source = integral_rate + (filters.effective_source(source) if filters else source)
        residual = linearisation.by_source.matrix @ source
        for weights, partial in linearisation.by_state:
            residual += partial.matrix @ weighted_sum(weights, states)
        if stepper.has_interfaces:
            residual -= stepper.weight[:, None] * stepper.interface_load(self._interface_states)
        pressure = stepper.solver.solve_linearised(-residual, self._tolerance)
        if stepper.has_interfaces:
            form.memory.advance(self._interface_states, residual + linearisation.by_pressure.matrix @ pressure)
        if filters:
            before, after = (filters.inertia.to_points @ each for each in (states[PRESSURE], pressure))
            change = (1 - form.F.at_points[2, :, None]) * after - (1 - form.F_old.at_points[2, :, None]) * before
            filters.advance(change / stepper.system.step - integral_rate, (before + after) / 2)
        form.memory.advance(states, (states[PRESSURE] + pressure) / 2)

    def sample(self, sampler: SparseProduct) -> Array:
        return sampler @ self._states[PRESSURE]


class UflAdjoint:
    """The transpose of `UflTangent`. Each array is the objective's derivative with respect to its namesake."""

    def __init__(self, stepper: "UflStepper", changes: Changes, tolerance: float) -> None:
        self._stepper, self._changes, self._tolerance = stepper, changes, tolerance
        stepper.linearisation.start()
        self._states, self._interface_states = stepper.form.memory.at_rest(), stepper.form.memory.at_rest()
        self._filters = InertiaFilters(stepper.form.inertia) if stepper.form.inertia else None
        self.pressure = self._states[PRESSURE]
        self._initial_source = np.zeros(len(stepper.pressure_at_start))

    def step_back(self, step: int, tape: Array) -> None:
        stepper, states, filters, dt = self._stepper, self._states, self._filters, self._stepper.system.step
        form, linearisation = stepper.form, stepper.linearisation
        linearisation.at(step, tape)
        pressure = form.memory.step_back(states) / 2
        states[PRESSURE] += pressure
        if filters:  # This model has no absorbing layers, so only Φ enters them.
            change = filters.begin_step_back()[0][:, 0]
            pressure += filters.inertia.to_nodes @ ((1 - form.F.at_points[2]) * change / dt)
            states[PRESSURE] -= filters.inertia.to_nodes @ ((1 - form.F_old.at_points[2]) * change / dt)
        residual = np.zeros(len(pressure))
        if stepper.has_interfaces:
            residual = form.memory.step_back(self._interface_states)
            pressure += linearisation.by_pressure.transposed @ residual
        residual -= stepper.solver.solve_linearised(pressure[:, None], self._tolerance, adjoint=True)[:, 0]
        if stepper.has_interfaces:
            self._interface_states -= stepper.interface_load_transposed(stepper.weight * residual)
        for weights, partial in linearisation.by_state:
            states += weights * (partial.transposed @ residual)
        source = integral_rate = linearisation.by_source.transposed @ residual
        if filters:
            source, integral_rate = filters.finish_step_back(source[:, None])[:, 0], integral_rate - change
        self._initial_source += source
        self._changes.add_of_source(tape[STATE_ROWS:].ravel(), source)
        for level, sign in ((tape[2], 1), (tape[0], -1)):
            self._changes.add_of_integral(form.quadrature.from_nodes(level), sign / dt * integral_rate)

    def gradient(self) -> Array:
        stepper = self._stepper
        self._changes.add_of_f(stepper.pressure_at_start, -stepper.rate_at_start * self._initial_source)
        return self._changes.gradient()
