"""The explicit spectral-element stepper: the Python side of explicit.c, its tangent and its adjoint."""

import ctypes
from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...fem.kernel.product import Product
from ...fem.kernel.stiffness import Kernel
from ...fem.kernel.structs import address, aligned_zeros, declare, sparse_rows, struct
from ...fem.operators import Operators
from ...fem.space import Space
from ...fem.system import System
from ...parallel import largest, on_all
from ...physics.nonlinearity import straight_line
from ...physics.problem import Problem
from ..stepper import Stepper
from ..tables import SMALLEST_MARGIN, Directions, NodalNonlinearity, compiled

STABLE_RADIUS = 2.6  # the half disc in the left half plane that fits inside the method's stability region
_PHASES = 5


def _library(space: Space, source: str, wide: bool = False) -> ctypes.CDLL:
    return on_all(space.comm, lambda: compiled(source, DIM=space.dimension, N=space.degree + 1, WIDE=int(wide)))


def stiffness_kernel(operators: Operators, problem: Problem) -> Kernel:
    space, inverse_density = operators.space, 1 / np.array([medium.rho for medium in problem.media])
    return Kernel(space, inverse_density[space.medium], operators.axis, _library(space, "explicit/forward.c"))


def _node_list(nodes: Array) -> ctypes.Structure:
    return struct(count=len(nodes), nodes=nodes.astype(np.int32, copy=False))


class _Run:
    """The arrays of `Run` in runge_kutta.h. Each has a row like those of `steady` for every entry."""

    def __init__(self, stepper: "Explicit", steady: Array) -> None:
        system, self._space, self.steady = stepper.system, stepper.space, steady
        nodes, row = system.space.nodes, steady.shape[1:]
        self._width = int(np.prod(row))
        self.y, self.sum = (aligned_zeros(nodes + system.states, *row) for _ in range(2))
        stage = aligned_zeros(2 * nodes + system.states, *row)
        self.pressure = stage[:nodes]
        self._data = struct(
            y=self.y,
            sum=self.sum,
            stage=stage,
            rate=aligned_zeros(nodes + system.states - system.offsets[-1], *row),
            steady=steady if len(steady) else None,
            halo=self._space.vector(self._width).array if self._space.has_copies else None,
        )
        self.addresses = ctypes.addressof(stepper.data), ctypes.addressof(self._data)

    def step(self, function: Callable[..., None], *arguments: int | None, phases: int = _PHASES) -> None:
        if self._space.comm.size == 1:
            function(*self.addresses, 0, phases, *arguments)
            return
        for phase in range(phases):
            if phase:
                self._space.add_across_ranks(self._width)
            function(*self.addresses, phase, phase + 1, *arguments)


class Explicit(Stepper):
    """Attributes:
    data: `System` of runge_kutta.h.
    """

    tape_rows = 8

    def __init__(self, system: System, kernel: Kernel) -> None:
        super().__init__(system)
        space, fixed = system.space, system.operators.fixed
        self.kernel = kernel
        library = _library(space, "explicit/forward.c")
        self._advance = declare(library.advance, object, object, int, int, *[object] * 5)
        self._settle = declare(library.settle, *[object] * 4)

        total = space.add_copies(system.linear_mass.diagonal())
        total[fixed] = np.inf
        self._inverse_mass = 1 / total
        shares = [self.share_of(medium) for medium in range(len(space.runs))]
        own_share = np.concatenate([share[run] for share, run in zip(shares, space.runs, strict=True)])
        mixed = np.flatnonzero((own_share < 1 - 1e-14) & (self._inverse_mass > 0))

        media = [
            struct(
                first=run.start, last=run.stop, offset=offset, terms=len(loss.rates),
                viscosity=float(loss.viscosity), rates=loss.rates, weights=loss.weights,
            )
            for run, offset, loss in zip(space.runs, system.offsets, system.relaxations, strict=False)
        ]  # fmt: skip
        self.data = struct(
            nodes=space.nodes,
            states=system.states,
            layer_offset=system.offsets[-1],
            media_count=len(media),
            step=float(system.step),
            margin=SMALLEST_MARGIN,
            media=media,
            inverse_mass=self._inverse_mass,
            kernel=kernel.data,
            coupling=sparse_rows(system.coupling),
            fixed=_node_list(fixed),
            loaded=_node_list(self.drive.nodes),
            shared=_node_list(space.shared),
            mixed=_node_list(mixed),
            shares=np.column_stack([share[mixed] for share in shares]),
            slots=space.dof[space.shared],
        )
        self._run, self._failure = _Run(self, self.steady), np.zeros(2)
        self.pressure, self._failure_address = self._run.pressure, address(self._failure)

    def share_of(self, medium: int) -> Array:
        """The part of each node's mass that belongs to one medium; 0 at the fixed nodes."""
        mass, run = np.zeros(self.space.nodes), self.space.runs[medium]
        mass[run] = self.system.mass.diagonal()[run]
        return self.space.add_copies(mass) * self._inverse_mass

    def stiffness(self, w: Array) -> Array:
        force = np.zeros(len(w))
        self.kernel.subtract(w.copy(), force)
        return -force

    def _begin(self, pressure: Array, integral: Array) -> None:
        u = pressure - self.space.add_copies(self.system.mass @ integral) * self._inverse_mass
        u[self.system.operators.fixed] = 0
        self._run.y[:] = 0
        self._run.y[: len(u)] = u
        self._settle_at(0)

    def _settle_at(self, step: int) -> None:
        inputs, place = self.drive.at(step)
        self._settle(*self._run.addresses, self.nonlinearity.tables, address(inputs.fixed[place]))

    def advance(self, step: int, tape: Array | None = None) -> None:
        inputs, place = self.drive.at(step)
        self._failure[0] = -1
        arguments = (self.nonlinearity.tables, *inputs.addresses(place), address(tape), self._failure_address)
        self._run.step(self._advance, *arguments)
        if inputs.gain is not None:
            self.steady += inputs.gain[place]
        node, pressure = self._failure.tolist()
        self.fail_at(step, int(node), pressure)

    def snapshot(self) -> Array:
        return np.concatenate([self._run.y, self.steady])

    def restore(self, snapshot: Array, step: int) -> None:
        self._run.y[:], self.steady[:] = snapshot[: len(self._run.y)], snapshot[len(self._run.y) :]
        self._settle_at(step)

    def tangent(self, directions: Directions, tolerance: float) -> "_Tangent":
        return _Tangent(self, directions)

    def adjoint(self, directions: Directions, tolerance: float) -> "_Adjoint":
        return _Adjoint(self, directions)

    def spectral_radius(self, iterations: int = 30) -> float:
        """The fastest rate of the linear system, with its boundaries, loss and layers, by power iteration.

        Call it before `start`: it overwrites the state.
        """
        space, system, run, nodes = self.space, self.system, self._run, self.space.nodes
        linear = NodalNonlinearity([straight_line(0.0)] * len(space.runs), space.runs)
        zeros = np.zeros(3 * max(len(system.operators.fixed), len(self.drive.nodes)) + 1)
        silence = linear.tables, address(zeros)
        # Noise that depends on position alone gives the same estimate on any number of ranks.
        phase = space.points @ (np.sqrt([2, 3, 5])[: space.dimension] / np.ptp(system.problem.mesh.corners, axis=0))
        run.y[:nodes] = np.sin(1e4 * (phase - np.floor(phase) + 1) ** 3) * (self._inverse_mass > 0)
        growth = []
        for _ in range(iterations):
            for _ in range(2):  # an oscillation swaps pressure and potential, so measure after two
                self._settle(*run.addresses, *silence)
                run.step(self._advance, *silence, address(zeros), None, self._failure_address, phases=2)
                np.subtract(run.sum, run.y, out=run.y)  # the first stage leaves y + step/6 · rate in the sum
            growth.append(largest(space.comm, float(np.abs(run.y[:nodes]).max(initial=0))) or 1e-100)
            run.y /= growth[-1]
        return 6 * float(np.exp(np.mean(np.log(growth[-8:])) / 2)) / system.step


