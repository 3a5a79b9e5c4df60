"""The cells of a problem: its mesh, the absorbing layers outside it, and each cell's medium."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel import MPI, Communicator, on_any
from ...physics.problem import Problem
from ...planning.plan import Plan
from .extrusion import Layer, extruded, with_flat_parts
from .grid import built_in_patch
from .labelling import labels_of_cells
from .local_partition import LocalPartition, part_of
from .partition import version_1_share
from .splitting import split


@dataclass(frozen=True, eq=False)
class Domain:
    """Each rank has the cells that it made. `Space` shares them out.

    Attributes:
        medium: For each of those, its index in `Problem.media`.
        stated_cells: Cells from this number on belong to absorbing layers.
        radial: The coordinate that is the radius, if the mesh is axisymmetric.
        mislabelled: The part of an image's regions that lies in cells of another medium.
        version_1: It is numbered, shaped and shared out as a checkpoint of that format needs.
    """

    partition: LocalPartition
    medium: Array
    stated_cells: int
    layers: tuple[Layer, ...]
    axisymmetric: bool
    radial: int
    mislabelled: float
    version_1: bool

    @property
    def in_layer(self) -> Array:
        return self.partition.cell_numbers >= self.stated_cells

    def damping(self, points: Array, speed: float) -> Array:
        """σ of the absorbing layers, along three axes at each point; see fem/absorbing.py."""
        sigma = np.zeros((len(points), 3))
        for layer in self.layers:
            nepers, power = layer.absorber.nepers, layer.absorber.power
            depth = layer.sign * (points[:, layer.axis] - layer.face) / layer.thickness
            depth = np.where(depth > 1e-9, depth, 0)
            sigma[:, layer.axis] += (power + 1) * nepers * speed / layer.thickness * depth**power
            if self.axisymmetric and layer.axis == self.radial:
                sigma[:, 2] += (
                    layer.sign * nepers * speed * depth ** (power + 1) / np.where(depth > 0, points[:, layer.axis], 1)
                )
        return sigma


def build_domain(problem: Problem, plan: Plan, comm: Communicator, like: Problem | None = None) -> Domain:
    """Collective. See `built_in_patch` for `like`."""
    mesh, mislabelled = problem.mesh, 0.0
    patch = _stated(problem, plan, MPI.COMM_SELF if plan.version_1 else comm, like)
    if problem.medium.image is not None:
        labels, mislabelled = labels_of_cells(patch, problem.medium.image)
        patch = patch.with_geometry(
            regions={name: np.flatnonzero(labels == own) for name, own in problem.labels.items()}
        )
    stated_cells, layers = patch.cells_in_all, []
    for name, absorber in plan.absorbers.items():
        patch, parts = with_flat_parts(patch, name)
        for part, (axis, sign) in parts.items():
            patch, layer = extruded(patch, part, axis, sign, absorber, as_listed=plan.version_1)
            if mesh.axisymmetric and patch.bounds[0, mesh.radial] < -1e-6 * layer.thickness:
                raise InputError(
                    f"boundary.{name}: the absorbing layer would cross the axis; leave the axis out of it."
                )
            layers.append(layer)
    if plan.version_1:
        patch = part_of(patch.geometry, comm, version_1_share(patch.geometry, stated_cells, comm.rank, comm.size))
    medium = np.zeros(len(patch.cell_numbers), dtype=np.int32)
    for index, name in enumerate(problem.region, start=1):
        if on_any(comm, medium[patch.geometry.regions[name]].any()):
            raise InputError(f"region.{name}: shares cells with another region; give each cell one medium.")
        medium[patch.geometry.regions[name]] = index
    return Domain(
        patch, medium, stated_cells, tuple(layers), mesh.axisymmetric, mesh.radial, mislabelled, plan.version_1
    )


def _stated(problem: Problem, plan: Plan, comm: Communicator, like: Problem | None) -> LocalPartition:
    if problem.mesh.geometry is None:
        patch = built_in_patch(problem, plan.cell_counts, comm, like, fits_rim=not plan.version_1)
    else:
        for name, source in problem.transducer.items():
            if source.radius_of_curvature:
                raise InputError(
                    f"transducer.{name}.radius_of_curvature: a mesh file cannot be reshaped. Draw the bowl in it "
                    "as a boundary of its own and remove the key, or use a built-in mesh."
                )
        patch = part_of(problem.mesh.geometry, comm)
    return split(patch) if problem.mesh.is_split else patch
