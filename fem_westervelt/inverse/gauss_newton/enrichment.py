"""One step of conjugate gradients, for a basis whose whole Jacobian is never formed."""

from dataclasses import replace

import numpy as np

from ..state import Search
from .linearisation import TANGENT_TOLERANCE, Linearisation
from .step import Target


def widened(search: Search, linear: Linearisation, target: Target, most: int, tolerance: float) -> Linearisation:
    """With more directions, unless those left out could not show in the data or there have been `most` steps."""
    experiment, pieces, at = search.experiment, search.basis.pieces, linear.at
    unexplored, linear = linear.subspace.unexplored(target.prior_weights), linear.remarking("cg", None)
    size = np.sqrt(abs(np.trace(unexplored)))
    sensitivity = np.median(np.linalg.svd(target.in_noise(linear.of_f), compute_uv=False))
    if size * sensitivity < 1 or size < tolerance * np.linalg.norm(at.coefficients):
        return linear
    if linear.widenings == most:
        return linear.remarking(
            "cg",
            f"The data may hold finer detail of f than CG found in {most} iteration(s); the band allows for it. "
            'To resolve it, raise cg_iterations or set linear_solver = "direct".',
        )
    weights = target.in_noise(target.in_noise(target.residual))
    gradient, _ = experiment.adjoint(at.values, pieces, weights, TANGENT_TOLERANCE)
    subspace = linear.subspace.widened(unexplored @ gradient)
    new, of_f = subspace.directions[:, linear.of_f.shape[1] :], linear.of_f
    if new.size:
        of_f = np.c_[of_f, experiment.tangent(at.values, pieces.combined(new), TANGENT_TOLERANCE)]
    return replace(linear, subspace=subspace, of_f=of_f, widenings=linear.widenings + 1)
