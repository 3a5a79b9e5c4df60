"""Choosing the grids of the one-way model, by refining each of their axes until the records stop changing."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...arrays import Array
from ...errors import ComputationError
from ...physics.nonlinearity import Nonlinearity, pieces_of, slope_of
from ..protocol import NotApplicable
from .marching import Stage
from .solver import Beam, Grid
from .window import PASS_BAND

REFINEMENT = 1.4
_SHARE_OF_AN_AXIS = 0.3  # of the accuracy; the errors of the five axes are nearly independent
_FAINT = 0.01  # a record weaker than this part of the strongest has its error judged against that
_MOST_HARMONICS = 96  # `Beam` samples the drive finely enough for one refinement beyond this
_SHOCK_HARMONICS, _SHOCK_ERROR = 20, 0.05  # a wave that is still so wrong with so many harmonics holds a shock
_MOST_VALUES = 4e6  # modes times frequencies, which take about 1 GB
_STRONG_HARMONICS = 0.4  # the part of the band whose waves from the rim still show in a record
_MOST_STEPS = 2000
_SINGLE_ACCURACY = 1e-3  # the finest that single precision is trusted with, since the window magnifies rounding
_STABLE_PHASE = 1.5  # radians by which f may advance the highest frequency in a step; the rule's limit is 2.8
_SAMPLES_PER_HARMONIC = 5  # in each period of a record, so that it can be interpolated


@dataclass(frozen=True)
class Resolution:
    """Attributes:
    distortion: None if every medium is linear.
    error: The estimated relative L2 error of the worst record.
    """

    linear: Grid
    distortion: Grid | None
    error: float

    @property
    def harmonics(self) -> float:
        return max(self.linear.harmonics, self.distortion.harmonics if self.distortion else 0)

    @property
    def samples_per_period(self) -> int:
        return _samples_per_period(self.harmonics)

    def refined(self) -> "Resolution":
        def finer(grid: Grid) -> Grid:
            return functools.reduce(_refined, _axes(grid), grid)

        return Resolution(finer(self.linear), finer(self.distortion) if self.distortion else None, self.error)


def choose_resolution(
    beam: Beam, functions: Sequence[Nonlinearity], accuracy: float, least_harmonics: float, always_marches: bool
) -> tuple[Resolution, Array]:
    """Return the coarsest grids that meet an accuracy, and the spectra that they give at the hydrophones.

    Args:
        least_harmonics: The band that must pass unfiltered, whatever the present drive holds.
        always_marches: Plan the distortion even if `functions` are linear, as a fit of f needs.
    """
    geometry, tolerance = beam.geometry, _SHARE_OF_AN_AXIS * accuracy
    signal = beam.signal
    drive, band_above = beam.window.transform(signal), _band_of(beam, signal)
    harmonics = min(max(band_above(tolerance), least_harmonics) / PASS_BAND, _MOST_HARMONICS)
    strong_band = band_above(max(0.1, tolerance))

    @functools.cache
    def linear_part(grid: Grid) -> Array:
        return beam.linear_transfer(geometry, beam.receivers, grid) * beam.filtered(drive, grid)

    first = Grid(harmonics, beam.first_wavenumber(band_above(10 * tolerance)))
    linear, errors = _converged(beam, linear_part, first, tolerance, None)
    if not always_marches and all(slope_of(functions[layer.index]) == 0 for layer in geometry.layers):
        return Resolution(linear, None, math.hypot(*errors)), linear_part(linear)

    strongest_f: dict[Grid, float] = {}

    @functools.cache
    def distortion(grid: Grid) -> Array:
        def note(stage: Stage) -> None:
            strongest_f[grid] = max(strongest_f.get(grid, 0.0), np.abs(stage.f[:, : marcher.valid_times]).max())

        marcher = beam.marcher(geometry, beam.receivers, grid, linear)
        marcher = marcher.in_single_precision() if accuracy >= _SINGLE_ACCURACY and beam.suits_single else marcher
        return marcher.solve(beam.filtered(drive, linear), functions, note)

    phase = _nonlinear_phase(beam, functions)
    first = _first_distortion_grid(beam, max(strong_band, least_harmonics / 2), phase, accuracy)
    grid, more = _converged(beam, distortion, first, tolerance, linear_part(linear), phase)
    # The backward wave is kept only to first order in f, which leaves f/4 of the distortion.
    total = add_spectra([linear_part(linear), distortion(grid)])
    of_one_way = strongest_f[grid] / 4 * _relative_size(beam, distortion(grid), total)
    return Resolution(linear, grid, math.hypot(*errors, *more, of_one_way)), total


def _band_of(beam: Beam, signal: Array) -> Callable[[float], float]:
    """Return a function that gives the multiple of the carrier above which a given part of a signal's norm lies."""
    window = beam.window
    power = np.abs(fft.rfft(signal * window.fade(window.times(len(signal))) / (np.abs(signal).max() or 1))) ** 2
    above = np.sqrt(np.cumsum(power[::-1])[::-1] / (power.sum() or 1))
    return lambda tail: max(1.0, np.count_nonzero(above > tail) / window.periods)


