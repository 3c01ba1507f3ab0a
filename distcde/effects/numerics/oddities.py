"""Signs that a column is not what it seems: codes for missing values, and row numbers."""

import numpy as np

from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.limits import FEW

_NINES = [10.0**digits - less for digits in range(1, 10) for less in (1, 2, 3)]
_CODES = [*_NINES, 77.0, 88.0, 777.0, 888.0, 7777.0, 8888.0, 99.9, 99.99, 999.9, 999.99, 9999.9]
_CODES = [-1.0, *_CODES, *(-code for code in _CODES)]


def _looks_like_code(values: Floats) -> Bools:
    """Codes as they are, or as single precision stores them."""
    return np.isin(values, np.r_[_CODES, np.array(_CODES, dtype=np.float32)])


def missing_codes(values: Floats) -> list[float]:
    """Values such as −99 or 9999 that recur, and stand well apart from all the others."""
    if not _looks_like_code(values).any():
        return []
    distinct, counts = np.unique(values, return_counts=True)
    code_like = _looks_like_code(distinct)
    ordinary, ordinary_counts = distinct[~code_like], counts[~code_like]
    if len(ordinary) < 2:
        return []
    low, high = ordinary[0], ordinary[-1]
    gap = np.maximum(low - distinct, distinct - high)
    # A one-digit code could as well be the last of a few counts, so it must stand further out.
    far = gap >= np.where(np.abs(distinct) < 10, 1.0, 0.5) * (high - low)
    # A heap may stand nearer, if it is much taller than the tails of the other values.
    tail_count = np.median(np.r_[ordinary_counts[:5], ordinary_counts[-5:]])
    heaped = (np.abs(distinct) > 10) & (gap > 0.15 * (high - low)) & (counts >= max(3 * tail_count, 5))
    # A scale such as 97, 98, 99 that runs on from the other values is no code.
    apart = (far | heaped) & (gap > 3)
    negative = distinct < 0
    # In a list of prices, the others end in nines too.
    cents = np.round(100 * ordinary)
    if np.mean((cents % 100 == 99) | (cents % 1000 == 900)) >= 0.5:
        apart &= negative
    # Among a few values that form no scale, such as prices or weights, one more is no surprise.
    if len(ordinary) < FEW and np.any(np.diff(ordinary) != 1):
        apart &= negative | (gap > FEW * (high - low))
    # A few negative values among none otherwise are codes, unless they only continue the others.
    if low >= 0 and 0 < negative.sum() <= 3:
        thins_out = counts[negative][-1] <= counts[distinct == low + 1].sum()
        if low - distinct[negative].max() > 1 or (high - low > 50 and not thins_out):
            apart |= negative
    # Codes come in runs, such as 8 for "don't know" beside 9 for "refused".
    found = distinct[code_like & apart & (counts >= 2)]
    apart |= (gap > 1) & np.isin(distinct, found[:, None] + [-2, -1, 1, 2])
    codes = distinct[code_like & apart & (counts >= 2)]
    return [float(f"{code:.7g}") if code % 1 else float(code) for code in codes]


def numbers_rows(values: Floats) -> bool:
    """Whether whole numbers, all different, lie too close together or too evenly in order to be measured."""
    if len(values) < 20 or not np.array_equal(values, np.rint(values)):
        return False
    if (steps := np.diff(np.sort(values))).min() < 1:
        return False
    return bool(np.median(steps) <= 2 or abs(np.corrcoef(values, np.arange(len(values)))[0, 1]) > 0.99)


def is_sorted_along(values: Floats, order: Floats) -> bool:
    """Whether `values` rise with `order`, or fall, but for the starts of a few larger groups.

    They must turn back under a tenth as often as in a random order, which a trend with any noise does not.
    """
    steps = np.diff(values[np.argsort(order)])
    shares = np.unique(values, return_counts=True)[1] / len(values)
    by_chance = len(steps) * (1 - shares @ shares) / 2
    return bool(max(min(int(np.sum(steps > 0)), int(np.sum(steps < 0))), 1) < by_chance / FEW)
