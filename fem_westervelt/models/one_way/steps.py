"""The steps of the march through the layers, and the planes at which it samples the hydrophones."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ..interpolation import time_interpolation
from .parts import Receiver
from .propagation import Propagator

BOUND_WAVE = 0.25  # The bound wave is this times F.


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

    @property
    def planes(self) -> Array:
        """The depths of the ends and the middles of the steps."""
        later = [depth for step in self.steps for depth in ((step.start + step.end) / 2, step.end)]
        return np.array([self.steps[0].start, *later])

    def in_single_precision(self) -> "Segment":
        steps = [
            replace(
                step,
                half_propagator=step.half_propagator.astype(np.complex64),
                mode_weights=step.mode_weights.astype(np.float32),
            )
            for step in self.steps
        ]
        transmission = None if self.transmission is None else self.transmission.astype(np.complex64)
        return Segment(self.medium, transmission, self.coupling.astype(np.complex64), steps)


def lay_out_segments(
    propagator: Propagator, fractions: Sequence[Array], planes: int, receivers: Sequence[Receiver], blur: float
) -> Iterator[Segment]:
    """Lay out the steps. Every plane that is sampled ends a step, so that the records move smoothly with it.

    Args:
        fractions: For each layer, where its steps end, as parts of the way through it or to the last hydrophone.
        planes: See `Grid`.
        blur: See `distinct_planes`.
    """
    geometry, depths = propagator.geometry, np.array([receiver.depth for receiver in receivers])
    means = propagator.modes.means_over(receivers)
    for index, layer in enumerate(geometry.layers):
        if index and layer.start >= depths.max():
            return
        last = min(layer.end, depths.max())
        within = np.flatnonzero((depths <= last) & ((depths > layer.start) | (index == 0)))
        sampled, weights = _sampled_planes(depths[within], planes, blur)
        ends = np.union1d(layer.start + fractions[index][:-1] * (last - layer.start), np.r_[sampled, last])
        steps: list[Step] = []
        for near, far in itertools.pairwise([float(layer.start), *ends.tolist()]):
            same_length = steps and abs(steps[-1].end - steps[-1].start - (far - near)) < 1e-13 * last
            half = steps[-1].half_propagator if same_length else propagator.advance(index, (far - near) / 2)
            of_plane = weights[:, sampled == far].sum(axis=1)
            used = np.flatnonzero(of_plane)
            steps.append(Step(near, far, half, within[used], of_plane[used, None] * means[within[used]]))
        yield Segment(layer.index, propagator.transmission(index) if index else None, propagator.coupling(index), steps)


def distinct_planes(depths: Array, blur: float) -> Array:
    """Return the depths in order, without those that lie between two others at most `blur` metres apart.

    The points of a line across a tilted beam differ in depth by the rounding of their coordinates.
    """
    kept: list[float] = []
    for depth in np.unique(depths).tolist():
        if len(kept) > 1 and depth - kept[-2] <= blur:
            kept.pop()
        kept.append(depth)
    return np.array(kept)


def _sampled_planes(depths: Array, count: int, blur: float) -> tuple[Array, Array]:
    """Return the depths of the planes to sample, and the weight of each for each hydrophone, shape (depths, planes)."""
    distinct = distinct_planes(depths, blur)
    if len(distinct) < 2:
        return distinct, 1.0 * (depths[:, None] == distinct)
    if not count:
        places = np.arange(len(distinct))
        return distinct, np.maximum(1 - np.abs(np.interp(depths, distinct, places)[:, None] - places), 0)
    # The weights of a piecewise polynomial in time serve just as well along the beam.
    weights = time_interpolation(distinct[-1] - distinct[0], count - 1, depths - distinct[0])
    return np.linspace(distinct[0], distinct[-1], count), weights.toarray()
