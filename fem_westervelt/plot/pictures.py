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
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array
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
from . import charts, maps, scans
from .fields import FieldView, Layer
from .fonts import fallback_fonts
from .scales import time_title

log = logging.getLogger("fem_westervelt")

_MAX_PRESSURE_MAPS = 6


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
    if result.maps:
        _write_png(maps.fitted_maps(result), folder / "map.png")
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
        _draw_field(result, field, folder, animate)
        return
    _write_png(charts.line_field(result, field), folder / "field.png")
    if animate:
        frames = (charts.line_field(result, field, snapshot) for snapshot in range(len(field.snapshots)))
        _write_gif(frames, folder / "field.gif")


def _write_png(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png")


def show(result: Result, folder: Path) -> None:
    """Open a 2D or 3D field in a window, and wait until it is closed."""
    if isinstance(result, Simulation) and (field := result.field) is not None:
        layers = _layers(result, field)
        layer = layers.get("maps.png", layers["field.png"])[0]
        _render(FieldView(result, field), field, {None: [layer]}, folder, interactive=True)


def _write_gif(figures: Iterable[Figure], path: Path) -> None:
    from PIL import Image

    frames = []
    for figure in figures:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png")
        frames.append(Image.open(buffer))
    with atomic_write(path) as file:
        frames[0].save(file, format="gif", save_all=True, append_images=frames[1:], duration=120, loop=0)


def _layers(result: Simulation, field: Field) -> dict[str, list[Layer]]:
    """Return what each picture of a 2D or 3D field shows. A map that is 0 everywhere is left out."""
    final, *others = (
        Layer(name, float(np.abs(field.values[name]).max()))
        for name in dict.fromkeys(["pressure", *scans.worth_drawing(field.values, result)])
    )
    pictures = {
        "field.png": [final],
        "maps.png": [layer for layer in others if layer.limit and layer.name not in field_units()][:_MAX_PRESSURE_MAPS],
        "power.png": [layer for layer in others if layer.limit and layer.name in field_units()],
    }
    return {name: layers for name, layers in pictures.items() if layers}


def _draw_field(result: Simulation, field: Field, folder: Path, animate: bool) -> None:
    view, pictures = FieldView(result, field), _layers(result, field)
    snapshots = range(len(field.snapshots) if animate else 0)
    moving = Layer("pressure", float(np.abs(field.snapshots).max(initial=0)))
    wanted: dict[int | None, list[Layer]] = {None: [layer for layers in pictures.values() for layer in layers]}
    if not (images := _render(view, field, wanted | {snapshot: [moving] for snapshot in snapshots}, folder)):
        return

    def figure(layers: list[Layer], snapshot: int | None) -> Figure:
        time = result.time[-1] if snapshot is None else field.snapshot_times[snapshot]
        title = f"pressure at {time_title(time, result.time[-1])}" if layers[0].name == "pressure" else ""
        return view.figure(layers, [images[snapshot, layer.name] for layer in layers], title)

    for name, layers in pictures.items():
        _write_png(figure(layers, None), folder / name)
    if snapshots:
        _write_gif((figure([moving], snapshot) for snapshot in snapshots), folder / "field.gif")


def _render(
    view: FieldView, field: Field, wanted: dict[int | None, list[Layer]], folder: Path, interactive: bool = False
) -> dict[tuple[int | None, str], list[Array]]:
    """Run scene.py on the `wanted` layers of each snapshot, where None stands for the final field and its maps.

    Return the images on the view's planes, by the snapshot and the layer's name. If the renderer fails, return none,
    log a warning and write it to pictures.txt.
    """
    with tempfile.TemporaryDirectory() as scratch:
        for snapshot in wanted:
            field.to_pyvista(snapshot).save(f"{scratch}/{snapshot}.vtu", compression=None)
        files = [(f"{scratch}/{key}.vtu", [layer.colouring for layer in layers]) for key, layers in wanted.items()]
        job = vars(view) | {"files": files, "interactive": interactive}
        Path(scratch, "job.json").write_text(json.dumps(job, default=np.ndarray.tolist))
        command = [sys.executable, "-m", f"{__package__}.scene", f"{scratch}/job.json"]
        outcome = subprocess.run(
            command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL, check=False
        )
        if outcome.returncode == 0:
            planes = range(0 if interactive else len(view.planes))
            return {
                (snapshot, layer.name): [np.load(f"{scratch}/{file}-{index}-{plane}.npy") for plane in planes]
                for file, (snapshot, layers) in enumerate(wanted.items())
                for index, layer in enumerate(layers)
            }
    warning = f"The field could not be drawn, but field.vtu and the numbers are sound. {_explain_failure(outcome)}"
    log.warning(warning)
    with atomic_write(folder / "pictures.txt") as file:
        file.write(f"{warning}\n\nThe renderer said:\n{outcome.stderr[-2000:]}".encode())
    return {}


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
