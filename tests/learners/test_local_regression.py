from dataclasses import replace

import numpy as np
import pytest

from distcde.learners.local_regression import LocalModel

KINDS = np.array([0, 0, 2])


def draw(n, seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=(n, 2)), rng.integers(0, 3, n)])
    return x, np.sin(2 * x[:, 0]) + rng.normal(size=n) / 4, rng.uniform(0.5, 2, n)


def model(x, y, weights, linear):
    return LocalModel.of(x, KINDS, y, weights, "gaussian", ordered_kernel=False, linear=linear)


def slow_fit(x, y, weights, at, linear, prior_rows):
    kernel = np.exp(-(((x[:, :2] - at[:2]) / [0.5, 0.9]) ** 2).sum(axis=1) / 2)
    kernel *= np.where(x[:, 2] == at[2], 0.8, 0.1)
    rows = kernel.sum() ** 2 / (kernel @ kernel)
    mass = kernel * weights / (kernel @ weights)
    if not linear:
        return (rows * mass @ y + prior_rows * np.average(y, weights=weights)) / (rows + prior_rows)
    inside = np.clip(at[:2], x[:, :2].min(axis=0), x[:, :2].max(axis=0))
    design = np.column_stack([np.ones(len(x)), (x[:, :2] - inside) / x[:, :2].std(axis=0)])
    gram = design.T @ (mass[:, None] * design) + np.diag([0, 0.1, 0.1]) / rows
    return np.clip(np.linalg.solve(gram, design.T @ (mass * y))[0], y.min(), y.max())


@pytest.mark.parametrize(("linear", "prior_rows"), [(True, 0), (False, 0), (False, 1)])
def test_predictions_are_weighted_least_squares_at_each_row(linear, prior_rows):
    x, y, weights = draw(120, 0)
    new = draw(40, 1)[0] * [1.5, 1.5, 1]
    fitted = replace(
        model(x, y, weights, linear), bandwidths=np.array([0.5, 0.9, 0.2]), prior_rows=prior_rows
    )
    expected = [slow_fit(x, y, weights, row, linear, prior_rows) for row in new]
    np.testing.assert_allclose(fitted.predict(new), expected, atol=1e-8)


def test_leave_one_out_is_a_fit_without_the_row():
    x, y, weights = draw(60, 2)
    fitted = replace(model(x, y, weights, False), bandwidths=np.array([0.5, 0.9, 0.2]))
    others = ~np.eye(60, dtype=bool)
    expected = [slow_fit(x[rest], y[rest], weights[rest], x[i], False, 0) for i, rest in enumerate(others)]
    np.testing.assert_allclose(fitted.leave_one_out(np.arange(60)), expected, atol=1e-8)


def test_cross_validation_narrows_the_curved_column_and_widens_the_rest():
    x, y, _ = draw(400, 3)
    tuned = model(x, y, np.ones(400), True).with_own_bandwidths(0)
    assert tuned.bandwidths[0] < 0.35
    assert tuned.bandwidths[1] > 1.5
    assert tuned.bandwidths[2] > 0.25
    new = draw(500, 4)[0]
    assert np.std(tuned.predict(new) - np.sin(2 * new[:, 0])) < 0.12
