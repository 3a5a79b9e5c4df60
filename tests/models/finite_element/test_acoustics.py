"""The finite-element model agrees with closed-form solutions."""

import tracemalloc

import numpy as np
import pytest
from scipy import special
from scipy.interpolate import CubicSpline
from support import WATER, amplitude, distorted, example, model_of, relative_error, simple_wave

import fem_westervelt as fw


@pytest.mark.quick
def test_plane_wave_example():
    result = fw.simulate(example("plane_wave").problem)
    time, exact = np.loadtxt(fw.example("plane_wave") / "exact.csv", delimiter=",", skiprows=1).T
    assert relative_error(CubicSpline(result.time, result.traces["far"])(time), exact) < 1e-3
    assert not result.warnings


KNOTS = np.linspace(-1.5e6, 1.5e6, 61)


def saturating(p):
    return 4e-3 * np.tanh(p / 1e6)


@pytest.mark.quick
@pytest.mark.parametrize(
    "f",
    [
        "4e-3 * tanh(p/1e6)",
        saturating,
        lambda p: 4e-3 * __import__("math").tanh(p / 1e6),
        fw.Nonlinearity.table(KNOTS, saturating(KNOTS)),
        fw.Nonlinearity.table(KNOTS, saturating(KNOTS), "spline"),
    ],
    ids=["formula", "function", "scalar function", "table", "spline"],
)
def test_any_f_against_the_simple_wave(f):
    def drive(t):
        return 1e6 * np.sin(2e6 * np.pi * t) * np.sin(np.pi * np.clip(t / 4e-6, 0, 1)) ** 2

    problem = fw.Problem(
        mesh={"interval": [0, "30 mm"], "max_frequency": "12 MHz"},
        medium={**WATER, "nonlinearity": f},
        boundary={"left": {"type": "dirichlet", "pressure": drive}, "right": {"type": "impedance"}},
        time={"end": "22 us"},
        hydrophone={"far": {"position": ["25 mm"]}},
    )
    result = fw.simulate(problem)
    assert relative_error(result.traces["far"], simple_wave(result.time, 0.025, drive, saturating, 1500)) < 3e-4


def wavenumber(result, frequency):
    near, far = (result.traces[name] @ np.exp(-2j * np.pi * frequency * result.time) for name in ("near", "far"))
    distance = (result.positions["far"] - result.positions["near"])[0]
    return np.log(far / near) * 1j / distance, distance


