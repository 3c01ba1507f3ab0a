"""A rough test among a shortlist: does a column add to an additive model of the response's location?

One matrix of inner products answers for any columns given any others, so a test costs nothing per row. It
sees no interaction and assumes equal variances, and so only saves steps: the full test has the last word.
"""

from collections.abc import Sequence

import numpy as np

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import mid_ranks
from distcde.selection.numerics.basis import Profile, indicators, trend
from distcde.selection.numerics.candidate_features import rank_table
from distcde.selection.numerics.probes import FLAT, Target
from distcde.selection.numerics.tails import combine, log_chi_square_tail

_MOST_LEVELS, _MOST_LABELS = 31, 8
# Of the significance level: for the trend alone, and for all of a column's terms.
_SHARES = np.array([0.7, 0.3])


def _whitener(gram: Floats, least: float) -> Floats:
    """Rows that make the terms orthonormal, without those of which nothing is left."""
    sizes, axes = np.linalg.eigh(gram)
    return (axes[:, sizes > least] / np.sqrt(sizes[sizes > least])).T


def _terms(column: Profile) -> list[Floats]:
    if column.unordered:
        return list(column.functions[:_MOST_LEVELS])
    places = np.rint(2 * len(column.ranks) * column.ranks).astype(np.intp)
    return list(rank_table(len(places))[: max(column.levels - 1, 1)].take(places, axis=1))


class AdditiveTest:
    def __init__(self, target: Target, fixed: Sequence[Profile], shortlist: Sequence[Profile]) -> None:
        y, self._n = target.y, len(target.y)
        response = (
            indicators(y, _MOST_LABELS) if target.y_kind == Kind.UNORDERED else trend(mid_ranks(y[None]))
        )
        always = [np.ones(len(y)), *(term for each in fixed for term in each.main_terms)]
        own = [*map(_terms, shortlist)]
        groups = [list(response), always, *own]
        terms = np.array([term for group in groups for term in group])
        self._gram = terms @ terms.T
        self._y, self._always, *self._own = np.split(
            np.arange(len(terms)), np.cumsum([*map(len, groups)])[:-1]
        )

    def log_p(self, columns: Sequence[int], given: Sequence[int]) -> Floats:
        """Both are places in the shortlist."""
        held: Ints = np.concatenate([self._always, *(self._own[at] for at in given)])
        least = FLAT * self._n
        fitted = _whitener(self._gram[np.ix_(held, held)], least) @ self._gram[held]
        left = self._gram - fitted.T @ fitted
        with_response = _whitener(left[np.ix_(self._y, self._y)], least) @ left[self._y]
        statistics, counts = np.zeros((2, 2, len(columns)))
        for place, column in enumerate(columns):
            for probe, terms in enumerate((self._own[column][:1], self._own[column])):
                correlations = _whitener(left[np.ix_(terms, terms)], least) @ with_response[:, terms].T
                statistics[probe, place] = (self._n - len(fitted)) * np.sum(correlations**2)
                counts[probe, place] = correlations.size
        degrees = 1.0 * (np.arange(counts.max(initial=1)) < counts[..., None])
        return combine(np.array([*map(log_chi_square_tail, statistics, degrees)]), _SHARES)
