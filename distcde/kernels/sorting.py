"""Sort orders of many columns at once, and their runs of ties. Blocks are (columns, n).

An order lists a column's rows by ascending value, with `~row` for a row that ties with the next.
"""

from typing import NamedTuple, Self

import numpy as np

from distcde.kernels.jit import compilable, loop
from distcde.kernels.kinds import Bools, Floats, Ints

_MOST_COUNTED = 255
_DIGIT_BITS = 11
_DIGITS = 1 << _DIGIT_BITS
_ZERO = 1 << 31
_LONGEST_INSERTION = 64
_STRIDE = 32
# Shorter columns gain too little from the short cuts for ties to be worth compiling them.
_LONG = 1000


@loop
def _count_sort(values: Floats, order: Ints, counts: Ints) -> bool:
    """Sorts genotypes, counts and other small whole numbers, and gives up on anything else."""
    n, levels = len(values), _MOST_COUNTED + 1
    for at in range(4 * levels):
        counts[at] = 0
    # Four sets of counters, so that equal neighbours need not wait for each other.
    for row in range(n):
        if not (0 <= values[row] <= _MOST_COUNTED and np.uint8(values[row]) == values[row]):
            return False
        counts[np.uintp((row & 3) * levels + np.uint8(values[row]))] += 1
    total = 0
    for level in range(levels):
        size = 0
        for part in range(4):
            size += counts[part * levels + level]
        counts[level], total = total, total + size
    for row in range(n):
        own = np.uint8(values[row])
        order[np.uint32(counts[own])] = ~row
        counts[own] += 1
    for level in range(levels):
        if counts[level] and order[counts[level] - 1] < 0:
            order[counts[level] - 1] = ~order[counts[level] - 1]
    return True


@loop
def _radix_sort(bits: Ints, order: Ints, packed: Ints, spare: Ints, counts: Ints) -> bool:
    """Of float32 values, given as their `bits`; true if any tie. Zeros, often most, skip the passes."""
    n, count, below = len(bits), 0, 0
    for row in range(n):
        magnitude = np.int64(bits[row] & 0x7FFFFFFF)
        packed[np.uintp(count)] = (_ZERO + (-magnitude if bits[row] < 0 else magnitude) << 31) + row
        order[np.uintp(row - count)] = ~row
        count += magnitude != 0
    for at in range(3 * _DIGITS):
        counts[at] = 0
    for place in range(count):
        key = packed[place] >> 31
        below += key < _ZERO
        for digit in range(3):
            counts[np.uintp(digit * _DIGITS + (key >> digit * _DIGIT_BITS & _DIGITS - 1))] += 1
    for digit in range(3):
        first, shift, total = digit * _DIGITS, 31 + digit * _DIGIT_BITS, 0
        for at in range(first, first + _DIGITS):
            counts[at], total = total, total + counts[at]
        for place in range(count):
            own = np.uintp(first + (packed[place] >> shift & _DIGITS - 1))
            spare[np.uint32(counts[own])] = packed[place]
            counts[own] += 1
        packed, spare = spare, packed
    zeros = n - count
    if zeros:
        order[zeros - 1] = ~order[zeros - 1]
    place = zeros if below else 0
    while place:
        place -= 1
        order[np.uintp(below + place)] = order[np.uintp(place)]
    packed[count], ties = -1, zeros > 1
    for place in range(count):
        row = packed[place] & 0x7FFFFFFF
        tied = packed[place] >> 31 == packed[place + 1] >> 31
        order[np.uintp(place + zeros * (place >= below))] = ~row if tied else row
        ties |= tied
    return ties


@loop
def _settle_ties(values: Floats, order: Ints) -> bool:
    """Re-sort, at full precision, the runs that were equal as float32. Gives up on a long one."""
    start, mixed = 0, False
    for place in range(len(order)):
        if order[place] < 0:
            following = order[place + 1]
            mixed |= values[np.uint32(~order[place])] != values[np.uint32(following ^ following >> 31)]
            continue
        if mixed:
            if place - start > _LONGEST_INSERTION:
                return False
            for step in range(start, place + 1):
                row, at = order[step] ^ order[step] >> 31, step
                while at > start and values[order[at - 1]] > values[row]:
                    order[at], at = order[at - 1], at - 1
                order[at] = row
            for step in range(start, place):
                if values[order[step]] == values[order[step + 1]]:
                    order[step] = ~order[step]
        start, mixed = place + 1, False
    return True


def sort_orders(block: Floats | Ints) -> Ints:
    """A radix sort, which is stable, and several times as fast as NumPy's."""
    n = block.shape[1]
    orders, single = np.empty(block.shape, np.int32), np.empty(n, np.float32)
    (packed, spare), counts = np.empty((2, n + 1), np.int64), np.empty(3 * _DIGITS, np.int32)
    bits = single.view(np.int32)
    with np.errstate(over="ignore"):
        for values, order in zip(block, orders, strict=True):
            single[:] = values
            counted = n >= _LONG and _count_sort(single, order, counts)
            tied = counted or _radix_sort(bits, order, packed, spare, counts)
            rounded = tied and block.dtype != np.float32 and not (single == values).all()
            if rounded and not _settle_ties(compilable(values), order):
                rows = np.argsort(values, kind="stable")
                order[:] = np.where(np.r_[values[rows[1:]] == values[rows[:-1]], False], ~rows, rows)
    return orders


def ascending_rows(values: Floats) -> Ints:
    """A stable `argsort`."""
    order = sort_orders(values[None])[0]
    return np.where(order < 0, ~order, order)


@loop
def _find_runs(orders: Ints, runs: Ints) -> None:
    n = orders.shape[1]
    for column in range(len(orders)):
        order, start, first, last = orders[column], 0, 0, 0
        for begin in range(0, n, _STRIDE):
            end, ties = min(begin + _STRIDE, n), 0
            if end - begin == _STRIDE:
                for step in range(_STRIDE):
                    ties += order[np.uintp(begin + step)] < 0
                if ties == _STRIDE:
                    continue
                end = end if ties else begin + 1
            for place in range(begin, end):
                if order[place] >= 0:
                    if place + 1 - start > last - first:
                        first, last = start, place + 1
                    start = place + 1
            if not ties:
                start = begin + _STRIDE
        runs[column, 0], runs[column, 1] = first, last


def longest_runs(orders: Ints) -> Ints:
    """Where each column's longest run of equal values starts and stops in its order, as (columns, 2)."""
    runs = np.empty((len(orders), 2), dtype=np.int64)
    _find_runs(orders, runs)
    return runs


class SortOrders(NamedTuple):
    """A block's `sort_orders`, with their `longest_runs`. A short column has none, unless constant."""

    rows: Ints
    runs: Ints

    @classmethod
    def of(cls, block: Floats) -> Self:
        rows = sort_orders(block)
        if (n := rows.shape[1]) >= _LONG:
            return cls(rows, longest_runs(rows))
        return cls(rows, np.outer((rows[:, :-1] < 0).all(axis=1), [0, n]))

    @property
    def constant(self) -> Bools:
        return self.runs[:, 1] - self.runs[:, 0] == self.rows.shape[1]
