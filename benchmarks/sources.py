"""Fits of real and of random transducers."""

import os
import sys
from pathlib import Path

import numpy as np
from measure import row
from one_way import b_over_a, fit_in_runs

import fem_westervelt as fw

sys.path.append(str(Path(__file__).parents[1] / "tests"))


def ringing() -> None:
    cost, summary = fit_in_runs(fw.example("ringing") / "case.toml")
    row("ringing", cost, "≤ 8", b_over_a(summary))


def annular() -> None:
    """Fit the case that ANNULAR_SCAN names, which `docs/verification.md` describes. The user has to bring its data."""
    if (case := os.environ.get("ANNULAR_SCAN")) is None:
        row("a measured annular array", "not run: set ANNULAR_SCAN to its case file")
        return
    cost, summary = fit_in_runs(Path(case))
    row("a measured annular array", cost, "≤ 3", f"misfit {summary['misfit']:.2%}")


def random_probes(count: int = 40) -> None:
    """Count how often the 95 % interval of B/A holds the truth, for probes that the source model cannot express."""
    from random_probes import random_probe

    errors, deviations = [], []
    for seed in range(count):
        problem, b_over_a = random_probe(seed)
        result = fw.reconstruct(problem, fw.Newton(model="b_over_a"))
        errors.append(result.scalars["b_over_a"] - b_over_a)
        deviations.append(result.scalar_std["b_over_a"])
    scores = np.divide(errors, deviations)
    remark = f"median deviation {np.median(deviations):.3f}; rms error over deviation {np.sqrt(np.mean(scores**2)):.2f}"
    row(f"{count} random probes", f"{np.count_nonzero(np.abs(scores) < 1.96)} covered", "≥ 34", remark)
