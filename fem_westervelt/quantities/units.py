"""Quantities: a number in SI units, or a string with its unit."""

import functools
import math
import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, WrapValidator

from ..errors import InputError
from .uncertain import Uncertain, like

NEPERS_PER_DECIBEL = math.log(10) / 20
_LARGEST = 1e30

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_PLUS_MINUS = re.compile(r"±|\+/?[-−]")
_CYCLES = re.compile(r"(?<![^\W\d])(kilo|mega|giga|k|M|G|)(?:[cC]ycles?|cyc|periods?)\b")
# Pint evaluates arithmetic, so let through only names with small powers.
_FACTOR = r"\(?(?:1|[^\W\d]+|%|°[CF])(?:(?:\^|\*\*)-?\d)?\)?"
_UNIT = re.compile(rf"/?{_FACTOR}(?:(?:\s*[*/·]\s*|\s+){_FACTOR}){{0,6}}")


# Pint takes half a second to load all of its units, so the usual ones are tried first.
_USUAL_UNITS = """
    pico- = 1e-12 = p-; nano- = 1e-9 = n-; micro- = 1e-6 = µ- = μ- = u-; milli- = 1e-3 = m-; centi- = 1e-2 = c-;
    kilo- = 1e3 = k-; mega- = 1e6 = M-; giga- = 1e9 = G-; meter = [length] = m; second = [time] = s; gram = [mass] = g;
    volt = [voltage] = V; hertz = 1 / s = Hz; pascal = kg / m / s ** 2 = Pa; percent = 0.01; count = 1"""


@functools.cache
def _registry(whole: bool) -> Any:
    import pint

    registry = pint.UnitRegistry("" if whole else None, on_redefinition="ignore")
    for definition in [*([] if whole else _USUAL_UNITS.split(";")), "rayl = Pa * s / m = Rayl"]:
        registry.define(definition.strip())
    return registry


def _quantity(number: float, unit: str, target: str) -> float:
    """Pint takes an angle, a count, a ratio and a level all for plain numbers, and a cycle for 2π. None is."""
    import pint

    unit, target = (_CYCLES.sub(r"\1count", text) for text in (unit, target))
    try:
        quantity = _registry(whole=False).Quantity(number, unit)
        result = quantity.to(target)
    except pint.UndefinedUnitError:
        quantity = _registry(whole=True).Quantity(number, unit)
        result = quantity.to(target)
    for name, _ in quantity.unit_items():
        if not (own := type(quantity)(1.0, name)).dimensionality and not _is_meant(name, target):
            raise pint.DimensionalityError(own.units, target)
        if "radian" in str(own.to_root_units().units) or name.startswith(("decibel", "neper")):
            raise pint.DimensionalityError(own.units, target)
    return result.magnitude


def _is_meant(name: str, target: str) -> bool:
    """A unit without dimension."""
    return (
        name.endswith("count") if target in ("Hz", "count") else target == "" and name in ("percent", "permille", "ppm")
    )


def convert(number: float, unit: str, target: str) -> float:
    """Express `number` `unit` in `target`."""
    if unit == target:
        return number
    if not _UNIT.fullmatch(unit):
        raise InputError(
            f"cannot read the unit '{unit:.40}'. Write a number with a decimal point, then a unit such as '{target}'."
        )
    import pint

    try:
        return float(_quantity(number, "1" + unit if unit[0] == "/" else unit, target))
    except (pint.DimensionalityError, pint.OffsetUnitCalculusError):
        remedy = f"give a unit like '{target}'" if target else "give a plain number"
        raise InputError(f"'{unit}' has the wrong dimension; {remedy}.") from None
    except Exception:  # Pint's parser raises many kinds
        raise InputError(f"unknown unit '{unit}'. Units are case-sensitive, like 'mm' or 'MHz'.") from None


def split(value: Any) -> tuple[float, str]:
    """The number and the unit, which is empty for a bare number."""
    if isinstance(value, str) and len(value) < 200:
        match = _QUANTITY.fullmatch(value.replace("−", "-"))
        if match:
            return float(match[1]), match[2]
    elif hasattr(value, "magnitude"):
        return float(value.magnitude), f"{value.units:~C}"
    elif hasattr(value, "__float__") and not isinstance(value, bool):
        try:
            return float(value), ""
        except OverflowError:
            raise InputError("is too large; stay below 1e308.") from None
    raise InputError(f'must be a number in SI units or a string such as "20 mm", not {value!r:.60}.')


