"""Line plots of results, as Matplotlib figures. They open no window and change no global state."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Array, arc_length, min_max_indices
from ..inverse.observations.fits import ScanFit
from ..inverse.result import Reconstruction
from ..io.results.display import headline
from ..physics.nonlinearity import Nonlinearity
from ..recorders import field_units
from ..recorders.results import Field, Simulation
from . import scans
from .outlines import mark_line
from .scales import label_axis, time_title

_MAX_TRACES = 10  # Only the first so many hydrophones of a simulation are drawn, as there are no more colours.
_SILENCE = 1e-3  # A trace below this part of the peak is a flat line in a picture.
_MAX_NAMED = 12  # The names of more hydrophones than this would cover a 1D field.
_MAX_FITS = 4  # So many fits have room beside each other.
_MAX_COLUMNS = 10_000  # Long lines are decimated to this many columns, which is more than any picture is wide.


def _figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(2 + 5 * columns, 1.6 + 2.6 * rows), layout="constrained", dpi=110)
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
    return figure, grid


def _spectra(signals: Array, size: int, step: float) -> tuple[Array, Array]:
    """Return the frequencies, and each row's spectrum in dB below the highest peak, to a little past -60 dB."""
    magnitudes = np.abs(np.fft.rfft(signals, size)) + 1e-300
    decibels = 20 * np.log10(magnitudes / magnitudes.max())
    count = 8 + int(1.3 * np.flatnonzero((decibels > -60).any(axis=0))[-1])
    return np.fft.rfftfreq(size, step)[:count], decibels[:, :count]


