"""Check the tangent on two ranks, of which the second has narrower SIMD vectors. test_compiling.py runs this."""

from unittest import mock

import numpy as np
from support import MPI, ramp_problem, relative_error

import fem_westervelt as fw
from fem_westervelt.fem.compiling.toolchain import Toolchain

# The compiler's vector types work at any width on any processor, so this needs no particular instruction set.
with mock.patch.object(Toolchain, "vector_bytes", (32, 16)[MPI.COMM_WORLD.rank]):
    data = fw.Trace(np.linspace(0.1, 1, 10), np.linspace(0.1, 1, 10))
    problem = ramp_problem(data=data, time={"end": 1, "steps": 400, "scheme": "explicit"})
    forward = fw.ForwardMap(problem, basis_size=6)
    point, directions = forward.coefficients("p/5"), 0.05 * np.random.default_rng(0).standard_normal((6, 5))
    tangent = forward.tangent(point, directions)
    differences = [(forward.value(point + 1e-4 * d) - forward.value(point - 1e-4 * d)) / 2e-4 for d in directions.T]
assert relative_error(tangent, np.transpose(differences)) < 1e-6
