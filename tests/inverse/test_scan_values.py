"""The measured values of a scan as observations, against the exact plane wave."""

import numpy as np
import pytest
from support import relative_error

import fem_westervelt as fw
from fem_westervelt.inverse import derivatives
from fem_westervelt.inverse.setup import set_up
from fem_westervelt.parallel import WORLD
from fem_westervelt.quantities.hydrophone_scan import HydrophoneScan

X = np.linspace(2e-3, 14e-3, 13)
PRESSURE, FREQUENCY, SPEED, DENSITY = 2e6, 1e6, 1500, 1000


def fubini(harmonic, b_over_a=5.0):
    from scipy.special import jv

    sigma = (1 + b_over_a / 2) * PRESSURE * 2 * np.pi * FREQUENCY * X / (DENSITY * SPEED**3)
    return 2 * PRESSURE * jv(harmonic, harmonic * sigma) / (harmonic * sigma)


EXACT = {
    "amplitude": fubini(1),
    "phase": np.angle(np.exp(-2j * np.pi * FREQUENCY * X / SPEED)),
    "harmonic_2": fubini(2),
    "intensity": np.full(len(X), PRESSURE**2 / (2 * DENSITY * SPEED)),
    "peak_positive": np.full(len(X), PRESSURE),
    "peak_negative": np.full(len(X), PRESSURE),
}


def plane_wave(values, b_over_a=5.0, source=(), needle=(), **tables):
    return fw.Problem(
        mesh={"interval": [0, 0.016], "accuracy": 1e-3},
        medium={"sound_speed": SPEED, "density": DENSITY, "b_over_a": b_over_a},
        transducer={"face": {"boundary": "left", "pressure": PRESSURE, "frequency": FREQUENCY, **dict(source)}},
        boundary={"right": {"type": "absorbing"}},
        time={"end": 18e-6},
        hydrophone={"needle": {"scan": HydrophoneScan(X, values=values), **dict(needle)}},
        **{"solver": {"forward_model": "finite_element"}, **tables},
    )


@pytest.mark.quick
def test_every_quantity_is_that_of_the_exact_wave():
    forward = fw.ForwardMap(plane_wave(EXACT), basis_size=4)
    value = forward.value(forward.coefficients(f"{7 / (DENSITY * SPEED**2)} * p"))
    assert list(forward.rows) == [f"needle.{name}" for name in EXACT if name != "phase"]
    for name, rows in forward.rows.items():
        assert relative_error(value[rows], forward.data[rows]) < (0.02 if "harmonic" in name else 4e-3), name


@pytest.mark.parametrize("with_phase", [True, False])
def test_taylor_and_dot_product(with_phase):
    values = {name: column for name, column in EXACT.items() if with_phase or name != "phase"}
    values["peak_negative"] = values["peak_negative"] * (1 if with_phase else -1)
    source = {} if with_phase else {"cycles": 2, "ramp": 1}
    forward = fw.ForwardMap(plane_wave(values, source=source, needle={"bandwidth": 5e6}), basis_size=4)
    point, random = forward.coefficients("3e-9 * p"), np.random.default_rng(0)
    directions = np.abs(point).max() * random.standard_normal((4, 2))
    value, tangents = forward.value(point), forward.tangent(point, directions)
    sizes = 1e-3 / 2 ** np.arange(3)
    remainders = np.array([forward.value(point + h * directions[:, 0]) - value - h * tangents[:, 0] for h in sizes])
    for name, rows in forward.rows.items():
        # A peak may move to another cycle at a few points, where it has a kink.
        orders = np.polyfit(np.log(sizes), np.log(np.abs(remainders[:, rows])), 1)[0]
        assert np.median(orders) == pytest.approx(2, abs=0.1), name
    weights = random.standard_normal(len(value)) / np.abs(tangents).max(axis=1)
    assert relative_error(forward.adjoint(point, weights) @ directions, weights @ tangents) < 1e-9


@pytest.mark.parametrize(
    "source", [{"cycles": "4 ± 0.5", "pressure": "2 ± 0.1 MPa"}, {"drive": {"unknown": True, "duration": 3e-6}}]
)
def test_the_jacobian_allows_for_the_signal_that_scales_a_pulse(source):
    values = {name: EXACT[name] for name in ("amplitude", "intensity")}
    problem = plane_wave(values, source=source, needle={"gain": "1 ± 0.1"})
    experiment, _ = set_up(problem, fw.Newton(model="b_over_a"), "finite_element", WORLD)
    start = experiment.parameters.start
    indices = range(experiment.parameters.nonlinearity.size, min(len(start), 8))
    columns = derivatives.jacobian(experiment, start, experiment.predict(start), None, indices, 1e-10)[1]
    for index, column in zip(indices, columns.T, strict=True):
        step = 1e-4 * max(abs(start[index]), 1) * np.eye(len(start))[index]
        ahead, behind = (experiment.predict(start + sign * step).prediction for sign in (1, -1))
        assert np.linalg.norm((ahead - behind) / 2 - column * step[index]) < 1e-6 * np.linalg.norm(ahead)


def test_b_over_a_and_the_source_from_two_harmonics():
    random = np.random.default_rng(1)
    values = {name: random.normal(EXACT[name], 1e3) for name in ("amplitude", "harmonic_2")}
    problem = plane_wave(values, b_over_a=3, source={"pressure": "1.8 ± 0.5 MPa"})
    result = fw.reconstruct(problem, fw.Newton(model="b_over_a"))
    assert result.scalars["b_over_a"] == pytest.approx(5, abs=0.05)
    assert result.parameters["transducer.face.pressure"]["value"] == pytest.approx(PRESSURE, rel=2e-3)
    assert result.pressure[-1] == pytest.approx(PRESSURE, rel=0.1)


def test_an_unknown_drive_with_values_alone_starts_from_its_burst():
    source = {"drive": {"unknown": True, "duration": 3e-6}, "pressure": "1.8 ± 0.5 MPa"}
    values = {name: EXACT[name] * np.linspace(1, 1.001, len(X)) for name in ("peak_positive", "peak_negative")}
    result = fw.reconstruct(plane_wave(values, source=source, needle={"noise": 2e4}), fw.Newton(model="b_over_a"))
    assert result.parameters["transducer.face.pressure"]["value"] == pytest.approx(PRESSURE, rel=0.02)


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(fw.InputError, match=r"needle\.amplitude: a fixed point cannot fit"):
        fw.reconstruct(plane_wave(EXACT), fw.Picard())
    with pytest.raises(fw.InputError, match="cannot resolve its harmonic_90"):
        coarse = plane_wave({"harmonic_90": fubini(2)}).replace(mesh={"interval": [0, 0.016], "cells": 20})
        fw.reconstruct(coarse, fw.Newton(model="b_over_a"))
    drive = fw.Trace(np.linspace(0, 2e-6, 50), np.sin(np.linspace(0, 4 * np.pi, 50)), unit="")
    with pytest.raises(fw.InputError, match=r"add output\.frequency"):
        fw.reconstruct(plane_wave(EXACT, source={"drive": drive, "frequency": None}))