def nonlinearity(result: Reconstruction, truth: Nonlinearity | None) -> Figure:
    figure, ((axes,),) = _figure()
    pressure = result.pressure * label_axis(axes.set_xlabel, "pressure", "Pa", result.pressure)
    if result.lower is not None:
        axes.fill_between(pressure, result.lower, result.upper, color="C0", alpha=0.25, lw=0, label="95 % band")
    axes.plot(pressure, result.f, color="C0", lw=2.2, label="recovered", zorder=3)
    if truth is not None:
        label = f"truth (error {result.error(truth):.1e})"
        axes.plot(pressure, truth(result.pressure), "k--", lw=1.2, label=label, zorder=4)
    axes.margins(y=0.2)
    axes.set_ylim(axes.get_ylim())  # The limits are frozen here, so that a wild early iterate cannot set the scale.
    # The iterates of a straight line would only cover its band.
    earlier = result.iterates[: 0 if "b_over_a" in result.scalars else -1]
    for number, iterate in enumerate(earlier):
        colour = colormaps["Oranges"](0.35 + 0.5 * number / len(earlier))
        axes.plot(pressure, iterate, color=colour, lw=0.8, label="iterates" if number == len(earlier) // 2 else None)
    axes.set_title(f"{headline(result)} ({result.method})", fontsize=11, wrap=True)
    axes.set_ylabel("f(p)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def fits(result: Reconstruction) -> Figure:
    """Draw each sensor's data and model with their residual. Many traces are drawn small, so that all are shown."""
    single = {name: fit for name, fit in result.fits.items() if not isinstance(fit, ScanFit)}
    if len(single) == len(result.fits) <= _MAX_FITS:
        figure, grid = _figure(2, len(single), sharex="col", height_ratios=[2, 1])
        _draw_fits(result, list(single), grid)
        return figure

    def draw_row(names: list[str], figure: Any) -> None:
        _draw_fits(result, names, figure.subplots(2, len(names), squeeze=False, sharex="col", height_ratios=[2, 1]))

    sections = scans.fit_sections(result)
    if len(in_time := {name: fit for name, fit in single.items() if fit.in_time}) > _MAX_FITS:
        sections.append(scans.traces_section(in_time))
        single = {name: fit for name, fit in single.items() if not fit.in_time}
    sections += [(scans.SECTION_HEIGHT, partial(draw_row, list(names))) for names in itertools.batched(single, 2)]
    return scans.stacked(sections)


def _draw_fits(result: Reconstruction, names: list[str], grid: Any) -> None:
    for name, (upper, lower) in zip(names, grid.T, strict=True):
        fit = result.fits[name]
        quantity, unit = ("time", "s") if fit.in_time else ("length along the curve", "m")
        x = fit.abscissa * label_axis(lower.set_xlabel, quantity, unit, fit.abscissa)
        marker_size = 5 if len(x) < 200 else 1.5
        factor = label_axis(upper.set_ylabel, "pressure", "Pa", fit.data)
        upper.plot(x, factor * fit.data, ".", color="k", ms=marker_size, label="data")
        upper.plot(x, factor * fit.model, color="C0", lw=1, label="model")
        upper.set_title(name)
        residual = fit.data - fit.model
        factor = label_axis(lower.set_ylabel, "residual", "Pa", residual)
        lower.plot(x, factor * residual, ".", color="C3", ms=marker_size)
        if name in result.noise:
            noise = factor * result.noise[name] / np.sqrt(fit.averaged)
            lower.axhspan(-noise, noise, color="0.5", alpha=0.25, lw=0, label="± noise")
    entries = {
        text: handle for axes in grid.flat for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    grid[0, 0].figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)


def waveforms(result: Reconstruction) -> Figure:
    """Draw each fitted waveform with its 95 % band, beside its spectrum."""
    fitted = result.functions_of("time")
    figure, grid = _figure(len(fitted), 2, width_ratios=[2, 1])
    for (name, waveform), (left, right) in zip(fitted.items(), grid, strict=True):
        time, value, half_width = waveform.coordinates["time"], waveform.value, 1.96 * waveform.shape_std
        x = time * label_axis(left.set_xlabel, "time", "s", time)
        left.fill_between(x, value - half_width, value + half_width, color="C0", alpha=0.3, lw=0)
        left.plot(x, value, color="C0", lw=1, label="fitted, with the 95 % band of its shape")
        left.set(title=name, ylabel="face velocity / its peak")
        frequency, (spectrum,) = _spectra(value[None], 8 * len(value), time[1] - time[0])
        right.plot(frequency * label_axis(right.set_xlabel, "frequency", "Hz", frequency), spectrum, lw=1)
        right.set(ylabel="spectrum (dB)", ylim=(-80, 3))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def faces(result: Reconstruction) -> Figure:
    """Draw each profile across a fitted face with its 95 % band. A face has three, which share a row."""
    fitted = result.functions_of("r")
    figure, grid = _figure(len(fitted) // 3, 3)
    for (name, profile), axes in zip(fitted.items(), grid.flat, strict=True):
        r = profile.coordinates["r"] * label_axis(axes.set_xlabel, "r", "m", profile.coordinates["r"])
        axes.set(title=name, ylabel=profile.quantity)
        factor = label_axis(axes.set_ylabel, profile.quantity, profile.unit, profile.value) if profile.unit else 1
        value, half_width = factor * profile.value, 1.96 * factor * profile.std
        axes.fill_between(r, value - half_width, value + half_width, color="C0", alpha=0.3, lw=0)
        axes.plot(r, value, color="C0", lw=1.5)
    return figure


def responses(result: Reconstruction) -> Figure:
    """Draw the fitted error of each hydrophone's response, in magnitude and in phase, with its 95 % band."""
    fitted = result.functions_of("frequency")
    figure, grid = _figure(len(fitted), 2)
    for (name, error), (left, right) in zip(fitted.items(), grid, strict=True):
        assert error.phase is not None and error.phase_std is not None
        frequency = error.coordinates["frequency"]
        for axes, value, std in ((left, error.value, error.std), (right, *np.degrees([error.phase, error.phase_std]))):
            x = frequency * label_axis(axes.set_xlabel, "frequency", "Hz", frequency)
            axes.fill_between(x, value - 1.96 * std, value + 1.96 * std, color="C0", alpha=0.3, lw=0)
            axes.semilogx(x, value, color="C0", lw=1)
            axes.xaxis.set_major_formatter("{x:g}")
        left.set(title=name, ylabel="true over stated sensitivity")
        right.set(ylabel="true minus stated phase (degrees)")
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
    """Draw the hydrophones' traces above their spectra."""
    figure, ((upper,), (lower,)) = _figure(2)
    shown = dict(list(result.traces.items())[:_MAX_TRACES])
    time = result.time * label_axis(upper.set_xlabel, "time", "s", result.time)
    factor = label_axis(upper.set_ylabel, "pressure", "Pa", *shown.values())
    # A trace may stop abruptly, so its last tenth is tapered for the spectrum.
    taper = np.sin(np.pi / 2 * np.minimum(np.linspace(10, 0, len(time)), 1)) ** 2
    frequency, spectra = _spectra(np.array(list(shown.values())) * taper, 2 * len(time), result.discretisation.step)
    frequency = frequency * label_axis(lower.set_xlabel, "frequency", "Hz", frequency)
    for (name, trace), spectrum in zip(shown.items(), spectra, strict=True):
        drawn = min_max_indices(trace, _MAX_COLUMNS)
        upper.plot(time[drawn], factor * trace[drawn], lw=0.9, label=name.lstrip("_"))
        drawn = min_max_indices(spectrum, _MAX_COLUMNS)
        lower.plot(frequency[drawn], spectrum[drawn], lw=0.9)
    # A short pulse after a long flight would be a blot, so most of the silence before it is left out.
    envelope = np.abs(list(shown.values())).max(axis=0)
    arrival = time[np.argmax(envelope > _SILENCE * envelope.max())]
    if arrival > time[-1] / 2:
        upper.set_xlim(arrival - 0.1 * (time[-1] - arrival) - time[1], time[-1])
    lower.set(ylabel="spectrum (dB)", ylim=(-80, 3))
    which = None if len(shown) == len(result.traces) else f"The first {len(shown)} of {len(result.traces)} hydrophones"
    figure.legend(loc="outside upper center", ncols=5, frameon=False, title=which)
    return figure


def curves(result: Simulation) -> Figure:
    figure, ((axes,),) = _figure()
    lengths = [arc_length(curve.points) for curve in result.curves.values()]
    pressures = [curve.pressure for curve in result.curves.values()]
    per_metre = label_axis(axes.set_xlabel, "length along the curve", "m", *lengths)
    factor = label_axis(axes.set_ylabel, "final pressure", "Pa", *pressures)
    for name, length, pressure in zip(result.curves, lengths, pressures, strict=True):
        axes.plot(per_metre * length, factor * pressure, label=name.lstrip("_"))
    axes.legend()
    return figure


def line_field(result: Simulation, field: Field, snapshot: int | None = None) -> Figure:
    """Draw a 1D field with its maps of pressure, or one snapshot on the scale of all the snapshots."""
    figure, ((axes,),) = _figure()
    if snapshot is None:
        time = result.time[-1]
        shown = {
            name: row for name, row in scans.worth_drawing(field.values, result).items() if name not in field_units()
        }
        factor = label_axis(axes.set_ylabel, "pressure", "Pa", *shown.values())
    else:
        time = field.snapshot_times[snapshot]
        shown = {"pressure": field.snapshots[snapshot]}
        factor = label_axis(axes.set_ylabel, "pressure", "Pa", field.snapshots)
    order = np.argsort(field.points[:, 0])
    per_metre = label_axis(axes.set_xlabel, "x", "m", field.points)
    for name, values in shown.items():
        axes.plot(per_metre * field.points[order, 0], factor * values[order], lw=0.9, label=name.replace("_", " "))
    mark_line(axes, field, per_metre)
    for name, position in result.positions.items():
        x = per_metre * position[0]
        axes.plot(x, 1, "v", color="0.3", ms=5, clip_on=False, transform=axes.get_xaxis_transform())
        if len(result.positions) <= _MAX_NAMED:
            axes.annotate(name, (x, 1), (0, 6), ("data", "axes fraction"), "offset points", ha="center", fontsize=9)
    if snapshot is not None and field.snapshots.any():
        axes.set_ylim(np.array([-1.05, 1.05]) * factor * np.abs(field.snapshots).max())
    figure.suptitle(time_title(time, result.time[-1]))
    if len(shown) > 1:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
