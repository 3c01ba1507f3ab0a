"""Rule-of-thumb bandwidths at the paper's optimal rates, and the floors that ties call for."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.ranks import group_ids, repeats_across
from distcde.kernels.smoother import Regressors, kernel_order
from distcde.kernels.training import Training

# The normal reference rule's, which the paper uses.
PAPER_CONSTANT = 1.06
# A normal sample's interquartile range, in standard deviations.
_NORMAL_IQR = 1.349
# A heap is one value that holds this share of the rows,
_HEAP_SHARE = 0.05
# and this many times as many as a typical value, so that mere rounding makes none.
_HEAP_OVER_MEDIAN = 10
# From this share of duplicated rows up, cross-validation would shrink the bandwidths to zero.
MANY_DUPLICATES = 0.1
# With heaps or duplicates, no bandwidth goes under this constant of the one-dimensional rule of thumb.
_TIED_CONSTANT = 0.4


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


def heaped_share(values: Floats) -> float:
    """The share of rows at the commonest value, if that stands far above the rest; else zero."""
    counts = np.unique(values, return_counts=True)[1]
    heaped = counts.max() >= max(_HEAP_SHARE * len(values), _HEAP_OVER_MEDIAN * np.median(counts))
    return float(counts.max() / len(values)) if heaped else 0.0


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
    duplicated : the share of rows that repeat an earlier one, where that is many
    """

    training: Training
    kernel: str
    spreads: Floats
    floors: Floats
    duplicated: float

    @classmethod
    def of(cls, training: Training, kernel: str, robust: bool) -> Self:
        columns = [training.y, *training.regressors.x.T]
        n = len(training.y)
        continuous = training.continuous
        spreads = np.array([spread(column, robust) for column in columns])
        floors = np.zeros(len(columns))
        smoothed = np.flatnonzero(continuous)
        floors[smoothed] = [max(0.5 * resolution(columns[each]), 1e-3 * spreads[each]) for each in smoothed]
        heaped = heaped_share(training.y) if continuous[0] else 0.0
        # Rows of coarse columns coincide by chance, and their resolution already sets a floor.
        fine = any(len(np.unique(columns[each])) > n**0.75 for each in smoothed)
        duplicated = (
            repeats_across(group_ids(columns, n), training.regressors.design.units) / n if fine else 0.0
        )
        if duplicated > MANY_DUPLICATES:
            tied = continuous
        else:
            duplicated = 0.0
            tied = np.full(len(columns), False)
            tied[0] = heaped > 0
        floors = np.maximum(floors, tied * _TIED_CONSTANT * spreads * n**-0.2)
        return cls(training, kernel, spreads, floors, duplicated)

    def with_tied_response(self) -> Self:
        floors = self.floors.copy()
        floors[0] = max(floors[0], _TIED_CONSTANT * self.spreads[0] * len(self.training.y) ** -0.2)
        return replace(self, floors=floors)

    @property
    def unit(self) -> float:
        """What a density is multiplied by to free it of the response's units."""
        return float(self.spreads[0]) if self.training.continuous[0] else 1.0

    def __call__(self, members: Bools, constant: float) -> Floats:
        smoothed = int(self.training.continuous[0])
        unit, bandwidths = rule_of_thumb(
            self.training.regressors, self.spreads[1:], members, constant, self.kernel, extra=smoothed
        )
        return np.maximum(np.insert(bandwidths, 0, unit * self.spreads[0] * smoothed), self.floors)
