"""Lossy layered media agree with their transfer matrices. Loss leaves the density real, so that Z = ρω/k."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from support import amplitude, model_of, relative_error

import fem_westervelt as fw
from fem_westervelt.models.finite_element.preparation import build, with_stable_step
from fem_westervelt.models.stepping.drive import Drive
from fem_westervelt.parallel import WORLD
from fem_westervelt.planning.plan import Plan

INTEGRATORS = ["leapfrog", "runge_kutta", "crank_nicolson"]
FLUID, SOLID = {"sound_speed": 1, "density": 1}, {"sound_speed": 1.6, "density": 1.8}
LOSSES = {
    "power law": {"attenuation": 0.4, "attenuation_frequency": 1, "attenuation_power": 1.2},
    "viscous": {"diffusivity": 0.02},
    "slightly viscous": {"diffusivity": 0.002},
    "fractional": {"diffusivity": 0.1, "fractional_order": 0.5},
}
BURST = {"boundary": "left", "velocity": 1, "frequency": 1, "cycles": 3, "ramp": 1.5}
DEPTHS, IMPEDANCE = [0, 1, 2, 3], 2.5


def stack(fluid, solid, integrator, steps=2400, **mesh):
    """Return a plate, a fluid, a solid slab, the fluid again and a mismatched side, which is rigid for the leapfrog."""
    across = [0.1] if "rectangle" in mesh else []
    return fw.Problem(
        mesh={"max_frequency": 4} | (mesh or {"interval": [0, 3], "cells": 12, "degree": 7}),
        medium=FLUID | fluid,
        region={"slab": {"layer": DEPTHS[1:3], **SOLID, **solid}},
        transducer={"plate": BURST},
        boundary={} if integrator == "leapfrog" else {"right": {"type": "impedance", "impedance": IMPEDANCE}},
        time={"end": 6, "steps": steps, "scheme": "implicit" if integrator == "crank_nicolson" else "explicit"},
        hydrophone={str(depth): {"position": [depth, *across]} for depth in DEPTHS},
    )


def model_with(integrator, problem):
    return build(problem, replace(model_of(problem).plan, integrator=integrator), WORLD)


def traces(model):
    stepper = model.stepper
    stepper.start(model.functions)
    records = [model.hydrophones @ stepper.pressure]
    for step in range(model.steps):
        stepper.advance(step)
        records.append(model.hydrophones @ stepper.pressure)
    return np.transpose(records)


def exact_traces(model):
    """Return the traces from transfer matrices, which carry (p, v) from the far side back to the plate.

    The frequencies lie just below the real axis. A power law takes its wavenumber from the fitted relaxations, whose
    error other tests measure.
    """
    problem, time = model.problem, np.arange(8 * model.steps) * model.step
    damping = 2 / problem.time.end
    omega = (2 * np.pi * np.fft.rfftfreq(len(time), model.step) - 1j * damping)[:1500]
    is_rigid = "right" not in problem.boundary
    pressures, velocity = [np.ones_like(omega)], 0 if is_rigid else 1 / IMPEDANCE
    for medium in (problem.medium, problem.region["slab"], problem.medium):
        if medium.attenuation:
            k = model.plan.loss(medium, problem.time.end).wavenumber(omega, medium.sound_speed)
        else:
            viscous = (medium.diffusivity or 0) * (1j * omega) ** medium.fractional_order
            k = omega / np.sqrt(medium.sound_speed**2 + viscous)
        impedance, pressure = medium.density * omega / k, pressures[0]
        pressures.insert(0, np.cos(k) * pressure + 1j * impedance * np.sin(k) * velocity)
        velocity = np.cos(k) * velocity + 1j * np.sin(k) * pressure / impedance
    drive = np.fft.rfft(problem.transducer["plate"].face_velocity(time, 1) * np.exp(-damping * time))[: len(omega)]
    exact = np.fft.irfft(drive * np.array(pressures) / velocity, len(time)) * np.exp(damping * time)
    return exact[:, : model.steps + 1]


def error_of(model):
    return max(map(relative_error, traces(model), exact_traces(model)))


PAIRS = [
    (None, "power law"),
    (None, "viscous"),
    ("power law", "viscous"),
    ("slightly viscous", "power law"),
    ("fractional", None),
    (None, "fractional"),
]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("integrator", "fluid", "solid"),
    [
        (integrator, *pair)
        for integrator in INTEGRATORS
        for pair in PAIRS
        if integrator != "leapfrog" or "fractional" not in pair
    ],
)
def test_a_lossy_slab_against_its_transfer_matrices(integrator, fluid, solid):
    """The limits are twice the error without loss. A complex density is wrong by 4 to 30 %."""
    model = model_with(integrator, stack(LOSSES.get(fluid, {}), LOSSES.get(solid, {}), integrator))
    assert error_of(model) < (1e-3 if integrator == "crank_nicolson" else 1e-4)


@pytest.mark.parametrize(
    ("integrator", "mesh", "limit"),
    [
        ("leapfrog", {"axisymmetric": True}, 1e-3),
        ("runge_kutta", {"cell_type": "triangle", "degree": 4}, 1e-3),
        ("crank_nicolson", {"cell_type": "triangle"}, 3e-3),
        ("crank_nicolson", {"axisymmetric": True}, 3e-3),
    ],
)
def test_the_same_slab_in_a_duct(integrator, mesh, limit):
    """Split triangles share each node's mass out differently, and Crank–Nicolson has a full mass matrix."""
    mesh = {"rectangle": [[0, 0], [3, 0.5]], "cells": [12, 1], "degree": 5} | mesh
    assert error_of(model_with(integrator, stack({}, LOSSES["power law"], integrator, 1500, **mesh))) < limit


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_an_interface_that_runs_into_an_absorbing_layer(integrator):
    """The wave runs along two strips under one plate. A layer must act as if both went on."""

    def trace(length):
        problem = fw.Problem(
            mesh={"rectangle": [[0, 0], [1, length]], "cells": [4, 2 * length], "max_frequency": 4, "degree": 5},
            medium=FLUID,
            region={"strip": {"layer": [0.5, 1], **FLUID, "density": 1.8, **LOSSES["power law"]}},
            transducer={"plate": BURST | {"boundary": "bottom"}},
            boundary={"top": {"type": "absorbing", "cells": 6}},
            time={"end": 5, "steps": 500, "scheme": "implicit" if integrator == "crank_nicolson" else "explicit"},
            hydrophone={"probe": {"position": [0.5, 0.8]}},
        )
        return traces(model_with(integrator, problem))[0]

    assert relative_error(trace(1), trace(4)) < 1e-3