class _Tangent:
    """The directions go in groups, one in each lane of the processor's vectors."""

    def __init__(self, stepper: Explicit, directions: Directions) -> None:
        self._directions, self._nodes = directions, stepper.space.nodes
        width = stepper.kernel.lanes if directions.count > 1 else 1
        library = _library(stepper.space, "explicit/tangent.c", wide=width > 1)
        self._locate = declare(library.locate, int, *[object] * 4)
        self._advance = declare(library.advance, object, object, int, int, *[object] * 3)
        self._share = stepper.share_of(directions.medium)
        taped = 4 * self._nodes
        self._places = struct(piece=np.zeros(taped, dtype=np.int32), offset=np.zeros(taped), weight=np.zeros(taped))

        def in_groups(columns: Array) -> list[Array]:
            groups = aligned_zeros(-(-directions.count // width), len(columns), width)
            for column in range(directions.count):
                groups[column // width, :, column % width] = columns[:, column]
            return list(groups)

        self._coefficients = in_groups(directions.pieces.flat)
        self._runs = [_Run(stepper, steady) for steady in in_groups(stepper.steady_tangent(directions))]
        self._readers: dict[Product, list[Callable[[], Array]]] = {}
        powers = directions.pieces.powers(stepper.pressure, 0)
        for run, coefficients in zip(self._runs, self._coefficients, strict=True):
            # The initial pressure is given, so u takes up dF.
            run.y[: self._nodes] = -self._share[:, None] * (powers @ coefficients)

    def advance(self, tape: Array) -> None:
        places, taped = ctypes.addressof(self._places), address(tape)
        self._locate(self._nodes, ctypes.addressof(self._directions.table), address(self._share), taped, places)
        for run, coefficients in zip(self._runs, self._coefficients, strict=True):
            run.step(self._advance, places, coefficients.ctypes.data, taped)

    def sample(self, sampler: Product) -> Array:
        if sampler not in self._readers:
            self._readers[sampler] = [sampler.reader(run.pressure) for run in self._runs]
        return np.concatenate([read() for read in self._readers[sampler]], axis=1)[:, : self._directions.count]


class _Adjoint:
    def __init__(self, stepper: Explicit, directions: Directions) -> None:
        self._stepper, self._directions, self._share = stepper, directions, stepper.share_of(directions.medium)
        library = _library(stepper.space, "explicit/adjoint.c")
        self._retreat = declare(library.retreat, object, object, int, int, *[object] * 5)
        self._run = _Run(stepper, np.zeros(len(stepper.steady)))
        self._later, self._moments = np.zeros(len(self._run.y)), directions.new_moments()
        self.pressure = self._run.pressure

    def retreat(self, tape: Array) -> None:
        arrays = (self._share, tape, self._later, self._moments)
        self._run.step(self._retreat, ctypes.addressof(self._directions.table), *map(address, arrays))

    def gradient(self) -> Array:
        stepper, directions = self._stepper, self._directions
        moments = self._moments + stepper.steady_moments(directions, self._run.steady)
        of_u = -self._share * self._run.y[: len(self._share)]
        directions.deposit(slice(0, len(of_u)), stepper.initial_data()[0], of_u, moments)
        return moments @ directions.pieces.flat
