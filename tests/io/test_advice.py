"""When a reader refuses a file and names a key, doing as it says gives the right values."""

import numpy as np
import pytest
from instrument_files import gw_instek, lecroy, rohde_schwarz, tdms
from layouts import LAYOUTS, TIME, VOLTS, rows
from scipy.io import savemat

import fem_westervelt as fw

pytestmark = pytest.mark.quick

VALUES = ["CH1", *rows("{v}")]
FREQUENCIES = [f"{megahertz},50.0" for megahertz in range(1, 200)]
GRID = [f"{x}.0,{y}.0,2.5,0.0" for x in range(3) for y in range(3)]
TEXTS = {
    "values.csv": VALUES,
    "two.csv": ["a,b", *rows("{v},{w}")],
    "rate.csv": ["Sample rate: 250 MS/s", *VALUES],
    "times.csv": LAYOUTS["plain"],
    "odd_time.csv": ["time (ticks),CH1", *rows("{t:.3f},{v}", 1e-9)],
    "odd_segments.csv": ["Points per Segment,120", "x-axis,1", "ticks,Volt", *rows("{t:.3f},{v}", 1e-9) * 2],
    "odd_unit.csv": ["time,signal (a.u.)", *rows("{t},{v}", 1, 1e-3)],
    "position.csv": ["time,stage (mm),CH1", *rows("{t},{w},{v}")],
    "pascals.csv": ["time,signal (Pa)", *rows("{t},{v}")],
    "instek.csv": gw_instek(detail=False),
    "no_hertz.csv": ["Frequency,nV/Pa", *FREQUENCIES],
    "no_volts.csv": ["Frequency (MHz),Sensitivity", *FREQUENCIES],
    "certificate.csv": ["Open circuit", "Frequency (MHz),nV/Pa", *FREQUENCIES],
    "curve.csv": ["x (steps),pressure (a.u.)", "1.0,2.5", "2.0,2.5"],
    "scan.csv": ["x (mm),y (mm),amplitude,phase (deg)", *GRID],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    import openpyxl

    folder = tmp_path_factory.mktemp("advice")
    for name, lines in TEXTS.items():
        (folder / name).write_text("\n".join(lines))
    (folder / "lecroy.trc").write_bytes(lecroy("<", 2))
    np.save(folder / "values.npy", VOLTS)
    savemat(folder / "values.mat", {"y": VOLTS})
    tdms(folder / "values.tdms", needle=(VOLTS, {}))
    tdms(folder / "times.tdms", time=(1e9 * TIME, {"unit_string": "ticks"}), needle=(VOLTS, {}))
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("needle")):
        for row in np.c_[TIME, VOLTS].tolist():
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder


def read_as_advised(read, path, keys, advice, change):
    """Expect a refusal with the advice, and read again with the `change` of keys, in which None removes a key."""
    with pytest.raises(fw.InputError, match=advice):
        read(path, **keys)
    return read(path, **{key: value for key, value in (keys | change).items() if value is not None})


@pytest.mark.parametrize(
    ("name", "keys", "advice", "change"),
    [
        *(
            (name, {}, "like interval", {"interval": "4 ns"})
            for name in ("values.csv", "values.npy", "values.mat", "values.tdms")
        ),
        ("two.csv", {}, "or give interval", {"interval": "4 ns"}),
        *(
            (name, {}, "with time_unit", {"time_unit": "ns"})
            for name in ("odd_time.csv", "odd_segments.csv", "times.tdms")
        ),
        ("odd_unit.csv", {}, "like unit", {"unit": "mV"}),
        ("position.csv", {}, "another with channel", {"channel": "CH1"}),
        ("book.xlsx", {}, "choose one with sheet", {"sheet": "needle"}),
        ("rate.csv", {"interval": 1}, "remove interval", {"interval": None}),
        ("rate.csv", {"time_unit": "ns"}, "remove time_unit", {"time_unit": None}),
        ("times.csv", {"interval": 1}, "remove interval", {"interval": None}),
        ("times.csv", {"unit": "V"}, "remove unit", {"unit": None}),
        ("times.csv", {"time_unit": "ns"}, "remove time_unit", {"time_unit": None}),
        ("times.csv", {"sheet": "a"}, "sheet .* remove it", {"sheet": None}),
        ("times.csv", {"window": [1, 2]}, "move window", {"window": [-1, 1]}),
        ("times.csv", {"segment": 2}, "choose another", {"segment": 1}),
        ("times.csv", {"channel": "volts"}, "Did you mean 'voltage'", {"channel": "voltage"}),
        ("pascals.csv", {"sensitivity": 1}, "remove sensitivity", {"sensitivity": None}),
    ],
)
def test_advice_on_a_table(folder, name, keys, advice, change):
    trace = read_as_advised(fw.read_trace, folder / name, keys, advice, change)
    assert (trace.interval, trace.values) == (pytest.approx(4e-9, abs=1e-15), pytest.approx(VOLTS))


