"""The uncertainty of a hydrophone's frequency response takes part in the fit, and reaches the budget."""

from dataclasses import replace

import numpy as np
import pytest
from plane_waves import BURST, TIME, at, burst, plane_problem
from support import ROOT, python, relative_error, run, summary
from wrong_responses import FREQUENCY, KEY, LINE, STATED, misread, needle, plate_problem, random_error, two_shots

import fem_westervelt as fw
from fem_westervelt.cli import main
from fem_westervelt.inverse.observations import ModelLimits
from fem_westervelt.inverse.observations.trace import TraceObservation
from fem_westervelt.inverse.parameters.response import response_parameters
from fem_westervelt.models.protocol import Variation
from fem_westervelt.models.records import SensorRecord
from fem_westervelt.physics.calibrations import calibration_factors
from fem_westervelt.physics.fingerprint import fingerprint
from fem_westervelt.physics.response_uncertainty import ResponseUncertainty, response_error_factor
from fem_westervelt.planning.fit_requirements import fit_requirements

EXACT = np.zeros(len(FREQUENCY))


def fitted(trace, stated=STATED, model="one_way", **tables):
    return fw.reconstruct(plate_problem({"a": needle(trace, stated)}, model, **tables), LINE)


def in_volts(trace, sensitivity):
    return replace(trace, values=sensitivity * trace.values).reconverted(sensitivity=sensitivity)


@pytest.mark.parametrize("model", ["one_way", "finite_element"])
@pytest.mark.parametrize(("band", "slope"), [((1.5e6, 2.5e6), 1), ((0, 1.5e6), -2)])
def test_the_budget_is_what_a_known_error_does(model, band, slope):
    """In a weak wave, 2 + B/A is proportional to the second harmonic over the square of the fundamental."""
    right = at(0.02, 1.5e5, noise=0)
    gain = np.exp(0.02 * ((band[0] <= FREQUENCY) & (band[1] >= FREQUENCY)))
    wrong = fw.Trace(TIME, np.fft.irfft(np.fft.rfft(right.values, 8 * len(TIME)) * gain)[: len(TIME)])

    def fit(trace, stated, noise):
        hydrophones, plate = {"a": needle(trace, stated, noise=noise)}, {"plate": BURST | {"pressure": "150 ± 300 kPa"}}
        return fw.reconstruct(plate_problem(hydrophones, model, transducer=plate), LINE)

    shift = fit(wrong, None, 50).scalars["b_over_a"] - fit(right, None, 50).scalars["b_over_a"]
    rows = [[0, band[0], 0], [*band, "2 %"], [band[1], 1e8, 0]][band[0] == 0 :]
    # With so much noise, the burst's faint side lobes cannot calibrate the hydrophone.
    entry = fit(right, {"magnitude": rows, "correlation_octaves": 100}, 2e3).budget[KEY]
    assert shift == pytest.approx(slope * 0.02 * 8, rel=0.05)
    assert entry == pytest.approx(abs(shift), rel=0.05)


def test_the_interval_covers_the_truth_only_with_the_key():
    traces = [misread(random_error(seed), seed=seed) for seed in range(40)]
    scores = {}
    for name, stated in {"with": STATED, "without": None}.items():
        results = [fitted(trace, stated) for trace in traces]
        scores[name] = np.array([(each.scalars["b_over_a"] - 6) / each.scalar_std["b_over_a"] for each in results])
    # For a true 95 %, fewer than 35 of 40 has a chance of 1.4 %, and so has an rms outside these limits.
    assert np.count_nonzero(np.abs(scores["with"]) < 1.96) >= 35
    assert 0.73 < np.sqrt(np.mean(scores["with"] ** 2)) < 1.28
    assert np.count_nonzero(np.abs(scores["without"]) < 1.96) < 30


def test_a_known_drive_and_medium_calibrate_the_response():
    error = random_error(3)
    problem = plane_problem(
        {"a": needle(misread(error))}, medium={"sound_speed": 1500, "density": 1000, "b_over_a": "6 ± 0.01"}
    )
    found = fw.reconstruct(problem, LINE).fields[KEY]
    for harmonic in (1e6, 2e6):
        true = np.interp(harmonic, FREQUENCY, error)
        ratio, std, phase, phase_std = (
            np.interp(harmonic, found.coordinates["frequency"], column)
            for column in (found.value, found.std, found.phase, found.phase_std)
        )
        assert abs(ratio - np.exp(true.real)) < 3 * std < 0.025
        assert abs(phase - true.imag) < 3 * phase_std < 0.025
    assert found.std[-1] == pytest.approx(0.05, rel=0.05)


