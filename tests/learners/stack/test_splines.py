import numpy as np
import pytest

from distcde.learners.interface import Examples
from distcde.learners.stack.best_subset import best_subset
from distcde.learners.stack.blend import Stack, fit_stack
from distcde.learners.stack.effort import Effort, Quick, StackPlan
from distcde.learners.stack.features import Coding
from distcde.learners.stack.learner import StackLearner
from distcde.learners.stack.spline_proposals import HINGE, STEP, STRAIGHT, BinnedPoints
from distcde.learners.stack.spline_search import find_terms
from distcde.learners.stack.spline_terms import ABOVE, BELOW, FALL, LINE, RISE, Factor, SplineTerms


def terms_of(x, y):
    points = Coding.learn(x, np.zeros(x.shape[1]), 20).points(x)
    return find_terms(points, y, np.ones(len(y)), Effort().splines(len(y)))[0], points


def squared_error(y, *columns):
    design = np.column_stack(columns)
    return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)


def test_each_shape_is_its_formula_and_old_products_are_lines():
    z = np.random.default_rng(0).normal(size=(2, 50))
    terms = SplineTerms.of([(Factor(0, shape, 0.3), Factor(1, LINE)) for shape in (ABOVE, BELOW, RISE, FALL)])
    shapes = [z[0] > 0.3, z[0] <= 0.3, np.maximum(z[0] - 0.3, 0), np.maximum(0.3 - z[0], 0)]
    np.testing.assert_allclose(terms(z), shapes * z[1])
    old = SplineTerms.from_arrays({"products": np.array([[0, 0, 1], [0, 1, -1]])}, 2)
    np.testing.assert_allclose(old(z), [z[0] ** 2 * z[1], z[0] * z[1]])


def test_the_gains_from_sums_in_bins_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    z, parent, r = rng.poisson(3, (2, 400)).clip(0, 6) * 1.0, rng.normal(size=400), rng.normal(size=400)
    grid, ones = BinnedPoints.of(z), np.ones(400)
    gains, places = grid.best_factors(parent[None], r)
    for at, own in enumerate(z):
        flat, straight = squared_error(r, parent), squared_error(r, parent, parent * own)
        steps = [flat - squared_error(r, parent, parent * (own > cut)) for cut in range(6)]
        hinges = [
            straight - squared_error(r, parent, parent * own, parent * (own - cut).clip(0))
            for cut in range(6)
        ]
        np.testing.assert_allclose(
            gains[0, at, [STRAIGHT, STEP, HINGE]], [flat - straight, max(steps), max(hinges)]
        )
        assert places[0, at, [STEP, HINGE]].tolist() == [np.argmax(steps), np.argmax(hinges)]
        np.testing.assert_allclose(grid.best_in(at, parent, ones, r)[0], gains[0, at])


@pytest.mark.parametrize("seed", range(5))
def test_no_single_change_improves_the_best_subset(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(80, 8)) + rng.normal(size=(80, 1))
    y, costs = x[:, :3] @ [1, -0.5, 0.3] + rng.normal(size=80), rng.uniform(2, 6, 8)
    both = np.c_[x, y]
    found = best_subset(both.T @ both, costs, np.arange(8) > 4, 80.0, 8)

    def objective(inside):
        return 80 * np.log(squared_error(y, x[:, inside])) + costs[inside].sum()

    flips = np.eye(8, dtype=bool)
    swaps = [first | second for first in flips[found] for second in flips[~found]]
    assert all(objective(found ^ each) > objective(found) - 1e-2 for each in [*flips, *swaps])


def test_the_true_terms_are_found_and_little_else():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(800, 6)), rng.choice([-1, 1], 800)])
    mean = (
        x[:, 0] * x[:, 6]
        + x[:, 1] ** 2 * x[:, 2]
        + 3 * (x[:, 3] > 0.5) * (x[:, 4] <= 0)
        + 2 * x[:, 5].clip(0)
    )
    terms, points = terms_of(x, mean + rng.normal(size=800))
    assert len(terms) <= 8
    assert squared_error(mean, np.ones(800), x, terms(points.T).T) < 0.08 * 800


@pytest.mark.parametrize("noise", ["outliers", "uneven"])
def test_noise_seldom_yields_a_term(noise):
    rng = np.random.default_rng(1)
    counts = []
    for x in rng.standard_t(4, (20, 300, 6)):
        y = rng.standard_t(2, 300) if noise == "outliers" else rng.normal(size=300) * (0.3 + np.abs(x[:, 0]))
        counts.append(len(terms_of(x, y)[0]))
    assert np.mean(counts) < 0.5


