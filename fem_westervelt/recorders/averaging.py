"""What the maps share: the nodes that they cover, and the times over which they average."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.finite_element.discrete import DiscreteModel

STEADY_PERIODS = 3
_BLOCK = 256  # nodes


def node_blocks(model: DiscreteModel) -> Array:
    """Rows of the first node, the last, the level before which they are at rest, and their medium.

    Those that lie wholly within absorbing layers are left out.
    """
    space, live_from = model.space, model.stepper.first_live_level
    firsts = np.concatenate([np.arange(run.start, run.stop, _BLOCK) for run in space.runs])
    waking = np.zeros_like(firsts) if live_from is None or not len(firsts) else np.minimum.reduceat(live_from, firsts)
    media = np.searchsorted([run.stop for run in space.runs], firsts, side="right")
    stated = np.zeros(space.nodes, dtype=bool)
    stated[space.cell_nodes[~space.in_layer]] = True
    blocks = np.column_stack([firsts, np.r_[firsts, space.nodes][1:], waking, media]).astype(np.int64)
    return blocks[np.logical_or.reduceat(stated, firsts)] if len(firsts) else blocks


def is_steady(model: DiscreteModel, frequency: float | None) -> bool:
    """Whether the wave goes on for ever, and is judged by its last periods."""
    source = next(iter(model.problem.transducer.values()), None)
    return bool(frequency) and not (source and (source.drive is not None or source.cycles))


def amplitude_weights(model: DiscreteModel, frequency: float) -> Array:
    """For each level: they turn a Fourier sum into an amplitude."""
    if is_steady(model, frequency):
        return 2 * _last_periods(model, frequency)
    source = next(iter(model.problem.transducer.values()))
    if source.drive is None:
        return np.full(model.steps + 1, 2 / source.envelope(model.times).sum())
    drive = source.drive(model.times)
    return np.full(model.steps + 1, np.abs(drive).max() / abs(drive @ np.exp(2j * np.pi * frequency * model.times)))


def power_weights(model: DiscreteModel, frequency: float | None) -> Array:
    """They give the mean while the source is fully on; without a transducer or a frequency, over the run."""
    source = next(iter(model.problem.transducer.values()), None)
    if frequency and is_steady(model, frequency):
        return _last_periods(model, frequency)
    if source is None:
        return np.full(model.steps + 1, 1 / model.steps)
    signal = source.envelope(model.times) / np.sqrt(2) if source.drive is None else source.drive(model.times)
    peak = 1 if source.drive is None else np.abs(signal).max() or 1
    return np.full(model.steps + 1, 1 / max(2 * np.sum(np.square(signal / peak)), 1))


def _last_periods(model: DiscreteModel, frequency: float) -> Array:
    remaining = (model.times[-1] - model.times) * frequency / STEADY_PERIODS
    if remaining[0] < 1:
        raise InputError(
            f"time.end: maps of harmonics need {STEADY_PERIODS} periods; raise it, or set output.maps = false."
        )
    hann = np.sin(np.pi * np.minimum(remaining, 1)) ** 2 * (remaining < 1)
    return hann / hann.sum()
