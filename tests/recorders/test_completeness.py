"""A run that ends too early warns about its figures, and the working frequency is robust against echoes."""

import numpy as np
import pytest
from support import WATER

import fem_westervelt as fw
from fem_westervelt.recorders.spectrum import working_frequency

pytestmark = pytest.mark.quick

SINE = {"boundary": "left", "pressure": 1e5, "frequency": 1e6}
MODELS = ["finite_element", "one_way"]


def plane(end, source, **tables):
    """Simulate a plane wave that needs 10 µs to reach the hydrophone, and 20 µs to leave."""
    keys = {
        "mesh": {"interval": [0, 0.03], "accuracy": 0.01},
        "medium": WATER,
        "transducer": {"plate": SINE | source},
        "boundary": {"right": {"type": "absorbing"}},
        "time": {"end": end},
        "hydrophone": {"a": {"position": [0.015]}},
        "output": {"maps": False},
    }
    return fw.simulate(fw.Problem(**keys | tables))


def bowl(end, source, **tables):
    face = {"centre": [0, 0], "diameter": 0.012, "radius_of_curvature": 0.01}
    return fw.Problem(
        mesh={"rectangle": [[0, 0], [0.018, 0.007]], "axisymmetric": True, "accuracy": 0.01},
        medium=WATER,
        transducer={"bowl": SINE | face | source},
        boundary={side: {"type": "absorbing"} for side in ("right", "top")},
        time={"end": end},
        **{"output": {"error_estimate": False}} | tables,
    )


@pytest.mark.parametrize("model", MODELS)
def test_nothing_is_derived_from_a_record_that_the_wave_has_not_reached(model):
    sensors = {"near": {"position": [0.003]}, "far": {"position": [0.015]}}
    result = plane(9.8e-6, {"cycles": 4}, hydrophone=sensors, solver={"forward_model": model})
    (warning,) = result.warnings
    assert warning.startswith("hydrophone.far:") and "before 1e-05 s" in warning
    assert result.exposure["far"].mechanical_index is result.exposure["far"].pulse_intensity_integral is None
    assert result.exposure["near"].mechanical_index == pytest.approx(0.1, rel=0.02)


def test_a_run_that_reaches_no_sensor():
    assert plane(9.8e-6, {"cycles": 4}).error_estimate is None
    with pytest.raises(fw.InputError, match="cannot arrive before 1e-05 s"):
        plane(9.8e-6, {"cycles": 4}, solver={"forward_model": "one_way"})


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("cycles", "end", "message"),
    [(4, 13e-6, "still passing"), (4, 14.3e-6, None), (None, 13e-6, "not steady"), (None, 17e-6, None)],
)
def test_a_record_that_is_cut_short(model, cycles, end, message):
    result = plane(end, {"cycles": cycles}, solver={"forward_model": model})
    assert [message in warning for warning in result.warnings] == ([True] if message else [])
    assert (result.exposure["a"].pulse_intensity_integral is None) == (cycles is None)


def test_a_fast_layer_does_not_hide_a_late_arrival():
    result = plane(
        9e-6, {"cycles": 4}, region={"bone": {"layer": [0.003, 0.0045], "sound_speed": 3000, "density": 1e3}}
    )
    assert "before 9.5e-06 s" in result.warnings[0]


def test_a_second_source_must_have_passed_too():
    sources = {"near": SINE | {"cycles": 2}, "far": SINE | {"cycles": 2, "boundary": "right"}}
    result = plane(8e-6, {}, transducer=sources, boundary={}, hydrophone={"a": {"position": [0.003]}})
    assert "beyond 2e-05 s" in result.warnings[0]


def test_a_curve_that_the_wave_has_not_reached():
    result = plane(5e-6, {"cycles": 2}, hydrophone={}, curve={"line": {"start": [0.015], "end": [0.02]}})
    assert result.warnings[0].startswith("curve.line") and result.error_estimate is None


@pytest.mark.parametrize(
    ("formula", "end", "message"),
    [
        ("min(t / 3e-6, 1)**2", 27e-6, None),
        ("min(t / 3e-6, 1)**2", 18e-6, "not steady"),
        ("min(t / 40e-6, 1)**2", 27e-6, "not steady"),
        ("exp(-((t - 3e-6) / 1e-6)**2)", 27e-6, "is a pulse"),
    ],
)
def test_harmonic_maps_of_a_driven_side(formula, end, message):
    sides = {"left": {"type": "dirichlet", "pressure": f"sin(2e6*pi*t) * {formula}"}, "right": {"type": "absorbing"}}
    result = plane(end, {}, transducer={}, hydrophone={}, boundary=sides, output={"frequency": 1e6})
    assert [message in warning for warning in result.warnings] == ([True] if message else [])


@pytest.mark.parametrize(("cycles", "message"), [(6, "before the pulse has passed"), (None, "not steady")])
def test_a_focus_is_accurate_unless_the_run_warns(cycles, message):
    short, enough, long = (fw.simulate(bowl(end, {"cycles": cycles})) for end in (9e-6, 23e-6, 32e-6))
    assert short.focus.pressure < 0.8 * long.focus.pressure
    assert [message in warning for warning in short.warnings] == [True]
    assert enough.warnings == []
    assert enough.focus.pressure == pytest.approx(long.focus.pressure, rel=0.01)


@pytest.mark.parametrize("output", [{}, {"frequency": 1.3e6}])
def test_the_focus_of_a_short_burst_has_the_working_frequency_of_a_hydrophone_there(output):
    problem = bowl(16e-6, {"cycles": 2, "ramp": 1}, output={"error_estimate": False} | output)
    focus = fw.simulate(problem).focus
    at_hydrophone = fw.simulate(problem.replace(hydrophone={"a": {"position": focus.position}})).exposure["a"]
    assert at_hydrophone.frequency > 1.05e6  # Focusing favours the top of the band.
    assert focus.exposure.frequency == pytest.approx(at_hydrophone.frequency, rel=0.005)
    assert focus.exposure.mechanical_index == pytest.approx(at_hydrophone.mechanical_index, rel=0.01)


def pulse(time, frequency=1e6, length=0.5e-6):
    return np.sin(2 * np.pi * frequency * time) * np.exp(-((time / length) ** 2))


@pytest.mark.parametrize("echo", [-1, -0.5, 0.3, 1])
@pytest.mark.parametrize("lag", [2.5e-6, 3.3e-6, 20e-6])
def test_an_echo_does_not_change_the_working_frequency(echo, lag):
    time = np.arange(-3e-6, 25e-6, 2e-8)
    alone = working_frequency(pulse(time), 2e-8)
    assert working_frequency(pulse(time) + echo * pulse(time - lag), 2e-8) == pytest.approx(alone, rel=0.003)


def test_the_notch_that_an_overlapping_echo_makes_does_not_move_the_working_frequency():
    time = np.arange(-1e-5, 2e-5, 2e-8)
    trace = pulse(time, length=2e-6) + 0.9 * pulse(time - 3.5e-6, length=2e-6)
    assert working_frequency(trace, 2e-8) == pytest.approx(1e6, rel=0.003)


@pytest.mark.parametrize(("second", "expected"), [(2e6, 1.5e6), (4e6, 1e6)])
def test_the_working_frequency_spans_the_lobes_below_three_times_the_lowest(second, expected):
    time = np.arange(-2e-5, 2e-5, 2e-8)
    trace = pulse(time, 1e6, 4e-6) + 0.99 * pulse(time, second, 4e-6)
    assert working_frequency(trace, 2e-8) == pytest.approx(expected, rel=0.005)
