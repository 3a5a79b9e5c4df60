"""The explicit spectral-element stepper, which drives forward.c."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from ....arrays import Array
from ....fem.compiling.structs import Pointer, pointer, struct
from ....fem.kernel.spans import always_active
from ....fem.kernel.stiffness import Kernel
from ....fem.system import System
from ....parallel import any_rank, global_max
from ....physics.nonlinearity import Nonlinearity, pieces_of, straight_line
from ....planning.plan import Plan
from ...stepping.maps import MapDirections
from ...stepping.probes import Probes
from ...stepping.redistribution import AT_NODES, IN_LAYERS, OVER_COPIES
from ...stepping.stepper import Adjoint, AnyDirections, Stepper, Tangent
from ...stepping.tables.nodal import MIN_ONE_MINUS_F, NodalNonlinearity
from .active_region import LocalActiveRegion
from .capturing.heat import FrontHeat
from .derivatives import ExplicitAdjoint, ExplicitTangent
from .layout import Layout, Workspace, initial_u, step_library
from .maps import ExplicitMapAdjoint, ExplicitMapTangent

# The factors by which an active region may let a wave exceed its linear speed. They are few, so that a small change
# of f keeps the same region.
_SPEED_MARGINS = (1.005, 1.02, 1.08, 1.3)
# Ranks ask each other only this often whether the margin was exceeded, since asking makes each wait for the slowest.
_STEPS_BETWEEN_SPEED_CHECKS = 32

_NODAL_KEY, _LAYERS_KEY = f"{AT_NODES}y", f"{IN_LAYERS}y"
_STEADY_KEY, _INTERFACES_KEY = f"{OVER_COPIES}steady", f"{OVER_COPIES}interfaces"


class _SpeedMarginError(Exception):
    """The nonlinearity has made the wave faster than the active region allows for."""


class ExplicitStepper(Stepper):
    """A `Stepper` with a lumped mass, a matrix-free stiffness, and the leapfrog or the Runge–Kutta integrator.

    Args:
        active_region: If given, cells are stepped only while they matter.
        speed_ratio: The factor by which the sound speeds exceed those that the active region was made for.
    """

    def __init__(
        self,
        system: System,
        kernel: Kernel,
        plan: Plan,
        active_region: LocalActiveRegion | None = None,
        speed_ratio: float = 1.0,
    ) -> None:
        super().__init__(system)
        self.kernel, self._plan, self._active_region, self._speed_ratio = kernel, plan, active_region, speed_ratio
        self.layout = Layout(system, kernel, self.drive.nodes, plan)
        self._tape_forces(False)
        self.steady_load = self.steady_load.astype(kernel.real, copy=False)
        self._library = step_library(system.space.domain, plan, "forward", self.layout.variant)
        self._workspace = Workspace(self.layout, self.steady_load)
        self._failure = struct("Failure", node=-1, step=0, pressure=0.0)
        self.pressure = self._workspace.pressure
        self._set_speed_margin(math.inf)

    def _tape_forces(self, is_wanted: bool) -> None:
        """Lay out the tape, with or without the forces that the derivative by a map of the sound speed needs."""
        layout, plan = self.layout, self._plan
        self.tape_rows = 2 * layout.stages
        if plan.capturing:
            self.tape_rows += 1 if plan.integrator == "leapfrog" else 4
        layout.struct.force_tape_row = self.tape_rows * is_wanted
        self.tape_rows += layout.stages * (1 + layout.variant.loss_parts) * is_wanted

    def _largest_f(self, functions: Sequence[Nonlinearity]) -> float:
        """Return the greatest f anywhere, for pressures up to the expected peak."""
        pressures, scale = np.linspace(-1, 1, 21) * self._plan.peak_pressure, self.system.coefficients.f_scale
        values = [np.nan_to_num(pieces_of(f)(pressures)) for f in functions]
        if scale is None:
            return max(float(in_medium.max()) for in_medium in values)
        scales = [scale[nodes] for nodes in self.space.medium_slices]
        products = [f * [s.min(initial=0), s.max(initial=0)] for f, s in zip(values, scales, strict=True)]
        return global_max(self.space.comm, float(np.max(products)))

    def run_from_start[T](
        self, functions: Sequence[Nonlinearity], work: Callable[[], T], speed_margin: float = 1.0
    ) -> T:
        # A wave travels at c / √(1 - f(p)), so skip the margins that the expected pressures would exceed.
        largest_f = self._largest_f(functions)
        needed = max(speed_margin, self._speed_ratio / math.sqrt(max(1 - largest_f, MIN_ONE_MINUS_F)))
        for margin in _SPEED_MARGINS:
            if self._active_region and margin >= needed:
                with contextlib.suppress(_SpeedMarginError):
                    self._set_speed_margin(margin)
                    result = super().run_from_start(functions, work)
                    self._check_speed_margin()
                    return result
        self._set_speed_margin(math.inf)
        return super().run_from_start(functions, work)

    def _set_speed_margin(self, speed_margin: float) -> None:
        """Restrict the steps to the active region for this margin; an infinite one keeps everything active."""
        self.speed_margin = speed_margin
        self._margin_exceeded = False
        # The compiled step then reports a wave that is too fast as a failure.
        self.layout.struct.min_one_minus_f = max(MIN_ONE_MINUS_F, (self._speed_ratio / speed_margin) ** 2)
        if self._active_region is None or speed_margin == math.inf:
            self.layout.restrict(always_active(len(self.space.medium)), always_active(self.space.nodes))
            self.last_valid_level = None
        else:
            self.layout.restrict(*self._active_region.spans(self.system.step, speed_margin))
            self.last_valid_level = self._active_region.last_valid_level(self.system.step, speed_margin)
        self.first_active_level = self.kernel.node_spans[0]

    def _check_speed_margin(self) -> None:
        if any_rank(self.space.comm, self._margin_exceeded):
            raise _SpeedMarginError

    def track_front_heat(self) -> FrontHeat:
        """Start to accumulate the energy that shock capturing absorbs."""
        self.front_heat = FrontHeat(self.system.operators, self.layout.struct.capturing, self.last_valid_level)
        return self.front_heat

    def active_node_counts(self, levels: Array) -> Array:
        return self.layout.active_node_counts(levels)

    def stiffness(self, w: Array) -> Array:
        force: Array = np.zeros(len(w), self.kernel.real)
        self.kernel.subtract(w.astype(self.kernel.real), force)
        return -force

    def _set_initial_state(self, pressure: Array, integral: Array) -> None:
        space, system, y = self.space, self.system, self._workspace.y
        u = initial_u(system, self.layout.inverse_mass, pressure, integral)
        y[:] = 0
        y[: len(u)] = u
        if self._plan.integrator == "leapfrog" and system.varying_loss:  # Its memory variables are half a step behind.
            self._set_memory(system.step / 2 * space.add_copies(self.stiffness(pressure).astype(float)))
        elif self._plan.integrator == "leapfrog":  # They are half a step ahead, and start with ξ' = p.
            self._set_memory(system.step / 2 * pressure)
        elif system.varying_loss:  # The initial pressure sends nothing through an impedance side.
            self._set_memory(space.add_copies(system.admittance @ pressure))
        self._initialise_stage_at(0)

    def _set_memory(self, values: Array) -> None:
        """Give all the memory variables of each node the same value."""
        start = len(values)
        for in_medium, loss in zip(self.space.medium_slices, self.system.relaxations, strict=True):
            for _ in loss.rates:
                end = start + in_medium.stop - in_medium.start
                self._workspace.y[start:end], start = values[in_medium], end

    def _initialise_stage_at(self, step: int) -> None:
        inputs, index = self.drive.block_at(step)
        self._initialise_stage(self.nonlinearity, inputs.fixed_pressure[index])

    def _initialise_stage(self, nonlinearity: NodalNonlinearity, fixed_pressures: Array) -> None:
        """Compute the pressure and the other stage values from the state y."""
        workspace, nodes = self._workspace, self.space.nodes
        workspace.clear_force()
        if self._plan.integrator == "runge_kutta":
            first_filter = nodes + self.system.states
            workspace.stage[nodes + first_filter :] = workspace.y[first_filter:]
        self._library.initialise_stage(
            self.layout.struct, workspace.struct, nonlinearity.tables, pointer(fixed_pressures)
        )

    def advance(self, step: int, tape: Array | None = None) -> None:
        self._advance_in_block(step, step + 1, tape, pointer(None))

    def advance_to(self, first: int, last: int, probes: Probes) -> None:
        self.reached_level = first
        while self.reached_level < last:
            self._advance_in_block(self.reached_level, last, None, probes.struct)

    def _advance_in_block(self, first: int, last: int, tape: Array | None, probes: Pointer) -> None:
        """Step towards the level `last` in one compiled call, as far as the drive's current block of inputs goes.

        A step of a small mesh would otherwise take hardly longer than the Python around it.
        """
        inputs, index = self.drive.block_at(first)
        # A forcing changes the steady load after every step.
        last = min(last, first + (len(inputs.load) - index if inputs.forcing_integral is None else 1))
        self._library.advance(
            self.layout.struct,
            self._workspace.struct,
            first,
            last,
            self.nonlinearity.tables,
            pointer(inputs.fixed_pressure[index]),
            inputs.fixed_pressure.strides[0] // inputs.fixed_pressure.itemsize,
            pointer(inputs.load[index:]),
            pointer(tape),
            probes,
            self._failure,
        )
        if inputs.forcing_integral is not None:
            self.steady_load += inputs.forcing_integral[index]
            self._workspace.reset_force()

        comm, failure = self.space.comm, self._failure
        if self.speed_margin == math.inf and any_rank(comm, failure.node >= 0):
            self.reached_level = -global_max(comm, -failure.step)  # the earliest failure of any rank
            self.raise_if_failed(
                self.reached_level, failure.node if failure.step == self.reached_level else -1, failure.pressure
            )
        self.reached_level = last
        if self.speed_margin < math.inf:
            self._margin_exceeded |= failure.node >= 0
            is_due = last // _STEPS_BETWEEN_SPEED_CHECKS > first // _STEPS_BETWEEN_SPEED_CHECKS
            if is_due or comm.size == 1 or tape is not None or last == self._plan.steps:
                self._check_speed_margin()

    def snapshot(self) -> Array:
        return np.concatenate([self._workspace.y, self.steady_load])

    def restore(self, snapshot: Array, step: int) -> None:
        y = self._workspace.y
        y[:], self.steady_load[:] = snapshot[: len(y)], snapshot[len(y) :]
        self._initialise_stage_at(step)

    def checkpoint_state(self) -> dict[str, Array]:
        self._check_speed_margin()
        if not self._plan.compiled_layers:
            return super().checkpoint_state()
        y, space, layout = self._workspace.y, self.space, self.layout
        nodal_rows = np.zeros((layout.nodal_row_count, space.nodes), y.dtype)
        for states, place in layout.nodal_views(y, nodal_rows):
            place[:] = states
        layer_rows = np.zeros((space.in_layer.sum(), space.element.dim, space.dimension, 2), y.dtype)
        row_of_cell = np.cumsum(space.in_layer) - 1
        for cells, states in layout.flux_states(y):
            layer_rows[row_of_cell[cells], ..., : states.shape[-1]] = states
        steady_load = self.steady_load.reshape(int(self.has_steady_load), space.nodes)
        stored = {_NODAL_KEY: nodal_rows, _LAYERS_KEY: layer_rows, _STEADY_KEY: steady_load}
        if len(states := layout.interface_states(y)):
            stored[_INTERFACES_KEY] = np.zeros((len(states), space.nodes), y.dtype)
            stored[_INTERFACES_KEY][:, self.system.interfaces.nodes] = states
            if self.has_steady_load:  # Each medium's load passes through another filter, so it needs a row of its own.
                stored[_STEADY_KEY] = steady_load * self._media_masks()
        return stored

    def resume(self, stored: dict[str, Array], step: int) -> None:
        if not self._plan.compiled_layers:
            return super().resume(stored, step)
        y, layout = self._workspace.y, self.layout
        for states, place in layout.nodal_views(y, stored[_NODAL_KEY]):
            states[:] = place
        row_of_cell = np.cumsum(self.space.in_layer) - 1
        for cells, states in layout.flux_states(y):
            states[:] = stored[_LAYERS_KEY][row_of_cell[cells], ..., : states.shape[-1]]
        if len(states := layout.interface_states(y)):
            states[:] = stored[_INTERFACES_KEY][:, self.system.interfaces.nodes]
        steady_load = stored[_STEADY_KEY]
        self.steady_load[:] = self._join_media_loads(steady_load) if len(steady_load) > 1 else steady_load.ravel()
        self._initialise_stage_at(step)

    def _media_masks(self) -> Array:
        """Return whether each node belongs to each medium, shape (media, nodes)."""
        count = len(self.space.medium_slices)
        return np.equal.outer(np.arange(count), self.space.by_medium(list(range(count))))

    def _join_media_loads(self, loads: Array) -> Array:
        """Return one load from a row for each medium.

        A move to another number of ranks spreads each row over all copies of a node. This gives the parts on other
        media's copies back to the row's own medium.
        """
        joined, add_copies = np.zeros(self.space.nodes), self.space.add_copies
        for load, inside in zip(loads.astype(float), self._media_masks(), strict=True):
            joined[inside] = load[inside] + add_copies(load * ~inside)[inside] / add_copies(1.0 * inside)[inside]
        return joined

    def tangent(self, directions: AnyDirections, tolerance: float) -> Tangent:
        self._tape_forces(isinstance(directions, MapDirections) and directions.has_speed)
        if isinstance(directions, MapDirections):
            return ExplicitMapTangent(self, self.layout, self._plan, directions)
        return ExplicitTangent(self, self.layout, self._plan, directions)

    def adjoint(self, directions: AnyDirections, tolerance: float) -> Adjoint:
        self._tape_forces(isinstance(directions, MapDirections) and directions.has_speed)
        if isinstance(directions, MapDirections):
            return ExplicitMapAdjoint(self, self.layout, self._plan, directions)
        directions.refuse_source_tangents("the adjoint")
        return ExplicitAdjoint(self, self.layout, self._plan, directions)

    def linear_rates(self) -> tuple[Array, Callable[[], None]]:
        """Return the state y of a Runge–Kutta stepper, and a function that replaces it by step / 6 · y' for f = 0."""
        workspace, space = self._workspace, self.space
        linear = NodalNonlinearity([straight_line(0.0)] * len(space.medium_slices), space.medium_slices)
        zeros = np.zeros(3 * max(len(self.system.operators.fixed), len(self.drive.nodes)) + 1)

        def differentiate() -> None:
            self._initialise_stage(linear, zeros)
            self._library.run_first_stage(self.layout.struct, workspace.struct, linear.tables, pointer(zeros))
            np.subtract(workspace.sum, workspace.y, out=workspace.y)

        return workspace.y, differentiate
