"""The interface of a time stepper, and of its tangent-linear and adjoint models.

A stepper advances the semi-discrete `System` in equal steps Δt. *Level* n is the time n Δt, and *step* n leads from
level n to level n + 1. The derivatives are those of the discrete steps, with respect to the f of one medium or to
maps of B/A and c. A *direction* is one perturbation of those, and a *tape* holds what the derivatives need to know of
one forward step.

Arrays have a row for each node of this rank (see `fem.space`). A pressure is the same at all copies of a degree of
freedom. A load, like an adjoint pressure, is a partial sum, whose total is the sum over the copies.

`finite_element.sweeps` makes the calls in this order, after `Stepper.start`:

    tangent = stepper.tangent(directions, tolerance)     adjoint = stepper.adjoint(directions, tolerance)
    for each step n, from the first:                     for each step n, from the last:
        stepper.advance(n, tape)                             adjoint.pressure[:] += ∂J/∂p at level n + 1
        tangent.advance(n, tape)                             adjoint.step_back(n, tape of step n)
        tangent.sample(sampler)                          adjoint.gradient()
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ...arrays import Array
from ...errors import ComputationError, InputError
from ...fem.compiling.product import SparseProduct
from ...fem.system import System
from ...parallel import any_rank, global_max, on_each_rank
from ...physics.nonlinearity import Nonlinearity, pieces_of
from .changes import Changes
from .drive import Drive
from .maps import Map, MapDirections
from .probes import Probes
from .tables.nodal import MIN_ONE_MINUS_F, NodalDirections, NodalNonlinearity

if TYPE_CHECKING:
    from ..spectral.explicit.capturing.heat import FrontHeat

type AnyDirections = NodalDirections | MapDirections

_BLOWN_UP = 1e30  # Pa; a larger pressure is reported as not finite


class Tangent(Protocol):
    """The tangent-linear model: the derivative dp of the pressure, in all directions at once.

    It starts at level 0 with dp = 0, because the initial pressure is given. Other parts of the initial state may
    depend on f, as F(p) and `Stepper.steady_load` do.
    """

    def advance(self, step: int, tape: Array) -> None:
        """Advance dp by the step that the stepper has just taken and recorded on `tape`. Collective.

        The caller reuses the tape for the next step, so keep no reference to it.
        """

    def sample(self, sampler: SparseProduct) -> Array:
        """Return `sampler @ dp` at the current level, shape (points, directions). The caller sums it over the ranks."""


class Adjoint(Protocol):
    """The exact transpose of a `Tangent`, which gives the gradient of an objective J. It starts at the last level."""

    @property
    def pressure(self) -> Array:
        """The derivative of J with respect to the pressure at the current level, shape (nodes,). It starts as zero.

        Before each `step_back`, the caller adds in place what the sensors contribute at that level. It reads this
        attribute anew each time, so `step_back` may replace the array.
        """

    def step_back(self, step: int, tape: Array) -> None:
        """Go from level `step` + 1 to level `step`, and accumulate the step's part of the gradient. Collective.

        Take the forward solution from `tape` alone, and leave the stepper's state as it is: between these calls the
        stepper is restored to earlier levels, to recompute tapes.
        """

    def gradient(self) -> Array:
        """Return dJ for each direction, shape (directions,), or by the maps at their points. It is this rank's share.

        It is called once, after step 0 has been reversed, and includes the initial state's dependence on f.
        """


class Stepper(ABC):
    """A time integrator for a `System`, with its current state. One instance serves many runs, each with its own f.

    A subclass implements the abstract methods, and sets `pressure` and `tape_rows` in its constructor. It also lists
    what its integrator supports in `spectral.integrators`. The other methods have defaults that suit a stepper without
    an active region. All ranks make the same calls, even those without cells, and an error must be raised on all.

    Attributes:
        pressure: The pressure in Pa at the current level, shape (nodes,). Probes and recorders keep its address, so it
            must be contiguous, and updated in place.
        tape_rows: The number of values that a tape holds for each node.
        drive: The Dirichlet values and the loads of each step.
        nonlinearity: The f of the current run, with its integral F. `start` sets it.
        steady_load: The load that persists from step to step: r̃ (see docs/explanation/methods.md) at the start of
            the current step, weighted by the mass. It comes from initial data and forcing, and is empty without them.
        has_steady_load: Whether the problem has such a load. Unlike the array's length, all ranks agree on this.
        reached_level: The level up to which the latest `advance_to` succeeded.
        speed_margin: The factor by which a wave may exceed its linear speed before it outruns the active region. It
            is infinite if there is no active region.
        first_active_level: For each node, the level before which it is at rest. None means 0 for all.
        last_valid_level: For each node, the level after which its pressure may be wrong, because cells nearby have
            left the active region. None means that all stay valid.
        front_heat: The heat that shock capturing deposits, if it is being recorded.
    """

    pressure: Array
    tape_rows: int
    reached_level = 0
    speed_margin = math.inf
    first_active_level: Array | None = None
    last_valid_level: Array | None = None
    front_heat: "FrontHeat | None" = None

    def __init__(self, system: System) -> None:
        self.system, self.space = system, system.space
        self.drive = Drive(system)
        problem = system.problem
        self.has_steady_load = any((problem.source.forcing, problem.initial.pressure, problem.initial.pressure_rate))
        self.steady_load = np.zeros(self.space.nodes if self.has_steady_load else 0)

    def stiffness(self, w: Array) -> Array:
        """Return K w, not added over copies. It must work before the state is set."""
        return self.system.operators.stiffness @ w

    @abstractmethod
    def _set_initial_state(self, pressure: Array, integral: Array) -> None:
        """Set the state at level 0 from the pressure p and the integral F(p), with all linear states at rest.

        `start` has already set `nonlinearity` and `steady_load`. Nothing may carry over from an earlier run.
        """

    @abstractmethod
    def advance(self, step: int, tape: Array | None = None) -> None:
        """Take the state from level `step` to the next, and fill `tape` if one is given. It comes from `new_tape`.

        An implementation takes the sources from `drive.block_at(step)`, and afterwards adds the step's
        `forcing_integral` to `steady_load`. If 1 - f(p) nears 0 it raises `ComputationError`, by way of
        `require_nondegenerate` or `raise_if_failed`.
        """

    @abstractmethod
    def snapshot(self) -> Array:
        """Return a copy of the whole state, `steady_load` included, as a vector whose length never changes."""

    @abstractmethod
    def restore(self, snapshot: Array, step: int) -> None:
        """Return to the state that `snapshot` gave at level `step`, with the f of the latest `start`.

        The steps that follow must repeat the original ones, to the tolerance of any iterative solve. The snapshot may
        be restored again, so it must not be changed.
        """

    @abstractmethod
    def tangent(self, directions: AnyDirections, tolerance: float) -> Tangent:
        """Return a new tangent-linear model. The stepper is at level 0.

        `tolerance` is the relative accuracy of any iterative solve. Directions may also perturb the transducers: a
        stepper that cannot differentiate with respect to those must refuse them. `tape_rows` may change.
        """

    @abstractmethod
    def adjoint(self, directions: AnyDirections, tolerance: float) -> Adjoint:
        """Return a new adjoint model, on the same terms as `tangent`. The forward run has yet to be made."""

    def start(self, functions: Sequence[Nonlinearity]) -> None:
        """Begin a run at level 0, with one f for each medium."""
        self.reached_level = 0
        scale = self.system.coefficients.f_scale
        self.nonlinearity = on_each_rank(
            self.space.comm, lambda: NodalNonlinearity(functions, self.space.medium_slices, scale)
        )
        pressure, rate = self.initial_data()
        integral, f = self.nonlinearity(pressure)
        self.require_nondegenerate(-1, pressure, f)
        self._start_steady_load(pressure, rate, f)
        self._set_initial_state(pressure, integral)

    def _start_steady_load(self, pressure: Array, rate: Array, f: Array) -> None:
        if self.has_steady_load:
            self.steady_load[:] = self.system.steady_load(pressure, rate, f, self.stiffness)

    def run_from_start[T](
        self, functions: Sequence[Nonlinearity], work: Callable[[], T], speed_margin: float = 1.0
    ) -> T:
        """Call `start`, and then return the result of `work`, which takes the steps.

        A stepper with an active region allows for at least the given `speed_margin`. If the wave outruns the region,
        it starts again with a wider one, so `work` must be safe to interrupt and to repeat.
        """
        self.start(functions)
        return work()

    def advance_to(self, first: int, last: int, probes: Probes) -> None:
        """Advance from the current level `first` to level `last`. The probes sample every new level."""
        self.reached_level = first
        for step in range(first, last):
            self.advance(step)
            probes.sample(step + 1)
            self.reached_level += 1

    def active_node_counts(self, levels: Array) -> Array:
        """Return how many of this rank's nodes lie in the active region at each of the levels."""
        return np.full(len(levels), self.space.nodes)

    def coefficient_points(self, changed: Map) -> Array:
        """Return the points at which this rank reads a map, shape (points, dimension)."""
        return self.system.operators.evaluation_points(self.space.medium_slices[changed.medium])

    def new_tape(self) -> Array:
        return np.empty((self.tape_rows, self.space.nodes))

    def initial_data(self) -> tuple[Array, Array]:
        """Return the pressure, with its Dirichlet values, and the pressure's rate of change at t = 0."""
        pressure, rate = on_each_rank(
            self.space.comm, lambda: (self.system.initial("pressure"), self.system.initial("pressure_rate"))
        )
        first_block, _ = self.drive.block_at(0)
        pressure[self.system.operators.fixed] = first_block.fixed_pressure[0, 0]
        return pressure, rate

    def steady_load_tangent(self, changes: Changes) -> Array:
        """Return the derivative -M df(p) ∂p/∂t of `steady_load` at t = 0, with a column for each direction."""
        if not self.has_steady_load:
            return np.zeros((0, changes.count))
        pressure, rate = self.initial_data()
        return -self.system.mass @ (rate[:, None] * changes.of_f(pressure))

    def steady_load_adjoint(self, changes: Changes, weights: Array) -> None:
        """Add the gradient of `weights · steady_load` to that of `changes`."""
        if self.has_steady_load:
            pressure, rate = self.initial_data()
            changes.add_of_f(pressure, -rate * (self.system.mass @ weights))

    def term_signature(self, length: int) -> Array:
        """Return rows of so many numbers that identify the problem's `weak_terms` on any ranks. Collective."""
        return np.zeros((0, length))

    def term_warnings(self) -> list[str]:
        """Return warnings about the problem's `weak_terms`. Collective."""
        return []

    def checkpoint_state(self) -> dict[str, Array]:
        """Return this rank's state for a checkpoint on disk.

        This default can be resumed only on as many ranks. To lift that limit, use the keys of `redistribution`.
        """
        return {"stepper": self.snapshot()}

    def resume(self, stored: dict[str, Array], step: int) -> None:
        """Continue at level `step` from what `checkpoint_state` returned. Call `start` first."""
        if any_rank(self.space.comm, stored["stepper"].shape != self.snapshot().shape):
            raise InputError("the checkpoint has another mesh, or was made on another kind of processor; start afresh.")
        self.restore(stored["stepper"], step)

    def require_nondegenerate(self, step: int, pressure: Array, f: Array) -> None:
        """Raise `ComputationError` if 1 - f is too near 0, or is NaN, at any node at the end of a step."""
        if f.max(initial=0) < 1 - MIN_ONE_MINUS_F:
            self.raise_if_failed(step, -1, 0.0)  # Another rank may have failed.
        else:
            node = int(np.argmax(f))
            self.raise_if_failed(step, node, pressure[node])

    def raise_if_failed(self, step: int, node: int, pressure: float) -> None:
        """Raise `ComputationError` on all ranks if the step failed on any. The others pass -1 as `node`."""
        if any_rank(self.space.comm, node >= 0):
            message = self._failure_message(step, node, pressure) if node >= 0 else ""
            raise ComputationError(global_max(self.space.comm, message))

    def _when_and_where(self, step: int, node: int) -> str:
        position = ", ".join(f"{coordinate:.4g}" for coordinate in self.space.points[node])
        return f"at t = {(step + 1) * self.system.step:.5g} s (step {step + 1}), position ({position}) m"

    def _failure_message(self, step: int, node: int, pressure: float) -> str:
        where = self._when_and_where(step, node)
        if not abs(pressure) < _BLOWN_UP:
            return f'the pressure is not finite {where}. Raise time.steps, or use time.scheme = "implicit".'
        medium = next(index for index, nodes in enumerate(self.space.medium_slices) if node < nodes.stop)
        if np.isnan(pieces_of(self.nonlinearity.functions[medium])(np.array([pressure]))).any():
            return (
                f"the nonlinearity is not finite for p = {pressure:.4g} Pa, reached {where}. "
                "Define it there, or lower the amplitude."
            )
        return (
            f"1 - f(p) nears 0 {where}, where p is about {pressure:.4g} Pa, and the equation degenerates. "
            "Lower the amplitude or f; if the pressure should not be so high, raise time.steps or add damping."
        )
