"""Fields for ParaView and pyvista: whole, or a piece from each rank."""

import contextlib
import errno
import shutil
from collections.abc import Iterator
from pathlib import Path

from ...parallel import Communicator, on_all, on_root
from ...stepping.results import Field, Simulation, at_hand
from ..atomic import writing

_PIECES = ".fem-westervelt-pieces"


def names(snapshots: int, ranks: int | None) -> list[str]:
    """Of all that may be written; `ranks` if the field stays distributed."""
    stems = _stems(snapshots).values()
    whole = [f"{stem}.{'pvtu' if ranks else 'vtu'}" for stem in stems] + ["snapshots.pvd"] * bool(snapshots)
    return whole + [_piece(stem, rank) for stem in stems for rank in range(ranks or 0)]


def _stems(snapshots: int) -> dict[int | None, str]:
    return {None: "field", **{number: f"snapshots/{number:05d}" for number in range(snapshots)}}


def _piece(stem: str, rank: int) -> str:
    return f"{stem}{'-' if '/' in stem else '/'}{rank:05d}.vtu"


@contextlib.contextmanager
def pieces_written(result: object, folder: Path, comm: Communicator) -> Iterator[None]:
    """If the field is distributed, each rank writes its piece aside, for `write_fields` to take in. Collective."""
    field = at_hand(result, "field") if isinstance(result, Simulation) else None
    if field is None or field.rank is None:
        yield
        return
    aside, rank = folder / _PIECES, field.rank

    def write() -> None:
        for snapshot, stem in _stems(len(field.snapshots)).items() if len(field.cells) else ():
            _save(field, snapshot, aside / _piece(stem, rank))

    on_root(comm, lambda: shutil.rmtree(aside, ignore_errors=True))
    try:
        on_all(comm, write)
        yield
    finally:
        if comm.rank == 0:
            shutil.rmtree(aside, ignore_errors=True)


def write_fields(field: Field, staging: Path) -> None:
    """`staging` is within the folder that `pieces_written` was given."""
    if field.rank is None and field.points.shape[1] == 1 and not len(field.snapshots):
        return
    stems, suffix = _stems(len(field.snapshots)), "vtu" if field.rank is None else "pvtu"
    for inner in (staging.parent / _PIECES).iterdir() if field.rank is not None else ():
        inner.replace(staging / inner.name)
    for snapshot, stem in stems.items():
        if field.rank is None:
            _save(field, snapshot, staging / f"{stem}.vtu")
        else:
            _write_index(staging / f"{stem}.pvtu", list(field.values) if snapshot is None else ["pressure"])
    times = enumerate(field.snapshot_times.tolist())
    if entries := [f'<DataSet timestep="{time!r}" part="0" file="{stems[n]}.{suffix}"/>' for n, time in times]:
        _write_xml(staging / "snapshots.pvd", "Collection", entries)


def _write_index(path: Path, arrays: list[str]) -> None:
    pieces = sorted([*path.parent.glob(f"{path.stem}/*.vtu"), *path.parent.glob(f"{path.stem}-*.vtu")])
    lines = ["<PPointData>", *(f'<PDataArray type="Float64" Name="{name}"/>' for name in arrays), "</PPointData>"]
    lines += ['<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>']
    lines += [f'<Piece Source="{own.relative_to(path.parent).as_posix()}"/>' for own in pieces]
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
