"""Forward selection for least squares, which has power on few units because it looks for lines only."""

import numpy as np
from scipy.special import fdtrc, stdtr

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.level_means import level_means, level_sums
from distcde.kernels.limits import ROUNDING
from distcde.kernels.ranks import value_codes


def forward_steps(
    terms: Floats, levels: Floats, forced: Floats, targets: Floats, groups: Ints, clusters: Ints, most: int
) -> list[int]:
    """For one target after another, add terms while one has a p-value under its level.

    `terms`, `forced` and `targets` are (any, units). Each is measured from its mean in the `groups`.
    """
    both = np.vstack([terms, targets, forced])
    both -= both[:, :1].copy()  # This leaves a constant with no rounding error.
    floors = ROUNDING * np.sum(both**2, axis=1)
    both -= level_means(both, np.ones(len(groups)), groups)
    freedom, count = len(groups) - len(np.unique(groups)) - 1, len(terms)

    def take_out(place: int) -> None:
        nonlocal freedom
        if (size := both[place] @ both[place]) > floors[place]:
            both[:] -= np.outer(both @ both[place] / size, both[place])
            freedom -= 1

    for place in range(count + len(targets), len(both)):
        take_out(place)
    chosen: list[int] = []
    for place in range(count, count + len(targets)):
        while len(chosen) < most and freedom > 0 and both[place] @ both[place] > floors[place]:
            free = np.flatnonzero(np.sum(both[:count] ** 2, axis=1) > floors[:count])
            ratios = np.abs(t_ratios(both[free], both[place], clusters, freedom))
            passing = 2 * stdtr(freedom, -ratios) < levels[free]
            if not passing.any():
                break
            chosen.append(int(free[np.argmax(ratios * passing)]))
            take_out(chosen[-1])
    return chosen


def t_ratios(terms: Floats, target: Floats, clusters: Ints, freedom: int) -> Floats:
    """Of each centred term's slope: the classical ratio, over the root of the clusters' design effect."""
    sizes, products = np.sum(terms**2, axis=1), terms @ target
    left = target - (products / sizes)[:, None] * terms
    variances = sizes * np.sum(left**2, axis=1) / freedom
    if len(terms) and len(np.unique(clusters)) < len(clusters):
        scores = terms * left
        plain = np.sum(scores**2, axis=1).clip(1e-300)
        variances *= np.maximum(np.sum(level_sums(scores, clusters) ** 2, axis=1) / plain, 1)
    return products / np.sqrt(variances.clip(1e-300))


def least_p_values(values: Floats, kinds: Ints, targets: Floats) -> Floats:
    """For each row of `values` alone, the least over the targets of the F test of its line or its levels."""
    n = values.shape[1]
    targets = targets - targets.mean(axis=1, keepdims=True)
    targets = targets / np.linalg.norm(targets, axis=1, keepdims=True).clip(1e-300)
    centred = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True, dtype=np.float64))
    shares = np.max((centred @ targets.T) ** 2, axis=1) / np.sum(centred**2, axis=1).clip(1e-300)
    terms = np.ones(len(values))
    for place in np.flatnonzero(kinds == Kind.UNORDERED):
        codes = value_codes(centred[place])
        shares[place] = np.sum(level_sums(targets, codes) ** 2 / np.bincount(codes), axis=1).max()
        terms[place] = max(codes.max(), 1)
    freedom = np.maximum(n - 1 - terms, 1)
    return fdtrc(terms, freedom, shares / terms / np.maximum(1 - shares, ROUNDING) * freedom)
