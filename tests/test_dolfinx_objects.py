"""DOLFINx's meshes and functions go in and come out. Run as a script, this repeats the checks on several ranks."""

import pickle
import re
import sys
from dataclasses import replace
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
import ufl
from support import DIMENSION, ROOT, WATER, python, run

import fem_westervelt as fw
from fem_westervelt.fem.dolfinx_build import dolfinx
from fem_westervelt.parallel import MPI, WORLD, global_max
from fem_westervelt.physics.fingerprint import fingerprint

GhostMode, Variant = dolfinx.mesh.GhostMode, basix.LagrangeVariant
NO_ESTIMATE = {"error_estimate": False}


def unit_mesh(cell_type, cells=2, comm=WORLD, **options):
    if cell_type == "interval":
        return dolfinx.mesh.create_unit_interval(comm, cells, **options)
    create = dolfinx.mesh.create_unit_square if DIMENSION[cell_type] == 2 else dolfinx.mesh.create_unit_cube
    return create(comm, *[cells] * DIMENSION[cell_type], dolfinx.mesh.CellType[cell_type], **options)


def curved_mesh(cell_type, order, variant=Variant.equispaced, comm=WORLD):
    """Return the unit square or cube under y → y (1 + 0.3 x (1 - x)), whose volume is 1.05 for every order above 1."""
    straight = unit_mesh(cell_type, comm=MPI.COMM_SELF)
    nodes = dolfinx.fem.functionspace(straight, basix.ufl.element("P", cell_type, order, variant))
    points, cells = nodes.tabulate_dof_coordinates()[:, : DIMENSION[cell_type]], nodes.dofmap.list
    points[:, 1] *= 1 + 0.3 * points[:, 0] * (1 - points[:, 0])
    shape = ufl.Mesh(basix.ufl.element("P", cell_type, order, variant, shape=points.shape[1:]))
    on_root = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(comm, cells[on_root], shape, points[on_root])


def tags(mesh, dimension, markers):
    found = {tag: dolfinx.mesh.locate_entities(mesh, dimension, marker) for tag, marker in markers.items()}
    entities, values = np.concatenate(list(found.values())), np.repeat(list(found), list(map(len, found.values())))
    return dolfinx.mesh.meshtags(mesh, dimension, np.sort(entities), values[np.argsort(entities)].astype(np.int32))


def tagged(mesh, **keys):
    """Return the mesh with its right half as region 7, its ends in x as sides 1 and 2, and a tag on the interface."""
    planes = {tag: lambda x, at=at: np.isclose(x[0], at) for tag, at in {1: 0, 2: 1, 3: 0.5}.items()}
    dimension = mesh.topology.dim
    return fw.Mesh.from_dolfinx(
        mesh, tags(mesh, dimension, {7: lambda x: x[0] > 0.499}), tags(mesh, dimension - 1, planes), **keys
    )


def interpolated(mesh, element, formula):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), dtype=mesh.geometry.x.dtype)
    function.interpolate(formula)
    return function


def greatest_error(function, formula):
    exact = formula(function.function_space.tabulate_dof_coordinates().T)
    return global_max(function.function_space.mesh.comm, np.abs(function.x.array - exact).max(initial=0))


def integral(function):
    """Integrate by DOLFINx's own geometry and basis, without compiling a form."""
    mesh = function.function_space.mesh
    points, weights = basix.make_quadrature(mesh.basix_cell(), 12)
    derivatives = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[1:, ..., 0]
    owned = slice(mesh.topology.index_map(mesh.topology.dim).size_local)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][owned], : mesh.topology.dim]
    volumes = np.abs(np.linalg.det(np.einsum("jqn,cni->cqij", derivatives, nodes)))
    basis = function.ufl_element().basix_element.tabulate(0, points)[0, ..., 0]
    return mesh.comm.allreduce(
        np.sum(function.x.array[function.function_space.dofmap.list[owned]] @ basis.T * volumes @ weights)
    )


