"""Values that lie alone, further out than the tail of the others leads."""

import numpy as np

from distcde.kernels.kinds import Floats
from distcde.kernels.limits import FEW, LEAST_DRAWS, MANY

# The chance that the greatest value of a Pareto tail is taken for an outlier. Lighter tails have less.
_FALSE_ALARMS = 0.01


def drawn_in(values: Floats) -> Floats:
    """With each lone outlier moved to the nearest value that is none.

    One row cannot show how often such a value occurs, but least squares and a mean would follow it. Two that
    are alike bear each other out, and stay.
    """
    return np.clip(values, -_greatest(-values), _greatest(values))


def _greatest(values: Floats) -> float:
    """The greatest value that is no lone outlier."""
    ascending = np.sort(values)
    for _ in range(LEAST_DRAWS):
        if not _stands_alone(ascending):
            break
        ascending = ascending[:-1]
    return float(ascending[-1])


def _stands_alone(ascending: Floats) -> bool:
    """Whether the last value is beyond the others' tail, and moves the mean by more than a standard error."""
    others = ascending[:-1]
    tail = others[::-1][: min(MANY, len(others) // 4)]
    tail = tail[tail > others[0]] if len(others) else tail
    if len(tail) < LEAST_DRAWS:
        return False
    # Rounded values tie, and would show no tail at all. It starts halfway down to the next value.
    below = others[np.searchsorted(others, tail[-1]) - 1]
    centre = min(others[len(others) // 2], below)
    tail = np.r_[tail, (tail[-1] + below) / 2] - centre
    distance = ascending[-1] - centre
    if tail[-1] <= 0:  # The two differ only in their last digit.
        return False
    # In units of the distance, since the squares of huge values overflow. Outliers on the other side are cut.
    if np.sum(np.square(np.maximum(others - centre, -distance / FEW) / distance)) > 1:
        return False
    # In a Pareto tail, rank times the gap to the next log distance is exponential, with one mean for all.
    gaps = np.arange(2, len(tail) + 1) * -np.diff(np.log(tail))
    return bool(np.log(distance / tail[0]) > gaps.sum() * (_FALSE_ALARMS ** (-1 / len(gaps)) - 1))
