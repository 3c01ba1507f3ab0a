from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from distcde.effects.numerics import arm_comparison, inference, separation
from distcde.effects.numerics.bias_bounds import bias_scale
from distcde.effects.numerics.folds import assign_folds
from distcde.effects.numerics.nuisances import without_covariates
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.score import effect_score
from distcde.options import EFFECT, FORM
from tests.effects.numerics.two_arms import two_arms


def draw(n, seed):
    """True nuisances, and an effect that grows with the propensity."""
    rng = np.random.default_rng(seed)
    m = rng.uniform(0.1, 0.8, n)
    d = rng.random(n) < m
    mu0, mu1 = 3 * m[None], 7 * m[None]
    return two_arms(d, np.where(d, mu1, mu0) + rng.normal(size=n), m, mu0, mu1, rng.uniform(0.5, 2, n))


def textbook(fitted, effect, form):
    d, m, w = fitted.treatment[0], fitted.propensity[0], fitted.weights
    y, g0, g1 = fitted.y[0], *fitted.means[0]
    h = {"ate": 1 + 0 * m, "att": m, "atc": 1 - m, "ato": m * (1 - m)}[effect]
    t = {"ate": h, "att": d, "atc": 1 - d, "ato": h + (1 - 2 * m) * (d - m)}[effect]
    one, zero = w * h * d / m, w * h * (1 - d) / (1 - m)
    regression = np.sum(w * t * (g1 - g0)) / np.sum(w * t)
    return {
        "regression": regression,
        "ipw": (one @ y - zero @ y) / np.sum(w * t),
        "aipw": regression + (one @ (y - g1) - zero @ (y - g0)) / np.sum(w * t),
        "hajek": regression + one @ (y - g1) / one.sum() - zero @ (y - g0) / zero.sum(),
    }[form]


@pytest.mark.parametrize("form", FORM.choices)
@pytest.mark.parametrize("effect", EFFECT.choices)
def test_estimates_match_their_formulas_whatever_unscored_rows_hold(effect, form):
    fitted = draw(200, 0)
    fitted.weights[:20] = 0
    expected = textbook(fitted, effect, form)
    fitted.propensity[0, :20] = np.resize([0, 1, np.nan], 20)
    fitted.means[0, 0, :5] = np.nan
    found = effect_score(fitted, effect, form).solve()
    assert found.value[0] == pytest.approx(expected, rel=1e-12)
    assert np.average(found.scores[0], weights=fitted.weights) == pytest.approx(expected, rel=1e-12)
    assert not found.influence[0, :20].any()


@pytest.mark.parametrize(
    ("effect", "form"), [("ate", "aipw"), ("ato", "aipw"), ("atc", "ipw"), ("att", "hajek")]
)
def test_standard_errors_match_the_spread_between_samples(effect, form):
    table = []
    for seed in range(1000):
        fitted = draw(400, seed)
        table.append(
            inference.infer([effect_score(fitted, effect, form).solve()], [fitted.weights], Sampling(), 0.95)[
                0
            ]
        )
    m = np.linspace(0.1, 0.8, 10_001)
    truth = np.average(4 * m, weights={"ate": 1 + 0 * m, "att": m, "atc": 1 - m, "ato": m * (1 - m)}[effect])
    value, error, lower, upper, _ = np.transpose(table)
    assert error.mean() == pytest.approx(value.std(), rel=0.07)
    assert 0.92 <= np.mean((lower < truth) & (truth < upper)) <= 0.98


def test_cluster_errors_of_a_raw_difference_are_those_of_a_clustered_regression():
    rng = np.random.default_rng(1)
    clusters, treated, weights = rng.integers(0, 12, 300), rng.random(300) < 0.4, rng.uniform(1, 3, 300)
    y = rng.normal(size=12)[clusters] * treated + rng.normal(size=300)
    x = np.column_stack([np.ones(300), treated])
    bread = np.linalg.inv(x.T @ (weights[:, None] * x))
    beta = bread @ x.T @ (weights * y)
    sums = np.array([(weights * (y - x @ beta))[clusters == g] @ x[clusters == g] for g in range(12)])
    error = np.sqrt((bread @ sums.T @ sums @ bread)[1, 1] * 12 / 11)
    lower, upper = stats.t.interval(0.9, 11, beta[1], error)
    gap = effect_score(without_covariates(1.0 * treated[None], y[None], weights), "ate", "aipw").solve()
    found = inference.infer([gap], [weights], Sampling(clusters), 0.9)
    np.testing.assert_allclose(
        found[0], [beta[1], error, lower, upper, 2 * stats.t.sf(abs(beta[1]) / error, 11)]
    )


