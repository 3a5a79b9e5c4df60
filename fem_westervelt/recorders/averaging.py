"""The nodes that the maps cover, and the weights with which they average over time."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..fem.space import Space
from ..models.finite_element.discrete import DiscreteModel

STEADY_PERIODS = 3  # The maps of a continuous wave are averaged over this many final periods.
_NODES_PER_BLOCK = 256


def physical_nodes(space: Space) -> Array:
    """Return a mask of the nodes that belong to a cell outside the absorbing layers."""
    mask = np.zeros(space.nodes, dtype=bool)
    mask[space.cell_nodes[~space.in_layer]] = True
    return mask


def node_blocks(model: DiscreteModel) -> Array:
    """Return the blocks of consecutive nodes that the compiled recorders update, leaving out the absorbing layers.

    Each row is (first node, one past the last node, time level before which the block is at rest, medium).
    """
    space, first_levels = model.space, model.stepper.first_active_level
    starts = np.concatenate([np.arange(run.start, run.stop, _NODES_PER_BLOCK) for run in space.medium_slices])
    if not len(starts):
        return np.zeros((0, 4), dtype=np.int64)
    at_rest_until = np.zeros_like(starts) if first_levels is None else np.minimum.reduceat(first_levels, starts)
    media = np.searchsorted([run.stop for run in space.medium_slices], starts, side="right")
    blocks = np.column_stack([starts, np.r_[starts[1:], space.nodes], at_rest_until, media]).astype(np.int64)
    return blocks[np.logical_or.reduceat(physical_nodes(space), starts)]


def is_steady(model: DiscreteModel, frequency: float | None) -> bool:
    """Return whether the maps treat the wave as continuous: it has a frequency, and the first source sends no pulse."""
    source = next(iter(model.problem.transducer.values()), None)
    return bool(frequency) and not (source and (source.drive is not None or source.cycles))


def amplitude_weights(model: DiscreteModel, frequency: float) -> Array:
    """Return a weight wₙ for each time level, such that |Σ wₙ pₙ exp(-iωtₙ)| is the amplitude at ω.

    For a pulse they are scaled so that the first transducer's own signal would give its peak.
    """
    if is_steady(model, frequency):
        return 2 * _final_hann_window(model, frequency)
    source = next(iter(model.problem.transducer.values()))
    if source.drive is None:
        return np.full(model.steps + 1, 2 / source.envelope(model.times).sum())
    drive = source.drive(model.times)
    return np.full(model.steps + 1, np.abs(drive).max() / abs(drive @ np.exp(2j * np.pi * frequency * model.times)))


def power_weights(model: DiscreteModel, frequency: float | None) -> Array:
    """Return a weight for each time level, which gives the mean of a power while the source is fully on.

    Without a transducer or a frequency, they give the mean over the whole run.
    """
    if frequency and is_steady(model, frequency):
        return _final_hann_window(model, frequency)
    source = next(iter(model.problem.transducer.values()), None)
    if source is None:
        return np.full(model.steps + 1, 1 / model.steps)
    if source.drive is None:
        signal = source.envelope(model.times) / np.sqrt(2)
    else:
        drive = source.drive(model.times)
        signal = drive / (np.abs(drive).max() or 1)
    effective_levels = 2 * np.sum(np.square(signal))  # A sine of unit amplitude has this energy in so many levels.
    return np.full(model.steps + 1, 1 / max(effective_levels, 1))


def _final_hann_window(model: DiscreteModel, frequency: float) -> Array:
    """Return a Hann window over the last `STEADY_PERIODS` periods, with a sum of 1."""
    remaining = (model.times[-1] - model.times) * frequency / STEADY_PERIODS
    if remaining[0] < 1:
        raise InputError(
            f"time.end: maps of harmonics need {STEADY_PERIODS} periods; raise it, or set output.maps = false."
        )
    hann = np.sin(np.pi * np.minimum(remaining, 1)) ** 2 * (remaining < 1)
    return hann / hann.sum()
