"""A conditional copula: how responses depend on each other, once each has its own distribution.

Everything is on the scale of normal scores, Φ⁻¹(F(y | x)). A value with a probability of its own has a range
of scores, so an observation is a cell, which is a point along each continuous response.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import ROUNDING, WORKING_VALUES
from distcde.learners.stack.blend import Stack

# A CDF has no digits left nearer to one than this.
_LEAST_TAIL = 1e-13
# Gauss-Legendre nodes in each range but the last. Cells then add up to one within about a thousandth.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)
# Keeps a correlation matrix invertible, whatever its pairs were learnt to be.
LEAST_EIGENVALUE = 1e-6


def subsets(d: int) -> list[tuple[int, ...]]:
    """Each pair of so many responses, and last all of them."""
    return [each for size in range(2, d + 1) for each in combinations(range(d), size)]


def normal_scores(u: Floats) -> Floats:
    return ndtri(np.clip(u, _LEAST_TAIL, 1 - _LEAST_TAIL))


@dataclass(frozen=True)
class ScoreCells:
    """The least and greatest normal score, (rows, responses), that each observation may have."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, cdf: Floats, jump: Floats) -> Self:
        return cls(normal_scores(cdf - jump * (jump > ROUNDING)), normal_scores(cdf))

    def __getitem__(self, index: Any) -> "ScoreCells":
        return ScoreCells(self.low[index], self.high[index])


def _log_between(low: Floats, high: Floats) -> Floats:
    """log(Φ(high) − Φ(low)), worked out in the left tail, where Φ has digits."""
    top = log_ndtr(np.minimum(high, -low))
    gap = np.minimum(log_ndtr(np.minimum(low, -high)) - top, -np.finfo(float).tiny)
    return top + np.log(-np.expm1(gap))


def truncated_quantile(low: Floats, high: Floats, q: Floats) -> Floats:
    """Of a standard normal between `low` and `high`."""
    sign = np.where(low + high > 0, -1.0, 1.0)
    return sign * ndtri_exp(
        np.logaddexp(log_ndtr(sign * low) + np.log1p(-q), log_ndtr(sign * high) + np.log(q))
    )


def choose(shares: Floats, uniform: Floats) -> Ints:
    """The place along the last axis of `shares` that each uniform draw falls in."""
    return (np.cumsum(shares, axis=-1)[..., :-1] <= uniform[..., None]).sum(axis=-1)


