"""The rows at each level of columns with very few, such as genotypes, which then need no sort."""

from typing import NamedTuple, Self

import numpy as np

from distcde.kernels import simd
from distcde.kernels.jit import helper, loop, read_only
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.ranks import small_whole_numbers
from distcde.kernels.simd import MARKS

FEW_LEVELS = 4
# Rows are listed in runs of this many, so that what is summed over them can stay in the CPU's nearest cache.
RUN = 512
_SAMPLED = 128


@helper
def list_rows(values: Floats, level: float, rows: Ints, total: int) -> int:
    """Append the rows that have this level, which may be NaN, to `total` others. Gives the new total."""
    whole = len(values) // MARKS * MARKS
    for first in range(0, whole, MARKS):
        marks = simd.marks_of(values, first, level)
        while marks:
            rows[np.uintp(total)], total = first + simd.lowest_mark(marks), total + 1
            marks &= marks - np.uint64(1)
    for row in range(whole, len(values)):
        if values[row] == level or (level != level and values[row] != values[row]):
            rows[np.uintp(total)], total = row, total + 1
    return total


@loop
def _list_runs(block: Floats, columns: Ints, levels: Floats, rows: Ints, ends: Ints) -> None:
    total = 0
    for run in range(len(ends)):
        for at in range(len(columns)):
            values = block[columns[at], run * RUN : (run + 1) * RUN]
            for level in range(FEW_LEVELS):
                if levels[at, level] != np.inf:
                    total = list_rows(values, levels[at, level], rows, total)
                ends[run, at, level] = total


class LevelLists(NamedTuple):
    """
    Attributes
    ----------
    columns : those of a block that hold a few small whole numbers, and vary
    unlisted : for each, the place among its ascending levels of a common one, whose rows are left out
    rows : for each run of rows, column and level in turn, the rows within that run
    ends : (runs, columns, FEW_LEVELS) where each of those lists ends
    """

    columns: Ints
    unlisted: Ints
    rows: Ints
    ends: Ints

    @classmethod
    def of(cls, block: Floats) -> Self:
        """The block has no gaps."""
        has, n = small_whole_numbers(block), block.shape[1]
        columns = np.flatnonzero((has.sum(axis=1) > 1) & (has.sum(axis=1) <= FEW_LEVELS))
        levels = np.sort(np.where(has[columns], np.arange(has.shape[1]), np.inf), axis=1)[
            :, :FEW_LEVELS
        ].copy()
        sample = block[:, :: max(n // _SAMPLED, 1)][columns]
        unlisted = (sample[:, None] == levels[..., None]).sum(axis=2).argmax(axis=1)
        levels[np.arange(len(columns)), unlisted] = np.inf
        rows, ends = np.empty(len(columns) * n, np.uint16), np.empty((-(-n // RUN), *levels.shape), np.int64)
        _list_runs(read_only(block), columns, levels, rows, ends)
        return cls(columns, unlisted, rows, ends)
