"""ρ̂, the mean conditional Kolmogorov-Smirnov distance (equations 2.5 to 2.7, 4.2 and section 2.4).

The weight differences Δ = ω − ω* do not depend on the covariate. They are built once for a tile of 32
anchors, laid out as [row, anchor], and each covariate is then one walk down its own sort order.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distcde.stats import simd
from distcde.stats.anchors import Anchors
from distcde.stats.jit import inline, jit, plain
from distcde.stats.kinds import Floats, Ints, Kind
from distcde.stats.simd import LANES, WIDE_LANES
from distcde.stats.single import TileWeigher
from distcde.stats.smoother import Regressors

TILE = WIDE_LANES
TILE_BYTES_PER_ROW = 4 * (TILE + LANES)
# Running sums restart in float32 this often and carry on in float64, which bounds their rounding error.
_STRETCH = 512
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


@inline
def _unmarked(marked: int) -> int:
    """Where a row starts in the tile, whether or not it is marked as tied."""
    return (marked ^ (marked >> 63)) * TILE


@inline
def _step(tile: Floats, marked: int, running: Any, high: Any, low: Any) -> tuple[Any, Any, Any]:
    running += simd.load_wide(tile, _unmarked(marked))
    if marked < 0:
        return running, high, low
    return running, simd.maximum(high, running), simd.minimum(low, running)


@jit
def _largest_gap(tile: Floats, order: Ints, carried: Floats, parts: Floats, out: Floats) -> None:
    """The largest absolute running sum, taken at the ends of runs of equal values only."""
    n = len(order)
    prefetch_until = n - _PREFETCH_STEPS - 4 if n >= _PREFETCH_FROM_ROWS else 0
    for start in range(0, n, _STRETCH):
        running, high, low = simd.full_wide(0.0), simd.full_wide(-np.inf), simd.full_wide(np.inf)
        stop = min(start + _STRETCH, n)
        # Four rows at a time, so that one test covers their ties.
        for place in range(start, stop - 3, 4):
            if place < prefetch_until:
                for step in range(4):
                    ahead = _unmarked(np.intp(order[np.uintp(place + _PREFETCH_STEPS + step)]))
                    simd.prefetch(tile, ahead)
                    simd.prefetch(tile, ahead + LANES)
            a, b = np.intp(order[np.uintp(place)]), np.intp(order[np.uintp(place + 1)])
            c, d = np.intp(order[np.uintp(place + 2)]), np.intp(order[np.uintp(place + 3)])
            if a | b | c | d >= 0:
                running, high, low = _step(tile, a, running, high, low)
                running, high, low = _step(tile, b, running, high, low)
                running, high, low = _step(tile, c, running, high, low)
                running, high, low = _step(tile, d, running, high, low)
            elif a & b & c & d < 0:
                running = running + simd.load_wide(tile, ~a * TILE) + simd.load_wide(tile, ~b * TILE)
                running = running + simd.load_wide(tile, ~c * TILE) + simd.load_wide(tile, ~d * TILE)
            else:
                for step in range(place, place + 4):
                    running, high, low = _step(tile, np.intp(order[np.uintp(step)]), running, high, low)
        for place in range(stop - (stop - start) % 4, stop):
            running, high, low = _step(tile, np.intp(order[place]), running, high, low)
        simd.store(parts, 0, running)
        simd.store(parts, TILE, high)
        simd.store(parts, 2 * TILE, low)
        for lane in range(0, TILE, LANES):
            before = simd.load(carried, lane)
            above, below = before + simd.load(parts, TILE + lane), before + simd.load(parts, 2 * TILE + lane)
            simd.store(out, lane, simd.maximum(simd.load(out, lane), simd.maximum(above, 0.0 - below)))
            simd.store(carried, lane, before + simd.load(parts, lane))


@jit
def _half_level_gaps(tile: Floats, order: Ints, out: Floats) -> None:
    """½·Σ over levels of |Δ mass|: the distance under the worst ordering of the levels."""
    first = second = first_total = second_total = simd.full(0.0)
    for marked in order:
        at = _unmarked(np.intp(marked))
        first += simd.load(tile, at)
        second += simd.load(tile, at + LANES)
        if marked >= 0:
            first_total += simd.absolute(first)
            second_total += simd.absolute(second)
            first = second = simd.full(0.0)
    simd.store(out, 0, simd.maximum(simd.load(out, 0), first_total * 0.5))
    simd.store(out, LANES, simd.maximum(simd.load(out, LANES), second_total * 0.5))


@jit
def walk_columns(tile: Floats, orders: Ints, kinds: Ints, distances: Floats) -> None:
    """Raise `distances` (columns, TILE) to each column's Λ̂ at each of the tile's anchors."""
    carried, parts = np.empty(TILE), np.empty((3, TILE), dtype=np.float32)
    for column in range(len(orders)):
        if kinds[column] == Kind.UNORDERED:
            _half_level_gaps(tile, orders[column], distances[column])
        else:
            carried[:] = 0.0
            _largest_gap(tile, orders[column], carried, parts, distances[column])


def rho_share(
    orders: Ints, kinds: Ints, conditioning: Conditioning, anchors: Anchors
) -> tuple[Floats, Floats, int]:
    """These anchors' share of ρ̂ and of its sampling variance for each column, from its `sort_orders`.

    The third result counts the anchors with a window that fell back to other weights.
    """
    (columns, n), kinds = orders.shape, plain(kinds, np.int8)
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
            walk_columns(tile, orders, kinds, distances)
        part = anchors.part(slice(start, start + TILE))
        share += part.mean(distances[:, : len(part)])
        variance += part.variance(distances[:, : len(part)])
    return share, variance, int(np.count_nonzero(fell_back[: len(anchors)]))
