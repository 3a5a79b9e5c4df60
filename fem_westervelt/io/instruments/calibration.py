"""Reading hydrophone calibration certificates: Onda's format, or any table of sensitivity against frequency."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...arrays import Array
from ...errors import InputError
from ...physics.response_uncertainty import ResponseUncertainty
from ...quantities.description import Description, Increasing, one_of
from ...quantities.signatures import takes_keys
from ...quantities.trace import Response
from ...quantities.uncertain import Uncertain
from ...quantities.units import (
    NEPERS_PER_DECIBEL,
    Frequency,
    NotNegative,
    Positive,
    convert_unit,
    in_units,
    parse_sensitivity,
)
from ..tables import headers
from ..tables.containers import read_table
from ..tables.table import Table
from ..text import reading

# Headings are matched in lower case, where "m" means milli before V, but mega before Pa and Hz.
_FREQUENCY_HEADING = r"freq|(?<![a-z])[kmg]?hz"
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_VOLTS = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_PASCALS = {"": 1.0, "u": 1e-6, "k": 1e3, "m": 1e6}
_SENSITIVITY_UNIT = re.compile(r"(?<![a-z])([mun]?)v\s*(?:/|_?per_?)\s*([ukm]?)pa")
_STATISTIC_HEADING = re.compile(r"(?<![a-z])(var|uns|unc|std|err|[ck]orr|cov|sigma|u\()")
_UNCERTAINTY_HEADING = re.compile(r"(?<![a-z])(uns|unc|std|err|sigma|u\()")
_COVERAGE_FACTOR = re.compile(r"(?<![a-z])k\s*=\s*(\d+(?:\.\d+)?)")
_DEGREES, _RADIANS = r"deg|°|grad", r"(?<!g)rad"  # "Grad" is German for degrees.
_NOISE_FLOOR = 20  # Spectral power below this multiple of its median counts as noise.
_MAX_OUT_OF_BAND = 0.1  # More than this fraction of a signal's RMS outside the calibrated band gets a warning.

Capacitance = Annotated[float, in_units("F"), NotNegative, Field(le=1e-6)]


class CalibrationFile(Description):
    """The file of a calibration certificate, and how to read it.

    Attributes:
        band: The frequencies to trust. Beyond them the nearest magnitude holds.
        phase: "stated" uses the file's phase if it has one. Otherwise the response is of minimum phase.
        unit, frequency_unit: The units, for a file that does not state them.
        load_capacitance: The capacitance of cable and preamplifier, for an open-circuit sensitivity.
        capacitance: The capacitance of the hydrophone, if the certificate does not give it.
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
    """A hydrophone's sensitivity against frequency.

    Attributes:
        frequency: In Hz, increasing.
        magnitude: In V/Pa, with the electrical load applied.
        phase: In radians, or None for the minimum phase.
        inverted: Whether the certificate states a negative polarity.
        uncertainty: The relative uncertainty of the magnitude that follows from a ± on the capacitances.
    """

    frequency: Array
    magnitude: Array
    phase: Array | None
    inverted: bool
    warnings: tuple[str, ...] = ()
    uncertainty: float = 0.0

    def out_of_band_warnings(self, values: Array, interval: float) -> list[str]:
        """Return a warning if much of a signal, not counting its noise, lies outside the calibrated frequencies."""
        frequency = np.fft.rfftfreq(len(values), interval)
        power = np.abs(np.fft.rfft(values - values.mean())) ** 2
        power = np.where(power > _NOISE_FLOOR * np.median(power), power, 0)
        outside = power * ((frequency < self.frequency[0]) | (frequency > self.frequency[-1]))
        if not outside.sum() > _MAX_OUT_OF_BAND**2 * power.sum():
            return []
        fraction = np.sqrt(outside.sum() / power.sum())
        return [
            f"{fraction:.0%} of the signal, most near {frequency[outside.argmax()] / 1e6:.3g} MHz, "
            f"lies outside the calibration's {self.frequency[0] / 1e6:.3g} to {self.frequency[-1] / 1e6:.3g} MHz. The "
            "nearest sensitivity was used there; get a wider calibration, or check the units."
        ]

    def sensitivity_and_response(self, values: Array, interval: float) -> tuple[float, Response]:
        """Return the sensitivity at a signal's strongest frequency, and the frequency response relative to it."""
        peak_frequency = np.abs(np.fft.rfft(values - values.mean())).argmax() / (len(values) * interval)
        sensitivity = float(np.interp(peak_frequency, self.frequency, self.magnitude))
        return sensitivity, Response(self.frequency, self.magnitude / sensitivity, self.phase)


