"""The file report.html, which shows a reconstruction on one self-contained page."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, rms
from ...inverse.observations.fits import ScanFit, rms_along_scan, scans_of_traces, shown_traces, trace_label
from ...inverse.result import Fit, FittedFunction, FittedMap, Reconstruction
from ...quantities.prefixes import format_with_prefix
from ...quantities.scan_layout import coordinate_along
from .display import headline, result_rows
from .map_sections import UNSEEN, sections, value_range
from .svg_chart import Line, svg_chart, svg_image

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0.2rem } h2 { margin-top: 2rem; border-bottom: 1px solid #d5dae3 } h3 { margin-bottom: 0 }
table { border-collapse: collapse }
td, th { padding: 0.2rem 1.2rem 0.2rem 0; text-align: left; overflow-wrap: anywhere }
td { border-top: 1px solid #e8ebf0; font-variant-numeric: tabular-nums } meter { width: 9rem }
.headline { font-size: 1.7rem; margin: 0.4rem 0 } .small td { font-size: 12px }
.warning { background: #fff4dc; border-left: 4px solid #d98e04; padding: 0.4rem 0.8rem }
.traces { display: grid; grid-template-columns: 1fr 1fr } .traces p { margin: 0.4rem 0 0; font-size: 13px }
svg { width: 100%; display: block; break-inside: avoid } svg text { font-size: 12px; fill: #465063 }
"""
_GREY, _BLUE, _LIGHT_BLUE, _RED = "#9aa3b2", "#1f63b8", "#b9d2f2", "#c0442e"
_NOT_CONVERGED = (
    "This page shows the last iterate, which is no measurement. Its error bars do not hold, and what the warnings "
    "below see in the residual may only be the unfinished fit."
)


class _Markup(str):
    """Text that is HTML already. All other text is escaped."""


def html_report(result: Reconstruction, warnings: list[str], versions: dict[str, str], inputs: dict[Path, str]) -> str:
    """Return the whole page. `inputs` holds the SHA-256 of each file that the case read."""
    outcome = f"The method {result.method} {'converged' if result.converged else 'did not converge'}"
    parts = [
        _tag("h1", "Reconstruction of the nonlinearity"),
        _tag("p", headline(result), "headline"),
        _tag("p", f"{outcome}: {result.reason.rstrip('.')}. The relative misfit is {result.misfit:.3g}."),
        *([] if result.converged else [_tag("p", _NOT_CONVERGED, "warning")]),
        *(_tag("p", warning, "warning") for warning in warnings),
        *(_tag("p", assumption) for assumption in result.assumptions),
        *_parameters_section(result),
        *(part for name, fitted in result.maps.items() for part in _map_section(name, fitted)),
        *_budget_section(result),
        *(_nonlinearity_section(result) if result.fits_f else []),
        *(part for name, waveform in result.functions_of("time").items() for part in _waveform_section(name, waveform)),
        *(part for name, profile in result.functions_of("r").items() for part in _face_section(name, profile)),
        *(part for name, error in result.functions_of("frequency").items() for part in _response_section(name, error)),
        _tag("h2", "Fits"),
        *_fits_sections(result),
        _tag("h2", "Inputs"),
        _table(["File", "SHA-256"], inputs.items(), "small") if inputs else _tag("p", "Given from Python."),
        *_computation_section(result),
        _tag("p", ", ".join(f"{name} {version}" for name, version in versions.items())),
    ]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
    title, body = _tag("title", headline(result)), "\n".join(parts)
    return f'<!DOCTYPE html>\n<html lang="en">{head}{title}\n{body}</html>\n'


def _tag(name: str, content: Any, css_class: str = "") -> _Markup:
    text = content if isinstance(content, _Markup) else escape(str(content))
    attributes = f' class="{css_class}"' if css_class else ""
    return _Markup(f"<{name}{attributes}>{text}</{name}>")


def _table(headings: Sequence[str], rows: Iterable[Sequence[Any]], css_class: str = "") -> _Markup:
    lines = [[_tag("th", cell) for cell in headings], *([_tag("td", cell) for cell in row] for row in rows)]
    return _tag("table", _Markup("".join(_tag("tr", _Markup("".join(line))) for line in lines)), css_class)


