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
    n, count = len(codes), np.count_nonzero(np.bincount(codes))
    total = np.sum((values - values.mean()) ** 2)
    if not (1 < count < n and total > 0):
        return 0.0, 0.0
    inside = max(np.sum(within(values, np.ones(n), [codes]) ** 2), 1e-12 * total)
    between_square = max(total - inside, 0) / (count - 1)
    within_square = inside / (n - count)
    tail = fdtrc(count - 1, n - count, between_square / within_square)
    return float(-ndtri(np.clip(tail, 1e-300, 0.5))), float(1 - within_square / (total / (n - 1)))


def confounding_by_levels(
    treatment: Floats, outcomes: Floats, weights: Floats, codes: Ints, clusters: Ints | None
) -> Floats:
    """Whether each outcome's residual has the same slope on the treatment's between levels as within them.

    Gives (2, outcomes): the normal deviate of b_between − b_within, and the bias b_overall − b_within.
    """
    treatment = treatment - np.average(treatment, weights=weights)
    outcomes = outcomes - np.average(outcomes, axis=1, weights=weights)[:, None]
    between = level_means(treatment, weights, codes)
    inside = treatment - between
    between_squares, inside_squares = weights @ between**2, weights @ inside**2
    total_squares = between_squares + inside_squares
    count = np.count_nonzero(np.bincount(codes, weights))
    if count < 4 or min(between_squares, inside_squares) <= 1e-6 * total_squares:
        return np.zeros((2, len(outcomes)))
    between_slope = outcomes @ (weights * between) / between_squares
    inside_slope = outcomes @ (weights * inside) / inside_squares
    gap = between_slope - inside_slope

    errors = outcomes - np.outer(between_slope, between) - np.outer(inside_slope, inside)
    leverage = np.bincount(codes, weights * between**2)[codes] / between_squares
    contrast = between / between_squares / np.maximum(1 - leverage, 0.05) - inside / inside_squares
    influence = errors * weights * contrast
    groupings = [codes] if clusters is None else [codes, clusters]
    variance = np.max([np.sum(level_sums(influence, each) ** 2, axis=1) for each in groupings], axis=0)
    tail = two_sided(gap / np.sqrt(np.maximum(variance, 1e-300)), int(count) - 2)
    return np.array([-ndtri(np.maximum(tail, 1e-300) / 2), gap * between_squares / total_squares])
