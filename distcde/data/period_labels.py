"""A `time` that is stored as labels, whose order is plain all the same."""

import numpy as np

from distcde.data.coding import level_numbers
from distcde.data.raw import PLAIN, ColumnForm
from distcde.kernels.kinds import Floats

_EARLIER_AND_LATER = (("false", "true"), ("no", "yes"), ("pre", "post"), ("before", "after"))


def as_periods(numbers: Floats, form: ColumnForm) -> tuple[Floats, ColumnForm]:
    """Two words for earlier and later become 0 and 1, and years in a category become numbers.

    Labels with a point stay labels, since "2020.10" may come after "2020.9".
    """
    if form.levels is None:
        return numbers, form
    spelt = [str(each).casefold() for each in form.levels]
    if pair := next((each for each in _EARLIER_AND_LATER if set(spelt) <= set(each)), None):
        periods: Floats = np.array([pair.index(each) for each in spelt], dtype=np.float64)
    elif not form.ordered and all(each.removeprefix("-").isdecimal() and each.isascii() for each in spelt):
        periods = level_numbers(form.levels)
    else:
        return numbers, form
    places = np.where(np.isfinite(numbers), numbers, -1).astype(np.int64)
    return np.append(periods, np.nan)[places], PLAIN