@pytest.mark.parametrize("effect", EFFECT.choices)
def test_influence_is_the_derivative_in_the_log_of_a_rows_weight(effect):
    def measured(fitted):
        found, (scale, influence) = effect_score(fitted, effect, "aipw").solve(), bias_scale(fitted, effect)
        return np.r_[found.value, scale], np.vstack([found.influence, influence])

    fitted = draw(200, 4)
    values, influence = measured(fitted)
    for row in range(5):
        nudged = replace(fitted, weights=fitted.weights * (1 + 1e-6 * (np.arange(200) == row)))
        np.testing.assert_allclose((measured(nudged)[0] - values) / 1e-6, influence[:, row], atol=1e-7)


def test_one_wild_weight_does_not_shrink_the_bias_bound():
    fitted = replace(draw(200, 5), weights=np.ones(200))
    plain = bias_scale(fitted, "ate")[0]
    for wild in (0.1, 0.05, 0.035, 0.03, 0.01):
        fitted.propensity[0, fitted.arms.argmax()] = wild
        assert bias_scale(fitted, "ate")[0] > 0.8 * plain


def test_repeats_add_their_spread_to_the_variance():
    value, error = inference.pool_repeats(np.array([1.0, 2.0, 6.0]), np.array([4.0, 1.0, 1.0]))
    assert (value, error) == (2, pytest.approx(np.sqrt(5)))


@given(st.integers(10, 200), st.integers(2, 6), st.integers(0, 99))
def test_folds_share_out_each_arm_evenly(n, count, seed):
    treated = np.arange(n) < n // 3
    folds = assign_folds(treated, None, count, np.random.default_rng(seed))
    for rows in (treated, ~treated, treated | True):
        assert np.ptp(np.bincount(folds[rows], minlength=count)) <= 1


@given(st.integers(2, 5), st.integers(0, 99))
def test_folds_keep_clusters_whole_and_spread_treated_ones(count, seed):
    rng = np.random.default_rng(seed)
    clusters = np.repeat(np.arange(30) * 3, rng.integers(3, 9, 30))
    treated = clusters < 3 * 8
    folds = assign_folds(treated, clusters, count, rng)
    assert all(np.ptp(folds[clusters == cluster]) == 0 for cluster in set(clusters))
    assert set(folds[treated]) == set(folds[~treated]) == set(range(count))


def test_welch_tests_match_scipy_and_decline_tiny_arms():
    values, treated = np.random.default_rng(2).normal(2e6, 20, (3, 50)), np.arange(50) < 15
    values[2] = 0.1
    found = arm_comparison.welch_p_values(values, treated, np.full(50, 7.0))
    expected = stats.ttest_ind(values[:2, treated], values[:2, ~treated], axis=1, equal_var=False).pvalue
    np.testing.assert_allclose(found, [*expected, np.nan], rtol=1e-6)
    assert np.isnan(arm_comparison.welch_p_values(values, np.arange(50) < 4, np.ones(50))).all()


def test_copies_are_seen_through_recoding():
    rng = np.random.default_rng(3)
    y, d, noise = rng.normal(size=300), 1.0 * (rng.random(300) < 0.3), rng.random(300)
    levels = rng.integers(0, 5, 300)
    copies = [(np.exp(-y), False, y), (noise - 2 * d, False, d), (levels, True, 1.0 * (levels % 2))]
    assert all(separation.unexplained(*each) < 1e-9 for each in [*copies, (levels, True, np.sin(levels))])
    strangers = [(noise, False, y), (noise, False, d), (levels, True, y), (levels, True, d)]
    assert all(separation.unexplained(*each) > 0.9 for each in strangers)
