import pickle
from dataclasses import replace

import pytest
from pydantic import TypeAdapter
from support import ROOT

import fem_westervelt as fw
from fem_westervelt.cli import main
from fem_westervelt.io.instruments.calibration import Capacitance
from fem_westervelt.io.results.display import headline, result_rows
from fem_westervelt.physics.medium import Celsius, Density
from fem_westervelt.quantities import units
from fem_westervelt.quantities.prefixes import format_with_prefix
from fem_westervelt.quantities.uncertain import with_std_of

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def old_result():
    return fw.load_result(ROOT / "tests/stored/reconstruction_v1.npz")


def shown(result, stated, value, std):
    estimate = {"value": value, "std": std, "prior_mean": float(stated), "prior_std": stated.std}
    return result_rows(replace(result, parameters={"a.b": estimate}, units={"a.b": stated.unit}))[-1][1:]


@pytest.mark.parametrize(
    ("kind", "written", "value", "std", "fitted", "prior"),
    [
        (units.Length, "12.7 ± 0.3 mm", 0.011772, 3.1e-5, "11.77 ± 0.03 mm", None),
        (units.Length, "0.5 ± 0.01 inch", 0.0127, 2.54e-5, "0.5000 ± 0.0010 inch", None),
        (units.Length, "3 cm ± 1 mm", 0.0305, 5e-5, "3.050 ± 0.005 cm", "3 ± 0.1 cm"),
        (units.Pressure, "300 kPa ± 10 %", 312345, 4321, "312 ± 4 kPa", "300 ± 30 kPa"),
        (units.Pressure, "3 ± 1 bar", 312345, 4321, "3.12 ± 0.04 bar", None),
        (units.Speed, "1482.3 ± 0.5", 1482.41, 0.12, "1482.41 ± 0.12 m/s", "1482.3 ± 0.5 m/s"),
        (units.Frequency, "1 ± 0.1 Mcycles/s", 1.02e6, 5e3, "1.020 ± 0.005 Mcycles/s", None),
        (units.Angle, "0 ± 30 degrees", 0.7854, 0.01, "45.0 ± 0.6 degrees", None),
        (units.Attenuation, "0.5 ± 0.1 dB/cm", 6.9078, 0.05, "0.600 ± 0.004 dB/cm", None),
        (units.Gain, "20 ± 3 dB", 100, 1, "40.00 ± 0.09 dB", None),
        (units.Gain, "20 ± 3 dB", -1, 0.5, "-1.0 ± 0.5", None),
        (units.Sensitivity, "-266 ± 1 dB re 1 V/uPa", 1e-7, 1e-9, "-260.00 ± 0.09 dB re 1 V/uPa", None),
        (units.Sensitivity, "400 ± 200 nV/Pa", 5.191e-7, 4.8e-10, "519.1 ± 0.5 nV/Pa", None),
        (units.Number, "50 % ± 10 %", 0.52, 0.004, "52.0 ± 0.4 %", "50 ± 5 %"),
        (Celsius, "22 ± 0.5 °C", 21.73, 0.04, "21.73 ± 0.04 °C", None),
        (Celsius, "295 ± 1 K", 21.73, 0.04, "294.88 ± 0.04 K", None),
        (Celsius, "68 ± 2 °F", 25, 0.5, "77.0 ± 0.9 °F", None),
        (Density, "1 ± 0.01 g/cm^3", 998, 4, "0.998 ± 0.004 g/cm³", "1 ± 0.01 g/cm³"),
        (Capacitance, "30 ± 5 pF", 2.8e-11, 4e-12, "28 ± 4 pF", None),
    ],
)
def test_a_fitted_value_is_shown_in_the_unit_of_its_prior(old_result, kind, written, value, std, fitted, prior):
    stated = TypeAdapter(kind).validate_python(written)
    assert shown(old_result, stated, value, std) == (fitted, prior or written)


@pytest.mark.parametrize(
    ("value", "text"), [(3031.4, "3.031 kPa"), (0.999999, "1 Pa"), (-0.0, "0 Pa"), (-2.5e6, "-2.5 MPa")]
)
def test_a_figure_gets_the_prefix_of_its_rounded_value(value, text):
    assert format_with_prefix(value, "Pa") == text


def test_the_unit_survives_copies_and_stays_out_of_fingerprints():
    stated = TypeAdapter(units.Length).validate_python("12.5 ± 0.5 mm")
    assert pickle.loads(pickle.dumps(stated)).unit == with_std_of(stated, 0.01).unit == "mm"
    assert repr(stated) == "0.0125 ± 0.0005"


def test_results_from_before_units_were_kept_are_shown_in_si_units(old_result):
    estimate = {"value": 0.011772, "std": 3.1e-5, "prior_std": 3e-4}
    rows = result_rows(replace(old_result, parameters={"transducer.a.diameter": estimate}))
    assert rows[-1] == ("transducer.a.diameter", "0.01177 ± 0.00003", "± 0.0003")
    assert result_rows(fw.load_result(ROOT / "tests/stored/simulation_v1.npz"))[0] == ("Quantity", "Value")


def test_a_stated_b_over_a_has_one_row_with_its_prior(old_result):
    estimate = {"value": 5.472991, "std": 0.063, "prior_mean": 5.0, "prior_std": 1.0}
    scalars = {"scalars": {"b_over_a": 5.472991}, "scalar_std": {"b_over_a": 0.063}}
    rows = result_rows(replace(old_result, parameters={"medium.b_over_a": estimate}, **scalars))
    assert rows == [("Quantity", "Fitted", "Prior"), ("B/A", "5.47 ± 0.06", "5 ± 1")]


def test_the_headline_names_the_medium_and_gives_no_number_for_a_failed_fit(old_result):
    scalars = {"scalars": {"b_over_a": 9.86}, "scalar_std": {"b_over_a": 0.03}}
    result = replace(old_result, sought_medium="region.oil", **scalars)
    assert headline(result) == "B/A of region.oil = 9.86 ± 0.03"
    assert "9.86" not in headline(replace(result, converged=False))


def test_inspect_prints_units(capsys):
    assert main(["inspect", str(fw.example("scope") / "far.csv")]) == 0
    facts = dict(map(str.strip, line.split(":")) for line in capsys.readouterr().out.splitlines())
    assert (facts["start"], facts["interval"], facts["max"]) == ("18.5 µs", "10 ns", "799 mV")
