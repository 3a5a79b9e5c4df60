"""The table of an array's elements, in a case file."""

import numpy as np
import pytest

import fem_westervelt as fw

CASE = """
mesh.rectangle = [["-10 mm", "-10 mm"], ["10 mm", "10 mm"]]
medium.material = "water"
time.end = "10 us"
transducer.probe = { array = "elements.csv", width = "1 mm", pressure = "1 kPa", frequency = "1 MHz" }
shot.steered.transducer.probe.focus = ["5 mm", 0]
shot.other.transducer.probe.array = { file = "other.csv", length_unit = "mm" }
"""


def read(folder, text):
    (folder / "case.toml").write_text(CASE)
    (folder / "elements.csv").write_text(text)
    (folder / "other.csv").write_text("x,y,nx,ny\n1,2,0,-3\n1,4,1,0\n")
    return fw.read_case(folder / "case.toml").problem


def test_columns_are_read_with_their_units_for_each_shot(tmp_path):
    heading = "Element;X (mm);Y (mm);Angle (deg);Amplitude (%);Delay (ns);Phase (deg)\n"
    problem = read(tmp_path, heading + "1;-5;1,5;90;50;0;0\n2;-5;3;0;100;250;180\n")
    for each in (problem, problem.replace(time={"end": 2e-5})):
        array = each.shots["steered"].transducer["probe"].array
        assert np.allclose(array.positions, [[-0.005, 0.0015], [-0.005, 0.003]]) and np.allclose(
            array.directions, [[0, 1], [1, 0]]
        )
        assert np.allclose([array.amplitudes, 1e9 * array.delays, array.phases], [[0.5, 1], [0, 250], [0, np.pi]])
        other = each.shots["other"].transducer["probe"].array
        assert np.allclose(np.c_[1e3 * other.positions, other.directions], [[1, 2, 0, -1], [1, 4, 1, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,nx\n0,0,1\n0,1,1\n", "a column for each of the mesh's axes"),
        ("x,y,gain\n0,0,1\n0,1,1\n", "'gain' that is unknown"),
        ("x,y,angle\n0,0,1\n0,1,1\n", "the unit of the angle"),
        ("x,y,nx,ny\n0,0,1,0\n0,1,0,0\n", "directions: that of element 2 is 0"),
        ("x,y,z,nx,ny,nz\n0,0,0,1,0,0\n0,1,0,1,0,0\n", "the mesh is 2D"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, message):
    with pytest.raises(fw.InputError, match=f"transducer.probe.array.*{message}"):
        read(tmp_path, text)
