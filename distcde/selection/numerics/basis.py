"""Features of ranks, and a series basis for the smooth functions of a conditioning set Z."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import combinations, islice
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from distcde.kernels.jit import compilable, summing
from distcde.kernels.kinds import Floats, Kind
from distcde.kernels.limits import ROUNDING
from distcde.kernels.ranks import commonest, ranks_of
from distcde.kernels.row_design import RowDesign
from distcde.kernels.sorting import sort_orders

# A fit has at most one term for so many observations, which leaves it most of its degrees of freedom.
ROWS_PER_TERM = 4
# A term that is zero in most rows, as a level's or a tail's is, needs so many. Fewer would cost power.
_ROWS_PER_LOCAL_TERM = 12
# The time for each candidate grows with the terms, and so does a tile's memory.
MOST_TERMS = 176
# Levels or fast waves of one column, so that the other columns keep some room.
MOST_TERMS_PER_COLUMN = 100
# Normal scores past which a column gets a slope of its own. Each has about a quarter of the last one's rows.
_TAIL_KNOTS = (1.6, 2.2, 2.8)
# The quantiles that a `RankScale` keeps. They are closer in the tails, where normal scores change fastest.
_KEPT_RANKS = ndtr(np.linspace(-4.5, 4.5, 1024))


def trend(ranks: Floats) -> Floats:
    """Normal scores with short tails, scaled to a variance near one. Little is lost on normal data."""
    return ndtri(0.02 + 0.96 * ranks) / 0.88


def waves(ranks: Floats, count: int) -> Floats:
    """√2·cos(πku) of the ranks u, for k = 1 to `count`, along a new first axis. By Chebyshev's recurrence."""
    out = np.empty((count + 1, *ranks.shape))
    out[0] = np.sqrt(2)
    if count:
        twice_cosine = 2 * np.cos(np.pi * ranks)
        out[1] = twice_cosine / np.sqrt(2)
    for k in range(2, count + 1):
        out[k] = twice_cosine * out[k - 1] - out[k - 2]
    return out[1:]


def _standardised_indicators(values: Floats, levels: Floats, shares: Floats) -> Floats:
    """(1{x = level} − p) / √(p(1 − p)), as (levels, n)."""
    p = shares[:, None]
    return ((values == levels[:, None]) - p) / np.sqrt(p * (1 - p))


def indicators(values: Floats, most: int) -> Floats:
    """Standardised indicators (levels, n) of the commonest levels. At least one level is left out."""
    levels, counts = commonest(values)
    kept = min(most, len(levels) - 1)
    return _standardised_indicators(values, levels[:kept], counts[:kept] / len(values))


def modifier_waves(rows: float) -> int:
    """In how many waves of a column of Z an effect may vary."""
    return min(round(2 * rows**0.3), 16)


def effective_rows(values: Floats, design: RowDesign) -> float:
    """n over the design effect: how many independent rows would give the mean of `values` as precisely."""
    n = len(values)
    weights = design.case_weights(n)
    centred = values - np.average(values, weights=weights)
    if design.plain or not centred.any():
        return n
    unit_totals = design.sums((weights * centred)[None])
    design_effect = np.sum(unit_totals**2) / np.sum(weights * centred**2)
    return max(n / max(design_effect, 1), design.effective_units(n))


class RankScale(NamedTuple):
    """The empirical mid-distribution function of some rows, which gives ranks in (0, 1) to any others."""

    values: Floats
    ranks: Floats

    @classmethod
    def of(cls, values: Floats) -> tuple[Self, Floats, int]:
        """The scale, the rows' own ranks and the number of distinct values."""
        order = sort_orders(values[None])
        ranks = ranks_of(order)[0]
        places = np.flatnonzero(order[0] >= 0)  # One for each run of ties.
        levels = len(places)
        if levels > len(_KEPT_RANKS):
            places = places[np.unique(np.searchsorted(places, _KEPT_RANKS * (len(values) - 1)))]
        rows = order[0, places]
        return cls(values[rows], ranks[rows]), ranks, levels

    def __call__(self, values: Floats) -> Floats:
        return np.interp(values, self.values, self.ranks)


