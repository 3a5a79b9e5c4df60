"""Sources within the medium, against exact fields."""

import pickle
from dataclasses import replace

import free_field
import numpy as np
import pytest
from free_field import DENSITY, SPEED, burst
from open_water import focal_error, tank, tilted, worst_error
from support import distorted, model_of, relative_error

import fem_westervelt as fw
from fem_westervelt.inverse import derivatives
from fem_westervelt.inverse.setup import set_up
from fem_westervelt.parallel import WORLD
from fem_westervelt.planning.checks import setup_warnings
from fem_westervelt.planning.sources import hydrophone_quadrature

SQUARE = {"rectangle": [[-0.01, -0.01], [0.01, 0.01]]}
ROUND = {"rectangle": [[-0.005, 0], [0.014, 0.008]], "axisymmetric": True}
BOX = {"box": [[-0.01] * 3, [0.01] * 3]}
FRAME = tilted(0.6)
CENTRE = -0.0047 * FRAME[0]
STRIP = {"centre": CENTRE, "direction": FRAME[0], "width": 0.008, "velocity": 1}
AROUND_STRIP = CENTRE + np.array([[0.011, 0], [0.009, 0.004], [-0.004, 0]]) @ FRAME
END, ACCURACY = 1.5e-5, 3e-3


@pytest.mark.quick
@pytest.mark.parametrize("speed", [SPEED, "1500 + 0*x"])
def test_an_echo_passes_through_a_plane(speed):
    """The wave goes both ways, and what the rigid right end returns reaches the far side unchanged."""
    plane, sides = {"centre": 0.0113, "direction": 1, "pressure": 1}, {"left": {"type": "absorbing"}}
    medium = {"sound_speed": speed}
    result = fw.simulate(
        tank(plane, [[0.005], [0.0114]], {"interval": [0, 0.02]}, 2.4e-5, boundary=sides, medium=medium)
    )
    for name, (x,) in result.positions.items():
        exact = sum(burst(result.time - path / SPEED) for path in (abs(x - 0.0113), 0.04 - 0.0113 - x))
        assert relative_error(result.traces[name], exact) < ACCURACY
    assert not result.warnings


def _drawn():
    geometry = distorted("quadrilateral", 8)
    return {"geometry": replace(geometry, points=0.02 * geometry.points - 0.01)}


@pytest.mark.parametrize("mesh", [lambda: SQUARE, lambda: SQUARE | {"cell_type": "triangle"}, _drawn])
def test_a_tilted_strip_has_rayleighs_field_on_both_sides(mesh):
    result = fw.simulate(tank(STRIP, AROUND_STRIP, mesh(), END))
    assert worst_error(result, free_field.strip(CENTRE, FRAME[0], 0.008)) < ACCURACY


def test_a_strip_in_a_lossy_medium():
    medium = {"sound_speed": SPEED, "density": DENSITY, "diffusivity": 0.03}
    result = fw.simulate(tank(STRIP, AROUND_STRIP, SQUARE, END, medium=medium))
    face = free_field.strip(CENTRE, FRAME[0], 0.008)
    assert worst_error(result, face, wavenumber=lambda omega: omega / np.sqrt(SPEED**2 + 0.03j * omega)) < ACCURACY


@pytest.mark.parametrize("scheme", ["implicit", "ufl"])
def test_the_other_schemes_radiate_alike(scheme):
    plane = {"centre": 0.0031, "direction": -1, "velocity": 1}
    sides = {side: {"type": "impedance"} for side in ("left", "right")}
    time = {"end": 8e-6, "scheme": scheme, "steps": 250}
    result = fw.simulate(tank(plane, [[0.001]], {"interval": [0, 0.005], "cells": 8}, 0, boundary=sides, time=time))
    assert relative_error(result.traces["at0"], DENSITY * SPEED * burst(result.time - 0.0021 / SPEED)) < 0.01


def test_a_bowl_has_oneils_focus():
    assert abs(focal_error(0.02, 0.02)) < 0.005


def test_a_point_has_its_greens_function():
    """On the axis of revolution, this fails by several per cent unless the point is spread over the radius."""
    point = {"centre": [0.0004, 0], "volume_velocity": 1}
    result = fw.simulate(tank(point, [[0.005, 0], [0.01, 0], [0.004, 0.005]], ROUND, 1.3e-5))
    assert worst_error(result, free_field.point([0.0004, 0, 0])) < ACCURACY


