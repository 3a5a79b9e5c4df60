"""Run under mpirun: the one-way model's derivatives by a map are those of a single rank."""

import numpy as np
from mpi4py import MPI
from tanks import tank

from fem_westervelt.models.one_way.planning import plan_one_way
from fem_westervelt.models.protocol import Variation

PATH = "medium.sound_speed"
problem = tank({"sound_speed": {"unknown": True, "mean": 1500, "std": 10}}, places=[(4, 0)], time={"end": 6e-6})


def derivatives(comm):
    def ticker(steps):
        return lambda done: comm.allreduce(done)  # A fit with a checkpoint also asks all ranks at each tick.

    model, _ = plan_one_way(problem, {"h0": problem.time.end}, 0.02, comm, variation=Variation())
    directions = np.cos(500 * model.coefficient_points(PATH) @ [[1, 2, 0], [0, 1, 3]])
    tangents = [model.coefficient_tangent(Variation(), {PATH: directions[:, :n]}, 0, ticker).traces for n in (1, 3)]
    share = model.coefficient_adjoint(Variation(), [PATH], lambda record: record, 0, ticker)[PATH]
    return *tangents, comm.allreduce(share)


for shared, alone in zip(derivatives(MPI.COMM_WORLD), derivatives(MPI.COMM_SELF), strict=True):
    assert np.linalg.norm(shared - alone) < 1e-12 * np.linalg.norm(alone)
