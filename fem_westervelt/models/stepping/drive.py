"""The time-dependent sources of a problem, evaluated for a block of many steps at once."""

import math
import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse
from ...errors import InputError
from ...fem.aperture import apertures
from ...fem.operators import scaled_rows
from ...fem.system import System
from ...parallel import any_rank, global_max, global_sum, on_each_rank
from ...physics.problem import Problem
from .face_loss import FaceLoss

# These limit the size of a block. The checksums in checkpoints depend on both, so they must not change.
_MAX_BLOCK_VALUES, _MAX_BLOCK_STEPS = 2**17, 1024
_SIGNATURE_INTERVALS = 32
# Row i integrates the parabola through the start, middle and end of a unit step, from the start to the ith of them.
_PARABOLA_INTEGRALS = np.array([[0, 0, 0], [5, 8, -1], [4, 16, 4]]) / 24


@dataclass(frozen=True, eq=False)
class DriveBlock:
    """The sources during consecutive steps. An axis of length 3 holds the start, middle and end of a step.

    Attributes:
        fixed_pressure: The pressure at the Dirichlet nodes, shape (steps, 3, nodes).
        load: The load at `Drive.nodes`, shape (steps, 3, nodes). The forcing is integrated from the step's start.
        forcing_integral: The forcing integrated over each whole step, shape (steps, nodes); None without a forcing.
    """

    fixed_pressure: Array
    load: Array
    forcing_integral: Array | None