def test_a_table_of_elements_beside_a_point():
    angles, centres = [0.2, -0.3, 2.5], np.array([[-0.006, -0.004], [-0.007, 0.003], [0.006, -0.005]])
    amplitudes, delays, phases = [1, -0.5, 2], np.array([0, 3e-7, 1e-6]), [0, 1, -2]
    directions = [tilted(angle)[0] for angle in angles]
    table = {
        "positions": centres,
        "directions": directions,
        "amplitudes": amplitudes,
        "delays": delays,
        "phases": phases,
    }
    focus, point = np.array([0.001, 0.002]), {"centre": [0, 0.007], "volume_velocity": 0.002}
    problem = tank(
        [{"array": table, "width": 0.002, "velocity": 1, "focus": focus}, point], [focus, [0, -0.006]], SQUARE, END
    )
    distances = np.linalg.norm(centres - focus, axis=1)
    delays = delays + (distances.max() - distances) / SPEED
    elements = [
        (
            free_field.strip(centres[i], directions[i], 0.002, 12),
            lambda t, i=i: amplitudes[i] * burst(t - delays[i], phases[i]),
        )
        for i in range(3)
    ]
    result = fw.simulate(pickle.loads(pickle.dumps(problem)))
    assert worst_error(result, *elements, (free_field.point([0, 0.007]), lambda t: 0.002 * burst(t))) < ACCURACY


def test_an_apodised_linear_array_turns_with_its_direction():
    array = {"elements": 2, "pitch": 0.004, "width": 0.003, "amplitudes": [1, 0.3], "apodisation": "1 - r/0.008"}
    frame = tilted(2.6)
    result = fw.simulate(tank(STRIP | array | {"centre": [0, 0], "direction": frame[0]}, [[-0.007, 0]], SQUARE, END))
    faces = []
    for offset, relative in ((-0.002, 1), (0.002, 0.3)):
        points, weights = free_field.strip(offset * frame[1], frame[0], 0.003, 12)
        faces.append((points, relative * weights * (1 - np.linalg.norm(points, axis=1) / 0.008)))
    assert worst_error(result, *faces) < ACCURACY


def _moments(source, mesh, function, **tables):
    """Return half of the load of each signal on a polynomial, which is the integral of that over the face."""
    model = model_of(
        tank(source, [[0] * (3 if "box" in mesh else 2)], mesh, 1e-4, {"frequency": 1e5}, boundary={}, **tables)
    )
    return model.operators.apertures[0].loads @ function(model.space.points) / 2


@pytest.mark.parametrize("cell_type", ["hexahedron", "tetrahedron"])
def test_tilted_faces_in_3d_have_their_moments(cell_type):
    mesh, centre, direction = BOX | {"cells": 3, "degree": 2, "cell_type": cell_type}, [1e-3, -2e-3, 0], [2, 1, -1.5]
    placed = {"centre": centre, "direction": direction, "velocity": 1}

    def polynomial(points):
        return 1 + 100 * points[:, 0] + 1e4 * points[:, 1] * points[:, 2]

    bowl = placed | {"diameter": 0.01, "radius_of_curvature": 0.008, "rings": [[0, 0.004], [0.006, 0.01]]}
    caps = [free_field.cap(centre, direction, diameter, 0.008) for diameter in (0.004, 0.006, 0.01)]
    inner, gap, whole = (weights @ polynomial(points) for points, weights in caps)
    assert _moments(bowl, mesh, polynomial) == pytest.approx([inner, whole - gap], rel=1e-4)
    rectangle = placed | {"width": 0.008, "height": 0.002, "height_direction": [1, -2, 0]}
    along_height = _moments(rectangle, mesh, lambda points: ((points - centre) @ [1, -2, 0]) ** 2 / 5)
    assert along_height == pytest.approx(0.008 * 0.002**3 / 12, rel=1e-9)


def test_a_plane_ends_at_the_walls_and_a_plane_of_symmetry_halves_a_face():
    mesh, one = SQUARE | {"cells": 5, "degree": 4}, lambda points: np.ones(len(points))
    plane = {"centre": [0.001, 0], "direction": FRAME[0], "velocity": 1}
    assert _moments(plane, mesh, one) == pytest.approx(0.02 / np.cos(0.6), rel=1e-4)
    disc = {"centre": [0, -0.01, -0.01], "direction": [1, 0, 0], "diameter": 0.01, "velocity": 1}
    assert _moments(disc, BOX | {"cells": 2, "degree": 2}, one) == pytest.approx(np.pi * 0.005**2 / 4, rel=1e-9)


def test_a_pressure_follows_the_local_impedance():
    strip = {"centre": [0, 0.001], "direction": [0, 1], "width": 0.01, "pressure": 1}
    mesh, medium = SQUARE | {"cells": 4, "degree": 4}, {"sound_speed": "1500 / (1 + 20*x + 1e3*x**2)", "density": 1}
    assert _moments(strip, mesh, lambda points: points[:, 0], medium=medium) == pytest.approx(20 * 0.01**3 / 12)


def test_a_hydrophones_disc_faces_the_source():
    for source, normal in ((STRIP, FRAME[0]), ({"centre": [0, 0], "volume_velocity": 1}, [3, 4])):
        problem = tank(
            source, [[0, 0]], SQUARE, END, hydrophone={"disc": {"position": [0.003, 0.004], "diameter": 0.002}}
        )
        offsets = hydrophone_quadrature(problem, problem.hydrophone["disc"])[0] - [0.003, 0.004]
        assert np.abs(offsets @ normal).max() < 1e-15 and np.linalg.norm(offsets, axis=1).max() > 9e-4


