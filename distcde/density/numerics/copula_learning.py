"""Learning a conditional copula from the normal scores of rows that were each left out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from math import comb

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.optimize import minimize, minimize_scalar
from scipy.special import logsumexp, ndtr, softmax

from distcde.density.numerics.copula import (
    LEAST_EIGENVALUE,
    Copula,
    GaussianCopula,
    MixtureCopula,
    NormalMixture,
    ScoreCells,
    correlation_matrices,
    fisher_z,
    hat_functions,
    subsets,
    truncated_quantile,
)
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import FEW, ROUNDING
from distcde.kernels.ranks import mid_ranks
from distcde.kernels.row_design import RowDesign
from distcde.learners.stack.blend import Stack, fit_stack

# Of Gibbs sampling within the cells: to forget the start, and then as many to average over.
_SWEEPS = 30
# Of EM for a normal mixture. It has mostly settled by then, and stopping early only smooths it.
_EM_STEPS = 50
_FOLDS = 4
# One row in a hundred has a larger score. Their products would leave a test's normal tail too thin.
_MOST_SCORE = 2.5
# The first step from a constant correlation is only a linear guess, and a third changes little.
_NEWTON_STEPS = 2
# Of Fisher's z, for a derivative.
_NUDGE = 1e-5
# A regressor's knots, as its quantiles: enough for a trend, a bend or a wave.
_KNOTS = (0.02, 0.25, 0.5, 0.75, 0.98)
# The sizes of the mixtures that start from clusters of rows: for a bend or two modes, and for finer shapes.
_COMPONENTS = (3, 8)

Member = GaussianCopula | MixtureCopula


@dataclass(frozen=True)
class LatentScores:
    """What the cells say of the scores inside them, if the copula is Gaussian and the same for every row.

    Attributes
    ----------
    draw : (n, d), one score inside each cell
    products : (terms, n), the expected `_correlation_scores` and `_rank_products`. A covariate that moves
        their means moves the dependence. To first order, one that a margin has fitted imperfectly does not
    """

    draw: Floats
    products: Floats


def _degrees(d: int) -> list[tuple[int, ...]]:
    """For a pair: (1, 2) is a bend or one heavy tail, and (2, 2) two heavy tails."""
    of_pairs = [each for each in product(range(3), repeat=d) if np.count_nonzero(each) == 2 and 2 in each]
    return of_pairs + [(1, 1, 1)] * (d == 3)


def _correlation(z: Floats, weights: Floats) -> Floats:
    moments = (z.T * weights) @ z
    scaled = moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    return correlation_matrices(fisher_z(scaled[np.triu_indices(len(scaled), 1)])[None])[0]


def _sweep(z: Floats, cells: ScoreCells, weights: Floats, rng: np.random.Generator) -> None:
    """Estimate the correlations, and draw each score in a range again, given the row's others."""
    precision = np.linalg.inv(_correlation(z, weights))
    for each, ranged in enumerate((cells.high > cells.low).T):
        scale = precision[each, each] ** -0.5
        centre = z[ranged, each] - z[ranged] @ precision[each] * scale**2
        low, high = ((end[ranged, each] - centre) / scale for end in (cells.low, cells.high))
        z[ranged, each] = centre + scale * truncated_quantile(low, high, rng.uniform(ROUNDING, 1, len(low)))


def _correlation_scores(z: Floats, weights: Floats) -> Floats:
    """(n, pairs): z₁z₂ − ρ(z₁² + z₂²)/2, the efficient score of a correlation whose margins are unknown."""
    first, second = (z.clip(-_MOST_SCORE, _MOST_SCORE)[:, each] for each in np.triu_indices(z.shape[1], 1))
    products, sizes = first * second, (first**2 + second**2) / 2
    return products - (weights @ products) / (weights @ sizes) * sizes


def _rank_products(ranks: Floats, weights: Floats) -> Floats:
    """(n, terms): products of Legendre polynomials in `ranks` (n, d), which run from −1 to 1.

    To each is added the row's effect on all the other products, if the ranks were taken afresh, as in the
    influence function of Spearman's ρ.
    """
    d = ranks.shape[1]
    degrees = np.array(_degrees(d))
    factors = legvander(ranks, 2)[:, np.arange(d), degrees]
    products = factors.prod(axis=2)
    for each, own in enumerate(ranks.T):
        derivatives = np.column_stack([np.zeros(len(own)), np.ones(len(own)), 3 * own])[:, degrees[:, each]]
        slopes = derivatives * np.delete(factors, each, axis=2).prod(axis=2) * weights[:, None]
        descending = np.argsort(-own, kind="stable")
        products[descending] += 2 * np.cumsum(slopes[descending], axis=0) / weights.sum()
    return products


