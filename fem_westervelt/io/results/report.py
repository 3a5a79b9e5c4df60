"""report.html: a reconstruction on one page that needs no other file."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...inverse.result import Fit, FittedFunction, Reconstruction
from .svg_chart import Line, svg_chart

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0.2rem } h2 { margin-top: 2rem; border-bottom: 1px solid #d5dae3 } h3 { margin-bottom: 0 }
table { border-collapse: collapse }
td, th { padding: 0.2rem 1.2rem 0.2rem 0; text-align: left; overflow-wrap: anywhere }
td { border-top: 1px solid #e8ebf0; font-variant-numeric: tabular-nums } meter { width: 9rem }
.headline { font-size: 1.7rem; margin: 0.4rem 0 } .small td { font-size: 12px }
.warning { background: #fff4dc; border-left: 4px solid #d98e04; padding: 0.4rem 0.8rem }
svg { width: 100%; display: block; break-inside: avoid } svg text { font-size: 12px; fill: #465063 }
"""
_DATA, _MODEL, _BAND, _RESIDUAL = "#9aa3b2", "#1f63b8", "#b9d2f2", "#c0442e"


class _Markup(str):
    """Text that is HTML already. All other text is escaped."""


def with_deviation(value: float, std: float) -> str:
    """To the digit of the deviation's second."""
    if not (np.isfinite(value) and 0 < std < np.inf):
        return f"{value:.7g} ± {std:.2g}"
    last, size = int(np.floor(np.log10(std))) - 1, max(abs(value), std)
    power = 0 if 1e-3 <= size < 1e6 else 3 * int(np.floor(np.log10(size) / 3))
    pair = " ± ".join(f"{round(number, -last) / 10.0**power:.{max(power - last, 0)}f}" for number in (value, std))
    return f"({pair})e{power}" if power else pair


def report(result: Reconstruction, facts: dict[str, Any], versions: dict[str, str], inputs: dict[Path, str]) -> str:
    """`facts` are those of the summary, and `inputs` each file's checksum."""
    ending = "converged" if result.converged else "did not converge"
    parts = [
        _tag("h1", "Reconstruction of the nonlinearity"),
        _tag("p", _headline(result), "headline"),
        _tag("p", f"{result.method} {ending}: {result.reason.rstrip('.')}. Relative misfit {result.misfit:.3g}."),
        *(_tag("p", warning, "warning") for warning in facts["warnings"]),
        *_budget(result),
        *_parameters(result),
        _tag("h2", "f(p)" + ", with its 95 % band" * (result.lower is not None)),
        _nonlinearity(result),
        *(part for name, waveform in result.fields.items() for part in _waveform(name, waveform)),
        _tag("h2", "Fits"),
        *(part for name, fit in result.fits.items() for part in _fit(name, fit, result.noise.get(name))),
        _tag("h2", "Inputs"),
        _table(["File", "SHA-256"], inputs.items(), "small") if inputs else _tag("p", "Given from Python."),
        _tag("h2", "Computation"),
        _tag("p", _models(result)),
        _table(
            ["Shot", "Integrator", "Degree", "Unknowns", "Steps"],
            [
                (name, own.integrator or own.scheme, own.degree or "–", f"{own.dofs:,}", f"{own.steps:,}")
                for name, own in (result.shots or {"–": result.discretisation}).items()
            ],
        ),
        _tag("p", ", ".join(f"{name} {version}" for name, version in versions.items())),
    ]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
    return (
        f'<!DOCTYPE html>\n<html lang="en">{head}{_tag("title", _headline(result))}\n' + "\n".join(parts) + "</html>\n"
    )


def _tag(name: str, content: Any, style: str = "") -> _Markup:
    text = content if isinstance(content, _Markup) else escape(str(content))
    return _Markup(f"<{name}{f' class="{style}"' * bool(style)}>{text}</{name}>")


def _table(headings: Sequence[str], rows: Iterable[Sequence[Any]], style: str = "") -> _Markup:
    lines = [[_tag("th", cell) for cell in headings], *([_tag("td", cell) for cell in row] for row in rows)]
    return _tag("table", _Markup("".join(_tag("tr", _Markup("".join(line))) for line in lines)), style)


