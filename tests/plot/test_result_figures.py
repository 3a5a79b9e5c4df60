"""The figures and the tables that results give of themselves."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import colormaps
from support import DIMENSION, distorted, python, ramp_data, ramp_problem, run

import fem_westervelt as fw
from fem_westervelt.inverse.result import FittedFunction
from fem_westervelt.io.results.display import result_rows
from fem_westervelt.plot.slices import plane_triangles, slice_triangles


def still(mesh, pressure, **tables):
    """Return a run so short that its final field is its initial one."""
    keys = {"medium": {"sound_speed": 1}, "time": {"end": 1e-9, "steps": 2}, "output": {"error_estimate": False}}
    return fw.simulate(fw.Problem(mesh=mesh, initial={"pressure": pressure}, **keys | tables))


def y_labels(figure):
    return " ".join(axes.get_ylabel() for axes in figure.axes)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_triangles_cover_the_plane_once_and_carry_the_field(cell_type):
    field = still({"geometry": distorted(cell_type, cells=2), "degree": 2}, 1).field
    values = field.points @ [1, 2, 3][: DIMENSION[cell_type]]
    if DIMENSION[cell_type] == 2:
        planes = [(plane_triangles(field, values), [1, 2], 0)]
    else:
        planes = [
            (slice_triangles(field, values, axis, level), np.delete([1, 2, 3], axis), (axis + 1) * level)
            for axis, level in enumerate([0, 0.5, 0.77])
        ]
    for (vertices, triangles), slopes, offset in planes:
        sides = np.diff(vertices[triangles, :2], axis=1)
        assert np.abs(np.linalg.det(sides)).sum() / 2 == pytest.approx(1, abs=1e-6)
        assert vertices[:, 2] == pytest.approx(vertices[:, :2] @ slopes + offset, abs=1e-6)


@pytest.mark.parametrize(
    ("mesh", "formula", "planes"),
    [
        ({"rectangle": [[0, 0], [2, 1]]}, "x * y**2", [lambda x, y: x * y**2]),
        ({"rectangle": [[0, 0], [2, 1]], "axisymmetric": True}, "x * (1 - y**2)", [lambda x, y: x * (1 - y**2)]),
        ({"rectangle": [[0, 0], [1, 2]], "axisymmetric": True, "axis": "y"}, "x**2 * y", [lambda x, y: x**2 * y]),
        (
            {"box": [[0, 0, 0], [2, 1, 1]]},
            "x * y**2 * z",
            [lambda x, y: x * y**2 / 2, lambda x, z: x * z / 4, lambda y, z: y**2 * z],
        ),
    ],
)
def test_each_pixel_has_the_colour_of_the_field_there(mesh, formula, planes):
    figure = still(mesh | {"cells": 2, "degree": 3}, formula).plot()
    images = [image for axes in figure.axes for image in axes.images]
    for image, exact in zip(images, planes, strict=True):
        pixels, (left, right, bottom, top) = image.get_array()[..., :3] / 255, image.get_extent()
        across, down = ((np.arange(count) + 0.5) / count for count in pixels.shape[1::-1])
        values = exact(left + (right - left) * across, top + (bottom - top) * down[:, None])
        expected = colormaps["RdBu_r"](0.5 + values / 4)[..., :3]  # Each field's peak is 2.
        assert np.abs(pixels - expected)[1:-1, 1:-1].max() < 0.06


def test_every_picture_of_a_simulation_also_after_loading(tmp_path):
    problem = fw.Problem(
        mesh={"interval": [0, 0.004]},
        medium={"material": "liver"},
        boundary={"right": {"type": "absorbing"}},
        transducer={"face": {"boundary": "left", "frequency": 1e6, "pressure": 1e5}},
        hydrophone={"far": {"position": [0.003]}, "line": {"scan": {"start": [0], "end": [0.003], "samples": 4}}},
        curve={"axis": {"start": [0], "end": [0.004]}},
        time={"end": 12e-6},
        output={"snapshots": 3},
    )
    result = fw.simulate(problem)
    fw.save_result(result, tmp_path)
    labels = {None: "spectrum", "scans": "pressure", "curves": "final", "field": "kPa", "absorbed_power": "W/m³"}
    for version in (result, fw.load_result(tmp_path)):
        for picture, label in labels.items():
            assert label in y_labels(version.plot(picture))
        assert version.plot("harmonic_1").axes[0].lines[0].get_ydata().max() == pytest.approx(100, rel=0.02)
        drawn = version.plot(snapshot=1).axes[0].lines[0].get_ydata()
        assert np.sort(drawn) == pytest.approx(np.sort(result.field.snapshots[1]) / 1e3)
    assert "final" in y_labels(replace(result, traces={}, scans={}).plot())
    for attempt, message in [
        (lambda: result.plot("trace"), "Did you mean 'traces'"),
        (lambda: result.plot(snapshot=3), "snapshot: give a whole number from 0 to 2"),
        (lambda: result.plot("harmonic_1", snapshot=0), "snapshot: holds only the pressure"),
        (lambda: replace(result, field=None).plot("field"), "no whole field"),
        (lambda: replace(result, field=replace(result.field, rank=0)).plot("field"), "no whole field"),
    ]:
        with pytest.raises(fw.InputError, match=message):
            attempt()


def test_every_picture_of_a_reconstruction_also_after_loading(tmp_path):
    result = fw.reconstruct(ramp_problem(data=ramp_data("p / 5")), fw.Newton(basis_size=5))
    fw.save_result(result, tmp_path)
    for version in (result, fw.load_result(tmp_path)):
        recovered, truth = version.plot(truth="p / 5").axes[0].lines[:2]
        assert np.array_equal(recovered.get_ydata(), result.f) and truth.get_ydata() == pytest.approx(
            result.pressure / 5
        )
        assert "residual" in y_labels(version.plot("fit"))
        assert len(version.plot("convergence").axes[0].lines[0].get_ydata()) == len(result.history)
    assert len(repr(result)) < 80 and "newton, converged" in repr(result)

    grid = np.linspace(1, 2, 20)
    names = {"drive": "time", "a": "r", "b": "r", "c": "r", "response": "frequency"}
    fields = {name: FittedFunction({axis: grid}, *[grid] * 5, "profile") for name, axis in names.items()}
    source = replace(result, fits_f=False, fields=fields)
    for picture, label in {None: "residual", "waveform": "velocity", "face": "profile", "response": "phase"}.items():
        assert label in y_labels(source.plot(picture))
    for attempt in (
        lambda: result.plot("waveform"),
        lambda: result.plot("fit", truth="p"),
        lambda: result.plot(truth=10.5),
        lambda: source.plot(truth="p"),
    ):
        with pytest.raises(fw.InputError):
            attempt()


def test_a_notebook_gets_a_table_with_the_warnings():
    result = replace(fw.simulate(ramp_problem()), warnings=["1 < 2 & <b>"])
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    assert [tuple(cell.text or "" for cell in row) for row in page.iter("tr")] == result_rows(result)
    assert "".join(page[-1].itertext()) == "Warning: 1 < 2 & <b>"
    assert len(repr(replace(result, traces=dict.fromkeys(map(str, range(99)))))) < 80


def test_plotting_starts_neither_pyplot_nor_pyvista():
    script = (
        "import sys, fem_westervelt as fw;"
        "mesh = dict(rectangle=[[0, 0], [1, 1]], cells=2, degree=2);"
        "tables = dict(medium=dict(sound_speed=1), time=dict(end=1), initial=dict(pressure='x'));"
        "result = fw.simulate(fw.Problem(mesh=mesh, **tables));"
        "assert 'matplotlib' not in sys.modules; result.plot()._repr_png_();"
        "assert not {'matplotlib.pyplot', 'pyvista'} & set(sys.modules)"
    )
    outcome = run(python("-c", script))
    assert outcome.returncode == 0, outcome.stderr
