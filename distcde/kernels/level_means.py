"""Sums and means within the levels of a factor. Rows are the last axis, and codes start at 0."""

from collections.abc import Sequence

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.ranks import group_ids

# Sweeps of alternating projections, which converge geometrically unless two factors nearly coincide.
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
    cells = None if clusters is None else group_ids([codes, clusters], len(codes))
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