def test_a_product_of_many_small_effects_is_learnt_by_the_single_index():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 20))
    mean = np.exp(x.sum(axis=1) / 6) - 2
    y = mean[:400] + rng.normal(size=400) / 3
    plain, (richer, held_out) = (
        fit_stack(x[:400], np.zeros(20), y, 0)[0],
        fit_stack(x[:400], np.zeros(20), y, 0, StackPlan(splines=True, reach=1.0)),
    )
    errors = [np.std(stack.predict(x[400:]) - mean[400:]) for stack in (plain, richer)]
    assert errors[1] < 0.5 * errors[0]
    assert np.std(held_out - mean[:400]) == pytest.approx(errors[1], rel=0.4)
    np.testing.assert_array_equal(Stack.from_arrays(richer.to_arrays()).predict(x), richer.predict(x))
    assert richer.predict(np.full((1, 20), 9.0)) <= y.max() + np.ptp(y)


@pytest.mark.parametrize("binary", [False, True])
def test_products_sharpen_a_stack_and_are_stored_with_it(binary):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(1000, 5))
    index = 2 * x[:, 0] * x[:, 1] * x[:, 2]
    y = index + rng.logistic(size=1000)
    y, mean = (1.0 * (y > 0), 1 / (1 + np.exp(-index))) if binary else (y, index)
    plain, richer = (
        fit_stack(x[:400], np.zeros(5), y[:400], 0, StackPlan(splines=each), binary=binary)[0]
        for each in (False, True)
    )
    errors = [np.std(stack.predict(x[400:]) - mean[400:]) for stack in (plain, richer)]
    assert errors[1] < 0.8 * errors[0]
    np.testing.assert_array_equal(Stack.from_arrays(richer.to_arrays()).predict(x), richer.predict(x))


def test_a_linear_probability_seldom_gets_a_product():
    rng = np.random.default_rng(3)
    counts = []
    for x in rng.normal(size=(40, 600, 6)):
        y = 1.0 * (x[:, 0] - 1 + rng.logistic(size=600) > 0)
        stack, _ = fit_stack(
            x, np.zeros(6), y, 0, StackPlan(gaussian_process=False, splines=True), binary=True
        )
        counts.append(len(stack.coding.splines))
    assert np.mean(counts) < 0.2


def test_slopes_that_differ_a_little_by_arm_are_learnt_together():
    def error(seed, arms):
        rng = np.random.default_rng(seed)
        x, treated = rng.normal(size=(1000, 6)), rng.integers(0, 2, 1000)
        shared = (x[:, :3] * x[:, 3:] * x[:, :1]).sum(axis=1)
        effect = 0.12 * (x.sum(axis=1) + shared)
        y = shared + treated * effect + rng.normal(size=1000)
        stack, _ = fit_stack(
            np.c_[x, treated], np.r_[np.zeros(6), 1], y, 0, StackPlan(splines=True, arms=arms)
        )
        untreated, under_treatment = (stack.predict(np.c_[x, np.full(1000, arm)]) for arm in (0, 1))
        return np.std(under_treatment - untreated - effect)

    without, with_arms = (np.mean([error(seed, arms) for seed in range(5)]) for arms in (False, True))
    assert with_arms < 0.85 * without


@pytest.mark.parametrize("wave", [0.0, 1.0])
def test_a_nuisance_skips_its_costly_members_only_if_the_splines_leave_nothing(wave):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2500, 4))
    y = 2 * (x[:, 0] > 0) + x[:, 1] + wave * np.sin(x.sum(axis=1) * 1.5) + rng.normal(size=2500)
    stack, _ = fit_stack(x, np.zeros(4), y, 0, StackPlan(Quick(), splines=True))
    assert (stack.shares[0] < 1) == bool(wave)


def test_a_bend_where_one_arm_is_rare_is_not_credited_to_the_treatment():
    def error(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(2500, 4))
        index = x.sum(axis=1)
        arms = 1 * (2 * index + rng.logistic(size=2500) > 0)
        y = 3 * np.tanh(index) + arms + 2 * rng.normal(size=2500)
        untreated, treated = StackLearner().fit_arms(Examples(x, np.zeros(4), y, np.ones(2500)), arms, 2)
        return np.mean(treated.predict(x) - untreated.predict(x)) - 1

    assert abs(np.mean([*map(error, range(4))])) < 0.2


def test_no_term_throws_an_unusual_row_to_a_certain_arm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 3))
    x[:, 1] = x[:, 0] * rng.choice([-0.2, 0.2], 3000) + (np.abs(x[:, 0]) < 0.3) * x[:, 1]
    y = 1.0 * (3 * x[:, 0] * x[:, 1] + rng.logistic(size=3000) > 0)
    stack, held_out = fit_stack(x, np.zeros(3), y, 0, StackPlan(splines=True), binary=True)
    assert len(stack.coding.splines)
    assert stack.predict(np.array([[3.0, 3.0, 0.0]])) <= held_out.max() < 0.999
