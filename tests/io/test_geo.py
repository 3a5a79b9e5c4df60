"""`inspect` shows what a Gmsh script would do, and does not do it."""

import json

import pytest
from support import ROOT

from fem_westervelt.cli import main

pytestmark = pytest.mark.quick

DISC = (ROOT / "meshes/disc.geo").read_text()
CALL = 'SystemCall "touch MARK";'


def inspected(path, capsys):
    assert main(["inspect", str(path), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"a.geo": CALL}, "a.geo, line 1: SystemCall"),
        ({"a.geo": 's = "//"; System\n/* */ StrCat("touch ", "MARK");'}, "System"),
        ({"a.geo": 'NonBlockingSystemCall "touch MARK";'}, "touch"),
        ({"a.geo": 'Printf("x") > "MARK";'}, "Printf"),
        ({"a.geo": 'Field[1] = ExternalProcess;\nField[1].CommandLine = "touch MARK";'}, "touch"),
        (
            {"a.geo": 'Include "in/b.txt";', "in/b.txt": "Merge 'c.geo';", "in/c.geo": f'{CALL} Include "b.txt";'},
            "c.geo",
        ),
        ({"a.geo": 'Merge "b.msh";', "b.msh": CALL}, "b.msh"),
        ({"a.geo": 'Include StrCat("b", ".geo");', "b.geo": CALL}, "Include StrCat"),
        ({"a.geo": 'Merge "b.py";', "b.py": ""}, "cannot be checked"),
        ({"a.geo": "", "a.geo.opt": CALL}, "a.geo.opt"),
        ({"a.geo": f"If(0) ' EndIf {CALL} //'"}, "SystemCall"),
    ],
)
def test_commands_are_shown_and_not_run(tmp_path, capsys, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        drawing = DISC if name == "a.geo" else ""
        (tmp_path / name).write_text(text.replace("MARK", str(tmp_path / "mark")) + "\n" + drawing)
    (tmp_path / "case.toml").write_text('mesh.file = "a.geo"\nmedium.sound_speed = 1\ntime.end = 1')
    for name in ("a.geo", "case.toml"):
        assert expected in "\n".join(inspected(tmp_path / name, capsys)["commands"])
    assert not (tmp_path / "mark").exists()


def test_a_script_that_only_draws_is_described(tmp_path, capsys):
    (tmp_path / "b.geo").write_text(DISC)
    (tmp_path / "a.geo").write_text(f'// {CALL}\nPrintf("Save the System %g", 2 > 1);\nInclude "b.geo";')
    assert inspected(tmp_path / "a.geo", capsys)["boundaries"].keys() == {"rim"}
