"""The manifest of an output folder: the files that earlier runs wrote, as their summary lists them.

A run may replace those. Any other file is the user's, and is left alone.
"""

import contextlib
import json
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from .archive import ARCHIVE
from .files import SUMMARY

PICTURE_NAMES = (
    "nonlinearity.png",
    "map.png",
    "fit.png",
    "waveform.png",
    "face.png",
    "response.png",
    "convergence.png",
    "traces.png",
    "curves.png",
    "scans.png",
    "field.png",
    "maps.png",
    "power.png",
    "field.gif",
    "pictures.txt",
)
# This file stands in for the manifest while files are being replaced, so that a killed run leaves none unlisted.
JOURNAL = ".fem-westervelt-journal"


def read_summary(folder: Path) -> dict[str, Any] | None:
    """Return the contents of the folder's summary.json, or None if it has none that this program wrote."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        summary = json.loads((folder / SUMMARY).read_text())
        if summary["versions"]["fem_westervelt"] and isinstance(summary["files"], list):
            return dict(summary)
    return None


def is_finished(summary: dict[str, Any] | None) -> bool:
    """Return whether a summary is that of a complete simulation or a converged reconstruction."""
    return summary is not None and bool(summary.get("complete") or summary.get("converged"))


def read_manifest(folder: Path) -> set[str]:
    """Return the relative paths of the listed files that still exist, the summary included."""
    names = []
    with contextlib.suppress(OSError, ValueError, TypeError):
        names += json.loads((folder / JOURNAL).read_text())
    if (summary := read_summary(folder)) is not None:
        paths = summary.get("paths")
        names += [SUMMARY, *(paths if isinstance(paths, list) else _inferred_paths(folder, summary))]
    return {name for name in names if isinstance(name, str) and _is_file_within(folder, name)}


def _is_file_within(folder: Path, name: str) -> bool:
    """Return whether a path leads to a file in the folder without a symbolic link, which would be the user's."""
    parts = PurePosixPath(name).parts
    if not parts or parts[0] == "/" or ".." in parts or "\0" in name:
        return False
    along_path = (folder.joinpath(*parts[: depth + 1]) for depth in range(len(parts)))
    return (folder / name).is_file() and not any(path.is_symlink() for path in along_path)


def _inferred_paths(folder: Path, summary: dict[str, Any]) -> list[str]:
    """Return the manifest for a summary without "paths". It lists only the top level, so the archive gives the rest."""
    names = [*summary["files"], *PICTURE_NAMES]
    # If the archive is damaged, the files in subfolders count as the user's.
    with contextlib.suppress(Exception), np.load(folder / ARCHIVE) as archive:
        items = json.loads(str(archive["layout"]))["result"]["items"]
        for key, subfolder in (("fits", "fit"), ("noisy", "noisy")):
            names += [f"{subfolder}/{name}.csv" for name in items.get(key, {"items": {}})["items"]]
        if items.get("field"):
            count = len(archive[items["field"]["items"]["snapshot_times"]["array"]])
            names += [f"snapshots/{number:05d}.vtu" for number in range(count)]
    return names


def find_conflict(folder: Path, name: str, replaceable: set[str]) -> str | None:
    """Return the path of a user's file or link that prevents writing the file `name`, or None if there is none."""
    for parent in PurePosixPath(name).parents[:-1]:
        if (folder / parent).is_symlink() or (folder / parent).is_file():
            return str(parent)
    return name if name not in replaceable and (folder / name).exists(follow_symlinks=False) else None
