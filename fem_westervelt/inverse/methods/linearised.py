"""The paper's explicit formula."""

from typing import Self

from pydantic import model_validator

from ..state import Search
from .method import Method
from .fixed_point import image_of, start

_POOR = 0.2  # of the misfit is left where the formula does not hold


class Linearised(Method):
    """The paper's explicit formula: one solve, to first order in f, for a field that is uniform in space."""

    name = "linearised"
    default_size = 400

    @model_validator(mode="after")
    def _settings_apply(self) -> Self:
        self._refuse(
            ["max_iterations", "tolerance", "discrepancy"],
            "the linearised formula does not iterate; remove it.",
        )
        return self

    def run(self, search: Search) -> str:
        scheme = start(search, linearised=True)
        search.accept(search.evaluate(image_of(search, scheme)))
        before, after = map(search.misfit, search.iterates)
        if after > _POOR * before:
            search.findings.warnings.append(
                f"The linearised formula leaves {after / before:.0%} of the misfit. It holds for a small f in a field "
                'that is uniform in space; use method = "anderson" or "newton".'
            )
        return "the formula takes one step"
