"""What goes wrong in a laboratory is named, and what is only noise is modelled."""

import numpy as np
import pytest
from plane_waves import TIME, at, burst, noise_of, plane_problem

import fem_westervelt as fw
from fem_westervelt.inverse.reporting.trace_faults import _offset

GOOD = at(0.01).values


def fitted(values, also_fit=(), position=0.01, **tables):
    problem = plane_problem({"a": {"position": [position], "data": fw.Trace(TIME, values)}}, **tables)
    try:
        return fw.reconstruct(problem, fw.Newton(model="b_over_a", also_fit=also_fit))
    except fw.ComputationError as error:
        return error.partial


@pytest.mark.parametrize(
    ("values", "keys", "named"),
    [
        (-GOOD, {}, "polarity"),
        (-GOOD, {"also_fit": "sound_speed"}, "polarity"),
        (GOOD + 3e4, {}, "offset of about 3"),
        (at(0.01, delay=1e-6).values, {"position": "10 ± 0.01 mm"}, "1 cycle(s) off"),
        (GOOD + 0.1 * at(0.01, noise=0, delay=4.3e-6).values, {}, "echo of about 10%"),
    ],
)
def test_a_fault_is_named_and_no_other(values, keys, named):
    causes = [warning for warning in fitted(values, **keys).warnings if warning.startswith("hydrophone.a: ")]
    assert [named in cause for cause in causes] == [True]


@pytest.mark.parametrize("corner", [1.5e6, 5e6])
def test_coloured_noise_is_measured_and_weighed_and_raises_no_alarm(corner):
    results = [fitted(at(0.01, noise=1e4, corner=corner, seed=seed).values) for seed in range(12)]
    scores = [(result.scalars["b_over_a"] - 6) / result.scalar_std["b_over_a"] for result in results]
    assert 0.55 < np.sqrt(np.mean(np.square(scores))) < 1.5
    assert np.mean([result.noise["a"] for result in results]) == pytest.approx(1e4, rel=0.06)
    assert [warning for result in results for warning in result.warnings] == []


def test_a_recorded_drives_noise_is_in_the_error_bar():
    def result(seed):
        drive = fw.Trace(TIME[:300], (burst(TIME) + noise_of(2e4, seed + 99))[:300])
        sides = {"left": {"type": "dirichlet", "pressure": drive}, "right": {"type": "absorbing"}}
        sensor = {"position": [0.01], "data": at(0.01, noise=3e3, seed=seed), "noise": 3e3}
        return fw.reconstruct(plane_problem({"a": sensor}, boundary=sides), fw.Newton(model="b_over_a"))

    results = [result(seed) for seed in range(12)]
    assert (
        0.55
        < np.sqrt(np.mean([((result.scalars["b_over_a"] - 6) / result.budget["noise"]) ** 2 for result in results]))
        < 1.5
    )
    assert [warning for result in results for warning in result.warnings] == []


def test_a_confounded_pair_comes_with_the_measurement_that_would_part_it():
    (warning,) = fitted(GOOD, "sound_speed", "10 ± 0.5 mm").warnings[:1]
    assert "sound_speed and hydrophone.a.position.0 apart" in warning
    assert "another, known distance" in warning


def test_noise_alone_is_never_taken_for_an_offset():
    """A map is fitted to hundreds of short records, so even a rare false alarm would be raised in most fits."""
    records = np.random.default_rng(0).standard_normal((3000, 110))
    assert [record for record in records if _offset(record)] == []
    assert all(_offset(record + 1.5) for record in records[:100])
