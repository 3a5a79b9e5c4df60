"""The explicit stepper against assembly, fenicsx-fus, the memory bandwidth, and itself at scale."""

import contextlib
import importlib.util
import io
from collections.abc import Callable

import numpy as np
import pulse
import ufl
from measure import apart, peak_bytes, relative_error, row, seconds
from pulse import Pulse

from fem_westervelt.fem.compiling.structs import aligned_zeros

import dolfinx  # isort: skip


def assembly(ours: Pulse) -> tuple[Callable[[], None], float]:
    """One step's four stiffness actions by `assemble_vector`, and how far they are from the kernel's."""
    space = ours.model.space
    w = dolfinx.fem.Function(space.functions)
    values = np.random.default_rng(0).standard_normal(space.nodes)
    w.x.array[space.dof] = values
    measure = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 7})
    form = dolfinx.fem.form(
        ufl.inner(ufl.grad(w), ufl.grad(ufl.TestFunction(space.functions))) / pulse.DENSITY * measure,
        jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
    )
    result = dolfinx.fem.assemble_vector(form).array
    difference = relative_error(ours.model.stepper.stiffness(values), result[space.dof])

    def step() -> None:
        for _ in range(4):
            dolfinx.fem.assemble_vector(result, form)

    return step, difference


def fus(ours: Pulse, steps: int) -> tuple[Callable[[], None], Callable[[], float]]:
    """The same pulse on the same mesh, and its error."""
    from fenicsxfus import WesterveltSpectralExplicit

    mesh, dimension = ours.model.space.mesh, ours.model.space.dimension
    ends = [0, ours.cells * pulse.CELL]
    facets = [
        dolfinx.mesh.locate_entities_boundary(mesh, dimension - 1, lambda x, e=e: np.isclose(x[0], e)) for e in ends
    ]
    order = np.argsort(np.concatenate(facets))
    marks = np.repeat([1, 2], list(map(len, facets))).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dimension - 1, np.concatenate(facets)[order], marks[order])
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
        name = f"explicit {dimension}D{', distorted' * distorted}, {ours.model.space.dofs:,} unknowns"
        baseline, difference = assembly(ours)
        theirs = max(2, steps // 25)
        peer, peer_error = fus(ours, theirs) if importlib.util.find_spec("fenicsxfus") else (None, None)
        own, assembled, *other = seconds(ours.run, baseline, *([peer] if peer else []))
        own /= steps
        row(name, f"{ours.model.space.dofs / own / 1e6:.1f} M unknown-steps/s", "", f"error {ours.error():.0e}")
        row(
            "... against assembly",
            f"{assembled / own:.0f}×",
            "≥ 10×" * (target == 100),
            f"actions differ by {difference:.0e}",
        )
        if peer_error:
            row(
                "... against fenicsx-fus",
                f"{other[0] / theirs / own:.0f}×",
                f"≥ {target}×" * bool(target),
                f"its error {peer_error():.0e} after {theirs} steps",
            )
        else:
            row("... against fenicsx-fus", "not on the path")


def bandwidth() -> None:
    first, second = np.ones(2**25), np.ones(2**25)
    for distorted in (False, True):
        ours = Pulse(3, 32, 4, distorted)
        ours.run()
        kernel, nodes = ours.model.stepper.kernel, ours.model.space.nodes
        w, force = aligned_zeros(nodes), aligned_zeros(nodes)  # as the stepper has them
        w += 1
        action, update, dot = seconds(
            lambda: kernel.subtract(w, force),  # noqa: B023
            lambda: np.add(first, second, out=first),
            lambda: first @ second,
            rounds=25,
        )
        limit = max(3 * first.nbytes / update, 2 * first.nbytes / dot)
        moved = (kernel.bytes_read + 3 * w.nbytes) / action
        row(
            f"kernel, {'distorted cells' if distorted else 'boxes'}, {nodes:,} unknowns",
            f"{moved / limit:.0%} of {limit / 1e9:.0f} GB/s; {nodes / action / 1e6:.0f} M unknowns/s",
            "≥ 50 %" * distorted,
            f"error {ours.error():.0e}",
        )


def bytes_per_unknown(cells: int) -> float:
    """Above what a tiny run takes."""
    Pulse(3, 2, 2).run()
    before, ours = peak_bytes(), Pulse(3, cells, 2)
    ours.run()
    return (peak_bytes() - before) / ours.model.space.dofs


def scaling() -> None:
    sizes = [Pulse(3, cells, 10) for cells in (20, 43)]
    small, large = np.divide(seconds(*(own.run for own in sizes), rounds=8), [own.model.space.dofs for own in sizes])
    row(
        "time per unknown at ten times the unknowns", f"{large / small:.2f}×", "≤ 1.3×", f"error {sizes[1].error():.0e}"
    )
    small, large = (apart("explicit", "bytes_per_unknown", cells) for cells in (20, 43))
    row("peak memory per unknown, likewise", f"{large / small:.2f}× ({large:.0f} bytes)", "≤ 1.3×; 350")
