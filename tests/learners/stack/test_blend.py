import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from distcde.errors import InputError
from distcde.learners.stack import blend as module
from distcde.learners.stack.blend import Stack, convex_shares, fit_stack
from distcde.learners.stack.effort import StackPlan, Thorough

KINDS = np.array([0, 0, 2, 1])


def draw(n, seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=(n, 2)), rng.integers(0, 5, n), rng.integers(0, 3, n)])
    mean = x[:, 0] * x[:, 1] + 3 * (x[:, 2] == 3) * (x[:, 0] > 0.5) + x[:, 3]
    return x, mean, mean + rng.normal(size=n)


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


@pytest.fixture(scope="module")
def fitted():
    x, _, y = draw(800, 0)
    return x, y, *fit_stack(x, KINDS, y, 0)


def test_it_learns_and_its_held_out_error_is_that_of_new_rows(fitted):
    _, y, stack, out_of_fold = fitted
    x, mean, new = draw(4000, 1)
    assert rmse(stack.predict(x), mean) < 0.5
    assert rmse(out_of_fold, y) == pytest.approx(rmse(stack.predict(x), new), rel=0.08)


@pytest.mark.parametrize("binary", [False, True])
def test_noise_is_not_predicted_out_of_fold(binary):
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(500, 6)), rng.integers(0, 2, 500).astype(float)
    assert rmse(fit_stack(x, np.zeros(6), y, 0, binary=binary)[1], y) > 0.985 * y.std()


def test_groups_are_held_out_whole():
    rng = np.random.default_rng(4)
    groups = np.repeat(np.arange(60), 8)
    x, y = rng.normal(size=(60, 3))[groups], rng.normal(size=60)[groups]
    assert rmse(fit_stack(x, np.zeros(3), y, 0)[1], y) < 0.5
    assert rmse(fit_stack(x, np.zeros(3), y, 0, groups=groups)[1], y) > 0.9 * y.std()


def test_probabilities():
    x, mean, _ = draw(3000, 5)
    truth = expit(mean - 1)
    y = (np.random.default_rng(6).random(3000) < truth).astype(float)
    predicted = fit_stack(x[:1000], KINDS, y[:1000], 0, binary=True)[0].predict(x[1000:])
    line = LogisticRegression().fit(x[:1000], y[:1000]).predict_proba(x[1000:])[:, 1]
    assert rmse(predicted, truth[1000:]) < 0.7 * rmse(line, truth[1000:])
    assert 0 < predicted.min() < predicted.max() < 1


def test_thorough_finds_a_quickly_varying_coefficient():
    rng = np.random.default_rng(7)
    x = rng.normal(size=(1500, 2))
    mean = np.sin(2 * np.pi * x[:, 0]) * x[:, 1]
    stack, _ = fit_stack(
        x[:150], np.zeros(2), mean[:150] + rng.normal(size=150) / 5, 0, StackPlan(Thorough())
    )
    assert rmse(stack.predict(x[150:]), mean[150:]) < 0.3


def test_weights_count():
    y = np.tile([0.0, 10.0], 100)
    x = np.random.default_rng(8).normal(size=(200, 1))
    stack, _ = fit_stack(x, np.zeros(1), y, 0, weights=1 + 0.8 * y)
    assert stack.predict(x).mean() == pytest.approx(9, abs=0.2)


def test_units_and_origins_do_not_matter(fitted):
    x, y, _, out_of_fold = fitted
    moved = x * [20, 1e-3, 1, 1] + [2e6, 0, 0, 0]
    np.testing.assert_allclose(fit_stack(moved, KINDS, 1000 * y + 5, 0)[1], 1000 * out_of_fold + 5, atol=0.1)


def test_far_rows_and_unseen_levels_stay_in_range(fitted):
    _, y, stack, _ = fitted
    predicted = stack.predict(np.array([[1e300, -1e9, -1, 50], [0, 0, 77, 0]]))
    assert np.all((y.min() <= predicted) & (predicted <= y.max()))
    assert stack.predict(np.empty((0, 4))).shape == (0,)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("case", ["no columns", "constant y", "constant x", "three rows", "one event"])
