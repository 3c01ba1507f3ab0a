"""Each arm's doubly robust distribution function, and its inverse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.inference import Estimate, ratio_of_means
from distcde.effects.numerics.interpolation import interpolating
from distcde.kernels.kinds import Floats, Ints


@dataclass(frozen=True, eq=False)
class ArmDistribution:
    """The outcomes of `marks` say whether `y` is at most each of the `cuts` of the row's arm.

    The weighted rows are counted exactly. Only the model's part, which is smooth, is interpolated between the
    cuts, and in the scale of the arm's own ranks, so that it jumps where they do.
    """

    marks: ArmFit
    y: Floats
    cuts: Floats
    arm: int
    effect: str

    def cdf(self, points: Floats) -> Estimate:
        modelled = interpolating(self._ranks(points), self._knots[0]) @ self._at_cuts
        scores = self._belongs * modelled + self._pull * ((self.y <= points[:, None]) - modelled)
        return ratio_of_means(scores, self._belongs, self.marks.weights)

    def quantile(self, levels: Floats) -> Floats:
        return self._values[np.searchsorted(self._heights, levels - 1e-12).clip(max=len(self._values) - 1)]

    @cached_property
    def _belongs(self) -> Floats:
        return np.nan_to_num(arm_scores.population(self.effect, self.marks.treated, self.marks.propensity))

    @cached_property
    def _pull(self) -> Floats:
        own = (self.marks.treated == self.arm) & (self.marks.weights > 0)
        return np.where(
            own, arm_scores.arm_weights(self.effect, self.marks.treated, self.marks.propensity), 0.0
        )

    @cached_property
    def _values(self) -> Floats:
        return np.unique(self.y[self._pull > 0])

    @cached_property
    def _counted(self) -> Floats:
        """The weight of the arm's rows up to each of its values, after a zero."""
        rows = self._pull > 0
        return np.r_[
            0,
            np.cumsum(
                np.bincount(
                    np.searchsorted(self._values, self.y[rows]), (self._pull * self.marks.weights)[rows]
                )
            ),
        ]

    def _ranks(self, points: Floats) -> Floats:
        return self._counted[np.searchsorted(self._values, points, side="right")] / self._counted[-1]

    @cached_property
    def _knots(self) -> tuple[Floats, Ints]:
        """The distinct ranks of the cuts, between 0 and 1, and the place of a cut that has each."""
        ranks, places = np.unique(self._ranks(self.cuts), return_index=True)
        inside = (ranks > 0) & (ranks < 1)
        return np.r_[0, ranks[inside], 1], places[inside]

    @cached_property
    def _at_cuts(self) -> Floats:
        means = np.nan_to_num((self.marks.mu0, self.marks.mu1)[self.arm][self._knots[1]])
        return np.vstack([np.zeros(len(self.y)), means, np.ones(len(self.y))])

    @cached_property
    def _heights(self) -> Floats:
        """The distribution function at each of the values, sorted so that it never falls."""
        weights = self.marks.weights
        corrections = self._at_cuts @ (weights * (self._belongs - self._pull))
        ranks = self._counted[1:] / self._counted[-1]
        return np.sort(self._counted[1:] + np.interp(ranks, self._knots[0], corrections)) / (
            weights @ self._belongs
        )
