"""The fitted distribution of a response with levels."""

from dataclasses import dataclass

import numpy as np

from distcde.density.numerics.distribution import Answer, Distribution, prior_shares
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.mixtures import level_shares
from distcde.kernels.training import DiscreteTraining, Training


@dataclass(frozen=True)
class DiscreteDistribution(Distribution):
    """Points and quantiles are codes of levels. The wide distribution is the marginal one."""

    training: DiscreteTraining

    @staticmethod
    def wide_heights(training: Training, points: Floats) -> Floats:
        n = len(training.y)
        below = np.r_[0, np.cumsum(training.regressors.design.case_weights(n))]
        return (
            below[np.searchsorted(training.y, points, side="right")]
            - below[np.searchsorted(training.y, points)]
        ) / n

    @property
    def working_width(self) -> int:
        return len(self.training.levels)

    def probabilities(self, x: Floats) -> Answer:
        training, smoother = self.training, self._smoother()
        queries = training.regressors.coordinates(x)
        shares, fell_back = level_shares(smoother, training.y, queries)
        # Fourth-order weights can be negative.
        shares = np.maximum(shares, 0)
        marginal = self.wide_heights(training, training.levels)
        kept = np.full((len(x), 1), 1 - self.wide_share)
        if self.prior_rows:
            kept[:, 0] *= 1 - prior_shares(self.prior_rows, smoother.masses(queries))
        return kept * shares / shares.sum(axis=1, keepdims=True) + (1 - kept) * marginal, fell_back

    def pdf(self, x: Floats, points: Floats) -> Answer:
        shares, fell_back = self.probabilities(x)
        return self._at(shares, points), fell_back

    jump = pdf

    def logpdf(self, x: Floats, points: Floats) -> Answer:
        heights, fell_back = self.pdf(x, points)
        with np.errstate(divide="ignore"):
            return np.log(heights), fell_back

    def cdf(self, x: Floats, points: Floats) -> Answer:
        shares, fell_back = self.probabilities(x)
        passed = np.searchsorted(self.training.levels, points, side="right")
        return _look_up(np.cumsum(shares, axis=1), passed), fell_back

    def quantile(self, x: Floats, q: Floats) -> Answer:
        shares, fell_back = self.probabilities(x)
        places = np.zeros((len(x), q.shape[-1]), dtype=np.int64)
        for cumulative in np.cumsum(shares, axis=1).T[:-1]:
            places += cumulative[:, None] < q - 1e-12
        return self.training.levels[places], fell_back

    def cde_loss(self, x: Floats, points: Floats) -> Answer:
        shares, fell_back = self.probabilities(x)
        return (shares**2).sum(axis=1, keepdims=True) - 2 * self._at(shares, points), fell_back

    def _at(self, shares: Floats, points: Floats) -> Floats:
        levels = self.training.levels
        places = np.searchsorted(levels, points).clip(max=len(levels) - 1)
        return _look_up(shares, np.where(levels[places] == points, places + 1, 0))


def _look_up(table: Floats, places: Ints) -> Floats:
    """Each row's entries at places that count from 1; place 0 gives zero."""
    return np.take_along_axis(np.pad(table, ((0, 0), (1, 0))), np.atleast_2d(places), axis=1).clip(0, 1)
