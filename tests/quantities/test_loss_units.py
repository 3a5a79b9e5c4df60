"""An attenuation may be the coefficient of its power law, and the materials of the head have their data."""

import numpy as np
import pytest

import fem_westervelt as fw

HALF_DB_PER_CM = 50 * np.log(10) / 20


@pytest.mark.parametrize(
    ("unit", "stated", "power"),
    [
        ("dB/(MHz^y cm)", 1.3, 1.3),
        ("dB/[MHz^y cm]", 1.3, 1.3),
        ("dB cm⁻¹ MHz⁻ʸ", 1.3, 1.3),
        ("dB/cm/MHz", None, 1),
        ("dB/MHz/cm", 1, 1),
        ("dB/cm-MHz", None, 1),
        ("dB/(cm MHz^1.1)", None, 1.1),
        ("dB/(cm*MHz**1.1)", 1.1, 1.1),
        ("dB/(cm·MHz²)", None, 2),
        ("dB cm^-1 MHz^-2", None, 2),
    ],
)
def test_the_usual_spellings(unit, stated, power):
    keys = {"sound_speed": 1500, "attenuation": f"0.5 {unit}", "attenuation_power": stated}
    medium, lower = fw.Medium(**keys), fw.Medium(**keys, attenuation_frequency="500 kHz")
    assert (medium.attenuation_frequency, medium.attenuation_power) == (1e6, power)
    assert [medium.attenuation, lower.attenuation] == pytest.approx(HALF_DB_PER_CM * np.array([1, 0.5**power]))
    assert lower.replace(density=1000).attenuation == lower.attenuation


def test_deviations_images_and_materials():
    medium = fw.Medium(material="brain", attenuation="0.5 ± 0.1 dB/(MHz^y cm)", attenuation_frequency=2e6)
    assert [medium.attenuation, medium.attenuation.std] == pytest.approx(HALF_DB_PER_CM * 2**1.3 * np.array([1, 0.2]))
    image = {"values": np.full(3, 0.5), "voxel_size": 1e-3, "unit": "dB/cm/MHz"}
    assert fw.Medium(sound_speed=1500, attenuation=image).at("attenuation", np.zeros((1, 1))) == pytest.approx(
        HALF_DB_PER_CM
    )
    bone = fw.Medium(material="cortical_bone", nonlinearity="1e-9*p")
    assert bone.attenuation / HALF_DB_PER_CM / 2 == pytest.approx(4.74, abs=0.01) and bone.b_over_a is None
    air = fw.Medium(material="air")
    assert air.density * air.sound_speed**2 == pytest.approx((1 + air.b_over_a) * 101325, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"attenuation": "0.5 dB/(MHz^y cm)"}, "attenuation_power: is missing"),
        ({"attenuation": "0.5 dB/cm/MHz", "attenuation_power": 1.1}, "attenuation_power: is 1.1, but the unit"),
        ({"attenuation": "0.5 dB/cm/MHz^3"}, "from 0.5 to 2"),
        ({"attenuation": "0.5 dB/MHz"}, "cannot read this unit"),
        ({"attenuation": "0.5 dB MHz/cm"}, "cannot read this unit"),
        ({"attenuation": "0.5 dB/cm^2/MHz"}, "cannot read this unit"),
    ],
)
def test_an_unclear_unit_is_refused(keys, message):
    with pytest.raises(fw.InputError, match=message):
        fw.Medium(sound_speed=1500, **keys)