@pytest.mark.parametrize(
    "source",
    [
        {"centre": ["-5 ± 0.1 mm", 0], "direction": [1, "0 ± 0.02"], "width": "8 ± 0.2 mm", "power": "3 ± 1 W"},
        {
            "centre": [-0.005, "1 ± 0.1 mm"],
            "direction": [1, 0.3],
            "diameter": 0.008,
            "radius_of_curvature": "9 ± 0.2 mm",
        }
        | {"velocity": 0.01},
        {"centre": ["-5 ± 0.1 mm", 0.001], "pressure": "1 ± 0.1 kPa", "distance": 0.01},
    ],
)
def test_uncertain_keys_have_their_tangents(source):
    """The first face lies on the sides of cells, so that a change of its place loads other nodes."""
    times = np.linspace(5e-6, 1.1e-5, 50)
    needle = {"position": [0.004, 0.002], "data": fw.Trace(times, 1e3 * np.sin(3e6 * times))}
    problem = tank(
        source, [[0, 0]], SQUARE | {"cells": 8, "degree": 8}, 1.2e-5, hydrophone={"needle": needle}, boundary={}
    )
    experiment, _ = set_up(problem, fw.Newton(basis_size=2), "finite_element", WORLD)
    parameters = experiment.parameters
    values, others = parameters.start, range(2, len(parameters.start))
    of_f = parameters.nonlinearity.basis.pieces
    jacobian = derivatives.jacobian(experiment, values, experiment.predict(values), of_f, others, 1e-10)[1]
    for column, index, member in zip(jacobian.T, others, parameters.others, strict=True):
        assert member.acts_on in next(iter(experiment.models.infos.values())).tangent_effects
        step = 0.1 * member.prior.std[0] * np.eye(len(values))[index]
        low, high = (experiment.predict(values + sign * step).prediction for sign in (-1, 1))
        assert relative_error(column, (high - low) / (2 * step[index])) < 0.01, member.name


@pytest.mark.parametrize(
    ("source", "mesh", "message"),
    [
        (STRIP | {"boundary": "left"}, SQUARE, "direction: give either boundary or direction"),
        (STRIP | {"direction": None}, SQUARE, "boundary: is missing"),
        (STRIP | {"centre": None}, SQUARE, "centre: is missing"),
        (STRIP | {"direction": [0, 0]}, SQUARE, "direction: is 0"),
        (STRIP | {"direction": [1, 0, 0]}, SQUARE, "direction: the mesh is 2D"),
        (STRIP | {"centre": [1, 0]}, SQUARE, "centre: the source lies outside the mesh"),
        (STRIP | {"height": 1}, SQUARE, "height: applies only in 3D"),
        (STRIP | {"centre": [0, 0]}, ROUND, "direction: a face on the axis"),
        (STRIP | {"volume_velocity": 1}, SQUARE, "volume_velocity: belongs to a point"),
        ({"centre": [0, 0], "pressure": 1}, SQUARE, "volume_velocity: with no boundary and no direction"),
        ({"centre": [0, 0.001], "volume_velocity": 1}, ROUND, "centre: in an axisymmetric mesh a point"),
        ({"array": {"positions": [[0, 0]]}, "width": 1, "velocity": 1}, SQUARE, "direction: is missing"),
        ({"array": {"positions": [[0, 0]], "delays": [0, 1]}}, SQUARE, "array.delays: give one for each of the 1"),
        ({"array": {"positions": [[0, 0], [0]]}}, SQUARE, "array.positions: its rows differ"),
        ({"array": {"positions": [[0, "1 ± 1 mm"]]}}, SQUARE, "array.positions: cannot be fitted"),
    ],
)
def test_bad_sources_are_refused(source, mesh, message):
    with pytest.raises(fw.InputError, match=f"transducer.source0.{message}"):
        model_of(tank(source, [[0, 0]], mesh | {"cells": 5, "degree": 3}, END))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (STRIP, None),
        (STRIP | {"centre": [0, -0.01], "direction": [1, 0]}, None),
        (STRIP | {"centre": [0, -0.01]}, "beyond the mesh along y"),
        (STRIP | {"centre": [-0.01, 0], "direction": [1, 0]}, "doubles the pressure"),
        (STRIP | {"centre": [0.004, 0.004]}, "cannot follow the sharp peak"),
        ({"array": {"positions": [[0, 0]], "delays": [2]}, "volume_velocity": 1}, "after time.end"),
    ],
)
def test_doubtful_sources_draw_a_warning(source, message):
    warnings = setup_warnings(tank(source, [[0.005, 0.005]], SQUARE, END, boundary={}))
    assert [message in warning for warning in warnings] == ([True] if message else [])


def test_elements_beyond_a_drawn_wall_draw_a_warning():
    geometry = distorted("quadrilateral", 4)
    sheared = replace(geometry, points=0.01 * geometry.points @ [[1, 0], [1, 1]])
    points = {"array": {"positions": [[0.01, 0.005], [0.001, 0.009]]}, "volume_velocity": 1}
    (aperture,) = model_of(tank(points, [[0.01, 0.001]], {"geometry": sheared}, END, boundary={})).operators.apertures
    assert "50% of the source lies beyond a wall" in aperture.warnings[0]
