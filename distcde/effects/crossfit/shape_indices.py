"""Conditional distributions of an outcome or a dose, from cross-fitted indices of its ranks."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from distcde.data.column import Column
from distcde.data.sweeps import Steps
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.numerics.tilt import HEAP
from distcde.effects.target_coding import amount, zero_one
from distcde.kernels.kinds import Floats
from distcde.kernels.ranks import commonest, normal_scores


def scored_by_rank(column: Column, weights: Floats) -> Column:
    """Normal scores, which no outlier upsets, stretched to about the column's own units; 0 at weight 0."""
    values, scores = column.values[weights > 0], np.zeros(len(weights))
    own = normal_scores(values[None])[0]
    spread = np.median(np.abs(values - np.median(values))) / 0.6745 or values.std()
    scores[weights > 0] = own * spread / own.std()
    return amount(column.name, scores)


def shape_indices(fit: CrossFit, name: str, scores: Sequence[Column], means: Floats) -> Steps[list[Floats]]:
    """For each of `scores`, indices (repeats, arms, any, n) of its centre, its spread and its largest heap.

    `means` (repeats, scores, arms, n) are cross-fitted, on the covariates of the nuisance `name`.
    """
    arms = fit.data.arm_codes * (means.shape[2] > 1)
    counted = fit.data.weights > 0
    # With one split, training rows have no held-out mean, and are measured from the overall one.
    own = np.nan_to_num(means[0][:, arms, np.arange(len(arms))])
    targets = []
    for at, column in enumerate(scores):
        targets.append((at, amount(column.name, np.abs(column.values - own[at]))))
        values, counts = commonest(column.values[counted])
        if counts[0] > HEAP * counts.sum():
            targets.append((at, zero_one(column.name, column.values == values[0])))
    more = yield from fit.fit_more(name, targets)
    found = []
    for at, column in enumerate(scores):
        centre = (means[:, at] - column.values[counted].mean()) / column.values[counted].std()
        spread, *heap = (more[:, place] for place, (like, _) in enumerate(targets) if like == at)
        typical = max(float(np.nanmean(spread[..., counted])), 1e-300)
        sharpness = 1 / np.clip(spread / typical, 0.4, 2.5) ** 2
        odds = [logit(each.clip(0.01, 0.99)) for each in heap]
        found.append(np.stack([centre, centre**2, sharpness, centre * sharpness, *odds], axis=2))
    return found
