"""The one pass that sums a tile's matrix in each bin of each candidate.

Every feature of a candidate is a function of its bin, or its value itself. So these sums give the product of
any feature with the matrix, and they add up over tiles of rows.
"""

from typing import Any

import numpy as np

from distcde.kernels import simd
from distcde.kernels.jit import aligned, helper, loop, summing
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_lists import FEW_LEVELS, list_rows
from distcde.kernels.simd import WIDE_LANES
from distcde.selection.numerics.bins import PARTS, Bins, part_of
from distcde.selection.numerics.tile import PANEL, Tile

# So many rows of a panel stay in the CPU's cache while all columns visit them.
_ROWS_AT_ONCE = 1024


@helper
def _add_panel_row(sums: Floats, at: int, first: Any, second: Any) -> None:
    simd.store(sums, at, simd.load_wide(sums, at) + first)
    simd.store(sums, at + WIDE_LANES, simd.load_wide(sums, at + WIDE_LANES) + second)


@loop
def _list_levels(
    block: Floats, start: int, columns: Ints, levels: Floats, grouped: tuple[Ints, Floats, Ints]
) -> None:
    """List these columns' rows by looking for each of a few `levels` in turn, in many rows at a time."""
    for column in columns:
        rows, bounds, total = grouped[0][column], grouped[2][column], 0
        values = block[column, start : start + len(rows)]
        for at in range(levels.shape[1]):
            bounds[at] = total
            if levels[column, at] != np.inf:
                total = list_rows(values, levels[column, at], rows, total)
        bounds[-1] = total


