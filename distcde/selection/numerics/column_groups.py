"""A block's columns in groups that are tested together, each with its bins."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from distcde.kernels.jit import read_only
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import commonest
from distcde.selection.numerics.bins import BINS, Bins

# So many levels of a factor, or classes of a response, are told apart. One more code takes the rest.
MOST_LEVELS = 255
# So many columns share the overhead of each NumPy call, while their lists of rows stay in the CPU's cache.
GROUP_WIDTH = 256


def _level_codes(values: Floats, levels: Floats) -> Floats:
    """Each value's place among `levels`. All other values share the next code."""
    codes = np.full(int(max(values.max(), levels.max())) + 2, len(levels), np.float32)
    codes[levels.astype(np.intp)] = np.arange(len(levels))
    return codes[values.astype(np.intp)]


def _values(block: Floats, columns: Ints, levels: list[Floats]) -> Floats:
    if levels:
        codes = [_level_codes(block[at], own) for at, own in zip(columns, levels, strict=True)]
        return read_only(np.array(codes))
    first, last = columns[[0, -1]]
    adjacent = last - first == len(columns) - 1  # They need no copy.
    return read_only(block[first : last + 1] if adjacent else block[columns])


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
    factors = {}
    for at in np.flatnonzero(kinds == Kind.UNORDERED).tolist():
        levels, _ = commonest(block[at])
        if len(levels) > 2:
            factors[at] = levels[:MOST_LEVELS]

    def group(columns: Ints, most_bins: int) -> Group:
        levels = [factors[at] for at in columns.tolist() if at in factors]
        return Group(columns, levels, Bins.of(_values(block, columns, levels), most_bins))

    ordered = np.setdiff1d(np.arange(len(block)), list(factors))
    small_factors = np.array([at for at, levels in factors.items() if len(levels) < BINS], dtype=np.int64)
    for alike in (ordered, small_factors):
        if len(alike):
            for columns in np.array_split(alike, ceil(len(alike) / GROUP_WIDTH)):
                yield group(columns, BINS)
    for at, levels in factors.items():
        if len(levels) >= BINS:
            yield group(np.array([at]), MOST_LEVELS + 1)
