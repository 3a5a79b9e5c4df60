"""What a simulation returns."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..fem import reference
from ..models.records import Discretisation
from ..quantities.trace import Trace


@dataclass(frozen=True, eq=False)
class Profile:
    """The final pressure along a curve; `points` has shape (points, dimension)."""

    points: Array
    pressure: Array


@dataclass(frozen=True)
class Exposure:
    """What IEC 62127-1 asks of a point, in SI units. Those that need a density, a wave or a source are else None.

    Attributes:
        pulse_intensity_integral: None for a continuous wave.
        frequency: The acoustic working frequency.
        mechanical_index: -peak_negative in MPa, over the root of that frequency in MHz.
        derated_mechanical_index: The same less 0.3 dB/cm for each MHz, over the depth from the first source.
    """

    peak_positive: float
    peak_negative: float
    pulse_intensity_integral: float | None
    frequency: float | None
    mechanical_index: float | None
    derated_mechanical_index: float | None


@dataclass(frozen=True)
class Focus:
    """The maximum of the fundamental's amplitude (without a frequency, of the peak pressure).

    Attributes:
        widths: Full width at half the pressure along each axis, or None where it leaves the domain.
    """

    position: list[float]
    pressure: float
    widths: list[float | None]
    exposure: Exposure | None = None


@dataclass(frozen=True)
class Fronts:
    """What shock capturing did.

    Attributes:
        rise_time: From 10 to 90 %, of the thinnest front that the mesh carries.
        region: The lower and upper corner of a box around where it acted; None if it never did.
        energy: What it absorbed, in J; in 1D for each m², and in a plane for each m.
    """

    rise_time: float
    region: list[list[float]] | None
    energy: float


# Of the values of a `Field` that are no pressures.
POWER_UNITS = {"intensity": "W/m²", "absorbed_power": "W/m³", "front_loss": "J/m³"}


@dataclass(frozen=True, eq=False)
class Field:
    """Values at the nodes of the stated domain. Nodes between media or ranks appear more than once.

    Attributes:
        cells: The nodes of each cell, in Basix's order.
        values: "pressure" at the final time, and any maps.
        snapshots: Shape (len(snapshot_times), nodes).
        axis: What an axisymmetric field turns about.
        rank: With `output.parallel`, whose part of the field this is.
    """

    points: Array
    cells: Array
    cell_type: str
    degree: int
    axisymmetric: bool
    values: dict[str, Array]
    snapshot_times: Array
    snapshots: Array
    axis: str = "x"
    rank: int | None = None

    def to_pyvista(self, snapshot: int | None = None) -> Any:
        """A `pyvista.UnstructuredGrid` of Lagrange cells, with `values` or with one snapshot."""
        import pyvista

        points = np.zeros((len(self.points), 3))
        points[:, : self.points.shape[1]] = np.column_stack([on_even_nodes(self, axis) for axis in self.points.T])
        kind, order = reference.vtk_cell(self.cell_type, self.cells.shape[1])
        cells = np.c_[np.full(len(self.cells), len(order)), self.cells[:, order]]
        grid = pyvista.UnstructuredGrid(cells.ravel(), np.full(len(cells), kind, dtype=np.uint8), points)
        for name, values in (self.values if snapshot is None else {"pressure": self.snapshots[snapshot]}).items():
            grid.point_data[name] = on_even_nodes(self, values)
        return grid


def on_even_nodes(field: Field, values: Array) -> Array:
    """VTK's cells have evenly spaced ones."""
    result = np.zeros(len(values))
    result[field.cells] = values[field.cells] @ reference.to_even(field.cell_type, field.degree)
    return result


@dataclass(frozen=True)
class Deferred:
    compute: Callable[[], Any]


class OnDemand:
    """A field of a dataclass that may be given as `Deferred`, and is then computed when it is first asked for."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            raise AttributeError(self._name)  # so that the field has no default
        if isinstance(value := vars(instance)[self._name], Deferred):
            value = vars(instance)[self._name] = value.compute()
        return value


def at_hand(result: Any, name: str) -> Any:
    """An attribute, or None where that would have to be computed first."""
    value = vars(result)[name]
    return None if isinstance(value, Deferred) else value


def whole_field(result: Any) -> Field | None:
    """Unless it was dropped, or left on the ranks."""
    field = at_hand(result, "field")
    return field if field is not None and field.rank is None else None


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The result of `simulate`.

    Attributes:
        traces: The pressure at each hydrophone, at `time`.
        positions: Of each hydrophone.
        noisy: With `output.noise_seed`, noisy samples for each sensor that states its noise.
        field: On rank 0 only, unless `output.parallel` leaves a part on each.
            If the run did not keep it (see `output.field`), the first use runs again for it.
        complete: False in the `partial` result of a failed run.
        error_estimate: The relative L2 error of the worst sensor's record, from a second solve.
        fronts: None unless shock capturing was on.
        exposure: At each hydrophone.
    """

    discretisation: Discretisation
    time: Array
    traces: dict[str, Array]
    positions: dict[str, Array]
    curves: dict[str, Profile]
    noisy: dict[str, Trace | Profile]
    field: Field | None = OnDemand()  # type: ignore[assignment]
    focus: Focus | None  # type: ignore[misc]
    warnings: list[str]  # type: ignore[misc]
    complete: bool  # type: ignore[misc]
    error_estimate: float | None = None
    fronts: Fronts | None = None
    exposure: dict[str, Exposure] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Simulation({self.discretisation}, sensors={[*self.traces, *self.curves]}, complete={self.complete})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"field": self.field}

    def to_pyvista(self, snapshot: int | None = None) -> Any:
        """See `Field.to_pyvista`."""
        if self.field is None:
            raise InputError(
                "this result has no field: only rank 0 of a completed finite-element run holds it. "
                "To save it with a large run, set output.field = true."
            )
        return self.field.to_pyvista(snapshot)
