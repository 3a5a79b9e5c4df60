"""The exact tangent and adjoint of the march, with respect to f, the source, and maps of B/A and of c."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from ...arrays import Array
from ...quantities.piecewise import Piecewise
from .excitation import Excitation
from .marching import Marcher, Stage, real_product, with_linear_field
from .screens import GAIN, STRENGTH, Map, Screen
from .steps import BOUND_WAVE

_BATCH_BYTES = 2**19  # of each array of tangent columns, so that a stage's arrays stay in the second-level cache

# A change of F that no change of the field causes: one part at the points and times, and one at the frequencies.
type Forcing = tuple[Array | None, Array | None]


def tangent(
    marcher: Marcher,
    stages: list[Stage],
    sought: int | None,
    drive: Array,
    f_directions: Piecewise | None,
    drive_directions: Array,
    excitation_directions: Callable[[slice], Excitation],
    excitation_count: int,
    tick: Callable[[int], None],
) -> Array:
    """Return the derivatives of `Marcher.solve`, with shape (hydrophones, directions, frequencies).

    Args:
        f_directions: The first directions, as changes to the f of the medium `sought`.
        drive_directions: The next, as changes to the spectrum `drive`, with a row for each.
        excitation_directions: Returns some of the last `excitation_count` directions, as changes to the excitation.
        tick: Called with the number of directions that are done.
    """
    real, faded_f = marcher.fade.dtype, _faded_f(marcher, stages)
    parts = [np.zeros((marcher.receiver_count, 0, marcher.frequency_count), dtype=complex)]

    def march(batch: slice, linear: Iterator[Array] | None, signals: Array, forcing: Iterator[Forcing] | None) -> None:
        parts.append(_march_tangent(marcher, faded_f, batch, linear, signals, forcing))
        tick(sum(part.shape[1] for part in parts))

    drive = drive[: marcher.frequency_count].astype(marcher.dtype)
    if f_directions is not None:
        matrices = [
            _change_of_integral(marcher, stage, f_directions).astype(real) if stage.medium == sought else None
            for stage in stages
        ]
        for batch in _batches(f_directions.flat_coefficients.shape[1], faded_f[0]):
            columns = np.ascontiguousarray(f_directions.flat_coefficients[:, batch], dtype=real)
            shape = (-1, *faded_f[0].shape)
            changes = (None if matrix is None else (matrix @ columns).T.reshape(shape) for matrix in matrices)
            march(batch, None, drive, ((change, None) for change in changes))
    for batch in _batches(len(drive_directions), faded_f[0]):
        signals = drive_directions[batch, None, : marcher.frequency_count].astype(marcher.dtype)
        march(batch, iter(marcher.unit_fields), signals, None)
    for batch in _batches(excitation_count, faded_f[0]):
        march(batch, marcher.linear_fields(excitation_directions(batch)), drive, None)
    return np.concatenate(parts, axis=1)


def map_tangent(
    marcher: Marcher, stages: list[Stage], directions: Mapping[Map, Array], tick: Callable[[int], None]
) -> Array:
    """Return what `tangent` does, for changes to some maps on the lattice, each of shape (points, directions)."""
    assert marcher.screens
    real, faded_f = marcher.fade.dtype, _faded_f(marcher, stages)
    parts = [np.zeros((marcher.receiver_count, 0, marcher.frequency_count), dtype=complex)]

    def forcing(stage: Stage, screen: Screen, change: Array) -> Forcing:
        of_gain, of_strength = (each.astype(real) for each in _by_gain_and_strength(marcher, stage))
        change = change.astype(real)
        in_time = change[:, GAIN, :, None] * of_gain + change[:, STRENGTH, :, None] * of_strength
        return in_time, screen.factor(change) * stage.field.astype(marcher.dtype)

    for batch in _batches(next(iter(directions.values())).shape[1], faded_f[0]):
        changes = marcher.screens.tangent({key: each[:, batch] for key, each in directions.items()})
        forcings = map(forcing, stages, marcher.screens_of_stages, changes)
        parts.append(_march_tangent(marcher, faded_f, batch, None, np.zeros(0), forcings))
        tick(batch.stop)
    return np.concatenate(parts, axis=1)


def adjoint(
    marcher: Marcher, stages: list[Stage], sought: int | None, f_directions: Piecewise, weights: Array
) -> Array:
    """Return the transpose of `tangent` for `f_directions`, applied to a spectrum for each hydrophone."""
    gradient = np.zeros(len(f_directions.flat_coefficients))

    def collect(stage: Stage, spectrum: Array, values: Array) -> None:
        if stage.medium == sought:
            gradient[:] += _change_of_integral(marcher, stage, f_directions).T @ values.ravel() / len(marcher.fade)

    _march_adjoint(marcher, stages, weights, collect)
    return gradient @ f_directions.flat_coefficients


def map_adjoint(marcher: Marcher, stages: list[Stage], maps: Sequence[Map], weights: Array) -> list[Array]:
    """Return the transpose of `map_tangent` for each map, applied to a spectrum for each hydrophone."""
    assert marcher.screens
    of_stages, multiplicity = [], np.where(np.arange(marcher.frequency_count), 2, 1)

    def collect(stage: Stage, spectrum: Array, values: Array) -> None:
        assert stage.screen
        in_time = [np.vecdot(each, values) / len(marcher.fade) for each in _by_gain_and_strength(marcher, stage)]
        linear = ((multiplicity * stage.screen.spectra) @ (spectrum.conj() * stage.field).T).real
        of_stages.append(np.vstack([*in_time, linear]))

    _march_adjoint(marcher, stages, weights, collect)
    return marcher.screens.adjoint(maps, of_stages[::-1])


def _faded_f(marcher: Marcher, stages: list[Stage]) -> list[Array]:
    return [(stage.f * marcher.fade).astype(marcher.fade.dtype) for stage in stages]


def _by_gain_and_strength(marcher: Marcher, stage: Stage) -> tuple[Array, Array]:
    """Return the derivatives of the damped nonlinear part of G with respect to those rows of the screen."""
    assert stage.screen
    return stage.f * stage.pressure * marcher.decay / stage.screen.gain**2, stage.integral * marcher.decay


def _march_tangent(
    marcher: Marcher,
    faded_f: list[Array],
    batch: slice,
    linear: Iterator[Array] | None,
    signals: Array,
    forcing: Iterator[Forcing] | None,
) -> Array:
    """March a batch in which the linear field changes by `linear` times `signals`, and F by `forcing`."""
    f_by_stage, screens = iter(faded_f), iter(marcher.screens_of_stages)

    def source_term(medium: int, distortion: Array) -> Array:
        field = distortion if linear is None else with_linear_field(distortion, next(linear), signals)
        field = real_product(marcher.synthesis, field)
        in_time, spectral = next(forcing) if forcing else (None, None)
        values = marcher.to_times(field)
        values *= next(f_by_stage)
        if in_time is not None:
            values += in_time
        spectrum = marcher.to_spectrum(values)
        if screen := next(screens, None):
            spectrum += screen.factor() * field
        return real_product(marcher.analysis, spectrum if spectral is None else spectrum + spectral)

    return marcher.march((batch.stop - batch.start,), source_term)


def _march_adjoint(
    marcher: Marcher, stages: list[Stage], weights: Array, collect: Callable[[Stage, Array, Array], None]
) -> None:
    """March backwards. `collect` gets each stage with the adjoint of F at the points, as a spectrum and in time."""
    remaining = list(stages)

    def source_term(integral_adjoint: Array) -> Array:
        """Apply the transpose of the last stage that remains.

        In the inner product of `RecordSampler.transpose`, the forward and inverse FFT are each other's transposes.
        """
        stage, spectrum = remaining.pop(), real_product(marcher.analysis.T, integral_adjoint)
        collect(stage, spectrum, values := marcher.to_times(spectrum))
        result = marcher.to_spectrum(values * stage.f * marcher.fade)
        if stage.screen:
            result += stage.screen.factor().conj() * spectrum
        return real_product(marcher.synthesis.T, result)

    state, bound_wave = np.zeros(marcher.filter.shape, dtype=complex), BOUND_WAVE * marcher.filter
    for segment in reversed(marcher.segments):
        coupling, integral_adjoint = segment.coupling.conj(), np.zeros_like(state)
        for step in reversed(segment.steps):
            seed = step.mode_weights.T @ weights[step.receivers]
            state = state + seed
            if marcher.has_bound_stage(step):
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
            source_term(marcher.source_reflection * bound_wave * state)
        else:
            state = segment.transmission.conj() * state


def _change_of_integral(marcher: Marcher, stage: Stage, f_directions: Piecewise) -> Array:
    """Return the sparse matrix from the coefficients of a change of f to the damped change of F."""
    powers = f_directions.evaluation_matrix(stage.pressure.ravel(), derivative=0)
    weights = marcher.decay * stage.screen.strength if stage.screen else marcher.decay
    powers.data.reshape(*stage.pressure.shape, -1)[:] *= weights[..., None]
    return powers


def _batches(count: int, of_a_column: Array) -> list[slice]:
    size = max(1, _BATCH_BYTES // of_a_column.nbytes)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
