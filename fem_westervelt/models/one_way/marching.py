"""The distortion that F adds to the linear field.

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
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...arrays import Array
from ...errors import ComputationError
from ...physics.nonlinearity import Nonlinearity, slope_of
from ..stepping.tables.nodal import MIN_ONE_MINUS_F, NodalNonlinearity
from .excitation import Excitation
from .propagation import Propagator
from .screens import Screen, Screens
from .steps import BOUND_WAVE, Segment, Step
from .window import TimeWindow, low_pass

_SAMPLES_PER_FREQUENCY = 2.2  # more than 2, so that the little which aliases falls outside the pass band
BROKE_DOWN = "the one-way model broke down: f is too strong, or the wave has formed a shock."
_OVERFLOW = 1e100

# This takes a medium's index and the distortion at the next stage. It returns the spectrum of F, or its derivative.
type SourceTerm = Callable[[int, Array], Array]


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
    integral: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    field: Array = dataclasses.field(default_factory=lambda: np.zeros(0))


class Marcher:
    """Marches the distortion from the source to the hydrophones.

    Args:
        count: The number of frequencies.
        active: A mask of the collocation points at which F is evaluated. Beyond them the field is too weak to matter.
        screens: None unless a medium varies.

    Attributes:
        unit_fields, screens_of_stages: The linear field of a unit signal, and any screen, of each stage in turn.
        synthesis, analysis: The matrices from the modes to the active points, and back.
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
        self.filter = np.outer(modes.filter, low_pass(count))
        self.segments = [replace(segment, coupling=segment.coupling * self.filter) for segment in segments]
        self.screens, self.screens_of_stages = screens, screens.of_stages if screens else []
        self._propagator = propagator
        self.unit_fields = list(self.linear_fields(propagator.excitation))
        synthesis = modes.at(modes.points)
        self.synthesis, self.analysis = synthesis[active], np.linalg.inv(synthesis)[:, active]
        # A rigid face reflects the bound wave as it is, and a prescribed pressure cancels it.
        self.source_reflection = 1 if propagator.geometry.transducer else -1
        times = window.times(fft.next_fast_len(int(_SAMPLES_PER_FREQUENCY * count) + 1, real=True))
        self.fade, self.valid_times = window.fade(times), np.count_nonzero(times <= window.fade_start)
        # Signals are stored times exp(-ηt). `_growth` undoes that, except after the fade, where it would only magnify
        # what has wrapped round. `decay` applies it again, together with the fade.
        self._growth = np.where(self.fade > 0, np.exp(window.damping * times), 0)
        self.decay = self.fade * np.exp(-window.damping * times)

    def in_single_precision(self) -> "Marcher":
        """Return a copy that is nearly twice as fast."""
        single = copy.copy(self)
        single.segments = [segment.in_single_precision() for segment in self.segments]
        single.screens_of_stages = [screen.in_single_precision() for screen in self.screens_of_stages]
        single.unit_fields = [field.astype(np.complex64) for field in self.unit_fields]
        for name in ("filter", "synthesis", "analysis", "fade", "_growth", "decay"):
            setattr(single, name, getattr(self, name).astype(np.float32))
        return single

    def solve(self, drive: Array, functions: Sequence[Nonlinearity], note: Callable[[Stage], None]) -> Array:
        """Return the spectrum of the distortion at each hydrophone. `note` is called with every stage in turn."""
        size, drive = len(self.synthesis) * len(self.fade), drive[: self.frequency_count].astype(self.dtype)
        evaluators = {segment.medium: _evaluator(functions[segment.medium], size) for segment in self.segments}

        unit_fields, screens = iter(self.unit_fields), iter(self.screens_of_stages)

        def source_term(medium: int, distortion: Array) -> Array:
            field = real_product(self.synthesis, with_linear_field(distortion, next(unit_fields), drive))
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
            spectra = self.march((), source_term)
        if not (np.abs(spectra) < _OVERFLOW).all():
            raise ComputationError(BROKE_DOWN)
        return spectra

    def to_times(self, field: Array) -> Array:
        """Take shape (..., frequencies) to shape (..., times)."""
        return fft.irfft(field, len(self.fade), norm="forward")

    def to_spectrum(self, values: Array) -> Array:
        return fft.rfft(values, norm="forward")[..., : self.frequency_count]

    def has_bound_stage(self, step: Step) -> bool:
        """Return whether a step ends with a further stage, since with a screen the bound wave is no multiple of G."""
        return self.screens is not None and len(step.receivers) > 0

    @property
    def dtype(self) -> np.dtype:
        return self.segments[0].coupling.dtype

    def linear_fields(self, excitation: Excitation | None) -> Iterator[Array]:
        """Yield the linear field of a unit signal at each stage in turn, shape (..., modes, driven frequencies)."""
        propagator, rim_depth = self._propagator, self._propagator.geometry.rim_depth
        at_baffle = propagator.radiated_to(rim_depth, excitation)
        field = propagator.radiated_to(0.0, excitation) if rim_depth else at_baffle
        driven, dtype = slice(field.shape[-1]), self.dtype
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
                if self.has_bound_stage(step):
                    yield field

    def march(self, columns: tuple[int, ...], source_term: SourceTerm) -> Array:
        """Return the spectra at the hydrophones, for a distortion with the leading axes `columns`."""
        spectra = np.zeros((self.receiver_count, *columns, self.frequency_count), dtype=complex)
        distortion = np.zeros((*columns, *self.filter.shape), dtype=self.dtype)
        bound_wave = BOUND_WAVE * self.filter
        for segment in self.segments:
            medium, coupling = segment.medium, segment.coupling
            if segment.transmission is None:
                distortion = self.source_reflection * bound_wave * source_term(medium, distortion)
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
                    bound = source_term(medium, distortion) if self.has_bound_stage(step) else f_integral
                    sampled = real_product(step.mode_weights, distortion + bound_wave * bound)
                    spectra[step.receivers] += np.moveaxis(sampled, -2, 0)
        return spectra


def real_product(matrix: Array, field: Array) -> Array:
    """Multiply a complex field by a real matrix, at a quarter of the cost of a complex product."""
    return (matrix @ field.view(matrix.dtype)).view(field.dtype)


def with_linear_field(distortion: Array, transfer: Array, drive: Array) -> Array:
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
