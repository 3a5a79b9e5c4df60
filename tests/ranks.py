"""Run by test_parallel.py on any number of ranks: `python ranks.py OUT.npz`."""

import sys
from unittest import mock

import numpy as np
from mpi4py import MPI
from problems import PROBLEMS, channel, forward_map
from support import model_of, ramp_data, ramp_problem

import fem_westervelt as fw
from fem_westervelt.models.finite_element import sweeps

arrays = {}
for name, (build, scheme, _) in PROBLEMS.items():
    forward, point, directions, weights = forward_map(name)
    arrays[f"{name} value"] = forward.value(point)
    if name != "multigrid":
        arrays[f"{name} tangent"] = forward.tangent(point, directions)
        arrays[f"{name} adjoint"] = forward.adjoint(point, weights)
    if name == "box-explicit":
        result = fw.simulate(build(scheme).replace(time={"end": 2}))
        arrays["chosen steps and focus"] = np.r_[
            result.discretisation.steps, result.focus.pressure, result.focus.position
        ]
        if result.field is not None:
            arrays["field"] = np.sort(result.field.values["peak_positive"][result.field.cells].ravel())
for scheme in ("explicit", "implicit"):  # leaves a rank with no cells
    problem = ramp_problem("p/5", cells=1, time={"end": 1, "steps": 50, "scheme": scheme})
    arrays[f"one cell {scheme}"] = fw.simulate(problem).traces["tip"]
outrun = fw.Problem(
    mesh={"interval": [0, 10], "cells": 150},
    medium={"sound_speed": 1, "nonlinearity": "p"},
    boundary={"left": {"type": "dirichlet", "pressure": "0.1*tanh(t/2)**3"}},
    time={"end": 10},
    hydrophone={"far": {"position": [9]}},
)
model = model_of(outrun)
arrays["outrun window"] = np.r_[sweeps.record(model, lambda _: None).traces[:, 0], model.stepper.speed_margin]
assert 1.005 < model.stepper.speed_margin < np.inf
assert len(model.space.halo.mailboxes) == (MPI.COMM_WORLD.size - 1) * (sys.platform == "linux")
with mock.patch("os.readlink", return_value="a file of another machine"):
    model = model_of(channel("explicit"))
    arrays["halo by messages"] = sweeps.record(model, lambda _: None).traces
assert not model.space.halo.mailboxes
# It degenerates within a run of steps that are taken at once, on one rank alone; snapshots make the steps single.
rising = {"left": {"type": "dirichlet", "pressure": "0.1*t**3"}}
failures = []
for output in ({"field": True}, {"snapshots": 2}):
    try:
        fw.simulate(
            ramp_problem("p", time={"end": 2, "steps": 2000, "scheme": "explicit"}, boundary=rising, output=output)
        )
    except fw.ComputationError as error:
        failures.append((str(error), error.partial.traces["tip"].tolist()))
assert failures[0][0] == failures[1][0] and np.allclose(failures[0][1], failures[1][1], rtol=1e-12, atol=0)
arrays["levels until a failure"] = np.array([len(failures[0][1])])
assert len(failures[0][1]) > 200
for method in (fw.Newton(), fw.Anderson()):
    arrays[f"reconstruction by {method.name}"] = fw.reconstruct(ramp_problem(data=ramp_data("p/5", 1e-4)), method).f
if MPI.COMM_WORLD.rank == 0:
    np.savez(sys.argv[1], **arrays)
