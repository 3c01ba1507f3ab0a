"""Features of ranks, and a basis for the smooth functions of a conditioning set Z."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpstrf
from scipy.special import ndtri

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import commonest, mid_ranks, ranks_of, value_codes
from distcde.kernels.row_design import RowDesign
from distcde.kernels.sorting import sort_orders

# The basis stays well below n columns, and small enough for any worker.
_ROWS_PER_TERM, _MOST_TERMS = 4, 200
_FEWEST_FAST_WAVES, _MOST_FAST_WAVES, _MOST_WITH_WAVES, _UNEXPLAINED = 12, 96, 256, 0.1
_FEWEST_LEVELS = 5
_DEPENDENT = 1e-9
_TAIL_KNOTS, _FEWEST_IN_TAILS = (1.6, 2.2, 2.8), 24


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


class Profile:
    """One column of Z, as functions of it in order of falling smoothness.

    Attributes
    ----------
    size : the rows that it is worth. One that is constant within clusters must not get a term for each
    """

    def __init__(self, values: Floats, kind: int, design: RowDesign) -> None:
        self.ranks = ranks_of(order := sort_orders(values[None]))[0]
        self.levels = int(np.count_nonzero(order >= 0))
        self.size = effective_rows(self.ranks, design)
        self.unordered = kind == Kind.UNORDERED and self.levels > 2

    @cached_property
    def functions(self) -> Floats:
        if self.unordered:
            return indicators(self.ranks, _MOST_TERMS // 2)
        return waves(self.ranks, min(max(finest_wave(self.size), round(self.size**0.27)), self.levels - 1))

    @cached_property
    def level_codes(self) -> Ints:
        return value_codes(self.ranks)

    @cached_property
    def smooth_terms(self) -> list[Floats]:
        return list(self.functions) if self.unordered else [trend(self.ranks), *self.functions[1:]]

    @cached_property
    def main_terms(self) -> list[Floats]:
        count = round(self.size**0.27)
        if self.unordered:
            return list(self.functions)
        if self.levels <= max(count + 1, min(np.sqrt(self.size) / 2, 30)):
            return [trend(self.ranks), *indicators(self.ranks, self.levels)[1:]][: self.levels - 1]
        # Waves of ranks are flat at both ends, where a column's few extreme values need terms of their own.
        score = ndtri(self.ranks)
        knots = [
            knot
            for knot in _TAIL_KNOTS
            if self.size * np.mean(np.abs(score) > knot) >= _FEWEST_IN_TAILS - 1e-9
        ]
        tails = [np.maximum(side * score - knot, 0) for knot in knots for side in (1, -1)]
        return [score, *self.functions[:count], *tails]


def holds_every_level(level_counts: Sequence[int], n: int) -> bool:
    """Whether the basis has room to condition on unordered columns with these numbers of levels."""
    terms = [count - 1 for count in level_counts]
    return max(terms, default=0) <= _MOST_TERMS // 2 and sum(terms) < min(n // _ROWS_PER_TERM, _MOST_TERMS)


def orthonormal(terms: Floats, against: Floats | None = None) -> Floats:
    """Orthonormal rows that span `terms` (k, n), less the span of the orthonormal rows `against`."""
    lengths = np.maximum(np.sqrt(np.einsum("ij,ij->i", terms, terms)), 1e-300)
    if against is not None and len(against):
        terms = residuals(terms, against)
    gram = terms @ terms.T / lengths / lengths[:, None]
    if gram.diagonal().max() <= _DEPENDENT:
        return terms[:0]
    factor, pivots, rank, _ = dpstrf(gram, tol=_DEPENDENT, lower=1)
    kept = pivots[:rank] - 1
    inverse = solve_triangular(
        factor[:rank, :rank], np.diag(1 / lengths[kept]), lower=True, check_finite=False
    )
    # A triangular product, in place, takes half the work of a full one.
    return dtrmm(1.0, inverse, terms[kept].T, side=1, lower=1, trans_a=1, overwrite_b=1).T


def residuals(rows: Floats, basis: Floats) -> Floats:
    return rows - (rows @ basis.T) @ basis


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions (terms, n) that are orthonormal under the case weights, if there are any."""

    functions: Floats
    weights: Floats | None

    @classmethod
    def spanning(cls, terms: Floats, weights: Floats | None) -> "Basis":
        return cls(terms[:0], weights).extended(terms)

    def __len__(self) -> int:
        return len(self.functions)

    def extended(self, terms: Floats) -> "Basis":
        if self.weights is None:
            more = orthonormal(terms, self.functions)
        else:
            root = np.sqrt(self.weights)
            more = orthonormal(terms * root, self.functions * root) / root
        return Basis(np.vstack([self.functions, more]) if len(self) else more, self.weights)

    def weighted(self, values: Floats, rows: slice = slice(None)) -> Floats:
        return values if self.weights is None else values * self.weights[rows]

    def fitted(self, values: Floats) -> Floats:
        return (self.weighted(values) @ self.functions.T) @ self.functions

    def left(self, values: Floats) -> Floats:
        return values - self.fitted(values)

    def leverages(self) -> Floats:
        return self.weighted(np.einsum("ij,ij->j", self.functions, self.functions))


