"""The facts that `inspect` found, as lines of text with their units."""

from collections.abc import Iterator
from typing import Any

from ..quantities.prefixes import format_with_prefix

_DIGITS = 9
_PREFIXED_UNITS = {
    **dict.fromkeys(["start", "interval", "end", "step", "times"], "s"),
    **dict.fromkeys(["corners", "extent", "spacing", "peak_position"], "m"),
    **dict.fromkeys(["frequency", "frequencies", "attenuation_frequency"], "Hz"),
    "pressures": "Pa",
    "sensitivity": "V/Pa",
}
_PLAIN_UNITS = {
    "sound_speed": "m/s",
    "density": "kg/m³",
    "diffusivity": "m²/s",
    "attenuation": "Np/m",
    "temperature": "°C",
}
_IN_UNIT_OF_FILE = ("min", "max", "peak", "first")
_TITLES = {"scans": "scan", "media": "medium"}  # These facts hold a table for each name.


def describe_facts(facts: dict[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in facts.items():
        if key == "commands":
            yield from ("commands:", *(f"    {command}" for command in value))
        elif key == "uncertain" and value:
            yield "uncertain, in SI units:"
            yield from (f"    {path} = {mean:.{_DIGITS}g} ± {std:.3g}" for path, (mean, std) in value.items())
        elif key in _TITLES:
            for name, table in value.items():
                yield f"{name}:" if name == _TITLES[key] else f"{_TITLES[key]} {name}:"
                yield from describe_facts(table, "    ")
        elif key != "warnings":
            yield f"{indent + key + ':':<27}{_as_text(value, key, _unit_of(key, facts))}"
    yield from (f"warning: {warning}" for warning in facts.get("warnings", ()))


def _unit_of(key: str, facts: dict[str, Any]) -> str:
    """Return the unit of a fact, if it takes an SI prefix."""
    if facts.get("kind") == "curve" and key in ("first", "last"):
        return "m"
    return facts.get("unit", "") if key in _IN_UNIT_OF_FILE else _PREFIXED_UNITS.get(key, "")


def _as_text(value: Any, key: str, unit: str) -> str:
    if isinstance(value, list | tuple) and value:
        entries = [_as_text(entry, key, unit) for entry in value]
        return ", ".join(f"({text})" for text in entries) if isinstance(value[0], list) else ", ".join(entries)
    if isinstance(value, dict) and value:
        return "; ".join(f"{name} = {entry}" for name, entry in value.items())
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value or "none")
    if unit:
        return format_with_prefix(value, unit, _DIGITS)
    return f"{value:.{_DIGITS}g} {_PLAIN_UNITS.get(key, '')}".rstrip() if isinstance(value, float) else str(value)
