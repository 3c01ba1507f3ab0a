"""Two-stage least squares on residuals, with errors and an interval that survive many or weak instruments.

With K instruments, the fitted treatment of a row holds its own error, which biases the slope towards least
squares by about (K − 2)/(K·F) of their gap. So each row, or cluster, loses the share (K − 1)/K of its own
part in that fit. One instrument is left as it is, several behave as one does, and very many give the
jackknife estimator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from distcde.effects.numerics.dose_curves import slope_leverages
from distcde.effects.numerics.inference import Estimate, ratio_of_means
from distcde.effects.numerics.nuisances import Nuisances, centred
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Floats
from distcde.kernels.level_means import level_sums
from distcde.kernels.limits import ROUNDING

# An instrument is weak if its robust interval is this much longer than the usual one. At 95%, that holds
# whenever one instrument's F is under 10, and up to 19 if the treatment is strongly confounded.
_LONGER = 1.25


def robust_interval(centre: Floats, covariance: Floats, critical: float) -> Floats:
    """The θ with (centre[0] − θ·centre[1])² ≤ critical²·its variance, which is a quadratic in θ.

    That set may be two rays or the whole line, and then no finite interval holds it.
    """
    (c, b), (_, a) = np.outer(centre, centre) - critical**2 * covariance
    if not a > 0:
        return np.array([-np.inf, np.inf])
    return (b + np.array([-1, 1]) * np.sqrt(max(b**2 - a * c, 0))) / a


def is_weak(table: Floats, robust: Floats) -> bool:
    return not np.all(np.diff(robust) <= _LONGER * np.diff(table[:, 2:4]))


def whitening(terms: Floats, weights: Floats) -> Floats:
    """Combinations of the `terms`, as rows, that are orthonormal under the weights and span them all.

    The terms had a variance of one before anything was taken out of them, so an empty direction shows.
    """
    sizes, axes = np.linalg.eigh((terms * weights) @ terms.T)
    real = sizes > ROUNDING * weights.sum()
    return axes[:, real].T / np.sqrt(sizes[real])[:, None]


def orthonormal(values: Floats, weights: Floats) -> Floats:
    """A basis for centred rows of any scales."""
    values = values / np.maximum(values.std(axis=1, keepdims=True), 1e-300)
    return whitening(values, weights) @ values


@dataclass(frozen=True, eq=False)
class ReducedForm(Nuisances):
    """The outcomes, and last the treatment, as lines in an index of the instruments.

    `instruments` (K, n) are their terms, less what the covariates predict of those.
    """

    instruments: Floats = field(kw_only=True)

    @property
    def without_instruments(self) -> Floats:
        """Each target's mean given the covariates alone."""
        return replace(self, treatment=self.propensity).own_means

    @cached_property
    def moments(self) -> "Moments":
        left = centred(self.y - self.without_instruments, self.weights)
        return Moments(centred(self.instruments, self.weights), left, self.weights, Sampling(self.clusters))


