"""Features of ranks, and a basis for the smooth functions of a conditioning set Z."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import combinations, islice
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from distcde.kernels.jit import compilable, summing
from distcde.kernels.kinds import Floats, Kind
from distcde.kernels.ranks import commonest, ranks_of
from distcde.kernels.row_design import RowDesign
from distcde.kernels.sorting import sort_orders

# The basis stays well below n columns, and small enough for any worker.
_ROWS_PER_TERM, _MOST_TERMS = 4, 176
_MOST_LEVELS, _ROWS_PER_LEVEL = 100, 12
_DEPENDENT = 1e-9
_TAIL_KNOTS, _FEWEST_IN_TAILS = (1.6, 2.2, 2.8), 24
# Closer together in the tails, where normal scores change fastest.
_KEPT_RANKS = ndtr(np.linspace(-4.5, 4.5, 1024))


def trend(ranks: Floats) -> Floats:
    """Normal scores with short tails: nearly as sharp on normal data, and bounded."""
    return ndtri(0.02 + 0.96 * ranks) / 0.88


def waves(ranks: Floats, count: int) -> Floats:
    """√2·cos(πku) for k = 1 to `count`, along a new first axis, by Chebyshev's recurrence."""
    out = np.empty((count + 1, *ranks.shape))
    out[0] = np.sqrt(2)
    if count:
        twice = 2 * np.cos(np.pi * ranks)
        out[1] = twice / np.sqrt(2)
    for k in range(2, count + 1):
        out[k] = twice * out[k - 1] - out[k - 2]
    return out[1:]


def indicators(values: Floats, most: int) -> Floats:
    """Standardised marks (levels, n) of the commonest levels, leaving at least one level unmarked."""
    levels, counts = commonest(values)
    common = slice(min(most, len(levels) - 1))
    shares = counts[common, None] / len(values)
    return ((values == levels[common, None]) - shares) / np.sqrt(shares * (1 - shares))


def finest_wave(size: float) -> int:
    return min(round(2 * size**0.3), 16)


def effective_rows(values: Floats, design: RowDesign) -> float:
    """How many independent rows would give the mean of `values` as precisely."""
    n, weights = len(values), design.case_weights(len(values))
    centred = values - np.average(values, weights=weights)
    if design.plain or not centred.any():
        return n
    inflation = np.sum(design.sums((weights * centred)[None]) ** 2) / np.sum(weights * centred**2)
    return max(n / max(inflation, 1), design.effective_units(n))


class RankScale(NamedTuple):
    """The mid-ranks of some rows as a function of their values, which other rows can then be put on."""

    values: Floats
    ranks: Floats

    @classmethod
    def of(cls, values: Floats) -> tuple[Self, Floats, int]:
        """The scale, the rows' own ranks and the number of distinct values."""
        order = sort_orders(values[None])
        ranks, places = ranks_of(order)[0], np.flatnonzero(order[0] >= 0)
        levels = len(places)
        if levels > len(_KEPT_RANKS):
            places = places[np.unique(np.searchsorted(places, _KEPT_RANKS * (len(values) - 1)))]
        return cls(values[order[0, places]], ranks[order[0, places]]), ranks, levels

    def __call__(self, values: Floats) -> Floats:
        return np.interp(values, self.values, self.ranks)


