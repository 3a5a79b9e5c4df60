"""Merging warnings of one kind, such as those about each point of a scan, into one."""

import itertools
import re
from collections.abc import Iterable

_MAX_UNGROUPED = 3  # So many warnings of a kind are still easy to read, and each keeps its figures.
_MAX_LISTED_NAMES = 4
_MAX_LISTED_RANGES = 8

# A warning is about a file that it begins with, or about the sensors and shots whose keys it holds.
_SUBJECT = re.compile(
    r"^[^:]+\.\w{1,8}(?=: )|\b(?:shot\.[\w-]+\.)?(?:hydrophone|curve)\.[\w@-]+(?:\.\d\w*)*|\bshot\.[\w-]+"
)
_FIGURE = re.compile(r"(?<![\w.])[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def grouped(warnings: Iterable[str]) -> list[str]:
    """Return the warnings in their order, with those of one kind replaced by the worst, their count and their subjects.

    Warnings are of one kind if they differ only in their figures, and in the sensors, shots or file that they name.
    The worst has the largest first figure in magnitude, so a warning should begin with the size of its fault.
    """
    kinds: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        kind = _FIGURE.sub("#", _SUBJECT.sub("@", warning)) if _SUBJECT.search(warning) else warning
        kinds.setdefault(kind, []).append(warning)
    return [text for alike in kinds.values() for text in (alike if len(alike) <= _MAX_UNGROUPED else [_merged(alike)])]


def _merged(alike: list[str]) -> str:
    severities = list(map(_severity, alike))
    worst = alike[severities.index(max(severities))]
    subjects = listed(subject for warning in alike for subject in _SUBJECT.findall(warning))
    rank = "the worst" if len(set(severities)) > 1 else "one"
    return f"{worst} This is {rank} of {len(alike)} such warnings, about {subjects}."


def _severity(warning: str) -> float:
    figure = _FIGURE.search(_SUBJECT.sub("@", warning))
    return abs(float(figure[0])) if figure else 0.0


def listed(names: Iterable[str]) -> str:
    """Return the first few names and the count of the rest. The points of a scan become one, like "needle@0–19,22"."""
    indices_of: dict[str, list[int]] = {}
    for name in dict.fromkeys(names):
        point = re.fullmatch(r"(.*)@(\d+)", name)
        indices_of.setdefault(point[1] if point else name, []).extend([int(point[2])] if point else [])
    entries = [f"{name}@{_ranges(indices)}" if indices else name for name, indices in indices_of.items()]
    shown = ", ".join(entries[:_MAX_LISTED_NAMES])
    return f"{shown} and {len(entries) - _MAX_LISTED_NAMES} more" if len(entries) > _MAX_LISTED_NAMES else shown


def _ranges(indices: list[int]) -> str:
    runs = [
        [index for _, index in run]
        for _, run in itertools.groupby(enumerate(sorted(indices)), key=lambda pair: pair[1] - pair[0])
    ]
    ranges = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ",".join(ranges[:_MAX_LISTED_RANGES]) + (",…" if len(ranges) > _MAX_LISTED_RANGES else "")
