"""Checks of weak terms on several ranks. test_weak_terms.py runs `mpirun python weak_terms_on_ranks.py FOLDER`."""

import sys

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import SHAPES, ramp_problem, relative_error

import fem_westervelt as fw

import dolfinx  # isort: skip

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 5, 3)
flow = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (2,))))
flow.interpolate(lambda x: np.array([x[1] * (1 - x[1]), x[0] * x[1] / 4]))


def problem(velocity):
    return fw.Problem(
        mesh={**SHAPES[2], "cells": 3, "degree": 2},
        medium={"sound_speed": 1, "nonlinearity": "p/5"},
        boundary={"left": {"type": "dirichlet", "pressure": "sin(3*t)**2 / 2"}},
        time={"end": 1, "steps": 20},
        hydrophone={"probe": {"position": [0.6, 0.4]}},
        weak_terms=lambda s: ufl.dot(velocity(s.x), ufl.grad(s.psi)) * s.v * s.dx + s.p * s.v * s.ds("top"),
    )


alone = fw.simulate(problem(lambda x: ufl.as_vector([x[1] * (1 - x[1]), x[0] * x[1] / 4])), comm=MPI.COMM_SELF)
checkpoint = fw.Checkpoint(sys.argv[1])
with pytest.raises(KeyboardInterrupt):
    fw.simulate(
        problem(lambda x: flow),
        checkpoint=checkpoint,
        progress=lambda _, done, __: done == 9 and checkpoint.interrupt(),
    )
together = fw.simulate(problem(lambda x: flow), checkpoint=fw.Checkpoint(sys.argv[1]))
assert relative_error(together.traces["probe"], alone.traces["probe"]) < 1e-10
assert abs(together.error_estimate / alone.error_estimate - 1) < 1e-6
with pytest.raises(fw.InputError, match="other ranks"):
    fw.simulate(problem(lambda x: flow), comm=MPI.COMM_SELF)

# A single cell leaves a rank with none.
data = fw.Trace(np.linspace(0.1, 1, 10), np.linspace(0.1, 1, 10))
one_cell = ramp_problem(data=data, cells=1, steps=10, weak_terms=lambda s: s.p**3 * s.v * s.dx)
results = []
for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
    forward = fw.ForwardMap(one_cell, basis_size=3, comm=comm)
    point = forward.coefficients("p/5")
    results.append(np.r_[forward.value(point), forward.tangent(point, point), forward.adjoint(point, data.values)])
assert relative_error(*results) < 1e-10
