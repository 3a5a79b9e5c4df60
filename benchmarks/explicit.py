"""Time the explicit stepper against assembly, fenicsx-fus and the memory bandwidth, and as the mesh grows."""

import contextlib
import importlib.util
import io
from collections.abc import Callable

import numpy as np
import pulse
import ufl
from measure import call_in_subprocess, peak_bytes, relative_error, row, seconds
from pulse import Pulse

from fem_westervelt.fem.compiling.structs import aligned_zeros

import dolfinx  # isort: skip


def assembly(ours: Pulse) -> tuple[Callable[[], None], float]:
    """Return a function that assembles a step's four stiffness actions, and their difference from the kernel's."""
    space = ours.model.space
    w = dolfinx.fem.Function(space.function_space)
    values = np.random.default_rng(0).standard_normal(space.nodes)
    w.x.array[space.dof] = values
    measure = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 7})
    form = dolfinx.fem.form(
        ufl.inner(ufl.grad(w), ufl.grad(ufl.TestFunction(space.function_space))) / pulse.DENSITY * measure,
        jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
    )
    result = dolfinx.fem.assemble_vector(form).array
    difference = relative_error(ours.model.stepper.stiffness(values), result[space.dof])

    def step() -> None:
        for _ in range(4):
            dolfinx.fem.assemble_vector(result, form)

    return step, difference


def fus(ours: Pulse, steps: int) -> tuple[Callable[[], None], Callable[[], float]]:
    """Return a function that runs the same pulse on the same mesh in fenicsx-fus, and one that gives its error."""
    from fenicsxfus import WesterveltSpectralExplicit

    mesh, dimension = ours.model.space.mesh, ours.model.space.dimension
    ends = [0, ours.cells * pulse.CELL]
    facets = [
        dolfinx.mesh.locate_entities_boundary(mesh, dimension - 1, lambda x, end=end: np.isclose(x[0], end))
        for end in ends
    ]
    order = np.argsort(np.concatenate(facets))
    tag_values = np.repeat([1, 2], list(map(len, facets))).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dimension - 1, np.concatenate(facets)[order], tag_values[order])
    medium = (pulse.SPEED, pulse.DENSITY, pulse.DIFFUSIVITY, pulse.BETA)
    solver = WesterveltSpectralExplicit(mesh, tags, 4, *medium, 1e6, 0.0, pulse.SPEED, 4, pulse.STEP)
    x = solver.u_n.function_space.tabulate_dof_coordinates()[:, 0]
    start, end = (pulse.exact(x, 0, ours.cells), pulse.rate(x, ours.cells)), (steps - 1e-9) * pulse.STEP

    def run() -> None:
        solver.u_n.x.array[:], solver.v_n.x.array[:] = start
        with contextlib.redirect_stdout(io.StringIO()):
            solver.rk(0.0, end)

    return run, lambda: relative_error(solver.u_n.x.array, pulse.exact(x, end, ours.cells))


def peers() -> None:
    cases = [(3, 20, 20, False, 100), (3, 20, 20, True, None), (2, 128, 60, False, 30), (1, 400, 2000, False, 15)]
    for dimension, cells, steps, distorted, target in cases:
        ours = Pulse(dimension, cells, steps, distorted)
        name = f"explicit {dimension}D{', distorted' if distorted else ''}, {ours.model.space.dofs:,} dofs"
        baseline, difference = assembly(ours)
        peer_steps = max(2, steps // 25)
        peer, peer_error = fus(ours, peer_steps) if importlib.util.find_spec("fenicsxfus") else (None, None)
        step_seconds, assembly_seconds, *peer_seconds = seconds(ours.run, baseline, *([peer] if peer else []))
        step_seconds /= steps
        row(name, f"{ours.model.space.dofs / step_seconds / 1e6:.1f} M dof-steps/s", "", f"error {ours.error():.0e}")
        row(
            "... against assembly",
            f"{assembly_seconds / step_seconds:.0f}×",
            "≥ 10×" if target == 100 else "",
            f"actions differ by {difference:.0e}",
        )
        if peer_error:
            row(
                "... against fenicsx-fus",
                f"{peer_seconds[0] / peer_steps / step_seconds:.0f}×",
                f"≥ {target}×" if target else "",
                f"its error {peer_error():.0e} after {peer_steps} steps",
            )
        else:
            row("... against fenicsx-fus", "not on the path")


def bandwidth() -> None:
    first, second = np.ones(2**25), np.ones(2**25)
    for distorted in (False, True):
        ours = Pulse(3, 32, 4, distorted)
        ours.run()
        kernel, nodes = ours.model.stepper.kernel, ours.model.space.nodes
        w, force = aligned_zeros(nodes), aligned_zeros(nodes)  # aligned like the stepper's arrays
        w += 1
        action, update, dot = seconds(
            lambda: kernel.subtract(w, force),  # noqa: B023
            lambda: np.add(first, second, out=first),
            lambda: first @ second,
            rounds=25,
        )
        peak_bandwidth = max(3 * first.nbytes / update, 2 * first.nbytes / dot)
        kernel_bandwidth = (kernel.bytes_read + 3 * w.nbytes) / action
        row(
            f"kernel, {'distorted cells' if distorted else 'boxes'}, {nodes:,} dofs",
            f"{kernel_bandwidth / peak_bandwidth:.0%} of {peak_bandwidth / 1e9:.0f} GB/s; "
            f"{nodes / action / 1e6:.0f} M dofs/s",
            "≥ 50 %" if distorted else "",
            f"error {ours.error():.0e}",
        )


def bytes_per_dof(cells: int) -> float:
    """Return the peak memory for each dof, above what a tiny run takes."""
    Pulse(3, 2, 2).run()
    before, ours = peak_bytes(), Pulse(3, cells, 2)
    ours.run()
    return (peak_bytes() - before) / ours.model.space.dofs


def scaling() -> None:
    runs = [Pulse(3, cells, 10) for cells in (20, 43)]
    small, large = np.divide(seconds(*(run.run for run in runs), rounds=8), [run.model.space.dofs for run in runs])
    row("time per dof at ten times the dofs", f"{large / small:.2f}×", "≤ 1.3×", f"error {runs[1].error():.0e}")
    small, large = (call_in_subprocess("explicit", "bytes_per_dof", cells) for cells in (20, 43))
    row("peak memory per dof, likewise", f"{large / small:.2f}× ({large:.0f} bytes)", "≤ 1.3×; 350")
