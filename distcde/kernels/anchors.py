"""Anchors: the rows over which ρ̂ and the CV criterion are averaged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.ranks import group_ids, mid_ranks


@dataclass(frozen=True)
class Anchors:
    """All rows, or a stratified sample in which neighbours 2k and 2k + 1 share a stratum.

    Attributes
    ----------
    rows : (m,)
    weights : (m,) summing to one
    pair_weights : (m / 2,) turn squared differences within pairs into a variance; empty when exact
    """

    rows: Ints
    weights: Floats
    pair_weights: Floats

    @classmethod
    def every(cls, n: int) -> Self:
        return cls(np.arange(n), np.full(n, 1 / n), np.empty(0))

    @classmethod
    def distinct(cls, keys: Floats, weights: Floats | None = None) -> Self:
        """Every row, with equal rows of `keys` (n, d) counted once and weighted."""
        cells = group_ids(keys.T, len(keys))
        sizes = np.bincount(cells, weights)
        return cls(np.unique(cells, return_index=True)[1], sizes / sizes.sum(), np.empty(0))

    @classmethod
    def draw(cls, keys: Floats, count: int | None, seed: int) -> Self:
        """About `count` rows, two from each of many equal boxes in the space of `keys` (n, d)."""
        n = len(keys)
        if count is None or count + 1 >= n:
            return cls.every(n)
        generator = np.random.default_rng([seed, count])
        ranks = mid_ranks(keys.T).astype(np.float32)
        strata = _strata(ranks, generator.permutation(n), -(-count // 2))
        rows = np.concatenate([generator.choice(stratum, 2, replace=False) for stratum in strata])
        sizes = np.array([len(stratum) for stratum in strata])
        return cls(rows, np.repeat(sizes / (2 * n), 2), (sizes / (2 * n)) ** 2 * (1 - 2 / sizes))

    def weighted(self, weights: Floats | None) -> "Anchors":
        """The same anchors, with their means taken under these case weights."""
        if weights is None:
            return self
        own = weights[self.rows] / self.mean(weights[self.rows])
        pairs = self.pair_weights if self.exact else self.pair_weights * (own**2).reshape(-1, 2).mean(axis=1)
        return Anchors(self.rows, self.weights * own, pairs)

    @property
    def exact(self) -> bool:
        return not len(self.pair_weights)

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, span: slice) -> "Anchors":
        """A run of anchors, starting at an even place. Means and variances of parts add up."""
        pairs = slice(span.start // 2, span.stop // 2)
        return Anchors(self.rows[span], self.weights[span], self.pair_weights[pairs])

    def mean(self, values: Floats) -> Floats:
        """The weighted sum over the last axis."""
        return (values * self.weights).sum(axis=-1)

    def variance(self, values: Floats) -> Floats:
        """The variance of `mean` that is due to sampling the anchors."""
        if self.exact:
            return np.zeros(values.shape[:-1])
        return ((values[..., 0::2] - values[..., 1::2]) ** 2 * self.pair_weights).sum(axis=-1)


def _strata(ranks: Floats, rows: Ints, count: int) -> list[Ints]:
    """Halve the rows again and again, each time along the key that is most spread out."""
    if count == 1:
        return [rows]
    keys = ranks[:, rows]
    lower = count // 2
    cut = len(rows) * lower // count
    # A stable sort, so that ties fall the same way on every CPU.
    rows = rows[np.argsort(keys[np.argmax(keys.std(axis=1))], kind="stable")]
    return _strata(ranks, rows[:cut], lower) + _strata(ranks, rows[cut:], count - lower)
