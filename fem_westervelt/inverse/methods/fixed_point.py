"""Picard's and Anderson's iteration, and the one-step linearised formula."""

import numpy as np

from ...arrays import Array
from ...errors import ComputationError
from ..search import Search
from .anderson import Mixer
from .method import Anderson, Picard
from .schemes import Scheme

_PATIENCE = 8  # iterations without a smaller update
_ADVICE = 'Use method = "newton", or try damping, bounds or a smaller basis_size.'


def _start(search: Search) -> Scheme:
    scheme = Scheme(search.experiment, search.method, search.basis)
    series = search.experiment.series
    search.findings.noise = {one.name: level for one, level in zip(series, scheme.noise, strict=True) if level}
    search.accept(search.evaluate(search.first_guess(), {}))
    return scheme


def _image(search: Search, scheme: Scheme) -> Array:
    latest = search.latest
    return search.admissible.project(search.basis.fit(scheme(latest.f, latest.outcome.record) - latest.f(0.0)))


def iterate_fixed_point(search: Search, method: Picard) -> str:
    """Returns why it stopped."""
    scheme = _start(search)
    depth, nonnegative = (method.depth, method.nonnegative_weights) if isinstance(method, Anderson) else (0, False)
    mix = Mixer(depth, method.damping, nonnegative)
    updates = []
    while True:
        if all(scheme.noise) and search.discrepancy(np.array(scheme.noise)) <= (method.discrepancy or 1.0):
            return "the misfit reached the noise"
        image = _image(search, scheme)
        if search.change(image) <= method.tolerance:
            return "f stopped changing"
        updates.append(np.linalg.norm(image - search.latest.coefficients))
        if len(updates) - np.argmin(updates) > _PATIENCE or updates[-1] > 30 * min(updates):
            trend = "diverges" if updates[-1] > 3 * min(updates) else "stalls"
            raise ComputationError(f"the fixed-point iteration {trend}: its updates have stopped shrinking. {_ADVICE}")
        if len(updates) > method.max_iterations:
            raise ComputationError(
                f"no convergence in {method.max_iterations} iterations. Raise max_iterations. {_ADVICE}"
            )
        try:
            search.accept(search.evaluate(search.admissible.project(mix(search.latest.coefficients, image)), {}))
        except ComputationError:
            raise ComputationError(
                f"the fixed-point iteration diverges: its next f cannot be simulated. {_ADVICE}"
            ) from None


def apply_linearised_formula(search: Search) -> str:
    scheme = _start(search)
    search.accept(search.evaluate(_image(search, scheme), {}))
    before, after = map(search.misfit, search.iterates)
    if after > 0.2 * before:
        search.findings.warnings.append(
            f"The linearised formula leaves {after / before:.0%} of the misfit. It holds for a small f in a field that "
            'is uniform in space; use method = "anderson" or "newton".'
        )
    return "the formula takes one step"
