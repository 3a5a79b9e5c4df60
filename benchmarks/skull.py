"""The ITRUSST benchmarks 3 and 4 with their bowl, against a plane-wave calculation and a published field."""

import os
import sys
from pathlib import Path

import numpy as np
from beam import time_command, time_k_wave
from measure import relative_error, row

import fem_westervelt as fw

sys.path.append(str(Path(__file__).parents[1] / "tests"))

CASE = fw.example("skull") / "case.toml"
# The published field lies on this grid behind the skull, in metres.
X, R = np.linspace(37e-3, 120e-3, 167), np.linspace(0, 35e-3, 71)


def _amplitudes(result: fw.Simulation, points: np.ndarray) -> np.ndarray:
    """Return the map of the fundamental's amplitude at points of shape (points, 2)."""
    from dolfinx import geometry

    function = result.to_dolfinx("harmonic_1")
    mesh, points = function.function_space.mesh, np.pad(points, [(0, 0), (0, 1)])
    candidates = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2, padding=1e-9), points)
    return function.eval(points, candidates.array[candidates.offsets[:-1]]).ravel()


def _against_plane_waves(name: str, problem: fw.Problem, layers: list[tuple[float, ...]]) -> fw.Simulation:
    from layered_bowl import behind_bowl

    result, bowl = fw.simulate(problem), problem.transducer["bowl"]
    assert result.focus and bowl.frequency and bowl.velocity
    geometry = layers, 2 * np.pi * bowl.frequency, bowl.diameter, bowl.radius_of_curvature
    exact = bowl.velocity * np.abs(behind_bowl(*geometry, X, R))
    computed = _amplitudes(result, np.stack(np.meshgrid(X, R, indexing="ij"), axis=-1).reshape(-1, 2))
    axis = np.arange(X[0], X[-1], 1e-5)
    on_axis = bowl.velocity * np.abs(behind_bowl(*geometry, axis, [0]))[:, 0]
    row(
        f"{name}: focus",
        f"{result.focus.pressure / 1e3:.1f} kPa at {1e3 * result.focus.position[0]:.2f} mm",
        f"plane waves: {on_axis.max() / 1e3:.1f} kPa at {1e3 * axis[on_axis.argmax()]:.2f} mm",
        f"L2 behind the bone {relative_error(computed, exact.ravel()):.2%}; "
        f"on the axis {relative_error(result.scans['axis'].values['harmonic_1'], exact[:, 0]):.2%}",
    )
    steps = result.discretisation.steps
    row(f"{name}: steps", f"{steps:,}, or {steps / result.time[-1] / bowl.frequency:.0f} for each period")
    return result


def skull() -> None:
    """ITRUSST_FIELD may name Stride's field for benchmark 4, as rows of x (mm), y (mm) and amplitude (kPa)."""
    from layered_bowl import layers_of

    problem = fw.read_case(CASE).problem
    result = _against_plane_waves("ITRUSST 4", problem, layers_of(problem))
    if (path := os.environ.get("ITRUSST_FIELD")) is None:
        row("ITRUSST 4 against Stride", "not run: set ITRUSST_FIELD to its table")
    else:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        points, published = 1e-3 * table[:, :2], 1e3 * table[:, 2]
        assert result.focus
        row(
            "ITRUSST 4 against Stride",
            f"L2 {relative_error(_amplitudes(result, points), published):.2%}",
            "≤ 3 %",
            f"focus {result.focus.pressure / published.max() - 1:+.2%} and "
            f"{1e3 * (result.focus.position[0] - points[published.argmax(), 0]):+.2f} mm",
        )

    bone = problem.region["outer"].replace(layer=[30e-3, 36.5e-3])
    bone_alone = problem.replace(region={"bone": bone}, output={"focus_region": "x > 0.037"})
    _against_plane_waves("ITRUSST 3", bone_alone, [*layers_of(bone_alone), (36.5e-3, np.inf, 1500, 1000, 0)])
    rounds = [(time_command("simulate", str(CASE))[0], time_k_wave(3e-3)["whole"]) for _ in range(2)]
    ours, run_seconds = np.min(rounds, axis=0)
    row("ITRUSST 4: the whole command, without pictures", f"{ours / run_seconds:.2f} runs ({ours:.1f} s)", "≤ 1")
