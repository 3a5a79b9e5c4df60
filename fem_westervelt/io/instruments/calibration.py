"""Hydrophone certificates: Onda's format, and any table of sensitivity against frequency."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from ...arrays import Array
from ...errors import InputError
from ...quantities.description import Description, Increasing, one_of
from ...quantities.trace import Response
from ...quantities.uncertain import Uncertain
from ...quantities.units import Frequency, NotNegative, Positive, convert, in_units, sensitivity_of
from ..tables import headers
from ..tables.containers import read_table
from ..tables.table import Table
from ..text import reading

_FREQUENCY = r"freq|(?<![a-z])[kmg]?hz"
_FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_VOLTS = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_PASCALS = {"": 1.0, "u": 1e-6, "k": 1e3, "m": 1e6}
_PER_PASCAL = re.compile(r"(?<![a-z])([mun]?)v\s*(?:/|_?per_?)\s*([ukm]?)pa")
_NOT_THE_VALUE = re.compile(r"(?<![a-z])(var|uns|unc|std|err|[ck]orr|cov|sigma|u\()")
_ABOVE_NOISE = 20  # times the median power
_REAL_PART = 0.1  # of the signal's root mean square

Capacitance = Annotated[float, in_units("F"), NotNegative, Field(le=1e-6)]


class CalibrationFile(Description):
    """Attributes:
    band: Trust only these frequencies; beyond them the nearest magnitude holds.
    phase: "stated" uses the file's phase if it has one, else and with "minimum" it follows from the magnitude.
    unit, frequency_unit: For a file that does not state them.
    load_capacitance: Of the cable and preamplifier, for a sensitivity that was stated for an open circuit.
    capacitance: The hydrophone's own, where the certificate does not give it.
    """

    uncertain_keys = ("load_capacitance", "capacitance")

    file: Path
    sheet: str | None = None
    band: Annotated[tuple[Frequency, Frequency], Increasing] | None = None
    phase: Annotated[str, one_of("stated", "minimum")] = "stated"
    unit: str | None = None
    frequency_unit: str | None = None
    load_capacitance: Capacitance | None = None
    capacitance: Annotated[Capacitance, Positive] | None = None


@dataclass(frozen=True, eq=False)
class Calibration:
    """`magnitude` is in V/Pa, `phase` in radians. `uncertainty` is the relative one that the ± of the load leaves."""

    frequency: Array
    magnitude: Array
    phase: Array | None
    inverted: bool
    warnings: tuple[str, ...] = ()
    uncertainty: float = 0.0

    def beyond(self, values: Array, interval: float) -> list[str]:
        """A warning if a real part of a signal, above its noise, lies outside the frequencies."""
        power = np.abs(np.fft.rfft(values - values.mean())) ** 2
        frequency, power = (
            np.fft.rfftfreq(len(values), interval),
            np.where(power > _ABOVE_NOISE * np.median(power), power, 0),
        )
        outside = power * ((frequency < self.frequency[0]) | (frequency > self.frequency[-1]))
        if not outside.sum() > _REAL_PART**2 * power.sum():
            return []
        share, strongest = np.sqrt(outside.sum() / power.sum()), frequency[outside.argmax()]
        return [
            f"{share:.0%} of the signal, most near {strongest / 1e6:.3g} MHz, "
            f"lies outside the calibration's {self.frequency[0] / 1e6:.3g} to {self.frequency[-1] / 1e6:.3g} MHz. The "
            "nearest sensitivity was used there; get a wider calibration, or check the units."
        ]

    def for_signal(self, values: Array, interval: float) -> tuple[float, Response]:
        """The sensitivity at the signal's strongest frequency, and the response relative to that."""
        strongest = np.abs(np.fft.rfft(values - values.mean())).argmax() / (len(values) * interval)
        sensitivity = float(np.interp(strongest, self.frequency, self.magnitude))
        return sensitivity, Response(self.frequency, self.magnitude / sensitivity, self.phase)


def _listed_fields(table: Table) -> list[str]:
    """Onda names each column on a line of its own."""
    return [match[1] for row in table.above if (match := re.match(r"(?i)data_field\s+(\S+)", " ".join(row)))]


