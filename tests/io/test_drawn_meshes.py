"""A tank that is drawn in Gmsh, in the ways that people draw it, gives the field of the built-in mesh."""

import numpy as np
import pytest
from support import WATER, relative_error

import fem_westervelt as fw

pytestmark = pytest.mark.quick

TANK = """
Point(1) = {0, 0, 0}; Point(2) = {{a}, 0, 0}; Point(3) = {{a}, {b}, 0}; Point(4) = {0, {b}, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Surface("water") = {1};
Transfinite Curve{1, 3} = {a} + 1; Transfinite Curve{2, 4} = {b} + 1; Transfinite Surface{1}; Recombine Surface{1};
"""
BURST = {"pressure": "100 kPa", "frequency": "500 kHz", "cycles": 3}


def read_tank(folder, a, b, groups):
    (folder / "tank.geo").write_text(TANK.replace("{a}", str(a)).replace("{b}", str(b)) + groups + "\n")
    return fw.read_mesh(folder / "tank.geo", "mm")


def simulate_tank(mesh, face, absorbing, position, **transducer):
    problem = fw.Problem(
        mesh={"axisymmetric": True, "degree": 4, "accuracy": 1e-3, **mesh},
        medium=WATER | {"b_over_a": 5},
        boundary={side: {"type": "absorbing"} for side in absorbing},
        transducer={"piston": BURST | {"boundary": face, "centre": [0, 0], "diameter": "6 mm"} | transducer},
        hydrophone={"needle": {"position": position, "diameter": "1 mm"}},
        time={"end": "18 us", "steps": 400},
        output={"error_estimate": False},
    )
    return fw.simulate(problem)


@pytest.fixture(scope="module")
def built_in():
    return simulate_tank(
        {"rectangle": [[0, 0], [0.01, 0.005]], "cells": [10, 5]}, "left", ["right", "top"], [0.008, 0.001]
    )


def test_the_radius_along_x_with_one_absorbing_group_and_a_signed_curve(tmp_path, built_in):
    groups = 'Physical Curve("face") = {-1}; Physical Curve("open") = {2, -3}; Physical Curve("axis") = {4};'
    geometry = read_tank(tmp_path, 5, 10, groups)
    result = simulate_tank({"geometry": geometry, "axis": "y"}, "face", ["open"], [0.001, 0.008])
    assert relative_error(result.traces["needle"], built_in.traces["needle"]) < 1e-3
    assert result.focus.position == pytest.approx(built_in.focus.position[::-1], abs=1e-5)
    with pytest.raises(fw.InputError, match=r'mesh\.axis = "y"'):
        fw.Mesh(geometry=geometry, axisymmetric=True)


def test_a_built_in_bowl_about_either_axis():
    bowl = {"radius_of_curvature": "6 mm"}
    about_x = simulate_tank(
        {"rectangle": [[0, 0], [0.01, 0.005]], "cells": [10, 5]}, "left", ["right"], [0.006, 0], **bowl
    )
    mesh = {"rectangle": [[0, 0], [0.005, 0.01]], "cells": [5, 10], "axis": "y"}
    about_y = simulate_tank(mesh, "bottom", ["top"], [0, 0.006], **bowl)
    assert relative_error(about_y.traces["needle"], about_x.traces["needle"]) < 1e-6


def xdmf(path, kind, cells, tags):
    def item(values):
        shape = " ".join(map(str, np.shape(values)))
        return f'<DataItem Format="XML" Dimensions="{shape}">{" ".join(map(str, np.ravel(values)))}</DataItem>'

    path.write_text(
        f'<Xdmf><Domain><Grid Name="Grid"><Geometry GeometryType="XY">{item([[0, 0], [1, 0], [1, 1], [0, 1]])}'
        f'</Geometry><Topology TopologyType="{kind}">{item(cells)}</Topology>'
        f'<Attribute Name="name_to_read" Center="Cell">{item(tags)}</Attribute></Grid></Domain></Xdmf>'
    )
    return path


def test_meshio_keeps_its_cells_and_its_facets_in_two_files(tmp_path):
    cells = xdmf(tmp_path / "cells.xdmf", "Triangle", [[0, 1, 2], [0, 2, 3]], [5, 6])
    facets = xdmf(tmp_path / "facets.xdmf", "Polyline", [[0, 1], [1, 2], [2, 3]], [1, 2, 2])
    geometry = fw.read_mesh(cells, boundary_file=facets)
    assert geometry.points[geometry.cells[geometry.regions["6"]]].mean(axis=(0, 1)) == pytest.approx([1 / 3, 2 / 3])
    assert {name: len(members) for name, members in geometry.boundaries.items()} == {"1": 1, "2": 2}


@pytest.mark.parametrize(
    ("second", "message"),
    [("Box(2) = {1, 0, 0, 1, 1, 1};", "not joined near"), ("Sphere(2) = {0.5, 0.5, 0.5, 0.3};", "overlap near")],
)
def test_volumes_that_were_not_fragmented(tmp_path, second, message):
    text = f'SetFactory("OpenCASCADE"); Box(1) = {{0, 0, 0, 1, 1, 1}}; {second} Mesh.MeshSizeMax = 0.4;\n'
    (tmp_path / "tank.geo").write_text(text)
    with pytest.raises(fw.InputError, match=f"{message}.*BooleanFragments"):
        fw.read_mesh(tmp_path / "tank.geo")
    (tmp_path / "tank.geo").write_text(text + "Coherence;\n")
    assert fw.read_mesh(tmp_path / "tank.geo").cell_type == "tetrahedron"
