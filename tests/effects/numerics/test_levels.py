import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from distcde.effects.numerics import level_tests, oddities
from distcde.effects.numerics.fixed_effects import absorb
from distcde.effects.numerics.nuisances import without_covariates
from distcde.effects.numerics.score import effect_score
from distcde.kernels import level_means as levels
from distcde.kernels.ranks import value_codes


@given(st.integers(0, 99), st.booleans())
def test_others_means_leave_out_the_row_or_its_cluster(seed, clustered):
    rng = np.random.default_rng(seed)
    codes, units = (
        value_codes(rng.integers(0, 12, 40)),
        rng.integers(0, 5, 40) if clustered else np.arange(40),
    )
    values, weights = rng.uniform(1, 2, (2, 40))
    others = [(codes == code) & (units != unit) for code, unit in zip(codes, units, strict=True)]
    expected = [np.average(values[rows], weights=weights[rows]) if rows.any() else 0 for rows in others]
    np.testing.assert_allclose(
        levels.others_means(values[None], weights, codes, units if clustered else None)[0], expected
    )


def test_within_is_least_squares_on_indicators():
    rng = np.random.default_rng(0)
    factors, y, weights = (
        [rng.integers(0, 9, 200), rng.integers(0, 6, 200)],
        rng.normal(size=200),
        rng.uniform(1, 3, 200),
    )
    x = np.hstack([np.eye(9)[factors[0]], np.eye(6)[factors[1]]])
    slopes = np.linalg.lstsq(x * np.sqrt(weights)[:, None], y * np.sqrt(weights))[0]
    np.testing.assert_allclose(levels.within(y, weights, factors), y - x @ slopes, atol=1e-9)
    z, _ = level_tests.level_effects(y + 0.1 * factors[0], factors[0])
    groups = [(y + 0.1 * factors[0])[factors[0] == level] for level in range(9)]
    assert stats.norm.sf(z) == pytest.approx(stats.f_oneway(*groups).pvalue)


def test_fixed_effects_alone_give_the_mean_of_the_gaps_within_levels():
    rng = np.random.default_rng(1)
    codes = value_codes(rng.integers(0, 60, 300))
    treated, y = rng.random(300) < rng.random(60)[codes], rng.normal(size=300) + codes
    fitted = absorb(
        without_covariates(1.0 * treated[None], y[None], np.ones(300)), [codes], np.empty((0, 300))
    )
    mixed = [codes == code for code in set(codes[treated]) & set(codes[~treated])]
    gaps = [y[rows & treated].mean() - y[rows & ~treated].mean() for rows in mixed]
    np.testing.assert_array_equal(fitted.weights, np.any(mixed, axis=0))
    assert effect_score(fitted, "ate", "aipw").solve().value == pytest.approx(
        np.average(gaps, weights=np.sum(mixed, axis=1))
    )


RNG = np.random.default_rng(2)
AGES, INCOMES, SCALE = RNG.integers(18, 90, 500), RNG.lognormal(10, 1, 500).round(), RNG.integers(1, 6, 500)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (AGES, [999]),
        (AGES, [-1]),
        (np.repeat(np.arange(18, 80), 2), [99]),
        (SCALE, [9]),
        (SCALE, [-1]),
        (AGES, [-9, -8]),
        (INCOMES, [-99]),
        (INCOMES, [9_999_999]),
        (SCALE, [98, 99]),
        (SCALE % 2, [9]),
        (AGES / 7, [99.9]),
    ],
)
def test_missing_codes_are_seen(values, codes):
    assert oddities.missing_codes(np.r_[values, np.repeat(codes, 6)].astype(np.float32)) == codes


@pytest.mark.parametrize(
    "values",
    [
        np.r_[AGES, [99] * 5],
        np.minimum(INCOMES, 99_999),
        SCALE - 2,
        np.r_[RNG.poisson(1.5, 500), 9, 9],
        RNG.normal(0, 40, 5000).round(),
        RNG.choice([9.99, 19.99, 49.99, 99.99], 500),
        RNG.choice([199, 499, 999], 500),
        10**9 + np.arange(500) % 50,
    ],
)
def test_ordinary_values_are_no_codes(values):
    assert oddities.missing_codes(1.0 * values) == []


def test_row_numbers_are_told_from_measured_whole_numbers():
    numbers = 1000.0 + np.flatnonzero(RNG.random(500) < 0.9)
    assert all(map(oddities.numbers_rows, [numbers, RNG.permutation(numbers), 50 * numbers]))
    assert not any(map(oddities.numbers_rows, [1.0 * AGES, np.unique(INCOMES), numbers + 0.5]))
