"""What the release before the one-way model stored of a fit with shots."""

import shutil

import pytest
import stored_cases
from support import ROOT

import fem_westervelt as fw

STORED = ROOT / "tests/stored"


def test_its_result_opens_and_is_written_again(tmp_path):
    result = fw.load_result(STORED / "shots_v1.npz")
    assert (result.forward_model, result.model_difference, result.fields) == ("finite_element", None, {})
    assert list(result.shots) == ["low", "high"]
    fw.save_result(result, tmp_path)
    assert fw.load_result(tmp_path).budget == result.budget


def test_its_checkpoint_resumes_on_the_finite_elements_to_the_same_result(tmp_path):
    checkpoint, labels = fw.Checkpoint(shutil.copytree(STORED / "shots_checkpoint_v2", tmp_path / "copy")), set()
    result = fw.reconstruct(
        stored_cases.shots(),
        fw.Newton(model="b_over_a"),
        checkpoint=checkpoint,
        progress=lambda label, *_: labels.add(label),
    )
    before = fw.load_result(STORED / "shots_v1.npz")
    assert result.forward_model == "finite_element"
    assert result.scalars == pytest.approx(before.scalars, rel=1e-6)
    assert result.budget == pytest.approx(before.budget, rel=1e-3)
    assert "solve 2 (forward)" not in labels