def latent_scores(cells: ScoreCells, weights: Floats, seed: int) -> LatentScores:
    rng = np.random.default_rng([seed, 11])
    n, d = cells.low.shape
    ranged = cells.high > cells.low
    z = cells.low.copy()
    z[ranged] = truncated_quantile(z[ranged], cells.high[ranged], rng.uniform(ROUNDING, 1, ranged.sum()))
    sweeps = _SWEEPS if ranged.any() else 1
    for _ in range(sweeps):
        _sweep(z, cells, weights, rng)
    products = np.zeros((n, comb(d, 2) + len(_degrees(d))))
    for _ in range(sweeps):
        _sweep(z, cells, weights, rng)
        products += np.hstack([_correlation_scores(z, weights), _rank_products(2 * ndtr(z) - 1, weights)])
    return LatentScores(z, products.T / sweeps)


def best_shares(log_densities: Floats, weights: Floats, prior_rows: Floats) -> Floats:
    """The mix of these columns with the best weighted log score, if each had also won its `prior_rows`.

    A column that wins less than a row gets no share, so that it need not be kept.
    """
    relative = softmax(log_densities, axis=1)
    won = np.ones(len(prior_rows))
    for _ in range(10 * _EM_STEPS):
        won = won * ((weights / np.maximum(relative @ won, 1e-300)) @ relative) + prior_rows
    won = np.where(won >= 1, won, 0)
    return won / won.sum()


@dataclass(frozen=True)
class CopulaRows:
    """The regressors of the dependence, the strongest first, and the responses' scores."""

    x: Floats
    kinds: Ints
    cells: ScoreCells
    draw: Floats
    design: RowDesign
    seed: int

    @property
    def weights(self) -> Floats:
        return self.design.case_weights(len(self.x))

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(self.draw.shape[1]), 2))

    def scores(self, pair: tuple[int, int], z: Floats) -> Floats:
        """Each row's log ratio under a Gaussian copula with this Fisher's z, or one z for all.

        One row's worth of independence absorbs an outlier.
        """
        mixture = NormalMixture.gaussian(correlation_matrices(z[:, None]))
        mixture = mixture.take(np.arange(len(self.x)) % len(z))
        return np.logaddexp(mixture.log_ratio(self.cells[:, list(pair)]), -np.log(len(self.x)))

    def loss(self, pair: tuple[int, int], z: Floats) -> float:
        return -float(self.weights @ self.scores(pair, z))


def _log_ratios(mixture: NormalMixture, cells: ScoreCells) -> Floats:
    """A column for each of the `subsets`."""
    among = subsets(cells.low.shape[1])
    return np.column_stack([mixture.margin(each).log_ratio(cells[:, list(each)]) for each in among])


def _constant_gaussian(rows: CopulaRows) -> GaussianCopula:
    reach = float(fisher_z(np.ones(1))[0])

    def best(pair: tuple[int, int]) -> float:
        # The loss is flat where the correlation is far too strong, so a grid finds the valley first.
        grid = np.linspace(-reach, reach, 15)
        start, step = min(grid, key=lambda z: rows.loss(pair, np.array([z]))), grid[1] - grid[0]
        found = minimize_scalar(
            lambda z: rows.loss(pair, np.array([z])),
            bounds=(start - step, start + step),
            options={"xatol": 1e-3},
        )
        return float(found.x)

    return GaussianCopula(np.array([best(pair) for pair in rows.pairs]), np.zeros(len(rows.pairs)))


