"""Tests on the levels of a factor. Rows are the last axis, and codes start at 0."""

import numpy as np
from scipy.special import fdtrc, ndtri

from distcde.effects.numerics.inference import two_sided
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.level_means import level_means, level_sums, within
from distcde.kernels.ranks import group_ids


def level_effects(values: Floats, codes: Ints, clusters: Ints | None = None) -> tuple[float, float]:
    """The analysis of variance, as a normal deviate, and the share of the variance that lies between levels.

    Where a level holds several clusters, their means are what is compared.
    """
    if clusters is not None and (cells := group_ids([codes, clusters], len(codes))).max() > codes.max():
        values = np.bincount(cells, values) / np.bincount(cells)
        codes = codes[np.unique(cells, return_index=True)[1]]
    n, count, total = len(codes), np.count_nonzero(np.bincount(codes)), np.sum((values - values.mean()) ** 2)
    if not (1 < count < n and total > 0):
        return 0.0, 0.0
    inside = max(np.sum(within(values, np.ones(n), [codes]) ** 2), 1e-12 * total)
    tail = fdtrc(count - 1, n - count, max(total - inside, 0) / (count - 1) / (inside / (n - count)))
    return float(-ndtri(np.clip(tail, 1e-300, 0.5))), float(1 - inside / (n - count) / (total / (n - 1)))


def confounding_by_levels(
    d: Floats, e: Floats, weights: Floats, codes: Ints, clusters: Ints | None
) -> Floats:
    """Whether the slope of each row of `e` on `d` is the same between levels as within them.

    Gives (2, outcomes): the normal deviate, and how far the overall slope lies from the one within levels.
    """
    d, e = d - np.average(d, weights=weights), e - np.average(e, axis=1, weights=weights)[:, None]
    between = level_means(d, weights, codes)
    inside, count = d - between, np.count_nonzero(np.bincount(codes, weights))
    outer, inner = weights @ between**2, weights @ inside**2
    if count < 4 or min(outer, inner) <= 1e-6 * (outer + inner):
        return np.zeros((2, len(e)))
    slopes = e @ (weights * between) / outer, e @ (weights * inside) / inner
    left = e - np.outer(slopes[0], between) - np.outer(slopes[1], inside)
    leverage = np.bincount(codes, weights * between**2)[codes] / outer
    influence = left * weights * (between / outer / np.maximum(1 - leverage, 0.05) - inside / inner)
    groupings = [codes] if clusters is None else [codes, clusters]
    variance = np.max([np.sum(level_sums(influence, each) ** 2, axis=1) for each in groupings], axis=0)
    gap = slopes[0] - slopes[1]
    tail = two_sided(gap / np.sqrt(np.maximum(variance, 1e-300)), int(count) - 2)
    return np.array([-ndtri(np.maximum(tail, 1e-300) / 2), gap * outer / (outer + inner)])


def design_effect(influence: Floats, codes: Ints) -> Floats:
    """How many times as large each variance is if the levels are clusters."""
    return np.sum(level_sums(influence, codes) ** 2, axis=1) / np.maximum(
        np.sum(influence**2, axis=1), 1e-300
    )


def persistence(values: Floats, codes: Ints, order: Floats) -> float:
    """The normal deviate of the correlation between neighbours in `order` within each level."""
    rows = np.lexsort((order, codes))
    centred = within(values, np.ones(len(values)), [codes])[rows]
    codes, same = codes[rows], np.diff(codes[rows]) == 0
    # Taking out a level's mean makes its rows a little unlike each other.
    expected = -np.sum(centred**2 / np.bincount(codes)[codes])
    products = centred[1:] * centred[:-1] * same
    return float((products.sum() - expected) / max(np.linalg.norm(products), 1e-300))
