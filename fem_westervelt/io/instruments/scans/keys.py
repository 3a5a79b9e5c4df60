"""The keys that say how to read the file of a hydrophone's scan."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainValidator

from ....errors import InputError, suggest_known
from ....quantities.signatures import accepts
from ....quantities.units import Frequency
from ...tables.scan_headings import AMPLITUDE_STAND_INS, RECORD_COLUMNS
from ...tables.scan_table import Choice
from ..trace_file import TraceFile

_COLUMN_KEYS = (
    "amplitude", "phase", "harmonic_2", "intensity", "peak_positive", "peak_negative",
    *(key for key in AMPLITUDE_STAND_INS if key != "pressure"), *RECORD_COLUMNS,
)  # fmt: skip


def _parse_choice(key: str, choice: Any) -> Choice:
    if isinstance(choice, float):  # This is a heading like 40.0, from which the shell has removed the quotes.
        return str(choice)
    if isinstance(choice, bool) or not isinstance(choice, str | int) or not choice:
        raise InputError(f".{key}: must be a column's heading, or its number from 1, not {choice!r:.40}.")
    return choice


@accepts("Sequence[str | int] | dict[str, str | int]")
def _parse_axes(given: Any) -> dict[str, Choice]:
    if isinstance(given, list | tuple) and len(given) <= 3:
        given = dict(zip("xyz", given, strict=False))
    if not isinstance(given, dict) or not given or not given.keys() <= set("xyz"):
        raise InputError(
            'must name the columns along the mesh\'s x, y and z, like ["z", "x", "y"] or { y = "Position" }; '
            f"not {given!r:.40}."
        )
    return {axis: _parse_choice(axis, choice) for axis, choice in given.items()}


@accepts("dict[str, str | int]")
def _parse_columns(given: Any) -> dict[str, Choice]:
    if not isinstance(given, dict):
        raise InputError(f'must be a table, like {{ peak_negative = "PNP" }}, not {given!r:.40}.')
    for key in given:
        if key in ("x", "y", "z"):
            raise InputError(f".{key}: coordinates have a key of their own; write axes.{key}.")
        if key not in _COLUMN_KEYS and not re.fullmatch(r"harmonic_[1-9]\d?", str(key)):
            raise InputError(f".{key}: unknown key. {suggest_known(str(key), _COLUMN_KEYS)}")
    return {"amplitude" if key == "harmonic_1" else key: _parse_choice(key, choice) for key, choice in given.items()}


class HydrophoneScanFile(TraceFile):
    """The file of a scan, and how to read it and its traces. docs/reference/scan-files.md explains each key."""

    axes: Annotated[dict[str, Choice], PlainValidator(_parse_axes)] | None = None
    columns: Annotated[dict[str, Choice], PlainValidator(_parse_columns)] | None = None
    folder: Path | None = None
    length_unit: str | None = None
    phase_unit: str | None = None
    frequency: Frequency | None = None

    def refuse(self, keys: tuple[str, ...], reason: str) -> None:
        """Raise an `InputError` if any of the keys was given."""
        for key in keys:
            if key in self.model_fields_set and getattr(self, key) is not None:
                raise InputError(f"{reason}; remove {key}.")
