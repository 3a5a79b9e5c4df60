"""What a long computation asks of the place where it keeps its progress, and how it knows its own run."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel import Communicator, largest, summed
from ...physics.nonlinearity import pieces_of
from ...physics.problem import Problem
from ...planning.plan import Plan, Requirements
from .discrete import DiscreteModel
from .preparation import build, prepare

log = logging.getLogger("fem_westervelt")

FOREIGN = "foreign"
_SAME = 1e-5  # between signatures; the ranks differ by up to a tenth of this on a curved axis


class Checkpoints(Protocol):
    """Named sets of arrays, a set for each rank. All methods are collective.

    Attributes:
        version: Of the format that is being resumed, or None when starting afresh.
    """

    version: int | None

    def open(self, fingerprint: str, comm: Communicator) -> None:
        """Refuse what another problem has stored."""

    def predates(self, version: int) -> bool:
        """Whether a checkpoint of an older format is being resumed."""

    def load(self, name: str) -> dict[str, Array] | None:
        """This rank's set. If another number of ranks saved it, the first that is not empty, marked `FOREIGN`."""

    def parts(self, name: str) -> Iterator[dict[str, Array]]:
        """Every rank's set, one after another."""

    def save(self, name: str, arrays: dict[str, Array], apart: bool = False) -> None:
        """With `apart`, each rank writes its own."""

    def due(self) -> bool:
        """Whether it is time to save again."""

    def interrupted(self) -> bool:
        """Whether the user has asked to stop."""


def identity(model: DiscreteModel, steps: int) -> dict[str, Array]:
    """The plan, a digest of this rank's discrete data for so many steps, and a signature of all ranks'. Collective."""
    stepper, digest = model.stepper, hashlib.sha256()
    for pieces in map(pieces_of, model.functions):
        digest.update(
            np.ascontiguousarray(pieces.edges).tobytes() + np.ascontiguousarray(pieces.coefficients).tobytes()
        )
    functions, initial, marks = digest.hexdigest(), stepper.initial_data(), model.space.marks(slice(None), once=True)
    for array in (*initial, stepper.drive.checksums(steps)):
        digest.update(np.ascontiguousarray(array))
    of_start = summed(model.comm, np.array([[own @ marks, np.abs(own) @ marks] for own in initial]))
    signature = stepper.drive.signature(steps)
    return {
        "plan": np.array(model.plan.to_json()),
        "lanes": np.array(model.space.lanes),
        "digest": np.array(digest.hexdigest()),
        "digested": np.array(steps),
        "functions": np.array(functions),
        "signature": np.r_[signature, np.tile(of_start, signature.shape[1] // 2)],
    }


def has_same_nodes(model: DiscreteModel, stored: dict[str, Array]) -> bool:
    """Their order depends on the number of ranks, and on the width of the processor's vectors."""
    return FOREIGN not in stored and bool(stored.get("lanes", 0) == model.space.lanes)


def _differs(model: DiscreteModel, stored: dict[str, Array]) -> bool:
    new = identity(model, int(stored["digested"]))
    if has_same_nodes(model, stored):
        return str(new["digest"]) != str(stored["digest"])
    limits = _SAME * np.abs(stored["signature"]).max(axis=1, keepdims=True)
    return new["functions"] != stored["functions"] or bool(
        (np.abs(new["signature"] - stored["signature"]) > limits).any()
    )


def resumed_model(
    problem: Problem,
    requirements: Callable[[], Requirements],
    comm: Communicator,
    checkpoint: Checkpoints | None,
    stored: dict[str, Array] | None,
) -> DiscreteModel:
    """The model that a stored `identity` was made with, if the problem still gives it the same data; or a new one."""
    if stored is None or "plan" not in stored:
        version_1 = checkpoint is not None and checkpoint.version == 1
        if version_1 and comm.rank == 0 and problem.functions:
            log.warning("A checkpoint of this age knows formulas at 64 points only. If you changed one, start afresh.")
        model = prepare(problem, requirements(), comm, version_1)
    else:
        model = build(problem, Plan.from_json(str(stored["plan"])), comm)
        if largest(comm, _differs(model, stored)):
            raise InputError(
                "the checkpoint was made with another source, initial state or nonlinearity; "
                "restore it, or start afresh."
            )
    lossy = any(medium.attenuation or medium.diffusivity for medium in problem.media)
    if lossy and (problem.region or problem.transducer) and not model.plan.real_density and comm.rank == 0:
        log.warning(
            "This checkpoint was begun when loss acted on the density, and is finished that way. "
            "Start afresh for the impedance ρω/k at interfaces and transducers."
        )
    return model
