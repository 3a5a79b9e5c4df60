"""A file in an instrument's native format is read whole, or not at all."""

import subprocess
import sys

import pytest
from instrument_files import CODES, VOLTS, keysight_bin, lecroy, packed, tektronix_isf, tektronix_wfm
from layouts import TIME

import fem_westervelt as fw

pytestmark = pytest.mark.quick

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
