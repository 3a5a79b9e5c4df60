"""`simulate` and `reconstruct`: from a case file to a folder of results."""

import contextlib
import itertools
import logging
import os
import re
import shlex
import signal
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from ..errors import ComputationError, InputError
from ..inverse.result import Reconstruction
from ..io.cases.assignment import parse_assignment
from ..io.cases.case import Case, read_case
from ..io.results.checkpoint import Checkpoint
from ..io.results.files import Result, possible_names, summary
from ..io.results.folder import additions, claimed, commit, refuse_earlier_results, refuse_obstacles
from ..io.results.ledger import earlier_summary
from ..parallel import WORLD, on_root
from ..stepping.sweeps import Progress
from .console import console

log = logging.getLogger("fem_westervelt")

_CHECKPOINT = "checkpoint"
_FRAMES = 40


def run(options: Namespace) -> None:
    with console(WORLD.rank == 0, options.quiet) as progress, contextlib.ExitStack() as stack:
        case = _read(options)
        folder = on_root(WORLD, lambda: _claim(options, case, stack))
        checkpoint = Checkpoint(folder / _CHECKPOINT, getattr(options, "checkpoint_interval", 0), options.resume)
        checkpoint.origin = case.origin
        for warning in case.warnings:
            log.warning(warning)
        try:
            with _stopping_gently(checkpoint):
                result = _compute(options.command, case, progress, checkpoint)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"To carry on, run the same command with --out {shlex.quote(str(folder))} --resume"
            ) from None
        except ComputationError as error:
            if error.partial is None:
                raise
            partial = error.partial
            place = on_root(WORLD, lambda: _keep(partial, folder, case, options))
            spared = "" if place == folder else f", and the earlier result is still in {folder}"
            raise ComputationError(f"{error} What it had is in {place}{spared}.") from None

        def finish() -> None:
            place = _keep(result, folder, case, options)
            checkpoint.remove()
            _tell(result, case, place)

        on_root(WORLD, finish)
    if getattr(options, "show", False) and WORLD.rank == 0:
        from ..plot.pictures import show

        show(result, folder)


def _read(options: Namespace) -> Case:
    overrides = dict(map(parse_assignment, options.set))
    case = read_case(options.case, overrides)
    if options.command == "reconstruct":
        if case.problem.output.model_fields_set:
            log.warning("[output] applies to simulate, and has no effect on a reconstruction.")
        return case
    if options.no_pictures and (options.animate or options.show):
        raise InputError("--no-pictures: cannot go with --animate or --show; remove one.")
    if not options.checkpoint_interval >= 0:
        raise InputError("--checkpoint-interval: give a number of seconds, 0 or more.")
    if options.show and not (
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY") or os.uname().sysname == "Darwin"
    ):
        raise InputError("--show: there is no screen here. Remove it, and open field.vtu in ParaView elsewhere.")
    if options.show and case.problem.mesh.dimension == 1:
        raise InputError("--show: needs a 2D or 3D field. Remove it, and open field.png.")
    if options.animate and not case.problem.output.snapshots:
        return read_case(options.case, overrides | {"output.snapshots": _FRAMES})
    if options.show and not case.problem.output.field:
        if case.problem.output.field is False:
            raise InputError("--show: needs the field, and output.field is false; remove one.")
        return (
            read_case(options.case, overrides | {"output.field": True}) if case.problem.output.maps is False else case
        )
    return case


def _claim(options: Namespace, case: Case, stack: contextlib.ExitStack) -> Path:
    folder = options.out or _default_folder(options, case.origin)
    stack.enter_context(claimed(folder))
    unfinished = Checkpoint(folder / _CHECKPOINT).exists()
    if options.resume and not unfinished:
        if earlier_summary(folder):
            raise InputError(
                f"{folder}: that run has ended, so there is nothing to resume. Use --overwrite to repeat it."
            )
        log.warning(f"{folder} holds no checkpoint, so the run starts from the beginning.")
    elif unfinished and not (options.resume or options.overwrite):
        raise InputError(
            f"{folder}: holds an unfinished run. Add --resume to carry on, or --overwrite to start afresh."
        )
    if not (options.overwrite or unfinished):
        refuse_earlier_results(folder, "add --overwrite")
    refuse_obstacles(folder, possible_names(case.problem, options.command == "reconstruct"), case.inputs)
    return folder


def _default_folder(options: Namespace, origin: str) -> Path:
    """results/NAME, then results/NAME-2 and so on: the next one, or this case's latest to resume or overwrite."""
    name = options.case.resolve().parent.name if options.case.stem == "case" else options.case.stem
    numbered = {
        int(match[1] or 1): folder
        for folder in Path("results").glob("*")
        if (match := re.fullmatch(rf"{re.escape(name)}(?:-([1-9]\d*))?", folder.name))
    }
    latest_first = [numbered[number] for number in sorted(numbered, reverse=True)]
    for folder in latest_first if options.resume or options.overwrite else ():
        checkpoint, facts = Checkpoint(folder / _CHECKPOINT), earlier_summary(folder)
        origins = {
            *([facts.get("case")] if facts else ()),
            *([checkpoint.stored_origin()] if checkpoint.exists() else ()),
        }
        # A checkpoint that does not name its case refuses another one by itself.
        if origins == {origin} or (options.resume and checkpoint.exists() and origins == {None}):
            return folder
    number = next(number for number in itertools.count(1) if number not in numbered)
    return Path("results") / (name if number == 1 else f"{name}-{number}")


@contextlib.contextmanager
def _stopping_gently(checkpoint: Checkpoint) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM saves and stops; a second one stops at once."""

    def ask(number: int, frame: object) -> None:
        checkpoint.interrupt()
        signal.signal(number, signal.SIG_DFL)

    before = {number: signal.signal(number, ask) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _compute(command: str, case: Case, progress: Progress | None, checkpoint: Checkpoint) -> Result:
    if command == "simulate":
        from ..stepping.simulate import simulate

        return simulate(case.problem, progress=progress, checkpoint=checkpoint)
    from ..inverse.reconstruct import reconstruct

    return reconstruct(case.problem, case.method, progress=progress, checkpoint=checkpoint)


def _keep(result: Result, folder: Path, case: Case, options: Namespace) -> Path:
    place = commit(result, folder, case)
    if not options.no_pictures:
        from ..plot.pictures import draw

        with additions(place) as staging:
            draw(result, staging, case.truth, getattr(options, "animate", False))
    return place


def _tell(result: Result, case: Case, folder: Path) -> None:
    if isinstance(result, Reconstruction):
        log.info(f"{result.method} converged after {result.forward_solves} forward solves: {result.reason}.")
        for name, value in result.scalars.items():
            log.info(f"{name} = {value:.7g} ± {result.scalar_std[name]:.2g}")
        if result.b_over_a_rejected is not None:
            verdict = "does not explain" if result.b_over_a_rejected else "explains"
            log.info(f"A plain B/A {verdict} the data as well as a free f.")
        if (error := summary(result, case).get("error")) is not None:
            log.info(f"Error against the stated truth: {error:.3g}")
    elif result.focus is not None:
        position = ", ".join(f"{1e3 * x:.2f}" for x in result.focus.position)
        widths = " × ".join("?" if width is None else f"{1e3 * width:.2f}" for width in result.focus.widths)
        log.info(f"Focus: {result.focus.pressure / 1e3:.4g} kPa at ({position}) mm, -6 dB widths {widths} mm.")
    log.info(f"Results are in {folder}.")
