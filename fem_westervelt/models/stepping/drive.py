"""Everything that depends on time, evaluated for many steps at once."""

import zlib
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse
from ...fem.aperture import apertures
from ...fem.system import System
from ...parallel import largest, on_all, summed
from ...physics.problem import Problem
from .face_loss import FaceLoss

_BLOCK_VALUES, _LONGEST_BLOCK = 2**17, 1024  # the checksums in checkpoints depend on both
# The integral of the parabola through a step's start, middle and end, up to each of them.
_INTEGRALS = np.array([[0, 0, 0], [5, 8, -1], [4, 16, 4]]) / 24


@dataclass(frozen=True, eq=False)
class Inputs:
    """Arrays of (step, start/middle/end of the step, node) for a block of steps.

    Attributes:
        fixed: The pressure at `Operators.fixed`.
        load: The force at `Drive.nodes`, with the forcing integrated from the step's start.
        gain: Shape (step, node): the forcing integrated over the whole step, or None.
    """

    fixed: Array
    load: Array
    gain: Array | None

    def addresses(self, place: int) -> tuple[int, int, int]:
        """That of one step's `fixed`, how many values on the next step's is, and that of its `load`."""
        (fixed, load), stride = self._starts, self.fixed.strides[0]
        return fixed + place * stride, stride // 8, load + place * self.load.strides[0]

    @cached_property
    def _starts(self) -> tuple[int, int]:
        assert self.fixed[0].flags.c_contiguous and self.load.flags.c_contiguous
        return self.fixed.ctypes.data, self.load.ctypes.data


