"""Skipping the cells outside the active region changes nothing that is recorded."""

from dataclasses import replace

import numpy as np
import pytest
from problems import MATCHED_END, channel
from support import model_of, relative_error

import fem_westervelt as fw
from fem_westervelt.fem.meshing.grid import built_in_partition
from fem_westervelt.models.finite_element import sweeps
from fem_westervelt.models.finite_element.preparation import build, prepare
from fem_westervelt.models.spectral.explicit import travel_times
from fem_westervelt.parallel import MPI, WORLD
from fem_westervelt.planning.plan import Requirements
from fem_westervelt.simulation import requirements

pytestmark = pytest.mark.quick


def warped(problem):
    """Return the problem on the same cells, given as a geometry with its inner points moved."""
    geometry = built_in_partition(problem, [40, 3], MPI.COMM_SELF).geometry
    x, y = geometry.points.T
    points = np.c_[x + 0.04 * np.sin(np.pi * x) * np.sin(5 * y), y]
    regions = {name: region.replace(layer=None) for name, region in problem.region.items()}
    return problem.replace(mesh={"geometry": replace(geometry, points=points), "degree": 4}, region=regions)


def plane(f, pressure="0.1*sin(9*t)**3"):
    return fw.Problem(
        mesh={"interval": [0, 10], "cells": 150},
        medium={"sound_speed": 1, "nonlinearity": f},
        boundary={"left": {"type": "dirichlet", "pressure": pressure}},
        time={"end": 10},
        hydrophone={"far": {"position": [9]}},
    )


BOX = {
    "mesh": {"box": [[0, 0, 0], [5, 0.5, 0.5]], "cells": [60, 2, 2], "degree": 2},
    "transducer": {"all": {"boundary": "left", "pressure": 0.01, "frequency": 1, "cycles": 2}},
    "hydrophone": {"far": {"position": [4.6, 0.1, 0.3]}},
    "boundary": {},
}
CASES = {
    "leapfrog": lambda: channel(None),
    "runge-kutta": lambda: channel(None, boundary=MATCHED_END),
    "mesh file": lambda: warped(channel(None)),
    "3D": lambda: channel(None, **BOX),
    "curve": lambda: channel(None, hydrophone={}, curve={"c": {"start": [4.7, 0], "end": [5, 0.3], "samples": 9}}),
    "viscous": lambda: channel(None, medium={"sound_speed": 1, "density": 1, "diffusivity": 2e-3}),
    "tissue": lambda: channel(
        None,
        medium={
            "sound_speed": 1,
            "density": 1,
            "attenuation": 0.3,
            "attenuation_frequency": 1.5,
            "attenuation_power": 1,
        },
    ),
    "initial pulse": lambda: channel(None, transducer={}, initial={"pressure": "0.01*exp(-20*x**2)"}),
    "f(0) > 0": lambda: plane("0.2"),
}


def model_and_difference(problem):
    """Return the model, and the relative difference of its records from those without an active region."""
    model = prepare(problem, Requirements(dict.fromkeys(problem.sensors, problem.time.end), whole_field=False), WORLD)
    whole = build(problem, replace(model.plan, has_active_region=False), WORLD)
    records = [sweeps.record_sensors(model, lambda _: None), sweeps.record_sensors(whole, lambda _: None)]
    return model, relative_error(*(np.r_[record.traces.ravel(), record.curves[-1]] for record in records))


@pytest.mark.parametrize("name", CASES)
def test_the_active_region_does_not_change_the_records(name):
    model, difference = model_and_difference(CASES[name]())
    assert difference < 2e-5
    assert model.stepper.active_node_counts(np.arange(model.steps)).mean() < 0.85 * model.space.nodes


def test_a_wave_that_outruns_the_active_region_is_solved_with_a_larger_speed_margin():
    """The plan cannot predict the pressure of a ramp, so the smallest speed margin is tried first."""
    model, difference = model_and_difference(plane("p", "0.1*tanh(t/2)**3"))
    assert (model.plan.peak_pressure, model.stepper.speed_margin) == (0, 1.02)
    assert difference < 2e-5