def exterior_facet_count(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return mesh.comm.allreduce(len(dolfinx.mesh.exterior_facet_indices(mesh.topology)))


def plane(x):
    return 1 + 2 * x[0] - x[1] + 0.5 * x[2]


def held(mesh, pressure, scheme, **tables):
    """Simulate for so short a time that the final pressure is the initial one to 1e-12."""
    time = {"end": 1e-9, "steps": 2, "scheme": scheme}
    return fw.simulate(
        fw.Problem(mesh=mesh, medium={"sound_speed": 1}, initial={"pressure": pressure}, time=time, **tables)
    )


def two_media(scheme, **output):
    """Return a continuous wave that passes from a lossless medium into a lossy one, and on into an absorbing layer."""
    return fw.Problem(
        mesh={"interval": [0, "6 mm"], "cells": 12, "degree": 5},
        medium=WATER,
        region={"tissue": WATER | {"layer": ["3 mm", "6 mm"], "diffusivity": 3e-3}},
        transducer={"source": {"boundary": "left", "pressure": 1e5, "frequency": 1e6}},
        boundary={"right": {"type": "absorbing"}},
        hydrophone={"inside": {"position": ["4.1 mm"]}},
        time={"end": "12 us", "steps": 1500, "scheme": scheme},
        output=NO_ESTIMATE | output,
    )


@pytest.mark.parametrize("cell_type", DIMENSION)
def test_tags_name_regions_and_sides_whatever_the_partition(cell_type):
    geometry = tagged(unit_mesh(cell_type, 4, ghost_mode=GhostMode.shared_facet)).geometry
    centres = geometry.points[geometry.cells].mean(axis=1)
    assert list(geometry.regions) == ["7"] and list(geometry.boundaries) == ["1", "2"]
    assert np.array_equal(geometry.regions["7"], np.flatnonzero(centres[:, 0] > 0.5))
    facet_vertices = np.array(basix.topology(basix.CellType[cell_type])[-2])
    for side, x in (("1", 0), ("2", 1)):
        cells, facets = geometry.boundaries[side].T
        assert np.all(geometry.points[geometry.cells[cells[:, None], facet_vertices[facets]], 0] == x)
        assert len(cells) == 4 ** (DIMENSION[cell_type] - 1) * (2 if cell_type == "tetrahedron" else 1)
    for options in ({"comm": MPI.COMM_SELF}, {"ghost_mode": GhostMode.none}):
        np.testing.assert_equal(vars(tagged(unit_mesh(cell_type, 4, **options)).geometry), vars(geometry))


def test_without_tags_the_outside_is_one_boundary():
    mesh = unit_mesh("triangle", 4)
    left_half = dolfinx.mesh.create_submesh(mesh, 2, dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.501))[0]
    for given, facets in ((mesh, 16), (left_half, 12), (unit_mesh("triangle", 4, dtype=np.float32), 16)):
        boundaries = fw.Mesh.from_dolfinx(given).geometry.boundaries
        assert {name: len(rows) for name, rows in boundaries.items()} == {"boundary": facets}


@pytest.mark.quick
@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_a_standing_wave_from_dolfinx_objects(scheme):
    """The pressure sin(πx) cos(πy) (cos ωt + sin ωt + 1) + 3 needs initial data, a forcing and a side's pressure."""

    def mode(x):
        return np.sin(np.pi * x[0]) * np.cos(np.pi * x[1])

    omega, end, other = np.sqrt(2) * np.pi, 0.3, unit_mesh("quadrilateral", 5)
    side = {"type": "dirichlet", "pressure": interpolated(other, ("DG", 0), lambda x: 3 + 0 * x[0])}
    problem = fw.Problem(
        mesh=tagged(unit_mesh("triangle", 4), degree=5),
        medium={"sound_speed": 1},
        boundary={"1": side, "2": side},
        initial={
            "pressure": interpolated(other, ("P", 5), lambda x: 2 * mode(x) + 3),
            "pressure_rate": interpolated(other, ("DG", 5), lambda x: omega * mode(x)),
        },
        source={"forcing": interpolated(unit_mesh("triangle", 7), ("P", 5), lambda x: omega**2 * mode(x))},
        time={"end": end, "steps": 400, "scheme": scheme},
    )
    result, factor = fw.simulate(problem), np.cos(omega * end) + np.sin(omega * end) + 1
    for space in (None, dolfinx.fem.functionspace(other, ("P", 3))):
        assert greatest_error(result.to_dolfinx(space=space), lambda x: factor * mode(x) + 3) < 1e-4


