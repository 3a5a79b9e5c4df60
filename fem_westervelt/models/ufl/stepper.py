"""The time loop of the UFL model: it fills the form's fields, has SNES solve the step, and advances the memory.

Each medium's equation is the physical one times the medium's modulus μ (see `fem.interfaces`). Where the losses
differ, that factor has to be taken out again before the media's residuals R are added. So the equation of a step is
Σ q = 0, with μ q = R in each medium. By `memory`, q = (R - sum over its states) / w_t_gain. The form is therefore
weighted by 1 / w_t_gain, and the states of q give a load.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ComputationError
from ...fem.forms import compile_form
from ...fem.system import System
from ...parallel import any_rank, global_max, global_sum
from ...physics.nonlinearity import Nonlinearity
from ..stepping.changes import Changes, ChangesOfF, ChangesOfMaps
from ..stepping.drive import Drive
from ..stepping.forcing import Forcing
from ..stepping.inertia import InertiaFilters, tape_rows_for
from ..stepping.maps import Map, MapDirections
from ..stepping.stepper import AnyDirections, Stepper
from .derivatives import STATE_ROWS, Linearisation, UflAdjoint, UflTangent
from .form import WeakForm
from .measures import weighted
from .memory import POTENTIAL, PRESSURE, weighted_sum
from .solver import StepSolver
from .term_checks import initial_rate_warnings, signature_of_terms

# Row n extrapolates the pressure from the latest n + 1 levels, newest first.
_EXTRAPOLATION = np.array([[1, 0, 0, 0], [2, -1, 0, 0], [3, -3, 1, 0], [4, -6, 4, -1]], dtype=float)


class UflStepper(Stepper):
    """The Crank–Nicolson integrator of `form.WeakForm`.

    Attributes:
        weight: The factor on the equation of each node. `residual` is the form with this factor.
        has_interfaces: Whether the losses of the media differ, so that the states of q are needed.
        pressure_at_start, rate_at_start: The initial data at the quadrature points.
    """

    tape_rows = STATE_ROWS

    def __init__(self, system: System) -> None:
        super().__init__(system)
        space, problem, losses = self.space, system.problem, system.relaxations
        self.form = form = WeakForm(system)
        self.has_interfaces = not all(loss.equals(losses[0]) for loss in losses)
        # In SI units the entries are so small that PETSc would take them for zero pivots.
        self._scale = system.step / global_max(space.comm, system.mass.diagonal().max(initial=0))
        self._scale *= form.memory.w_t_gain.min()
        self.weight = space.by_medium(list(self._scale / form.memory.w_t_gain))
        self.residual = weighted(form.residual, form.by_medium(self._scale / form.memory.w_t_gain))
        self.solver = StepSolver(system, form, self.residual)
        # The forcing is a term of the form, so the drive must not add it to the load.
        forcing = problem.source.forcing
        self._forcing = Forcing(system, forcing, form.quadrature.positions()) if forcing else None
        self._boundary_drive = Drive(system, problem.replace(source={})) if forcing else self.drive

        # All of the state is one vector. It ends with the integral of the forcing so far, at the quadrature points.
        rows = len(form.memory.to_w)
        ends = np.cumsum([rows, rows * self.has_interfaces, len(_EXTRAPOLATION)])
        self._state = np.zeros(ends[-1] * space.nodes + len(form.quadrature.dofs) * bool(forcing))
        at_nodes, self._forcing_integral = np.split(self._state, [ends[-1] * space.nodes])
        at_nodes = at_nodes.reshape(ends[-1], space.nodes)
        self._states, self._interface_states, self._recent = np.split(at_nodes, ends[:-1])
        self.pressure = self._states[PRESSURE]
        self._filters = InertiaFilters(form.inertia) if form.inertia else None
        self._filter_states = self._filters.states[:, 0] if self._filters else np.zeros(0)

    def start(self, functions: Sequence[Nonlinearity]) -> None:
        self.form.set_nonlinearity(functions)
        self.form.weak_terms.refresh()
        super().start(functions)

    def _start_steady_load(self, pressure: Array, rate: Array, f: Array) -> None:
        """Set the constant part of r̃, which is the equation's left side at t = 0, without the weak terms."""
        form, losses, media = self.form, self.system.relaxations, self.system.problem.media
        self.pressure_at_start, self.rate_at_start = map(form.quadrature.from_nodes, (pressure, rate))
        self._initial_source = (1 - form.nonlinearity(self.pressure_at_start)[1]) * self.rate_at_start
        if form.inertia:
            self._initial_source += form.inertia.initial_source(pressure, rate)
        # The rest of it is given by the values of w and w_t at t = 0, which every step subtracts from these. The
        # memory of a fractional derivative starts empty, so it has no part in them.
        has_loss_at_start = self.space.by_medium([medium.fractional_order == 1 for medium in media])
        viscosity = self.space.by_medium([loss.viscosity for loss in losses]) * has_loss_at_start
        modulus = np.where(has_loss_at_start, self.space.by_medium([loss.weights.sum() for loss in losses]), 1)
        self._initial_w, self._initial_w_t = viscosity * pressure, viscosity * rate + modulus * pressure

    def _set_initial_state(self, pressure: Array, integral: Array) -> None:
        self._state[:] = self._filter_states[:] = 0
        self.pressure[:] = self._recent[0] = pressure
        self._set_fields(0, pressure)
        self.solver.start()

    def set_pressures(self, step: int, pressure_before: Array, potential_before: Array, pressure_after: Array) -> None:
        """Set all the fields on which the derivatives of the form depend. The arrays are the rows of a tape."""
        form = self.form
        form.t.value = (step + 0.5) * self.system.step
        form.assign(form.p_old, pressure_before)
        form.assign(form.psi_old, potential_before)
        form.assign(form.p, pressure_after)
        form.update()

    def _set_fields(self, step: int, guess: Array) -> None:
        """Set the form to a step from the present state."""
        form, memory, states = self.form, self.form.memory, self._states
        self.set_pressures(step, states[PRESSURE], states[POTENTIAL], guess)
        form.assign(form.w_memory, weighted_sum(memory.to_w, states) - self._initial_w)
        if form.admittance:
            form.assign(form.w_t_memory, weighted_sum(memory.to_w_t, states) - self._initial_w_t)
        forced = self._forcing_integral + self._forcing.integral(step) / 2 if self._forcing else 0
        source = self._initial_source + forced
        if self._filters:
            source = self._filters.effective_source(source[:, None])[:, 0]
        form.source.x.array[form.quadrature.dofs] = source

    def advance(self, step: int, tape: Array | None = None) -> None:
        form, space, states = self.form, self.space, self._states
        block, row = self._boundary_drive.block_at(step)
        guess = _EXTRAPOLATION[min(step, len(_EXTRAPOLATION) - 1)] @ self._recent
        guess[self.system.operators.fixed] = block.fixed_pressure[row, 2]
        self._set_fields(step, guess)
        load = self.interface_load(self._interface_states) if self.has_interfaces else np.zeros(space.nodes)
        load[self._boundary_drive.nodes] += (block.load[row, 0] + block.load[row, 2]) / 2
        load *= self.weight

        terms = np.abs(guess) + np.abs(states[POTENTIAL]) / self.system.step
        failure = self.solver.solve(load, float(global_sum(space.comm, np.array([terms @ terms]))[0] ** 0.5))
        pressure = form.p.x.array[space.dof]
        if failure is None or not any_rank(space.comm, not np.isfinite(pressure).all()):
            self.require_nondegenerate(step, pressure, self.nonlinearity(pressure)[1])
        if failure is not None:
            terms_advice = "check that weak_terms has a finite derivative, " * bool(self.system.problem.weak_terms)
            raise ComputationError(
                f"SNES failed ({failure}) at t = {(step + 1) * self.system.step:.5g} s (step {step + 1}). Raise "
                f"time.steps, lower the amplitude if 1 - f(p) nears 0, {terms_advice}or change solver.petsc_options."
            )

        if tape is not None:
            tape[0], tape[1], tape[2] = states[PRESSURE], states[POTENTIAL], pressure
        if self._filters:
            form.update(old=False)
            (before, integral_before, _), (after, integral, _) = form.F_old.at_points, form.F.at_points
            change = (after - integral - (before - integral_before)) / self.system.step
            self._filters.advance(change[:, None], (before + after)[:, None] / 2)
            if tape is not None and len(tape) > STATE_ROWS:
                tape[STATE_ROWS:].ravel()[: len(change)] = self._filters.source_by_speed()
        if self.has_interfaces:
            form.update(old=False)
            form.memory.advance(self._interface_states, form.assemble_at_nodes(self._residual_by_node) - load)
        form.memory.advance(states, (self.pressure + pressure) / 2)
        self._recent[1:] = self._recent[:-1]
        self.pressure[:] = self._recent[0] = pressure
        if self._forcing:
            self._forcing_integral += self._forcing.integral(step)

    def interface_load(self, interface_states: Array) -> Array:
        """Return the load that the past of q gives, before it is weighted."""
        return weighted_sum(self.form.memory.to_w_t, interface_states) / self._scale

    def interface_load_transposed(self, load: Array) -> Array:
        return self.form.memory.to_w_t * load / self._scale

    @cached_property
    def _residual_by_node(self) -> Any:
        return compile_form(self.form.by_node(self.residual), self.space.comm)

    def snapshot(self) -> Array:
        return np.r_[self._state, self._filter_states]

    def restore(self, snapshot: Array, step: int) -> None:
        self._state[:], self._filter_states[:] = np.split(snapshot, [len(self._state)])

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self)

    def coefficient_points(self, changed: Map) -> Array:
        points = self.form.quadrature.positions()[self.form.quadrature.medium_slices[changed.medium]]
        return np.clip(points, *self.system.problem.mesh.corners)

    def _changes(self, directions: AnyDirections, sweep: str) -> Changes:
        """Return the directions as changes to the terms, and lay out the tape for them."""
        self.tape_rows, form = STATE_ROWS, self.form
        if not isinstance(directions, MapDirections):
            directions.refuse_source_tangents(sweep)
            return ChangesOfF(directions, form.coefficients)
        self.tape_rows += directions.has_speed * tape_rows_for(len(form.quadrature.dofs), self.space.nodes)
        return ChangesOfMaps(directions, self.system, form.nonlinearity, form.coefficients, form.coefficients)

    def tangent(self, directions: AnyDirections, tolerance: float) -> UflTangent:
        return UflTangent(self, self._changes(directions, "the UFL model's tangent"), tolerance)

    def adjoint(self, directions: AnyDirections, tolerance: float) -> UflAdjoint:
        return UflAdjoint(self, self._changes(directions, "the adjoint"), tolerance)

    def term_signature(self, length: int) -> Array:
        return signature_of_terms(self.system, self.form, length)

    def term_warnings(self) -> list[str]:
        return initial_rate_warnings(self.system, self.form, *self.initial_data())
