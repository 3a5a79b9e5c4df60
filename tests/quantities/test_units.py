"""A cycle counts as the number one, but an angle or a level in decibels is not a plain number."""

import pytest

import fem_westervelt as fw
from fem_westervelt.io.instruments.trace_file import TraceFile

pytestmark = pytest.mark.quick

TONE = {"boundary": "left", "pressure": 1, "frequency": 1}
LOSS = {"sound_speed": 1, "attenuation": 1, "attenuation_frequency": 1, "attenuation_power": 1}
TABLES = [
    (fw.Transducer, TONE),
    (fw.Medium, LOSS),
    (fw.Mesh, {"interval": [0, 1]}),
    (fw.Newton, {}),
    (fw.Anderson, {}),
    (TraceFile, {"file": "a.csv"}),
]


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("cycles", "5 cycles", 5),
        ("cycles", "12 periods", 12),
        ("ramp", "1.5 cycle", 1.5),
        ("frequency", "2 megacycles/s", 2e6),
        ("frequency", "3 cycles/us", 3e6),
        ("frequency", "500 kilocycle/second", 5e5),
    ],
)
def test_cycles_are_counted(key, text, value):
    assert getattr(fw.Transducer(**TONE | {key: text}), key) == pytest.approx(value)


@pytest.mark.parametrize("unit", ["rad", "deg", "turn", "sr", "Np", "octave", "rad/s", "rpm", "deg/s", "dB", "byte"])
@pytest.mark.parametrize(("table", "keys"), TABLES)
def test_no_key_takes_an_angle_or_a_level_for_a_number(table, keys, unit):
    table(**keys)  # Without the unit it is valid, so each refusal below is the key's.
    text_keys = {"boundary", "file", "sheet", "channel", "unit", "time_unit", "region", "calibration", "offset"}
    for key in set(table.model_fields) - text_keys - ({"gain", "uncertainty"} if unit == "dB" else set()):
        with pytest.raises(fw.InputError, match=f"^{key}"):
            table(**keys | {key: f"1 {unit}"})
