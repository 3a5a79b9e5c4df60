"""The choice of a run's output folder, which is refused before the long work if anything in it would be lost."""

import contextlib
import itertools
import logging
import re
from argparse import Namespace
from pathlib import Path

from ..errors import InputError
from ..io.cases.case import Case
from ..io.results.checkpoint import Checkpoint
from ..io.results.files import possible_file_names
from ..io.results.folder import locked_folder, refuse_conflicts, refuse_earlier_results
from ..io.results.manifest import read_summary

log = logging.getLogger("fem_westervelt")

CHECKPOINT_FOLDER = "checkpoint"


def claim_output_folder(options: Namespace, case: Case, stack: contextlib.ExitStack) -> tuple[Path, list[str]]:
    """Claim the output folder until `stack` closes, and return it with the names of the shots still to be simulated.

    Each shot goes into a subfolder of its name. The only name is "" if the result goes into the folder itself.
    """
    folder = options.out or _default_folder(options, case.origin)
    stack.enter_context(locked_folder(folder))
    if options.command == "reconstruct" or not case.problem.shot:
        _check_folder(options, case, folder)
        return folder, [""]
    shots = list(case.problem.shot)
    if options.resume:  # A shot that has finished has a summary and no checkpoint.
        pending = [name for name in shots if _is_unfinished(folder / name) or not read_summary(folder / name)]
        shots = pending or shots
    for name in shots:
        stack.enter_context(locked_folder(folder / name))
        _check_folder(options, case.of_shot(name), folder / name)
    return folder, shots


def _is_unfinished(folder: Path) -> bool:
    return Checkpoint(folder / CHECKPOINT_FOLDER).exists()


def _check_folder(options: Namespace, case: Case, folder: Path) -> None:
    unfinished = _is_unfinished(folder)
    if options.resume and not unfinished:
        if read_summary(folder):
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
    refuse_conflicts(folder, possible_file_names(case.problem, options.command == "reconstruct"), case.inputs)


def _default_folder(options: Namespace, origin: str) -> Path:
    """Return the first unused of results/NAME, results/NAME-2, …; to resume or overwrite, this case's latest one."""
    name = options.case.resolve().parent.name if options.case.stem == "case" else options.case.stem
    numbered = {
        int(match[1] or 1): folder
        for folder in Path("results").glob("*")
        if (match := re.fullmatch(rf"{re.escape(name)}(?:-([1-9]\d*))?", folder.name))
    }
    if options.resume or options.overwrite:
        for number in sorted(numbered, reverse=True):
            if _belongs_to_case(numbered[number], origin, options.resume):
                return numbered[number]
    number = next(number for number in itertools.count(1) if number not in numbered)
    return Path("results") / (name if number == 1 else f"{name}-{number}")


def _belongs_to_case(folder: Path, origin: str, resume: bool) -> bool:
    runs = [folder, *(shot for shot in folder.glob("*") if shot.is_dir())]
    checkpoint_origins = [Checkpoint(run / CHECKPOINT_FOLDER).stored_origin() for run in runs if _is_unfinished(run)]
    origins = {*checkpoint_origins, *(summary.get("case") for run in runs if (summary := read_summary(run)))}
    # A checkpoint that does not name its case is safe to try, because it refuses another problem by itself.
    return origins == {origin} or (resume and bool(checkpoint_origins) and origins == {None})
