"""The distortion that F adds to the linear field, with its exact discrete tangent and adjoint.

The distortion q is the pressure minus the linear field. With F(p) = ∫₀ᵖ (f - f(0)), and with the propagation constants
κ of a plane wave and γ of each mode (see the package's docstring), it obeys

    dq/dx = -γ q + κ²/(2γ) · F(linear field + q).

Lawson's fourth-order Runge–Kutta rule takes the first term exactly, so a step may be many wavelengths long. F is
evaluated at points in space and time, and each such evaluation is a *stage*. The backward wave has a part that is bound
to the forward one and does not accumulate. It equals F/4, and is added at the hydrophones.

In a medium that varies, the linear field is that of the reference layers. The distortion then also holds what the
variations scatter, since each stage's screen turns F into the G of `screens`.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...arrays import Array
from ...errors import ComputationError
from ...physics.nonlinearity import Nonlinearity, slope_of
from ...quantities.piecewise import Piecewise
from ..stepping.tables.nodal import MIN_ONE_MINUS_F, NodalNonlinearity
from .excitation import Excitation
from .propagation import Propagator
from .screens import GAIN, STRENGTH, Map, Screen, Screens
from .steps import BOUND_WAVE, Segment, Step
from .window import TimeWindow, low_pass

_SAMPLES_PER_FREQUENCY = 2.2  # more than 2, so that the little which aliases falls outside the pass band
BROKE_DOWN = "the one-way model broke down: f is too strong, or the wave has formed a shock."
_OVERFLOW = 1e100
_NOTHING = np.zeros(0)
_BATCH_BYTES = 2**19  # of each array of tangent columns, so that a stage's arrays stay in the second-level cache

# This takes a medium's index and the distortion at the next stage. It returns the spectrum of F, or its derivative.
type SourceTerm = Callable[[int, Array], Array]
# A change of F that no change of the field causes: one part at the points and times, and one at the frequencies.
type Forcing = tuple[Array | None, Array | None]


@dataclass(frozen=True, eq=False)
class Stage:
    """What the derivatives need of one evaluation of F: the pressure and f - f(0), each of shape (points, times).

    Attributes:
        integral, field: With a screen, F before it is scaled, and the spectrum of w at the points.
    """

    medium: int
    pressure: Array
    f: Array
    screen: Screen | None = None
    integral: Array = dataclasses.field(default_factory=lambda: _NOTHING)
    field: Array = dataclasses.field(default_factory=lambda: _NOTHING)


class Marcher:
    """Marches the distortion from the source to the hydrophones.

    Args:
        count: The number of frequencies.
        active: A mask of the collocation points at which F is evaluated. Beyond them the field is too weak to matter.
        screens: None unless a medium varies.

    Attributes:
        valid_times: How many of a stage's times precede the fade.
    """

    def __init__(
        self,
        propagator: Propagator,
        window: TimeWindow,
        count: int,
        active: Array,
        segments: Sequence[Segment],
        receiver_count: int,
        screens: Screens | None,
    ) -> None:
        modes, self.frequency_count, self.receiver_count = propagator.modes, count, receiver_count
        self._filter = np.outer(modes.filter, low_pass(count))
        self.segments = [replace(segment, coupling=segment.coupling * self._filter) for segment in segments]
        self.screens, self._screens_of_stages = screens, screens.of_stages if screens else []
        self._propagator = propagator
        self._unit_fields = list(self._linear_fields(propagator.excitation))
        synthesis = modes.at(modes.points)
        self.synthesis, self.analysis = synthesis[active], np.linalg.inv(synthesis)[:, active]
        # A rigid face reflects the bound wave as it is, and a prescribed pressure cancels it.
        self._source_reflection = 1 if propagator.geometry.transducer else -1
        times = window.times(fft.next_fast_len(int(_SAMPLES_PER_FREQUENCY * count) + 1, real=True))
        self._fade, self.valid_times = window.fade(times), np.count_nonzero(times <= window.fade_start)
        # Signals are stored times exp(-ηt). `_growth` undoes that, except after the fade, where it would only magnify
        # what has wrapped round. `decay` applies it again, together with the fade.
        self._growth = np.where(self._fade > 0, np.exp(window.damping * times), 0)
        self.decay = self._fade * np.exp(-window.damping * times)

    def in_single_precision(self) -> "Marcher":
        """Return a copy that is nearly twice as fast."""
        single = copy.copy(self)
        single.segments = [segment.in_single_precision() for segment in self.segments]
        single._screens_of_stages = [screen.in_single_precision() for screen in self._screens_of_stages]
        single._unit_fields = [field.astype(np.complex64) for field in self._unit_fields]
        for name in ("_filter", "synthesis", "analysis", "_fade", "_growth", "decay"):
            setattr(single, name, getattr(self, name).astype(np.float32))
        return single

    def solve(self, drive: Array, functions: Sequence[Nonlinearity], note: Callable[[Stage], None]) -> Array:
        """Return the spectrum of the distortion at each hydrophone. `note` is called with every stage in turn."""
        size, drive = len(self.synthesis) * len(self._fade), drive[: self.frequency_count].astype(self._dtype)
        evaluators = {segment.medium: _evaluator(functions[segment.medium], size) for segment in self.segments}

        unit_fields, screens = iter(self._unit_fields), iter(self._screens_of_stages)

        def source_term(medium: int, distortion: Array) -> Array:
            field = real_product(self.synthesis, _with_linear_field(distortion, next(unit_fields), drive))
            pressure, screen = self.to_times(field), next(screens, None)
            pressure *= self._growth
            if screen:
                pressure *= screen.gain
            integral, f = evaluators[medium](pressure)
            spectrum = self.to_spectrum(integral * self.decay)
            if screen:
                stage = Stage(medium, pressure, f * (screen.gain * screen.strength), screen, integral, field)
                spectrum = spectrum * screen.strength + screen.factor() * field
            else:
                stage = Stage(medium, pressure, f)
            if not stage.f.max() < 1 - MIN_ONE_MINUS_F:  # The equation degenerates, or the march is unstable.
                raise ComputationError(BROKE_DOWN)
            note(stage)
            return real_product(self.analysis, spectrum)

        with np.errstate(all="ignore"):
            spectra = self._march((), source_term)
        if not (np.abs(spectra) < _OVERFLOW).all():
            raise ComputationError(BROKE_DOWN)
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
        real, faded_f = self._fade.dtype, self._faded_f(stages)
        parts = [np.zeros((self.receiver_count, 0, self.frequency_count), dtype=complex)]

        def march(
            batch: slice, linear: Iterator[Array] | None, signals: Array, forcing: Iterator[Forcing] | None
        ) -> None:
            parts.append(self._march_tangent(faded_f, batch, linear, signals, forcing))
            tick(sum(part.shape[1] for part in parts))

        drive = drive[: self.frequency_count].astype(self._dtype)
        if f_directions is not None:
            matrices = [
                self._change_of_integral(stage, f_directions).astype(real) if stage.medium == sought else None
                for stage in stages
            ]
            for batch in _batches(f_directions.flat_coefficients.shape[1], faded_f[0]):
                columns = np.ascontiguousarray(f_directions.flat_coefficients[:, batch], dtype=real)
                shape = (-1, *faded_f[0].shape)
                changes = (None if matrix is None else (matrix @ columns).T.reshape(shape) for matrix in matrices)
                march(batch, None, drive, ((change, None) for change in changes))
        for batch in _batches(len(drive_directions), faded_f[0]):
            signals = drive_directions[batch, None, : self.frequency_count].astype(self._dtype)
            march(batch, iter(self._unit_fields), signals, None)
        for batch in _batches(excitation_count, faded_f[0]):
            march(batch, self._linear_fields(excitation_directions(batch)), drive, None)
        return np.concatenate(parts, axis=1)

    def map_tangent(self, stages: list[Stage], directions: Mapping[Map, Array], tick: Callable[[int], None]) -> Array:
        """Return what `tangent` does, for changes to some maps on the lattice, each of shape (points, directions)."""
        assert self.screens
        real, faded_f = self._fade.dtype, self._faded_f(stages)
        parts = [np.zeros((self.receiver_count, 0, self.frequency_count), dtype=complex)]

        def forcing(stage: Stage, screen: Screen, change: Array) -> Forcing:
            of_gain, of_strength = (each.astype(real) for each in self._by_gain_and_strength(stage))
            change = change.astype(real)
            in_time = change[:, GAIN, :, None] * of_gain + change[:, STRENGTH, :, None] * of_strength
            return in_time, screen.factor(change) * stage.field.astype(self._dtype)

        for batch in _batches(next(iter(directions.values())).shape[1], faded_f[0]):
            changes = self.screens.tangent({key: each[:, batch] for key, each in directions.items()})
            forcings = map(forcing, stages, self._screens_of_stages, changes)
            parts.append(self._march_tangent(faded_f, batch, None, _NOTHING, forcings))
            tick(batch.stop)
        return np.concatenate(parts, axis=1)

    def adjoint(self, stages: list[Stage], sought: int | None, f_directions: Piecewise, weights: Array) -> Array:
        """Return the transpose of `tangent` for `f_directions`, applied to a spectrum for each hydrophone."""
        gradient = np.zeros(len(f_directions.flat_coefficients))

        def collect(stage: Stage, spectrum: Array, values: Array) -> None:
            if stage.medium == sought:
                gradient[:] += self._change_of_integral(stage, f_directions).T @ values.ravel() / len(self._fade)

        self._march_adjoint(stages, weights, collect)
        return gradient @ f_directions.flat_coefficients

    def map_adjoint(self, stages: list[Stage], maps: Sequence[Map], weights: Array) -> list[Array]:
        """Return the transpose of `map_tangent` for each map, applied to a spectrum for each hydrophone."""
        assert self.screens
        of_stages, multiplicity = [], np.where(np.arange(self.frequency_count), 2, 1)

        def collect(stage: Stage, spectrum: Array, values: Array) -> None:
            assert stage.screen
            in_time = [np.vecdot(each, values) / len(self._fade) for each in self._by_gain_and_strength(stage)]
            linear = ((multiplicity * stage.screen.spectra) @ (spectrum.conj() * stage.field).T).real
            of_stages.append(np.vstack([*in_time, linear]))

        self._march_adjoint(stages, weights, collect)
        return self.screens.adjoint(maps, of_stages[::-1])

    def to_times(self, field: Array) -> Array:
        """Take shape (..., frequencies) to shape (..., times)."""
        return fft.irfft(field, len(self._fade), norm="forward")

    def to_spectrum(self, values: Array) -> Array:
        return fft.rfft(values, norm="forward")[..., : self.frequency_count]

    def _faded_f(self, stages: list[Stage]) -> list[Array]:
        return [(stage.f * self._fade).astype(self._fade.dtype) for stage in stages]

    def _by_gain_and_strength(self, stage: Stage) -> tuple[Array, Array]:
        """Return the derivatives of the damped nonlinear part of G with respect to those rows of the screen."""
        assert stage.screen
        return stage.f * stage.pressure * self.decay / stage.screen.gain**2, stage.integral * self.decay

    def _march_tangent(
        self,
        faded_f: list[Array],
        batch: slice,
        linear: Iterator[Array] | None,
        signals: Array,
        forcing: Iterator[Forcing] | None,
    ) -> Array:
        """March a batch in which the linear field changes by `linear` times `signals`, and F by `forcing`."""
        f_by_stage, screens = iter(faded_f), iter(self._screens_of_stages)

        def source_term(medium: int, distortion: Array) -> Array:
            field = distortion if linear is None else _with_linear_field(distortion, next(linear), signals)
            field = real_product(self.synthesis, field)
            in_time, spectral = next(forcing) if forcing else (None, None)
            values = self.to_times(field)
            values *= next(f_by_stage)
            if in_time is not None:
                values += in_time
            spectrum = self.to_spectrum(values)
            if screen := next(screens, None):
                spectrum += screen.factor() * field
            return real_product(self.analysis, spectrum if spectral is None else spectrum + spectral)

        return self._march((batch.stop - batch.start,), source_term)

    def _march_adjoint(
        self, stages: list[Stage], weights: Array, collect: Callable[[Stage, Array, Array], None]
    ) -> None:
        """March backwards. `collect` gets each stage with the adjoint of F at the points, as a spectrum and in time."""
        remaining = list(stages)

        def source_term(integral_adjoint: Array) -> Array:
            """Apply the transpose of the last stage that remains.

            In the inner product of `RecordSampler.transpose`, the forward and inverse FFT are each other's transposes.
            """
            stage, spectrum = remaining.pop(), real_product(self.analysis.T, integral_adjoint)
            collect(stage, spectrum, values := self.to_times(spectrum))
            result = self.to_spectrum(values * stage.f * self._fade)
            if stage.screen:
                result += stage.screen.factor().conj() * spectrum
            return real_product(self.synthesis.T, result)

        state, bound_wave = np.zeros(self._filter.shape, dtype=complex), BOUND_WAVE * self._filter
        for segment in reversed(self.segments):
            coupling, integral_adjoint = segment.coupling.conj(), np.zeros_like(state)
            for step in reversed(segment.steps):
                seed = step.mode_weights.T @ weights[step.receivers]
                state = state + seed
                if self._has_bound_stage(step):
                    state = state + source_term(bound_wave * seed)
                else:
                    integral_adjoint = integral_adjoint + bound_wave * seed
                state = state + source_term(integral_adjoint)
                length, half = step.end - step.start, step.half_propagator.conj()
                fourth = source_term(coupling * (length / 6 * state))
                third = source_term(coupling * half * length * (state / 3 + fourth))
                second = source_term(coupling * length * (half * state / 3 + third / 2))
                integral_adjoint = coupling * half * length * (half * state / 6 + second / 2)
                state = half * (half * (state + fourth) + third + second)
            state = state + source_term(integral_adjoint)
            if segment.transmission is None:
                source_term(self._source_reflection * bound_wave * state)
            else:
                state = segment.transmission.conj() * state

    def _has_bound_stage(self, step: Step) -> bool:
        """Return whether a step ends with a further stage, since with a screen the bound wave is no multiple of G."""
        return self.screens is not None and len(step.receivers) > 0

    @property
    def _dtype(self) -> np.dtype:
        return self.segments[0].coupling.dtype

    def _linear_fields(self, excitation: Excitation | None) -> Iterator[Array]:
        """Yield the linear field of a unit signal at each stage in turn, shape (..., modes, driven frequencies)."""
        propagator, rim_depth = self._propagator, self._propagator.geometry.rim_depth
        at_baffle = propagator.radiated_to(rim_depth, excitation)
        field = propagator.radiated_to(0.0, excitation) if rim_depth else at_baffle
        driven, dtype = slice(field.shape[-1]), self._dtype
        yield (field := field.astype(dtype))  # This stage gives the bound wave that the source reflects.
        for segment in self.segments:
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
                if self._has_bound_stage(step):
                    yield field

    def _march(self, columns: tuple[int, ...], source_term: SourceTerm) -> Array:
        spectra = np.zeros((self.receiver_count, *columns, self.frequency_count), dtype=complex)
        distortion = np.zeros((*columns, *self._filter.shape), dtype=self._dtype)
        bound_wave = BOUND_WAVE * self._filter
        for segment in self.segments:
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
                    bound = source_term(medium, distortion) if self._has_bound_stage(step) else f_integral
                    sampled = real_product(step.mode_weights, distortion + bound_wave * bound)
                    spectra[step.receivers] += np.moveaxis(sampled, -2, 0)
        return spectra

    def _change_of_integral(self, stage: Stage, f_directions: Piecewise) -> Array:
        """Return the sparse matrix from the coefficients of a change of f to the damped change of F."""
        powers = f_directions.evaluation_matrix(stage.pressure.ravel(), derivative=0)
        weights = self.decay * stage.screen.strength if stage.screen else self.decay
        powers.data.reshape(*stage.pressure.shape, -1)[:] *= weights[..., None]
        return powers


def _batches(count: int, of_a_column: Array) -> list[slice]:
    size = max(1, _BATCH_BYTES // of_a_column.nbytes)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def real_product(matrix: Array, field: Array) -> Array:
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