class Profile:
    """The series expansion of one column of Z: functions of it, the smoothest first.

    Attributes
    ----------
    levels : the number of distinct values
    effective_rows : sets the number of terms. A column that is constant in clusters must not get one for each
    """

    def __init__(self, values: Floats, kind: int, design: RowDesign) -> None:
        self.values = values
        self._mean = values.mean()
        self._scale, self.ranks, self.levels = RankScale.of(values)
        self.effective_rows = effective_rows(self.ranks, design)
        self.unordered = kind == Kind.UNORDERED and self.levels > 2

        self._common_levels: Floats = np.empty(0)
        self._level_shares: Floats = np.empty(0)
        if self.unordered or self.levels <= len(_KEPT_RANKS):
            levels, counts = commonest(values)
            self._common_levels = levels[:-1]
            self._level_shares = counts[:-1] / len(values)
        self._knots = [
            knot for knot in _TAIL_KNOTS if self._rows_in_a_tail(knot) >= _ROWS_PER_LOCAL_TERM - ROUNDING
        ]

    def _rows_in_a_tail(self, knot: float) -> float:
        in_either = np.abs(self.ranks - 0.5) > ndtr(knot) - 0.5
        return self.effective_rows * in_either.mean() / 2

    def on(self, values: Floats) -> Self:
        """The same functions, evaluated on other rows."""
        other = copy(self)
        for cached in ("functions", "interaction_terms", "main_terms"):
            vars(other).pop(cached, None)
        other.values = values
        other.ranks = self._scale(values)
        return other

    def indicators(self, most: int) -> Floats:
        """Standardised indicators (levels, n) of the commonest levels."""
        return _standardised_indicators(self.values, self._common_levels[:most], self._level_shares[:most])

    @property
    def _main_waves(self) -> int:
        return round(self.effective_rows**0.27)

    @cached_property
    def functions(self) -> Floats:
        """A factor's indicators, or a number's waves."""
        if self.unordered:
            return self.indicators(MOST_TERMS_PER_COLUMN)
        wanted = max(modifier_waves(self.effective_rows), self._main_waves)
        return waves(self.ranks, min(wanted, self.levels - 1))

    @cached_property
    def interaction_terms(self) -> list[Floats]:
        """Those that are multiplied by another column's."""
        return list(self.functions) if self.unordered else [trend(self.ranks), *self.functions[1:]]

    @cached_property
    def main_terms(self) -> list[Floats]:
        """A number comes first as it is, so that whatever least squares would adjust for is adjusted for."""
        if self.unordered:
            return list(self.functions)
        line = self.values - self._mean
        if self.levels <= max(self._main_waves + 1, min(np.sqrt(self.effective_rows) / 2, 30)):
            return [line, *self.indicators(self.levels)[1:]]

        normal_score = ndtri(self.ranks)
        terms = [line, normal_score, *self.functions[: self._main_waves]]
        # Waves of ranks are flat at both ends, where a column's few extreme values need terms of their own.
        terms += [np.maximum(sign * normal_score - knot, 0) for knot in self._knots for sign in (1, -1)]
        # A number may be a code, such as a batch's, for which no smooth function will do.
        if self.levels <= min(self.effective_rows / _ROWS_PER_LOCAL_TERM, MOST_TERMS_PER_COLUMN / 2):
            terms += list(self.indicators(self.levels))
        return terms


