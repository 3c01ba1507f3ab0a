"""Candidates cut into a few bins, and the one pass that sums a tile's matrix in each. A gap is in no bin.

Every feature of a candidate is a function of its bin, or its value itself. So these sums give the product of
any feature with the matrix, and they add up over tiles of rows.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from distcde.kernels import simd
from distcde.kernels.jit import aligned, compilable, helper, loop, summing
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_lists import FEW_LEVELS, list_rows
from distcde.kernels.ranks import small_whole_numbers
from distcde.kernels.simd import WIDE_LANES
from distcde.selection.numerics.null_model import PANEL, Tile

BINS, PARTS = 32, 16
# Narrower in the tails, so that a trend loses under 1% of its variance.
_CUT_RANKS = ndtr(np.linspace(-2.4, 2.4, BINS - 1))
# So many rows of a panel stay in the CPU's cache while all columns visit them.
_ROWS_AT_ONCE = 1024
_SAMPLED = 64


@loop
def _find_edges(ascending: Floats, ranks: Floats, edges: Floats) -> bool:
    """The least value, then the largest of each bin. True if every value has a bin of its own."""
    count, edges[0], edges[1] = 1, ascending[0], ascending[0]
    for value in ascending:
        if value != edges[count]:
            count += 1
            if count == len(edges):
                break
            edges[count] = value
    else:
        return True
    count, n, repeated = 0, len(ascending), False
    for rank in ranks:
        place = int(rank * n)
        value = ascending[place]
        if count and value == edges[count]:
            # A heap gets a bin of its own.
            while not repeated and place and ascending[place] == value:
                place -= 1
            if ascending[place] < value and (count == 1 or ascending[place] > edges[count - 1]):
                edges[count], edges[count + 1], count = ascending[place], value, count + 1
            repeated = True
        else:
            count, repeated = count + 1, False
            edges[count] = value
    for at in range(count + 1, len(edges)):
        edges[at] = ascending[n - 1] if at == count + 1 and ascending[n - 1] > edges[count] else np.inf
    return False


@loop
def _modes(samples: Floats, modes: Floats) -> None:
    """Of sorted samples with gaps at their ends: the commonest value, or else the median."""
    for column in range(len(samples)):
        values, present, run, longest = samples[column], 0, 0, 1
        for value in values:
            present += value == value
        modes[column] = values[present // 2] if present else modes[column]
        for place in range(present):
            run = run + 1 if place and values[place] == values[place - 1] else 1
            if run > longest:
                longest, modes[column] = run, values[place]


class Bins(NamedTuple):
    """Of some columns.

    Attributes
    ----------
    edges : (columns, bins + 1) the least value and the largest of each bin, filled up with infinity
    counts : of bins
    exact : whether each bin holds one value
    centres, units : a value is used as (value − centre)/unit. Rows at the centre, often most, are not visited
    complete : whether the rows that the bins come from hold every value of the column
    """

    edges: Floats
    counts: Ints
    exact: Bools
    centres: Floats
    units: Floats
    complete: Bools

    @classmethod
    def of(cls, block: Floats, most: int = BINS) -> Self:
        """`most` is a multiple of `BINS`, and passes `BINS` only for the codes of a factor."""
        edges, exact = np.full((len(block), most + 1), np.inf), np.ones(len(block), dtype=bool)
        has, places = small_whole_numbers(block), np.linspace(0, 1, _SAMPLED, endpoint=False)
        edges[:, 1 : BINS + 1] = np.sort(np.where(has, np.arange(BINS), np.inf), axis=1)
        edges[:, 0] = edges[:, 1]
        samples = np.sort(block[:, (places * block.shape[1]).astype(np.intp)], axis=1).astype(np.float64)
        for column in np.flatnonzero(~has.any(axis=1)).tolist():
            ascending = np.sort(block[column])
            ascending = (
                ascending[: np.searchsorted(ascending, np.nan)]
                if ascending[-1] != ascending[-1]
                else ascending
            )
            if not len(ascending):
                edges[column, :2] = 0
                continue
            exact[column] = _find_edges(ascending, _CUT_RANKS, edges[column])
            samples[column] = ascending[(places * len(ascending)).astype(np.intp)]
        counts, centres = np.isfinite(edges[:, 1:]).sum(axis=1), edges[:, 0].copy()
        _modes(samples, centres)
        units = edges[np.arange(len(block)), counts] / 2 - edges[:, 0] / 2
        return cls(edges, counts, exact, centres, np.where(units > 0, units, 1.0), np.full(len(block), True))

    @property
    def size(self) -> int:
        """The most bins that any of the columns has."""
        return int(self.counts.max())

    def for_kernels(self) -> tuple[Floats, Ints, Floats, Floats, Floats]:
        """The edges between bins, the bins, the parts of a bin in a unit of value, and the scale."""
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            rates = np.nan_to_num(PARTS / np.diff(self.edges), posinf=0.0) * ~self.exact[:, None]
        searched = np.where(np.arange(self.edges.shape[1]) < self.counts[:, None], self.edges, np.inf)
        return searched, compilable(self.counts, np.int64), rates, compilable(self.centres), 1 / self.units


@helper
def part_of(value: float, edges: Floats, count: int, rates: Floats) -> int:
    """The fine bin: each of `count` bins is cut into `PARTS` of equal width."""
    at = simd.count_under(edges, 1, value)
    for start in range(1 + WIDE_LANES, count, WIDE_LANES):
        at += simd.count_under(edges, start, value)
    within = (value - edges[np.uintp(at)]) * rates[np.uintp(at)]
    return at * PARTS + np.intp(min(max(within, 0.0), PARTS - 1.0))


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
    """List these columns' rows by a counting sort, with their values. Adds `fine_terms` up in the fine bins."""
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
            at, row = np.uintp(parts[index] // PARTS), kept[index]
            place = np.uintp(places[at])
            rows[place], sizes[place], places[at] = row, (values[row] - centre) * scale, place + 1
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
    errors = tile.errors[:fine_features]
    fine_terms = np.vstack(
        [errors, tile.variances[:fine_features], *[errors**2, np.ones_like(errors)] * tile.weighted]
    )
    (count, n), size, prepared = block.shape, bins.size, bins.for_kernels()
    sums, height = aligned((len(tile.panels), count, size + 2, PANEL), np.float32), min(n, _ROWS_AT_ONCE)
    sums[:], moments, fine = (
        0,
        np.zeros((count, size + 1, 3)),
        np.zeros((count, len(fine_terms), (size + 1) * PARTS)),
    )
    room = np.empty(height, np.uint16), np.empty(height, np.uint16), np.empty(size + 2, np.int64)
    grouped = (
        np.empty((count, height), np.uint16),
        np.empty((count, height), np.float32),
        np.empty((count, size + 2), np.int64),
    )
    weights = tile.weights[: n * tile.weighted]
    listed, values = bins.exact & (bins.counts <= FEW_LEVELS) & bins.complete, bins.edges[:, 1 : size + 1]
    few, others = np.flatnonzero(listed), np.flatnonzero(~listed)
    levels = np.c_[np.where(values == bins.centres[:, None], np.inf, values), np.full(count, np.nan)]
    for start in range(0, n, height):
        _list_levels(block, start, few, levels, grouped)
        _sort_rows(block, start, others, prepared, fine_terms, room, grouped, fine)
        _add_runs(tile.panels, start, listed, grouped, sums)
        _add_moments(weights[start:], others, grouped, moments)
        moments[..., 0] += np.diff(grouped[2])
    by_bin = sums.transpose(1, 2, 0, 3).astype(np.float64, order="C").reshape(count, size + 2, -1)
    sizes = np.nan_to_num((values[few] - bins.centres[few, None]) / bins.units[few, None], posinf=0.0)
    by_bin[few, -1] = (sizes[:, None] @ by_bin[few, :size])[:, 0]
    moments[few, :size, 1:] = by_bin[few, :size, tile.weight_lane, None] * sizes[..., None] ** [1, 2]
    # The rows at the centre have what the others leave of the totals.
    columns, centres = np.arange(count), bins.centres
    home = (prepared[0][:, 1:] < centres[:, None]).sum(axis=1)
    centred = n - moments[..., 0].sum(axis=1)
    by_bin[columns, home] += tile.totals - by_bin[:, :-1].sum(axis=1)
    moments[columns, home, 0] += centred
    within = np.clip((centres - bins.edges[columns, home]) * prepared[2][columns, home], 0, PARTS - 1)
    fine[columns, :, home * PARTS + within.astype(np.intp)] += fine_terms.sum(
        axis=1, dtype=np.float64
    ) - fine.sum(axis=2)
    by_bin[:, size] = by_bin[:, size + 1]
    fine = fine[..., : size * PARTS].reshape(count, 2 + 2 * tile.weighted, fine_features, size * PARTS)
    return by_bin[:, : size + 1], moments[:, :size], fine, centred
