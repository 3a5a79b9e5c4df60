"""A checkpoint resumes the run that made it, and no other."""

import json
import shutil

import numpy as np
import pytest
import stored_cases
from problems import channel
from support import ROOT, python, ramp_data, ramp_problem, relative_error, run

import fem_westervelt as fw
from fem_westervelt.planning.plan import Plan

STORED = ROOT / "tests/stored"


def interrupted(task, problem, folder, when):
    checkpoint = fw.Checkpoint(folder)
    with pytest.raises(KeyboardInterrupt):
        task(problem, checkpoint=checkpoint, progress=lambda *state: when(*state) and checkpoint.interrupt())
    return fw.Checkpoint(folder)


def resumed_from(problem, checkpoint, first_step):
    """Resume a simulation, check that it goes on from `first_step`, and return its result."""
    steps = []
    result = fw.simulate(problem, checkpoint=checkpoint, progress=lambda _, done, total: steps.append(done))
    assert steps[0] == first_step
    return result


def halfway(label, done, total):
    return done == total // 2


def test_a_simulation_of_format_1_resumes_on_its_own_mesh_and_steps(tmp_path):
    folder = shutil.copytree(STORED / "simulation_checkpoint_v1", tmp_path / "old")
    unbroken = np.load(STORED / "unbroken_v1.npz")["trace"]
    again = interrupted(fw.simulate, stored_cases.beam(), folder, lambda _, done, total: done == total - 5)
    result = resumed_from(stored_cases.beam(), again, len(unbroken) - 5)
    assert relative_error(result.traces["far"], unbroken) < 1e-10
    assert fw.simulate(stored_cases.beam()).discretisation.steps != result.discretisation.steps


def test_a_bowl_of_format_1_resumes_on_its_two_ranks(tmp_path):
    script = (
        "import sys; sys.path.insert(0, sys.argv[1]); import fem_westervelt as fw, stored_cases; levels = []\n"
        "checkpoint, note = fw.Checkpoint(sys.argv[2]), lambda _, done, total: levels.append(done)\n"
        "fw.save_result(fw.simulate(stored_cases.bowl(), checkpoint=checkpoint, progress=note), sys.argv[3])\n"
        "assert levels[0] > 1"
    )
    folder = shutil.copytree(STORED / "two_ranks_checkpoint_v1", tmp_path / "old")
    outcome = run(python("-c", script, ROOT / "tests", folder, tmp_path / "out", ranks=2))
    assert outcome.returncode == 0, outcome.stderr
    unbroken = np.load(STORED / "unbroken_v1.npz")["bowl"]
    assert relative_error(fw.load_result(tmp_path / "out").traces["far"], unbroken) < 1e-10


def test_a_simulation_of_format_2_resumes_though_its_nodes_were_in_another_order(tmp_path):
    folder = shutil.copytree(STORED / "simulation_checkpoint_v2", tmp_path / "old")
    result = resumed_from(stored_cases.bowl(), fw.Checkpoint(folder), 26)
    assert relative_error(result.traces["far"], np.load(STORED / "unbroken_v2.npy")) < 1e-10


def test_a_reconstruction_of_format_1_resumes_on_its_own_mesh_and_steps(tmp_path):
    folder = shutil.copytree(STORED / "reconstruction_checkpoint_v1", tmp_path / "old")
    unbroken = np.load(STORED / "unbroken_v1.npz")
    problem = stored_cases.fit(fw.Trace(unbroken["time"], unbroken["data"]))
    method = fw.Newton(basis_size=4)
    labels = []
    result = fw.reconstruct(
        problem, method, checkpoint=fw.Checkpoint(folder), progress=lambda label, *_: labels.append(label)
    )
    assert not labels[0].startswith("solve 1")
    assert result.discretisation.steps == unbroken["steps"]
    assert relative_error(result.f, unbroken["f"]) < 1e-6

    # The folder now holds a plan too, and a digest that depends on the old order of the nodes.
    assert (folder / "identity.checkpoint.npz").exists()
    assert np.array_equal(fw.reconstruct(problem, method, checkpoint=fw.Checkpoint(folder)).f, result.f)


def test_a_plan_is_stored_under_the_keys_of_earlier_releases():
    stored = json.loads(str(np.load(STORED / "simulation_checkpoint_v2/state.checkpoint.npz")["0.plan"]))
    stored |= {"version_1": True, "capturing": {"slope": 0.5, "peak": 2.0, "viscosity": 0.1}, "real_density": True}
    stored |= {"strong_loss": {"omega": 1.0, "rate": 2.0, "viscosity": 0.5}, "splits_layers": True}
    stored["purpose"] |= {"harmonics": 1.0, "seeks_f": True, "slack": 2.0, "front": 3.0, "period": 4.0, "spectrum": []}
    assert json.loads(Plan.from_json(json.dumps(stored)).to_json()) == stored


@pytest.mark.parametrize("when", [halfway, lambda label, *_: label == "estimating the error"])
@pytest.mark.parametrize("output", [{"field": False}, {"snapshots": 2}])
def test_a_run_with_an_active_region_resumes_exactly(tmp_path, output, when):
    problem = channel(None, output=output)
    resumed = fw.simulate(problem, checkpoint=interrupted(fw.simulate, problem, tmp_path, when))
    whole = fw.simulate(problem)
    assert np.array_equal(resumed.traces["far"], whole.traces["far"])
    assert resumed.error_estimate == whole.error_estimate
    if whole.field is not None:
        assert np.array_equal(resumed.field.snapshots, whole.field.snapshots)
        assert np.array_equal(resumed.field.values["peak_positive"], whole.field.values["peak_positive"])


def spike(height, of="x", at=0.5):
    """Return a formula for a spike that is too narrow for any coarse sampling, but lies on a node or at a step."""
    return f"{height} * max(0, 1 - abs({of} - {at}) / 1e-5)"


CHANGES = {
    "forcing": lambda height: {"source": {"forcing": spike(height)}},
    "initial rate": lambda height: {"initial": {"pressure_rate": spike(height)}},
    "boundary": lambda height: {"boundary": {"left": {"type": "dirichlet", "pressure": spike(height / 99, "t", 0.11)}}},
    "python": lambda height: {"source": {"forcing": lambda x: height * (np.abs(x - 0.5) < 1e-5)}},
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("task", [fw.simulate, fw.reconstruct])
def test_a_narrow_change_of_a_source_is_another_run(tmp_path, task, name):
    data = ramp_data("p/5") if task is fw.reconstruct else None
    before, after = (ramp_problem(data=data, **CHANGES[name](height)) for height in (0.1, 0.3))
    when = halfway if data is None else lambda label, *_: "solve 2" in label
    with pytest.raises(fw.InputError, match="another source"):
        task(after, checkpoint=interrupted(task, before, tmp_path, when))
