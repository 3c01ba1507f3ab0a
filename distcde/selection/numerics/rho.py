"""ρ̂, the mean conditional Kolmogorov-Smirnov distance (equations 2.5 to 2.7, 4.2 and section 2.4).

ρ̂ is the mean over anchors i of Λ̂ᵢ = supₓ |F̂(x | yᵢ, wᵢ) − F̂(x | y*, wᵢ)| = supₓ |Σⱼ Δᵢⱼ·1(xⱼ ≤ x)|,
where ω and ω* are the kernel weights of the two distribution functions.

The weight differences Δ = ω − ω* do not depend on the covariate. They are built once for a tile of 32
anchors, laid out as [row, anchor], and each covariate is then one walk down its own sort order.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from distcde.kernels import simd
from distcde.kernels.anchors import Anchors
from distcde.kernels.float32_path import TileWeigher
from distcde.kernels.jit import aligned, helper, loop
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.level_lists import FEW_LEVELS, RUN, LevelLists
from distcde.kernels.limits import ROUNDING
from distcde.kernels.simd import LANES, WIDE_LANES
from distcde.kernels.smoother import Regressors
from distcde.kernels.sorting import SortOrders

TILE = WIDE_LANES
TILE_BYTES_PER_ROW = 4 * (TILE + LANES)
# An anchor's absolute counts add up to half the range of 32 bits, so that no sum of them overflows.
_TOTAL_COUNT = (np.iinfo(np.int32).max + 1) / 2
# Rows are added up this many at a time in the tile's own type. More would leave 16-bit counts too coarse.
_STRIDE = 32
# So that a stride of 16-bit counts cannot overflow, even if each was rounded away from zero.
_LARGEST_SHORT = (np.iinfo(np.int16).max + 1) / _STRIDE - 2


@dataclass(frozen=True)
class Conditioning:
    """What ρ̂ conditions on.

    Attributes
    ----------
    regressors : the response in column 0, then W
    bandwidths : for those columns; 0 for a discrete response
    references : the values y*
    fixed_level : for a binary response, the level that every anchor compares with y*
    """

    regressors: Regressors
    bandwidths: Floats
    kernel: str
    references: Floats
    fixed_level: float | None

    def queries(self, rows: Ints, response: float | None) -> Floats:
        queries = self.regressors.x[rows]
        if response is not None:
            queries[:, 0] = response
        return queries


@loop
def _subtract(tile: Floats, first_lane: int, scale: Floats, other: Floats, other_scale: Floats) -> None:
    """Δ = ω − ω*, in place, from two sets of kernel weights and the scales that normalise them."""
    for row in range(len(tile)):
        at = row * TILE + first_lane
        own = simd.load_single(tile, at) * simd.load_single(scale, 0)
        simd.store(tile, at, own - simd.load_single(other, row * LANES) * simd.load_single(other_scale, 0))


@loop
def _measure_tile(tile: Floats, sums: Floats, largest: Floats) -> None:
    """Each anchor's Σ|Δ| and max |Δ|."""
    first = second = simd.full(0.0)
    most = simd.full_wide(0.0)
    for row in range(len(tile)):
        first += simd.absolute(simd.load(tile, row * TILE))
        second += simd.absolute(simd.load(tile, row * TILE + LANES))
        most = simd.maximum(most, simd.absolute(simd.load_wide(tile, row * TILE)))
    simd.store(sums, 0, first)
    simd.store(sums, LANES, second)
    simd.store(largest, 0, most)


@loop
def _round_tile(tile: Floats, scales: Floats, counts: Ints, totals: Ints) -> None:
    total = simd.full_whole(0)
    for row in range(len(tile)):
        # Equal weights must not all round the same way, so the cut moves on by the golden ratio.
        offset = ((row * 2654435769 & 0xFFFFFFFF) >> 9) / 2.0**23
        rounded = simd.floor(simd.load_wide(tile, row * TILE) * simd.load_wide(scales, 0) + offset)
        simd.store(counts, row * TILE, rounded)
        total += rounded
    simd.store(totals, 0, total)


