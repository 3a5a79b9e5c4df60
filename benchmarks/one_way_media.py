"""Measure the one-way model in media that vary: its error at wide angles, and the cost of its derivatives by maps."""

import sys
from functools import partial

import numpy as np
from measure import HERE, relative_error, row, seconds
from scipy import ndimage

import fem_westervelt as fw
from fem_westervelt.models.interpolation import resampled
from fem_westervelt.models.one_way.planning import plan_one_way
from fem_westervelt.models.protocol import Variation
from fem_westervelt.parallel import WORLD
from fem_westervelt.quantities.voxel_field import VoxelField

sys.path.append(str(HERE.parent / "tests"))
from tanks import DISC, OPEN, finite_elements, tank

BODY = "(0.5 - 0.5 * tanh((hypot(x, y) - 0.011) / 0.0005))"


def silent(steps: int):
    return lambda done: None


def planned(problem: fw.Problem, **options):
    deadlines = dict.fromkeys(problem.receivers, problem.time.end)
    return plan_one_way(problem, deadlines, problem.mesh.accuracy, WORLD, **options)[0]


def screens() -> None:
    """Compare with the finite elements behind a disc, in the beam and at a hydrophone 45° from the disc's centre."""
    for key, value, contrast in [
        *(("sound_speed", 1500, each) for each in (0.01, -0.03, 0.06, -0.12)),
        ("density", 1000, 0.1),
    ]:
        problem = tank({key: f"{value} * (1 + {contrast} * {DISC})"}, accuracy=2e-3, places=[(12, 0), (12, 2), (11, 6)])
        model, reference = planned(problem, echo_tolerance=1.0), finite_elements(problem, 5e-4)
        traces = resampled(model.predict(Variation(), silent)[0].traces, len(reference.time) - 1).T
        *in_beam, aside = map(relative_error, traces, reference.traces.values())
        figure = f"{max(in_beam):.1e} in the beam, {aside:.1e} at 45°"
        row(f"a disc whose {key} differs by {contrast:+.0%}", figure, "", f"estimated as {model.resolution.error:.1e}")


def map_derivatives() -> None:
    """Time one shot across a body 15 wavelengths wide to 33 hydrophones, in units of its one-way solve."""
    normal, across = np.array([0.8, 0.6]), np.array([-0.6, 0.8])
    strip = {"centre": (-0.015 * normal).tolist(), "direction": normal.tolist(), "width": 0.026, "cycles": 4}
    ends = {key: (0.015 * normal + sign * 0.012 * across).tolist() for key, sign in [("start", -1), ("end", 1)]}
    problem = tank(
        {"sound_speed": f"1490 + 15 * {BODY}", "b_over_a": {"unknown": True, "mean": 7, "std": 2}},
        strip,
        mesh={"rectangle": [[-0.021, -0.021], [0.021, 0.021]], "accuracy": 0.01},
        boundary=OPEN,
        hydrophone={"line": {"scan": ends | {"samples": 33}}},
        time={"end": 27e-6},
    )
    model, path, variation = planned(problem, variation=Variation()), "medium.b_over_a", Variation()
    solve, planning, adjoint, elements = seconds(
        lambda: model.predict(variation, silent),
        lambda: planned(problem, variation=variation),
        lambda: model.coefficient_adjoint(variation, [path], lambda record: record, 0.0, silent),
        lambda: finite_elements(problem, 0.01),
    )
    row(
        "a shot of a phantom on the one-way model",
        f"1/{elements / solve:.0f} of finite elements ({1e3 * solve:.0f} ms)",
    )
    row("its planning; its gradient by a map", f"{planning / solve:.1f} solves; {adjoint / solve:.1f} solves")
    for count in (54, 171):
        grid = VoxelField(np.zeros((count, count)), np.full(2, 0.027 / count), np.full(2, -0.0135))
        inside = np.hypot(grid.centres(0)[:, None], grid.centres(1)).ravel() < 0.013
        pixels = grid.interpolation_matrix(model.coefficient_points(path))[:, inside]
        noise = np.random.default_rng(0).standard_normal((count, count, 4))
        changes = ndimage.gaussian_filter(noise, count / 54, axes=(0, 1)).reshape(-1, 4)[inside]
        for key in ("b_over_a", "sound_speed"):
            jacobian = partial(model.coefficient_jacobian, variation, {f"medium.{key}": pixels}, 0.03, silent)

            (waveforms, weights), (elapsed,) = jacobian(), seconds(jacobian)
            exact = model.coefficient_tangent(variation, {f"medium.{key}": pixels @ changes}, 1e-4, silent).traces
            error = relative_error(np.einsum("thk,hkc->thc", waveforms.traces, weights @ changes), exact)
            row(
                f"its Jacobian by {inside.sum()} pixels of {key}",
                f"{elapsed / solve:.1f} solves",
                "",
                f"error {error:.1%}",
            )
