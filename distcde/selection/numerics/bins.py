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
from distcde.kernels.simd import WIDE_LANES
from distcde.selection.numerics.null_model import PANEL, Tile

BINS, PARTS = 32, 16
# Narrower in the tails, so that a trend loses under 1% of its variance.
_CUT_RANKS = ndtr(np.linspace(-2.4, 2.4, BINS - 1))
# So many rows of a panel stay in the CPU's cache while all columns visit them.
_ROWS_AT_ONCE = 2048
_SAMPLED = 64


@summing
def _small_whole_numbers(block: Floats, marks: Ints) -> None:
    """A bit for each value of a column such as a genotype, which then needs no sort; or else 0."""
    for column in range(len(block)):
        seen, other = np.uint32(0), False
        for start in range(0, block.shape[1], 1024):
            values = block[column, start : start + 1024]
            for row in range(len(values)):
                value = values[row]
                inside = (value >= 0) & (value < BINS)
                whole = np.int32(value if inside else 0)
                seen = np.uint32(seen | np.uint32(inside) << np.uint32(whole))
                other |= (whole != value) & (value == value)
            if other:
                break
        marks[column] = 0 if other else seen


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
    """

    edges: Floats
    counts: Ints
    exact: Bools
    centres: Floats
    units: Floats

    @classmethod
    def of(cls, block: Floats, most: int = BINS) -> Self:
        """`most` is a power of two, and passes `BINS` only for the codes of a factor."""
        edges, exact = np.full((len(block), most + 1), np.inf), np.ones(len(block), dtype=bool)
        marks, places = np.empty(len(block), np.int64), np.linspace(0, 1, _SAMPLED, endpoint=False)
        _small_whole_numbers(block, marks)
        has = (marks[:, None] >> np.arange(BINS)) & 1 > 0
        edges[:, 1 : BINS + 1] = np.sort(np.where(has, np.arange(BINS), np.inf), axis=1)
        edges[:, 0] = edges[:, 1]
        samples = np.sort(block[:, (places * block.shape[1]).astype(np.intp)], axis=1).astype(np.float64)
        for column in np.flatnonzero(marks == 0).tolist():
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
        return cls(edges, counts, exact, centres, np.where(units > 0, units, 1.0))

    @property
    def size(self) -> int:
        """The most bins that any of the columns has."""
        return int(self.counts.max())

    def for_kernels(self) -> tuple[Floats, Ints, Floats, Floats, Floats]:
        """Edges for a binary search and its first step, parts of a bin in a unit of value, and the scale."""
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            rates = np.nan_to_num(PARTS / np.diff(self.edges), posinf=0.0) * ~self.exact[:, None]
        searched = np.where(np.arange(self.edges.shape[1]) < self.counts[:, None], self.edges, np.inf)
        steps = 2 ** np.ceil(np.log2(self.counts)).astype(np.int64) // 2
        return searched, steps, rates, compilable(self.centres), 1 / self.units


@helper
def bin_of(value: float, edges: Floats, step: int) -> int:
    at = 0
    while step:
        at += step * (value > edges[np.uintp(at + step)])
        step >>= 1
    return at


@helper
def part_of(value: float, at: int, edges: Floats, rates: Floats) -> int:
    """The fine bin: each bin is cut into `PARTS` of equal width."""
    within = (value - edges[np.uintp(at)]) * rates[np.uintp(at)]
    return at * PARTS + np.intp(min(max(within, 0.0), PARTS - 1.0))


@helper
def _add_panel_row(sums: Floats, at: int, first: Any, second: Any) -> None:
    simd.store(sums, at, simd.load_wide(sums, at) + first)
    simd.store(sums, at + WIDE_LANES, simd.load_wide(sums, at + WIDE_LANES) + second)


@loop
def _group_rows(
    block: Floats,
    start: int,
    bins: tuple[Floats, Ints, Floats, Floats, Floats],
    fine_terms: Floats,
    room: tuple[Ints, Ints, Ints],
    grouped: tuple[Ints, Floats, Ints],
    fine: Floats,
) -> None:
    """List each column's rows by bin, gaps last, with their values. Adds `fine_terms` up in the fine bins."""
    (all_edges, steps, all_rates, centres, scales), (kept, codes, places) = bins, room
    gap = grouped[2].shape[1] - 2
    for column in range(len(block)):
        values, centre, count = block[column, start : start + len(kept)], centres[column], 0
        edges, rates, step, scale = all_edges[column], all_rates[column], steps[column], scales[column]
        rows, sizes, bounds = grouped[0][column], grouped[1][column], grouped[2][column]
        for row in range(len(values)):
            kept[np.uintp(count)] = row
            count += values[row] != centre
        for at in range(gap + 2):
            places[at] = 0
        for index in range(count):
            value = values[kept[index]]
            code = np.uintp(bin_of(value, edges, step) if value == value else gap)
            codes[index] = code
            places[code] += 1
        total = 0
        for at in range(gap + 2):
            bounds[at], places[at], total = total, total, total + places[at]
        for index in range(count):
            place = np.uintp(places[codes[index]])
            places[codes[index]] = place + 1
            rows[place], sizes[place] = kept[index], (values[kept[index]] - centre) * scale
        for index in range(bounds[gap], count):
            sizes[index] = 0
        for index in range(count if rates[1] or rates[2] else 0):
            row, at = kept[index], np.intp(codes[index])
            part = np.uintp(gap * PARTS if at == gap else part_of(values[row], at, edges, rates))
            for term in range(fine_terms.shape[1]):
                fine[column, part, term] += fine_terms[np.uintp(start + row), term]