def maybe_uncertain(value: Any, read: Callable[[Any], float]) -> float:
    """`read` takes a plain quantity to SI units. This also takes "12.7 ± 0.3 mm" and "300 kPa +/- 10 %"."""
    if isinstance(value, Uncertain):
        return value
    parts = _PLUS_MINUS.split(re.sub(r"^\s*\((.*±.*|.*\+/?-.*?)\)", r"\1", value)) if isinstance(value, str) else []
    if len(parts) < 2 or len(value) > 200:
        return read(value)
    if len(parts) > 2:
        raise InputError('takes one ±, as in "12.7 ± 0.3 mm".')
    (number, unit), (spread, own_unit) = map(split, parts)
    if not 0 <= spread < math.inf:
        raise InputError(f"the standard deviation in '{value:.60}' must be 0 or more.")
    if own_unit == "%" or (own_unit == "dB" and unit and not unit.startswith("dB")):
        middle = read(f"{number!r} {unit}")
        std = abs(middle) * spread * (0.01 if own_unit == "%" else NEPERS_PER_DECIBEL)
    elif not unit or own_unit in ("", "dB", unit):
        middle, low, high = (read(f"{number + side * spread!r} {unit or own_unit}") for side in (0, -1, 1))
        std = abs(high - low) / 2
    else:  # a difference, since the unit may have an origin of its own
        middle, std = (
            read(f"{number!r} {unit}"),
            abs(read(f"{2 * spread!r} {own_unit}") - read(f"{spread!r} {own_unit}")),
        )
    if std and not 1 / _LARGEST < std < _LARGEST:
        raise InputError(f"the standard deviation in '{value:.60}' cannot be computed with; check its unit.")
    return Uncertain(middle, float(f"{std:.12g}")) if std else middle


def read_by(read: Callable[[Any], float]) -> WrapValidator:
    def validate(value: Any, as_float: Callable[[Any], float]) -> float:
        quantity = maybe_uncertain(value, read)
        return like(quantity, as_float(quantity))

    return WrapValidator(validate)


def in_si(value: Any, target: str) -> float:
    number, unit = split(value)
    return convert(number, unit or target, target)


def in_units(target: str) -> WrapValidator:
    return read_by(lambda value: in_si(value, target))


def _attenuation(value: Any) -> float:
    number, unit = split(value)
    if "Hz" in unit:
        raise InputError('give the loss at one frequency, like "0.5 dB/cm", with attenuation_frequency.')
    if unit.strip() in ("dB", "Np"):
        raise InputError(f'needs a length, as in "{number:g} {unit}/cm".')
    if unit.startswith("dB"):
        number *= NEPERS_PER_DECIBEL
    return convert(number, unit.removeprefix("dB").removeprefix("Np").strip() or "1/m", "1/m")


def _gain(value: Any) -> float:
    number, unit = split(value)
    if unit not in ("", "dB") or (unit and abs(number) > 200):
        raise InputError('must be a factor such as 10, or decibels such as "20 dB".')
    return 10 ** (number / 20) if unit else number


def sensitivity_of(value: Any) -> float:
    number, unit = split(value)
    if not unit.startswith("dB"):
        return convert(number, unit or "V/Pa", "V/Pa")
    reference = re.fullmatch(r"dB\s*re\.?\s*1?\s*(\S+)", unit)
    if not reference or abs(number) > 400:
        raise InputError('decibels need their reference, as in "-266 dB re 1 V/uPa".')
    return convert(10 ** (number / 20), reference[1], "V/Pa")


def _within(least: float) -> AfterValidator:
    def check(value: float) -> float:
        if not least <= abs(value) <= _LARGEST:
            size = "large" if abs(value) > 1 else "small"
            raise InputError(f"{value:g} in SI units is too {size} to compute with; check the number and its unit.")
        return value

    return AfterValidator(check)


# Products of several quantities must neither overflow nor vanish.
Bounded = _within(0)
Divisor = _within(1 / _LARGEST)
Positive = Field(gt=0)
NotNegative = Field(ge=0)

Number = Annotated[float, in_units("")]
Cycles = Annotated[float, in_units("cycles")]
Length = Annotated[float, in_units("m"), Bounded]
Size = Annotated[Length, Positive, Divisor]
Seconds = Annotated[float, in_units("s")]
Frequency = Annotated[float, in_units("Hz"), Positive, Divisor]
Pressure = Annotated[float, in_units("Pa"), Bounded]
Speed = Annotated[float, in_units("m/s"), Bounded]
Attenuation = Annotated[float, read_by(_attenuation), NotNegative, Bounded]
Gain = Annotated[float, read_by(_gain), Positive, Divisor]
Sensitivity = Annotated[float, read_by(sensitivity_of), Positive, Divisor]


def listed(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    return [value] if isinstance(value, str) or not hasattr(value, "__len__") else list(value)


Point = Annotated[tuple[Length, ...], BeforeValidator(listed), Field(min_length=1, max_length=3)]
