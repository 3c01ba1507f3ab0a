"""The law of each feature of the response given Z, from which a score's variance and tail are taken."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.selection.numerics.basis import Basis
from distcde.selection.numerics.glm import newton, sparse_fits
from distcde.selection.numerics.learnt import Learnt
from distcde.selection.numerics.saddlepoint import Laws

_LEAST_VARIANCE = 0.01
_ROWS_PER_STRATUM, _MOST_STRATA = 600, 8
_CHANCE_STRATA, _LOG_ODDS_PER_STRATUM = 32, 0.4
# On a variance's constant, slope and bend in the log weight.
_WEIGHT_PENALTIES = np.array([0.0, 2.0, 20.0])


class Noise(NamedTuple):
    """Each feature times its row's weight is `scales` times a draw from the law of its stratum.

    The arrays are (features, n). The part of a weight that goes with a class belongs to the draw.
    """

    scales: Floats
    strata: Ints
    variances: Floats
    laws: Laws


def _fit_classes(basis: Basis, marks: Floats, stands_for: Floats) -> tuple[Floats, Floats]:
    """Coefficients of each class's log odds among all rows; and the mean weights outside it and in it."""
    sides = np.stack([1 - marks, marks], axis=1)
    totals = sides @ stands_for
    # Sampling by class moves only the intercept of a logistic model.
    factors = totals / sides.sum(axis=2)
    within = stands_for / np.where(marks > 0, factors[:, 1:], factors[:, :1])
    coefficients = sparse_fits(basis, marks, logistic=True, weights=within)
    coefficients[:, 0] += np.log(factors[:, 1] / factors[:, 0])
    return coefficients, sides @ basis.weighted(stands_for) / totals


def class_noise(learnt: Learnt, basis: Basis, marks: Floats, stands_for: Floats) -> tuple[Floats, Noise]:
    """Each class's chances in the weighted population; and Bernoulli laws, in strata of the log odds."""
    coefficients, mean_weights = learnt.once("chances", lambda: _fit_classes(basis, marks, stands_for))
    log_odds = coefficients @ basis.terms
    outside, inside = mean_weights.T[:, :, None]
    chances = expit(log_odds + np.log(inside / outside))
    spans = basis.weighted(inside * (1 - chances) + outside * chances) / np.where(marks > 0, inside, outside)
    middles = learnt.once("middles", lambda: logit(expit(log_odds).mean(axis=1, keepdims=True)))
    steps = np.rint((log_odds - middles) / _LOG_ODDS_PER_STRATUM) + _CHANCE_STRATA // 2
    strata = np.clip(steps, 0, _CHANCE_STRATA - 1).astype(np.uint8)
    by_stratum = expit(middles + _LOG_ODDS_PER_STRATUM * (np.arange(_CHANCE_STRATA) - _CHANCE_STRATA // 2))
    variances = spans**2 * np.take_along_axis(by_stratum * (1 - by_stratum), strata, axis=1)
    return chances, Noise(spans, strata, variances, Laws.bernoulli(by_stratum))


def _by_weight(learnt: Learnt, squares: Floats, variances: Floats, weights: Floats) -> Floats:
    """The variances of weighted features. A weight may tell of its row's variance, as a precision does."""
    terms, ones = np.vander(np.log(weights), 3, increasing=True).T, np.ones(len(weights))

    def fit(own_squares: Floats, own: Floats) -> Floats:
        target, offset = (each * weights / own.mean() for each in (own_squares, own))
        return newton(terms, target, ones, _WEIGHT_PENALTIES, logistic=False, offset=np.log(offset))

    coefficients = learnt.once("by weight", lambda: np.array([*map(fit, squares, variances)]))
    return variances * weights**2 * np.exp(coefficients @ terms)


def number_noise(
    learnt: Learnt, basis: Basis, left: Floats, places: Floats | None, heap: Bools | None
) -> Noise:
    """Empirical laws of the standardised features, in strata of `places`, the fitted response's ranks."""
    variances = learnt.positive_fits("variance", basis, left**2, _LEAST_VARIANCE)
    if basis.weights is not None:
        variances = _by_weight(learnt, left**2, variances, basis.weights)
    scales, strata, count = np.sqrt(variances), np.zeros(left.shape[1], np.uint8), 1
    if places is not None:
        count = learnt.once("strata", lambda: int(np.clip(len(places) // _ROWS_PER_STRATUM, 1, _MOST_STRATA)))
        strata = np.minimum(count * places, count - 1).astype(np.uint8)
    laws = learnt.once("laws", lambda: Laws.empirical(basis.weighted(left) / scales, strata, count, heap))
    return Noise(scales, np.tile(strata, (len(scales), 1)), variances, laws)
