"""Onda Soniq's line and plane scans, in small made-up files of that layout."""

import numpy as np
import pytest

import fem_westervelt as fw

HEADER = """[Soniq Version]
Number|5.3.6.0

[Transducer]
Frequency|2.5 MHz

[Hydrophone]
Inverted|FALSE
Conversion Type|Look Up
Table File Name
Sensitivity
1|0.1
2|0.15
3|0.25

[Orientation]
X Axis|2
Y Axis|0
Beam Axis|1

[Oscilloscope]
Points|6250

[Positioner]
Axis 0 Units|mm
Axis 0 Position|0.5
Axis 1 Units|mm
Axis 1 Position|30
Axis 2 Units|mm
Axis 2 Position|-1
Axis 3 Name|Ang. Arm
Axis 3 Units|deg.

"""
LINE = """[1D Scan]
Parameter 0|Negative Peak Voltage|V
Axis|1
Points|3

[1D Scan Data]
|0
10|-0.02
12.5|-0.04
15|-0.03

[Calculations]
Z Distance|30
"""
PLANE = """[2D Scan]
Parameter 0|Positive Peak Voltage|V
Parameter 1|Negative Peak Voltage|V
Parameter 2|Pulse Intensity Integral|mJ/cm^2
First Axis|0
First Points|3
Second Axis|2
Second Points|2
""" + "".join(
    f"\n[2D Scan Data {index}]\n|-2|0|2\n4|{sign}0.02|{sign}0.04|{sign}0.06\n5|{sign}0.08|{sign}0.1|{sign}0.1{index}\n"
    for index, sign in enumerate(["", "-", ""])
)


@pytest.fixture
def read(tmp_path):
    def read(body, old="", new="", **keys):
        path = tmp_path / "scan.snq"
        path.write_text((HEADER + body).replace(old, new).replace("|", "\t"), newline="\r\n")
        return fw.read_hydrophone_scan(path, **keys)

    return read


@pytest.mark.quick
@pytest.mark.parametrize("decimal_mark", ".,")
def test_a_line_takes_the_files_calibration_at_the_files_frequency(read, decimal_mark):
    scan = read(LINE, ".", decimal_mark)
    assert scan.points == pytest.approx(1e-3 * np.array([[10, -1, 0.5], [12.5, -1, 0.5], [15, -1, 0.5]]))
    assert (scan.values["peak_negative"], scan.warnings) == (pytest.approx([1e5, 2e5, 1.5e5]), ())


def test_a_plane_has_its_first_axis_along_the_rows(read):
    scan = read(PLANE)
    assert scan.points == pytest.approx(1e-3 * np.array([[30, x, y] for x in (4, 5) for y in (-2, 0, 2)]))
    assert scan.values["peak_positive"] == pytest.approx([1e5, 2e5, 3e5, 4e5, 5e5, 5e5])
    assert scan.values["peak_negative"] == pytest.approx([1e5, 2e5, 3e5, 4e5, 5e5, 5.5e5])
    assert "passed over: 'Pulse Intensity Integral'" in scan.warnings[0]
    assert read(PLANE, axes=["z", "y", "-x"]).points[0] == pytest.approx([0.03, -0.002, -0.004])


@pytest.mark.parametrize(
    ("keys", "first"), [({"frequency": "1 MHz"}, 2e5), ({"sensitivity": "1 V/MPa"}, 2e4), ({"gain": 2}, 5e4)]
)
def test_keys_override_the_files_calibration(read, keys, first):
    assert read(LINE, **keys).values["peak_negative"][0] == pytest.approx(first)


def test_pressures_are_not_calibrated_again(read):
    assert read(LINE, "Voltage|V", "Pressure|MPa").values["peak_negative"][0] == pytest.approx(2e4)


@pytest.mark.parametrize(
    ("old", "new", "quantity", "count", "warning"),
    [
        ("Inverted|FALSE", "Inverted|TRUE", "peak_positive", 3, "Confirm with polarity"),
        ("15|-0.03", "15|0", "peak_negative", 2, "left out as not measured"),
        ("2.5 MHz", "500 kHz", "peak_negative", 3, "0.5 MHz lies outside"),
        ("[Calculations]", "[1D Scan Waveforms]", "peak_negative", 3, "waveforms were passed over"),
    ],
)
def test_what_is_doubtful_is_warned_of(read, old, new, quantity, count, warning):
    scan = read(LINE, old, new)
    assert (len(scan.values[quantity]), len(scan.warnings)) == (count, 1)
    assert warning in scan.warnings[0]


@pytest.mark.parametrize(
    ("body", "old", "new", "message"),
    [
        (LINE, "15|-0.03\n", "", "has 2 rows .* states 3 points"),
        (LINE, "12.5|-0.04", "12.5|NAN", "line 42 is not a whole row"),
        (LINE, "\nAxis|1", "\nAxis|3", "scans the axis 'Ang. Arm'"),
        (LINE, "Look Up", "Constant", "is in volts; add sensitivity"),
        (LINE, "2.5 MHz", "", "needs the frequency"),
        (LINE, "Negative Peak Voltage", "Temporal Average", "not clear what that holds"),
        (LINE, "1D Scan", "Waveform", "without a line or plane scan"),
        (PLANE, "First Points|3", "First Points|4", "states 4 points along its first axis"),
        (PLANE, "Data 2]", "Notes]", "names 3 parameters, but has data for 2"),
    ],
)
def test_what_cannot_be_read_is_refused(read, body, old, new, message):
    with pytest.raises(fw.InputError, match=message):
        read(body, old, new)
