"""A run replaces only the files in an earlier run's manifest: never an input, nor a good result by a failed one."""

import json
import shutil
from pathlib import Path

import pytest
from support import set_flags, summary

import fem_westervelt as fw
from fem_westervelt.cli import main

pytestmark = pytest.mark.quick

NOISY = ["output.noise_seed=4", "hydrophone.tip.noise=1e-4", "medium.nonlinearity=p/5", "output.snapshots=2"]


def run(verb, case, *flags, settings=(), pictures=False):
    overrides = set_flags("time.steps=100", "mesh.cells=6", *settings)
    return main([verb, str(case), *map(str, flags), *overrides, *([] if pictures else ["--no-pictures"])])


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def case(tmp_path):
    return shutil.copytree(fw.example("time_trace"), tmp_path / "tank") / "case.toml"


@pytest.mark.parametrize(
    ("verb", "name"),
    [
        ("simulate", "traces.csv"),
        ("reconstruct", "history.csv"),
        ("reconstruct", "nonlinearity.csv"),
        ("reconstruct", "fit/tip.csv"),
    ],
)
@pytest.mark.parametrize("listed", [False, True])
def test_an_input_is_never_replaced(case, capsys, verb, name, listed):
    if listed:
        assert run(verb, case, "--out", case.parent) == 0
    (case.parent / name).parent.mkdir(exist_ok=True)
    shutil.copy(case.with_name("tip.csv"), case.parent / name)
    (case.parent / "link.csv").symlink_to(case.parent / name)
    before = contents(case.parent)
    for spelling in (name, "link.csv"):
        assert run(verb, case, "--out", case.parent, "--overwrite", settings=[f"hydrophone.tip.data={spelling}"]) == 2
        assert "the case's own data" in capsys.readouterr().err
    assert contents(case.parent) == before


def test_a_curves_data_and_the_case_itself_are_inputs_too(tmp_path, case, capsys):
    assert main(["examples", "final_time", "--out", str(tmp_path / "final")]) == 0
    assert run("simulate", tmp_path / "final/case.toml", "--out", tmp_path / "final", "--overwrite") == 2
    assert run("simulate", case, "--out", tmp_path / "out") == 0
    assert run("simulate", tmp_path / "out/resolved_case.toml", "--out", tmp_path / "out", "--overwrite") == 2
    assert capsys.readouterr().err.count("the case's own data") == 2


@pytest.mark.parametrize("name", ["traces.csv", "summary.json", "checkpoint/identity.json", "noisy", "noisy/tip.csv"])
def test_a_users_file_with_one_of_our_names_is_kept(tmp_path, case, name):
    (tmp_path / "out" / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "out" / name).write_text('{"files": ["mine"]}')
    assert run("simulate", case, "--out", tmp_path / "out", "--overwrite", settings=NOISY) == 2
    assert contents(tmp_path / "out") == {name: b'{"files": ["mine"]}'}


@pytest.mark.parametrize("without_paths", [False, True])
def test_overwriting_spares_other_files_and_the_data_just_fitted(tmp_path, case, without_paths):
    out = tmp_path / "out"
    assert run("simulate", case, "--out", out, settings=NOISY) == 0
    if without_paths:  # as the first release wrote it
        (out / "summary.json").write_text(json.dumps({k: v for k, v in summary(out).items() if k != "paths"}))
    users_files = {"fit/notes.txt": b"a", "noisy/mine.csv": b"b", "noisy/tip.csv": (out / "noisy/tip.csv").read_bytes()}
    (out / "fit").mkdir()
    for name, text in users_files.items():
        (out / name).write_bytes(text)
    for _ in range(2):
        assert (
            run("reconstruct", case, "--out", out, "--overwrite", settings=[f"hydrophone.tip.data={out}/noisy/tip.csv"])
            == 0
        )
        assert users_files.items() <= contents(out).items()
    assert not (out / "snapshots").exists()
    assert run("simulate", case, "--out", out, "--overwrite") == 0
    assert set(contents(out)) == {"fit/notes.txt", "noisy/mine.csv", "summary.json", *summary(out)["paths"]}


