"""The cell that limits an explicit step."""

import numpy as np

from ...parallel import largest
from .. import reference
from .collectives import quantile
from .domain import Domain

_FAR_WORSE = 2.5  # than all but one in twenty


def limiting_cell(domain: Domain, speeds: list[float]) -> str | None:
    """A warning if one cell is far stiffer than the rest. A cell is as stiff as its thinnest corner. Collective."""
    comm, geometry, stiffness = domain.partition.comm, domain.partition.geometry, []
    corners, stated = reference.vertices(geometry.cell_type), geometry.cells[~domain.in_layer]
    for cells in np.array_split(stated, 1 + len(stated) // 20_000):
        jacobians = reference.jacobians(geometry.cell_type, geometry.order, geometry.points[cells], corners)
        stiffness.append(np.linalg.norm(reference.inverse_and_size(jacobians)[0], axis=(2, 3)).max(axis=1))
    rates = np.concatenate(stiffness) * np.array(speeds)[domain.medium[~domain.in_layer]]
    own = (rates.max(), geometry.points[stated[rates.argmax()]].mean(axis=0).tolist()) if len(rates) else (0, [])
    worst, middle = largest(comm, own)
    if (ratio := worst / quantile(comm, rates, 0.95)) < _FAR_WORSE:
        return None
    return (
        f"The cell at ({', '.join(f'{x:.4g}' for x in middle)}) m limits the step: it is {ratio:.1f} times as thin as "
        "nearly all others. Mend the mesh there, or set Mesh.OptimizeNetgen = 1 in Gmsh."
    )
