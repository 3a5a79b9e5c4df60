"""With time.end = "steady", a continuous wave runs until its amplitudes have settled."""

import pickle

import numpy as np
import pytest
from layered_bowl import behind_rigid_piston, layers_of
from support import ROOT, WATER, amplitude, python, relative_error, run

import fem_westervelt as fw

FREQUENCY, VELOCITY = 5e5, 0.04
SINE = {"velocity": VELOCITY, "frequency": FREQUENCY}


def duct(source=None, **tables):
    """Return a rigid face before a plate, between which the wave rings for many times its time of flight."""
    keys = {
        "mesh": {"interval": [0, 0.03]},
        "medium": WATER,
        "region": {
            "plate": {"layer": [0.012, 0.014], "sound_speed": 2800, "density": 1850},
            "beyond": {"layer": [0.014, 0.03], **WATER},
        },
        "transducer": {"face": {"boundary": "left", **SINE, **(source or {})}},
        "boundary": {"right": {"type": "absorbing"}},
        "time": {"end": "steady"},
        "hydrophone": {"far": {"position": [0.025]}},
    }
    return fw.Problem(**keys | tables)


def exact_amplitude(problem):
    return -1j * VELOCITY * behind_rigid_piston(layers_of(problem), 2 * np.pi * FREQUENCY, 0.025)


@pytest.mark.quick
def test_a_ringing_wave_settles_to_the_accuracy():
    problem = duct(output={"snapshots": 4})
    result, exact = fw.simulate(problem), exact_amplitude(problem)
    assert not result.warnings and result.time[-1] > 5 * problem.time.end
    assert amplitude(result.time, result.traces["far"], FREQUENCY) == pytest.approx(exact, rel=3e-3)
    # The onset overshoots, and does not count towards the peaks.
    assert result.traces["far"].max() > 1.1 * abs(exact)
    assert result.exposure["far"].peak_positive == pytest.approx(abs(exact), rel=3e-3)
    beyond = result.field.points[:, 0] > 0.015
    for name in ("harmonic_1", "peak_positive"):
        assert result.field.values[name][beyond] == pytest.approx(abs(exact), rel=4e-3)
    periods_before_end = (result.time[-1] - result.field.snapshot_times) * FREQUENCY
    assert periods_before_end == pytest.approx([0.75, 0.5, 0.25, 0], abs=0.03)


def test_a_finer_accuracy_runs_longer():
    coarse, fine = (fw.simulate(duct(mesh={"interval": [0, 0.03], "accuracy": each})) for each in (2e-2, 2e-4))
    assert fine.time[-1] > 1.3 * coarse.time[-1]
    assert amplitude(fine.time, fine.traces["far"], FREQUENCY) == pytest.approx(exact_amplitude(duct()), rel=2e-4)


def test_a_late_echo_is_awaited():
    """The hydrophone's amplitude is constant for 30 periods before the faint echo from the far end comes."""
    plain = {"layer": [0.05, 0.06], "sound_speed": 1500, "density": 1060}
    problem = duct(
        mesh={"interval": [0, 0.06]},
        region={"end": plain},
        transducer={"face": {"centre": [0.001], "direction": [1], **SINE}},
        boundary={side: {"type": "absorbing"} for side in ("left", "right")},
        hydrophone={"near": {"position": [0.002]}},
        output={"field": False},
    )
    result, k = fw.simulate(problem), 2 * np.pi * FREQUENCY / 1500
    exact = -1j * VELOCITY * 1.5e6 * (np.exp(-1j * k * 0.001) + 60 / 2060 * np.exp(-1j * k * 0.097))
    assert amplitude(result.time, result.traces["near"], FREQUENCY) == pytest.approx(exact, rel=3e-3)


