"""The choice of a `Plan` for a problem and its requirements.

The number of time steps is the one that accuracy asks for. The model adds more if stability needs them.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..physics.local import bounding_media
from ..physics.mesh import TENSOR_CELLS, Mesh, SplitMesh
from ..physics.nonlinearity import pieces_of, slope_of
from ..physics.problem import Problem
from . import fronts
from .absorbers import choose_absorbers
from .accuracy import DiscretisationSearch, error_model
from .memory import dof_count
from .plan import Integrator, Plan, Requirements
from .resolution import Resolution, cell_sizes, lowest_speed, resolution_by_frequency
from .sources import driving_frequency
from .strong_loss import LossOptions, loss_options
from .wave import ExpectedWave, expected_wave

DEFAULT_ACCURACY = 3e-3  # the relative L² error that is aimed at if the case states no accuracy, cells or max_frequency

# The time step is a fraction of the stability limit at f = 0, because f raises the wave's speed to c / √(1 - f).
_SAFETY = 0.8  # stable up to f = 0.36
_WEAK_SAFETY, _WEAK_F = 0.93, 0.03  # stable up to f = 0.135, and taken where f is expected to stay below 0.03
_WEAK_F_PRESSURES = np.linspace(-2, 2, 41)  # at which that is checked, in units of the expected peak

# The rest are heuristics.
_ECHO_FRACTION = 0.25  # of the accuracy is allowed to the echo of an absorbing layer
_NEGLIGIBLE_ERROR = 3e-4  # what an echo or the leapfrog's error in loss may add if there is no accuracy to meet
_FRONT_DEGREES = {1: 8, 2: 8, 3: 6}  # by dimension; the shock sensor tells a front from a wave best at a high degree
_MAX_FRONT_HARMONIC = 40  # caps the band, so that the fit of a power law of loss still covers the driving frequency
_SINGLE_PRECISION_ACCURACY = 5e-4  # the finest accuracy for which single precision is used
_SINGLE_PRECISION_WORK = 1e7  # in dofs times steps; a smaller run gains nothing from single precision
# These ranges, in SI units, keep every product in the kernel far from overflow and underflow in single precision.
_SINGLE_PRECISION_SPEEDS, _SINGLE_PRECISION_DENSITIES = (1e-2, 1e4), (1e-2, 1e5)
_SINGLE_PRECISION_PEAKS, _SINGLE_PRECISION_WAVELENGTHS = (1e-3, 1e10), (1e-5, 1e2)


def wanted_accuracy(problem: Problem) -> float | None:
    """Return the accuracy to plan for, or None if the case states its cells or max_frequency instead."""
    mesh = problem.mesh
    return mesh.accuracy or (None if mesh.cells or mesh.max_frequency else DEFAULT_ACCURACY)


def make_plan(problem: Problem, requirements: Requirements, accuracy: float | None, scheme: str | None = None) -> Plan:
    """Return the plan that meets an accuracy or, if that is None, resolves the problem's frequencies.

    `scheme` is "explicit" or "implicit", and overrides the automatic choice.
    """
    scheme = scheme or first_scheme(problem)
    explicit = scheme == "explicit"
    problem = with_mesh_for_scheme(problem, scheme)
    drive_frequency = driving_frequency(problem)
    wave = expected_wave(problem, requirements, drive_frequency)
    losses = loss_options(problem, requirements, wave, accuracy or DEFAULT_ACCURACY)
    planner = _Planner(problem, requirements, scheme, drive_frequency, wave, losses)
    chosen = planner.discretisation(accuracy)
    degree, counts = chosen.degree, chosen.cell_counts
    _refuse_if_unresolved(problem, degree, counts)
    allowed_echo = _ECHO_FRACTION * accuracy if accuracy else _NEGLIGIBLE_ERROR
    plan = Plan(
        requirements=requirements,
        integrator=chosen.integrator,
        degree=degree,
        cell_counts=counts,
        steps=chosen.steps,
        single_precision=False,
        absorbers=choose_absorbers(problem, requirements, degree, counts, drive_frequency, wave, allowed_echo),
        highest_frequency=chosen.highest_frequency,
        accuracy=accuracy,
        peak_pressure=wave.peak if wave else 0.0,
        safety_factor=planner.safety(),
        # A forcing could outrun one active region after another, and restart the solve each time.
        has_active_region=explicit and problem.source.forcing is None,
        compiled_layers=explicit,
        capturing=fronts.choose_capturing(problem, requirements, wave, scheme, degree, counts),
    )
    plan = replace(plan, strong_loss=losses.for_plan(plan) if losses else None)
    return replace(plan, single_precision=_suits_single_precision(problem, plan, wave))


@dataclass(frozen=True)
class _Discretisation:
    integrator: Integrator
    degree: int
    cell_counts: list[int]
    steps: int
    highest_frequency: float


@dataclass(frozen=True)
class _Planner:
    """The three rules that choose a discretisation: by accuracy, by frequency, and for a shock front."""

    problem: Problem
    requirements: Requirements
    scheme: str
    drive_frequency: float | None
    wave: ExpectedWave | None
    losses: LossOptions | None

    def discretisation(self, accuracy: float | None) -> _Discretisation:
        mesh = self.problem.mesh
        mesh_is_automatic = not (mesh.cells or mesh.max_frequency or mesh.geometry)
        may_capture = self.scheme == "explicit" and self.problem.solver.shock_capturing is not False
        if accuracy and mesh_is_automatic and may_capture and fronts.expects_a_front(self.requirements, self.wave):
            return self._for_front(accuracy)
        return self._for_smooth_wave(accuracy)

    def safety(self) -> float:
        """Return the fraction of the largest stable time step to take."""
        if self.wave and self.wave.peak > 0 and not self.requirements.fits_f:
            pressures = _WEAK_F_PRESSURES * self.wave.peak
            if all(pieces_of(medium.f)(pressures).max() < _WEAK_F for medium in bounding_media(self.problem)):
                return _WEAK_SAFETY
        return _SAFETY

    def _for_smooth_wave(self, accuracy: float | None) -> _Discretisation:
        if not (accuracy and self.wave):
            return self._by_frequency()
        problem, max_frequency = self.problem, self.problem.mesh.max_frequency
        required_frequency = max(max_frequency or 0, self.requirements.map_frequency)
        model = error_model(problem, self.requirements, self.wave)
        search = DiscretisationSearch(problem, model, accuracy, required_frequency, self.safety(), self.losses)
        best = search.cheapest(self._integrators())
        highest = max_frequency or max(self.wave.bandwidth(accuracy), required_frequency)
        return _Discretisation(best.integrator, best.degree, best.cell_counts, best.steps, highest)

    def _by_frequency(self) -> _Discretisation:
        time = self.problem.time
        resolution = by_frequency(self.problem, self.requirements, self.drive_frequency)
        steps = time.steps or resolution.steps(time.end, self.scheme)
        integrator = self._integrators()[0]
        if integrator == "leapfrog" and not self._leapfrog_resolves_loss(time.end / steps):
            integrator = "runge_kutta"
        return _Discretisation(
            integrator, resolution.degree, resolution.cell_counts, steps, resolution.highest_frequency
        )

    def _for_front(self, accuracy: float) -> _Discretisation:
        """Plan for a smooth wave at a high degree, and then refine the mesh along the beam, and the time step."""
        problem, mesh = self.problem, self.problem.mesh
        if not mesh.degree:
            problem = problem.replace(mesh=mesh.replace(degree=_FRONT_DEGREES[mesh.dimension]))
        smooth = replace(self, problem=problem)._for_smooth_wave(accuracy)
        degree = smooth.degree
        front = fronts.resolution_for_front(problem, self.requirements, self.wave, accuracy, degree, smooth.cell_counts)
        steps = problem.time.steps or max(smooth.steps, front.steps)
        front_frequency = min(1 / (2 * np.pi * front.width), _MAX_FRONT_HARMONIC * (self.drive_frequency or np.inf))
        highest = max(smooth.highest_frequency, front_frequency)
        return _Discretisation(self._integrators()[0], degree, front.cell_counts, steps, highest)

    def _integrators(self) -> list[Integrator]:
        """Return the integrators that can run the problem, with the cheapest step first."""
        if self.scheme == "implicit":
            return ["crank_nicolson"]
        # The leapfrog starts from rest, and has no terms but the stiffness, loss and absorbing layers.
        problem = self.problem
        suits_leapfrog = (
            all(key.startswith("boundary") for key in problem.functions)
            and all(side.type in ("neumann", "dirichlet", "absorbing") for side in problem.boundary.values())
            and all(medium.fractional_order == 1 for medium in problem.media)
        )
        return ["leapfrog", "runge_kutta"] if suits_leapfrog else ["runge_kutta"]

    def _leapfrog_resolves_loss(self, step: float) -> bool:
        if not any(medium.diffusivity or medium.attenuation for medium in bounding_media(self.problem)):
            return True
        if self.wave is None:
            return False
        model = error_model(self.problem, self.requirements, self.wave)
        return self.wave.relative_error(model.leapfrog_loss_error(step)) < _NEGLIGIBLE_ERROR


def by_frequency(problem: Problem, requirements: Requirements, driven: float | None) -> Resolution:
    """Return the mesh for `max_frequency`, `cells` or the driving frequency `driven`, regardless of any accuracy."""
    nonlinear = requirements.fits_f or any(slope_of(medium.f) != 0 for medium in bounding_media(problem))
    return resolution_by_frequency(problem, driven, nonlinear)


def first_scheme(problem: Problem, splits: bool = True) -> str:
    """Return the scheme to try first: the one that the case states or implies, or else the explicit one.

    The explicit scheme has to split simplices. By default it is chosen for them only if a source oscillates, and never
    if `splits` is false. The UFL model is planned as the implicit scheme is.
    """
    solver, stated = problem.solver, problem.time.scheme
    if solver.petsc_options and stated == "explicit":
        raise InputError('solver.petsc_options: the explicit stepper solves nothing; use time.scheme = "implicit".')
    if stated == "implicit" or solver.petsc_options or problem.needs_ufl:
        if solver.shock_capturing:
            raise InputError("solver.shock_capturing: only the explicit stepper has it; use that, or remove the key.")
        return "implicit"
    if stated or solver.shock_capturing or problem.mesh.kind_of_cell in TENSOR_CELLS:
        return "explicit"
    return "explicit" if splits and driving_frequency(problem) else "implicit"


def with_mesh_for_scheme(problem: Problem, scheme: str) -> Problem:
    """Return the problem with its simplices marked as split for the explicit scheme, or as whole for the implicit."""
    split = scheme == "explicit" and problem.mesh.kind_of_cell not in TENSOR_CELLS
    if split == problem.mesh.is_split:
        return problem
    return problem.replace(mesh=(SplitMesh if split else Mesh)(**problem.mesh.stated()))


def _suits_single_precision(problem: Problem, plan: Plan, wave: ExpectedWave | None) -> bool:
    """Return whether a run is long enough to gain from single precision, and is sure to stay accurate in it."""
    if plan.scheme != "explicit" or plan.requirements.fits_f or wave is None or wave.has_mean_pressure:
        return False
    work = plan.steps * dof_count(problem, plan)
    if work <= _SINGLE_PRECISION_WORK or (plan.accuracy or 0) < _SINGLE_PRECISION_ACCURACY:
        return False
    wavelength = 2 * np.pi * bounding_media(problem)[0].sound_speed / wave.carrier_omega
    ranges = [(wave.peak, _SINGLE_PRECISION_PEAKS), (wavelength, _SINGLE_PRECISION_WAVELENGTHS)]
    for medium in bounding_media(problem):
        ranges += [(medium.sound_speed, _SINGLE_PRECISION_SPEEDS), (medium.rho, _SINGLE_PRECISION_DENSITIES)]
    return all(low < value < high for value, (low, high) in ranges)


def _refuse_if_unresolved(problem: Problem, degree: int, counts: list[int]) -> None:
    mesh = problem.mesh
    size = float(cell_sizes(mesh, counts).max())
    frequencies = [mesh.max_frequency, *(source.frequency for source in problem.transducer.values())]
    highest = max(filter(None, frequencies), default=0)
    if (mesh.cells or mesh.geometry) and highest * size > lowest_speed(problem) * degree:
        raise InputError(
            f"mesh: cells of {size:.3g} m have less than one point for each wavelength at {highest:.3g} Hz. "
            + ('If it was drawn in millimetres, add unit = "mm"; else refine it.' if mesh.geometry else "Raise cells.")
        )
