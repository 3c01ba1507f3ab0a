"""An effect for each level of some factors, added to fitted nuisances.

The effects are neither shrunk nor cross-fitted. With a few rows to a level either would leave a bias, and
with whole clusters held out there would be nothing to learn them from.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from distcde.effects.numerics.inference import NEWTON_STEPS
from distcde.effects.numerics.nuisances import Nuisances
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.level_means import level_means, with_both_arms, within


def absorb(nuisances: Nuisances, factors: Sequence[Ints], columns: Floats) -> Nuisances:
    """Regress y − g on the levels, the treatment and `columns` (d, n), and add that fit to g.

    The propensity gets an intercept for each level too. Rows in a level that lacks an arm get weight 0.
    """
    kept, before = nuisances.weights > 0, None
    while before != np.count_nonzero(kept):
        before = np.count_nonzero(kept)
        for row in nuisances.treatment:
            kept = with_both_arms(row, kept, factors)
    part, factors = nuisances.take(kept), [codes[kept] for codes in factors]
    treatment, errors = part.treatment[part.contrast_rows], part.y - part.own_means
    count = len(treatment)
    regressors = np.vstack([treatment, columns[:, kept]])
    regressors /= np.maximum(regressors.std(axis=1, keepdims=True), 1e-300)
    if part.observation_weights is None:
        explained, slopes = _regressed(errors, regressors, count, part.weights, factors)
    else:
        apart = [
            _regressed(own[None], regressors, count, part.weights * observed, factors)
            for own, observed in zip(errors, part.observation_weights, strict=True)
        ]
        explained, slopes = (np.vstack(each) for each in zip(*apart, strict=True))
    effects = slopes / treatment.std(axis=1)
    means, propensity = nuisances.means.copy(), nuisances.propensity.copy()
    means[..., kept] = part.shifted(explained - effects @ treatment, effects).means
    if part.continuous:
        left = part.treatment - part.propensity
        propensity[:, kept] += _regressed(left, regressors[count:], 0, part.weights, factors)[0]
    else:
        for row, (treated, chances) in enumerate(zip(part.treatment, part.propensity, strict=True)):
            propensity[row, kept] = _with_intercepts(treated, chances, part.weights, factors)
    return replace(nuisances, propensity=propensity, means=means, weights=nuisances.weights * kept)


def _regressed(
    values: Floats, regressors: Floats, free: int, weights: Floats, factors: Sequence[Ints]
) -> tuple[Floats, Floats]:
    """What the levels and regressors explain of each row of `values`, and the slopes on the first `free`."""
    regressors = within(regressors, weights, factors)
    left = within(values, weights, factors)
    # The slight penalty on the others settles columns that are constant within levels.
    penalty = 1e-6 * weights.sum() * (np.arange(len(regressors)) >= free)
    gram = (regressors * weights) @ regressors.T + np.diag(penalty)
    slopes = np.linalg.lstsq(gram, (regressors * weights) @ left.T)[0].T
    return values - (left - slopes @ regressors), slopes[:, :free]


def recentred(nuisances: Nuisances) -> Nuisances:
    """Shift the log odds until an arm weighs as much as the rest. Uneven clusters leave them far apart."""

    def imbalance(shift: float, index: Floats, sign: Floats, weights: Floats) -> float:
        return float((sign * weights) @ (1 + np.exp(-sign * (index + shift))))

    part = nuisances.take(nuisances.weights > 0)
    shifts = [
        brentq(imbalance, -30, 30, (index, 2 * treated - 1, part.weights))
        for index, treated in zip(part.log_odds, part.treatment, strict=True)
    ]
    return replace(nuisances, propensity=expit(nuisances.log_odds + np.array(shifts)[:, None]))


def _with_intercepts(treated: Floats, propensity: Floats, weights: Floats, factors: Sequence[Ints]) -> Floats:
    """A logistic regression on the fitted log odds, with an intercept for each level."""
    fitted_odds = logit(np.clip(propensity, 1e-3, 1 - 1e-3))
    index, slope = logit(level_means(treated, weights, factors[0])), 0.0
    for _ in range(NEWTON_STEPS):
        for codes in factors:
            m = expit(index)
            gradient, curvature = level_means(np.array([treated - m, m * (1 - m)]), weights, codes)
            index = index + np.clip(gradient / np.maximum(curvature, 1e-9), -1, 1)
        m = expit(index)
        curvature = weights * m * (1 - m)
        inside = within(fitted_odds, curvature, factors)
        # A weak pull towards one decides where the log odds hardly vary within levels.
        step = (inside @ (weights * (treated - m)) / weights.mean() + 1 - slope) / (
            inside**2 @ curvature / weights.mean() + 1
        )
        step = np.clip(slope + np.clip(step, -1, 1), 0, 3) - slope
        index, slope = index + step * inside, slope + step
    return expit(index)
