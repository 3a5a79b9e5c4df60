"""Hydrophone scans are read from tables of values, lists of traces and folders, and nothing in them is guessed."""

import hashlib
import json

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import fem_westervelt as fw
from fem_westervelt.cli import main
from fem_westervelt.io.atomic import write_csv

TIME = np.arange(200) * 2e-8
SINE = np.sin(2e6 * np.pi * TIME + 0.1)
CERTIFICATE = "frequency (MHz),sensitivity (nV/Pa),phase (deg)\n0.5,40,0\n1,50,-10\n2,80,-30\n4,100,-40\n"
CASE = """
mesh = {{ rectangle = [[0, 0], ["40 mm", "10 mm"]], axisymmetric = true }}
medium = {{ sound_speed = 1500, density = 1000 }}
transducer.piston = {{ boundary = "left", centre = [0, 0], diameter = "8 mm", frequency = "1 MHz", pressure = 1e5 }}
time.end = "30 us"
[hydrophone.needle]
{}
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write(name, text):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def read(text, **keys):
    return fw.read_hydrophone_scan(write("scan.csv", text), **keys)


def save_trace(path, size, unit="kPa", signal=SINE):
    write_csv(path, {"time": TIME, f"signal ({unit})" if unit else "signal": size * signal})


def sizes(scan):
    return [trace.values @ SINE / (SINE @ SINE) for trace in scan.traces]


def case(keys, overrides=None):
    return fw.read_case(write("case.toml", CASE.format(keys)), overrides)


def inspect(capsys, *arguments):
    assert main(["inspect", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("axis", "headings"),
    [
        (0, ["x (mm)", "Pos X [mm]", "x_mm", "XPos (mm)", "X-axis (mm)", "X position / mm", "Distance (mm)"]),
        (0, ["Axial (mm)", "Axial distance in mm", "Depth [mm]", "Distance WRT Exit Plane (mm)", "Z (axial) [mm]"]),
        (1, ["Y (mm)", "stage_y_mm", "Lateral (mm)", "Lateral position (mm)", "r (mm)", "Radial distance (mm)"]),
        (2, ["z [mm]", "PosZ (mm)", "Elevation (mm)"]),
    ],
)
def test_headings_of_coordinates(axis, headings):
    for heading in headings:
        scan = read(f"{heading},amplitude (Pa)\n10,1\n20,2\n35,3\n")
        assert scan.points == pytest.approx(np.outer([0.01, 0.02, 0.035], np.eye(3)[axis])), heading


@pytest.mark.parametrize(
    ("quantity", "factor", "headings"),
    [
        ("amplitude", 1e3, ["Amplitude (kPa)", "|p| [kPa]", "Pressure amplitude, kPa", "harmonic_1_kPa", "P1 (kPa)"]),
        ("harmonic_2", 1e3, ["harmonic_2 (kPa)", "2nd harmonic (kPa)", "Second Harmonic (kPa)", "H2 (kPa)"]),
        ("peak_negative", 1e6, ["PNP (MPa)", "p- (MPa)", "Peak Negative Pressure (MPA)", "p_r (MPa)", "Pmin_MPa"]),
        (
            "peak_negative",
            1e6,
            ["Peak-negative pressure [MPa]", "p- MPa", "Negative peak (MPa)", "Pressure peak neg (MPa)"],
        ),
        ("peak_positive", 1e3, ["PPP (kPa)", "p+ (kPa)", "Peak compressional pressure (kPa)", "p_max (kPa)"]),
        ("intensity", 1e4, ["Isppa (W/cm2)", "I_SPPA [W/cm²]", "Intensity W/cm^2", "I (W/cm2)", "isppa_W_cm2"]),
        ("intensity", 10, ["Intensity (mW/cm2)"]),
    ],
)
def test_headings_of_quantities(quantity, factor, headings):
    for heading in headings:
        scan = read(f"x (mm);{heading}\n10;1,5\n20;2\n35;3\n")
        assert (list(scan.values), scan.warnings) == ([quantity], ()), heading
        assert scan.values[quantity] == pytest.approx(factor * np.array([1.5, 2, 3])), heading


@pytest.mark.parametrize(
    ("heading", "factor"),
    [("Vpp", 0.5), ("Vpp (mV)", 5e-4), ("Amplitude (mVpp)", 5e-4), ("Peak-to-peak voltage (V)", 0.5), ("Vrms", 2**0.5)],
)
def test_an_amplitude_from_another_measure_of_a_sine_is_warned_of(heading, factor):
    text = f"x (mm),{heading}\n10,1\n20,2\n"
    scan = read(text, sensitivity="1 uV/Pa")
    assert scan.values["amplitude"] == pytest.approx([factor * 1e6, factor * 2e6])
    assert len(scan.warnings) == 1 and "undistorted sine" in scan.warnings[0]
    confirmed = read(text, sensitivity="1 uV/Pa", columns={"rms" if "rms" in heading else "peak_to_peak": 2})
    assert (confirmed.values["amplitude"].tolist(), confirmed.warnings) == (scan.values["amplitude"].tolist(), ())


def test_a_row_of_units_signed_peaks_and_further_columns():
    scan = read(
        "Run 3\n\nNo.,Axial,Amplitude,Phase,p-,MI,Note\n,mm,kPa,deg,kPa,-,\n1,10,1,90,-4,0.1,ok\n2,20,2,180,-5,0.2,ok\n"
    )
    assert scan.values["phase"] == pytest.approx([np.pi / 2, np.pi])
    assert scan.values["peak_negative"] == pytest.approx([4e3, 5e3])
    assert scan.warnings == ("scan.csv: these columns were passed over: 'MI'.",)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_table_of_a_simulated_scan_reads_back(in_empty_folder, dimension):
    points = np.array([[0.01, 0.002, -0.001], [0.02, 0.003, 0.001], [0.03, 0, 0]])[:, :dimension]
    names = ["harmonic_1", "harmonic_2", "harmonic_3", "peak_positive", "peak_negative"]
    values = dict(zip(names, np.random.default_rng(0).uniform(1, 1e6, (5, 3)), strict=True))
    write_csv(in_empty_folder / "line.csv", dict(zip("xyz", points.T, strict=False)) | values)
    scan = fw.read_hydrophone_scan("line.csv")
    assert (list(scan.values), scan.warnings) == (["amplitude", *names[1:]], ())
    assert np.array(list(scan.values.values())) == pytest.approx(np.array(list(values.values())), rel=1e-14)
    assert scan.points[:, :dimension] == pytest.approx(points)


def test_columns_and_axes_are_named_by_heading_or_number():
    text = "Position,Height,16.9,40.0\n10,1,5,7\n20,2,6,8\n"
    scan = read(text, axes={"y": "-position", "x": 2}, columns={"intensity": "40.0"}, length_unit="mm", unit="W/cm2")
    assert scan.points == pytest.approx(np.array([[1e-3, -0.01, 0], [2e-3, -0.02, 0]]))
    assert (scan.values["intensity"].tolist(), scan.warnings) == ([7e4, 8e4], ())
    headless = read("4;1.5\n6;2.5\n", axes=[1], columns={"amplitude": 2}, length_unit="mm", unit="kPa")
    assert (headless.points[1, 0], headless.values["amplitude"][1]) == pytest.approx((6e-3, 2.5e3))


def test_the_axes_of_a_tank_are_warned_of_until_they_are_mapped():
    text = "Pos X (mm),Pos Y (mm),Pos Z (mm),PNP (kPa)\n-1,0,8,1\n1,2,9,2\n"
    assert 'axes = ["Pos Z", "Pos X", "Pos Y"]' in read(text).warnings[0]
    scan = read(text, axes=["z", "x", "-y"])
    assert scan.points == pytest.approx(1e-3 * np.array([[8, -1, 0], [9, 1, -2]]))
    assert not scan.warnings
    assert "centred on 0" in read("X (mm),PNP (kPa)\n-5,1\n0,2\n5,1\n").warnings[0]
    assert "'Pos Y' is 3 throughout" in read("z (mm),Pos Y (mm)\n1,3\n2,3\n", axes=["z"]).warnings[0]


def test_volts_take_a_certificate_at_each_harmonic():
    text = "x (mm),amplitude (mV),phase (deg),harmonic_2 (mV),V+ (mV),V- (mV)\n10,5,20,8,10,-5\n20,10,30,16,20,-15\n"
    keys = {"calibration": write("certificate.csv", CERTIFICATE), "frequency": "1 MHz", "gain": 10}
    scan = read(text, uncertainty="5 %", **keys)
    assert {name: column[0] for name, column in scan.values.items()} == pytest.approx(
        {"amplitude": 1e4, "phase": np.radians(30), "harmonic_2": 1e4, "peak_positive": 2e4, "peak_negative": 1e4}
    )
    assert (scan.uncertainty, scan.warnings) == (0.05, ())
    inverted = read(text, polarity=-1, **keys).values
    assert (inverted["peak_negative"][0], inverted["phase"][0]) == pytest.approx((2e4, np.radians(210)))
    assert "6 MHz lies outside" in read(text, **keys | {"frequency": "3 MHz"}).warnings[0]


def test_a_table_with_volts_and_pascals_gives_the_kind_that_the_keys_ask_for():
    text = "x (mm),V- (mV),PNP (kPa)\n10,1,7\n20,2,14\n"
    assert read(text).values["peak_negative"][0] == 7e3
    assert read(text, sensitivity="100 nV/Pa").values["peak_negative"][0] == pytest.approx(1e4)
    assert read("x (mm),intensity (W/m^2)\n10,400\n20,1\n", gain=10).values["intensity"][0] == 4


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("Axial,PNP (kPa)", {}, "unit of the coordinate 'Axial'; add length_unit"),
        ("x,PNP (kPa)", {}, "add length_unit"),
        ("x (mm),PNP (kPa)", {"length_unit": "cm"}, "says 'mm' but length_unit says 'cm'"),
        ("x (mm),PNP", {}, "unit of the column 'PNP'"),
        ("x (mm),PNP (kPa)", {"unit": "MPa"}, "says 'kPa' but unit says 'MPa'"),
        ("x (mm),PNP (kPa)", {"unit": "W/cm2"}, "mend or remove unit"),
        ("x (mm),Amplitude (dB)", {"unit": "kPa"}, "in decibels"),
        ("x (mm),Amplitude (a.u.)", {}, "cannot take 'a.u.'"),
        ("x (mm),Ispta (W/cm2)", {}, "not clear what that holds"),
        ("x (mm),pr.3 (MPa)", {}, "not clear what that holds"),
        ("x (mm),Voltage (mV)", {"sensitivity": 1e-7}, "not clear what that holds"),
        ("x (mm),Phase (deg)", {}, "phase without its amplitude"),
        ("x (mm),Vpp", {}, "is in volts; add sensitivity"),
        ("x (mm),Vpp", {"calibration": "certificate.csv"}, "needs the frequency"),
        ("x (mm),Vpp", {"sensitivity": 1e-7, "frequency": 1e6}, "remove frequency"),
        ("x (mm),PNP (kPa)", {"sensitivity": 1e-7}, "no values in volts"),
        ("x (mm),PNP (kPa)", {"delay": "1 us"}, "lists no traces; remove delay"),
        ("x (mm),PNP (kPa)", {"phase_unit": "deg"}, "remove phase_unit"),
        ("x (mm),y (mm)", {"gain": 2}, "only coordinates.*remove gain"),
        ("x (mm),PNP (kPa),p- (kPa)", {}, "two columns 'PNP' and 'p-'"),
        ("x (mm),Amplitude (kPa),Phase", {}, "add phase_unit"),
        ("Position (mm),PNP (kPa)", {}, 'like axes = { x = "Position" }'),
        ("Distance (mm),y (mm),PNP (kPa)", {}, "in several ways"),
        ("x (mm),Height (mm),PNP (kPa)", {}, "'Height' that lies along none"),
        ("x (mm),z (mm),PNP (kPa)", {"axes": ["z"]}, "'x' that lies along none"),
        ("x (mm),PNP (kPa)", {"axes": ["x", "x"]}, "one column along two axes"),
        ("x (mm),PNP (kPa)", {"axes": ["w"]}, "no column 'w', which axes.x names"),
        ("x (mm),PNP (kPa)", {"axes": "zxy"}, "axes: must name the columns"),
        ("x (mm),PNP (kPa)", {"columns": {"peak": 2}}, "columns.peak: unknown key"),
        ("x (mm),PNP (kPa)", {"columns": {"amplitude": 1}}, "where one in a unit like 'Pa' belongs"),
    ],
)
def test_what_could_be_misread_is_refused(text, keys, message):
    write("certificate.csv", CERTIFICATE)
    rows = [",".join([number] * len(text.split(","))) for number in ("10", "25", "30")]
    with pytest.raises(fw.InputError, match=message):
        read("\n".join([text, *rows]), **keys)


def test_the_peak_positive_pressure_is_told_from_the_peak_to_peak_one():
    for heading, quantity in {"PPP": "peak_positive", "Ppp": "amplitude", "p_pp": "amplitude"}.items():
        assert list(read(f"x (mm),{heading} (kPa)\n1,1\n2,3\n").values) == [quantity]


def test_a_log_with_times_of_day():
    scan = read("Saved,x (mm),r (mm),PNP (kPa)\n" + "".join(f"2024-05-01 10:00:0{i},{i},2,7\n" for i in range(1, 4)))
    assert (scan.points[2], scan.warnings) == (pytest.approx([3e-3, 2e-3, 0]), ())


def test_a_matrix_is_not_taken_for_columns():
    np.savez("plane.npz", x_mm=np.arange(5), y_mm=np.arange(5), amplitude=np.ones((5, 5)))
    with pytest.raises(fw.InputError, match="flatten"):
        fw.read_hydrophone_scan("plane.npz", columns={"amplitude": 3})


def test_a_column_without_numbers_is_not_lost():
    assert "passed over: 'PNP'" in read("x (mm),PPP (kPa),PNP (kPa)\n1,1,\n2,3,\n").warnings[0]
    assert "columns.file" in read("x (mm),Record\n1,first.trc\n2,second.trc\n").warnings[0]
    with pytest.raises(fw.InputError, match="no numbers in the column 'y'"):
        read("x (mm),PPP (kPa),y (mm)\n1,1,(2)\n2,3,(2)\n")


def test_a_signed_pressure_is_no_amplitude():
    assert "taken as the amplitude" in read("x (mm),Pressure (kPa)\n1,1\n2,3\n").warnings[0]
    with pytest.raises(fw.InputError, match="should hold magnitudes"):
        read("x (mm),Pressure (kPa)\n1,1\n2,-3\n")


@pytest.fixture
def three_traces(in_empty_folder):
    for number in (1, 2, 10):
        save_trace(in_empty_folder / f"run/{number}.csv", number)
    return in_empty_folder / "run"


@pytest.mark.parametrize(
    "text",
    [
        "x (mm),file\n1.5,run/1.csv\n2,run/2.csv\n3,run/10.csv\n",
        "File name;Index;Axial [mm];Note\r\nrun\\1.csv;1;1,5;a\r\nrun\\2.csv;2;2;\r\n\r\nrun\\10.csv;3;3;b\r\nEnd\r\n",
        "File,notes\nChannel,A\nGain,20\n\nx\tfile\nmm\t\n1.5\trun/1.csv\n# moved\n2\trun/2.csv\n3\trun/10.csv\n",
        '# x (mm) file\n1.5 "run/1.csv"\n2   run/2.csv\n3   run/10.csv\n',
        '"x (mm)","file",\n"1,5","run/1.csv",\n"2,0","run/2.csv",\n"3,0","run/10.csv",\n',
    ],
)
def test_dialects_of_a_list_of_traces(three_traces, text):
    scan = read(text)
    assert (scan.points[:, 0], sizes(scan)) == (pytest.approx([1.5e-3, 2e-3, 3e-3]), pytest.approx([1e3, 2e3, 1e4]))
    assert not scan.warnings


@pytest.mark.parametrize("name", ["list.xlsx", "list.npz", "list.mat", "list.npy"])
def test_containers_of_a_list_of_traces(three_traces, name):
    positions, files = [1.5, 2, 3], ["1.csv", "2.csv", "10.csv"]
    workbook = openpyxl.Workbook()
    for row in [("x_mm", "file"), *zip(positions, files, strict=True)]:
        workbook.active.append(row)
    workbook.save(three_traces / "list.xlsx")
    np.savez(three_traces / "list.npz", x_mm=positions, filename=files)
    savemat(three_traces / "list.mat", {"x_mm": positions, "file": np.array(files, dtype=object)})
    np.save(three_traces / "list.npy", np.rec.fromarrays([positions, files], names="x_mm,file"))
    scan = fw.read_hydrophone_scan(three_traces / name)
    assert (scan.points[:, 0], sizes(scan)) == (pytest.approx([1.5e-3, 2e-3, 3e-3]), pytest.approx([1e3, 2e3, 1e4]))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,run/1.csv\n2,\n3,run/2.csv", "no file for point 2"),
        ("1,run/1.csv\n2,run/2.csv\n,run/10.csv", "line 4 has no coordinates"),
        ("1,run/1.csv\n2,5,run/2.csv", "line 3 has more cells"),
        ("1,run/1.csv\n2,run/3.csv", r"3\.csv: no such file"),
    ],
)
def test_a_damaged_list_is_refused(three_traces, rows, message):
    with pytest.raises(fw.InputError, match=message):
        read(f"x (mm),file\n{rows}\n")


def test_channels_and_segments_of_one_file(in_empty_folder):
    channels = {"time": np.tile(TIME, 2), "CH1 (Pa)": np.r_[SINE, 2 * SINE], "CH2 (Pa)": np.r_[3 * SINE, 4 * SINE]}
    write_csv(in_empty_folder / "all.csv", channels)
    text = "x (mm),file,channel,segment\n1,all.csv,2,1\n2,all.csv,CH1,2\n3,all.csv,,1\n"
    scan = read(text, channel="CH1")
    assert (sizes(scan), scan.warnings) == (pytest.approx([3, 2, 1]), ())
    with pytest.raises(fw.InputError, match="remove segment"):
        read(text, segment=1)
    assert "for 2 points" in read("x (mm),file\n1,all.csv\n2,all.csv\n").warnings[0]


def test_a_folder_is_taken_in_natural_order(three_traces):
    write(three_traces / ".DS_Store", "")
    positions = write(three_traces / "positions.txt", "Axial line\n\nx (mm)\n1\n2\n3\n")
    scan = fw.read_hydrophone_scan(positions, folder=three_traces)
    assert (sizes(scan), scan.warnings) == (pytest.approx([1e3, 2e3, 1e4]), ())
    write(three_traces / "notes.txt", "degassed")
    with pytest.raises(fw.InputError, match=r"lists 3 points, but .* has 4 files \(1.csv, 2.csv, 10.csv, notes.txt"):
        fw.read_hydrophone_scan(positions, folder=three_traces)
    assert sizes(fw.read_hydrophone_scan(positions, folder="run/*.csv")) == sizes(scan)
    assert sizes(read("x (mm),file\n1,D:\\tank\\2.csv\n2,1.csv\n", folder="run")) == pytest.approx([2e3, 1e3])
    with pytest.raises(fw.InputError, match="is a folder"):
        fw.read_hydrophone_scan("run")


@pytest.mark.parametrize("names", [("z0.25", "z0.5", "z1.0"), ("x-1", "x0", "x1")])
def test_names_that_hold_positions_may_sort_otherwise(in_empty_folder, names):
    for name in names:
        save_trace(in_empty_folder / f"run/{name}.csv", 1)
    assert "not simply numbered" in read("x (mm)\n1\n2\n3\n", folder="run").warnings[0]


def test_like_warnings_are_given_once(in_empty_folder):
    for number in range(12):
        save_trace(in_empty_folder / f"run/{number}.csv", 1, "", SINE.clip(-0.7, 0.7) if number > 9 else SINE)
    unit, clipping = read("x (mm)\n" + "\n".join(map(str, range(12))), folder="run").warnings
    assert "12 of its 12 traces (0.csv, 1.csv, 2.csv, …): states no unit" in unit
    assert "2 of its 12 traces (10.csv, 11.csv): looks clipped" in clipping


def test_each_trace_is_calibrated_as_it_would_be_alone(in_empty_folder):
    save_trace(in_empty_folder / "run/1.csv", 0.1, "mV", np.sin(4e6 * np.pi * TIME))
    save_trace(in_empty_folder / "run/2.csv", 5, "mV")
    keys = {"calibration": write("c.csv", CERTIFICATE), "delay": "1 us", "gain": 2, "offset": "1 mV", "polarity": -1}
    keys |= {"window": [0, "2 us"], "uncertainty": 0.1}
    scan = read("x (mm)\n1\n2\n", folder="run", **keys)
    for number, trace in enumerate(scan.traces, start=1):
        alone = fw.read_trace(f"run/{number}.csv", **keys)
        assert (trace.time.tolist(), trace.uncertainty) == (alone.time.tolist(), 0.1)
        for changes in ({}, {"offset": 0.0, "gain": 3.0}):
            pressures = [each.reconverted(**changes).deconvolved().values for each in (trace, alone)]
            assert pressures[0] == pytest.approx(pressures[1], abs=1e-6)


@pytest.mark.quick
def test_a_case_takes_the_keys_beside_or_within_and_counts_every_file(in_empty_folder, monkeypatch):
    for number in (1, 2):
        save_trace(in_empty_folder / f"run/{number}.csv", number, "mV")
    write("list.csv", "z (mm),Record\n10,1.csv\n20,2.csv\n")
    keys = 'scan = { file = "list.csv", folder = "run", columns.file = "Record" }\naxes = ["z"]\n'
    write("case.toml", CASE.format(keys + 'sensitivity = "50 ± 5 nV/Pa"\n[shot.a]\nhydrophone.needle.delay = 1e-6'))
    monkeypatch.chdir("run")
    loaded = fw.read_case("../case.toml")
    scan = loaded.problem.shots["a"].hydrophone["needle"].scan
    assert (sizes(scan), scan.points[1, 0], scan.traces[1].time[0]) == (pytest.approx([2e4, 4e4]), 0.02, -1e-6)
    assert (scan.adjustable["sensitivity"].std, loaded.warnings) == (pytest.approx(5e-9), [])
    files = [in_empty_folder / name for name in ("case.toml", "list.csv", "run/1.csv", "run/2.csv")]
    assert loaded.inputs == {file: hashlib.sha256(file.read_bytes()).hexdigest() for file in files}


def test_a_case_checks_a_scan_against_its_beam():
    write("tank.csv", "z (mm),PNP (kPa)\n5,1\n9,2\n")
    assert 'axes = ["z"]' in case('scan = "tank.csv"').warnings[0]
    with pytest.raises(fw.InputError, match=r'hydrophone\.needle.*axes = \["z"\]'):
        case(
            'scan = "tank.csv"',
            {"mesh.axisymmetric": False, "transducer.piston.diameter": None, "transducer.piston.centre": None},
        )
    write("axial.csv", "Axial (mm),V- (mV)\n5,1\n9,2\n")
    write("certificate.csv", CERTIFICATE)
    keys = 'scan = "axial.csv"\ncalibration = "certificate.csv"\nfrequency = "2 MHz"\ngain = "2 ± 0.1"'
    loaded = case(keys)
    assert "calibrated at 2 MHz, but the transducer runs at 1 MHz" in loaded.warnings[0]
    assert loaded.problem.hydrophone["needle"].scan.adjustable["gain"].std == 0.1
    with pytest.raises(fw.InputError, match=r"hydrophone\.needle\.axes: .* does not run along \+x"):
        case(keys, {"mesh.axis": "y", "transducer.piston.boundary": "bottom"})


def test_inspect_describes_a_scan_and_a_case_with_one(three_traces, capsys):
    rows = [f"{20 + x + 0.01 * y},{y / 2},{x + y}" for x in range(0, 10, 2) for y in range(4)]
    write("plane.csv", "\n".join(["x (mm),y (mm),Vpp (mV)", *rows]))
    facts = inspect(capsys, "plane.csv")
    assert (facts["kind"], facts["points"], facts["quantities"], facts["unit"]) == ("scan", 20, ["amplitude"], "V")
    assert facts["spacing"] == pytest.approx([2e-3, 5e-4, 0], rel=0.02)
    assert facts["extent"] == [[0.02, 0, 0], [0.02803, 0.0015, 0]]
    assert (facts["peak"], facts["peak_position"]) == (pytest.approx(5.5e-3), facts["extent"][1])
    assert inspect(capsys, "plane.csv", "--set", "columns.amplitude=3")["peak"] == pytest.approx(11e-3)

    write("run/list.csv", "file,x (mm)\n1.csv,5\n10.csv,10\n2.csv,15\n")
    facts = inspect(capsys, "run/list.csv")
    assert (facts["peak"], facts["peak_position"]) == (pytest.approx(1e4, rel=0.01), [0.01, 0, 0])
    of_case = inspect(capsys, write("case.toml", CASE.format('scan = "run/list.csv"')))
    assert of_case["sensors_with_data"] == ["needle"]
    assert of_case["scans"]["needle"].items() < facts.items()


@pytest.mark.parametrize(
    "text",
    [
        "z (mm),PNP (kPa)\n1,2\n2,3\n",
        "x,harmonic_1\n0.1,2\n0.2,3\n",
        "file,x (mm)\n1.csv,1\n2.csv,2\n",
        "[Soniq Version]\n",
    ],
)
def test_a_scan_given_as_a_trace_is_pointed_to_its_key(text):
    with pytest.raises(fw.InputError, match=r"hydrophone\.needle\.scan"):
        fw.read_trace(write("scan.csv", text))


def test_a_trace_with_the_headings_of_a_scan_stays_a_trace(in_empty_folder, capsys):
    write_csv(in_empty_folder / "trace.csv", {"X": TIME, "Amplitude": SINE})
    assert inspect(capsys, "trace.csv")["kind"] == "trace"
