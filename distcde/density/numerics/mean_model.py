"""The mean of a response, learnt on its own scale, where a log score may hardly see it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from distcde.kernels.anchors import Anchors
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.learners.stack.blend import Stack, fit_stack
from distcde.learners.stack.effort import StackPlan
from distcde.learners.stack.features import Coding
from distcde.learners.stack.ridge import RidgeTarget, fit_ridge

# Steps of Fisher scoring: cheap ones by a ridge, which bring a linear index near its fit, and then by stacks.
_RIDGE_STEPS = 10
_STACK_STEPS = 2
# `Coding` needs some number of bins, though its linear terms use only the outermost knots.
_BINS = 16
_PENALTIES = 3.0 ** np.arange(-4, 11)
# To a bound, so that the sum of two links has a finite exponential.
_NEAREST = 1e-150
# Those of the learner that are tried, in its blend with the kernel estimate.
_SHARES = np.linspace(0, 1, 5)


@dataclass(frozen=True)
class Link:
    """From a mean to the whole line: its logit between two bounds, its log beside one, or else itself."""

    low: float = -np.inf
    high: float = np.inf

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def __call__(self, mean: Floats) -> Floats:
        index = np.zeros_like(mean) if self.bounded else mean
        for bound, sign in ((self.low, 1), (self.high, -1)):
            if np.isfinite(bound):
                index = index + sign * np.log(np.maximum(sign * (mean - bound), _NEAREST))
        return index

    def inverse(self, index: Floats) -> Floats:
        if np.isfinite(self.high - self.low):
            return self.low + (self.high - self.low) * expit(index)
        if np.isfinite(self.low):
            return self.low + np.exp(index)
        return self.high - np.exp(-index) if self.bounded else index

    def slope(self, index: Floats) -> Floats:
        """Of the `inverse`."""
        if np.isfinite(self.high - self.low):
            return (self.high - self.low) * expit(index) * expit(-index)
        return np.exp(index if np.isfinite(self.low) else -index) if self.bounded else np.ones_like(index)


@dataclass(frozen=True)
class MeanModel:
    """g(mean) = `level` + (1 − `share`)·g(the kernel estimate's own mean) + `share`·`learner`(x)."""

    link: Link
    level: float
    share: float = 0.0
    learner: Stack | None = None

    def index(self, x: Floats) -> Floats:
        return self.learner.predict(x) if self.learner else np.zeros(len(x))

    def __call__(self, own: Floats, index: Floats) -> Floats:
        return self.link.inverse(self.level + (1 - self.share) * self.link(own) + self.share * index)


@dataclass(frozen=True)
class MeanCheck:
    """All responses `y`; and at the `anchors`, the kernel estimate's `own` left-out means."""

    link: Link
    y: Floats
    weights: Floats
    anchors: Anchors
    own: Floats

    def levelled(self, share: float, index: Floats, emphasis: Floats) -> MeanModel:
        """The blend with a learner's held-out `index`, at the level where Σ emphasis·(y − mean) is zero."""
        link, rows = self.link, self.anchors.rows
        mixed = (1 - share) * link(self.own) + share * index[rows]
        weights = self.anchors.weights * emphasis[rows]
        # The anchors' mean response, without the luck of their draw: the learner's residuals are of all rows.
        learnt = link.inverse(index)
        mean = np.average(learnt[rows], weights=weights)
        mean += np.average(self.y - learnt, weights=self.weights * emphasis)
        needed = link(np.array([mean])) - mixed
        if not link.bounded:
            return MeanModel(link, float(np.average(needed, weights=weights)), share)

        def bias(level: float) -> float:
            return float(np.average(link.inverse(level + mixed), weights=weights) - mean)

        return MeanModel(link, brentq(bias, needed.min() - 1, needed.max() + 1), share)

    def best_blend(self, index: Floats, precisions: Floats, own_held_out: bool) -> MeanModel:
        """That with the least sum of squared errors, each times its row's precision.

        Unless the kernel estimate's means are truly held out, they cannot be judged, and get no share.
        """
        # The quasi-likelihood's score. In a plain sum, the rows with the largest means would decide.
        emphasis = precisions * self.link.slope(index)
        blends = [
            self.levelled(float(share), index, emphasis) for share in (_SHARES if own_held_out else [1])
        ]
        rows = self.anchors.rows
        errors = np.array([self.y[rows] - blend(self.own, index[rows]) for blend in blends])
        return blends[int(self.anchors.mean(precisions[rows] * errors**2).argmin())]


def fit_mean(
    x: Floats, kinds: Ints, y: Floats, link: Link, design: RowDesign, seed: int
) -> tuple[Stack, Floats, Floats]:
    """A stack of the mean's link, by quasi-likelihood. With it come each row's held-out link and precision.

    The variance is taken to grow as the link's slope, like that of a count or a share, or as its square,
    like that of an amount: whichever fits the residuals better.
    """
    weights = design.case_weights(len(y))
    index = link(np.full(len(y), np.average(y, weights=weights)))
    # A mean that is nearer to a bound than one row in the sample could make it is not to be believed.
    start, least = index[0], np.log(len(y))
    terms = Coding.learn(x, kinds, _BINS).linear_terms(x)
    steps = _RIDGE_STEPS + _STACK_STEPS if link.bounded else 1
    for left in reversed(range(steps)):
        slopes = link.slope(index)
        residuals = y - link.inverse(index)
        working = index + residuals / slopes
        own = weights * slopes**2 / _variances(residuals, slopes, weights)
        if left >= _STACK_STEPS:
            fitted = fit_ridge(terms, RidgeTarget(working, own / own.mean(), False), _PENALTIES).held_out
        else:
            stack, fitted = fit_stack(x, kinds, working, seed, StackPlan(), weights=own, groups=design.units)
        if link.bounded:
            # Long steps are shortened, since a link is linear only nearby.
            index = np.clip(index + np.arcsinh(fitted - index), start - least, start + least)
    slopes = link.slope(fitted)
    return stack, fitted, 1 / _variances(y - link.inverse(fitted), slopes, weights)


def _variances(residuals: Floats, slopes: Floats, weights: Floats) -> Floats:
    """The `slopes` or their squares, up to a factor: that with the higher normal likelihood."""
    relative = slopes / np.exp(np.average(np.log(slopes), weights=weights))
    return min(relative, relative**2, key=lambda each: weights @ (residuals**2 / each))
