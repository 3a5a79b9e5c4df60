"""A fitted number stays within the range that its key accepts, and the fit converges there."""

import numpy as np
import pytest
from plane_waves import at, plane_problem
from support import WATER

import fem_westervelt as fw
from fem_westervelt.physics.valid_range import valid_range

LOSS = {"attenuation": "0.1 ± 0.1 dB/cm", "attenuation_frequency": 1e6, "attenuation_power": "1.9 ± 0.3"}


@pytest.mark.quick
def test_the_range_is_that_of_the_key_alone():
    slab = WATER | {"layer": ["10 ± 1 mm", "11 ± 1 mm"]}
    problem = plane_problem({}, medium=WATER | LOSS | {"sound_speed": "1500 ± 5"}, region={"slab": slab})
    assert valid_range(problem, "medium.attenuation_power", 0.3) == pytest.approx((0.5, 2))
    assert valid_range(problem, "medium.attenuation", 1.0) == pytest.approx((0, np.inf), abs=1e-6)
    assert valid_range(problem, "medium.sound_speed", 5.0) == (-np.inf, np.inf)
    assert valid_range(problem, "region.slab.layer.0", 1e-3) == (-np.inf, np.inf)


def test_a_fit_converges_at_the_end_of_a_range():
    """The water is as fast as it would be at 43 °C, and its data end at 40 °C. The distance has to make up the rest."""
    hottest = fw.Medium(material="water", temperature=40)
    data = at(0.02, speed=hottest.sound_speed + 5, density=hottest.density)
    problem = plane_problem(
        {"a": {"position": ["20 ± 0.02 mm"], "data": data}},
        medium={"material": "water", "temperature": "39 ± 3", "diffusivity": 0},
    )
    result = fw.reconstruct(problem, fw.Newton(model="b_over_a"))
    assert result.parameters["medium.temperature"]["value"] == pytest.approx(40, abs=1e-3)
    distance = result.parameters["hydrophone.a.position.0"]["value"]
    assert distance == pytest.approx(0.02 * hottest.sound_speed / (hottest.sound_speed + 5), abs=2e-6)
    assert result.scalars["b_over_a"] == pytest.approx(6, abs=0.1)
