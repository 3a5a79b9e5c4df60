"""The automatic mesh and step meet the accuracy where the medium varies, and the figures use its local values."""

import numpy as np
import pytest
from scipy import fft, ndimage
from support import SHAPES, relative_error

import fem_westervelt as fw
from fem_westervelt.models.finite_element.preparation import prepare
from fem_westervelt.parallel import WORLD
from fem_westervelt.planning.plan import Requirements

FREQUENCY = 5e5
BURST = "sin(2*pi*5e5*t) * exp(-((t - 7e-6) / 2e-6)**2)"


def burst(t):
    return np.sin(2 * np.pi * FREQUENCY * t) * np.exp(-(((t - 7e-6) / 2e-6) ** 2))


def line_problem(medium, positions, length, end, accuracy, **tables):
    return fw.Problem(
        mesh={"interval": [0, length], "accuracy": accuracy},
        medium=medium,
        boundary={"left": {"type": "dirichlet", "pressure": BURST}, "right": {"type": "absorbing"}},
        time={"end": end},
        hydrophone={f"at_{index}": {"position": x} for index, x in enumerate(positions)},
        **tables,
    )


def error_in_quadratic_speed(given_as, scale, accuracy):
    """With c = c₀s² and s = 1 + x/L, the wave s g(t - x/(c₀s)) is exact. The run ends before any echo is back."""
    centres = (np.arange(1202) - 0.5) * 1e-4
    speed = {
        "formula": f"1500 * (1 + x / {scale})**2",
        "image": {"values": 1500 * (1 + centres / scale) ** 2, "voxel_size": 1e-4, "origin": -1e-4},
    }[given_as]
    positions = [0.011, 0.04]
    result = fw.simulate(line_problem({"sound_speed": speed}, positions, 0.12, 38e-6 if scale > 0 else 48e-6, accuracy))
    waves = [(1 + x / scale) * burst(result.time - x / (1500 * (1 + x / scale))) for x in positions]
    return max(map(relative_error, result.traces.values(), waves))


@pytest.mark.parametrize("given_as", ["formula", "image"])
@pytest.mark.parametrize(("scale", "accuracy"), [(0.06, 3e-3), (-0.2, 1e-4)])
def test_the_exact_wave_in_a_quadratic_speed(given_as, scale, accuracy):
    assert error_in_quadratic_speed(given_as, scale, accuracy) < accuracy


def skull(voxel, blur, seed):
    """Return the centres of the voxels of a line through a skull, and the fraction of bone in each."""
    random, x = np.random.default_rng(seed), (np.arange(round(0.03 / voxel)) + 0.5) * voxel
    depth = np.abs(x - random.uniform(0.014, 0.016))
    bone = np.where(depth < 2e-3, random.uniform(0.25, 0.75, len(x)), depth < 3.5e-3)
    return x, ndimage.gaussian_filter1d(bone, blur) if blur else bone


