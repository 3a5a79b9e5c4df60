"""The computational domain: the problem's mesh, the absorbing layers outside it, and the medium of each cell."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel import Communicator, any_rank
from ...physics.problem import Problem
from ...planning.plan import Plan
from .extrusion import Layer, extruded, split_into_flat_sides
from .grid import built_in_partition
from .labelling import majority_labels
from .local_partition import LocalPartition, local_partition_of
from .splitting import split_simplices


@dataclass(frozen=True, eq=False)
class Domain:
    """The cells that this rank has built, before `Space` redistributes them to balance the work.

    Attributes:
        medium: The index in `Problem.media` of each cell's medium.
        first_layer_cell: Cells from this global number on belong to absorbing layers.
        radial: The coordinate that is the radius, if the mesh is axisymmetric.
        mislabelled_fraction: The fraction of an image's regions that lies in cells of another medium.
        fits_bowl: Whether a 3D bowl is approximated by least squares, and not by interpolation.
    """

    partition: LocalPartition
    medium: Array
    first_layer_cell: int
    layers: tuple[Layer, ...]
    axisymmetric: bool
    radial: int
    mislabelled_fraction: float
    fits_bowl: bool

    @property
    def in_layer(self) -> Array:
        return self.partition.cell_numbers >= self.first_layer_cell

    def damping(self, points: Array, speed: float) -> Array:
        """Return the damping rates σᵢ of `fem.absorbing` in 1/s, shape (points, 3).

        On an axisymmetric mesh the third is the stretch of the radius, ∫σ dr / r.
        """
        sigma = np.zeros((len(points), 3))
        for layer in self.layers:
            nepers, power = layer.absorber.nepers, layer.absorber.power
            depth = layer.sign * (points[:, layer.axis] - layer.face) / layer.thickness
            depth = np.where(depth > 1e-9, depth, 0)
            sigma[:, layer.axis] += (power + 1) * nepers * speed / layer.thickness * depth**power
            if self.axisymmetric and layer.axis == self.radial:
                radius = np.where(depth > 0, points[:, layer.axis], 1)
                sigma[:, 2] += layer.sign * nepers * speed * depth ** (power + 1) / radius
        return sigma


def build_domain(problem: Problem, plan: Plan, comm: Communicator, like: Problem | None = None) -> Domain:
    """Mesh the problem as planned. With `like`, stretch that problem's cells to fit this one. Collective."""
    return domain_around(physical_partition(problem, plan, comm, like), problem, plan)


def physical_partition(problem: Problem, plan: Plan, comm: Communicator, like: Problem | None = None) -> LocalPartition:
    """Return this rank's cells of the problem's mesh, without absorbing layers. Collective."""
    if problem.mesh.geometry is None:
        splits_layers = bool(plan.splits_layers and plan.accuracy)
        fits_bowl = not plan.simple_approximations
        partition = built_in_partition(problem, plan.cell_counts, comm, like, fits_bowl, splits_layers)
    else:
        for name, source in problem.baffled.items():
            if source.radius_of_curvature:
                raise InputError(
                    f"transducer.{name}.radius_of_curvature: a mesh file cannot be reshaped. Draw the bowl in it "
                    "as a boundary of its own and remove the key, or use a built-in mesh."
                )
        partition = local_partition_of(problem.mesh.geometry, comm)
    return split_simplices(partition) if problem.mesh.is_split else partition


def domain_around(partition: LocalPartition, problem: Problem, plan: Plan) -> Domain:
    """Add the absorbing layers to the problem's cells, and give every cell its medium. Collective."""
    mesh = problem.mesh
    mislabelled_fraction = 0.0
    if problem.medium.image is not None:
        labels, mislabelled_fraction = majority_labels(partition, problem.medium.image)
        regions = {name: np.flatnonzero(labels == label) for name, label in problem.labels.items()}
        partition = partition.with_geometry(regions=regions)

    first_layer_cell = partition.global_cell_count
    layers = []
    for name, absorber in plan.absorbers.items():
        partition, flat_sides = split_into_flat_sides(partition, name)
        for side, (axis, sign) in flat_sides.items():
            partition, layer = extruded(partition, side, axis, sign, absorber)
            if mesh.axisymmetric and partition.bounds[0, mesh.radial] < -1e-6 * layer.thickness:
                raise InputError(
                    f"boundary.{name}: the absorbing layer would cross the axis; leave the axis out of it."
                )
            layers.append(layer)

    medium = np.zeros(len(partition.cell_numbers), dtype=np.int32)
    for index, name in enumerate(problem.region, start=1):
        cells = partition.geometry.regions[name]
        if any_rank(partition.comm, medium[cells].any()):
            raise InputError(f"region.{name}: shares cells with another region; give each cell one medium.")
        medium[cells] = index
    return Domain(
        partition,
        medium,
        first_layer_cell,
        tuple(layers),
        mesh.axisymmetric,
        mesh.radial,
        mislabelled_fraction,
        fits_bowl=not plan.simple_approximations,
    )
