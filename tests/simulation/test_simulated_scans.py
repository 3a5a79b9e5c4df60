"""A simulated scan against Rayleigh's integral, its files, and the warnings about it."""

import re

import numpy as np
import pytest
from exact import rayleigh
from support import WATER, command, relative_error, summary

import fem_westervelt as fw
from fem_westervelt.io.results.files import possible_file_names
from fem_westervelt.plot.scans import profiles
from fem_westervelt.warning_groups import grouped

RADIUS, FREQUENCY, PRESSURE = 3e-3, 1e6, 1e5
WAVENUMBER = 2 * np.pi * FREQUENCY / 1500
AXIS = {"start": ["1 mm", 0], "end": ["11 mm", 0], "samples": 41}  # It passes the null at 2.25 mm.


def piston(needle, model="finite_element", source=(), end=16e-6, **output):
    face = {"boundary": "left", "centre": [0, 0], "diameter": 2 * RADIUS, "pressure": PRESSURE, "frequency": FREQUENCY}
    return fw.Problem(
        mesh={"rectangle": [[0, 0], [0.012, 0.007]], "axisymmetric": True, "accuracy": 2e-3},
        medium=WATER,
        transducer={"piston": face | dict(source)},
        boundary={"right": {"type": "absorbing"}, "top": {"type": "absorbing"}},
        time={"end": end},
        hydrophone={"needle": needle},
        solver={"forward_model": model},
        output={"maps": False, "field": False} | output,
    )


@pytest.mark.parametrize("model", ["finite_element", "one_way"])
def test_the_axial_profile_is_rayleighs(model):
    result = fw.simulate(piston({"scan": AXIS}, model, harmonics=2))
    profile = result.scans["needle"]
    x, values = profile.points[:, 0], profile.values
    exact = PRESSURE * (np.exp(-1j * WAVENUMBER * x) - np.exp(-1j * WAVENUMBER * np.hypot(x, RADIUS)))
    assert relative_error(values["harmonic_1"] * np.exp(1j * values["phase"]), exact) < 3e-3
    assert relative_error(values["intensity"], np.abs(exact) ** 2 / 3e6) < 3e-3
    assert values["harmonic_2"].max() < 1e-3 * PRESSURE and "harmonic_3" not in values
    assert not (result.traces or result.exposure or result.positions or result.warnings)


@pytest.mark.parametrize("model", ["finite_element", "one_way"])
def test_a_burst_across_the_beam_is_rayleighs(model):
    lateral = {"position": ["8 mm", 0], "scan": {"start": [0, "-4 mm"], "end": [0, "4 mm"], "samples": 10}}
    problem = piston(lateral, model, {"cycles": 4, "ramp": 2}, end=12e-6)
    result, source = fw.simulate(problem), problem.transducer["piston"]
    profile, time = result.scans["needle"], np.linspace(0, 12e-6, 2001)
    assert profile.points[0] == pytest.approx([0, -4e-3]) and profile.positions[0] == pytest.approx([8e-3, 4e-3])
    assert relative_error(profile.traces, [rayleigh(source, point, result.time) for point in profile.positions]) < 4e-3
    exact = np.array([rayleigh(source, point, time) for point in profile.positions])
    spectra = np.abs(np.vstack([exact, source.face_velocity(time, 1.5e6)]) @ np.exp(2j * np.pi * FREQUENCY * time))
    assert relative_error(profile.values["harmonic_1"], spectra[:-1] / spectra[-1] * PRESSURE / 1.5e6) < 3e-3
    assert relative_error(profile.values["peak_positive"], exact.max(axis=1)) < 4e-3
    assert relative_error(profile.values["peak_negative"], exact.min(axis=1)) < 4e-3


def line(needle, end=14e-6, **output):
    return fw.Problem(
        mesh={"interval": [0, 0.012]},
        medium=WATER | {"b_over_a": 5},
        region={"fat": {"layer": [0.006, 0.012], "sound_speed": 1400, "density": 900}},
        transducer={"face": {"boundary": "left", "pressure": 1e6, "frequency": FREQUENCY, "cycles": 3}},
        boundary={"right": {"type": "absorbing"}},
        time={"end": end},
        hydrophone={"tip": {"position": [0.003]}, "needle": needle},
        output=output,
    )


@pytest.mark.quick
def test_a_scan_agrees_with_the_maps_and_with_a_plain_hydrophone():
    result = fw.simulate(line({"scan": {"start": [0], "end": [0.012], "samples": 5}}, end=20e-6))
    profile, field = result.scans["needle"], result.field
    assert list(result.traces) == list(result.exposure) == ["tip"]
    assert profile.traces[1] == pytest.approx(result.traces["tip"])
    for index in (0, -1):  # The ends are nodes, in different media.
        node = np.abs(field.points[:, 0] - profile.points[index, 0]).argmin()
        for quantity in profile.values.keys() - {"phase"}:
            assert profile.values[quantity][index] == pytest.approx(field.values[quantity][node], rel=1e-4, abs=5)


