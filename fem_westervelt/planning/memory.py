"""How much memory a problem will need, and how much there is, before any is taken."""

import contextlib
import math
import os
import resource
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..parallel import MPI, Communicator, largest
from ..physics.damping import FRACTIONAL_TERMS, TISSUE_TERMS
from ..physics.mesh import TENSOR_CELLS
from ..physics.problem import Problem
from .plan import Plan

MAX_STEPS = 10**8
_PROGRAM_BYTES = 250e6  # Python and the libraries, on each rank
_MAX_UNKNOWNS_PER_RANK = 2**31 // 32
_BYTES_PER_SAMPLE = 70  # of a measured record, while it is read


def expected_bytes(problem: Problem, plan: Plan, ranks: int) -> float:
    """A rough peak over all ranks."""
    mesh, degree, dimension = problem.mesh, plan.degree, problem.mesh.dimension
    tensor = mesh.kind_of_cell in TENSOR_CELLS
    cells = _boxes(problem, plan)
    layer = (
        sum(absorber.cells for absorber in plan.absorbers.values()) * cells ** (1 - 1 / dimension) * degree**dimension
    )
    terms = max(
        FRACTIONAL_TERMS * (m.fractional_order < 1) or TISSUE_TERMS * bool(m.attenuation) for m in problem.media
    )
    per_unknown = 190 + 24 * terms + 8 * problem.output.snapshots
    if plan.scheme == "implicit":
        per_unknown += 100 * terms + (50 if tensor else 70) * (degree + 2) ** dimension
    samples = sum(len(sensor.data.time) for sensor in problem.hydrophone.values() if sensor.data is not None)
    return (
        ranks * (_PROGRAM_BYTES + _recorded_bytes(problem, plan.steps) + _BYTES_PER_SAMPLE * samples)
        + cells * 500
        + (dof_count(problem, plan) + layer) * per_unknown
        + layer * (100 if plan.compiled_layers else 1000) * dimension
    )


def _recorded_bytes(problem: Problem, steps: int) -> float:
    """The traces, with the copies that estimating their error, writing and drawing them take."""
    return steps * (100.0 + 50 * len(problem.hydrophone))


def _boxes(problem: Problem, plan: Plan) -> float:
    """The number of cells, with simplices counted by the box that they would fill, or by their parts."""
    mesh = problem.mesh
    in_box = 1 if mesh.kind_of_cell in TENSOR_CELLS else math.factorial(mesh.dimension)
    boxes = (
        float(np.prod(plan.cell_counts, dtype=float)) if mesh.geometry is None else len(mesh.geometry.cells) / in_box
    )
    return boxes * (in_box * (mesh.dimension + 1) if in_box > 1 and plan.scheme == "explicit" else 1)


def available_bytes(comm: Communicator) -> float:
    """What this run may use: the machines' memory, or less under a container's or the shell's limit. Collective."""
    machine = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            machine = min(machine, float(Path(path).read_text()))
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = machine / neighbours.size
    neighbours.Free()
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            share = min(share, limit)
    return -largest(comm, -share) * comm.size


def dof_count(problem: Problem, plan: Plan) -> float:
    """Without the absorbing layers."""
    return _boxes(problem, plan) * plan.degree**problem.mesh.dimension


def fits_in_memory(problem: Problem, plan: Plan, comm: Communicator) -> bool:
    """The mesh does; `refuse_if_too_long` sees to the steps."""
    fits = expected_bytes(problem, replace(plan, steps=0), comm.size) <= available_bytes(comm)
    return fits and dof_count(problem, plan) <= _MAX_UNKNOWNS_PER_RANK * comm.size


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
    if steps > MAX_STEPS or 2 * comm.size * _recorded_bytes(problem, steps) > available_bytes(comm):
        raise InputError(
            f"time.end: {problem.time.end:g} s takes {steps:.3g} steps, too many to record. Were microseconds "
            'typed as seconds? Write times like "44 us"; otherwise lower time.steps or max_frequency.'
        )
