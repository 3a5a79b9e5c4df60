"""Reaching into a description by a dotted path, like `hydrophone.far.position.0`."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..errors import InputError
from ..quantities.description import Description
from ..quantities.functions import Function
from ..quantities.trace import Trace
from ..quantities.uncertain import Uncertain, like


def _parts(value: Any) -> Mapping[str, Any]:
    """A recording's keys stand beside a hydrophone's own, as in a case file."""
    if isinstance(value, Description):
        parts = {key: part for key, part in value if key != "shot"}
        return parts | (dict(_parts(parts.pop("data"))) if isinstance(parts.get("data"), Trace) else {})
    if isinstance(value, Function):
        return _parts(value.evaluate)
    if isinstance(value, Trace):
        return value.conversion.adjustable() if value.conversion else {"delay": 0.0, "gain": 1.0, "calibration": 1.0}
    if isinstance(value, tuple):
        return {str(place): part for place, part in enumerate(value)}
    return value if isinstance(value, dict) else {}


def uncertain_within(value: Any, path: str = "") -> Iterator[tuple[str, Uncertain]]:
    if isinstance(value, Uncertain):
        yield path, value
    for key, part in _parts(value).items():
        if key != "data":
            yield from uncertain_within(part, f"{path}.{key}" if path else key)


def _first(path: str, keys: Mapping[str, Any]) -> tuple[str, str]:
    """The key that a path starts with, and the rest. A name may hold dots."""
    key = max((key for key in keys if f"{path}.".startswith(f"{key}.")), key=len, default=path.partition(".")[0])
    return key, path[len(key) + 1 :]


def value_at(value: Any, path: str) -> Any:
    key, rest = _first(path, parts := _parts(value))
    return value_at(parts[key], rest) if rest else parts[key]


def with_values(value: Any, changes: Mapping[str, Any], stay_uncertain: bool = True) -> Any:
    """A validated copy with the values at these paths changed. Numbers that were uncertain stay so."""
    if "" in changes:
        return like(value, changes[""]) if stay_uncertain else changes[""]
    parts, grouped = _parts(value), {}  # type: ignore[var-annotated]
    for path, number in changes.items():
        key, rest = _first(path, parts)
        grouped.setdefault(key, {})[rest] = number
    new = {key: with_values(parts[key], inner, stay_uncertain) for key, inner in grouped.items()}
    if not new:
        return value
    if isinstance(value, Description):
        of_data = {key: new.pop(key) for key in list(new) if key not in type(value).model_fields}
        return value.replace(**new, **({"data": dict(value)["data"].reconverted(**of_data)} if of_data else {}))
    if isinstance(value, Function):
        return Function(with_values(value.evaluate, changes, stay_uncertain), value.names)
    if isinstance(value, Trace):
        return value.reconverted(**new)
    return tuple({**parts, **new}.values()) if isinstance(value, tuple) else value | new


def without_uncertainty[T](description: T) -> T:
    """Return a copy in which every uncertain quantity is its plain value."""
    return with_values(description, {path: float(value) for path, value in uncertain_within(description)}, False)


def flattened(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) and value else {prefix + key: value}
    return flat


def assigned(table: Any, dotted: str, value: Any) -> dict[str, Any]:
    """A copy of a table, or of a description as a table, with one key set; None removes it."""
    if isinstance(table, Description):
        table = table.stated()
    if not isinstance(table, dict):
        raise InputError(f".{dotted}: stands under a value, not a table; set that value whole.")
    key, rest = _first(dotted, table)
    if rest:
        inner = table.get(key, {})
        if isinstance(inner, str) and key in ("data", "calibration", "drive"):
            inner = {"file": inner}
        return table | {key: assigned(inner, rest, value)}
    return table | {key: value} if value is not None else {name: own for name, own in table.items() if name != key}
