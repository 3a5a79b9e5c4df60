"""Estimates of the memory that a plan needs and of the memory available, made before any is allocated."""

import contextlib
import math
import os
import resource
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..parallel import MPI, Communicator, global_max
from ..physics.damping import FRACTIONAL_TERMS, POWER_LAW_TERMS
from ..physics.medium import Medium
from ..physics.mesh import TENSOR_CELLS
from ..physics.problem import Problem
from .plan import Plan

MAX_STEPS = 10**8  # A run with more steps is taken for a mistake in the unit of time.
_MAX_DOFS_PER_RANK = 2**31 // 32  # keeps local 32-bit indices from overflowing, with a heuristic margin of 32
_MAX_RECORD_FRACTION = 0.5  # of the memory may go to the sensor records; a heuristic

# These sizes in bytes are heuristics. For comparison, the benchmark `scaling` measures 287 for each dof in all.
_BYTES_PER_RANK = 250e6  # Python and the libraries
_BYTES_PER_CELL = 500
_BYTES_PER_DOF = 190
_BYTES_PER_SNAPSHOT = 8  # for each dof
_BYTES_PER_LOSS_TERM, _IMPLICIT_BYTES_PER_LOSS_TERM = 24, 100  # for each dof; the implicit scheme needs both
_TENSOR_BYTES_PER_ENTRY, _SIMPLEX_BYTES_PER_ENTRY = 50, 70  # of the implicit scheme's matrices
_COMPILED_LAYER_BYTES, _SPARSE_LAYER_BYTES = 100, 1000  # for each dof in an absorbing layer and each dimension
_BYTES_PER_STEP, _BYTES_PER_RECORDED_VALUE = 100.0, 50  # with the copies for the error estimate, files and pictures
_BYTES_PER_MEASURED_SAMPLE = 70  # while its file is read


def expected_bytes(problem: Problem, plan: Plan, ranks: int) -> float:
    """Return a rough estimate of the peak memory, summed over all ranks."""
    dimension, cells = problem.mesh.dimension, _equivalent_cell_count(problem, plan)
    layer_thickness = sum(absorber.cells for absorber in plan.absorbers.values())
    layer_dofs = layer_thickness * cells ** (1 - 1 / dimension) * plan.degree**dimension
    samples = sum(len(sensor.data.time) for sensor in problem.receivers.values() if sensor.data is not None)
    return (
        ranks * (_BYTES_PER_RANK + _record_bytes(problem, plan.steps) + _BYTES_PER_MEASURED_SAMPLE * samples)
        + cells * _BYTES_PER_CELL
        + (dof_count(problem, plan) + layer_dofs) * _bytes_per_dof(problem, plan)
        + layer_dofs * (_COMPILED_LAYER_BYTES if plan.compiled_layers else _SPARSE_LAYER_BYTES) * dimension
    )


def _bytes_per_dof(problem: Problem, plan: Plan) -> int:
    mesh, loss_terms = problem.mesh, max(map(_loss_terms, problem.media))
    size = _BYTES_PER_DOF + _BYTES_PER_LOSS_TERM * loss_terms + _BYTES_PER_SNAPSHOT * problem.output.snapshots
    if plan.scheme == "implicit":
        entries_per_row = (plan.degree + 2) ** mesh.dimension
        entry_bytes = _TENSOR_BYTES_PER_ENTRY if mesh.kind_of_cell in TENSOR_CELLS else _SIMPLEX_BYTES_PER_ENTRY
        size += _IMPLICIT_BYTES_PER_LOSS_TERM * loss_terms + entry_bytes * entries_per_row
    return size


def _loss_terms(medium: Medium) -> int:
    if medium.fractional_order < 1:
        return FRACTIONAL_TERMS
    return POWER_LAW_TERMS if medium.attenuation else 0


def _record_bytes(problem: Problem, steps: int) -> float:
    return steps * (_BYTES_PER_STEP + _BYTES_PER_RECORDED_VALUE * len(problem.receivers))


def _equivalent_cell_count(problem: Problem, plan: Plan) -> float:
    """Return the number of tensor-product cells that would have as many dofs as the mesh."""
    mesh = problem.mesh
    cells_per_box = 1 if mesh.kind_of_cell in TENSOR_CELLS else math.factorial(mesh.dimension)
    if mesh.geometry is None:
        boxes = float(np.prod(plan.cell_counts, dtype=float))
    else:
        boxes = len(mesh.geometry.cells) / cells_per_box
    if cells_per_box > 1 and plan.scheme == "explicit":  # Each simplex is split into one cell at each vertex.
        return boxes * (cells_per_box * (mesh.dimension + 1))
    return boxes


def dof_count(problem: Problem, plan: Plan) -> float:
    """Return the approximate number of degrees of freedom, without those of the absorbing layers."""
    return _equivalent_cell_count(problem, plan) * plan.degree**problem.mesh.dimension


def available_bytes(comm: Communicator) -> float:
    """Return the memory of all ranks together, within any limit of a container or of the shell. Collective.

    Every rank is assumed to have only as much as the rank that has least.
    """
    on_machine = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            on_machine = min(on_machine, float(Path(path).read_text()))
    machine_comm = comm.Split_type(MPI.COMM_TYPE_SHARED)
    per_rank = on_machine / machine_comm.size
    machine_comm.Free()
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            per_rank = min(per_rank, limit)
    return -global_max(comm, -per_rank) * comm.size


def fits_in_memory(problem: Problem, plan: Plan, comm: Communicator) -> bool:
    """Return whether the mesh fits. The sensor records are left to `refuse_if_too_long`. Collective."""
    fits = expected_bytes(problem, replace(plan, steps=0), comm.size) <= available_bytes(comm)
    return fits and dof_count(problem, plan) <= _MAX_DOFS_PER_RANK * comm.size


def refuse_if_too_large(problem: Problem, plan: Plan, comm: Communicator) -> None:
    if not fits_in_memory(problem, plan, comm):
        needed, available = expected_bytes(problem, plan, comm.size), available_bytes(comm)
        size = " × ".join(f"{length:g}" for length in np.ptp(problem.mesh.corners, axis=0))
        raise InputError(
            f"mesh: {dof_count(problem, plan):.3g} unknowns need about {needed / 1e9:.3g} GB of memory, and there are "
            f"{available / 1e9:.3g} GB. The domain is {size} m: were millimetres typed as metres? Write lengths "
            'like "60 mm"; otherwise lower max_frequency, cells or degree, ask for less accuracy, or use more ranks.'
        )


def refuse_if_too_long(problem: Problem, steps: int, comm: Communicator) -> None:
    if steps > MAX_STEPS or comm.size * _record_bytes(problem, steps) > _MAX_RECORD_FRACTION * available_bytes(comm):
        raise InputError(
            f"time.end: {problem.time.end:g} s takes {steps:.3g} steps, too many to record. Were microseconds "
            'typed as seconds? Write times like "44 us"; otherwise lower time.steps or max_frequency.'
        )