def is_calibration(table: Table) -> bool:
    headings = " ".join(_headings(table))
    has_times = re.search(r"\b(time|second)", headings) or any(map(headers.is_time, headers.columns(table)))
    return bool(re.search(_FREQUENCY_HEADING, headings)) and not has_times


def read_calibration(spec: CalibrationFile) -> Calibration:
    with reading(spec.file):
        return _calibration_from_table(read_table(spec.file, spec.sheet), spec)


@takes_keys(CalibrationFile, ResponseUncertainty, without=("band", "load_capacitance", "capacitance", "trial_error"))
def read_response_uncertainty(file: str | os.PathLike[str], **keys: Any) -> ResponseUncertainty:
    """Read the columns of uncertainties in a certificate, for `Hydrophone(response_uncertainty=...)`.

    Args:
        keys: `sheet`, `unit` and `frequency_unit` as for a calibration, and any of `magnitude`, `phase`,
            `coverage_factor` and `correlation_octaves` that the file does not state.
    """
    spec = CalibrationFile(
        file=file, **{key: keys.pop(key) for key in ("sheet", "unit", "frequency_unit") & keys.keys()}
    )
    with reading(spec.file):
        table = read_table(spec.file, spec.sheet)
        table.require_all_columns()
        columns, factors = _uncertainty_columns(table, spec)
        if both := columns.keys() & keys.keys():
            raise InputError(f"states the uncertainty of the {min(both)} itself; remove {min(both)}.")
        if len(factors) > 1:
            raise InputError("states different coverage factors k in its headings; convert the columns to one.")
        if not factors and "coverage_factor" not in keys:
            raise InputError("does not state the k of its uncertainties; add coverage_factor = 2 for 95 %, or 1.")
    stated = ResponseUncertainty(**{"coverage_factor": min(factors, default=1), **columns, **keys})
    if factors - {stated.coverage_factor}:
        raise InputError(f"coverage_factor: {spec.file} states k = {min(factors):g}; remove the key.")
    return stated


def _uncertainty_columns(table: Table, spec: CalibrationFile) -> tuple[dict[str, Array], set[float]]:
    """Return rows of [Hz, uncertainty] for "magnitude" and "phase", and the coverage factors in their headings."""
    headings = _headings(table)
    frequency_index = _find_column(headings, _FREQUENCY_HEADING) or 0
    values = table.values[np.argsort(table.values[:, frequency_index])]
    frequency = _to_hertz(values[:, frequency_index], headings[frequency_index], spec.frequency_unit)
    columns, factors = {}, set()
    for heading, column in zip(headings, values.T, strict=True):
        if not _UNCERTAINTY_HEADING.search(heading) or re.search(r"real|imag|\b(re|im)\b|freq|cap", heading):
            continue
        without_level = re.sub(r"\d\s*%", "", heading)  # The "95 %" of a level of confidence is no unit.
        if re.search(f"{_DEGREES}|{_RADIANS}", heading):
            part, in_si = "phase", column if re.search(_RADIANS, heading) else np.radians(column)
        elif re.search(r"phase|angle|\barg", heading):
            raise InputError(f"does not state the unit of '{heading:.40}'; add (deg) or (rad) to that heading.")
        elif "db" in heading or "%" in without_level:
            part, in_si = "magnitude", column * (NEPERS_PER_DECIBEL if "db" in heading else 0.01)
        elif _SENSITIVITY_UNIT.search(heading):
            sensitivity = _magnitude_and_phase(values, headings, frequency_index, spec.unit)[0]
            part, in_si = "magnitude", _to_volts_per_pascal(column, heading, None) / sensitivity
        else:
            raise InputError(f"does not state the unit of '{heading:.40}'; add (%), (dB) or (V/Pa) to that heading.")
        if part in columns:
            raise InputError(f"has two columns for the uncertainty of the {part}; keep only the total.")
        columns[part] = np.c_[frequency, in_si]
        factors |= set(map(float, _COVERAGE_FACTOR.findall(heading)))
    if not columns:
        raise InputError(
            "has no column of uncertainties, headed like 'uncertainty (%)'. State them in place of file, like "
            'magnitude = "1 dB".'
        )
    return columns, factors


