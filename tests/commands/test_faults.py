"""Each folder of tests/faults/ is a regression case. The README there says how to read its `expect.toml`."""

import functools
import json
import operator
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, summary

from fem_westervelt.cli import main

pytestmark = pytest.mark.quick

CHECKS = {"inspect", "peak", "summary", "runs", "says", "refusal"}


@pytest.mark.parametrize("folder", sorted(ROOT.glob("tests/faults/*/")), ids=lambda folder: folder.name)
def test_fault(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "copy"))
    expected = tomllib.loads((folder / "expect.toml").read_text())
    arguments = shlex.split(expected["command"])
    assert expected.keys() & CHECKS and expected.keys() <= CHECKS | {"command", "right", "quiet_after"}
    if arguments[0] in ("simulate", "reconstruct"):
        arguments += ["--out", "out", "--no-pictures"]
    status = main(arguments)
    out, err = capsys.readouterr()
    err = err.replace(str(tmp_path), "")  # The path holds the folder's name, and with it some of the expected words.
    if "refusal" in expected and (status or not {"peak", "inspect"} & set(expected)):
        assert (status, any(word in err for word in expected["refusal"])) == (2, True), err
        return
    assert status == 0, err
    assert "says" not in expected or any(word in err for word in expected["says"])
    if "inspect" in expected:
        inspected = [json.loads(out)[key] for key in ("samples", "start", "interval", "min", "max")]
        assert inspected == pytest.approx(expected["inspect"], rel=1e-5, abs=1e-15)
    for entry in expected.get("summary", ()):
        value = functools.reduce(operator.getitem, entry["key"], summary(Path("out")))
        assert value == pytest.approx(entry["value"], rel=entry["within"])
    if "peak" in expected:
        time, trace = np.loadtxt("out/traces.csv", delimiter=",", skiprows=1).T
        assert trace.max() == pytest.approx(expected["peak"], rel=0.03)
        assert np.abs(trace[time > expected.get("quiet_after", np.inf)]).max(initial=0) < 0.01 * expected["peak"]