def _names(table: Table) -> list[str]:
    """Each column's whole heading, in lower case."""
    listed = _listed_fields(table)
    if listed and len(listed) != len(table.places):
        raise InputError(
            f"lists {len(listed)} DATA_FIELD lines for {len(table.places)} columns; get the whole certificate."
        )
    rows = [listed] if listed else headers.heading_rows(table)[:2]
    if rows and re.search("freq|^f\\b", " ".join(rows[0]).lower()):
        rows = rows[:1]
    names = [" ".join(cells[::-1]) for cells in zip(*rows, strict=True)] or [""] * len(table.places)
    return [re.sub("â?[µμ]", "u", name.lower()) for name in names]


def is_calibration(table: Table) -> bool:
    names = " ".join(_names(table))
    has_times = re.search(r"\b(time|second)", names) or any(map(headers.is_time, headers.columns(table)))
    return bool(re.search(_FREQUENCY, names)) and not has_times


def read_calibration(source: CalibrationFile) -> Calibration:
    with reading(source.file):
        return calibration(read_table(source.file, source.sheet), source)


def calibration(table: Table, source: CalibrationFile) -> Calibration:
    table.require_columns()
    for name in table.unread:
        raise InputError(f"has no numbers under '{name:.30}'; fill that column in, or remove it.")
    names = _names(table)
    if len(names) < 2 or len(table.values) < 2:
        raise InputError("needs two or more rows of frequency and sensitivity; for a single value use sensitivity.")

    def find(pattern: str) -> int | None:
        return next(
            (i for i, name in enumerate(names) if re.search(pattern, name) and not _NOT_THE_VALUE.search(name)),
            None,
        )

    of_frequency = find(_FREQUENCY) or 0
    values = table.values[np.argsort(table.values[:, of_frequency])]
    frequency = values[:, of_frequency] * _hertz(names[of_frequency], source.frequency_unit)
    if frequency[0] < 0 or (np.diff(frequency) == 0).any():
        raise InputError("needs each frequency once, and none below 0; mend those rows.")
    if frequency[-1] < 1e3 and "hz" not in names[of_frequency] and source.frequency_unit is None:
        raise InputError('does not state the unit of frequency; add frequency_unit = "MHz" beside file.')

    real, imaginary, of_phase = find(r"real|^re\b"), find(r"imag|^im\b"), find(r"phase|angle|\barg")
    phase = None
    if real is not None and imaginary is not None:
        scale = _volts_per_pascal(np.ones(1), names[real], source.unit)
        complex_values = scale * (values[:, real] + 1j * values[:, imaginary])
        magnitude, phase = np.abs(complex_values), np.angle(complex_values)
    else:
        linear = find(rf"^(?!.*db).*{_PER_PASCAL.pattern}")
        column = next(c for c in (linear, find(r"db|sens|magn|ampl"), int(of_frequency == 0)) if c is not None)
        magnitude = _volts_per_pascal(values[:, column], names[column], source.unit)
        if of_phase is not None:
            if not re.search("deg|°|rad", names[of_phase]):
                raise InputError("does not state the unit of the phase; head it 'phase (deg)' or 'phase (rad)'.")
            phase = values[:, of_phase] if re.search(r"(?<!g)rad", names[of_phase]) else np.radians(values[:, of_phase])
        elif len(names) > 2 and not any(names):
            raise InputError(
                "has three or more columns and no header; head them like 'frequency (MHz), V/Pa, phase (deg)'."
            )
    if not ((magnitude > 0) & (magnitude < 1)).all():
        raise InputError(
            'has sensitivities that are not between 0 and 1 V/Pa. State their unit, like unit = "dB re 1 V/uPa".'
        )

    of_capacitance = find(r"(?<![a-z])(cap|pf(?![a-z]))")
    own = None if of_capacitance is None else _farads(values[:, of_capacitance], names[of_capacitance])
    loading, warnings = _loading(table, source, own)
    magnitude = magnitude * loading
    inside = (
        np.ones(len(frequency), dtype=bool)
        if source.band is None
        else (frequency >= source.band[0] * (1 - 1e-9)) & (frequency <= source.band[1] * (1 + 1e-9))
    )
    if inside.sum() < 2:
        raise InputError(f"covers {frequency[0]:g} to {frequency[-1]:g} Hz, too little of the band; widen band.")
    inverted = any(re.search(r"polarity\W+negative", " ".join(row).lower()) for row in table.above)
    stated_phase = phase[inside] if phase is not None and source.phase == "stated" else None
    return Calibration(
        frequency[inside], magnitude[inside], stated_phase, inverted, warnings, _uncertainty_of(loading, source)
    )


