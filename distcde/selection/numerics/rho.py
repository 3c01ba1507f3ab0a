"""ρ̂, the mean conditional Kolmogorov-Smirnov distance (equations 2.5 to 2.7, 4.2 and section 2.4).

The weight differences Δ = ω − ω* do not depend on the covariate. They are built once for a tile of 32
anchors, laid out as [row, anchor], and each covariate is then one walk down its own sort order.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distcde.kernels import simd
from distcde.kernels.anchors import Anchors
from distcde.kernels.float32_path import TileWeigher
from distcde.kernels.jit import compilable, inline, jit
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.simd import LANES, WIDE_LANES
from distcde.kernels.smoother import Regressors

TILE = WIDE_LANES
TILE_BYTES_PER_ROW = 4 * (TILE + LANES)
# An anchor's absolute counts add up to this, so that no sum of them overflows 32 bits.
_TOTAL_COUNT = 2.0**30
_LEAST_SIZE = 1e-3
_PREFETCH_STEPS = 24
# Smaller tiles sit in the second-level cache, where prefetching only costs time.
_PREFETCH_FROM_ROWS = 3000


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


def aligned_tile(n: int) -> Floats:
    """An (n, TILE) float32 array whose rows each fill exactly two cache lines."""
    buffer = np.empty(n * TILE + 16, dtype=np.float32)
    start = -buffer.ctypes.data % 64 // 4
    return buffer[start : start + n * TILE].reshape(n, TILE)


@jit
def _subtract(tile: Floats, first_lane: int, scale: Floats, other: Floats, other_scale: Floats) -> None:
    for row in range(len(tile)):
        at = row * TILE + first_lane
        own = simd.load_single(tile, at) * simd.load_single(scale, 0)
        simd.store(tile, at, own - simd.load_single(other, row * LANES) * simd.load_single(other_scale, 0))


@jit
def _round_tile(tile: Floats, counts: Ints, units: Floats) -> None:
    first = second = simd.full(0.0)
    for row in range(len(tile)):
        first += simd.absolute(simd.load(tile, row * TILE))
        second += simd.absolute(simd.load(tile, row * TILE + LANES))
    simd.store(units, 0, first)
    simd.store(units, LANES, second)
    scales = np.empty(TILE, dtype=np.float32)
    for lane in range(TILE):
        scales[lane] = _TOTAL_COUNT / max(units[lane], _LEAST_SIZE)
        units[lane] = 1 / np.float64(scales[lane])
    for row in range(len(tile)):
        # Equal weights must not all round the same way, so the cut moves on by the golden ratio.
        offset = ((row * 2654435769 & 0xFFFFFFFF) >> 9) / 2.0**23
        scaled = simd.load_wide(tile, row * TILE) * simd.load_wide(scales, 0)
        simd.store(counts, row * TILE, simd.floor(scaled + offset))


def as_counts(tile: Floats) -> tuple[Ints, Floats]:
    """Overwrite the tile with whole numbers of a unit, and give them with each anchor's unit.

    Integer sums are faster than float32 ones, and exact. Rounding costs a sum about √n·1e-9.
    """
    counts, units = tile.view(np.int32), np.empty(TILE)
    _round_tile(tile, counts, units)
    return counts, units


@inline
def _unmarked(marked: int) -> int:
    """Where a row starts in the tile, whether or not it is marked as tied."""
    return (marked ^ (marked >> 63)) * TILE


@inline
def _step(counts: Ints, marked: int, running: Any, largest: Any) -> tuple[Any, Any]:
    running += simd.load_whole(counts, _unmarked(marked))
    if marked < 0:
        return running, largest
    return running, simd.maximum(largest, simd.absolute(running))


@jit
def _largest_gap(counts: Ints, order: Ints, out: Ints) -> None:
    """The largest absolute running sum, taken at the ends of runs of equal values only."""
    n = len(order)
    prefetch_until = n - _PREFETCH_STEPS - 4 if n >= _PREFETCH_FROM_ROWS else 0
    running = largest = simd.full_whole(0)
    # Four rows at a time, so that one test covers their ties.
    for place in range(0, n - 3, 4):
        if place < prefetch_until:
            for step in range(4):
                ahead = _unmarked(np.intp(order[np.uintp(place + _PREFETCH_STEPS + step)]))
                simd.prefetch(counts, ahead)
                simd.prefetch(counts, ahead + LANES)
        a, b = np.intp(order[np.uintp(place)]), np.intp(order[np.uintp(place + 1)])
        c, d = np.intp(order[np.uintp(place + 2)]), np.intp(order[np.uintp(place + 3)])
        if a | b | c | d >= 0:
            running, largest = _step(counts, a, running, largest)
            running, largest = _step(counts, b, running, largest)
            running, largest = _step(counts, c, running, largest)
            running, largest = _step(counts, d, running, largest)
        elif a & b & c & d < 0:
            running = running + simd.load_whole(counts, ~a * TILE) + simd.load_whole(counts, ~b * TILE)
            running = running + simd.load_whole(counts, ~c * TILE) + simd.load_whole(counts, ~d * TILE)
        else:
            for step in range(place, place + 4):
                running, largest = _step(counts, np.intp(order[np.uintp(step)]), running, largest)
    for place in range(n - n % 4, n):
        running, largest = _step(counts, np.intp(order[place]), running, largest)
    simd.store(out, 0, largest)


@jit
def _half_level_gaps(counts: Ints, order: Ints, out: Ints) -> None:
    """½·Σ over levels of |Δ mass|: the distance under the worst ordering of the levels."""
    level = total = simd.full_whole(0)
    for marked in order:
        level += simd.load_whole(counts, _unmarked(np.intp(marked)))
        if marked >= 0:
            total += simd.absolute(level)
            level = simd.full_whole(0)
    simd.store(out, 0, total)
    for lane in range(TILE):
        out[lane] //= 2


@jit
def walk_columns(counts: Ints, orders: Ints, kinds: Ints) -> Ints:
    """Each column's Λ̂ at each of the tile's anchors, (columns, TILE), in the units of `as_counts`."""
    gaps = np.empty((len(orders), TILE), dtype=np.int32)
    for column in range(len(orders)):
        if kinds[column] == Kind.UNORDERED:
            _half_level_gaps(counts, orders[column], gaps[column])
        else:
            _largest_gap(counts, orders[column], gaps[column])
    return gaps


def rho_share(
    orders: Ints, kinds: Ints, conditioning: Conditioning, anchors: Anchors
) -> tuple[Floats, Floats, int]:
    """These anchors' share of ρ̂ and of its sampling variance for each column, from its `sort_orders`.

    The third result counts the anchors with a window that fell back to other weights.
    """
    (columns, n), kinds = orders.shape, compilable(kinds, np.int8)
    weigher = TileWeigher(conditioning.regressors, conditioning.bandwidths, conditioning.kernel)
    own = conditioning.queries(anchors.rows, conditioning.fixed_level)
    references = [conditioning.queries(anchors.rows, y) for y in conditioning.references]
    tile, other = aligned_tile(n), np.empty((n, LANES), dtype=np.float32)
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
            counts, units = as_counts(tile)
            distances = np.maximum(distances, walk_columns(counts, orders, kinds) * units)
        part = anchors.part(slice(start, start + TILE))
        share += part.mean(distances[:, : len(part)])
        variance += part.variance(distances[:, : len(part)])
    return share, variance, int(np.count_nonzero(fell_back[: len(anchors)]))
