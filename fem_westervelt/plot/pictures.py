"""The choice of pictures for a result, and the writing of their files."""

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
from matplotlib.figure import Figure

from ..errors import InputError, require_type
from ..inverse.result import Reconstruction
from ..io.atomic import atomic_write
from ..io.results.files import Result
from ..io.results.folder import adding_files, locked_folder
from ..io.results.manifest import PICTURE_NAMES
from ..io.text import as_path
from ..parallel import WORLD, Communicator, on_root
from ..physics.nonlinearity import Nonlinearity, as_nonlinearity
from ..recorders import field_units
from ..recorders.results import Field, Simulation, available_field
from . import charts, scans
from .fonts import fallback_fonts
from .scales import si_scale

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
    """Write the same pictures of a result that the commands write. Collective.

    Args:
        truth: An f to compare a reconstruction with.
        animate: Also write field.gif, from a simulation's snapshots.
    """
    require_type(result, "result", Simulation, Reconstruction)
    as_path(folder, "folder")

    def save() -> None:
        field = available_field(result) if isinstance(result, Simulation) else None
        if animate and (field is None or not len(field.snapshots)):
            raise InputError(
                "animate: needs a simulation with snapshots; set output.snapshots, and not output.parallel."
            )
        for name in PICTURE_NAMES:
            if not overwrite and (Path(folder) / name).exists():
                raise InputError(f"{folder}: already holds {name}. Choose another folder, or pass overwrite=True.")
        with locked_folder(Path(folder)), adding_files(Path(folder), PICTURE_NAMES) as staging:
            draw(result, staging, None if truth is None else as_nonlinearity(truth), animate)

    on_root(comm, save)


def draw(result: Result, folder: Path, truth: Nonlinearity | None, animate: bool) -> None:
    if isinstance(result, Reconstruction):
        with fallback_fonts(result.fits):
            _draw_reconstruction(result, folder, truth)
    else:
        with fallback_fonts([*result.traces, *result.curves, *result.scans]):
            _draw_simulation(result, folder, animate)


def _draw_reconstruction(result: Reconstruction, folder: Path, truth: Nonlinearity | None) -> None:
    if result.fits_f:
        _write_png(charts.nonlinearity(result, truth), folder / "nonlinearity.png")
    _write_png(charts.fits(result), folder / "fit.png")
    if result.functions_of("r"):
        _write_png(charts.faces(result), folder / "face.png")
    if result.functions_of("frequency"):
        _write_png(charts.responses(result), folder / "response.png")
    if result.functions_of("time"):
        _write_png(charts.waveforms(result), folder / "waveform.png")
    _write_png(charts.convergence(result, truth), folder / "convergence.png")


def _draw_simulation(result: Simulation, folder: Path, animate: bool) -> None:
    if result.traces and len(result.time) > 1:
        _write_png(charts.traces(result), folder / "traces.png")
    if result.curves:
        _write_png(charts.curves(result), folder / "curves.png")
    if result.scans and result.complete:
        _write_png(scans.profiles(result), folder / "scans.png")
    if (field := available_field(result)) is None:
        return
    if field.points.shape[1] > 1:
        _render(result, field, folder, animate=animate)
        return
    _write_png(charts.line_field(result, field), folder / "field.png")
    if animate:
        _animate_line(result, field, folder / "field.gif")


def _write_png(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png")


def show(result: Result, folder: Path) -> None:
    """Open a 2D or 3D field in a window, and wait until it is closed."""
    if isinstance(result, Simulation) and result.field is not None:
        _render(result, result.field, folder, interactive=True)


def _animate_line(result: Simulation, field: Field, path: Path) -> None:
    from PIL import Image

    frames = []
    for snapshot in range(len(field.snapshots)):
        buffer = io.BytesIO()
        charts.line_field(result, field, snapshot).savefig(buffer, format="png")
        frames.append(Image.open(buffer))
    with atomic_write(path) as file:
        frames[0].save(file, format="gif", save_all=True, append_images=frames[1:], duration=120, loop=0)


def _render(result: Simulation, field: Field, folder: Path, animate: bool = False, interactive: bool = False) -> None:
    """Draw a 2D or 3D field by running scene.py. If that fails, log a warning and write it to pictures.txt."""
    with tempfile.TemporaryDirectory() as scratch:
        job = _scene_job(result, field, scratch, animate) | {"interactive": interactive}
        Path(scratch, "job.json").write_text(json.dumps(job))
        command = [sys.executable, "-m", f"{__package__}.scene", f"{scratch}/job.json"]
        outcome = subprocess.run(
            command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL, check=False
        )
        if outcome.returncode == 0:
            for name in set(os.listdir(scratch)) & set(PICTURE_NAMES):
                with atomic_write(folder / name) as file:
                    file.write(Path(scratch, name).read_bytes())
            return
    warning = f"The field could not be drawn, but field.vtu and the numbers are sound. {_explain_failure(outcome)}"
    log.warning(warning)
    with atomic_write(folder / "pictures.txt") as file:
        file.write(f"{warning}\n\nThe renderer said:\n{outcome.stderr[-2000:]}".encode())


def _scene_job(result: Simulation, field: Field, scratch: str, animate: bool) -> dict[str, Any]:
    """Write the field and any frames into the folder `scratch`, and return the description that scene.py reads."""
    per_second, label = si_scale(result.time[-1], "t", "s")

    def title(time: float) -> str:
        return f"pressure at {label.replace('µ', 'u')} = {per_second * time:.4g}"

    def write(snapshot: int | None) -> str:
        path = f"{scratch}/{snapshot}.vtu"
        field.to_pyvista(snapshot).save(path, compression=None)
        return path

    hydrophones = {name: [position.tolist()] for name, position in result.positions.items()}
    hydrophones |= {name: profile.positions.tolist() for name, profile in result.scans.items()}
    first_hydrophone = next((position.tolist() for position in result.positions.values()), None)
    frame_times = list(field.snapshot_times) if animate else []
    return {
        "folder": scratch,
        "field": write(None),
        "title": title(result.time[-1]),
        "frames": [(write(snapshot), title(time)) for snapshot, time in enumerate(frame_times)],
        "frame_colour_limit": float(np.abs(field.snapshots).max(initial=0)),
        "dimension": field.points.shape[1],
        "axisymmetric": field.axisymmetric,
        "axis": field.axis,
        "units": {name: unit.replace("²", "^2").replace("³", "^3") for name, unit in field_units().items()},
        "slice_origin": result.focus.position if result.focus else first_hydrophone,
        "sensors": hydrophones | {name: curve.points.tolist() for name, curve in result.curves.items()},
    }


def _explain_failure(outcome: "subprocess.CompletedProcess[str]") -> str:
    stderr = outcome.stderr.strip()
    if outcome.returncode == -signal.SIGKILL:
        return "The renderer was killed, probably for lack of memory. Open field.vtu in ParaView."
    # Without OpenGL, VTK warns of it and then crashes. A Python traceback means some other fault.
    if "Traceback" not in stderr and re.search("OpenGL|OSMesa|EGL|X server", stderr + outcome.stdout, re.IGNORECASE):
        return (
            "pyvista needs OpenGL, and found none. On Debian or Ubuntu without a screen, run: "
            "apt-get install libosmesa6 (or libegl1)."
        )
    last_line = stderr.splitlines()[-1] if stderr else f"exit status {outcome.returncode}"
    return f"The renderer failed with: {last_line:.300}. Upgrading pyvista may help."