def _learn_correlation(rows: CopulaRows, pair: tuple[int, int], level: float) -> tuple[Stack, Floats, Floats]:
    """Local scoring for Fisher's z: a stack learns each row's Newton step from the last held-out values.

    The likelihood then sets a line through its predictions. Returns the stack, those, and the line.
    """
    z = np.full(len(rows.x), level)
    for _ in range(_NEWTON_STEPS):
        slopes = (rows.scores(pair, z + _NUDGE) - rows.scores(pair, z - _NUDGE)) / (2 * _NUDGE)
        # The information is 1 + ρ² for continuous responses, and some part of that for ranges.
        information = 1 + np.tanh(z) ** 2
        information *= max(np.average(slopes**2 / information, weights=rows.weights), ROUNDING)
        target, weights = z + slopes / information, rows.weights * information
        stack, own = fit_stack(
            rows.x, rows.kinds, target, rows.seed, weights=weights, groups=rows.design.units
        )
        centre = np.average(own, weights=rows.weights)
        # Held-out means lean away from their own rows, which a negative slope would exploit.
        level, slope = minimize(
            lambda line, spread: rows.loss(pair, line[0] + line[1] * spread),
            [level, 1.0],
            args=(own - centre,),
            bounds=[(None, None), (0, None)],
            options={"ftol": 1e-4, "eps": _NUDGE},
        ).x
        z = level + slope * (own - centre)
    return stack, own, np.array([level - slope * centre, slope])


def _varying_gaussian(rows: CopulaRows, constant: GaussianCopula) -> tuple[GaussianCopula, Floats]:
    learnt = [_learn_correlation(rows, *each) for each in zip(rows.pairs, constant.intercepts, strict=True)]
    stacks, held_out, lines = zip(*learnt, strict=True)
    intercepts, slopes = np.transpose(lines)
    member = GaussianCopula(intercepts, slopes, stacks)
    return member, _log_ratios(member.given(np.column_stack(held_out)), rows.cells)


def _whitened(z: Floats) -> Floats:
    spreads, axes = np.linalg.eigh(z.T @ z / len(z))
    return z @ axes / np.sqrt(np.maximum(spreads, LEAST_EIGENVALUE))


def _core_and_tails(z: Floats) -> Ints:
    radius = (_whitened(z) ** 2).sum(axis=1)
    return (radius > np.median(radius)).astype(np.int64)


def _arms_of_a_cross(z: Floats) -> Ints:
    return np.abs(_whitened(z)).argmax(axis=1)


def _thirds(response: int, z: Floats) -> Ints:
    return (3 * ndtr(z[:, response])).astype(np.int64)


