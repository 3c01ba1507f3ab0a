"""The fitted distribution of a censored time, which is known up to the end of follow-up and no further."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from distcde.density.numerics.distribution import Conditionals, Distribution, KernelEstimate, Queries
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import ROUNDING
from distcde.kernels.mixtures import batches
from distcde.learners.stack.blend import Stack

# A row's answer for one period costs about as much as so many kernel weights.
_WEIGHTS_PER_PERIOD = 2000


def relative_risks(chances: Floats) -> Floats:
    """The odds that a learner gives an event against time at risk, which are its hazard up to a factor."""
    return np.exp(logit(np.clip(chances, ROUNDING, 1 - ROUNDING)))


def period_risks(learner: Stack | None, x: Floats, period: int) -> Floats:
    if learner is None:
        return np.ones(len(x))
    return relative_risks(learner.predict(np.column_stack([x, np.full(len(x), period)])))


@dataclass(frozen=True)
class HazardDistribution(Distribution):
    """S(t | x) = exp(−Σ rⱼ(x)·aₖ), over the `times` tₖ ≤ t, where j is the period of tₖ.

    It is a step function, as Kaplan and Meier's is. A density is its mean slope within a period.

    Attributes
    ----------
    times, steps : when events were seen, and the baseline hazard aₖ at each
    ends : of the periods. The last is the end of follow-up
    learner : of the relative risks rⱼ(x), from x and j; None without regressors
    """

    times: Floats
    steps: Floats
    ends: Floats
    learner: Stack | None

    @property
    def core(self) -> KernelEstimate:
        raise TypeError("A hazard model has no kernel estimate.")

    @property
    def horizon(self) -> float:
        return float(self.ends[-1])

    @property
    def working_width(self) -> int:
        return len(self.ends)

    @property
    def weights_per_row(self) -> int:
        return len(self.times) + _WEIGHTS_PER_PERIOD * len(self.ends)

    def batches(self, queries: Queries, width: int) -> Iterator[tuple[slice, "HazardConditionals"]]:
        periods = np.searchsorted(self.ends, self.times)
        for batch in batches(len(queries), 8 * (len(self.times) + width)):
            x = queries.x[batch]
            risks = np.column_stack([period_risks(self.learner, x, each) for each in range(len(self.ends))])
            yield batch, HazardConditionals(self, risks[:, periods] * self.steps)


class HazardConditionals(Conditionals):
    """Past the end of follow-up a probability is NaN, and a quantile that lies there is infinite."""

    fell_back = 0

    def __init__(self, model: HazardDistribution, hazards: Floats) -> None:
        """`hazards` (m, times) are those of each row."""
        self._times, self._horizon = model.times, model.horizon
        self._edges = np.r_[0, model.ends]
        # The first column is for the time before any event.
        self._cumulative = np.pad(np.cumsum(hazards, axis=1), ((0, 0), (1, 0)))

    def _at(self, places: Ints) -> Floats:
        return np.take_along_axis(self._cumulative, np.atleast_2d(places), axis=1)

    def _known(self, values: Floats, points: Floats) -> Floats:
        """Nothing is unknown about a row that cannot outlive the follow-up."""
        return np.where((points > self._horizon) & np.isfinite(self._cumulative[:, -1:]), np.nan, values)

    def cumulative_hazard(self, points: Floats) -> Floats:
        return self._known(self._at(np.searchsorted(self._times, points, side="right")), points)

    def survival(self, points: Floats) -> Floats:
        return np.exp(-self.cumulative_hazard(points))

    def cdf(self, points: Floats) -> Floats:
        return -np.expm1(-self.cumulative_hazard(points))

    def jump(self, points: Floats) -> Floats:
        return np.exp(-self._at(np.searchsorted(self._times, points))) - self.survival(points)

    def logpdf(self, points: Floats) -> Floats:
        """The first period starts at zero, and holds any events at that time."""
        at_edges = np.r_[0, np.searchsorted(self._times, self._edges[1:], side="right")]
        periods = np.searchsorted(self._edges[1:-1], points)
        before, after = self._at(at_edges[periods]), self._at(at_edges[periods + 1])
        with np.errstate(divide="ignore"):
            logs = np.log(-np.expm1(before - after)) - before - np.log(np.diff(self._edges))[periods]
        return self._known(np.where((points < 0) | (points > self._horizon), -np.inf, logs), points)

    def pdf(self, points: Floats) -> Floats:
        return np.exp(self.logpdf(points))

    def quantile(self, q: Floats) -> Floats:
        wanted = np.broadcast_to(-np.log1p(-q) * (1 - ROUNDING), (len(self._cumulative), q.shape[-1]))
        places = [np.searchsorted(own[1:], each) for own, each in zip(self._cumulative, wanted, strict=True)]
        return np.r_[self._times, np.inf][np.array(places)]

    def mean(self) -> Floats:
        """(m, 1): the restricted mean, E min(T, end of follow-up)."""
        return np.exp(-self._cumulative) @ np.diff(np.r_[0, self._times, self._horizon])[:, None]

    def integrated_square(self) -> Floats:
        """Up to the end of follow-up."""
        return self.pdf(self._edges[1:]) ** 2 @ np.diff(self._edges)[:, None]
