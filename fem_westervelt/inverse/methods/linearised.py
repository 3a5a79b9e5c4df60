"""The paper's explicit formula."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from pydantic import model_validator

from ..state import FitState
from .fixed_point import FixedPointMap
from .method import Method

_POOR_REDUCTION = 0.2  # The formula does not hold if it leaves more than this part of the misfit.


class Linearised(Method):
    """The paper's explicit formula: one solve, to first order in f, for a field that is uniform in space."""

    name = "linearised"
    default_size = 400
    hidden_keys = ("max_iterations", "tolerance", "discrepancy")

    @model_validator(mode="after")
    def _settings_apply(self) -> Self:
        self._refuse(self.hidden_keys, "the linearised formula does not iterate; remove it.")
        return self

    def iterations(self, state: FitState) -> Iterator[FitState]:
        formula = FixedPointMap(state.experiment, linearised=True)
        yield (state := formula.initial_state(state))
        state = state.with_iterate(state.evaluate(formula(state.latest)))
        before, after = map(state.misfit, state.iterates)
        if after > _POOR_REDUCTION * before:
            warning = (
                f"The linearised formula leaves {after / before:.0%} of the misfit. It holds for a small f in a field "
                'that is uniform in space; use method = "anderson" or "newton".'
            )
            state = replace(state, findings=replace(state.findings, warnings=[warning]))
        yield state.stopped("the formula takes one step")
