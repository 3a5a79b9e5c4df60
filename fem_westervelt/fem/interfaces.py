"""The condition between media whose losses differ: pressure and normal velocity are continuous, with a real density.

Loss belongs to the compressibility, 1 / (ρc² μ(s)). The steppers advance each medium's equation multiplied by its own
modulus μ (see `physics.damping`), which changes nothing inside the medium. At a node between media that factor has to
be taken out again before the copies are added. So the equation of medium m passes through the filter

    Gₘ(s) = μ̄ / μₘ,      1 / μ̄ = Σ shareₘ / μₘ,

where the shares are those of the node's mass. Since Σ shareₘ Gₘ = 1, a lumped mass is left as it is, and an explicit
step need only filter the forces. It leaves F(p) unfiltered, which is exact where the media have the same f, and
otherwise misplaces a fraction |μ - 1| of the nonlinearity of that one node.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..parallel import Communicator, global_max
from ..physics.damping import MAX_RATE_TIMES_STEP, Relaxation
from ..planning.plan import Plan
from .space import Space

_INSTANT_RATE = 1e5  # A relaxation at this multiple of 1 / step is indistinguishable from a viscosity.
_SHARE_DIGITS = 12  # Nodes whose shares agree to so many digits use the same filter.
_NODES_PER_CHUNK = 4096  # This bounds the number of eigenproblems that are solved at once.


@dataclass(frozen=True, eq=False)
class InterfaceFilters:
    """The filter G(s) = direct + Σ residueₖ / (s + rateₖ) of each node between different losses.

    All copies of a node have the same rates. A state holds its term's part of the output, so the states of a node's
    copies may be added up, or shared out in another way, without changing the solution.

    Attributes:
        nodes: The filtered nodes, in increasing order.
        rates, residues: The partial fractions, shape (poles, nodes). All ranks have the same number of poles.
        shares: The fraction of each medium in the node's mass, shape (nodes, media).
        media: The medium to which each copy belongs.
    """

    nodes: Array
    direct: Array
    rates: Array
    residues: Array
    shares: Array
    media: Array


def interface_filters(
    space: Space, mass: Array, fixed: Array, losses: list[Relaxation], plan: Plan, step: float
) -> InterfaceFilters:
    """Return the filters in the form that the plan's integrator needs. Collective.

    Args:
        mass: The diagonal of the mass matrix, not added over copies.
        fixed: The nodes that have no equation.
    """
    loss_labels = np.array([[loss.equals(other) for other in losses].index(True) for loss in losses])
    if not (plan.real_density and loss_labels.any()):
        nodes, no_poles = np.zeros(0, dtype=np.int32), np.zeros((0, 0))
        return InterfaceFilters(nodes, np.zeros(0), no_poles, no_poles, np.zeros((0, len(losses))), nodes)

    medium_of = space.by_medium(list(range(len(losses))))
    nodes = np.setdiff1d(space.shared, fixed).astype(np.int32)
    masses = np.column_stack([space.add_copies(mass * (medium_of == index))[nodes] for index in range(len(losses))])
    differs = ((masses > 0) & (loss_labels != loss_labels[medium_of[nodes], None])).any(axis=1)
    nodes = nodes[differs]
    shares = masses[differs] / masses[differs].sum(axis=1, keepdims=True)
    media = medium_of[nodes]

    # The leapfrog's first action takes the viscosity by a backward difference, which is exactly the trapezoid rule
    # for a relaxation at the rate 2 / step. Dividing by that very modulus keeps the scheme stable.
    viscous_rate = (2 if plan.integrator == "leapfrog" else _INSTANT_RATE) / step
    compliances = [_compliance(loss, viscous_rate) for loss in losses]
    direct, rates, residues = _node_filters(space.comm, compliances, shares, media)
    if plan.integrator == "runge_kutta" and len(rates):
        direct, rates, residues = _without_stiff_poles(direct, rates, residues, MAX_RATE_TIMES_STEP / step)
    return InterfaceFilters(nodes, direct, rates, residues, shares, media)


@dataclass(frozen=True, eq=False)
class _Compliance:
    """The inverse of a modulus, 1 / μ(s) = instant + Σ amplitudeₖ² / (s + rateₖ)."""

    instant: float
    rates: Array
    amplitudes: Array


def _compliance(loss: Relaxation, viscous_rate: float) -> _Compliance:
    """Invert the modulus, with its viscosity written as one more relaxation so that the modulus stays finite."""
    rates = np.r_[loss.rates, viscous_rate]
    weights = np.r_[loss.weights, loss.viscosity * viscous_rate]
    unrelaxed = weights.sum()
    relaxing = rates * weights > 0
    roots = np.sqrt(rates * weights)[relaxing]
    zeros, modes = np.linalg.eigh(np.diag(rates[relaxing]) - np.outer(roots, roots) / unrelaxed)
    return _Compliance(1 / unrelaxed, zeros, roots @ modes / unrelaxed)


def _node_filters(
    comm: Communicator, compliances: list[_Compliance], shares: Array, media: Array
) -> tuple[Array, Array, Array]:
    """Return the direct parts, rates and residues of `InterfaceFilters`, for each combination of media in turn."""
    combinations, combination_of = np.unique(shares > 0, axis=0, return_inverse=True)
    poles = global_max(comm, int((combinations @ [len(part.rates) for part in compliances]).max(initial=0)))
    direct = np.ones(len(media))
    rates, residues = np.zeros((poles, len(media))), np.zeros((poles, len(media)))
    for combination, is_present in enumerate(combinations):
        nodes = np.flatnonzero(combination_of == combination)
        present = np.flatnonzero(is_present)
        for chunk in np.array_split(nodes, 1 + len(nodes) // _NODES_PER_CHUNK):
            rounded = np.maximum(shares[chunk][:, present].round(_SHARE_DIGITS), 10.0**-_SHARE_DIGITS)
            distinct, row = np.unique(rounded, axis=0, return_inverse=True)
            row_direct, row_rates, row_residues = _partial_fractions([compliances[m] for m in present], distinct)
            column = np.searchsorted(present, media[chunk])
            count = row_rates.shape[1]
            direct[chunk] = row_direct[row, column]
            rates[:count, chunk] = row_rates[row].T
            residues[:count, chunk] = row_residues[row, column].T
    return direct, rates, residues


def _partial_fractions(compliances: list[_Compliance], shares: Array) -> tuple[Array, Array, Array]:
    """Expand each Gₘ for every row of `shares`. Diagonalising a symmetric system copes with poles that coincide.

    Returns:
        The direct parts (row, medium), the rates (row, pole) and the residues (row, medium, pole).
    """
    medium_of_pole = np.repeat(np.arange(len(compliances)), [len(part.rates) for part in compliances])
    instants = np.array([part.instant for part in compliances])
    instant = (shares @ instants)[:, None]
    amplitudes = np.concatenate([part.amplitudes for part in compliances]) * np.sqrt(shares[:, medium_of_pole])
    inputs, direct = amplitudes / instant, instants / instant
    uncoupled = np.diag(np.concatenate([part.rates for part in compliances]))
    rates, modes = np.linalg.eigh(uncoupled + amplitudes[:, :, None] * inputs[:, None, :])
    in_medium = medium_of_pole == np.arange(len(compliances))[:, None]
    outputs = amplitudes[:, None, :] * (in_medium / shares[:, :, None] - direct[:, :, None])
    return direct, rates, (outputs @ modes) * (inputs[:, None, :] @ modes)


def _without_stiff_poles(direct: Array, rates: Array, residues: Array, fastest: float) -> tuple[Array, Array, Array]:
    """Replace the poles beyond `fastest`, which would shorten an explicit step, by two at it and at half of it.

    A slight viscosity gives such a pole. Its substitute has the same Taylor series up to s².
    """
    is_stiff = rates > fastest
    ratio = fastest / np.maximum(rates, fastest)
    static = np.where(is_stiff, residues, 0) * ratio / fastest
    at_fastest = (static * ratio * (2 - ratio)).sum(axis=0)
    at_half = (static * ratio * (ratio - 1) / 2).sum(axis=0)
    added_rates = np.outer([fastest, fastest / 2], np.ones(len(direct)))
    return (
        direct + static.sum(axis=0) - at_fastest - at_half,
        np.r_[np.where(is_stiff, 0, rates), added_rates],
        np.r_[np.where(is_stiff, 0, residues), added_rates * [at_fastest, at_half]],
    )
