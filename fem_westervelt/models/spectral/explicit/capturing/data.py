"""Build the coefficients of the artificial viscosity of capturing.c, and of its Persson–Peraire sensor."""

import numpy as np

from .....arrays import Array
from .....fem.compiling.compiler import c_interface
from .....fem.compiling.structs import Pointer, aligned_zeros, struct
from .....fem.kernel.stiffness import Kernel, even_odd_form
from .....fem.system import System
from .....planning import fronts
from .....planning.plan import ShockCapturing

_PRESSURE_FLOOR = 1e-3  # A wave weaker than this fraction of the peak pressure is left alone.


def capturing_struct(system: System, kernel: Kernel, capturing: ShockCapturing | None) -> Pointer:
    """Return the `Capturing` of capturing.h, or a blank one if the plan has no shock capturing."""
    if capturing is None:
        return c_interface().new("Capturing *")
    space = system.space
    speeds = system.stated["sound_speed"]  # Like f, the maps that a fit is trying leave the viscosity as it is.

    def gains(cells: Array) -> Array:
        lengths = np.linalg.norm(space.jacobians(cells, np.full((1, space.dimension), 0.5))[:, 0], axis=1)
        times_between_nodes = lengths / space.degree / speeds[space.cell_nodes[cells]].min(axis=1, keepdims=True)
        by_lane = times_between_nodes.reshape(-1, kernel.lanes, space.dimension).swapaxes(1, 2)
        result = aligned_zeros(*by_lane.shape, dtype=kernel.real)
        result[:] = fronts.VISCOSITY_GAIN * capturing.slope * by_lane
        return result

    onset, ramp_width = fronts.shock_sensor_thresholds(space.degree)
    return struct(
        "Capturing",
        kernel.real,
        box_gains=gains(kernel.cells["boxes"]),
        general_gains=gains(kernel.cells["general"]),
        top_modes=even_odd_form(fronts.highest_modes_projector(space.degree)).astype(kernel.real),
        pressure_floor=_PRESSURE_FLOOR * capturing.peak,
        onset=onset,
        ramp_width=ramp_width,
        max_viscosity=capturing.viscosity,
        heat=None,
        heat_weight=0.0,
        invalid_after=None,
    )
