"""A search for the few steps, hinges and products that clearly add to a linear model.

It is that of multivariate adaptive regression splines, with steps among the factors. Kernels blur a step and
trees a slope, and both flatten out in the tails, where inverse propensities weigh most. A term does neither.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb, log
from typing import NamedTuple

import numpy as np

from distcde.kernels.jit import compilable
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import FEW, ROUNDING
from distcde.learners.stack.best_subset import best_subset
from distcde.learners.stack.spline_proposals import HINGE, STEP, STRAIGHT, BinnedPoints
from distcde.learners.stack.spline_terms import LINE, Factor, SplineTerms, Term

# Three columns and a treatment.
_MOST_FACTORS = 4
# So that a small sample gets few terms.
_ROWS_PER_TERM = 15
# A cut is chosen among about e² places that the data can tell apart, which costs this much in χ². So does the
# choice of shapes, once for a term.
_CUT_COST = 4.0
# A false term drives a probability to 0 or 1 in the tails, and with it an inverse weight to extremes. So it
# must be 15 times less likely than for a mean.
_ODDS_COST = 2 * log(15)
# Products of three lines are scored in full only while the products of two are at most so many.
_MOST_PAIRS = 160
# A rival with this share of a term's gain may still be the better, once the other terms adapt to it.
_NEARLY = 0.9
# In standard deviations. A row that is drawn in to here gains about what one term costs.
_OUTLYING = 5.0
# Beside the new parents, a round extends this many of the most promising old ones, and of the best products.
_RETRIED = 5


@dataclass(frozen=True)
class SplineEffort:
    """Each round tries `proposals` new factors on the terms so far. The search sees only the first `rows`."""

    rows: int
    rounds: int
    proposals: int
    terms: int


class _Fit(NamedTuple):
    """Least squares on the lines and the terms. `values` and `free` are these, before and after the lines."""

    terms: list[Term]
    values: Floats
    free: Floats
    influence: Floats
    leverage: Floats


def find_terms(
    points: Floats,
    y: Floats,
    weights: Floats,
    effort: SplineEffort,
    log_odds: bool = False,
    arms: bool = False,
) -> tuple[SplineTerms, Floats]:
    """The terms that minimise n·log(weighted squared error) + Σ cost, beside a line in each coordinate.

    A term's cost is twice the log of the number of its rivals, so that noise seldom pays it. Each round
    proposes terms from the residuals, and then adds, drops and swaps among those and the present ones. It
    sees each response drawn in to within five standard deviations of its left-out prediction, so that no
    term is made for an outlier. With `arms`, the last coordinate is a treatment. Rows come shuffled.

    With them come the sizes of their coefficients, in standard deviations of the noise.
    """
    rows = slice(effort.rows)
    search = _TermSearch(compilable(points[rows].T), y[rows], weights[rows], effort, log_odds, arms)
    fit, thorough = search.fit([]), True
    for _ in range(effort.rounds):
        search.learn_noise(fit)
        chosen = search.best(fit, [*search.proposals(fit, thorough)])
        if chosen == fit.terms and thorough:
            break
        thorough = chosen == fit.terms
        fit = fit if thorough else search.fit(chosen)
    fit = search.robust(fit)
    return SplineTerms.of(fit.terms), search.sizes(fit)


def _times(parent: Sequence[Factor], factor: Factor) -> Term:
    return tuple(sorted((*parent, factor)))


def _parents(term: Term) -> list[tuple[Factor, Term]]:
    """Each factor, and the product of the others."""
    return [(factor, term[:at] + term[at + 1 :]) for at, factor in enumerate(term)]


def _orthonormal(vectors: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(vectors @ vectors.T)
    kept = sizes > ROUNDING * sizes[-1]
    return (axes[:, kept] / np.sqrt(sizes[kept])).T @ vectors


class _TermSearch:
    """Every vector along the rows has been multiplied by the roots of their weights."""

    def __init__(
        self, points: Floats, y: Floats, weights: Floats, effort: SplineEffort, log_odds: bool, arms: bool
    ) -> None:
        self._points, self._grid, self._root = points, BinnedPoints.of(points), np.sqrt(weights)
        self._effort, self._log_odds = effort, log_odds
        self._treatment = len(points) - 1 if arms else None
        self._lines = _orthonormal(np.vstack([self._root, points * self._root]))
        bent = np.abs(points[np.array(self._grid.counts) > 2]) * self._root
        self._spreads = _orthonormal(np.vstack([self._lines, bent]))
        self._variances = np.ones(len(y))
        self._leverage = np.einsum("ij,ij->j", self._lines, self._lines)
        self._observed = self._y = self._free(y * self._root)
        # The largest gain that each parent offered when it was last tried.
        self._promise: dict[Term, float] = {}
        self._costs: dict[Term, float] = {}

    def _values(self, terms: Sequence[Term]) -> Floats:
        return SplineTerms.of(terms)(self._points, self._root)

    def _free(self, values: Floats) -> Floats:
        return values - (values @ self._lines.T) @ self._lines

    def _cost(self, term: Term) -> float:
        return self._costs.get(term) or self._costs.setdefault(term, self._cost_of(term))

    def _cost_of(self, term: Term) -> float:
        """Past the first, a factor costs half, since it mostly extends a term that is known to matter."""
        own = [each for each in term if each.coordinate != self._treatment]
        counts = [self._grid.counts[each.coordinate] for each in own if each.shape != LINE]
        cuts = sum(min(_CUT_COST, 2 * log(count - 1)) for count in counts)
        columns = log(max(len(self._points), FEW)) * (1 + max(len(own), 1))
        return (
            columns
            + cuts
            + _CUT_COST * (cuts > 0)
            + 2 * log(2) * (len(term) - len(own))
            + _ODDS_COST * self._log_odds
        )

    def fit(self, terms: list[Term]) -> _Fit:
        values = self._values(terms)
        free = self._free(values)
        influence = np.linalg.inv(free @ free.T) @ free
        return _Fit(terms, values, free, influence, self._leverage + np.einsum("ij,ij->j", influence, free))

    def _residuals(self, fit: _Fit) -> Floats:
        return self._y - (fit.influence @ self._y) @ fit.free

    def _left_out(self, fit: _Fit, y: Floats) -> Floats:
        return (y - (fit.influence @ y) @ fit.free) / np.maximum(1 - fit.leverage, ROUNDING)

    def learn_noise(self, fit: _Fit) -> None:
        """Draw in the outliers, and fit the size of the residuals by a line and a V in each coordinate."""
        errors = self._left_out(fit, self._observed)
        limit = _OUTLYING * np.sqrt(np.mean(np.square(errors * (1 - fit.leverage))))
        self._y = self._free(self._observed - (errors - errors.clip(-limit, limit)) * (1 - fit.leverage))
        sizes = np.abs(errors.clip(-limit, limit))
        centred = sizes - sizes.mean()
        slopes = self._spreads @ centred
        # James and Stein's shrinkage leaves even noise even.
        kept = max(1 - len(slopes) * centred.var() / max(float(slopes @ slopes), 1e-300), 0.0)
        variances = np.maximum(sizes.mean() + kept * slopes @ self._spreads, 1e-100) ** 2
        self._variances = variances / variances.mean()

    def _costs_of(self, terms: list[Term], free: Floats) -> Floats:
        """A term costs more by as much as its rows are noisier than most."""
        squares = np.square(free)
        noise = squares @ self._variances / (squares.sum(axis=1) + 1e-300)
        return np.maximum(noise, 1) * [*map(self._cost, terms)]

    def best(self, fit: _Fit, proposed: list[Term]) -> list[Term]:
        new = [each for each in dict.fromkeys(proposed) if each and each not in fit.terms]
        pool, n = fit.terms + new, len(self._y)
        values = self._values([*pool, ()])
        values[-1] = self._y
        sizes, free = np.einsum("ij,ij->i", values, values), self._free(values)
        products = free @ free.T
        spanned = np.diag(products) < 100 * ROUNDING * sizes
        products[spanned] = products[:, spanned] = 0
        inside = best_subset(
            products,
            self._costs_of(pool, free[:-1]),
            np.arange(len(pool)) < len(fit.terms),
            float(max(n - len(self._lines) - len(fit.terms), 1)),
            min(self._effort.terms, n // _ROWS_PER_TERM),
        )
        return [each for each, kept in zip(pool, inside, strict=True) if kept]

    def robust(self, fit: _Fit) -> _Fit:
        """Without terms that lean on the noisiest rows.

        A term's t² must reach its cost under the fitted variances, and half of that under the rougher HC3.
        """
        while fit.terms:
            self.learn_noise(fit)
            fitted = self._variances * np.mean(self._residuals(fit) ** 2)
            noise = np.square(fit.influence) @ np.c_[fitted, self._left_out(fit, self._y) ** 2 / 2]
            costs = noise.max(axis=1) * [*map(self._cost, fit.terms)]
            margins = (fit.influence @ self._y) ** 2 / (costs + 1e-300)
            if margins.min() > 1:
                break
            fit = self.fit([each for at, each in enumerate(fit.terms) if at != margins.argmin()])
        return fit

    def sizes(self, fit: _Fit) -> Floats:
        noise = np.max([np.mean(self._residuals(fit) ** 2), 1e-6 * np.mean(self._y**2), 1e-300])
        return np.abs(fit.influence @ self._y) / np.sqrt(noise)

    def proposals(self, fit: _Fit, thorough: bool) -> Iterator[Term]:
        residuals = self._residuals(fit)
        shorter = [*dict.fromkeys(parent for term in fit.terms for _, parent in _parents(term))]
        yield from shorter
        known = dict(zip(shorter, self._values(shorter), strict=True))
        for term, values, slope in zip(fit.terms, fit.values, fit.influence @ self._y, strict=True):
            yield from self._refitted(term, known, values, residuals + slope * values)
        parents = shorter + [each for each in fit.terms if len(each) < _MOST_FACTORS]
        polynomials = self._polynomials(residuals)
        yield from polynomials
        parents += [(factor,) for each in polynomials[:_RETRIED] for factor in each]
        yield from self._extended(parents, residuals, thorough)

    def _refitted(self, term: Term, known: dict[Term, Floats], own: Floats, left: Floats) -> Iterator[Term]:
        """The term with a factor in another shape or at another cut, to fit what the others have `left`."""
        for old, parent in _parents(term):
            if self._grid.counts[old.coordinate] == 2:
                yield from (_times(parent, new) for new in self._grid.factors(old.coordinate, STEP, 0))
                continue
            gains, places, present = self._grid.best_in(old.coordinate, known[parent], own, left)
            gains[HINGE] += gains[STRAIGHT]
            for kind in np.flatnonzero(gains > _NEARLY * present).tolist():
                for new in self._grid.factors(old.coordinate, kind, places[kind]):
                    if LINE in (old.shape, new.shape) or old.shape % 2 == new.shape % 2:
                        yield _times(parent, new)

    def _extended(self, parents: list[Term], residuals: Floats, thorough: bool) -> Iterator[Term]:
        """The best products of a parent and one more factor. A `thorough` round tries all old parents too."""
        always: list[Term] = [()]
        if self._treatment is not None:
            always += [(each,) for each in self._grid.factors(self._treatment, STEP, 0)]
        ranked = sorted(dict.fromkeys(parents), key=lambda each: -self._promise.get(each, np.inf))
        new = sum(each not in self._promise for each in ranked)
        parents = [*dict.fromkeys(always + (ranked if thorough else ranked[: new + _RETRIED]))]
        gains, places = self._grid.best_factors(self._values(parents), residuals)
        costs = np.array([self._cost((*each, Factor(-1, LINE))) for each in parents])[:, None, None]
        scores = gains / max(float(np.mean(residuals**2)), 1e-300) - costs - [0, _CUT_COST, _CUT_COST]
        scores = np.where(gains > 0, scores, -np.inf).round(6)
        self._promise |= dict(zip(parents, scores.max(axis=(1, 2)), strict=True))
        best = np.argsort(-scores, axis=None, kind="stable")[
            : min(self._effort.proposals, np.count_nonzero(gains))
        ]
        for at, column, kind in np.transpose(np.unravel_index(best, gains.shape)).tolist():
            yield parents[at]
            factors = self._grid.factors(column, kind, places[at, column, kind])
            yield from (_times(parents[at], each) for each in factors)

    @cached_property
    def _leading(self) -> tuple[list[Term], Floats, Floats]:
        """Lines and their products of two, and the sum of squares of each times each line."""
        d = len(self._points)
        lines = [Factor(at, LINE) for at in range(d)]
        terms: list[Term] = [(each,) for each in lines]
        if comb(d + 1, 2) <= _MOST_PAIRS:
            terms += [(first, second) for at, first in enumerate(lines) for second in lines[at:]]
        values, points = self._values(terms), self._points
        means = values @ (points * self._root).T
        return terms, values, np.square(values) @ np.square(points).T - means**2 / (self._root @ self._root)

    def _polynomials(self, residuals: Floats) -> list[Term]:
        """The best products of two or three lines, which may matter though no part of them does."""
        terms, values, norms = self._leading
        gains = (values @ (self._points * residuals).T) ** 2 / (norms + ROUNDING * norms.max())
        scores = (gains / max(float(np.mean(residuals**2)), 1e-300)).round(6)
        best = np.argsort(-scores, axis=None, kind="stable")[: self._effort.proposals]
        places = np.transpose(np.unravel_index(best, gains.shape)).tolist()
        return [*dict.fromkeys(_times(terms[at], Factor(column, LINE)) for at, column in places)]
