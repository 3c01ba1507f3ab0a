"""Means within the levels of a factor, and tests on them. Rows are the last axis, and codes start at 0."""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc, ndtri

from distcde.effects.numerics.inference import two_sided
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.ranks import copies

_ALTERNATIONS = 30


def level_sums(values: Floats, codes: Ints) -> Floats:
    sums = [np.bincount(codes, row) for row in values.reshape(-1, len(codes))]
    return np.reshape(sums, (*values.shape[:-1], codes.max() + 1))


def level_means(values: Floats, weights: Floats, codes: Ints) -> Floats:
    """For each row, the mean of its level."""
    return (level_sums(values * weights, codes) / np.maximum(np.bincount(codes, weights), 1e-300))[..., codes]


def others_means(values: Floats, weights: Floats, codes: Ints, clusters: Ints | None) -> Floats:
    """For each row, the mean of its level without the row, or without its cluster; 0 if nothing is left."""
    both = np.vstack([values * weights, weights])
    cells = None if clusters is None else copies([codes, clusters], len(codes))
    sums = level_sums(both, codes)[:, codes] - (both if cells is None else level_sums(both, cells)[:, cells])
    return np.divide(sums[:-1], sums[-1], out=np.zeros_like(sums[:-1]), where=sums[-1] > 1e-9 * weights.max())


def within(values: Floats, weights: Floats, factors: Sequence[Ints]) -> Floats:
    """What is left once an effect of each level of each factor is taken out."""
    for _ in range(1 if len(factors) < 2 else _ALTERNATIONS):
        for codes in factors:
            values = values - level_means(values, weights, codes)
    return values


def with_both_arms(treatment: Bools | Floats, counted: Bools, factors: Sequence[Ints]) -> Bools:
    """The counted rows in whose levels the treatment of such rows varies."""
    while True:
        kept = counted.copy()
        for codes in factors:
            some = np.zeros(codes.max() + 1)
            some[codes[kept]] = treatment[kept]
            kept &= np.bincount(codes, kept & (treatment != some[codes]))[codes] > 0
        if np.array_equal(kept, counted):
            return kept
        counted = kept


def level_effects(values: Floats, codes: Ints, clusters: Ints | None = None) -> tuple[float, float]:
    """The analysis of variance, as a normal deviate, and the share of the variance that lies between levels.

    Where a level holds several clusters, their means are what is compared.
    """
    if clusters is not None and (cells := copies([codes, clusters], len(codes))).max() > codes.max():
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