@pytest.mark.parametrize("name", ["lecroy.trc", "instek.csv"])
@pytest.mark.parametrize(("key", "value"), [("interval", 1), ("time_unit", "us"), ("sheet", "a"), ("unit", "mV")])
def test_a_key_that_an_instrument_contradicts(folder, name, key, value):
    trace = read_as_advised(fw.read_trace, folder / name, {key: value}, f"remove {key}|{key} .* remove it", {key: None})
    assert trace.time == pytest.approx(TIME, abs=1e-14)


@pytest.mark.parametrize(("given", "missing"), [("a.bin", "a.Wfm.bin"), ("a.Wfm.bin", "a.bin"), ("a.csv", "a.Wfm.csv")])
def test_advice_on_the_missing_file_of_a_pair(tmp_path, given, missing):
    rohde_schwarz(tmp_path)
    (tmp_path / missing).rename(tmp_path / "elsewhere")
    with pytest.raises(fw.InputError, match=f"copy {missing} into the same folder"):
        fw.read_trace(tmp_path / given)
    (tmp_path / "elsewhere").rename(tmp_path / missing)
    assert fw.read_trace(tmp_path / given).time == pytest.approx(TIME, abs=1e-14)


@pytest.mark.parametrize(
    ("name", "keys", "advice", "change", "sensitivity"),
    [
        ("no_hertz.csv", {}, "add frequency_unit", {"frequency_unit": "MHz"}, 5e-8),
        ("no_volts.csv", {}, "add unit", {"unit": "nV/Pa"}, 5e-8),
        ("certificate.csv", {"unit": "V/Pa"}, "remove unit", {"unit": None}, 5e-8),
        ("certificate.csv", {"frequency_unit": "Hz"}, "remove frequency_unit", {"frequency_unit": None}, 5e-8),
        ("certificate.csv", {"band": [1, 2]}, "widen band", {"band": [1, 1e9]}, 5e-8),
        ("certificate.csv", {"load_capacitance": "10 pF"}, "add capacitance", {"capacitance": "30 pF"}, 3.75e-8),
        ("certificate.csv", {"capacitance": "30 pF"}, "load_capacitance; add", {"load_capacitance": "10 pF"}, 3.75e-8),
    ],
)
def test_advice_on_a_certificate(folder, name, keys, advice, change, sensitivity):
    def read(path, **keys):
        return fw.read_trace(folder / "times.csv", calibration={"file": path, **keys})

    assert read_as_advised(read, folder / name, keys, advice, change).values == pytest.approx(VOLTS / sensitivity)


def test_advice_on_a_curve_and_a_scan(folder):
    with pytest.raises(fw.InputError, match="with length_unit"):
        fw.read_curve(folder / "curve.csv")
    curve = read_as_advised(fw.read_curve, folder / "curve.csv", {"length_unit": "mm"}, "with unit", {"unit": "kPa"})
    assert (curve.coordinates.ravel(), curve.data) == (pytest.approx([1e-3, 2e-3]), pytest.approx([2500, 2500]))
    for keys, advice, change, value in (
        ({}, "add unit", {"unit": "m/s"}, 2.5),
        ({"unit": "kPa"}, "like distance", {"distance": "20 mm"}, 2500),
        ({"unit": "m/s", "distance": 1}, "remove distance", {"distance": None}, 2.5),
    ):
        assert read_as_advised(fw.read_scan, folder / "scan.csv", keys, advice, change).values == pytest.approx(value)
