"""The probes for small samples, fast waves and pairs, each against its formula written out."""

from itertools import combinations

import numpy as np
import pytest
from distcde.selection.numerics.fine_bins import fine_log_p
from scipy.stats import fisher_exact, pearsonr

from distcde.kernels.ranks import mid_ranks
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.selection.numerics import pairs
from distcde.selection.numerics.basis import trend
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import Target
from distcde.selection.numerics.tails import log_chi_square_tail


def log_p(y, block, z=(), design=INDEPENDENT):
    z, block = np.reshape(z, (-1, len(y))), np.array(block, dtype=float)
    return DependenceTest(Target(1.0 * y, 0, z, np.zeros(len(z), int), design)).log_p(
        block, np.zeros(len(block), int)
    )


def test_a_strong_trend_in_few_rows_gets_its_t_test():
    x, noise = np.random.default_rng(0).normal(size=(2, 25))
    expected = pearsonr(*trend(mid_ranks(np.array([x, x + noise / 3])))).pvalue / 0.4
    assert log_p(x + noise / 3, [x])[0] == pytest.approx(np.log(expected))
    assert expected < 1e-7


@pytest.mark.parametrize("events", [2, 4, 15])
def test_a_perfect_match_of_two_binary_columns_is_no_rarer_than_shuffling_says(events):
    y = np.arange(30) < events
    exact = fisher_exact([[events, 0], [0, 30 - events]], "greater").pvalue
    assert exact <= np.exp(log_p(y, [y])[0]) <= max(3 * exact, 0.9 * (events == 2))


def test_small_samples_keep_the_far_tail_when_variances_differ():
    rng, small = np.random.default_rng(1), 0
    for _ in range(6):
        w = rng.normal(size=40)
        small += np.sum(
            log_p(np.exp(w) * rng.normal(size=40), np.exp(w) * rng.normal(size=(500, 40)), w) < np.log(0.002)
        )
    assert small <= 12


@pytest.mark.parametrize("clustered", [False, True])
def test_fine_bins_equal_sums_over_the_pairs_in_each_bin(clustered):
    rng, n = np.random.default_rng(2), 150
    x, units = rng.normal(size=n).round(1), np.arange(n) // 2
    places = np.rint(2 * n * mid_ranks(x[None])).astype(int)
    bins = places[0] * 16 // (2 * n + 1)
    u, marks = (-1.0) ** bins + rng.normal(size=n), 1.0 * (bins == np.arange(16)[:, None])
    if clustered:
        cells = (marks - marks.mean(axis=1, keepdims=True)) * u @ (units[:, None] == np.arange(75))
        statistic, spectrum = (cells.sum(axis=1) ** 2).sum(), np.linalg.eigvalsh(cells @ cells.T)
    else:
        products = np.outer(u, u) * (1 - np.eye(n))
        spectrum = np.sqrt(np.diag(marks @ products**2 @ marks.T))
        statistic = np.trace(marks @ products @ marks.T) + spectrum.sum()
    expected = log_chi_square_tail(np.array([statistic]), spectrum[None]) - np.log(0.05)
    np.testing.assert_allclose(
        fine_log_p(places, u[None], RowDesign(units=units if clustered else None)), expected
    )
    assert expected < -3


def test_a_fast_wave_is_seen_and_then_conditioned_on():
    x, weak, noise, blur = np.random.default_rng(3).normal(size=(4, 1000))
    y = np.sin(12 * x) + 0.07 * weak + 0.2 * noise
    wave, hidden = log_p(y, [x, weak])
    revealed, near_copy = log_p(y, [weak, x + blur / 50], x)
    assert wave < -50
    assert revealed < -15 < hidden
    assert near_copy > -7


def test_strips_of_products_find_what_every_pair_does(monkeypatch):
    monkeypatch.setattr(pairs, "_STRIP", 4)
    rng = np.random.default_rng(4)
    features, u = pairs.pair_features(rng.normal(size=(7, 90)), np.zeros(7), 2), rng.normal(size=90)
    flat = features.reshape(14, 90)
    terms = {(a, b): flat[a] * flat[b] * u for a, b in combinations(range(14), 2) if a // 2 != b // 2}
    expected = sorted(
        ((each.sum() ** 2 / (each @ each), *pair) for pair, each in terms.items()), reverse=True
    )
    np.testing.assert_allclose(pairs.product_scores(features, u, 0.5), expected[:6], rtol=1e-4)
