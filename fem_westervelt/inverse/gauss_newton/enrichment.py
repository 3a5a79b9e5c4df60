"""Subspace enrichment: one iteration of block conjugate gradients, for a basis whose Jacobian is never formed."""

from dataclasses import replace

import numpy as np

from ..derivatives import adjoint, tangent
from ..state import FitState
from .linearisation import TANGENT_TOLERANCE, Linearisation
from .step import GaussNewtonStep


def enriched(
    state: FitState, linearisation: Linearisation, step: GaussNewtonStep, max_enrichments: int, tolerance: float
) -> Linearisation:
    """Return the linearisation with further directions of f, at the cost of one adjoint and one tangent sweep.

    None are added if the part of f outside the subspace is too small to show in the data, or is below `tolerance`.
    """
    experiment, pieces, iterate = state.experiment, state.basis.pieces, linearisation.iterate
    linearisation = linearisation.with_warning("cg", None)
    complement = linearisation.subspace.complement_covariance(step.kernel_weights)
    complement_std = np.sqrt(abs(np.trace(complement)))
    sensitivity = np.median(np.linalg.svd(step.whitening(linearisation.f_columns), compute_uv=False))
    if complement_std * sensitivity < 1 or complement_std < tolerance * np.linalg.norm(iterate.coefficients):
        return linearisation
    if linearisation.enrichments == max_enrichments:
        return linearisation.with_warning(
            "cg",
            f"The data may hold finer detail of f than CG found in {max_enrichments} iteration(s); the band allows for "
            'it. To resolve it, raise cg_iterations or set linear_solver = "direct".',
        )
    weights = step.whitening(step.whitening(step.predicted_residual))
    gradient, _ = adjoint(experiment, iterate.values, pieces, weights, TANGENT_TOLERANCE)
    subspace, columns = linearisation.subspace.enriched(complement @ gradient), linearisation.f_columns
    new_directions = subspace.directions[:, columns.shape[1] :]
    if new_directions.size:
        columns = np.c_[
            columns, tangent(experiment, iterate.values, pieces.combined(new_directions), TANGENT_TOLERANCE)
        ]
    return replace(linearisation, subspace=subspace, f_columns=columns, enrichments=linearisation.enrichments + 1)
