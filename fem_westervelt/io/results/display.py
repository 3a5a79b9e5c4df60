"""The numbers of a result as text for people: in the units that they wrote, with digits that suit the errors."""

import math
from collections.abc import Iterable

from ...inverse.result import Reconstruction
from ...quantities.prefixes import format_with_prefix
from ...quantities.units import express_in
from ...recorders.results import Simulation

_B_OVER_A_LABELS = {"b_over_a": "B/A", "mean_b_over_a": "mean B/A"}
# These numbers can be fitted without a ± from which to take their unit, as by `also_fit`.
_USUAL_UNITS = {"sound_speed": "m/s", "attenuation": "dB/cm", "delay": "ns"}
_TYPESET = {"degC": "°C", "degF": "°F", "^2": "²", "^3": "³", "*": " "}
_ONE_DIGIT_FROM = 2.95  # Rounding a deviation with smaller leading digits to one digit could change it by over a sixth.
_MAX_POINTS = 8  # The exposure is listed for at most this many points; summary.json has them all.


def result_rows(result: Simulation | Reconstruction) -> list[tuple[str, ...]]:
    """Return a table of what was fitted, or of a simulation's headline figures. The first row is its header."""
    if isinstance(result, Simulation):
        return [("Quantity", "Value"), *_simulation_rows(result)]
    return [("Quantity", "Fitted", "Prior"), *_fitted_rows(result), *_map_rows(result)]


def headline(result: Reconstruction) -> str:
    """Return the finding of a reconstruction in one line, such as "B/A = 5.47 ± 0.06"."""
    if not result.converged:
        return "The fit did not converge"
    scalars = {name: format_with_std(value, result.scalar_std[name]) for name, value in result.scalars.items()}
    if "b_over_a" in scalars:
        return f"B/A{_of_medium(result)} = {scalars['b_over_a']}"
    if result.maps and not result.fits_f:
        quantities = " and of ".join(dict.fromkeys(fitted.quantity for fitted in result.maps.values()))
        return f"{'A map' if len(result.maps) == 1 else 'Maps'} of {quantities}"
    if result.b_over_a_rejected is None:
        return "A free f" if result.fits_f else "The set-up, fitted with f as it was stated"
    mean = f"; mean B/A{_of_medium(result)} = {scalars['mean_b_over_a']}" if "mean_b_over_a" in scalars else ""
    return linearity_verdict(result) + mean


def linearity_verdict(result: Reconstruction) -> str:
    """Return whether a straight line explains the data. Only with a density is its slope a B/A."""
    subject = "A plain B/A" if "mean_b_over_a" in result.scalars else "A linear f"
    return f"{subject} {'does not explain' if result.b_over_a_rejected else 'explains'} the data"


def _of_medium(result: Reconstruction) -> str:
    return f" of {result.sought_medium}" if result.sought_medium else ""


def format_with_std(value: float, std: float) -> str:
    """Return "value ± std", rounded to the first digit of the deviation, or to its second if the first is 1 or 2."""
    if not (math.isfinite(value) and 0 < std < math.inf):
        return f"{value:.7g} ± {std:.2g}"
    last_digit = math.floor(math.log10(std / _ONE_DIGIT_FROM))
    magnitude = max(abs(value), std)
    exponent = 0 if 1e-3 <= magnitude < 1e6 else 3 * math.floor(math.log10(magnitude) / 3)
    decimals = max(exponent - last_digit, 0)
    pair = " ± ".join(f"{round(number, -last_digit) / 10.0**exponent:z.{decimals}f}" for number in (value, std))
    return f"({pair})e{exponent}" if exponent else pair


def _fitted_rows(result: Reconstruction) -> list[tuple[str, ...]]:
    """Return the row of B/A, and then one for each other number. Every other scalar is among `parameters` too."""
    rows: dict[str, tuple[str, ...]] = {
        path: (path, *_fitted_and_prior(estimate, result.units.get(path) or _usual_unit(path)))
        for path, estimate in sorted(result.parameters.items(), key=lambda item: item[0].startswith("shot."))
    }
    for name, label in _B_OVER_A_LABELS.items():
        if name in result.scalars:
            value = result.scalars[name]
            # A B/A that was stated with a ± is listed under its path as well, which is where its prior is.
            stated = [path for path in rows if path.endswith(".b_over_a") and result.parameters[path]["value"] == value]
            prior = rows.pop(stated[0])[-1] if stated else ""
            return [
                (label + _of_medium(result), format_with_std(value, result.scalar_std[name]), prior),
                *rows.values(),
            ]
    return list(rows.values())


