import subprocess
import sys

import numpy as np
import pytest
from scipy import special
from support import ROOT, command, distorted, summary

import fem_westervelt as fw

DISC = ROOT / "meshes/disc.geo"
SQUARES = """
Point(1) = {0, 0, 0}; Point(2) = {500, 0, 0}; Point(3) = {1000, 0, 0};
Point(4) = {1000, 300, 0}; Point(5) = {500, 300, 0}; Point(6) = {0, 300, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1};
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1}; Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Mesh.MeshSizeMax = 70;
"""
GROUPS = """
Physical Surface("bath", 1) = {1}; Physical Surface("sample", 2) = {2}; Physical Surface("all", 3) = {1, 2};
Physical Curve("source", 1) = {6}; Physical Curve("exit", 2) = {3};
"""


def meshed(folder, text, version=4.1, binary=0):
    """Mesh a .geo text with Gmsh in a separate process, and return the path of the .msh file."""
    (folder / "drawing.geo").write_text(f"{text}\nMesh.MshFileVersion = {version}; Mesh.Binary = {binary};\n")
    script = (
        "import gmsh; gmsh.initialize(); gmsh.open('drawing.geo'); gmsh.model.mesh.generate(3); gmsh.write('mesh.msh')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True, capture_output=True)
    return folder / "mesh.msh"


def drum_error(geometry, side="rim", scheme=None):
    """Return the largest error against the lowest mode of a disc, which only curved cells can give well."""
    root = special.jn_zeros(0, 1)[0]
    problem = fw.Problem(
        mesh={"geometry": geometry, "degree": 3},
        medium={"sound_speed": 1},
        boundary={side: {"type": "dirichlet"}},
        initial={"pressure": f"j0({root} * hypot(x, y))"},
        time={"end": 0.6, "steps": 200, "scheme": scheme},
        curve={"radius": {"start": [0, 0], "end": [0.6, 0.8], "samples": 11}},
    )
    exact = special.j0(root * np.linspace(0, 1, 11)) * np.cos(0.6 * root)
    return np.abs(fw.simulate(problem).curves["radius"].pressure - exact).max()


@pytest.mark.quick
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_curved_msh_files(tmp_path, version, binary):
    assert drum_error(fw.read_mesh(meshed(tmp_path, DISC.read_text(), version, binary))) < 2e-4


def test_curved_triangles_on_the_explicit_stepper():
    assert drum_error(fw.read_mesh(DISC), scheme="explicit") < 2e-4


def test_geo_with_quadrilaterals_and_without_groups(tmp_path):
    text = "\n".join(line for line in DISC.read_text().splitlines() if "Physical" not in line)
    (tmp_path / "disc.geo").write_text(text + "\nMesh.SubdivisionAlgorithm = 1;\n")
    geometry = fw.read_mesh(tmp_path / "disc.geo")
    assert geometry.cell_type == "quadrilateral"
    assert drum_error(geometry, "boundary") < 2e-4


def test_a_text_mesh_saved_on_windows(tmp_path):
    path = meshed(tmp_path, DISC.read_text())
    clean = fw.read_mesh(path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert np.array_equal(fw.read_mesh(path).points, clean.points)


@pytest.mark.parametrize(
    ("version", "cells"), [(2.2, ""), (4.1, "Mesh.SubdivisionAlgorithm = 1; Mesh.MeshSizeMax = 140;")]
)
def test_named_regions_in_millimetres_with_an_absorbing_side(tmp_path, version, cells):
    problem = fw.Problem(
        mesh={"geometry": fw.read_mesh(meshed(tmp_path, SQUARES + GROUPS + cells, version), unit="mm"), "degree": 3},
        medium={"sound_speed": 1, "density": 1},
        region={"sample": {"sound_speed": 1.5, "density": 2}},
        boundary={
            "source": {"type": "dirichlet", "pressure": "exp(-((t - 0.4)/0.12)**2)"},
            "exit": {"type": "absorbing"},
        },
        time={"end": 1.6},
        hydrophone={"behind": {"position": [0.8, 0.1]}},
    )
    result = fw.simulate(problem)
    assert np.abs(result.traces["behind"] - 1.5 * np.exp(-(((result.time - 1.1) / 0.12) ** 2))).max() < 5e-3


@pytest.mark.quick
@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_absorbing_layers_on_3d_cells_conform(cell_type):
    from fem_westervelt.fem.meshing.extrusion import extruded
    from fem_westervelt.fem.meshing.local_partition import local_partition_of
    from fem_westervelt.fem.reference import exterior_facets
    from fem_westervelt.parallel import MPI
    from fem_westervelt.planning.plan import Absorber

    partition = local_partition_of(distorted(cell_type, 2), MPI.COMM_SELF)
    for side in (("right", 0, 1), ("top", 1, 1), ("front", 2, -1)):
        partition = extruded(partition, *side, Absorber(2, 9, 2))[0]
    geometry = partition.geometry
    per_square = 2 if cell_type == "tetrahedron" else 1
    assert len(exterior_facets(cell_type, geometry.cells)) == 6 * 16 * per_square
    assert [len(geometry.boundaries[side]) for side in ("left", "bottom", "back")] == [16 * per_square] * 3


@pytest.mark.quick
def test_xdmf_with_tags(tmp_path):
    from mpi4py import MPI

    import dolfinx  # isort: skip

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 3)
    mesh.topology.create_connectivity(1, 2)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    half = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] > 0.49)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        for name, dimension, entities, tag in (("sides", 1, left, 7), ("media", 2, half, 3)):
            tags = dolfinx.mesh.meshtags(mesh, dimension, entities, tag)
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    geometry = fw.read_mesh(tmp_path / "mesh.xdmf")
    assert geometry.points[geometry.cells[geometry.regions["3"]], 0].min() == 0.5
    problem = fw.Problem(
        mesh={"geometry": geometry},
        medium={"sound_speed": 1},
        boundary={"7": {"type": "dirichlet", "pressure": "sin(3*t)**4"}},
        time={"end": 0.9},
        hydrophone={"a": {"position": [0.4, 0.5]}},
    )
    assert fw.simulate(problem).traces["a"][-1] == pytest.approx(np.sin(1.5) ** 4, abs=5e-3)
    (tmp_path / "mesh.h5").unlink()
    with pytest.raises(fw.InputError, match=r"mesh\.h5, which is missing"):
        fw.read_mesh(tmp_path / "mesh.xdmf")


