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
        names: The names of the subdomains, which may overlap.
        numbered: For each, its index and this rank's entities, as DOLFINx takes them.
    """

    def __init__(self, kind: str, mesh: Any, names: list[str], numbered: list[Any], metadata: dict[str, Any]) -> None:
        super().__init__(kind, mesh, subdomain_data=numbered, metadata=metadata)
        self._names = names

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
        # A later call may still restrict it, and by a name.
        return NamedMeasure(
            self.integral_type(), self.ufl_domain(), self._names, self.subdomain_data(), measure.metadata()
        )

    def _number(self, name: Any) -> int:
        if str(name) not in self._names:
            kind = "region" if self.integral_type() == "cell" else "boundary"
            raise InputError(f"the mesh has no {kind} '{name}'. {suggest_known(str(name), self._names)}")
        return self._names.index(str(name))


def named_measures(space: Space, degree: int) -> tuple[NamedMeasure, NamedMeasure]:
    """Return dx and ds, with a quadrature of the given degree. Collective."""
    partition = space.domain.partition
    regions = {}
    for name, cells in sorted(partition.geometry.regions.items()):
        is_inside = np.zeros(len(partition.cell_numbers), dtype=np.uint8)
        is_inside[cells] = 1
        regions[name] = np.flatnonzero(space.redistribute(is_inside))
    sides = {name: space.facets(name) for name in partition.geometry.boundaries}

    def measure(kind: str, entities: dict[str, Array]) -> NamedMeasure:
        names = sorted(entities)
        numbered = [(index, entities[name].astype(np.int32).ravel()) for index, name in enumerate(names)]
        return NamedMeasure(kind, space.mesh, names, numbered, {"quadrature_degree": degree})

    return measure("dx", regions), measure("ds", sides)


def weighted(form: Any, factor: Any) -> Any:
    """Return the form with each of its integrands multiplied by a factor."""
    return ufl.Form([integral.reconstruct(integrand=factor * integral.integrand()) for integral in form.integrals()])
