"""Each segment keeps its time axis. A spectrum, an envelope or the like is refused, or skipped beside a trace."""

import struct
import subprocess
import sys

import numpy as np
import pytest
from instrument_files import (
    CODES,
    VOLTS,
    gw_instek,
    keysight_bin,
    lecroy,
    rohde_schwarz,
    tdms,
    tektronix_isf,
    tektronix_wfm,
)
from layouts import LAYOUTS, TIME, rows
from scipy import sparse
from scipy.io import savemat
from support import ROOT

import fem_westervelt as fw

pytestmark = pytest.mark.quick

FRACTIONS = np.array([0, 0.5, -0.4])  # of the interval, by which each segment is late
STARTS = TIME[0] + 4e-9 * FRACTIONS


def wave(time):
    """Return a sine of seven samples to a period, so that averaging without the offsets errs by several per cent."""
    return 0.03 + 0.002 * 10_000 * np.sin(2.2e8 * time)


SEGMENTS = np.round((wave(TIME + 4e-9 * FRACTIONS[:, None]) - 0.03) / 0.002).astype(int)
SEGMENT_ROWS = [
    f"{t + 4e-9 * late:.6e},{0.002 * code + 0.03:.3f}"
    for late, codes in zip(FRACTIONS, SEGMENTS, strict=True)
    for t, code in zip(TIME, codes, strict=True)
]
SEGMENTED = {
    "a.trc": lecroy("<", 2, SEGMENTS, STARTS),
    "a.bin": keysight_bin(
        [(b"1", 0.002 * codes + 0.03, start, 1) for codes, start in zip(SEGMENTS, STARTS, strict=True)]
    ),
    "a.wfm": tektronix_wfm(">", SEGMENTS, 0.25 + FRACTIONS),
    "summary.wfm": tektronix_wfm("<", [*SEGMENTS, CODES], [*(0.25 + FRACTIONS), 0], summary=2),
    "lecroy.csv": ["Time,Ampl", *SEGMENT_ROWS],
    "keysight.csv": ["Points per Segment,120", "x-axis,1", "second,Volt", *SEGMENT_ROWS],
}


def saved(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else "\n".join(content).encode())
    return folder / name


def with_h5py(folder, script):
    """Run a script in a separate process, because h5py cannot share one with DOLFINx."""
    start = f"import h5py, numpy as np\ntime, codes = np.array({TIME.tolist()}), np.array({CODES.tolist()}, 'i2')\n"
    subprocess.run([sys.executable, "-c", start + script], cwd=folder, check=True)


def assert_is_the_signal(trace, values=VOLTS, time=TIME, unit="V"):
    assert trace.unit == unit
    assert trace.time == pytest.approx(time, abs=1e-14)
    assert trace.values == pytest.approx(values, abs=1e-7)


def assert_has_the_segments(path):
    for number, start in enumerate(STARTS, start=1):
        trace = fw.read_trace(path, segment=number)
        assert trace.time[0] == pytest.approx(start, abs=1e-13)
        assert trace.values == pytest.approx(wave(trace.time), abs=2e-3)
    average = fw.read_trace(path, segment="average")
    assert average.time == pytest.approx(TIME, abs=1e-13)
    assert average.values == pytest.approx(wave(TIME), abs=0.05)  # of an amplitude of 20


@pytest.mark.parametrize("name", SEGMENTED)
def test_each_segment_starts_at_its_own_trigger_offset(tmp_path, name):
    assert_has_the_segments(saved(tmp_path, name, SEGMENTED[name]))


def test_segments_on_one_continuous_clock_count_from_their_triggers(tmp_path):
    later = [f"{t + 1e-3:.12e},{-v}" for t, v in zip(TIME, VOLTS, strict=True)]
    lines = ["Points per Segment,120", "time,CH1", *rows("{t:e},{v}"), *later]
    assert_is_the_signal(fw.read_trace(saved(tmp_path, "a.csv", lines), segment=2), -VOLTS)


