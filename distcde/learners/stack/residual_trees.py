"""More trees on all rows of a tall table, with finer bins, so that the fit keeps improving as rows grow."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from distcde.kernels.kinds import Floats, Ints
from distcde.learners.stack.features import Coding
from distcde.learners.stack.ridge import RidgeTarget
from distcde.learners.stack.trees import Forest, TreeEffort, fit_forest
from distcde.learners.stored_arrays import read

# With fewer rows, the stack's other members see nearly all that the rows can tell.
FROM_ROWS = 100_000
# Boosting goes on past the best held-out loss. That trades bias, which an effect inherits, for noise, which
# averages out. A probability gets less slack, because its noise makes the weights uneven.
_FOR_MEANS = TreeEffort(depth=8, rate=0.8, rounds=100, patience=10, slack=0.06)
_FOR_ODDS = TreeEffort(depth=8, rate=0.6, rounds=60, patience=10, slack=0.012)
# Even shares place a jump well; even normal scores keep the tails, where weights are largest, from one bin.
_SHARES = np.sort(np.r_[np.linspace(0, 1, 770)[1:-1], ndtr(np.linspace(-4.2, 4.2, 255))])


@dataclass(frozen=True)
class ResidualTrees:
    """Trees that were boosted from the stack's held-out index as an offset, and are added to its index."""

    cuts: Floats  # [columns, cuts], ascending
    forest: Forest

    def index(self, coding: Coding, x: Floats) -> Floats:
        return self.forest.index(_bins(coding, self.cuts, x))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {"finish_cuts": self.cuts} | self.forest.to_arrays("finish")

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], columns: int) -> "ResidualTrees":
        return cls(
            read(arrays, "finish_cuts", (columns, len(_SHARES))),
            Forest.from_arrays(arrays, "finish", columns),
        )


def fit_residual_trees(
    coding: Coding, x: Floats, target: RidgeTarget, halves: Ints, index: Floats, rng: np.random.Generator
) -> tuple[ResidualTrees, Floats]:
    """What to add to the held-out `index`, and their sum from trees that did not see each row."""
    cuts = np.full((x.shape[1], len(_SHARES)), np.finfo(np.float64).max)
    counts = coding.counts.copy()
    for column in np.flatnonzero(~coding.unordered):
        distinct = np.unique(np.quantile(x[:, column], _SHARES, method="lower"))
        cuts[column, : len(distinct)] = distinct
        counts[column] = len(distinct) + 1
    forest, held_out = fit_forest(
        replace(coding, counts=counts),
        _bins(coding, cuts, x),
        target,
        halves,
        _FOR_ODDS if target.binary else _FOR_MEANS,
        rng,
        index,
    )
    return ResidualTrees(cuts, forest), held_out


def _bins(coding: Coding, cuts: Floats, x: Floats) -> NDArray[np.uint16]:
    bins = coding.bins(x).astype(np.uint16) if coding.unordered.any() else np.empty(x.shape, np.uint16)
    for column in np.flatnonzero(~coding.unordered):
        bins[:, column] = np.searchsorted(cuts[column], x[:, column])
    return bins
