"""The README and the tutorials run and give what they say, and the reference is complete."""

import re
import runpy
import shlex
import textwrap
import tomllib
from pathlib import Path

import pytest
from support import ROOT, summary

import fem_westervelt as fw
from fem_westervelt.cli import main
from fem_westervelt.inverse.methods.method import METHODS
from fem_westervelt.io.instruments.calibration import CalibrationFile
from fem_westervelt.io.instruments.trace_file import TraceFile
from fem_westervelt.physics.problem import Initial, Source
from fem_westervelt.physics.settings import Output, Solver, Time
from fem_westervelt.quantities.coefficient import UnknownMap

README = (ROOT / "README.md").read_text()
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def page(name):
    return (ROOT / f"docs/{name}.md").read_text()


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(text):
    return [shlex.split(line)[1:] for line in "".join(blocks(text, "console")).splitlines()]


def links(path):
    """Return the files that a page links to."""
    prose = re.sub(r"```.*?```", "", path.read_text(), flags=re.DOTALL)
    return {(path.parent / target).resolve() for target in re.findall(r"\]\(([^)#:]+)[)#]", prose)}


def picture_sources():
    return runpy.run_path(str(ROOT / "docs/make_images.py"))["SOURCES"]


def tables(case):
    """Return a case's tables by their headings, like "mesh" and "hydrophone.far"."""
    return {heading: tomllib.loads(keys) for heading, keys in re.findall(r"(?ms)^\[(\S+)\]$(.*?)(?=^\[|\Z)", case)}


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Return a function that runs a tutorial's commands, checks the cases that it quotes, and returns its text."""
    monkeypatch.chdir(tmp_path)

    def follow_tutorial(name):
        text = page(f"tutorials/{name}")
        for arguments in commands(text):
            assert main(arguments) == 0, arguments
        copied = [table for case in Path().glob("*/case.toml") for table in tables(case.read_text()).items()]
        quoted = [table for block in blocks(text, "toml") for table in tables(block).items()]
        assert quoted and [table for table in quoted if table not in copied] == []
        for picture in picture_sources()[name][1].values():
            assert picture.startswith("results/") or Path(f"{picture}.png").exists()  # A demo writes to results/.
        return " ".join(text.split()).replace("−", "-")

    return follow_tutorial


def test_the_first_simulation(follow):
    text = follow("first-simulation")
    burst, strong = summary(Path("burst")), summary(Path("strong"))
    focus = burst["focus"]
    assert f"a focus of {focus['pressure'] / 1e6:.1f} MPa at a depth of {focus['position'][0] * 1e3:.1f} mm" in text
    assert burst["error_estimate"] < 1e-3
    for facts in (burst, strong):
        peak, trough = (facts["exposure"]["needle"][key] / 1e6 for key in ("peak_positive", "peak_negative"))
        assert re.search(rf"reach {peak:.1f} MPa[ ,a-z]+{trough:.1f} MPa", text)
        assert facts["warnings"] == []
    assert {"traces.csv", "maps.csv", "field.vtu"} <= set(burst["paths"])


def test_the_papers_reconstruction(follow):
    """Its last command is the demo that test_demos.py runs."""
    text = follow("paper")
    exact, noisy, final = (summary(Path(folder)) for folder in ("exact", "noisy", "final"))
    assert f"After {exact['forward_solves']} solves, f has a relative L² error of {exact['error']:.0e}" in text
    assert f"The error is now {100 * noisy['error']:.0f} %" in text
    assert f"the error is {final['error']:.0e}" in text


def test_the_tank(follow):
    text = follow("tank")
    assert fw.read_trace("far_pressure.csv").values.max() == pytest.approx(1.6e6, rel=0.03)
    for folder, digits in (("plane", 2), ("calibrated", 1), ("result", 2)):
        facts = summary(Path(folder))
        assert f"B/A = {facts['b_over_a']:.{digits}f} ± {facts['b_over_a_std']:.{digits}f}" in text
    probe = summary(Path("result"))
    diameter = probe["parameters"]["transducer.piston.diameter"]
    assert f"{diameter['value'] * 1e3:.2f} ± {diameter['std'] * 1e3:.2f} mm" in text
    assert list(probe["budget"])[:3] == ["noise", "transducer.piston.drive", "medium.sound_speed"]
    assert summary(Path("free"))["b_over_a_rejected"] is False


@pytest.mark.quick
def test_the_readmes_commands_are_among_those_of_the_tank_tutorial():
    assert [arguments in commands(page("tutorials/tank")) for arguments in commands(README)] == [True, True]


def test_the_readmes_script(capsys):
    (script,) = blocks(README, "python")
    exec(script, {})
    assert f"prints `{capsys.readouterr().out.strip()}`" in README


@pytest.mark.quick
def test_the_readme_quotes_the_weak_form_as_it_is():
    (form,) = blocks(README, "py")
    assert textwrap.indent(form, 8 * " ") in (ROOT / "fem_westervelt/models/ufl/form.py").read_text()


@pytest.mark.quick
def test_every_key_is_documented():
    public = (fw.Mesh, fw.Region, fw.Boundary, fw.Transducer, fw.Hydrophone, fw.Curve, *METHODS.values())
    others = (Initial, Output, Solver, Source, Time, TraceFile, CalibrationFile, UnknownMap)
    keys = {key for table in (*public, *others) for key in table.model_fields}
    text = page("reference/case-file") + page("reference/files") + page("how-to/python")
    assert [key for key in sorted(keys) if not re.search(rf"[`.(=]{key}\b", text)] == []


@pytest.mark.quick
def test_the_api_reference_has_every_public_name_once():
    assert sorted(re.findall(r"(?m)^::: fem_westervelt\.(\w+)$", page("reference/api"))) == fw.__all__


@pytest.mark.quick
def test_links_point_to_files_that_exist():
    assert [(path.name, target) for path in PAGES for target in links(path) if not target.exists()] == []


@pytest.mark.quick
@pytest.mark.parametrize("contents", ["README.md", "docs/index.md"])
def test_the_tables_of_contents_list_every_page(contents):
    assert set(PAGES) - links(ROOT / contents) - {ROOT / "README.md", ROOT / contents} == set()


@pytest.mark.quick
def test_every_picture_is_shown_and_can_be_drawn_again():
    drawn = {ROOT / f"docs/images/{name}.png" for _, pictures in picture_sources().values() for name in pictures}
    shown = {target for path in PAGES for target in links(path) if target.suffix == ".png"}
    assert drawn == shown == set(ROOT.glob("docs/**/*.png"))