def _terms(profiles: Sequence[Profile], n: int) -> Iterator[Floats]:
    """Main effects and products of pairs, the smoothest first, so that a cut loses only the finest."""
    mains = [profile.main_terms for profile in profiles]
    yield np.ones(n)
    # A factor has no smooth part to fall back on, so all its levels come first.
    yield from (term for terms, each in zip(mains, profiles, strict=True) if each.unordered for term in terms)
    mains = [[] if each.unordered else terms for terms, each in zip(mains, profiles, strict=True)]
    smooth = [each.smooth_terms for each in profiles]
    size = min((each.size for each in profiles), default=n)
    highest_pair = 1 if size < 400 else 2 if size < 1500 else 3 if size < 6000 else 4
    for degree in range(max(map(len, mains), default=0) + 2 * highest_pair + 1):
        yield from (terms[degree] for terms in mains if degree < len(terms))
        total = (degree - 3) // 2
        if degree % 2 and 0 <= total < highest_pair:
            for first, second in combinations([each for each in smooth if len(each)], 2):
                splits = (k for k in range(total + 1) if k < len(first) and total - k < len(second))
                yield from (first[k] * second[total - k] for k in splits)


def conditioning_basis(profiles: Sequence[Profile], response: Floats, weights: Floats | None) -> Basis:
    """For functions of Z. They include hats in the fitted `response`, a score of y.

    Without the hats, a response that is nearly a function of Z leaves a pattern that any column related
    to Z would seem to explain.
    """
    n = len(response)
    hats = min(round(min(each.size for each in profiles) ** (1 / 3)), 25) if profiles else 0
    terms = islice(_terms(profiles, n), max(2, min(n // _ROWS_PER_TERM, _MOST_TERMS)))
    basis = Basis.spanning(np.array(list(terms)), weights)
    if hats < 3 or len(basis) < 3:
        return basis
    # Rounding keeps rows with equal Z tied, whatever order their sums were taken in.
    place = (hats - 1) * mid_ranks(basis.fitted(response).round(9)[None])[0]
    basis = basis.extended(np.maximum(0, 1 - np.abs(place - np.arange(hats)[:, None])))
    left = basis.left(response)
    for profile in profiles:
        if (finer := _with_fast_waves(basis, profile, left)) is not basis:
            basis, left = finer, finer.left(response)
    return basis


def _with_fast_waves(basis: Basis, profile: Profile, left: Floats) -> Basis:
    """Finer waves, or else the levels, of a column along which the residual `left` has a pattern."""
    room = int(min(profile.size // 8, profile.levels - 1, _MOST_FAST_WAVES, _MOST_WITH_WAVES - len(basis)))
    by_level = room == profile.levels - 1
    if profile.unordered or room < (_FEWEST_LEVELS if by_level else _FEWEST_FAST_WAVES):
        return basis
    bins = profile.level_codes if by_level else (profile.ranks * room).astype(np.intp)
    sums, sizes = (np.bincount(bins, basis.weighted(each)) for each in (left, np.ones(len(bins))))
    share = np.sum(sums**2 / np.maximum(sizes, 1e-300)) / np.maximum(basis.weighted(left) @ left, 1e-300)
    # In standard deviations of a χ². The levels of a code are few terms, and cost little if needless.
    margin, least = (1, _UNEXPLAINED / 20) if by_level else (5, _UNEXPLAINED)
    if share < least + (room + margin * np.sqrt(2 * room)) / profile.size:
        return basis
    return basis.extended(indicators(profile.ranks, room) if by_level else waves(profile.ranks, room))
