"""Sums of a candidate's features against the response's, in one walk down its sort order.

With nothing to condition on, the test needs only Σ g(rank)·r for smooth g. Within each of 432 bins of ranks g
is taken as a parabola, and a row then costs three additions in single precision. That moves a log p-value by
about 1e-5 of itself. Long runs of ties keep their exact g, and the rows of the longest are never read.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from distcde.kernels import simd
from distcde.kernels.jit import aligned, helper, loop
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.simd import LANES, WIDE_LANES
from distcde.selection.numerics.candidate_features import rank_features, rank_table
from distcde.selection.numerics.fine_bins import FINEST
from distcde.selection.numerics.probes import FEATURES

_PAIRS = np.tril_indices(FEATURES)
# One, each feature, and each product of two.
_TERMS = 1 + FEATURES + len(_PAIRS[0])
_LONG_RUN, _PREFETCH_STEPS = 12, 24
# Single precision adds up this many rows of a long run, before they go into its double-precision sum.
_ROWS_IN_SINGLE = 64


def _with_products(features: Floats) -> Floats:
    return np.concatenate(
        [np.ones((1, *features.shape[1:])), features, features[_PAIRS[0]] * features[_PAIRS[1]]]
    )


@lru_cache(maxsize=8)
def _parabolas(n: int) -> Floats:
    """(bins, terms, 3) coefficients, in the distance of 2n·rank from the middle of its bin."""
    width, nodes = (2 * n + 1) / FINEST, np.sqrt(3) / 4 * np.array([-1, 0, 1])
    values = _with_products(rank_features((np.arange(FINEST)[:, None] + 0.5 + nodes) * width / (2 * n)))
    coefficients = values @ np.linalg.inv(np.vander(nodes * width, increasing=True)).T
    return np.ascontiguousarray(coefficients.swapaxes(0, 1), dtype=np.float32)


@helper
def _add_wide(array: Floats, at: int, vector: Any) -> None:
    simd.store(array, at * WIDE_LANES, simd.load_wide(array, at * WIDE_LANES) + vector)


@helper
def _add_scaled(array: Floats, at: int, source: Floats, place: int, factor: float) -> None:
    """In double precision, for one row of the width of a tile."""
    for half in range(0, WIDE_LANES, LANES):
        own = simd.load(source, place * WIDE_LANES + half) * factor
        simd.store(array, at * WIDE_LANES + half, simd.load(array, at * WIDE_LANES + half) + own)


@helper
def _add_run(total: Floats, place: int, table: Floats, sums: Floats, bins: Floats) -> None:
    """Of rows that share a rank, which is `place`/2n. Leaves `total` at zero."""
    term = 1 + FEATURES
    _add_scaled(bins, place * FINEST // table.shape[1], total, 0, 1.0)
    _add_scaled(sums, 0, total, 0, 1.0)
    for first in range(FEATURES):
        _add_scaled(sums, 1 + first, total, 0, table[first, place])
        for second in range(first + 1):
            _add_scaled(sums, term, total, 0, table[first, place] * table[second, place])
            term += 1
    _add_scaled(total, 0, total, 0, -1.0)


@helper
def _add_bin(
    at: int, plain: Any, linear: Any, square: Any, parabolas: Floats, rough: Floats, bins: Floats
) -> None:
    _add_wide(bins, at, plain)
    for term in range(_TERMS):
        total = simd.load_wide(rough, term * WIDE_LANES) + plain * parabolas[at, term, 0]
        total = total + linear * parabolas[at, term, 1] + square * parabolas[at, term, 2]
        simd.store(rough, term * WIDE_LANES, total)


@helper
def _row(rows: Floats, order: Ints, step: int) -> Any:
    ahead = np.intp(order[np.uintp(min(step + _PREFETCH_STEPS, len(order) - 1))])
    simd.prefetch_wide(rows, (ahead ^ (ahead >> 63)) * WIDE_LANES)
    marked = np.intp(order[np.uintp(step)])
    return simd.load_wide(rows, (marked ^ (marked >> 63)) * WIDE_LANES)


@helper
def _untied(order: Ints, start: int, count: int) -> bool:
    if order[np.uintp(start)] < 0 or order[np.uintp(start + count // 2)] < 0:
        return False
    marks = np.int32(0)
    for step in range(count):
        marks |= order[np.uintp(start + step)]
    return bool(marks >= 0)


@loop
def _walk_columns(
    rows: Floats,
    total: Floats,
    orders: Ints,
    runs: Ints,
    columns: Ints,
    table: Floats,
    parabolas: Floats,
    room: tuple[Floats, Floats, Floats],
    sums: Floats,
    binned: Floats,
) -> None:
    (rough, bins, run), places, zero = room, table.shape[1], simd.full_wide(0.0)
    for index, column in enumerate(columns):
        order, own, first, last = orders[column], sums[index], runs[column, 0], runs[column, 1]
        plain = linear = square = zero
        step, at, edge, middle = 0, 0, 0, np.float32(0)
        while step < len(order):
            if step == first:
                step = last
                continue
            # The rest of a bin at once, if it has no tie.
            count = min((edge - 2 * step) // 2, (first if step < first else len(order)) - step)
            if count > 1 and _untied(order, step, count):
                once = twice = thrice = zero
                for index_in_bin in range(count):
                    once += _row(rows, order, step + index_in_bin)
                    twice += once
                    thrice += twice
                step += count
                past = np.float32(2 * step + 1 - edge) - middle
                plain, linear = plain + once, linear + once * past - twice * 2
                square = square + once * (past * past) - twice * (4 * past + 4) + thrice * 8
                continue
            start, tied = step, _row(rows, order, step)
            while order[np.uintp(step)] < 0:
                step += 1
                tied += _row(rows, order, step)
                if step % _ROWS_IN_SINGLE == 0 and step - start >= _LONG_RUN:
                    simd.store(rough, _TERMS * WIDE_LANES, tied)
                    _add_scaled(run, 0, rough, _TERMS, 1.0)
                    tied = zero
            step += 1
            place = start + step
            if step - start > _LONG_RUN:
                simd.store(rough, _TERMS * WIDE_LANES, tied)
                _add_scaled(run, 0, rough, _TERMS, 1.0)
                _add_run(run, place, table, own, bins)
                continue
            if place >= edge:
                _add_bin(at, plain, linear, square, parabolas, rough, bins)
                plain = linear = square = zero
                at = place * FINEST // places
                edge = -(-(at + 1) * places // FINEST)
                middle = np.float32((at + 0.5) * places / FINEST - edge)
            offset = np.float32(place - edge) - middle
            plain, linear, square = plain + tied, linear + tied * offset, square + tied * (offset * offset)
        _add_bin(at, plain, linear, square, parabolas, rough, bins)
        for term in range(_TERMS):
            _add_scaled(own, term, rough, term, 1.0)
            simd.store(rough, term * WIDE_LANES, zero)
        _add_scaled(run, 0, total, 0, 1.0)
        _add_scaled(run, 0, own, 0, -1.0)
        _add_run(run, first + last, table, own, bins)
        for at in range(FINEST):
            for lane in range(binned.shape[1]):
                binned[index, lane, at] = bins[at, lane]
            simd.store(bins, at * WIDE_LANES, zero)


class RankSums:
    """Of some vectors (any, n), of which equal ones are added up once. The first `binned` fit in one tile."""

    def __init__(self, vectors: Floats, binned: int) -> None:
        vectors = vectors.astype(np.float32)
        vectors[np.abs(vectors) < 1e-30] = 0  # denormal numbers are very slow
        places = {each.tobytes(): at for at, each in reversed(list(enumerate(vectors)))}
        firsts = [at if at < binned else places[each.tobytes()] for at, each in enumerate(vectors)]
        distinct, self._places = np.unique(firsts, return_inverse=True)
        count, n = -(-len(distinct) // WIDE_LANES), vectors.shape[1]
        padded = vectors[np.resize(distinct, count * WIDE_LANES)].reshape(count, WIDE_LANES, n)
        self._tiles = aligned((count, n, WIDE_LANES), np.float32)
        self._tiles[:] = padded.swapaxes(1, 2)
        self._totals, self._binned = padded.sum(axis=2, dtype=np.float64), binned

    def __call__(self, orders: Ints, runs: Ints, columns: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """Each vector's sum alone, by feature and by product, as (any, columns, vectors); and by bin."""
        count, n = len(columns), orders.shape[1]
        sums, bins = (
            np.zeros((len(self._tiles), count, _TERMS, WIDE_LANES)),
            np.empty((count, self._binned, FINEST)),
        )
        single = aligned((_TERMS + 1 + FINEST, WIDE_LANES), np.float32)
        single[:] = 0
        shared = (
            rank_table(n),
            _parabolas(n),
            (single[: _TERMS + 1], single[_TERMS + 1 :], np.zeros(WIDE_LANES)),
        )
        for at, tile in enumerate(self._tiles):
            binned = np.empty((count, 0, FINEST)) if at else bins
            _walk_columns(tile, self._totals[at], orders, runs, columns, *shared, sums[at], binned)
        joined = sums.transpose(2, 1, 0, 3).reshape(_TERMS, count, -1)[..., self._places]
        return joined[0], joined[1 : 1 + FEATURES], joined[1 + FEATURES :], bins
