"""What is known of the forward map near one iterate."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...errors import ComputationError, InputError
from ..state import Iterate, Search
from .subspace import Subspace

TANGENT_TOLERANCE = 1e-7  # of any iterative solve within a tangent; Newton needs no more


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Attributes:
    since: How many iterates there were when it was made.
    of_f, of_others: The Jacobian's columns, for the subspace's directions and for the other parameters.
    model_error: A finer model's prediction less this one's, once that has been measured.
    widenings: How often the subspace has grown.
    remarks: Warnings for the result, by their subject.
    """

    at: Iterate
    since: int
    subspace: Subspace
    of_f: Array
    of_others: Array
    model_error: Array | None = None
    widenings: int = 0
    remarks: dict[str, str] = field(default_factory=dict)

    def remarking(self, subject: str, remark: str | None) -> "Linearisation":
        """None withdraws it."""
        others = {key: text for key, text in self.remarks.items() if key != subject}
        return replace(self, remarks=others | ({subject: remark} if remark else {}))


def linearised(search: Search, subspace: Subspace) -> Linearisation:
    at, changes = search.latest, search.basis.pieces.combined(subspace.directions)
    outcome = search.stand_in.predict(at.values) if search.stand_in else at.outcome
    others = range(search.basis.size, len(at.values))
    columns = (search.stand_in or search.experiment).jacobian(at.values, outcome, changes, others, TANGENT_TOLERANCE)
    return Linearisation(at, len(search.iterates), subspace, *columns)


def renewed(search: Search, old: Linearisation) -> Linearisation:
    new = linearised(search, old.subspace)
    return replace(new, model_error=old.model_error, widenings=old.widenings, remarks=old.remarks)


def with_model_error(search: Search, linear: Linearisation) -> Linearisation:
    at = search.latest
    try:
        return replace(linear, model_error=search.experiment.predict_finer(at.values) - at.outcome.prediction)
    except (InputError, ComputationError) as error:  # the finer mesh may not fit in memory
        remark = f"The error bars leave out the discretisation: a finer solve failed ({error})"
        return replace(linear, model_error=np.zeros(len(at.residual))).remarking("refined", remark)
