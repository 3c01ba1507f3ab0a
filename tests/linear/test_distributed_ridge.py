"""The penalty that cross-validation chooses, by each way of holding X, against scikit-learn's ridge."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from distcde.data.preparation import prepare
from distcde.data.sweeps import follow
from distcde.engine.runner import Runner
from distcde.linear import feature_matrix
from distcde.linear.distributed_ridge import cross_fit_ridge
from distcde.linear.feature_matrix import FeatureMatrix
from distcde.linear.numerics.held_out_ridge import Problem

PENALTIES = np.geomspace(0.01, 1000, 6)
# Rows, those that are fitted, columns, the limit on what is held, and `max_rows`.
ROUTES = {
    "in memory": (200, 200, 25, 3000, 10_000),
    "Gram matrix": (30, 30, 70, 3000, 10_000),
    "column blocks": (400, 200, 25, 0, 10_000),
    "row tiles": (2400, 200, 25, 3000, 1000),
    "row tiles, read at each step": (2400, 200, 25, 0, 1000),
}


def slow_ridge(x, problem):
    """Held-out predictions, slopes and the place of the penalty."""
    y, folds, weights = problem.targets.T, problem.folds, problem.weights
    held_out = np.empty((len(PENALTIES), *y.shape))
    for place, penalty in enumerate(PENALTIES):
        for out in folds == np.unique(folds)[:, None]:
            held_out[place, out] = Ridge(penalty).fit(x[~out], y[~out], weights[~out]).predict(x[out])
    best = np.argmin(((held_out - y) ** 2).sum(axis=2) @ weights)
    return held_out[best].T, Ridge(PENALTIES[best]).fit(x, y, weights).coef_, best


def check(route, noise, monkeypatch, folder):
    n, fitted, p, limit, max_rows = ROUTES[route]
    monkeypatch.setattr(feature_matrix, "_MOST_GRAM_ROWS", limit)
    rng = np.random.default_rng(0)
    # A steep spectrum, on which plain conjugate gradients fall short in as many steps as there are columns.
    x = rng.normal(size=(n, p)) * np.geomspace(1, 0.02, p) @ rng.normal(size=(p, p)) + 3
    pd.DataFrame(x).add_prefix("x").to_parquet(path := folder / "table.parquet", row_group_size=600)
    rows = np.sort(rng.permutation(n)[:fitted])
    reference = x[rows] if n > max_rows else x
    x = (x - reference.mean(axis=0)) / reference.std(axis=0)
    y = rng.normal(size=(2, p)) @ x[rows].T + 5 + noise * rng.normal(size=(2, fitted))
    problem = Problem(y, np.arange(fitted) % 4, rng.uniform(0.5, 1.5, fitted), PENALTIES, 30, 1e-9, True)
    with Runner(progress=False) as runner:
        runner.memory = 2**18
        features = FeatureMatrix(
            runner, "ridge", prepare(runner, path, roles={}, max_rows=max_rows), [], rows
        )
        fit = follow(runner, cross_fit_ridge(features, problem))
        slopes = follow(runner, features.moments(fit.dual))
        everywhere = follow(runner, features.predictions(slopes.T[:, None], np.zeros(n, dtype=int)))
    held_out, expected, best = slow_ridge(x[rows], problem)
    assert (features.has_gram, features.in_memory) == (route == "Gram matrix", limit > 0)
    np.testing.assert_allclose(fit.predictions, held_out, atol=1e-4)
    np.testing.assert_allclose(slopes, expected, atol=1e-3)
    np.testing.assert_allclose(everywhere, slopes @ x.T, atol=1e-6)
    return best


@pytest.mark.parametrize("route", ROUTES)
def test_it_is_the_best_of_the_ridge_regressions(route, monkeypatch, tmp_path):
    assert check(route, 0.05, monkeypatch, tmp_path) < check(route, 5, monkeypatch, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_worker_processes_agree(route, client, monkeypatch, tmp_path):
    check(route, 1, monkeypatch, tmp_path)
