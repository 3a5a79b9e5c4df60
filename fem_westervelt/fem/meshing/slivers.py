"""The cell that limits an explicit step."""

import numpy as np

from .. import reference
from .domain import Domain

_FAR_WORSE = 2.5  # than all but one in twenty


def limiting_cell(domain: Domain, speeds: list[float]) -> str | None:
    """A warning if one cell is far stiffer than the rest. A cell is as stiff as its thinnest corner."""
    geometry, stiffness = domain.geometry, []
    corners = reference.vertices(geometry.cell_type)
    for cells in np.array_split(geometry.cells[: domain.stated_cells], 1 + domain.stated_cells // 20_000):
        jacobians = reference.jacobians(geometry.cell_type, geometry.order, geometry.points[cells], corners)
        stiffness.append(np.linalg.norm(reference.inverse_and_size(jacobians)[0], axis=(2, 3)).max(axis=1))
    rates = np.concatenate(stiffness) * np.array(speeds)[domain.medium[: domain.stated_cells]]
    if (ratio := rates.max() / np.quantile(rates, 0.95, method="lower")) < _FAR_WORSE:
        return None
    where = ", ".join(f"{x:.4g}" for x in geometry.points[geometry.cells[rates.argmax()]].mean(axis=0))
    return (
        f"The cell at ({where}) m limits the step: it is {ratio:.1f} times as thin as nearly all others. "
        "Mend the mesh there, or set Mesh.OptimizeNetgen = 1 in Gmsh."
    )
