"""Setting one key of a case by its dotted name."""

import tomllib
from typing import Any

from ...errors import InputError
from ...physics.paths import FILE_SHORTHAND_KEYS


def parse_assignment(text: str) -> tuple[str, Any]:
    """Return the key and the value of KEY=VALUE. The value is read as TOML, or else as text. An empty one is None."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f"--set {text:.60}: write it as KEY=VALUE, like time.steps=800.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"] if value else None
    except (ValueError, RecursionError):
        if value.startswith("[") and value.endswith("]") and "[" not in value[1:]:
            # This is a list from whose items the shell has removed the quotes.
            return key, [parse_assignment(f"item={item}")[1] for item in value[1:-1].split(",")]
        return key, value


def set_key(keys: dict[str, Any], dotted: str, value: Any) -> None:
    """Set a dotted key of nested tables in place, creating tables as needed. None removes the key."""
    *tables, last = dotted.split(".")
    for name in tables:
        if isinstance(keys.get(name), str) and name in FILE_SHORTHAND_KEYS:
            keys[name] = {"file": keys[name]}
        keys = keys.setdefault(name, {})
        if not isinstance(keys, dict):
            raise InputError(f"{dotted}: '{name}' is a value, not a table; set it whole.")
    if value is not None:
        keys[last] = value
    elif keys.pop(last, None) is None:
        raise InputError(f"{dotted}: an empty value removes a key, but the case has no such key.")
