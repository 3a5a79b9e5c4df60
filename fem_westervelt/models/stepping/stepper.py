"""What the two steppers have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ...arrays import Array
from ...errors import ComputationError, InputError
from ...fem.compiling.product import Product
from ...fem.system import System
from ...parallel import largest, on_all, on_any
from ...physics.nonlinearity import Nonlinearity, pieces_of
from .drive import Drive
from .probes import Probes
from .tables.nodal import SMALLEST_MARGIN, NodalDirections, NodalNonlinearity

if TYPE_CHECKING:
    from ..spectral.explicit.capturing.heat import FrontHeat


class Tangent(Protocol):
    """The derivative of a run in some directions, advanced beside it."""

    def advance(self, step: int, tape: Array) -> None: ...

    def sample(self, sampler: Product) -> Array:
        """Shape (points, directions)."""


class Adjoint(Protocol):
    """The transpose of a `Tangent`, taken back from the last step to the first."""

    @property
    def pressure(self) -> Array:
        """The derivative of the objective by the current pressure; add each step's seeds to it."""

    def step_back(self, step: int, tape: Array) -> None: ...

    def gradient(self) -> Array:
        """This rank's part, for each direction, once the first step has been undone."""


class Stepper(ABC):
    """Advances a `System`. All methods are collective.

    Attributes:
        pressure: At the nodes, after the latest step; always the same array.
        steady: The part of the load that lasts: r̃ at the start of the step, weighted by the mass.
        has_steady: If not, `steady` is empty. So it is on a rank without cells, which must still take part.
        tape_rows: How many values for each node the tangent needs to know of a step.
        reached: The level up to which the latest `advance_to` succeeded.
        speed_margin: How much faster than its linear speed the current window lets a wave be; infinite without one.
        first_live_level: For each node, the step before which it is at rest; or None.
        last_right_level: For each node, the level after which the window may have spoilt it; or None.
    """

    pressure: Array
    tape_rows: int
    reached = 0
    speed_margin = math.inf
    first_live_level: Array | None = None
    last_right_level: Array | None = None
    front_heat: "FrontHeat | None" = None

    def __init__(self, system: System) -> None:
        self.system, self.space = system, system.space
        self.drive = Drive(system)
        problem = system.problem
        lasting = (problem.source.forcing, problem.initial.pressure, problem.initial.pressure_rate)
        self.has_steady = any(lasting)
        self.steady = np.zeros(self.space.nodes if self.has_steady else 0)

    def solving[T](self, functions: Sequence[Nonlinearity], work: Callable[[], T], speed_margin: float = 1.0) -> T:
        """Start, and do the work in a window of at least this `speed_margin`. If it is outrun, start again in a wider."""
        self.start(functions)
        return work()

    def live_nodes(self, levels: Array) -> Array:
        """How many of this rank's nodes are worked on in each of these steps."""
        return np.full(len(levels), self.space.nodes)

    def start(self, functions: Sequence[Nonlinearity]) -> None:
        """Go to t = 0, with one f for each medium."""
        self.reached = 0
        self.nonlinearity = on_all(self.space.comm, lambda: NodalNonlinearity(functions, self.space.runs))
        pressure, rate = self.initial_data()
        integral, f = self.nonlinearity(pressure)
        self.check(-1, pressure, f)
        if self.has_steady:
            self.steady[:] = self.system.steady_load(pressure, rate, f, self.stiffness)
        self._begin(pressure, integral)

    def advance_to(self, first: int, last: int, probes: Probes) -> None:
        """From one level to a later one, while the probes note each."""
        self.reached = first
        for step in range(first, last):
            self.advance(step)
            probes.note(step + 1)
            self.reached += 1

    def initial_data(self) -> tuple[Array, Array]:
        """The pressure and its rate at t = 0."""
        pressure, rate = on_all(
            self.space.comm, lambda: (self.system.initial("pressure"), self.system.initial("pressure_rate"))
        )
        pressure[self.system.operators.fixed] = self.drive.at(0)[0].fixed[0, 0]
        return pressure, rate

    def steady_tangent(self, directions: NodalDirections) -> Array:
        """The derivative of `steady`, shape (its length, directions)."""
        change = np.zeros((len(self.steady), directions.count))
        if self.has_steady:
            pressure, rate = self.initial_data()
            run = self.space.runs[directions.medium]
            change[run] = -self.system.mass[run][:, run] @ (rate[run, None] * directions.pieces(pressure[run]))
        return change

    def steady_moments(self, directions: NodalDirections, weights: Array) -> Array:
        """The transpose of `steady_tangent`, as moments."""
        if not self.has_steady:
            return directions.new_moments()
        pressure, rate = self.initial_data()
        run = self.space.runs[directions.medium]
        return -directions.pieces.powers(pressure[run], 1).T @ (rate * (self.system.mass @ weights))[run]

    def new_tape(self) -> Array:
        return np.empty((self.tape_rows, self.space.nodes))

    def check(self, step: int, pressure: Array, f: Array) -> None:
        """Fail unless 1 - f keeps its margin everywhere."""
        sound = f.max(initial=0) < 1 - SMALLEST_MARGIN
        node = -1 if sound else int(np.argmax(f))
        self.fail_at(step, node, 0.0 if sound else pressure[node])

    def fail_at(self, step: int, node: int, pressure: float) -> None:
        """Raise on every rank if any of them names a node (-1 for none) at which the step failed."""
        if on_any(self.space.comm, node >= 0):
            raise ComputationError(largest(self.space.comm, self._diagnosis(step, node, pressure) if node >= 0 else ""))

    def stored(self) -> dict[str, Array]:
        """The state for a checkpoint. Only with the keys of `moving` can other ranks take it up."""
        return {"stepper": self.snapshot()}

    def resume(self, stored: dict[str, Array], step: int) -> None:
        if on_any(self.space.comm, stored["stepper"].shape != self.snapshot().shape):
            raise InputError("the checkpoint has another mesh, or was made on another kind of processor; start afresh.")
        self.restore(stored["stepper"], step)

    def when_and_where(self, step: int, node: int) -> str:
        position = ", ".join(f"{coordinate:.4g}" for coordinate in self.space.points[node])
        return f"at t = {(step + 1) * self.system.step:.5g} s (step {step + 1}), position ({position}) m"

    def _diagnosis(self, step: int, node: int, pressure: float) -> str:
        place = self.when_and_where(step, node)
        if not abs(pressure) < 1e30:
            return f'the pressure is not finite {place}. Raise time.steps, or use time.scheme = "implicit".'
        medium = next(index for index, run in enumerate(self.space.runs) if node < run.stop)
        if np.isnan(pieces_of(self.nonlinearity.functions[medium])(np.array([pressure]))).any():
            return (
                f"the nonlinearity is not finite for p = {pressure:.4g} Pa, reached {place}. "
                "Define it there, or lower the amplitude."
            )
        return (
            f"1 - f(p) nears 0 {place}, where p is about {pressure:.4g} Pa, and the equation degenerates. "
            "Lower the amplitude or f; if the pressure should not be so high, raise time.steps or add damping."
        )

    @abstractmethod
    def stiffness(self, w: Array) -> Array:
        """K w, not added over copies."""

    @abstractmethod
    def _begin(self, pressure: Array, integral: Array) -> None:
        """Set the state from the pressure and F(pressure)."""

    @abstractmethod
    def advance(self, step: int, tape: Array | None = None) -> None:
        """Go from time `step` to the next, noting in `tape` what the derivatives need."""

    @abstractmethod
    def snapshot(self) -> Array:
        """A copy of the state: all that `restore` needs."""

    @abstractmethod
    def restore(self, snapshot: Array, step: int) -> None: ...

    @abstractmethod
    def tangent(self, directions: NodalDirections, tolerance: float) -> Tangent:
        """Call at t = 0. `tolerance` is the relative accuracy of any iterative solve."""

    @abstractmethod
    def adjoint(self, directions: NodalDirections, tolerance: float) -> Adjoint: ...
