"""The measured values of a scan: choosing their columns, and converting them to SI units."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ....quantities.hydrophone_scan import pressure_power
from ....quantities.trace import Conversion, Response
from ....quantities.units import convert_unit, parse_angle
from ...tables import headers
from ...tables.scan_headings import AMPLITUDE_STAND_INS, RECORD_COLUMNS, quantity_of
from ...tables.scan_table import ScanColumn
from ..calibration import Calibration
from .keys import HydrophoneScanFile

_OPPOSITE_PEAK = {"peak_positive": "peak_negative", "peak_negative": "peak_positive"}
_SIMULATED_HEADINGS = {"harmonic_1", "peak_positive", "peak_negative"}  # Our own output has these, in SI units.
_MAX_UNDERSHOOT = 0.05  # Subtracting a noise floor may leave a magnitude below 0, by this fraction of the largest.
_STAND_IN_WARNINGS = {
    "peak_to_peak": "half of it was taken as the amplitude, which holds for an undistorted sine",
    "rms": "√2 times it was taken as the amplitude, which holds for an undistorted sine that fills the record",
    "pressure": "it was taken as the amplitude, rather than as a peak, a peak-to-peak or an rms value",
}


@dataclass(eq=False)
class MeasuredValues:
    """The measured values of a scan.

    Attributes:
        values: By quantity, as `HydrophoneScan` holds them, or in volts until `calibrate` has been called.
        columns: The column that each quantity came from.
        in_volts: Whether the file gives the pressures as voltages.
    """

    values: dict[str, Array]
    columns: dict[str, ScanColumn]
    in_volts: bool
    conversion: Conversion | None = None
    warnings: list[str] = field(default_factory=list)


def read_values(
    candidates: list[ScanColumn], chosen: dict[str, ScanColumn], spec: HydrophoneScanFile
) -> MeasuredValues:
    """Return the values of the columns that the user has `chosen`, or else of the `candidates` with a known heading."""
    wants_volts = bool(spec.sensitivity or spec.calibration)
    columns = chosen or _by_heading(candidates, spec, wants_volts)
    if "phase" not in columns:
        spec.refuse(("phase_unit",), "has no column of phases")
    units = {quantity: _si_unit(quantity, column, spec) for quantity, column in columns.items()}
    if "V" in units.values() and {"Pa", "W/m^2"} & set(units.values()):
        raise InputError("has values both in volts and calibrated; name only one kind in columns.")
    if wants_volts and "V" not in units.values():
        raise InputError("has no values in volts; remove sensitivity and calibration.")
    if spec.unit and _target_of(spec.unit) not in units.values():
        raise InputError(f"has no values that could be in '{spec.unit:.20}'; mend or remove unit.")

    measured = MeasuredValues({}, {}, "V" in units.values())
    is_simulated = {column.lower_name for column in candidates} >= _SIMULATED_HEADINGS
    for quantity, column in columns.items():
        if column.is_text:
            raise InputError(f"has no numbers in the column {column}; choose another in columns.")
        if quantity == "phase":
            values = _in_radians(column, spec.phase_unit, measured.warnings)
        else:
            values = _magnitudes(quantity, column) * _to_si(column, units[quantity], spec.unit)
            if not (column.unit or units[quantity] == "V" or _target_of(spec.unit) == units[quantity] or is_simulated):
                _assume_si_unit(quantity, column, units[quantity], measured.warnings)
        if quantity in AMPLITUDE_STAND_INS:
            if not chosen:
                confirmation = "amplitude" if quantity == "pressure" else quantity
                measured.warnings.append(
                    f"has the column {column}, and {_STAND_IN_WARNINGS[quantity]}. "
                    f'Confirm with columns = {{ {confirmation} = "{column.name}" }}.'
                )
            quantity, values = "amplitude", values * AMPLITUDE_STAND_INS[quantity]
        if quantity in measured.values:
            raise InputError("can give the amplitude only once; name one column for it in columns.")
        measured.values[quantity], measured.columns[quantity] = values, column
    return measured


def _by_heading(candidates: list[ScanColumn], spec: HydrophoneScanFile, wants_volts: bool) -> dict[str, ScanColumn]:
    """Return the columns to read, by quantity. A table may give a measurement in several forms, and one is taken."""
    named = [(quantity_of(column) or "", column) for column in candidates if not column.is_text]
    named = [(quantity, column) for quantity, column in named if quantity not in ("", *RECORD_COLUMNS)]
    phases = [(quantity, column) for quantity, column in named if quantity == "phase"]
    sizes = [(quantity, column) for quantity, column in named if quantity != "phase"]
    sizes = [entry for entry in sizes if not _is_level(entry[1])] or sizes
    sizes = [entry for entry in sizes if (_si_unit(*entry, spec) == "V") == wants_volts] or sizes
    direct = [entry for entry in sizes if entry[0] not in AMPLITUDE_STAND_INS]
    stand_ins = [entry for quantity in AMPLITUDE_STAND_INS for entry in sizes if entry[0] == quantity]
    if "amplitude" not in dict(direct) and stand_ins and (phases or not direct):
        direct += [entry for entry in stand_ins if entry[0] == stand_ins[0][0]]
    if direct and not dict(direct).keys() & {"amplitude", *AMPLITUDE_STAND_INS}:
        phases = []
    columns: dict[str, ScanColumn] = {}
    for quantity, column in [*direct, *phases]:
        if quantity in columns:
            raise InputError(
                f"has the two columns {columns[quantity]} and {column} for one quantity. Choose by heading or number, "
                f"like columns = {{ {'amplitude' if quantity == 'pressure' else quantity} = {column.number} }}."
            )
        columns[quantity] = column
    return columns


def _is_level(column: ScanColumn) -> bool:
    return bool(re.match(r"(?i)db", column.unit or ""))


def _target_of(unit: str | None) -> str | None:
    """Return the SI unit of a pressure, voltage or intensity in this unit, or None for any other."""
    for target in ("Pa", "V", "W/m^2") if unit else ():
        try:
            convert_unit(1.0, _standard(unit) or "", target)
        except InputError:
            continue
        return target
    return None


def _standard(user_unit: str | None) -> str | None:
    """Return the unit in a spelling that can be converted, such as "W/cm^2" for "W/cm2"."""
    return (headers.known_unit(user_unit) or user_unit) if user_unit and "/" in user_unit else user_unit


def _si_unit(quantity: str, column: ScanColumn, spec: HydrophoneScanFile) -> str:
    if quantity in ("phase", "intensity"):
        return "rad" if quantity == "phase" else "W/m^2"
    if stated := {_target_of(column.unit or spec.unit)} & {"Pa", "V"}:
        return str(stated.pop())
    is_named_voltage = re.search(r"^v|volt|^p[np]v$", column.lower_name)
    return "V" if is_named_voltage or spec.sensitivity or spec.calibration or _target_of(spec.unit) == "V" else "Pa"


def _to_si(column: ScanColumn, si_unit: str, user_unit: str | None) -> float:
    if _is_level(column):
        raise InputError(f"gives the column {column} in decibels; save the values themselves.")
    return headers.unit_factor(
        column.unit, _standard(user_unit) if _target_of(user_unit) == si_unit else None, si_unit, "unit"
    )


def _assume_si_unit(quantity: str, column: ScanColumn, si_unit: str, warnings: list[str]) -> None:
    """Warn that a column without a unit is taken in SI units. Only our own names for the quantities allow that."""
    if column.lower_name not in (quantity, "harmonic_1"):
        example = "W/cm^2" if quantity == "intensity" else "kPa"
        raise InputError(f'does not state the unit of the column {column}; add it, like unit = "{example}".')
    warnings.append(f'states no unit, so it is taken as {si_unit}. Confirm with unit = "{si_unit}".')


def _magnitudes(quantity: str, column: ScanColumn) -> Array:
    """Return the values of a column, without the sign that a negative peak may be written with."""
    values = column.values
    if quantity == "peak_negative" and -values.min() > values.max():
        values = -values
    if values.min() < -_MAX_UNDERSHOOT * values.max():
        raise InputError(
            f"has {values.min():g} in the column {column}, which should hold magnitudes. If they are negative peaks, "
            f"add columns = {{ peak_negative = {column.number} }}; the signed pressure at one time is a curve's data."
            if quantity != "peak_negative"
            else f"has negative peaks of both signs in the column {column}; give them all one sign."
        )
    return values


def _in_radians(column: ScanColumn, user_unit: str | None, warnings: list[str]) -> Array:
    try:
        factors = {parse_angle(f"1 {unit}") for unit in (column.unit, user_unit) if unit}
    except InputError as error:
        raise InputError(f"cannot read the phase in the column {column}: {error}") from None
    if len(factors) > 1:
        raise InputError(f"the file says '{column.unit}' but phase_unit says '{user_unit}'; remove phase_unit.")
    if not factors:
        if np.abs(column.values).max() > 2.001 * math.pi:
            raise InputError('does not state the unit of the phase; add phase_unit = "deg", or "rad".')
        warnings.append('states no unit of phase, so it is taken as radians. Confirm with phase_unit = "rad".')
    return column.values * next(iter(factors), 1.0)


def calibrate(
    measured: MeasuredValues, spec: HydrophoneScanFile, calibration: Calibration | None, frequency: float | None
) -> MeasuredValues:
    """Return the values times polarity / (gain · sensitivity), with a certificate's sensitivity at `frequency` (Hz).

    A harmonic takes the sensitivity at its own frequency. A peak takes the fundamental's, as in a narrow band.
    """
    warnings = list(measured.warnings)
    responses = dict.fromkeys(measured.values, 1.0 + 0j)
    if calibration is not None:
        if frequency is None:
            raise InputError('needs the frequency at which to read the calibration; add one, like frequency = "2 MHz".')
        orders = {name: int(name.removeprefix("harmonic_")) if "harmonic" in name else 1 for name in measured.values}
        highest = max(orders.values())
        size = 2 * highest + 2  # The frequencies of an FFT of this size are the harmonics.
        response = Response(calibration.frequency, calibration.magnitude, calibration.phase)
        at_harmonics = response.on_grid(size, 1 / (size * frequency))
        responses = {name: at_harmonics[order] for name, order in orders.items()}
        warnings += calibration.warnings
        low, high = calibration.frequency[[0, -1]]
        if outside := [f for f in (frequency, highest * frequency) if not low * (1 - 1e-9) <= f <= high * (1 + 1e-9)]:
            warnings.append(
                f"{outside[0] / 1e6:.3g} MHz lies outside the calibration's {low / 1e6:.3g} to {high / 1e6:.3g} MHz. "
                "The nearest sensitivity was used; get a wider calibration, or check frequency."
            )
    is_inverted = (spec.polarity or (-1 if calibration and calibration.inverted else 1)) < 0
    values, columns = {}, {}
    for name, raw in measured.values.items():
        if name == "phase":
            converted = raw - np.angle(responses[name]) + math.pi * is_inverted
        else:
            converted = raw / (spec.gain * (spec.sensitivity or 1) * abs(responses[name])) ** pressure_power(name)
        quantity = _OPPOSITE_PEAK.get(name, name) if is_inverted else name
        values[quantity], columns[quantity] = converted, measured.columns[name]
    factor = 1 / abs(at_harmonics[1]) if calibration else 1.0
    conversion = Conversion(gain=spec.gain, sensitivity=spec.sensitivity or 1.0, factor=factor)
    in_volts = measured.in_volts and not (calibration or spec.sensitivity)
    return MeasuredValues(values, columns, in_volts, conversion, warnings)
