"""Measures whose subdomains go by the names of the problem's regions and sides."""

from typing import Any

import numpy as np
import ufl

from ...arrays import Array
from ...errors import InputError, suggest_known
from ...fem.space import Space


class NamedMeasure(ufl.Measure):
    """A measure that is restricted by a name, a mesh's tag number, or a tuple of these, as in `ds("right")`.

    Args:
        entities: This rank's cells, or rows of (cell, facet), under each name. The sets may overlap.
        degree: The degree of the quadrature, unless a call gives another.
    """

    def __init__(self, integral_type: str, mesh: Any, entities: dict[str, Array], degree: int) -> None:
        self._names = sorted(entities)
        numbered = [(number, entities[name].astype(np.int32).ravel()) for number, name in enumerate(self._names)]
        super().__init__(integral_type, mesh, subdomain_data=numbered, metadata={"quadrature_degree": degree})

    def __call__(self, subdomain_id: Any = None, metadata: dict[str, Any] | None = None, **options: Any) -> Any:
        if options.keys() & {"domain", "subdomain_data"}:
            raise InputError("s.dx and s.ds have their mesh and its tags already; give only a name or a number.")
        if isinstance(subdomain_id, tuple | list):
            subdomain_id = tuple(map(self._number, subdomain_id))
        elif subdomain_id is not None:
            subdomain_id = self._number(subdomain_id)
        measure = super().__call__(subdomain_id, self.metadata() | (metadata or {}), **options)
        if subdomain_id is not None:
            return measure
        unrestricted = NamedMeasure.__new__(NamedMeasure)  # A later call may still restrict it, and by a name.
        unrestricted._names = self._names
        ufl.Measure.__init__(
            unrestricted,
            self.integral_type(),
            self.ufl_domain(),
            "everywhere",
            measure.metadata(),
            self.subdomain_data(),
        )
        return unrestricted

    def _number(self, name: Any) -> int:
        if str(name) not in self._names:
            kind = "region" if self.integral_type() == "cell" else "boundary"
            raise InputError(f"the mesh has no {kind} '{name}'. {suggest_known(str(name), self._names)}")
        return self._names.index(str(name))


def named_measures(space: Space, degree: int) -> tuple[NamedMeasure, NamedMeasure]:
    """Return dx and ds. Collective."""
    partition = space.domain.partition
    regions = {}
    for name, cells in sorted(partition.geometry.regions.items()):
        is_inside = np.zeros(len(partition.cell_numbers), dtype=np.uint8)
        is_inside[cells] = 1
        regions[name] = np.flatnonzero(space.redistribute(is_inside))
    sides = {name: space.facets(name) for name in partition.geometry.boundaries}
    return NamedMeasure("dx", space.mesh, regions, degree), NamedMeasure("ds", space.mesh, sides, degree)


def weighted(form: Any, factor: Any) -> Any:
    """Return the form with each of its integrands multiplied by a factor."""
    return ufl.Form([integral.reconstruct(integrand=factor * integral.integrand()) for integral in form.integrals()])