def test_a_summary_cannot_list_what_is_outside_its_folder(tmp_path, case):
    out = tmp_path / "out"
    assert run("simulate", case, "--out", out) == 0
    (out / "link").symlink_to(case.parent)
    paths = [*summary(out)["paths"], "../tank/tip.csv", str(case.with_name("spare.txt")), "link/spare.txt"]
    case.with_name("spare.txt").write_text("mine")
    (out / "summary.json").write_text(json.dumps(summary(out) | {"paths": paths}))
    assert run("simulate", case, "--out", out, "--overwrite") == 0
    assert case.with_name("spare.txt").exists() and case.with_name("tip.csv").exists()


def test_pictures_are_in_the_manifest_and_a_users_pictures_are_kept(tmp_path, case, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/field.png").write_text("mine")
    assert run("simulate", case, "--out", tmp_path / "out", pictures=True) == 0
    assert "field.png was not written" in capsys.readouterr().err
    assert "traces.png" in summary(tmp_path / "out")["paths"]
    assert run("reconstruct", case, "--out", tmp_path / "out", "--overwrite") == 0
    assert {path.name: path.read_text() for path in tmp_path.glob("out/*.png")} == {"field.png": "mine"}


def test_each_case_has_a_default_folder_to_itself(tmp_path, case, monkeypatch):
    monkeypatch.chdir(tmp_path)
    others = [shutil.copytree(case.parent, tmp_path / name) / "case.toml" for name in ("tank-2", "elsewhere/tank")]
    assert [run("simulate", path) for path in (case, *others)] == [0, 0, 0]
    before = {name: contents(Path("results", name)) for name in ("tank-2", "tank-3")}
    assert all(before.values())
    assert run("reconstruct", case, "--overwrite") == 0
    assert {name: contents(Path("results", name)) for name in before} == before
    assert summary(Path("results/tank"))["converged"]


@pytest.mark.parametrize(
    ("verb", "setting"), [("simulate", "medium.nonlinearity=2*p"), ("reconstruct", "reconstruction.max_iterations=1")]
)
def test_a_failed_run_goes_beside_a_good_result(tmp_path, case, capsys, verb, setting):
    out = tmp_path / "out"
    assert run(verb, case, "--out", out) == 0
    before = contents(out)
    for _ in range(2):
        assert run(verb, case, "--out", out, "--overwrite", settings=[setting]) == 3
        assert f"is in {out / 'partial'}" in capsys.readouterr().err
    assert before.items() <= contents(out).items()
    assert summary(out / "partial")["complete" if verb == "simulate" else "converged"] is False


def test_a_file_that_appears_during_the_run_is_kept_and_so_is_the_result(tmp_path, case, monkeypatch):
    from fem_westervelt.commands import run as command

    def compute(*arguments, compute=command._compute):
        (tmp_path / "out/traces.csv").write_text("mine")
        return compute(*arguments)

    monkeypatch.setattr(command, "_compute", compute)
    assert run("simulate", case, "--out", tmp_path / "out") == 0
    assert (tmp_path / "out/traces.csv").read_text() == "mine"
    result = fw.load_result(tmp_path / "out/result")
    with pytest.raises(fw.InputError, match=r"traces\.csv"):
        fw.save_result(result, tmp_path / "out", overwrite=True)


def test_a_run_killed_while_it_moves_its_files_into_place_can_be_repeated(tmp_path, case, monkeypatch):
    assert run("simulate", case, "--out", tmp_path / "out") == 0

    def replace(self, target, replace=Path.replace):
        if target == tmp_path / "out/summary.json":
            raise KeyboardInterrupt
        return replace(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        assert run("simulate", case, "--out", tmp_path / "out", "--overwrite") == 130
    assert run("simulate", case, "--out", tmp_path / "out", "--overwrite") == 0
