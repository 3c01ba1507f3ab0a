"""Rule-of-thumb bandwidths at the paper's optimal rates, and the floors that ties call for."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distcde.stats.kinds import Bools, Floats
from distcde.stats.mixtures import Training
from distcde.stats.smoother import Regressors, kernel_order

PAPER_CONSTANT = 1.06
# A normal sample's interquartile range, in standard deviations.
_NORMAL_IQR = 1.349


def spread(values: Floats, robust: bool) -> float:
    """The standard deviation; if `robust`, held to twice what the quartiles suggest, unless they tie."""
    centred = values - values[0]
    size = np.abs(centred).max()
    if size == 0:
        return 1.0
    deviation = float(size * np.std(centred / size, ddof=1))
    if robust:
        low, high = np.quantile(values, [0.25, 0.75])
        if high > low:
            return min(deviation, 2 * float(high - low) / _NORMAL_IQR)
    return deviation


def resolution(values: Floats) -> float:
    """The gap from a typical row's value to the nearest other value."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return 0.0
    gaps = np.diff(distinct)
    nearest = np.minimum(np.append(gaps, np.inf), np.insert(gaps, 0, np.inf))
    return float(np.median(np.repeat(nearest, counts)))


def rule_of_thumb(
    regressors: Regressors, spreads: Floats, members: Bools, constant: float, kernel: str, extra: int = 0
) -> tuple[float, Floats]:
    """h = c·sd·n^(−1/(2r+d)) and λ = n^(−r/(2r+d)) for the members; the rest are smoothed out.

    d counts the continuous members and `extra`. Also gives h for a standard deviation of one.
    """
    order = kernel_order(kernel)
    rate = len(regressors.x) ** (-1 / (2 * order + extra + np.count_nonzero(members & regressors.continuous)))
    h = constant * rate * spreads
    # The ordered kernel λ^distance has the variance of a Gaussian with bandwidth h at this λ.
    ordered = h**2 / (h**2 + 1 + np.sqrt(2 * h**2 + 1))
    discrete = np.where(regressors.geometric, ordered, np.minimum(rate**order, regressors.widest))
    return constant * rate, np.where(members, np.where(regressors.continuous, h, discrete), regressors.widest)


@dataclass(frozen=True)
class BandwidthRule:
    """Bandwidth vectors for one training set: the response's, then the regressors'.

    Attributes
    ----------
    spreads, floors : in the same order. With ties, CV would drive bandwidths to zero without floors.
    """

    training: Training
    kernel: str
    spreads: Floats
    floors: Floats

    @classmethod
    def of(cls, training: Training, kernel: str, robust: bool) -> Self:
        columns = [training.y, *training.regressors.x.T]
        continuous = np.insert(training.regressors.continuous, 0, not training.discrete)
        spreads = np.array([spread(column, robust) for column in columns])
        floors = [
            0.5 * resolution(each) if smooth else 0.0
            for each, smooth in zip(columns, continuous, strict=True)
        ]
        return cls(training, kernel, spreads, np.where(continuous, np.maximum(floors, 1e-3 * spreads), 0.0))

    def __call__(self, members: Bools, constant: float) -> Floats:
        smoothed = not self.training.discrete
        unit, bandwidths = rule_of_thumb(
            self.training.regressors, self.spreads[1:], members, constant, self.kernel, extra=smoothed
        )
        return np.maximum(np.insert(bandwidths, 0, unit * self.spreads[0] * smoothed), self.floors)
