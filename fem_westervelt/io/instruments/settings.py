"""What the settings in a table's header say about one column: its times, its unit and how it was recorded."""

import re
from collections import ChainMap

from ...arrays import Array
from ...errors import InputError
from ...quantities.units import convert, split
from ..tables import headers
from ..tables.headers import TIME_UNITS, Column

# The spellings of each meaning, as `headers.plain_key` gives them.
KEYS = {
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
_ORIGIN = re.compile(
    r"t|(time|trigger|trig|horizontal|x|h)(delay|offset|position|pos|point|origin)|delay|starttime|zeroindex"
)


class Settings:
    """A column's own settings, which come before those of the whole file however the two are spelt."""

    def __init__(self, of_column: dict[str, str], of_file: dict[str, str]) -> None:
        self._levels = ChainMap(of_column, of_file)

    def stated(self, meaning: str) -> str | None:
        """The value of one of `KEYS`."""
        return next((level[key] for level in self._levels.maps for key in KEYS[meaning] if key in level), None)

    def unit_of(self, column: Column, meaning: str = "unit", of_channel: str | None = None) -> str | None:
        """From the heading, a setting such as `pressure_unit`, the value `of_channel` in a row, or the general one."""
        name = headers.plain_key(column.name)
        named = name and (self._levels.get(f"{name}unit") or self._levels.get(f"{name}units"))
        unit = named or of_channel or self.stated(meaning)
        return column.unit or (unit and (headers.known_unit(unit) or unit))

    def times(self, counts: Array, given_interval: float | None) -> Array:
        """The times of the evenly spaced samples with these numbers."""
        unit = self.unit_of(Column(""), "time_unit") or "s"
        unit = unit if unit in TIME_UNITS else "s"
        interval = _in_si(self.stated("interval"), unit, "s")
        if interval is None and (rate := _in_si(self.stated("rate"), "Hz", "Hz")):
            interval = 1 / rate
        if interval and interval < 0:
            raise InputError(f"states an interval of {interval:g} s; mend or remove that setting.")
        if interval and given_interval and abs(interval / given_interval - 1) > 1e-6:
            raise InputError(f"states an interval of {interval:g} s, not {given_interval:g} s; remove interval.")
        if not (step := interval or given_interval):
            raise InputError('has no times. Give the time between samples, like interval = "2 ns".')
        return (_in_si(self.stated("start"), unit, "s") or 0.0) + step * counts

    def unused_origins(self) -> list[str]:
        """Warnings of settings that may say when the trace starts, though instruments differ in how."""
        if self.stated("start"):
            return []
        return [
            f"has no times, and is taken to start at 0 although it states {key} = {value:.20}. "
            "If it does not, give delay."
            for key, value in self._levels.items()
            if _ORIGIN.fullmatch(key) and re.match(r"[-+]?[0.,]*[1-9]", value)
            if key != "t" or value.endswith("s")  # a bare T is a temperature
        ]

    def refuse_codes(self, values: Array) -> None:
        """Whole numbers beside a scale are converter codes, and programs differ in how they offset those."""
        if (values % 1).any() or not values.any():
            return
        for key in headers.SCALE_KEYS:
            scale = re.match(r"[-+]?[\d.,]+(e[-+]?\d+)?", self._levels.get(key, "").lower())
            if scale and not re.fullmatch(r"\+?1([.,]0*)?(e[-+]?0+)?", scale[0]):
                raise InputError(
                    f"holds whole numbers and the setting or attribute {key} = {scale[0]:.20}, so they seem to be "
                    "converter codes. Save the scaled values, or remove that setting if they are scaled already."
                )


def _in_si(text: str | None, usual_unit: str, target: str) -> float | None:
    """A setting's value in the `target` unit. A bare number is in the `usual_unit`."""
    if text is None:
        return None
    try:
        number, unit = split(text.replace(",", "."))
        if rate := re.fullmatch(r"([kmg]?)(hz|s/s|sa/s|samples/s)", unit.lower()):
            unit = {"m": "M", "g": "G"}.get(rate[1], rate[1]) + "Hz"
        return convert(number, headers.known_unit(unit) or unit or usual_unit, target)
    except InputError:
        raise InputError(
            f"cannot read the setting '{text:.30}' in the header as a value in {target}; mend or remove it."
        ) from None