class Drive:
    """Dirichlet values, transducers and forcing. Collective.

    Args:
        transducers: A problem that differs from the system's in those alone.
        nodes: Those to load, if not all that the sources touch.

    Attributes:
        checksummed: Sum each block as it is first used, which spares `checksums` evaluating it again.
    """

    def __init__(self, system: System, transducers: Problem | None = None, nodes: Array | None = None) -> None:
        self._system, operators = system, system.operators
        self._problem = problem = transducers or system.problem
        # The operators may have been made for another sound speed or frequency, on which a scan's velocities depend.
        current = transducers or any(source.scan for source in problem.transducer.values())
        self._apertures = apertures(system.space, problem) if current else operators.apertures
        self._forcing = problem.source.forcing
        shapes = [operators.off_axis(aperture.loads) for aperture in self._apertures]
        if self._forcing is None:
            self.nodes = np.unique(np.concatenate([np.zeros(0), *(shape.indices for shape in shapes)])).astype(np.int32)
        else:
            self.nodes = np.arange(system.space.nodes, dtype=np.int32)
            self._points = operators.stated_points(slice(None))
        self.nodes = self.nodes if nodes is None else nodes
        self._shapes = [sparse.csr_array(shape[:, self.nodes].T) for shape in shapes]
        self._lossy_faces = self._take_out_lossy_faces()
        silent = all(side.pressure is None for side in problem.boundary.values())

        def steps_for(width: int) -> int:
            return max(1, min(_LONGEST_BLOCK, _BLOCK_VALUES // (3 * largest(system.space.comm, width) + 1)))

        # `fixed` holds the whole axis of revolution. At rest, one step's zeros serve all, and blocks can be longer.
        self._summed = steps_for(len(self.nodes) + len(operators.fixed))
        self._length = steps_for(len(self.nodes)) // self._summed * self._summed if silent else self._summed
        zeros = np.zeros((3, len(operators.fixed)))
        self._at_rest = np.broadcast_to(zeros, (self._length, *zeros.shape)) if silent else None
        self._block, self._inputs = -1, Inputs(np.zeros(0), np.zeros(0), None)
        self.checksummed = False
        self._sums: dict[int, tuple[list[int], Array]] = {}
        self._marks = system.space.marks(self.nodes), system.space.marks(operators.fixed, once=True)

    def _take_out_lossy_faces(self) -> list[tuple[Sparse, FaceLoss]]:
        """Remove from `_shapes` the part of each face that lies in a lossy medium, and return those parts."""
        system, faces = self._system, []
        for run, loss in zip(system.space.runs, system.relaxations, strict=True):
            inside = (run.start <= self.nodes) & (self.nodes < run.stop)
            for index, shape in enumerate(self._shapes if loss.absorbs and system.real_density else ()):
                part = sparse.csr_array(sparse.diags_array(1.0 * inside) @ shape)
                if part.count_nonzero():
                    self._shapes[index] = shape - part
                    faces.append((part, FaceLoss(loss, system.step, partial(self._velocities_by_step, index))))
        return faces

    def at(self, step: int) -> tuple[Inputs, int]:
        """The block that holds a step, and the step's place in it."""
        block, place = divmod(step, self._length)
        if block != self._block:
            self._inputs = on_all(self._system.space.comm, lambda: self._evaluate(block))
            self._block = block
            if self.checksummed:
                self._sum(block)
        return self._inputs, place

    def checksums(self, steps: int) -> Array:
        """Of all that drives the first so many steps, on this rank."""
        parts = [own for block in range(-(-steps // self._length)) for own in self._sum(block)[0]]
        return np.array(parts[: -(-steps // self._summed)], dtype=np.int64)

    def signature(self, steps: int) -> Array:
        """Weighted sums of the same, for the loads and the fixed pressures. They do not depend on the ranks."""
        parts = [self._sum(block)[1] for block in range(-(-steps // self._length))]
        by_step = summed(self._system.space.comm, np.concatenate([np.zeros((0, 2)), *parts])[:steps])
        by_step *= (1.5 + np.sin(np.arange(steps) ** 1.5))[:, None]
        return np.array([part.sum(axis=0) for own in (by_step, abs(by_step)) for part in np.array_split(own, 32)]).T

    def _sum(self, block: int) -> tuple[list[int], Array]:
        """Its part of the checksums and of the signature."""
        if block not in self._sums:
            inputs, at_rest = self.at(block * self._length)[0], self._at_rest is not None
            of_fixed = zlib.crc32(np.ascontiguousarray(inputs.fixed[: self._summed]))
            checksums = [zlib.crc32(own, of_fixed) for own in np.split(inputs.load, self._length // self._summed)]
            fixed = np.zeros(self._length) if at_rest else inputs.fixed[:, 1] @ self._marks[1]
            self._sums[block] = checksums, np.column_stack([inputs.load[:, 1] @ self._marks[0], fixed])
        return self._sums[block]

    def _fixed_at(self, times: Array) -> Array:
        operators = self._system.operators
        fixed = np.zeros((len(times), len(operators.fixed)))
        for name, nodes in operators.dirichlet.items():
            if (pressure := self._problem.boundary[name].pressure) is not None:
                values = pressure(operators.stated_points(nodes), times, f"boundary.{name}.pressure")
                fixed[:, np.searchsorted(operators.fixed, nodes)] = values
        return fixed

    def _times(self, block: int) -> tuple[Array, Array]:
        """The block's times at every half step, and the indices among them of each step's start, middle and end."""
        halves = 2 * block * self._length + np.arange(2 * self._length + 1)
        times = np.minimum(halves * self._system.step / 2, self._problem.time.end)
        return times, 2 * np.arange(self._length)[:, None] + np.arange(3)

    def _velocities(self, transducer: int, times: Array) -> Array:
        """Shape (elements, times)."""
        problem, aperture = self._problem, self._apertures[transducer]
        source, medium = list(problem.transducer.values())[transducer], problem.media[aperture.medium]
        delayed = times - aperture.delays(problem)[:, None]
        return source.face_velocity(delayed, medium.rho * medium.sound_speed, aperture.phases[:, None])

    def _velocities_by_step(self, transducer: int, block: int) -> Array:
        times, by_step = self._times(block)
        return self._velocities(transducer, times).T[by_step]

    def _evaluate(self, block: int) -> Inputs:
        system, (times, by_step) = self._system, self._times(block)
        fixed = self._at_rest if self._at_rest is not None else self._fixed_at(times)[by_step]
        load = np.zeros((len(times), len(self.nodes)))
        for transducer, shape in enumerate(self._shapes):
            if shape.nnz:
                load += (shape @ self._velocities(transducer, times)).T
        load = load[by_step]
        for shape, face_loss in self._lossy_faces:
            load += (shape @ face_loss(block).reshape(by_step.size, -1).T).T.reshape(load.shape)
        if self._forcing is None:
            return Inputs(fixed, load, None)
        force = (system.mass @ self._forcing(self._points, times, "source.forcing").T).T
        integrals = system.step * _INTEGRALS @ force[by_step]
        return Inputs(fixed, load + integrals, integrals[:, 2])
