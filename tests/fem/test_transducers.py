import numpy as np
import pytest
from scipy import special
from support import WATER, amplitude, example

import fem_westervelt as fw

K = 2 * np.pi * 5e5 / 1500


def on_piston_axis(x, radius):
    return 120e3 * abs(np.sin(K / 2 * (np.hypot(x, radius) - x)))


def test_piston_example():
    result = fw.simulate(example("piston").problem)
    for name, trace in result.traces.items():
        exact = on_piston_axis(result.positions[name][0], 0.01)
        assert abs(amplitude(result.time, trace, 5e5)) == pytest.approx(exact, rel=0.01)
    assert not result.warnings


@pytest.mark.parametrize(("loss", "pressure", "position"), [(None, 1094e3, 61.9e-3), ("1 dB/cm", 539e3, 60.7e-3)])
def test_itrusst_bowl(loss, pressure, position):
    keys = {"attenuation": loss, "attenuation_frequency": "500 kHz", "attenuation_power": 2} if loss else {}
    focus = fw.simulate(example("bowl", **{f"medium__{key}": value for key, value in keys.items()}).problem).focus
    assert focus.pressure == pytest.approx(pressure, rel=0.02)
    assert focus.position == pytest.approx([position, 0], abs=0.5e-3)
    # In the focal plane the beam is 2 J₁(v)/v, which halves at v = 2.215.
    assert focus.widths[1] == pytest.approx(2 * 2.215 * position / (K * 0.032), rel=0.02)


def small_source(mesh, scheme=None, **shape):
    dimension = 3 if "box" in mesh else 2
    source = {"boundary": "left", "centre": [0] * dimension, "pressure": 60e3, "frequency": 5e5, "ramp": 2, **shape}
    return fw.Problem(
        mesh=mesh,
        medium=WATER,
        transducer={"source": source},
        boundary={side: {"type": "absorbing", "cells": 3} for side in ("right", "top", "back")[:dimension]},
        time={"end": "20 us", "scheme": scheme},
        hydrophone={"axis": {"position": ["7 mm", 0, 0][:dimension]}},
    )


HALF_PLANE = {"rectangle": [[0, 0], ["9 mm", "6 mm"]], "axisymmetric": True, "max_frequency": "500 kHz"}
QUARTER = {"box": [[0, 0, 0], ["9 mm", "6 mm", "6 mm"]], "cells": [6, 4, 4], "max_frequency": "500 kHz"}


def steady_amplitude(problem):
    result = fw.simulate(problem)
    return abs(amplitude(result.time, result.traces["axis"], 5e5))


@pytest.mark.parametrize(
    ("mesh", "scheme"), [(QUARTER, None), (HALF_PLANE, "implicit"), (HALF_PLANE | {"cell_type": "triangle"}, None)]
)
def test_small_piston_in_3d_and_on_the_implicit_stepper(mesh, scheme):
    assert steady_amplitude(small_source(mesh, scheme, diameter="8 mm")) == pytest.approx(
        on_piston_axis(7e-3, 4e-3), rel=0.01
    )


def test_a_bowl_in_3d_equals_the_axisymmetric_one():
    bowl = {"diameter": "9 mm", "radius_of_curvature": "9 mm"}
    assert steady_amplitude(small_source(QUARTER | {"cells": [6, 7, 7]}, **bowl)) == pytest.approx(
        steady_amplitude(small_source(HALF_PLANE, **bowl)), rel=0.01
    )


