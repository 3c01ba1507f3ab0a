import numpy as np
import pytest

from distcde.learners.stack.blend import Stack, fit_stack
from distcde.learners.stack.effort import StackPlan
from distcde.learners.stack.products import find_products


def test_the_true_products_come_first_and_little_else_follows():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(500, 5)), rng.choice([-1, 1], 500)])
    y = x[:, 4] + x[:, 0] * x[:, 5] + x[:, 1] ** 2 * x[:, 2] + rng.normal(size=500)
    found = find_products(x, y, np.ones(500)).tolist()
    assert found[:2] == [[1, 1, 2], [0, 5, -1]]
    assert len(found) <= 3


def test_noise_with_outliers_seldom_yields_a_product():
    rng = np.random.default_rng(1)
    draws = [(rng.standard_t(4, (300, 6)), rng.standard_t(2, 300)) for _ in range(20)]
    assert np.mean([len(find_products(x, y, np.ones(300))) for x, y in draws]) < 0.5


@pytest.mark.parametrize("binary", [False, True])
def test_products_sharpen_a_stack_and_are_stored_with_it(binary):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(1000, 5))
    index = 2 * x[:, 0] * x[:, 1] * x[:, 2]
    y = index + rng.logistic(size=1000)
    y, mean = (1.0 * (y > 0), 1 / (1 + np.exp(-index))) if binary else (y, index)
    plain, richer = (
        fit_stack(x[:400], np.zeros(5), y[:400], 0, StackPlan(products=each), binary=binary)[0]
        for each in (False, True)
    )
    errors = [np.std(stack.predict(x[400:]) - mean[400:]) for stack in (plain, richer)]
    assert errors[1] < 0.7 * errors[0]
    np.testing.assert_array_equal(Stack.from_arrays(richer.to_arrays()).predict(x), richer.predict(x))


def test_a_linear_probability_seldom_gets_a_product():
    rng = np.random.default_rng(3)
    counts = []
    for x in rng.normal(size=(40, 600, 6)):
        y = 1.0 * (x[:, 0] - 1 + rng.logistic(size=600) > 0)
        stack, _ = fit_stack(
            x, np.zeros(6), y, 0, StackPlan(gaussian_process=False, products=True), binary=True
        )
        counts.append(len(stack.coding.products))
    assert np.mean(counts) < 0.2


def test_slopes_that_differ_a_little_by_arm_are_learnt_together():
    def error(seed, arms):
        rng = np.random.default_rng(seed)
        x, treated = rng.normal(size=(1000, 6)), rng.integers(0, 2, 1000)
        shared = (x[:, :3] * x[:, 3:] * x[:, :1]).sum(axis=1)
        effect = 0.12 * (x.sum(axis=1) + shared)
        y = shared + treated * effect + rng.normal(size=1000)
        stack, _ = fit_stack(
            np.c_[x, treated], np.r_[np.zeros(6), 1], y, 0, StackPlan(products=True, arms=arms)
        )
        untreated, under_treatment = (stack.predict(np.c_[x, np.full(1000, arm)]) for arm in (0, 1))
        return np.std(under_treatment - untreated - effect)

    without, with_arms = (np.mean([error(seed, arms) for seed in range(5)]) for arms in (False, True))
    assert with_arms < 0.85 * without
