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
from .marching import BROKE_DOWN, Stage
from .solver import Beam, Grid
from .window import PASS_BAND, add_spectra, low_pass

REFINEMENT = 1.4
_SHARE_OF_AN_AXIS = 0.3  # of the accuracy; the errors of the six axes are nearly independent
_COARSENING = 0.4  # of the accuracy may be used up by coarsening the grid of a fit
_COARSENING_ROUNDS = 4
_FEWEST_HARMONICS, _FEWEST_STEPS = 3.5, 2  # with fewer, the second harmonic would be filtered
_COUNTS = ("steps", "planes")  # These axes of a grid are whole numbers.
_WEAK_DISTORTION = 0.15  # of the record; in a fit a weaker one is resolved as if the record were so much smaller
_FAINT = 0.01  # a record weaker than this part of the strongest has its error judged against that
_MOST_HARMONICS = 96  # `Beam` samples the drive finely enough for one refinement beyond this
_SHOCK_HARMONICS, _SHOCK_ERROR = 20, 0.05  # a wave that is still so wrong with so many harmonics holds a shock
_MOST_VALUES = 4e6  # modes times frequencies, which take about 1 GB
_STRONG_HARMONICS = 0.4  # the part of the band whose waves from the rim still show in a record
_MOST_STEPS = 2000
_SINGLE_ACCURACY = 1e-3  # the finest that single precision is trusted with, since the window magnifies rounding
_STABLE_PHASE = 1.5  # radians by which f may advance the highest frequency in a step; the rule's limit is 2.8
_STABLE_SCREEN = 2.0  # the same for a screen, whose extremes are known and seldom reached
_FIRST_SAMPLES, _MOST_REFINED_SAMPLES = 6, 7  # of a medium in each wavelength, and the factor by which they may grow
# The least transverse wavenumber over the carrier's, and the longest step in wavelengths. A map needs the second
# harmonic up to 30° from the axis, since the data hold more than any one record shows.
_ROOM_FOR_SCATTERING, _ROOM_FOR_MAPS = (0.5, 4.0), (1.0, 1.5)
# A record may hold this part, or this multiple of the accuracy, in the filtered band. Its error is then 10 % or more.
_MOST_AT_TOP, _TOP_PER_ACCURACY = 0.02, 1.5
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
        return fft.next_fast_len(max(16, math.ceil(_SAMPLES_PER_HARMONIC * self.harmonics)), real=True)

    def refined(self) -> "Resolution":
        """Return it with every axis refined twice, so that little of the present error is left.

        The steps are refined four times. Their error falls slowly until they resolve the waves from the rim.
        """

        def finer(grid: Grid) -> Grid:
            return functools.reduce(_refined, [*2 * _axes(grid), "steps", "steps"], grid)

        return Resolution(finer(self.linear), finer(self.distortion) if self.distortion else None, self.error)


