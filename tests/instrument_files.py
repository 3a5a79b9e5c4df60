"""Writers of each instrument's native format, which follow its maker's description."""

import re
import struct

import numpy as np
from layouts import TIME

CODES = np.round(100 * np.sin(3e7 * TIME)).astype(int)
VOLTS = 0.002 * CODES + 0.03


def packed(size, order, *fields):
    raw = bytearray(size)
    for offset, formats, *values in fields:
        struct.pack_into(order + formats, raw, offset, *values)
    return bytes(raw)


def lecroy(order, width, segments=(CODES, -CODES), starts=(TIME[0], TIME[0]), record_type=0):
    samples = np.array(segments, f"{order}i{width}").tobytes()
    triggers = np.c_[1e-3 * np.arange(len(starts)), starts].astype(f"{order}f8").tobytes()
    header = packed(
        346,
        order,
        (0, "16s16shh", b"WAVEDESC", b"LECROY_2_3", width - 1, order == "<"),
        (36, "7i", 346, 0, 0, len(triggers), 0, 0, len(samples)),
        (116, "i", np.size(segments)),
        (144, "i", len(segments)),
        (156, "ff", 0.002, -0.03),
        (176, "fd", 4e-9, TIME[0]),
        (196, "48s48s", b"V", b"S"),
        (316, "h", record_type),
    )
    return b"#9000000000" + header + triggers + samples


def keysight_bin(waveforms=((b"1", VOLTS, TIME[0], 1), (b"2", -VOLTS, TIME[0], 1))):
    def waveform(label, volts, start, mode):
        fields = (140, mode, 1, len(volts), 1, 0, 0, 4e-9, start, 2, 1, b"", b"", b"", label, 0, 0)
        buffer = struct.pack("<IHHI", 12, 1, 4, 4 * len(volts)) + volts.astype("<f4").tobytes()
        return struct.pack("<5Ifddd2I16s16s24s16sdI", *fields) + buffer

    body = b"".join(waveform(*fields) for fields in waveforms)
    return b"AG10" + struct.pack("<II", 12 + len(body), len(waveforms)) + body


def tektronix_isf(short):
    keys = 'BYT_NR 2;BIT_NR 16;ENCDG BIN;BN_FMT RI;BYT_OR MSB;NR_PT 120;PT_FMT Y;XUNIT "s";XINCR 4.0E-9;XZERO -1.6E-7;'
    keys += 'PT_OFF 10;YUNIT "V";YMULT 2.0E-3;YOFF -5;YZERO 2.0E-2'
    if short:
        for abbreviation in ("BYT_N", "BN_F", "BYT_O", "PT_F", "PT_O", "XUN", "XIN", "XZE", "YUN", "YMU", "YOF", "YZE"):
            keys = re.sub(rf"{abbreviation}\w+", abbreviation, keys)
    return f":WFMPRE:{keys};:CURVE #3240".encode() + CODES.astype(">i2").tobytes() + b"\n"


def tektronix_wfm(order, frames=(CODES,), fractions=(0.25,), summary=0):
    size = 838 + 54 * (len(frames) - 1)
    header = packed(
        size,
        order,
        (0, "2s8s", b"\x0f\x0f" if order == "<" else b"\xf0\xf0", b":WFM#003"),
        (16, "i", size),
        (72, "I", len(frames) - 1),
        (122, "i", 2),
        (154, "H", summary),
        (168, "ddI20s", 0.002, 0.03, 0, b"V"),
        (488, "ddI20s", 4e-9, TIME[0] - 1e-9, 0, b"s"),
        (788, "d", fractions[0]),
        (822, "4I", 32, 272, 304, 304),
        *((842 + 24 * place, "d", fraction) for place, fraction in enumerate(fractions[1:])),
    )
    curves = [bytes(32) + codes.astype(order + "i2").tobytes() + bytes(32) for codes in frames]
    return header + b"".join(curves) + bytes(8)


def gw_instek(detail):
    settings = [
        ("Memory Length", 120, 120), ("Source", "CH1", "CH3"), ("Vertical Units", "V", "V"), ("Label", "", ""),
        ("Vertical Scale", "5.000E-02", "5.000E-01"), ("Vertical Position", "4.0E-02", "-1.0E+00"),
        ("Horizontal Position", "4.0E-08", "4.0E-08"), ("Sampling Period", "4.0E-09", "4.0E-09"),
        ("Mode", *["Detail" if detail else "Fast"] * 2),
    ]  # fmt: skip
    samples = [
        f"{t:.4E},{0.002 * code:.3E},{t:.4E},{-0.02 * code:.3E}," if detail else f"{code}, ,{-code}, ,"
        for t, code in zip(TIME, CODES, strict=True)
    ]
    header = [f"{key},{first},{key},{second}," for key, first, second in settings]
    return ["Format,1.0B,", *header, "Waveform Data,,Waveform Data,,", *samples]


def rohde_schwarz(folder, mode="SAMPLE"):
    """Write the binary and the text pair of files. The binary one has settling samples around the record."""
    stated = {
        "Resolution": 4e-9, "RecordLength": 120, "SignalRecordLength": 120, "XStart": TIME[0], "XStop": TIME[0] + 48e-8,
        "SignalHardwareRecordLength": 130, "LeadingSettlingSamples": 7, "VerticalScale": 0.05,
        "NumberOfAcquisitions": 1, "TraceType": "eRS_TRACE_TYPE_NORMAL", "Source": "eRS_SIGNAL_SOURCE_CH2_TR1",
        "MultiChannelExport": "eRS_ONOFF_OFF", "SignalFormat": "eRS_SIGNAL_FORMAT_FLOAT",
        "DecimationMode": f"eRS_DECIMATION_MODE_{mode}",
    }  # fmt: skip
    properties = "".join(f'<Prop Name="{key}" Value="{value}"/>' for key, value in stated.items())
    (folder / "a.bin").write_text(f'<?xml version="1.0"?><Database SaveItemType="Data">{properties}</Database>')
    (folder / "a.Wfm.bin").write_bytes(struct.pack("<II", 4, 130) + np.pad(VOLTS, (7, 3)).astype("<f4").tobytes())
    (folder / "a.csv").write_text("".join(f"{key}:{value}:\n" for key, value in stated.items()))
    np.savetxt(folder / "a.Wfm.csv", VOLTS)


def tdms(path, **channels):
    """Write a TDMS file. Each channel is given as its values and its properties."""
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(path) as writer:
        writer.write_segment([ChannelObject("run", name, *channel) for name, channel in channels.items()])
