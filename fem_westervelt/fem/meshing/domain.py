"""The cells of a problem: its mesh, the absorbing layers outside it, and each cell's medium and rank."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.mesh import Geometry
from ...physics.problem import Problem
from ...planning.plan import Absorber
from .extrusion import Layer, extruded, with_flat_parts
from .grid import built_in_geometry
from .labelling import labels_of_cells
from .splitting import split


@dataclass(frozen=True, eq=False)
class Domain:
    """The same on every rank.

    Attributes:
        medium: For each cell, its index in `Problem.media`.
        stated_cells: Cells from this number on belong to absorbing layers.
        radial: The coordinate that is the radius, if the mesh is axisymmetric.
        mislabelled: The part of an image's regions that lies in cells of another medium.
    """

    geometry: Geometry
    medium: Array
    stated_cells: int
    layers: tuple[Layer, ...]
    axisymmetric: bool
    radial: int
    mislabelled: float


def build_domain(
    problem: Problem, counts: list[int], absorbers: dict[str, Absorber], like: Problem | None = None
) -> Domain:
    """`counts` are the cells along each axis of a built-in mesh; see `built_in_geometry` for `like`."""
    geometry = problem.mesh.geometry
    if geometry is None:
        geometry = built_in_geometry(problem, counts, like)
    else:
        for name, source in problem.transducer.items():
            if source.radius_of_curvature:
                raise InputError(
                    f"transducer.{name}.radius_of_curvature: a mesh file cannot be reshaped. Draw the bowl in it "
                    "as a boundary of its own and remove the key, or use a built-in mesh."
                )
    geometry = split(geometry) if problem.mesh.is_split else geometry
    mislabelled = 0.0
    if problem.medium.image is not None:
        labels, mislabelled = labels_of_cells(geometry, problem.medium.image)
        geometry = replace(
            geometry, regions={name: np.flatnonzero(labels == own) for name, own in problem.labels.items()}
        )
    stated_cells, layers = len(geometry.cells), []
    for name, absorber in absorbers.items():
        geometry, parts = with_flat_parts(geometry, name)
        for part in parts:
            geometry, layer = extruded(geometry, part, absorber)
            if problem.mesh.axisymmetric and geometry.points[:, problem.mesh.radial].min() < -1e-6 * layer.thickness:
                raise InputError(
                    f"boundary.{name}: the absorbing layer would cross the axis; leave the axis out of it."
                )
            layers.append(layer)
    medium = np.zeros(len(geometry.cells), dtype=np.int32)
    for index, name in enumerate(problem.region, start=1):
        if medium[geometry.regions[name]].any():
            raise InputError(f"region.{name}: shares cells with another region; give each cell one medium.")
        medium[geometry.regions[name]] = index
    return Domain(
        geometry, medium, stated_cells, tuple(layers), problem.mesh.axisymmetric, problem.mesh.radial, mislabelled
    )
