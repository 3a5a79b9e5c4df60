import numpy as np
import pytest
from support import SHAPES, distorted, model_of, relative_error

import fem_westervelt as fw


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


@pytest.mark.parametrize("side", ["neumann", "impedance", "absorbing"])
def test_the_chosen_step_is_near_the_limit_of_the_real_operator(side):
    """The estimate against all eigenvalues of the dense matrix."""
    problem = fw.Problem(
        mesh={"geometry": distorted("quadrilateral"), "max_frequency": 0.01, "degree": 2},
        medium={"sound_speed": 1},
        boundary={name: {"type": side, "cells": 3 if side == "absorbing" else None} for name in ("right", "top")},
        time={"end": 20},
    )
    model = model_of(problem)
    system, nodes = model.stepper.system, model.space.nodes
    coupling, inverse_mass = system.coupling.toarray(), 1 / system.mass.diagonal()[:, None]
    rates = np.zeros((nodes + system.states,) * 2)
    rows = np.delete(coupling, slice(nodes, 2 * nodes), axis=1)
    rows[:, nodes : 2 * nodes] += coupling[:, nodes : 2 * nodes]
    rows[:nodes, nodes : 2 * nodes] -= model.operators.stiffness.toarray()
    rates[:nodes], rates[nodes : 2 * nodes, :nodes], rates[2 * nodes :] = (
        inverse_mass * rows[:nodes],
        np.eye(nodes),
        rows[nodes:],
    )
    scaled = np.linalg.eigvals(rates) * model.step
    assert 1.8 < np.abs(scaled).max() < 2.4
    assert np.abs(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], scaled)).max() < 1 + 1e-6
