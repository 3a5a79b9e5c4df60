"""What is learnt about a user's weak terms by evaluating them. The functions are collective, and change the fields."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...fem.forms import compile_form
from ...fem.system import System
from ...parallel import global_max, global_sum
from .form import WeakForm

_SIGNATURE_SIZES = (1e-3, 1e7)  # Pa; the range of pressures over which a checkpoint compares the terms
_NEGLIGIBLE_RATE = 1e-6  # of the stated initial rate


def _evaluator(system: System, form: WeakForm) -> Callable[[float, Array, Array, Array], Array]:
    """Return the function of t, p, p_t and ψ at the nodes that gives the terms' vector, added over copies."""
    form.weak_terms.refresh()
    compiled = compile_form(form.by_node(form.revolved(form.weak_terms.form)), system.space.comm)

    def evaluate(time: float, pressure: Array, rate: Array, potential: Array) -> Array:
        form.t.value, half_step = time, system.step / 2
        form.assign(form.p, pressure + half_step * rate)
        form.assign(form.p_old, pressure - half_step * rate)
        form.assign(form.psi_old, potential - half_step * pressure)
        return system.space.add_copies(form.assemble_at_nodes(compiled))

    return evaluate


def signature_of_terms(system: System, form: WeakForm, length: int) -> Array:
    """Return two rows of sums of the terms, for irregular fields of many sizes at `length` times throughout the run."""
    if form.weak_terms.form.empty():
        return np.zeros((0, length))
    space, end, evaluate = system.space, system.problem.time.end, _evaluator(system, form)
    shape, weights = space.checksum_weights(slice(None)), space.checksum_weights(slice(None), divided_by_copies=True)
    sums = np.zeros((length, 2))
    # The sizes are shuffled, so that every part of the run sees small and large ones.
    for index, size in enumerate(np.random.default_rng(0).permutation(np.geomspace(*_SIGNATURE_SIZES, length))):
        pressure = size * (shape - 3 * (index % 2))
        values = evaluate(end * (index + 0.5) / length, pressure, size / end * shape**2, size * end * np.cos(shape))
        sums[index] = weights @ values, weights @ np.abs(values)
    signed, magnitude = global_sum(space.comm, sums).T
    with np.errstate(all="ignore"):  # A term may vanish or overflow.
        return np.nan_to_num([signed / magnitude + 2, np.log(magnitude)], posinf=0, neginf=0)


def initial_rate_warnings(system: System, form: WeakForm, pressure: Array, rate: Array) -> list[str]:
    """Return a warning if the terms make the pressure start at another rate than the one that the problem states."""
    if system.problem.initial.pressure_rate is None or form.weak_terms.form.empty():
        return []
    terms = _evaluator(system, form)(0.0, pressure, rate, np.zeros_like(pressure))
    terms[system.operators.fixed] = 0
    inertia = system.space.add_copies(system.mass @ rate)
    largest_term, largest_inertia = (
        global_max(system.space.comm, abs(each).max(initial=0)) for each in (terms, inertia)
    )
    if largest_term <= _NEGLIGIBLE_RATE * largest_inertia:
        return []
    return [
        "weak_terms: they are not 0 at t = 0, so the pressure starts at another rate than initial.pressure_rate, which "
        "sets r̃ without them. If that rate is to hold, subtract the terms' value at t = 0 from them."
    ]
