"""Fields for ParaView and pyvista: whole, or written by all ranks."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...parallel import MPI, Communicator, on_all, on_root, summed
from ...physics.mesh import Geometry
from ...recorders.results import Field, Simulation, at_hand, on_even_nodes
from ..atomic import writing

_PIECES, _SERIES = ".fem-westervelt-pieces", "snapshots.vtkhdf"
_HEADERS = 2**20  # bytes; more than HDF5 needs for its own


def names(snapshots: int, ranks: int | None) -> list[str]:
    """Of all that may be written; `ranks` if the field stays distributed."""
    if ranks:
        return ["field.pvtu", *map(_piece, range(ranks))] + [_SERIES] * bool(snapshots)
    return ["field.vtu", *map(_snapshot, range(snapshots))] + ["snapshots.pvd"] * bool(snapshots)


def _snapshot(number: int) -> str:
    return f"snapshots/{number:05d}.vtu"


def _piece(rank: int) -> str:
    return f"field/{rank:05d}.vtu"


@contextlib.contextmanager
def pieces_written(result: object, folder: Path, comm: Communicator) -> Iterator[None]:
    """If the field is distributed, each rank writes its part aside, for `write_fields` to take in. Collective."""
    field = at_hand(result, "field") if isinstance(result, Simulation) else None
    if field is None or field.rank is None:
        yield
        return
    aside, rank = folder / _PIECES, field.rank
    on_root(comm, lambda: shutil.rmtree(aside, ignore_errors=True))
    try:
        on_all(comm, lambda: _save(field, None, aside / _piece(rank)) if len(field.cells) else None)
        if len(field.snapshots):
            numbers = summed(comm, np.array([3 * len(field.points) + field.snapshots.size + 2 * field.cells.size]))[0]
            on_root(comm, lambda: _try_room(aside / _SERIES, 8 * int(numbers) + _HEADERS))
            on_all(comm, lambda: _write_series(field, aside / _SERIES, comm))
        yield
    finally:
        if comm.rank == 0:
            shutil.rmtree(aside, ignore_errors=True)


def _try_room(path: Path, size: int) -> None:
    """On a full disk parallel HDF5 would abort, or wait for ever."""
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
    path.unlink()


def _write_series(field: Field, path: Path, everyone: Communicator) -> None:
    """One file for all ranks and times, with the mesh only once. DOLFINx calls its one array u. Collective."""
    from dolfinx.io import vtkhdf

    from ...fem.meshing.collectives import in_turn
    from ...fem.meshing.local_partition import LocalPartition
    from ...fem.meshing.partition import distributed

    comm = everyone.Split(0 if len(field.cells) else MPI.UNDEFINED)  # the writer divides by a rank's number of points
    if comm == MPI.COMM_NULL:
        return
    points = np.column_stack([on_even_nodes(field, axis) for axis in field.points.T])
    geometry = Geometry(points, field.cells, field.cell_type, field.degree)
    patch = LocalPartition(comm, geometry, in_turn(comm, len(field.cells)), in_turn(comm, len(points)))
    mesh = distributed(patch, np.full(len(field.cells), comm.rank))[0]
    order = np.asarray(mesh.geometry.input_global_indices) - patch.point_numbers[0]
    try:
        vtkhdf.write_mesh(path, mesh)
        for time, values in zip(field.snapshot_times.tolist(), field.snapshots, strict=True):
            vtkhdf.write_point_data(path, mesh, on_even_nodes(field, values)[order], time)
    except RuntimeError as error:
        raise OSError(errno.EIO, f"HDF5 could not write it ({error!s:.100})", str(path)) from None
    comm.Free()


def write_fields(field: Field, staging: Path) -> None:
    """`staging` is within the folder that `pieces_written` was given."""
    if field.rank is not None:
        for inner in (staging.parent / _PIECES).iterdir():
            inner.replace(staging / inner.name)
        _write_index(staging / "field.pvtu", list(field.values))
    elif field.points.shape[1] > 1 or len(field.snapshots):
        _save(field, None, staging / "field.vtu")
        entries = []
        for number, time in enumerate(field.snapshot_times.tolist()):
            _save(field, number, staging / _snapshot(number))
            entries.append(f'<DataSet timestep="{time!r}" part="0" file="{_snapshot(number)}"/>')
        if entries:
            _write_xml(staging / "snapshots.pvd", "Collection", entries)


def _write_index(path: Path, arrays: list[str]) -> None:
    lines = ["<PPointData>", *(f'<PDataArray type="Float64" Name="{name}"/>' for name in arrays), "</PPointData>"]
    lines += ['<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>']
    lines += [f'<Piece Source="field/{own.name}"/>' for own in sorted(path.parent.glob("field/*.vtu"))]
    _write_xml(path, "PUnstructuredGrid", lines)


def _write_xml(path: Path, kind: str, lines: list[str]) -> None:
    text = ['<?xml version="1.0"?>', f'<VTKFile type="{kind}" version="0.1">', f"<{kind}>", *lines, f"</{kind}>"]
    with writing(path) as file:
        file.write("\n".join([*text, "</VTKFile>\n"]).encode())


def _save(field: Field, snapshot: int | None, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    grid = field.to_pyvista(snapshot)
    try:
        grid.save(path)
    finally:
        # VTK does not raise when the disk fills; it leaves a short file, or none.
        if not path.exists() or b"</VTKFile>" not in _tail(path):
            raise OSError(errno.ENOSPC, "No space left on device", str(path))


def _tail(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 64))
        return file.read()
