"""A map of B/A in a phantom, from six directions, with a smooth prior and with one that keeps edges.

The example's data come from finite elements on a fine mesh, and the fit iterates on the one-way model.
"""

import sys

import numpy as np

import fem_westervelt as fw


def disc(x, y, centre, radius):
    """Return 1 within a disc and 0 outside it, with an edge of 0.5 mm."""
    return (1 - np.tanh((np.hypot(x - centre[0], y - centre[1]) - radius) / 0.25e-3)) / 2


def truth(x, y):
    return 5 + 2 * disc(x, y, (0, 0), 5.5e-3) + 3.5 * disc(x, y, (-1.5e-3, 1.5e-3), 2.2e-3)


for prior in sys.argv[1:] or ("smooth", "edges"):
    case = fw.read_case(fw.example("phantom") / "case.toml", {"medium.b_over_a.prior": prior})
    result = fw.reconstruct(case.problem)
    fitted = result.maps["medium.b_over_a"]
    exact, value, std = (array[fitted.is_fitted] for array in (truth(*fitted.points.T), fitted.value, fitted.std))
    print(f"{prior}: error = {np.linalg.norm(value - exact) / np.linalg.norm(exact):.3f}")
    print(f"{prior}: within two deviations = {np.mean(np.abs(value - exact) < 2 * std):.2f}")
    for name, mean in fitted.regions.items():
        print(f"{prior}: {name} = {mean['value']:.2f} ± {mean['std']:.2f}")
    print("{}: lower half = {:.2f} ± {:.2f}".format(prior, *fitted.mean_over("y < 0")))
    fw.save_result(result, f"results/phantom/{prior}", case=case, overwrite=True)
    fw.save_pictures(result, f"results/phantom/{prior}")
