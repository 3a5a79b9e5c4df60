"""Save results that must not depend on the number of ranks. test_parallel.py runs `python ranks.py OUT.npz`."""

import sys

import numpy as np
from mpi4py import MPI
from problems import PROBLEMS, forward_map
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

for scheme in ("explicit", "implicit"):  # A single cell leaves a rank with none.
    problem = ramp_problem("p/5", cells=1, time={"end": 1, "steps": 50, "scheme": scheme})
    arrays[f"one cell {scheme}"] = fw.simulate(problem).traces["tip"]

fast_wave = fw.Problem(
    mesh={"interval": [0, 10], "cells": 150},
    medium={"sound_speed": 1, "nonlinearity": "p"},
    boundary={"left": {"type": "dirichlet", "pressure": "0.1*tanh(t/2)**3"}},
    time={"end": 10},
    hydrophone={"far": {"position": [9]}},
)
model = model_of(fast_wave)
arrays["speed margin exceeded"] = np.r_[
    sweeps.record_sensors(model, lambda _: None).traces[:, 0], model.stepper.speed_margin
]
assert 1.005 < model.stepper.speed_margin < np.inf

# The equation degenerates on one rank alone, among steps that are taken in one compiled call. With snapshots the
# steps are taken singly, and the failure must be the same.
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
