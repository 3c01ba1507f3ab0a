"""From estimates and their influence to standard errors and intervals, for any estimand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from distcde.density.numerics.curves import widest_deviate
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Bools, Floats

STATISTICS = ("estimate", "std_error", "ci_lower", "ci_upper", "p_value")
# A variance needs two rows.
FEWEST_FOR_VARIANCE = 2
# With fewer clusters, holding one out leaves no variance.
FEWEST_CLUSTERS = FEWEST_FOR_VARIANCE + 1
# Newton's method takes under ten steps on a sound problem, so this limit only ends those that diverge.
NEWTON_STEPS = 30

Span = tuple[float, float]
RISK: Span = (0.0, 1.0)
RISK_DIFFERENCE: Span = (-1.0, 1.0)
UNBOUNDED: Span = (-np.inf, np.inf)


@dataclass(frozen=True)
class Estimate:
    """`value` is (outcomes,). `scores` and `influence`, a row's share of the error, are (outcomes, n).

    `allowance` is the variance that no row shows, such as that of an extrapolation.
    """

    value: Floats
    scores: Floats
    influence: Floats
    allowance: Floats | float = 0.0

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(
            self.value - other.value,
            self.scores - other.scores,
            self.influence - other.influence,
            self.allowance + other.allowance,
        )

    def variance(self, sampling: Sampling, weights: Floats) -> Floats:
        return sampling.variance(self.influence, weights) + self.allowance

    @staticmethod
    def interleaved(parts: Sequence["Estimate"]) -> "Estimate":
        """One estimate that runs through the `parts` for one outcome after another."""
        if len(parts) == 1:
            return parts[0]
        fields = zip(*(vars(each).values() for each in parts), strict=True)
        return Estimate(*(np.stack(each, axis=1).reshape(-1, *each[0].shape[1:]) for each in fields))


def ratio_of_means(numerator: Floats, denominator: Floats, weights: Floats) -> Estimate:
    """The θ at which numerator − θ·denominator has a weighted mean of zero. Rows of weight 0 may hold NaN."""
    counted, total = weights > 0, weights.sum()

    def mean(values: Floats) -> Floats:
        return (values if counted.all() else np.where(counted, values, 0.0)) @ weights / total

    size = mean(denominator)
    with np.errstate(invalid="ignore"):
        scores = numerator / size[..., None]
        value = mean(scores)
        influence = -(value / size)[:, None] * denominator
        influence += scores
        influence *= weights / total
    influence[:, ~counted], scores[~(np.isfinite(scores) | counted)] = 0.0, 0.0
    return Estimate(value, scores, influence, np.zeros(len(value)))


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
    return statistics(*pooled(estimates, weights, sampling), min(map(sampling.degrees, weights)), level)


def pooled(
    estimates: Sequence[Estimate], weights: Sequence[Floats], sampling: Sampling
) -> tuple[Floats, Floats]:
    """The value and standard error over the repeats."""
    variances = [each.variance(sampling, w) for each, w in zip(estimates, weights, strict=True)]
    return pool_repeats(np.array([each.value for each in estimates]), np.array(variances))


def from_logs(table: Floats) -> Floats:
    """The `STATISTICS` of a ratio from those of its logarithm, with the error on the ratio's scale."""
    value, error, low, high, p_value = np.moveaxis(table, -1, 0)
    return np.stack([np.exp(value), np.exp(value) * error, np.exp(low), np.exp(high), p_value], -1)


def statistics(value: Floats, error: Floats, degrees: float, level: float) -> Floats:
    """`STATISTICS`, along a new last axis."""
    margin = critical_value((1 + level) / 2, degrees) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.stack([value, error, value - margin, value + margin, two_sided(value / error, degrees)], -1)


def held_within(table: Floats, span: Span) -> Floats:
    """`STATISTICS` whose estimates and limits are cut off at the ends of `span`."""
    table = table.copy()
    table[..., [0, 2, 3]] = table[..., [0, 2, 3]].clip(*span)
    return table


def in_range(table: Floats, binary: Bools, least: int) -> Floats:
    """`STATISTICS` by outcome, with the estimates and limits of those that are `binary` from `least` to 1."""
    limited = table.copy()
    limited[binary] = held_within(table[binary], (least, 1))
    return limited


def joint_critical(covariance: Floats, degrees: float, level: float) -> float:
    """The critical value of a band that holds all the estimates at once."""
    deviate = widest_deviate(np.nan_to_num(covariance), level)
    return critical_value(max(float(ndtr(deviate)), (1 + level) / 2), degrees)


def band(table: Floats, critical: Floats | float) -> Floats:
    """Lower and upper limits, in place of the `STATISTICS` on the last axis."""
    return table[..., :1] + critical * table[..., 1:2] * [-1, 1]
