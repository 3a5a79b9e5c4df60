"""The methods and their safeguards. The paper's own cases are run by test_demos.py."""

import numpy as np
import pytest
from support import WATER, example, ramp_data, ramp_problem, simple_wave

import fem_westervelt as fw
from fem_westervelt.quantities.trace import Response

SMOOTH = "0.2 * sin(4*p)"


def solved(name, **overrides):
    case = example(name, **overrides)
    result = fw.reconstruct(case.problem, case.method)
    return result, result.error(case.truth) if case.truth else None


@pytest.mark.parametrize(
    ("name", "method", "limit"),
    [
        ("time_trace", "newton", 1e-3),
        ("final_time", "newton", 2e-3),
        ("fractional", "newton", 1e-3),
        ("time_trace_noisy", "anderson", 0.15),
    ],
)
def test_examples(name, method, limit):
    result, error = solved(name, reconstruction__method=method)
    assert error < limit
    assert not result.warnings


def test_the_band_holds_the_truth_on_noisy_data():
    result, error = solved("time_trace_noisy", hydrophone__tip__noise=None)
    truth = example("time_trace_noisy").truth(result.pressure)
    assert error < 0.10
    assert result.noise["tip"] == pytest.approx(5.8e-4, rel=0.25)
    assert np.mean((result.lower <= truth) & (truth <= result.upper)) > 0.8
    assert np.mean(result.upper - result.lower) < 0.05


def test_b_over_a_is_rejected_for_a_saturating_f_and_not_for_water():
    result, error = solved("saturating")
    assert error < 2e-2
    assert result.b_over_a_rejected is True
    assert solved("water_tank", reconstruction__model="free")[0].b_over_a_rejected is False


@pytest.mark.parametrize("guess", [1482, 1486.1 * 0.97, 1486.1 * 1.03])
def test_water_tank_from_a_wrong_sound_speed(guess):
    result, _ = solved("water_tank", medium__sound_speed=guess)
    assert result.discretisation.scheme == "explicit"
    assert result.scalars["b_over_a"] == pytest.approx(5, rel=0.01)
    assert result.scalars["sound_speed"] == pytest.approx(1486.1, abs=0.1)
    assert abs(result.scalars["b_over_a"] - 5) < 3 * result.scalar_std["b_over_a"] < 0.1
    assert not result.warnings


@pytest.fixture(scope="module")
def ramp():
    return ramp_problem(data=ramp_data(SMOOTH), steps=200)


METHODS = [fw.Newton, fw.FrozenNewton, fw.Picard, fw.Anderson]


@pytest.mark.parametrize("method", METHODS)
def test_projection_keeps_f_and_its_slope_in_bounds(ramp, method):
    result = fw.reconstruct(ramp, method(bounds=[-0.1, 0.15], max_slope=0.6, basis_size=20))
    assert result.iterates.min() > -0.1 - 1e-4
    assert 0.149 < result.f.max() < 0.15 + 1e-4
    assert np.abs(np.diff(result.iterates) / np.diff(result.pressure)).max() < 0.6 * 1.001


@pytest.mark.parametrize("method", [fw.Newton, fw.Anderson])
@pytest.mark.parametrize("basis", ["sine", "piecewise_linear", "spline"])
def test_bases(ramp, method, basis):
    assert fw.reconstruct(ramp, method(basis=basis, basis_size=30)).error(SMOOTH) < 3e-3


def test_anderson_settings(ramp):
    plain = fw.reconstruct(ramp, fw.Picard())
    assert np.array_equal(fw.reconstruct(ramp, fw.Anderson(depth=0)).iterates, plain.iterates)
    damped = fw.reconstruct(ramp, fw.Picard(damping=0.5))
    assert damped.iterates[1] == pytest.approx(plain.iterates[1] / 2)
    solves = []
    for nonnegative in (False, True):
        result = fw.reconstruct(ramp, fw.Anderson(damping=0.5, nonnegative_weights=nonnegative))
        assert result.error(SMOOTH) < 1e-3
        solves.append(result.forward_solves)
    assert solves[0] < solves[1] <= damped.forward_solves


