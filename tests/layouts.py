"""One signal, written as each kind of instrument and program saves it."""

import numpy as np

TIME = -2e-7 + 4e-9 * np.arange(120)
VOLTS = np.round(0.05 * np.sin(3e7 * TIME) + 0.011, 6)
OTHER = np.round(0.2 * np.cos(2e7 * TIME), 6)


def rows(template, time_unit=1.0, volt_unit=1.0):
    samples = zip(TIME / time_unit, VOLTS / volt_unit, OTHER / volt_unit, strict=True)
    return [template.format(i=i, t=t, v=v, w=w) for i, (t, v, w) in enumerate(samples)]


_TDS_SETTINGS = [
    "Record Length,1.200000e+02", "Sample Interval,4.000000e-09", "Trigger Point,5.000000000000e+01", ",", ",", ",",
    "Source,CH1", "Vertical Units,V", "Vertical Scale,2.000000e-02", "Vertical Offset,0.000000e+00",
    "Horizontal Units,s", "Horizontal Scale,5.000000e-08", "Pt Fmt,Y", "Yzero,0.000000e+00",
    "Probe Atten,1.000000e+00", "Model Number,TDS2024C", "Serial Number,C000001", "Firmware Version,FV:v24.26",
] + [","] * 102  # fmt: skip


def _infiniium(revision, channels):
    settings = [
        ("Revision", revision), ("Type", "raw"), ("Start", 0), ("Points", 120), ("XInc", "4.0E-09"),
        ("XOrg", "-2.0E-07"), ("Units" if revision else "XUnits", "second"), ("YInc", "2.0E-06"), ("YOrg", "1.0E-03"),
        ("Units" if revision else "YUnits", "Volt"), ("Time", "10:15:00"),
    ]  # fmt: skip
    return [",".join([f"{key}:", *[str(value)] * channels]) for key, value in settings]


LAYOUTS = {
    "tektronix_tds": [f"{a},{b}" for a, b in zip(_TDS_SETTINGS, rows(",{t:16.12f},{v:10.6f},"), strict=True)],
    "tektronix_dpo": [
        f"{a},{b}" for a, b in zip(
            ['"Record Length",120,"Points"', '"Sample Interval",4e-09,s', *[",,"] * 118], rows("{t:e},{v}"), strict=True
        )
    ],
    "tektronix_mso": [
        "Model,MSO4104", "Firmware Version,2.4", "", "Waveform Type,ANALOG,", "Horizontal Units,us,us",
        "Sample Interval,4e-03,4e-03", "Record Length,120,120", "Vertical Units,mV,mV", ",,", "Label,,", "TIME,CH1,CH2",
        *rows("{t:.4e},{v:.3f},{w:.3f}", 1e-6, 1e-3),
    ],
    "keysight": ["x-axis,1,2", "second,Volt,Volt", *rows("{t:+.5E},{v:+.6E},{w:+.6E}")],
    "rigol": ["X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,-2.000000e-07,4.000000e-09,",
              *rows("{i},{v:e},{w:e},")],
    "lecroy": [
        "LECROYWR000,1,Waveform", "Segments,2,SegmentSize,120", "Segment,TrigTime,TimeSinceSegment1",
        "#1,01-Jan-2026 10:00:00,0", "#2,01-Jan-2026 10:00:00,0.001", "Time,Ampl",
        *rows("{t:g},{v:g}"), *rows("{t:g},{w:g}"),
    ],
    "picoscope": ["Time,Channel A,Channel B", "(us),(mV),(mV)", "", *rows("{t:.8f},{v:.8f},{w:.8f}", 1e-6, 1e-3)],
    "siglent": [
        "Record Length,Analog:120", "Sample Interval,CH1:0.000000004", "Vertical Units,CH1:V,", "Horizontal Units,us",
        "Source,CH1", "Second,Volt", *rows("{t:.11f},{v:.6f}"),
    ],
    "plain": ["time (µs),voltage [mV]", *rows("{t:.6f},{v:.4f}", 1e-6, 1e-3)],
    "spaces": ["# run 7", "# time (ns)  signal (mV)", *rows("  {t:9.2f} {v:10.4f}", 1e-9, 1e-3)],
    "pandas": [",time_us,ch1_V", *rows("{i},{t:.6f},{v}", 1e-6)],
    "interval": ["Sample rate: 250 MS/s", "Start: -200 ns", "CH1 (V)", *rows("{v}")],
    "mathcad": ["120", "4.e-09", "49", "1.", *(row.replace("0.", ".") for row in rows("{v}"))],
    "mathcad_with_start": ["120", "4e-09", "0", "0", "-2e-07", *rows("{v}")],
    "siglent_without_units": [
        "Record Length,Analog:120", "Vertical Units,CH1:mV,", "Source,CH1", "Second,Value",
        *rows("{t:.11f},{v:.3f}", 1, 1e-3),
    ],
    "dashes": ["Time - us,Voltage - mV", *rows("{t:.6f},{v:.4f}", 1e-6, 1e-3)],
    "rigol_dho": ["Time(s),CH1V,CH2V", *rows("{t:e},{v:e},{w:e}")],
    "rigol_dho_memory": ["CH1V,t0 =-2.000000e-07, tInc = 4.000000e-09,", *rows("{v:e},,")],
    "infiniium": [*_infiniium(0, 1), "Data:", *rows("{v}")],
    "infiniium_2": [",Channel 1,Channel 2", *_infiniium(2, 2), "Data:,,", *rows(",{v},{w}")],
    "infiniium_pairs": [
        '"",Channel 1,Channel 2', *_infiniium(2, 2), "Time Tags,Channel 1,Time Tags,Channel 2",
        *rows("{t:e},{v},{t:e},{w}"),
    ],
    "infiniivision": [
        "Points per Segment,120", "x-axis,1", "second,Volt", *rows("{t:+.5E},{v:+.6E}"), *rows("{t:+.5E},{w:+.6E}"),
    ],
}  # fmt: skip
