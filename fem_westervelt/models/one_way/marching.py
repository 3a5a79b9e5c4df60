"""The distortion that F adds to the linear field, with its exact discrete tangent and adjoint.

The distortion q obeys dq/dx = -γ q + κ²/(2γ) · F(linear field + q). Lawson's fourth-order Runge–Kutta rule takes the
first term exactly, so a step may be many wavelengths long. F is evaluated at points in space and time.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...arrays import Array
from ...errors import ComputationError
from ...physics.nonlinearity import Nonlinearity, slope_of
from ...quantities.piecewise import Piecewise
from ..stepping.tables.nodal import NodalNonlinearity
from .geometry import Receiver
from .propagation import Propagator
from .window import TimeWindow, low_pass

_SAMPLES_PER_FREQUENCY = 2.2  # more than 2, so that the little which aliases falls outside the pass band
_OVERFLOW = 1e100
_BOUND_WAVE = 0.25  # times F
_BATCH_BYTES = 2**19  # of each array of tangent columns, so that a stage's arrays stay in the second-level cache

# A function of the medium's index, the linear transfer function in a plane and the distortion there. It returns the
# spectrum of F in that plane, or its derivative.
type SourceTerm = Callable[[int, Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Step:
    """Attributes:
    half: The linear propagator over half of the step.
    middle, end: The linear field of a unit drive in those planes.
    receivers: The hydrophones in the last plane, as pairs of an index and the mean of each mode over the disc.
    """

    length: float
    half: Array
    middle: Array
    end: Array
    receivers: list[tuple[int, Array]]


@dataclass(frozen=True, eq=False)
class Segment:
    """The steps through one layer.

    Attributes:
        transmission: Into the layer; None for the first.
        start: The linear field of a unit drive just inside it.
    """

    medium: int
    transmission: Array | None
    coupling: Array
    start: Array
    steps: list[Step]


@dataclass(frozen=True, eq=False)
class Stage:
    """What the derivatives need of one evaluation of F: the pressure and f - f(0), each of shape (points, times)."""

    medium: int
    pressure: Array
    f: Array


class Marcher:
    """Marches the distortion from the source to the hydrophones.

    Args:
        fractions: For each layer, where its steps end, as parts of the way through it or to the last hydrophone.
        count: The number of frequencies.
        active: A mask of the collocation points at which F is evaluated. Beyond them the field is too weak to matter.

    Attributes:
        valid_times: How many of a stage's times precede the fade.
    """

    def __init__(
        self,
        propagator: Propagator,
        window: TimeWindow,
        count: int,
        active: Array,
        fractions: Sequence[Array],
        receivers: Sequence[Receiver],
    ) -> None:
        modes, self.frequencies, self._receivers = propagator.modes, count, len(receivers)
        self._filter = np.outer(modes.filter, low_pass(count))
        self._segments = [
            replace(segment, coupling=segment.coupling * self._filter)
            for segment in _segments(propagator, fractions, receivers)
        ]
        synthesis = modes.at(modes.points)
        self._synthesis, self._analysis = synthesis[active], np.linalg.inv(synthesis)[:, active]
        # A rigid face reflects the bound wave as it is, and a prescribed pressure cancels it.
        self._source_reflection = 1 if propagator.geometry.transducer else -1
        times = window.times(fft.next_fast_len(int(_SAMPLES_PER_FREQUENCY * count) + 1, real=True))
        self._fade, self.valid_times = window.fade(times), np.count_nonzero(times <= window.fade_start)
        # After the fade, the growth would only magnify what has wrapped round.
        self._growth = np.where(self._fade > 0, np.exp(window.damping * times), 0)
        self._decay = self._fade * np.exp(-window.damping * times)

    def in_single_precision(self) -> "Marcher":
        """Return a copy that is nearly twice as fast."""
        single = copy.copy(self)
        single._segments = [_in_single_precision(segment) for segment in self._segments]
        for name in ("_filter", "_synthesis", "_analysis", "_fade", "_growth", "_decay"):
            setattr(single, name, getattr(self, name).astype(np.float32))
        return single

    def solve(self, drive: Array, functions: Sequence[Nonlinearity], note: Callable[[Stage], None]) -> Array:
        """Return the spectrum of the distortion at each hydrophone. `note` is called with every stage in turn."""
        size, drive = len(self._synthesis) * len(self._fade), drive[: self.frequencies].astype(self._dtype)
        evaluators = {segment.medium: _evaluator(functions[segment.medium], size) for segment in self._segments}

        def source_term(medium: int, transfer: Array, distortion: Array) -> Array:
            pressure = self._to_points(_with_linear_field(distortion, transfer, drive), self._synthesis)
            pressure *= self._growth
            integral, f = evaluators[medium](pressure)
            note(Stage(medium, pressure, f))
            return self._to_modes(integral * self._decay, self._analysis)

        with np.errstate(all="ignore"):
            spectra = self._march((), source_term)
        if not (np.abs(spectra) < _OVERFLOW).all():
            raise ComputationError("the one-way model broke down: f is too strong, or the wave has formed a shock.")
        return spectra

    def tangent(
        self,
        stages: list[Stage],
        sought: int | None,
        f_directions: Piecewise | None,
        of_drive: Array,
        tick: Callable[[int], None],
    ) -> Array:
        """Return the derivatives of `solve`, with shape (hydrophones, directions, frequencies).

        Args:
            of_f: The first directions, as changes to the f of the medium `sought`.
            of_drive: The other directions, as changes to the spectrum of the drive, with a row for each.
            tick: Called with the number of directions that are done.
        """
        real, weights = self._fade.dtype, [(stage.f * self._fade).astype(self._fade.dtype) for stage in stages]
        batch = max(1, _BATCH_BYTES // weights[0].nbytes)
        parts = [np.zeros((self._receivers, 0, self.frequencies), dtype=complex)]

        def march(count: int, drives: Array | None, forcing: Callable[[int], Array | None]) -> None:
            places = itertools.count()

            def source_term(medium: int, transfer: Array, distortion: Array) -> Array:
                field = distortion if drives is None else _with_linear_field(distortion, transfer, drives[:, None])
                values = self._to_points(field, self._synthesis)
                values *= weights[place := next(places)]
                if (forced := forcing(place)) is not None:
                    values += forced
                return self._to_modes(values, self._analysis)

            parts.append(self._march((count,), source_term))
            tick(sum(part.shape[1] for part in parts))

        if f_directions is not None:
            powers = [
                self._powers(stage, f_directions).astype(real) if stage.medium == sought else None for stage in stages
            ]

            def change_of_integral(coefficients: Array, place: int) -> Array | None:
                matrix = powers[place]
                return None if matrix is None else (matrix @ coefficients).T.reshape(-1, *weights[0].shape)

            for first in range(0, f_directions.flat_coefficients.shape[1], batch):
                coefficients = np.ascontiguousarray(
                    f_directions.flat_coefficients[:, first : first + batch], dtype=real
                )
                march(coefficients.shape[1], None, functools.partial(change_of_integral, coefficients))
        for first in range(0, len(of_drive), batch):
            drives = of_drive[first : first + batch, : self.frequencies].astype(self._dtype)
            march(len(drives), drives, lambda place: None)
        return np.concatenate(parts, axis=1)

    def adjoint(self, stages: list[Stage], sought: int | None, f_directions: Piecewise, weights: Array) -> Array:
        """Return the transpose of `tangent` for the directions `of_f`, applied to a spectrum for each hydrophone."""
        gradient, remaining = np.zeros(len(f_directions.flat_coefficients)), list(stages)

        def source_term(of_integral: Array) -> Array:
            """Undo the latest stage. With `RecordSampler.transpose`'s inner product, each FFT has the other's form."""
            stage, values = remaining.pop(), self._to_points(of_integral, self._analysis.T)
            if stage.medium == sought:
                gradient[:] += self._powers(stage, f_directions).T @ values.ravel() / len(self._fade)
            return self._to_modes(values * stage.f * self._fade, self._synthesis.T)

        state = np.zeros(self._filter.shape, dtype=complex)
        for segment in reversed(self._segments):
            coupling, of_integral = segment.coupling.conj(), np.zeros_like(state)
            for step in reversed(segment.steps):
                for index, means in step.receivers:
                    state = state + (seed := np.outer(means, weights[index]))
                    of_integral = of_integral + _BOUND_WAVE * self._filter * seed
                state = state + source_term(of_integral)
                length, half = step.length, step.half.conj()
                fourth = source_term(coupling * (length / 6 * state))
                third = source_term(coupling * half * length * (state / 3 + fourth))
                second = source_term(coupling * length * (half * state / 3 + third / 2))
                of_integral = coupling * half * length * (half * state / 6 + second / 2)
                state = half * (half * (state + fourth) + third + second)
            state = state + source_term(of_integral)
            if segment.transmission is None:
                source_term(self._source_reflection * _BOUND_WAVE * self._filter * state)
            else:
                state = segment.transmission.conj() * state
        return gradient @ f_directions.flat_coefficients

    @property
    def _dtype(self) -> np.dtype:
        return self._segments[0].coupling.dtype

    def _march(self, directions: tuple[int, ...], source_term: SourceTerm) -> Array:
        spectra = np.zeros((self._receivers, *directions, self.frequencies), dtype=complex)
        distortion = np.zeros((*directions, *self._filter.shape), dtype=self._dtype)
        bound_wave = _BOUND_WAVE * self._filter
        for segment in self._segments:
            medium, coupling = segment.medium, segment.coupling
            if segment.transmission is None:
                distortion = self._source_reflection * bound_wave * source_term(medium, segment.start, distortion)
            else:
                distortion = segment.transmission * distortion
            integral = source_term(medium, segment.start, distortion)
            for step in segment.steps:
                # Each slope already holds half of the step's length.
                half, scaled = step.half, coupling * (step.length / 2)
                carried, first = half * distortion, (half * scaled) * integral
                second = scaled * source_term(medium, step.middle, carried + first)
                third = scaled * source_term(medium, step.middle, carried + second)
                fourth = source_term(medium, step.end, half * (carried + 2 * third))
                distortion = half * (carried + (first + 2 * (second + third)) * (1 / 3)) + (scaled / 3) * fourth
                integral = source_term(medium, step.end, distortion)
                for index, means in step.receivers:
                    spectra[index] = means @ (distortion + bound_wave * integral)
        return spectra

    def _to_points(self, field: Array, matrix: Array) -> Array:
        """Take shape (..., modes, frequencies) to shape (..., points, times)."""
        return fft.irfft(_real_product(matrix, field), len(self._fade), norm="forward")

    def _to_modes(self, values: Array, matrix: Array) -> Array:
        return _real_product(matrix, fft.rfft(values, norm="forward")[..., : self.frequencies])

    def _powers(self, stage: Stage, of_f: Piecewise) -> Array:
        """Return the sparse matrix from the coefficients of a change of f to the damped change of F."""
        powers = of_f.evaluation_matrix(stage.pressure.ravel(), derivative=0)
        powers.data.reshape(*stage.pressure.shape, -1)[:] *= self._decay[:, None]
        return powers


def _real_product(matrix: Array, field: Array) -> Array:
    """Multiply a complex field by a real matrix, at a quarter of the cost of a complex product."""
    return (matrix @ field.view(matrix.dtype)).view(field.dtype)


def _with_linear_field(distortion: Array, transfer: Array, drive: Array) -> Array:
    field = distortion.copy()
    field[..., : transfer.shape[-1]] += transfer * drive
    return field


def _evaluator(f: Nonlinearity, size: int) -> Callable[[Array], tuple[Array, Array]]:
    """Return a function from pressures to F and f, less the parts that f(0) accounts for."""
    if (slope := slope_of(f)) is not None:
        return lambda pressure: ((values := float(slope) * pressure) * pressure * 0.5, values)
    table, at_rest = NodalNonlinearity([f], [slice(0, size)]), float(f(0.0))

    def evaluate(pressure: Array) -> tuple[Array, Array]:
        integral, values = table(pressure.astype(float).ravel()).astype(pressure.dtype).reshape(2, *pressure.shape)
        return integral - at_rest * pressure, values - at_rest

    return evaluate


def _segments(propagator: Propagator, fractions: Sequence[Array], receivers: Sequence[Receiver]) -> Iterator[Segment]:
    """Lay out the steps. Every hydrophone's plane ends a step, so that the records move smoothly with it."""
    geometry, depths = propagator.geometry, np.array([receiver.depth for receiver in receivers])
    field = propagator.radiated_to(0.0) if geometry.bowl else propagator.radiated
    driven = slice(field.shape[1])

    def linear_field(previous: Array, half: Array, start: float, end: float) -> Array:
        if start >= geometry.rim_depth:
            return previous * half[:, driven]
        if end < geometry.rim_depth:
            return propagator.radiated_to(end)
        return propagator.radiated * propagator.advance(0, end - geometry.rim_depth, driven)

    for index, layer in enumerate(geometry.layers):
        if index and layer.start >= depths.max():
            return
        last = min(layer.end, depths.max())
        within = (depths <= last) & ((depths > layer.start) | (index == 0))
        ends = np.union1d(layer.start + fractions[index][:-1] * (last - layer.start), np.r_[depths[within], last])
        transmission = propagator.transmission(index) if index else None
        start = field = field if transmission is None else field * transmission[:, driven]
        steps: list[Step] = []
        for near, far in itertools.pairwise([layer.start, *ends.tolist()]):
            same_length = steps and abs(steps[-1].length - (far - near)) < 1e-13 * last
            half = steps[-1].half if same_length else propagator.advance(index, (far - near) / 2)
            middle = linear_field(field, half, near, (near + far) / 2)
            field = linear_field(middle, half, (near + far) / 2, far)
            here = [
                (place, propagator.modes.mean_over(receivers[place]))
                for place in np.flatnonzero(depths == far).tolist()
            ]
            steps.append(Step(float(far - near), half, middle, field, here))
        yield Segment(layer.index, transmission, propagator.coupling(index), start, steps)


def _in_single_precision(segment: Segment) -> Segment:
    def cast(array: Array) -> Array:
        return array.astype(np.complex64)

    steps = [
        replace(step, half=cast(step.half), middle=cast(step.middle), end=cast(step.end)) for step in segment.steps
    ]
    transmission = None if segment.transmission is None else cast(segment.transmission)
    return Segment(segment.medium, transmission, cast(segment.coupling), cast(segment.start), steps)
