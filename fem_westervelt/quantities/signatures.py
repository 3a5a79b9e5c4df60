"""What `help` and `inspect.signature` show of the public classes and readers.

The annotation of a field is the type that it holds after validation. A signature has to show what a user may write,
which is wider: "20 mm" for a float, or a dict for a table. These signatures exist only at run time, so a type checker
does not see them.
"""

import functools
import inspect
import re
import types
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

_ATTRIBUTES_HEADING = "\n\nAttributes:\n"
_ATTRIBUTE_ENTRY = re.compile(r"^ {4}(\w[\w, ]*):.*(?:\n {8}.*)*", re.MULTILINE)
_WRITTEN_AS = {float: "float | str", Path: "str | Path", type(None): "None"}


class _Text(str):
    """A text that a signature prints without quotes."""

    def __repr__(self) -> str:
        return str(self)


def accepts[T](annotation: str) -> Callable[[T], T]:
    """Return a decorator that notes on a validator's function, or on a class, what a user may write for it."""

    def note(target: T) -> T:
        target._accepts = annotation  # type: ignore[attr-defined]
        return target

    return note


def _written_as(annotation: Any, metadata: Iterable[Any] = ()) -> str:
    """Return the annotation of what a user may write for a field with this type and these validators."""
    for source in (*(getattr(validator, "func", None) for validator in metadata), annotation):
        if noted := getattr(source, "_accepts", None):
            return noted
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return _written_as(arguments[0], arguments[1:])
    if origin in (typing.Union, types.UnionType):
        return " | ".join(map(_written_as, arguments))
    if origin is tuple:
        return f"Sequence[{_written_as(arguments[0])}]"
    if origin is dict:
        return f"dict[str, {_written_as(arguments[1])}]"
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return f"{annotation.__name__} | dict"
    return _WRITTEN_AS.get(annotation) or (origin or annotation).__name__


def keyword_parameters(fields: Mapping[str, FieldInfo], filled_in: Collection[str] = ()) -> list[inspect.Parameter]:
    """Return a keyword-only parameter for each field. Those that other keys may fill in get the default `...`."""
    parameters = []
    for key, field in fields.items():
        default: Any = {} if isinstance(field.default, BaseModel) else field.default
        if field.is_required():
            default = _Text("...") if key in filled_in else inspect.Parameter.empty
        annotation = _Text(_written_as(field.annotation, field.metadata))
        parameters.append(
            inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        )
    return parameters


def takes_keys[F: Callable[..., Any]](*tables: type[BaseModel], without: Collection[str] = ()) -> Callable[[F], F]:
    """Return a decorator that shows the fields of `tables` in a reader's signature, in place of its `**keys`."""

    def show(reader: F) -> F:
        signature = inspect.signature(reader)
        *named, _ = signature.parameters.values()
        left_out = {"file", *signature.parameters, *without}
        fields = {key: field for table in tables for key, field in table.model_fields.items() if key not in left_out}
        reader.__signature__ = signature.replace(parameters=named + keyword_parameters(fields))  # type: ignore[attr-defined]
        return reader

    return show


def with_inherited_attributes(docstring: str, inherited: str, hidden_keys: Collection[str]) -> str:
    """Return a docstring whose section "Attributes" also holds the entries of a base class's."""
    entries = _ATTRIBUTE_ENTRY.finditer(inspect.cleandoc(inherited).partition(_ATTRIBUTES_HEADING)[2])
    added = "\n".join(entry[0] for entry in entries if entry[1] not in hidden_keys)
    if not added:
        return docstring
    docstring = inspect.cleandoc(docstring)
    return docstring + ("\n" if _ATTRIBUTES_HEADING in docstring else _ATTRIBUTES_HEADING) + added


class ShortHelp(type):
    """A metaclass that hides the machinery of pydantic and of dataclasses from `help`, which lists what `dir` returns.

    What remains are the public methods and properties that the class has from this package or from a user, except
    for those that it lists in `internal_members`.
    """

    def __dir__(cls) -> list[str]:
        shown = (types.FunctionType, classmethod, staticmethod, property, functools.cached_property)
        return sorted(
            {
                name
                for base in cls.__mro__
                if isinstance(base, ShortHelp)
                for name, member in vars(base).items()
                if isinstance(member, shown) and (name == "__call__" or not name.startswith("_"))
            }
            - set(getattr(cls, "internal_members", ()))
        )