def _farads(values: Array, name: str) -> Array | None:
    stated = re.search(r"(?<![a-z])([pn]?)f(?![a-z])", name)
    return values * {"p": 1e-12, "n": 1e-9, "": 1.0}[stated[1]] if stated and values.min() > 0 else None


def _loading(table: Table, source: CalibrationFile, own: Array | None) -> tuple[Array | float, tuple[str, ...]]:
    """The part of an open-circuit voltage that the load leaves, and a warning if that is needed and not known."""
    header = "\n".join(" ".join(row).lower() for row in table.above)
    is_open = bool(re.search(r"open[\s_-]*circuit|end[\s_-]of[\s_-]cable open|\beoc\b|leerlauf", header))
    if source.load_capacitance is None:
        if source.capacitance is not None:
            raise InputError("capacitance has no effect without load_capacitance; add that, or remove it.")
        warning = (
            "its certificate holds for an open circuit, and a cable and preamplifier lower the sensitivity. Give "
            'their capacitance, like calibration.load_capacitance = "10 pF"; 0 confirms that there is none.'
        )
        return 1.0, (warning,) * is_open
    if not is_open and (load := re.search(r"electrical_load\W+(.+)", header)):
        raise InputError(f"was measured into its load ({load[1]:.20}) already; remove load_capacitance.")
    if stated := re.search(r"cap\w*\W+(\d+(?:\.\d+)?)\s*pf", header):
        own = float(stated[1]) * 1e-12 * np.ones(1) if own is None else own
    capacitance = own if source.capacitance is None else np.array([source.capacitance])
    if capacitance is None and source.load_capacitance:
        raise InputError('does not give the hydrophone\'s own capacitance; add capacitance = "30 pF" beside file.')
    return (1.0 if capacitance is None else capacitance / (capacitance + source.load_capacitance)), ()


def _uncertainty_of(loading: Array | float, source: CalibrationFile) -> float:
    """The loading is C / (C + load). A relative change of either changes it by 1 - loading times as much."""
    stated = [value for value in (source.capacitance, source.load_capacitance) if isinstance(value, Uncertain)]
    if not all(stated):
        raise InputError("load_capacitance is 0, so it cannot have a ±; give its likely value.")
    return float((1 - np.mean(loading)) * math.hypot(*(value.std / value for value in stated)))


def _hertz(name: str, given: str | None) -> float:
    stated = re.search(r"(?<![a-z])[kmg]?hz", name)
    factor = convert(1.0, given, "Hz") if given else _FREQUENCY_UNITS[stated[0] if stated else "hz"]
    if stated and abs(factor / _FREQUENCY_UNITS[stated[0]] - 1) > 1e-9:
        raise InputError(f"the file's frequencies are headed '{name}', not '{given}'; remove frequency_unit.")
    return factor


def _volts_per_pascal(values: Array, name: str, given: str | None) -> Array:
    stated = _PER_PASCAL.search(re.sub(r"1(?=\s*[mun]?v)", " ", name))
    if stated and given:
        raise InputError(f"the file states its unit in '{name}'; remove unit.")
    if given:
        return np.array([sensitivity_of(f"{value!r} {given}") for value in values.tolist()])
    if not stated:
        if "db" in name or re.search(r"[(\[/]", name) or np.abs(values).max() > 1e-3:
            raise InputError(
                'does not state the unit of sensitivity in full; add unit = "nV/Pa" or "dB re 1 V/uPa" beside file.'
            )
        return values
    return _VOLTS[stated[1]] / _PASCALS[stated[2]] * (10 ** (np.minimum(values, 400) / 20) if "db" in name else values)
