import numpy as np
import pytest
from support import ROOT, command, python, relative_error, run

import fem_westervelt as fw


def test_one_and_two_ranks_agree(tmp_path):
    for ranks in (1, 2):
        outcome = run(python(ROOT / "tests/ranks.py", tmp_path / f"{ranks}.npz", ranks=ranks))
        assert outcome.returncode == 0, outcome.stderr
    one, two = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, 2))
    assert len(one) > 30
    errors = {name: relative_error(two[name], one[name]) for name in one}
    # Each rank eliminates the axis from its own cells, which differs where a curved mesh is cut there.
    limits = {name: 1e-6 if name.startswith(("focused-explicit", "reconstruction")) else 1e-9 for name in one}
    assert {name: error for name, error in errors.items() if not error < limits[name]} == {}


@pytest.mark.parametrize(
    ("setting", "status", "message"),
    [
        ("source.forcing=sqrt(0.9 - x)", 2, "source.forcing is not finite"),
        ("medium.nonlinearity=2*p", 3, "The partial result"),
        ("hydrophone.tip.position=[2]", 2, "hydrophone.tip"),
    ],
)
def test_an_error_on_one_rank_ends_both_with_one_message(tmp_path, setting, status, message):
    case = fw.example("time_trace") / "case.toml"
    outcome = command("simulate", case, "--out", tmp_path / "out", "--set", setting, "--no-pictures", ranks=2)
    assert outcome.returncode == status
    assert outcome.stderr.count(message) == 1
    assert "Traceback" not in outcome.stderr


def test_a_crash_that_only_one_rank_meets_ends_both(tmp_path):
    script = (
        "import sys; from mpi4py import MPI; import fem_westervelt.commands.run as run, fem_westervelt.cli as cli\n"
        "import fem_westervelt.parallel as parallel; parallel._FAILURE_TIMEOUT = 1\n"
        "if MPI.COMM_WORLD.rank == 0: run.read_case = None\n"
        "sys.exit(cli.main())"
    )
    outcome = run(python("-c", script, "simulate", fw.example("time_trace") / "case.toml", "--out", tmp_path, ranks=2))
    assert outcome.returncode != 0
    assert "This is a bug" in outcome.stderr
