"""Variances against the formulas written out, and intervals against enumeration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from distcde.effects.numerics.bias_bounds import e_value
from distcde.effects.numerics.few_events import TwoRisks, odds
from distcde.effects.numerics.group_test import groups_sharing_clusters, independent_groups
from distcde.effects.numerics.nuisances import without_covariates
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.score import effect_score


def raw_gap(treated, y, weights):
    return effect_score(without_covariates(1.0 * treated[None], y[None], weights), "ate", "aipw").solve()


def test_a_giant_cluster_gets_the_jackknife():
    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(12), [90, *rng.integers(3, 9, 11)])
    treated, y, weights = clusters % 2 == 1, *rng.uniform(1, 2, (2, len(clusters)))
    whole = raw_gap(treated, y, weights)
    moves = [raw_gap(treated, y, weights * (clusters != each)).value - whole.value for each in range(12)]
    sampling = Sampling.of(clusters, None, treated)
    assert sampling.variance(whole.influence, weights) == pytest.approx(11 / 12 * np.sum(np.square(moves)))
    assert sampling.degrees(weights) == 5


def test_many_even_clusters_keep_the_usual_errors():
    clusters, influence = np.arange(400) // 10, np.random.default_rng(0).normal(size=(2, 400))
    guarded, usual = Sampling.of(clusters, None, clusters % 2 == 1), Sampling(clusters)
    np.testing.assert_array_equal(
        guarded.variance(influence, np.ones(400)), usual.variance(influence, np.ones(400))
    )
    assert guarded.degrees(np.ones(400)) == 39


@given(st.integers(0, 99), st.booleans())
def test_strata_match_the_textbook_formula_in_any_subgroup(seed, clustered):
    rng = np.random.default_rng(seed)
    units = np.arange(60) // (4 if clustered else 1)
    strata, influence, inside = np.arange(60) // 12, rng.normal(size=60), rng.random(60) < 0.4
    totals = [
        [np.sum((influence * inside)[units == unit]) for unit in np.unique(units[strata == h])]
        for h in range(5)
    ]
    sampling = Sampling.of(units if clustered else None, strata).take(inside)
    expected = sum(len(each) * np.var(each, ddof=1) for each in totals)
    assert sampling.variance(influence[None, inside], np.ones(inside.sum())) == pytest.approx(expected)


def counted(events, sizes):
    risks = np.divide(events, sizes)
    errors = np.sqrt(risks * (1 - risks) / sizes)
    return TwoRisks.of(
        risks,
        errors,
        np.array(sizes, dtype=float),
        np.hypot(*errors),
        np.minimum(events, np.subtract(sizes, events)),
    )


@pytest.mark.parametrize("risks", [(0.01, 0.01), (0.005, 0.03), (0.98, 0.995)])
def test_intervals_cover_whatever_the_counts(risks):
    sizes, covered = np.array([600, 100]), np.zeros(3)
    likely = [
        np.arange(stats.binom.ppf(1e-4, n, p), stats.binom.ppf(1 - 1e-4, n, p) + 1)
        for n, p in zip(sizes, risks, strict=True)
    ]
    truths = np.diff(risks)[0], risks[1] / risks[0], np.divide(*odds(np.array(risks))[::-1])
    for events in np.stack(np.meshgrid(*likely), axis=-1).reshape(-1, 2):
        found = counted(events, sizes)
        intervals = found.difference(1.96), found.ratio(1.96, np.asarray), found.ratio(1.96, odds)
        inside = [low <= truth <= high for truth, (low, high) in zip(truths, intervals, strict=True)]
        covered += stats.binom.pmf(events, sizes, risks).prod() * np.array(inside)
    assert np.all((covered > 0.92) & (covered < 0.995))


@given(st.integers(0, 30), st.integers(0, 12))
def test_the_p_value_the_difference_and_the_ratio_agree(first, second):
    found = counted([first, second], [500, 60])
    (low, high), (least, most) = found.difference(1.959964), found.ratio(1.959964, np.asarray)
    assert (found.p_value(np.inf) < 0.05) == (not low <= 0 <= high) == (not least <= 1 <= most)
    wilson = stats.binomtest(second, 60).proportion_ci(method="wilson")
    np.testing.assert_allclose(np.array(found.limits(1.959964))[:, 1], wilson, atol=1e-6)


def test_two_groups_are_compared_as_by_a_t_test():
    first, second = np.random.default_rng(0).normal([[0], [1]], [[1], [3]], (2, 9))
    means, variances = np.mean([first, second], axis=1), np.var([first, second], axis=1, ddof=1) / 9
    welch, paired = stats.ttest_ind(first, second, equal_var=False), stats.ttest_rel(first, second)
    assert independent_groups(means, variances, np.array([8, 8])) == pytest.approx(welch.pvalue)
    assert groups_sharing_clusters(means, np.cov(first, second) / 9, 8) == pytest.approx(paired.pvalue)
    assert np.isnan(groups_sharing_clusters(np.arange(5.0), np.eye(5), 3))


def test_a_confounder_as_strong_as_the_e_value_just_explains_the_ratio():
    strength = e_value(np.array([3.9, 1 / 3.9, 1.0]))
    np.testing.assert_allclose(strength**2 / (2 * strength - 1), [3.9, 3.9, 1])
