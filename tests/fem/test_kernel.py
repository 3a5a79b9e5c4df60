"""The matrix-free stiffness kernel agrees with the assembled UFL forms, also in the absorbing layers."""

import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from support import SHAPES, WATER, distorted, model_of, relative_error

import fem_westervelt as fw
from fem_westervelt.fem.forms import compile_form
from fem_westervelt.fem.numbering import in_whole_lines
from fem_westervelt.models.finite_element.preparation import build
from fem_westervelt.models.finite_element.sweeps import record_sensors
from fem_westervelt.parallel import WORLD

import dolfinx  # isort: skip


@pytest.mark.parametrize(
    "mesh",
    [
        {"geometry": distorted("interval", 7), "degree": 4},
        {"geometry": distorted("quadrilateral"), "degree": 4},
        {"geometry": distorted("quadrilateral"), "degree": 2},
        {"geometry": distorted("hexahedron"), "degree": 4},
        {"geometry": distorted("hexahedron"), "degree": 2},
        {**SHAPES[2], "cells": [3, 5]},
        {**SHAPES[3], "cells": [3, 2, 1]},
    ],
)
def test_kernel_equals_the_ufl_form(mesh):
    model = model_of(fw.Problem(mesh=mesh, medium={"sound_speed": 1, "density": 3}, time={"end": 1}))
    w = np.random.default_rng(0).standard_normal(model.space.nodes)
    assert model.scheme == "explicit"
    assert relative_error(model.stepper.stiffness(w), model.operators.stiffness @ w) < 1e-12


def test_kernel_on_a_curved_axisymmetric_mesh_of_two_media():
    problem = fw.Problem(
        mesh={"rectangle": [[0, 0], [2, 1]], "cells": 4, "axisymmetric": True},
        medium={"sound_speed": 1, "density": 1},
        region={"far": {"layer": [1.2, 2], "sound_speed": 2, "density": 3}},
        transducer={
            "bowl": {
                "boundary": "left",
                "centre": [0, 0],
                "diameter": 1,
                "radius_of_curvature": 1,
                "pressure": 1,
                "frequency": 1,
            }
        },
        time={"end": 1},
    )
    model = model_of(problem)
    w = np.random.default_rng(0).standard_normal(model.space.nodes)
    w[model.operators.fixed] = 0
    assembled = model.operators.stiffness @ model.operators.with_axis(w)
    assert relative_error(model.stepper.stiffness(w), assembled) < 1e-12
    assert np.abs(assembled[model.operators.fixed]).max() < 1e-12


def test_single_precision_kernel_equals_the_ufl_form_and_ignores_a_constant():
    model = model_of(fw.Problem(mesh={"geometry": distorted("quadrilateral")}, medium=WATER, time={"end": 1e-3}))
    single = build(model.problem, replace(model.plan, single_precision=True), WORLD)
    w = np.random.default_rng(0).standard_normal(model.space.nodes)
    assert single.stepper.pressure.dtype == np.float32
    assert relative_error(single.stepper.stiffness(w), single.operators.stiffness @ w) < 1e-6
    assert not single.stepper.stiffness(np.full(len(w), 1e6 / 3)).any()


def test_the_inner_nodes_of_a_batch_are_contiguous():
    model = model_of(fw.Problem(mesh={"geometry": distorted("hexahedron", 4)}, medium=WATER, time={"end": 1e-3}))
    kernel, inner = model.stepper.kernel, model.space.element.entity_dofs[3][0]
    nodes = model.space.cell_nodes[kernel.cells["general"]][:, inner].reshape(-1, kernel.lanes, len(inner))
    assert nodes.size == 64 * 27 and (np.diff(nodes, axis=1) == 1).all()


@pytest.mark.parametrize("single", [False, True])
def test_whole_lines_of_cells_have_no_scattered_nodes_and_equal_the_ufl_form(single):
    mesh = {**SHAPES[3], "cells": [2, 2, 32], "degree": 2}
    model = model_of(fw.Problem(mesh=mesh, medium=WATER, time={"end": 1e-3}))
    model = build(model.problem, replace(model.plan, single_precision=single), WORLD)
    w, kernel = np.random.default_rng(0).standard_normal(model.space.nodes), model.stepper.kernel
    assert relative_error(model.stepper.stiffness(w), model.operators.stiffness @ w) < (1e-6 if single else 1e-12)
    consecutive = np.diff(model.space.cell_nodes[kernel.cells["boxes"]].reshape(-1, kernel.lanes, 27), axis=1) == 1
    assert consecutive[:, :-1].all() and not consecutive.all()


def test_a_broken_line_of_cells_leaves_the_others_in_step():
    lines = np.repeat(np.arange(6), [4, 3, 4, 2, 4, 1])
    order = in_whole_lines(lines, np.zeros(len(lines)), 4)
    assert lines[order].tolist() == [0] * 4 + [2] * 4 + [1, 1, 1, 3] + [4] * 4 + [3, 5]