@pytest.mark.quick
def test_the_prior_has_the_stated_size_and_correlation():
    bands = [["1 MHz", "4 MHz", "1 dB"], ["4 MHz", "20 MHz", "20 %"]]
    stated = {"magnitude": bands, "phase": [["1 MHz", "2 deg"], ["3 MHz", "6 deg"]], "coverage_factor": 2}
    (parameter,) = response_parameters(plate_problem({"a": needle(at(0.02), stated)}))
    changes = [parameter.vary(Variation(), "", values).changes for values in np.eye(parameter.size)]
    errors = np.log([response_error_factor(change, "a", [0, 1e6, 2e6, 4e6]) for change in changes])
    assert np.linalg.norm(errors.real, axis=0) == pytest.approx([0.0576, 0.0576, 0.0576, 0.1], rel=5e-3)
    assert np.degrees(np.linalg.norm(errors.imag, axis=0)) == pytest.approx([0, 1, 2, 3], rel=5e-3)
    assert errors.real[:, 1] @ errors.real[:, 2] / 0.0576**2 == pytest.approx(0.524, abs=3e-3)
    assert response_error_factor(changes[0], "b", [1e6]) is None


def test_the_readout_and_its_transpose_agree():
    problem, random = plate_problem({"a": needle(at(0.02))}), np.random.default_rng(0)
    (parameter,), observation = response_parameters(problem), TraceObservation(problem, "", "a", ModelLimits())
    changes = parameter.vary(Variation(), "", random.standard_normal(parameter.size)).changes
    record, weights = SensorRecord(random.standard_normal((501, 1)), np.zeros((0, 0))), random.standard_normal(1000)
    seeds = SensorRecord(*map(np.zeros_like, record))
    observation.add_transpose(weights, changes, seeds)
    assert weights @ observation.sample(record, changes) == pytest.approx(np.vdot(seeds.traces, record.traces))
    assert not np.allclose(observation.sample(record, changes), observation.sample(record, {}), atol=1e-2)


def test_who_shares_an_error():
    def names(hydrophones, **tables):
        return {each.name: each.shots for each in response_parameters(plate_problem(hydrophones, **tables))}

    trace = at(0.02)
    shots = {"low": {}, "mid": {}, "high": {f"{KEY}.phase": "1 degree"}}
    assert names({"a": needle(trace)}, shot=shots) == {KEY: ["low", "mid"], f"shot.high.{KEY}": ["high"]}
    first, second = in_volts(trace, 5e-8), in_volts(trace, 2e-7)
    assert len(names({"a": needle(first), "b": needle(first)})) == 1
    assert len(names({"a": needle(first), "b": needle(second)})) == 2
    assert list(names({"a": needle(trace), "b": {"position": [0.01], "response_uncertainty": STATED}})) == [KEY]
    with pytest.raises(fw.InputError, match=r"hydrophone\.b\.response_uncertainty: is missing"):
        names({"a": needle(first), "b": needle(first, None)})


def test_the_points_of_a_scan_share_the_error_and_the_calibration():
    distances = [0.012, 0.016, 0.02]
    traces = [misread(random_error(0), distance, seed=seed) for seed, distance in enumerate(distances)]
    scan = {"scan": fw.HydrophoneScan(distances, traces), "response_uncertainty": STATED}
    together = fw.reconstruct(plate_problem({"a": scan}), LINE)
    singles = {name: needle(trace, distance=x) for name, trace, x in zip("abc", traces, distances, strict=True)}
    apart = fw.reconstruct(plate_problem(singles), LINE)
    assert list(together.fields) == list(apart.fields) == [KEY]
    assert together.budget[KEY] == pytest.approx(apart.budget[KEY], rel=0.01)
    assert abs(together.scalars["b_over_a"] - 6) < 3 * together.scalar_std["b_over_a"]

    uncertain = fw.HydrophoneScan(distances, [replace(at(x), uncertainty=0.1) for x in distances])
    result = fw.reconstruct(plate_problem({"a": {"scan": uncertain}}), LINE)
    assert result.budget["calibration"] == pytest.approx(0.1 * 8, rel=0.02)


