"""Candidates cut into a few bins, and each of those into fine ones. A gap is in no bin."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from distcde.kernels import simd
from distcde.kernels.jit import compilable, helper, loop
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.ranks import small_whole_numbers
from distcde.kernels.simd import WIDE_LANES

BINS, PARTS = 32, 16
# Narrower in the tails, so that a trend loses under 1% of its variance.
_CUT_RANKS = ndtr(np.linspace(-2.4, 2.4, BINS - 1))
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

    def parts_of_centres(self) -> Ints:
        """The fine bin of each."""
        searched, _, rates, centres, _ = self.for_kernels()
        columns, bins = np.arange(len(centres)), (searched[:, 1:] < centres[:, None]).sum(axis=1)
        within = np.clip((centres - searched[columns, bins]) * rates[columns, bins], 0, PARTS - 1)
        return bins * PARTS + within.astype(np.intp)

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