def test_the_active_region_does_not_change_maps_and_snapshots(monkeypatch):
    problem = channel(None, output={"snapshots": 3, "error_estimate": False})
    assert model_of(problem).spatial.active_fraction < 0.8
    restricted = fw.simulate(problem).field
    monkeypatch.setattr("fem_westervelt.models.finite_element.preparation._WORTHWHILE_SHARE", 0)
    assert model_of(problem).spatial.active_fraction == 1
    whole = fw.simulate(problem).field
    restricted_order, whole_order = (np.lexsort(field.points.round(9).T) for field in (restricted, whole))
    assert relative_error(restricted.snapshots[:, restricted_order], whole.snapshots[:, whole_order]) < 1e-4
    for name, values in whole.values.items():
        assert np.abs(restricted.values[name][restricted_order] - values[whole_order]).max() < 1e-4 * 0.01, name


def test_a_dropped_field_is_computed_when_asked_for_and_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(requirements, "_MIN_WORK_TO_DROP_FIELD", 0)
    problem = plane("0").replace(output={"maps": False})
    result, kept = fw.simulate(problem), fw.simulate(problem.replace(output={"field": True}))
    fw.save_result(result, tmp_path)
    assert fw.load_result(tmp_path).field is None
    assert np.array_equal(result.field.values["pressure"], kept.field.values["pressure"])
    assert fw.simulate(problem.replace(output={"field": False})).field is None
    with pytest.raises(fw.InputError, match=r"output\.field"):
        fw.simulate(problem.replace(output={"field": False, "snapshots": 2}))


@pytest.mark.parametrize("pairs", [2e7, 1])
def test_travel_times_follow_snell_and_are_never_late(pairs, monkeypatch):
    monkeypatch.setattr(travel_times, "_MAX_DISTANCES", pairs)
    problem = fw.Problem(
        mesh={"rectangle": [[0, 0], [2, 3]]},
        medium={"sound_speed": 1},
        region={"fast": {"layer": [1, 2], "sound_speed": 2}},
        time={"end": 1},
    )
    domain = model_of(problem.replace(mesh=problem.mesh.replace(cells=[10, 150], degree=1))).space.domain
    x, y = domain.partition.geometry.points.T
    times = travel_times.earliest_arrival(domain, [1, 2], np.where(np.hypot(x, y) == 0, 0, np.inf))
    crossing = np.linspace(0, 3, 3001)[:, None]
    exact = (np.hypot(1, crossing) + np.hypot(x - 1, y - crossing) / 2).min(axis=0)
    lateness = (times - exact)[x > 1]
    assert -0.2 < lateness.min() <= lateness.max() < 1e-3


@pytest.mark.parametrize("across", [1, 2])
def test_media_stay_joined_where_every_batch_of_cells_touches_the_axis(across):
    def far_trace(mesh, position):
        problem = fw.Problem(
            mesh=mesh,
            medium={"sound_speed": 1, "density": 1},
            region={"slab": {"layer": [4, 8], "sound_speed": 1.2, "density": 1.5}},
            transducer={"plate": {"boundary": "left", "pressure": 1, "frequency": 0.5, "cycles": 3}},
            time={"end": 14, "steps": 2000},
            hydrophone={"far": {"position": position}},
            output={"maps": False, "error_estimate": False},
        )
        return fw.simulate(problem).traces["far"]

    line = far_trace({"interval": [0, 12], "cells": 48}, [10])
    tube = far_trace({"rectangle": [[0, 0], [12, 0.25 * across]], "cells": [48, across], "axisymmetric": True}, [10, 0])
    assert line.max() > 0.5
    assert tube == pytest.approx(line, abs=1e-4)


def test_a_wave_that_forcing_keeps_amplifying_is_solved_only_once():
    problem = fw.Problem(
        mesh={"rectangle": [[0, 0], [1, 1]], "cells": 32},
        medium={"sound_speed": 1, "nonlinearity": "0.1 * p"},
        source={"forcing": "3 * sin(pi*x/2)"},
        time={"end": 1, "steps": 400, "scheme": "explicit"},
        hydrophone={"tip": {"position": [1, 0.5]}},
    )
    levels = []
    sweeps.record_sensors(prepare(problem, Requirements({"tip": 1.0}, whole_field=False), WORLD), levels.append)
    assert levels == list(range(1, 401))