def _room(n: int) -> int:
    return min(n // ROWS_PER_TERM, MOST_TERMS)


def holds_every_level(level_counts: Sequence[int], n: int) -> bool:
    """Whether the basis has room to condition on unordered columns with these numbers of levels."""
    terms = [count - 1 for count in level_counts]
    return max(terms, default=0) <= MOST_TERMS_PER_COLUMN and sum(terms) < _room(n)


def orthonormal(terms: Floats) -> Floats:
    """Orthonormal rows that span `terms` (k, n)."""
    return orthonormalising(terms @ terms.T) @ terms


def residuals(rows: Floats, basis: Floats) -> Floats:
    """`rows` less their projection on an orthonormal `basis`."""
    return rows - (rows @ basis.T) @ basis


@summing
def _invert_cholesky(grams: Floats, least: float, longest: float, factors: Floats, inverses: Floats) -> None:
    for at in range(len(grams)):
        gram, factor, inverse = grams[at], factors[at], inverses[at]
        for row in range(len(gram)):
            for column in range(row + 1):
                remainder = gram[row, column]
                for earlier in range(column):
                    remainder -= factor[row, earlier] * factor[column, earlier]
                if column < row:
                    factor[row, column] = remainder * inverse[column, column]
                elif remainder > least:
                    inverse[row, row] = 1 / np.sqrt(remainder)
            for earlier in range(row):
                step = factor[row, earlier] * inverse[row, row]
                for column in range(earlier + 1):
                    inverse[row, column] -= step * inverse[earlier, column]
            squared_length = 0.0
            for column in range(row + 1):
                squared_length += inverse[row, column] ** 2
            if squared_length > longest:
                for column in range(row + 1):
                    inverse[row, column] = 0


def gram_schmidt(grams: Floats, least: float, longest: float = np.inf) -> Floats:
    """L⁻¹ for each Gram matrix LLᵀ (any, k, k). Its rows make the k terms orthonormal, in their order.

    A term gets a row of zeros if its residual on the earlier ones has a squared length under `least`. So does
    one whose row would have a squared length past `longest`, which is what rounding errors are multiplied by.
    """
    factors, inverses = np.zeros((2, *grams.shape))
    _invert_cholesky(compilable(grams), least, longest, factors, inverses)
    return inverses


def orthonormalising(gram: Floats) -> Floats:
    """`gram_schmidt` for terms of any length, without the rows of zeros."""
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    correlations = gram / lengths / lengths[:, None]
    (rows,) = gram_schmidt(correlations[None], ROUNDING, 1 / ROUNDING)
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
        """The rank."""
        return len(self.transform)

    def extended(self, terms: Floats) -> "Basis":
        larger = Basis(np.vstack([self.terms, terms]), self.weights)
        if "gram" in vars(self):  # Only the new rows need computing.
            new_rows = self.weighted(terms) @ larger.terms.T
            larger.gram = np.block([[self.gram, new_rows[:, : len(self.terms)].T], [new_rows]])
        return larger

    def weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    @property
    def case_weights(self) -> Floats:
        return self.weighted(np.ones(self.terms.shape[1]))

    def coefficients(self, values: Floats) -> Floats:
        return self.weighted(values) @ self.terms.T @ self.transform.T @ self.transform

    def fitted(self, values: Floats) -> Floats:
        return self.coefficients(values) @ self.terms

    def left(self, values: Floats) -> Floats:
        """The residuals."""
        return values - self.fitted(values)


def _products(profiles: Sequence[Profile], degree: int) -> Iterator[Floats]:
    """For each pair of columns, their j-th and k-th interaction terms multiplied, with j + k = `degree`."""
    for first, second in combinations([each.interaction_terms for each in profiles], 2):
        for j in range(degree + 1):
            if j < len(first) and degree - j < len(second):
                yield first[j] * second[degree - j]


def _terms(profiles: Sequence[Profile], n: int) -> Iterator[Floats]:
    """Main effects and products of pairs, the smoothest first, so that a cut loses only the finest."""
    numbers = [each.main_terms for each in profiles if not each.unordered]
    yield np.ones(n)
    # Numbers as they are come first, then all levels of a factor, which has no smooth part to fall back on.
    yield from (terms[0] for terms in numbers)
    yield from (term for each in profiles if each.unordered for term in each.main_terms)

    rows = min((each.effective_rows for each in profiles), default=n)
    product_degrees = 1 + sum(rows >= enough for enough in (400, 1500, 6000))
    # Products of degree 0, 1, 2, … follow the main terms of order 3, 5, 7, …
    products_after = {2 * degree + 3: degree for degree in range(product_degrees)}
    for order in range(1, max([*map(len, numbers), *products_after]) + 1):
        yield from (terms[order] for terms in numbers if order < len(terms))
        if order in products_after:
            yield from _products(profiles, products_after[order])


def smooth_basis(profiles: Sequence[Profile], n: int, fitted_rows: int, weights: Floats | None) -> Basis:
    """The basis on `n` rows, with as many terms as a fit on `fitted_rows` can bear."""
    room = _room(fitted_rows)
    # Whatever the room, it holds what least squares would, or a column that was given might be left out.
    levels = sum(len(each.functions) for each in profiles if each.unordered)
    linear = 1 + sum(not each.unordered for each in profiles) + min(levels, room)
    most = max(room, min(linear, fitted_rows - 2))
    return Basis(np.array(list(islice(_terms(profiles, n), most))), weights)