@pytest.mark.parametrize(
    ("cell_type", "order", "variant", "degree", "scheme"),
    [
        ("triangle", 3, Variant.gll_isaac, 6, "explicit"),
        ("quadrilateral", 2, Variant.equispaced, 2, "explicit"),
        ("tetrahedron", 3, Variant.gll_warped, 3, "explicit"),
        ("hexahedron", 3, Variant.gll_warped, 3, "explicit"),
        ("triangle", 3, Variant.equispaced, 3, "implicit"),
    ],
)
def test_curved_cells_keep_their_shape_and_their_function(cell_type, order, variant, degree, scheme):
    mesh = curved_mesh(cell_type, order, variant)
    result = held(tagged(mesh, degree=degree), interpolated(mesh, ("P", order), plane), scheme)
    function = result.to_dolfinx()
    assert greatest_error(function, plane) < 1e-10
    assert greatest_error(result.to_dolfinx(space=dolfinx.fem.functionspace(mesh, ("DG", 2))), plane) < 1e-10
    function.x.array[:] = 1
    assert integral(function) == pytest.approx(1.05, abs=1e-12)


def test_elements_of_lower_degree_than_the_shape_keep_that_shape():
    function = held(tagged(curved_mesh("quadrilateral", 2), degree=1), 1, "explicit").to_dolfinx()
    assert integral(function) == pytest.approx(1.05, abs=1e-12)


@pytest.mark.parametrize(("scheme", "parallel"), [("explicit", False), ("explicit", True), ("implicit", False)])
def test_maps_keep_their_jump_between_media(scheme, parallel):
    result = fw.simulate(two_media(scheme, parallel=parallel))
    pressure, power = result.to_dolfinx(), result.to_dolfinx("absorbed_power")
    mesh = pressure.function_space.mesh
    assert power.function_space.mesh is mesh and mesh.comm.size == WORLD.size and power.name == "absorbed_power"
    assert pressure.function_space.dofmap.index_map.size_global == 12 * 5 + 1 and exterior_facet_count(mesh) == 2
    assert power.function_space.dofmap.index_map.size_global == 12 * 6

    # What is absorbed is the part of the plane wave's intensity that does not leave the tissue.
    attenuation = 3e-3 * (2e6 * np.pi) ** 2 / (2 * 1500**3)
    absorbed = 1e10 / (2 * 1.5e6) * (1 - np.exp(-2 * attenuation * 3e-3))
    assert integral(power) == pytest.approx(absorbed, rel=0.005)
    other = dolfinx.mesh.create_interval(WORLD, 10, [0, 6e-3])
    broken = result.to_dolfinx("absorbed_power", dolfinx.fem.functionspace(other, ("DG", 4)))
    assert integral(broken) == pytest.approx(integral(power), rel=1e-4)

    ends = dolfinx.fem.functionspace(dolfinx.mesh.create_interval(MPI.COMM_SELF, 1, [3e-3, 4.1e-3]), ("P", 1))
    at_interface, at_hydrophone = np.argsort(ends.tabulate_dof_coordinates()[:, 0])
    assert result.to_dolfinx(space=ends).x.array[at_hydrophone] == pytest.approx(result.traces["inside"][-1], rel=1e-9)
    mean_of_both_sides = attenuation * 1e10 / (2 * 1.5e6)
    assert result.to_dolfinx("absorbed_power", ends).x.array[at_interface] == pytest.approx(
        mean_of_both_sides, rel=0.01
    )


def test_a_bowl_about_its_axis_in_2d_and_3d(tmp_path):
    bowl = {"boundary": "left", "centre": [0, 0], "diameter": 4e-3, "radius_of_curvature": 4e-3}
    problem = fw.Problem(
        mesh={"rectangle": [[0, 0], [5e-3, 3e-3]], "axisymmetric": True, "cells": [5, 3], "degree": 4},
        medium=WATER,
        transducer={"bowl": bowl | {"pressure": 1e5, "frequency": 5e5}},
        boundary={"right": {"type": "absorbing"}, "top": {"type": "absorbing"}},
        hydrophone={"off_axis": {"position": [3e-3, 1e-3]}},
        time={"end": 5e-6},
        output=NO_ESTIMATE | {"maps": False},
    )
    result = fw.simulate(problem)
    fw.save_result(result, tmp_path / "bowl")
    loaded = fw.load_result(tmp_path / "bowl")
    without_shape = replace(loaded, field=replace(loaded.field, mesh_cells=None))  # as older releases stored it
    box = dolfinx.mesh.create_box(MPI.COMM_SELF, [[3e-3, -0.6e-3, -0.8e-3], [4e-3, 0.6e-3, 0.8e-3]], [1, 1, 1])
    corners = dolfinx.fem.functionspace(box, ("P", 1))
    nearer = corners.tabulate_dof_coordinates()[:, 0] < 3.5e-3
    for version in (result, loaded, without_shape, pickle.loads(pickle.dumps(loaded))):
        assert version.to_dolfinx(space=corners).x.array[nearer] == pytest.approx(result.traces["off_axis"][-1], 1e-9)
        function = version.to_dolfinx()
        assert exterior_facet_count(function.function_space.mesh) == 2 * (5 + 3)
        assert integral(function) == pytest.approx(integral(result.to_dolfinx()), rel=1e-12)


