"""What a long computation asks of the place where it keeps its progress, and how it knows its own run."""

import hashlib
import logging
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..parallel import Communicator, largest
from ..physics.nonlinearity import pieces_of
from ..physics.problem import Problem
from ..planning.plan import Plan, Purpose
from .model import Model
from .preparing import build, prepare

log = logging.getLogger("fem_westervelt")


class Checkpoints(Protocol):
    """Named sets of arrays, a set for each rank. All methods are collective.

    Attributes:
        version: Of the format that is being resumed, or None when starting afresh.
    """

    version: int | None

    def open(self, fingerprint: str, comm: Communicator) -> None:
        """Refuse what another problem, or another number of ranks, has stored."""

    def load(self, name: str) -> dict[str, Array] | None: ...

    def save(self, name: str, arrays: dict[str, Array]) -> None: ...

    def due(self) -> bool:
        """Whether it is time to save again."""

    def interrupted(self) -> bool:
        """Whether the user has asked to stop."""


def identity(model: Model, steps: int) -> dict[str, Array]:
    """The plan, and a digest of this rank's discrete data for so many steps. Collective."""
    stepper, digest = model.stepper, hashlib.sha256()
    tables = [array for pieces in map(pieces_of, model.functions) for array in (pieces.edges, pieces.coefficients)]
    for array in (*tables, *stepper.initial_data(), stepper.drive.checksums(steps)):
        digest.update(np.ascontiguousarray(array))
    return {"plan": np.array(model.plan.to_json()), "digest": np.array(digest.hexdigest()), "digested": np.array(steps)}


def resumed_model(
    problem: Problem,
    purpose: Callable[[], Purpose],
    comm: Communicator,
    checkpoint: Checkpoints | None,
    stored: dict[str, Array] | None,
) -> Model:
    """The model that a stored `identity` was made with, if the problem still gives it the same data; or a new one."""
    if stored is None or "plan" not in stored:
        version_1 = checkpoint is not None and checkpoint.version == 1
        if version_1 and comm.rank == 0 and problem.functions:
            log.warning("A checkpoint of this age knows formulas at 64 points only. If you changed one, start afresh.")
        return prepare(problem, purpose(), comm, version_1)
    model = build(problem, Plan.from_json(str(stored["plan"])), comm)
    if largest(comm, str(identity(model, int(stored["digested"]))["digest"]) != str(stored["digest"])):
        raise InputError(
            "the checkpoint was made with another source, initial state or nonlinearity; restore it, or start afresh."
        )
    return model
