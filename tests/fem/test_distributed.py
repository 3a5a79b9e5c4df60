"""A mesh that the ranks build in local partitions is the mesh that one rank builds."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from support import python, run


def test_three_ranks_build_and_partition_the_mesh_of_one(tmp_path):
    for ranks in (1, 3):
        outcome = run(python(Path(__file__).with_name("distributed.py"), tmp_path / str(ranks), ranks=ranks))
        assert outcome.returncode == 0, outcome.stderr
    one, three = (pickle.loads((tmp_path / name).read_bytes()) for name in "13")
    assert one.pop("quantile") == three.pop("quantile") == 90 / 7
    for name, (whole,) in one.items():
        cells = np.concatenate([part["cells"] for part in three[name]])
        assert np.array_equal(np.sort(cells[:, 0]), np.arange(len(whole["cells"]))), name
        assert cells[cells[:, 0].argsort()] == pytest.approx(whole["cells"][whole["cells"][:, 0].argsort()], abs=1e-12)
        assert {part["dofs"] for part in three[name]} == {whole["dofs"]}, name
        assert (
            sum(part["built_cells"] for part in three[name])
            == whole["built_cells"]
            > max(part["built_cells"] for part in three[name])
        )
        assert max(len(part["cells"]) for part in three[name]) < 0.45 * len(cells), name
    active = np.array([part["active_nodes"] for part in three["active region"]])
    assert (active.max(axis=0) < 0.45 * active.sum(axis=0)).all()
    assert (one["active region"][0]["active_nodes"] < 0.8 * one["active region"][0]["dofs"]).all(), (
        "no active region is in use"
    )
