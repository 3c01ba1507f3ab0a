"""Each arm's doubly robust distribution function, and its inverse."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.interpolation import interpolating
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.score import Score, arm_score, arm_weights, population
from distcde.kernels.kinds import Floats, Ints


@dataclass(frozen=True, eq=False)
class ArmDistribution:
    """The outcomes of `indicators` say whether `y` is at most each of the `cuts` of the row's arm.

    The weighted rows are counted exactly. Only the model's part, which is smooth, is interpolated between the
    cuts, and in the scale of the arm's own ranks, so that it jumps where they do.
    """

    indicators: Nuisances
    y: Floats
    cuts: Floats
    arm: int
    effect: str

    def cdf(self, points: Floats) -> Estimate:
        modelled = interpolating(self._ranks(points), self._knots[0]) @ self._at_cuts
        residual = (self.y <= points[:, None]) - modelled
        score = Score(
            self._population * modelled,
            self._representer,
            residual,
            self._population,
            self.indicators.weights,
        )
        allowance = np.interp(self._ranks(points), self._knots[0], self._model_errors) ** 2
        if self.indicators.model_errors:
            allowance += self._undrawn_variance(modelled.clip(0, 1))
        return replace(score.solve(), allowance=allowance)

    def quantile(self, levels: Floats) -> Floats:
        return self._values[np.searchsorted(self._heights, levels - 1e-12).clip(max=len(self._values) - 1)]

    def _undrawn_variance(self, chances: Floats) -> Floats:
        """How far the variance that the model expects of the arm's rows exceeds that of those it has.

        A tail may lie among rows that seldom join the arm, and the few that would show its error are absent.
        """
        nuisances, weights = self.indicators, self.indicators.weights
        joining = np.abs(1 - self.arm - nuisances.propensity[0])
        with np.errstate(invalid="ignore"):
            expected = joining * arm_weights(nuisances, self.effect, np.full(len(weights), self.arm)) ** 2
        lacking = (np.nan_to_num(expected, posinf=0.0) - self._representer**2) * weights**2
        return np.maximum(chances * (1 - chances) @ lacking, 0) / (weights @ self._population) ** 2

    @cached_property
    def _population(self) -> Floats:
        return np.nan_to_num(population(self.indicators, self.effect))

    @cached_property
    def _representer(self) -> Floats:
        own = (self.indicators.arms == self.arm) & (self.indicators.weights > 0)
        return np.where(own, arm_weights(self.indicators, self.effect), 0.0)

    @cached_property
    def _values(self) -> Floats:
        return np.unique(self.y[self._representer > 0])

    @cached_property
    def _counted(self) -> Floats:
        """The weight of the arm's rows up to each of its values, after a zero."""
        rows = self._representer > 0
        return np.r_[
            0,
            np.cumsum(
                np.bincount(
                    np.searchsorted(self._values, self.y[rows]),
                    (self._representer * self.indicators.weights)[rows],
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
        means = np.nan_to_num(self.indicators.means[self._knots[1], self.arm])
        return np.vstack([np.zeros(len(self.y)), means, np.ones(len(self.y))])

    @cached_property
    def _model_errors(self) -> Floats:
        """At the knots, the root of the allowance for rows that have no counterpart in the arm."""
        at_cuts = arm_score(self.indicators, self.effect, "aipw", {self.arm: 1}).solve().allowance
        return np.sqrt(np.r_[0, np.asarray(at_cuts)[self._knots[1]], 0])

    @cached_property
    def _heights(self) -> Floats:
        """The distribution function at each of the values, sorted so that it never falls."""
        weights = self.indicators.weights
        corrections = self._at_cuts @ (weights * (self._population - self._representer))
        ranks = self._counted[1:] / self._counted[-1]
        return np.sort(self._counted[1:] + np.interp(ranks, self._knots[0], corrections)) / (
            weights @ self._population
        )
