"""The least-squares cross-validation criterion Î₁ − 2Î₂ of Hall, Racine and Li (appendix A.2)."""

import numpy as np

from distcde.stats.kinds import Floats, Ints
from distcde.stats.mixtures import Mixtures, ResponseKernel, Training, batches, level_shares
from distcde.stats.smoother import Smoother


def cv_losses(training: Training, bandwidths: Floats, kernel: str, rows: Ints) -> Floats:
    """Each row's term ∫f̂₋ᵢ² − 2·f̂₋ᵢ(yᵢ) of the criterion, at a cost of O(n) a row.

    `bandwidths` holds the response's, which a discrete response ignores, and then the regressors'.
    For a discrete response the term is the leave-one-out Brier score less one.
    """
    smoother = Smoother(training.regressors, bandwidths[1:], kernel)
    own = training.places[rows].astype(np.int64)
    if training.discrete:
        shares, _ = level_shares(smoother, training.y, smoother.x[own], own)
        observed = shares[np.arange(len(own)), np.searchsorted(training.levels, training.y[own])]
        return (shares**2).sum(axis=1) - 2 * observed
    response = ResponseKernel(training.y, bandwidths[0], kernel)
    losses = np.empty(len(own))
    for batch in batches(len(own), response.bytes_per_query):
        square, height = Mixtures(smoother, response, smoother.x[own[batch]], own[batch]).losses(own[batch])
        losses[batch] = square - 2 * height
    return losses


def cv_table(training: Training, candidates: Floats, kernel: str, rows: Ints) -> Floats:
    """`cv_losses` (candidates, rows) for several bandwidth vectors."""
    return np.array([cv_losses(training, bandwidths, kernel, rows) for bandwidths in candidates])