def test_degenerate_input(case, binary):
    rng = np.random.default_rng(9)
    x, y = rng.normal(size=(40, 2)), np.arange(40) % 2.0
    x, y = {
        "no columns": (x[:, :0], y),
        "constant y": (x, np.ones(40)),
        "constant x": (np.ones((40, 2)), y),
        "three rows": (x[:3], y[:3]),
        "one event": (x, np.eye(40)[0]),
    }[case]
    stack, out_of_fold = fit_stack(x, np.array([0, 2])[: x.shape[1]], y, 0, binary=binary)
    assert np.isfinite(out_of_fold).all()
    assert Stack.from_arrays(stack.to_arrays()).predict(x).mean() == pytest.approx(y.mean(), abs=0.1)


def test_rows_beyond_the_memory_limit_are_predicted(monkeypatch):
    monkeypatch.setattr(module, "_CELLS", 40_000)
    monkeypatch.setattr(module, "_TREE_ROWS", 600)
    x, mean, y = draw(3000, 10)
    assert rmse(fit_stack(x, KINDS, y, 0)[1], mean) < 0.6


def test_shares_are_the_best_convex_mix():
    errors = np.random.default_rng(11).normal(size=(50, 2)) * [1, 2]
    grid = np.linspace(0, 1, 10_001)
    best = grid[np.argmin(np.sum((errors @ [grid, 1 - grid]) ** 2, axis=0))]
    np.testing.assert_allclose(convex_shares(errors, np.ones(50)), [best, 1 - best], atol=1e-4)


def test_arrays_hold_the_whole_model(fitted):
    x, _, stack, _ = fitted
    arrays = stack.to_arrays()
    assert all(key.isidentifier() and value.dtype.kind in "if" for key, value in arrays.items())
    np.testing.assert_array_equal(Stack.from_arrays(arrays).predict(x), stack.predict(x))


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("forest2_splits", lambda a: a + np.array([4, 0, 0])),
        ("forest2_splits", lambda a: a - np.array([4, 0, 0])),
        ("forest2_splits", lambda a: a[:, :-1]),
        ("forest2_leaves", lambda a: a[:, :-1]),
        ("forest2_leaves", lambda a: a[:-1]),
        ("products", lambda a: np.array([[0, 99, -1]])),
        ("counts", lambda a: a * 0),
        ("line", lambda a: a * np.nan),
        ("shares", lambda a: a / 2),
        ("surface_centres", lambda a: a[:, 1:]),
    ],
)
def test_damaged_arrays_are_refused(fitted, key, damage):
    arrays = fitted[2].to_arrays()
    with pytest.raises(InputError, match=f"damaged.*{key}"):
        Stack.from_arrays(arrays | {key: damage(arrays[key])})


def test_past_the_column_limit_the_ridge_and_the_trees_remain(monkeypatch):
    monkeypatch.setattr(module, "MAX_PROCESS_COLUMNS", 3)
    x, mean, y = draw(800, 12)
    stack, _ = fit_stack(x, KINDS, y, 0)
    assert stack.gaussian_process is None
    assert rmse(Stack.from_arrays(stack.to_arrays()).predict(x), mean) < 0.7


@pytest.mark.parametrize("binary", [False, True])
def test_a_tall_fit_learns_from_the_rows_past_its_members_limits(binary, monkeypatch):
    for name, value in {"_TREE_ROWS": 500, "_CELLS": 40_000, "FROM_ROWS": 5000}.items():
        monkeypatch.setattr(module, name, value)
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=(22_000, 2)), rng.integers(0, 3, 22_000)]
    mean = 0.5 + 0.45 * np.sin(4 * x[:, 0]) * np.sign(x[:, 1]) * np.where(x[:, 2] == 1, -1, 1)
    y = 1.0 * (rng.random(22_000) < mean) if binary else mean + rng.normal(size=22_000) / 3
    before, after = (
        fit_stack(x[2000:], [0, 0, 2], y[2000:], 0, StackPlan(residual_trees=each), binary=binary)[0]
        for each in (False, True)
    )
    assert rmse(after.predict(x[:2000]), mean[:2000]) < 0.6 * rmse(before.predict(x[:2000]), mean[:2000])
    np.testing.assert_array_equal(Stack.from_arrays(after.to_arrays()).predict(x[:50]), after.predict(x[:50]))


def test_members_that_agree_get_shares():
    rng = np.random.default_rng(0)
    for _ in range(200):
        errors = rng.normal(size=(50, 1)) + rng.normal(size=(50, 4)) * 10.0 ** rng.integers(-14, -1, 4)
        shares = convex_shares(errors, np.ones(50))
        assert np.mean((errors @ shares) ** 2) <= np.mean(errors**2, axis=0).min() * (1 + 1e-6)
