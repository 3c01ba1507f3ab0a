"""From estimates and their influence to standard errors and intervals, for any estimand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Floats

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


def pool_repeats(values: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The median over the first axis, and a standard error that includes the spread between repeats."""
    centre = np.median(values, axis=0)
    return centre, np.sqrt(np.median(variances + (values - centre) ** 2, axis=0))


def critical_value(probability: float, degrees: float) -> float:
    return float(ndtri(probability) if degrees == np.inf else stdtrit(degrees, probability))


def two_sided(deviates: Floats, degrees: float) -> Floats:
    return 2 * (ndtr(-np.abs(deviates)) if degrees == np.inf else stdtr(degrees, -np.abs(deviates)))


def infer(
    estimates: Sequence[Estimate], weights: Sequence[Floats], sampling: Sampling, level: float
) -> Floats:
    """`STATISTICS` (outcomes, 5) from one estimate and one set of weights for each repeat."""
    variances = [sampling.variance(each.influence, w) for each, w in zip(estimates, weights, strict=True)]
    value, error = pool_repeats(np.array([each.value for each in estimates]), np.array(variances))
    degrees = min(map(sampling.degrees, weights))
    reach = critical_value((1 + level) / 2, degrees) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.column_stack(
            [value, error, value - reach, value + reach, two_sided(value / error, degrees)]
        )