def _calibration_from_table(table: Table, spec: CalibrationFile) -> Calibration:
    table.require_all_columns()
    if table.non_numeric_headings:
        raise InputError(
            f"has no numbers under '{table.non_numeric_headings[0]:.30}'; fill that column in, or remove it."
        )
    headings = _headings(table)
    if len(headings) < 2 or len(table.values) < 2:
        raise InputError("needs two or more rows of frequency and sensitivity; for a single value use sensitivity.")

    frequency_index = _find_column(headings, _FREQUENCY_HEADING) or 0
    values = table.values[np.argsort(table.values[:, frequency_index])]
    frequency = _to_hertz(values[:, frequency_index], headings[frequency_index], spec.frequency_unit)
    magnitude, phase = _magnitude_and_phase(values, headings, frequency_index, spec.unit)
    if not ((magnitude > 0) & (magnitude < 1)).all():
        raise InputError(
            'has sensitivities that are not between 0 and 1 V/Pa. State their unit, like unit = "dB re 1 V/uPa".'
        )
    header_lines = [" ".join(row).lower() for row in table.header_rows]
    loading, warnings = _loading_factor("\n".join(header_lines), _tabulated_capacitance(values, headings), spec)

    in_band = np.ones(len(frequency), dtype=bool)
    if spec.band is not None:
        in_band = (frequency >= spec.band[0] * (1 - 1e-9)) & (frequency <= spec.band[1] * (1 + 1e-9))
    if in_band.sum() < 2:
        raise InputError(f"covers {frequency[0]:g} to {frequency[-1]:g} Hz, too little of the band; widen band.")
    return Calibration(
        frequency=frequency[in_band],
        magnitude=(magnitude * loading)[in_band],
        phase=phase[in_band] if phase is not None and spec.phase == "stated" else None,
        inverted=any(re.search(r"polarity\W+negative", line) for line in header_lines),
        warnings=warnings,
        uncertainty=_loading_uncertainty(loading, spec),
    )


def _headings(table: Table) -> list[str]:
    """Return each column's whole heading, with its unit, in lower case."""
    # Onda names each column on a DATA_FIELD line of its own.
    fields = [match[1] for row in table.header_rows if (match := re.match(r"(?i)data_field\s+(\S+)", " ".join(row)))]
    column_count = len(table.cell_indices)
    if fields and len(fields) != column_count:
        raise InputError(f"lists {len(fields)} DATA_FIELD lines for {column_count} columns; get the whole certificate.")
    rows = [fields] if fields else headers.heading_rows(table)[:2]
    if rows and re.search(r"freq|^f\b", " ".join(rows[0]).lower()):
        rows = rows[:1]  # The nearest row has the names, so the one above it is no heading.
    headings = [" ".join(cells[::-1]) for cells in zip(*rows, strict=True)] or [""] * column_count
    return [re.sub("â?[µμ]", "u", heading.lower()) for heading in headings]


def _find_column(headings: list[str], pattern: str) -> int | None:
    """Return the index of the first heading that matches, passing over uncertainties and other statistics."""
    for index, heading in enumerate(headings):
        if re.search(pattern, heading) and not _STATISTIC_HEADING.search(heading):
            return index
    return None


def _to_hertz(values: Array, heading: str, user_unit: str | None) -> Array:
    file_unit = re.search(r"(?<![a-z])[kmg]?hz", heading)
    file_factor = _HERTZ[file_unit[0] if file_unit else "hz"]
    factor = convert_unit(1.0, user_unit, "Hz") if user_unit else file_factor
    if file_unit and abs(factor / file_factor - 1) > 1e-9:
        raise InputError(f"the file's frequencies are headed '{heading}', not '{user_unit}'; remove frequency_unit.")
    frequency = values * factor
    if frequency[0] < 0 or (np.diff(frequency) == 0).any():
        raise InputError("needs each frequency once, and none below 0; mend those rows.")
    if frequency[-1] < 1e3 and "hz" not in heading and user_unit is None:
        raise InputError('does not state the unit of frequency; add frequency_unit = "MHz" beside file.')
    return frequency


def _magnitude_and_phase(
    values: Array, headings: list[str], frequency_index: int, user_unit: str | None
) -> tuple[Array, Array | None]:
    """Return the sensitivity in V/Pa, and its phase in radians if the table has one."""
    real_index, imaginary_index = _find_column(headings, r"real|^re\b"), _find_column(headings, r"imag|^im\b")
    if real_index is not None and imaginary_index is not None:
        scale = _to_volts_per_pascal(np.ones(1), headings[real_index], user_unit)
        sensitivity = scale * (values[:, real_index] + 1j * values[:, imaginary_index])
        return np.abs(sensitivity), np.angle(sensitivity)

    # A column in a linear unit is preferred to one in decibels.
    index = _find_column(headings, rf"^(?!.*db).*{_SENSITIVITY_UNIT.pattern}")
    if index is None:
        index = _find_column(headings, r"db|sens|magn|ampl")
    if index is None:
        index = 1 if frequency_index == 0 else 0
    magnitude = _to_volts_per_pascal(values[:, index], headings[index], user_unit)

    phase_index = _find_column(headings, r"phase|angle|\barg")
    if phase_index is None:
        if len(headings) > 2 and not any(headings):
            raise InputError(
                "has three or more columns and no header; head them like 'frequency (MHz), V/Pa, phase (deg)'."
            )
        return magnitude, None
    if not re.search(f"{_DEGREES}|{_RADIANS}", headings[phase_index]):
        raise InputError("does not state the unit of the phase; head it 'phase (deg)' or 'phase (rad)'.")
    in_radians = re.search(_RADIANS, headings[phase_index])
    return magnitude, values[:, phase_index] if in_radians else np.radians(values[:, phase_index])