def test_a_formula_drives_the_implicit_scheme():
    result = fw.simulate(
        fw.Problem(
            mesh={"interval": [0, 2], "accuracy": 0.02},
            medium={"sound_speed": 1, "density": 1},
            boundary={
                "left": {"type": "dirichlet", "pressure": "sin(2*pi*t) * min(t, 1)"},
                "right": {"type": "impedance"},
            },
            time={"end": "steady", "scheme": "implicit"},
            output={"frequency": 1, "harmonics": 1},
        )
    )
    assert result.field.values["harmonic_1"] == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"source": {"cycles": 5}}, "transducer.face.cycles makes a pulse"),
        ({"boundary": {}}, "nothing absorbs it"),
        ({"time": {"end": "steady", "steps": 100}}, "time.steps: cannot be known ahead"),
        ({"time": {"end": "stedy"}}, 'or "steady"'),
        ({"transducer": {}}, "needs the frequency"),
        ({"output": {"frequency": 3e5}}, "no multiple of 300000 Hz"),
        ({"solver": {"forward_model": "one_way"}}, "an echo from the interface"),
        (
            {"transducer": {}, "output": {"frequency": 5e5}, "initial": {"pressure": "exp(-(x/0.002)**2)"}},
            "every source stops",
        ),
    ],
)
def test_what_cannot_settle_is_refused(tables, message):
    with pytest.raises(fw.InputError, match=message):
        fw.simulate(duct(**tables))


def test_a_cavity_with_too_little_loss_gives_up_early():
    problem = duct(region={}, boundary={}, medium={"material": "water", "b_over_a": -2})
    with pytest.raises(fw.ComputationError, match='not "steady" after') as failure:
        fw.simulate(problem)
    assert failure.value.partial.time[-1] < 20 * problem.time.end


def test_the_end_is_a_number_that_survives_copies():
    problem = duct()
    for copy in (pickle.loads(pickle.dumps(problem)), problem.replace(output={"maps": False})):
        assert copy.time.is_steady and copy.time.end == problem.time.end > 0.03 / 1500


def test_the_one_way_model_gives_the_steady_amplitude():
    lossy = WATER | {"attenuation": 20, "attenuation_frequency": FREQUENCY, "attenuation_power": 1}
    result = fw.simulate(duct(region={}, medium=lossy, solver={"forward_model": "one_way"}))
    k = 2 * np.pi * FREQUENCY / 1500 - 20j
    exact = -1j * VELOCITY * 1000 * 2 * np.pi * FREQUENCY / k * np.exp(-1j * k * 0.025)
    assert amplitude(result.time, result.traces["far"], FREQUENCY) == pytest.approx(exact, rel=3e-3)


def test_a_fit_to_steady_amplitudes():
    points, truth = np.linspace(0.016, 0.028, 5), abs(exact_amplitude(duct()))
    scan = fw.HydrophoneScan(
        points[:, None], values={"peak_positive": truth * (1 + 1e-3 * np.array([1, -1, 0, 1, -1]))}
    )
    problem = duct({"velocity": "0.05 ± 0.02"}, hydrophone={"line": {"scan": scan, "noise": 1e-3 * truth}})
    result = fw.reconstruct(problem, fw.Newton(model="stated"))
    assert result.parameters["transducer.face.velocity"]["value"] == pytest.approx(VELOCITY, rel=5e-3)
    trace = fw.Trace(np.linspace(0, 1e-5, 50), np.ones(50))
    with pytest.raises(fw.InputError, match="serves scans of amplitudes"):
        fw.reconstruct(duct(hydrophone={"far": {"position": [0.025], "data": trace}}))


def interrupted(folder, label, after):
    """Run the duct until `after` steps have been reported under a label."""
    checkpoint, reports = fw.Checkpoint(folder, interval=1e9), []

    def progress(stage, done, total):
        reports.append(stage)
        if stage == label and reports.count(label) == after:
            checkpoint.interrupt()

    with pytest.raises(KeyboardInterrupt):
        fw.simulate(duct(), progress=progress, checkpoint=checkpoint)


def test_resuming_in_any_stage_and_on_other_ranks(tmp_path):
    whole = fw.simulate(duct())
    interrupted(tmp_path, "settling", 100)
    script = "import sys; sys.path[:0] = sys.argv[1:3]; from test_steady import interrupted as stop\n"
    script += "stop(sys.argv[3], 'settling', 1500)"
    outcome = run(python("-c", script, ROOT / "tests", ROOT / "tests/simulation", tmp_path, ranks=2))
    assert outcome.returncode == 0, outcome.stderr
    interrupted(tmp_path, "simulating", 20)
    resumed = fw.simulate(duct(), checkpoint=fw.Checkpoint(tmp_path))
    assert np.array_equal(resumed.time, whole.time)
    for name, values in (whole.traces | whole.field.values).items():
        scale = np.abs(whole.field.values["harmonic_1"] if "harmonic" in name else values).max()
        assert np.abs((resumed.traces | resumed.field.values)[name] - values).max() <= 1e-6 * scale, name
    assert relative_error(resumed.error_estimate, whole.error_estimate) < 1e-3
