import re

import numpy as np
import pytest
from support import ROOT, python, run


@pytest.fixture
def demo(tmp_path):
    def run_demo(name, pictures=(), ranks=1, arguments=()):
        outcome = run(python(ROOT / f"demos/{name}.py", *arguments, ranks=ranks), cwd=tmp_path)
        assert outcome.returncode == 0, outcome.stderr
        assert set(pictures) <= {path.stem for path in tmp_path.glob(f"results/{name}/*.png")}
        return {key: float(value) for key, value in re.findall(r"(?m)^(.+?) = (\S+)", outcome.stdout)}

    return run_demo


@pytest.mark.quick
def test_time_trace(demo):
    printed = demo("time_trace")
    assert printed["error"] < 1e-4
    assert printed["solves"] <= 6


def test_paper(demo):
    printed = demo("paper", ["figure_1", "figure_2", "figure_3", "fractional"])
    limits = {"time_trace": (1e-4, 1e-3), "final_time": (1e-3, 2e-3), "piecewise": (7e-4,), "fractional": (1e-3,)}
    assert len(printed) == 9
    for key, error in printed.items():
        assert error < limits[key.split()[0]]["newton" in key], key


def test_water_tank(demo):
    printed = demo("water_tank", ["nonlinearity", "fit", "convergence"])
    assert printed["b_over_a"] == pytest.approx(5.2, rel=0.01)
    assert printed["sound_speed"] == pytest.approx(1489.3, abs=0.1)


def test_focused_beam(demo):
    printed = demo("focused_beam", ["traces", "field", "maps"])
    # O'Neil's formula with the liver's loss gives 2.75 MPa at 18.3 mm. The liver transmits 1.061 times the
    # pressure, and refracts the 6.3 mm within it to 6.0 mm.
    assert printed["focal distance in mm"] == pytest.approx(18.0, abs=0.3)
    assert printed["harmonic_1 in MPa"] == pytest.approx(2.75 * 1.061, rel=0.02)
    assert 0.05 < printed["harmonic_2 in MPa"] / printed["harmonic_1 in MPa"] < 0.2


def test_therapy_at_a_fifth_of_its_frequency(demo):
    printed = demo("therapy", ["maps", "power", "traces"], arguments=[0.2])
    gain = 2e6 * np.pi * 0.2 / 1485 * (0.09 - np.sqrt(0.09**2 - 0.05**2))  # O'Neil's
    swing = printed["peak_positive in MPa"] - printed["peak_negative in MPa"]
    assert swing / 2 == pytest.approx(0.15 * gain, rel=0.03)


def test_liver_slab(demo):
    assert demo("liver_slab")["b_over_a"] == pytest.approx(7.28, rel=0.03)


def test_disc(demo):
    assert demo("disc", ["fit"])["error"] < 3e-2


def test_ball(demo):
    assert demo("ball", ["nonlinearity", "field"], ranks=2)["error"] < 2e-2