@pytest.mark.parametrize("power", [0.5, 0.85, 1.0, 1.05, 1.5, 2.0])
def test_tissue_loss_and_phase_speed(power):
    result = fw.simulate(example("liver", medium__attenuation_power=power).problem)
    for megahertz in (1, 2, 3):
        decibels_per_cm = -wavenumber(result, 1e6 * megahertz)[0].imag * 20 / np.log(10) / 100
        assert decibels_per_cm == pytest.approx(0.601 * megahertz**power, rel=0.01)
    k, distance = wavenumber(result, 1e6)
    assert abs(np.angle(np.exp(1j * (k.real - 2e6 * np.pi / 1586) * distance))) < 1e-3  # 0.01 m/s


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.parametrize("alpha", [0.3, 0.7])
def test_fractional_dispersion_relation(alpha, scheme):
    problem = fw.Problem(
        mesh={"interval": [0, 4], "cells": 50},
        medium={"sound_speed": 1, "diffusivity": 0.03, "fractional_order": alpha},
        boundary={"left": {"type": "dirichlet", "pressure": "sin(12*(t - 1.2)) * exp(-((t - 1.2)/0.3)**2)"}},
        time={"end": 5.5, "steps": 2500, "scheme": scheme},
        hydrophone={"near": {"position": [0.3]}, "far": {"position": [0.45]}},
    )
    result = fw.simulate(problem)
    for omega in (8, 12, 16):
        exact, measured = omega / np.sqrt(1 + 0.03 * (1j * omega) ** alpha), wavenumber(result, omega / (2 * np.pi))[0]
        assert (measured.real, measured.imag) == pytest.approx((exact.real, exact.imag), rel=2e-3)


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_fractional_memory_does_not_grow_with_the_steps(scheme):
    sizes = []
    for steps in (1600, 16_000):
        model = model_of(example("fractional", time__steps=steps, time__scheme=scheme).problem)
        model.stepper.start(model.functions)
        tracemalloc.start()
        for step in range(steps):
            model.stepper.advance(step)
        sizes.append((model.stepper.snapshot().size, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    assert sizes[1][0] == sizes[0][0]
    assert sizes[1][1] < 1.1 * sizes[0][1]


@pytest.mark.quick
@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_reflection_and_transmission_at_a_step(scheme):
    problem = fw.Problem(
        mesh={"interval": [0, "30 mm"], "max_frequency": "2 MHz"},
        medium=WATER,
        region={"solid": {"layer": ["15 mm", "30 mm"], "sound_speed": 2400, "density": 1800}},
        boundary={
            "left": {"type": "dirichlet", "pressure": "exp(-((t - 2e-6)/5e-7)**2)"},
            "right": {"type": "impedance"},
        },
        time={"end": "19 us", "scheme": scheme},
        hydrophone={"before": {"position": ["7 mm"]}, "behind": {"position": ["21 mm"]}},
    )
    result = fw.simulate(problem)
    reflection = (2400 * 1800 - 1.5e6) / (2400 * 1800 + 1.5e6)
    assert result.traces["before"][result.time > 12e-6].max() == pytest.approx(reflection, rel=5e-3)
    assert result.traces["behind"].max() == pytest.approx(1 + reflection, rel=5e-3)


def test_lossy_harmonics_match_mendousse():
    omega, source, beta, goldberg = 2e6 * np.pi, 1e6, 3.5, 10
    shock_distance = 1000 * 1500**3 / (beta * omega * source)
    absorption = 1 / (goldberg * shock_distance)
    problem = fw.Problem(
        mesh={"interval": [0, 1.3 * shock_distance], "max_frequency": "10 MHz"},
        medium={**WATER, "b_over_a": 2 * beta - 2, "diffusivity": 2 * absorption * 1500**3 / omega**2},
        boundary={"left": {"type": "dirichlet", "pressure": f"{source}*sin({omega}*t)*sin(pi/2*min(t/2e-6, 1))**2"}},
        time={"end": 1.2 * shock_distance / 1500 + 8e-6},
        hydrophone={str(sigma): {"position": [sigma * shock_distance]} for sigma in (0.5, 1.2)},
    )
    result = fw.simulate(problem)
    phase, n = np.arange(512) * 2 * np.pi / 512, np.arange(1, 60)[:, None]
    for sigma in (0.5, 1.2):
        terms = (-1.0) ** (n + 1) * special.iv(n, goldberg / 2) * np.exp(-(n**2) * sigma / goldberg)
        wave = 4 / goldberg * (n * terms * np.sin(n * phase)).sum(axis=0)
        wave /= special.iv(0, goldberg / 2) - 2 * (terms * np.cos(n * phase)).sum(axis=0)
        for harmonic, exact in enumerate(source * np.abs(np.fft.rfft(wave))[1:5] / 256, start=1):
            simulated = abs(amplitude(result.time, result.traces[str(sigma)], harmonic * 1e6, periods=harmonic))
            assert simulated == pytest.approx(exact, rel=0.01)


def oblique_trace(angle, length, mesh, scheme=None):
    """Return the trace of a duct mode, which is a pair of plane waves at `angle` to the normal of the far end."""
    width = 0.5 / np.sin(np.radians(angle)) if angle else 1
    mode = f"cos(pi*y/{width})" if angle else "1"
    problem = fw.Problem(
        mesh={"rectangle": [[0, 0], [length, width]], "cells": [3 * length, 3], **mesh},
        medium={"sound_speed": 1},
        boundary={
            "left": {"type": "dirichlet", "pressure": f"{mode} * sin(2*pi*t) * exp(-((t - 20)/6.5)**2)"},
            "right": {"type": "absorbing"},
        },
        time={"end": 44, "steps": 1800, "scheme": scheme},
        hydrophone={"probe": {"position": [1.1, 0]}},
    )
    return fw.simulate(problem).traces["probe"]


@pytest.mark.parametrize(
    ("angle", "mesh", "scheme"),
    [
        *((angle, {}, "explicit") for angle in (0, 20, 40, 60)),
        (60, {}, "implicit"),
        (45, {"cell_type": "triangle", "degree": 4}, None),
    ],
)
def test_absorbing_boundary_reflects_little(angle, mesh, scheme):
    without_echo = oblique_trace(angle, 20, mesh, scheme)
    assert np.abs(oblique_trace(angle, 2, mesh, scheme) - without_echo).max() < 1e-3 * np.abs(without_echo).max()


@pytest.mark.parametrize(
    "mesh",
    [
        {"geometry": distorted("quadrilateral", 4)},
        {"geometry": distorted("quadrilateral", 4), "axisymmetric": True},
        {"geometry": distorted("triangle", 3), "degree": 2},
        {"geometry": distorted("hexahedron", 2), "degree": 2},
    ],
)
def test_absorbing_layers_are_stable_for_hundreds_of_crossings(mesh):
    dimension = mesh["geometry"].dimension
    problem = fw.Problem(
        mesh=mesh | {"max_frequency": 0.1},
        medium={"sound_speed": 1},
        boundary={side: {"type": "absorbing", "cells": 4} for side in ("right", "top", "back")[:dimension]},
        initial={"pressure": "exp(-30 * ((x - 0.3)**2 + y**2))"},
        time={"end": 300},
        hydrophone={"probe": {"position": [0.9] * dimension}},
    )
    peak_per_tenth = [np.abs(part).max() for part in np.array_split(fw.simulate(problem).traces["probe"], 10)]
    assert max(peak_per_tenth[7:]) < max(peak_per_tenth[1:4]) < 0.01 * peak_per_tenth[0]
