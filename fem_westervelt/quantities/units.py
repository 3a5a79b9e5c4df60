"""Parsing of quantities, and the types for fields that hold them.

A quantity is a number in SI units, a string with its unit such as "20 mm", or a Pint quantity.
"""

import functools
import math
import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError, WrapValidator

from ..errors import InputError
from .description import as_input_error
from .real import require_real
from .uncertain import Uncertain, with_std_of

NEPERS_PER_DECIBEL = math.log(10) / 20
_LARGEST = 1e30  # Between this and its reciprocal, products of several quantities neither overflow nor vanish.
_MAX_CHARACTERS = 200

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_PLUS_MINUS = re.compile(r"±|\+/?[-−]")
_BRACKETED = re.compile(r"^\s*\((.*±.*|.*\+/?-.*?)\)")  # This matches the brackets of "(12.7 ± 0.3) mm".
_CYCLES = re.compile(r"(?<![^\W\d])(kilo|mega|giga|k|M|G|)(?:[cC]ycles?|cyc|periods?)\b")
# Pint evaluates arithmetic in a unit, so only products of names with small powers are passed to it.
_FACTOR = r"\(?(?:1|[^\W\d]+|%|°[CF])(?:(?:\^|\*\*)-?\d)?\)?"
_UNIT = re.compile(rf"/?{_FACTOR}(?:(?:\s*[*/·]\s*|\s+){_FACTOR}){{0,6}}")
_DECIBELS_WITH_REFERENCE = r"dB\s*re\.?\s*1?\s*(\S+)"
_TEMPERATURE_UNIT = re.compile(r"(°|deg|degree_?)[CFRK]|m?K|.*(?i:celsius|fahrenheit|kelvin|rankine)s?")
_RADIANS = {"": 1.0, "rad": 1.0, "radian": 1.0, "radians": 1.0, "mrad": 1e-3} | dict.fromkeys(
    ["°", "deg", "degree", "degrees"], math.pi / 180
)

# Pint takes half a second to load all of its units, so the usual ones are tried first.
_USUAL_UNITS = """
    pico- = 1e-12 = p-; nano- = 1e-9 = n-; micro- = 1e-6 = µ- = μ- = u-; milli- = 1e-3 = m-; centi- = 1e-2 = c-;
    kilo- = 1e3 = k-; mega- = 1e6 = M-; giga- = 1e9 = G-; meter = [length] = m; second = [time] = s; gram = [mass] = g;
    volt = [voltage] = V; hertz = 1 / s = Hz; pascal = kg / m / s ** 2 = Pa; percent = 0.01; count = 1"""


@functools.cache
def _registry(all_units: bool) -> Any:
    import pint

    registry = pint.UnitRegistry("" if all_units else None, on_redefinition="ignore")
    if not all_units:
        for definition in _USUAL_UNITS.split(";"):
            registry.define(definition.strip())
    registry.define("rayl = Pa * s / m = Rayl")
    return registry


def _convert_with_pint(number: float, unit: str, target: str) -> float:
    """Convert more strictly than Pint, which takes angles, counts, ratios and levels for plain numbers.

    A cycle counts as 1, and not as Pint's 2π.
    """
    import pint

    unit, target = (_CYCLES.sub(r"\1count", text) for text in (unit, target))
    try:
        quantity = _registry(all_units=False).Quantity(number, unit)
        result = quantity.to(target)
    except pint.UndefinedUnitError:
        quantity = _registry(all_units=True).Quantity(number, unit)
        result = quantity.to(target)
    for name, _ in quantity.unit_items():
        factor = type(quantity)(1.0, name)
        if not factor.dimensionality and not _allows_dimensionless_unit(target, name):
            raise pint.DimensionalityError(factor.units, target)
        if "radian" in str(factor.to_root_units().units) or name.startswith(("decibel", "neper")):
            raise pint.DimensionalityError(factor.units, target)
    return result.magnitude


def _allows_dimensionless_unit(target: str, name: str) -> bool:
    if target in ("Hz", "count"):
        return name.endswith("count")
    return target == "" and name in ("percent", "permille", "ppm")


def convert_unit(number: float, unit: str, target: str) -> float:
    """Return a number that is given in `unit` in the unit `target`."""
    if unit == target:
        return number
    if not _UNIT.fullmatch(unit):
        raise InputError(
            f"cannot read the unit '{unit:.40}'. Write a number with a decimal point, then a unit such as '{target}'."
        )
    import pint

    try:
        return float(_convert_with_pint(number, "1" + unit if unit[0] == "/" else unit, target))
    except (pint.DimensionalityError, pint.OffsetUnitCalculusError):
        remedy = f"give a unit like '{target}'" if target else "give a plain number"
        raise InputError(f"'{unit}' has the wrong dimension; {remedy}.") from None
    except Exception:  # Pint's parser raises many kinds of exception.
        raise InputError(f"unknown unit '{unit}'. Units are case-sensitive, like 'mm' or 'MHz'.") from None