def _to_volts_per_pascal(values: Array, heading: str, user_unit: str | None) -> Array:
    file_unit = _SENSITIVITY_UNIT.search(re.sub(r"1(?=\s*[mun]?v)", " ", heading))
    if file_unit and user_unit:
        raise InputError(f"the file states its unit in '{heading}'; remove unit.")
    if user_unit:
        return np.array([parse_sensitivity(f"{value!r} {user_unit}") for value in values.tolist()])
    if not file_unit:
        if "db" in heading or re.search(r"[(\[/]", heading) or np.abs(values).max() > 1e-3:
            raise InputError(
                'does not state the unit of sensitivity in full; add unit = "nV/Pa" or "dB re 1 V/uPa" beside file.'
            )
        return values
    if "db" in heading:
        values = 10 ** (np.minimum(values, 400) / 20)  # The cap prevents an overflow. Such values are refused later.
    return _VOLTS[file_unit[1]] / _PASCALS[file_unit[2]] * values


def _tabulated_capacitance(values: Array, headings: list[str]) -> Array | None:
    """Return the hydrophone's capacitance in farads at each frequency, if the table has a usable column of it."""
    index = _find_column(headings, r"(?<![a-z])(cap|pf(?![a-z]))")
    if index is None:
        return None
    unit = re.search(r"(?<![a-z])([pn]?)f(?![a-z])", headings[index])
    if not unit or values[:, index].min() <= 0:
        return None
    return values[:, index] * {"p": 1e-12, "n": 1e-9, "": 1.0}[unit[1]]


def _loading_factor(
    header: str, tabulated_capacitance: Array | None, spec: CalibrationFile
) -> tuple[Array | float, tuple[str, ...]]:
    """Return the factor C / (C + C_load) on an open-circuit sensitivity, and a warning if C_load is needed but unknown.

    The hydrophone's capacitance C is taken from the user, or else from the table, or else from the header.
    """
    is_open_circuit = re.search(r"open[\s_-]*circuit|end[\s_-]of[\s_-]cable open|\beoc\b|leerlauf", header)
    if spec.load_capacitance is None:
        if spec.capacitance is not None:
            raise InputError("capacitance has no effect without load_capacitance; add that, or remove it.")
        warning = (
            "its certificate holds for an open circuit, and a cable and preamplifier lower the sensitivity. Give "
            'their capacitance, like calibration.load_capacitance = "10 pF"; 0 confirms that there is none.'
        )
        return 1.0, (warning,) if is_open_circuit else ()
    if not is_open_circuit and (load := re.search(r"electrical_load\W+(.+)", header)):
        raise InputError(f"was measured into its load ({load[1]:.20}) already; remove load_capacitance.")
    if spec.capacitance is not None:
        capacitance = np.array([spec.capacitance])
    elif tabulated_capacitance is not None:
        capacitance = tabulated_capacitance
    elif picofarads := re.search(r"cap\w*\W+(\d+(?:\.\d+)?)\s*pf", header):
        capacitance = np.array([float(picofarads[1]) * 1e-12])
    elif spec.load_capacitance:
        raise InputError('does not give the hydrophone\'s own capacitance; add capacitance = "30 pF" beside file.')
    else:
        return 1.0, ()
    return capacitance / (capacitance + spec.load_capacitance), ()


def _loading_uncertainty(loading: Array | float, spec: CalibrationFile) -> float:
    """Return the relative uncertainty of L = C / (C + C_load), from dL/L = (1 - L) (dC/C - dC_load/C_load)."""
    uncertain = [value for value in (spec.capacitance, spec.load_capacitance) if isinstance(value, Uncertain)]
    if any(value == 0 for value in uncertain):
        raise InputError("load_capacitance is 0, so it cannot have a ±; give its likely value.")
    return float((1 - np.mean(loading)) * math.hypot(*(value.std / value for value in uncertain)))
