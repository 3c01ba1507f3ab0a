"""Ranks and distinct values of many columns at once. Blocks are (columns, n)."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

from distcde.kernels.jit import loop, read_only, summing
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.sorting import sort_orders

_MOST_COMBINED = 2**31
_SMALL = 32


@summing
def _mark_whole_numbers(block: Floats, marks: Ints) -> None:
    for column in range(len(block)):
        seen, other = np.uint32(0), False
        for start in range(0, block.shape[1], 1024):
            values = block[column, start : start + 1024]
            for row in range(len(values)):
                value = values[row]
                inside = (value >= 0) & (value < _SMALL)
                whole = np.int32(value if inside else 0)
                seen = np.uint32(seen | np.uint32(inside) << np.uint32(whole))
                other |= (whole != value) & (value == value)
            if other:
                break
        marks[column] = 0 if other else seen


def small_whole_numbers(block: Floats) -> Bools:
    """Which of 0 to 31 each column holds, as a genotype does; none, if it holds anything else but NaN."""
    marks = np.empty(len(block), np.int64)
    _mark_whole_numbers(read_only(block), marks)
    return (marks[:, None] >> np.arange(_SMALL)) & 1 > 0


@loop
def _count_values(block: Floats, columns: Ints, seen: Floats, counts: Ints) -> None:
    for column in columns:
        count, small = 0, 0
        for row in range(block.shape[1]):
            value = block[column, row]
            # Small whole numbers are looked up in a mask, with no branch that depends on which they are.
            if 0 <= value < 63 and int(value) == value:
                if small >> int(value) & 1:
                    continue
                small |= 1 << int(value)
            new = value - value == 0
            for at in range(count):
                new &= seen[at] != value
            if new:
                seen[count] = value
                count += 1
                if count == len(seen):
                    break
        counts[column] = count


def count_values(block: Floats, most: int) -> Ints:
    """How many distinct finite values each column has, up to `most`."""
    counts = np.minimum(small_whole_numbers(block).sum(axis=1), most)
    _count_values(read_only(block), np.flatnonzero(counts == 0), np.empty(most), counts)
    return counts


@loop
def _spread_ranks(orders: Ints, ranks: Floats) -> None:
    n = orders.shape[1]
    for column in range(len(orders)):
        start = 0
        for place in range(n):
            if orders[column, place] >= 0:
                rank = (start + place + 1) / (2 * n)
                ranks[column, orders[column, place]] = rank
                for tied in range(start, place):
                    ranks[column, ~orders[column, tied]] = rank
                start = place + 1


def ranks_of(orders: Ints) -> Floats:
    ranks = np.empty(orders.shape)
    _spread_ranks(orders, ranks)
    return ranks


def mid_ranks(block: Floats) -> Floats:
    """Ranks scaled into (0, 1), with ties sharing their mean rank."""
    return ranks_of(sort_orders(block))


def normal_scores(block: Floats) -> Floats:
    return ndtri(mid_ranks(block))


def value_codes(column: Floats | Ints) -> Ints:
    """The place of each value among the distinct ones."""
    # The radix sort takes no gaps, nor whole numbers that a float would round.
    if not (len(column) and -(2**53) < column.min() <= column.max() < 2**53):
        return np.unique(column, return_inverse=True)[1]
    order = sort_orders(column[None])[0]
    codes, ends = np.empty(len(order), dtype=np.int64), order >= 0
    codes[np.where(ends, order, ~order)] = np.cumsum(ends) - ends
    return codes


def group_ids(columns: Iterable[Floats | Ints], n: int) -> Ints:
    """A code for each row that equal rows, and only they, share."""
    cell: Ints = np.zeros(n, dtype=np.int64)
    for column in columns:
        codes = value_codes(column)
        cell = cell * (codes.max() + 1) + codes
        if cell.max() >= min(_MOST_COMBINED, n * n // 8):
            cell = value_codes(cell)
            if cell.max() + 1 == n:
                return cell
    return value_codes(cell)


def repeats_across(patterns: Ints, units: Ints | None) -> int:
    """How many rows repeat another's code from `copies`. Repeats within a unit do no harm, and count once."""
    distinct = len(patterns) if units is None else group_ids([patterns, units], len(patterns)).max() + 1
    return int(distinct - patterns.max() - 1)


def commonest(values: Floats) -> tuple[Floats, Ints]:
    """The levels and their counts, from the commonest down. Ties go to the level that appears first."""
    order = sort_orders(values[None])[0]
    ends = np.flatnonzero(order >= 0) + 1
    counts = np.diff(ends, prepend=0)
    first = np.maximum(order[ends - counts], ~order[ends - counts])
    ranked = np.lexsort((first, -counts))
    return values[first[ranked]], counts[ranked]
