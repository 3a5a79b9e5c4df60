"""The distortion that F adds to the linear field, with its exact discrete tangent and adjoint.

The distortion q is the pressure minus the linear field. With F(p) = ∫₀ᵖ (f - f(0)), and with the propagation constants
κ of a plane wave and γ of each mode (see the package's docstring), it obeys

    dq/dx = -γ q + κ²/(2γ) · F(linear field + q).

Lawson's fourth-order Runge–Kutta rule takes the first term exactly, so a step may be many wavelengths long. F is
evaluated at points in space and time, and each such evaluation is a *stage*. The backward wave has a part that is bound
to the forward one and does not accumulate. It equals F/4, and is added at the hydrophones.
"""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...arrays import Array
from ...errors import ComputationError
from ...physics.nonlinearity import Nonlinearity, slope_of
from ...quantities.piecewise import Piecewise
from ..interpolation import time_interpolation
from ..stepping.tables.nodal import NodalNonlinearity
from .excitation import Excitation
from .geometry import Receiver
from .propagation import Propagator
from .window import TimeWindow, low_pass

_SAMPLES_PER_FREQUENCY = 2.2  # more than 2, so that the little which aliases falls outside the pass band
_OVERFLOW = 1e100
_BOUND_WAVE = 0.25  # The bound wave is this times F.
_BATCH_BYTES = 2**19  # of each array of tangent columns, so that a stage's arrays stay in the second-level cache

# This takes a medium's index and the distortion at the next stage. It returns the spectrum of F, or its derivative.
type SourceTerm = Callable[[int, Array], Array]


@dataclass(frozen=True, eq=False)
class Step:
    """One Runge–Kutta step, from the depth `start` to the depth `end`.

    Attributes:
        half_propagator: The linear propagator over half of the step.
        receivers: The indices of the hydrophones that sample the last plane.
        mode_weights: The weight of each mode for each of them, shape (receivers, modes).
    """

    start: float
    end: float
    half_propagator: Array
    receivers: Array
    mode_weights: Array