def test_a_scan_of_values_has_a_calibration_factor():
    scan = fw.HydrophoneScan([0.01, 0.02], values={"amplitude": [1e6, 1e6]}, uncertainty=0.07)
    (factor,) = calibration_factors(plate_problem({"a": {"scan": scan}}), gain_is_fitted=False)
    assert (factor.name, factor.std) == ("hydrophone.a.calibration", 0.07)


@pytest.mark.parametrize(("uncertainty", "left"), [(0.13, [0.12]), (0.05, []), (0.03, [])])
def test_nothing_is_counted_twice(uncertainty, left):
    problem = plate_problem({"a": needle(replace(at(0.02), uncertainty=uncertainty))})
    assert [factor.std for factor in calibration_factors(problem, gain_is_fitted=False)] == pytest.approx(left)
    with pytest.raises(fw.InputError, match="gain would count"):
        fw.reconstruct(problem, fw.Newton(model="b_over_a", also_fit="gain"))


def test_the_uncertainty_of_the_load_stays():
    case = ROOT / "tests/faults/uncertain-cable/case.toml"
    before = calibration_factors(fw.read_case(case).problem, gain_is_fitted=False)
    stated = {"hydrophone.needle.response_uncertainty": {"magnitude": "30 %"}}
    after = calibration_factors(fw.read_case(case, stated).problem, gain_is_fitted=False)
    assert len(before) == 1 and after[0].std == pytest.approx(before[0].std)


def test_a_drive_from_the_same_hydrophone_is_refused_or_warned_of():
    def problem(convert):
        drive = {"type": "dirichlet", "pressure": convert(fw.Trace(TIME, burst(TIME)))}
        return plane_problem({"a": needle(convert(at(0.02)))}, boundary={"left": drive, "right": {"type": "absorbing"}})

    with pytest.raises(fw.InputError, match=r"cannot act on boundary\.left\.pressure"):
        fw.reconstruct(problem(lambda trace: in_volts(trace, 5e-8)), LINE)
    assert "does not act on the recording" in fw.reconstruct(problem(lambda trace: trace), LINE).warnings[0]


def test_an_error_far_beyond_the_statement_is_named():
    problem = plane_problem({"a": needle(misread(EXACT + 0.25))})
    assert any(f"magnitude of {KEY}" in warning for warning in fw.reconstruct(problem, LINE).warnings)


def test_a_record_that_ends_within_the_wave():
    cut = fw.Trace(TIME[:790], at(0.02).values[:790])
    assert fit_requirements(plate_problem({"a": needle(cut)})).deadlines == {"a": pytest.approx(20e-6)}
    assert fitted(cut).warnings == []
    assert "Raise time.end" in fitted(cut, time={"end": TIME[789]}).warnings[0]


def test_other_methods_refuse_it_and_the_rest_take_it_at_its_value():
    plain, uncertain = (plane_problem({"a": needle(at(0.02), stated)}) for stated in (None, STATED))
    for method in (fw.Picard(), fw.Anderson(), fw.Linearised()):
        with pytest.raises(fw.InputError, match=rf"{KEY}: only .*newton"):
            fw.reconstruct(uncertain, method)
    assert np.array_equal(fw.simulate(plain).traces["a"], fw.simulate(uncertain).traces["a"])
    predictions = [fw.ForwardMap(problem, basis_size=4).value(np.zeros(4)) for problem in (plain, uncertain)]
    assert relative_error(*predictions) < 1e-4  # The steps differ, since a filter needs the whole record.
    wider = plane_problem({"a": needle(at(0.02), STATED | {"phase": "4 degrees"})})
    assert fingerprint(wider) != fingerprint(uncertain)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "magnitude: give it above 0"),
        ({"magnitude": 5}, "magnitude: is 5 .* give its unit"),
        ({"phase": 3}, "phase: is 3 .* give its unit"),
        ({"magnitude": "-5 %"}, "not negative"),
        ({"magnitude": "5 mm"}, "must be a fraction"),
        ({"magnitude": ["1 MHz", "5 %"]}, "rows like"),
        ({"magnitude": [[1, 8, "5 %"]]}, "with its unit"),
        ({"magnitude": [["1 MHz", "8 MHz", "5 %"], ["6 MHz", "9 MHz", "7 %"]]}, "overlap"),
        ({"magnitude": "5 %", "coverage_factor": 95}, "coverage_factor"),
        ({"magnitude": "5 %", "correlation_octaves": 0}, "correlation_octaves"),
        ({"magnitude": "5 %", "trial_error": 1}, "trial_error"),
    ],
)
def test_bad_statements(keys, message):
    with pytest.raises(fw.InputError, match=message):
        ResponseUncertainty(**keys)