@loop
def _add_runs(panels: Floats, start: int, grouped: tuple[Ints, Floats, Ints], sums: Floats) -> None:
    """Add each run of rows to its bin of `sums` (panels, columns, bins + 2, PANEL), and last Σ value·row."""
    zero, slots = simd.full_wide(0.0), sums.shape[2]
    for panel in range(len(panels)):
        matrix = panels[panel, start:]
        for column in range(sums.shape[1]):
            rows, sizes, bounds = grouped[0][column], grouped[1][column], grouped[2][column]
            into, first_linear, second_linear = sums[panel, column], zero, zero
            for at in range(slots - 1):
                first = second = zero
                for index in range(np.uintp(bounds[at]), np.uintp(bounds[at + 1])):
                    place = np.intp(rows[index]) * PANEL
                    low, high = simd.load_wide(matrix, place), simd.load_wide(matrix, place + WIDE_LANES)
                    first, second = first + low, second + high
                    first_linear += low * sizes[index]
                    second_linear += high * sizes[index]
                _add_panel_row(into, at * PANEL, first, second)
            _add_panel_row(into, (slots - 1) * PANEL, first_linear, second_linear)


@summing
def _add_moments(weights: Floats, grouped: tuple[Ints, Floats, Ints], moments: Floats) -> None:
    for column in range(len(moments)):
        rows, sizes, bounds = grouped[0][column], grouped[1][column], grouped[2][column]
        for at in range(moments.shape[1]):
            first = second = 0.0
            for index in range(np.uintp(bounds[at]), np.uintp(bounds[at + 1])):
                term = np.float64(sizes[index]) * (weights[rows[index]] if len(weights) else np.float32(1))
                first, second = first + term, second + term * sizes[index]
            moments[column, at, 0] += bounds[at + 1] - bounds[at]
            moments[column, at, 1] += first
            moments[column, at, 2] += second


def bin_sums(tile: Tile, block: Floats, bins: Bins, fine_features: int) -> tuple[Floats, ...]:
    """For the `block` (columns, n) on the rows of the tile.

    Returns
    -------
    by_bin : (columns, bins + 1, lanes) the matrix summed in each bin; and last, times the column's values
    moments : (columns, bins, 3) each bin's rows, Σ weight·value and Σ weight·value²
    fine : (columns, fine bins, 2·fine_features) the first features' errors, then their variances
    centred : the rows at the centre
    """
    (count, n), size, prepared = block.shape, bins.size, bins.for_kernels()
    sums = aligned((len(tile.panels), count, size + 2, PANEL), np.float32)
    sums[:], moments, height = 0, np.zeros((count, size + 1, 3)), min(n, _ROWS_AT_ONCE)
    fine_terms = np.vstack([tile.errors[:fine_features], tile.variances[:fine_features]]).T.copy()
    fine = np.zeros((count, (size + 1) * PARTS, 2 * fine_features))
    room = np.empty(height, np.uint16), np.empty(height, np.uint16), np.empty(size + 2, np.int64)
    grouped = (
        np.empty((count, height), np.uint16),
        np.empty((count, height), np.float32),
        np.empty((count, size + 2), np.int64),
    )
    weights = tile.weights[: n * bool(np.ptp(tile.weights) or tile.weights[0] != 1)]
    for start in range(0, n, height):
        _group_rows(block, start, prepared, fine_terms, room, grouped, fine)
        _add_runs(tile.panels, start, grouped, sums)
        _add_moments(weights[start:], grouped, moments)
    by_bin = sums.transpose(1, 2, 0, 3).astype(np.float64, order="C").reshape(count, size + 2, -1)
    # The rows at the centre have what the others leave of the totals.
    columns, centres = np.arange(count), bins.centres
    home = (prepared[0][:, 1:] < centres[:, None]).sum(axis=1)
    centred = n - moments[..., 0].sum(axis=1)
    by_bin[columns, home] += tile.totals - by_bin[:, :-1].sum(axis=1)
    moments[columns, home, 0] += centred
    within = np.clip((centres - bins.edges[columns, home]) * prepared[2][columns, home], 0, PARTS - 1)
    fine[columns, home * PARTS + within.astype(np.intp)] += fine_terms.sum(
        axis=0, dtype=np.float64
    ) - fine.sum(axis=1)
    by_bin[:, size] = by_bin[:, size + 1]
    return by_bin[:, : size + 1], moments[:, :size], fine[:, : size * PARTS], centred
