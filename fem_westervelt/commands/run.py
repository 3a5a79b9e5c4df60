"""The commands `simulate` and `reconstruct`, which turn a case file into a folder of results."""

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
from ..io.results.fields import writing_distributed_field
from ..io.results.files import Result
from ..io.results.folder import adding_files, commit_result
from ..models.progress import Progress
from ..parallel import WORLD, on_root
from ..warning_groups import grouped
from .console import console
from .output_folder import CHECKPOINT_FOLDER, claim_output_folder
from .summary import print_summary

log = logging.getLogger("fem_westervelt")

_ANIMATION_FRAMES = 40  # --animate takes this many snapshots, unless the case states their number.


def run(options: Namespace) -> None:
    with console(WORLD.rank == 0, options.quiet, options.verbose) as progress, contextlib.ExitStack() as stack:
        case = _read_case(options)
        folder, shots = on_root(WORLD, lambda: claim_output_folder(options, case, stack))
        for warning in grouped(case.warnings):
            log.warning(warning)
        try:
            for shot in shots:
                result = _compute_and_save(options, case.of_shot(shot) if shot else case, folder / shot, progress)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                f"To carry on, run the same command with --out {shlex.quote(str(folder))} --resume"
            ) from None
    if getattr(options, "show", False) and WORLD.rank == 0:
        from ..plot.pictures import show

        show(result, folder / shot)


def _compute_and_save(options: Namespace, case: Case, folder: Path, progress: Progress | None) -> Result:
    checkpoint = Checkpoint(folder / CHECKPOINT_FOLDER, getattr(options, "checkpoint_interval", 0), options.resume)
    checkpoint.origin = case.origin
    try:
        with _checkpoint_on_interrupt(checkpoint):
            result = _compute(options.command, case, progress, checkpoint)
    except ComputationError as error:
        if error.partial is None:
            raise
        partial = error.partial
        saved_in = on_root(WORLD, lambda: _save(partial, folder, case, options))
        earlier_result = "" if saved_in == folder else f", and the earlier result is still in {folder}"
        raise ComputationError(f"{error} The partial result is in {saved_in}{earlier_result}.") from None

    def finish() -> None:
        saved_in = _save(result, folder, case, options)
        checkpoint.remove()
        print_summary(result, case, saved_in)

    with writing_distributed_field(result, folder, WORLD):
        on_root(WORLD, finish)
    return result


def _read_case(options: Namespace) -> Case:
    """Read the case with the keys of --set, and with the output that --animate or --show needs."""
    overrides = dict(map(parse_assignment, options.set))
    case = read_case(options.case, overrides)
    output = case.problem.output
    if options.command == "reconstruct":
        has_values = any(sensor.scan and sensor.scan.values for sensor in case.problem.hydrophone.values())
        if output.model_fields_set - ({"frequency"} if has_values else set()):  # It defines a scan's harmonics.
            log.warning("[output] applies to simulate, and has no effect on a reconstruction.")
        return case
    _check_simulate_flags(options, case)
    if options.animate and not output.snapshots:
        return read_case(options.case, overrides | {"output.snapshots": _ANIMATION_FRAMES})
    if options.show and output.field is False:
        raise InputError("--show: needs the field, and output.field is false; remove one.")
    if options.show and output.field is None and output.maps is False:
        return read_case(options.case, overrides | {"output.field": True})
    return case


def _check_simulate_flags(options: Namespace, case: Case) -> None:
    if options.no_pictures and (options.animate or options.show):
        raise InputError("--no-pictures: cannot go with --animate or --show; remove one.")
    if case.problem.output.parallel and (options.animate or options.show):
        raise InputError("output.parallel: no rank has the whole field to draw; remove it, or --animate and --show.")
    if not options.checkpoint_interval >= 0:  # This form also refuses NaN.
        raise InputError("--checkpoint-interval: give a number of seconds, 0 or more.")
    if not options.show:
        return
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY") or os.uname().sysname == "Darwin"):
        raise InputError("--show: there is no screen here. Remove it, and open field.vtu in ParaView elsewhere.")
    if case.problem.shot:
        raise InputError("--show: opens one field, and the case has shots. Remove it, and open a shot's field.vtu.")
    if case.problem.mesh.dimension == 1:
        raise InputError("--show: needs a 2D or 3D field. Remove it, and open field.png.")


@contextlib.contextmanager
def _checkpoint_on_interrupt(checkpoint: Checkpoint) -> Iterator[None]:
    """Let the first Ctrl-C or SIGTERM save the checkpoint and stop the run. A second one stops it at once."""

    def request_stop(signal_number: int, frame: object) -> None:
        checkpoint.interrupt()
        signal.signal(signal_number, signal.SIG_DFL)

    previous = {number: signal.signal(number, request_stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _compute(command: str, case: Case, progress: Progress | None, checkpoint: Checkpoint) -> Result:
    if command == "simulate":
        from ..simulation.simulate import simulate

        return simulate(case.problem, progress=progress, checkpoint=checkpoint)
    from ..inverse.reconstruct import reconstruct

    return reconstruct(case.problem, case.method, progress=progress, checkpoint=checkpoint)


def _save(result: Result, folder: Path, case: Case, options: Namespace) -> Path:
    """Write the result and its pictures, and return where: in `folder`, or below it to spare what that holds."""
    saved_in = commit_result(result, folder, case)
    if not options.no_pictures:
        from ..plot.pictures import draw

        with adding_files(saved_in) as staging:
            draw(result, staging, case.truth, getattr(options, "animate", False))
    return saved_in
