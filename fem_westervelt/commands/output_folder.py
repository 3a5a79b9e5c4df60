"""Choosing a run's folder, and refusing it before the long work if anything there would be lost."""

import contextlib
import itertools
import logging
import re
from argparse import Namespace
from pathlib import Path

from ..errors import InputError
from ..io.cases.case import Case
from ..io.results.checkpoint import Checkpoint
from ..io.results.files import possible_names
from ..io.results.folder import claimed, refuse_earlier_results, refuse_obstacles
from ..io.results.manifest import earlier_summary

log = logging.getLogger("fem_westervelt")

CHECKPOINT = "checkpoint"


def claim_output_folder(options: Namespace, case: Case, stack: contextlib.ExitStack) -> tuple[Path, list[str]]:
    """The folder, and the shots that are still to be simulated into folders within it; [""] if it takes the result."""
    top = options.out or _default_folder(options, case.origin)
    stack.enter_context(claimed(top))
    if options.command == "reconstruct" or not case.problem.shot:
        _check(options, case, top)
        return top, [""]
    shots = list(case.problem.shot)
    if options.resume:  # a shot that has ended has no checkpoint left
        shots = [name for name in shots if _is_unfinished(top / name) or not earlier_summary(top / name)] or shots
    for name in shots:
        stack.enter_context(claimed(top / name))
        _check(options, case.of_shot(name), top / name)
    return top, shots


def _is_unfinished(folder: Path) -> bool:
    return Checkpoint(folder / CHECKPOINT).exists()


def _check(options: Namespace, case: Case, folder: Path) -> None:
    unfinished = _is_unfinished(folder)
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
        runs = [folder, *(inner for inner in folder.glob("*") if inner.is_dir())]  # each shot has its own
        unfinished = [Checkpoint(own / CHECKPOINT).stored_origin() for own in runs if _is_unfinished(own)]
        origins = {*unfinished, *(facts.get("case") for own in runs if (facts := earlier_summary(own)))}
        # A checkpoint that does not name its case refuses another one by itself.
        if origins == {origin} or (options.resume and unfinished and origins == {None}):
            return folder
    number = next(number for number in itertools.count(1) if number not in numbered)
    return Path("results") / (name if number == 1 else f"{name}-{number}")