@pytest.mark.parametrize(
    ("headings", "cells", "keys"),
    [
        ("uncertainty k=2 (%),phase uncertainty k=2 (deg)", "10,6", {}),
        ("unc 95 % (dB),phase unc (deg)", "0.8686,6", {"coverage_factor": 2}),
        ("uns (k=1) / V/Pa,uns k=1 /rad", "2.5e-9,0.05236", {}),
        ("uncertainty (%),note", "5,0", {"coverage_factor": 1, "phase": "3 degrees"}),
    ],
)
def test_a_certificate_s_columns(tmp_path, headings, cells, keys):
    file = tmp_path / "certificate.csv"
    file.write_text(f"frequency (MHz),sensitivity (nV/Pa),{headings}\n1,50,{cells}\n9,50,{cells}\n")
    std = fw.read_response_uncertainty(file, **keys).std(np.array([2e6]))
    assert std.ravel() == pytest.approx([0.05, np.radians(3)], rel=1e-4)


@pytest.mark.parametrize(
    ("heading", "keys", "message"),
    [
        ("note", {}, "has no column of uncertainties"),
        ("uncertainty (%)", {}, "add coverage_factor"),
        ("uncertainty k=2", {}, "does not state the unit"),
        ("uncertainty k=2 (%)", {"coverage_factor": 1}, "states k = 2"),
        ("uncertainty k=2 (%)", {"magnitude": "5 %"}, "remove magnitude"),
    ],
)
def test_bad_columns(tmp_path, heading, keys, message):
    file = tmp_path / "certificate.csv"
    file.write_text(f"frequency (MHz),sensitivity (nV/Pa),{heading}\n1,50,5\n9,50,5\n")
    with pytest.raises(fw.InputError, match=message):
        fw.read_response_uncertainty(file, **keys)


def test_from_a_case_file_to_its_outputs(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[TIME, at(0.02).values], delimiter=",", header="time (s),p (Pa)", comments="")
    (tmp_path / "certificate.csv").write_text("frequency (MHz),uncertainty k=2 (%)\n1,10\n9,10\n")
    (tmp_path / "case.toml").write_text("""
        mesh.interval = [0, "21 mm"]
        medium = { sound_speed = 1500, density = 1000 }
        transducer.plate = { boundary = "left", frequency = "1 MHz", cycles = 5, ramp = 2.5, pressure = "1.5 ± 1 MPa" }
        boundary.right.type = "absorbing"
        time.end = "20 us"
        reconstruction.model = "b_over_a"
        [hydrophone.a]
        position = "20 mm"
        data = "a.csv"
        response_uncertainty = { file = "certificate.csv", phase = "6 degrees" }
    """)
    assert main(["reconstruct", str(tmp_path / "case.toml"), "--out", str(tmp_path / "fit")]) == 0
    assert summary(tmp_path / "fit")["budget"][KEY] == pytest.approx(fitted(at(0.02)).budget[KEY], rel=0.02)
    assert (tmp_path / f"fit/fields/{KEY}.csv").read_text().startswith("frequency,value,std,phase,phase_std\n")
    assert "true response" in (tmp_path / "fit/report.html").read_text()
    assert fw.load_result(tmp_path / "fit").fields[KEY].phase_std[-1] == pytest.approx(np.radians(3), rel=0.02)
    assert (tmp_path / "fit/response.png").exists() and not (tmp_path / "fit/waveform.png").exists()


def test_on_two_ranks_after_an_interruption(tmp_path):
    outcome = run(python("-m", "mpi4py", ROOT / "tests/wrong_responses.py", tmp_path / "fit", ranks=2))
    assert outcome.returncode == 0, outcome.stderr
    spread, alone = fw.load_result(tmp_path / "fit"), fw.reconstruct(two_shots(), LINE)
    assert spread.scalars["b_over_a"] == pytest.approx(alone.scalars["b_over_a"], abs=1e-3)
    assert spread.fields[KEY].phase == pytest.approx(alone.fields[KEY].phase, abs=1e-4)
