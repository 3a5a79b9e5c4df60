"""The paper's reconstruction of f from one time trace, in a horn that is meshed with DOLFINx."""

from pathlib import Path

from mpi4py import MPI  # DOLFINx's wheel has to be imported after this.

# isort: split
import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import fem_westervelt as fw

THROAT = 1  # the tag of the narrow end


def truth(p):
    return 0.2 * np.sin(6 * np.pi * p) * (1 - np.exp(-6 * p))


def horn(cells, comm=MPI.COMM_WORLD):
    """Return a mesh of triangles that widens from x = 0 to 1, and the tags of its facets."""
    domain = mesh.create_rectangle(comm, [[0, -0.1], [1, 0.1]], [cells, cells // 4])
    domain.geometry.x[:, 1] *= 1 + domain.geometry.x[:, 0]
    throat = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    return domain, mesh.meshtags(domain, 1, throat, THROAT)


def experiment(cells, steps, nonlinearity=None, data=None):
    domain, facet_tags = horn(cells)
    rate = fem.Function(fem.functionspace(domain, ("Lagrange", 3)))
    rate.interpolate(lambda x: np.sin(np.pi * x[0] / 2))
    return fw.Problem(
        mesh=fw.Mesh.from_dolfinx(domain, facet_tags=facet_tags, degree=3),
        medium=fw.Medium(sound_speed=1, diffusivity=0.1, nonlinearity=nonlinearity),
        boundary={str(THROAT): fw.Boundary(type="dirichlet")},
        initial={"pressure_rate": rate},
        source={"forcing": "pi**2/4 * sin(pi*x/2) * (0.1 + t)"},
        time={"end": 1, "steps": steps, "scheme": "implicit"},
        hydrophone={"mouth": fw.Hydrophone(position=[1, 0], data=data)},
        output={"error_estimate": False},
    )


# The 50 samples come from a finer mesh and more steps than the reconstruction has.
made = fw.simulate(experiment(cells=20, steps=600, nonlinearity=truth))
data = fw.Trace(made.time[12::12], made.traces["mouth"][12::12])
result = fw.reconstruct(experiment(cells=12, steps=400, data=data), fw.Anderson())

# To draw it, the final pressure is interpolated on to a mesh that each rank holds whole.
space = fem.functionspace(horn(12, MPI.COMM_SELF)[0], ("Lagrange", 1))
pressure = made.to_dolfinx("pressure", space)

if MPI.COMM_WORLD.rank == 0:
    print(f"error = {result.error(truth):.2e}")
    print(f"solves = {result.forward_solves}")
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    triangles = *space.tabulate_dof_coordinates().T[:2], space.dofmap.list
    colours = left.tripcolor(*triangles, pressure.x.array, shading="gouraud")
    figure.colorbar(colours, label="pressure at t = 1", location="bottom", shrink=0.7)
    left.triplot(*triangles, color="white", lw=0.5)
    left.plot(1, 0, "ro", label="hydrophone")
    left.set(xlabel="x", ylabel="y", aspect="equal")
    right.plot(result.pressure, result.f, lw=3, color="C1", label="recovered")
    right.plot(result.pressure, truth(result.pressure), "k--", lw=1, label="truth")
    right.set(xlabel="p", ylabel="f(p)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    Path("results/dolfinx_mesh").mkdir(parents=True, exist_ok=True)
    figure.savefig("results/dolfinx_mesh/dolfinx_mesh.png")
