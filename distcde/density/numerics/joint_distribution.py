"""The joint distribution of two or three responses, made of ordinary fits and a copula."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, permutations

import numpy as np
from scipy.special import logsumexp

from distcde.density.numerics.copula import Copula, ScoreCells, choose, subsets
from distcde.density.numerics.distribution import Conditionals, Distribution, Queries
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import ROUNDING

Subset = tuple[int, ...]

# Shares that were stored in single precision miss their total by less than this.
SINGLE_PRECISION = 1e-6
# What shares and percentages add up to.
_TOTALS = (1.0, 100.0)


def without(responses: Subset, response: int) -> Subset:
    return tuple(each for each in responses if each != response)


@dataclass(frozen=True)
class Inequality:
    """Σⱼ signⱼ·yⱼ ≤ `most`, where a sign is 1, −1 or 0."""

    signs: tuple[int, ...]
    most: float

    def is_among(self, responses: Subset) -> bool:
        return set(np.flatnonzero(self.signs)) <= set(responses)

    def follows_from(self, others: Sequence["Inequality"]) -> bool:
        """Whether it is the sum of two of them, or a part of one's total. Shares are never negative."""
        signs = np.array(self.signs)
        sums = [(np.add(a.signs, b.signs), a.most + b.most) for a, b in combinations(others, 2)]
        if any(most == self.most and (added == signs).all() for added, most in sums):
            return True
        return self.most > 0 and any(
            each.most == self.most and (signs <= each.signs).all() for each in others
        )

    def holds(self, y: Floats) -> Bools:
        return y @ np.array(self.signs) <= self.most * (1 + SINGLE_PRECISION)


def inequalities_in(y: Floats, amounts: Sequence[int]) -> list[Inequality]:
    """Those that every row keeps: one of the `amounts` is at most another, or shares stay within a total."""
    unit = np.eye(y.shape[1], dtype=np.int64)
    found = [Inequality(tuple((unit[a] - unit[b]).tolist()), 0.0) for a, b in permutations(amounts, 2)]
    for some in subsets(y.shape[1]):
        if set(some) <= set(amounts) and y[:, some].min() >= 0:
            within = (Inequality(tuple(unit[list(some)].sum(axis=0).tolist()), total) for total in _TOTALS)
            found += [each for each in within if each.holds(y).all()][:1]
    return [each for each in found if each.holds(y).all()]


def limits(inequalities: Sequence[Inequality], responses: Subset, response: int, y: Floats) -> Floats | None:
    """(m, 2): the least and greatest value of one of these responses, given the others; or None if free."""
    binding = [each for each in inequalities if each.signs[response] and each.is_among(responses)]
    if not binding:
        return None
    ends = np.tile([-np.inf, np.inf], (len(y), 1))
    others = list(without(responses, response))
    for each in binding:
        room = each.most - y[:, others] @ np.array(each.signs)[others]
        if each.signs[response] > 0:
            ends[:, 1] = np.minimum(ends[:, 1], room)
        else:
            ends[:, 0] = np.maximum(ends[:, 0], -room)
    return ends


def _cut_and_kept(rows: Conditionals, ends: Floats) -> tuple[Floats, Floats]:
    """The probability below the `ends`, and that between them, each (m, 1)."""
    finite = np.isfinite(ends)
    at = np.where(finite, ends, 0.0)
    below = np.where(finite, rows.cdf(at), ends > 0)
    cut = below[:, :1] - finite[:, :1] * rows.jump(at[:, :1])
    return cut, np.maximum(below[:, 1:] - cut, ROUNDING)


def truncated_logpdf(model: Distribution, queries: Queries, y: Floats, ends: Floats | None) -> Floats:
    """At `y` (m,), which is taken to lie between any `ends`."""
    logs = np.empty(len(y))
    for batch, rows in model.batches(queries, 2):
        logs[batch] = rows.logpdf(y[batch, None])[:, 0]
        if ends is not None:
            logs[batch] -= np.log(_cut_and_kept(rows, ends[batch])[1][:, 0])
    return logs


def _truncated_quantile(model: Distribution, queries: Queries, q: Floats, ends: Floats | None) -> Floats:
    values = np.empty(len(q))
    for batch, rows in model.batches(queries, 2):
        cut, kept = (0.0, 1.0) if ends is None else _cut_and_kept(rows, ends[batch])
        values[batch] = rows.quantile(np.clip(cut + kept * q[batch, None], ROUNDING, 1 - ROUNDING))[:, 0]
    return values if ends is None else np.clip(values, *ends.T)


def margin_scores(model: Distribution, queries: Queries, y: Floats) -> Floats:
    """(3, m, k): the log density, the CDF and its jump, at `y` (m, k)."""
    scores = np.empty((3, *y.shape))
    for batch, rows in model.batches(queries, y.shape[1]):
        scores[:, batch] = rows.logpdf(y[batch]), rows.cdf(y[batch]), rows.jump(y[batch])
    return scores


