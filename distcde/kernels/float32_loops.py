"""Compiled Gaussian product kernels in single precision, for sixteen query rows at a time.

Columns come scaled so that a weight is 2^(−distance). The continuous ones come first and add gap² to
the distance; each discrete one adds min(|gap|, cap).

x : (n rounded up to a multiple of four, d) float32 training rows
squares : the number of continuous columns
caps : (d,)
queries : (d, LANES)
"""

import math
from typing import Any

import numpy as np

from distcde.kernels import simd
from distcde.kernels.jit import helper, inline, jit, loop
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.mixture_loops import CELL
from distcde.kernels.simd import LANES

# This many moments of a cell match the precision of float32,
MOMENTS = 7
# and so do this many cells on either side of a point.
REACH = 10
# No weight goes under two to the minus this, because denormal numbers are very slow.
FARTHEST = 80.0
CHUNK = 128


@helper
def _add_square(total: Any, query: Any, value: float) -> Any:
    gap = query - value
    return total + gap * gap


@helper
def _add_capped(total: Any, query: Any, value: float, cap: float) -> Any:
    return total + simd.minimum(simd.absolute(query - value), cap)


@inline
def _floats(count: int) -> Floats:
    room = np.zeros(count + 16, dtype=np.float32)
    return room[(-np.intp(room.ctypes.data) & 63) // 4 :]


@helper
def _weigh_chunk(x: Floats, squares: int, caps: Floats, queries: Floats, chunk: Floats) -> None:
    """The weights of a few rows. Four rows at a time keep the arithmetic units busy."""
    for first in range(0, len(x), 4):
        r0, r1, r2, r3 = np.uintp(first), np.uintp(first + 1), np.uintp(first + 2), np.uintp(first + 3)
        a = b = c = d = simd.full_single(0.0)
        for column in range(squares):
            query, at = simd.load_single(queries, column * LANES), np.uintp(column)
            a, b = _add_square(a, query, x[r0, at]), _add_square(b, query, x[r1, at])
            c, d = _add_square(c, query, x[r2, at]), _add_square(d, query, x[r3, at])
        for column in range(squares, x.shape[1]):
            query, at = simd.load_single(queries, column * LANES), np.uintp(column)
            a, b = _add_capped(a, query, x[r0, at], caps[at]), _add_capped(b, query, x[r1, at], caps[at])
            c, d = _add_capped(c, query, x[r2, at], caps[at]), _add_capped(d, query, x[r3, at], caps[at])
        simd.store(chunk, first * LANES, simd.minimum(a, FARTHEST))
        simd.store(chunk, (first + 1) * LANES, simd.minimum(b, FARTHEST))
        simd.store(chunk, (first + 2) * LANES, simd.minimum(c, FARTHEST))
        simd.store(chunk, (first + 3) * LANES, simd.minimum(d, FARTHEST))
    for pair in range(0, len(x) * LANES, 2 * LANES):
        simd.store(chunk, pair, simd.halvings(simd.load_wide(chunk, pair)))


@loop
def fill_tile(
    x: Floats,
    squares: int,
    caps: Floats,
    queries: Floats,
    chunk: Floats,
    out: Floats,
    first_lane: int,
    totals: Floats,
) -> None:
    """Write raw weights to sixteen columns of `out` (n, any), and add their sums to `totals`."""
    for start in range(0, len(out), CHUNK):
        _weigh_chunk(x[start : start + CHUNK], squares, caps, queries, chunk)
        total = simd.full_single(0.0)
        for row in range(min(CHUNK, len(out) - start)):
            weight = simd.load_single(chunk, row * LANES)
            simd.store(out, (start + row) * out.shape[1] + first_lane, weight)
            total += weight
        simd.store(chunk, 0, total)
        simd.store(totals, 0, simd.load(totals, 0) + simd.load(chunk, 0))


@helper
def _add_to(sums: Floats, slot: int, value: Any) -> None:
    simd.store(sums, slot * LANES, simd.load_single(sums, slot * LANES) + value)


@helper
def _add_three(
    chunk: Floats, rows: range, start: int, powers: Floats, first: int, sums: Floats, slot: int
) -> None:
    """Three moments a pass, since more would not fit in the registers of most CPUs."""
    a = b = c = simd.full_single(0.0)
    for row in rows:
        weight, at = simd.load_single(chunk, (row - start) * LANES), np.uintp(row)
        a, b, c = (
            a + weight * powers[at, first],
            b + weight * powers[at, first + 1],
            c + weight * powers[at, first + 2],
        )
    _add_to(sums, slot, a)
    _add_to(sums, slot + 1, b)
    _add_to(sums, slot + 2, c)


@loop
def sum_runs(
    x: Floats,
    squares: int,
    caps: Floats,
    queries: Floats,
    own: Ints,
    bounds: Ints,
    powers: Floats,
    chunk: Floats,
    sums: Floats,
) -> None:
    """Add each run's Σ weight·offsetᵏ to `sums`. Each query leaves out its row in `own`, if not -1."""
    orders, run = 1 + powers.shape[1], 0
    for start in range(0, bounds[-1], CHUNK):
        stop = min(start + CHUNK, bounds[-1])
        _weigh_chunk(x[start : start + CHUNK], squares, caps, queries, chunk)
        for lane in range(LANES):
            if start <= own[lane] < stop:
                chunk[(own[lane] - start) * LANES + lane] = 0.0
        while True:
            rows, total = range(max(bounds[run], start), min(bounds[run + 1], stop)), simd.full_single(0.0)
            for row in rows:
                total += simd.load_single(chunk, (row - start) * LANES)
            _add_to(sums, run * orders, total)
            if orders > 1:
                _add_three(chunk, rows, start, powers, 0, sums, run * orders + 1)
                _add_three(chunk, rows, start, powers, 3, sums, run * orders + 4)
            if bounds[run + 1] >= stop:
                break
            run += 1


@jit
def _smooth_terms(
    sums: Floats, nodes: Ints, stencil: Floats, places: Floats, grid: Floats, out: Floats
) -> None:
    """∫f² by the trapezoid rule and f at `places` (node, offset), from normalised moments."""
    height = square = simd.full_single(0.0)
    grid[:] = 0.0
    for cell in range(len(nodes)):
        first = cell * MOMENTS * LANES
        for step in range(2 * REACH + 1):
            at = (nodes[cell] + step) * LANES
            added = simd.load_single(grid, at)
            for k in range(MOMENTS):
                added += simd.load_single(sums, first + k * LANES) * stencil[np.uintp(step), k]
            simd.store(grid, at, added)
        u = (simd.load_single(places, 0) - nodes[cell]) * CELL + simd.load_single(places, LANES)
        u = simd.maximum(simd.minimum(u, 9.0), -9.0)
        # Heₖ(u)/k!, by its recurrence.
        before, hermite, series = simd.full_single(0.0), simd.full_single(1.0), simd.full_single(0.0)
        for k in range(MOMENTS):
            series += simd.load_single(sums, first + k * LANES) * hermite
            before, hermite = hermite, (u * hermite - before) * (1 / (k + 1))
        height += series * simd.halvings(u * u * (0.5 / math.log(2)))
    for at in range(0, (nodes[-1] + 2 * REACH + 1) * LANES, LANES):
        square += simd.load_single(grid, at) * simd.load_single(grid, at)
    simd.store(out, 0, square * CELL)
    simd.store(out, LANES, height * (1 / math.sqrt(2 * math.pi)))


@jit
def left_out(
    x: Floats,
    squares: int,
    caps: Floats,
    own: Ints,
    own_runs: Ints,
    bounds: Ints,
    powers: Floats,
    nodes: Ints,
    stencil: Floats,
    out: Floats,
) -> None:
    """Put ∫f², f(y) and the sum of weights in `out` (groups, 3, LANES), for rows `own` (groups, LANES).

    Runs of rows are the levels of a discrete response, which has no `powers`; or else the cells of a
    continuous one, with the powers 1 to 6 of each row's offset in its cell.
    """
    runs, orders = len(bounds) - 1, 1 + powers.shape[1]
    chunk, sums = _floats(CHUNK * LANES), _floats(runs * orders * LANES)
    grid, places = _floats((nodes[-1] + 2 * REACH + 1) * LANES), np.empty((2, LANES), dtype=np.float32)
    queries = np.empty((x.shape[1], LANES), dtype=np.float32)
    for group in range(len(own)):
        sums[:] = 0.0
        for lane in range(LANES):
            for column in range(x.shape[1]):
                queries[column, lane] = x[own[group, lane], column]
        sum_runs(x, squares, caps, queries, own[group], bounds, powers, chunk, sums)
        terms, total, square = out[group], simd.full_single(0.0), simd.full_single(0.0)
        for run in range(runs):
            total += simd.load_single(sums, run * orders * LANES)
        simd.store(terms, 2 * LANES, total)
        for lane in range(LANES):
            chunk[lane] = 1 / terms[2, lane]
        for at in range(0, runs * orders * LANES, LANES):
            share = simd.load_single(sums, at) * simd.load_single(chunk, 0)
            # Shares that cannot matter become zeros, before products turn them into denormal numbers.
            share = simd.if_greater(simd.absolute(share), 1e-11, share, 0.0)
            simd.store(sums, at, share)
            square += share * share
        if orders == 1:
            simd.store(terms, 0, square)
            for lane in range(LANES):
                terms[1, lane] = sums[own_runs[group, lane] * LANES + lane]
        else:
            for lane in range(LANES):
                places[0, lane], places[1, lane] = nodes[own_runs[group, lane]], powers[own[group, lane], 0]
            _smooth_terms(sums, nodes, stencil, places, grid, terms)
