"""The discrete model that a plan makes of a problem: its mesh, its stepper and its sensors. It makes no choices."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse
from ...errors import InputError
from ...fem.coefficients import Coefficients
from ...fem.kernel.stiffness import Kernel
from ...fem.meshing.domain import Domain
from ...fem.meshing.partition import CellGroups, bisect_cells
from ...fem.meshing.slivers import sliver_warning
from ...fem.operators import Operators
from ...fem.space import Space
from ...fem.system import System
from ...fem.varying_loss import speed_or_loss_varies
from ...parallel import global_max, global_sum
from ...physics.mesh import TENSOR_CELLS
from ...physics.nonlinearity import Nonlinearity
from ...physics.problem import Problem
from ...physics.sensors import Curve
from ...planning.plan import Plan
from ...planning.resolution import cell_sizes, lowest_speed, resolved_frequencies
from ...planning.sources import hydrophone_quadrature
from ..records import Discretisation
from ..spectral.explicit.active_region import ActiveRegion, LocalActiveRegion
from ..spectral.explicit.layout import numbering_lanes, stiffness_kernel
from ..spectral.explicit.stepper import ExplicitStepper
from ..spectral.integrators import require_supported
from ..stepping.stepper import Stepper

_MISLABELLED_WARNING = 0.02  # A warning is given if the cells mislabel a larger fraction of an image's regions.
# A cell of an absorbing layer costs the kernel so many times as much as a general cell, or as a box.
_LAYER_COST_IN_GENERAL_CELLS, _LAYER_COST_IN_BOXES = 1.6, 2.5


class SpatialDiscretisation:
    """The part of a discrete model that does not depend on the time step. Construction is collective.

    Args:
        space: A space on `domain`, in place of the one that would be balanced and numbered for the plan.

    Attributes:
        hydrophones: The matrix from nodes to the hydrophones, in the problem's order.
        curves: The matrix from nodes to the points of all curves, one curve after another.
        domain_active_region: The active region on the cells of `domain`, if there is one.
        active_region: The same on the cells and nodes of `space`.
        active_fraction: The fraction of all cells and steps that lies in the active region.
        kernel: The stiffness kernel, if the scheme is explicit.
    """

    def __init__(
        self, problem: Problem, plan: Plan, domain: Domain, region: ActiveRegion | None, space: Space | None = None
    ) -> None:
        self.space = space or _balanced_space(problem, plan, domain, region)
        # Crank–Nicolson would ring at the massless nodes of the axis, so there it keeps the full mass.
        lumped = self.space.cell_type in TENSOR_CELLS and not (problem.mesh.axisymmetric and plan.scheme == "implicit")
        # So does the UFL model where the media vary, since it then starts a run with these matrices.
        lumped = lumped and not (problem.needs_ufl and speed_or_loss_varies(problem))
        self.operators = Operators(self.space, problem, lumped, plan.compiled_layers)
        self.hydrophones, self.curves = samplers(self.operators, problem)
        self.domain_active_region = region
        self.active_fraction = 1.0 if region is None else region.active_fraction()
        self.active_region = None if region is None else LocalActiveRegion(region, self.space)
        self.kernel: Kernel | None = None
        if plan.scheme == "explicit":
            self.kernel = stiffness_kernel(self.operators, plan)


def _balanced_space(problem: Problem, plan: Plan, domain: Domain, region: ActiveRegion | None) -> Space:
    """Give the ranks equal work, and keep the cells that are stepped alike together in memory."""
    partition = domain.partition
    groups = np.zeros(len(domain.medium)) if region is None else region.arrival_bin
    if plan.compiled_layers:  # The layers' nodes take more work, so they make groups of their own.
        groups = groups + domain.in_layer * (global_max(partition.comm, groups.max(initial=0)) + 1)
    ranks = np.zeros(len(groups), dtype=int)
    if partition.comm.size > 1:
        is_general = domain.axisymmetric or partition.geometry.order > 1
        cost = np.where(domain.in_layer, _LAYER_COST_IN_GENERAL_CELLS if is_general else _LAYER_COST_IN_BOXES, 1)
        ranks = bisect_cells(
            partition, region.cell_groups(cost) if region else CellGroups(np.zeros(len(cost), dtype=int), cost)
        )
    return Space(domain, plan.degree, len(problem.media), ranks, groups, numbering_lanes(domain, plan))


def samplers(operators: Operators, problem: Problem) -> tuple[Sparse, Sparse]:
    """Return the matrices from nodes to the hydrophones, and to the points of the curves. Collective."""

    def sampler(points_by_key: dict[str, Array]) -> Sparse:
        points = np.concatenate([np.zeros((0, problem.mesh.dimension)), *points_by_key.values()])
        matrix, found = operators.sampler(points)
        if not found.all():
            missing = int(np.argmin(found))
            key = np.repeat(list(points_by_key), list(map(len, points_by_key.values())))[missing]
            low, high = problem.mesh.corners.tolist()
            raise InputError(
                f"{key}: the point {points[missing].tolist()} lies outside the mesh, which spans {low} to {high} m. "
                "Move it inside, or check its unit."
            )
        return matrix

    # A hydrophone records a weighted mean over points of its face.
    faces = {f"hydrophone.{name}": hydrophone_quadrature(problem, sensor) for name, sensor in problem.receivers.items()}
    means = sparse.block_diag(
        [sparse.csr_array((0, 0)), *(weights[None] for _, weights in faces.values())], format="csr"
    )
    hydrophones = sparse.csr_array(means @ sampler({key: points for key, (points, _) in faces.items()}))
    return hydrophones, sampler({f"curve.{name}": curve.coordinates for name, curve in problem.curve.items()})


class DiscreteModel:
    """A problem that is discrete in space and time. The first use of `stepper` or of `warnings` is collective.

    Args:
        speed_ratio: The factor by which the sound speeds exceed those for which the active region was made.
        mapped: The problem with the maps of B/A and c that a fit is trying, if they are not those of `problem`.

    Attributes:
        functions: The `f_shape` of each medium, which is its f unless that varies in space.
    """

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        spatial: SpatialDiscretisation,
        speed_ratio: float = 1.0,
        mapped: Problem | None = None,
    ) -> None:
        self.mapped = mapped or problem
        self.problem, self.plan, self.spatial, self._speed_ratio = problem, plan, spatial, speed_ratio
        self.space, self.operators, self.comm = spatial.space, spatial.operators, spatial.space.comm
        self.hydrophones, self.curves = spatial.hydrophones, spatial.curves
        # The UFL model has the integrator of the implicit scheme, and so the same plan.
        self.scheme, self.steps = "ufl" if problem.needs_ufl else plan.scheme, plan.steps
        self.step = problem.time.end / plan.steps
        self.functions: list[Nonlinearity] = [medium.f_shape for medium in self.mapped.media]

    @cached_property
    def stepper(self) -> Stepper:
        coefficients, speed_ratio, stated = None, self._speed_ratio, self.operators.coefficients
        if self.mapped is not self.problem:
            coefficients = Coefficients(self.space, self.mapped, known=stated)
            ratios = coefficients["sound_speed"] / stated["sound_speed"]
            speed_ratio = max(speed_ratio, global_max(self.comm, float(ratios.max(initial=0))))
        system = System(self.operators, self.problem, self.plan, coefficients)
        require_supported(system, self.plan)
        if (kernel := self.spatial.kernel) is not None:
            return ExplicitStepper(system, kernel, self.plan, self.spatial.active_region, speed_ratio)
        # These imports load PETSc, so they wait until they are needed.
        if self.scheme == "ufl":
            from ..ufl.stepper import UflStepper

            return UflStepper(system)
        from ..spectral.implicit.stepper import ImplicitStepper

        return ImplicitStepper(system)

    @property
    def times(self) -> Array:
        return np.linspace(0, self.problem.time.end, self.steps + 1)

    @property
    def cutoff_frequencies(self) -> Array:
        """The highest frequency in Hz that the mesh resolves along each axis."""
        plan, speed = self.plan, lowest_speed(self.problem)
        return resolved_frequencies(self.problem.mesh, plan.degree, plan.cell_counts, speed)

    @property
    def points_per_wavelength(self) -> float:
        """The number of nodes in a wavelength at the top of the band, along the finest axis."""
        size = cell_sizes(self.problem.mesh, self.plan.cell_counts).min()
        return float(lowest_speed(self.problem) / self.plan.highest_frequency * self.plan.degree / size)

    @property
    def discretisation(self) -> Discretisation:
        plan = self.plan
        sizes = self.space.dofs, self.steps, self.step, plan.degree, plan.cell_counts, self.comm.size
        precision = "single" if plan.single_precision else "double"
        return Discretisation(self.scheme, *sizes, plan.integrator, precision, plan.accuracy)

    @cached_property
    def warnings(self) -> list[str]:
        domain = self.space.domain
        warnings: list[str | None] = [*self.stepper.term_warnings()] if self.problem.weak_terms else []
        if self.scheme == "explicit" and self.problem.mesh.geometry is not None:
            warnings.append(sliver_warning(domain, self.problem))
        warnings += [warning for aperture in self.operators.apertures for warning in aperture.warnings]
        if domain.mislabelled_fraction > _MISLABELLED_WARNING:
            warnings.append(
                f"The cells do not follow the image: {domain.mislabelled_fraction:.0%} of its regions is given another "
                "medium. Refine the mesh; a plain built-in one without mesh.cells follows every voxel."
            )
        return [warning for warning in warnings if warning]

    @property
    def curve_rows(self) -> dict[str, slice]:
        return curve_rows(self.problem.curve)

    def media_at(self, sampler: Sparse) -> Array:
        """Return the index of the medium at each point of a sampling matrix. Collective."""
        media = self.space.by_medium(list(range(len(self.space.medium_slices))))
        return global_sum(self.comm, sampler @ media.astype(float)).round().astype(int)


def curve_rows(curves: dict[str, Curve]) -> dict[str, slice]:
    """Return the rows of each curve among the points of all curves."""
    ends = np.cumsum([0, *(len(curve.coordinates) for curve in curves.values())])
    return {name: slice(ends[index], ends[index + 1]) for index, name in enumerate(curves)}
