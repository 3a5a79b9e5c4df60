"""A coefficient κ(x) in 1D from one time trace, with 0.1 % and 1 % noise. The data come from a finer grid.

With c = ρ = 1, the equation is [(1 - 2κp) p_t]_t = p_xx + b p_xxt + r, and B/A is 2κ - 2.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fem_westervelt as fw


def smooth(x):
    return 0.1 + 0.1 * np.exp(-(((x - 0.65) / 0.12) ** 2)) - 0.05 * np.exp(-(((x - 0.3) / 0.1) ** 2))


def layered(x):
    return 0.1 + 0.1 * ((x > 0.5) & (x < 0.8))


def rod(b_over_a, cells, data=None):
    return fw.Problem(
        mesh=fw.Mesh(interval=[0, 1], cells=cells, degree=4),
        medium=fw.Medium(sound_speed=1, density=1, diffusivity=0.002, b_over_a=b_over_a),
        # The pressure at the left end rises to 0.2 and stays there. The front's echo from the right end is what tells
        # where the nonlinearity lies.
        boundary={"left": fw.Boundary(type="dirichlet", pressure="0.2 * sin(pi/2 * min(t/0.3, 1))**2")},
        time={"end": 3},
        hydrophone={"end": fw.Hydrophone(position=[1], data=data)},
        output={"maps": False},
    )


figure = Figure(figsize=(11, 6.5), layout="constrained", dpi=110)
time, generator = np.linspace(0, 3, 601), np.random.default_rng(1)
rows = figure.subplots(2, 2, sharex=True, sharey=True)
for row, kappa, prior in zip(rows, (smooth, layered), ("smooth", "edges"), strict=True):
    made = fw.simulate(rod(lambda x, kappa=kappa: 2 * kappa(x) - 2, cells=110))
    exact = fw.Trace(made.time, made.traces["end"])(time)
    for axes, noise in zip(row, (0.001, 0.01), strict=True):
        data = fw.Trace(time, generator.normal(exact, noise * np.abs(exact).max()))
        result = fw.reconstruct(rod({"unknown": True, "mean": -1.8, "std": 0.1, "prior": prior}, 32, data))
        fitted = result.maps["medium.b_over_a"]
        x, value, std = fitted.coordinates["x"], 1 + fitted.value / 2, fitted.std / 2
        error = np.linalg.norm(value - kappa(x)) / np.linalg.norm(kappa(x))
        within = np.mean(abs(value - kappa(x)) < 2 * std)
        print(f"error of {kappa.__name__} with {noise:.1%} noise = {error:.3f}")
        print(f"within two deviations of {kappa.__name__} with {noise:.1%} noise = {within:.2f}")
        axes.fill_between(x, value - 1.96 * std, value + 1.96 * std, alpha=0.25, lw=0, label="95 % band")
        axes.plot(x, value, lw=2, label="recovered")
        axes.plot(x, kappa(x), "k--", lw=1, label="truth")
        axes.set(title=f'{100 * noise:g} % noise, prior = "{prior}": error {100 * error:.1f} %', xlabel="x", ylabel="κ")
        axes.label_outer()
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
Path("results/kappa").mkdir(parents=True, exist_ok=True)
figure.savefig("results/kappa/kappa.png")
