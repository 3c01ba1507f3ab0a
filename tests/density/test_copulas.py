"""The copula's fast paths against SciPy, and what it learns from exact normal scores."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from scipy.stats import kstest, multivariate_normal, norm

from distcde.density.numerics.copula import NormalMixture, ScoreCells, correlation_matrices
from distcde.density.numerics.copula_learning import CopulaRows, best_shares, fit_copula, latent_scores
from distcde.density.numerics.joint_distribution import Inequality, inequalities_in, limits
from distcde.kernels.row_design import INDEPENDENT, RowDesign

WEIGHTS = np.array([0.3, 0.7])
MEANS = np.array([[-1.5, 1.0, 0.3], [1.0, -0.2, 0.0]])
COVARIANCES = np.array(
    [
        [[0.2, 0.1, 0.0], [0.1, 1.0, -0.5], [0.0, -0.5, 0.8]],
        [[1.0, 0.7, 0.4], [0.7, 0.8, 0.3], [0.4, 0.3, 0.5]],
    ]
)


def mixture(rows):
    return NormalMixture(np.tile(WEIGHTS, (rows, 1)), MEANS, COVARIANCES[None])


def slow_measure(low, high, some):
    """The mixture's density along the points, times the conditional probability of the ranges."""
    points, ranges = ([j for j in some if (low[j] < high[j]) == ranged] for ranged in (False, True))
    total = 0.0
    for weight, mean, cov in zip(WEIGHTS, MEANS, COVARIANCES, strict=True):
        centre, spread = mean[ranges], cov[np.ix_(ranges, ranges)]
        if points:
            weight = weight * multivariate_normal(mean[points], cov[np.ix_(points, points)]).pdf(low[points])
            pull = cov[np.ix_(ranges, points)] @ np.linalg.inv(cov[np.ix_(points, points)])
            centre, spread = centre + pull @ (low - mean)[points], spread - pull @ cov[np.ix_(points, ranges)]
        if ranges:
            weight = weight * multivariate_normal(centre, spread, seed=0).cdf(
                high[ranges], lower_limit=low[ranges]
            )
        total += weight
    return total


def slow_quantile(j, score):
    spreads = np.sqrt(COVARIANCES[:, j, j])
    return brentq(lambda t: WEIGHTS @ norm.cdf(t, MEANS[:, j], spreads) - ndtr(score), -20, 20, xtol=1e-12)


def test_a_mixture_gives_every_pattern_of_points_and_ranges_what_scipy_does():
    low = np.tile([-0.4, 0.6, -1.0], (8, 1))
    high = low + np.array(list(product([0, 1], repeat=3))) * [1.5, 0.4, 3.0]
    expected = []
    for row in zip(low, high, strict=True):
        ends = [np.array([slow_quantile(j, score) for j, score in enumerate(each)]) for each in row]
        expected.append(slow_measure(*ends, range(3)) / np.prod([slow_measure(*ends, [j]) for j in range(3)]))
    np.testing.assert_allclose(np.exp(mixture(8).log_ratio(ScoreCells(low, high))), expected, rtol=1e-3)


def test_draws_have_uniform_margins_and_fall_in_cells_as_often_as_stated():
    draws = mixture(20_000).draw(np.random.default_rng(0).random((20_000, 4)))
    assert min(kstest(each, "uniform").pvalue for each in draws.T) > 0.01
    corners = np.array(list(product([0, 1], repeat=3)))
    stated = np.exp(mixture(8).log_ratio(ScoreCells.of((corners + 1) / 2, np.full((8, 3), 0.5)))) / 8
    assert stated.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(
        np.bincount((draws > 0.5) @ [4, 2, 1], minlength=8) / 20_000, stated, atol=0.01
    )


def test_far_tails_keep_a_finite_ratio():
    cells = ScoreCells.of(
        np.array([[0.0, 1.0, 0.5], [1.0, 1.0, 1e-300]]), np.array([[0, 1e-8, 0], [1e-12, 0.3, 0]])
    )
    assert np.isfinite(mixture(2).log_ratio(cells)).all()


