"""Line plots, by Matplotlib. No window and no global state is touched."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Array, extremes, length_along
from ..inverse.result import Reconstruction
from ..physics.nonlinearity import Nonlinearity
from ..recorders.results import POWER_UNITS, Field, Simulation
from .scales import scaled

_MOST_SENSORS = 12
_COLUMNS = 10_000  # more than any picture is wide


def _figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(2 + 5 * columns, 1.6 + 2.6 * rows), layout="constrained", dpi=110)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for one in axes.flat:
        one.grid(alpha=0.25)
    return figure, axes


def _axis(set_label: Any, quantity: str, unit: str, *arrays: Array) -> float:
    factor, label = scaled(max(float(np.abs(array).max()) for array in arrays), quantity, unit)
    set_label(label)
    return factor


def nonlinearity(result: Reconstruction, truth: Nonlinearity | None) -> Figure:
    figure, ((axes,),) = _figure()
    pressure = result.pressure * _axis(axes.set_xlabel, "pressure", "Pa", result.pressure)
    if result.lower is not None:
        axes.fill_between(pressure, result.lower, result.upper, color="C0", alpha=0.25, lw=0, label="95 % band")
    axes.plot(pressure, result.f, color="C0", lw=2.2, label="recovered", zorder=3)
    if truth is not None:
        axes.plot(
            pressure,
            truth(result.pressure),
            "k--",
            lw=1.2,
            label=f"truth (error {result.error(truth):.1e})",
            zorder=4,
        )
    axes.margins(y=0.2)
    axes.set_ylim(axes.get_ylim())  # a wild early iterate must not set the scale
    earlier = result.iterates[:-1]
    for number, iterate in enumerate(earlier):
        colour = colormaps["Oranges"](0.35 + 0.5 * number / len(earlier))
        axes.plot(pressure, iterate, color=colour, lw=0.8, label="iterates" if number == len(earlier) // 2 else None)
    scalars = [f"{name} = {value:.7g} ± {result.scalar_std[name]:.2g}" for name, value in result.scalars.items()]
    axes.set_title(
        ", ".join([result.method + ("" if result.converged else " (not converged)"), *scalars]),
        fontsize=10,
        wrap=True,
    )
    axes.set_ylabel("f(p)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def fit(result: Reconstruction) -> Figure:
    shown = list(result.fits.items())[:4]
    figure, axes = _figure(2, len(shown), sharex="col", height_ratios=[2, 1])
    for (name, one), (upper, lower) in zip(shown, axes.T, strict=True):
        x = one.abscissa * _axis(
            lower.set_xlabel,
            *(("time", "s") if one.in_time else ("length along the curve", "m")),
            one.abscissa,
        )
        factor, size = _axis(upper.set_ylabel, "pressure", "Pa", one.data), 5 if len(x) < 200 else 1.5
        upper.plot(x, factor * one.data, ".", color="k", ms=size, label="data")
        upper.plot(x, factor * one.model, color="C0", lw=1, label="model")
        upper.set_title(name if len(shown) == len(result.fits) else f"{name} (one of {len(result.fits)})")
        upper.legend(loc="upper right" if abs(one.data[-1]) < abs(one.data).max() / 2 else "upper left")
        factor = _axis(lower.set_ylabel, "residual", "Pa", one.data - one.model)
        lower.plot(x, factor * (one.data - one.model), ".", color="C3", ms=size)
        if name in result.noise:
            lower.axhspan(
                *np.array([-factor, factor]) * result.noise[name] / np.sqrt(one.averaged),
                color="0.5",
                alpha=0.25,
                lw=0,
                label="± noise",
            )
            lower.legend(loc="upper right")
    return figure


def waveforms(result: Reconstruction) -> Figure:
    """Each fitted waveform with its 95 % band, beside its spectrum."""
    figure, axes = _figure(len(result.fields), 2, width_ratios=[2, 1])
    for (name, waveform), (left, right) in zip(result.fields.items(), axes, strict=True):
        time, value, half_width = waveform.coordinates["time"], waveform.value, 1.96 * waveform.shape_std
        x = time * _axis(left.set_xlabel, "time", "s", time)
        left.fill_between(x, value - half_width, value + half_width, color="C0", alpha=0.3, lw=0)
        left.plot(x, value, color="C0", lw=1, label="fitted, with the 95 % band of its shape")
        left.plot(x, 10 * half_width, color="C3", lw=0.8, label="ten times the band's half width")
        left.set(title=name, ylabel="face velocity over its peak")
        spectrum = np.abs(np.fft.rfft(value, 8 * len(value))) + 1e-300
        decibels, frequency = (
            20 * np.log10(spectrum / spectrum.max()),
            np.fft.rfftfreq(8 * len(value), time[1] - time[0]),
        )
        count = 8 + int(1.3 * np.flatnonzero(decibels > -60)[-1])
        right.plot(
            frequency[:count] * _axis(right.set_xlabel, "frequency", "Hz", frequency[:count]), decibels[:count], lw=1
        )
        right.set(ylabel="spectrum (dB)", ylim=(-80, 3))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def convergence(result: Reconstruction, truth: Nonlinearity | None) -> Figure:
    figure, ((axes,),) = _figure()
    axes.semilogy(np.maximum(result.history, 1e-17), "o-", label="misfit of the data")
    if truth is not None:
        axes.semilogy([result.error(truth, number) for number in range(len(result.history))], "s-", label="error of f")
    axes.set(xlabel="iteration", ylabel="relative size", title=result.method)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure


def traces(result: Simulation) -> Figure:
    figure, ((upper,), (lower,)) = _figure(2)
    shown = dict(list(result.traces.items())[:_MOST_SENSORS])
    time = result.time * _axis(upper.set_xlabel, "time", "s", result.time)
    factor = _axis(upper.set_ylabel, "pressure", "Pa", *shown.values())
    fade = np.sin(np.pi / 2 * np.minimum(np.linspace(10, 0, len(time)), 1)) ** 2  # a trace may stop abruptly
    spectra = np.abs(np.fft.rfft(np.array(list(shown.values())) * fade, 2 * len(time))) + 1e-300
    decibels, frequency = (
        20 * np.log10(spectra / spectra.max()),
        np.fft.rfftfreq(2 * len(time), result.discretisation.step),
    )
    count = min(len(frequency), 8 + int(1.3 * np.flatnonzero((decibels > -60).any(axis=0))[-1]))
    per_hertz = _axis(lower.set_xlabel, "frequency", "Hz", frequency[:count])
    for (name, trace), level in zip(shown.items(), decibels, strict=True):
        drawn = extremes(trace, _COLUMNS)
        upper.plot(time[drawn], factor * trace[drawn], lw=0.9, label=name.lstrip("_"))
        drawn = extremes(level[:count], _COLUMNS)
        lower.plot(per_hertz * frequency[drawn], level[drawn], lw=0.9)
    lower.set(ylabel="spectrum (dB)", ylim=(-80, 3))
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure


def curves(result: Simulation) -> Figure:
    figure, ((axes,),) = _figure()
    lengths = [length_along(curve.points) for curve in result.curves.values()]
    per_metre = _axis(axes.set_xlabel, "length along the curve", "m", *lengths)
    factor = _axis(axes.set_ylabel, "final pressure", "Pa", *(curve.pressure for curve in result.curves.values()))
    for (name, curve), length in zip(result.curves.items(), lengths, strict=True):
        axes.plot(per_metre * length, factor * curve.pressure, label=name.lstrip("_"))
    axes.legend()
    return figure


def line_field(result: Simulation, field: Field, snapshot: int | None = None) -> Figure:
    """A 1D field with its maps, or one snapshot of it."""
    figure, ((axes,),) = _figure()
    order = np.argsort(field.points[:, 0])
    pressures = {name: values for name, values in field.values.items() if name not in POWER_UNITS}
    shown = pressures if snapshot is None else {"pressure": field.snapshots[snapshot]}
    per_metre = _axis(axes.set_xlabel, "x", "m", field.points)
    factor = _axis(axes.set_ylabel, "pressure", "Pa", *(shown.values() if snapshot is None else [field.snapshots]))
    for name, values in shown.items():
        axes.plot(per_metre * field.points[order, 0], factor * values[order], lw=0.9, label=name.replace("_", " "))
    for name, position in result.positions.items():
        axes.axvline(per_metre * position[0], color="0.4", ls=":", lw=1)
        axes.annotate(
            name, (per_metre * position[0], 0.02), xycoords=("data", "axes fraction"), rotation=90, ha="right"
        )
    if snapshot is not None and field.snapshots.any():
        axes.set_ylim(np.array([-1.05, 1.05]) * factor * np.abs(field.snapshots).max())
    per_second, label = scaled(result.time[-1], "t", "s")
    axes.set_title(
        f"{label} = {per_second * (result.time[-1] if snapshot is None else field.snapshot_times[snapshot]):.4g}"
    )
    if len(shown) > 1:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
