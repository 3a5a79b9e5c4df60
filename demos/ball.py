"""f from a hydrophone at the centre of a ball, in 3D: `mpirun -n 2 python demos/ball.py`."""

from pathlib import Path

from mpi4py import MPI

import fem_westervelt as fw

mesh = Path(__file__).resolve().parent.parent / "meshes/ball.geo"
case = fw.read_case(fw.example("ball") / "case.toml", {"mesh.file": str(mesh), "time.steps": 100})
result = fw.reconstruct(case.problem, fw.Newton(basis_size=12))
medium = case.problem.medium.replace(nonlinearity=result.nonlinearity)
field = fw.simulate(case.problem.replace(medium=medium, output={"error_estimate": False}))
if MPI.COMM_WORLD.rank == 0:
    print(f"error = {result.error(case.truth):.2e}")
fw.save_result(result, "results/ball", case=case, overwrite=True)
fw.save_pictures(result, "results/ball", truth=case.truth)
fw.save_pictures(field, "results/ball", overwrite=True)