def through_slices(times, centres, properties, position):
    """Return the wave at a position behind the skull, by the transfer matrices of many thin uniform slices."""
    damping = 3 / times[-1]  # It keeps the ringing from wrapping around.
    times = np.arange(4 * len(times)) * times[1]
    spectrum = fft.rfft(burst(times) * np.exp(-damping * times))
    in_band = fft.rfftfreq(len(times), times[1]) < 3 * FREQUENCY
    s = damping + 2j * np.pi * fft.rfftfreq(len(times), times[1])[in_band]
    edges = np.linspace(position, 0, 8001)
    speeds, densities, diffusivities = (np.interp((edges[1:] + edges[:-1]) / 2, centres, row) for row in properties)
    pressure, velocity = 1, 1 / (speeds[0] * densities[0])
    for speed, density, diffusivity in zip(speeds, densities, diffusivities, strict=True):
        speed = np.sqrt(speed**2 + diffusivity * s)
        cosh, sinh, impedance = np.cosh(s * edges[-2] / speed), np.sinh(s * edges[-2] / speed), density * speed
        pressure, velocity = (
            cosh * pressure + sinh * impedance * velocity,
            cosh * velocity + sinh * pressure / impedance,
        )
    return (fft.irfft(spectrum[in_band] / pressure, len(times)) * np.exp(damping * times))[: len(times) // 4]


@pytest.mark.parametrize(("voxel", "blur", "accuracy"), [(5e-4, 0, 3e-3), (1e-4, 0, 1e-2), (2.5e-4, 1, 3e-4)])
def test_a_sharp_skull_meets_the_accuracy_without_a_second_try(voxel, blur, accuracy, caplog):
    centres, bone = skull(voxel, blur, seed=11)
    properties = {"sound_speed": 1500 + 1500 * bone, "density": 1000 + 900 * bone, "diffusivity": 0.02 * bone}
    medium = {key: {"values": values, "voxel_size": voxel} for key, values in properties.items()}
    with caplog.at_level("INFO", "fem_westervelt"):
        result = fw.simulate(line_problem(medium, [0.027], 0.03, 36e-6, accuracy))
    exact = through_slices(result.time, centres, properties.values(), 0.027)
    assert relative_error(result.traces["at_0"], exact) < accuracy
    assert "repeated" not in caplog.text


@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
def test_the_gauss_points_weigh_a_thin_layer_as_it_is(cell_type):
    problem = fw.Problem(
        mesh={"rectangle": [[0, 0], [1, 1]], "cells": [3, 2], "degree": 3, "cell_type": cell_type},
        medium={"sound_speed": "1 / sqrt(1 + 0.5 * exp(-((x - 0.47) / 0.03)**2))"},
        time={"end": 1, "scheme": "implicit"},
    )
    operators = prepare(problem, Requirements(), WORLD).operators
    masses = operators.quadrature.volumes() * (operators.gauss_coefficients.compressibility - 1)
    moment = masses @ operators.quadrature.positions()[:, 0] ** 2
    assert moment == pytest.approx(0.5 * 0.03 * np.sqrt(np.pi) * (0.47**2 + 0.03**2 / 2), rel=2e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_nodes_weigh_a_speckled_image_as_it_is(dimension):
    random, sizes = np.random.default_rng(0), np.array([0.11, 0.17, 0.07][:dimension])
    place = {"voxel_size": sizes, "origin": [-0.05, 0.1, 0][:dimension]}
    speed = fw.read_field(random.uniform(1, 1.2, (9, 4, 16)[:dimension]), **place)
    problem = fw.Problem(
        mesh=SHAPES[dimension] | {"cells": [3, 2, 4][:dimension], "degree": 3},
        medium={"sound_speed": speed},
        time={"end": 1},
    )
    operators = prepare(problem, Requirements(), WORLD).operators
    masses = operators.mass.diagonal() * operators.coefficients.compressibility
    count = {2: 1000, 3: 150}[dimension]  # With 100 in 3D, the midpoint rule would itself be 5e-5 out.
    midpoints = (np.indices((count,) * dimension).reshape(dimension, -1).T + 0.5) / count
    exact = np.mean(midpoints.prod(axis=1) / speed.at(midpoints) ** 2)
    assert masses @ operators.space.points.prod(axis=1) == pytest.approx(exact, rel=3e-5)


@pytest.mark.parametrize("power", [1.1, 2])
def test_intensity_and_absorbed_power_are_local(power):
    """The impedance changes slowly, so the intensity falls as exp(-2∫α), and 2αI is absorbed."""
    plate = {"boundary": "left", "pressure": 1e3, "frequency": "2 MHz", "ramp": 3}
    loss = {"attenuation": "5 + 1000 * x", "attenuation_frequency": "2 MHz", "attenuation_power": power}
    result = fw.simulate(
        fw.Problem(
            mesh={"interval": [0, 0.03]},
            medium={"sound_speed": "1500 + 1e4 * x", "density": lambda x: 1000 + 1e4 * x, **loss},
            transducer={"plate": plate},
            boundary={"right": {"type": "absorbing"}},
            hydrophone={"line": {"scan": {"start": 0, "end": 0.03, "samples": 7}}},
            time={"end": "30 us"},
            output={"harmonics": 1},
        )
    )

    def intensity(x):
        return 1e6 / (2 * 1.5e6) * np.exp(-2 * (5 * x + 500 * x**2))

    scan, x = result.scans["line"], result.field.points[:, 0]
    assert scan.values["intensity"] == pytest.approx(intensity(scan.positions[:, 0]), rel=0.01)
    assert result.field.values["intensity"] == pytest.approx(intensity(x), rel=0.01)
    assert result.field.values["absorbed_power"] == pytest.approx(2 * (5 + 1000 * x) * intensity(x), rel=0.02)