@dataclass(frozen=True)
class NormalMixture:
    """A mixture of K normal distributions for each of m rows, of which only the copula is used.

    `weights` are (m, K), `means` (K, d) and `covariances` (m, K, d, d), or (1, K, d, d) if rows share them.
    """

    weights: Floats
    means: Floats
    covariances: Floats

    @classmethod
    def gaussian(cls, correlations: Floats) -> Self:
        """From (m, d, d)."""
        m, d, _ = correlations.shape
        return cls(np.ones((m, 1)), np.zeros((1, d)), correlations[:, None])

    def take(self, rows: Ints) -> "NormalMixture":
        shared = len(self.covariances) == 1
        return NormalMixture(
            self.weights[rows], self.means, self.covariances if shared else self.covariances[rows]
        )

    def margin(self, responses: Sequence[int]) -> "NormalMixture":
        some = list(responses)
        return replace(self, means=self.means[:, some], covariances=self.covariances[:, :, some][..., some])

    def _spreads(self, response: int) -> Floats:
        return np.broadcast_to(np.sqrt(self.covariances[:, :, response, response]), self.weights.shape)

    def _quantiles(self, response: int, scores: Floats) -> Floats:
        """Of one margin, at the probabilities Φ(scores): Newton steps inside a shrinking bracket."""
        sign = np.where(scores > 0, -1.0, 1.0)  # mirrored into the left tail
        wanted, means, spreads = (
            sign * scores,
            sign[:, None] * self.means[:, response],
            self._spreads(response),
        )
        of_components = means + spreads * wanted[:, None]
        low, high = of_components.min(axis=1), of_components.max(axis=1)
        at = (self.weights * of_components).sum(axis=1)
        last_step = high - low
        active = np.flatnonzero(last_step > ROUNDING)
        while len(active):
            here, weights = at[active], self.weights[active]
            standard = (here[:, None] - means[active]) / spreads[active]
            found = ndtri((weights * ndtr(standard)).sum(axis=1).clip(1e-300, 1 - _LEAST_TAIL))
            excess = found - wanted[active]
            low[active] = np.where(excess < 0, here, low[active])
            high[active] = np.where(excess < 0, high[active], here)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                slope = weights / spreads[active] * np.exp((found[:, None] ** 2 - standard**2) / 2)
                newton = here - excess / slope.sum(axis=1)
            trusted = (low[active] <= newton) & (newton <= high[active])
            trusted &= np.abs(newton - here) < 0.5 * last_step[active]
            at[active] = np.where(trusted, newton, (low[active] + high[active]) / 2)
            last_step[active] = np.abs(at[active] - here)
            active = active[last_step[active] > ROUNDING]
        return sign * at

    def _log_measure(self, low: Floats, high: Floats, points: int) -> Floats:
        """The log density along the first `points` responses, integrated over the ranges of the others.

        Each response is taken given those before it, as in Genz's method.
        """
        d = low.shape[1]
        roots = np.linalg.cholesky(self.covariances)[..., None]
        logs = np.log(self.weights)[..., None]
        errors: list[Floats] = []
        for place in range(d):
            centre = self.means[:, [place]] + sum(roots[:, :, place, at] * e for at, e in enumerate(errors))
            scale = roots[:, :, place, place]
            start, end = ((each[:, place, None, None] - centre) / scale for each in (low, high))
            if place < points:
                logs = logs - start**2 / 2 - np.log(scale * np.sqrt(2 * np.pi))
                errors.append(start)
                continue
            logs = logs + _log_between(start, end)
            if place < d - 1:
                shape = *logs.shape[:2], -1
                inside = truncated_quantile(start[..., None], end[..., None], (_NODES + 1) / 2)
                errors = [*(np.repeat(each, len(_NODES), axis=2) for each in errors), inside.reshape(shape)]
                logs = (logs[..., None] + np.log(_NODE_WEIGHTS / 2)).reshape(shape)
        return logsumexp(logs, axis=(1, 2))

    def _log_ratio(self, cells: ScoreCells, points: int) -> Floats:
        d = cells.low.shape[1]
        low = np.column_stack([self._quantiles(each, cells.low[:, each]) for each in range(d)])
        high = low.copy()
        for each in range(points, d):
            high[:, each] = np.maximum(self._quantiles(each, cells.high[:, each]), low[:, each] + _LEAST_TAIL)
        alone = (
            self.margin([each])._log_measure(low[:, [each]], high[:, [each]], int(each < points))
            for each in range(d)
        )
        return self._log_measure(low, high, points) - sum(alone)

    def log_ratio(self, cells: ScoreCells) -> Floats:
        """The log of each cell's density or probability, over what independent responses would give it."""
        m, d = cells.low.shape
        ranged = cells.high > cells.low
        # The narrowest range goes first, since the rest then varies least between its nodes.
        orders = np.argsort(np.where(ranged, ndtr(cells.high) - ndtr(cells.low), -1), axis=1, kind="stable")
        patterns = np.column_stack([orders, ranged.sum(axis=1)]) @ (d + 1) ** np.arange(d + 1)
        logs = np.empty(m)
        for pattern in np.unique(patterns):
            alike = np.flatnonzero(patterns == pattern)
            order, ranges = orders[alike[0]].tolist(), int(ranged[alike[0]].sum())
            values = len(alike) * self.weights.shape[1] * d * d * len(_NODES) ** max(ranges - 1, 0)
            for rows in np.array_split(alike, 1 + values // WORKING_VALUES):
                logs[rows] = self.take(rows).margin(order)._log_ratio(cells[rows][:, order], d - ranges)
        return logs

    def draw(self, uniform: Floats) -> Floats:
        """(m, d) with uniform margins, from (m, d + 1) independent uniform draws."""
        m, d = len(self.weights), self.means.shape[1]
        components = choose(self.weights, uniform[:, d])
        roots = np.linalg.cholesky(self.covariances)[np.arange(m) % len(self.covariances), components]
        values = self.means[components] + np.einsum("mij,mj->mi", roots, ndtri(uniform[:, :d]))
        below = [
            (self.weights * ndtr((values[:, [each]] - self.means[:, each]) / self._spreads(each))).sum(axis=1)
            for each in range(d)
        ]
        return np.column_stack(below).clip(_LEAST_TAIL, 1 - _LEAST_TAIL)


def fisher_z(correlation: Floats) -> Floats:
    return np.arctanh(np.clip(correlation, LEAST_EIGENVALUE - 1, 1 - LEAST_EIGENVALUE))


def correlation_matrices(z: Floats) -> Floats:
    """(m, d, d) from Fisher's z of each pair, (m, pairs). Pairs that contradict each other are reconciled."""
    m, pairs = z.shape
    d = 2 if pairs == 1 else 3
    matrices = np.tile(np.eye(d), (m, 1, 1))
    for pair, (first, second) in enumerate(combinations(range(d), 2)):
        matrices[:, first, second] = matrices[:, second, first] = np.tanh(z[:, pair])
    if d == 2:
        return np.where(np.eye(2), 1, matrices.clip(LEAST_EIGENVALUE - 1, 1 - LEAST_EIGENVALUE))
    # A negative eigenvalue is an error of about its size. Raising it only to zero would claim an exact tie.
    values, vectors = np.linalg.eigh(matrices)
    matrices = (vectors * np.maximum(np.abs(values), LEAST_EIGENVALUE)[:, None]) @ vectors.transpose(0, 2, 1)
    scales = np.sqrt(np.einsum("mii->mi", matrices))
    return matrices / scales[:, None] / scales[..., None]


@dataclass(frozen=True)
class GaussianCopula:
    """Each pair has artanh ρ(x) = intercept + slope·stack(x); with no stacks, just its intercept."""

    intercepts: Floats
    slopes: Floats
    stacks: tuple[Stack, ...] = ()

    def at(self, x: Floats) -> NormalMixture:
        if not self.stacks:
            one = NormalMixture.gaussian(correlation_matrices(self.intercepts[None]))
            return one.take(np.zeros(len(x), dtype=np.int64))
        return self.given(np.column_stack([each.predict(x) for each in self.stacks]))

    def given(self, predicted: Floats) -> NormalMixture:
        return NormalMixture.gaussian(correlation_matrices(self.intercepts + self.slopes * predicted))


def hat_functions(x: Floats, kinds: Ints, knots: Sequence[Floats]) -> Floats:
    """A column of ones, and then for each regressor one column for each knot. Those add up to one."""
    columns = [np.ones(len(x))]
    for values, kind, own in zip(x.T, kinds, knots, strict=True):
        if kind == Kind.UNORDERED:
            columns += [values == level for level in own]
        else:
            columns += [np.interp(values, own, height) for height in np.eye(len(own))]
    return np.column_stack(columns)


@dataclass(frozen=True)
class MixtureCopula:
    """The copula of a normal mixture whose weights are `hat_functions(x) @ gates`."""

    means: Floats
    covariances: Floats
    gates: Floats
    kinds: Ints
    knots: tuple[Floats, ...]

    def at(self, x: Floats) -> NormalMixture:
        weights = hat_functions(x, self.kinds, self.knots) @ self.gates
        return NormalMixture(weights / weights.sum(axis=1, keepdims=True), self.means, self.covariances[None])


@dataclass(frozen=True)
class Copula:
    """c(u | x) = Σₖ shareₖ·cₖ(u | x). Each member has uniform margins at every x, and so has their mix."""

    shares: Floats
    members: tuple[GaussianCopula | MixtureCopula, ...]

    def log_ratio(self, x: Floats, rows: Ints, cells: ScoreCells, responses: Sequence[int]) -> Floats:
        """`NormalMixture.log_ratio` among these responses, for cells that belong to these `rows` of x."""
        own = cells[:, list(responses)]
        logs = [each.at(x).margin(responses).take(rows).log_ratio(own) for each in self.members]
        return logsumexp(np.column_stack(logs) + np.log(self.shares), axis=1)

    def draw(self, x: Floats, rows: Ints, uniform: Floats) -> Floats:
        """(len(rows), d) with uniform margins, from (len(rows), d + 2) independent uniform draws."""
        chosen = choose(self.shares, uniform[:, -1])
        draws = np.empty((len(rows), uniform.shape[1] - 2))
        for place in np.unique(chosen).tolist():
            own = chosen == place
            draws[own] = self.members[place].at(x).take(rows[own]).draw(uniform[own, :-1])
        return draws
