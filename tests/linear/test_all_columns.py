"""Each route through the column blocks against one ridge regression for each fold, written out."""

import dask
import numpy as np
import pandas as pd
import pytest

from distcde.data.preparation import prepare
from distcde.data.sweeps import follow
from distcde.engine.runner import Runner
from distcde.linear import all_columns, feature_matrix
from distcde.linear.all_columns import AllColumns
from distcde.linear.numerics.held_out_ridge import light_penalty
from distcde.linear.numerics.row_spaces import RowSpace

# Rows, columns, the limits that force the route, and its error as a share of the predictions' size.
ROUTES = {
    "few features": (300, 40, {}, 1e-5),
    "few features, sampled rows": (4000, 40, {(all_columns, "_MOST_DRAWN_ROWS"): 2500}, 0.2),
    "few rows": (120, 200, {}, 1e-6),
    "many of both, held": (
        160,
        60,
        {(feature_matrix, "_MOST_GRAM_ROWS"): 150, (feature_matrix, "_MOST_FEATURES"): 0},
        0.06,
    ),
    "many of both": (120, 200, {(feature_matrix, "_MOST_GRAM_ROWS"): 0}, 0.06),
}


def draw(n, p):
    rng = np.random.default_rng(0)
    latent, x = rng.normal(size=n), rng.normal(size=(n, p))
    frame = pd.DataFrame(x + latent[:, None]).add_prefix("x").assign(region=rng.choice(list("abc"), n))
    return (
        frame,
        latent,
        np.array([x[:, :9].sum(axis=1), latent]) + rng.normal(size=(2, n)),
        rng.uniform(1, 3, n),
    )


def smoothed(data, values, weights, **options):
    with Runner() as runner:
        runner.memory = 600 * len(weights)
        space = RowSpace(weights, np.arange(len(weights)) // 2)
        columns = AllColumns.of(runner, prepare(runner, data, roles={}, **options), space, seed=1)
        return (
            columns,
            follow(runner, columns.smooth(values, weights))[0],
            follow(runner, columns.components()),
        )


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    n, p, limits, error = ROUTES[request.param]
    for (module, name), value in limits.items():
        monkeypatch.setattr(module, name, value)
    return *draw(n, p), error


def test_it_is_a_ridge_regression_without_each_fold(route):
    frame, latent, values, weights, error = route
    columns, found, components = smoothed(frame, values, weights)
    marks = frame.region.to_numpy()[:, None] == frame.region.value_counts().index[:2].to_numpy()
    x = np.c_[frame.drop(columns="region"), marks].astype(float)
    x, weights, expected = (
        (x - x.mean(axis=0)) / x.std(axis=0),
        weights / weights.mean(),
        np.empty(values.shape),
    )
    folds = columns.space.folds(columns.fold_count, np.random.default_rng(1))
    penalty, _ = light_penalty(x.shape[1], len(x) * (1 - 1 / columns.fold_count))
    for fold in range(columns.fold_count):
        pulled = x.T * weights * (folds != fold)
        slopes = np.linalg.solve(pulled @ x + penalty * np.eye(x.shape[1]), pulled @ values.T)
        expected[:, folds == fold] = (x[folds == fold] @ slopes).T
    assert (folds[::2] == folds[1::2]).all()
    assert np.std(found - expected) < error * np.std(expected)
    assert len(components) == 1
    assert abs(np.corrcoef(components[0], latent)[0, 1]) > 0.97


def test_workers_that_read_a_file_agree(route, client, tmp_path):
    frame, _, values, weights, _ = route
    frame.to_parquet(tmp_path / "table.parquet")
    with dask.config.set(scheduler="synchronous"):
        expected = smoothed(frame, values, weights)
    for found, wanted in zip(
        smoothed(tmp_path / "table.parquet", values, weights)[1:], expected[1:], strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=2e-5)


def test_tiles_of_rows_give_what_whole_columns_do(tmp_path):
    frame, _, values, weights = draw(4000, 40)
    frame.to_parquet(path := tmp_path / "table.parquet", row_group_size=1000)
    columns, found, components = smoothed(path, values, weights, max_rows=3999)
    _, expected, whole_components = smoothed(frame, values, weights)
    assert columns._features._tiled
    assert np.std(found - expected) < 0.01 * np.std(expected)
    np.testing.assert_allclose(components, whole_components, atol=0.01)
