"""The uncertainty of a hydrophone's response reaches a fit of a scan's values."""

import numpy as np
import pytest
from scipy.special import jv
from wrong_responses import KEY, LINE, plate_problem

import fem_westervelt as fw


def test_the_budget_of_fubini_s_harmonics():
    """ln(2 + B/A) errs by m(2f) - 2 m(f), whose variance is (5 - 4 ρ) σ² with the correlation ρ of an octave."""
    distances, amplitude = np.array([0.012, 0.016, 0.02]), 1e5
    sigma = 4 * 2e6 * np.pi * amplitude / (1000 * 1500**3) * distances
    first, second = (2 * amplitude * jv(n, n * sigma) / (n * sigma) for n in (1, 2))
    # The scan's clock reads the phase 0.05 rad high.
    values = {"amplitude": first, "phase": 0.05 - 2e6 * np.pi * distances / 1500, "harmonic_2": second}
    stated = {"magnitude": "2 %", "phase": "3 degrees"}
    scan = {"scan": fw.HydrophoneScan(distances, values=values), "noise": 3, "response_uncertainty": stated}
    plate = {"plate": {"boundary": "left", "frequency": 1e6, "pressure": "100 ± 200 kPa"}}
    result = fw.reconstruct(plate_problem({"a": scan}, "finite_element", transducer=plate, time={"end": "25 us"}), LINE)
    assert result.budget[KEY] == pytest.approx(8 * 0.02 * np.sqrt(5 - 4 * 0.524), rel=0.03)
    error = result.fields[KEY]
    assert np.interp(1e6, error.coordinates["frequency"], error.phase) == pytest.approx(0.05, abs=3e-3)