def test_correlations_that_contradict_each_other_still_make_a_matrix():
    (matrix,) = correlation_matrices(np.arctanh([[0.9, 0.9, -0.9]]))
    np.testing.assert_allclose(np.diag(matrix), 1)
    assert np.linalg.eigvalsh(matrix)[0] > 0.01


def test_shares_are_those_of_the_true_mixture():
    rng = np.random.default_rng(0)
    y = rng.normal(3.0 * (rng.random(4000) < 0.3))
    shares = best_shares(norm.logpdf(y[:, None], [0, 3, 30]), np.ones(4000), np.zeros(3))
    np.testing.assert_allclose(shares, [0.7, 0.3, 0], atol=0.02)


def learnt(x, cells, design=INDEPENDENT):
    draw = latent_scores(cells, design.case_weights(len(x)), 0).draw
    return fit_copula(CopulaRows(x, np.zeros(x.shape[1], np.int8), cells, draw, design, 0)).copula


def correlation_at(copula, x):
    uniform = np.random.default_rng(0).random((4000, 4))
    return np.corrcoef(ndtri(copula.draw(np.array([x]), np.zeros(4000, int), uniform)).T)[0, 1]


def correlated(rho, rng):
    first, other = rng.normal(size=(2, len(rho)))
    return np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * other])


@pytest.mark.parametrize("binary", [False, True])
def test_a_correlation_is_followed_out_to_near_one_even_through_binary_responses(binary):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(800, 1))
    z = correlated(np.tanh(x[:, 0]), rng)
    copula = learnt(x, ScoreCells.of(0.5 + (z > 0) / 2, np.full_like(z, 0.5)) if binary else ScoreCells(z, z))
    assert [correlation_at(copula, [at]) for at in (-1.5, 1.5)] == pytest.approx([-0.9, 0.9], abs=0.12)


def test_a_bend_that_turns_over_with_a_covariate_is_learnt():
    rng = np.random.default_rng(4)
    x, first, other = rng.choice([-1.0, 1.0], 1600), *rng.normal(size=(2, 1600))
    z = np.column_stack([first, 0.4 * x * ndtri(np.abs(2 * ndtr(first) - 1)) + np.sqrt(0.84) * other])
    copula = learnt(x[:800, None], ScoreCells(z, z)[:800])
    gain = copula.log_ratio(x[800:, None], np.arange(800), ScoreCells(z, z)[800:], (0, 1)).mean()
    assert gain > -np.log(0.84) / 2 / 2


def test_the_copula_heeds_weights():
    heavy = np.arange(600) < 300
    z = correlated(np.where(heavy, 0.8, -0.8), np.random.default_rng(2))
    copula = learnt(np.empty((600, 0)), ScoreCells(z, z), RowDesign(np.where(heavy, 1.9, 0.1)))
    assert correlation_at(copula, []) == pytest.approx(0.72, abs=0.08)


def test_an_error_in_a_margin_does_not_show_in_the_products():
    rng = np.random.default_rng(3)
    x, z = rng.choice([-1, 1], 20_000), correlated(np.full(20_000, 0.8), rng)
    z[:, 0] *= np.exp(0.05 * x)
    z[:, 1] += 0.03 * x
    products = latent_scores(ScoreCells(z, z), np.ones(20_000), 0).products
    plain, *freed = (
        abs(np.corrcoef(x, each)[0, 1]) * np.sqrt(20_000) for each in (z.prod(axis=1), *products)
    )
    assert max(freed) < 3 < plain


def test_inequalities_are_found_and_bound_the_last_response():
    y = np.array([[0.1, 0.2, 0.6], [0.2, 0.5, 0.1]])
    found = inequalities_in(y, [0, 1, 2])
    order, total = Inequality((1, -1, 0), 0.0), Inequality((1, 1, 1), 1.0)
    assert {order, total} <= set(found)
    assert [each.signs for each in found if each != total and each.follows_from([total])] == [
        (1, 1, 0),
        (1, 0, 1),
        (0, 1, 1),
    ]
    assert Inequality((1, 0, -1), 0.0).follows_from([order, Inequality((0, 1, -1), 0.0)])
    np.testing.assert_allclose(limits([order, total], (0, 1, 2), 1, y), [[0.1, 0.3], [0.2, 0.7]])
    assert limits([order, total], (1, 2), 1, y) is None
