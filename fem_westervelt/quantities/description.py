"""The base class of every description: an immutable, validated table of keys whose errors name the key at fault.

A validator of a whole table starts its message with ".key: ". The keys of the enclosing tables are put in front.
"""

import inspect
import numbers
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from ..errors import InputError, suggest_known
from .signatures import ShortHelp, accepts, keyword_parameters, with_inherited_attributes
from .uncertain import Uncertain


def as_input_error(error: ValidationError, prefix: str = "") -> InputError:
    """Return the first of pydantic's errors as a message that starts with the dotted key, under `prefix` if given."""
    first = error.errors()[0]
    keys = [part for part in first["loc"] if isinstance(part, str)]
    key = ".".join([prefix, *keys] if prefix else keys)
    if first["type"] == "missing":
        message = "is missing; add it."
    elif first["type"] == "value_error":
        message = str(first["ctx"]["error"])
    elif first["type"] in ("model_type", "dict_type"):
        message = f"must be a table of keys, not {first['input']!r:.60}."
    else:
        message = f"{first['msg'].replace('Input should', 'must')}, not {first['input']!r:.60}."
    if message.startswith("."):
        return InputError((key + message).lstrip("."))
    return InputError(f"{key}: {message}" if key else message)


if typing.TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _DescriptionType(ShortHelp, ModelMetaclass):
    """The metaclass of descriptions, which gives their constructors our errors and a signature."""

    def __call__(cls, *arguments: Any, **keys: Any) -> Any:
        if arguments:
            raise TypeError(f"{cls.__name__} takes its keys by name: {', '.join(cls.__signature__.parameters)}.")
        try:  # Only the outermost constructor runs this, and there the whole dotted key is known.
            return super().__call__(**keys)
        except ValidationError as error:
            raise as_input_error(error) from None

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        fields = {
            key: field for key, field in (cls.model_fields | cls.other_keys).items() if key not in cls.hidden_keys
        }
        return inspect.Signature(keyword_parameters(fields, cls.filled_in_keys))

    @__signature__.setter
    def __signature__(cls, signature: Any) -> None:
        """Ignore the signature that pydantic assigns when it builds the class."""


class Description(BaseModel, metaclass=_DescriptionType):
    """An immutable, validated table of a case file. A nested description may be given as a dictionary."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False, defer_build=True
    )

    # These keys are accepted although they are not fields, because a validator consumes them. Each has a `FieldInfo`.
    other_keys: typing.ClassVar[Mapping[str, Any]] = {}
    # These fields have no default, but may be left out where another key supplies them.
    filled_in_keys: typing.ClassVar[tuple[str, ...]] = ()
    # These fields are not for a user to give, so the signature and the docstring leave them out.
    hidden_keys: typing.ClassVar[tuple[str, ...]] = ()
    # Only these fields may have a ±. None allows it in all.
    uncertain_keys: typing.ClassVar[tuple[str, ...] | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__doc__:  # `help` shows no docstring of a base class, so its keys are repeated.
            cls.__doc__ = with_inherited_attributes(cls.__doc__, cls.__mro__[1].__doc__ or "", cls.hidden_keys)

    def __dir__(self) -> list[str]:
        return [*type(self).model_fields, *dir(type(self))]

    def __str__(self) -> str:
        return repr(self)

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        return ((key, value) for key, value in self if key in self.model_fields_set)

    @model_validator(mode="after")
    def _check_uncertain_keys(self) -> typing.Self:
        if self.uncertain_keys is None:
            return self
        for key, value in self:
            entries = value if isinstance(value, tuple) else (value,)
            if key not in self.uncertain_keys and any(isinstance(entry, Uncertain) for entry in entries):
                raise InputError(f".{key}: cannot be fitted, so its uncertainty would be lost; remove the ±.")
        return self

    @model_validator(mode="before")
    @classmethod
    def _check_keys_are_known(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        for key in keys:
            if key not in cls.model_fields and key not in cls.other_keys:
                raise InputError(
                    f".{key}: unknown key. {suggest_known(str(key), [*cls.model_fields, *cls.other_keys])}"
                )
        return keys

    def replace(self, **changes: Any) -> typing.Self:
        """Return a validated copy with some keys changed."""
        return type(self)(**(self.stated() | changes))

    def stated(self) -> dict[str, Any]:
        """Return the keys that were set, with their values. Passing them to the class gives this description again."""
        return {key: getattr(self, key) for key in self.model_fields_set}

    def _refuse(self, keys: typing.Iterable[str], reason: str) -> None:
        """Raise an `InputError` if any of the keys was given a value."""
        for key in keys:
            if key in self.model_fields_set and getattr(self, key) is not None:
                raise InputError(f".{key}: {reason}")


def one_of(*words: str) -> BeforeValidator:
    """Return a validator that accepts these words, ignoring case and surrounding spaces."""

    @accepts(f"Literal{list(words)}")
    def check(word: Any) -> str:
        if not isinstance(word, str) or word.strip().lower() not in words:
            raise InputError(f"'{word}' is unknown. {suggest_known(str(word), words)}")
        return word.strip().lower()

    return BeforeValidator(check)


def whole_number(least: int, most: float) -> Callable[[Any], int]:
    """Return a check that accepts whole numbers in a closed range, also when they are written as floats like 1e3."""

    def check(value: Any) -> int:
        is_number = hasattr(value, "__float__") and not isinstance(value, bool)
        if not is_number or not least <= value <= most or value != int(value):
            raise InputError(f"must be a whole number from {least} to {most:,.0f}, not {value!r:.40}.")
        return int(value)

    return check


@accepts("str | int")
def as_name(given: Any) -> Any:
    """Return the name for which a whole number stands, as a mesh's tag 2 is named "2". Anything else is kept."""
    return str(given) if isinstance(given, numbers.Integral) and not isinstance(given, bool) else given


def _increasing(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise InputError(f"must be [low, high] with low < high, not {list(pair)}.")
    return pair


Name = Annotated[str, BeforeValidator(as_name)]
Increasing = AfterValidator(_increasing)
Count = Annotated[int, BeforeValidator(whole_number(1, 1e8))]
