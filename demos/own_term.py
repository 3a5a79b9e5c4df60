"""A term of one's own, and f recovered in its presence."""

from pathlib import Path

import numpy as np
import ufl
from matplotlib.figure import Figure

import fem_westervelt as fw

TRUTH = "0.25 * sin(4*p) * exp(-p)"


def absorber(s):
    """A layer about x = 0.7 whose damping grows with the pressure."""
    strength = 0.3 * ufl.exp(-(((s.x[0] - 0.7) / 0.2) ** 2))
    return strength * (1 + s.p**2) * s.p * s.v * s.dx


def experiment(cells, steps, f=None, data=None):
    return fw.Problem(
        mesh=fw.Mesh(interval=[0, 1], cells=cells, degree=4),
        medium=fw.Medium(sound_speed=1, diffusivity=0.1, nonlinearity=f),
        boundary={"left": fw.Boundary(type="dirichlet")},
        initial={"pressure_rate": "sin(pi*x/2)"},
        source={"forcing": "pi**2/4 * sin(pi*x/2) * (0.1 + t)"},
        time={"end": 1, "steps": steps},
        hydrophone={"tip": fw.Hydrophone(position=[1], data=data)},
        output={"error_estimate": False},
        weak_terms=absorber,
    )


# The data come from a finer mesh and more steps than the fit has.
simulation = fw.simulate(experiment(cells=25, steps=1500, f=TRUTH))
data = fw.Trace(simulation.time[30::30], simulation.traces["tip"][30::30])

problem = experiment(cells=12, steps=200, data=data)
with_term = fw.reconstruct(problem, fw.Newton())
without_term = fw.reconstruct(problem.replace(weak_terms=None), fw.Newton())
print(f"error with the term = {with_term.error(TRUTH):.2e}")
print(f"error without it = {without_term.error(TRUTH):.2e}")

figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
undamped = fw.simulate(experiment(cells=12, steps=200, f=TRUTH).replace(weak_terms=None))
left.plot(data.time, data.values, ".", label="data, with the term")
left.plot(undamped.time, undamped.traces["tip"], label="the same f without it")
left.set(xlabel="t", ylabel="p at x = 1")
pressure = np.linspace(0, data.values.max(), 25)
right.plot(with_term.pressure, with_term.f, label="recovered with the term")
right.plot(without_term.pressure, without_term.f, label="recovered without it")
right.plot(pressure, fw.Nonlinearity(TRUTH)(pressure), "k.", label="truth")
right.set(xlabel="p", ylabel="f(p)")
for axes in (left, right):
    axes.legend()
Path("results/own_term").mkdir(parents=True, exist_ok=True)
figure.savefig("results/own_term/own_term.png", dpi=100)