class Drive:
    """The Dirichlet values, transducer loads and forcing of a system, step by step. All methods are collective.

    Args:
        perturbed: A problem to use in place of the system's. It may differ from that in its transducers alone.
        nodes: The nodes at which to evaluate the load. By default they are all that a source touches.

    Attributes:
        checksum_eagerly: Whether to checksum each block when it is first used, so as not to evaluate it again later.
    """

    def __init__(self, system: System, perturbed: Problem | None = None, nodes: Array | None = None) -> None:
        space, operators, problem = system.space, system.operators, perturbed or system.problem
        self._system, self._problem, self._forcing = system, problem, problem.source.forcing
        faces = operators.apertures
        if perturbed or not all(face.serves(problem) for face in faces):
            faces = apertures(space, problem)
        self._velocities = [face.velocities(problem) for face in faces]
        matrices = [operators.eliminate_axis(face.loads) for face in faces]
        if self._forcing is None:
            spare = [np.setdiff1d(face.spare_nodes, operators.fixed) for face in faces]
            loaded = np.unique(np.concatenate([np.zeros(0), *(matrix.indices for matrix in matrices), *spare]))
        else:
            loaded = np.arange(space.nodes)
            self._points = operators.evaluation_points(slice(None))
        self.nodes = loaded.astype(np.int32) if nodes is None else nodes
        if nodes is not None:
            self._require_within_nodes(matrices)
        # Each takes the velocities of one transducer's elements to the load at the nodes.
        self._load_matrices = [sparse.csr_array(matrix[:, self.nodes].T) for matrix in matrices]
        self._lossy_faces = self._split_off_lossy_faces()

        self._checksum_steps = self._block_steps = self._steps_that_fit(len(self.nodes) + len(operators.fixed))
        self._zero_pressure: Array | None = None
        if all(side.pressure is None for side in problem.boundary.values()):
            # The fixed nodes may be many, as they include the axis of revolution. If they are all at rest, the steps
            # can share one row of zeros, and a block can be longer.
            self._block_steps = self._steps_that_fit(len(self.nodes)) // self._checksum_steps * self._checksum_steps
            zeros = np.zeros((3, len(operators.fixed)))
            self._zero_pressure = np.broadcast_to(zeros, (self._block_steps, *zeros.shape))
        self._block_index, self._block = -1, DriveBlock(np.zeros(0), np.zeros(0), None)

        self.checksum_eagerly = False
        self._block_sums: dict[int, tuple[list[int], Array]] = {}
        self._load_weights = space.checksum_weights(self.nodes)
        self._fixed_weights = space.checksum_weights(operators.fixed, divided_by_copies=True)

    def _require_within_nodes(self, loads: list[Sparse]) -> None:
        """Refuse a transparent source that a finite difference has moved on to other nodes than those given."""
        known = np.r_[self.nodes, self._system.operators.fixed]
        for (name, source), load in zip(self._problem.transducer.items(), loads, strict=True):
            if source.is_transparent and any_rank(self._system.space.comm, len(np.setdiff1d(load.indices, known))):
                raise InputError(f"transducer.{name}: its place or size is too uncertain for the cells; lower the ±.")

    def _steps_that_fit(self, nodes: int) -> int:
        values_per_step = 3 * global_max(self._system.space.comm, nodes) + 1
        return max(1, min(_MAX_BLOCK_STEPS, _MAX_BLOCK_VALUES // values_per_step))

    def _split_off_lossy_faces(self) -> list[tuple[Sparse, FaceLoss]]:
        """Leave in each load matrix what loss does not change, and return the other parts with their filters."""
        system, faces = self._system, []
        (lossless, _), *lossy = system.load_moduli(self.nodes)
        for transducer, matrix in enumerate(self._load_matrices):
            for factors, loss in lossy:
                if (part := scaled_rows(matrix, factors)).nnz:
                    faces.append((part, FaceLoss(loss, system.step, partial(self._velocities_by_step, transducer))))
            if not lossless.all():
                self._load_matrices[transducer] = scaled_rows(matrix, lossless)
        return faces

    def block_at(self, step: int) -> tuple[DriveBlock, int]:
        """Return the block that holds a step, and the step's row in it. Only the latest block is cached."""
        index, row = divmod(step, self._block_steps)
        if index != self._block_index:
            self._block = on_each_rank(self._system.space.comm, lambda: self._evaluate(index))
            self._block_index = index
            if self.checksum_eagerly:
                self._sums_of_block(index)
        return self._block, row

    def checksums(self, steps: int) -> Array:
        """Return CRC-32 checksums of this rank's sources, which cover the first `steps` steps."""
        blocks = range(math.ceil(steps / self._block_steps))
        checksums = [checksum for index in blocks for checksum in self._sums_of_block(index)[0]]
        return np.array(checksums[: math.ceil(steps / self._checksum_steps)], dtype=np.int64)

    def signature(self, steps: int) -> Array:
        """Return weighted sums of the sources in the first `steps` steps, which do not depend on the number of ranks.

        One row is for the load and one for the Dirichlet values. Each holds signed sums over equal intervals of time,
        followed by the sums of magnitudes.
        """
        blocks = [self._sums_of_block(index)[1] for index in range(math.ceil(steps / self._block_steps))]
        by_step = global_sum(self._system.space.comm, np.concatenate([np.zeros((0, 2)), *blocks])[:steps])
        by_step *= (1.5 + np.sin(np.arange(steps) ** 1.5))[:, None]  # Irregular weights reveal a shift in time.
        intervals = np.array_split(by_step, _SIGNATURE_INTERVALS) + np.array_split(abs(by_step), _SIGNATURE_INTERVALS)
        return np.array([interval.sum(axis=0) for interval in intervals]).T

    def _sums_of_block(self, index: int) -> tuple[list[int], Array]:
        """Return a block's checksums, and its mid-step sums over the nodes for the signature, shape (steps, 2)."""
        if index not in self._block_sums:
            block, _ = self.block_at(index * self._block_steps)
            fixed_checksum = zlib.crc32(np.ascontiguousarray(block.fixed_pressure[: self._checksum_steps]))
            loads = np.split(block.load, self._block_steps // self._checksum_steps)
            sums = np.zeros((self._block_steps, 2))
            sums[:, 0] = block.load[:, 1] @ self._load_weights
            if self._zero_pressure is None:
                sums[:, 1] = block.fixed_pressure[:, 1] @ self._fixed_weights
            self._block_sums[index] = [zlib.crc32(load, fixed_checksum) for load in loads], sums
        return self._block_sums[index]

    def _dirichlet_values(self, times: Array) -> Array:
        operators = self._system.operators
        fixed = np.zeros((len(times), len(operators.fixed)))
        for name, nodes in operators.dirichlet.items():
            if (pressure := self._problem.boundary[name].pressure) is not None:
                values = pressure(operators.evaluation_points(nodes), times, f"boundary.{name}.pressure")
                fixed[:, np.searchsorted(operators.fixed, nodes)] = values
        return fixed

    def _times(self, index: int) -> tuple[Array, Array]:
        """Return a block's times at every half step, and the indices that arrange them in the shape (steps, 3)."""
        half_steps = 2 * index * self._block_steps + np.arange(2 * self._block_steps + 1)
        time = self._problem.time  # A steady run goes on beyond the end that it was planned for.
        times = np.minimum(half_steps * self._system.step / 2, np.inf if time.is_steady else time.end)
        return times, 2 * np.arange(self._block_steps)[:, None] + np.arange(3)

    def _velocities_by_step(self, transducer: int, index: int) -> Array:
        times, by_step = self._times(index)
        return self._velocities[transducer](times).T[by_step]

    def _evaluate(self, index: int) -> DriveBlock:
        times, by_step = self._times(index)
        fixed = self._dirichlet_values(times)[by_step] if self._zero_pressure is None else self._zero_pressure
        load = np.zeros((len(times), len(self.nodes)))
        for transducer, matrix in enumerate(self._load_matrices):
            if matrix.nnz:
                load += (matrix @ self._velocities[transducer](times)).T
        load = load[by_step]
        for matrix, face_loss in self._lossy_faces:
            load += (matrix @ face_loss(index).reshape(by_step.size, -1).T).T.reshape(load.shape)
        if self._forcing is None:
            return DriveBlock(fixed, load, None)
        force = (self._system.mass @ self._forcing(self._points, times, "source.forcing").T).T
        integrals = self._system.step * _PARABOLA_INTEGRALS @ force[by_step]
        return DriveBlock(fixed, load + integrals, integrals[:, 2])
