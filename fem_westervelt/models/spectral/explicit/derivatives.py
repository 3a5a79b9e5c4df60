"""The Python side of tangent.c and adjoint.c."""

import ctypes
from collections.abc import Callable

import numpy as np

from ....arrays import Array
from ....fem.compiling.product import Product
from ....fem.compiling.structs import address, aligned_zeros, declare, struct
from ....planning.plan import Plan
from ...stepping.drive import Drive
from ...stepping.stepper import Stepper
from ...stepping.tables.nodal import NodalDirections
from .layout import Layout, Run, library


class ExplicitTangent:
    """The directions go in groups, one in each lane of the processor's vectors; a few go one by one."""

    def __init__(self, stepper: Stepper, layout: Layout, plan: Plan, directions: NodalDirections) -> None:
        self._directions, nodes = directions, stepper.space.nodes
        width = layout.kernel.lanes if directions.count > layout.kernel.lanes // 2 else 1
        code = library(stepper.space.domain, plan, "tangent.c", wide=width > 1)
        self._locate = declare(code.locate, object, int, *[object] * 4)
        self._advance = declare(code.advance, object, object, int, *[object] * 4)
        self._system, self._share = ctypes.addressof(layout.data), layout.share_of(directions.medium)
        taped = layout.stages * nodes
        self._places = struct(piece=np.zeros(taped, dtype=np.int32), offset=np.zeros(taped), weight=np.zeros(taped))

        def in_groups(columns: Array) -> list[Array]:
            groups = aligned_zeros(-(-directions.count // width), len(columns), width)
            for column in range(directions.count):
                groups[column // width, :, column % width] = columns[:, column]
            return list(groups)

        self._coefficients = in_groups(directions.pieces.flat)
        self._runs = [
            Run(layout, steady, code, "tangent.c") for steady in in_groups(stepper.steady_tangent(directions))
        ]
        self._drive, self._width = stepper.drive, width
        self._moved = [(Drive(stepper.system, own, stepper.drive.nodes), size) for own, size in directions.loads]
        self._loads = aligned_zeros(len(self._runs), 3, len(stepper.drive.nodes), width) if self._moved else None
        self._readers: dict[Product, list[Callable[[], Array]]] = {}
        if len(stepper.steady):  # the initial pressure is given, so u takes up dF
            powers = directions.pieces.powers(stepper.pressure, 0)
            for run, coefficients in zip(self._runs, self._coefficients, strict=True):
                run.y[:nodes] = -self._share[:, None] * (powers @ coefficients)

    def advance(self, step: int, tape: Array) -> None:
        places, taped = ctypes.addressof(self._places), address(tape)
        self._locate(self._system, step, ctypes.addressof(self._directions.table), address(self._share), taped, places)
        loads = self._changes_of_load(step)
        for run, coefficients, load in zip(self._runs, self._coefficients, loads, strict=True):
            self._advance(*run.addresses, step, places, coefficients.ctypes.data, taped, address(load))

    def _changes_of_load(self, step: int) -> list[Array | None]:
        if self._loads is None:
            return [None] * len(self._runs)
        inputs, place = self._drive.at(step)
        for column, (drive, size) in enumerate(self._moved, start=self._directions.count - len(self._moved)):
            group, lane = divmod(column, self._width)
            self._loads[group, :, :, lane] = (drive.at(step)[0].load[place] - inputs.load[place]) / size
        return list(self._loads)

    def sample(self, sampler: Product) -> Array:
        if sampler not in self._readers:
            self._readers[sampler] = [sampler.reader(run.pressure) for run in self._runs]
        return np.concatenate([read() for read in self._readers[sampler]], axis=1)[:, : self._directions.count]


class ExplicitAdjoint:
    def __init__(self, stepper: Stepper, layout: Layout, plan: Plan, directions: NodalDirections) -> None:
        self._stepper, self._directions, self._share = stepper, directions, layout.share_of(directions.medium)
        code = library(stepper.space.domain, plan, "adjoint.c")
        self._retreat = declare(code.step_back, object, object, int, *[object] * 5)
        self._run = Run(layout, np.zeros(len(stepper.steady)), code, "adjoint.c")
        self._later, self._moments = np.zeros(stepper.space.nodes + stepper.system.states), directions.new_moments()
        self.pressure = self._run.pressure

    def step_back(self, step: int, tape: Array) -> None:
        arrays = (self._share, tape, self._later, self._moments)
        self._retreat(*self._run.addresses, step, ctypes.addressof(self._directions.table), *map(address, arrays))

    def gradient(self) -> Array:
        stepper, directions = self._stepper, self._directions
        moments = self._moments + stepper.steady_moments(directions, self._run.steady)
        of_u = -self._share * self._run.y[: len(self._share)]
        directions.deposit(slice(0, len(of_u)), stepper.initial_data()[0], of_u, moments)
        return moments @ directions.pieces.flat
