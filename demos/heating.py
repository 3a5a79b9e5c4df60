"""A focused beam heats liver: Pennes' bioheat equation in UFL, driven by the absorbed power, and the thermal dose."""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI  # DOLFINx's wheel has to be imported after this.

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure

import fem_westervelt as fw

BODY_TEMPERATURE = 37.0  # °C, of the arterial blood and of the tissue at the start
LESION_DOSE = 240  # minutes at 43 °C


@dataclass
class Tissue:
    """Thermal properties in SI units. The perfusion is the volume of blood for each volume of tissue and second."""

    density: float = 1079
    heat_capacity: float = 3540
    conductivity: float = 0.52
    blood_density: float = 1060
    blood_heat_capacity: float = 3617
    perfusion: float = 0.01


def bioheat(space, power, tissue, step, heating, cooling=0, axisymmetric=False):
    """Solve ρC ∂T/∂t = ∇·(k∇T) - ρ_b C_b w (T - 37 °C) + Q within insulated walls, by the Crank–Nicolson rule.

    Q is `power`, in W/m³, for `heating` seconds, and then 0 for `cooling` seconds. Return the final temperature in
    °C and the dose CEM43 in minutes, as functions in `space`, and rows of the time and the greatest temperature.
    """
    temperature, dose = fem.Function(space), fem.Function(space)
    temperature.x.array[:] = BODY_TEMPERATURE
    is_on = fem.Constant(space.mesh, 1.0)
    new, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    midway = (temperature + new) / 2
    radius = ufl.SpatialCoordinate(space.mesh)[1] if axisymmetric else 1
    integrand = (
        tissue.density * tissue.heat_capacity * (new - temperature) / step * v
        + tissue.conductivity * ufl.dot(ufl.grad(midway), ufl.grad(v))
        + tissue.blood_density * tissue.blood_heat_capacity * tissue.perfusion * (midway - BODY_TEMPERATURE) * v
        - is_on * power * v
    )
    a, L = ufl.system(integrand * radius * ufl.dx)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True}
    problem = LinearProblem(a, L, petsc_options_prefix="bioheat_", petsc_options=options)

    history = [(0, BODY_TEMPERATURE)]
    for start in step * np.arange(round((heating + cooling) / step)):
        is_on.value = np.clip((heating - start) / step, 0, 1)
        before, after = temperature.x.array, problem.solve().x.array
        dose.x.array[:] += step / 60 * dose_rate((before + after) / 2)
        temperature.x.array[:] = after
        history.append((start + step, space.mesh.comm.allreduce(after.max(), MPI.MAX)))
    return temperature, dose, np.array(history)


def dose_rate(temperature):
    """Return the minutes at 43 °C that one minute at this temperature is worth, by Sapareto and Dewey's rule."""
    return np.where(temperature >= 43, 0.5, 0.25) ** (43 - temperature)


def main():
    bowl = {"diameter": "20 mm", "radius_of_curvature": "20 mm", "pressure": "300 kPa", "frequency": "1 MHz"}
    beam = fw.Problem(
        mesh=fw.Mesh(rectangle=[[0, 0], ["30 mm", "11 mm"]], axisymmetric=True, max_frequency="2.2 MHz"),
        medium=fw.Medium(material="water", temperature="37 degC"),
        region={"liver": fw.Region(material="liver", layer=["12 mm", "30 mm"])},
        transducer={"bowl": fw.Transducer(boundary="left", centre=[0, 0], **bowl)},
        boundary={side: fw.Boundary(type="absorbing") for side in ("right", "top")},
        time={"end": "30 us"},
        output={"harmonics": 2},
    )
    sound = fw.simulate(beam)

    # The heat has a mesh of its own, which covers only the liver around the beam.
    liver = mesh.create_rectangle(MPI.COMM_WORLD, [[0.012, 0], [0.030, 0.007]], [36, 21])
    power = sound.to_dolfinx("absorbed_power", fem.functionspace(liver, ("DG", 2)))
    space = fem.functionspace(liver, ("Lagrange", 2))
    _, dose, history = bioheat(space, power, Tissue(), step=0.1, heating=8, cooling=12, axisymmetric=True)

    at_nodes = fem.Function(space)
    at_nodes.interpolate(power)
    columns = liver.comm.gather(np.c_[1e3 * space.tabulate_dof_coordinates()[:, :2], at_nodes.x.array, dose.x.array])
    if liver.comm.rank == 0:
        report(*np.concatenate(columns).T, *history.T)


def report(x, r, power, dose, times, hottest):
    """Draw the maps over x and r, which are in mm, and print their main figures."""
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    axes = figure.subplot_mosaic([["power", "history"], ["dose", "history"]], width_ratios=[3, 2])
    maps = {"power": (power / 1e6, "absorbed power (W/cm³)"), "dose": (np.log10(dose), "log₁₀ CEM43 (min)")}
    for name, (values, label) in maps.items():
        figure.colorbar(axes[name].tricontourf(x, r, values, 16, cmap="magma"), label=label)
        axes[name].set(xlabel="x (mm)", ylabel="r (mm)", aspect="equal")
    outline = axes["dose"].tricontour(x, r, np.log10(dose), [np.log10(LESION_DOSE)], colors="cyan")
    axes["history"].plot(times, hottest)
    axes["history"].set(xlabel="time (s)", ylabel="greatest temperature (°C)")
    Path("results/heating").mkdir(parents=True, exist_ok=True)
    figure.savefig("results/heating/heating.png")

    print(f"greatest absorbed power in W/cm³ = {power.max() / 1e6:.1f}")
    print(f"greatest temperature in °C = {hottest.max():.1f}")
    if dose.max() > LESION_DOSE:
        lesion = outline.get_paths()[0].get_extents()
        print(f"lesion length in mm = {lesion.width:.1f}")
        print(f"lesion width in mm = {2 * lesion.ymax:.1f}")


if __name__ == "__main__":
    main()
