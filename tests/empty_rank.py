"""`python empty_rank.py FOLDER`, on two ranks, runs each command on a mesh of one cell and compares with one rank."""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_westervelt as fw
from fem_westervelt.cli import main

folder = Path(sys.argv[1])
case = folder / "case/case.toml"
assert main(["examples", "time_trace", "--out", str(case.parent)]) == 0
assert main(["inspect", str(case), "--set", "mesh.cells=1"]) == 0
assert main(["deconvolve", str(case.with_name("tip.csv")), "--out", str(folder / "p.csv")]) == 0
time = np.linspace(0.02, 1, 50)
if MPI.COMM_WORLD.rank == 0:
    np.savetxt(case.with_name("tip.csv"), np.c_[time, time + 0.05 * time**2], header="time pressure")
MPI.COMM_WORLD.barrier()

METHODS = [
    *({"method": name} for name in ("picard", "anderson", "linearised")),
    {"method": "newton", "basis_size": 70},
    {"method": "frozen_newton", "basis_size": 4, "also_fit": "gain"},
]
for scheme in ("explicit", "implicit"):
    common = {"mesh.cells": 1, "time.steps": 50, "time.scheme": scheme}
    runs = [("simulate", {"output.maps": "true", "output.snapshots": 2})]
    runs += [("reconstruct", {f"reconstruction.{key}": value for key, value in keys.items()}) for keys in METHODS]
    for verb, keys in runs:
        flags = [flag for key, value in (common | keys).items() for flag in ("--set", f"{key}={value}")]
        out = folder / "out"
        assert main([verb, str(case), "--out", str(out), "--overwrite", "--no-pictures", "--quiet", *flags]) == 0, keys
        if verb == "reconstruct":
            loaded = fw.read_case(case, common | keys)
            serial = fw.reconstruct(loaded.problem, loaded.method, comm=MPI.COMM_SELF)
            assert np.abs(fw.load_result(out).f - serial.f).max() < 1e-4, keys
