"""Small problems whose media vary in space, and the checks of their derivatives by maps.

test_varying_media.py also runs `mpirun python varying.py FOLDER`.
"""

import contextlib
import sys
from pathlib import Path

import numpy as np
import problems
from support import relative_error

import fem_westervelt as fw
from fem_westervelt.models.finite_element.model import FiniteElementModel
from fem_westervelt.models.finite_element.preparation import prepare
from fem_westervelt.models.protocol import Variation
from fem_westervelt.models.records import SensorRecord
from fem_westervelt.parallel import WORLD, global_sum
from fem_westervelt.physics.paths import value_at
from fem_westervelt.planning.plan import Requirements
from fem_westervelt.quantities.coefficient import values_at

SPEED, B_OVER_A = "1 + 0.1*sin(3*x)", "-1.8 + 0.1*cos(4*x)"
LOSSLESS = {"sound_speed": SPEED, "density": "1 + 0.2*x", "b_over_a": B_OVER_A}
VISCOUS = LOSSLESS | {"diffusivity": "0.002*(1 + x)"}
TISSUE = LOSSLESS | {"attenuation": "0.2*(1 + sin(x))", "attenuation_frequency": 2, "attenuation_power": 1.2}
BOTH = ("medium.sound_speed", "medium.b_over_a")


def layered(scheme, dimension=1, **mesh):
    """Return `problems.layered`, in which the slab has a map of its own and an f that is not linear."""
    problem = problems.layered(scheme, dimension, **mesh)
    slab = problem.region["slab"].replace(sound_speed="1.2 + 0.1*x", b_over_a="-1.6*x", nonlinearity="sin(p)/5")
    return problem.replace(medium=VISCOUS, region={"slab": slab}, time={"end": 1, "steps": 50, "scheme": scheme})


def _explicit_layered(dimension, **keys):
    return layered("explicit", dimension).replace(time={"end": 1, "steps": 150, "scheme": "explicit"}, **keys)


def _bowl(scheme, medium, steps, **keys):
    problem = problems.focused(scheme).replace(medium=medium, time={"end": 1, "steps": steps, "scheme": scheme}, **keys)
    return problem if "attenuation" in medium else problem.replace(region={})


# Each entry is a function that builds the problem, and the paths of its maps.
PROBLEMS = {
    "leapfrog-lossless": (lambda: _bowl("explicit", LOSSLESS, 100), BOTH),
    "leapfrog-fronts": (lambda: _bowl("explicit", TISSUE, 100, **problems.CAPTURED), BOTH),
    "leapfrog-uniform-loss": (
        lambda: _bowl("explicit", TISSUE | {"sound_speed": 1, "attenuation": 0.1}, 100),
        BOTH[1:],
    ),
    "active-region": (lambda: problems.channel("explicit", medium=VISCOUS | {"diffusivity": 1e-5}), BOTH),
    "runge-kutta": (
        lambda: _explicit_layered(2),
        (*BOTH, "region.slab.sound_speed", "region.slab.b_over_a"),
    ),
    "implicit-layers": (lambda: _bowl("implicit", TISSUE, 30), BOTH),
    "implicit-uniform-loss": (
        lambda: _bowl("implicit", TISSUE | {"sound_speed": 1, "attenuation": 0.1}, 30),
        BOTH[1:],
    ),
    "implicit": (lambda: layered("implicit"), (*BOTH, "region.slab.sound_speed", "region.slab.b_over_a")),
    "implicit-triangles": (lambda: layered("implicit", 2, cell_type="triangle", degree=2), BOTH),
    "ufl": (lambda: layered("ufl"), (*BOTH, "region.slab.sound_speed", "region.slab.b_over_a")),
}


def no_ticks(steps):
    return lambda step: None


def pattern(points, index):
    return 0.1 * np.sin(points @ [5, 3, 2][: points.shape[1]] * (1 + index % 3) + index)


def map_model(problem):
    requirements = Requirements(dict.fromkeys(problem.sensors, problem.time.end), whole_field=False, fits_f=True)
    return FiniteElementModel(prepare(problem, requirements, WORLD), None, {})


def moved(problem, paths, size):
    """Return the variation that moves each map by `size` times its first pattern."""

    def field(path, index):
        def values(x, y=None, z=None):
            points = np.column_stack([np.ravel(each) for each in (x, y, z)[: problem.mesh.dimension]])
            return (values_at(value_at(problem, path), points) + size * pattern(points, index)).reshape(np.shape(x))

        return (lambda x: values(x)) if problem.mesh.dimension == 1 else (lambda x, y: values(x, y))

    return Variation(changes={path: field(path, index) for index, path in enumerate(paths)})


def flat(record):
    return np.concatenate([part.reshape(-1, *part.shape[2:]) for part in record])


def derivative_errors(name, columns=1):
    """Return the tangent, its error against a central difference, and that of the adjoint against the tangent."""
    build, paths = PROBLEMS[name]
    problem = build()
    model, size, base = map_model(problem), 1e-5, moved(problem, paths, 0)
    above, below = (model.predict(moved(problem, paths, sign * size), no_ticks)[0] for sign in (1, -1))
    directions = {
        path: np.column_stack([pattern(model.coefficient_points(path), index + 7 * k) for k in range(columns)])
        for index, path in enumerate(paths)
    }
    tangent = flat(model.coefficient_tangent(base, directions, 1e-12, no_ticks))
    seeds = SensorRecord(*(np.random.default_rng(0).standard_normal(part.shape) for part in above))
    gradients = model.coefficient_adjoint(base, paths, lambda record: seeds, 1e-12, no_ticks)
    by_adjoint = global_sum(WORLD, sum(gradients[path] @ directions[path] for path in paths))
    difference = (flat(above) - flat(below)) / (2 * size)
    return tangent, relative_error(tangent[:, 0], difference), relative_error(by_adjoint, flat(seeds) @ tangent)


if __name__ == "__main__":
    folder, tangents = Path(sys.argv[1]), {}
    for name in ("active-region", "runge-kutta", "implicit-triangles", "ufl"):
        tangents[name], against_difference, against_adjoint = derivative_errors(name)
        assert against_difference < 1e-7 and against_adjoint < 1e-10, name
    if WORLD.rank == 0:
        np.savez(folder / "tangents.npz", **tangents)
    checkpoint = fw.Checkpoint(folder / "checkpoint")
    with contextlib.suppress(KeyboardInterrupt):
        fw.simulate(
            PROBLEMS["runge-kutta"][0](),
            checkpoint=checkpoint,
            progress=lambda _, done, total: done == total // 2 and checkpoint.interrupt(),
        )
