"""A block's columns in groups that are tested together, each with its bins."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from distcde.kernels.jit import read_only
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import commonest
from distcde.selection.numerics.bins import BINS, Bins

# Of a factor that are told apart. The rest count as one more.
MOST_LEVELS = 255
_COLUMNS_AT_ONCE = 256


def _level_codes(values: Floats, levels: Floats) -> Floats:
    codes = np.full(int(max(values.max(), levels.max())) + 2, len(levels), np.float32)
    codes[levels.astype(np.intp)] = np.arange(len(levels))
    return codes[values.astype(np.intp)]


def _values(block: Floats, columns: Ints, levels: list[Floats]) -> Floats:
    if levels:
        return read_only(
            np.array([_level_codes(block[at], own) for at, own in zip(columns, levels, strict=True)])
        )
    first, last = columns[[0, -1]]
    return read_only(block[first : last + 1] if last - first == len(columns) - 1 else block[columns])


@dataclass(frozen=True, eq=False)
class Group:
    """Ordered columns; or factors, each with its `levels` from the commonest down."""

    columns: Ints
    levels: list[Floats]
    bins: Bins

    def values(self, block: Floats) -> Floats:
        return _values(block, self.columns, self.levels)

    def as_sample(self, distinct: Ints) -> "Group":
        """For bins that come from some rows of columns that have so many `distinct` values in all."""
        complete = self.bins.counts == distinct[self.columns]
        return replace(self, bins=self.bins._replace(complete=complete))


def groups_of(block: Floats, kinds: Ints) -> Iterator[Group]:
    """A factor with two levels is as good as ordered, and one with many is a group of its own."""
    orders = {at: commonest(block[at])[0] for at in np.flatnonzero(kinds == Kind.UNORDERED).tolist()}
    orders = {at: levels[:MOST_LEVELS] for at, levels in orders.items() if len(levels) > 2}

    def group(columns: Ints, most: int) -> Group:
        levels = [orders[at] for at in columns.tolist() if at in orders]
        return Group(columns, levels, Bins.of(_values(block, columns, levels), most))

    few = np.array([at for at, levels in orders.items() if len(levels) < BINS], dtype=np.int64)
    for alike in (np.setdiff1d(np.arange(len(block)), list(orders)), few):
        if len(alike):
            yield from (
                group(each, BINS) for each in np.array_split(alike, ceil(len(alike) / _COLUMNS_AT_ONCE))
            )
    yield from (group(np.array([at]), MOST_LEVELS + 1) for at in orders if at not in few)