def choose_resolution(
    beam: Beam,
    functions: Sequence[Nonlinearity],
    accuracy: float,
    least_harmonics: float,
    for_a_fit: bool,
    for_maps: bool,
) -> tuple[Resolution, Array]:
    """Return the coarsest grids that meet an accuracy, and the spectra that they give at the hydrophones.

    Args:
        least_harmonics: The band that must pass unfiltered, whatever the present drive holds.
        for_a_fit: Plan the distortion even if it is weak or absent, since it is what a fit of f looks at. Also take
            the time to coarsen its grid, since many solves will follow.
        for_maps: Leave room for what the data can tell of unknown maps, however smooth those are at present.
    """
    geometry, tolerance = beam.geometry, _SHARE_OF_AN_AXIS * accuracy
    band_above = _band_of(beam, beam.signal)
    harmonics = min(max(band_above(tolerance), least_harmonics) / PASS_BAND, _MOST_HARMONICS)
    strong_band = band_above(max(0.1, tolerance))

    @functools.cache
    def linear_part(grid: Grid) -> Array:
        return beam.linear_transfer(geometry, beam.receivers, grid) * beam.drive_spectrum(beam.signal, grid)

    first = Grid(harmonics, beam.first_wavenumber(band_above(10 * tolerance)))
    linear, errors = _converged(functools.partial(_change, beam, linear_part, lambda part: [part]), first, tolerance)
    is_linear = all(slope_of(functions[layer.index]) == 0 for layer in geometry.layers)
    if is_linear and not (for_a_fit or geometry.varies):
        return Resolution(linear, None, math.hypot(*errors)), linear_part(linear)

    strongest_f: dict[Grid, float] = {}

    @functools.cache
    def distortion(grid: Grid) -> Array:
        def note(stage: Stage) -> None:
            strongest_f[grid] = max(strongest_f.get(grid, 0.0), np.abs(stage.f[:, : marcher.valid_times]).max())

        marcher = beam.marcher(geometry, beam.receivers, grid, linear)
        marcher = marcher.in_single_precision() if accuracy >= _SINGLE_ACCURACY and beam.suits_single else marcher
        return marcher.solve(beam.drive_spectrum(beam.signal, linear), functions, note)

    phase = _nonlinear_phase(beam, functions)
    first = _first_distortion_grid(beam, max(strong_band, least_harmonics / 2), phase, accuracy)
    if geometry.varies:
        first = _with_room_for_variations(
            beam, replace(first, harmonics=harmonics) if is_linear and not for_a_fit else first, for_maps
        )

    def stable_steps(harmonics: float) -> int:
        return math.ceil(harmonics * phase / _STABLE_PHASE + _phase_of_screens(beam, harmonics) / _STABLE_SCREEN)

    seeks_distortion = for_a_fit or (for_maps and not is_linear)

    def references(part: Array) -> list[Array]:
        return [add_spectra([linear_part(linear), part]), *([part / _WEAK_DISTORTION] if seeks_distortion else [])]

    change = functools.partial(_change, beam, distortion, references)
    grid, more = _converged(change, first, tolerance, stable_steps)
    if for_a_fit and not for_maps and distortion(grid).any():
        grid, of_coarsening = _coarsened(change, grid, _COARSENING * accuracy)
        more.append(of_coarsening)
    # The backward wave is kept only to first order in f, which leaves f/4 of the distortion.
    total = add_spectra([linear_part(linear), distortion(grid)])
    size = relative_sizes(beam, distortion(grid), total).max()
    of_one_way = strongest_f[grid] / 4 * (min(size, phase) if geometry.varies else size)  # The rest was scattered.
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
        f *= layer.f_scale
        rates[inside] = np.abs(np.nan_to_num(f)).max(axis=1, initial=0) * layer.slowness / 2
    return float(min(2 * np.pi / beam.window.period * rates.mean() * beam.depth, 3))


def _phase_of_screens(beam: Beam, harmonics: float) -> float:
    """Return the radians and nepers by which the screens could change a frequency, if all were the strongest."""
    s = np.array([2j * np.pi * harmonics / beam.window.period])
    constants = [layer.extreme_constants(s) for layer in beam.geometry.layers if layer.start <= beam.depth]
    return beam.depth * max(float(np.abs(each - each[0]).max()) for each in constants)


def _with_room_for_variations(beam: Beam, grid: Grid, for_maps: bool) -> Grid:
    """Return a first grid for a medium that varies, from that for its reference."""
    grid = replace(grid, samples=_FIRST_SAMPLES / beam.wavelength)
    if beam.geometry.problem.mesh.dimension == 1:
        return grid
    wavenumber, step = _ROOM_FOR_MAPS if for_maps else _ROOM_FOR_SCATTERING
    return replace(
        grid,
        wavenumber=max(grid.wavenumber, wavenumber * beam.carrier_wavenumber / PASS_BAND),
        steps=max(grid.steps, math.ceil(beam.depth / (step * beam.wavelength))),
    )


def _first_distortion_grid(beam: Beam, drive_band: float, phase: float, accuracy: float) -> Grid:
    """Guess a grid, so that few refinements are needed. Each harmonic is about `phase` / 2 times the one before."""
    harmonics = (1 + math.log(accuracy) / math.log(np.clip(phase / 2, 1e-3, 0.3))) / PASS_BAND
    harmonics = min(max(harmonics, 2.5 * drive_band), _MOST_HARMONICS)
    steps = 2 if beam.geometry.is_plane_wave else 1.4 * accuracy**-0.25
    return Grid(
        harmonics,
        beam.first_wavenumber(_STRONG_HARMONICS * harmonics, beam.depth),
        math.ceil(steps),
        beam.first_margin(),
        beam.first_planes(),
    )


def require_resolved(beam: Beam, distortion: Array, total: Array, accuracy: float) -> None:
    """Raise `ComputationError` if the distortion at the hydrophones has outgrown the grid that was planned for it.

    Both a shock and an unstable march fill the band that the low-pass filter should find empty.
    """
    at_top, planned = distortion * (1 - low_pass(distortion.shape[-1])), slice(len(beam.sensors))
    if not relative_sizes(beam, at_top[planned], total[planned]).max() <= max(
        _MOST_AT_TOP, _TOP_PER_ACCURACY * accuracy
    ):
        raise ComputationError(BROKE_DOWN)