class Profile:
    """One column of Z, as functions of it in order of falling smoothness.

    Attributes
    ----------
    size : the rows that it is worth. One that is constant within clusters must not get a term for each
    """

    def __init__(self, values: Floats, kind: int, design: RowDesign) -> None:
        self._scale, self.ranks, self.levels = RankScale.of(values)
        self.values, self._centre = values, values.mean()
        self.size = effective_rows(self.ranks, design)
        self.unordered = kind == Kind.UNORDERED and self.levels > 2
        self._common: tuple[Floats, Floats] = np.empty(0), np.empty(0)
        if self.unordered or self.levels <= len(_KEPT_RANKS):
            levels, counts = commonest(values)
            self._common = levels[:-1], counts[:-1] / len(values)
        in_tails = [np.mean(np.abs(self.ranks - 0.5) > ndtr(knot) - 0.5) for knot in _TAIL_KNOTS]
        self._knots = np.compress(self.size * np.array(in_tails) >= _FEWEST_IN_TAILS - 1e-9, _TAIL_KNOTS)

    def on(self, values: Floats) -> Self:
        """The same functions, on other rows."""
        other = copy(self)
        for name in ("functions", "smooth_terms", "main_terms"):
            vars(other).pop(name, None)
        other.values, other.ranks = values, self._scale(values)
        return other

    def marks(self, most: int) -> Floats:
        """As `indicators`."""
        levels, shares = (each[:most, None] for each in self._common)
        return ((self.values == levels) - shares) / np.sqrt(shares * (1 - shares))

    @cached_property
    def functions(self) -> Floats:
        if self.unordered:
            return self.marks(_MOST_LEVELS)
        return waves(self.ranks, min(max(finest_wave(self.size), round(self.size**0.27)), self.levels - 1))

    @cached_property
    def smooth_terms(self) -> list[Floats]:
        return list(self.functions) if self.unordered else [trend(self.ranks), *self.functions[1:]]

    @cached_property
    def main_terms(self) -> list[Floats]:
        """A number comes first as it is, so that whatever least squares would adjust for is adjusted for."""
        count, line = round(self.size**0.27), self.values - self._centre
        if self.unordered:
            return list(self.functions)
        if self.levels <= max(count + 1, min(np.sqrt(self.size) / 2, 30)):
            return [line, *self.marks(self.levels)[1:]]
        # Waves of ranks are flat at both ends, where a column's few extreme values need terms of their own.
        score = ndtri(self.ranks)
        tails = [np.maximum(side * score - knot, 0) for knot in self._knots for side in (1, -1)]
        # A number may be a code, such as a batch's, for which no smooth function will do.
        is_code = self.levels <= min(self.size / _ROWS_PER_LEVEL, _MOST_LEVELS / 2)
        return [line, score, *self.functions[:count], *tails, *self.marks(self.levels * is_code)]


