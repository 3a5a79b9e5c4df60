"""Media that vary in space, against manufactured and exact solutions, in every scheme."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
import varying
from support import DIMENSION, ROOT, SHAPES, model_of, python, relative_error, run
from test_checkpoints import halfway, interrupted, resumed_from
from test_convergence import END, F, order, p, setups, t, x, y, z

import fem_westervelt as fw
from fem_westervelt.fem.coefficients import Coefficients
from fem_westervelt.fem.varying_loss import LossModel
from fem_westervelt.models.finite_element.preparation import build
from fem_westervelt.models.finite_element.sweeps import record_sensors
from fem_westervelt.models.protocol import Directions, Variation
from fem_westervelt.parallel import WORLD
from fem_westervelt.physics.damping import exact_wavenumber

INTEGRATORS = ["leapfrog", "runge_kutta", "crank_nicolson"]
BURST = {"boundary": "left", "velocity": 1, "frequency": 1, "cycles": 3, "ramp": 1.5}
POWER_LAW = {"attenuation_frequency": 1, "attenuation_power": 1.2}


def function(expression):
    return sympy.lambdify(sorted(expression.free_symbols, key=str), expression, cse=True)


def traces(model):
    return record_sensors(model, lambda _: None).traces


def model_with(problem, **changes):
    return build(problem, replace(model_of(problem).plan, **changes), WORLD)


def manufactured(exact, sides, dimension, axisymmetric):
    """Return the tables of a problem with this solution, in which c, ρ, B/A and the diffusivity all vary."""
    across = 1 + [0, y**2 / 2, y**2 / 2 + z / 4][dimension - 1]
    speed, density = 1 + sympy.sin(sympy.pi * x) * across / 5, 1 + x * across / 2
    diffusivity, b_over_a = (1 + x**2 * across) / 400, (sympy.cos(2 * x) * across - 16) / 10
    divergence = sum((exact.diff(axis) / density).diff(axis) for axis in (x, y, z))
    if axisymmetric:
        divergence += sympy.cancel(exact.diff(y) / y) / density
    f = (2 + b_over_a) / (density * speed**2) * F.subs(p, exact) / F.diff(p).subs(p, 0)
    forcing = ((1 - f) * exact.diff(t)).diff(t) - density * (speed**2 * divergence + diffusivity * divergence.diff(t))
    medium = {"sound_speed": speed, "density": density, "diffusivity": diffusivity, "b_over_a": b_over_a}
    return {
        "medium": {key: function(value) for key, value in medium.items()} | {"nonlinearity": str(F)},
        "boundary": {name: side or {"type": "dirichlet", "pressure": function(exact)} for name, side in sides.items()},
        "initial": {"pressure": function(exact.subs(t, 0)), "pressure_rate": function(exact.diff(t).subs(t, 0))},
        "source": {"forcing": function(forcing)},
    }


@pytest.mark.parametrize(
    ("cell", "scheme", "axisymmetric"),
    [
        ("interval", "ufl", False),
        ("quadrilateral", "implicit", False),
        ("quadrilateral", "explicit", True),
        ("triangle", "explicit", False),
        ("triangle", "implicit", True),
        ("hexahedron", "explicit", False),
    ],
)
def test_order_in_space_with_all_coefficients_varying(cell, scheme, axisymmetric):
    dimension, sizes = DIMENSION[cell], [3, 5] if cell == "hexahedron" else [3, 6]
    exact, sides = setups(dimension, polynomial=False)[0]
    if axisymmetric:
        exact, sides = sympy.sin(3 * t - 2 * x + 1) * sympy.exp(-(y**2)) / 2, dict.fromkeys(["left", "right", "top"])
    tables, errors = manufactured(exact, sides, dimension, axisymmetric), []
    for size in sizes:
        mesh = {**SHAPES[dimension], "cell_type": cell, "cells": size, "degree": 2, "axisymmetric": axisymmetric}
        field = fw.simulate(fw.Problem(mesh=mesh, time={"end": END, "steps": 150, "scheme": scheme}, **tables)).field
        expected = sympy.lambdify([x, y, z][:dimension], exact.subs(t, END))(*field.points.T[:dimension])
        errors.append(relative_error(field.values["pressure"], expected))
    assert order(sizes, errors) > 2.8 and errors[-1] < 1e-3


@pytest.mark.quick
@pytest.mark.parametrize("single_precision", [False, True])
def test_the_leapfrog_has_the_exact_wave_of_a_rising_speed(single_precision):
    """With c = s² and s = 1 + x/4, the wave s·g(t - x/s) is exact. It runs in an active region, into a layer."""

    def signal(t):
        return np.exp(-((t - 2) ** 2) * 4) * np.sin(2 * np.pi * t)

    errors = []
    for cells in (12, 24):
        problem = fw.Problem(
            mesh={"interval": [0, 6], "cells": 2 * cells, "degree": 4},
            medium={"sound_speed": "(1 + x/4)**2"},
            boundary={"left": {"type": "dirichlet", "pressure": signal}},
            time={"end": 4, "steps": 60 * cells},
            hydrophone={"probe": {"position": [1]}},
        )
        model = model_with(problem, integrator="leapfrog", single_precision=single_precision)
        errors.append(relative_error(traces(model)[:, 0], 1.25 * signal(model.times - 0.8)))
    assert errors[1] < 1e-5 and (single_precision or order([1, 2], errors) > 4.5)


def graded_stack(loss, integrator):
    """Return a plate on a medium that varies in all its properties, with a uniform slab, and a far side."""
    graded = {"sound_speed": "1 + 0.2*sin(2*x)", "density": "1 + 0.3*x"}
    return fw.Problem(
        mesh={"interval": [0, 3], "cells": 12, "degree": 7, "max_frequency": 4},
        medium=graded | loss,
        region={"slab": {"layer": [1, 2], "sound_speed": 1.5, "density": 1.8, "diffusivity": 0.004}},
        transducer={"plate": BURST},
        boundary={} if integrator == "leapfrog" else {"right": {"type": "impedance", "impedance": 2.5}},
        time={"end": 6, "steps": 2400, "scheme": "implicit" if integrator == "crank_nicolson" else "explicit"},
        hydrophone={str(depth): {"position": [depth]} for depth in (3, 0)},
    )


def by_transfer_matrices(model, slices=900):
    """Return the traces at both ends, by thin uniform slices whose impedance is ρω/k.

    A power law takes its modulus from the relaxations at each slice, whose error another test measures.
    """
    problem, time = model.problem, np.arange(8 * model.steps) * model.step
    damping = 2 / problem.time.end
    omega = (2 * np.pi * np.fft.rfftfreq(len(time), model.step) - 1j * damping)[:600]
    pressure, velocity = np.ones_like(omega), 1 / 2.5 if "right" in problem.boundary else 0
    loss = model.stepper.system.varying_loss
    nodes = model.space.medium_slices[0]
    in_order = np.argsort(model.space.points[nodes, 0])
    in_order = in_order[~np.isin(nodes.start + in_order, model.space.shared)]
    parts = np.array([part.modulus(omega) for part in loss.parts])
    for centre in (np.arange(slices)[::-1] + 0.5) * 3 / slices:
        medium = problem.region["slab"] if 1 < centre < 2 else problem.medium.local([centre])
        if medium.attenuation:
            fields = [np.interp(centre, model.space.points[in_order, 0], field[in_order]) for field in loss.fields]
            k = omega / medium.sound_speed / np.sqrt(1 + fields @ parts)
        else:
            k = exact_wavenumber(medium, omega)
        impedance, cosine, sine = medium.density * omega / k, np.cos(3 * k / slices), np.sin(3 * k / slices)
        pressure, velocity = (
            cosine * pressure + 1j * impedance * sine * velocity,
            cosine * velocity + 1j * sine * pressure / impedance,
        )
    drive = np.fft.rfft(problem.transducer["plate"].face_velocity(time, 1) * np.exp(-damping * time))[: len(omega)]
    exact = np.fft.irfft(drive * np.array([0 * omega + 1, pressure]) / velocity, len(time)) * np.exp(damping * time)
    return exact[:, : model.steps + 1]


LOSSES = {
    "power law": POWER_LAW | {"attenuation": "0.2 + 0.15*cos(2*x)"},
    "viscous": {"diffusivity": "0.005*(1.2 + cos(2*x))"},
    "fractional": {"diffusivity": "0.03*(1.2 + cos(2*x))", "fractional_order": 0.5},
}


@pytest.mark.parametrize(
    ("integrator", "loss"),
    [(each, loss) for each in INTEGRATORS for loss in LOSSES if (each, loss) != ("leapfrog", "fractional")],
)
def test_a_varying_loss_leaves_the_density_real(integrator, loss):
    model = model_with(graded_stack(LOSSES[loss], integrator), integrator=integrator, strong_loss=None)
    errors = list(map(relative_error, traces(model).T, by_transfer_matrices(model)))
    print(errors)
    assert max(errors) < (1e-3 if integrator == "crank_nicolson" else 2e-4)


def test_each_node_absorbs_as_a_uniform_medium_of_its_own_would():
    problem = graded_stack(POWER_LAW | {"attenuation": "0.4*(x/3)**2 + 0.001"}, "leapfrog").replace(region={})
    model, omega = model_of(problem), 2 * np.pi * np.array([1.0, 2.0, 3.0])
    coefficients = Coefficients(model.space, problem)
    loss = LossModel(WORLD, problem, model.plan, coefficients).at(coefficients)
    assert loss.weights().min() >= 0 and loss.viscosity.min() >= 0
    for node in range(0, model.space.nodes, 7):
        medium = problem.medium.local(model.space.points[node])
        k = omega / medium.sound_speed / np.sqrt([loss.modulus(each)[node] for each in omega])
        uniform = model.plan.loss(medium, problem.time.end).wavenumber(omega, medium.sound_speed)
        assert k.imag == pytest.approx(uniform.imag, rel=0.02) and k.real == pytest.approx(uniform.real, rel=1e-3)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_uniform_fields_give_what_numbers_do(integrator):
    """The beam is axisymmetric, forms fronts where the scheme can capture them, and ends in absorbing layers."""
    scheme = "implicit" if integrator == "crank_nicolson" else "explicit"
    numbers = {"sound_speed": 1, "density": 1.2, "b_over_a": -1, "attenuation": 0.3}
    problem = varying.problems.focused(scheme).replace(region={}, medium=numbers | POWER_LAW)
    images = {key: {"values": np.full((2, 2), value), "voxel_size": 1} for key, value in numbers.items()}
    plan = replace(model_of(problem).plan, integrator=integrator)
    uniform, nodal = (build(each, plan, WORLD) for each in (problem, problem.replace(medium=images | POWER_LAW)))
    assert nodal.stepper.system.varying_loss and not uniform.stepper.system.varying_loss
    print(relative_error(traces(nodal), traces(uniform)))
    assert relative_error(traces(nodal), traces(uniform)) < (1e-10 if scheme == "explicit" else 1e-3)


def test_the_active_region_follows_the_local_speed():
    """A fast channel takes the wave ahead, round a slow block. The region must let it, and still save work."""
    fast = "1 + 1.5*exp(-(y - 0.9)**2/0.05)*exp(-(x - 3)**4)"
    problem = fw.Problem(
        mesh={"rectangle": [[0, 0], [8, 1]], "cells": [64, 8], "degree": 4, "max_frequency": 3},
        medium={"sound_speed": fast, "density": "1 + y/2", "b_over_a": -1},
        transducer={"plate": BURST | {"velocity": 1e-3}},
        time={"end": 8.5},
        hydrophone={"far": {"position": [7.5, 0.2]}},
    )
    model = varying.map_model(problem).nominal
    everywhere = build(problem, replace(model.plan, has_active_region=False), WORLD)
    print(model.spatial.active_fraction, relative_error(traces(model), traces(everywhere)))
    assert model.spatial.active_fraction < 0.5  # The greatest speed alone would leave 0.7.
    assert relative_error(traces(model), traces(everywhere)) < 1e-6


@pytest.mark.parametrize("name", varying.PROBLEMS)
def test_taylor_and_dot_product_tests_of_the_maps(name):
    tangent, against_difference, against_adjoint = varying.derivative_errors(name, 5 if name == "runge-kutta" else 1)
    assert np.linalg.norm(tangent) > 1e-3 and against_difference < 1e-7 and against_adjoint < 1e-10


@pytest.mark.parametrize("name", ["leapfrog-fronts", "implicit", "ufl"])
def test_derivatives_by_f_and_by_a_source_in_a_varying_medium(name):
    problem = varying.PROBLEMS[name][0]()
    forward, random = fw.ForwardMap(problem, basis_size=4), np.random.default_rng(0)
    point, direction = forward.coefficients("0.1*sin(3*p)"), 0.05 * random.standard_normal(4)
    weights, tangent = random.standard_normal(len(forward.data)), forward.tangent(point, direction[:, None])[:, 0]
    above, below = (forward.value(point + sign * 1e-4 * direction) for sign in (1, -1))
    assert relative_error(tangent, (above - below) / 2e-4) < 1e-6
    assert forward.adjoint(point, weights) @ direction == pytest.approx(weights @ tangent, rel=1e-8)
    if problem.transducer:
        model = varying.map_model(problem)
        above, below = (Variation(changes={"transducer.bowl.pressure": 0.2 + step}) for step in (1e-6, -1e-6))
        tangent = varying.flat(model.tangent(Variation(), Directions(None, [(above, 1e-6)]), 0, varying.no_ticks))
        above, below = (varying.flat(model.predict(each, varying.no_ticks)[0]) for each in (above, below))
        assert relative_error(tangent[:, 0], (above - below) / 2e-6) < 1e-6


def test_a_coefficient_that_is_no_map_has_no_derivative():
    model = varying.map_model(varying.PROBLEMS["leapfrog-uniform-loss"][0]())
    with pytest.raises(fw.InputError, match=r"medium\.sound_speed: is no map"):
        model.coefficient_adjoint(Variation(), varying.BOTH, lambda record: record, 0, varying.no_ticks)


@pytest.mark.parametrize("name", ["leapfrog-fronts", "implicit", "ufl"])
def test_a_checkpoint_resumes_only_in_the_same_medium(name, tmp_path):
    problem, level = varying.PROBLEMS[name][0](), [1.0]
    problem = problem.replace(medium=problem.medium.replace(density=lambda x: level[0] + x / 5))
    unbroken = fw.simulate(problem)
    checkpoint = interrupted(fw.simulate, problem, tmp_path, halfway)
    level[0] = 1.01
    with pytest.raises(fw.InputError, match="checkpoint"):
        fw.simulate(problem, checkpoint=fw.Checkpoint(tmp_path))
    level[0] = 1.0
    resumed = resumed_from(problem, checkpoint, unbroken.discretisation.steps // 2 + 1)
    assert relative_error(resumed.traces["inner"], unbroken.traces["inner"]) < 1e-10


def test_the_maps_on_two_ranks(tmp_path):
    """The two ranks also leave a checkpoint, which one rank finishes."""
    outcome = run(python(ROOT / "tests/varying.py", tmp_path, ranks=2))
    assert outcome.returncode == 0, outcome.stderr
    for name, tangent in np.load(tmp_path / "tangents.npz").items():
        assert relative_error(tangent, varying.derivative_errors(name)[0]) < 1e-8
    problem = varying.PROBLEMS["runge-kutta"][0]()
    resumed = resumed_from(problem, fw.Checkpoint(tmp_path / "checkpoint"), 76)
    assert relative_error(resumed.traces["inner"], fw.simulate(problem).traces["inner"]) < 1e-10