@dataclass(frozen=True)
class PlacedFit:
    """An ordinary fit, and where its regressors are among the columns of x and then the responses."""

    model: Distribution
    places: Ints

    def queries(self, x: Floats, y: Floats | None = None) -> Queries:
        return Queries(np.ascontiguousarray((x if y is None else np.hstack([x, y]))[:, self.places]))


@dataclass(frozen=True)
class JointDistribution:
    """For a set S of two or more responses,

        f_S(y | x) = s_S·c_S(F(y | x) | x)·Πⱼ fⱼ(yⱼ | x) + Σⱼ s_Sj·f_{S∖j}(y | x)·f(yⱼ | y_{S∖j}, x).

    The first term has exactly the `margins`. The others, the chains, hold what no copula of separate fits
    can: a tie that is closer than those fits' errors, or a hard limit. Every order of the responses has its
    chain, so none is favoured.

    Attributes
    ----------
    places : the columns of x that the copula takes
    conditionals : f(yⱼ | y_{S∖j}, x) by (S, j), each cut to the `inequalities`
    shares : s_Sj by (S, j). The copula has the rest
    """

    margins: tuple[PlacedFit, ...]
    copula: Copula
    places: Ints
    conditionals: Mapping[tuple[Subset, int], PlacedFit] = field(default_factory=dict)
    shares: Mapping[tuple[Subset, int], float] = field(default_factory=dict)
    inequalities: tuple[Inequality, ...] = ()

    @property
    def responses(self) -> Subset:
        return tuple(range(len(self.margins)))

    @property
    def uniforms(self) -> int:
        """How many a draw takes: those of the copula, and for each link a choice and a quantile."""
        d = len(self.margins)
        return d + 2 + 2 * (d - 1)

    def _links(self, responses: Subset) -> Iterator[tuple[int, float]]:
        return ((last, share) for (among, last), share in self.shares.items() if among == responses)

    def logpdf(self, x: Floats, y: Floats) -> Floats:
        """(m, k), at `y` (m, k, d). Along a response that has point masses, it is their probability."""
        m, k, d = y.shape
        scores = [
            margin_scores(each.model, each.queries(x), y[..., j]) for j, each in enumerate(self.margins)
        ]
        alone, cdf, jump = np.stack(scores, axis=-1).reshape(3, m * k, d)
        cells, rows, flat = ScoreCells.of(cdf, jump), np.repeat(np.arange(m), k), y.reshape(-1, d)

        def of(responses: Subset) -> Floats:
            independent = alone[:, responses].sum(axis=1)
            if len(responses) == 1:
                return independent
            terms, rest = [], 1.0
            for last, share in self._links(responses):
                factor, ends = (
                    self.conditionals[responses, last],
                    limits(self.inequalities, responses, last, flat),
                )
                own = truncated_logpdf(factor.model, factor.queries(x[rows], flat), flat[:, last], ends)
                terms.append(np.log(share) + of(without(responses, last)) + own)
                rest -= share
            if rest > ROUNDING:
                ratio = self.copula.log_ratio(x[:, self.places], rows, cells, responses)
                terms.append(np.log(rest) + independent + ratio)
            return logsumexp(terms, axis=0)

        return np.where(self.allows(flat), of(self.responses), -np.inf).reshape(m, k)

    def allows(self, y: Floats) -> Bools:
        return np.all([np.full(y.shape[:-1], True), *(each.holds(y) for each in self.inequalities)], axis=0)

    def draw(self, x: Floats, uniform: Floats) -> Floats:
        """(m, k, d), from independent uniform draws (m, k, `uniforms`).

        Every draw starts from the copula. A chain then draws its last responses again, given the first.
        """
        m, k, _ = uniform.shape
        d, rows, uniform = len(self.margins), np.repeat(np.arange(m), k), uniform.reshape(m * k, -1)
        ranks = self.copula.draw(x[:, self.places], rows, uniform[:, : d + 2]).reshape(m, k, d)
        y = np.column_stack(
            [
                each.model.answer("quantile", each.queries(x), ranks[..., j])[0].ravel()
                for j, each in enumerate(self.margins)
            ]
        )

        def redraw(responses: Subset, draws: Ints) -> None:
            links = list(self._links(responses))
            if not links:
                return
            choice, q = uniform[draws, d + 2 * len(responses) - 2 :][:, :2].T
            chosen = choose(np.array([*(share for _, share in links), 0.0]), choice)
            for place, (last, _) in enumerate(links):
                if len(own := draws[chosen == place]):
                    redraw(without(responses, last), own)
                    factor, ends = (
                        self.conditionals[responses, last],
                        limits(self.inequalities, responses, last, y[own]),
                    )
                    queries = factor.queries(x[rows[own]], y[own])
                    y[own, last] = _truncated_quantile(factor.model, queries, q[chosen == place], ends)

        redraw(self.responses, np.arange(m * k))
        return y.reshape(m, k, d)
