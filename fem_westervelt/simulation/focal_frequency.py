"""The working frequency at the focus, whose position is known only once the run is over."""

import math
from collections.abc import Callable
from dataclasses import replace

from ..models.finite_element import sweeps
from ..models.finite_element.discrete import DiscreteModel
from ..models.finite_element.preparation import with_stable_step
from ..planning.emission import SourceTiming
from ..recorders.spectrum import working_frequency

_NARROW_BAND_CYCLES = 6  # Focusing moves the working frequency of a burst of so many cycles by less than 2 %.


def focal_frequency(model: DiscreteModel, focus: list[float], progress: Callable[[int, int], None]) -> float | None:
    """Return the frequency of a long sine, or else solve again with a hydrophone at the focus. Collective.

    Focusing favours the top of a short pulse's band and loss favours the bottom, so the drive alone cannot tell.
    """
    problem = model.problem
    if not SourceTiming(problem).frequency:
        return None
    sources = problem.transducer.values()
    narrow_band = all(source.drive is None and (source.cycles or math.inf) >= _NARROW_BAND_CYCLES for source in sources)
    frequencies = {source.frequency for source in sources}
    if narrow_band and len(frequencies) == 1 and None not in frequencies and not problem.functions:
        return frequencies.pop()
    with_hydrophone = problem.replace(hydrophone={"focus": {"position": focus}}, curve={})
    requirements = replace(model.plan.requirements, deadlines={"focus": problem.time.end}, whole_field=False)
    second = with_stable_step(with_hydrophone, replace(model.plan, requirements=requirements), model.comm)
    record = sweeps.record_sensors(second, lambda done: progress(done, second.steps))
    return working_frequency(record.traces[:, 0], second.step)
