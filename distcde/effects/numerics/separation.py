"""How far one column reproduces the treatment or an outcome."""

import numpy as np
from scipy.stats import rankdata

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import FEW
from distcde.kernels.ranks import value_codes


def unexplained(x: Floats, unordered: bool, target: Floats) -> float:
    """The share of the target that is left once `x` is known: 0 for a copy, however recoded."""
    _, levels, sizes = np.unique(x, return_inverse=True, return_counts=True)
    if len(sizes) < 2 or np.ptp(target) == 0:
        return 1.0
    if np.all((target == target.min()) | (target == target.max())):
        return _misclassified(np.bincount(levels, target == target.max()), sizes, unordered)
    if unordered:
        residuals = target - (np.bincount(levels, target) / sizes)[levels]
        return float(residuals.var() / target.var() * len(x) / max(len(x) - len(sizes), 1))
    pairs = (x, target), (rankdata(x), rankdata(target))
    return float(1 - max(np.corrcoef(*pair)[0, 1] ** 2 for pair in pairs))


def _misclassified(ones: Floats | Ints, sizes: Ints, unordered: bool) -> float:
    """The errors of the best rule on levels, or the best cut, over those of always guessing one value."""
    zeros = sizes - ones
    if unordered:
        errors = np.minimum(ones, zeros).sum()
    else:
        rising = np.cumsum(ones) + zeros.sum() - np.cumsum(zeros)
        errors = min(rising.min(), sizes.sum() - rising.max())
    return float(errors / min(ones.sum(), zeros.sum()))


def one_arm_rows(x: Floats, unordered: bool, treated: Bools) -> Bools:
    """The rows that lie in a level or a tail that the other arm lacks."""
    found = np.zeros(len(x), dtype=bool)
    for arm in (treated, ~treated):
        own, other = x[arm], x[~arm]
        if unordered:
            regions = np.where(np.isin(own, other), 0, 1 + value_codes(own))
        else:
            regions = (own < other.min()) + 2 * (own > other.max())
        # A rare level may lack an arm by chance, but hardly if it should hold more than a few of its rows.
        expected = np.bincount(regions)[regions] * len(other) / len(x)
        found[arm] = (regions > 0) & (expected >= FEW)
    return found