def test_the_clamp_on_the_rate(ramp):
    free = fw.reconstruct(ramp, fw.Picard())
    assert fw.reconstruct(ramp, fw.Picard(rate_bounds=[0.1, 10])).f == pytest.approx(free.f, abs=1e-9)
    # From f = 0 the model has p_t = 1, so a clamp to 0.9 scales 1 - f by that.
    with pytest.raises(fw.ComputationError) as failure:
        fw.reconstruct(ramp, fw.Picard(rate_bounds=[0.1, 0.9], max_iterations=1))
    assert 1 - failure.value.partial.iterates[1, 50:] == pytest.approx(0.9 * (1 - free.iterates[1, 50:]), abs=1e-4)


def test_the_clamp_on_the_inverse_rate():
    steps = []
    for bounds in ([1e-3, 1e-2], [1e-3, 2e-2]):
        case = example(
            "final_time", time__steps=50, reconstruction__inverse_rate_bounds=bounds, reconstruction__max_iterations=1
        )
        with pytest.raises(fw.ComputationError) as failure:
            fw.reconstruct(case.problem, case.method)
        steps.append(failure.value.partial.iterates[1])
    assert np.abs(steps[0]).max() > 1e-4
    assert steps[1] == pytest.approx(2 * steps[0])


@pytest.mark.parametrize("method", METHODS)
def test_the_discrepancy_principle(method):
    problem = ramp_problem(data=ramp_data(SMOOTH, noise=3e-4), noise=3e-4)
    result = fw.reconstruct(problem, method(discrepancy=3))
    misfits = result.history * np.sqrt(np.mean(problem.hydrophone["tip"].data.values ** 2))
    assert result.reason == "the misfit reached the noise"
    assert misfits[-1] <= 9e-4 < misfits[:-1].min()


def test_the_linearised_formula_is_first_order_in_a_uniform_field():
    time, errors = np.linspace(0.1, 1, 46), []
    for size in (0.02, 0.01):
        # With r = 2 everywhere, Φ(p) = t². Here f = size·p, so Φ inverts in closed form.
        data = fw.Trace(time, (1 - np.sqrt(1 - 2 * size * time**2)) / size)
        problem = ramp_problem(data=data, boundary={}, initial={}, source={"forcing": 2}, steps=400)
        errors.append(fw.reconstruct(problem, fw.Linearised()).error(f"{size} * p"))
    assert errors[0] < 0.05
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)


def test_a_large_basis_is_solved_without_its_jacobian():
    truth = "0.1 * abs(p - 0.5) - 0.05"
    problem = ramp_problem(data=ramp_data(truth, samples=200), steps=400, cells=9)
    small, large = (fw.reconstruct(problem, fw.Newton(basis_size=size)) for size in (20, 200))
    assert large.adjoint_solves > 0
    assert large.tangent_solves < 200
    assert large.error(truth) < small.error(truth)


def test_sensors_are_weighted_by_their_noise():
    good, bad = ramp_data(SMOOTH, noise=1e-5), ramp_data(SMOOTH, noise=1e-2, seed=1)
    sensors = {"good": {"position": [1], "data": good}, "bad": {"position": [1], "data": bad}}
    for method in (fw.Newton(), fw.Anderson()):
        result = fw.reconstruct(ramp_problem(hydrophone=sensors, steps=400), method)
        assert result.error(SMOOTH) < 0.01
        assert result.noise == pytest.approx({"good": 1e-5, "bad": 1e-2}, rel=0.4)


def test_a_wrong_model_and_unseen_pressures_are_reported(ramp):
    data = ramp_data(SMOOTH, noise=1e-4)
    line = ramp_problem(data=data, medium={"sound_speed": 1, "diffusivity": 0.1, "density": 1})
    assert "far above its noise" in fw.reconstruct(line, fw.Newton(model="b_over_a")).warnings[0]
    early = ramp_problem(data=fw.Trace(data.time[:25], data.values[:25]))
    assert "range condition" in fw.reconstruct(early, fw.Newton()).warnings[0]


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("saturating", {"reconstruction__method": "picard"}, "not monotone.*newton"),
        ("final_time", {"medium__fractional_order": 0.5}, "fractional_order = 1.*newton"),
        ("plane_wave", {}, "nothing to fit"),
        ("time_trace", {"time__end": 0.5}, "outside the simulated"),
    ],
)
def test_refusals(name, overrides, message):
    with pytest.raises(fw.InputError, match=message):
        solved(name, **overrides)


