import numpy as np
import pytest
from support import WATER

import fem_westervelt as fw

pytestmark = pytest.mark.quick

TISSUE = {"attenuation": "3 dB/cm", "attenuation_frequency": "1 MHz", "attenuation_power": 1.1}


def plane(medium, pressure, cycles, **tables):
    return fw.Problem(
        mesh={"interval": [0, "20 mm"], "accuracy": 0.01},
        medium=WATER | medium,
        transducer={"plate": {"boundary": "left", "pressure": pressure, "frequency": "1 MHz", "cycles": cycles}},
        boundary={"right": {"type": "absorbing"}},
        time={"end": "22 us"},
        hydrophone={"near": {"position": ["2 mm"]}, "far": {"position": ["18 mm"]}},
        output={"error_estimate": False},
        **tables,
    )


@pytest.mark.parametrize("cycles", [4, None])
@pytest.mark.parametrize(
    ("medium", "pressure"),
    [({"diffusivity": 3e-3}, 1e5), (TISSUE, 1e5), ({"b_over_a": 5}, 2e7), (TISSUE | {"b_over_a": 5}, 2.5e7)],
)
def test_the_absorbed_power_is_the_loss_of_flux(medium, pressure, cycles):
    result = fw.simulate(plane(medium, pressure, cycles))
    order = np.argsort(result.field.points[:, 0])
    x, maps = result.field.points[order, 0], {name: values[order] for name, values in result.field.values.items()}
    between = np.linspace(2e-3, 18e-3, 20_001)
    absorbed = np.trapezoid(np.interp(between, x, maps["absorbed_power"]), between)
    near, far = np.interp([2e-3, 18e-3], x, maps["intensity"])
    assert near - far > 0.3 * near
    assert absorbed == pytest.approx(near - far, rel=0.03)
    assert maps["intensity"][0] == pytest.approx(pressure**2 / (2 * 1.5e6), rel=0.02)


def test_the_figures_of_a_plane_burst(tmp_path):
    fw.save_result(fw.simulate(plane({}, 1e6, 8)), tmp_path)
    far = fw.load_result(tmp_path).exposure["far"]
    assert (far.peak_positive, far.peak_negative) == pytest.approx((1e6, -1e6), rel=5e-3)
    # Four whole cycles, and two ramps of two cycles whose mean square is 3/8.
    assert far.pulse_intensity_integral == pytest.approx(1e12 / 3e6 * 5.5e-6, rel=5e-3)
    assert (far.frequency, far.mechanical_index) == pytest.approx((1e6, 1), rel=0.01)
    assert far.derated_mechanical_index == pytest.approx(10 ** (-0.3 * 1.8 / 20), rel=0.01)


def test_the_focus_has_the_figures_of_a_hydrophone_there():
    bowl = {"centre": [0, 0], "diameter": "12 mm", "radius_of_curvature": "10 mm", "pressure": "1 MPa", "cycles": 4}
    problem = fw.Problem(
        mesh={"rectangle": [[0, 0], ["14 mm", "7 mm"]], "axisymmetric": True, "accuracy": 0.01},
        medium=WATER | {"b_over_a": 5},
        transducer={"bowl": bowl | {"boundary": "left", "frequency": "1 MHz"}},
        boundary={side: {"type": "absorbing"} for side in ("right", "top")},
        time={"end": "13 us"},
        output={"error_estimate": False},
    )
    focus = fw.simulate(problem).focus
    at_hydrophone = fw.simulate(problem.replace(hydrophone={"a": {"position": focus.position}})).exposure["a"]
    for key in ("peak_positive", "peak_negative", "pulse_intensity_integral", "derated_mechanical_index"):
        assert getattr(focus.exposure, key) == pytest.approx(getattr(at_hydrophone, key), rel=0.015), key