def test_a_function_is_copied_and_can_be_evaluated_by_one_rank():
    mesh = unit_mesh("triangle", 3)
    vector = interpolated(mesh, ("P", 2, (2,)), lambda x: [x[0], x[0] * x[1]])
    keys = {"mesh": {"rectangle": [[0, 0], [1, 1]]}, "medium": {"sound_speed": 1}, "time": {"end": 1}}
    problem = fw.Problem(**keys, initial={"pressure": vector.sub(1)})
    vector.x.array[:] *= 2
    assert fingerprint(problem) != fingerprint(fw.Problem(**keys, initial={"pressure": vector.sub(1)}))
    if WORLD.rank == WORLD.size - 1:
        points = np.random.default_rng(0).random((50, 2))
        for copy in (problem.initial.pressure, pickle.loads(pickle.dumps(problem.initial.pressure))):
            assert copy(points, np.zeros(1), "key")[0] == pytest.approx(points.prod(axis=1), abs=1e-14)


def test_two_meshes_of_one_curved_domain_cover_each_other():
    exact, polygon = curved_mesh("triangle", 3), unit_mesh("triangle", 4)
    polygon.geometry.x[:, 1] *= 1 + 0.3 * polygon.geometry.x[:, 0] * (1 - polygon.geometry.x[:, 0])
    result = held(fw.Mesh.from_dolfinx(exact, degree=3), interpolated(polygon, ("P", 1), plane), "implicit")
    assert greatest_error(result.to_dolfinx(), plane) < 1e-10


def test_a_rank_may_have_no_cells():
    mesh = unit_mesh("quadrilateral", 1)
    result = held(fw.Mesh.from_dolfinx(mesh, degree=2), interpolated(mesh, ("P", 1), plane), "explicit")
    for space in (None, dolfinx.fem.functionspace(mesh, ("DG", 1))):
        assert greatest_error(result.to_dolfinx(space=space), plane) < 1e-10


def test_a_run_on_one_of_the_ranks_gives_its_function_there():
    if WORLD.rank == WORLD.size - 1:
        function = fw.simulate(two_media("explicit"), comm=MPI.COMM_SELF).to_dolfinx()
        assert function.function_space.mesh.comm.size == 1 and len(function.x.array) == 12 * 5 + 1


def test_bad_meshes_are_refused():
    mesh, flattened, tilted = (unit_mesh("triangle") for _ in range(3))
    flattened.geometry.x[:, 0] = np.minimum(flattened.geometry.x[:, 0], 0.5)
    tilted.geometry.x[:, 2] = tilted.geometry.x[:, 0]
    on_root = slice(None if WORLD.rank == 0 else 0)
    points, cells = np.array([[0.0], [0.5], [0.5], [1]])[on_root], np.array([[0, 1], [2, 3]])[on_root]
    unjoined = dolfinx.mesh.create_mesh(
        WORLD, cells, unit_mesh("interval").ufl_domain().ufl_coordinate_element(), points
    )
    facet_tags = tags(mesh, 1, {1: lambda x: x[0] < 0.001})
    for arguments, keys, message in (
        (["disc.msh"], {}, "mesh: must be a dolfinx.mesh.Mesh"),
        (
            [dolfinx.mesh.create_unit_cube(WORLD, 2, 2, 2, dolfinx.mesh.CellType.prism)],
            {},
            "mesh: has cells of type prism",
        ),
        ([flattened], {}, "mesh: has 4 flat or tangled cells"),
        ([tilted], {}, "mesh: has 2D cells that do not lie in the xy plane"),
        ([unjoined], {}, "mesh: has pieces that touch but are not joined"),
        ([mesh, facet_tags], {}, "cell_tags: must tag entities of dimension 2"),
        ([mesh, None, [1, 2]], {}, "facet_tags: must be dolfinx.mesh.MeshTags"),
        ([unit_mesh("triangle"), None, facet_tags], {}, "facet_tags: belong to another mesh"),
        ([mesh], {"unit": "mm"}, "unit: .* metres"),
        ([mesh], {"cells": 4}, "cells: a DOLFINx mesh has its own"),
        ([mesh], {"degre": 4}, "Did you mean 'degree'"),
    ):
        with pytest.raises(fw.InputError, match=message):
            fw.Mesh.from_dolfinx(*arguments, **keys)


