"""Shrink a model towards a constant, as far as the held-out rows show its predictions to be noise.

Among many candidates, some predict a rare arm or an outlier by chance. A model that has taken them in makes
the weights uneven and the residuals larger, and removes no bias. The slope of the held-out target on its
prediction is then under one, and the predictions are scaled by it. Where that slope is poorly known, they
keep at least the posterior chance that it is one and not zero.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Floats
from distcde.kernels.level_means import level_means


def shrunk(nuisances: Nuisances, clusters: Sampling, learnt: bool) -> Nuisances:
    """Of arms. `clusters` says which rows are dependent. A propensity that was not `learnt` stays."""
    rows = nuisances.weights > 0
    part, clusters = (nuisances, clusters) if rows.all() else (nuisances.take(rows), clusters.take(rows))
    propensity, means = nuisances.propensity.copy(), nuisances.means.copy()
    to_shrink = zip(part.treatment, part.propensity, strict=True) if learnt else ()
    for row, (treated, chances) in enumerate(to_shrink):
        share = np.average(treated, weights=part.weights)
        kept = _kept_share(
            chances - np.average(chances, weights=part.weights), treated - share, part.weights, clusters
        )
        if kept < 1:
            propensity[row, rows] = _with_mean(kept * part.log_odds[row], share, part.weights)
    if part.arm_count > 2:
        propensity /= propensity.sum(axis=0)

    observed = part.observation_weighted(np.broadcast_to(part.weights, part.y.shape))
    for target, (y, own, weights) in enumerate(zip(part.y, part.own_means, observed, strict=True)):
        centres = level_means(np.array([own, y]), weights, part.arms)
        kept = _kept_share(own - centres[0], y - centres[1], weights, clusters)
        for arm in range(part.arm_count) if kept < 1 else ():
            centre = np.average(own, weights=weights * (part.arms == arm))
            means[target, arm] = centre + kept * (means[target, arm] - centre)
    return replace(nuisances, propensity=propensity, means=means)


def _kept_share(predicted: Floats, observed: Floats, weights: Floats, clusters: Sampling) -> float:
    """Both are centred."""
    spread = predicted**2 @ weights
    if not spread > 0:
        return 1.0
    slope = (predicted * observed) @ weights / spread
    terms = (weights * predicted * (observed - slope * predicted))[None]
    variance = max(float(np.sum(clusters.totals(terms) ** 2) / spread**2), 1e-300)
    return float(np.clip(slope, expit((slope - 0.5) / variance), 1))


def _with_mean(log_odds: Floats, share: float, weights: Floats) -> Floats:
    def excess(shift: float) -> float:
        return float(np.average(expit(log_odds + shift), weights=weights) - share)

    reach = np.abs(log_odds).max() + 1
    return expit(log_odds + brentq(excess, logit(share) - reach, logit(share) + reach))
