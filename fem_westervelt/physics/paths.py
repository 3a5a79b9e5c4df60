"""Reading and changing the values of a description by dotted paths, such as `hydrophone.far.position.0`.

A path continues into a tuple by an index, and into a trace by a key of its `Conversion`. As in a case file, the keys
of a hydrophone's `data` stand directly under the hydrophone: `hydrophone.far.gain`.
"""

import numbers
from collections.abc import Container, Iterator, Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..quantities.description import Description
from ..quantities.functions import Function
from ..quantities.hydrophone_scan import HydrophoneScan
from ..quantities.trace import Trace
from ..quantities.uncertain import Uncertain, with_std_of
from .medium import COEFFICIENT_KEYS

# Under these keys, a bare file name is short for the table {file = name}.
FILE_SHORTHAND_KEYS = ("data", "calibration", "drive", "scan", "array")


def _children(value: Any) -> Mapping[str, Any]:
    """Return the values one level below `value`, by their keys in a path."""
    if isinstance(value, Description):
        children = {key: child for key, child in value if key != "shot"}
        if isinstance(children.get("data"), Trace):
            children.update(_children(children.pop("data")))
        if isinstance(scan := children.get("scan"), HydrophoneScan) and scan.has_data:
            children.update(scan.adjustable)
        return children
    if isinstance(value, Function):
        return _children(value.evaluate)
    if isinstance(value, Trace):
        return value.conversion.adjustable() if value.conversion else {"delay": 0.0, "gain": 1.0, "calibration": 1.0}
    if isinstance(value, tuple):
        return {str(index): child for index, child in enumerate(value)}
    return value if isinstance(value, dict) else {}


def _split_first_key(path: str, keys: Container[str]) -> tuple[str, str]:
    """Return the first key of a path, and the rest. A name may contain dots, so the longest of `keys` is preferred."""
    key = path
    while key not in keys and "." in key:
        key = key.rpartition(".")[0]
    return key, path[len(key) + 1 :]


class FieldLocation(NamedTuple):
    """The field to which a path leads.

    Attributes:
        description: The innermost description on the path.
        field: The name of its field.
        subpath: What remains of the path within that field, such as the index of a coordinate. It may be empty.
    """

    description: Description
    field: str
    subpath: str


def locate_field(description: Description, path: str) -> FieldLocation:
    """Follow a path to the last field that it names. A key that is no field belongs to the trace in `data`."""
    field, _, subpath = path.partition(".")
    if field not in type(description).model_fields:
        return FieldLocation(description, "data", path)
    value, rest = getattr(description, field), subpath
    if isinstance(value, dict):
        name, rest = _split_first_key(subpath, value)
        value = value.get(name)
    if isinstance(value, Description) and rest:
        return locate_field(value, rest)
    return FieldLocation(description, field, subpath)


def find_uncertain(value: Any, path: str = "") -> Iterator[tuple[str, Uncertain]]:
    """Yield each uncertain number within `value` with its path, which continues the given one."""
    if isinstance(value, Uncertain):
        yield path, value
    for key, child in _children(value).items():
        if key != "data":
            yield from find_uncertain(child, f"{path}.{key}" if path else key)


def value_at(value: Any, path: str) -> Any:
    children = _children(value)
    key, rest = _split_first_key(path, children)
    return value_at(children[key], rest) if rest else children[key]


def with_values(value: Any, changes: Mapping[str, Any], keep_uncertainty: bool = True) -> Any:
    """Return a validated copy with new values at the given paths. By default each keeps its standard deviation."""
    if not changes:
        return value
    if "" in changes:
        is_number = isinstance(changes[""], numbers.Real)
        whole = with_std_of(value, changes[""]) if keep_uncertainty and is_number else changes[""]
        return with_values(whole, {path: new for path, new in changes.items() if path}, keep_uncertainty)
    children = _children(value)
    changes_by_child: dict[str, dict[str, Any]] = {}
    for path, new_value in changes.items():
        key, rest = _split_first_key(path, children)
        changes_by_child.setdefault(key, {})[rest] = new_value
    changed = {key: with_values(children[key], inner, keep_uncertainty) for key, inner in changes_by_child.items()}
    if isinstance(value, Description):
        conversion = {key: changed.pop(key) for key in list(changed) if key not in type(value).model_fields}
        if conversion:
            key = "data" if dict(value)["data"] else "scan"
            changed[key] = dict(value)[key].reconverted(**conversion)
        return value.replace(**changed)
    if isinstance(value, Function):
        return Function(with_values(value.evaluate, changes, keep_uncertainty), value.names)
    if isinstance(value, Trace):
        return value.reconverted(**changed)
    return tuple({**children, **changed}.values()) if isinstance(value, tuple) else value | changed


def without_uncertainty[T](description: T) -> T:
    """Return a copy in which every uncertain quantity is its plain value."""
    plain_values = {path: float(value) for path, value in find_uncertain(description)}
    return with_values(description, plain_values, keep_uncertainty=False)


def flatten_tables(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the values of nested tables by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        if isinstance(value, dict) and value:
            flat |= flatten_tables(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def with_key(table: Any, path: str, value: Any) -> dict[str, Any]:
    """Return an unvalidated copy of a table or a description, as a table with one key set. None removes the key."""
    if isinstance(table, Description):
        table = table.stated()
    if not isinstance(table, dict):
        raise InputError(f".{path}: stands under a value, not a table; set that value whole.")
    key, rest = _split_first_key(path, table)
    if rest:
        inner = table.get(key, {})
        if isinstance(inner, str) and key in FILE_SHORTHAND_KEYS:
            inner = {"file": inner}
        elif key in COEFFICIENT_KEYS and not isinstance(inner, dict | Description):
            inner = {}  # An image or an unknown map takes the place of the value.
        return table | {key: with_key(inner, rest, value)}
    if value is None:
        return {name: entry for name, entry in table.items() if name != key}
    return table | {key: value}
