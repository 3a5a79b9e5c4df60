"""A user's own terms: what they solve, what they may be made of, and what is refused."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from problems import with_terms
from support import ROOT, SHAPES, python, ramp_data, ramp_problem, relative_error, run

import fem_westervelt as fw

import dolfinx  # isort: skip

NO_ESTIMATE = {"error_estimate": False}


def mode(terms=None, **tables):
    """Return the standing wave cos(πx) cos(πt) between rigid walls, with further terms."""
    keys = {
        "mesh": {"interval": [0, 1], "cells": 6},
        "medium": {"sound_speed": 1},
        "initial": {"pressure": "cos(pi*x)"},
        "time": {"end": 1, "steps": 200},
        "hydrophone": {"wall": {"position": [0]}},
        "output": NO_ESTIMATE,
    }
    return fw.Problem(**keys | tables, weak_terms=terms)


def trace(problem):
    return fw.simulate(problem).traces["wall"]


def unit_interval(cells, length=1.0):
    return dolfinx.mesh.create_interval(MPI.COMM_WORLD, cells, [0.0, length])


def step_function(mesh, at=0.5):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(lambda x: 1.0 * (x[0] > at))
    return function


@pytest.mark.quick
def test_damping_and_a_restoring_force_against_their_exact_solution():
    result = fw.simulate(mode(lambda s: (2 * s.p + 5 * s.psi) * s.v * s.dx, output={}))
    omega, time = np.sqrt(np.pi**2 + 5 - 1), result.time
    error = relative_error(result.traces["wall"], np.exp(-time) * (np.cos(omega * time) - np.sin(omega * time) / omega))
    assert result.discretisation.scheme == "ufl"
    assert error < 1e-4
    assert result.error_estimate == pytest.approx(error, rel=0.2)


def test_a_nonlinear_term_of_position_and_time_keeps_the_second_order():
    def terms(s):
        shape = ufl.cos(np.pi * s.x[0])
        pressure, potential = shape * ufl.cos(np.pi * s.t), shape * ufl.sin(np.pi * s.t) / np.pi
        return (s.p**3 * ufl.exp(s.psi) - pressure**3 * ufl.exp(potential)) * s.v * s.dx

    results = [fw.simulate(mode(terms, time={"end": 1, "steps": steps})) for steps in (40, 80)]
    coarse, fine = (relative_error(result.traces["wall"], np.cos(np.pi * result.time)) for result in results)
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_measures_take_names_and_include_the_radius():
    square = {
        "mesh": {**SHAPES[2], "cells": 2, "degree": 2, "axisymmetric": True},
        "initial": {"pressure": "cos(pi*x) * y**2"},
        "time": {"end": 1, "steps": 20},
        "hydrophone": {"wall": {"position": [0, 0.3]}},
    }
    robin = {"type": "robin", "gamma": 3}
    built_in = mode(**square | {"time": {**square["time"], "scheme": "ufl"}}, boundary={"top": robin, "left": robin})
    by_hand = mode(lambda s: 3 * s.psi * s.v * s.ds(degree=7)(("top", "left")), **square)
    assert relative_error(trace(by_hand), trace(built_in)) < 1e-10


def test_a_tag_goes_by_its_number_and_needs_no_medium():
    geometry = fw.read_mesh(fw.example("disc") / "disc.msh")
    right = np.flatnonzero(geometry.points[geometry.cells].mean(axis=1)[:, 0] > 0)
    tagged = replace(geometry, regions={"7": right, "2": np.setdiff1d(range(len(geometry.cells)), right)})
    problem = mode(
        lambda s: -s.v * s.dx(7), mesh={"geometry": tagged, "degree": 1}, initial={}, hydrophone={}, time={"end": 1}
    )
    form = fw.weak_form(problem)
    load = -dolfinx.fem.assemble_vector(dolfinx.fem.form(form.residual)).array
    assert load.sum() == pytest.approx(np.pi / 2, rel=0.05)
    assert load @ form.function_space.tabulate_dof_coordinates()[:, 0] == pytest.approx(2 / 3, rel=0.02)


def test_coefficients_of_another_mesh_are_carried_over_and_follow_their_changes():
    mesh = unit_interval(12)
    strength, profile, position = dolfinx.fem.Constant(mesh, 2.0), step_function(mesh), ufl.SpatialCoordinate(mesh)
    data = fw.Trace(np.linspace(0.1, 1, 10), np.linspace(-1, 1, 10))
    tables = {"hydrophone": {"wall": {"position": [0], "data": data}}, "time": {"end": 1, "steps": 30}}

    def inside(value, at):
        def terms(s):
            coefficient = dolfinx.fem.Constant(s.mesh, value) * step_function(s.mesh, at)
            return coefficient * s.x[0] * s.p * s.v * s.dx

        return fw.ForwardMap(mode(terms, **tables), basis_size=3)

    outside = fw.ForwardMap(
        mode(lambda s: strength * profile * position[0] * s.p * s.v * ufl.dx(mesh), **tables), basis_size=3
    )
    point = outside.coefficients("0.1 * p")
    for value, at in ((2.0, 1 / 2), (5.0, 1 / 3)):
        strength.value = value
        profile.x.array[:] = step_function(mesh, at).x.array
        expected = inside(value, at)
        assert relative_error(outside.value(point), expected.value(point)) < 1e-12
        assert relative_error(outside.tangent(point, np.eye(3)), expected.tangent(point, np.eye(3))) < 1e-10


def test_two_ranks_carry_over_a_vector_function_and_resume_a_checkpoint(tmp_path):
    outcome = run(python("-m", "mpi4py", ROOT / "tests/weak_terms_on_ranks.py", tmp_path, ranks=2))
    assert outcome.returncode == 0, outcome.stderr


def tagged_measure(s):
    mesh = unit_interval(2)
    tags = dolfinx.mesh.meshtags(mesh, 1, np.array([0], dtype=np.int32), np.array([1], dtype=np.int32))
    return s.p * s.v * ufl.Measure("dx", mesh, subdomain_data=tags)(1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda s: None, "returned NoneType"),
        (lambda s: s.p * s.v, "not a UFL form"),
        (lambda s: s.q * s.v * s.dx, "AttributeError"),
        (lambda s: s.p * s.dx, "needs the test function"),
        (lambda s: s.v**2 * s.dx, "linear in the test function"),
        (lambda s: (s.v + s.p) * s.dx, "linear in the test function"),
        (lambda s: ufl.TrialFunction(s.v.ufl_function_space()) * s.v * s.dx, "besides s.v"),
        (lambda s: s.p * s.v * s.ds("rihgt"), "no boundary 'rihgt'.*right"),
        (lambda s: s.p * s.v * s.dx(1), "no region '1'"),
        (lambda s: s.p * s.v * ufl.ds(1), "tags that the solver's mesh lacks"),
        (tagged_measure, "tags that the solver's mesh lacks"),
        (lambda s: ufl.avg(s.p * s.v) * ufl.dS, "interior_facet"),
        (lambda s: ufl.Constant(s.mesh) * s.v * s.dx, "no values"),
        (lambda s: step_function(unit_interval(4, 0.8)) * s.v * s.dx, "not defined on all"),
        (lambda s: step_function(unit_interval(4, 1000)) * s.v * s.dx, "in metres"),
        (lambda s: math.sin(s.t) * s.v * s.dx, r"ufl.sin\(s.t\)"),
        (lambda s: math.sin(2 * s.t) * s.v * s.dx, "TypeError"),
        (lambda s: ufl.FacetNormal(s.mesh)[0] * s.v * s.dx, "UFL refused"),
        (3, "must be a Python function"),
    ],
)
@pytest.mark.filterwarnings("ignore:Couldn.t map")
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(fw.InputError, match=f"^weak_terms: .*{message}"):
        fw.simulate(mode(terms))


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"time": {"end": 1, "scheme": "explicit"}}, "time.scheme"),
        ({"time": {"end": 1, "scheme": "implicit"}}, "time.scheme"),
        ({"solver": {"forward_model": "one_way"}}, "solver.forward_model"),
        ({"solver": {"shock_capturing": True}}, "solver.shock_capturing"),
        ({"boundary": {"right": {"type": "absorbing"}}}, "boundary.right.*impedance"),
        ({"solver": {"petsc_options": {"pc_typo": "lu"}}}, "solver.petsc_options.pc_typo"),
        ({"solver": {"petsc_options": {"pc_type": "nonsense"}}}, "solver.petsc_options"),
    ],
)
def test_what_the_model_cannot_honour_is_refused(tables, key):
    with pytest.raises(fw.InputError, match=f"^{key}"):
        fw.simulate(mode(lambda s: (2 * s.p + 5 * s.psi) * s.v * s.dx, **tables))


def test_a_failed_step_raises_with_the_record_so_far():
    with pytest.raises(fw.ComputationError, match=r"SNES failed.*weak_terms") as failure:
        fw.simulate(mode(lambda s: ufl.sqrt(0.5 - s.t) * s.p * s.v * s.dx))
    assert len(failure.value.partial.time) == 101
    with pytest.raises(fw.ComputationError, match="nears 0"):
        fw.simulate(ramp_problem("2*p", time={"end": 1, "steps": 100, "scheme": "ufl"}))


def test_a_term_that_changes_the_initial_rate_is_pointed_out():
    def warnings(terms):
        return [text for text in fw.simulate(ramp_problem(weak_terms=terms, steps=20)).warnings if "weak_terms" in text]

    assert not warnings(lambda s: s.p * s.v * s.dx)
    assert warnings(lambda s: (s.p + 1) * s.v * s.dx)


def test_a_term_that_vanishes_changes_nothing():
    plain = mode(time={"end": 1, "steps": 200, "scheme": "ufl"})
    assert np.array_equal(trace(mode(lambda s: 0 * s.p * s.v * s.dx)), trace(plain))


def test_a_checkpoint_resumes_the_same_terms_and_no_others(tmp_path):
    def problem(strength):
        return with_terms(None).replace(weak_terms=lambda s: strength * s.p**3 * s.v * s.dx, output=NO_ESTIMATE)

    checkpoint, levels = fw.Checkpoint(tmp_path), []
    with pytest.raises(KeyboardInterrupt):
        fw.simulate(
            problem(1.5), checkpoint=checkpoint, progress=lambda _, done, __: done == 20 and checkpoint.interrupt()
        )
    with pytest.raises(fw.InputError, match="other weak_terms"):
        fw.simulate(problem(1.501), checkpoint=fw.Checkpoint(tmp_path))
    resumed = fw.simulate(
        problem(1.5), checkpoint=fw.Checkpoint(tmp_path), progress=lambda _, done, __: levels.append(done)
    )
    assert levels[0] == 21
    assert relative_error(resumed.traces["inner"], fw.simulate(problem(1.5)).traces["inner"]) < 1e-12


def test_another_f_compiles_nothing(monkeypatch):
    problem = ramp_problem(data=ramp_data("p/5"), time={"end": 1, "steps": 20, "scheme": "ufl"})
    forward = fw.ForwardMap(problem, basis_size=5)

    def sweeps(f):
        point = forward.coefficients(f)
        return forward.value(point), forward.tangent(point, np.eye(5)), forward.adjoint(point, forward.data)

    first = sweeps("p/5")
    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", None)
    assert relative_error(sweeps("sin(5*p)/5")[0], first[0]) > 1e-3


def test_the_form_can_be_solved_by_a_users_own_newton_iteration():
    problem = mode(lambda s: s.p**3 * s.v * s.dx, medium={"sound_speed": 1, "nonlinearity": "0.3 * tanh(2*p)"})
    problem = problem.replace(time={"end": 0.1, "steps": 1})
    form = fw.weak_form(problem)
    residual, jacobian = dolfinx.fem.form([form.residual, form.jacobian])
    for _ in range(5):
        form.p.x.array[:] -= np.linalg.solve(
            dolfinx.fem.assemble_matrix(jacobian).to_dense(), dolfinx.fem.assemble_vector(residual).array
        )
        form.update()
    wall = form.function_space.tabulate_dof_coordinates()[:, 0].argmin()
    assert form.p.x.array[wall] == pytest.approx(trace(problem)[1], rel=1e-12)


def test_a_fit_of_a_beam_stays_on_this_model_and_fits_its_uncertain_numbers():
    def problem(scheme, pressure, cells, **hydrophone):
        return fw.Problem(
            mesh={"interval": [0, 2], "cells": cells},
            medium={"sound_speed": 1, "density": 1, "diffusivity": 1e-3, "nonlinearity": None if hydrophone else "p/2"},
            transducer={"plate": {"boundary": "left", "pressure": pressure, "frequency": 1, "cycles": 2, "ramp": 1}},
            boundary={"right": {"type": "impedance"}},
            time={"end": 3, "steps": 200, "scheme": scheme},
            hydrophone={"far": {"position": [1], **hydrophone}},
        )

    truth = fw.simulate(problem("explicit", 0.1, 15))
    data = fw.Trace(truth.time[::2], truth.traces["far"][::2])
    result = fw.reconstruct(problem("ufl", "0.11 ± 0.02", 10, data=data, noise=1e-4), fw.Newton(model="b_over_a"))
    assert (result.discretisation.scheme, result.forward_model, result.model_difference) == (
        "ufl",
        "finite_element",
        None,
    )
    assert result.scalars["b_over_a"] == pytest.approx(-1.5, abs=0.01)


def test_the_manuals_examples(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/how-to/own-terms.md").read_text(), re.DOTALL)
    outcome = run(python("-c", "\n".join(blocks)), cwd=tmp_path)
    assert len(blocks) == 2 and outcome.returncode == 0, outcome.stderr


def test_the_demo(tmp_path):
    outcome = run(python(ROOT / "demos/own_term.py"), cwd=tmp_path)
    assert outcome.returncode == 0, outcome.stderr
    with_term, without_term = map(float, re.findall(r"(?m)= (\S+)$", outcome.stdout))
    assert with_term < 1e-3 and without_term > 0.1
    assert (tmp_path / "results/own_term/own_term.png").exists()