def split_quantity(value: Any) -> tuple[float, str]:
    """Return the number and the unit of a quantity. The unit of a bare number is empty."""
    if isinstance(value, str) and len(value) < _MAX_CHARACTERS:
        match = _QUANTITY.fullmatch(value.replace("−", "-"))
        if match:
            return float(match[1]), match[2]
    elif hasattr(value, "magnitude"):
        return float(value.magnitude), f"{value.units:~C}"
    elif hasattr(value, "__float__") and not isinstance(value, bool):
        try:
            return float(require_real(value, "a quantity")), ""
        except OverflowError:
            raise InputError("is too large; stay below 1e308.") from None
    raise InputError(f'must be a number in SI units or a string such as "20 mm", not {value!r:.60}.')


def parse_uncertain(value: Any, parse: Callable[[Any], float], bare_unit: str = "") -> float:
    """Parse a quantity that may have a standard deviation, as in "12.7 ± 0.3 mm" or "300 kPa +/- 10 %".

    `parse` converts a quantity without one, and takes a bare number to be in `bare_unit`. The result is an `Uncertain`
    unless the deviation is absent or 0.
    """
    if isinstance(value, Uncertain):
        return value
    if not isinstance(value, str) or len(value) > _MAX_CHARACTERS:
        return parse(value)
    parts = _PLUS_MINUS.split(_BRACKETED.sub(r"\1", value))
    if len(parts) == 1:
        return parse(value)
    if len(parts) > 2:
        raise InputError('takes one ±, as in "12.7 ± 0.3 mm".')
    (number, unit), (spread, spread_unit) = map(split_quantity, parts)
    if not 0 <= spread < math.inf:
        raise InputError(f"the standard deviation in '{value:.60}' must be 0 or more.")
    is_relative = spread_unit == "%" or (spread_unit == "dB" and unit and not unit.startswith("dB"))
    if is_relative:
        mean = parse(f"{number!r} {unit}")
        std = abs(mean) * spread * (0.01 if spread_unit == "%" else NEPERS_PER_DECIBEL)
    elif not unit or spread_unit in ("", "dB", unit):
        mean, low, high = (parse(f"{number + sign * spread!r} {unit or spread_unit}") for sign in (0, -1, 1))
        std = abs(high - low) / 2
    else:
        # The spread is converted as a difference, since a unit such as °C has an offset.
        mean = parse(f"{number!r} {unit}")
        std = abs(parse(f"{2 * spread!r} {spread_unit}") - parse(f"{spread!r} {spread_unit}"))
    if std and not 1 / _LARGEST < std < _LARGEST:
        raise InputError(f"the standard deviation in '{value:.60}' cannot be computed with; check its unit.")
    written_unit = unit if is_relative else unit or spread_unit
    return Uncertain(mean, float(f"{std:.12g}"), written_unit or bare_unit) if std else mean


def express_in(value: float, std: float, unit: str) -> tuple[float, float, str]:
    """Return a value and its standard deviation in a unit that a user wrote, and that unit. It undoes the parsing.

    A value that is not positive has no level in decibels, so it stays in SI units.
    """
    if level := re.fullmatch(r"dB|" + _DECIBELS_WITH_REFERENCE, unit):
        if value <= 0:
            return value, std, "V/Pa" if level[1] else ""
        ratio = value / _size_in_si(level[1] or "")
        return math.log(ratio) / NEPERS_PER_DECIBEL, math.asinh(std / value) / NEPERS_PER_DECIBEL, unit
    if _TEMPERATURE_UNIT.fullmatch(unit):
        converted = convert_unit(value, "degC", unit)
        return converted, convert_unit(value + std, "degC", unit) - converted, unit
    size = _size_in_si(unit)
    return value / size, std / size, unit


def _size_in_si(unit: str) -> float:
    """Return what 1 of a unit without an offset is in SI units."""
    if unit.lower() in _RADIANS:
        return _RADIANS[unit.lower()]
    if unit.startswith(("dB", "Np")):
        return _parse_attenuation(f"1 {unit}")
    import pint

    unit = _CYCLES.sub(r"\1count", "1" + unit if unit[0] == "/" else unit)
    try:
        quantity = _registry(all_units=False).Quantity(1.0, unit)
    except pint.UndefinedUnitError:
        quantity = _registry(all_units=True).Quantity(1.0, unit)
    # Pint's root unit of mass is the gram.
    return float(quantity.to_root_units().magnitude * 1e-3 ** quantity.dimensionality["[mass]"])