@loop
def _sort_rows(
    block: Floats,
    start: int,
    columns: Ints,
    bins: tuple[Floats, Ints, Floats, Floats, Floats],
    fine_terms: Floats,
    room: tuple[Ints, Ints, Ints],
    grouped: tuple[Ints, Floats, Ints],
    fine: Floats,
) -> None:
    """List these columns' rows and values by a counting sort, and add up `fine_terms` in the fine bins."""
    (kept, parts, places), gap = room, grouped[2].shape[1] - 2
    for column in columns:
        edges, count, rates, centre = bins[0][column], bins[1][column], bins[2][column], bins[3][column]
        rows, sizes, bounds = grouped[0][column], grouped[1][column], grouped[2][column]
        values, scale, listed, total = block[column, start : start + len(rows)], bins[4][column], 0, 0
        for row in range(len(values)):
            kept[np.uintp(listed)] = row
            listed += values[row] != centre
        for index in range(listed):
            value = values[kept[index]]
            parts[index] = part_of(value, edges, count, rates) if value == value else gap * PARTS
        for at in range(gap + 2):
            places[at] = 0
        for index in range(listed):
            places[np.uintp(parts[index] // PARTS)] += 1
        for at in range(gap + 2):
            bounds[at], places[at], total = total, total, total + places[at]
        for index in range(listed):
            own, row = np.uintp(parts[index] // PARTS), kept[index]
            place = np.uintp(places[own])
            rows[place], sizes[place], places[own] = row, (values[row] - centre) * scale, place + 1
        for index in range(bounds[gap], listed):
            sizes[index] = 0
        for term in range(len(fine_terms)):
            terms, into = fine_terms[term, start:], fine[column, term]
            for index in range(listed):
                into[parts[index]] += terms[kept[index]]


@loop
def _add_runs(
    panels: Floats, start: int, listed: Bools, grouped: tuple[Ints, Floats, Ints], sums: Floats
) -> None:
    """Add each run of rows to its bin of `sums` (panels, columns, bins + 2, PANEL).

    The last gets Σ value·row, unless the column is `listed`.
    """
    zero, slots = simd.full_wide(0.0), sums.shape[2]
    for panel in range(len(panels)):
        matrix = panels[panel, start:]
        for column in range(sums.shape[1]):
            rows, sizes, bounds = grouped[0][column], grouped[1][column], grouped[2][column]
            into, first_linear, second_linear = sums[panel, column], zero, zero
            for at in range(slots - 1):
                first, second, run = zero, zero, range(np.uintp(bounds[at]), np.uintp(bounds[at + 1]))
                if listed[column]:
                    for index in run:
                        first += simd.load_wide(matrix, np.intp(rows[index]) * PANEL)
                        second += simd.load_wide(matrix, np.intp(rows[index]) * PANEL + WIDE_LANES)
                else:
                    for index in run:
                        place = np.intp(rows[index]) * PANEL
                        low, high = simd.load_wide(matrix, place), simd.load_wide(matrix, place + WIDE_LANES)
                        first, second = first + low, second + high
                        first_linear += low * sizes[index]
                        second_linear += high * sizes[index]
                if bounds[at] < bounds[at + 1]:
                    _add_panel_row(into, at * PANEL, first, second)
            _add_panel_row(into, (slots - 1) * PANEL, first_linear, second_linear)


@summing
def _add_moments(weights: Floats, columns: Ints, grouped: tuple[Ints, Floats, Ints], moments: Floats) -> None:
    for column in columns:
        rows, sizes, bounds = grouped[0][column], grouped[1][column], grouped[2][column]
        for at in range(moments.shape[1]):
            first = second = 0.0
            for index in range(np.uintp(bounds[at]), np.uintp(bounds[at + 1])):
                term = np.float64(sizes[index]) * (weights[rows[index]] if len(weights) else np.float32(1))
                first, second = first + term, second + term * sizes[index]
            moments[column, at, 1] += first
            moments[column, at, 2] += second


def _sums_off_centre(tile: Tile, block: Floats, bins: Bins, fine_terms: Floats) -> tuple[Floats, ...]:
    """As `bin_sums`, with the gaps as one more bin."""
    (count, n), size, prepared = block.shape, bins.size, bins.for_kernels()
    height, weights = min(n, _ROWS_AT_ONCE), tile.weights if tile.weighted else tile.weights[:0]
    sums = aligned((len(tile.panels), count, size + 2, PANEL), np.float32)
    sums[:] = 0
    moments, fine = np.zeros((count, size + 1, 3)), np.zeros((count, len(fine_terms), (size + 1) * PARTS))
    room = np.empty(height, np.uint16), np.empty(height, np.uint16), np.empty(size + 2, np.int64)
    rows, bounds = np.empty((count, height), np.uint16), np.empty((count, size + 2), np.int64)
    grouped = rows, np.empty(rows.shape, np.float32), bounds
    listed, values = bins.exact & bins.complete & (bins.counts <= FEW_LEVELS), bins.edges[:, 1 : size + 1]
    few, others = np.flatnonzero(listed), np.flatnonzero(~listed)
    levels = np.c_[np.where(values == bins.centres[:, None], np.inf, values), np.full(count, np.nan)]
    for start in range(0, n, height):
        _list_levels(block, start, few, levels, grouped)
        _sort_rows(block, start, others, prepared, fine_terms, room, grouped, fine)
        _add_runs(tile.panels, start, listed, grouped, sums)
        _add_moments(weights[start:], others, grouped, moments)
        moments[..., 0] += np.diff(bounds)
    by_bin = sums.transpose(1, 2, 0, 3).astype(np.float64, order="C").reshape(count, size + 2, -1)
    # A listed column has one value in each bin, so its sums there tell the rest.
    sizes = np.nan_to_num((values[few] - bins.centres[few, None]) / bins.units[few, None], posinf=0.0)
    by_bin[few, -1] = (sizes[:, None] @ by_bin[few, :size])[:, 0]
    moments[few, :size, 1:] = by_bin[few, :size, tile.weight_lane, None] * sizes[..., None] ** [1, 2]
    return by_bin, moments, fine


def bin_sums(tile: Tile, block: Floats, bins: Bins, fine_features: int) -> tuple[Floats, ...]:
    """For the `block` (columns, n) on the rows of the tile.

    Returns
    -------
    by_bin : (columns, bins + 1, lanes) the matrix summed in each bin; and last, times the column's values
    moments : (columns, bins, 3) each bin's rows, Σ weight·value and Σ weight·value²
    fine : (columns, sums, fine_features, fine bins) of errors, of their variances, and under weights of their
        squares and of ones
    centred : the rows at the centre
    """
    errors, (count, n), size = tile.errors[:fine_features], block.shape, bins.size
    more = [errors**2, np.ones_like(errors)] if tile.weighted else []
    fine_terms = np.vstack([errors, tile.variances[:fine_features], *more])
    by_bin, moments, fine = _sums_off_centre(tile, block, bins, fine_terms)
    # The rows at the centre have what the others leave of the totals.
    columns, (home, within) = np.arange(count), np.divmod(bins.parts_of_centres(), PARTS)
    centred = n - moments[..., 0].sum(axis=1)
    by_bin[columns, home] += tile.totals - by_bin[:, :-1].sum(axis=1)
    moments[columns, home, 0] += centred
    fine[columns, :, home * PARTS + within] += fine_terms.sum(axis=1, dtype=np.float64) - fine.sum(axis=2)
    by_bin[:, size] = by_bin[:, size + 1]
    by_part = fine[..., : size * PARTS].reshape(count, 2 + len(more), fine_features, size * PARTS)
    return by_bin[:, : size + 1], moments[:, :size], by_part, centred
