"""Interpreting the settings in a table's header for one column: its time base, unit and acquisition mode."""

import re
from collections import ChainMap

from ...arrays import Array
from ...errors import InputError
from ...quantities.units import convert_unit, split_quantity
from ..tables import headers
from ..tables.headers import TIME_UNITS, Column

# Instruments write each setting under one of these keys, spelt here as `headers.normalise_key` returns them.
SETTING_KEYS = {
    "interval": (
        "increment", "sampleinterval", "samplinginterval", "sampleperiod", "samplingperiod", "tinterval", "interval",
        "dt", "xincr", "xincrement", "xinc", "tinc", "deltat",
    ),
    "rate": ("samplerate", "samplingrate", "samplingfrequency", "samplefrequency", "fs"),
    "start": ("start", "tstart", "t0", "x0", "xzero", "xorigin", "xorg", "xstart", "startingtime"),
    "time_unit": ("horizontalunits", "horizontalunit", "xunits", "xunit", "timeunit", "timeunits"),
    "unit": ("verticalunits", "verticalunit", "yunits", "yunit", "unit", "units"),
    "mode": ("pointformat", "ptfmt", "acquisitionmode", "acquiremode", "acqmode", "recordtype", "waveformtype"),
}  # fmt: skip
_TIME_ORIGIN_KEY = re.compile(
    r"t|(time|trigger|trig|horizontal|x|h)(delay|offset|position|pos|point|origin)|delay|starttime|zeroindex"
)


class ColumnSettings:
    """The settings that apply to one column. Its own override those of the file, even under another spelling."""

    def __init__(self, column_settings: dict[str, str], file_settings: dict[str, str]) -> None:
        self._settings = ChainMap(column_settings, file_settings)

    def get(self, setting: str) -> str | None:
        """Return the text of a setting, given by its name in `SETTING_KEYS`."""
        return next(
            (scope[key] for scope in self._settings.maps for key in SETTING_KEYS[setting] if key in scope), None
        )

    def unit_of(self, column: Column, setting: str = "unit", channel_unit: str | None = None) -> str | None:
        """Return the first unit stated in: the heading, a key like `pressure_unit`, `channel_unit`, and `setting`."""
        name = headers.normalise_key(column.name)
        named_unit = (self._settings.get(f"{name}unit") or self._settings.get(f"{name}units")) if name else None
        unit = named_unit or channel_unit or self.get(setting)
        if unit:
            unit = headers.known_unit(unit) or unit
        return column.unit or unit

    def times(self, sample_numbers: Array, user_interval: float | None) -> Array:
        """Return start + interval · sample_numbers in seconds. The user's interval must agree with the file's."""
        unit = self.unit_of(Column(""), "time_unit") or "s"
        if unit not in TIME_UNITS:
            unit = "s"
        file_interval = _parse_quantity(self.get("interval"), unit, "s")
        if file_interval is None and (rate := _parse_quantity(self.get("rate"), "Hz", "Hz")):
            file_interval = 1 / rate
        if file_interval and file_interval < 0:
            raise InputError(f"states an interval of {file_interval:g} s; mend or remove that setting.")
        if file_interval and user_interval and abs(file_interval / user_interval - 1) > 1e-6:
            raise InputError(f"states an interval of {file_interval:g} s, not {user_interval:g} s; remove interval.")
        interval = file_interval or user_interval
        if not interval:
            raise InputError('has no times. Give the time between samples, like interval = "2 ns".')
        start = _parse_quantity(self.get("start"), unit, "s") or 0.0
        return start + interval * sample_numbers

    def ignored_origin_warnings(self) -> list[str]:
        """Warn of non-zero settings that may give the start time, but whose meaning differs between instruments."""
        if self.get("start"):
            return []
        return [
            f"has no times, and is taken to start at 0 although it states {key} = {value:.20}. "
            "If it does not, give delay."
            for key, value in self._settings.items()
            if _TIME_ORIGIN_KEY.fullmatch(key) and re.match(r"[-+]?[0.,]*[1-9]", value)
            if key != "t" or value.endswith("s")  # Without a unit of time, T is a temperature.
        ]

    def refuse_adc_codes(self, values: Array) -> None:
        """Refuse whole numbers with a scale other than 1. They are ADC codes, which programs offset differently."""
        if (values % 1).any() or not values.any():
            return
        for key in headers.SCALE_KEYS:
            scale = re.match(r"[-+]?[\d.,]+(e[-+]?\d+)?", self._settings.get(key, "").lower())
            if scale and not re.fullmatch(r"\+?1([.,]0*)?(e[-+]?0+)?", scale[0]):
                raise InputError(
                    f"holds whole numbers and the setting or attribute {key} = {scale[0]:.20}, so they seem to be "
                    "converter codes. Save the scaled values, or remove that setting if they are scaled already."
                )


def _parse_quantity(text: str | None, default_unit: str, target: str) -> float | None:
    """Return a setting's value in the unit `target`. A number without a unit is in `default_unit`."""
    if text is None:
        return None
    try:
        number, unit = split_quantity(text.replace(",", "."))
        if rate := re.fullmatch(r"([kmg]?)(hz|s/s|sa/s|samples/s)", unit.lower()):
            unit = {"m": "M", "g": "G"}.get(rate[1], rate[1]) + "Hz"
        return convert_unit(number, headers.known_unit(unit) or unit or default_unit, target)
    except InputError:
        raise InputError(
            f"cannot read the setting '{text:.30}' in the header as a value in {target}; mend or remove it."
        ) from None
