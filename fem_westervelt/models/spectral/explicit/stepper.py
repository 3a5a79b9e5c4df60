"""The explicit spectral-element stepper: the Python side of forward.c."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from ....arrays import Array
from ....fem.compiling.structs import address, declare
from ....fem.kernel.spans import always
from ....fem.kernel.stiffness import Kernel
from ....fem.system import System
from ....parallel import largest, on_any
from ....physics.nonlinearity import Nonlinearity, pieces_of, straight_line
from ....planning.plan import Plan
from ...stepping.probes import Probes
from ...stepping.redistribution import AT_NODES, IN_LAYERS, OVER_COPIES
from ...stepping.stepper import Stepper
from ...stepping.tables.nodal import SMALLEST_MARGIN, NodalDirections, NodalNonlinearity
from .active_region import LocalActiveRegion
from .capturing.heat import FrontHeat
from .derivatives import ExplicitAdjoint, ExplicitTangent
from .layout import Layout, Run, library

# How much faster than its linear speed a wave may be. Few values, so that a small change of f keeps its window.
_HASTES = (1.005, 1.02, 1.08, 1.3)
_STEPS_UNASKED = 32  # for which the ranks do not ask each other whether it was; asking makes each wait for the slowest
_INTERFACES = f"{OVER_COPIES}interfaces"


class _OutrunError(Exception):
    """f has made the wave faster than the window allows for."""


class ExplicitStepper(Stepper):
    """Args:
    faster: How much the sound speeds exceed those that the window was made for.
    """

    def __init__(
        self, system: System, kernel: Kernel, plan: Plan, window: LocalActiveRegion | None = None, faster: float = 1.0
    ) -> None:
        super().__init__(system)
        self.kernel, self._plan, self._window, self._faster = kernel, plan, window, faster
        self.layout = Layout(system, kernel, self.drive.nodes, plan)
        self.tape_rows = 2 * self.layout.stages + bool(plan.capturing) * (1 if plan.integrator == "leapfrog" else 4)
        self.steady = self.steady.astype(kernel.real, copy=False)
        code = library(system.space.domain, plan, "forward.c")
        self._advance = declare(code.advance, object, object, int, int, object, object, int, *[object] * 4)
        self._settle = declare(code.settle, *[object] * 4)
        self._run, self._failure = Run(self.layout, self.steady, code, "forward.c"), np.zeros(3)
        self.pressure, self._failure_address = self._run.pressure, address(self._failure)
        self._open(math.inf)

    def solving[T](self, functions: Sequence[Nonlinearity], work: Callable[[], T], speed_margin: float = 1.0) -> T:
        pressures = np.linspace(-1, 1, 21) * self._plan.peak
        expected = max(float(np.nan_to_num(pieces_of(f)(pressures)).max()) for f in functions)
        least = max(speed_margin, self._faster / math.sqrt(max(1 - expected, SMALLEST_MARGIN)))
        for allowed in _HASTES if self._window else ():
            if allowed >= least:
                with contextlib.suppress(_OutrunError):
                    self._open(allowed)
                    result = super().solving(functions, work)
                    self._stop_if_outrun()
                    return result
        self._open(math.inf)
        return super().solving(functions, work)

    def _open(self, speed_margin: float) -> None:
        self.speed_margin, space, step = speed_margin, self.space, self.system.step
        self._outrun = False
        self.layout.data.margin = max(SMALLEST_MARGIN, (self._faster / speed_margin) ** 2)
        if self._window is None or speed_margin == math.inf:
            self.layout.restrict(always(len(space.medium)), always(space.nodes))
            self.last_right_level = None
        else:
            self.layout.restrict(*self._window.spans(step, speed_margin))
            self.last_right_level = self._window.last_right_level(step, speed_margin)
        self.first_live_level = self.kernel.node_spans[0]

    def keep_front_heat(self) -> FrontHeat:
        self.front_heat = FrontHeat(self.system.operators, self.layout.data.capturing, self.last_right_level)
        return self.front_heat

    def live_nodes(self, levels: Array) -> Array:
        return self.layout.live_nodes(levels)

    def stiffness(self, w: Array) -> Array:
        force: Array = np.zeros(len(w), self.kernel.real)
        self.kernel.subtract(w.astype(self.kernel.real), force)
        return -force

    def _begin(self, pressure: Array, integral: Array) -> None:
        space, system, y = self.space, self.system, self._run.y
        u = pressure - space.add_copies(system.mass @ integral) * self.layout.inverse_mass
        u[system.operators.fixed] = 0
        y[:] = 0
        y[: len(u)] = u
        if self._plan.integrator == "leapfrog":  # its memory lives half a step ahead
            ahead = [
                np.tile(pressure[run], len(own.rates)) for run, own in zip(space.runs, system.relaxations, strict=True)
            ]
            y[len(u) : len(u) + system.offsets[-1]] = system.step / 2 * np.concatenate(ahead)
        self._settle_at(0)

    def _settle_at(self, step: int) -> None:
        inputs, place = self.drive.at(step)
        self._settle_with(self.nonlinearity, inputs.fixed[place])

    def _settle_with(self, nonlinearity: NodalNonlinearity, fixed: Array) -> None:
        run, nodes, layers = self._run, self.space.nodes, self.space.nodes + self.system.states
        if self._plan.integrator == "runge_kutta":
            run.stage[nodes + layers :] = run.y[layers:]
        self._settle(*run.addresses, nonlinearity.tables, address(fixed))

    def advance(self, step: int, tape: Array | None = None) -> None:
        self._advance_some(step, step + 1, tape, None)

    def advance_to(self, first: int, last: int, probes: Probes) -> None:
        self.reached = first
        while self.reached < last:
            self._advance_some(self.reached, last, None, probes.address)

    def _advance_some(self, first: int, last: int, tape: Array | None, probes: int | None) -> None:
        """As far as the drive's block goes. A small step would take hardly longer than the Python around it."""
        (inputs, place), comm = self.drive.at(first), self.space.comm
        last = min(last, first + (len(inputs.load) - place if inputs.gain is None else 1))
        arguments = (self.nonlinearity.tables, *inputs.addresses(place), address(tape), probes, self._failure_address)
        self._advance(*self._run.addresses, first, last, *arguments)
        if inputs.gain is not None:
            self.steady += inputs.gain[place]
            self._run.take_up_steady()
        node, pressure, step = self._failure.tolist()
        if self.speed_margin == math.inf and on_any(comm, node >= 0):
            self.reached = -largest(comm, -int(step))
            self.fail_at(self.reached, int(node) if step == self.reached else -1, pressure)
        self.reached, self._outrun = last, self._outrun or node >= 0
        asks = comm.size == 1 or tape is not None or last // _STEPS_UNASKED > first // _STEPS_UNASKED
        if self.speed_margin < math.inf and (asks or last == self._plan.steps):
            self._stop_if_outrun()

    def _stop_if_outrun(self) -> None:
        if on_any(self.space.comm, self._outrun):
            raise _OutrunError

    def snapshot(self) -> Array:
        return np.concatenate([self._run.y, self.steady])

    def restore(self, snapshot: Array, step: int) -> None:
        self._run.y[:], self.steady[:] = snapshot[: len(self._run.y)], snapshot[len(self._run.y) :]
        self._settle_at(step)

    def stored(self) -> dict[str, Array]:
        self._stop_if_outrun()
        if not self._plan.compiled_layers:
            return super().stored()
        y, space, layout = self._run.y, self.space, self.layout
        at_nodes, row_of = np.zeros((layout.node_rows, space.nodes), y.dtype), np.cumsum(space.in_layer) - 1
        in_layers = np.zeros((space.in_layer.sum(), space.element.dim, space.dimension, 2), y.dtype)
        for own, place in layout.views(y, at_nodes):
            place[:] = own
        for cells, own in self.kernel.layer_states(y[layout.data.flux_offset :]):
            in_layers[row_of[cells], ..., : own.shape[-1]] = own
        steady = self.steady.reshape(int(self.has_steady), space.nodes)
        stored = {f"{AT_NODES}y": at_nodes, f"{IN_LAYERS}y": in_layers, f"{OVER_COPIES}steady": steady}
        if len(states := layout.interface_states(y)):
            stored[_INTERFACES] = np.zeros((len(states), space.nodes), y.dtype)
            stored[_INTERFACES][:, self.system.interfaces.nodes] = states
            if self.has_steady:  # Each medium's part has another filter, so other ranks must not mix them.
                stored[f"{OVER_COPIES}steady"] = steady * self._media_masks()
        return stored

    def resume(self, stored: dict[str, Array], step: int) -> None:
        if not self._plan.compiled_layers:
            return super().resume(stored, step)
        y, row_of = self._run.y, np.cumsum(self.space.in_layer) - 1
        for own, place in self.layout.views(y, stored[f"{AT_NODES}y"]):
            own[:] = place
        for cells, own in self.kernel.layer_states(y[self.layout.data.flux_offset :]):
            own[:] = stored[f"{IN_LAYERS}y"][row_of[cells], ..., : own.shape[-1]]
        if len(states := self.layout.interface_states(y)):
            states[:] = stored[_INTERFACES][:, self.system.interfaces.nodes]
        steady = stored[f"{OVER_COPIES}steady"]
        self.steady[:] = self._returned_to_media(steady) if len(steady) > 1 else steady.ravel()
        self._settle_at(step)

    def _media_masks(self) -> Array:
        """Whether each node belongs to each medium, shape (media, nodes)."""
        count = len(self.space.runs)
        return np.equal.outer(np.arange(count), self.space.by_medium(list(range(count))))

    def _returned_to_media(self, loads: Array) -> Array:
        """Join a row for each medium, taking back what a move between ranks has spread to other media's copies."""
        joined, add_copies = np.zeros(self.space.nodes), self.space.add_copies
        for load, inside in zip(loads.astype(float), self._media_masks(), strict=True):
            joined[inside] = load[inside] + add_copies(load * ~inside)[inside] / add_copies(1.0 * inside)[inside]
        return joined

    def tangent(self, directions: NodalDirections, tolerance: float) -> ExplicitTangent:
        return ExplicitTangent(self, self.layout, self._plan, directions)

    def adjoint(self, directions: NodalDirections, tolerance: float) -> ExplicitAdjoint:
        directions.require_no_loads("the adjoint")
        return ExplicitAdjoint(self, self.layout, self._plan, directions)

    def linear_rates(self) -> tuple[Array, Callable[[], None]]:
        """The state of a Runge–Kutta stepper, and a call that turns it into step / 6 times its rate with f = 0."""
        run, space = self._run, self.space
        first_stage = declare(library(space.domain, self._plan, "forward.c").first_stage, *[object] * 4)
        linear = NodalNonlinearity([straight_line(0.0)] * len(space.runs), space.runs)
        zeros = np.zeros(3 * max(len(self.system.operators.fixed), len(self.drive.nodes)) + 1)

        def differentiate() -> None:
            self._settle_with(linear, zeros)
            first_stage(*run.addresses, linear.tables, address(zeros))
            np.subtract(run.sum, run.y, out=run.y)

        return run.y, differentiate