@dataclass(frozen=True, eq=False)
class Segment:
    """The steps through one layer.

    Attributes:
        transmission: The transmission coefficient into the layer, or None for the first.
        coupling: κ²/(2γ) for each mode and frequency.
    """

    medium: int
    transmission: Array | None
    coupling: Array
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
        planes: See `Grid`.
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
        planes: int,
        receivers: Sequence[Receiver],
    ) -> None:
        modes, self.frequency_count, self._receiver_count = propagator.modes, count, len(receivers)
        self._filter = np.outer(modes.filter, low_pass(count))
        self._segments = [
            replace(segment, coupling=segment.coupling * self._filter)
            for segment in _segments(propagator, fractions, planes, receivers)
        ]
        self._propagator = propagator
        self._unit_fields = list(self._linear_fields(propagator.excitation))
        synthesis = modes.at(modes.points)
        self._synthesis, self._analysis = synthesis[active], np.linalg.inv(synthesis)[:, active]
        # A rigid face reflects the bound wave as it is, and a prescribed pressure cancels it.
        self._source_reflection = 1 if propagator.geometry.transducer else -1
        times = window.times(fft.next_fast_len(int(_SAMPLES_PER_FREQUENCY * count) + 1, real=True))
        self._fade, self.valid_times = window.fade(times), np.count_nonzero(times <= window.fade_start)
        # Signals are stored times exp(-ηt). `_growth` undoes that, except after the fade, where it would only magnify
        # what has wrapped round. `_decay` applies it again, together with the fade.
        self._growth = np.where(self._fade > 0, np.exp(window.damping * times), 0)
        self._decay = self._fade * np.exp(-window.damping * times)

    def in_single_precision(self) -> "Marcher":
        """Return a copy that is nearly twice as fast."""
        single = copy.copy(self)
        single._segments = [_in_single_precision(segment) for segment in self._segments]
        single._unit_fields = [field.astype(np.complex64) for field in self._unit_fields]
        for name in ("_filter", "_synthesis", "_analysis", "_fade", "_growth", "_decay"):
            setattr(single, name, getattr(self, name).astype(np.float32))
        return single

    def solve(self, drive: Array, functions: Sequence[Nonlinearity], note: Callable[[Stage], None]) -> Array:
        """Return the spectrum of the distortion at each hydrophone. `note` is called with every stage in turn."""
        size, drive = len(self._synthesis) * len(self._fade), drive[: self.frequency_count].astype(self._dtype)
        evaluators = {segment.medium: _evaluator(functions[segment.medium], size) for segment in self._segments}

        unit_fields = iter(self._unit_fields)

        def source_term(medium: int, distortion: Array) -> Array:
            pressure = self._to_points(_with_linear_field(distortion, next(unit_fields), drive), self._synthesis)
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
        drive: Array,
        f_directions: Piecewise | None,
        drive_directions: Array,
        excitation_directions: Callable[[slice], Excitation],
        excitation_count: int,
        tick: Callable[[int], None],
    ) -> Array:
        """Return the derivatives of `solve`, with shape (hydrophones, directions, frequencies).

        Args:
            f_directions: The first directions, as changes to the f of the medium `sought`.
            drive_directions: The next, as changes to the spectrum `drive`, with a row for each.
            excitation_directions: Returns some of the last `excitation_count` directions, as changes to the excitation.
            tick: Called with the number of directions that are done.
        """
        real, faded_f = self._fade.dtype, [(stage.f * self._fade).astype(self._fade.dtype) for stage in stages]
        batch_size = max(1, _BATCH_BYTES // faded_f[0].nbytes)
        parts = [np.zeros((self._receiver_count, 0, self.frequency_count), dtype=complex)]

        def batches(count: int) -> list[slice]:
            return [slice(first, min(first + batch_size, count)) for first in range(0, count, batch_size)]

        def march(
            batch: slice, linear: Iterator[Array] | None, signals: Array, forcing: Iterator[Array | None] | None
        ) -> None:
            """March a batch in which the linear field changes by `linear` times `signals`, and F by `forcing`."""
            f_by_stage = iter(faded_f)

            def source_term(medium: int, distortion: Array) -> Array:
                field = distortion if linear is None else _with_linear_field(distortion, next(linear), signals)
                values = self._to_points(field, self._synthesis)
                values *= next(f_by_stage)
                if forcing is not None and (change := next(forcing)) is not None:
                    values += change
                return self._to_modes(values, self._analysis)

            parts.append(self._march((batch.stop - batch.start,), source_term))
            tick(sum(part.shape[1] for part in parts))

        drive = drive[: self.frequency_count].astype(self._dtype)
        if f_directions is not None:
            matrices = [
                self._change_of_integral(stage, f_directions).astype(real) if stage.medium == sought else None
                for stage in stages
            ]
            for batch in batches(f_directions.flat_coefficients.shape[1]):
                columns = np.ascontiguousarray(f_directions.flat_coefficients[:, batch], dtype=real)
                shape = (-1, *faded_f[0].shape)
                march(
                    batch,
                    None,
                    drive,
                    (None if matrix is None else (matrix @ columns).T.reshape(shape) for matrix in matrices),
                )
        for batch in batches(len(drive_directions)):
            signals = drive_directions[batch, None, : self.frequency_count].astype(self._dtype)
            march(batch, iter(self._unit_fields), signals, None)
        for batch in batches(excitation_count):
            march(batch, self._linear_fields(excitation_directions(batch)), drive, None)
        return np.concatenate(parts, axis=1)

    def adjoint(self, stages: list[Stage], sought: int | None, f_directions: Piecewise, weights: Array) -> Array:
        """Return the transpose of `tangent` for `f_directions`, applied to a spectrum for each hydrophone."""
        gradient, remaining = np.zeros(len(f_directions.flat_coefficients)), list(stages)

        def source_term(integral_adjoint: Array) -> Array:
            """Apply the transpose of the last stage that remains.

            In the inner product of `RecordSampler.transpose`, the forward and inverse FFT are each other's transposes.
            """
            stage, values = remaining.pop(), self._to_points(integral_adjoint, self._analysis.T)
            if stage.medium == sought:
                gradient[:] += self._change_of_integral(stage, f_directions).T @ values.ravel() / len(self._fade)
            return self._to_modes(values * stage.f * self._fade, self._synthesis.T)

        state = np.zeros(self._filter.shape, dtype=complex)
        for segment in reversed(self._segments):
            coupling, integral_adjoint = segment.coupling.conj(), np.zeros_like(state)
            for step in reversed(segment.steps):
                seed = step.mode_weights.T @ weights[step.receivers]
                state, integral_adjoint = state + seed, integral_adjoint + _BOUND_WAVE * self._filter * seed
                state = state + source_term(integral_adjoint)
                length, half = step.end - step.start, step.half_propagator.conj()
                fourth = source_term(coupling * (length / 6 * state))
                third = source_term(coupling * half * length * (state / 3 + fourth))
                second = source_term(coupling * length * (half * state / 3 + third / 2))
                integral_adjoint = coupling * half * length * (half * state / 6 + second / 2)
                state = half * (half * (state + fourth) + third + second)
            state = state + source_term(integral_adjoint)
            if segment.transmission is None:
                source_term(self._source_reflection * _BOUND_WAVE * self._filter * state)
            else:
                state = segment.transmission.conj() * state
        return gradient @ f_directions.flat_coefficients

    @property
    def _dtype(self) -> np.dtype:
        return self._segments[0].coupling.dtype

    def _linear_fields(self, excitation: Excitation | None) -> Iterator[Array]:
        """Yield the linear field of a unit signal at each stage in turn, shape (..., modes, driven frequencies)."""
        propagator, rim_depth = self._propagator, self._propagator.geometry.rim_depth
        at_baffle = propagator.radiated_to(rim_depth, excitation)
        field = propagator.radiated_to(0.0, excitation) if rim_depth else at_baffle
        driven, dtype = slice(field.shape[-1]), self._dtype
        yield (field := field.astype(dtype))  # This stage gives the bound wave that the source reflects.
        for segment in self._segments:
            if segment.transmission is not None:
                field = field * segment.transmission[:, driven]
            yield field
            for step in segment.steps:
                for near, far in itertools.pairwise([step.start, (step.start + step.end) / 2, step.end]):
                    if near >= rim_depth:
                        field = field * step.half_propagator[:, driven]
                    elif far < rim_depth:  # Inside a bowl, only a part of the face has radiated yet.
                        field = propagator.radiated_to(far, excitation).astype(dtype)
                    else:
                        field = (at_baffle * propagator.advance(0, far - rim_depth, driven)).astype(dtype)
                    yield from (field, field)

    def _march(self, columns: tuple[int, ...], source_term: SourceTerm) -> Array:
        spectra = np.zeros((self._receiver_count, *columns, self.frequency_count), dtype=complex)
        distortion = np.zeros((*columns, *self._filter.shape), dtype=self._dtype)
        bound_wave = _BOUND_WAVE * self._filter
        for segment in self._segments:
            medium, coupling = segment.medium, segment.coupling
            if segment.transmission is None:
                distortion = self._source_reflection * bound_wave * source_term(medium, distortion)
            else:
                distortion = segment.transmission * distortion
            f_integral = source_term(medium, distortion)
            for step in segment.steps:
                # Each of the four increments already holds half of the step's length.
                half, scaled = step.half_propagator, coupling * ((step.end - step.start) / 2)
                carried, first = half * distortion, (half * scaled) * f_integral
                second = scaled * source_term(medium, carried + first)
                third = scaled * source_term(medium, carried + second)
                fourth = source_term(medium, half * (carried + 2 * third))
                distortion = half * (carried + (first + 2 * (second + third)) * (1 / 3)) + (scaled / 3) * fourth
                f_integral = source_term(medium, distortion)
                if len(step.receivers):
                    sampled = _real_product(step.mode_weights, distortion + bound_wave * f_integral)
                    spectra[step.receivers] += np.moveaxis(sampled, -2, 0)
        return spectra

    def _to_points(self, field: Array, matrix: Array) -> Array:
        """Take shape (..., modes, frequencies) to shape (..., points, times)."""
        return fft.irfft(_real_product(matrix, field), len(self._fade), norm="forward")

    def _to_modes(self, values: Array, matrix: Array) -> Array:
        return _real_product(matrix, fft.rfft(values, norm="forward")[..., : self.frequency_count])

    def _change_of_integral(self, stage: Stage, f_directions: Piecewise) -> Array:
        """Return the sparse matrix from the coefficients of a change of f to the damped change of F."""
        powers = f_directions.evaluation_matrix(stage.pressure.ravel(), derivative=0)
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


def _segments(
    propagator: Propagator, fractions: Sequence[Array], planes: int, receivers: Sequence[Receiver]
) -> Iterator[Segment]:
    """Lay out the steps. Every plane that is sampled ends a step, so that the records move smoothly with it."""
    geometry, depths = propagator.geometry, np.array([receiver.depth for receiver in receivers])
    means = propagator.modes.means_over(receivers)
    for index, layer in enumerate(geometry.layers):
        if index and layer.start >= depths.max():
            return
        last = min(layer.end, depths.max())
        within = np.flatnonzero((depths <= last) & ((depths > layer.start) | (index == 0)))
        sampled, weights = _sampled_planes(depths[within], planes)
        ends = np.union1d(layer.start + fractions[index][:-1] * (last - layer.start), np.r_[sampled, last])
        steps: list[Step] = []
        for near, far in itertools.pairwise([float(layer.start), *ends.tolist()]):
            same_length = steps and abs(steps[-1].end - steps[-1].start - (far - near)) < 1e-13 * last
            half = steps[-1].half_propagator if same_length else propagator.advance(index, (far - near) / 2)
            of_plane = weights[:, sampled == far].sum(axis=1)
            used = np.flatnonzero(of_plane)
            steps.append(Step(near, far, half, within[used], of_plane[used, None] * means[within[used]]))
        yield Segment(layer.index, propagator.transmission(index) if index else None, propagator.coupling(index), steps)


def _sampled_planes(depths: Array, count: int) -> tuple[Array, Array]:
    """Return the depths of the planes to sample, and the weight of each for each hydrophone, shape (depths, planes)."""
    distinct = np.unique(depths)
    if not count or len(distinct) < 2:
        return distinct, 1.0 * (depths[:, None] == distinct)
    # The weights of a piecewise polynomial in time serve just as well along the beam.
    weights = time_interpolation(distinct[-1] - distinct[0], count - 1, depths - distinct[0])
    return np.linspace(distinct[0], distinct[-1], count), weights.toarray()


def _in_single_precision(segment: Segment) -> Segment:
    steps = [
        replace(
            step,
            half_propagator=step.half_propagator.astype(np.complex64),
            mode_weights=step.mode_weights.astype(np.float32),
        )
        for step in segment.steps
    ]
    transmission = None if segment.transmission is None else segment.transmission.astype(np.complex64)
    return Segment(segment.medium, transmission, segment.coupling.astype(np.complex64), steps)
