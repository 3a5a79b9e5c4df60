"""What a simulation returns. The names of the result classes and of their fields are the format of result.npz."""

import dataclasses
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..fem import reference
from ..models.records import Discretisation
from ..parallel import MPI, Communicator, on_each_rank
from ..quantities.hydrophone_scan import HydrophoneScan
from ..quantities.signatures import ShortHelp
from ..quantities.trace import Trace
from .scans import ScanProfile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMMUNICATOR, _EXPORT = "_communicator", "_export"  # These attributes of a `Simulation` are no fields of it.
_MAX_NAMES_IN_REPR = 4


@dataclass(frozen=True, eq=False)
class Profile:
    """The final pressure along a curve; `points` has shape (points, dimension)."""

    points: Array
    pressure: Array


@dataclass(frozen=True)
class Exposure:
    """The exposure figures of IEC 62127-1 at a point, in SI units.

    A figure is None if the density, the wave or the source that it needs is missing.

    Attributes:
        pulse_intensity_integral: ∫ p² / ρc dt in J/m², or None for a continuous wave.
        frequency: The acoustic working frequency.
        mechanical_index: The peak rarefaction in MPa, divided by the square root of that frequency in MHz.
        derated_mechanical_index: The same after a loss of 0.3 dB/cm/MHz over the depth from the first source.
    """

    peak_positive: float
    peak_negative: float
    pulse_intensity_integral: float | None
    frequency: float | None
    mechanical_index: float | None
    derated_mechanical_index: float | None


@dataclass(frozen=True)
class Focus:
    """The point where the fundamental's amplitude is greatest; without a frequency, where the peak pressure is.

    It is sought in `output.focus_region`. Without that, a maximum on a transducer yields to one away from it.

    Attributes:
        widths: The full width at half maximum (-6 dB) along each axis in m, or None where it leaves the domain.
    """

    position: list[float]
    pressure: float
    widths: list[float | None]
    exposure: Exposure | None = None


@dataclass(frozen=True)
class Fronts:
    """A summary of what shock capturing did in a run.

    Attributes:
        rise_time: The time in which the thinnest shock front that the mesh resolves rises from 10 to 90 %.
        region: The lower and upper corner of the box within which shock capturing acted, or None if it never did.
        energy: The energy that it dissipated: in J/m² in 1D, in J/m in a plane, and otherwise in J.
    """

    rise_time: float
    region: list[list[float]] | None
    energy: float


@dataclass(frozen=True, eq=False)
class Field:
    """Values at the nodes outside the absorbing layers. A node between media or ranks appears more than once.

    Attributes:
        cells: The nodes of each cell, in Basix's order.
        values: "pressure" at the final time, and any maps.
        snapshots: The pressure at `snapshot_times`, of shape (times, nodes).
        axis: The axis of symmetry of an axisymmetric field.
        rank: With `output.parallel`, the rank whose part of the field this is.
        mesh_points, mesh_cells, mesh_order: The shape of the same cells, as in a `Geometry`. The nodes alone would not
            give it exactly if `degree` is below that order. Older results lack it.
        mesh_point_numbers: A number for each of `mesh_points`, which its copies on other ranks share.
        media: The index of each cell's medium, if there are regions: 0 for the main one, 1 for the first region.
        varying: At the nodes, the sound speed if it varies in space, or else another property that does, by its key.
            It is NaN in the media where it is uniform.
        faces: The transparent sources as points, segments or triangles, of shape (simplices, dimension, dimension).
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
    mesh_points: Array | None = None
    mesh_cells: Array | None = None
    mesh_point_numbers: Array | None = None
    mesh_order: int = 1
    media: Array | None = None
    varying: dict[str, Array] = dataclasses.field(default_factory=dict)
    faces: Array | None = None

    def to_pyvista(self, snapshot: int | None = None) -> Any:
        """Return a `pyvista.UnstructuredGrid` of Lagrange cells, with `values` or with one snapshot."""
        import pyvista

        points = np.zeros((len(self.points), 3))
        for axis, coordinates in enumerate(self.points.T):
            points[:, axis] = on_equispaced_nodes(self, coordinates)
        vtk_type, node_order = reference.vtk_cell(self.cell_type, self.cells.shape[1])
        cells = np.c_[np.full(len(self.cells), len(node_order)), self.cells[:, node_order]]
        grid = pyvista.UnstructuredGrid(cells.ravel(), np.full(len(cells), vtk_type, dtype=np.uint8), points)
        point_data = self.values if snapshot is None else {"pressure": self.snapshots[snapshot]}
        for name, values in point_data.items():
            grid.point_data[name] = on_equispaced_nodes(self, values)
        return grid


def on_equispaced_nodes(field: Field, values: Array) -> Array:
    """Interpolate nodal values to the equispaced nodes of VTK's Lagrange cells."""
    result = np.zeros(len(values))
    result[field.cells] = values[field.cells] @ reference.to_equispaced(field.cell_type, field.degree)
    return result


@dataclass(frozen=True)
class Deferred:
    """A placeholder for the value of an `OnDemand` field."""

    compute: Callable[[], Any]


