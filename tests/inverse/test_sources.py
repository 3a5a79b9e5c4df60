"""Fitting a transducer: its face, the phases of its rings, the diagnoses that name it, and its use in another fit."""

import re

import numpy as np
import pytest
from random_probes import ACROSS, AXIS, RADIUS, measured_scan, random_probe, tank
from support import WATER, relative_error

import fem_westervelt as fw

LINE, STATED = fw.Newton(model="b_over_a"), fw.Newton(model="stated")
BURST = {"frequency": 1e6, "cycles": 4, "ramp": 2}
CLAMPED = {"apodisation": f"1 - (r/{RADIUS})^6"}


def scanned(true, stated, points, b_over_a=5, seed=0):
    scan = measured_scan(np.random.default_rng(seed), true, b_over_a, points, 0)
    return fw.Problem(**tank(stated, hydrophone={"needle": {"scan": scan}}))


@pytest.fixture(scope="module")
def probe():
    problem, b_over_a = random_probe(1)
    return problem, b_over_a, fw.reconstruct(problem, LINE)


def test_a_probe_that_rings_tapers_and_bows(probe):
    _, b_over_a, result = probe
    assert abs(result.scalars["b_over_a"] - b_over_a) < 3 * result.scalar_std["b_over_a"] < 0.2
    assert result.budget["transducer.probe.source_model"] > 0
    assert (result.warnings, result.assumptions) == ([], [])
    assert result.discretisation.accuracy == 3e-3  # It has left the coarse models.


def test_the_fitted_source_serves_another_fit_with_its_uncertainty(probe, tmp_path):
    problem, b_over_a, calibration = probe
    fw.save_result(calibration, tmp_path)
    source, high = fw.read_source(tmp_path / "sources" / "high.probe.npz"), problem.shots["high"]
    origin = calibration.parameters["hydrophone.needle.position.0"]["value"]
    needle = high.hydrophone["needle"].replace(position=[origin, 0])
    reused = high.replace(transducer={"probe": {"calibration": source}}, hydrophone={"needle": needle})

    # As it stands, it predicts what the fit did.
    simulation = fw.simulate(reused.replace(medium=reused.medium.replace(b_over_a=calibration.scalars["b_over_a"])))
    fit = calibration.fits["high.needle@3"]
    assert (
        relative_error(fw.Trace(simulation.time, simulation.scans["needle"].traces[3])(fit.abscissa), fit.model) < 0.01
    )

    result = fw.reconstruct(reused, LINE)
    assert abs(result.scalars["b_over_a"] - b_over_a) < 3 * result.scalar_std["b_over_a"]
    assert min(result.budget[f"transducer.probe.calibration.{part}"] for part in ("drive", "face")) > 1e-3
    assert result.assumptions == []


def test_a_clamped_face_is_recovered_with_f_as_stated():
    problem = scanned(
        BURST | CLAMPED | {"pressure": 3e5},
        BURST | {"pressure": "2e5 ± 1e5", "apodisation": {"unknown": True}},
        AXIS + ACROSS,
    )
    result = fw.reconstruct(problem.replace(medium=WATER | {"b_over_a": 5}), STATED)
    face = result.fields["transducer.probe.apodisation"]
    error = face.value - (1 - (face.coordinates["r"] / RADIUS) ** 6)
    assert np.sqrt(np.mean(error**2)) < 0.03 and (np.abs(error) < 3 * face.std).mean() > 0.9
    assert result.parameters["transducer.probe.pressure"]["value"] == pytest.approx(3e5, rel=0.03)
    assert (result.scalars, result.budget) == ({}, {})


def test_a_clamped_face_that_is_fitted_as_a_piston_is_named():
    piston = BURST | {"pressure": "1e6 ± 30 %", "diameter": "12 ± 0.3 mm"}
    result = fw.reconstruct(scanned(BURST | CLAMPED | {"pressure": 1e6}, piston, AXIS[1:]), LINE)
    misfits = [warning for warning in result.warnings if "misfit" in warning]
    assert misfits and all("the face of transducer.probe" in warning and "mesh" not in warning for warning in misfits)
    assert any("diameter" in warning and "apodisation" in warning for warning in result.warnings)
    assert result.budget["misfit"] > result.budget["noise"]
    assert "ideal piston" in result.assumptions[0]

    ideal = fw.reconstruct(scanned(BURST | {"pressure": 1e6}, piston, AXIS[1:]), LINE)
    assert ideal.warnings == [] and "misfit" not in ideal.budget


def fit_of_rings(phases, with_phase):
    """The data are the closed form on the axis of flat rings, whose amplitudes are 1, 0.8 and 1.2."""
    depths, edges, amplitudes = np.linspace(4e-3, 33e-3, 40), np.array([0, 3e-3, 4.6e-3, 6e-3]), (0.8, 1.2)
    edge_waves = np.exp(-2j * np.pi * 6e5 / 1500 * np.hypot(depths[:, None], edges))
    exact = 1e5 * -np.diff(edge_waves) @ (np.r_[1, amplitudes] * np.exp(1j * np.r_[0, phases]))
    measured = exact + np.random.default_rng(0).normal(0, 500, (40, 2)) @ [1, 1j]
    values = {"amplitude": np.abs(measured)} | ({"phase": np.angle(measured)} if with_phase else {})
    scan = fw.HydrophoneScan(depths, values=values)
    array = {"frequency": 6e5, "pressure": "80 ± 40 kPa", "rings": 2 * np.c_[edges[:-1], edges[1:]]}
    array |= {"amplitudes": [1, "1 ± 0.3", "1 ± 0.3"], "phases": [0, "0 ± 180 degrees", "0 ± 180 degrees"]}
    tables = tank(
        array | {"rings": array["rings"].tolist()}, hydrophone={"needle": {"scan": scan}}, time={"end": 40e-6}
    )
    return fw.reconstruct(fw.Problem(**tables), STATED)


def test_the_phases_and_amplitudes_of_rings():
    result = fit_of_rings((2.6, -1.9), with_phase=True)
    for key, true in {"phases.1": 2.6, "phases.2": -1.9, "amplitudes.1": 0.8, "amplitudes.2": 1.2}.items():
        fitted = result.parameters[f"transducer.probe.{key}"]
        assert abs(fitted["value"] - true) < 3 * fitted["std"] < 0.03, key
    assert result.warnings == []


def test_amplitudes_on_the_axis_fit_two_sets_of_phases_and_both_are_named():
    result = fit_of_rings((-2.9, 0.8), with_phase=False)
    assert result.misfit < 0.005
    (warning,) = (warning for warning in result.warnings if "other phases" in warning)
    fitted = [result.parameters[f"transducer.probe.phases.{index}"]["value"] for index in (1, 2)]
    rival = np.radians([float(angle) for angle in re.findall(r"(-?\d+)°", warning)])
    assert min(np.abs(np.subtract(phases, (-2.9, 0.8))).max() for phases in (fitted, rival)) < 0.08


def test_what_cannot_be_honoured_is_refused():
    problem = scanned(BURST | {"pressure": 1e5}, BURST | {"pressure": 1e5}, AXIS[:1])
    with pytest.raises(fw.InputError, match="nothing else is unknown"):
        fw.reconstruct(problem, STATED)
    with pytest.raises(fw.InputError, match=r"bounds: applies to f"):
        fw.Newton(model="stated", bounds=[0, 1])
    unknown = problem.replace(transducer={"probe": problem.transducer["probe"].replace(apodisation={"unknown": True})})
    with pytest.raises(fw.InputError, match=r"transducer\.probe\.apodisation: only reconstruct"):
        fw.ForwardMap(unknown)
