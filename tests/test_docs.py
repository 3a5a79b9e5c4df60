"""The manual's examples run, and its reference is complete."""

import os
import re
import shlex
import tomllib

import pytest
from support import ROOT, python, run, summary

import fem_westervelt as fw
from fem_westervelt.cli import main
from fem_westervelt.inverse.methods.method import METHODS
from fem_westervelt.io.instruments.calibration import CalibrationFile
from fem_westervelt.io.instruments.trace_file import TraceFile
from fem_westervelt.physics.problem import Initial, Output, Solver, Source, Time


def page(name):
    return (ROOT / f"docs/{name}.md").read_text()


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("tutorial", "console")).splitlines():
        assert main(shlex.split(line)[1:]) == 0, line
    tank, scope = (tomllib.loads((tmp_path / name / "case.toml").read_text()) for name in ("tank", "scope"))
    assert list(map(tomllib.loads, blocks("tutorial", "toml"))) == [tank, {"hydrophone": scope["hydrophone"]}]
    assert f"{summary(tmp_path / 'line')['b_over_a']:.3f}".startswith("5.21")
    assert (
        f"{summary(tmp_path / 'result')['b_over_a']:.2f} ± {summary(tmp_path / 'result')['b_over_a_std']:.2f}"
        in page("tutorial")
    )
    assert summary(tmp_path / "free")["b_over_a_rejected"] is False
    assert fw.read_trace("far_pressure.csv").values.max() == pytest.approx(1.6e6, rel=0.03)


def test_the_python_examples(tmp_path):
    outcome = run(python("-c", "\n".join(blocks("api", "python"))), cwd=tmp_path)
    assert outcome.returncode == 0, outcome.stderr
    assert "nonlinearity.png" in os.listdir(tmp_path / "fit")


@pytest.mark.quick
def test_every_key_and_public_name_is_documented():
    tables = [
        fw.Mesh,
        fw.Region,
        fw.Boundary,
        fw.Transducer,
        fw.Hydrophone,
        fw.Curve,
        Initial,
        Output,
        Solver,
        Source,
        Time,
    ]
    keys = {key for table in (*tables, *METHODS.values(), TraceFile, CalibrationFile) for key in table.model_fields}
    text = page("case-file") + page("files") + page("api")
    assert [word for word in sorted({*keys, *fw.__all__}) if not re.search(rf"[`.(=]{word}\b", text)] == []


@pytest.mark.quick
def test_links_point_to_files_that_exist():
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", path.read_text()):
            assert (path.parent / target).exists(), (path.name, target)
