"""The fitted distribution of a response with levels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distcde.density.numerics.distribution import Conditionals, KernelEstimate, Queries, prior_shares
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.mixtures import batches, level_shares
from distcde.kernels.training import DiscreteTraining, Training


@dataclass(frozen=True)
class DiscreteDistribution(KernelEstimate):
    """P̂(y | x) = Σᵢ wᵢ K(xᵢ, x) 1[yᵢ = y] / Σᵢ wᵢ K(xᵢ, x), shrunk towards the marginal distribution.

    That is its wide component too. Points and quantiles are codes of levels.
    """

    training: DiscreteTraining

    @staticmethod
    def wide_density(training: Training, points: Floats) -> Floats:
        n = len(training.y)
        below = np.r_[0, np.cumsum(training.regressors.design.case_weights(n))]
        at_most = below[np.searchsorted(training.y, points, side="right")]
        less_than = below[np.searchsorted(training.y, points)]
        return (at_most - less_than) / n

    @property
    def working_width(self) -> int:
        return len(self.training.levels)

    def batches(self, queries: Queries, width: int) -> Iterator[tuple[slice, "DiscreteConditionals"]]:
        training = self.training
        smoother = self._smoother()
        levels = training.levels
        marginal = self.wide_density(training, levels)
        for batch in batches(len(queries), 8 * (len(levels) + width)):
            rows = queries[batch]
            x = training.regressors.coordinates(rows.x)
            shares, fell_back = level_shares(smoother, training.y, x, rows.omit)
            # Fourth-order weights can be negative.
            shares = np.maximum(shares, 0)
            kept = np.full((len(x), 1), 1 - self.wide_share)
            if self.prior_rows:
                kept[:, 0] *= 1 - prior_shares(self.prior_rows, smoother.masses(x, rows.omit))
            shares = kept * shares / shares.sum(axis=1, keepdims=True) + (1 - kept) * marginal
            yield batch, DiscreteConditionals(levels, shares, fell_back)


class DiscreteConditionals(Conditionals):
    def __init__(self, levels: Floats, shares: Floats, fell_back: int) -> None:
        self._levels = levels
        self._shares = shares
        self.fell_back = fell_back

    def pdf(self, points: Floats) -> Floats:
        places = np.searchsorted(self._levels, points).clip(max=len(self._levels) - 1)
        return _look_up(self._shares, np.where(self._levels[places] == points, places + 1, 0))

    jump = pdf

    def logpdf(self, points: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.pdf(points))

    def cdf(self, points: Floats) -> Floats:
        return _look_up(np.cumsum(self._shares, axis=1), np.searchsorted(self._levels, points, side="right"))

    def quantile(self, q: Floats) -> Floats:
        places = np.zeros((len(self._shares), q.shape[-1]), dtype=np.int64)
        for cumulative in np.cumsum(self._shares, axis=1).T[:-1]:
            places += cumulative[:, None] < q - 1e-12
        return self._levels[places]

    def integrated_square(self) -> Floats:
        return (self._shares**2).sum(axis=1, keepdims=True)


def _look_up(table: Floats, places: Ints) -> Floats:
    """Each row's entries at places that count from 1; place 0 gives zero."""
    return np.take_along_axis(np.pad(table, ((0, 0), (1, 0))), np.atleast_2d(places), axis=1).clip(0, 1)
