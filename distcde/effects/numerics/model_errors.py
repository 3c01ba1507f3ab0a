"""The error of an outcome model where an arm has too few rows to correct it.

A doubly robust mean of an arm errs by Σ (h − α)·f / Σ h beyond its sampling noise. Here f is the error of the
arm's regression, h says how much a row belongs to the population, and α is the row's weight in that arm. Good
overlap makes h − α cancel among rows with like propensities. Where the arm has no rows, or their weights are
clipped, it does not, and no residual shows the error.

So f is taken to be a random walk along the log odds of the arm, of which the arm's residuals are noisy
readings. The *allowance* is the posterior mean square of that sum.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_means import level_sums
from distcde.kernels.limits import ROUNDING
from distcde.kernels.ranks import group_ids

# In log odds. The weights within a cell then differ by under 30%.
_CELL_WIDTH = 0.25
# Where it has no data, a model is taken to miss this share of the trend that it finds along the log odds. A
# flat extrapolation would miss all of it, and a model of the right form none.
_MISSED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class ModelError:
    """The posterior of f in one arm: `means` is (targets, cells), and `covariances` has cells twice."""

    cells: Ints
    means: Floats
    covariances: Floats

    @classmethod
    def of(
        cls,
        log_odds: Floats,
        fitted: Floats,
        residuals: Floats,
        read: Bools,
        weights: Floats,
        clusters: Ints | None,
    ) -> Self:
        """`fitted` is (targets, arms, n). `residuals` count where `read`; both are (targets, n)."""
        counted = weights > 0
        places = np.rint(np.where(counted, log_odds, log_odds[counted][0]) / _CELL_WIDTH).astype(np.int16)
        cells = places - places.min()
        shares = np.bincount(cells, weights) / weights.sum()
        steps = np.diff(np.eye(len(shares)), axis=0)
        means, covariances = [], []
        for own_fit, own_residuals, rows in zip(fitted, residuals, read & counted, strict=True):
            own_weights = np.where(rows, weights, 0.0)
            left = np.where(rows, own_residuals, 0.0)
            step_variance = _step_variance(np.where(counted, own_fit, 0.0), cells, weights, shares)
            # A floor on each variance, in proportion to the other, keeps the system solvable.
            noise = max(left**2 @ own_weights / (own_weights.sum() or 1.0), ROUNDING * step_variance, 1e-100)
            totals = np.bincount(cells, own_weights)
            draws = totals**2 / np.maximum(_squared_weights(cells, own_weights, clusters), 1e-300)
            stiffness = noise / max(step_variance, ROUNDING * noise)
            inverse = np.linalg.inv(stiffness * steps.T @ steps + np.diag(draws + ROUNDING))
            means.append(
                inverse @ (draws * np.bincount(cells, own_weights * left) / np.maximum(totals, 1e-300))
            )
            covariances.append(noise * inverse)
        return cls(cells, np.array(means), np.array(covariances))

    def moments(self, imbalance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of Σ imbalance·f, for each target. `imbalance` is (targets or 1, n)."""
        sums = np.broadcast_to(level_sums(imbalance, self.cells), self.means.shape)
        return np.sum(sums * self.means, axis=1), np.einsum("ti,tij,tj->t", sums, self.covariances, sums)


def _step_variance(fitted: Floats, cells: Ints, weights: Floats, shares: Floats) -> float:
    """That of a walk which varies over the rows `_MISSED_SHARE` as much as the steepest arm's regression."""
    by_cell = level_sums(fitted * weights, cells) / np.maximum(shares * weights.sum(), 1e-300)
    trend = np.max((by_cell - (by_cell @ shares)[:, None]) ** 2 @ shares)
    below = np.cumsum(shares)
    # A walk's variance over the rows is that of a step, times half of the mean distance between two rows.
    return float(_MISSED_SHARE**2 * trend / max(below @ (1 - below), 0.5))


def _squared_weights(cells: Ints, weights: Floats, clusters: Ints | None) -> Floats:
    """For Kish's count of the independent draws in each cell."""
    if clusters is None:
        return level_sums(weights**2, cells)
    draws = group_ids([cells, clusters], len(cells))
    return level_sums(weights * level_sums(weights, draws)[draws], cells)
