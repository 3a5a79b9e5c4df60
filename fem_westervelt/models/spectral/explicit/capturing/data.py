"""The data of capturing.h."""

import ctypes

import numpy as np

from .....arrays import Array
from .....fem.compiling.structs import aligned_zeros, struct
from .....fem.kernel.stiffness import Kernel, folded
from .....fem.system import System
from .....planning import fronts
from .....planning.plan import Capturing

_FAINT = 1e-3  # of the peak: a weaker wave is left alone


def capturing_struct(system: System, kernel: Kernel, capturing: Capturing | None) -> ctypes.Structure:
    space, slope = system.space, capturing.slope if capturing else 0.0
    speeds = np.array([medium.sound_speed for medium in system.problem.media])

    def gains(cells: Array) -> Array:
        lengths = np.linalg.norm(space.jacobians(cells, np.full((1, space.dimension), 0.5))[:, 0], axis=1)
        crossings = lengths / space.degree / speeds[space.medium[cells], None]
        result = aligned_zeros(len(cells) // kernel.lanes, space.dimension, kernel.lanes, dtype=kernel.real)
        result[:] = fronts.GAIN * slope * crossings.reshape(-1, kernel.lanes, space.dimension).swapaxes(1, 2)
        return result

    onset, width = fronts.switch(space.degree) if capturing else (0.0, 0.0)
    return struct(
        box_gains=gains(kernel.cells["boxes"]) if capturing else None,
        general_gains=gains(kernel.cells["general"]) if capturing else None,
        to_top=folded(fronts.top_modes(space.degree)).astype(kernel.real),
        faint=_FAINT * capturing.peak if capturing else 0.0,
        onset=onset,
        range=width,
        most=capturing.viscosity if capturing else 0.0,
        heat=None,
        heat_weight=0.0,
        right_until=None,
    )
