"""A scope's long record is averaged down to what the model can use, and says the same."""

import re

import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import CubicSpline
from support import python, ramp_data, ramp_problem, run

import fem_westervelt as fw
from fem_westervelt.inverse.statistics import binning


def record(samples, noise=2e-3, smoothing=1, gap=False):
    exact, time = ramp_data("0.2 * sin(3*p)", samples=200), np.linspace(0.01, 1, samples)
    wander = signal.lfilter(np.ones(smoothing), np.sqrt(smoothing), np.random.default_rng(0).standard_normal(samples))
    kept = (time < 0.4) | (time > 0.45) | (not gap)
    return fw.Trace(time[kept], (CubicSpline(exact.time, exact.values)(time) + noise * wander)[kept])


@pytest.mark.parametrize(("stated", "gap"), [(None, False), (2e-3, True)])
def test_the_result_the_band_and_the_noise_are_those_of_all_samples(monkeypatch, stated, gap):
    problem, method = ramp_problem(data=record(60_000, gap=gap), noise=stated), fw.Newton(basis_size=8)
    reduced = fw.reconstruct(problem, method)
    monkeypatch.setattr(binning, "_FEWEST_MEANS", 10**9)
    whole = fw.reconstruct(problem, method)
    assert len(reduced.fits["tip"].data) < len(whole.fits["tip"].data) / 10
    inner = slice(20, -20)
    f, width = (
        np.interp(reduced.pressure, whole.pressure, values)[inner] for values in (whole.f, whole.upper - whole.lower)
    )
    assert (reduced.upper - reduced.lower)[inner] == pytest.approx(width, rel=0.1)
    assert np.abs((reduced.f[inner] - f) / width).max() < 0.1
    assert reduced.noise["tip"] == pytest.approx(2e-3, rel=0.01)


def test_correlated_noise_averages_out_less_and_widens_the_band():
    white, coloured = (
        fw.reconstruct(ramp_problem(data=record(200_000, smoothing=size), noise=2e-3), fw.Newton(basis_size=8))
        for size in (1, 9)
    )
    assert 2.2 < np.median((coloured.upper - coloured.lower) / (white.upper - white.lower + 1e-300)) < 3.5
    assert not coloured.warnings


def peak_and_forecast(*arguments):
    """In GB. A child's peak would include what this process held when it forked."""
    report = "print('peak', [line for line in open('/proc/self/status') if 'VmHWM' in line])"
    outcome = run(python("-c", f"from fem_westervelt.cli import main; assert main() == 0; {report}", *arguments))
    assert outcome.returncode == 0, outcome.stderr
    return int(re.search(r"(\d+) kB", outcome.stdout)[1]) / 1e6, float(re.search(r"memory (\S+) GB", outcome.stdout)[1])


def test_a_million_rows_take_what_was_forecast(tmp_path):
    data = record(10**6)
    np.savetxt(tmp_path / "long.csv", np.c_[data.time, data.values], "%.8e", ",", header="time,pressure")
    settings = [
        f"hydrophone.tip.data={tmp_path}/long.csv",
        "reconstruction.method=newton",
        "mesh.cells=6",
        "time.steps=100",
    ]
    words = [word for setting in settings for word in ("--set", setting)]
    peak, forecast = peak_and_forecast(
        "reconstruct", fw.example("time_trace") / "case.toml", "--out", tmp_path / "out", *words
    )
    assert peak < 0.5
    assert 0.5 < forecast / peak < 2


def test_many_steps_take_what_was_forecast(tmp_path):
    words = ["--set", "time.steps=400000", "--set", "mesh.cells=2", "--set", "output.error_estimate=false"]
    peak, forecast = peak_and_forecast("simulate", fw.example("time_trace") / "case.toml", "--out", tmp_path, *words)
    assert peak < 0.35
    assert 0.5 < forecast / peak < 2