def as_counts(tile: Floats, short: bool = False) -> tuple[Ints, Ints, Floats]:
    """Overwrite the tile with whole numbers of a unit. Gives them, their totals, and each anchor's unit.

    Integer sums are faster than float32 ones, and exact. Rounding costs a sum about √n·1e-9. `short` counts
    have 16 bits, which is twice as fast again, and cost it √n·4e-4 of the largest weight.
    """
    sums = np.empty(TILE)
    largest = np.empty(TILE, np.float32)
    totals = np.empty(TILE, np.int32)
    _measure_tile(tile, sums, largest)
    scales = _TOTAL_COUNT / np.maximum(sums, ROUNDING)
    if short:
        scales = np.minimum(scales, _LARGEST_SHORT / np.maximum(largest, 1e-30))
    scales = scales.astype(np.float32)
    counts: Ints = tile.reshape(-1).view("i2" if short else "i4")[: tile.size].reshape(tile.shape)
    _round_tile(tile, scales, counts, totals)
    return counts, totals, 1 / scales.astype(np.float64)


@helper
def _unmarked(marked: int) -> int:
    """Where a row starts in the tile, whether or not it is marked as tied."""
    return (marked ^ (marked >> 63)) * TILE


@loop
def _walk_ordered(
    counts: Ints, totals: Ints, orders: Ints, runs: Ints, columns: Ints, distances: Ints
) -> None:
    """The largest absolute running sum, taken at the ends of runs of equal values only.

    A row that ties with the next is stored in `orders` as ~row, which is negative. The rows before and after
    the column's longest run of ties are walked separately.
    """
    n = len(counts)
    for index in range(len(columns)):
        order, run = orders[columns[index]], runs[columns[index]]
        largest = simd.full_whole(0)
        for after in range(2):
            first, stop = (run[1], n) if after else (0, run[0])
            total = highest = lowest = simd.full_whole(0)
            while first < stop:
                size = min(_STRIDE, stop - first)
                ties = 1  # A last, shorter stride takes the general branch.
                if size == _STRIDE:
                    ties = 0
                    for step in range(_STRIDE):
                        ties += order[np.uintp(first + step)] < 0
                running = high = low = simd.load_as_stored(counts, _unmarked(order[np.uintp(first)]))
                ended = order[np.uintp(first)] >= 0
                if ties == 0:
                    for step in range(1, _STRIDE):
                        running += simd.load_as_stored(counts, order[np.uintp(first + step)] * TILE)
                        high, low = simd.maximum(high, running), simd.minimum(low, running)
                elif ties == _STRIDE:
                    for step in range(1, _STRIDE):
                        running += simd.load_as_stored(counts, ~order[np.uintp(first + step)] * TILE)
                else:
                    for step in range(1, size):
                        running += simd.load_as_stored(counts, _unmarked(order[np.uintp(first + step)]))
                        if order[np.uintp(first + step)] >= 0:
                            high = simd.maximum(high, running) if ended else running
                            low = simd.minimum(low, running) if ended else running
                            ended = True
                if ended:
                    highest = simd.maximum(highest, total + simd.as_whole(high))
                    lowest = simd.minimum(lowest, total + simd.as_whole(low))
                total += simd.as_whole(running)
                first += size
            if after:  # The sum at the end of the run is what the rest leaves of the total.
                before = simd.load_whole(totals, 0) - total
                highest, lowest = highest + before, lowest + before
            largest = simd.maximum(largest, simd.maximum(highest, simd.absolute(lowest)))
        simd.store(distances, columns[index] * TILE, largest)


@loop
def _walk_unordered(counts: Ints, orders: Ints, columns: Ints, distances: Ints) -> None:
    """Σ over levels of |Δ mass|: twice the distance under the worst ordering of the levels."""
    for column in columns:
        level = total = simd.full_whole(0)
        for place in range(len(counts)):
            level += simd.load_whole(counts, _unmarked(orders[column, place]))
            if orders[column, place] >= 0:
                total += simd.absolute(level)
                level = simd.full_whole(0)
        simd.store(distances, column * TILE, total)


def walk_columns(counts: Ints, totals: Ints, orders: SortOrders, kinds: Ints) -> Ints:
    """Each column's Λ̂ at each of the tile's anchors, (columns, TILE), in the units of `as_counts`.

    The rows in its `longest_runs`, such as the zeros of a sparse column, are never read.
    """
    distances = np.empty((len(kinds), TILE), dtype=np.int32)
    unordered = kinds == Kind.UNORDERED
    _walk_ordered(counts, totals, *orders, np.flatnonzero(~unordered), distances)
    if unordered.any():
        _walk_unordered(counts, orders.rows, np.flatnonzero(unordered), distances)
        distances[unordered] //= 2
    return distances