def _budget_section(result: Reconstruction) -> list[str]:
    variance = sum(std**2 for std in result.budget.values())
    if not variance:
        return []
    rows = [
        (source, f"{std:.2g}", _Markup(f'<meter value="{std**2 / variance:.4f}"></meter> {std**2 / variance:.0%}'))
        for source, std in result.budget.items()
    ]
    return [
        _tag("h2", "Uncertainty budget"),
        _tag(
            "p",
            f"One standard deviation of {result.budget_subject} from each source. Their squares add up to the variance "
            "of the result.",
        ),
        _table(["Source", "Adds", "Share of the variance"], rows),
    ]


def _parameters_section(result: Reconstruction) -> list[str]:
    header, *rows = result_rows(result)
    caption = "Each ± is one standard deviation. The prior is what the fit took as known before it saw the data."
    return [_tag("h2", "What was fitted"), _tag("p", caption), _table(header, rows)] if rows else []


def _nonlinearity_section(result: Reconstruction) -> list[str]:
    heading, lines = "f(p)", [Line(result.pressure, result.f, _BLUE)]
    if result.lower is not None and result.upper is not None:
        heading += ", with its 95 % band"
        lines.insert(0, _band(result.pressure, result.lower, result.upper))
    return [_tag("h2", heading), svg_chart(lines, ("pressure", "Pa"), ("f", ""), height=280)]


def _map_section(name: str, fitted: FittedMap) -> list[str]:
    unit = f" {fitted.unit}".rstrip()
    prior = (
        f"The data chose a correlation length of {format_with_prefix(fitted.correlation_length, 'm', 2)} and a "
        f"strength of {fitted.strength:.2g}{unit}"
        + (", and the edges were found from there." if fitted.prior == "edges" else " for the prior.")
    )
    unseen = np.mean(fitted.coverage[fitted.is_fitted] < UNSEEN)
    caption = (
        f"{fitted.is_fitted.sum():,} pixels of {format_with_prefix(fitted.pixel_size, 'm', 2)}, with a median "
        f"deviation of {np.median(fitted.std[fitted.is_fitted]):.2g}{unit}. {prior}"
    )
    if unseen:
        caption += f" The data say little of {unseen:.0%} of it, where it stays near its prior."
    parts: list[str] = [_tag("h2", name), _tag("p", caption)]
    if len(fitted.shape) == 1:
        x, value, half_width = fitted.coordinates["x"], fitted.value, 1.96 * fitted.std
        lines = [_band(x, value - half_width, value + half_width), Line(x, value, _BLUE)]
        return [*parts, svg_chart(lines, ("x", "m"), (f"{fitted.quantity}{unit}, with its 95 % band", ""), height=280)]
    for section in sections(fitted):
        title = ", ".join(filter(None, [f"{fitted.quantity}{unit and ' in' + unit}", section.place]))
        panels = (
            (
                title + "; grey where unseen" * section.is_unseen.any().item(),
                section.value,
                section.is_unseen,
                value_range(fitted),
            ),
            ("Its standard deviation", section.std, np.zeros_like(section.is_unseen), (0, fitted.std.max())),
        )
        cells = [
            _tag("div", _Markup(_tag("p", label) + svg_image(values, is_greyed, section.axes, limits)))
            for label, values, is_greyed, limits in panels
        ]
        parts.append(_tag("div", _Markup("".join(cells)), "traces"))
    return parts


def _band(abscissa: Array, lower: Array, upper: Array) -> Line:
    return Line(np.r_[abscissa, abscissa[::-1]], np.r_[lower, upper[::-1]], _LIGHT_BLUE, filled=True)


def _waveform_section(name: str, waveform: FittedFunction) -> list[str]:
    time, value, half_width = waveform.coordinates["time"], waveform.value, 1.96 * waveform.shape_std
    lines = [_band(time, value - half_width, value + half_width), Line(time, value, _BLUE)]
    caption = (
        f"The velocity of the face, divided by its peak. The 95 % band of its shape is ± {np.median(half_width):.2g} "
        "on average. It leaves out a shift in time, which is as uncertain as the distances and the delays."
    )
    return [_tag("h2", name), _tag("p", caption), svg_chart(lines, ("time", "s"), ("waveform", ""), height=240)]


def _fits_sections(result: Reconstruction) -> list[str]:
    parts = []
    for name, fit in result.fits.items():
        if not (isinstance(fit, ScanFit) and fit.in_time):
            parts += _fit_section(name, fit, result.noise.get(name))
    scans = scans_of_traces(result.fits)
    for name, traces in scans.items():
        parts += _scan_of_traces_section(name, traces, len(scans))
    return parts