def _map_rows(result: Reconstruction) -> list[tuple[str, ...]]:
    """Return a row for the mean of each map, and one for that of each of its regions."""
    rows: list[tuple[str, ...]] = []
    for name, fitted in result.maps.items():
        prior = _with_unit(f"{fitted.prior_mean:g} ± {fitted.prior_std:g}", fitted.unit)
        rows.append(
            (f"mean of {name}", _with_unit(format_with_std(*fitted.mean_over()), fitted.unit), f"{prior} at a point")
        )
        for region, mean in fitted.regions.items():
            rows.append(
                (f"{name} in {region}", _with_unit(format_with_std(mean["value"], mean["std"]), fitted.unit), "")
            )
    return rows


def _usual_unit(path: str) -> str:
    return _USUAL_UNITS.get(path.rpartition(".")[2], "")


def _fitted_and_prior(estimate: dict[str, float], unit: str) -> tuple[str, str]:
    value, std, fitted_unit = express_in(estimate["value"], estimate["std"], unit)
    mean, prior_std, prior_unit = express_in(estimate.get("prior_mean", estimate["value"]), estimate["prior_std"], unit)
    # A prior is shown as it was written, less the rounding of its conversions. Older results lack its mean.
    prior = f"± {float(f'{prior_std:.3g}'):g}"
    if "prior_mean" in estimate:
        prior = f"{round(mean, 6 - math.floor(math.log10(prior_std))):z.7g} {prior}"
    return _with_unit(format_with_std(value, std), fitted_unit), _with_unit(prior, prior_unit)


def _with_unit(numbers: str, unit: str) -> str:
    for plain, typeset in _TYPESET.items():
        unit = unit.replace("**", "^").replace(plain, typeset)
    return f"{numbers} {unit}".rstrip()


def _simulation_rows(result: Simulation) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    if result.error_estimate is not None:
        rows.append(("Estimated relative error of the records", f"{result.error_estimate:.2g}"))
    exposures = {f"hydrophone.{name}": exposure for name, exposure in result.exposure.items()}
    if focus := result.focus:
        widths = " × ".join("?" if width is None else format_with_prefix(width, "m", 3) for width in focus.widths)
        peak = format_with_prefix(focus.pressure, "Pa")
        rows.append(("Focus", f"{peak} at {_point(focus.position)}, -6 dB widths {widths}"))
        exposures |= {"the focus": focus.exposure} if focus.exposure else {}
    for name, exposure in list(exposures.items())[-_MAX_POINTS:]:
        figures = [
            f"p+ {format_with_prefix(exposure.peak_positive, 'Pa')}",
            f"p- {format_with_prefix(exposure.peak_negative, 'Pa')}",
        ]
        if exposure.mechanical_index is not None:
            if exposure.pulse_intensity_integral is not None:
                figures.append(f"pulse intensity integral {exposure.pulse_intensity_integral:.4g} J/m²")
            figures.append(f"mechanical index {exposure.mechanical_index:.3g}")
        rows.append((f"At {name}", ", ".join(figures)))
    for name, profile in result.scans.items():
        if profile.values:
            quantity = "harmonic_1" if "harmonic_1" in profile.values else "peak_positive"
            strongest = profile.values[quantity].argmax()
            peak, point = (
                format_with_prefix(profile.values[quantity][strongest], "Pa"),
                _point(profile.points[strongest]),
            )
            table = f"All {len(profile.points)} points are in {name}.csv."
            rows.append((f"Along {name}", f"{quantity} is greatest at {point}, with {peak}. {table}"))
    if result.fronts is not None and result.fronts.region is not None:
        rows.append(("Shock capturing", "acted between {} and {}".format(*map(_point, result.fronts.region))))
    return rows


def _point(coordinates: Iterable[float]) -> str:
    return f"({', '.join(f'{1e3 * x:z.2f}' for x in coordinates)}) mm"
