"""From estimates and their influence to standard errors and intervals, for any estimand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from distcde.kernels.kinds import Floats, Ints

STATISTICS = ("estimate", "std_error", "ci_lower", "ci_upper", "p_value")


@dataclass(frozen=True)
class Estimate:
    """`value` is (outcomes,). `scores` and `influence`, a row's share of the error, are (outcomes, n)."""

    value: Floats
    scores: Floats
    influence: Floats


def ratio_of_means(numerator: Floats, denominator: Floats, weights: Floats) -> Estimate:
    """The θ at which numerator − θ·denominator has a weighted mean of zero. Rows of weight 0 may hold NaN."""
    counted, shares = weights > 0, weights / weights.sum()
    size = np.where(counted, denominator, 0.0) @ shares
    with np.errstate(invalid="ignore"):
        scores, belongs = numerator / size[..., None], denominator / size[..., None]
        value = np.where(counted, scores, 0.0) @ shares
        influence = np.where(counted, scores - value[:, None] * belongs, 0.0) * shares
    return Estimate(value, np.where(np.isfinite(scores) | counted, scores, 0.0), influence)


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
