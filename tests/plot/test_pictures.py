import sys

import numpy as np
import pytest
from PIL import Image
from problems import focused
from support import ENVIRONMENT, SHAPES, command, run

import fem_westervelt as fw


def colours(path):
    """Return the number of distinct colours in a picture."""
    return len(Image.open(path).convert("RGB").getcolors(10**7))


@pytest.mark.quick
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_high_order_fields_reach_pyvista_whole(tmp_path, cell_type):
    import pyvista

    dimension = 3 if cell_type.endswith("hedron") else 2
    shape = "x**3 + x*y**2 + y*z**2" if dimension == 3 else "x**3 + x*y**2"
    problem = fw.Problem(
        mesh={**SHAPES[dimension], "cell_type": cell_type, "cells": 2, "degree": 4},
        medium={"sound_speed": 1},
        initial={"pressure": shape},
        time={"end": 0.01, "steps": 4},
        output={"snapshots": 3},
    )
    fw.save_result(fw.simulate(problem), tmp_path)
    series = pyvista.get_reader(tmp_path / "snapshots.pvd")
    assert series.time_values == pytest.approx([0, 0.005, 0.01])
    points = np.random.default_rng(0).uniform(0.05, 0.95, (30, 3)) * (np.arange(3) < dimension)
    x, y, z = points.T
    sampled = pyvista.PolyData(points).sample(series.read()[0])["pressure"]
    assert sampled == pytest.approx(x**3 + x * y**2 + y * z**2, abs=2e-3)  # VTK locates points by linear pieces
    assert np.array_equal(
        pyvista.read(tmp_path / "field.vtu")["pressure"], fw.load_result(tmp_path).to_pyvista()["pressure"]
    )


@pytest.mark.quick
def test_pictures_and_an_animation_of_a_2d_field(tmp_path):
    result = fw.simulate(focused("explicit").replace(time={"end": 2}, output={"snapshots": 4}))
    fw.save_pictures(result, tmp_path, animate=True)
    assert {path.name for path in tmp_path.iterdir()} == {
        "traces.png",
        "curves.png",
        "field.png",
        "maps.png",
        "power.png",
        "field.gif",
    }
    assert min(map(colours, tmp_path.glob("*.png"))) > 100
    assert Image.open(tmp_path / "field.gif").n_frames == 4


@pytest.mark.skipif(sys.platform != "linux", reason="hides OpenGL the Linux way")
def test_without_opengl_the_numbers_are_saved_and_a_note_says_why(tmp_path):
    for name in ("libOSMesa.so", "libOSMesa.so.6", "libOSMesa.so.8", "libEGL.so", "libEGL.so.1"):
        (tmp_path / name).write_text("not a library")
    environment = ENVIRONMENT | {"LD_LIBRARY_PATH": str(tmp_path), "DISPLAY": ""}
    case = fw.example("disc") / "case.toml"
    outcome = command("simulate", case, "--out", tmp_path / "out", "--set", "time.steps=5", env=environment)
    assert (outcome.returncode, "needs OpenGL" in outcome.stderr) == (0, True)
    assert {"spiral.csv", "field.vtu", "curves.png", "pictures.txt"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }


def test_importing_the_package_and_asking_for_help_load_nothing_heavy():
    script = "import sys, fem_westervelt.cli; print(sorted({'mpi4py', 'numpy', 'dolfinx'} & set(sys.modules)))"
    assert run([sys.executable, "-c", script]).stdout == "[]\n"
    assert all(getattr(fw, name).__doc__ for name in fw.__all__)


def test_an_error_of_the_renderer_is_reported_and_not_blamed_on_opengl(tmp_path, caplog, monkeypatch):
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/pyvista.py").write_text("raise TypeError('no such keyword')")
    result = fw.simulate(focused("explicit").replace(output={"maps": False, "error_estimate": False}))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "broken"))
    fw.save_pictures(result, tmp_path / "out")
    assert "TypeError: no such keyword" in caplog.text
    assert "OpenGL" not in caplog.text


def test_a_chinese_name_costs_one_warning_at_most(tmp_path):
    settings = ["--set", "hydrophone.水听器.position=[0.5]", "--set", "time.steps=50"]
    outcome = command("simulate", fw.example("time_trace") / "case.toml", "--out", tmp_path, *settings)
    assert (outcome.returncode, "Glyph" in outcome.stderr) == (0, False)
    assert outcome.stderr.count("font") <= 1
    assert colours(tmp_path / "traces.png") > 100