def _headline(result: Reconstruction) -> str:
    if "b_over_a" in result.scalars:
        return f"B/A = {with_deviation(result.scalars['b_over_a'], result.scalar_std['b_over_a'])}"
    if result.b_over_a_rejected is None:
        return "A free f"
    verdict = f"A plain B/A {'does not explain' if result.b_over_a_rejected else 'explains'} the data"
    if "mean_b_over_a" not in result.scalars:
        return verdict
    return (
        f"{verdict}; mean B/A = {with_deviation(result.scalars['mean_b_over_a'], result.scalar_std['mean_b_over_a'])}"
    )


def _budget(result: Reconstruction) -> list[str]:
    if not (total := sum(size**2 for size in result.budget.values())):
        return []
    rows = [
        (source, f"{size:.2g}", _Markup(f'<meter value="{size**2 / total:.4f}"></meter> {size**2 / total:.0%}'))
        for source, size in result.budget.items()
    ]
    note = "One standard deviation of B/A from each source. Their squares add up to that of the result."
    return [
        _tag("h2", "Uncertainty budget"),
        _tag("p", note),
        _table(["Source", "Adds", "Share of the variance"], rows),
    ]


def _parameters(result: Reconstruction) -> list[str]:
    rows = [
        (path, with_deviation(own["value"], own["std"]), f"± {own['prior_std']:.3g}")
        for path, own in result.parameters.items()
    ]
    return [_tag("h2", "The set-up, as fitted"), _table(["Quantity", "In SI units", "Prior"], rows)] if rows else []


def _nonlinearity(result: Reconstruction) -> str:
    lines = [Line(result.pressure, result.f, _MODEL)]
    if result.lower is not None and result.upper is not None:
        lines.insert(0, _band(result.pressure, result.lower, result.upper))
    return svg_chart(lines, ("pressure", "Pa"), ("f", ""), height=280)


def _band(abscissa: Array, lower: Array, upper: Array) -> Line:
    return Line(np.r_[abscissa, abscissa[::-1]], np.r_[lower, upper[::-1]], _BAND, filled=True)


def _waveform(name: str, waveform: FittedFunction) -> list[str]:
    time, value, half_width = waveform.coordinates["time"], waveform.value, 1.96 * waveform.shape_std
    lines = [_band(time, value - half_width, value + half_width), Line(time, value, _MODEL)]
    note = (
        f"The velocity of the face over its peak. The 95 % band of its shape is ± {np.median(half_width):.2g} on "
        "average. It leaves out a shift in time, which is as uncertain as the distances and the delays."
    )
    return [_tag("h2", name), _tag("p", note), svg_chart(lines, ("time", "s"), ("waveform", ""), height=240)]


def _models(result: Reconstruction) -> str:
    if result.model_difference is None or result.forward_model == "finite_element":
        return f"The fit used {'the one-way model' if result.forward_model == 'one_way' else 'finite elements'} alone."
    return (
        "The fit iterated on the one-way model, and was corrected by the finite elements below. "
        f"The two models differ by {result.model_difference:.2%} at the result."
    )


def _fit(name: str, fit: Fit, noise: float | None) -> list[str]:
    across, residual = ("time", "s") if fit.in_time else ("length", "m"), fit.data - fit.model
    said = f"Data in grey, model in blue, residual below: {np.sqrt(np.mean(residual**2)):.3g} Pa rms."
    said += f" Noise of a sample: {noise:.3g} Pa." if noise else ""
    said += f" Each datum is the mean of {fit.averaged:.0f} samples." * (fit.averaged > 1)
    both = [Line(fit.abscissa, fit.data, _DATA, width=3), Line(fit.abscissa, fit.model, _MODEL)]
    left = svg_chart([Line(fit.abscissa, residual, _RESIDUAL, width=0.8)], across, ("residual", "Pa"), height=140)
    return [_tag("h3", name), _tag("p", said), svg_chart(both, across, ("pressure", "Pa"), height=240), left]
