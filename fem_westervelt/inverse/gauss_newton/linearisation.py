"""The linearisation of the forward map at one iterate."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...errors import ComputationError, InputError
from ..derivatives import jacobian
from ..maps.elimination import MapChoices, MapFit
from ..maps.jacobian import MapJacobian, map_jacobian
from ..state import FitState, Iterate
from .subspace import Subspace

TANGENT_TOLERANCE = 1e-7  # Newton's method needs no more from an iterative solve within a tangent.


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The Jacobian at an iterate, with what else Newton's method keeps between its steps.

    Attributes:
        iterate_count: The number of iterates when the Jacobian was computed.
        f_columns: The Jacobian along the directions of the subspace, shape (data, directions).
        other_columns: The Jacobian with respect to the values of the other parameters, but for the maps.
        map_jacobian: The Jacobian with respect to any maps. `map_fit` belongs to it, and `map_choices` outlast it.
        model_error: A finer model's prediction minus this model's, once that has been measured.
        enrichments: How often the subspace has been enriched.
        warnings: Warnings for the result, by their subject.
    """

    iterate: Iterate
    iterate_count: int
    subspace: Subspace
    f_columns: Array
    other_columns: Array
    map_jacobian: MapJacobian | None = None
    map_fit: MapFit | None = None
    map_choices: MapChoices | None = None
    model_error: Array | None = None
    enrichments: int = 0
    warnings: dict[str, str] = field(default_factory=dict)

    def with_warning(self, subject: str, warning: str | None) -> "Linearisation":
        """Return a copy in which this warning replaces any on the same subject. None withdraws that."""
        others = {key: text for key, text in self.warnings.items() if key != subject}
        return replace(self, warnings=others | ({subject: warning} if warning else {}))


def linearise(state: FitState, subspace: Subspace) -> Linearisation:
    """Compute the Jacobian at the latest iterate."""
    iterate, cheaper = state.latest, state.jacobian_experiment
    solution = cheaper.predict(iterate.values) if cheaper else iterate.solution
    f_directions = state.basis.pieces.combined(subspace.directions) if state.basis.size else None
    others = range(state.basis.size, state.parameters.dense_size)
    columns = jacobian(cheaper or state.experiment, iterate.values, solution, f_directions, others, TANGENT_TOLERANCE)
    of_maps = map_jacobian(cheaper or state.experiment, iterate.values, solution) if state.parameters.maps else None
    return Linearisation(iterate, len(state.iterates), subspace, *columns, of_maps)


def with_new_jacobian(state: FitState, old: Linearisation) -> Linearisation:
    new = linearise(state, old.subspace)
    return replace(
        new,
        map_choices=old.map_choices,
        model_error=old.model_error,
        enrichments=old.enrichments,
        warnings=old.warnings,
    )


def with_model_error(state: FitState, linearisation: Linearisation) -> Linearisation:
    """Measure the discretisation error at the latest iterate, by one solve at a higher resolution."""
    iterate = state.latest
    try:
        finer = state.experiment.predict_finer(iterate.values)
    except (InputError, ComputationError) as error:  # The finer mesh may not fit in memory.
        warning = f"The error bars leave out the discretisation: a finer solve failed ({error})"
        return replace(linearisation, model_error=np.zeros(len(iterate.residual))).with_warning("refined", warning)
    return replace(linearisation, model_error=finer - iterate.solution.prediction)
