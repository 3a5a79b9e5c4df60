"""From a problem and a purpose to a `Plan`. Its steps are those that accuracy asks for; stability may add more."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..physics.mesh import TENSOR_CELLS, Mesh, SplitMesh
from ..physics.nonlinearity import pieces_of, slope_of
from ..physics.problem import Problem
from . import fronts
from .absorbers import absorber, grazing_cosine
from .accuracy import ErrorModel, cheapest, error_model
from .directions import ray_sines
from .memory import dof_count
from .plan import Absorber, Integrator, Plan, Requirements
from .resolution import Resolution, carried_frequencies, cell_sizes, least_counts, resolution_by_frequency
from .sources import driving_frequency, faces, normal_axis, sensor_points, side_box
from .wave import Wave, expected_wave

DEFAULT_ACCURACY = 3e-3
_SAFETY = 0.8  # stable up to f = 0.36
_WEAK_SAFETY, _WEAK_F = 0.93, 0.03  # where f is known to stay this small
_SINGLE_ACCURACY = 5e-4  # the finest that single precision is trusted with
_SINGLE_WORK = 1e7  # node-steps; a shorter run gains nothing by it
_FRONT_DEGREES = {1: 8, 2: 8, 3: 6}  # a high degree tells a front from a wave best
_FRONT_BAND = 40  # times the driving frequency, at most, so that a power law of loss still holds at that frequency
_CHEAP_LAYER = 30  # in 1D a layer costs nothing, so its echo is made this much fainter
_UNSTATED_ERROR = 3e-4  # what an echo or the leapfrog's loss may add where there is no accuracy to meet


def wanted_accuracy(problem: Problem) -> float | None:
    mesh = problem.mesh
    return mesh.accuracy or (None if mesh.cells or mesh.max_frequency else DEFAULT_ACCURACY)


def make_plan(problem: Problem, requirements: Requirements, accuracy: float | None, scheme: str | None = None) -> Plan:
    """`scheme` overrides the automatic one."""
    scheme = scheme or first_scheme(problem)
    problem = as_stepped(problem, scheme)
    mesh, end = problem.mesh, problem.time.end
    driven = driving_frequency(problem)
    wave = expected_wave(problem, requirements, driven)
    model = error_model(problem, requirements, wave) if wave else None
    safety = _WEAK_SAFETY if wave and not requirements.seeks_f and _stays_weak(problem, wave.peak) else _SAFETY
    methods = _methods(problem, scheme)
    open_mesh = not (mesh.cells or mesh.max_frequency or mesh.geometry)
    sharpens = (
        open_mesh
        and scheme == "explicit"
        and problem.solver.shock_capturing is not False
        and fronts.forms(requirements, wave)
    )
    if sharpens and accuracy and not mesh.degree:
        problem = problem.replace(mesh=mesh.replace(degree=_FRONT_DEGREES[mesh.dimension]))
    if accuracy and model and wave:
        carried = max(mesh.max_frequency or 0, requirements.harmonics)
        choice = cheapest(problem, model, accuracy, methods, carried, safety)
        method, degree, counts, steps = choice.method, choice.degree, choice.counts, choice.steps
        highest = mesh.max_frequency or max(wave.band(accuracy), carried)
    else:
        resolution = by_frequency(problem, requirements, driven)
        degree, counts, highest = resolution.degree, resolution.counts, resolution.highest
        steps = problem.time.steps or resolution.steps(end, scheme)
        method = methods[0] if _loss_is_slight(problem, model, end / steps) else methods[-1]
    if sharpens and accuracy:
        sharp = fronts.sharpened(problem, requirements, wave, accuracy, degree, counts)
        counts, steps, method = sharp.counts, problem.time.steps or max(steps, sharp.steps), methods[0]
        highest = max(highest, min(1 / (2 * np.pi * sharp.width), _FRONT_BAND * (driven or np.inf)))
    _refuse_if_blind(problem, degree, counts)
    plan = Plan(
        requirements=requirements,
        integrator=method,
        degree=degree,
        cell_counts=counts,
        steps=steps,
        single_precision=False,
        absorbers=_absorbers(problem, requirements, degree, counts, driven, wave, accuracy),
        highest_frequency=highest,
        accuracy=accuracy,
        peak=wave.peak if wave else 0.0,
        safety=safety,
        has_active_region=scheme == "explicit" and problem.source.forcing is None,  # it may outrun window after window
        compiled_layers=scheme == "explicit",
        capturing=fronts.capturing_for(problem, requirements, wave, scheme, degree, counts),
    )
    long = scheme == "explicit" and not requirements.seeks_f and steps * dof_count(problem, plan) > _SINGLE_WORK
    return replace(plan, single_precision=long and _suits_single(problem, wave, accuracy))


def by_frequency(problem: Problem, requirements: Requirements, driven: float | None) -> Resolution:
    nonlinear = requirements.seeks_f or any(slope_of(medium.f) != 0 for medium in problem.media)
    return resolution_by_frequency(
        problem.mesh, lowest_speed(problem), problem.time.end, driven, nonlinear, least_counts(problem)
    )


def lowest_speed(problem: Problem) -> float:
    return min(medium.sound_speed for medium in problem.media)


def first_scheme(problem: Problem, splits: bool = True) -> str:
    """The stated one, or else the explicit one. Simplices are split for it only where there is a wave to carry."""
    solver, stated = problem.solver, problem.time.scheme
    if solver.petsc_options and stated == "explicit":
        raise InputError('solver.petsc_options: the explicit stepper solves nothing; use time.scheme = "implicit".')
    if stated == "implicit" or solver.petsc_options:
        if solver.shock_capturing:
            raise InputError("solver.shock_capturing: only the explicit stepper has it; use that, or remove the key.")
        return "implicit"
    if stated or solver.shock_capturing or problem.mesh.kind_of_cell in TENSOR_CELLS:
        return "explicit"
    return "explicit" if splits and driving_frequency(problem) else "implicit"


def as_stepped(problem: Problem, scheme: str) -> Problem:
    """With its mesh marked as split if the scheme needs that, and else not."""
    split = scheme == "explicit" and problem.mesh.kind_of_cell not in TENSOR_CELLS
    if split == problem.mesh.is_split:
        return problem
    return problem.replace(mesh=(SplitMesh if split else Mesh)(**problem.mesh.stated()))


def _methods(problem: Problem, scheme: str) -> list[Integrator]:
    """Those that can run. The leapfrog starts from rest, and takes no term but the stiffness, loss and layers."""
    if scheme == "implicit":
        return ["crank_nicolson"]
    plain = (
        all(key.startswith("boundary") for key in problem.functions)
        and all(side.type in ("neumann", "dirichlet", "absorbing") for side in problem.boundary.values())
        and all(medium.fractional_order == 1 for medium in problem.media)
    )
    return ["leapfrog", "runge_kutta"] if plain else ["runge_kutta"]


def _loss_is_slight(problem: Problem, model: ErrorModel | None, step: float) -> bool:
    if not any(medium.diffusivity or medium.attenuation for medium in problem.media):
        return True
    return model is not None and model.wave.norm(model.of_loss(step)) < _UNSTATED_ERROR


def _stays_weak(problem: Problem, peak: float) -> bool:
    pressures = np.linspace(-2, 2, 41) * peak
    return peak > 0 and all(pieces_of(medium.f)(pressures).max() < _WEAK_F for medium in problem.media)


def _suits_single(problem: Problem, wave: Wave | None, accuracy: float | None) -> bool:
    """The bounds keep every product in the kernel far from overflow and underflow."""
    if wave is None or wave.drifts or (accuracy or 0) < _SINGLE_ACCURACY:
        return False
    wavelength = 2 * np.pi * problem.medium.sound_speed / wave.carrier
    usual = all(1e-2 < medium.sound_speed < 1e4 and 1e-2 < medium.rho < 1e5 for medium in problem.media)
    return usual and 1e-3 < wave.peak < 1e10 and 1e-5 < wavelength < 1e2


def _refuse_if_blind(problem: Problem, degree: int, counts: list[int]) -> None:
    mesh, size = problem.mesh, float(cell_sizes(problem.mesh, counts).max())
    tones = [source.frequency for source in problem.transducer.values()]
    stated = max(filter(None, [mesh.max_frequency, *tones]), default=0)
    if (mesh.cells or mesh.geometry) and stated * size > lowest_speed(problem) * degree:
        raise InputError(
            f"mesh: cells of {size:.3g} m have less than one point for each wavelength at {stated:.3g} Hz. "
            + ('If it was drawn in millimetres, add unit = "mm"; else refine it.' if mesh.geometry else "Raise cells.")
        )


def _absorbers(
    problem: Problem,
    requirements: Requirements,
    degree: int,
    counts: list[int],
    driven: float | None,
    wave: Wave | None,
    accuracy: float | None,
) -> dict[str, Absorber]:
    mesh, speed = problem.mesh, lowest_speed(problem)
    sides = {name: side for name, side in problem.boundary.items() if side.type == "absorbing"}
    if not sides:
        return {}
    sizes, carried = cell_sizes(mesh, counts), carried_frequencies(mesh, degree, counts, speed)
    sources = np.concatenate([np.zeros((0, mesh.dimension)), *(face.rim for face in faces(problem))])
    sensors = sensor_points(problem, requirements.deadlines)[0]
    (fundamental, harmonics), chosen = ray_sines(problem, requirements), {}
    for name, side in sides.items():
        box = side_box(mesh, name)
        axis = normal_axis(mesh, box)
        if wave and driven:
            frequencies, weights = np.array([0.7 * driven, driven, wave.band(0.1), wave.band(0.01)]), [1, 1, 0.2, 0.02]
        else:
            frequencies, weights = carried[axis] * np.array([0.1, 0.3, 1]), [1, 1, 0.05]
        grazing = grazing_cosine(axis, box[:, axis].mean(), mesh.corners, sources, sensors)
        phases = np.clip(2 * np.pi * frequencies * sizes[axis] / speed, 1e-3, 1e3)
        wanted = (accuracy / 4 if accuracy else _UNSTATED_ERROR) / (_CHEAP_LAYER if mesh.dimension == 1 else 1)
        steepest = np.maximum(harmonics[axis], fundamental[axis] * np.minimum(1, (driven or np.inf) / frequencies))
        cosines = np.geomspace(np.minimum(grazing, steepest), steepest, 5, axis=1)
        chosen[name] = absorber(mesh.dimension, degree, phases, np.array(weights), cosines, wanted, side.cells)
    return chosen
