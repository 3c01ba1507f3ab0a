"""How rows were drawn, and so how their influences add up to a variance."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints

# Past this share of an arm, a cluster pulls the estimate so far towards itself that its residual hides it.
_LEVERAGE = 0.1


@dataclass(frozen=True, eq=False)
class Sampling:
    """Independent rows, or whole clusters, perhaps drawn within strata.

    Attributes
    ----------
    clusters, strata : codes from 0. No cluster lies in two strata.
    draws : how many rows or clusters each stratum holds. A subgroup keeps those of the whole sample.
    arms : if given, the jackknife stands in wherever one cluster holds much of an arm
    inflation : a factor on variances, for the degrees of freedom that fixed effects took
    """

    clusters: Ints | None = None
    strata: Ints | None = None
    draws: Ints | None = None
    arms: Bools | None = None
    inflation: float = 1.0

    @classmethod
    def of(
        cls, clusters: Ints | None, strata: Ints | None, arms: Bools | None = None, inflation: float = 1.0
    ) -> Self:
        if strata is None:
            return cls(clusters, None, None, arms, inflation)
        first = slice(None) if clusters is None else np.unique(clusters, return_index=True)[1]
        return cls(clusters, strata, np.bincount(strata[first]), None, inflation)

    def take(self, rows: Any) -> Self:
        by_row = {
            name: each[rows]
            for name in ("clusters", "strata", "arms")
            if (each := getattr(self, name)) is not None
        }
        return replace(self, **by_row)

    def cluster_count(self, weights: Floats) -> int | None:
        return None if self.clusters is None else int(np.count_nonzero(np.bincount(self.clusters, weights)))

    def variance(self, influence: Floats, weights: Floats) -> Floats:
        """For each row of `influence`. Without clusters or strata, it is the sum of squares."""
        totals, centres, factor = self._spread(influence, weights)
        return factor * (np.sum(totals**2, axis=1) - np.sum(centres**2, axis=1))

    def covariance(self, influence: Floats, weights: Floats) -> Floats:
        totals, centres, factor = self._spread(influence, weights)
        return factor * (totals @ totals.T - centres @ centres.T)

    def _spread(self, influence: Floats, weights: Floats) -> tuple[Floats, Floats, float]:
        """Terms whose squares add to a variance, terms whose squares are taken off it, and a factor."""
        if self.strata is not None:
            return *self._stratified(influence), self.inflation
        if self.clusters is None:
            return influence, influence[:, :0], self.inflation
        count = self.cluster_count(weights) or 0
        factor = count / (count - 1) if count > 1 else np.nan
        if (shares := self._leverages(weights)) is not None:
            # Leaving a cluster out moves a weighted mean by its influence over the weight that is left.
            influence, factor = influence / (1 - shares), 1 / factor
        return self.totals(influence), influence[:, :0], self.inflation * factor

    def degrees(self, weights: Floats) -> float:
        """Of freedom, for Student's t."""
        if self.clusters is None:
            return np.inf
        if self.strata is not None:
            # Of a subgroup, only the clusters that it reaches tell anything of its variance.
            counted = weights > 0
            draws = np.bincount(self.strata[counted][np.unique(self.clusters[counted], return_index=True)[1]])
            return max(int(draws.sum() - np.count_nonzero(draws > 1)), 1)
        if self.arms is not None and self._leverages(weights) is not None:
            return min(self.cluster_count(weights * arm) or 0 for arm in (self.arms, ~self.arms)) - 1
        return (self.cluster_count(weights) or 0) - 1

    def totals(self, influence: Floats) -> Floats:
        return (
            influence
            if self.clusters is None
            else np.array([np.bincount(self.clusters, row) for row in influence])
        )

    def _leverages(self, weights: Floats) -> Floats | None:
        """The share of each row's arm that its cluster holds, if any is large and none is all."""
        if self.arms is None or self.clusters is None:
            return None
        cells = 2 * self.clusters + self.arms
        totals = np.bincount(self.arms, weights, 2)[self.arms.astype(np.int64)]
        shares = np.bincount(cells, weights)[cells] / np.where(totals > 0, totals, 1.0)
        return shares if _LEVERAGE + 1e-9 < shares.max() < 1 - 1e-9 else None

    def _stratified(self, influence: Floats) -> tuple[Floats, Floats]:
        assert self.strata is not None
        assert self.draws is not None
        totals, strata = self.totals(influence), self.strata
        if self.clusters is not None:
            strata = np.zeros(totals.shape[1], dtype=np.int64)
            strata[self.clusters] = self.strata
        sums = np.array([np.bincount(strata, row, len(self.draws)) for row in totals])
        # A stratum with one draw has no spread of its own, so it is measured from the overall mean.
        extra = (self.draws > 1) / np.maximum(self.draws - 1, 1)
        return totals * np.sqrt(1 + extra)[strata], sums * np.sqrt(extra)
