"""A further forward model is one module and one name. Here it is a plane wave that is perturbed to first order in F."""

import sys
import types

import numpy as np
import pytest
from plane_waves import at, burst, plane_problem

import fem_westervelt as fw
from fem_westervelt.models.protocol import ModelInfo
from fem_westervelt.models.records import FINAL_LEVELS, Discretisation, SensorRecord
from fem_westervelt.physics.nonlinearity import pieces_of

AMPLITUDE, STEPS = 5e4, 4000


class QuasilinearModel:
    def __init__(self, problem, sought, comm):
        self.problem, self.sought, self.step = problem, sought, problem.time.end / STEPS
        self.travel_time = problem.hydrophone["a"].position[0] / problem.medium.sound_speed
        self.linear = burst(np.arange(STEPS + 1) * self.step - self.travel_time, AMPLITUDE)
        used = Discretisation("quasilinear", 1, STEPS, self.step, 0, [], comm.size)
        self.info = ModelInfo(used, 1e7, None, STEPS, True, 0, 0, frozenset())

    def distortion(self, pieces):
        return self.travel_time / 2 * np.gradient(pieces(self.linear, derivative=0), self.step, axis=0)

    def predict(self, variation, ticker, moved_sensors=()):
        traces = self.linear[:, None] + self.distortion(pieces_of(variation.functions(self.problem, 0)[0]))
        return SensorRecord(traces, np.zeros((FINAL_LEVELS, 0))), np.array([-AMPLITUDE, AMPLITUDE])

    def predict_finer(self, variation, ticker):
        return self.predict(variation, ticker)[0]

    def tangent(self, variation, directions, tolerance, ticker):
        return SensorRecord(self.distortion(directions.f_directions)[:, None], np.zeros((FINAL_LEVELS, 0, 1)))

    def sensor_media(self, name):
        return np.zeros(1, dtype=int)

    def announce(self, extra_bytes, verbose):
        pass


def test_a_further_model_simulates_and_fits(monkeypatch):
    monkeypatch.setitem(
        sys.modules, "fem_westervelt.models.quasilinear", types.SimpleNamespace(plan_model=QuasilinearModel)
    )
    data = at(0.02, amplitude=AMPLITUDE, noise=1)
    problem = plane_problem({"a": {"position": [0.02], "data": data}}, amplitude=AMPLITUDE)
    # This stands for the new entry in FORWARD_MODELS, which is read only when the package is imported.
    problem = problem.replace(mesh={"interval": [0, 0.027]})
    problem = problem.model_copy(update={"solver": problem.solver.model_copy(update={"forward_model": "quasilinear"})})
    result = fw.reconstruct(problem, fw.Newton(model="b_over_a"))
    assert (result.forward_model, result.scalars["b_over_a"]) == ("quasilinear", pytest.approx(6, rel=0.01))
    simulation = fw.simulate(problem)
    assert simulation.discretisation.scheme == "quasilinear"
    assert fw.Trace(simulation.time, simulation.traces["a"])(data.time) == pytest.approx(
        data.values, abs=0.03 * AMPLITUDE
    )