def holds_every_level(level_counts: Sequence[int], n: int) -> bool:
    """Whether the basis has room to condition on unordered columns with these numbers of levels."""
    terms = [count - 1 for count in level_counts]
    return max(terms, default=0) <= _MOST_LEVELS and sum(terms) < min(n // _ROWS_PER_TERM, _MOST_TERMS)


def orthonormal(terms: Floats) -> Floats:
    """Orthonormal rows that span `terms` (k, n)."""
    return orthonormalising(terms @ terms.T) @ terms


def residuals(rows: Floats, basis: Floats) -> Floats:
    return rows - (rows @ basis.T) @ basis


@summing
def _factorise(grams: Floats, least: float, longest: float, factors: Floats, inverses: Floats) -> None:
    for at in range(len(grams)):
        gram, factor, inverse = grams[at], factors[at], inverses[at]
        for row in range(len(gram)):
            for column in range(row + 1):
                left = gram[row, column]
                for earlier in range(column):
                    left -= factor[row, earlier] * factor[column, earlier]
                if column < row:
                    factor[row, column] = left * inverse[column, column]
                elif left > least:
                    inverse[row, row] = 1 / np.sqrt(left)
            for earlier in range(row):
                step = factor[row, earlier] * inverse[row, row]
                for column in range(earlier + 1):
                    inverse[row, column] -= step * inverse[earlier, column]
            length = 0.0
            for column in range(row + 1):
                length += inverse[row, column] ** 2
            for column in range(row + 1 if length > longest else 0):
                inverse[row, column] = 0


def gram_schmidt(grams: Floats, least: float, longest: float = np.inf) -> Floats:
    """For inner products (any, k, k): rows that make the k terms orthonormal, each given those before it.

    A term of which those leave less than `least` gets a row of zeros. So does one whose row would have a
    squared length past `longest`, which is what rounding errors are multiplied by.
    """
    factors, inverses = np.zeros((2, *grams.shape))
    _factorise(compilable(grams), least, longest, factors, inverses)
    return inverses


def orthonormalising(gram: Floats) -> Floats:
    """`gram_schmidt` for terms of any length, without the rows of zeros."""
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    (rows,) = gram_schmidt((gram / lengths / lengths[:, None])[None], _DEPENDENT, 1 / _DEPENDENT)
    return rows[rows.diagonal() > 0] / lengths


class Basis:
    """Least squares on some terms (k, n), under the case weights if there are any."""

    def __init__(self, terms: Floats, weights: Floats | None) -> None:
        self.terms, self.weights = terms, weights

    @cached_property
    def gram(self) -> Floats:
        terms = self.terms if self.weights is None else self.terms * np.sqrt(self.weights)
        return terms @ terms.T

    @cached_property
    def transform(self) -> Floats:
        """From the terms to orthonormal functions, in the same order."""
        return orthonormalising(self.gram)

    def __len__(self) -> int:
        return len(self.transform)

    def extended(self, terms: Floats) -> "Basis":
        larger = Basis(np.vstack([self.terms, terms]), self.weights)
        if "gram" in vars(self):
            across = self.weighted(terms) @ larger.terms.T
            larger.gram = np.block([[self.gram, across[:, : len(self.terms)].T], [across]])
        return larger

    def weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def coefficients(self, values: Floats) -> Floats:
        return self.weighted(values) @ self.terms.T @ self.transform.T @ self.transform

    def fitted(self, values: Floats) -> Floats:
        return self.coefficients(values) @ self.terms

    def left(self, values: Floats) -> Floats:
        return values - self.fitted(values)


def _terms(profiles: Sequence[Profile], n: int) -> Iterator[Floats]:
    """Main effects and products of pairs, the smoothest first, so that a cut loses only the finest."""
    mains = [profile.main_terms for profile in profiles]
    yield np.ones(n)
    # Numbers as they are come first, then all levels of a factor, which has no smooth part to fall back on.
    yield from (terms[0] for terms, each in zip(mains, profiles, strict=True) if not each.unordered)
    yield from (term for terms, each in zip(mains, profiles, strict=True) if each.unordered for term in terms)
    mains = [[] if each.unordered else terms for terms, each in zip(mains, profiles, strict=True)]
    smooth = [each.smooth_terms for each in profiles]
    size = min((each.size for each in profiles), default=n)
    highest_pair = 1 if size < 400 else 2 if size < 1500 else 3 if size < 6000 else 4
    for degree in range(1, max(map(len, mains), default=0) + 2 * highest_pair + 1):
        yield from (terms[degree] for terms in mains if degree < len(terms))
        total = (degree - 3) // 2
        if degree % 2 and 0 <= total < highest_pair:
            for first, second in combinations([each for each in smooth if len(each)], 2):
                splits = (k for k in range(total + 1) if k < len(first) and total - k < len(second))
                yield from (first[k] * second[total - k] for k in splits)


def smooth_basis(profiles: Sequence[Profile], n: int, fitted_rows: int, weights: Floats | None) -> Basis:
    """On `n` rows, with as many terms as `fitted_rows` can bear."""
    room = min(fitted_rows // _ROWS_PER_TERM, _MOST_TERMS)
    # Whatever the room, it holds what least squares would, or a column that was given might be left out.
    levels = sum(len(each.functions) for each in profiles if each.unordered)
    linear = 1 + sum(not each.unordered for each in profiles) + min(levels, room)
    most = max(room, min(linear, fitted_rows - 2))
    return Basis(np.array(list(islice(_terms(profiles, n), most))), weights)
