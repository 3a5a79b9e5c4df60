"""The base of every description: frozen, validated, and with errors that name the key."""

import typing
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from ..errors import InputError, choices
from .uncertain import Uncertain


def explain(error: ValidationError, prefix: str = "") -> InputError:
    """The first complaint as one message that starts with the dotted key."""
    first = error.errors()[0]
    key = ".".join([*filter(None, [prefix]), *(part for part in first["loc"] if isinstance(part, str))])
    if first["type"] == "missing":
        message = "is missing; add it."
    elif first["type"] == "value_error":
        message = str(first["ctx"]["error"])
    elif first["type"] in ("model_type", "dict_type"):
        message = f"must be a table of keys, not {first['input']!r:.60}."
    else:
        message = f"{first['msg'].replace('Input should', 'must')}, not {first['input']!r:.60}."
    if message.startswith("."):  # a validator of the whole table names the key within it
        return InputError((key + message).lstrip("."))
    return InputError(f"{key}: {message}" if key else message)


if typing.TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _Explaining(ModelMetaclass):
    def __call__(cls, *arguments: Any, **keys: Any) -> Any:
        try:
            return super().__call__(*arguments, **keys)
        except ValidationError as error:
            raise explain(error) from None


class Description(BaseModel, metaclass=_Explaining):
    """A table of a case file. Nested descriptions may be given as dictionaries."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False, defer_build=True
    )

    other_keys: typing.ClassVar[tuple[str, ...]] = ()  # that a validator takes in
    uncertain_keys: typing.ClassVar[tuple[str, ...] | None] = None  # those that may have a ±; None allows all

    @model_validator(mode="after")
    def _no_uncertainty_is_dropped(self) -> typing.Self:
        for key, value in self if self.uncertain_keys is not None else ():
            parts = value if isinstance(value, tuple) else (value,)
            if key not in (self.uncertain_keys or ()) and any(isinstance(part, Uncertain) for part in parts):
                raise InputError(f".{key}: cannot be fitted, so its uncertainty would be lost; remove the ±.")
        return self

    @model_validator(mode="before")
    @classmethod
    def _know_every_key(cls, keys: Any) -> Any:
        for key in keys if isinstance(keys, dict) else ():
            if key not in cls.model_fields and key not in cls.other_keys:
                raise InputError(f".{key}: unknown key. {choices(str(key), [*cls.model_fields, *cls.other_keys])}")
        return keys

    def replace(self, **changes: Any) -> typing.Self:
        """A validated copy with some keys changed."""
        return type(self)(**(self.stated() | changes))

    def stated(self) -> dict[str, Any]:
        """The keys that would give this description again."""
        return {key: getattr(self, key) for key in self.model_fields_set}

    def _refuse(self, keys: typing.Iterable[str], reason: str) -> None:
        for key in keys:
            if key in self.model_fields_set and getattr(self, key) is not None:
                raise InputError(f".{key}: {reason}")


def one_of(*words: str) -> BeforeValidator:
    def check(word: Any) -> str:
        if not isinstance(word, str) or word.strip().lower() not in words:
            raise InputError(f"'{word}' is unknown. {choices(str(word), words)}")
        return word.strip().lower()

    return BeforeValidator(check)


def whole_number(least: int, most: float) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        is_number = hasattr(value, "__float__") and not isinstance(value, bool)
        if not is_number or not least <= value <= most or value != int(value):
            raise InputError(f"must be a whole number from {least} to {most:,.0f}, not {value!r:.40}.")
        return int(value)

    return check


def _increasing(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise InputError(f"must be [low, high] with low < high, not {list(pair)}.")
    return pair


Increasing = AfterValidator(_increasing)
Count = Annotated[int, BeforeValidator(whole_number(1, 1e8))]
