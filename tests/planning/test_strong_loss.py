"""A loss as strong as that of bone keeps a long time step, and its accuracy."""

import json

import numpy as np
import pytest
from layered_bowl import behind_rigid_piston, layers_of, stack
from support import WATER, amplitude, model_of, relative_error

import fem_westervelt as fw
from fem_westervelt.planning.plan import Plan

FREQUENCY, OMEGA = 5e5, 1e6 * np.pi
SINE = {"velocity": 0.04, "frequency": FREQUENCY}


def loss(nepers, power=2):
    return {"attenuation": nepers, "attenuation_frequency": FREQUENCY, "attenuation_power": power} if nepers else {}


def skull(outer, diploe, source=None, **tables):
    keys = {
        "mesh": {"interval": [0, 0.02]},
        "medium": WATER,
        "region": {
            "outer": {"layer": [0.004, 0.005], "sound_speed": 2800, "density": 1850, **outer},
            "diploe": {"layer": [0.005, 0.009], "sound_speed": 2300, "density": 1700, **diploe},
            "brain": {"layer": [0.009, 0.02], **WATER},
        },
        "transducer": {"face": {"boundary": "left", **SINE, **(source or {})}},
        "boundary": {"right": {"type": "absorbing"}},
        "time": {"end": "steady"},
        "hydrophone": {"far": {"position": [0.015]}},
    }
    return fw.Problem(**keys | tables)


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_a_steady_wave_crosses_bone_in_long_steps(power):
    problem = skull(loss(46, power), loss(92, power))
    result = fw.simulate(problem)
    exact = -0.04j * behind_rigid_piston(layers_of(problem), OMEGA, 0.015)
    assert amplitude(result.time, result.traces["far"], FREQUENCY) == pytest.approx(exact, rel=3e-3)
    assert 1 / (result.discretisation.step * FREQUENCY) < 50
    # All the power that the face sends and the far side does not receive is absorbed.
    pressure, velocity, _ = stack([(0, 0.004, 1500, 1000, 0), *layers_of(problem)], OMEGA)
    absorbed = 0.04**2 / 2 * (pressure / velocity).real - abs(exact) ** 2 / 3e6
    field, integral = result.field, 0.0
    for x, power in zip(field.points[field.cells, 0], field.values["absorbed_power"][field.cells], strict=True):
        integral += np.ptp(np.polynomial.Polynomial.fit(x, power, field.degree).integ()(x[:2]))
    assert integral == pytest.approx(absorbed, rel=0.01)


def test_a_burst_keeps_the_accuracy_of_a_true_viscosity():
    diffusivity = 0.1
    problem = skull(
        {"diffusivity": diffusivity}, {"diffusivity": diffusivity}, {"cycles": 30, "ramp": 15}, time={"end": 7e-5}
    )
    assert model_of(problem).plan.strong_loss.rate
    result = fw.simulate(problem)
    time = result.discretisation.step * np.arange(8 * len(result.time))
    drive = 0.04 * np.sin(OMEGA * time) * np.sin(np.pi * np.minimum(time * FREQUENCY / 30, 1)) ** 2
    spectrum, omega = np.fft.rfft(drive), 2 * np.pi * np.fft.rfftfreq(len(time), time[1])
    band = (omega > 0) & (omega < 3 * OMEGA)
    layers = []
    for (start, end, speed, density, _), b in zip(layers_of(problem), (diffusivity, diffusivity, 0), strict=True):
        k = omega[band] / np.sqrt(speed**2 + 1j * omega[band] * b)
        layers.append((start, end, omega[band] / k.real, density, -k.imag))
    spectrum[band] *= behind_rigid_piston(layers, omega[band], 0.015)
    exact = np.fft.irfft(spectrum * band, len(time))[: len(result.time)]
    assert relative_error(result.traces["far"], exact) < 3e-3


def test_a_loss_that_varies_has_the_same_benefit():
    profile = "exp(-((x - 0.01)/0.003)**2)"
    medium = {"sound_speed": f"1500 + 1000*{profile}", "density": 1000, **loss(f"100*{profile}")}
    result = fw.simulate(skull({}, {}, region={}, medium=medium, hydrophone={"far": {"position": [0.02]}}))
    edges = np.linspace(1e-6, 0.02, 1001)
    bump = np.exp(-(((edges[:-1] + 1e-5 - 0.01) / 0.003) ** 2))
    layers = list(zip(edges[:-1], edges[1:], 1500 + 1000 * bump, 1000 + 0 * bump, 100 * bump, strict=True))
    exact = -0.04j * behind_rigid_piston(layers, OMEGA, 0.02)
    assert amplitude(result.time, result.traces["far"], FREQUENCY) == pytest.approx(exact, rel=3e-3)
    assert 1 / (result.discretisation.step * FREQUENCY) < 40


def test_the_adjoint_and_the_tangent_hold_with_the_relaxation():
    data = fw.Trace(np.linspace(2e-5, 5e-5, 200), 3e5 * np.sin(np.linspace(0, 30 * np.pi, 200)))
    problem = skull(
        loss(46),
        loss(92),
        {"velocity": 0.2, "ramp": 12},
        medium=WATER | {"b_over_a": 5},
        mesh={"interval": [0, 0.02], "accuracy": 0.02},
        time={"end": 5e-5},
        hydrophone={"far": {"position": [0.015], "data": data}},
    )
    assert model_of(problem).plan.strong_loss.rate
    forward = fw.ForwardMap(problem, basis_size=5)
    start, random = forward.coefficients("3e-9*p"), np.random.default_rng(0)
    direction, weights = 1e-2 * np.abs(start).max() * random.standard_normal(5), random.standard_normal(200)
    tangent = forward.tangent(start, direction)
    assert relative_error((forward.value(start + direction) - forward.value(start - direction)) / 2, tangent) < 1e-5
    assert forward.adjoint(start, weights) @ direction == pytest.approx(weights @ tangent, rel=1e-9)


def test_soft_tissue_and_old_checkpoints_keep_their_loss():
    assert model_of(skull(loss(3), loss(3))).plan.strong_loss is None
    plan = model_of(skull(loss(46), loss(92))).plan
    assert plan.strong_loss.rate and Plan.from_json(plan.to_json()) == plan
    stored = {
        key: value for key, value in json.loads(plan.to_json()).items() if key not in ("strong_loss", "splits_layers")
    }
    old = Plan.from_json(json.dumps(stored))
    assert not old.splits_layers and len(old.loss(skull(loss(46), {}).region["outer"], 1e-4).rates) == 1


def test_a_law_that_no_medium_has_is_reported_and_not_refined():
    result = fw.simulate(skull(loss(46), loss(92), {"cycles": 3}, time={"end": 2.2e-5}, output={"maps": False}))
    assert any("No mesh can mend that" in warning for warning in result.warnings)
