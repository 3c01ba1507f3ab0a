"""Leave-one-out terms of the least-squares criterion Î₁ − 2Î₂ of Hall, Racine and Li (appendix A.2)."""

import numpy as np

from distcde.kernels.float32_path import single_terms
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.mixtures import Mixtures, ResponseKernel, Training, batches, level_shares
from distcde.kernels.smoother import Smoother


def left_out_terms(training: Training, bandwidths: Floats, kernel: str, rows: Ints) -> Floats:
    """∫f̂₋ᵢ² and f̂₋ᵢ(yᵢ) for each row, as (2, rows), at a cost of O(n) a row.

    `bandwidths` holds the response's, which a discrete response ignores, and then the regressors'.
    For a discrete response the integral is a sum, and the criterion is the Brier score less one.
    """
    smoother = Smoother(training.regressors, bandwidths[1:], kernel)
    response = None if training.discrete else ResponseKernel(training.y, bandwidths[0], kernel)
    own = training.places[rows].astype(np.int64)
    terms = np.full((2, len(own)), np.nan)
    if kernel == "gaussian":
        terms = single_terms(smoother, training.y, response, own)
    left = np.flatnonzero(np.isnan(terms[0]))
    if len(left):
        terms[:, left] = _double_terms(smoother, training, response, own[left])
    return terms


def _double_terms(
    smoother: Smoother, training: Training, response: ResponseKernel | None, own: Ints
) -> Floats:
    terms = np.empty((2, len(own)))
    if response is None:
        levels = training.levels
        for batch in batches(len(own), 8 * len(levels)):
            shares, _ = level_shares(smoother, training.y, smoother.x[own[batch]], own[batch])
            observed = np.searchsorted(levels, training.y[own[batch]])
            terms[:, batch] = (shares**2).sum(axis=1), shares[np.arange(len(shares)), observed]
        return terms
    for batch in batches(len(own), response.bytes_per_query):
        terms[:, batch] = Mixtures(smoother, response, smoother.x[own[batch]], own[batch]).losses(own[batch])
    return terms


def cv_losses(training: Training, candidates: Floats, kernel: str, rows: Ints) -> Floats:
    """Each row's term of the criterion, (candidates, rows), for several bandwidth vectors."""
    terms = (left_out_terms(training, bandwidths, kernel, rows) for bandwidths in candidates)
    return np.array([square - 2 * height for square, height in terms])


def left_out_masses(training: Training, candidates: Floats, kernel: str, rows: Ints) -> Floats:
    """The other rows' weight in each row's window, (candidates, rows), for several bandwidth vectors."""
    own = training.places[rows].astype(np.int64)
    smoothers = (Smoother(training.regressors, bandwidths[1:], kernel) for bandwidths in candidates)
    return np.array([smoother.masses(smoother.x[own], own) for smoother in smoothers])


def left_out_densities(training: Training, candidates: Floats, kernel: str, rows: Ints) -> Floats:
    """f̂₋ᵢ(yᵢ), (candidates, rows), for several bandwidth vectors."""
    return np.array([left_out_terms(training, bandwidths, kernel, rows)[1] for bandwidths in candidates])
