"""The first pass over the rows, which sums a tile's matrix in each bin of each candidate.

Every feature of a candidate is a function of its bin, or its value itself. So these sums give the product of
any feature with the matrix, and they add up over tiles of rows.
"""

from typing import Any, NamedTuple

import numpy as np

from distcde.kernels import simd
from distcde.kernels.jit import aligned, helper, loop, summing
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_lists import FEW_LEVELS, list_rows
from distcde.kernels.simd import WIDE_LANES
from distcde.selection.numerics.bins import PARTS, BinLookup, Bins, fine_bin
from distcde.selection.numerics.tile import CACHED_ROWS, PANEL, ResponseTile


class BinSums(NamedTuple):
    """Sums over rows for each column. x is its (value − centre)/unit, and w the weight.

    Attributes
    ----------
    by_bin : (columns, bins + 1, lanes) the matrix summed in each bin; and last, Σ x·matrix
    moments : (columns, bins, 3) each bin's count of rows, Σ w·x and Σ w·x²
    fine : (columns, 2 or 4, features, fine bins) Σ w·ε and its variance; under weights or censoring also
        Σ(w·ε)² and Σ1
    at_centre : the count of rows with x = 0
    """

    by_bin: Floats
    moments: Floats
    fine: Floats
    at_centre: Floats


class _RowLists(NamedTuple):
    """For each column, those of a few cached rows that are off its centre, by bin. Gaps are the last bin.

    Bin b has `rows[bounds[b]:bounds[b + 1]]`, and `x` holds their standardised values.
    """

    rows: Ints
    x: Floats
    bounds: Ints


@loop
def _list_by_level(block: Floats, start: int, columns: Ints, levels: Floats, lists: _RowLists) -> None:
    """List these columns' rows by looking for each of a few `levels` in turn, in many rows at a time."""
    for column in columns:
        rows, bounds = lists.rows[column], lists.bounds[column]
        values = block[column, start : start + len(rows)]
        total = 0
        for at in range(levels.shape[1]):
            bounds[at] = total
            if levels[column, at] != np.inf:
                total = list_rows(values, levels[column, at], rows, total)
        bounds[-1] = total