def _face_section(name: str, profile: FittedFunction) -> list[str]:
    r, half_width = profile.coordinates["r"], 1.96 * profile.std
    lines = [_band(r, profile.value - half_width, profile.value + half_width), Line(r, profile.value, _BLUE)]
    caption = "The fitted profile across the transducer's face, with its 95 % band."
    return [
        _tag("h2", name),
        _tag("p", caption),
        svg_chart(lines, ("r", "m"), (profile.quantity, profile.unit), height=200),
    ]


def _response_section(name: str, error: FittedFunction) -> list[str]:
    assert error.phase is not None and error.phase_std is not None
    caption = (
        "The hydrophone's true response against the stated one, with its 95 % band. Where the data say nothing, the "
        "band is the stated uncertainty."
    )
    parts: list[str] = [_tag("h2", name), _tag("p", caption)]
    for label, value, std in (
        ("ratio of the sensitivities", error.value, error.std),
        ("difference of the phases in degrees", np.degrees(error.phase), np.degrees(error.phase_std)),
    ):
        frequency = error.coordinates["frequency"]
        lines = [_band(frequency, value - 1.96 * std, value + 1.96 * std), Line(frequency, value, _BLUE)]
        parts.append(svg_chart(lines, ("frequency", "Hz"), (label, ""), height=240))
    return parts


def _fit_section(name: str, fit: Fit, noise: float | None) -> list[str]:
    residual, unit = fit.data - fit.model, fit.unit if isinstance(fit, ScanFit) else "Pa"
    caption = f"Data in grey, model in blue, residual below: {format_with_prefix(rms(residual), unit, 3)} rms."
    if noise:
        caption += f" Noise of a sample: {format_with_prefix(noise, unit, 3)}."
    if fit.averaged > 1:
        caption += f" Each datum is the mean of {fit.averaged:.0f} samples."
    return [_tag("h3", name), _tag("p", caption), *_fit_charts(fit, residual)]


def _fit_charts(fit: Fit, residual: Array) -> list[str]:
    x_axis, y_axis = ("time", "s") if fit.in_time else ("length", "m"), ("pressure", "Pa")
    if isinstance(fit, ScanFit):
        x_axis, y_axis = (coordinate_along(fit.points)[0], "m"), (fit.quantity.replace("_", " "), fit.unit)
    order = np.argsort(fit.abscissa, kind="stable")
    x = fit.abscissa[order]
    return [
        svg_chart([Line(x, fit.data[order], _GREY, width=3), Line(x, fit.model[order], _BLUE)], x_axis, y_axis, 240),
        svg_chart([Line(x, residual[order], _RED, width=0.8)], x_axis, ("residual", y_axis[1]), height=140),
    ]


def _scan_of_traces_section(name: str, traces: dict[str, ScanFit], scan_count: int) -> list[str]:
    """Show the rms along the scan, and then a small chart of each trace."""
    shown, cells = shown_traces(traces, scan_count), []
    for point, fit in shown.items():
        styles = (fit.data, _GREY, 2.5), (fit.model, _BLUE, 0.9), (fit.data - fit.model, _RED, 0.7)
        lines = [Line(fit.abscissa, *style) for style in styles]
        chart = svg_chart(lines, ("time", "s"), ("p", "Pa"), height=150, columns=2)
        cells.append(_tag("div", _Markup(_tag("p", trace_label(point, fit)) + chart)))
    which = "each trace" if len(shown) == len(traces) else f"the {len(shown)} traces with the largest residuals"
    caption = (
        f"A scan of {len(traces)} traces. Data in grey, model in blue, residual in red: first their rms at each point, "
        f"and then {which}, with the coordinates and the relative misfit."
    )
    grid = _tag("div", _Markup("".join(cells)), "traces")
    return [_tag("h3", name), _tag("p", caption), *_fit_charts(*rms_along_scan(traces)), grid]


def _computation_section(result: Reconstruction) -> list[str]:
    if result.model_difference is None or result.forward_model == "finite_element":
        model = "the one-way model" if result.forward_model == "one_way" else "finite elements"
        caption = f"The fit used {model} alone."
    else:
        caption = (
            "The fit iterated on the one-way model, and was corrected by the finite elements below. "
            f"The two models differ by {result.model_difference:.2%} at the result."
        )
    rows = [
        (shot, used.integrator or used.scheme, used.degree or "–", f"{used.dofs:,}", f"{used.steps:,}")
        for shot, used in (result.shots or {"–": result.discretisation}).items()
    ]
    table = _table(["Shot", "Integrator", "Degree", "Unknowns", "Steps"], rows)
    return [_tag("h2", "Computation"), _tag("p", caption), table]