def relative_tails(beam: Beam, spectra: Array) -> Array:
    """Return the part of each record's norm that lies in the last period before its deadline."""
    return relative_sizes(beam, spectra, spectra, beam.window.period)


def _change(
    beam: Beam, solve: Callable[[Grid], Array], references: Callable[[Array], list[Array]], coarse: Grid, fine: Grid
) -> float:
    """Return how much a part of the records differs between two grids, against the smallest of its `references`."""
    if len(beam.modes(fine)) * beam.window.frequency_count(fine.harmonics) > _MOST_VALUES:
        raise NotApplicable("the beam and its records are too many wavelengths long for its memory")
    try:
        before, after = solve(coarse), solve(fine)
    except ComputationError:
        return np.inf
    return max(
        float(relative_sizes(beam, add_spectra([after, -before]), reference).max()) for reference in references(after)
    )


def _coarsened(change: Callable[[Grid, Grid], float], fine: Grid, tolerance: float) -> tuple[Grid, float]:
    """Return a cheaper grid that differs from `fine` by no more than a tolerance, and that difference."""
    grid, error = fine, 0.0
    for _ in range(_COARSENING_ROUNDS):
        for axis in _axes(grid):
            value = getattr(grid, axis) / math.sqrt(REFINEMENT)
            coarser = replace(grid, **{axis: math.floor(value) if axis in _COUNTS else value})
            useful = coarser.harmonics >= _FEWEST_HARMONICS and coarser.steps >= _FEWEST_STEPS and coarser.planes != 1
            if useful and (difference := change(coarser, fine)) <= tolerance:
                grid, error = coarser, difference
    return grid, error


def _converged(
    change: Callable[[Grid, Grid], float],
    grid: Grid,
    tolerance: float,
    stable_steps: Callable[[float], int] = lambda harmonics: 0,
) -> tuple[Grid, list[float]]:
    """Refine a grid until refining no axis changes the records by more than a tolerance. Return those changes too.

    `stable_steps` gives the steps that a number of harmonics needs in order to be stable.
    """

    def stable(grid: Grid) -> Grid:
        return replace(grid, steps=max(grid.steps, stable_steps(grid.harmonics)))

    first_samples = grid.samples
    while True:
        grid = stable(grid)
        errors = {axis: change(grid, stable(_refined(grid, axis))) for axis in _axes(grid)}
        coarse = [axis for axis, error in errors.items() if error > tolerance]
        exhausted = "harmonics" in coarse and REFINEMENT * grid.harmonics > _MOST_HARMONICS
        shocked = grid.harmonics > _SHOCK_HARMONICS and errors["harmonics"] > _SHOCK_ERROR
        if grid.steps and (exhausted or shocked or max(grid.steps, grid.planes) > _MOST_STEPS):
            raise NotApplicable(
                "the wave forms a shock, or needs more harmonics or steps for mesh.accuracy than it can take"
            )
        if "samples" in coarse and grid.samples > _MOST_REFINED_SAMPLES * first_samples:
            raise NotApplicable("the medium is too rough for mesh.accuracy")
        if exhausted:  # The drive is not smooth, and the error estimate will show that.
            coarse.remove("harmonics")
        if not coarse:
            return grid, list(errors.values())
        grid = functools.reduce(_refined, coarse, grid)


def _axes(grid: Grid) -> list[str]:
    return [axis for axis in ("harmonics", "wavenumber", "steps", "margin", "planes", "samples") if getattr(grid, axis)]


def _refined(grid: Grid, axis: str) -> Grid:
    value = REFINEMENT * getattr(grid, axis)
    return replace(grid, **{axis: math.ceil(value) if axis in _COUNTS else value})


def relative_sizes(beam: Beam, part: Array, whole: Array, span: float = np.inf) -> Array:
    """Return the ratio of the norms that two spectra have in each record, for `part` in its last `span` seconds."""
    window = beam.window
    times = window.times(fft.next_fast_len(2 * max(part.shape[-1], whole.shape[-1]) + 2, real=True))
    before_deadline = np.array(beam.last_times)[:, None] + window.lead - times
    weights = np.exp(window.damping * times) * (before_deadline >= 0)
    norms = np.linalg.norm(fft.irfft(part, len(times)) * weights * (before_deadline < span), axis=-1)
    sizes = np.linalg.norm(fft.irfft(whole, len(times)) * weights, axis=-1)
    return norms / np.maximum(sizes, _FAINT * sizes.max()) if sizes.any() else sizes
