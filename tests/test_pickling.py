"""Problems, methods and cases survive pickling and copying, and reach another process."""

import copy
import multiprocessing
import pickle

import numpy as np
import pytest
from support import WATER, example, ramp_problem

import fem_westervelt as fw
from fem_westervelt.parallel import MPI
from fem_westervelt.physics.fingerprint import fingerprint


def copies(original):
    return pickle.loads(pickle.dumps(original)), copy.deepcopy(original)


def saturating(p):
    return 0.1 * np.tanh(p)


def friction(s):
    return s.p * s.v * s.dx


@pytest.mark.parametrize("name", ["disc", "piecewise", "ringing", "scope", "tank", "unknown_drive"])
def test_a_case_keeps_its_fingerprint(name):
    case = example(name)
    expected = fingerprint(case.problem, case.method, case.truth)
    for other in copies(case):
        assert fingerprint(other.problem, other.method, other.truth) == expected
        assert (other.keys, other.inputs, other.method) == (case.keys, case.inputs, case.method)


def varied_problems():
    from fem_westervelt.fem.dolfinx_build import dolfinx

    line = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 6)
    rate = dolfinx.fem.Function(dolfinx.fem.functionspace(line, ("P", 2)))
    rate.interpolate(lambda x: x[0] * (1 - x[0]))
    time = np.linspace(0, 1, 30)
    face = {"boundary": "left", "centre": [0, 0], "diameter": "2 ± 0.1 mm", "frequency": 1e6, "pressure": 1e5}
    beam = fw.Problem(
        mesh={"axisymmetric": True, "cells": 4, "degree": 3},
        medium={"material": "water", "image": fw.read_image(np.array([[0, 0], [1, 1]]), voxel_size="1 mm")},
        region={1: WATER},
        transducer={"face": face | {"apodisation": "1 - (r/0.001)**2"}},
        hydrophone={"tip": {"position": [0.001, 0]}, "line": {"scan": {"start": [0], "end": [0.001], "samples": 3}}},
        time={"end": 4e-6},
        output={"maps": False, "error_estimate": False},
    )
    table = {"r": [0, 0.001], "amplitude": [1, 0.5]}
    return [
        ramp_problem("0.1 * p**2 * (p > 0.5) + heaviside(p) * p / 20"),
        ramp_problem(0.1, source={"forcing": 0.5}),
        ramp_problem(fw.Nonlinearity.table([-1, 0, 2], [-0.1, 0, 0.1])),
        ramp_problem(saturating, boundary={"left": {"type": "dirichlet", "pressure": fw.Trace(time, time**3 / 9)}}),
        ramp_problem(mesh=fw.Mesh.from_dolfinx(line), boundary={}, initial={"pressure_rate": rate}),
        beam,
        beam.replace(transducer={"face": face | {"apodisation": table}}),
    ]


def fingerprint_and_trace(problem):
    return fingerprint(problem), fw.simulate(problem).traces["tip"].tolist()


def test_copies_and_other_processes_give_the_same_result():
    problems = varied_problems()
    unused = pickle.dumps(problems)
    expected = list(map(fingerprint_and_trace, problems))
    assert all(np.any(trace) for _, trace in expected)
    # By now the problems have cached splines, tables and search trees, which must not get in the way.
    for others in (pickle.loads(unused), copy.deepcopy(problems)):
        assert list(map(fingerprint_and_trace, others)) == expected
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.map_async(fingerprint_and_trace, problems).get(timeout=300) == expected


def test_only_a_function_that_python_cannot_pickle_is_refused():
    assert copies(ramp_problem(weak_terms=friction))[0].weak_terms is friction
    problem = ramp_problem(lambda p: p / 10)
    with pytest.raises((pickle.PicklingError, AttributeError), match=r"test_only_a_function.*<lambda>"):
        pickle.dumps(problem)
    assert fingerprint(copy.deepcopy(problem)) == fingerprint(problem)
