import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from problems import focused
from support import ENVIRONMENT, ROOT, SHAPES, command, run

import fem_westervelt as fw
from fem_westervelt.inverse.result import Fit
from fem_westervelt.plot import charts, pictures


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


@pytest.fixture
def figures(monkeypatch):
    """The figures that are drawn, by the names of their files."""
    drawn = {}
    monkeypatch.setattr(pictures, "_write_png", lambda figure, path: drawn.update({path.name: figure}))
    return drawn


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_field_lies_where_its_axes_say(tmp_path, figures, dimension):
    centre, corner = np.array([1.4, 0.3, 0.6][:dimension]), [2, 1, 1][:dimension]
    bump = " + ".join(f"({axis} - {at})**2" for axis, at in zip("xyz", centre, strict=False))
    problem = fw.Problem(
        mesh={"box" if dimension == 3 else "rectangle": [[0] * dimension, corner], "cells": 4, "degree": 4},
        medium={"sound_speed": 1},
        initial={"pressure": f"exp(-12 * ({bump}))"},
        hydrophone={"tip": {"position": centre}},
        time={"end": 1e-3, "steps": 4},
        output={"error_estimate": False, "field": True},
    )
    fw.save_pictures(fw.simulate(problem), tmp_path)
    panels = [axes for axes in figures["field.png"].axes if axes.images]
    assert len(panels) == (3 if dimension == 3 else 1)
    for axes in panels:
        plane = ["xyz".index(label[0]) for label in (axes.get_xlabel(), axes.get_ylabel())]
        left, right, bottom, top = axes.images[0].get_extent()
        green = np.asarray(axes.images[0].get_array())[..., 1]
        row, column = (np.argwhere(green < 40).mean(axis=0) + 0.5) / green.shape
        assert [left + column * (right - left), top - row * (top - bottom)] == pytest.approx(centre[plane], abs=0.02)
        (marker,) = axes.lines
        assert marker.get_xydata()[0] == pytest.approx(centre[plane]) and marker.get_markerfacecolor() == "none"


@pytest.mark.parametrize(("b_over_a", "harmonics"), [(None, 1), (5, 3)])
def test_only_a_nonlinear_run_draws_harmonics(tmp_path, b_over_a, harmonics):
    problem = fw.Problem(
        mesh={"interval": [0, 0.006]},
        medium={"sound_speed": 1500, "density": 1000, "b_over_a": b_over_a},
        transducer={"plate": {"boundary": "left", "frequency": 1e6, "pressure": 1e6, "cycles": 2}},
        boundary={"right": {"type": "absorbing"}},
        time={"end": 7e-6},
    )
    fw.save_result(fw.simulate(problem), tmp_path)
    result = fw.load_result(tmp_path)
    labels = [line.get_label() for line in charts.line_field(result, result.field).axes[0].lines]
    assert sum(label.startswith("harmonic") for label in labels) == harmonics


def test_the_fit_of_32_sensors_shows_them_all():
    old = fw.load_result(ROOT / "tests/stored/reconstruction_v1.npz")
    time = np.linspace(0, 1, 50)
    fits = {f"h{number}": Fit(True, time, np.sin(number + time), np.sin(number + time) + 0.01) for number in range(32)}
    figure = charts.fits(replace(old, fits=fits))
    assert {text.get_text().partition(":")[0] for axes in figure.axes for text in axes.texts} == set(fits)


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
