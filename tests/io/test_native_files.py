"""Each instrument's own file, written here from its maker's description."""

import struct
import subprocess
import sys

import numpy as np
import pytest
from layouts import TIME

import fem_westervelt as fw

CODES = np.round(100 * np.sin(3e7 * TIME)).astype(int)
VOLTS = 0.002 * CODES + 0.03


def packed(size, order, *fields):
    raw = bytearray(size)
    for at, kinds, *values in fields:
        struct.pack_into(order + kinds, raw, at, *values)
    return bytes(raw)


def lecroy(order, width):
    samples = np.array([CODES, -CODES], f"{order}i{width}").tobytes()
    header = packed(
        346,
        order,
        (0, "16s16shh", b"WAVEDESC", b"LECROY_2_3", width - 1, order == "<"),
        (36, "7i", 346, 0, 0, 32, 0, 0, len(samples)),
        (116, "i", 2 * len(CODES)),
        (144, "i", 2),
        (156, "ff", 0.002, -0.03),
        (176, "fd", 4e-9, TIME[0]),
        (196, "48s48s", b"V", b"S"),
    )
    return b"#9000000000" + header + bytes(32) + samples


def keysight_bin():
    def waveform(label, volts):
        fields = (140, 1, 1, len(volts), 1, 0, 0, 4e-9, TIME[0], 2, 1, b"", b"", b"", label, 0, 0)
        buffer = struct.pack("<IHHI", 12, 1, 4, 4 * len(volts)) + volts.astype("<f4").tobytes()
        return struct.pack("<5Ifddd2I16s16s24s16sdI", *fields) + buffer

    body = waveform(b"1", VOLTS) + waveform(b"2", -VOLTS)
    return b"AG10" + struct.pack("<II", 12 + len(body), 2) + body


def tektronix_isf(short):
    keys = 'BYT_NR 2;BIT_NR 16;ENCDG BIN;BN_FMT RI;BYT_OR MSB;NR_PT 120;PT_FMT Y;XUNIT "s";XINCR 4.0E-9;XZERO -1.6E-7;'
    keys += 'PT_OFF 10;YUNIT "V";YMULT 2.0E-3;YOFF -5;YZERO 2.0E-2'
    for long in ("BYT_NR", "BN_FMT", "BYT_OR", "PT_FMT", "PT_OFF") * short:
        keys = keys.replace(long, long[: 4 + long.startswith("BYT")])
    for long in ("XUNIT", "XINCR", "XZERO", "YUNIT", "YMULT", "YOFF", "YZERO") * short:
        keys = keys.replace(long, long[:3])
    return f":WFMPRE:{keys};:CURVE #3240".encode() + CODES.astype(">i2").tobytes() + b"\n"


def tektronix_wfm(order):
    header = packed(
        838,
        order,
        (0, "2s8s", b"\x0f\x0f" if order == "<" else b"\xf0\xf0", b":WFM#003"),
        (16, "i", 838),
        (122, "i", 2),
        (168, "ddI20s", 0.002, 0.03, 0, b"V"),
        (488, "ddI20s", 4e-9, TIME[0] - 1e-9, 0, b"s"),
        (788, "d", 0.25),
        (822, "4I", 32, 272, 304, 304),
    )
    return header + bytes(32) + CODES.astype(order + "i2").tobytes() + bytes(40)


FILES = {
    "words.trc": lecroy("<", 2),
    "bytes.trc": lecroy(">", 1),
    "channels.bin": keysight_bin(),
    "long.isf": tektronix_isf(False),
    "short.isf": tektronix_isf(True),
    "intel.wfm": tektronix_wfm("<"),
    "powerpc.wfm": tektronix_wfm(">"),
}


def assert_is_the_signal(trace, values=VOLTS):
    assert trace.unit == "V"
    assert trace.time == pytest.approx(TIME, abs=1e-14)
    assert trace.values == pytest.approx(values, abs=1e-7)


@pytest.mark.parametrize("name", FILES)
def test_a_whole_file_is_read_and_one_cut_short_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    assert_is_the_signal(fw.read_trace(tmp_path / name))
    (tmp_path / name).write_bytes(FILES[name][:-150])
    with pytest.raises(fw.InputError, match="cut short"):
        fw.read_trace(tmp_path / name)


def test_channels_and_segments(tmp_path):
    for name, keys, values in (("words.trc", {"segment": 2}, 0.06 - VOLTS), ("channels.bin", {"channel": 2}, -VOLTS)):
        (tmp_path / name).write_bytes(FILES[name])
        assert_is_the_signal(fw.read_trace(tmp_path / name, **keys), values)


def test_rigol(tmp_path):
    """A DS1000E counts 25 levels to a division, downwards from 125, and centres its record on the trigger."""
    header = packed(
        276,
        "<",
        (0, "4s", b"\xa5\xa5\0\0"),
        (28, "IB", len(CODES), 1),
        (36, "ihhfBBB", 50_000, 0, 0, 1, 0, 1, 0),
        (52, "ih", 50_000, 0),
        (84, "qqfqq", 100_000, 40_000, 250e6, 100_000, 40_000),
    )
    (tmp_path / "a.wfm").write_bytes(header + (125 - CODES).astype("u1").tobytes())
    assert_is_the_signal(fw.read_trace(tmp_path / "a.wfm"), 0.002 * CODES)


def test_keysight_hdf5_is_read_outside_this_process(tmp_path):
    script = f"""
import h5py, numpy as np
with h5py.File("a.h5", "w") as file:
    group = file.create_group("Waveforms/Channel 3")
    group.attrs.update(XInc=4e-9, XOrg=-2e-7, YInc=0.002, YOrg=0.03, XUnits=np.bytes_("Second"), YUnits="Volt")
    for number, sign in ((10, -1), (2, 1)):
        group[f"Channel 3 Seg{{number}}Data"] = sign * np.array({CODES.tolist()}, "i2")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_is_the_signal(fw.read_trace(tmp_path / "a.h5", channel=3))
    assert_is_the_signal(fw.read_trace(tmp_path / "a.h5", segment=2), 0.06 - VOLTS)
    assert "h5py" not in sys.modules
