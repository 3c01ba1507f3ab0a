"""Scores, estimates and standard errors of weighted average treatment effects (equations 3.2 to 3.5).

An effect averages g₁ − g₀ with weights h(m): 1 for the ATE, m for the ATT, 1 − m for the ATC and
m(1 − m) for the overlap-weighted effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from distcde.kernels.kinds import Bools, Floats, Ints

EFFECTS = ("ate", "att", "atc", "ato")
FORMS = ("aipw", "hajek", "ipw", "regression")
STATISTICS = ("estimate", "std_error", "ci_lower", "ci_upper", "p_value")


@dataclass(frozen=True)
class Fitted:
    """One pass of cross-fitting. A row counts in proportion to its weight; at 0 its values may be NaN.

    `y`, `mu0` and `mu1` have the shape (outcomes, n), and the rest (n,).
    """

    treated: Bools
    y: Floats
    propensity: Floats
    mu0: Floats
    mu1: Floats
    weights: Floats

    def take(self, rows: Bools) -> "Fitted":
        return Fitted(*(array[..., rows] for array in vars(self).values()))

    @property
    def residuals(self) -> Floats:
        return self.y - np.where(self.treated, self.mu1, self.mu0)


@dataclass(frozen=True)
class Estimate:
    """`value` is (outcomes,). `scores` and `influence`, a row's share of the error, are (outcomes, n)."""

    value: Floats
    scores: Floats
    influence: Floats


def population(effect: str, treated: Bools, propensity: Floats) -> Floats:
    """h(m) + h′(m)(D − m): how much each row belongs to the effect's population, robustly to errors in m."""
    if effect == "ato":
        return (treated - propensity) ** 2
    return {"ate": np.ones(len(treated)), "att": 1.0 * treated, "atc": 1.0 - treated}[effect]


def arm_weights(effect: str, treated: Bools, propensity: Floats) -> Floats:
    """h(m)/m for a treated row and h(m)/(1 − m) for a control: what makes each arm like that population."""
    own = np.where(treated, propensity, 1 - propensity)
    if effect == "ato":
        return 1 - own
    with np.errstate(divide="ignore"):
        return 1 / own if effect == "ate" else np.where(treated == (effect == "att"), 1.0, 1 / own - 1)


def estimate(fitted: Fitted, effect: str, form: str) -> Estimate:
    """The effect by one of `FORMS`: the weighted mean of its scores."""
    treated, counted = fitted.treated, fitted.weights > 0
    shares = fitted.weights / fitted.weights.sum()

    def mean(values: Floats) -> Floats:
        return np.where(counted, values, 0.0) @ shares

    belongs = population(effect, treated, fitted.propensity)
    signed = np.where(treated, 1.0, -1.0) * arm_weights(effect, treated, fitted.propensity)
    size = mean(belongs)
    if form == "hajek":
        signed = signed * size / np.where(treated, mean(np.fmax(signed, 0)), mean(np.fmax(-signed, 0)))
    with np.errstate(invalid="ignore"):  # a trimmed row may have an infinite weight
        modelled = belongs * (fitted.mu1 - fitted.mu0) / size
        robust = modelled + signed * fitted.residuals / size
        scores = {"ipw": signed * fitted.y / size, "regression": modelled}.get(form, robust)
    # The spread of g₁ − g₀ says nothing of the error in fitting them, so that form takes the robust one's.
    varying = robust if form == "regression" else scores
    centred = np.where(counted, varying - np.outer(mean(varying), belongs / size), 0.0)
    return Estimate(mean(scores), np.where(np.isfinite(scores) | counted, scores, 0.0), centred * shares)


def difference_in_means(treated: Bools, y: Floats, weights: Floats) -> Estimate:
    """The gap between the arms, with no adjustment."""
    share = np.full(len(treated), np.average(treated, weights=weights))
    means = [np.average(y, axis=1, weights=weights * arm)[:, None] + 0 * y for arm in (~treated, treated)]
    return estimate(Fitted(treated, y, share, means[0], means[1], weights), "ate", "aipw")


def cluster_count(clusters: Ints | None, weights: Floats) -> int | None:
    return None if clusters is None else len(np.unique(clusters[weights > 0]))


def variance(influence: Floats, weights: Floats, clusters: Ints | None) -> Floats:
    """Σ influence² for each outcome; with G clusters, the same over their sums, times G/(G − 1)."""
    if clusters is None:
        return np.sum(influence**2, axis=1)
    count = cluster_count(clusters, weights) or 0
    sums = np.array([np.bincount(clusters, row) for row in influence])
    return np.sum(sums**2, axis=1) * (count / (count - 1) if count > 1 else np.nan)


def pool_repeats(values: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The median over the first axis, and a standard error that includes the spread between repeats."""
    centre = np.median(values, axis=0)
    return centre, np.sqrt(np.median(variances + (values - centre) ** 2, axis=0))


def critical_value(probability: float, clusters: int | None) -> float:
    """A normal quantile, or Student's with one degree of freedom fewer than there are clusters."""
    return float(ndtri(probability) if clusters is None else stdtrit(clusters - 1, probability))


def infer(
    estimates: Sequence[Estimate], weights: Sequence[Floats], clusters: Ints | None, level: float
) -> Floats:
    """`STATISTICS` (outcomes, 5) from one estimate and one set of weights for each repeat."""
    variances = [variance(each.influence, w, clusters) for each, w in zip(estimates, weights, strict=True)]
    value, error = pool_repeats(np.array([each.value for each in estimates]), np.array(variances))
    count = None if clusters is None else min(cluster_count(clusters, w) or 0 for w in weights)
    reach = critical_value((1 + level) / 2, count) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        below = -np.abs(value / error)
    p_value = 2 * (ndtr(below) if count is None else stdtr(count - 1, below))
    return np.column_stack([value, error, value - reach, value + reach, p_value])


def effective_size(weights: Floats) -> float:
    """Kish's count: how many equally weighted rows would give a mean as precise."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0
