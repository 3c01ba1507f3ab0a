"""Each member of the pool beside a slow and obvious twin, and the folds that they share."""

import numpy as np
import pytest
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression

from distcde.errors import InputError
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.learners.classes import class_forest, kernel_ridge, multinomial, pool
from distcde.learners.classes.class_folds import class_folds
from distcde.learners.classes.pool import ClassPool, fit_class_pool
from distcde.learners.classes.target import ClassTarget, softmax
from distcde.learners.stack.features import Coding


def drawn(n, classes, d=3, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, d))
    y = (x @ rng.normal(size=(d, classes)) + rng.gumbel(size=(n, classes))).argmax(axis=1)
    weights = rng.uniform(0.5, 1.5, n)
    return x, ClassTarget(y, np.log(np.bincount(y) / n), False, weights, np.arange(n) % 3)


def log_loss(probabilities, y):
    return -np.log(probabilities[np.arange(len(y)), y]).mean()


@pytest.mark.parametrize("classes", [2, 4])
def test_each_folds_regression_equals_scikit_learn(monkeypatch, classes):
    monkeypatch.setattr(multinomial, "_TOLERANCE", 1e-7)
    x, target = drawn(300, classes)
    terms = np.vstack([np.ones(300), x.T], dtype=np.float32)
    penalties = np.tile(np.float32([0, 5, 5, 5]), (len(target.variances), 1))
    found, _ = multinomial._solve(terms, target, penalties, np.zeros((3, *penalties.shape), np.float32))
    for fitted, weights in zip(softmax(target.logits(found @ terms)), target.fold_weights, strict=True):
        # The log odds of two classes are √2 times their score.
        twin = LogisticRegression(C=0.4 if classes == 2 else 0.2, tol=1e-8).fit(x, target.y, weights)
        np.testing.assert_allclose(fitted.T, twin.predict_proba(x), atol=2e-3)


def test_the_kernel_ridge_equals_scikit_learn():
    x, target = drawn(60, 3)
    y = np.eye(3)[target.y]
    (fit,) = kernel_ridge._path(x, np.full(3, 0.7), y, target.weights, np.full((1, 3), 0.5))
    # A large constant in the kernel frees the intercept.
    gram = np.exp(-0.49 * ((x[:, None] - x) ** 2).sum(axis=2)) + 1e5
    twin = KernelRidge(alpha=0.5, kernel="precomputed").fit(gram, y, target.weights)
    np.testing.assert_allclose(fit.scores(x).T, twin.predict(gram), atol=1e-3)


def test_every_split_is_the_best_for_its_rows():
    rng = np.random.default_rng(1)
    bins, unordered = rng.integers(0, 5, (400, 3), np.uint8), np.array([False, True, False])
    slopes = np.column_stack([rng.uniform(size=400), rng.normal(size=(400, 3))]).astype(np.float32)
    slopes[:, 1:] += bins * (bins[:, [1, 2, 0]] == 2)
    rows, split, at = np.arange(300), np.zeros((7, 3), np.int16), np.empty(400, np.uint32)
    class_forest._grow(
        bins, slopes, rows, np.full((7, 3), True), np.full(3, 5), unordered, split, np.zeros(3), at
    )

    def score(inside, right):
        sums = [slopes[rows][(inside & side)[rows]].sum(axis=0) for side in (right, ~right)]
        return sum(each[1:] @ each[1:] / (each[0] + class_forest._PENALTY) for each in sums)

    cuts = [bins[:, j] == v if unordered[j] else bins[:, j] > v for j in range(3) for v in range(5)]
    node = np.zeros(400, int)
    for k, (column, low, high) in enumerate(split):
        right = (low <= bins[:, column]) & (bins[:, column] <= high)
        assert score(node == k, right) == pytest.approx(max(score(node == k, each) for each in cuts), 1e-3)
        node = np.where(node == k, 2 * k + 1 + right, node)
    np.testing.assert_array_equal(at, node - 7)


def test_a_folds_own_trees_give_its_held_out_scores():
    x, target = drawn(200, 5)
    coding = Coding.learn(x, np.zeros(3, int), 16)
    forest, held_out, _ = class_forest.fit_class_forest(
        coding, coding.bins(x), target, np.random.default_rng(0)
    )
    second = class_forest.ClassForest(forest.splits[1::3], 3 * forest.leaves[1::3])
    assert held_out.std() > 0.1
    np.testing.assert_allclose(second.scores(coding.bins(x[1::3])), held_out[:, 1::3], atol=1e-4)


def test_folds_keep_units_whole_and_leave_each_class_a_row_to_learn_from():
    rng = np.random.default_rng(2)
    y = np.r_[rng.integers(0, 2, 94), 2, 2, 2, 2, 3, 3]
    units = np.r_[np.arange(98) // 7, 0, 1]
    times = np.argsort(np.argsort(y)) / 25
    blocks = RowDesign(units=times.astype(int), phases=times % 1)
    for design in (INDEPENDENT, blocks, RowDesign(units=np.zeros(100, int)), RowDesign(units=units)):
        folds = class_folds(y, design, 5, rng)
        assert all(len(set(folds[y == each])) > 1 for each in range(4))
    assert all(len(set(folds[(units == each) & (y != 2)])) == 1 for each in range(14))
    assert np.count_nonzero(np.diff(class_folds(y, blocks, 5, rng)[y == 0][np.argsort(times[y == 0])])) == 4


def test_clusters_are_not_learnt_by_heart():
    rng = np.random.default_rng(3)
    units = np.arange(300) // 10
    x, y = rng.normal(size=(30, 4))[units] + rng.normal(size=(300, 4)) / 20, rng.integers(0, 2, 30)[units]
    naive, wary = (
        fit_class_pool(x, np.zeros(4, int), y, 0, design=each)[1]
        for each in (INDEPENDENT, RowDesign(units=units))
    )
    assert log_loss(naive, y) < 0.1
    assert log_loss(wary, y) > 0.5


def test_the_order_of_classes_is_used():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(1150, 8))
    y = np.digitize(x.sum(axis=1) / 2 + rng.logistic(size=1150) / 2, np.linspace(-2, 2, 7))
    plain, ordered = (
        log_loss(
            fit_class_pool(x[:150], np.zeros(8, int), y[:150], 0, ordered=each)[0].predict(x[150:]), y[150:]
        )
        for each in (False, True)
    )
    assert ordered < plain - 0.05


def test_rows_past_a_members_limit_are_only_predicted(monkeypatch):
    monkeypatch.setattr(pool, "_CELLS", 1500)
    x, target = drawn(1500, 3)
    y = np.r_[3, 3, target.y[2:]]
    model, held_out = fit_class_pool(x, np.zeros(3, int), y, 0)
    line = LogisticRegression().fit(x, y).predict_proba(x)
    assert log_loss(held_out, y) < log_loss(line, y) + 0.03
    assert log_loss(model.predict(x), y) < log_loss(line, y) + 0.03


def test_arrays_restore_the_pool_and_damage_is_found():
    x, _ = drawn(200, 3)
    y = (x[:, 0] * x[:, 1] > 0) + 1 * (x[:, 2] > 1)
    model, _ = fit_class_pool(x, np.zeros(3, int), y, 0)
    arrays = model.to_arrays()
    np.testing.assert_array_equal(ClassPool.from_arrays(arrays).predict(x), model.predict(x))
    with pytest.raises(InputError, match="trees on these columns"):
        ClassPool.from_arrays(arrays | {"forest.splits": arrays["forest.splits"] + 3})