@pytest.fixture(scope="module")
def hdf5(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hdf5")
    with_h5py(
        folder,
        f"""
def write(name, **datasets):
    with h5py.File(name + ".h5", "w") as file:
        for key, (values, attributes) in datasets.items():
            file[key] = values
            file[key].attrs.update(attributes)
volts, micro = 0.002 * codes + 0.03, (1e6 * time, dict(Unit=np.bytes_("us")))
write("units", t=micro, signal=(1e3 * volts, dict(UNITS="mV")))
write("packed", t=micro, signal=(codes, dict(units="V", scale_factor=0.002, add_offset=0.03)))
write("whole", t_us=micro, signal=(codes, dict(units="mV", scale_factor=2, add_offset=30)))
write("matrix", data=(np.c_[1e9 * time, 1e3 * volts], dict(units=["ns", "mV"])))
write("compound", data=(np.rec.fromarrays([1e9 * time, volts], names="t,y"), dict(units=["ns", "V"])))
write("scalars", signal=(volts, dict(units="V")), dt=(4, dict(units="ns")), t0=(-0.2, dict(units="us")))
write("timing", a=(codes, dict(dt=1.0, t0=5.0)), signal=(volts, dict(units="V", fs=2.5e8, t0_ns=-200)))
write("codes", t=micro, signal=(codes, dict(units="V", gain=0.002)))
write("gain", t=micro, signal=(volts, dict(units="V", gain=10)))
write("missing", t=micro, signal=(codes, dict(units="V", _FillValue=codes[7])))
for name, mode, segments in (("segments", 1, {SEGMENTS.tolist()}), ("peaks", 2, [np.c_[codes - 99, codes].ravel()])):
    with h5py.File(name + ".h5", "w") as file:
        group = file.create_group("Waveforms/Channel 1")
        group.attrs.update(XInc=4e-9, XOrg=-2e-7, YInc=0.002, YOrg=0.03, YUnits="Volt", WaveformType=mode)
        for number, (segment, start) in enumerate(zip(segments, {STARTS.tolist()}), start=1):
            dataset = group.create_dataset(f"Channel 1 Seg{{number}}Data", data=np.array(segment, "i2"))
            dataset.attrs["SegmentedXOrg"] = start
""",
    )
    return folder


@pytest.mark.parametrize("name", ["units", "packed", "whole", "matrix", "compound", "scalars", "timing"])
def test_the_attributes_of_hdf5_datasets(hdf5, name):
    assert_is_the_signal(fw.read_trace(hdf5 / f"{name}.h5", channel="signal" if name == "timing" else None))


def test_attributes_that_cannot_be_applied(hdf5):
    assert "gain = 10, which was not applied" in fw.read_trace(hdf5 / "gain.h5").warnings[0]
    for name, message in (("codes", "attribute gain .* converter codes"), ("missing", "_FillValue")):
        with pytest.raises(fw.InputError, match=message):
            fw.read_trace(hdf5 / f"{name}.h5")


def test_keysight_hdf5_with_segments_or_peak_detection(hdf5):
    assert_has_the_segments(hdf5 / "segments.h5")
    with pytest.raises(fw.InputError, match="peak detection"):
        fw.read_trace(hdf5 / "peaks.h5")


def test_units_in_settings(tmp_path):
    savemat(tmp_path / "a.mat", {"t": 1e6 * TIME, "t_unit": "us", "pressure": VOLTS, "pressure_units": "kPa"})
    assert_is_the_signal(fw.read_trace(tmp_path / "a.mat"), 1e3 * VOLTS, unit="Pa")
    for header in (["dt (ns),4", '"t0 [us]","-0.2"'], ["Horizontal Units,ns", "Sample Interval,4", "Start,-200"]):
        assert_is_the_signal(fw.read_trace(saved(tmp_path, "a.csv", [*header, "CH1", *(f"{v:f}" for v in VOLTS)])))


@pytest.mark.parametrize("detail", [False, True])
@pytest.mark.parametrize("separators", [",.", ";,", "\t."])
def test_gw_instek(tmp_path, detail, separators):
    lines = [line.translate(str.maketrans(",.", separators)) for line in gw_instek(detail)]
    assert_is_the_signal(fw.read_trace(saved(tmp_path, "a.csv", lines), channel=1), 0.002 * CODES)
    assert_is_the_signal(fw.read_trace(tmp_path / "a.csv", channel="CH3"), -0.02 * CODES)


def test_either_file_of_rohde_and_schwarz(tmp_path):
    rohde_schwarz(tmp_path)
    for name in ("a.bin", "a.Wfm.bin", "a.csv", "a.Wfm.csv"):
        assert_is_the_signal(fw.read_trace(tmp_path / name))
    rohde_schwarz(tmp_path, mode="PEAK_DETECT")
    for name in ("a.bin", "a.csv"):
        with pytest.raises(fw.InputError, match="peak detection"):
            fw.read_trace(tmp_path / name)


def rigol_in_peak_mode():
    raw = bytearray((ROOT / "tests/faults/rigol-1000z-volts/trace.wfm").read_bytes())
    raw[112] = 1
    return bytes(raw)


NON_TRACES = {
    "peaks.trc": (lecroy("<", 2, record_type=9), "peak detection"),
    "extrema.trc": (lecroy(">", 2, record_type=6), "envelope"),
    "peaks.bin": (keysight_bin([(b"1", VOLTS, 0, 2)]), "peak detection"),
    "rigol.bin": (b"RG01" + struct.pack("<4I", 0, 1, 140, 2) + bytes(999), "peak detection"),
    "rigol.wfm": (rigol_in_peak_mode(), "peak detection"),
    "peaks.isf": (tektronix_isf(False).replace(b"PT_FMT Y", b"PT_FMT ENV"), "envelope"),
    "spectrum.isf": (tektronix_isf(False).replace(b'XUNIT "s"', b'XUNIT "Hz"'), "spectrum"),
    "tds.csv": ([line.replace("Pt Fmt,Y", "Pt Fmt,ENV") for line in LAYOUTS["tektronix_tds"]], "envelope"),
    "digital.csv": ([line.replace("ANALOG", "DIGITAL") for line in LAYOUTS["tektronix_mso"]], "digital"),
    "infiniium.txt": ([line.replace("raw", "peak detect") for line in LAYOUTS["infiniium"]], "peak detection"),
    "iq.csv": (["time,I,Q", *rows("{t},{v},{w}")], "IQ"),
    "spectrum.csv": (["Frequency (Hz),CH1", *rows("{i},{v}")], "spectrum"),
    "fft.csv": (["x-axis,1", "Hertz,Volt", *rows("{i},{v}")], "spectrum"),
    "levels.csv": (["time,level (dBV)", *rows("{t},{v}")], "spectrum"),
    "positions.csv": (["x (mm),amplitude (V)", *rows("{i},{v}")], "position"),
    "codes.csv": (["YMULT,0.002", "time,CH1", *(f"{t},{c}" for t, c in zip(TIME, CODES, strict=True))], "codes"),
}


@pytest.mark.parametrize("name", NON_TRACES)
def test_a_record_that_is_not_a_trace_is_refused_whatever_the_keys(tmp_path, name):
    content, message = NON_TRACES[name]
    for keys in ({}, {"unit": "V", "time_unit": "s"}):
        with pytest.raises(fw.InputError, match=f"{name}: .*{message}"):
            fw.read_trace(saved(tmp_path, name, content), **keys)


def test_alternating_minima_and_maxima_are_noticed_in_any_file(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[VOLTS - 0.1, VOLTS + 0.1].ravel())
    assert "peak detection" in fw.read_trace(tmp_path / "a.npy", interval=1).warnings[0]
    np.save(tmp_path / "a.npy", np.sort(VOLTS))
    assert not fw.read_trace(tmp_path / "a.npy", interval=1).warnings


def test_a_trace_is_read_beside_records_that_are_not_traces(tmp_path):
    spectrum = np.fft.rfft(VOLTS)
    other_arrays = {"freq": np.arange(61.0), "spectrum": np.abs(spectrum), "fft": spectrum, "position": [1.0, 2, 3]}
    notes = np.array(["water", np.arange(3), {"by": "A"}], dtype=object)
    savemat(
        tmp_path / "times.mat", other_arrays | {"t": TIME, "ch1": VOLTS, "notes": notes, "runs": [{"a": 1}, {"a": 2}]}
    )
    savemat(tmp_path / "sparse.mat", other_arrays | {"t": TIME, "ch1": VOLTS, "mask": sparse.eye_array(3).tocsc()})
    np.savez(tmp_path / "interval.npz", **other_arrays, ch1=VOLTS, dt=4e-9, t0=TIME[0], notes=notes)
    saved(tmp_path, "a.bin", keysight_bin([(b"2", VOLTS, 0, 2), (b"1", VOLTS, TIME[0], 1)]))
    saved(tmp_path, "a.isf", NON_TRACES["spectrum.isf"][0] + tektronix_isf(True))
    saved(tmp_path, "a.csv", ["TIME,CH1 Peak Detect,CH1", *(f"{t},1,{v}" for t, v in zip(TIME, VOLTS, strict=True))])
    timing = {"wf_increment": 4.0, "wf_start_offset": -200.0, "wf_xunit_string": "ns", "unit_string": "V"}
    tdms(tmp_path / "a.tdms", spectrum=(VOLTS, timing | {"wf_xunit_string": "Hz"}), ch1=(VOLTS, timing))
    for path in tmp_path.iterdir():
        assert_is_the_signal(trace := fw.read_trace(path))
        assert "passed over" in trace.warnings[0]
    with pytest.raises(fw.InputError, match="'2' holds no trace"):
        fw.read_trace(tmp_path / "a.bin", channel=2)


def test_channels_named_after_a_frequency_or_a_group_are_traces(tmp_path):
    lines = ["time,freq 1 MHz,freq 2 MHz", *(f"{t},0.5,{v}" for t, v in zip(TIME, VOLTS, strict=True))]
    assert_is_the_signal(fw.read_trace(saved(tmp_path, "a.csv", lines), channel=2, unit="V"))
    tdms(tmp_path / "a.tdms", **{"tank/needle": (VOLTS, {"unit_string": "V"})})
    assert_is_the_signal(fw.read_trace(tmp_path / "a.tdms", interval=4e-9, delay=2e-7))


def test_channels_may_have_different_times(tmp_path):
    timing = {"wf_increment": 4e-9, "wf_start_offset": TIME[0], "unit_string": "V"}
    tdms(tmp_path / "a.tdms", temperature=(np.arange(5.0), {"wf_increment": 1.0}), needle=(VOLTS, timing))
    assert_is_the_signal(fw.read_trace(tmp_path / "a.tdms", channel="needle"))


def test_a_channel_that_has_lost_samples_is_not_passed_over(tmp_path):
    np.savez(tmp_path / "a.npz", time=TIME, ch1=VOLTS[1:], ch2=VOLTS)
    with pytest.raises(fw.InputError, match="one length"):
        fw.read_trace(tmp_path / "a.npz")


@pytest.mark.parametrize(
    "heading",
    ["Amplitude (kPa)", "p_rms", "Peak pressure", "pressure (Pa rms)", "|p|", "p+ (MPa)", "Vpp", "pressure,phase", "t"],
)
def test_a_curve_takes_no_amplitudes_or_times(tmp_path, heading):
    lines = [f"x,{heading}", *rows("{i}" + ",{v}" * len(heading.split(",")))]
    with pytest.raises(fw.InputError, match="hydrophone" if heading == "t" else "amplitude.*key scan"):
        fw.read_curve(saved(tmp_path, "a.csv", lines))


@pytest.mark.parametrize("headings", ["x,envelope,pressure", "x_pos,y_pos,sample", "x-axis,y-axis,final time"])
def test_headings_that_only_resemble_amplitudes_or_times_are_accepted(tmp_path, headings):
    curve = fw.read_curve(saved(tmp_path, "a.csv", [headings, "0,3.5,1.5", "1,3.5,-2.5"]))
    assert curve.data == pytest.approx([1.5, -2.5])


@pytest.mark.parametrize(("given", "fraction"), [("1 dB", 0.11513), ("± 0.5dB", 0.057565), ("±10 %", 0.1), (0.2, 0.2)])
def test_an_uncertainty_in_decibels(tmp_path, given, fraction):
    trace = fw.read_trace(saved(tmp_path, "a.csv", LAYOUTS["plain"]), sensitivity=5e-8, uncertainty=given)
    assert trace.uncertainty == pytest.approx(fraction, rel=1e-4)
