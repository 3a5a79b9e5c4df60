"""A problem made discrete by a plan: its mesh, its stepper, and the sensors on it. Nothing here decides."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse
from ...errors import InputError
from ...fem.kernel.stiffness import Kernel
from ...fem.meshing.domain import Domain
from ...fem.meshing.partition import Shifts, bisected
from ...fem.meshing.slivers import limiting_cell
from ...fem.operators import Operators
from ...fem.space import Space
from ...fem.system import System
from ...parallel import largest, summed
from ...physics.mesh import TENSOR_CELLS
from ...physics.nonlinearity import Nonlinearity
from ...physics.problem import Problem
from ...physics.sensors import Curve
from ...planning.plan import Plan
from ...planning.planner import lowest_speed
from ...planning.resolution import carried_frequencies, cell_sizes
from ...planning.sources import sensitive_points
from ..records import Discretisation
from ..spectral.explicit.active_region import ActiveRegion, LocalActiveRegion
from ..spectral.explicit.layout import lanes, stiffness_kernel
from ..spectral.explicit.stepper import ExplicitStepper
from ..spectral.integrators import require_honoured
from ..stepping.stepper import Stepper

_MISLABELLED = 0.02
_OVER_GENERAL, _OVER_BOXES = 1.6, 2.5  # the cost of a layer's cell, by what the plain cells are


class SpatialDiscretisation:
    """What does not depend on the steps. Collective.

    Attributes:
        hydrophones: The matrix from nodes to the hydrophones, in the problem's order.
        curves: The same for the points of all curves, one curve after another.
        share: The part of all cells and steps that the window leaves.
    """

    def __init__(self, problem: Problem, plan: Plan, domain: Domain, window: ActiveRegion | None) -> None:
        mesh, comm = problem.mesh, domain.partition.comm
        batch = np.zeros(len(domain.medium)) if window is None else window.batch
        if plan.compiled_layers:  # the layers' nodes go apart, since they take more work
            batch = batch + domain.in_layer * (largest(comm, batch.max(initial=0)) + 1)
        self.space = Space(domain, plan.degree, len(problem.media), _ranks(domain, window), batch, lanes(domain, plan))
        # Crank–Nicolson would ring at the massless nodes of the axis, so there it keeps the full mass.
        lumped = self.space.cell_type in TENSOR_CELLS and not (mesh.axisymmetric and plan.scheme == "implicit")
        self.operators = Operators(self.space, problem, lumped, plan.compiled_layers)
        self.hydrophones, self.curves = samplers(self.operators, problem)
        self.domain_active_region = window
        self.active_fraction = 1.0 if window is None else window.share()
        self.active_region = None if window is None else LocalActiveRegion(window, self.space)
        self.kernel: Kernel | None = None
        if plan.scheme == "explicit":
            self.kernel = stiffness_kernel(self.operators, [medium.rho for medium in problem.media], plan)


def _ranks(domain: Domain, window: ActiveRegion | None) -> Array:
    patch, count = domain.partition, len(domain.medium)
    if patch.comm.size == 1 or domain.version_1:
        return np.full(count, patch.comm.rank)
    general = domain.axisymmetric or patch.geometry.order > 1
    cost = np.where(domain.in_layer, _OVER_GENERAL if general else _OVER_BOXES, 1)
    return bisected(patch, window.shifts(cost) if window else Shifts(np.zeros(count, dtype=int), cost))


def samplers(operators: Operators, problem: Problem) -> tuple[Sparse, Sparse]:
    """The matrices from nodes to the hydrophones, and to the curves' points. Collective."""

    def sampler(sensors: dict[str, Array]) -> Sparse:
        points = np.concatenate([np.zeros((0, problem.mesh.dimension)), *sensors.values()])
        matrix, found = operators.sampler(points)
        if not found.all():
            lost = int(np.argmin(found))
            key = np.repeat(list(sensors), [len(own) for own in sensors.values()])[lost]
            low, high = (corner.tolist() for corner in problem.mesh.corners)
            raise InputError(
                f"{key}: the point {points[lost].tolist()} lies outside the mesh, which spans {low} to {high} m. "
                "Move it inside, or check its unit."
            )
        return matrix

    discs = {f"hydrophone.{name}": sensitive_points(problem, sensor) for name, sensor in problem.hydrophone.items()}
    means = sparse.block_diag(
        [sparse.csr_array((0, 0)), *(weights[None] for _, weights in discs.values())], format="csr"
    )
    hydrophones = sparse.csr_array(means @ sampler({key: points for key, (points, _) in discs.items()}))
    return hydrophones, sampler({f"curve.{name}": curve.coordinates for name, curve in problem.curve.items()})


