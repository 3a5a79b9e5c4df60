"""All the pictures of a result."""

import io
import json
import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, require_type
from ..inverse.result import Reconstruction
from ..io.atomic import writing
from ..io.results.files import Result
from ..io.results.folder import additions, claimed
from ..io.results.manifest import PICTURES
from ..io.text import path_of
from ..parallel import WORLD, Communicator, on_root
from ..physics.nonlinearity import Nonlinearity, as_nonlinearity
from ..recorders.results import POWER_UNITS, Field, Simulation, whole_field
from . import charts
from .fonts import able_to_show
from .scales import scaled

log = logging.getLogger("fem_westervelt")


def save_pictures(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    truth: Any = None,
    animate: bool = False,
    overwrite: bool = False,
    comm: Communicator = WORLD,
) -> None:
    """Draw the PNGs that the commands draw. Collective.

    Args:
        truth: An f to compare a reconstruction with.
        animate: Also write field.gif, from a simulation's snapshots.
    """

    require_type(result, "result", Simulation, Reconstruction)
    path_of(folder, "folder")

    def save() -> None:
        if animate and not (isinstance(result, Simulation) and (field := whole_field(result)) and len(field.snapshots)):
            raise InputError(
                "animate: needs a simulation with snapshots; set output.snapshots, and not output.parallel."
            )
        for name in () if overwrite else PICTURES:
            if (Path(folder) / name).exists():
                raise InputError(f"{folder}: already holds {name}. Choose another folder, or pass overwrite=True.")
        with claimed(Path(folder)), additions(Path(folder), PICTURES) as staging:
            draw(result, staging, None if truth is None else as_nonlinearity(truth), animate)

    on_root(comm, save)


def draw(result: Result, folder: Path, truth: Nonlinearity | None, animate: bool) -> None:
    with able_to_show(result.fits if isinstance(result, Reconstruction) else [*result.traces, *result.curves]):
        _draw(result, folder, truth, animate)


def _draw(result: Result, folder: Path, truth: Nonlinearity | None, animate: bool) -> None:
    figures = {}
    if isinstance(result, Reconstruction):
        figures["nonlinearity"] = charts.nonlinearity(result, truth)
        figures["fit"] = charts.fit(result)
        if result.fields:
            figures["waveform"] = charts.waveforms(result)
        figures["convergence"] = charts.convergence(result, truth)
    else:
        if result.traces and len(result.time) > 1:
            figures["traces"] = charts.traces(result)
        if result.curves:
            figures["curves"] = charts.curves(result)
        field = whole_field(result)
        if field is not None and field.points.shape[1] == 1:
            figures["field"] = charts.line_field(result, field)
            if animate:
                _animate_line(result, field, folder / "field.gif")
        elif field is not None:
            _render(result, field, folder, animate=animate)
    for name, figure in figures.items():
        with writing(folder / f"{name}.png") as file:
            figure.savefig(file, format="png")


def show(result: Result, folder: Path) -> None:
    """Open a 2D or 3D field in a window, and wait until it is closed."""
    if isinstance(result, Simulation) and result.field is not None:
        _render(result, result.field, folder, window=True)


def _animate_line(result: Simulation, field: Field, path: Path) -> None:
    from PIL import Image

    frames = []
    for snapshot in range(len(field.snapshots)):
        charts.line_field(result, field, snapshot).savefig(buffer := io.BytesIO(), format="png")
        frames.append(Image.open(buffer))
    with writing(path) as file:
        frames[0].save(file, format="gif", save_all=True, append_images=frames[1:], duration=120, loop=0)


def _render(result: Simulation, field: Field, folder: Path, animate: bool = False, window: bool = False) -> None:
    sensors = {name: [position.tolist()] for name, position in result.positions.items()}
    per_second, label = scaled(result.time[-1], "t", "s")
    times = [*(field.snapshot_times if animate else ()), result.time[-1]]
    with tempfile.TemporaryDirectory() as scratch:

        def saved(snapshot: int | None) -> str:
            field.to_pyvista(snapshot).save(path := f"{scratch}/{snapshot}.vtu", compression=None)
            return path

        job = {
            "folder": scratch,
            "field": saved(None),
            "frames": [saved(snapshot) for snapshot in range(len(times) - 1)],
            "titles": [f"pressure at {label.replace('µ', 'u')} = {per_second * time:.4g}" for time in times],
            "limit": float(np.abs(field.snapshots).max(initial=0)),
            "dimension": field.points.shape[1],
            "axisymmetric": field.axisymmetric,
            "axis": field.axis,
            "units": {name: unit.replace("²", "^2").replace("³", "^3") for name, unit in POWER_UNITS.items()},
            "through": result.focus.position if result.focus else next(iter(sensors.values()), [None])[0],
            "sensors": sensors | {name: curve.points.tolist() for name, curve in result.curves.items()},
            "window": window,
        }
        Path(scratch, "job.json").write_text(json.dumps(job))
        command = [sys.executable, "-m", f"{__package__}.scene", f"{scratch}/job.json"]
        outcome = subprocess.run(
            command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL, check=False
        )
        for name in set(os.listdir(scratch)) & set(PICTURES) if outcome.returncode == 0 else ():
            with writing(folder / name) as file:
                file.write(Path(scratch, name).read_bytes())
    if outcome.returncode:
        note = f"The field could not be drawn, but field.vtu and the numbers are sound. {_cause(outcome)}"
        log.warning(note)
        with writing(folder / "pictures.txt") as file:
            file.write(f"{note}\n\nThe renderer said:\n{outcome.stderr[-2000:]}".encode())


def _cause(outcome: "subprocess.CompletedProcess[str]") -> str:
    """Without OpenGL, VTK warns of it and then crashes. A Python exception is some other fault."""
    said = outcome.stderr.strip()
    if outcome.returncode == -signal.SIGKILL:
        return "The renderer was killed, probably for lack of memory. Open field.vtu in ParaView."
    if "Traceback" not in said and re.search("OpenGL|OSMesa|EGL|X server", said + outcome.stdout, re.IGNORECASE):
        return (
            "pyvista needs OpenGL, and found none. On Debian or Ubuntu without a screen, run: "
            "apt-get install libosmesa6 (or libegl1)."
        )
    last = said.splitlines()[-1] if said else f"exit status {outcome.returncode}"
    return f"The renderer failed with: {last:.300}. Upgrading pyvista may help."
