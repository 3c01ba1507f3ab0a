"""The law of each feature of the response given Z, from which a score's variance and tail are taken."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import FEW
from distcde.selection.numerics.basis import Basis
from distcde.selection.numerics.glm import newton, sparse_fits
from distcde.selection.numerics.parameter_store import ParameterStore
from distcde.selection.numerics.saddlepoint import GRID_POINTS, Laws
from distcde.selection.numerics.tolerances import NEGLIGIBLE_SHARE

# A stratum of a numeric response has a few rows for each point of its empirical law.
_ROWS_PER_STRATUM = FEW * GRID_POINTS
# With more strata, a saddlepoint would cost more than the pass over the rows that precedes it.
_MOST_STRATA = 8
# A class's odds are rounded by at most a fifth, and the grid spans about ±6 in log odds.
_LOG_ODDS_PER_STRATUM = 0.4
# The ridge on a log variance's constant, slope and curvature in the log weight.
_WEIGHT_PENALTIES = np.array([0.0, 2.0, 20.0])


class Noise(NamedTuple):
    """The model wᵢ·εᵢ = scaleᵢ·eᵢ, where w is the weight and eᵢ is drawn from the law of row i's stratum.

    The arrays are (features, n), and `variances` are those of w·ε. Where weights differ between classes, that
    part of the weight belongs to the draw. With `draws`, eᵢ is the sum of so many, which need not be whole.
    """

    scales: Floats
    strata: Ints
    variances: Floats
    laws: Laws
    draws: Floats | None = None


def _fit_classes(basis: Basis, indicators: Floats, expansion: Floats) -> tuple[Floats, Floats]:
    """Coefficients of each class's log odds among all rows; and the mean weights outside it and in it."""
    outcomes = np.stack([1 - indicators, indicators], axis=1)
    totals = outcomes @ expansion
    # Sampling by class moves only the intercept of a logistic model, as in a case-control study.
    mean_expansion = totals / outcomes.sum(axis=2)
    weights = expansion / np.where(indicators > 0, mean_expansion[:, 1:], mean_expansion[:, :1])
    coefficients = sparse_fits(basis, indicators, logistic=True, weights=weights)
    coefficients[:, 0] += np.log(mean_expansion[:, 1] / mean_expansion[:, 0])
    return coefficients, outcomes @ basis.weighted(expansion) / totals


def class_noise(
    store: ParameterStore, basis: Basis, indicators: Floats, expansion: Floats
) -> tuple[Floats, Noise]:
    """Each class's probability given Z in the weighted population; and Bernoulli laws, in strata of log odds.

    `expansion` is the number of rows that each stands for, where they were sampled by class.
    """
    coefficients, mean_weights = store.once("classes", lambda: _fit_classes(basis, indicators, expansion))
    log_odds = coefficients @ basis.terms
    weight_outside, weight_inside = mean_weights.T[:, :, None]
    probabilities = expit(log_odds + np.log(weight_inside / weight_outside))
    # How far w·(y − p) moves when a row joins the class, and its weight changes as the mean weight does.
    jumps = weight_inside * (1 - probabilities) + weight_outside * probabilities
    scales = basis.weighted(jumps) / np.where(indicators > 0, weight_inside, weight_outside)

    centres = store.once("mean log odds", lambda: logit(expit(log_odds).mean(axis=1, keepdims=True)))
    middle = GRID_POINTS // 2
    nearest = middle + np.rint((log_odds - centres) / _LOG_ODDS_PER_STRATUM)
    strata = np.clip(nearest, 0, GRID_POINTS - 1).astype(np.uint8)
    p = expit(centres + _LOG_ODDS_PER_STRATUM * (np.arange(GRID_POINTS) - middle))
    variances = scales**2 * np.take_along_axis(p * (1 - p), strata, axis=1)
    return probabilities, Noise(scales, strata, variances, Laws.bernoulli(p))


def _weighted_variances(store: ParameterStore, squares: Floats, variances: Floats, weights: Floats) -> Floats:
    """Var(w·ε) = w²·v(Z)·exp(a + b·log w + c·log² w). A weight may tell of its row's variance."""
    terms = np.vander(np.log(weights), len(_WEIGHT_PENALTIES), increasing=True).T

    def fit(own_squares: Floats, own_variances: Floats) -> Floats:
        mean = own_variances.mean()
        y = own_squares * weights / mean
        offset = np.log(own_variances * weights / mean)
        return newton(terms, y, np.ones(len(y)), _WEIGHT_PENALTIES, logistic=False, offset=offset)

    coefficients = store.once("by weight", lambda: np.array([*map(fit, squares, variances)]))
    return variances * weights**2 * np.exp(coefficients @ terms)


def number_noise(
    store: ParameterStore, basis: Basis, residuals: Floats, fitted_ranks: Floats | None, heap: Bools | None
) -> Noise:
    """Log-linear variances, and empirical laws of the standardised residuals in strata of the fit.

    `heap` marks the rows at the commonest value of a tied response.
    """
    features, n = residuals.shape
    variances = store.log_linear_fits("variance", basis, residuals**2, NEGLIGIBLE_SHARE)
    if basis.weights is not None:
        variances = _weighted_variances(store, residuals**2, variances, basis.weights)
    scales = np.sqrt(variances)

    if fitted_ranks is None:
        count = 1
        strata = np.zeros(n, np.uint8)
    else:
        count = store.once("strata", lambda: int(np.clip(n // _ROWS_PER_STRATUM, 1, _MOST_STRATA)))
        strata = np.minimum(count * fitted_ranks, count - 1).astype(np.uint8)
    laws = store.once("laws", lambda: Laws.empirical(basis.weighted(residuals) / scales, strata, count, heap))
    return Noise(scales, np.tile(strata, (features, 1)), variances, laws)
