"""Features of ranks, and a basis for the smooth functions of a conditioning set Z."""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.special import ndtri

from distcde.kernels.kinds import Floats, Kind
from distcde.kernels.ranks import mid_ranks

# The basis stays well below n columns, and small enough for any worker.
_ROWS_PER_TERM, _MOST_TERMS = 4, 200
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
    levels, first, counts = np.unique(values, return_index=True, return_counts=True)
    common = np.lexsort((first, -counts))[: min(most, len(levels) - 1)]
    shares = counts[common, None] / len(values)
    return ((values == levels[common, None]) - shares) / np.sqrt(shares * (1 - shares))


class Profile:
    """One column of Z, as functions of it in order of falling smoothness."""

    def __init__(self, values: Floats, kind: int, most: int) -> None:
        self.ranks = mid_ranks(values[None])[0]
        self.levels = len(np.unique(values))
        self.unordered = kind == Kind.UNORDERED and self.levels > 2
        if self.unordered:
            self.functions = indicators(values, _MOST_TERMS // 2)
        else:
            self.functions = waves(self.ranks, min(most, self.levels - 1))

    def main_terms(self, count: int) -> list[Floats]:
        if self.unordered:
            return list(self.functions)
        if self.levels <= max(count + 1, min(np.sqrt(len(self.ranks)) / 2, 30)):
            return [trend(self.ranks), *indicators(self.ranks, self.levels)[1:]][: self.levels - 1]
        # Waves of ranks are flat at both ends, where a column's few extreme values need terms of their own.
        score = ndtri(self.ranks)
        knots = [knot for knot in _TAIL_KNOTS if np.count_nonzero(np.abs(score) > knot) >= _FEWEST_IN_TAILS]
        tails = [np.maximum(side * score - knot, 0) for knot in knots for side in (1, -1)]
        return [score, *self.functions[:count], *tails]


def holds_every_level(level_counts: Sequence[int], n: int) -> bool:
    """Whether the basis has room to condition on unordered columns with these numbers of levels."""
    terms = [count - 1 for count in level_counts]
    return max(terms, default=0) <= _MOST_TERMS // 2 and sum(terms) < min(n // _ROWS_PER_TERM, _MOST_TERMS)


def orthonormal(terms: Floats, against: Floats | None = None) -> Floats:
    """Orthonormal rows that span `terms` (k, n), less the span of the orthonormal rows `against`."""
    terms = terms / np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), 1e-300)
    if against is not None:
        terms = residuals(terms, against)
    gram = terms @ terms.T
    if gram.diagonal().max() <= _DEPENDENT:
        return terms[:0]
    factor, pivots, rank, _ = dpstrf(gram, tol=_DEPENDENT, lower=1)
    inverse = solve_triangular(factor[:rank, :rank], np.eye(rank), lower=True, check_finite=False)
    return inverse @ terms[pivots[:rank] - 1]


def residuals(rows: Floats, basis: Floats) -> Floats:
    return rows - (rows @ basis.T) @ basis


def _terms(profiles: Sequence[Profile], n: int) -> Iterator[Floats]:
    """Main effects and products of pairs, the smoothest first, so that a cut loses only the finest."""
    mains = [profile.main_terms(round(n**0.27)) for profile in profiles]
    yield np.ones(n)
    # A factor has no smooth part to fall back on, so all its levels come first.
    yield from (term for terms, each in zip(mains, profiles, strict=True) if each.unordered for term in terms)
    mains = [[] if each.unordered else terms for terms, each in zip(mains, profiles, strict=True)]
    smooth = [
        each.functions if each.unordered else [trend(each.ranks), *each.functions[1:]] for each in profiles
    ]
    highest_pair = 1 if n < 400 else 2 if n < 1500 else 3 if n < 6000 else 4
    for degree in range(max(map(len, mains), default=0) + 2 * highest_pair + 1):
        yield from (terms[degree] for terms in mains if degree < len(terms))
        total = (degree - 3) // 2
        if degree % 2 and 0 <= total < highest_pair:
            for first, second in combinations([each for each in smooth if len(each)], 2):
                splits = (k for k in range(total + 1) if k < len(first) and total - k < len(second))
                yield from (first[k] * second[total - k] for k in splits)


def conditioning_basis(profiles: Sequence[Profile], response: Floats) -> Floats:
    """Orthonormal rows for functions of Z. They include hats in the fitted `response`, a score of y.

    Without the hats, a response that is nearly a function of Z leaves a pattern that any column related
    to Z would seem to explain.
    """
    n = len(response)
    hats = min(round(n ** (1 / 3)), 25) if profiles else 0
    basis = orthonormal(
        np.array(list(islice(_terms(profiles, n), max(2, min(n // _ROWS_PER_TERM, _MOST_TERMS)))))
    )
    if hats < 3 or len(basis) < 3:
        return basis
    # Rounding keeps rows with equal Z tied, whatever order their sums were taken in.
    place = (hats - 1) * mid_ranks(((basis @ response) @ basis).round(9)[None])[0]
    tents = np.maximum(0, 1 - np.abs(place - np.arange(hats)[:, None]))
    return np.vstack([basis, orthonormal(tents, basis)])
