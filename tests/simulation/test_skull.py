"""The skull example, the region of the focus, and the outlines on pictures."""

import numpy as np
import pytest
from layered_bowl import behind_bowl, layers_of
from support import WATER, example, relative_error

import fem_westervelt as fw
from fem_westervelt.plot.fields import FieldView

SINE = {"velocity": 0.04, "frequency": 5e5}
OPEN = {side: {"type": "absorbing"} for side in ("left", "right", "top")}


@pytest.fixture(scope="module")
def skull():
    problem = example("skull").problem
    return problem, fw.simulate(problem)


def test_the_skull_agrees_with_plane_waves(skull):
    problem, result = skull
    scan, geometry = result.scans["axis"], (layers_of(problem), 1e6 * np.pi, 0.064, 0.064)
    exact = 0.04 * behind_bowl(*geometry, scan.positions[:, 0], [0])[:, 0]
    assert relative_error(scan.values["harmonic_1"] * np.exp(1j * scan.values["phase"]), exact) < 3e-3
    x = np.linspace(0.05, 0.065, 301)
    on_axis = 0.04 * np.abs(behind_bowl(*geometry, x, [0])[:, 0])
    assert result.focus.pressure == pytest.approx(on_axis.max(), rel=3e-3)
    assert result.focus.position == pytest.approx([x[on_axis.argmax()], 0], abs=1e-4)
    assert not result.warnings and result.error_estimate < 3e-3
    assert result.discretisation.steps < 3000


def lines_of(figure):
    """Return the points of each labelled line of a figure's first panel, in mm."""
    return {line.get_label(): line.get_xydata()[np.isfinite(line.get_xdata())] for line in figure.axes[0].lines}


def test_the_picture_outlines_the_layers_and_the_bowl_after_saving(skull, tmp_path):
    fw.save_result(skull[1], tmp_path / "skull")
    lines = lines_of(fw.load_result(tmp_path / "skull").plot("harmonic_1"))
    assert set(lines["interfaces"][:, 0].round(6)) == {26, 30, 31.5, 35.5, 36.5}
    assert np.hypot(*(lines["transparent face"] - [64, 0]).T) == pytest.approx(64)
    assert np.ptp(lines["transparent face"][:, 1]) == pytest.approx(64)


def small_bowl(**tables):
    """Return a bowl whose echo from a plate comes to a focus on the bowl itself."""
    keys = {
        "mesh": {"rectangle": [[-0.002, 0], [0.036, 0.013]], "axisymmetric": True, "accuracy": 0.03},
        "medium": WATER,
        "region": {"plate": {"layer": [0.011, 0.0125], "sound_speed": 2000, "density": 3500}},
        "transducer": {
            "bowl": {"centre": [0, 0], "direction": [1, 0], "diameter": 0.024, "radius_of_curvature": 0.024, **SINE}
        },
        "boundary": OPEN,
        "time": {"end": "steady"},
    }
    return fw.Problem(**keys | tables)


def test_the_focus_is_not_the_echo_on_the_face():
    automatic, behind, plate = (
        fw.simulate(small_bowl(output={"focus_region": region})) for region in (None, "x > 0.015", "plate")
    )
    assert automatic.field.values["harmonic_1"].max() > 1.2 * automatic.focus.pressure
    assert automatic.focus == behind.focus and 0.017 < behind.focus.position[0] < 0.024
    assert "strongest at a transducer" in automatic.warnings[0] and not behind.warnings
    assert 0.011 <= plate.focus.position[0] <= 0.0125


def test_a_point_has_no_focus_and_a_varying_speed_has_contours():
    problem = small_bowl(
        mesh={"rectangle": [[0, 0], [0.012, 0.006]], "axisymmetric": True, "accuracy": 0.03},
        region={},
        medium={"sound_speed": "1500 + 1e4*x", "density": 1000},
        transducer={"point": {"centre": [0.004, 0], "volume_velocity": 1e-6, "frequency": 5e5}},
    )
    result = fw.simulate(problem)
    assert result.focus is None
    lines = lines_of(result.plot("harmonic_1"))
    assert set(lines["c = 1530, 1560, 1590 m/s"][:, 0].round(2)) == {3, 6, 9}
    assert lines["point source"][0] == pytest.approx([4, 0])


def test_slices_of_a_3d_field_cut_the_interfaces_and_the_faces():
    disc = {"centre": [0.002, 0.003, 0.003], "direction": [1, 0, 0], "diameter": 0.004, **SINE}
    problem = fw.Problem(
        mesh={"box": [[0, 0, 0], [0.006] * 3], "cells": 4, "degree": 3},
        medium=WATER,
        region={"slab": {"layer": [0.003, 0.0045], **WATER}},
        transducer={"disc": disc},
        time={"end": 1e-6},
        output={"maps": False},
    )
    result = fw.simulate(problem)
    interfaces, face = (outline.segments[0] for outline in FieldView(result, result.field).outlines)
    assert set(interfaces[..., 0].round(9).ravel()) == {0.003, 0.0045}
    assert np.ptp(interfaces[..., 1], axis=1).sum() == pytest.approx(0.012)
    assert face[..., 0] == pytest.approx(0.002) and np.ptp(face[..., 1]) == pytest.approx(0.004, rel=0.01)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"focus_region": "plat"}, r"no \[region.plat\].*plate"),
        ({"focus_region": "x > 15"}, "holds no part of the mesh"),
        ({"focus_region": "z > 0"}, "uses z"),
        ({"focus_region": "plate", "maps": False}, "found from the maps"),
        ({"focus_region": [0, 1]}, "must be the name of a region"),
    ],
)
def test_a_bad_focus_region_is_refused(output, message):
    with pytest.raises(fw.InputError, match=f"output.focus_region.*{message}"):
        fw.simulate(small_bowl(output=output))
