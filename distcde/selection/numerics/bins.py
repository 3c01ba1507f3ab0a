"""Candidates cut into a few bins, and each of those into fine bins. A gap is in no bin."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from distcde.kernels import simd
from distcde.kernels.jit import compilable, helper, loop
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.ranks import small_whole_numbers
from distcde.kernels.simd import WIDE_LANES

# With so many bins a trend loses under 1% of its variance, and one vector comparison finds a value's bin.
BINS = 32
# The fine bins of equal width in each bin, which resolve a wave as fast as sin(12x).
PARTS = 16
# The bins are narrower in the tails, where normal scores change fastest.
_CUT_RANKS = ndtr(np.linspace(-2.4, 2.4, BINS - 1))


@helper
def _list_distinct(ascending: Floats, edges: Floats) -> bool:
    """Give each value a bin of its own. False if there are too many."""
    count = 1
    edges[1] = ascending[0]
    for value in ascending:
        if value != edges[count]:
            count += 1
            if count == len(edges):
                return False
            edges[count] = value
    return True


@loop
def _find_edges(ascending: Floats, ranks: Floats, edges: Floats) -> bool:
    """Fill in the least value, then the largest of each bin. True if every value has a bin of its own."""
    edges[0] = ascending[0]
    if _list_distinct(ascending, edges):
        return True
    count = 0
    in_heap = False
    for rank in ranks:
        place = int(rank * len(ascending))
        value = ascending[place]
        if not count or value != edges[count]:
            count += 1
            edges[count] = value
            in_heap = False
        elif not in_heap:
            # A value that spans two quantiles gets a bin of its own, by one more edge just under it.
            in_heap = True
            while place and ascending[place] == value:
                place -= 1
            under = ascending[place]
            if under < value and (count == 1 or under > edges[count - 1]):
                edges[count] = under
                count += 1
                edges[count] = value
    for at in range(count + 1, len(edges)):
        edges[at] = np.inf
    if ascending[-1] > edges[count]:
        edges[count + 1] = ascending[-1]
    return False


@loop
def _modes(samples: Floats, modes: Floats) -> None:
    """The commonest value of each sorted sample, or its median if none recurs. Gaps are sorted last."""
    for column in range(len(samples)):
        values = samples[column]
        present = 0
        for value in values:
            present += value == value
        if present:
            modes[column] = values[present // 2]
        run = longest = 1
        for place in range(1, present):
            run = run + 1 if values[place] == values[place - 1] else 1
            if run > longest:
                longest = run
                modes[column] = values[place]


def _evenly_spaced(n: int) -> Ints:
    """As many places among `n` as there are bins, which show any heap that would fill two of them."""
    return np.arange(BINS) * n // BINS


def _sorted_without_gaps(values: Floats) -> Floats:
    ascending = np.sort(values)
    return ascending[: np.searchsorted(ascending, np.nan)] if np.isnan(ascending[-1]) else ascending


class BinLookup(NamedTuple):
    """`Bins` as compiled loops read them.

    Attributes
    ----------
    edges : (columns, bins + 1) with infinity for the last bin's upper edge, so that any value has a bin
    rates : (columns, bins) fine bins for each unit of value; 0 where a bin holds one value
    scales : the reciprocals of `Bins.units`
    """

    edges: Floats
    counts: Ints
    rates: Floats
    centres: Floats
    scales: Floats


class Bins(NamedTuple):
    """The bins of some columns.

    Attributes
    ----------
    edges : (columns, bins + 1) the least value and the largest of each bin, padded with infinity
    counts : the number of bins of each column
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
        columns, n = block.shape
        exact = np.ones(columns, dtype=bool)
        edges = np.full((columns, most + 1), np.inf)

        # Columns of small whole numbers, such as genotypes, need no sort.
        occurs = small_whole_numbers(block)
        edges[:, 1 : BINS + 1] = np.sort(np.where(occurs, np.arange(BINS), np.inf), axis=1)
        edges[:, 0] = edges[:, 1]
        samples = np.sort(block[:, _evenly_spaced(n)], axis=1).astype(np.float64)
        for column in np.flatnonzero(~occurs.any(axis=1)).tolist():
            ascending = _sorted_without_gaps(block[column])
            if len(ascending):
                exact[column] = _find_edges(ascending, _CUT_RANKS, edges[column])
                samples[column] = ascending[_evenly_spaced(len(ascending))]
            else:
                edges[column, :2] = 0

        counts = np.isfinite(edges[:, 1:]).sum(axis=1)
        centres = edges[:, 0].copy()
        _modes(samples, centres)
        half_ranges = edges[np.arange(columns), counts] / 2 - edges[:, 0] / 2
        units = np.where(half_ranges > 0, half_ranges, 1.0)
        return cls(edges, counts, exact, centres, units, complete=np.full(columns, True))

    @property
    def size(self) -> int:
        """The most bins that any of the columns has."""
        return int(self.counts.max())

    def standard_values(self, columns: Ints) -> Floats:
        """(columns, bins) the largest value of each bin, as (value − centre)/unit; 0 past a column's last."""
        values = (self.edges[columns, 1 : self.size + 1] - self.centres[columns, None]) / self.units[
            columns, None
        ]
        return np.where(np.isfinite(values), values, 0)

    def fine_bins_of_centres(self) -> Ints:
        lookup = self.lookup()
        columns = np.arange(len(self.centres))
        bins = (lookup.edges[:, 1:] < self.centres[:, None]).sum(axis=1)
        within = (self.centres - lookup.edges[columns, bins]) * lookup.rates[columns, bins]
        return bins * PARTS + np.clip(within, 0, PARTS - 1).astype(np.intp)

    def lookup(self) -> BinLookup:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            rates = np.nan_to_num(PARTS / np.diff(self.edges), posinf=0.0)
        rates[self.exact] = 0
        edges = np.where(np.arange(self.edges.shape[1]) < self.counts[:, None], self.edges, np.inf)
        return BinLookup(
            edges, compilable(self.counts, np.int64), rates, compilable(self.centres), 1 / self.units
        )


@helper
def fine_bin(value: float, edges: Floats, count: int, rates: Floats) -> int:
    """bin·PARTS + the part of that bin, from one column of a `BinLookup`."""
    at = simd.count_under(edges, 1, value)
    for start in range(1 + WIDE_LANES, count, WIDE_LANES):
        at += simd.count_under(edges, start, value)
    within = (value - edges[np.uintp(at)]) * rates[np.uintp(at)]
    return at * PARTS + np.intp(min(max(within, 0.0), PARTS - 1.0))
