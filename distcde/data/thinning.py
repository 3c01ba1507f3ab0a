"""Random samples of a table that has more rows than one task should hold."""

import numpy as np
import pandas as pd

from distcde.kernels.kinds import Floats, Ints

# A model's columns at this many rows fit one worker's memory.
DEFAULT_MAX_ROWS = 1_000_000
# A smaller `max_rows` would save little, and cut the table into very many tiles.
LEAST_MAX_ROWS = 1000
# A rare stratum keeps all its rows, up to this share of the sample.
RARE_SHARE = 0.002


def thinned(
    n: int,
    most: int,
    seed: object,
    strata: Floats | Ints | None = None,
    rare_share: float = RARE_SHARE,
    sizes: Floats | None = None,
) -> tuple[Ints, Floats | None]:
    """At most so many of `n` rows, ascending; and their weights, if chances were unequal.

    A row's chance is raised if it is in one of the rare `strata`, and is in proportion to any `sizes`.
    """
    if n <= most:
        return np.arange(n), None
    draws = np.random.default_rng([most, *np.ravel(np.array(seed))]).random(n)
    boosts = None if strata is None else _rare_boosts(strata, most, rare_share)
    if sizes is not None:
        relative = sizes / sizes.mean()
        boosts = relative if boosts is None else np.where(boosts > 1, np.maximum(boosts, relative), relative)
    if boosts is not None:
        draws /= boosts
    order = np.argpartition(draws, most)
    rows = np.sort(order[:most])
    if boosts is None:
        return rows, None
    weights = 1 / np.minimum(draws[order[most]] * boosts[rows], 1)
    return rows, weights / weights.mean()


def tails(outcome: Floats, count: int) -> Ints:
    """Strata: 1 for the `count` highest, -1 for the lowest, and 0 between.

    A confounder that is too rare to show in a sample biases an effect only by moving its rows far.
    """
    low, high = np.partition(outcome, [count, -count - 1])[[count, -count - 1]]
    return (outcome > high).astype(np.int8) - (outcome < low)


def _rare_boosts(strata: Floats | Ints, most: int, rare_share: float) -> Floats | None:
    codes = pd.factorize(strata)[0]
    counts = np.bincount(codes)
    floor = most * min(rare_share, 0.5 / len(counts))
    # Twice the floor's due, so that a stratum below it is sure to be kept whole.
    boosts = np.maximum(1, np.where(counts <= floor, 2, floor / counts) * len(codes) / most)
    return boosts[codes] if boosts.max() > 1 else None