def test_a_steered_array_matches_the_rayleigh_integral():
    focus, centres = np.array([12e-3, 3e-3]), (np.arange(8) - 3.5) * 1.4e-3
    array = {"boundary": "left", "centre": [0, 0], "elements": 8, "pitch": 1.4e-3, "width": 1.1e-3, "focus": focus}
    problem = fw.Problem(
        mesh={"rectangle": [[0, "-9 mm"], ["16 mm", "9 mm"]], "max_frequency": "500 kHz"},
        medium=WATER,
        transducer={"array": array | {"velocity": 0.04, "frequency": 5e5, "ramp": 2}},
        boundary={side: {"type": "absorbing"} for side in ("right", "top", "bottom")},
        time={"end": "26 us"},
        hydrophone={"axis": {"position": focus}},
    )
    strips = centres[:, None] + 1.1e-3 * (np.arange(50) - 24.5) / 50
    fields = special.hankel2(0, K * np.hypot(focus[0], focus[1] - strips)).mean(axis=1)
    exact = 60e3 * K / 2 * 1.1e-3 * abs(fields @ np.exp(1j * K * np.hypot(focus[0], focus[1] - centres)))
    assert steady_amplitude(problem) == pytest.approx(exact, rel=0.01)


def plane_source(medium=WATER, end="12 us", **signal):
    return fw.Problem(
        mesh={"interval": [0, "6 mm"]},
        medium=medium,
        transducer={"plate": {"boundary": "left", **signal}},
        boundary={"right": {"type": "absorbing"}},
        time={"end": end},
        hydrophone={"middle": {"position": ["3 mm"]}},
    )


def test_burst_recorded_drive_and_both_amplitudes_agree():
    def burst(t):
        return np.sin(2e6 * np.pi * t) * np.sin(np.pi / 2 * np.clip(np.minimum(t, 6e-6 - t) / 2e-6, 0, 1)) ** 2

    time = np.linspace(0, 6e-6, 601)
    for signal in (
        {"velocity": 0.1, "frequency": 1e6, "cycles": 6, "ramp": 2},
        {"pressure": "150 kPa", "frequency": "1 MHz", "cycles": 6, "ramp": 2},
        {"drive": fw.Trace(time, 150e3 * burst(time))},
        {"drive": fw.Trace(time, 7 * burst(time), unit="V"), "velocity": 0.1, "frequency": 1e6},
    ):
        result = fw.simulate(plane_source(**signal))
        assert np.abs(result.traces["middle"] - 150e3 * burst(result.time - 2e-6)).max() < 1e3
        assert result.field.values["peak_positive"] == pytest.approx(150e3, rel=0.01)
        assert result.field.values["peak_negative"] == pytest.approx(-150e3, rel=0.01)
        if "frequency" in signal:
            assert result.field.values["harmonic_1"] == pytest.approx(150e3, rel=0.01)


@pytest.mark.quick
def test_harmonic_maps_follow_fubini():
    field = fw.simulate(plane_source({**WATER, "b_over_a": 5}, pressure=5e6, frequency=1e6, ramp=2)).field
    far = field.points[:, 0] > 3e-3
    sigma = field.points[far, 0] * 3.5 * 2e6 * np.pi * 5e6 / (1000 * 1500**3)
    for n in (1, 2):
        assert field.values[f"harmonic_{n}"][far] == pytest.approx(
            5e6 * 2 * special.jv(n, n * sigma) / (n * sigma), rel=0.02
        )


def test_a_shock_that_is_not_captured_warns_without_refusing():
    result = fw.simulate(example("plane_wave", medium__b_over_a=30, solver__shock_capturing=False).problem)
    assert result.complete
    assert [warning.split()[:2] for warning in result.warnings] == [["Harmonics", "reach"], ["A", "shock"]]


@pytest.mark.quick
def test_materials_by_name():
    water, liver = fw.Medium(material="water", temperature="25 degC"), fw.Medium(material="Liver", b_over_a=7)
    assert (water.sound_speed, water.density) == pytest.approx((1496.7, 997.05), abs=0.1)
    assert (liver.attenuation * 20 / np.log(10) / 100, liver.b_over_a) == pytest.approx((0.601, 7), abs=1e-3)
    for name in ("fat", "muscle", "blood", "brain"):
        medium = fw.Medium(material=name)
        result = fw.simulate(plane_source(medium, pressure=1e3, frequency=1e6, ramp=2))
        expected = 1e3 * np.exp(-medium.attenuation * 3e-3)
        assert abs(amplitude(result.time, result.traces["middle"], 1e6)) == pytest.approx(expected, rel=2e-3)
