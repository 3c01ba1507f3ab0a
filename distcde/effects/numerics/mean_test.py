"""A test that a column does not change the mean of a score, given a few others.

A doubly robust score's spread follows the propensity, so a test of its whole distribution would find every
confounder. Here each statistic must pass under both a robust and a pooled variance: the first fails on
skewed scores in a rare level, and the second where the spread varies.
"""

import numpy as np
from scipy.stats import chi2

from distcde.effects.numerics.additive import Terms
from distcde.effects.numerics.levels import level_sums
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import mid_ranks, value_codes
from distcde.selection.numerics.basis import indicators, trend, waves
from distcde.selection.numerics.tails import combine

_MOST_LEVELS, _GIVEN_WAVES, _COLUMNS_AT_ONCE = 20, 6, 32
# The trend alone, with a bend, and with two more.
_SIZES, _SHARES = (1, 2, 4), np.array([0.5, 0.25, 0.25])


class MeanTest:
    def __init__(
        self,
        score: Floats,
        weights: Floats,
        survey: Floats,
        clusters: Ints | None,
        given: Floats,
        kinds: Ints,
    ) -> None:
        """`weights` are positive: the `survey` weights, times the precision of each score."""
        self._root, self._survey = np.sqrt(weights / weights.mean()), survey / survey.mean()
        self._clusters = None if clusters is None else value_codes(clusters)
        axes, sizes, _ = np.linalg.svd(
            (Terms.of(given, kinds, _GIVEN_WAVES)(given) * self._root).T, full_matrices=False
        )
        self._basis = axes[:, sizes > 1e-8 * sizes[0]]
        self._left = self._freed(score)
        self._freedom = max(1 - self._basis.shape[1] / len(score), 0.05)
        self._noise = max(np.mean(self._left**2), 1e-18 * np.mean(score**2), 1e-300)

    def log_p(self, block: Floats, kinds: Ints) -> Floats:
        """For the columns of `block` (columns, n); NaN for a constant one."""
        found, varies = np.full(len(block), np.nan), block.min(axis=1) < block.max(axis=1)
        for at in np.flatnonzero(varies & (kinds == Kind.UNORDERED)):
            found[at] = self._tails(indicators(block[at], _MOST_LEVELS)[None], (_MOST_LEVELS,))[0, 0]
        ranked = np.flatnonzero(varies & (kinds != Kind.UNORDERED))
        for start in range(0, len(ranked), _COLUMNS_AT_ONCE):
            ranks = mid_ranks(block[columns := ranked[start : start + _COLUMNS_AT_ONCE]])
            features = waves(ranks, _SIZES[-1])
            features[0] = trend(ranks)
            found[columns] = combine(self._tails(features.swapaxes(0, 1), _SIZES), _SHARES)
        return found

    def _freed(self, values: Floats) -> Floats:
        values = values * self._root
        return values - values @ self._basis @ self._basis.T

    def _tails(self, features: Floats, sizes: tuple[int, ...]) -> Floats:
        """Log p-values (sizes, columns) of the leading `features` (columns, any, n)."""
        freed = self._freed(features.reshape(-1, features.shape[-1])).reshape(features.shape)
        terms: Floats = freed * self._left
        terms = terms if self._clusters is None else level_sums(terms, self._clusters)
        sums, floor = terms.sum(axis=2), 1e-7 * self._noise * len(self._left)
        variances = terms @ terms.swapaxes(1, 2), self._noise * (freed * self._survey) @ freed.swapaxes(1, 2)

        def tail(variance: Floats, size: int) -> Floats:
            spreads, axes = np.linalg.eigh(variance[:, :size, :size])
            alive = spreads > floor
            squares = np.einsum("ck,ckj->cj", sums[:, :size], axes) ** 2 / np.where(alive, spreads, np.inf)
            statistic = self._freedom * squares.sum(axis=1)
            # Far out, where the tail underflows, its leading term still ranks the columns.
            return np.maximum(chi2.logsf(statistic, np.maximum(alive.sum(axis=1), 1)), -statistic / 2 - 20)

        return np.array([np.maximum(*(tail(each, size) for each in variances)) for size in sizes])
