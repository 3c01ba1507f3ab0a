"""What the test finds, and what it must not. `test_sums` has its parts beside their formulas."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import f_oneway, fisher_exact, kstest, norm, pearsonr, ttest_ind

from distcde.kernels.kinds import Kind
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.selection.numerics import null_model
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import Target


def measure(
    y, z, block, kind=Kind.CONTINUOUS, y_kind=Kind.CONTINUOUS, under=None, design=INDEPENDENT, **more
):
    z, block = np.reshape(z, (-1, len(y))), np.array(block, dtype=float)
    test = DependenceTest(Target(1.0 * y, y_kind, z, np.zeros(len(z), int), design, **more))
    return test.measure(block, np.full(len(block), kind), under)


def log_p(*arguments, **options):
    return measure(*arguments, **options).log_p


def test_null_p_values_are_uniform_when_x_and_y_share_a_cause():
    rng = np.random.default_rng(3)
    w = rng.normal(size=400)
    p = np.exp(log_p(w + np.exp(w / 2) * rng.normal(size=400), w, w + rng.normal(size=(300, 400))))
    assert kstest(p, "uniform").statistic < 0.12


def test_a_response_that_is_nearly_a_function_of_w_misleads_nothing():
    rng = np.random.default_rng(4)
    w = rng.normal(size=1000)
    p = np.exp(
        log_p(w + np.sin(2 * w) + 0.01 * rng.normal(size=1000), w, 2 * w + rng.normal(size=(300, 1000)))
    )
    assert (p < 0.05).mean() < 0.1


def test_rare_columns_that_never_meet_a_rare_response_are_not_significant():
    rng = np.random.default_rng(5)
    w = rng.normal(size=1000)
    chance = 1 / (1 + np.exp(3.8 - w))
    y, block = rng.random(1000) < chance, rng.random((300, 1000)) < chance / 1.5
    p = np.exp(log_p(y * 1.0, w, block, Kind.ORDERED, Kind.ORDERED))
    assert (p < 0.05).mean() < 0.05
    assert p[~(block & y).any(axis=1)].min() > 0.05


@pytest.mark.parametrize(
    "response",
    [
        lambda x, w, e: x**2 / 2 + e,
        lambda x, w, e: np.exp(x / 2) * e,
        lambda x, w, e: x * w + e,
        lambda x, w, e: x * np.sin(6 * w) + e,
        lambda x, w, e: np.sin(4 * x) + e,
    ],
)
def test_dependence_is_seen_without_any_linear_trend(response):
    x, w, noise, other = np.random.default_rng(6).normal(size=(4, 600))
    related, unrelated = log_p(response(x, w, noise), w, [x, other])
    assert related < -12 < -5 < unrelated


@pytest.mark.parametrize("gap", [lambda w: 3, lambda w: 4 * norm.cdf(w)])
def test_a_change_in_the_width_of_two_modes_is_seen(gap):
    x, w, noise, side, other = np.random.default_rng(10).normal(size=(5, 1000))
    related, unrelated = log_p(gap(w) * np.sign(side) + 0.5 * np.exp(x / 2) * noise, w, [x, other])
    assert related < -12 < -5 < unrelated


def test_labels_of_a_factor_do_not_matter():
    rng = np.random.default_rng(7)
    codes, w = rng.integers(0, 5, 400), rng.normal(size=400)
    y = np.array([1, -1, 0, -1, 1])[codes] + w + rng.normal(size=400)
    first, second = log_p(y, w, [codes, np.array([3, 0, 4, 2, 1])[codes]], Kind.UNORDERED)
    assert first == pytest.approx(second)
    assert first < -20


def test_a_function_of_w_gets_one_and_a_constant_gets_nothing():
    w, noise = np.random.default_rng(8).normal(size=(2, 500))
    copy, constant = log_p(w + noise, w, [np.exp(w), np.ones(500)])
    assert copy > np.log(0.05)
    assert np.isnan(constant)
    assert log_p(np.exp(w), w, [noise]) == 0


def test_the_shortcut_for_searches_keeps_the_far_tail():
    rng = np.random.default_rng(9)
    block, w = rng.normal(size=(40, 300)), rng.normal(size=300)
    y = block[:3].sum(axis=0) + w + rng.normal(size=300)
    exact, quick = log_p(y, w, block), log_p(y, w, block, under=np.log(0.05))
    assert (exact < -6).sum() >= 3
    np.testing.assert_allclose(quick[exact < -6], exact[exact < -6])


def test_small_samples_keep_the_far_tail_when_variances_differ():
    rng, small = np.random.default_rng(1), 0
    for _ in range(6):
        w = rng.normal(size=40)
        small += np.sum(
            log_p(np.exp(w) * rng.normal(size=40), w, np.exp(w) * rng.normal(size=(500, 40))) < np.log(0.002)
        )
    assert small <= 12


def test_a_fast_wave_is_seen_and_then_conditioned_on():
    x, weak, noise, blur = np.random.default_rng(3).normal(size=(4, 1000))
    y = np.sin(12 * x) + 0.07 * weak + 0.2 * noise
    wave, hidden = log_p(y, [], [x, weak])
    revealed, near_copy = log_p(y, x, [weak, x + blur / 50])
    assert wave < -50
    assert revealed < -15 < hidden
    assert near_copy > -7


def test_a_strong_trend_in_few_rows_gets_nearly_its_t_test():
    x, noise = np.random.default_rng(0).normal(size=(2, 25))
    expected = np.log(pearsonr(x, x + noise / 2).pvalue)
    assert expected < -15
    assert log_p(x + noise / 2, [], [x])[0] == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize(
    ("n", "cases", "carriers", "both"),
    [(30, 15, 15, 14), (30, 4, 4, 4), (3000, 60, 30, 9), (3000, 60, 2, 2), (3000, 1500, 20, 0)],
)
def test_two_binary_columns_get_fishers_p_value(n, cases, carriers, both):
    y, x = np.arange(n) < cases, (np.arange(n) >= cases - both) & (np.arange(n) < cases - both + carriers)
    table = [[both, cases - both], [carriers - both, n - cases - carriers + both]]
    assert log_p(y, [], [x])[0] == pytest.approx(np.log(fisher_exact(table).pvalue), abs=0.7)


@pytest.mark.parametrize(
    "design", [INDEPENDENT, RowDesign(units=np.arange(4000) // 2), RowDesign(1.0 + np.arange(4000) % 3)]
)
def test_ten_carriers_are_no_ceiling(design):
    (w, noise), x = np.random.default_rng(0).normal(size=(2, 4000)), np.arange(4000) % 401 == 0
    assert log_p(w + 4 * x + noise, w, [x], design=design)[0] < np.log(1e-12)


@pytest.mark.parametrize(
    "response",
    [lambda rng, w: w + rng.exponential(size=len(w)) ** 2, lambda rng, w: rng.random(len(w)) < expit(w - 4)],
)
def test_rare_columns_keep_the_far_tail(response):
    rng = np.random.default_rng(1)
    w = rng.normal(size=1500)
    p = np.exp(
        log_p(
            response(rng, w),
            w,
            rng.random((5000, 1500)) < np.exp(w / 2) * rng.uniform(0.003, 0.03, (5000, 1)),
        )
    )
    assert np.sum(p < 1e-3) <= 10
    assert p.min() > 1e-5


def test_every_class_is_seen_and_named():
    rng = np.random.default_rng(2)
    y = rng.permutation(np.repeat(np.arange(200), np.arange(220, 20, -1) // 10))
    x = rng.normal(size=(3, len(y))) + 5 * (y == np.array([[0], [150], [-1]]))
    found = measure(y, [], x, y_kind=Kind.UNORDERED)
    assert found.class_log_p[:2].argmin(axis=1).tolist() == [0, 150]
    assert found.log_p[:2].max() < -12 < -5 < found.log_p[2]


def test_classes_that_all_differ_a_little_get_nearly_their_anova():
    rng = np.random.default_rng(3)
    y = rng.permutation(3000) % 20
    x = rng.normal(size=3000) + 0.2 * (-1) ** y
    expected = np.log(f_oneway(*(x[y == each] for each in range(20))).pvalue)
    assert log_p(y, [], [x], y_kind=Kind.UNORDERED)[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("nested", [False, True])
def test_classes_that_depend_on_w_lend_nothing_to_columns_that_do(nested):
    rng = np.random.default_rng(4)
    w = np.array([rng.normal(size=3000), rng.random(3000) < 0.5])
    y = np.argmax(rng.gumbel(size=(6, 3000)) + rng.normal(size=(6, 1)) * w[0], axis=0) + 6 * nested * w[1]
    p = np.exp(log_p(y, w, np.exp(w[0]) * (1 + w[1]) + rng.normal(size=(300, 3000)), y_kind=Kind.UNORDERED))
    assert np.mean(p < 0.05) < 0.09
    assert p.min() > 1e-4


@pytest.mark.parametrize("sizes", [[100] * 8, [40, 200, 90, 60, 150, 30, 120, 80]])
def test_few_clusters_get_nearly_the_t_test_of_their_means(sizes):
    rng, donor = np.random.default_rng(5), np.repeat(np.arange(8), sizes)
    x = rng.normal(size=(400, len(donor))) + rng.normal(0, 0.3, (400, 8))[:, donor]
    x[:50] += 3 * (donor % 2)
    means = np.add.reduceat(x, np.cumsum(sizes) - sizes, axis=1) / sizes
    found, expected = (
        log_p(donor % 2, [], x, design=RowDesign(units=donor)),
        np.log(ttest_ind(means[:, ::2], means[:, 1::2], axis=1).pvalue),
    )
    assert np.median(found[:50] - expected[:50]) == pytest.approx(0.7, abs=1)
    assert 0.01 < np.mean(found[50:] < np.log(0.05)) < 0.08


def test_a_perfect_match_in_few_clusters_is_no_rarer_than_shuffling_them_says():
    donor = np.repeat(np.arange(8), 50)
    assert 1 / 70 <= np.exp(log_p(donor % 2, [], [donor % 2], design=RowDesign(units=donor))[0]) < 0.15


def test_gaps_that_depend_on_the_response_are_no_finding_and_hide_none():
    rng = np.random.default_rng(6)
    w, own = rng.normal(size=(2, 4000))
    y = rng.random(4000) < expit(w - 1 + own / 2)
    x = np.vstack([rng.binomial(2, expit(w - 1), (200, 4000)), w + own / 20])
    found = log_p(y, w, np.where(rng.random(x.shape) < np.where(y, 0.3, 0.01), np.nan, x))
    assert np.mean(found[:-1] < np.log(0.05)) < 0.09
    assert found[-1] < -40 < -9 < found[:-1].min()


@pytest.mark.parametrize("noise", ["normal", "exponential"])
def test_the_mean_and_the_spread_are_told_apart(noise):
    rng = np.random.default_rng(7)
    (w, shifts), rare, spreads = rng.normal(size=(2, 4000)), np.arange(4000) < 40, rng.binomial(2, 0.2, 4000)
    errors = rng.normal(size=4000) if noise == "normal" else rng.exponential(size=4000) - 1
    found = measure(w + shifts + 3 * rare + np.exp(spreads / 2) * errors, w, [shifts, rare, spreads])
    assert found.mean_log_p[:2].max() < -20
    assert found.spread_log_p[2] < -20 < -6 < found.spread_log_p[:2].min()
    assert noise != "normal" or found.mean_log_p[2] > -5


def test_of_a_mean_alone_neither_spread_nor_skew_passes_for_it():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(300, 1000)), rng.random((300, 1000)) < 0.02])
    score = (rng.exponential(size=1000) ** 2 - 2) * np.exp(x[0] / 2)
    p_values = np.exp(log_p(score, [], x, mean_only=True))
    assert np.mean(p_values < 0.05) < 0.07
    assert p_values.min() > 0.05 / 600
    assert log_p(score + 1.5 * x[1], [], x[:2], mean_only=True)[1] < -15


@pytest.mark.parametrize("design", [INDEPENDENT, RowDesign(1.0 + np.arange(6000) % 3, np.arange(6000) % 500)])
@pytest.mark.parametrize("cut", [None, 3.0])
def test_tiles_of_sorted_rows_give_nearly_what_one_does(monkeypatch, design, cut):
    rng = np.random.default_rng(8)
    w, x = rng.normal(size=6000), rng.normal(size=(4, 6000))
    x[1], x[2] = np.arange(6000) % 300 == 0, x[2] + w
    y = w + 0.3 * x[0] + 3 * x[1] + rng.normal(size=6000)
    rows = np.argsort(y)
    arguments = y[rows] if cut is None else y[rows] > cut, w[rows], x[:, rows]
    whole = measure(*arguments, design=design)
    monkeypatch.setattr(null_model, "_NUMBERS_IN_A_TILE", 2**18)
    tiled = measure(*arguments, design=design)
    assert whole.log_p[:2].max() < -10
    np.testing.assert_allclose(tiled.log_p, whole.log_p, rtol=0.15, atol=0.8)
    assert (np.abs(tiled.coefficient - whole.coefficient) < 0.6 * whole.coefficient_std_error).all()
    np.testing.assert_allclose(tiled.coefficient_std_error, whole.coefficient_std_error, rtol=0.15)


@pytest.mark.parametrize(("clusters", "levels"), [(6, None), (50, None), (30, 25)])
def test_a_probe_with_as_many_dimensions_as_clusters_fits_no_finding(clusters, levels):
    rng, unit = np.random.default_rng(9), np.repeat(np.arange(clusters), 40)
    x = rng.integers(0, levels, (150, clusters)) if levels else rng.normal(size=(150, clusters))
    y, kind = (
        rng.normal(size=clusters)[unit] + rng.normal(size=len(unit)),
        Kind.UNORDERED if levels else Kind.CONTINUOUS,
    )
    p = np.exp(log_p(y, [], x[:, unit], kind, design=RowDesign(units=unit)))
    assert np.mean(p < 0.05) < 0.1
    assert p.min() > 1e-4


def test_weights_that_depend_on_the_response_make_no_finding():
    rng = np.random.default_rng(10)
    y = rng.normal(size=1500)
    p = np.exp(
        log_p(y, [], rng.normal(size=(200, 1500)), design=RowDesign(np.exp(y + rng.normal(size=1500) / 2)))
    )
    assert np.mean(p < 0.05) < 0.1
    assert p.min() > 1e-4


def test_every_given_column_is_held_fixed_however_few_the_rows():
    rng = np.random.default_rng(11)
    w = rng.normal(size=(20, 40))
    p = np.exp(log_p(w.sum(axis=0) + rng.normal(size=40), w, w[-5:].sum(axis=0) + rng.normal(size=(300, 40))))
    assert np.mean(p < 0.05) < 0.1


def test_a_curve_in_a_sum_of_given_columns_misleads_nothing():
    rng = np.random.default_rng(12)
    index = (w := rng.normal(size=(4, 40_000))).sum(axis=0)
    assert (
        log_p(
            np.maximum(index + rng.normal(size=40_000) / 2, 0), w, index + rng.normal(size=(30, 40_000)) / 2
        ).min()
        > -8
    )


def test_a_column_that_w_nearly_determines_can_still_move_the_spread():
    w, own, noise = np.random.default_rng(13).normal(size=(3, 2000))
    assert measure(np.exp(own / 2) * noise, w, [9 * w + own]).spread_log_p[0] < -40


def test_an_effect_that_w_modifies_is_no_change_of_spread():
    x, w, noise = np.random.default_rng(14).normal(size=(3, 3000))
    found = measure(0.7 * x * w + noise, w, [x])
    assert found.mean_log_p[0] < -50 < -6 < found.spread_log_p[0]


def test_an_outlier_in_one_of_many_tiles_is_no_finding_and_hides_none(monkeypatch):
    monkeypatch.setattr(null_model, "_NUMBERS_IN_A_TILE", 2**17)
    (w, x, noise), rare = np.random.default_rng(15).normal(size=(3, 8000)), np.arange(8000) < 10
    y = np.exp(w / 2) * noise + x / 5
    y[0], w[-1] = 60, 80
    of_rare, of_x = log_p(y, w, [rare, x])
    assert of_x < -40 < -9 < of_rare