@pytest.mark.parametrize("integrator", ["leapfrog", "runge_kutta"])
@pytest.mark.parametrize("diffusivity", [1e-6, 1e-3, 0.074])
def test_no_mode_grows_at_the_longest_step(integrator, diffusivity):
    problem = fw.Problem(
        mesh={"interval": [0, 2], "cells": 4, "max_frequency": 0.5},
        medium=FLUID | {"diffusivity": diffusivity},
        region={"slab": {"layer": [0.5, 1], "sound_speed": 2.13, "density": 0.61, "diffusivity": 1e-4}},
        time={"end": 20, "scheme": "explicit"},
        hydrophone={"probe": {"position": [1]}},
    )
    model = with_stable_step(
        problem, replace(model_of(problem).plan, integrator=integrator, steps=20, has_active_region=False), WORLD
    )
    model.stepper.start(model.functions)
    columns = []
    for state in np.eye(len(model.stepper.snapshot())):
        model.stepper.restore(state, 0)
        model.stepper.advance(0)
        columns.append(model.stepper.snapshot())
    # Rounding splits the double eigenvalue of a uniform pressure by its square root.
    assert np.abs(np.linalg.eigvals(columns)).max() < 1 + 1e-6


def test_the_load_in_a_lossy_medium_does_not_depend_on_where_a_run_resumes():
    system = model_of(stack(LOSSES["power law"], {}, "runge_kutta", 4000)).stepper.system
    in_order, resumed = Drive(system), Drive(system)
    loads = [in_order.block_at(step)[0].load for step in range(4000)]
    assert loads[-1].any() and loads[-1] is not loads[0]
    for step in (3999, 1500):
        assert np.array_equal(resumed.block_at(step)[0].load, loads[step])


def test_a_stored_plan_without_the_real_density_key_keeps_the_complex_density():
    problem = stack({}, LOSSES["power law"], "leapfrog")
    plan = model_of(problem).plan
    assert Plan.from_json(plan.to_json()).real_density
    keys = {key: value for key, value in json.loads(plan.to_json()).items() if key != "real_density"}
    old_model = build(problem, Plan.from_json(json.dumps(keys)), WORLD)
    assert not old_model.plan.real_density and not old_model.stepper.system.interfaces.nodes.size


@pytest.mark.parametrize("loss", ["power law", "viscous"])
def test_a_slab_absorbs_the_work_of_the_plate(loss):
    """The walls are rigid, so all of the plate's work ∫ p v dt ends as heat."""
    strong = {"attenuation": 0.6} if loss == "power law" else {"diffusivity": 0.12}
    problem = stack({}, LOSSES[loss] | strong, "leapfrog").replace(
        transducer={"plate": BURST | {"cycles": None, "ramp": 3}},
        mesh={"interval": [0, 2], "cells": 8, "degree": 6, "max_frequency": 4},
        time={"end": 60},
        hydrophone={"face": {"position": [0]}},
        output={"error_estimate": False},
    )
    result = fw.simulate(problem)
    work = amplitude(result.time, result.traces["face"], 1) * 1j / 2  # the velocity is sin 2πt
    x, heat = result.field.points[:, 0], result.field.values["absorbed_power"]
    in_slab = np.flatnonzero(x > 1 + 1e-9)
    order = in_slab[np.argsort(x[in_slab])]
    assert CubicSpline(x[order], heat[order]).integrate(1, 2) == pytest.approx(work.real, rel=0.01)
