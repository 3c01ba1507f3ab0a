"""Small generalised linear models, for how a response's probabilities and variances depend on Z."""

import numpy as np
from scipy.special import expit

from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.basis import ROWS_PER_TERM, Basis
from distcde.selection.numerics.tolerances import quotient

# One outlier among the squares makes many functions stand out, and a fit with all of them would chase it.
_MOST_SELECTED = 24


def damping(largest_change: Floats | float) -> Floats:
    """log(1 + δ)/δ, the share to take of a Newton step that moves no linear predictor by more than δ.

    A logistic or Poisson loss has |f‴| ≤ f″, so a step of that length always lowers it.
    """
    return quotient(np.log1p(largest_change), largest_change)


def _mean_and_variance(predictor: Floats, logistic: bool) -> tuple[Floats, Floats]:
    if logistic:
        mean = expit(predictor)
        return mean, mean * (1 - mean)
    mean = np.exp(np.minimum(predictor, 30))
    return mean, mean


def newton(
    terms: Floats, y: Floats, weights: Floats, penalties: Floats, logistic: bool, offset: Floats | float = 0.0
) -> Floats:
    """Logistic or quasi-Poisson regression, with the penalty ½·Σ penaltyⱼ·βⱼ².

    The first of the `terms` (k, n) is constant.
    """
    mean_y = max(weights @ y / weights.sum(), 1e-12)
    if logistic:
        intercept = np.log(mean_y / (1 - mean_y))
    else:
        exposures = np.broadcast_to(np.exp(offset), y.shape)
        intercept = np.log(mean_y / np.average(exposures, weights=weights))
    coefficients = np.zeros(len(terms))
    coefficients[0] = intercept / terms[0, 0]
    if len(terms) == 1:
        return coefficients

    predictor = offset + coefficients @ terms
    decrement = np.inf  # About twice what the log likelihood has yet to gain.
    while decrement > 1e-2:
        mean, variance = _mean_and_variance(predictor, logistic)
        score = terms @ (weights * (y - mean)) - penalties * coefficients
        information = (terms * (weights * variance)) @ terms.T + np.diag(penalties + 1e-12)
        step = np.linalg.solve(information, score)
        change = step @ terms
        length = damping(np.abs(change).max())
        coefficients += length * step
        predictor += length * change
        decrement = float(step @ score)
    return coefficients


def _squared_z_scores(basis: Basis, targets: Floats) -> Floats:
    """(targets, functions) of each target's slope on each orthonormal function."""
    weights = basis.case_weights
    centred = targets - (targets @ weights / weights.sum())[:, None]
    weighted = basis.weighted(centred)
    variances = (weighted**2).sum(axis=1, keepdims=True) / weights.sum()
    return quotient((weighted @ basis.terms.T @ basis.transform.T) ** 2, variances)


def sparse_terms(basis: Basis, target: Floats, observations: int) -> tuple[Ints, Floats]:
    """The orthonormal functions that a fit uses, and the ridge on each as a multiple of its information.

    The j-th is used if its z² passes λⱼ = 2 + 2·log j, so that rougher ones need more evidence. The ridge
    then shrinks its slope by 1 − λⱼ/z². So a target that does not depend on Z gets none, and no noise.
    """
    return _passing(_squared_z_scores(basis, target[None])[0], observations)


def _passing(z_squared: Floats, observations: int) -> tuple[Ints, Floats]:
    thresholds = 2 + 2 * np.log(np.maximum(np.arange(len(z_squared)), 1))
    most = min(observations // ROWS_PER_TERM, _MOST_SELECTED)
    passing = np.flatnonzero(z_squared[1:] > thresholds[1:]) + 1
    selected = passing[np.argsort(-z_squared[passing], kind="stable")[:most]]
    return selected, thresholds[selected] / (z_squared[selected] - thresholds[selected])


def sparse_fits(basis: Basis, targets: Floats, logistic: bool, weights: Floats | None = None) -> Floats:
    """Each target's log mean or log odds, as coefficients (targets, terms) of the basis.

    It has the `sparse_terms`. `weights` (targets, n) take the place of the case weights in the fits.
    """
    n = targets.shape[1]
    coefficients = np.zeros((len(targets), len(basis.terms)))
    for at, z_squared in enumerate(_squared_z_scores(basis, targets)):
        target = targets[at]
        # A binary target has as many observations as its rarer outcome.
        observations = int(min(target.sum(), n - target.sum())) if logistic else n
        selected, shrinkage = _passing(z_squared, observations)

        own_weights = basis.case_weights if weights is None else weights[at]
        mean = np.average(target, weights=own_weights)
        information = mean * (1 - mean) if logistic else mean
        penalties = information * shrinkage

        transform = basis.transform[np.r_[0, selected]]
        terms = transform @ basis.terms if len(selected) else transform[0, 0] * basis.terms[:1]
        coefficients[at] = newton(terms, target, own_weights, np.r_[0, penalties], logistic) @ transform
    return coefficients
