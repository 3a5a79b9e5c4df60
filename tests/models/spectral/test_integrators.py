"""An integrator advances the whole system, or refuses it."""

from dataclasses import replace

import pytest
from scipy import sparse
from support import model_of

import fem_westervelt as fw
from fem_westervelt.fem.system import System
from fem_westervelt.models.finite_element.discrete import DiscreteModel
from fem_westervelt.models.spectral.integrators import require_supported

pytestmark = pytest.mark.quick


def duct(scheme="explicit", right="neumann", **tables):
    return fw.Problem(
        mesh={"interval": [0, 1], "cells": 4},
        medium={"sound_speed": 1},
        boundary={"left": {"type": "dirichlet", "pressure": "t**4"}, "right": {"type": right}},
        time={"end": 1, "steps": 100, "scheme": scheme},
        hydrophone={"probe": {"position": [0.5]}},
        **tables,
    )


def test_a_new_boundary_term_is_not_dropped_by_the_leapfrog(monkeypatch):
    assemble = System.__init__

    def with_a_new_term(system, *arguments):
        assemble(system, *arguments)
        system.coupling = system.coupling + sparse.csr_array(([-1.0], ([2], [2])), shape=system.coupling.shape)

    assert model_of(duct()).plan.integrator == "leapfrog"
    undamped = fw.simulate(duct("implicit")).traces["probe"][-1]
    monkeypatch.setattr(System, "__init__", with_a_new_term)
    with pytest.raises(fw.InputError, match=r'leapfrog .* boundary terms .* time\.scheme = "implicit"'):
        fw.simulate(duct())
    assert fw.simulate(duct("implicit")).traces["probe"][-1] < 0.9 * undamped


@pytest.mark.parametrize(
    ("problem", "change", "message"),
    [
        (duct(right="impedance"), {"integrator": "leapfrog"}, "boundary terms"),
        (duct(initial={"pressure_rate": "x"}), {"integrator": "leapfrog"}, "initial data"),
        (duct(right="absorbing"), {"integrator": "crank_nicolson"}, "layers within the kernel"),
        (duct("implicit"), {"single_precision": True}, "single precision"),
    ],
)
def test_a_plan_with_the_wrong_integrator_is_refused(problem, change, message):
    model = model_of(problem)
    with pytest.raises(fw.InputError, match=message):
        DiscreteModel(problem, replace(model.plan, **change), model.spatial).stepper.start(model.functions)


def test_crank_nicolson_refuses_states_that_it_cannot_eliminate():
    model = model_of(duct("implicit", right="absorbing"))
    system = model.stepper.system
    nodes, shape = system.space.nodes, system.coupling.shape
    system.coupling = system.coupling + sparse.csr_array(([1.0], ([nodes], [shape[1] - 1])), shape=shape)
    with pytest.raises(fw.InputError, match=r'depend on later ones.* time\.scheme = "explicit"'):
        require_supported(system, model.plan)
