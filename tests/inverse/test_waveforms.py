"""An unknown drive. The data are exact simple waves from a plate that rings, and whose amplifier distorts."""

import numpy as np
import pytest
from plane_waves import TIME, noise_of, plane_problem
from support import example, relative_error, simple_wave, summary

import fem_westervelt as fw
from fem_westervelt.cli import main

LINE = fw.Newton(model="b_over_a")
PLATE = {"boundary": "left", "frequency": 1e6, "drive": {"unknown": True, "duration": 6e-6}}
DRIVE = "transducer.plate.drive"


def ringing(time, second_harmonic=0.05):
    """Its peak is 1."""

    def shape(t):
        envelope = np.clip(t / 1.2e-6, 0, None) ** 3 * np.exp(-((np.clip(t, 0, None) / 1.8e-6) ** 2.3))
        return envelope * (np.sin(2.1e6 * np.pi * t) + second_harmonic * np.cos(4.2e6 * np.pi * t))

    return shape(time - 1e-7) / np.abs(shape(np.linspace(0, 6e-6, 5000))).max()


def record(distance, level, seed, **shape):
    def f(p):
        return 8 * p / (1000 * 1500**2)

    wave = simple_wave(TIME, distance, lambda t: level * ringing(t, **shape), f, 1500)
    return fw.Trace(TIME, wave + noise_of(3e3, seed))


def plate(hydrophones, shots, **tables):
    keys = {"mesh": {"interval": [0, 0.021]}, "boundary": {"right": {"type": "absorbing"}}}
    return plane_problem(hydrophones, **keys | {"transducer": {"plate": PLATE}, "shot": shots} | tables)


def two_levels(**tables):
    shots = {
        name: {"transducer.plate.pressure": f"{1.2 * level} ± 50 %", "hydrophone.far.data": record(0.02, level, seed)}
        for seed, (name, level) in enumerate({"low": 5e5, "high": 2e6}.items())
    }
    return plate({"far": {"position": [0.02]}}, shots, **tables)


@pytest.mark.parametrize("forward_model", ["auto", "finite_element"])
def test_two_levels_share_a_waveform(forward_model):
    result = fw.reconstruct(two_levels(solver={"forward_model": forward_model}), LINE)
    assert abs(result.scalars["b_over_a"] - 6) < 3 * result.scalar_std["b_over_a"] < 0.3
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
