"""A problem made discrete: its mesh, scheme and steps, and the sensors on it."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, Sparse
from ..errors import InputError
from ..fem.domain import build_domain
from ..fem.operators import Operators
from ..fem.space import Space
from ..fem.system import System
from ..parallel import Communicator, summed
from ..physics.mesh import TENSOR_CELLS
from ..physics.nonlinearity import Nonlinearity, slope_of
from ..physics.problem import Problem
from ..planning.memory import refuse_if_too_large, refuse_if_too_long
from ..planning.resolution import choose_resolution
from .explicit.stepper import STABLE_RADIUS, Explicit, stiffness_kernel
from .results import Discretisation
from .stepper import Stepper

_SAFETY = 0.8  # leaves room for the nonlinearity to speed the wave up
_IMPLICIT_STEP_COST = 15  # in explicit steps


class Model:
    """Chooses what the problem leaves open, and builds the stepper. Collective.

    Args:
        nonlinear: Resolve harmonics even if the problem's own f is 0, as a first guess may be.
        refining: Take one degree more than this model, and twice its steps.

    Attributes:
        hydrophones: The matrix from nodes to the hydrophones, in the problem's order.
        curves: The same for the points of all curves, one curve after another.
    """

    operators: Operators
    steps: int
    stepper: Stepper

    def __init__(
        self, problem: Problem, comm: Communicator, nonlinear: bool = False, refining: "Model | None" = None
    ) -> None:
        self.problem, self.comm = problem, comm
        self.functions: list[Nonlinearity] = [medium.f for medium in problem.media]
        nonlinear = nonlinear or any(slope_of(f) != 0 for f in self.functions)
        self.resolution, self.scheme = choose_resolution(problem, nonlinear), self._first_choice()
        self._given_steps, self._given_scheme = problem.time.steps, problem.time.scheme
        self._least_steps = 0
        if refining is not None:
            self.resolution = replace(refining.resolution, degree=refining.resolution.degree + 1)
            self.scheme = self._given_scheme = refining.scheme
            self._given_steps, self._least_steps = None, 2 * refining.steps
        refuse_if_too_large(problem, self.resolution, self.scheme, comm)
        refuse_if_too_long(problem, self._wanted_steps(self.scheme), comm)
        domain = build_domain(problem, self.resolution.counts, self.resolution.degree)
        self.space = Space(domain, self.resolution.degree, len(problem.media), comm)
        self._choose_operators()
        if self.scheme == "explicit":
            self._kernel = stiffness_kernel(self.operators, problem)
            self._make_stable()
        if self.scheme == "implicit":
            self.steps = self._wanted_steps("implicit")
            self.stepper = self.stepper_for(problem)
        refuse_if_too_long(problem, self.steps, comm)

    @property
    def step(self) -> float:
        return self.problem.time.end / self.steps

    @property
    def times(self) -> Array:
        return np.linspace(0, self.problem.time.end, self.steps + 1)

    @property
    def discretisation(self) -> Discretisation:
        degree, cells = self.resolution.degree, self.resolution.counts
        return Discretisation(self.scheme, self.space.dofs, self.steps, self.step, degree, cells, self.comm.size)

    @property
    def curve_rows(self) -> dict[str, slice]:
        """Each curve's rows of `curves`."""
        ends = np.cumsum([0, *(len(curve.coordinates) for curve in self.problem.curve.values())])
        return {name: slice(ends[index], ends[index + 1]) for index, name in enumerate(self.problem.curve)}

    def media_at(self, sampler: Sparse) -> Array:
        """The medium at each point of a sampler. Collective."""
        media = self.space.by_medium(list(range(len(self.space.runs))))
        return summed(self.comm, sampler @ media.astype(float)).round().astype(int)

    def stepper_for(self, problem: Problem) -> Stepper:
        """A stepper on this mesh and these steps, for a problem with another sound speed or loss."""
        system = System(self.operators, problem, self.step, self.resolution.highest)
        if self.scheme == "explicit":
            return Explicit(system, self._kernel)
        from .implicit.stepper import Implicit  # loads PETSc

        return Implicit(system)

    def _first_choice(self) -> str:
        problem = self.problem
        tensor = problem.mesh.kind_of_cell in TENSOR_CELLS
        if problem.time.scheme == "explicit":
            if not tensor:
                raise InputError(
                    f"time.scheme: the explicit stepper cannot use {problem.mesh.kind_of_cell} cells. Use "
                    '"implicit", or a mesh of quadrilaterals or hexahedra.'
                )
            if problem.solver.petsc_options:
                raise InputError(
                    'solver.petsc_options: the explicit stepper solves nothing; use time.scheme = "implicit".'
                )
        return problem.time.scheme or ("explicit" if tensor and not problem.solver.petsc_options else "implicit")

    def _wanted_steps(self, scheme: str) -> int:
        return self._given_steps or self._least_steps or self.resolution.steps(self.problem.time.end, scheme)

    def _choose_operators(self) -> None:
        mesh = self.problem.mesh
        # Crank–Nicolson would ring at the massless nodes of the axis, so there it keeps the full mass.
        lumped = mesh.kind_of_cell in TENSOR_CELLS and not (mesh.axisymmetric and self.scheme == "implicit")
        if not hasattr(self, "operators") or self.operators.lumped != lumped:
            self.operators = Operators(self.space, self.problem, lumped)
            self.hydrophones = self._sampler(
                {f"hydrophone.{name}": np.array([sensor.position]) for name, sensor in self.problem.hydrophone.items()}
            )
            self.curves = self._sampler(
                {f"curve.{name}": curve.coordinates for name, curve in self.problem.curve.items()}
            )

    def _sampler(self, sensors: dict[str, Array]) -> Sparse:
        points = np.concatenate([np.zeros((0, self.space.dimension)), *sensors.values()])
        matrix, found = self.operators.sampler(points)
        if not found.all():
            lost = int(np.argmin(found))
            key = np.repeat(list(sensors), [len(own) for own in sensors.values()])[lost]
            low, high = (corner.tolist() for corner in self.problem.mesh.corners)
            raise InputError(
                f"{key}: the point {points[lost].tolist()} lies outside the mesh, which spans {low} to {high} m. "
                "Move it inside, or check its unit."
            )
        return matrix

    def _make_stable(self) -> None:
        """Raise the explicit steps until they are stable, or turn to the implicit stepper."""
        steps, scheme = self._given_steps, self._given_scheme
        self.steps = self._wanted_steps("explicit")
        # The rates of a fractional memory follow the step, so there the limit has to be found again.
        limit_moves = any(medium.fractional_order < 1 for medium in self.problem.media)
        affordable = steps or (math.inf if scheme else _IMPLICIT_STEP_COST * self._wanted_steps("implicit"))
        while True:
            self.stepper = stepper = self.stepper_for(self.problem)
            assert isinstance(stepper, Explicit)
            needed = self.problem.time.end * stepper.spectral_radius() / STABLE_RADIUS
            if needed <= self.steps * (1 if steps and scheme else _SAFETY):
                return
            self.steps = math.ceil(needed / _SAFETY * (1.1 if limit_moves else 1))
            del self.stepper, stepper
            if self.steps > affordable:
                break
            refuse_if_too_long(self.problem, self.steps, self.comm)
            if not limit_moves:
                self.stepper = self.stepper_for(self.problem)
                return
        if scheme:
            raise InputError(
                f"time.steps: the explicit stepper is unstable with {steps} steps. Give about {self.steps}, "
                'leave the key out, or use time.scheme = "implicit".'
            )
        self.scheme = "implicit"
        del self._kernel
        refuse_if_too_large(self.problem, self.resolution, self.scheme, self.comm)
        self._choose_operators()
