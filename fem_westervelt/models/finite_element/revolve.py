"""Binomial checkpointing (Griewank and Walther's Revolve), which reverses a long run in bounded memory.

A few snapshots of the state are kept, and the steps between them are computed again. In this variant, snapshots and
tapes share one budget of memory: what holds no snapshot holds tapes, so that a stretch of steps is reversed at once.
The library `checkpoint_schedules` is not used, because its binomial schedules keep one tape at a time and so repeat
more steps in the same memory, and its mixed schedule takes seconds to compute for a few hundred steps.
"""

import functools
from collections.abc import Callable

from ...arrays import Array
from ..stepping.stepper import Stepper


def revolve(
    stepper: Stepper,
    advance: Callable[[int, Array | None], None],
    step_back: Callable[[int, Array], None],
    first: int,
    last: int,
    memory: int,
    tape_size: float,
) -> None:
    """Call `step_back(step, tape)` for every step from `last` - 1 down to `first`. The stepper is at level `first`.

    Every step has been taken once, in order, before the first call of `step_back`.

    Args:
        advance: Takes one step of the stepper, and fills the tape if it is given one.
        memory: The memory for snapshots and tapes together, in units of one snapshot.
        tape_size: The size of one tape, in the same unit.
    """
    snapshot = None
    while (steps := last - first) > _max_steps(memory, 0, tape_size):
        if snapshot is None:
            snapshot = stepper.snapshot()
        repeats = next(count for count in range(1, last) if _max_steps(memory, count, tape_size) >= steps)
        # The later part gets as many steps as it can reverse with one repeat fewer, or all that the earlier cannot.
        later_steps = _max_steps(memory - 1, repeats - 1, tape_size)
        split = first + max(1, min(_max_steps(memory, repeats - 1, tape_size), steps - later_steps))
        for step in range(first, split):
            advance(step, None)
        revolve(stepper, advance, step_back, split, last, memory - 1, tape_size)
        stepper.restore(snapshot, first)
        last = split
    del snapshot  # The tapes need its memory.
    tapes = [stepper.new_tape() for _ in range(first, last)]
    for step, tape in enumerate(tapes, start=first):
        advance(step, tape)
    for step in reversed(range(first, last)):
        step_back(step, tapes.pop())


@functools.cache
def _max_steps(memory: int, repeats: int, tape_size: float) -> int:
    """Return the most steps that can be reversed in this memory, if none is taken more than 1 + `repeats` times."""
    if repeats == 0 or memory <= tape_size:
        return max(1, int(memory / tape_size))
    return _max_steps(memory - 1, repeats, tape_size) + _max_steps(memory, repeats - 1, tape_size)
