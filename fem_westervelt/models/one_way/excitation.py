"""How each part of the face moves, relative to the transducer's signal."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...physics.transducer import Transducer
from .geometry import BeamGeometry
from .parts import Element

# An excitation takes an element and lateral coordinates on it. It returns the transfer function from the signal to the
# velocity there, shape (..., points, frequencies). The points are one if the element moves as a whole.
type Excitation = Callable[[Element, Array], Array]


def excitation_of(geometry: BeamGeometry, source: Transducer, s: Array, quadrature: Array | None) -> Excitation:
    """Return the excitation by a transducer that has the face of `geometry`, at the Laplace variables `s`.

    `quadrature` is the transfer function from the signal sin(ωt) to cos(ωt) with the same envelope. It is needed only
    if the elements have phases.
    """
    apodisation = source.apodisation
    taps = np.exp(-np.outer(apodisation.tap_delays, s)) if apodisation else None

    def excitation(element: Element, lateral: Array) -> Array:
        factor = np.exp(-s * element.delay)[None]
        if source.amplitudes is not None:
            factor = factor * source.amplitudes[element.index]
        if source.phases is not None:
            phase = source.phases[element.index]
            factor = factor * (np.cos(phase) + np.sin(phase) * quadrature)
        if apodisation is None:
            return factor
        offsets, points = geometry.on_face(lateral)
        amplitudes, delays = apodisation.at(offsets, points, f"transducer.{geometry.transducer}")
        return factor * (amplitudes.T @ taps) * np.exp(-np.outer(delays, s))

    return excitation