@loop
def _list_by_counting_sort(
    block: Floats,
    start: int,
    columns: Ints,
    bins: BinLookup,
    fine_terms: Floats,
    scratch: tuple[Ints, Ints, Ints],
    lists: _RowLists,
    fine: Floats,
) -> None:
    """List these columns' rows and values, and add up `fine_terms` in the fine bins."""
    off_centre, fine_bins, places = scratch
    gap_bin = lists.bounds.shape[1] - 2
    for column in columns:
        edges, count, rates = bins.edges[column], bins.counts[column], bins.rates[column]
        centre, scale = bins.centres[column], bins.scales[column]
        rows, x, bounds = lists.rows[column], lists.x[column], lists.bounds[column]
        values = block[column, start : start + len(rows)]

        listed = 0
        for row in range(len(values)):
            off_centre[np.uintp(listed)] = row
            listed += values[row] != centre
        for index in range(listed):
            value = values[off_centre[index]]
            fine_bins[index] = fine_bin(value, edges, count, rates) if value == value else gap_bin * PARTS

        for at in range(len(places)):
            places[at] = 0
        for index in range(listed):
            places[np.uintp(fine_bins[index] // PARTS)] += 1
        total = 0
        for at in range(len(places)):
            bounds[at] = total
            total += places[at]
            places[at] = bounds[at]

        for index in range(listed):
            row = off_centre[index]
            own_bin = np.uintp(fine_bins[index] // PARTS)
            place = np.uintp(places[own_bin])
            rows[place] = row
            x[place] = (values[row] - centre) * scale
            places[own_bin] = place + 1
        for index in range(bounds[gap_bin], listed):
            x[index] = 0

        for term in range(len(fine_terms)):
            terms, into = fine_terms[term, start:], fine[column, term]
            for index in range(listed):
                into[fine_bins[index]] += terms[off_centre[index]]


@helper
def _add_panel_row(sums: Floats, at: int, low: Any, high: Any) -> None:
    simd.store(sums, at, simd.load_wide(sums, at) + low)
    simd.store(sums, at + WIDE_LANES, simd.load_wide(sums, at + WIDE_LANES) + high)


@loop
def _add_listed_rows(panels: Floats, start: int, by_level: Bools, lists: _RowLists, sums: Floats) -> None:
    """Add each listed row of the matrix to its bin of `sums` (panels, columns, bins + 2, PANEL).

    The last slot gets Σ x·row, unless the column was listed `by_level`. A panel's row is two vectors.
    """
    zero = simd.full_wide(0.0)
    last = sums.shape[2] - 1
    for panel in range(len(panels)):
        matrix = panels[panel, start:]
        for column in range(sums.shape[1]):
            rows, x, bounds = lists.rows[column], lists.x[column], lists.bounds[column]
            into = sums[panel, column]
            low_times_x = high_times_x = zero
            for at in range(last):
                low_sum = high_sum = zero
                members = range(np.uintp(bounds[at]), np.uintp(bounds[at + 1]))
                if by_level[column]:
                    for index in members:
                        place = np.intp(rows[index]) * PANEL
                        low_sum += simd.load_wide(matrix, place)
                        high_sum += simd.load_wide(matrix, place + WIDE_LANES)
                else:
                    for index in members:
                        place = np.intp(rows[index]) * PANEL
                        low = simd.load_wide(matrix, place)
                        high = simd.load_wide(matrix, place + WIDE_LANES)
                        low_sum += low
                        high_sum += high
                        low_times_x += low * x[index]
                        high_times_x += high * x[index]
                if bounds[at] < bounds[at + 1]:
                    _add_panel_row(into, at * PANEL, low_sum, high_sum)
            _add_panel_row(into, last * PANEL, low_times_x, high_times_x)


@summing
def _add_moments(weights: Floats, columns: Ints, lists: _RowLists, moments: Floats) -> None:
    """Σ w·x and Σ w·x² in each bin. Empty `weights` stand for ones."""
    for column in columns:
        rows, x, bounds = lists.rows[column], lists.x[column], lists.bounds[column]
        for at in range(moments.shape[1]):
            first = second = 0.0
            for index in range(np.uintp(bounds[at]), np.uintp(bounds[at + 1])):
                term = np.float64(x[index]) * (weights[rows[index]] if len(weights) else np.float32(1))
                first += term
                second += term * x[index]
            moments[column, at, 1] += first
            moments[column, at, 2] += second


def _sums_off_centre(tile: ResponseTile, block: Floats, bins: Bins, fine_terms: Floats) -> tuple[Floats, ...]:
    """`by_bin`, `moments` and `fine` without the rows at the centre, and with the gaps as one more bin."""
    count, n = block.shape
    size = bins.size
    sums = aligned((len(tile.panels), count, size + 2, PANEL), np.float32)
    sums[:] = 0
    moments = np.zeros((count, size + 1, 3))
    fine = np.zeros((count, len(fine_terms), (size + 1) * PARTS))

    by_level = bins.exact & bins.complete & (bins.counts <= FEW_LEVELS)
    few_valued, others = np.flatnonzero(by_level), np.flatnonzero(~by_level)
    values = bins.edges[:, 1 : size + 1]
    # Infinity is not looked for, and NaN finds the gaps.
    levels = np.c_[np.where(values == bins.centres[:, None], np.inf, values), np.full(count, np.nan)]

    height = min(n, CACHED_ROWS)
    lists = _RowLists(
        rows=np.empty((count, height), np.uint16),
        x=np.empty((count, height), np.float32),
        bounds=np.empty((count, size + 2), np.int64),
    )
    scratch = np.empty(height, np.uint16), np.empty(height, np.uint16), np.empty(size + 2, np.int64)
    lookup = bins.lookup()
    weights = tile.weights if tile.weighted else tile.weights[:0]
    for start in range(0, n, height):
        _list_by_level(block, start, few_valued, levels, lists)
        _list_by_counting_sort(block, start, others, lookup, fine_terms, scratch, lists, fine)
        _add_listed_rows(tile.panels, start, by_level, lists, sums)
        _add_moments(weights[start:], others, lists, moments)
        moments[..., 0] += np.diff(lists.bounds)
    by_bin = sums.transpose(1, 2, 0, 3).astype(np.float64, order="C").reshape(count, size + 2, -1)

    # Where x is constant in each bin, the sums that involve it follow from the bins' own.
    x = bins.standard_values(few_valued)
    bin_weights = by_bin[few_valued, :size, tile.weight_lane]
    by_bin[few_valued, -1] = (x[:, None] @ by_bin[few_valued, :size])[:, 0]
    moments[few_valued, :size, 1] = bin_weights * x
    moments[few_valued, :size, 2] = bin_weights * x**2
    return by_bin, moments, fine


def bin_sums(tile: ResponseTile, block: Floats, bins: Bins, fine_features: int) -> BinSums:
    """For the `block` (columns, n) on the tile's rows. The first `fine_features` get fine bins too."""
    count, n = block.shape
    size = bins.size
    errors = tile.errors[:fine_features]
    summands = [errors, tile.variances[:fine_features]]
    if tile.weighted or tile.hazards:
        summands += [errors**2, np.ones_like(errors)]
    fine_terms = np.vstack(summands)
    by_bin, moments, fine = _sums_off_centre(tile, block, bins, fine_terms)

    # The rows at the centre have what the others leave of the totals.
    columns = np.arange(count)
    fine_centres = bins.fine_bins_of_centres()
    at_centre = n - moments[..., 0].sum(axis=1)
    by_bin[columns, fine_centres // PARTS] += tile.totals - by_bin[:, :-1].sum(axis=1)
    moments[columns, fine_centres // PARTS, 0] += at_centre
    fine[columns, :, fine_centres] += fine_terms.sum(axis=1, dtype=np.float64) - fine.sum(axis=2)

    # The gaps' bin has served its purpose, and Σ x·matrix takes its place.
    by_bin[:, size] = by_bin[:, size + 1]
    fine = fine[..., : size * PARTS].reshape(count, len(summands), fine_features, size * PARTS)
    return BinSums(by_bin[:, : size + 1], moments[:, :size], fine, at_centre)