def _clusters(count: int, seed: int, z: Floats) -> Ints:
    centres = np.random.default_rng([seed, 12]).permutation(z)[:count]
    for _ in range(FEW):
        groups = ((z[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)
        centres = np.array([z[groups == each].mean(axis=0) for each in np.unique(groups)])
    return groups


@dataclass(frozen=True)
class _Start:
    """How EM first groups the scores, into about `size` groups.

    If `split`, each half of the first regressor is grouped apart. From groups that both halves share, EM
    seldom finds a shape that turns over between them.
    """

    group: Callable[[Floats], Ints]
    size: int
    split: bool = False

    def groups(self, x: Floats, z: Floats) -> Ints:
        ranks = mid_ranks(x[None, :, 0].copy())[0] if self.split else np.zeros(len(z))
        upper = ranks > ranks.mean()
        groups = np.empty(len(z), dtype=np.int64)
        for half in np.unique(upper):
            groups[upper == half] = 2 * self.group(z[upper == half]) + half
        return groups


def _starts(rows: CopulaRows) -> list[_Start]:
    """Those that the rows are enough for."""
    n, d = rows.draw.shape
    few, many = (partial(_clusters, count, rows.seed) for count in _COMPONENTS)
    starts = [_Start(_core_and_tails, 2), _Start(_arms_of_a_cross, d), *map(_Start, (few, many), _COMPONENTS)]
    if rows.x.shape[1]:
        starts += [_Start(each, 6, split=True) for each in (few, *(partial(_thirds, at) for at in range(d)))]
    return [each for each in starts if each.size * d * FEW <= n]


def _fit_mixture(rows: CopulaRows, some: Ints, start: _Start) -> MixtureCopula:
    """EM for Σ_c π_c Σ_b hat_cb(x) Σ_k W_cbk N(z; μ_k, Σ_k), where c is a regressor or the constant.

    π shifts to the regressors that matter. Each knot and each covariance has a few rows' worth of prior.
    """
    x, z, weights = rows.x[some], rows.draw[some], rows.weights[some]
    d = z.shape[1]
    knots = tuple(
        np.unique(each if kind == Kind.UNORDERED else np.quantile(each, _KNOTS, method="inverted_cdf"))
        for each, kind in zip(x.T, rows.kinds, strict=True)
    )
    hats = hat_functions(x, rows.kinds, knots)
    owners = np.repeat(np.arange(len(knots) + 1), [1, *map(len, knots)])
    groups = start.groups(x, z)
    counts = (groups[:, None] == np.unique(groups)) * weights[:, None]
    at_knots = hats.T @ counts
    squares = (z[:, :, None] * z[:, None]).reshape(len(z), -1)
    prior_rows = d + 1
    for _ in range(_EM_STEPS):
        sizes = counts.sum(axis=0) + ROUNDING
        means = counts.T @ z / sizes[:, None]
        scatter = (counts.T @ squares).reshape(-1, d, d)
        scatter -= sizes[:, None, None] * means[:, :, None] * means[:, None]
        pooled = scatter.sum(axis=0) / sizes.sum() + LEAST_EIGENVALUE * np.eye(d)
        covariances = (scatter + prior_rows * pooled) / (sizes + prior_rows)[:, None, None]
        relevance = np.bincount(owners, at_knots.sum(axis=1)) + 1
        gates = at_knots + prior_rows * sizes / sizes.sum()
        gates *= (relevance[owners] / relevance.sum() / gates.sum(axis=1))[:, None]

        precisions = np.linalg.inv(covariances)
        pulls = np.einsum("kij,kj->ki", precisions, means)
        logs = z @ pulls.T - squares @ precisions.reshape(len(means), -1).T / 2
        logs -= ((pulls * means).sum(axis=1) + np.linalg.slogdet(covariances)[1]) / 2
        heights, shares = np.exp(logs - logs.max(axis=1, keepdims=True)), hats @ gates
        heights *= (weights / (heights * shares).sum(axis=1))[:, None]
        counts, at_knots = heights * shares, gates * (hats.T @ heights)
    return MixtureCopula(means, covariances, gates, rows.kinds, knots)


def _mixture(rows: CopulaRows, start: _Start) -> tuple[MixtureCopula, Floats]:
    n = len(rows.x)
    folds = rows.design.folds(n, _FOLDS, np.random.default_rng([rows.seed, 13]))
    held_out = np.zeros((n, len(subsets(rows.draw.shape[1]))))
    for fold in np.unique(folds):
        own = folds == fold
        if np.count_nonzero(~own) >= max(_COMPONENTS):
            member = _fit_mixture(rows, np.flatnonzero(~own), start)
            held_out[own] = _log_ratios(member.at(rows.x[own]), rows.cells[own])
    return _fit_mixture(rows, np.arange(n), start), held_out


@dataclass(frozen=True)
class CopulaFit:
    """`held_out` has each row's log ratio to independence, among all responses and within each pair."""

    copula: Copula
    held_out: dict[tuple[int, ...], Floats]


def fit_copula(rows: CopulaRows) -> CopulaFit:
    """Mix independence, Gaussian copulas and those of normal mixtures, by their held-out log score."""
    d = rows.draw.shape[1]
    constant = _constant_gaussian(rows)
    independent = GaussianCopula(np.zeros(len(rows.pairs)), constant.slopes)
    fits: list[tuple[Member, Floats]] = [
        (each, _log_ratios(each.at(rows.x), rows.cells)) for each in (independent, constant)
    ]
    if rows.x.shape[1]:
        fits.append(_varying_gaussian(rows, constant))
    fits += [_mixture(rows, start) for start in _starts(rows)]
    logs = np.stack([held_out for _, held_out in fits], axis=2)
    # Independence always keeps a share, so that no outlier costs more than the log of the rows.
    shares = best_shares(logs[:, -1], rows.weights, np.r_[1.0, np.zeros(len(fits) - 1)])
    kept = np.flatnonzero(shares)
    mixed = logsumexp(logs[..., kept] + np.log(shares[kept]), axis=2)
    copula = Copula(shares[kept], tuple(fits[each][0] for each in kept))
    return CopulaFit(copula, dict(zip(subsets(d), mixed.T, strict=True)))
