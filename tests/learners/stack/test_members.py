"""Each member of the stack against a slow, obvious version of itself."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.linear_model import LogisticRegression, Ridge

from distcde.learners.stack.marginal_likelihood import JITTER, MarginalLikelihood
from distcde.learners.stack.ridge import RidgeTarget, fit_ridge, refit_logistic
from distcde.learners.stack.trees import Forest, grow


@pytest.fixture
def problem():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(60, 3))
    weights = rng.uniform(0.5, 1.5, 60)
    return x, x @ [1.0, -1.0, 0.0] + rng.normal(size=60), weights / weights.mean()


def test_ridge_leaves_one_out_exactly(problem):
    x, y, weights = problem
    fitted = fit_ridge(x, RidgeTarget(y, weights, False), np.array([3.0]))
    for row in range(0, 60, 7):
        rest = np.arange(60) != row
        refit = Ridge(alpha=3.0).fit(x[rest], y[rest], weights[rest])
        assert fitted.held_out[row] == pytest.approx(refit.predict(x[[row]])[0])


def test_ridge_leaves_folds_out_exactly(problem):
    x, y, weights = problem
    folds = np.arange(60) % 3
    fitted = fit_ridge(x, RidgeTarget(y, weights, False, folds), np.array([3.0]))
    refit = Ridge(alpha=3.0).fit(x[folds != 1], y[folds != 1], weights[folds != 1])
    np.testing.assert_allclose(fitted.held_out[folds == 1], refit.predict(x[folds == 1]))


def test_logistic_ridge_nearly_leaves_one_out(problem):
    x, y, weights = problem
    y = (y > 0).astype(float)
    fitted = fit_ridge(x, RidgeTarget(y, weights, True), np.array([2.0]))
    whole = LogisticRegression(C=0.5, tol=1e-9).fit(x, y, weights)
    np.testing.assert_allclose(fitted.coefficients, np.r_[whole.intercept_, whole.coef_[0]], atol=5e-3)
    row = np.argmax(np.abs(fitted.held_out - whole.decision_function(x)))
    rest = np.arange(60) != row
    refit = LogisticRegression(C=0.5, tol=1e-9).fit(x[rest], y[rest], weights[rest])
    moved = (refit.decision_function(x) - whole.decision_function(x))[row]
    assert abs(fitted.held_out[row] - refit.decision_function(x)[row]) < 0.1 * abs(moved)


@pytest.mark.parametrize("known_noise", [False, True])
def test_the_marginal_likelihood_is_gaussian_with_the_right_gradient(problem, known_noise):
    x, y, weights = problem
    source_columns, blocks = np.array([0, 1, 1]), (x, np.cos(x[:, :2]))
    likelihood = MarginalLikelihood(x, x[:9], source_columns, blocks, y, weights, known_noise)
    parameters = np.random.default_rng(2).normal(size=8) / 2
    prior = likelihood.prior(parameters)

    def kernel(a, b):
        squares = (a[:, None] - b[None]) ** 2
        parts = zip(prior.amplitudes, prior.precisions, strict=True)
        return sum(size * np.exp(-squares @ precision[source_columns] / 2) for size, precision in parts)

    inner = kernel(x[:9], x[:9]) + JITTER * prior.amplitudes.sum() * np.eye(9)
    covariance = kernel(x, x[:9]) @ np.linalg.solve(inner, kernel(x[:9], x)) + np.diag(1 / weights) + 100
    covariance += sum(v * block @ block.T for v, block in zip(prior.block_variances, blocks, strict=True))
    misfit = y @ np.linalg.solve(covariance, y)
    mean, sd = likelihood.hyperprior(2)
    twice = misfit if known_noise else 60 * np.log(misfit / 60)
    twice += np.linalg.slogdet(covariance * weights)[1] + np.sum(((parameters - mean) / sd) ** 2)

    value, gradient = likelihood(parameters)
    assert value == pytest.approx(twice / 2)
    np.testing.assert_allclose(
        gradient, approx_fprime(parameters, lambda p: likelihood(p)[0], 1e-6), atol=1e-3
    )


def slow_tree(bins, slopes, counts, unordered, depth):
    """Each row's leaf value, by trying every split of every node."""

    def score(rows):
        return slopes[rows, 0].sum() ** 2 / (slopes[rows, 1].sum() + 5)

    values = np.empty(len(bins))

    def descend(rows, depth):
        best, right = score(rows), None
        for column, count in enumerate(counts if depth else []):
            for value in range(count):
                side = bins[rows, column] == value if unordered[column] else bins[rows, column] > value
                large = min(slopes[rows[side], 1].sum(), slopes[rows[~side], 1].sum()) >= 3
                if large and (total := score(rows[side]) + score(rows[~side])) > best:
                    best, right = total, side
        if right is None:
            values[rows] = slopes[rows, 0].sum() / (slopes[rows, 1].sum() + 5)
        else:
            descend(rows[right], depth - 1)
            descend(rows[~right], depth - 1)

    descend(np.arange(len(bins)), depth)
    return values


@pytest.mark.parametrize(("seed", "depth", "n"), [(0, 1, 200), (1, 3, 200), (2, 4, 40), (3, 2, 4)])
def test_a_compiled_tree_equals_an_exhaustive_search(seed, depth, n):
    rng = np.random.default_rng(seed)
    counts, unordered = np.array([12, 5, 2]), np.array([False, True, False])
    bins = rng.integers(0, counts, (n, 3)).astype(np.uint8)
    bins[::9, 1] = 255  # a pooled level
    slopes = np.column_stack([rng.normal(size=n) + (bins[:, 1] == 2), rng.uniform(0.5, 1.5, n)])
    split = np.empty((2**depth - 1, 3), np.int16)
    leaves = grow(bins, slopes, np.arange(3), counts, unordered, split)
    forest = Forest(split[None], leaves[None].astype(np.float32), np.zeros(1))
    np.testing.assert_allclose(forest.index(bins), slow_tree(bins, slopes, counts, unordered, depth), 1e-6)


def test_a_refit_from_a_rough_index_agrees_with_the_full_search():
    rng = np.random.default_rng(12)
    x = rng.normal(size=(300, 8))
    target = RidgeTarget(1.0 * (rng.logistic(size=300) < x[:, 0] - x[:, 1]), np.ones(300), True)
    penalties = 2.0 ** np.arange(5)
    quick, full = refit_logistic(x, target, penalties, x[:, 0] / 2), fit_ridge(x, target, penalties)
    np.testing.assert_allclose(quick.coefficients, full.coefficients, atol=0.01)
    np.testing.assert_allclose(quick.held_out, full.held_out, atol=0.03)