class DiscreteModel:
    """Collective, also its `stepper`.

    Args:
        faster: How much the problem's sound speeds exceed those that the window was made for.
    """

    def __init__(self, problem: Problem, plan: Plan, meshed: SpatialDiscretisation, faster: float = 1.0) -> None:
        self._faster = faster
        self.problem, self.plan, self.spatial = problem, plan, meshed
        self.space, self.operators, self.comm = meshed.space, meshed.operators, meshed.space.comm
        self.hydrophones, self.curves = meshed.hydrophones, meshed.curves
        self.scheme, self.steps, self.step = plan.scheme, plan.steps, problem.time.end / plan.steps
        self.functions: list[Nonlinearity] = [medium.f for medium in problem.media]

    @cached_property
    def stepper(self) -> Stepper:
        system = System(self.operators, self.problem, self.plan)
        require_honoured(system, self.plan)
        if self.spatial.kernel is not None:
            return ExplicitStepper(system, self.spatial.kernel, self.plan, self.spatial.active_region, self._faster)
        from ..spectral.implicit.stepper import ImplicitStepper  # loads PETSc

        return ImplicitStepper(system)

    @property
    def times(self) -> Array:
        return np.linspace(0, self.problem.time.end, self.steps + 1)

    @property
    def carried(self) -> Array:
        """The frequency in Hz at which the mesh gives out, along each axis."""
        return carried_frequencies(
            self.problem.mesh, self.plan.degree, self.plan.cell_counts, lowest_speed(self.problem)
        )

    @property
    def points_per_wavelength(self) -> float:
        """At the top of the band, along the finest axis."""
        size = cell_sizes(self.problem.mesh, self.plan.cell_counts).min()
        return float(lowest_speed(self.problem) / self.plan.highest_frequency * self.plan.degree / size)

    @property
    def discretisation(self) -> Discretisation:
        plan = self.plan
        sizes = self.space.dofs, self.steps, self.step, plan.degree, plan.cell_counts, self.comm.size
        return Discretisation(
            self.scheme, *sizes, plan.integrator, "single" if plan.single_precision else "double", plan.accuracy
        )

    @cached_property
    def warnings(self) -> list[str]:
        """Collective."""
        drawn = self.scheme == "explicit" and self.problem.mesh.geometry is not None
        found = drawn and limiting_cell(self.space.domain, [medium.sound_speed for medium in self.problem.media])
        coarse = self.space.domain.mislabelled > _MISLABELLED and (
            f"The cells do not follow the image: {self.space.domain.mislabelled:.0%} of its regions is given another "
            "medium. Refine the mesh; a plain built-in one without mesh.cells follows every voxel."
        )
        return [own for own in (found, coarse) if own]

    @property
    def curve_rows(self) -> dict[str, slice]:
        return curve_rows(self.problem.curve)

    def media_at(self, sampler: Sparse) -> Array:
        """The medium at each point of a sampler. Collective."""
        media = self.space.by_medium(list(range(len(self.space.runs))))
        return summed(self.comm, sampler @ media.astype(float)).round().astype(int)


def curve_rows(curves: dict[str, Curve]) -> dict[str, slice]:
    """Each curve's rows among the points of all."""
    ends = np.cumsum([0, *(len(curve.coordinates) for curve in curves.values())])
    return {name: slice(ends[index], ends[index + 1]) for index, name in enumerate(curves)}