OPEN_MESHES = [
    {"interval": [0, 1], "cells": 3},
    {"geometry": distorted("quadrilateral")},
    {"geometry": distorted("quadrilateral"), "axisymmetric": True},
    {"geometry": distorted("hexahedron", 2), "degree": 2},
]


def open_problem(mesh, **tables):
    sides = ("right", "top", "back")[: fw.Mesh(**mesh).dimension]
    boundary = {side: {"type": "absorbing", "cells": 2} for side in sides}
    return fw.Problem(mesh=mesh, medium={"sound_speed": 1}, boundary=boundary, time={"end": 2}, **tables)


@pytest.mark.parametrize("mesh", OPEN_MESHES)
def test_the_layers_in_the_kernel_equal_the_stretched_ufl_form(mesh):
    """A first trapezoidal step sees the Laplace variable as a real number."""
    model, step = model_of(open_problem(mesh)), 0.3
    space, z = model.space, 2 / step + model.operators.layer_shift
    x, stretches = ufl.SpatialCoordinate(space.mesh), [1, 1, 1]
    for layer in space.domain.layers:
        nepers, power = layer.absorber.nepers, layer.absorber.power
        depth = ufl.max_value(x[layer.axis] - layer.face, 0) / layer.thickness
        stretches[layer.axis] += (power + 1) * nepers / layer.thickness * depth**power / z
        if space.domain.axisymmetric and layer.axis == 1:
            stretches[2] += nepers * depth ** (power + 1) / ufl.max_value(x[1], 0.5) / z
    values = np.random.default_rng(0).standard_normal(space.nodes)
    w, v = dolfinx.fem.Function(space.function_space), ufl.TestFunction(space.function_space)
    w.x.array[space.dof] = model.operators.with_axis(values)
    flux = sum(w.dx(i) * v.dx(i) / stretches[i] ** 2 for i in range(space.dimension)) * math.prod(stretches)
    measure = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 2 * space.degree - 1})
    form = compile_form(flux * (x[1] if space.domain.axisymmetric else 1) * measure, WORLD)
    force = np.zeros(space.nodes)
    model.stepper.kernel.subtract(values, force, layer_step=step)
    assert relative_error(-force, dolfinx.fem.assemble_vector(form).array[space.dof]) < 1e-11
    assert relative_error(-force, model.stepper.stiffness(values)) > 0.01


@pytest.mark.parametrize("mesh", OPEN_MESHES)
def test_the_layers_in_the_kernel_step_like_their_sparse_matrices(mesh):
    point = [0.8] * fw.Mesh(**mesh).dimension
    model = model_of(open_problem(mesh, initial={"pressure": "exp(-9*x**2)"}, hydrophone={"a": {"position": point}}))
    matrices = build(model.problem, replace(model.plan, compiled_layers=False, has_active_region=False), WORLD)
    assert (model.stepper.kernel.states > 0, matrices.stepper.kernel.states) == (True, 0)
    by_kernel, by_matrices = (record_sensors(variant, lambda _: None).traces for variant in (model, matrices))
    assert relative_error(by_kernel, by_matrices) < 1e-11


@pytest.mark.parametrize(
    ("side", "initial", "integrator"),
    [
        ("neumann", None, "leapfrog"),
        ("neumann", 1, "runge_kutta"),
        ("impedance", 1, "runge_kutta"),
        ("absorbing", 1, "runge_kutta"),
    ],
)
def test_the_chosen_step_is_near_the_limit_of_the_real_operator(side, initial, integrator):
    """The estimated stability limit is compared with all eigenvalues of the dense matrix."""
    problem = fw.Problem(
        mesh={"geometry": distorted("quadrilateral"), "max_frequency": 0.01, "degree": 2},
        medium={"sound_speed": 1},
        boundary={name: {"type": side, "cells": 3 if side == "absorbing" else None} for name in ("right", "top")},
        initial={"pressure": initial},
        time={"end": 20},
    )
    chosen = model_of(problem).plan
    model = build(problem, replace(chosen, compiled_layers=False), WORLD)
    system, nodes = model.stepper.system, model.space.nodes
    coupling, inverse_mass = system.coupling.toarray(), 1 / system.mass.diagonal()[:, None]
    rates = np.zeros((nodes + system.states,) * 2)
    rows = np.delete(coupling, slice(nodes, 2 * nodes), axis=1)
    rows[:, nodes : 2 * nodes] += coupling[:, nodes : 2 * nodes]
    rows[:nodes, nodes : 2 * nodes] -= model.operators.stiffness.toarray()
    rates[:nodes] = inverse_mass * rows[:nodes]
    rates[nodes : 2 * nodes, :nodes] = np.eye(nodes)
    rates[2 * nodes :] = rows[nodes:]
    scaled = np.linalg.eigvals(rates) * model.step
    assert chosen.integrator == integrator
    if integrator == "leapfrog":
        assert 0.75 < np.abs(scaled).max() / math.sqrt(12) < 0.8
    else:
        assert 1.8 < np.abs(scaled).max() < 2.4
        assert np.abs(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], scaled)).max() < 1 + 1e-6