@loop
def _add_levels(counts: Ints, rows: Ints, ends: Ints, sums: Ints) -> None:
    start = np.uintp(0)
    for run in range(len(ends)):
        own, own_ends = counts[run * RUN :], ends[run]
        for at in range(len(own_ends)):
            stop = np.uintp(own_ends[at])
            total = simd.load_whole(sums, at * TILE)
            for index in range(start, stop):
                total += simd.load_whole(own, np.intp(rows[index]) * TILE)
            simd.store(sums, at * TILE, total)
            start = stop


def sum_levels(counts: Ints, totals: Ints, lists: LevelLists, kinds: Ints) -> Ints:
    """`walk_columns` for columns with few levels, from the sum at each."""
    sums = np.zeros((len(kinds), FEW_LEVELS, TILE), np.int32)
    _add_levels(counts, lists.rows, lists.ends.reshape(len(lists.ends), -1), sums)
    sums[np.arange(len(kinds)), lists.unlisted] = totals - sums.sum(axis=1)
    unordered = (kinds == Kind.UNORDERED)[:, None]
    return np.where(unordered, np.abs(sums).sum(axis=1) // 2, np.abs(sums.cumsum(axis=1)).max(axis=1))


class Arranged(NamedTuple):
    """A block's columns: the `lists` of those with few levels, and the `orders` of the `others`."""

    lists: LevelLists
    others: Ints
    orders: SortOrders

    @classmethod
    def of(cls, block: Floats) -> Self:
        lists = LevelLists.of(block)
        others = np.setdiff1d(np.arange(len(block)), lists.columns)
        return cls(lists, others, SortOrders.of(block[others] if len(lists.columns) else block))

    def distances(self, counts: Ints, totals: Ints, kinds: Ints) -> Ints:
        found = np.empty((len(kinds), TILE), np.int32)
        few = self.lists.columns
        if len(few):
            found[few] = sum_levels(counts, totals, self.lists, kinds[few])
        if len(self.others):
            found[self.others] = walk_columns(counts, totals, self.orders, kinds[self.others])
        return found


def rho_share(
    arranged: Arranged, kinds: Ints, conditioning: Conditioning, anchors: Anchors, short: bool = False
) -> tuple[Floats, Floats, int]:
    """These anchors' share of ρ̂ and of its sampling variance for each column.

    The third result counts the anchors with a window that fell back to other weights. `short` is as in
    `as_counts`.
    """
    columns = len(kinds)
    n = len(conditioning.regressors.x)
    weigher = TileWeigher(conditioning.regressors, conditioning.bandwidths, conditioning.kernel)
    own = conditioning.queries(anchors.rows, conditioning.fixed_level)
    references = [conditioning.queries(anchors.rows, y) for y in conditioning.references]
    tile = aligned((n, TILE), np.float32)
    other = np.empty((n, LANES), dtype=np.float32)
    share, variance = np.zeros(columns), np.zeros(columns)
    fell_back = np.zeros(len(anchors) + TILE, dtype=bool)
    for start in range(0, len(anchors), TILE):
        distances = np.zeros((columns, TILE))
        for reference in references:
            for lane in range(0, TILE, LANES):
                group = np.minimum(np.arange(start + lane, start + lane + LANES), len(anchors) - 1)
                scale, empty = weigher.fill(own[group], tile, lane)
                other_scale, other_empty = weigher.fill(reference[group], other, 0)
                _subtract(tile, lane, scale, other, other_scale)
                fell_back[start + lane : start + lane + LANES] |= empty | other_empty
            counts, totals, units = as_counts(tile, short)
            distances = np.maximum(distances, arranged.distances(counts, totals, kinds) * units)
        part = anchors.part(slice(start, start + TILE))
        share += part.mean(distances[:, : len(part)])
        variance += part.variance(distances[:, : len(part)])
    # A column can be constant on a fold alone, and then has no ρ̂.
    share[arranged.others[arranged.orders.constant]] = np.nan
    return share, variance, int(np.count_nonzero(fell_back[: len(anchors)]))