@dataclass(frozen=True, eq=False)
class Moments:
    """Centred residuals: of the instruments' `terms`, and of the `targets`, whose last is the treatment."""

    terms: Floats
    targets: Floats
    weights: Floats
    clusters: Sampling

    @cached_property
    def turn(self) -> Floats:
        return whitening(self.terms, self.weights)

    @cached_property
    def basis(self) -> Floats:
        return self.turn @ self.terms

    @cached_property
    def first_stage(self) -> Floats:
        """The treatment's coefficients on the `basis`."""
        return self.basis @ (self.weights * self.targets[-1])

    @cached_property
    def nested(self) -> bool:
        """Whether each cluster has instruments of its own, so that no other can give its first stage."""
        if self.clusters.clusters is None or len(self.basis) < 2:
            return False
        own = self.clusters.totals(self.basis * self.weights * (self.first_stage @ self.basis))
        return bool(np.sum(own**2) > self.first_stage @ self.first_stage / 2)

    @property
    def _draws(self) -> Sampling:
        """What the first stage leaves out, one at a time."""
        return Sampling() if self.nested else self.clusters

    @property
    def _left_out(self) -> float:
        return 1 - 1 / max(len(self.basis), 1)

    def _parts(self, values: Floats) -> Floats:
        """Each draw's part in the coefficients of `values` on the basis, as (K, draws)."""
        return self._draws.totals(self.basis * (self.weights * values))

    @cached_property
    def _fit(self) -> tuple[Floats, float]:
        """The first stage's fit without each draw's own part, and its root mean square."""
        fitted = self.first_stage @ self.basis
        if self._left_out:
            draws, parts = self._draws.clusters, self._parts(self.targets[-1])
            own = parts if draws is None else parts[:, draws]
            fitted -= self._left_out * np.sum(self.basis * own, axis=0)
        return fitted, max(float(np.sqrt(np.average(fitted**2, weights=self.weights))), 1e-150)

    @property
    def fitted(self) -> Floats:
        """The one instrument that stands for them all, on the scale of one."""
        return np.divide(*self._fit)

    @cached_property
    def leverages(self) -> Floats:
        """The share that each row, or its cluster, has in a slope on `fitted`."""
        shares, clusters = slope_leverages(self.fitted, self.weights), self.clusters.clusters
        return shares if clusters is None else level_sums(shares, clusters)[clusters]

    @property
    def degrees(self) -> float:
        """Of freedom, which are few where few draws carry the instrument."""
        return 1 / float(self.leverages @ slope_leverages(self.fitted, self.weights))

    def _shared_variance(self, values: Floats) -> Floats:
        """What each draw's part in the others' fit adds to the covariance of the means of fitted·values."""
        if self.nested or not self._left_out:
            return np.zeros((len(values), len(values)))
        treatment, parts = self._parts(self.targets[-1]), [self._parts(each) for each in values]
        products = np.array([treatment @ each.T for each in parts])
        own = np.array([np.sum(treatment * each, axis=0) for each in parts])
        shared = np.einsum("aij,bji->ab", products, products) - own @ own.T
        sizes, axes = np.linalg.eigh(shared)
        return self._left_out * (axes * sizes.clip(0)) @ axes.T / (self._fit[1] * self.weights.sum()) ** 2

    def solve(self) -> Estimate:
        products = self.fitted * self.targets
        found = ratio_of_means(products[:-1], products[-1], self.weights)
        errors = self.targets[:-1] - found.value[:, None] * self.targets[-1]
        shared = np.array([self._shared_variance(each[None]).item() for each in errors])
        allowance = shared / np.average(products[-1], weights=self.weights) ** 2
        return replace(found, influence=_unshrunk(found.influence, self.leverages), allowance=allowance)

    def reduced(self, outcome: int, sampling: Sampling) -> tuple[Floats, Floats]:
        """The slopes of the outcome and the treatment on `fitted`, and their covariance."""
        pair = self.targets[[outcome, -1]]
        slopes = ratio_of_means(self.fitted * pair, self.fitted**2, self.weights)
        sampled = sampling.covariance(_unshrunk(slopes.influence, self.leverages), self.weights)
        return slopes.value, sampled + self._shared_variance(pair)

    def coefficients(self) -> Estimate:
        """Of the treatment on the `basis`."""
        leverages = self.weights * np.sum(self.basis**2, axis=0)
        leverages = leverages if self.nested else np.maximum(leverages, self.leverages)
        left = self.targets[-1] - self.first_stage @ self.basis
        influence = _unshrunk(self.basis * (self.weights * left), leverages)
        return Estimate(self.first_stage, influence, influence)

    def f_statistic(self, sampling: Sampling) -> float:
        """Montiel Olea and Pflueger's effective F, which for one instrument is the robust F."""
        sampling = Sampling(inflation=sampling.inflation) if self.nested else sampling
        noise = self.coefficients().variance(sampling, self.weights).sum()
        return float(self.first_stage @ self.first_stage / max(noise, 1e-300))

    def overidentification(self, outcome: int) -> float:
        """The p-value for instruments that all give one slope; NaN if there is nothing to compare.

        The slope is that of limited-information maximum likelihood, under which weak instruments raise no
        false alarm. The residuals' squared projection is then referred to Satterthwaite's chi-square.
        """
        if len(self.basis) < 2 or self.nested:
            return np.nan
        pair = orthonormal(self.targets[[outcome, -1]], self.weights)
        if len(pair) < 2:
            return np.nan
        projected = self.basis @ (pair * self.weights).T
        axes, _, blends = np.linalg.svd(projected, full_matrices=False)
        parts = self._parts(blends[-1] @ pair)
        parts -= np.outer(axes[:, 0], axes[:, 0] @ parts)
        own = np.sum(parts**2, axis=0)
        degrees = own.sum() ** 2 / max(np.sum((parts @ parts.T) ** 2) - own @ own, 1e-300)
        return float(chdtrc(degrees, degrees * np.sum(parts.sum(axis=1) ** 2) / own.sum()))


def _unshrunk(influence: Floats, leverages: Floats) -> Floats:
    """A fit follows each row as far as its leverage, which hides as much of the row's variance (HC2)."""
    return influence / np.sqrt(np.maximum(1 - leverages, 0.01))


def pooled_interval(repeats: Sequence[Moments], outcome: int, sampling: Sampling, critical: float) -> Floats:
    """The robust interval, with the spread between the repeats in its variance."""
    centres, covariances = map(
        np.array, zip(*(each.reduced(outcome, sampling) for each in repeats), strict=True)
    )
    centre = np.median(centres, axis=0)
    gaps = centres - centre
    return robust_interval(centre, covariances.mean(axis=0) + gaps.T @ gaps / len(gaps), critical)


def textbook_slope(rows: ReducedForm) -> Estimate:
    """DoubleML's: one instrument as it is, and several through a first stage with an intercept."""
    left = np.where(rows.weights > 0, rows.y - rows.without_instruments, 0.0)
    fitted = np.where(rows.weights > 0, rows.instruments[0], 0.0)
    if len(rows.instruments) > 1:
        fitted = rows.moments.first_stage @ rows.moments.basis + np.average(left[-1], weights=rows.weights)
    return ratio_of_means(fitted * left[:-1], fitted * left[-1], rows.weights)
