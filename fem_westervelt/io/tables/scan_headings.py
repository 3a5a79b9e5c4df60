"""Recognising the headings of a hydrophone scan's table: its coordinates, its measured quantities and its files.

A heading must match as a whole, so that a derated peak or a standard deviation never passes for the peak itself.
"""

import re

from . import headers
from .headers import LENGTH_UNITS, Column
from .table import Table

# These directions are named after the beam. Each is listed with the mesh's axis for a beam that runs along x.
BEAM_DIRECTIONS = {"axial": "x", "lateral": "y", "elevation": "z"}
RECORD_COLUMNS = ("file", "channel", "segment")
# For a sine, the amplitude follows from any of these. Each is listed with the factor that gives it.
AMPLITUDE_STAND_INS = {"peak_to_peak": 0.5, "rms": 2**0.5, "pressure": 1.0}

_FILLER_WORDS = r"pos|position|coord|coordinate|axis|stage|motor|loc|location|offset|scan|hydrophone"
_COORDINATES = {
    r"(\w )?(axial|depth)( \w)?|range|beam": "axial",
    r"(\w )?(lateral|lat|radial|transverse|azimuth(al)?)( \w)?|r|radius|off": "lateral",
    r"(\w )?elev(ation(al)?)?( \w)?": "elevation",
    r"[xyz]": None,
}
_AXIAL_DISTANCE = re.compile(
    r"dist(ance)?( (wrt|w r t|from|to)( the)? (exit( plane)?|(transducer|probe|source)( face| surface)?|face|focus))?"
)
_SIGNAL = r"(p|v|u|press|pressure|volt|voltage)?"
_PEAK = r"(peak|pk)?"
_QUANTITIES = {
    rf"{_SIGNAL}(amplitude|ampl?|magnitude|mag|abs){_SIGNAL}|fundamental{_SIGNAL}(amplitude)?": "amplitude",
    rf"{_PEAK}{_SIGNAL}(\+|plus|pos|positive|max|compression(al)?){_PEAK}{_SIGNAL}|pc": "peak_positive",
    rf"{_PEAK}{_SIGNAL}(-|minus|neg|negative|min|rarefaction(al)?){_PEAK}{_SIGNAL}|pnp|pnv|pr": "peak_negative",
    rf"{_SIGNAL}{_PEAK}{_SIGNAL}(pos|positive)": "peak_positive",
    rf"{_SIGNAL}{_PEAK}{_SIGNAL}(neg|negative)": "peak_negative",
    rf"{_SIGNAL}(amplitude)?(pp|p2p|ptp|pkpk|pk2pk|peak(to|2)?peak){_SIGNAL}": "peak_to_peak",
    rf"{_SIGNAL}(amplitude)?rms{_SIGNAL}": "rms",
    rf"{_PEAK}(p|pressure){_PEAK}": "pressure",
    r"(pulseaverage|acoustic)?intensity(i?sppa)?|i?sppa(intensity)?|ipa|pulseaverage|i": "intensity",
    r"(fundamental)?(phase|phi)(angle|1)?": "phase",
    r"(trace|waveform|scope|data|wfm)?(file(name|path)?|path)s?|fname|datei(name)?": "file",
    r"ch|chan|channel(name|number)?": "channel",
    r"seg|segment": "segment",
}
_HARMONIC = re.compile(r"(?:harmonic|harm|h|p)([1-9]\d?)(?:amplitude)?|([1-9]\d?)(?:st|nd|rd|th)harmonic(?:amplitude)?")
_ORDINALS = {"first": "1st", "second": "2nd", "third": "3rd", "fourth": "4th", "fifth": "5th"}
_QUALIFIED_UNIT = re.compile(r"(?i)(.+?)[\s_,]*(pp|p-p|pk-pk|rms|pk|peak)")


def _plain(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def with_plain_unit(column: Column) -> Column:
    """Return the column with its unit alone as its unit, also for headings like "p_neg_kPa" and "Amplitude (mVpp)"."""
    if column.unit is None:
        for separator in re.finditer(r"[\s_]", column.name):
            if unit := headers.known_unit(column.name[separator.end() :]):
                return Column(column.name[: separator.start()], unit)
    match = _QUALIFIED_UNIT.fullmatch(column.unit or "")
    if not match or not (unit := headers.known_unit(match[1])):
        return column
    qualifier = _plain(match[2])
    says_nothing_new = qualifier in ("pk", "peak") or quantity_of(column) == quantity_of(Column(qualifier))
    return Column(column.name if says_nothing_new else f"{column.name} {qualifier}", unit)


def coordinate_of(column: Column) -> str | None:
    """Return "x", "y", "z" or one of `BEAM_DIRECTIONS` if the heading names a coordinate."""
    if headers.is_time(column) and column.lower_name != "x-axis":
        return None
    name = _plain(column.name)
    if _AXIAL_DISTANCE.fullmatch(name):
        return "axial"
    name = _plain(re.sub(rf"(?<![a-z]{{2}})({_FILLER_WORDS}|distance|dist)(?![a-z]{{2}})", " ", name))
    return next((role or name for pattern, role in _COORDINATES.items() if re.fullmatch(pattern, name)), None)


def is_position(column: Column) -> bool:
    return bool(coordinate_of(column)) or column.unit in LENGTH_UNITS


def quantity_of(column: Column) -> str | None:
    """Return what a column holds: a quantity of a `HydrophoneScan`, a stand-in for one, or a record's name."""
    name = re.sub(r"\|(.+)\|", r"abs \1", column.lower_name)
    name = re.sub(r"[\s_.()]|-(?=\w)", "", name)  # A hyphen is a sign only at the end of a word, as in "p-".
    name = re.sub("^(" + "|".join(_ORDINALS) + ")", lambda match: _ORDINALS[match[1]], name)
    if match := _HARMONIC.fullmatch(name):
        order = int(match[1] or match[2])
        return "amplitude" if order == 1 else f"harmonic_{order}"
    if column.name in ("PPP", "PPV", "ppp", "ppv"):  # "Ppp" and "p_pp" are from peak to peak.
        return "peak_positive"
    if name == "pos" or (name == "i" and not column.unit):  # These number the rows.
        return None
    return next((quantity for pattern, quantity in _QUANTITIES.items() if re.fullmatch(pattern, name)), None)


def is_scan(table: Table) -> bool:
    """Return whether a table of numbers holds values against position."""
    columns = list(map(with_plain_unit, headers.columns(table)))
    if columns[0].unit in LENGTH_UNITS and not any(map(headers.is_time, columns)):
        return True
    # Oscilloscopes head their times "X" too, and their values "Amplitude", but those change sign.
    has_magnitudes = any(
        quantity_of(column) not in (None, "pressure", *RECORD_COLUMNS) and values.min() * values.max() >= 0
        for column, values in zip(columns, table.values.T, strict=True)
    )
    return has_magnitudes and any(map(is_position, columns))