def test_bad_functions_and_spaces_are_refused():
    mesh, narrow, wide = (unit_mesh("quadrilateral", 4) for _ in range(3))
    narrow.geometry.x[:, 0] *= 0.9
    wide.geometry.x[:, 0] *= 1.1
    square, vectors = fw.Mesh.from_dolfinx(mesh, degree=2), dolfinx.fem.functionspace(mesh, ("P", 1, (2,)))
    quadrature = dolfinx.fem.functionspace(mesh, basix.ufl.quadrature_element("quadrilateral", degree=2))
    for pressure, message in (
        (interpolated(narrow, ("P", 1), plane), "initial.pressure .* does not reach there"),
        (interpolated(mesh, ("P", 1), lambda x: np.where(x[0] > 0.9, np.nan, 0)), "initial.pressure: .* not finite"),
        (interpolated(unit_mesh("hexahedron"), ("P", 1), plane), "initial.pressure: uses z"),
        (dolfinx.fem.Function(vectors), "initial.pressure: must have one real value"),
        (dolfinx.fem.Function(quadrature), "initial.pressure: must be a polynomial"),
        (ufl.SpatialCoordinate(mesh)[0], "initial.pressure: is a UFL expression"),
        (dolfinx.fem.Constant(mesh, 1.0), "initial.pressure: is a UFL expression"),
    ):
        with pytest.raises(fw.InputError, match=message):
            held(square, pressure, "explicit")
    result = held(square, 1, "explicit")
    for arguments, message in (
        (["absorbed_power"], "name: the field has no 'absorbed_power'.* output.maps"),
        (["pressure", mesh], "space: must be a dolfinx.fem.FunctionSpace"),
        (["pressure", vectors], "space: must be a scalar space"),
        (["pressure", vectors.sub(0)], "space: must be a scalar space"),
        (["pressure", dolfinx.fem.functionspace(wide, ("P", 1))], "space: its point .* lies outside"),
        (["pressure", dolfinx.fem.functionspace(unit_mesh("hexahedron"), ("P", 1))], "lies outside"),
    ):
        with pytest.raises(fw.InputError, match=message):
            result.to_dolfinx(*arguments)
    assert result.to_dolfinx(space=quadrature).x.array == pytest.approx(1)
    with pytest.raises(fw.InputError, match="this result has no field"):
        fw.simulate(two_media("explicit", field=False)).to_dolfinx()
    with pytest.raises(fw.InputError, match="only one rank's part"):
        replace(held(square, 1, "explicit", output={"parallel": True})).to_dolfinx()


def test_a_result_of_the_first_release():
    result = fw.load_result(ROOT / "tests/stored/simulation_v1.npz")
    function, field = result.to_dolfinx(), result.field
    order = np.argsort(function.function_space.tabulate_dof_coordinates()[:, 0])
    assert function.x.array[order] == pytest.approx(field.values["pressure"][np.argsort(field.points[:, 0])])


def test_the_example_of_the_manual():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/how-to/dolfinx.md").read_text(), re.DOTALL)
    exec(example, {})


def test_all_of_it_on_two_ranks(tmp_path):
    outcome = run(python("-m", "mpi4py", __file__, tmp_path, ranks=2))
    assert outcome.returncode == 0, outcome.stderr


if __name__ == "__main__":
    for cell_type in DIMENSION:
        test_tags_name_regions_and_sides_whatever_the_partition(cell_type)
    test_without_tags_the_outside_is_one_boundary()
    test_a_standing_wave_from_dolfinx_objects("explicit")
    test_curved_cells_keep_their_shape_and_their_function("tetrahedron", 3, Variant.gll_warped, 3, "explicit")
    test_curved_cells_keep_their_shape_and_their_function("triangle", 3, Variant.equispaced, 3, "implicit")
    for parallel in (False, True):
        test_maps_keep_their_jump_between_media("explicit", parallel)
    test_a_bowl_about_its_axis_in_2d_and_3d(Path(sys.argv[1]))
    test_a_function_is_copied_and_can_be_evaluated_by_one_rank()
    test_a_rank_may_have_no_cells()
    test_a_run_on_one_of_the_ranks_gives_its_function_there()
    test_bad_meshes_are_refused()
    test_bad_functions_and_spaces_are_refused()