def test_meshes_that_cannot_be_used_say_why(tmp_path):
    whole = meshed(tmp_path, SQUARES).read_bytes()
    for content, message in ((whole[: len(whole) // 2], "cut short"), (b'SystemCall "touch ran";', "MeshFormat")):
        (tmp_path / "mesh.msh").write_bytes(content)
        with pytest.raises(fw.InputError, match=message):
            fw.read_mesh(tmp_path / "mesh.msh")
    for text, message in (("Point(1) = {0, 0;\n", "Gmsh cannot read"), (SQUARES + "a = 1; b = 2;", "add a line end")):
        (tmp_path / "bad.geo").write_text(text)
        with pytest.raises(fw.InputError, match=message):
            fw.read_mesh(tmp_path / "bad.geo")


@pytest.mark.quick
def test_a_mesh_file_under_mpirun(tmp_path):
    case = fw.example("disc") / "case.toml"
    for ranks in (1, 2):
        outcome = command(
            "simulate", case, "--out", tmp_path / str(ranks), "--set", "time.steps=20", "--no-pictures", ranks=ranks
        )
        assert outcome.returncode == 0, outcome.stderr
    one, two = (np.loadtxt(tmp_path / ranks / "spiral.csv", delimiter=",", skiprows=1) for ranks in "12")
    assert two == pytest.approx(one, abs=1e-10)
    assert one[:, 2] == pytest.approx(1 - one[:, 0] ** 2 - one[:, 1] ** 2, abs=1e-4)  # exact for f = 0
    assert summary(tmp_path / "2")["ranks"] == 2
