import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from layouts import LAYOUTS, OTHER, TIME, VOLTS, rows

import fem_westervelt as fw

pytestmark = pytest.mark.quick


def saved(folder, lines, name="trace.csv", encoding="utf-8", newline="\n"):
    (folder / name).write_bytes((newline.join(lines) + newline).encode(encoding))
    return folder / name


def assert_is_the_signal(trace, values=VOLTS):
    assert trace.unit == "V"
    assert trace.time == pytest.approx(TIME, abs=1e-13)
    assert trace.values == pytest.approx(values, abs=1e-9)


RESAVINGS = {
    "as it is": (lambda lines: lines, {}),
    "byte-order mark": (lambda lines: lines, {"encoding": "utf-8-sig", "newline": "\r\n"}),
    "utf-16": (lambda lines: [line.replace(",", "\t") for line in lines], {"encoding": "utf-16"}),
    "utf-16 unmarked": (lambda lines: lines, {"encoding": "utf-16-be"}),
    "windows": (lambda lines: lines, {"encoding": "cp1252", "newline": "\r\n"}),
    "old mac": (lambda lines: lines, {"encoding": "mac-roman", "newline": "\r"}),
    "decimal commas": (lambda lines: [line.replace(",", ";").replace(".", ",") for line in lines], {}),
    "upper case": (lambda lines: [line.upper() for line in lines], {}),
    "lower case": (lambda lines: [line.lower() for line in lines], {}),
    "empty rows": (lambda lines: [part for line in lines for part in (line, "")], {}),
    "title": (lambda lines: ["Tank run 3, 20 December", "", *lines], {}),
    "footer": (lambda lines: [*lines, "", "End of data"], {}),
}