@pytest.mark.parametrize("samples", [None, 300])
def test_noisy_scans_are_saved_fitted_and_drawn(tmp_path, samples):
    needle = {"scan": {"start": [0.001], "end": [0.011], "samples": 26}, "noise": 500, "samples": samples}
    problem = line(needle, noise_seed=3, maps=False)
    result = fw.simulate(problem.replace(mesh={"interval": [0, 0.012], "accuracy": 1e-4}))
    fw.save_result(result, tmp_path / "made")
    fw.save_pictures(result, tmp_path / "made")
    table = np.genfromtxt(tmp_path / "made/needle.csv", delimiter=",", names=True)
    assert table.dtype.names[:6] == ("x", "harmonic_1", "harmonic_2", "harmonic_3", "peak_positive", "peak_negative")
    assert table["harmonic_2"] == pytest.approx(result.scans["needle"].values["harmonic_2"])
    assert (tmp_path / "made/traces.csv").read_text().startswith("time,tip\n")
    paths = set(summary(tmp_path / "made")["paths"])
    assert "scans.png" in paths and {p for p in paths if p.endswith("csv")} <= set(possible_file_names(problem, False))

    noisy = fw.load_result(tmp_path / "made").noisy["needle"]
    assert len(noisy.traces) == (26 if samples else 0)
    problem = problem.replace(hydrophone={"needle": {"scan": noisy}}, medium=WATER | {"b_over_a": 3}, output={})
    fit = fw.reconstruct(problem, fw.Newton(model="b_over_a"))
    assert fit.scalars["b_over_a"] == pytest.approx(5, abs=0.05)
    fw.save_result(fit, tmp_path / "fit")
    fw.save_pictures(fit, tmp_path / "fit")
    paths, report = set(summary(tmp_path / "fit")["paths"]), (tmp_path / "fit/report.html").read_text()
    assert {p for p in paths if p.endswith("csv")} <= set(possible_file_names(problem, True))
    if samples:
        assert all(f"@{index} (" in report for index in range(26))
    else:
        intensity = fw.load_result(tmp_path / "fit").fits["needle.intensity"]
        assert intensity.data == pytest.approx(noisy.values["intensity"]) and "intensity (kW/m²)" in report
        assert fit.fits["needle.phase"].model == pytest.approx(noisy.values["phase"], abs=0.01)
        assert (tmp_path / "fit/fit/needle.amplitude.csv").read_text().startswith("x,data,model\n")


def test_the_console_stays_short_on_two_ranks(tmp_path):
    (tmp_path / "case.toml").write_text(
        'mesh.interval = [0, "12 mm"]\nmedium.sound_speed = 1500\ntime.end = "9 us"\n'
        'boundary.right.type = "absorbing"\n'
        'transducer.face = { boundary = "left", pressure = 1e5, frequency = 1e6, cycles = 3 }\n'
        'hydrophone.needle.scan = { start = [0], end = ["12 mm"], samples = 200 }\n'
    )
    outcome = command("simulate", tmp_path / "case.toml", "--out", tmp_path / "out", "--no-pictures", ranks=2)
    printed = outcome.stdout + outcome.stderr
    assert outcome.returncode == 0 and len(printed.splitlines()) < 12 and "All 200 points are in needle.csv" in printed
    (warning,) = (text for text in summary(tmp_path / "out")["warnings"] if "needle" in text)
    # The burst has left the point 149, and was within the last half period at the point 137.
    first = re.match(r"hydrophone\.needle@(\d+)–199: the wave or an echo is still passing", warning)[1]
    assert 137 <= int(first) <= 150


def test_a_plane_is_drawn_on_its_grid():
    plane = np.stack(np.meshgrid(np.linspace(6e-3, 11e-3, 3), np.linspace(-3e-3, 3e-3, 7)), -1).reshape(-1, 2)
    result = fw.simulate(piston({"scan": fw.HydrophoneScan(plane)}, "one_way"))
    image = profiles(result).axes[0].collections[0].get_array()
    assert image.ravel().tolist() == pytest.approx(result.scans["needle"].values["harmonic_1"] / 1e3)


def test_a_run_that_cannot_give_a_scans_values_is_refused_or_warned_of():
    with pytest.raises(fw.InputError, match=r"time\.end: .* 3 periods"):
        fw.simulate(piston({"scan": AXIS}, end=2e-6))
    scan = fw.HydrophoneScan(np.linspace(1e-3, 11e-3, 11), values={"peak_positive": np.linspace(1e6, 9e5, 11)})
    fit = fw.reconstruct(line({"scan": scan}, end=9e-6), fw.Newton(model="b_over_a", tolerance=0.5))
    assert "at 3 of its points the wave has not passed or settled" in fit.warnings[0]


@pytest.mark.quick
def test_like_warnings_become_one_that_names_the_count_and_the_worst():
    misfits = [f"The misfit of hydrophone.needle@{i} ({100 - (i - 7) ** 2} Pa) is large." for i in [*range(12), 14]]
    clipped = [f"my scan/z{i}.csv: {i}% of the samples are clipped." for i in range(1, 7)]
    offsets = [f"shot.s{i}.hydrophone.far: has an offset of {-i}e+03 Pa." for i in range(5)]
    few = [f"hydrophone.{name}: is 1 cycle(s) off." for name in "abc"]
    assert grouped(["A shock forms.", *misfits, *clipped, *offsets, *few, *few]) == [
        "A shock forms.",
        f"{misfits[7]} This is the worst of 13 such warnings, about hydrophone.needle@0–11,14.",
        f"{clipped[5]} This is the worst of 6 such warnings, about "
        "my scan/z1.csv, my scan/z2.csv, my scan/z3.csv, my scan/z4.csv and 2 more.",
        f"{offsets[4]} This is the worst of 5 such warnings, about shot.s0.hydrophone.far, shot.s1.hydrophone.far, "
        "shot.s2.hydrophone.far, shot.s3.hydrophone.far and 1 more.",
        *few,
    ]