def test_a_fixed_point_that_diverges_says_so_and_keeps_its_iterates():
    with pytest.raises(fw.ComputationError, match=r"diverges.*newton") as failure:
        # Too large a factor for 1/p_t overshoots at every step.
        solved(
            "final_time", reconstruction__method="picard", reconstruction__inverse_rate_bounds=[5, 6], time__steps=50
        )
    assert not failure.value.partial.converged
    assert len(failure.value.partial.history) > 1


def burst(t):
    return 1.5e6 * np.sin(2e6 * np.pi * t) * np.sin(np.pi * np.clip(t / 5e-6, 0, 1)) ** 2


def tank(distances, delay=0.0, gain=1.0, medium=WATER, waves=None, **trace):
    """Exact plane waves for B/A = 6, as a hydrophone with that delay and gain would record them."""
    time, random = np.arange(1000) * 2e-8, np.random.default_rng(3)
    waves = waves or [simple_wave(time - delay, x, burst, lambda p: 8 * p / 2.25e9, 1500) for x in distances]
    return fw.Problem(
        mesh={"interval": [0, "21 mm"], "max_frequency": "7 MHz"},
        medium=medium,
        boundary={"left": {"type": "dirichlet", "pressure": burst}, "right": {"type": "absorbing"}},
        time={"end": "20 us"},
        hydrophone={
            f"at{number}": {"position": [x], "data": fw.Trace(time, gain * wave + random.normal(0, 5e3, 1000), **trace)}
            for number, (x, wave) in enumerate(zip(distances, waves, strict=True))
        },
    )


def assert_found(result, **expected):
    for name, value in expected.items():
        assert abs(result.scalars[name] - value) < 4 * result.scalar_std[name] < 0.1 * abs(value), name


def test_delay_gain_and_sound_speed_from_two_hydrophones():
    problem = tank([0.008, 0.02], delay=0.7e-6, gain=1.2, medium={"sound_speed": 1470, "density": 1000})
    result = fw.reconstruct(problem, fw.Newton(model="b_over_a", also_fit=["sound_speed", "delay", "gain"]))
    assert_found(result, b_over_a=6, sound_speed=1500, delay=0.7e-6, gain=1.2)
    assert not result.warnings


def test_one_hydrophone_cannot_tell_delay_from_sound_speed():
    result = fw.reconstruct(tank([0.02]), fw.Newton(model="b_over_a", also_fit=["sound_speed", "delay"]))
    assert any("cannot tell sound_speed and delay apart" in warning for warning in result.warnings)


def test_attenuation_is_fitted():
    def lossy(value):
        return {**WATER, "attenuation": value, "attenuation_frequency": 1e6, "attenuation_power": 1.2}

    finer = {"interval": [0, "21 mm"], "max_frequency": "12 MHz", "degree": 3}
    made = fw.simulate(tank([0.02], medium=lossy(9) | {"b_over_a": 6}).replace(mesh=finer))
    problem = tank([0.02], medium=lossy(3), waves=[fw.Trace(made.time, made.traces["at0"])(np.arange(1000) * 2e-8)])
    assert_found(
        fw.reconstruct(problem, fw.Newton(model="b_over_a", also_fit="attenuation")), b_over_a=6, attenuation=9
    )


def test_the_hydrophones_response_is_applied_to_the_model():
    frequency = np.linspace(0, 25e6, 501)
    transfer = 1 / (1 + 1j * frequency / 2e6)
    wave = np.fft.irfft(np.fft.rfft(tank([0.02]).hydrophone["at0"].data.values) * transfer)
    problem = tank([0.02], waves=[wave], response=Response(frequency, np.abs(transfer), np.angle(transfer)))
    assert_found(fw.reconstruct(problem, fw.Newton(model="b_over_a")), b_over_a=6)


def test_a_frozen_jacobian_is_kept_while_it_works_and_renewed_aloud():
    near, far = (
        fw.reconstruct(ramp_problem(data=ramp_data(f, 1e-4)), fw.FrozenNewton()) for f in ("0.02 * sin(4*p)", SMOOTH)
    )
    assert (near.tangent_solves, near.warnings) == (40, [])
    assert far.error(SMOOTH) < 0.02
    assert "renewed" in far.warnings[0]


def test_anderson_from_a_curve_in_2d():
    assert solved("disc", reconstruction__method="anderson", time__steps=50)[1] < 3e-2
