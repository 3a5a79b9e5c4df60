"""Time the explicit stepper on triangles and tetrahedra."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import HERE, relative_error, row, seconds

import fem_westervelt as fw

BURST = {"boundary": "source", "pressure": "100 kPa", "frequency": "1 MHz", "cycles": 4, "ramp": 2}
TANK = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 22.5, 1.5, 1.5};
Physical Volume("water") = {1};
Physical Surface("source") = {1};
Mesh.MeshSizeMin = SIZE; Mesh.MeshSizeMax = SIZE; Mesh.OptimizeNetgen = 1;
"""


def triangles() -> None:
    sys.path.append(str(HERE.parent / "tests"))
    from support import amplitude, example

    problems = example("piston").problem, example("piston", mesh__cell_type="triangle").problem
    on_quadrilaterals, on_triangles = seconds(*(lambda problem=problem: fw.simulate(problem) for problem in problems))
    result = fw.simulate(problems[1])
    errors = [
        abs(amplitude(result.time, result.traces[name], 5e5) / (120e3 * np.sin(np.pi / 3e-3 * (np.hypot(x, 0.01) - x))))
        for name, (x, _) in result.positions.items()
    ]
    figure = f"{on_triangles / on_quadrilaterals:.1f}× the quadrilaterals' time ({on_triangles:.1f} s)"
    row("piston on triangles", figure, "≤ 5×; 1.5 %", ", ".join(f"{error - 1:+.2%}" for error in errors))


def tank(size: float, scheme: str, steps: int | None = None, **mesh: float) -> tuple[float, float, fw.Simulation]:
    """Send a plane burst over 15 wavelengths of Gmsh's tetrahedra, and return the seconds, the error and the result."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "tank.geo")).write_text(TANK.replace("SIZE", str(size)))
        geometry = fw.read_mesh(path, "mm")
    problem = fw.Problem(
        mesh={"geometry": geometry, **mesh},
        medium={"sound_speed": 1500, "density": 1000},
        transducer={"plate": BURST},
        time={"end": "19.5 us", "scheme": scheme, "steps": steps},
        hydrophone={"far": {"position": ["22.5 mm", "0.6 mm", "0.9 mm"]}},
        output={"maps": False, "error_estimate": False},
    )
    start = time.perf_counter()
    result = fw.simulate(problem)
    exact = 3e6 * problem.transducer["plate"].face_velocity(result.time - 15e-6, 1.5e6)  # at a rigid wall
    return time.perf_counter() - start, relative_error(result.traces["far"], exact), result


def tetrahedra() -> None:
    """Compare the explicit stepper with the implicit one, whose settings are the best that a search found.

    The tank is narrow, which favours the implicit stepper: it can factorise.
    """
    implicit_seconds, implicit_error, _ = tank(0.7, "implicit", 3100, degree=4)
    row("tetrahedra of 0.7 mm, implicit", f"{implicit_seconds:.0f} s", "", f"error {implicit_error:.1e}")
    for size, mesh in ((0.7, {"accuracy": 0.01}), (1.0, {"degree": 3})):
        explicit_seconds, error, result = min(
            (tank(size, "explicit", **mesh) for _ in range(2)), key=lambda run: run[0]
        )
        name = f"... of {size} mm, explicit, {result.discretisation.dofs:,} dofs, from {next(iter(mesh))}"
        row(
            name,
            f"{implicit_seconds / explicit_seconds:.0f}× as fast ({explicit_seconds:.1f} s)",
            "≥ 10×",
            f"error {error:.1e}",
        )