@pytest.mark.parametrize("resaving", RESAVINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_however_it_was_saved(tmp_path, layout, resaving):
    change, options = RESAVINGS[resaving]
    trace = fw.read_trace(saved(tmp_path, change(LAYOUTS[layout]), **options))
    assert_is_the_signal(trace)
    assert not any("clipped" in warning for warning in trace.warnings)


def test_binary_files(tmp_path):
    import openpyxl
    from scipy.io import savemat

    np.save(tmp_path / "rows.npy", [TIME, VOLTS])
    np.save(tmp_path / "columns.npy", np.c_[TIME, VOLTS])
    np.savez(tmp_path / "named.npz", signal=VOLTS, time=TIME)
    savemat(tmp_path / "struct.mat", {"scope": {"t": TIME, "y": VOLTS}})
    savemat(tmp_path / "pico.mat", {"A": VOLTS, "Tstart": TIME[0], "Tinterval": 4e-9, "Length": 120})
    book = openpyxl.Workbook()
    for row in [["A title"], [], ["Time (ns)", "CH1 (mV)"], *np.c_[1e9 * TIME, 1e3 * VOLTS].tolist()]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    for path in tmp_path.iterdir():
        assert_is_the_signal(fw.read_trace(path, unit=None if path.suffix == ".xlsx" else "V"))
    np.save(tmp_path / "pickle.npy", np.array([{}, {}], dtype=object))
    with pytest.raises(fw.InputError, match="plain numbers"):
        fw.read_trace(tmp_path / "pickle.npy")


def test_channels_and_segments(tmp_path):
    for layout, channel in (("keysight", 2), ("tektronix_mso", "ch2"), ("picoscope", "B"), ("infiniium_2", 2)):
        assert_is_the_signal(fw.read_trace(saved(tmp_path, LAYOUTS[layout]), channel=channel), values=OTHER)
    for layout in ("rigol", "rigol_dho", "infiniium_pairs"):
        assert_is_the_signal(fw.read_trace(saved(tmp_path, LAYOUTS[layout]), channel=2), values=OTHER)
    for layout in ("lecroy", "infiniivision"):
        path = saved(tmp_path, LAYOUTS[layout])
        assert "2 segments" in fw.read_trace(path).warnings[0]
        assert_is_the_signal(fw.read_trace(path, segment=2), values=OTHER)
        assert_is_the_signal(fw.read_trace(path, segment="average"), values=(VOLTS + OTHER) / 2)


def test_volts_become_pascals(tmp_path):
    keys = {"sensitivity": "-266 dB re 1 V/uPa", "gain": "20 dB", "polarity": "negative", "offset": "11 mV"}
    trace = fw.read_trace(saved(tmp_path, LAYOUTS["plain"]), delay="-100 ns", window=[0, "200 ns"], **keys)
    assert (trace.unit, len(trace.time)) == ("Pa", 51)
    assert trace.values == pytest.approx(-(VOLTS[25:76] - 0.011) / 10 / 10 ** (-146 / 20))
    with pytest.raises(fw.InputError, match="volts; add sensitivity"):
        fw.Hydrophone(position=[0], data=fw.read_trace(saved(tmp_path, LAYOUTS["lecroy"])))


def test_clipping_is_noticed(tmp_path):
    lines = ["time,CH1", *(f"{t},{min(v, 0.055)}" for t, v in zip(TIME, VOLTS, strict=True))]
    assert "clipped" in fw.read_trace(saved(tmp_path, lines)).warnings[0]


def with_row_replaced(row, text):
    lines = list(LAYOUTS["plain"])
    lines[row] = text
    return lines


@pytest.mark.parametrize(
    ("lines", "keys", "message"),
    [
        (with_row_replaced(9, "-0.168,NaN"), {}, "line 10 holds 'NaN'"),
        (with_row_replaced(9, "-0.168,"), {}, "line 10 has an empty cell"),
        (with_row_replaced(9, "-0.168,1,2"), {}, "line 10 has more numbers"),
        (with_row_replaced(1, ",24.971"), {}, "line 2 has an empty cell"),
        (with_row_replaced(1, "n/a,24.971"), {}, "line 2 has 'n/a'"),
        (with_row_replaced(-1, "0.276"), {}, "line 121"),
        (with_row_replaced(9, "-0.172,1"), {}, "stands twice"),
        (with_row_replaced(9, "0.1,1"), {}, "goes back"),
        (with_row_replaced(0, "time (fortnights!),voltage [mV]"), {}, "time_unit"),
        (LAYOUTS["plain"], {"unit": "V"}, "the file says 'mV'"),
        (LAYOUTS["plain"], {"channel": 2}, "no channel '2'"),
        (LAYOUTS["plain"], {"window": [1, 2]}, "window misses"),
        (["time,volts", *(row.replace(".", ",") for row in rows("{t:.9f},{v:.6f}"))], {}, "commas both"),
        (["time\tpressure", "1\t1,234", "2\t2,345", "3\t3,456"], {}, "thousands separator"),
        (rows("{t} s,{v},{w}"), {}, "units among the numbers"),
        (rows("{v}"), {}, "interval"),
        (LAYOUTS["mathcad"][:-5], {}, "states 120 samples"),
        ([""], {}, "no table of numbers"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_refused_by_name(tmp_path, lines, keys, message):
    with pytest.raises(fw.InputError, match=f"trace.csv: .*{message}"):
        fw.read_trace(saved(tmp_path, lines), **keys)


def test_a_long_file_is_read_whole_and_a_bad_line_deep_in_it_is_named(tmp_path):
    values = np.round(np.sin(np.arange(200_000) / 999) * (np.abs(np.arange(200_000) - 100_000) < 9000), 3)
    lines = ["time (ns);CH1", *(f"{number};{value:g}".replace(".", ",") for number, value in enumerate(values))]
    lines = [f"{line:<15}" for line in lines]
    assert np.array_equal(fw.read_trace(saved(tmp_path, [*lines, "End"])).values, values)
    lines[123_456] = "123455;oops"
    with pytest.raises(fw.InputError, match="line 123457 has 'oops'"):
        fw.read_trace(saved(tmp_path, lines))


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(fw.InputError, match="limit of 500 MB"):
        fw.read_trace(tmp_path / "huge.csv")


@given(
    values=st.lists(st.floats(-1e4, 1e4, allow_subnormal=False), min_size=3, max_size=40),
    start=st.integers(-50, 50),
    dialect=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), (", ", "."), ("|", ".")]
    ),
    style=st.sampled_from(["{:.10e}", "{:+.12E}", "{:.9f}"]),
    units=st.sampled_from(
        [("s", 1, "Pa", 1), ("us", 1e-6, "MPa", 1e6), ("µs", 1e-6, "kPa", 1e3), ("MS", 1e-3, "bar", 1e5)]
    ),
    heading=st.sampled_from(["{} ({})", "{} [{}]", "{}/{}", "{}_{}"]),
    title=st.sampled_from([[], ["Run 12"], ["# gain: 20", ""], ["Operator;Lab 2", "Date;2026-01-02"]]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_plain_table_reads_back(tmp_path_factory, values, start, dialect, style, units, heading, title, encoding):
    time = 0.25 * (start + np.arange(len(values)))
    header = dialect[0].join([heading.format("time", units[0]), heading.format("pressure", units[2])])
    body = [
        dialect[0].join(style.format(x).replace(".", dialect[1]) for x in row) for row in zip(time, values, strict=True)
    ]
    trace = fw.read_trace(saved(tmp_path_factory.getbasetemp(), [*title, header, *body], encoding=encoding))
    assert trace.time / units[1] == pytest.approx(time)
    assert trace.values / units[3] == pytest.approx(values, abs=1e-5)


@given(
    layout=st.sampled_from(sorted(LAYOUTS)),
    edits=st.lists(
        st.tuples(st.integers(0, 900), st.integers(0, 40), st.text(',;\t\n "#.-e0123456789(µ', max_size=5)), max_size=4
    ),
    length=st.integers(0, 6000),
)
def test_a_damaged_file_gives_a_trace_or_a_message_and_nothing_else(tmp_path_factory, layout, edits, length):
    text = "\n".join(LAYOUTS[layout])[:length]
    for offset, removed, added in edits:
        text = text[:offset] + added + text[offset + removed :]
    try:
        trace = fw.read_trace(saved(tmp_path_factory.getbasetemp(), [text]))
    except fw.InputError as error:
        assert "trace.csv" in str(error)
    else:
        assert np.isfinite(trace.values).all() and (np.diff(trace.time) > 0).all()


FREQUENCY = np.linspace(0.5, 125, 250)
TRANSFER = 5e-8 * (1 + 1j * FREQUENCY / 12) / (1 + 1j * FREQUENCY / 4)  # minimum phase


def certificate(header, *columns):
    return [*header, *(",".join(f"{value:.9g}" for value in row) for row in zip(*columns, strict=True))]


ONDA = [
    "# Certificate",
    "HYD_POLARITY,Positive",
    "DATA_FIELDS,3",
    "DATA_FIELD,FREQ_MHz",
    "DATA_FIELD,SENS_DB",
    "DATA_FIELD,SENS_VPERPA",
    "HEADER_END,0",
]
DECIBELS = 20 * np.log10(np.abs(TRANSFER))
CERTIFICATES = {
    "onda": [line.replace(",", "\t") for line in certificate(ONDA, FREQUENCY, DECIBELS - 120, np.abs(TRANSFER))],
    "complex": certificate(
        ["f /MHz,Real V/Pa,Imag / (V/Pa),Var real"], FREQUENCY, TRANSFER.real, TRANSFER.imag, FREQUENCY
    ),
    "degrees": certificate(
        ["Frequency (kHz),Sensitivity (mV/MPa),Phase (deg)"],
        1e3 * FREQUENCY,
        1e9 * np.abs(TRANSFER),
        np.angle(TRANSFER, deg=True),
    ),
    "decibels": certificate(["Frequency,M", "MHz,dB re 1V/µPa"], FREQUENCY, DECIBELS - 120),
}


@pytest.mark.parametrize("resaving", ["as it is", "upper case", "lower case", "decimal commas", "title", "windows"])
@pytest.mark.parametrize("layout", CERTIFICATES)
def test_deconvolution_restores_the_pressure(tmp_path, layout, resaving):
    change, options = RESAVINGS[resaving]
    time = np.arange(1000) * 4e-9
    pressure = 1e6 * (np.sin(2e7 * time) + 0.4 * np.sin(6e7 * time)) * np.exp(-(((time - 2e-6) / 4e-7) ** 2))
    megahertz = np.fft.rfftfreq(1000, 4e-3)
    volts = np.fft.irfft(np.fft.rfft(pressure) * 5e-8 * (1 + 1j * megahertz / 12) / (1 + 1j * megahertz / 4))
    calibration = saved(tmp_path, change(CERTIFICATES[layout]), "certificate.txt", **options)
    trace = fw.read_trace(saved(tmp_path, certificate(["time,CH1"], time, volts)), calibration=calibration)
    assert np.abs(trace.deconvolved().values - pressure).max() < 5e3
    assert np.abs(trace.values - pressure).max() > 2e5


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("Frequency (MHz),Sensitivity (dB)", [DECIBELS], "unit of sensitivity"),
        ("Frequency,V/Pa", [np.abs(TRANSFER)], "unit of frequency"),
        ("Frequency (MHz),V/Pa,Phase", [np.abs(TRANSFER), FREQUENCY], "unit of the phase"),
    ],
)
def test_an_ambiguous_certificate_is_refused(tmp_path, header, columns, message):
    calibration = saved(tmp_path, certificate([header], FREQUENCY, *columns), "certificate.txt")
    with pytest.raises(fw.InputError, match=message):
        fw.read_trace(saved(tmp_path, LAYOUTS["plain"]), calibration=calibration)


def test_a_curve_or_certificate_with_gaps_in_a_column_is_refused(tmp_path):
    lines = ["x,y,pressure", *(f"{n},{n if n < 3 else ''},{n}.5" for n in range(12))]
    with pytest.raises(fw.InputError, match="column 2 stops at line 5"):
        fw.read_curve(saved(tmp_path, lines))
    lines = [line if n < 9 else line.rpartition(",")[0] + "," for n, line in enumerate(CERTIFICATES["degrees"])]
    with pytest.raises(fw.InputError, match="column 3 stops at line 10"):
        fw.read_trace(saved(tmp_path, LAYOUTS["plain"]), calibration=saved(tmp_path, lines, "certificate.txt"))


def test_curves_and_tables_of_f_take_units_and_any_column_order(tmp_path):
    curve = fw.read_curve(
        saved(tmp_path, ["Scan", "Pressure (kPa);Y (mm);X (mm)", "1,5;0;1", "2,5;2;3"], encoding="utf-16")
    )
    assert curve.coordinates == pytest.approx(np.array([[1e-3, 0], [3e-3, 2e-3]]))
    assert curve.data == pytest.approx([1500, 2500])
    f = fw.read_nonlinearity(saved(tmp_path, ["f(p)\tp [MPa]", "0.004\t1", "0\t0", "-0.002\t-1"]))
    assert f([-5e5, 5e5]) == pytest.approx([-0.001, 0.002])
