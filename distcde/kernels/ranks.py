"""Sort orders and ranks of many columns at once. Blocks are (columns, n)."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

from distcde.kernels.jit import compilable, jit
from distcde.kernels.kinds import Floats, Ints


@jit
def _pack(bits: Ints, packed: Ints) -> None:
    """Each float32 as an integer of the same order, above its row number."""
    for row in range(len(bits)):
        magnitude = np.int64(bits[row] & 0x7FFFFFFF)
        packed[row] = ((-magnitude if bits[row] < 0 else magnitude) << 32) + row


@jit
def _unpack(packed: Ints, order: Ints) -> bool:
    last, ties = len(packed) - 1, 0
    for place in range(last):
        row = packed[place] & 0xFFFFFFFF
        tied = packed[place] >> 32 == packed[place + 1] >> 32
        order[place] = ~row if tied else row
        ties += tied
    order[last] = packed[last] & 0xFFFFFFFF
    return ties > 0


@jit
def _settle_ties(values: Floats, order: Ints) -> None:
    """Re-sort, at full precision, the runs that were equal as float32."""
    start, mixed = 0, False
    for place in range(len(order)):
        if order[place] < 0:
            following = order[place + 1]
            mixed |= values[~order[place]] != values[~following if following < 0 else following]
            continue
        if mixed:
            rows = ~order[start : place + 1]
            rows[-1] = order[place]
            rows = rows[np.argsort(values[rows], kind="mergesort")]
            for index in range(len(rows)):
                tied = index + 1 < len(rows) and values[rows[index]] == values[rows[index + 1]]
                order[start + index] = ~rows[index] if tied else rows[index]
        start, mixed = place + 1, False


def sort_orders(block: Floats) -> Ints:
    """Each column's rows in ascending order of value, with `~row` for a row that ties with the next.

    Sorting packed integers is several times faster than `argsort`, and it is stable.
    """
    orders = np.empty(block.shape, dtype=np.int32)
    packed = np.empty(block.shape[1], dtype=np.int64)
    single = np.empty(block.shape[1], dtype=np.float32)
    bits = single.view(np.int32)
    with np.errstate(over="ignore"):
        for values, order in zip(block, orders, strict=True):
            single[:] = values
            _pack(bits, packed)
            packed.sort()
            if _unpack(packed, order) and block.dtype != np.float32:
                _settle_ties(compilable(values), order)
    return orders


@jit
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


def mid_ranks(block: Floats) -> Floats:
    """Ranks scaled into (0, 1), with ties sharing their mean rank."""
    ranks = np.empty(block.shape)
    _spread_ranks(sort_orders(block), ranks)
    return ranks


def normal_scores(block: Floats) -> Floats:
    return ndtri(mid_ranks(block))


def copies(columns: Iterable[Floats | Ints], n: int) -> Ints:
    """A code for each row that equal rows, and only they, share."""
    cell = np.zeros(n, dtype=np.int64)
    for column in columns:
        if cell.max() + 1 < n:
            codes = np.unique(column, return_inverse=True)[1]
            cell = np.unique(cell * (codes.max() + 1) + codes, return_inverse=True)[1]
    return cell


def repeats_across(patterns: Ints, units: Ints | None) -> int:
    """How many rows repeat another's code from `copies`. Repeats within a unit do no harm, and count once."""
    distinct = len(patterns) if units is None else copies([patterns, units], len(patterns)).max() + 1
    return int(distinct - patterns.max() - 1)


def commonest(values: Floats) -> tuple[Floats, Ints]:
    """The levels and their counts, from the commonest down. Ties go to the level that appears first."""
    levels, first, counts = np.unique(values, return_index=True, return_counts=True)
    order = np.lexsort((first, -counts))
    return levels[order], counts[order]
