"""An unknown drive."""

import numpy as np
import pytest
from ringing_plate import DRIVE, PLATE, plate, record, ringing, two_levels
from support import ROOT, example, python, relative_error, run, summary

import fem_westervelt as fw
from fem_westervelt.cli import main

LINE = fw.Newton(model="b_over_a")


@pytest.mark.parametrize("forward_model", ["auto", "finite_element"])
def test_two_levels_share_a_waveform(forward_model):
    result = fw.reconstruct(two_levels(solver={"forward_model": forward_model}), LINE)
    assert abs(result.scalars["b_over_a"] - 6) < 3 * result.scalar_std["b_over_a"] < 0.5
    assert result.parameters["shot.high.transducer.plate.pressure"]["value"] == pytest.approx(2e6, rel=5e-3)
    assert not any(DRIVE in warning for warning in result.warnings)
    assert result.budget[DRIVE] > result.budget["noise"] > 0
    waveform = result.fields[DRIVE]
    error = waveform.value - ringing(waveform.coordinates["time"])
    assert np.abs(error).max() < 0.01
    assert np.mean(np.abs(error) <= 2 * waveform.std) > 0.85
    assert np.median(waveform.std) < 2e-3


def test_each_shot_has_its_own_waveform():
    shots = {
        name: {
            "transducer.plate.pressure": "2 ± 1 MPa",
            DRIVE: PLATE["drive"],
            "hydrophone.near.data": record(0.005, 2e6, seed, second_harmonic=harmonic),
            "hydrophone.far.data": record(0.0204, 2e6, seed + 2, second_harmonic=harmonic),
        }
        for seed, (name, harmonic) in enumerate({"clean": 0, "distorted": 0.1}.items())
    }
    result = fw.reconstruct(plate({"near": {"position": [0.005]}, "far": {"position": ["20 ± 0.4 mm"]}}, shots), LINE)
    assert abs(result.scalars["b_over_a"] - 6) < 3 * result.scalar_std["b_over_a"] < 0.15
    for name, harmonic in (("clean", 0), ("distorted", 0.1)):
        waveform = result.fields[f"shot.{name}.{DRIVE}"]
        assert relative_error(waveform.value, ringing(waveform.coordinates["time"], harmonic)) < 0.01


@pytest.mark.parametrize("repeats", [1, 2])
def test_one_level_at_one_place_cannot_tell_the_drive_from_the_nonlinearity(repeats):
    shots = {f"take{seed}": {"hydrophone.far.data": record(0.02, 1e6, seed)} for seed in range(repeats)}
    problem = plate({"far": {"position": [0.02]}}, shots, transducer={"plate": PLATE | {"pressure": "1 ± 0.5 MPa"}})
    result = fw.reconstruct(problem, LINE)
    assert any(
        f"cannot tell {DRIVE} from b_over_a" in warning and "drive level" in warning for warning in result.warnings
    )
    assert abs(result.scalars["b_over_a"] - 6) < 3 * result.scalar_std["b_over_a"]
    assert next(iter(result.budget)) == DRIVE


def test_a_duration_that_is_too_short_is_named():
    short = PLATE | {"drive": {"unknown": True, "duration": 2.5e-6}}
    try:
        result = fw.reconstruct(two_levels(transducer={"plate": short}), LINE)
    except fw.ComputationError as error:
        result = error.partial
    assert any("duration" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drive": {"unknown": True}}, r"drive\.duration: is missing"),
        ({"drive": {"unknown": False, "duration": 6e-6}}, r"drive\.unknown: must be true"),
        ({"drive": {"unknown": True, "duration": "6 ± 1 us"}}, "remove the ±"),
        ({"drive": {"unknown": True, "duration": "6 ns"}}, "shorter than one period"),
        ({"drive": {"unknown": True, "duration": "6 ms"}}, "at most 120"),
        ({"frequency": None}, "rough centre frequency"),
        ({"cycles": 3}, r"\.cycles: does not apply"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(fw.InputError, match=message):
        fw.reconstruct(two_levels(transducer={"plate": PLATE | keys}), LINE)


def test_only_newton_takes_an_unknown_drive():
    shot = two_levels().shots["low"]
    shot = shot.replace(transducer={"plate": PLATE | {"pressure": 1e5}})
    for call in (fw.simulate, fw.ForwardMap, lambda problem: fw.reconstruct(problem, fw.Anderson())):
        with pytest.raises(fw.InputError, match=DRIVE):
            call(shot)


def test_the_example(tmp_path):
    """It is the README's main command. Its data come from an independent solver."""
    assert main(["examples", "unknown_drive", "--out", str(tmp_path / "probe")]) == 0
    out = tmp_path / "fit"
    assert main(["reconstruct", str(tmp_path / "probe/case.toml"), "--out", str(out)]) == 0
    facts = summary(out)
    assert abs(facts["b_over_a"] - 5) < 3 * facts["b_over_a_std"] < 0.1
    assert facts["parameters"]["transducer.piston.diameter"]["value"] == pytest.approx(12.55e-3, abs=1e-4)
    assert (facts["forward_model"], facts["model_difference"] < 6e-3) == ("one_way", True)
    assert {"waveform.png", "fields/transducer.piston.drive.csv"} <= set(facts["paths"])
    table = out / "fields/transducer.piston.drive.csv"
    assert table.read_text().startswith("time,value,std\n")
    assert np.abs(fw.load_result(out).fields["transducer.piston.drive"].value).max() == pytest.approx(1, abs=2e-3)

    # The written waveform drives a simulation of the fitted set-up, which gives the fitted trace again.
    fit, values = (
        fw.load_result(out).fits["high.far"],
        {path: each["value"] for path, each in facts["parameters"].items()},
    )
    case = example(
        "unknown_drive",
        shot=None,
        reconstruction=None,
        solver__forward_model="one_way",
        medium__b_over_a=facts["b_over_a"],
        medium__sound_speed=values["medium.sound_speed"],
        transducer__piston__drive={"file": str(table)},
        transducer__piston__diameter=values["transducer.piston.diameter"],
        transducer__piston__pressure=values["shot.high.transducer.piston.pressure"],
        hydrophone__far__position=[values["hydrophone.far.position.0"], 0],
    )
    again = fw.simulate(case.problem)
    assert relative_error(fw.Trace(again.time, again.traces["far"])(fit.abscissa), fit.model) < 6e-3


def test_with_a_free_f_on_three_ranks_after_an_interruption(tmp_path):
    """Two ranks share the columns of one shot, and the third has the other shot."""
    outcome = run(python("-m", "mpi4py", ROOT / "tests/waveform_on_ranks.py", tmp_path / "fit", ranks=3))
    assert outcome.returncode == 0, outcome.stderr
    spread, alone = fw.load_result(tmp_path / "fit"), fw.reconstruct(two_levels(), fw.Newton(basis_size=6))
    assert (spread.forward_model, spread.b_over_a_rejected) == ("one_way", False)
    assert spread.scalars["mean_b_over_a"] == pytest.approx(alone.scalars["mean_b_over_a"], abs=1e-3)
    assert relative_error(spread.fields[DRIVE].value, alone.fields[DRIVE].value) < 1e-4