def _parsed_by(parse: Callable[[Any], float], bare_unit: str = "") -> WrapValidator:
    """Return a validator that parses a quantity, and keeps its standard deviation through pydantic's checks."""

    def validate(value: Any, as_float: Callable[[Any], float]) -> float:
        quantity = parse_uncertain(value, parse, bare_unit)
        return with_std_of(quantity, as_float(quantity))

    return WrapValidator(validate)


def value_in(quantity: Any, target: str) -> float:
    """Return a quantity in the unit `target`. A bare number is taken to be in that unit already."""
    number, unit = split_quantity(quantity)
    return convert_unit(number, unit or target, target)


def in_units(target: str) -> WrapValidator:
    """Return a validator that converts a quantity, which may be uncertain, to the unit `target`."""
    return _parsed_by(lambda quantity: value_in(quantity, target), target)


def _parse_attenuation(value: Any) -> float:
    """Return an attenuation such as "0.5 dB/cm" in Np/m."""
    number, unit = split_quantity(value)
    if "Hz" in unit:
        raise InputError('cannot read this unit. Write it like "0.5 dB/cm", "0.5 dB/cm/MHz" or "0.5 dB/(MHz^y cm)".')
    if unit.strip() in ("dB", "Np"):
        raise InputError(f'needs a length, as in "{number:g} {unit}/cm".')
    if unit.startswith("dB"):
        number *= NEPERS_PER_DECIBEL
    return convert_unit(number, unit.removeprefix("dB").removeprefix("Np").strip() or "1/m", "1/m")


def _parse_gain(value: Any) -> float:
    number, unit = split_quantity(value)
    if unit not in ("", "dB") or (unit and abs(number) > 200):
        raise InputError('must be a factor such as 10, or decibels such as "20 dB".')
    return 10 ** (number / 20) if unit else number


def parse_angle(value: Any) -> float:
    """Return an angle in radians, which is also the unit of a bare number."""
    number, unit = split_quantity(value)
    if unit.lower() not in _RADIANS:
        raise InputError(f"'{unit:.40}' is no unit of angle; use 'degrees' or 'rad'.")
    return number * _RADIANS[unit.lower()]


def parse_sensitivity(value: Any) -> float:
    """Return a sensitivity such as "50 nV/Pa" or "-266 dB re 1 V/uPa" in V/Pa."""
    number, unit = split_quantity(value)
    if not unit.startswith("dB"):
        return convert_unit(number, unit or "V/Pa", "V/Pa")
    reference = re.fullmatch(_DECIBELS_WITH_REFERENCE, unit)
    if not reference or abs(number) > 400:
        raise InputError('decibels need their reference, as in "-266 dB re 1 V/uPa".')
    return convert_unit(10 ** (number / 20), reference[1], "V/Pa")


def _magnitude_at_least(least: float) -> AfterValidator:
    def check(value: float) -> float:
        if not least <= abs(value) <= _LARGEST:
            size = "large" if abs(value) > 1 else "small"
            raise InputError(f"{value:g} in SI units is too {size} to compute with; check the number and its unit.")
        return value

    return AfterValidator(check)


# `Bounded` refuses a huge magnitude, and `Divisor` also a tiny one.
Bounded = _magnitude_at_least(0)
Divisor = _magnitude_at_least(1 / _LARGEST)
Positive = Field(gt=0)
NotNegative = Field(ge=0)

Number = Annotated[float, in_units("")]
Cycles = Annotated[float, in_units("cycles")]
Length = Annotated[float, in_units("m"), Bounded]
Size = Annotated[Length, Positive, Divisor]
Angle = Annotated[float, _parsed_by(parse_angle, "rad")]
Seconds = Annotated[float, in_units("s")]
Frequency = Annotated[float, in_units("Hz"), Positive, Divisor]
Pressure = Annotated[float, in_units("Pa"), Bounded]
Speed = Annotated[float, in_units("m/s"), Bounded]
Attenuation = Annotated[float, _parsed_by(_parse_attenuation, "Np/m"), NotNegative, Bounded]
Gain = Annotated[float, _parsed_by(_parse_gain), Positive, Divisor]
Sensitivity = Annotated[float, _parsed_by(parse_sensitivity, "V/Pa"), Positive, Divisor]


def as_list(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    return [value] if isinstance(value, str) or not hasattr(value, "__len__") else list(value)


Point = Annotated[tuple[Length, ...], BeforeValidator(as_list), Field(min_length=1, max_length=3)]


def validated_key(keys: dict[str, Any], key: str, annotation: Any) -> Any:
    """Return the value of one key, validated ahead of the rest of its table."""
    try:
        return TypeAdapter(annotation).validate_python(keys.get(key))
    except ValidationError as error:
        raise InputError(f".{as_input_error(error, key)}") from None
