"""The protocol through which long computations save their progress, and the check that a checkpoint is their own."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel import Communicator, global_max, global_sum
from ...physics.local import varying_paths
from ...physics.nonlinearity import pieces_of
from ...physics.problem import Problem
from ...planning.plan import Plan, Requirements
from .discrete import DiscreteModel
from .preparation import prepare

log = logging.getLogger("fem_westervelt")

SAVED_RANK_COUNT = "foreign"  # A loaded set has this key if another number of ranks saved it. Its value is that number.
# Signatures must agree to this relative tolerance. On a curved axis, the ranks change them by up to a tenth of it.
_SIGNATURE_TOLERANCE = 1e-5


class Checkpoints(Protocol):
    """A store of named sets of arrays, with a set for each rank. All methods are collective."""

    def open(self, fingerprint: str, comm: Communicator) -> None:
        """Begin a run, and refuse what a problem with another fingerprint has stored."""

    def predates(self, version: int) -> bool:
        """Return whether a checkpoint of a format older than `version` is being resumed."""

    def prepare_model(
        self, problem: Problem, requirements: Requirements, comm: Communicator, stored: dict[str, Array] | None
    ) -> DiscreteModel:
        """Plan and build a model as the checkpoint's format does, and bring what it has `stored` up to date."""

    def build_model(self, problem: Problem, plan: Plan, comm: Communicator) -> DiscreteModel:
        """Build the model of a stored plan, with the order of nodes that the checkpoint's format has."""

    def load(self, name: str) -> dict[str, Array] | None:
        """Return this rank's set, or None if there is none.

        If another number of ranks saved it, return their first set that is not empty, with the key `SAVED_RANK_COUNT`.
        """

    def parts(self, name: str) -> Iterator[dict[str, Array]]:
        """Yield the set of every rank that saved one."""

    def save(self, name: str, arrays: dict[str, Array], apart: bool = False) -> None:
        """Store this rank's set. With `apart`, each rank writes its own file, so that none holds all the arrays."""

    def due(self) -> bool:
        """Return whether it is time to save again."""

    def interrupted(self) -> bool:
        """Return whether the user has asked to stop."""


def model_identity(model: DiscreteModel, steps: int) -> dict[str, Array]:
    """Return the plan, and checksums of the media, the initial data, the weak terms and the sources up to `steps`.

    The digest is exact, but holds only for this rank and this order of nodes. The signature consists of weighted sums
    over all ranks, so it holds for any order, but only to rounding. It is collective.
    """
    digest = hashlib.sha256()
    for pieces in map(pieces_of, model.functions):
        digest.update(np.ascontiguousarray(pieces.edges).tobytes())
        digest.update(np.ascontiguousarray(pieces.coefficients).tobytes())
    digest_of_f = digest.hexdigest()
    source_sums = model.stepper.drive.signature(steps)
    term_sums = model.stepper.term_signature(source_sums.shape[1])
    nodal_data = *model.stepper.initial_data(), *model.stepper.system.coefficients.varying_values
    for array in (*nodal_data, model.stepper.drive.checksums(steps), term_sums):
        digest.update(np.ascontiguousarray(array))

    weights = model.space.checksum_weights(slice(None), divided_by_copies=True)
    nodal_sums = global_sum(model.comm, np.array([[data @ weights, np.abs(data) @ weights] for data in nodal_data]))
    return {
        "plan": np.array(model.plan.to_json()),
        "lanes": np.array(model.space.lanes),
        "digest": np.array(digest.hexdigest()),
        "digested": np.array(steps),
        "functions": np.array(digest_of_f),
        "signature": np.r_[source_sums, np.tile(nodal_sums, source_sums.shape[1] // 2), term_sums],
    }


def has_same_nodes(model: DiscreteModel, stored: dict[str, Array]) -> bool:
    """Return whether the nodes are in the stored order, which depends on the ranks and the processor's vector width."""
    return SAVED_RANK_COUNT not in stored and bool(stored.get("lanes", 0) == model.space.lanes)


def _has_other_data(model: DiscreteModel, stored: dict[str, Array]) -> bool:
    current = model_identity(model, int(stored["digested"]))
    if has_same_nodes(model, stored):
        return str(current["digest"]) != str(stored["digest"])
    if current["functions"] != stored["functions"] or current["signature"].shape != stored["signature"].shape:
        return True
    tolerances = _SIGNATURE_TOLERANCE * np.abs(stored["signature"]).max(axis=1, keepdims=True)
    return bool((np.abs(current["signature"] - stored["signature"]) > tolerances).any())


def resumed_model(
    problem: Problem,
    requirements: Callable[[], Requirements],
    comm: Communicator,
    checkpoint: Checkpoints | None,
    stored: dict[str, Array] | None,
) -> DiscreteModel:
    """Return the model of a stored `model_identity`, or plan a new one if there is none. Collective.

    Raises:
        InputError: If the problem no longer gives the stored model the same data.
    """
    if checkpoint is None:
        return prepare(problem, requirements(), comm)
    if stored is None or "plan" not in stored:
        model = checkpoint.prepare_model(problem, requirements(), comm, stored)
    else:
        model = checkpoint.build_model(problem, Plan.from_json(str(stored["plan"])), comm)
        if global_max(comm, _has_other_data(model, stored)):
            terms = ", or other weak_terms" if problem.weak_terms else ""
            terms += ", or with other values in a medium" if varying_paths(problem) else ""
            raise InputError(
                f"the checkpoint was made with another source, initial state or nonlinearity{terms}; "
                "restore it, or start afresh."
            )
    is_lossy = any(medium.attenuation or medium.diffusivity for medium in problem.media)
    if is_lossy and (problem.region or problem.transducer) and not model.plan.real_density and comm.rank == 0:
        log.warning(
            "This checkpoint was begun when loss acted on the density, and is finished that way. "
            "Start afresh for the impedance ρω/k at interfaces and transducers."
        )
    return model