def _nonlinear_phase(beam: Beam, functions: Sequence[Nonlinearity]) -> float:
    """Return roughly by how many radians f advances the carrier's crests. A plane wave forms a shock at 1."""
    depths = np.linspace(0, beam.depth, 33)
    pressures = np.outer(beam.peak * beam.gain(depths), [-1, -0.5, 0.5, 1])
    rates = np.zeros(len(depths))
    for layer in beam.geometry.layers:
        inside = (layer.start <= depths) & (depths <= layer.end)
        f = pieces_of(functions[layer.index])(pressures[inside].ravel()).reshape(-1, 4) - layer.f_at_rest
        rates[inside] = np.abs(np.nan_to_num(f)).max(axis=1, initial=0) * layer.slowness / 2
    return float(min(2 * np.pi / beam.window.period * rates.mean() * beam.depth, 3))


def _first_distortion_grid(beam: Beam, drive_band: float, phase: float, accuracy: float) -> Grid:
    """Guess a grid, so that few refinements are needed. Each harmonic is about `phase` / 2 times the one before."""
    harmonics = (1 + math.log(accuracy) / math.log(np.clip(phase / 2, 1e-3, 0.3))) / PASS_BAND
    harmonics = min(max(harmonics, 2.5 * drive_band), _MOST_HARMONICS)
    steps = 2 if beam.geometry.is_plane_wave else 1.4 * accuracy**-0.25
    return Grid(harmonics, beam.first_wavenumber(_STRONG_HARMONICS * harmonics, beam.depth), math.ceil(steps))


def _converged(
    beam: Beam, solve: Callable[[Grid], Array], grid: Grid, tolerance: float, rest: Array | None, phase: float = 0.0
) -> tuple[Grid, list[float]]:
    """Refine a grid until refining no axis changes the records by more than a tolerance. Return those changes too.

    Args:
        rest: The spectra of the other part of the field, which count in the size of the records.
        phase: See `_nonlinear_phase`. It sets the steps that each band needs in order to be stable.
    """

    def stable(grid: Grid) -> Grid:
        return replace(grid, steps=max(grid.steps, math.ceil(grid.harmonics * phase / _STABLE_PHASE)))

    def change(coarse: Grid, fine: Grid) -> float:
        if len(beam.modes(fine)) * beam.window.frequency_count(fine.harmonics) > _MOST_VALUES:
            raise NotApplicable("the beam and its records are too many wavelengths long for its memory")
        try:
            before, after = solve(coarse), solve(fine)
        except ComputationError:
            return np.inf
        return _relative_size(
            beam, add_spectra([after, -before]), after if rest is None else add_spectra([after, rest])
        )

    while True:
        grid = stable(grid)
        errors = {axis: change(grid, stable(_refined(grid, axis))) for axis in _axes(grid)}
        coarse = [axis for axis, error in errors.items() if error > tolerance]
        exhausted = "harmonics" in coarse and REFINEMENT * grid.harmonics > _MOST_HARMONICS
        shocked = grid.harmonics > _SHOCK_HARMONICS and errors["harmonics"] > _SHOCK_ERROR
        if grid.steps and (exhausted or shocked or grid.steps > _MOST_STEPS):
            raise NotApplicable("the wave forms a shock, or has more harmonics than it can carry")
        if exhausted:  # The drive is not smooth, and the error estimate will show that.
            coarse.remove("harmonics")
        if not coarse:
            return grid, list(errors.values())
        grid = functools.reduce(_refined, coarse, grid)


def _axes(grid: Grid) -> list[str]:
    return [axis for axis in ("harmonics", "wavenumber", "steps") if getattr(grid, axis)]


def _refined(grid: Grid, axis: str) -> Grid:
    value = REFINEMENT * getattr(grid, axis)
    return replace(grid, **{axis: math.ceil(value) if axis == "steps" else value})


def _samples_per_period(harmonics: float) -> int:
    return fft.next_fast_len(max(16, math.ceil(_SAMPLES_PER_HARMONIC * harmonics)), real=True)


def add_spectra(spectra: Sequence[Array]) -> Array:
    """Add spectra that reach to different frequencies."""
    total = np.zeros((*spectra[0].shape[:-1], max(part.shape[-1] for part in spectra)), dtype=complex)
    for part in spectra:
        total[..., : part.shape[-1]] += part
    return total


def _relative_size(beam: Beam, part: Array, whole: Array) -> float:
    """Return the largest ratio of the norms that two spectra have within a hydrophone's record."""
    window = beam.window
    times = window.times(fft.next_fast_len(2 * max(part.shape[-1], whole.shape[-1]) + 2, real=True))
    wanted = times <= np.array(beam.last_times)[:, None] + window.lead
    norms, sizes = (
        np.linalg.norm(fft.irfft(spectra, len(times)) * np.exp(window.damping * times) * wanted, axis=-1)
        for spectra in (part, whole)
    )
    return float((norms / np.maximum(sizes, _FAINT * sizes.max())).max()) if sizes.any() else 0.0
