"""An attenuation that is given as the coefficient α₀ of its power law α = α₀ fʸ, in a unit like dB/(MHz^y cm)."""

import re
from typing import Annotated, Any

from pydantic import Field

from ..errors import InputError
from ..quantities.uncertain import Uncertain
from ..quantities.units import Attenuation, Frequency, Number, validated_key

_DEFAULT_FREQUENCY = 1e6  # in Hz; the sound speed holds there unless attenuation_frequency is stated
_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻ʸ−", "0123456789-y-")
_UNIT = re.compile(r"(dB|Np)([^±+]*Hz[^±+]*?)(?=\s*(?:[±+]|$))")  # A value and its deviation may each have one.
# A factor is a unit of frequency or of length with an optional power, as in MHz^1.1, MHz**y, MHz2 or cm-1.
_FACTOR = re.compile(r"([kMG]?Hz|[kcm]?m)(?:\s*(?:\^|\*\*)?[({]?(-?(?:\d+\.?\d*|y))[)}]?)?")
_SEPARATORS = re.compile(r"[\s/*·⋅×.()\[\]-]*")


def with_loss_at_one_frequency(keys: dict[str, Any], material_power: float | None = None) -> dict[str, Any]:
    """Return the keys of a medium, with such a coefficient replaced by the loss at `attenuation_frequency`.

    The power in the unit gives `attenuation_power`, and has to agree with it if both are stated. The power y stands
    for that key, or else for the `material_power`.
    """
    given = keys.get("attenuation")
    text = given.get("unit") if isinstance(given, dict) else given
    if not (isinstance(text, str) and "Hz" in text):
        return keys
    units = {_read_denominator(unit[2]) for unit in _UNIT.finditer(text)}
    if len(units) != 1 or (denominator := units.pop()) is None:
        return keys  # The key's own validator refuses it.
    length, unit_frequency, unit_power = denominator
    per_length = _UNIT.sub(rf"\1/{length}", text)
    power = _power(keys, unit_power, material_power)
    frequency = validated_key(keys, "attenuation_frequency", Frequency | None) or _DEFAULT_FREQUENCY
    keys = keys | {"attenuation_frequency": frequency, "attenuation_power": power}
    if isinstance(frequency, Uncertain) or (frequency != unit_frequency and isinstance(power, Uncertain)):
        raise InputError(
            ".attenuation: with this ±, give the loss at attenuation_frequency itself, in a unit like dB/cm."
        )
    if frequency == unit_frequency:
        return keys | {"attenuation": given | {"unit": per_length} if isinstance(given, dict) else per_length}
    if isinstance(given, dict):
        raise InputError(
            f".attenuation_frequency: an image in {text} holds the loss at {unit_frequency:g} Hz; state that frequency."
        )
    loss = validated_key({"attenuation": per_length}, "attenuation", Attenuation)
    factor = (frequency / unit_frequency) ** power
    scaled = Uncertain(factor * loss, factor * loss.std, loss.unit) if isinstance(loss, Uncertain) else factor * loss
    return keys | {"attenuation": scaled}


def _read_denominator(unit: str) -> tuple[str, float, float | None] | None:
    """Return the unit of length, the unit of frequency in Hz, and its power or None for y, from what follows dB.

    All of that is None unless the unit divides by one length and by one power of a frequency.
    """
    unit = unit.translate(_SUPERSCRIPTS).replace(" per ", "/")
    factors = list(_FACTOR.finditer(unit))
    if len(factors) != 2 or not _SEPARATORS.fullmatch(_FACTOR.sub("", unit)):
        return None
    powers = {}
    for factor in factors:
        power = factor[2] or "1"
        # Whatever follows a slash divides, as it does for the authors of "dB/cm MHz".
        if ("/" in unit[: factor.start()]) == power.startswith("-"):
            return None
        powers[factor[1]] = power.lstrip("-")
    frequency, length = (min(names, default="") for names in (powers.keys() & _HERTZ, powers.keys() - _HERTZ))
    if not frequency or powers.get(length) != "1":
        return None
    power = powers[frequency]
    return length, _HERTZ[frequency], None if power == "y" else float(power)


def _power(keys: dict[str, Any], unit_power: float | None, material_power: float | None) -> float:
    stated = validated_key(keys, "attenuation_power", Annotated[Number, Field(ge=0.5, le=2)] | None)
    if unit_power is None:
        if (power := stated or material_power) is None:
            raise InputError(".attenuation_power: is missing, and the y in the unit of attenuation stands for it.")
        return power
    if not 0.5 <= unit_power <= 2:
        raise InputError(f".attenuation: the power of the frequency must be from 0.5 to 2, not {unit_power:g}.")
    if stated is not None and stated != unit_power:
        raise InputError(
            f".attenuation_power: is {stated:g}, but the unit of attenuation has the frequency to the power "
            f"{unit_power:g}. Remove the key, or write that unit as dB/(MHz^y cm)."
        )
    return stated or unit_power