class OnDemand:
    """A descriptor for a dataclass field that may be given as `Deferred`, and is then computed on first access."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            raise AttributeError(self._name)  # This tells `dataclass` that the field has no default.
        if isinstance(value := vars(instance)[self._name], Deferred):
            value = vars(instance)[self._name] = value.compute()
        return value


def if_computed(result: Any, name: str) -> Any:
    """Return an attribute of a result, or None if it is deferred and has not been computed yet."""
    value = vars(result)[name]
    return None if isinstance(value, Deferred) else value


def available_field(result: Any) -> Field | None:
    """Return a result's field, or None if it is deferred, missing, or distributed over the ranks."""
    field = if_computed(result, "field")
    return field if field is not None and field.rank is None else None


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(metaclass=ShortHelp):
    """The result of `simulate`.

    Attributes:
        discretisation: The scheme, the degree, and the numbers of unknowns and steps that were used.
        time: The time of each step, in seconds.
        traces: The pressure at each hydrophone in Pa, at `time`.
        positions: The position of each hydrophone.
        curves: The `points` of each curve, and the final `pressure` there.
        noisy: With `output.noise_seed`, noisy samples for each sensor that states its noise.
        field: The final field and the maps. Only rank 0 has it, unless `output.parallel` leaves a part on each rank.
            If the run did not keep it (see `output.field`), the first access repeats the run to compute it.
        focus: The `position`, `pressure` and `widths` of the focus, if the run kept maps.
        warnings: What casts doubt on the result, as sentences.
        complete: False in the `partial` result of a failed run.
        error_estimate: The relative L2 error of the worst sensor's record, from a second solve.
        fronts: What shock capturing did, or None if it was off.
        exposure: The exposure figures at each hydrophone.
        scans: The beam along each hydrophone's scan.
        linear: Whether f was 0 in every medium, so that the run generated no harmonics.
    """

    discretisation: Discretisation
    time: Array
    traces: dict[str, Array]
    positions: dict[str, Array]
    curves: dict[str, Profile]
    noisy: dict[str, Trace | Profile | HydrophoneScan]
    field: Field | None = OnDemand()  # type: ignore[assignment]
    focus: Focus | None  # type: ignore[misc]
    warnings: list[str]  # type: ignore[misc]
    complete: bool  # type: ignore[misc]
    error_estimate: float | None = None
    fronts: Fronts | None = None
    exposure: dict[str, Exposure] = dataclasses.field(default_factory=dict)
    scans: dict[str, ScanProfile] = dataclasses.field(default_factory=dict)
    linear: bool = False

    def __repr__(self) -> str:
        sensors = [*self.traces, *self.scans, *self.curves]
        listed = f"sensors {sensors}" if 0 < len(sensors) <= _MAX_NAMES_IN_REPR else f"{len(sensors)} sensors"
        ending = "to" if self.complete else "failed after"
        return f"<Simulation: {self.discretisation.scheme} scheme, {ending} t = {self.time[-1]:g} s, {listed}>"

    def _repr_html_(self) -> str:
        # The layers that show a result import this one, so they are imported only when they are needed.
        return importlib.import_module("..io.results.notebook", __package__).html_table(self)

    def plot(self, picture: str | None = None, *, snapshot: int | None = None) -> "Figure":
        """Return a picture as a Matplotlib figure. A notebook shows it, and in a script it opens no window.

        Args:
            picture: "traces", "scans", "curves", or "field" for the final pressure. The default is the first of these
                that the result has. It may also name a map in `field.values`, such as "harmonic_2". A 3D field is
                drawn in the three planes through its focus, or else through the first hydrophone.
            snapshot: The number of a snapshot, from 0, to draw in place of the final pressure.
        """
        return importlib.import_module("..plot.figures", __package__).of_simulation(self, picture, snapshot)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def to_dolfinx(self, name: str = "pressure", space: Any = None) -> Any:
        """Return the final pressure, or a map such as "absorbed_power", as a `dolfinx.fem.Function`. Collective.

        Without a `space` it is exactly the solution, on the cells that were stepped, less any absorbing layers. All
        such functions of a result share one mesh. Their elements are continuous, unless the values jump between media.

        Args:
            space: A scalar function space to interpolate into, on any mesh within the simulated domain. For an
                axisymmetric result, that mesh may also be 3D.
        """
        from .export import FieldExport  # This loads DOLFINx, which the other uses of a result do not need.

        cache = vars(self)
        if _EXPORT not in cache:
            comm = cache.get(_COMMUNICATOR)
            # Rank 0 may have to repeat the run for its field, and the others must hear if that fails.
            cache[_EXPORT] = FieldExport(on_each_rank(comm or MPI.COMM_SELF, lambda: self.field), comm)
        return cache[_EXPORT].function(name, space)

    def to_pyvista(self, snapshot: int | None = None) -> Any:
        """Return the field as a `pyvista.UnstructuredGrid`, with its final values or with one snapshot."""
        if self.field is None:
            raise InputError(
                "this result has no field: only rank 0 of a completed finite-element run holds it. "
                "To save it with a large run, set output.field = true."
            )
        return self.field.to_pyvista(snapshot)


def remember_ranks(result: Simulation, comm: Communicator) -> None:
    """Note which ranks computed a result, and so hold its field between them. The note is not stored or pickled."""
    vars(result)[_COMMUNICATOR] = comm
