"""Writing the pressure field and its snapshots for ParaView and pyvista, by one rank or in a piece from each."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...parallel import MPI, Communicator, global_sum, on_each_rank, on_root
from ...physics.mesh import Geometry
from ...recorders.results import Field, Simulation, if_computed, on_equispaced_nodes
from ..atomic import atomic_write

_PIECES_FOLDER = ".fem-westervelt-pieces"
_TIME_SERIES = "snapshots.vtkhdf"
_HDF5_OVERHEAD = 2**20  # bytes, which is more than its metadata need


def field_file_names(snapshots: int, ranks: int | None) -> list[str]:
    """Return the names of all files that a field may be written to. `ranks` is None unless it stays distributed."""
    if ranks:
        names, snapshot_names = ["field.pvtu", *map(_piece_name, range(ranks))], [_TIME_SERIES]
    else:
        names, snapshot_names = ["field.vtu"], [*map(_snapshot_name, range(snapshots)), "snapshots.pvd"]
    return names + snapshot_names if snapshots else names


def _snapshot_name(number: int) -> str:
    return f"snapshots/{number:05d}.vtu"


def _piece_name(rank: int) -> str:
    return f"field/{rank:05d}.vtu"


@contextlib.contextmanager
def writing_distributed_field(result: object, folder: Path, comm: Communicator) -> Iterator[None]:
    """Have all ranks write a distributed field to a temporary folder, which lasts as long as the context. Collective.

    Within the context, `write_fields` on one rank collects the files. For any other result this does nothing.
    """
    field = if_computed(result, "field") if isinstance(result, Simulation) else None
    if field is None or field.rank is None:
        yield
        return
    pieces = folder / _PIECES_FOLDER
    piece, series = pieces / _piece_name(field.rank), pieces / _TIME_SERIES
    on_root(comm, lambda: shutil.rmtree(pieces, ignore_errors=True))
    try:
        on_each_rank(comm, lambda: _write_vtu(field, None, piece) if len(field.cells) else None)
        if len(field.snapshots):
            numbers = global_sum(comm, np.array([3 * len(field.points) + field.snapshots.size + 2 * field.cells.size]))[
                0
            ]
            on_root(comm, lambda: _require_disk_space(series, 8 * int(numbers) + _HDF5_OVERHEAD))
            on_each_rank(comm, lambda: _write_time_series(field, series, comm))
        yield
    finally:
        if comm.rank == 0:
            shutil.rmtree(pieces, ignore_errors=True)


def _require_disk_space(path: Path, size: int) -> None:
    """Raise `OSError` unless a file of this size fits. On a full disk, parallel HDF5 would abort or hang."""
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
    path.unlink()


def _write_time_series(field: Field, path: Path, all_ranks: Communicator) -> None:
    """Write all ranks' snapshots to one VTKHDF file, with the mesh only once. DOLFINx names the array u. Collective."""
    from dolfinx.io import vtkhdf

    from ...fem.meshing.collectives import consecutive_numbers
    from ...fem.meshing.local_partition import LocalPartition
    from ...fem.meshing.partition import distribute_mesh

    # Ranks without cells stay out, because the writer divides by a rank's number of points.
    comm = all_ranks.Split(0 if len(field.cells) else MPI.UNDEFINED)
    if comm == MPI.COMM_NULL:
        return
    points = np.column_stack([on_equispaced_nodes(field, axis) for axis in field.points.T])
    geometry = Geometry(points, field.cells, field.cell_type, field.degree)
    partition = LocalPartition(
        comm, geometry, consecutive_numbers(comm, len(field.cells)), consecutive_numbers(comm, len(points))
    )
    mesh = distribute_mesh(partition, np.full(len(field.cells), comm.rank))[0]
    order = np.asarray(mesh.geometry.input_global_indices) - partition.point_numbers[0]
    try:
        vtkhdf.write_mesh(path, mesh)
        for time, values in zip(field.snapshot_times.tolist(), field.snapshots, strict=True):
            vtkhdf.write_point_data(path, mesh, on_equispaced_nodes(field, values)[order], time)
    except RuntimeError as error:
        raise OSError(errno.EIO, f"HDF5 could not write it ({error!s:.100})", str(path)) from None
    comm.Free()


def write_fields(field: Field, staging: Path) -> None:
    """Write a field's files into `staging`. In 1D they are written only if there are snapshots.

    The pieces of a distributed field are moved there: `staging` must lie in the folder that they were written for.
    """
    if field.rank is not None:
        for path in (staging.parent / _PIECES_FOLDER).iterdir():
            path.replace(staging / path.name)
        _write_pvtu(staging / "field.pvtu", list(field.values))
    elif field.points.shape[1] > 1 or len(field.snapshots):
        _write_vtu(field, None, staging / "field.vtu")
        entries = []
        for number, time in enumerate(field.snapshot_times.tolist()):
            _write_vtu(field, number, staging / _snapshot_name(number))
            entries.append(f'<DataSet timestep="{time!r}" part="0" file="{_snapshot_name(number)}"/>')
        if entries:
            _write_vtk_xml(staging / "snapshots.pvd", "Collection", entries)


def _write_pvtu(path: Path, arrays: list[str]) -> None:
    lines = ["<PPointData>", *(f'<PDataArray type="Float64" Name="{name}"/>' for name in arrays), "</PPointData>"]
    lines += ['<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>']
    lines += [f'<Piece Source="field/{piece.name}"/>' for piece in sorted(path.parent.glob("field/*.vtu"))]
    _write_vtk_xml(path, "PUnstructuredGrid", lines)


def _write_vtk_xml(path: Path, kind: str, lines: list[str]) -> None:
    text = ['<?xml version="1.0"?>', f'<VTKFile type="{kind}" version="0.1">', f"<{kind}>", *lines, f"</{kind}>"]
    with atomic_write(path) as file:
        file.write("\n".join([*text, "</VTKFile>\n"]).encode())


def _write_vtu(field: Field, snapshot: int | None, path: Path) -> None:
    write_vtk(field.to_pyvista(snapshot), path)


def write_vtk(grid: Any, path: Path) -> None:
    """Save a pyvista grid in the XML format that the path's suffix names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        grid.save(path)
    finally:
        # VTK does not raise when the disk fills; it leaves a short file, or none.
        if not path.exists() or b"</VTKFile>" not in _last_bytes(path):
            raise OSError(errno.ENOSPC, "No space left on device", str(path))


def _last_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 64))
        return file.read()
