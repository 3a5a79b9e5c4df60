"""Which files in a folder are ours. A run replaces only those that an earlier one wrote and listed."""

import contextlib
import json
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from .archive import NAME as ARCHIVE
from .files import SUMMARY

PICTURES = (
    "nonlinearity.png",
    "fit.png",
    "waveform.png",
    "convergence.png",
    "traces.png",
    "curves.png",
    "field.png",
    "maps.png",
    "power.png",
    "field.gif",
    "pictures.txt",
)
JOURNAL = ".fem-westervelt-journal"  # lists the files while they are exchanged, lest a killed run orphan them


def earlier_summary(folder: Path) -> dict[str, Any] | None:
    """None unless a run of ours wrote it."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        facts = json.loads((folder / SUMMARY).read_text())
        if facts["versions"]["fem_westervelt"] and isinstance(facts["files"], list):
            return dict(facts)
    return None


def is_good(facts: dict[str, Any] | None) -> bool:
    """Whether a summary is of a run that reached its end."""
    return facts is not None and bool(facts.get("complete") or facts.get("converged"))


def listed(folder: Path) -> set[str]:
    """The paths, relative to the folder, of our files that are there."""
    names = []
    with contextlib.suppress(OSError, ValueError, TypeError):
        names += json.loads((folder / JOURNAL).read_text())
    if (facts := earlier_summary(folder)) is not None:
        paths = facts.get("paths")
        names += [SUMMARY, *(paths if isinstance(paths, list) else _without_paths(folder, facts))]
    return {name for name in names if isinstance(name, str) and _is_file_within(folder, name)}


def _is_file_within(folder: Path, name: str) -> bool:
    """A link is the user's, and so is what lies behind it."""
    parts = PurePosixPath(name).parts
    if not parts or parts[0] == "/" or ".." in parts or "\0" in name:
        return False
    return (folder / name).is_file() and not any(
        folder.joinpath(*parts[: n + 1]).is_symlink() for n in range(len(parts))
    )


def _without_paths(folder: Path, facts: dict[str, Any]) -> list[str]:
    """A summary without `paths` names only the top level, so the rest is taken from the archive."""
    names = [*facts["files"], *PICTURES]
    with contextlib.suppress(Exception), np.load(folder / ARCHIVE) as archive:  # if it is damaged, they are not ours
        items = json.loads(str(archive["layout"]))["result"]["items"]
        for key, inner in (("fits", "fit"), ("noisy", "noisy")):
            names += [f"{inner}/{name}.csv" for name in items.get(key, {"items": {}})["items"]]
        if items.get("field"):
            count = len(archive[items["field"]["items"]["snapshot_times"]["array"]])
            names += [f"snapshots/{number:05d}.vtu" for number in range(count)]
    return names


def obstacle(folder: Path, name: str, ours: set[str]) -> str | None:
    """What stands in the way of writing a file, that is not ours."""
    for parent in PurePosixPath(name).parents[:-1]:
        if (folder / parent).is_symlink() or (folder / parent).is_file():
            return str(parent)
    return name if name not in ours and (folder / name).exists(follow_symlinks=False) else None
