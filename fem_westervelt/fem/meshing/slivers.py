"""Warning of a sliver: one thin cell that limits the explicit time step of the whole mesh."""

import numpy as np

from ...parallel import global_max, on_each_rank
from ...physics.local import property_at
from ...physics.problem import Problem
from .. import reference
from .collectives import global_quantile
from .domain import Domain

# A cell is a sliver if its fastest rate is so many times that quantile of the rates of all cells.
_SLIVER_RATIO, _TYPICAL_QUANTILE = 2.5, 0.95
_CELLS_PER_CHUNK = 20_000  # This bounds the temporary arrays.


def sliver_warning(domain: Domain, problem: Problem) -> str | None:
    """Return a warning if one cell's rate c ‖∂X/∂x‖, at its thinnest corner, is far above the others'. Collective."""
    comm, geometry = domain.partition.comm, domain.partition.geometry
    vertices = reference.vertices(geometry.cell_type)
    cells = geometry.cells[~domain.in_layer]
    inverse_widths = []
    for chunk in np.array_split(cells, 1 + len(cells) // _CELLS_PER_CHUNK):
        jacobians = reference.jacobians(geometry.cell_type, geometry.order, geometry.points[chunk], vertices)
        inverse_widths.append(np.linalg.norm(reference.inverse_and_volume(jacobians)[0], axis=(2, 3)).max(axis=1))
    centres, media = geometry.points[cells].mean(axis=1), domain.medium[~domain.in_layer]
    speeds = on_each_rank(comm, lambda: property_at(problem, "sound_speed", centres, media))
    rates = np.concatenate(inverse_widths) * speeds
    local_worst = (rates.max(), centres[rates.argmax()].tolist()) if len(rates) else (0, [])
    worst_rate, centre = global_max(comm, local_worst)
    ratio = worst_rate / global_quantile(comm, rates, _TYPICAL_QUANTILE)
    if ratio < _SLIVER_RATIO:
        return None
    return (
        f"The cell at ({', '.join(f'{x:.4g}' for x in centre)}) m limits the step: it is {ratio:.1f} times as thin as "
        "nearly all others. Mend the mesh there, or set Mesh.OptimizeNetgen = 1 in Gmsh."
    )
