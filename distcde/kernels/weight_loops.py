"""Compiled product-kernel weights, for sixteen query rows at a time, one in each lane.

A weight is `factor * exp(exponent)`. Constants that cancel in a Nadaraya-Watson ratio are left out.
Every loop takes the same description of the kernel:

x : (n, any) training rows
terms : (d, 2) the column of `x` and the `KernelShape` of each factor of the product
rates : (d,) 1/h for a continuous column; the log weight of one step for a discrete one
queries : (d, LANES) the query rows
omit : (LANES,) the training row that each query leaves out, or -1
"""

from enum import IntEnum
from typing import Any

import numpy as np

from distcde.kernels import simd
from distcde.kernels.jit import inline, jit
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.simd import LANES

MOMENTS = 9
# Stands for log 0, but is finite, so that zero times it is zero.
NEVER = -1e300
# A fourth-order window is refused when its weights cancel to less than this share of their size.
MIN_NET_WEIGHT = 0.01


class KernelShape(IntEnum):
    GAUSSIAN = 0
    GAUSSIAN4 = 1
    EPANECHNIKOV = 2
    MATCH = 3
    GEOMETRIC = 4
    # No kernels: a column of log case weights, and one of units whose rows must not see each other.
    WEIGHT = 5
    APART = 6


# Rows are taken this many at a time, so that each short loop below works in the first-level cache.
_CHUNK = 128
# Rows of the per-lane state: what is taken off the exponent, whether exponent and factor count at all,
# and a pass's sum of weights, sum of absolute weights and largest exponent.
_SHIFT, _USE_EXPONENT, _USE_FACTOR, _NET, _SIZE, _PEAK = range(6)


@inline
def _new_state() -> Floats:
    state = np.zeros((6, LANES))
    state[_USE_EXPONENT], state[_USE_FACTOR], state[_PEAK] = 1.0, 1.0, NEVER
    return state


