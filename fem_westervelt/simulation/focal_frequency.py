"""The working frequency at the focus, whose place is known only once the run is over."""

from collections.abc import Callable
from dataclasses import replace

from ..models.finite_element import sweeps
from ..models.finite_element.discrete import DiscreteModel
from ..models.finite_element.preparation import with_stable_step
from ..planning.emission import Sources
from ..recorders.spectrum import working_frequency

_NARROW_BAND = 6  # cycles; focusing moves the working frequency of a burst so long by less than 2 %


def frequency_at(model: DiscreteModel, focus: list[float], tick: Callable[[int, int], None]) -> float | None:
    """Return the frequency of a long sine, or else solve again with a hydrophone at the focus. Collective.

    Focusing favours the top of a short pulse's band and loss favours the bottom, so the drive alone cannot tell.
    """
    problem = model.problem
    if not Sources(problem).frequency:
        return None
    tones = {
        source.frequency if source.drive is None and (source.cycles or _NARROW_BAND) >= _NARROW_BAND else None
        for source in problem.transducer.values()
    }
    if len(tones) == 1 and None not in tones and not problem.functions:
        return tones.pop()
    probed = problem.replace(hydrophone={"focus": {"position": focus}}, curve={})
    requirements = replace(model.plan.requirements, deadlines={"focus": problem.time.end}, whole_field=False)
    second = with_stable_step(probed, replace(model.plan, requirements=requirements), model.comm)
    record = sweeps.record(second, lambda done: tick(done, second.steps))
    return working_frequency(record.traces[:, 0], second.step)
