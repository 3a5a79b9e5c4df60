"""The forcing r, integrated over each step at the points of a quadrature."""

import numpy as np

from ...arrays import Array
from ...fem.system import System
from ...parallel import global_max, on_each_rank
from ...quantities.functions import Function

_MAX_BLOCK_VALUES, _MAX_BLOCK_STEPS = 2**17, 256  # A call of the user's function serves a block of steps.


class Forcing:
    """The integrals of a forcing over the steps, by Simpson's rule. Construction and `integral` are collective."""

    def __init__(self, system: System, function: Function, points: Array) -> None:
        self._system, self._function, self._points = system, function, points
        values_per_step = 2 * global_max(system.space.comm, len(self._points))
        self._block_steps = int(np.clip(_MAX_BLOCK_VALUES // values_per_step, 1, _MAX_BLOCK_STEPS))
        self._block_index, self._block = -1, np.zeros(0)

    def integral(self, step: int) -> Array:
        index, row = divmod(step, self._block_steps)
        if index != self._block_index:
            self._block = on_each_rank(self._system.space.comm, lambda: self._evaluate(index))
            self._block_index = index
        return self._block[row]

    def _evaluate(self, index: int) -> Array:
        dt, half_steps = self._system.step, 2 * index * self._block_steps + np.arange(2 * self._block_steps + 1)
        time = self._system.problem.time  # A steady run goes on beyond the end that it was planned for.
        times = np.minimum(half_steps * dt / 2, np.inf if time.is_steady else time.end)
        values = self._function(self._points, times, "source.forcing")
        return dt / 6 * (values[:-1:2] + 4 * values[1::2] + values[2::2])