@inline
def _new_chunk() -> Floats:
    """Room for a chunk's exponents, which become its weights, and then for its factors."""
    room = np.empty(2 * _CHUNK * LANES + 8)
    return room[(-np.intp(room.ctypes.data) & 63) // 8 :]


@inline
def _apply_term(column: Floats, query: Any, shape: int, rate: float, chunk: Floats) -> None:
    if shape == KernelShape.GAUSSIAN or shape == KernelShape.GAUSSIAN4:
        for row in range(len(column)):
            gap = (query - column[row]) * rate
            simd.store(chunk, row * LANES, simd.load(chunk, row * LANES) - gap * (gap * 0.5))
    elif shape == KernelShape.MATCH:
        for row in range(len(column)):
            step = simd.if_equal(query, column[row], 0.0, rate)
            simd.store(chunk, row * LANES, simd.load(chunk, row * LANES) + step)
    elif shape == KernelShape.GEOMETRIC:
        for row in range(len(column)):
            steps = simd.absolute(query - column[row])
            simd.store(chunk, row * LANES, simd.load(chunk, row * LANES) + steps * rate)
    elif shape == KernelShape.WEIGHT:
        for row in range(len(column)):
            simd.store(chunk, row * LANES, simd.load(chunk, row * LANES) + column[row])
    elif shape == KernelShape.APART:
        for row in range(len(column)):
            step = simd.if_equal(query, column[row], rate, 0.0)
            simd.store(chunk, row * LANES, simd.load(chunk, row * LANES) + step)
    if shape == KernelShape.GAUSSIAN4 or shape == KernelShape.EPANECHNIKOV:
        top, slope, least = (1.5, 0.5, NEVER) if shape == KernelShape.GAUSSIAN4 else (1.0, 0.2, 0.0)
        for row in range(len(column)):
            gap, at = (query - column[row]) * rate, (_CHUNK + row) * LANES
            simd.store(chunk, at, simd.load(chunk, at) * simd.maximum(top - gap * (gap * slope), least))


@jit
def _without_kernels(row: Floats, terms: Ints, query: Floats) -> float:
    exponent = 0.0
    for term in range(len(terms)):
        if terms[term, 1] == KernelShape.WEIGHT:
            exponent += row[terms[term, 0]]
        elif terms[term, 1] == KernelShape.APART and row[terms[term, 0]] == query[term]:
            return NEVER
    return exponent


@jit
def _weigh_chunk(
    x: Floats,
    start: int,
    terms: Ints,
    rates: Floats,
    queries: Floats,
    omit: Ints,
    floor: float,
    state: Floats,
    chunk: Floats,
) -> int:
    """Put the weights of the rows from `start` in `chunk`, add them to the totals, and count them."""
    count = min(_CHUNK, len(x) - start)
    factors = False
    for term in range(len(rates)):
        factors |= terms[term, 1] == KernelShape.GAUSSIAN4 or terms[term, 1] == KernelShape.EPANECHNIKOV
    for row in range(count):
        simd.store(chunk, row * LANES, simd.full(0.0))
        if factors:
            simd.store(chunk, (_CHUNK + row) * LANES, simd.full(1.0))
    for term in range(len(rates)):
        column = x[start : start + count, terms[term, 0]]
        _apply_term(column, simd.load(queries, term * LANES), terms[term, 1], rates[term], chunk)
    for lane in range(LANES):
        if not state[_USE_EXPONENT, lane]:
            for row in range(count):
                chunk[row * LANES + lane] = _without_kernels(x[start + row], terms, queries[:, lane])
        if not state[_USE_FACTOR, lane]:
            for row in range(count):
                chunk[(_CHUNK + row) * LANES + lane] = 1.0
        if start <= omit[lane] < start + count:
            chunk[(omit[lane] - start) * LANES + lane] = NEVER
    shift, peak = simd.load(state, _SHIFT * LANES), simd.load(state, _PEAK * LANES)
    net, size = simd.load(state, _NET * LANES), simd.load(state, _SIZE * LANES)
    for row in range(count):
        exponent = simd.load(chunk, row * LANES) - shift
        weight = simd.exp(exponent)
        if factors:
            weight *= simd.load(chunk, (_CHUNK + row) * LANES)
        # Weights under the floor become exact zeros, because denormal numbers are very slow.
        weight = simd.if_greater(exponent, floor, weight, 0.0)
        simd.store(chunk, row * LANES, weight)
        net, size, peak = net + weight, size + simd.absolute(weight), simd.maximum(exponent, peak)
    simd.store(state, _NET * LANES, net)
    simd.store(state, _SIZE * LANES, size)
    simd.store(state, _PEAK * LANES, peak)
    return count


@jit
def _revise(state: Floats, floor: float) -> bool:
    """Redo the lanes whose weights underflowed, vanished or cancelled. True if the pass must be rerun."""
    again = False
    for lane in range(LANES):
        net, size, peak = state[_NET, lane], state[_SIZE, lane], state[_PEAK, lane]
        if not state[_USE_EXPONENT, lane]:
            continue
        if 0.1 * NEVER < peak < floor + 35.0:
            state[_SHIFT, lane] += peak
        elif size == 0.0:
            state[_SHIFT, lane] = state[_USE_EXPONENT, lane] = state[_USE_FACTOR, lane] = 0.0
        elif state[_USE_FACTOR, lane] and not (abs(net) >= MIN_NET_WEIGHT * size and size < 1e30):
            state[_USE_FACTOR, lane] = 0.0
        else:
            continue
        again = True
    if again:
        state[_NET], state[_SIZE], state[_PEAK] = 0.0, 0.0, NEVER
    return again


@jit
def fill_weights(
    x: Floats, terms: Ints, rates: Floats, queries: Floats, omit: Ints, out: Floats, first_lane: int
) -> tuple[Floats, Bools]:
    """Write raw weights to sixteen columns of `out` (n, any). Gives their sums, and which lanes fell back."""
    floor = -60.0 if out.itemsize == 4 else -600.0
    state, chunk = _new_state(), _new_chunk()
    while True:
        for start in range(0, len(x), _CHUNK):
            for row in range(_weigh_chunk(x, start, terms, rates, queries, omit, floor, state, chunk)):
                simd.store(out, (start + row) * out.shape[1] + first_lane, simd.load(chunk, row * LANES))
        if not _revise(state, floor):
            return state[_NET], state[_USE_FACTOR] == 0.0


@jit
def fill_masses(x: Floats, terms: Ints, rates: Floats, queries: Floats, omit: Ints, out: Floats) -> None:
    """Σ weight in `out` (groups, LANES), where a row that equals the query weighs one."""
    chunk = _new_chunk()
    for group in range(len(queries)):
        state = _new_state()
        for start in range(0, len(x), _CHUNK):
            _weigh_chunk(x, start, terms, rates, queries[group], omit[group], -400.0, state, chunk)
        simd.store(out, group * LANES, simd.load(state, _NET * LANES))


@inline
def _add_to(sums: Floats, slot: int, value: Any) -> None:
    simd.store(sums, slot * LANES, simd.load(sums, slot * LANES) + value)


@inline
def _add_moments(
    chunk: Floats, start: int, low: int, high: int, offsets: Floats, sums: Floats, run: int
) -> None:
    m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = m8 = simd.full(0.0)
    if sums.shape[1] == 1:
        for row in range(low, high):
            m0 += simd.load(chunk, (row - start) * LANES)
        _add_to(sums, run, m0)
        return
    for row in range(low, high):
        weight, t = simd.load(chunk, (row - start) * LANES), simd.full(offsets[np.uintp(row)])
        t2 = t * t
        t3 = t2 * t
        third = weight * t3
        sixth = third * t3
        m0, m1, m2 = m0 + weight, m1 + weight * t, m2 + weight * t2
        m3, m4, m5 = m3 + third, m4 + third * t, m5 + third * t2
        m6, m7, m8 = m6 + sixth, m7 + sixth * t, m8 + sixth * t2
    for order, moment in enumerate((m0, m1, m2, m3, m4, m5, m6, m7, m8)):
        _add_to(sums, run * MOMENTS + order, moment)


@jit
def fill_moments(
    x: Floats,
    terms: Ints,
    rates: Floats,
    queries: Floats,
    omit: Ints,
    offsets: Floats,
    bounds: Ints,
    out: Floats,
    fell_back: Bools,
) -> None:
    """Σ weight·offsetᵏ over each run of rows `bounds[c]:bounds[c + 1]`, for weights that sum to one.

    `queries`, `omit`, `fell_back` and `out` (groups, LANES, runs, 1 or MOMENTS) have a leading axis over
    groups of sixteen queries. The runs must cover all rows.
    """
    floor, chunk = -400.0, _new_chunk()
    runs, orders = out.shape[2:]
    sums = np.empty((runs, orders, LANES))
    for group in range(len(queries)):
        state, again = _new_state(), True
        while again:
            sums[:] = 0.0
            run = 0
            for start in range(0, len(x), _CHUNK):
                stop = start + _weigh_chunk(
                    x, start, terms, rates, queries[group], omit[group], floor, state, chunk
                )
                while True:
                    low, high = max(bounds[run], start), min(bounds[run + 1], stop)
                    _add_moments(chunk, start, low, high, offsets, sums, run)
                    if high == stop:
                        break
                    run += 1
            again = _revise(state, floor)
        for lane in range(LANES):
            fell_back[group, lane] = state[_USE_FACTOR, lane] == 0.0
            scale = 1.0 / state[_NET, lane]
            for run in range(runs):
                for order in range(orders):
                    out[group, lane, run, order] = sums[run, order, lane] * scale
