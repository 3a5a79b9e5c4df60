"""`simulate` and `reconstruct`: from a case file to a folder of results."""

import contextlib
import logging
import os
import shlex
import signal
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from ..errors import ComputationError, InputError
from ..io.cases.assignment import parse_assignment
from ..io.cases.case import Case, read_case
from ..io.results.checkpoint import Checkpoint
from ..io.results.fields import pieces_written
from ..io.results.files import Result
from ..io.results.folder import additions, commit
from ..models.progress import Progress
from ..parallel import WORLD, on_root
from .console import console
from .output_folder import CHECKPOINT, claim_output_folder
from .summary import print_summary

log = logging.getLogger("fem_westervelt")

_FRAMES = 40


def run(options: Namespace) -> None:
    with console(WORLD.rank == 0, options.quiet) as progress, contextlib.ExitStack() as stack:
        case = _read(options)
        top, jobs = on_root(WORLD, lambda: claim_output_folder(options, case, stack))
        for warning in case.warnings:
            log.warning(warning)
        try:
            for shot in jobs:
                result = _carry_out(options, case.of_shot(shot) if shot else case, top / shot, progress)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"To carry on, run the same command with --out {shlex.quote(str(top))} --resume"
            ) from None
    if getattr(options, "show", False) and WORLD.rank == 0:
        from ..plot.pictures import show

        show(result, top / shot)


def _carry_out(options: Namespace, case: Case, folder: Path, progress: Progress | None) -> Result:
    checkpoint = Checkpoint(folder / CHECKPOINT, getattr(options, "checkpoint_interval", 0), options.resume)
    checkpoint.origin = case.origin
    try:
        with _stopping_gently(checkpoint):
            result = _compute(options.command, case, progress, checkpoint)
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
        print_summary(result, case, place)

    with pieces_written(result, folder, WORLD):
        on_root(WORLD, finish)
    return result


def _read(options: Namespace) -> Case:
    overrides = dict(map(parse_assignment, options.set))
    case = read_case(options.case, overrides)
    if options.command == "reconstruct":
        if case.problem.output.model_fields_set:
            log.warning("[output] applies to simulate, and has no effect on a reconstruction.")
        return case
    if options.no_pictures and (options.animate or options.show):
        raise InputError("--no-pictures: cannot go with --animate or --show; remove one.")
    if case.problem.output.parallel and (options.animate or options.show):
        raise InputError("output.parallel: no rank has the whole field to draw; remove it, or --animate and --show.")
    if not options.checkpoint_interval >= 0:
        raise InputError("--checkpoint-interval: give a number of seconds, 0 or more.")
    if options.show and not (
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY") or os.uname().sysname == "Darwin"
    ):
        raise InputError("--show: there is no screen here. Remove it, and open field.vtu in ParaView elsewhere.")
    if options.show and case.problem.shot:
        raise InputError("--show: opens one field, and the case has shots. Remove it, and open a shot's field.vtu.")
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
        from ..simulation.simulate import simulate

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
