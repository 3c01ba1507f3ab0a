import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ks_2samp, norm, rankdata

import distcde
from distcde.engine import task_sizes
from distcde.kernels.sorting import SortOrders
from distcde.selection.numerics.rho import Arranged, as_counts, walk_columns
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
KINDS = {"smooth": "continuous", "tied": "continuous", "ordered": "ordered", "factor": "unordered"}


def covariates(rng, y):
    n = len(y)
    return {
        "smooth": np.tanh(y) + rng.standard_cauchy(n),
        "tied": rng.permutation(np.where(np.arange(n) % 3, 0, rng.exponential(size=n))),
        "ordered": rng.permutation(np.arange(n) % 4),
        "factor": rng.permutation(np.arange(n) % 3),
    }


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([21, 32, 33, 70]),
    levels=st.sampled_from([0, 0, 2, 4]),
    w_kinds=st.lists(st.sampled_from(["continuous", "discrete"]), max_size=3),
    kernel=st.sampled_from(list(reference.KERNEL)),
    quantiles=st.sampled_from([(0.5,), (0.25, 0.5, 0.75)]),
    outlier=st.booleans(),
    tiles=st.booleans(),
)
def test_rho_equals_the_literal_formulas(seed, n, levels, w_kinds, kernel, quantiles, outlier, tiles):
    rng = np.random.default_rng(seed)
    y = (
        rng.permutation(np.minimum(np.arange(n) % (levels + 1), levels - 1)) * 1.0
        if levels
        else rng.normal(size=n).round(1)
    )
    w = [
        rng.normal(size=n) if kind == "continuous" else rng.permutation(np.arange(n) % 3) for kind in w_kinds
    ]
    w = np.reshape(w, (-1, n)).astype(float)
    if outlier:
        y[0] += 0 if levels else 1e4
        w[[kind == "continuous" for kind in w_kinds], 1] = -1e5
    x, names = covariates(rng, y), [f"w{j}" for j in range(len(w))]
    kinds = {
        name: "continuous" if kind == "continuous" else "unordered"
        for name, kind in zip(names, w_kinds, strict=True)
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(task_sizes, "_TARGET_SECONDS", 1e-9 if tiles else 1e9)
        found = distcde.screen(
            {"y": y, **dict(zip(names, w, strict=True)), **x},
            "y",
            given=names,
            kinds={**KINDS, **kinds, "y": "ordered" if levels else "continuous"},
            method="paper",
            kernel=kernel,
            reference=None if levels else quantiles,
        )
    constant = 1.5 if len(quantiles) > 1 and not levels else 1.06
    expected = np.array(
        [
            reference.rho(values, name == "factor", y, w, w_kinds, kernel, quantiles, levels > 0, constant)
            for name, values in x.items()
        ]
    )
    np.testing.assert_allclose(found.rho, expected, rtol=0, atol=1e-5)
    assert not found.rho_std_error.any()


def test_binary_response_without_w_is_the_two_sample_statistic():
    rng = np.random.default_rng(0)
    d = rng.random(5000) < 0.3
    x = rng.normal(size=5000) + 0.2 * d
    found = distcde.screen({"d": d, "x": x}, "d", method="paper")
    assert found.rho.item() == pytest.approx(ks_2samp(x[d], x[~d]).statistic, abs=1e-6)


def test_auto_smooths_normal_scores_and_so_ignores_monotone_recoding():
    rng = np.random.default_rng(1)
    w, noise, x = rng.normal(size=(3, 80))
    y = x + w + noise
    scores = [norm.ppf((rankdata(each) - 0.5) / 80) for each in (y, w)]
    expected = reference.rho(x, False, scores[0], scores[1][None], ["continuous"], "gaussian", constant=2.0)
    found = distcde.screen({"y": np.exp(3 * y), "w": w**3, "x": np.exp(x)}, "y", given="w")
    assert found.rho.item() == pytest.approx(expected, abs=1e-5)


def test_given_bandwidths_are_in_the_columns_own_units():
    data = distcde.datasets.simulate(1, 150, 6)
    rule = {name: 1.06 * data[name].std() * 150 ** (-1 / 6) for name in ("y", "w")}
    expected = distcde.screen(data, "y", given="w", method="paper").rho
    np.testing.assert_allclose(distcde.screen(data, "y", given="w", bandwidths=rule).rho, expected, atol=1e-6)


def test_bandwidths_too_small_for_single_precision_stay_exact():
    rng = np.random.default_rng(2)
    y, w, x = rng.normal(size=(3, 60))
    tiny = {name: 0.002 * np.std(each, ddof=1) * 60 ** (-1 / 6) for name, each in (("y", y), ("w", w))}
    found = distcde.screen({"y": y, "w": w, "x": x}, "y", given="w", method="paper", bandwidths=tiny)
    expected = reference.rho(x, False, y, w[None], ["continuous"], "gaussian", constant=0.002)
    assert found.rho.item() == pytest.approx(expected, abs=1e-5)


def test_empty_windows_are_counted_and_reported():
    rng = np.random.default_rng(3)
    w = rng.normal(size=200)
    data = pd.DataFrame({"y": w + 0.01 * rng.normal(size=200), "w": w, "x": rng.normal(size=200)})
    with pytest.warns(distcde.DistcdeWarning, match="window had no usable weights"):
        found = distcde.screen(data, "y", given="w", method="paper", kernel="epanechnikov")
    assert 0 < found.cde.diagnostics["empty_windows"] < 200


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize("n", [5, 513, 7001])
def test_the_walk_is_a_cumulative_sum_read_at_the_ends_of_ties(n, short):
    rng = np.random.default_rng(n)
    tile, x = (rng.normal(size=(n, 32)) / n).astype(np.float32), rng.normal(size=n)
    # Equal weights of one sign are the nearest that a short sum comes to overflowing.
    tile[:, 0] = np.sign(x) / n
    block = np.array([x, x.clip(0), x.clip(None, 0), x * (abs(x) > 1), x.round(), x.round(1), x.round(3)])
    differences = tile.astype(np.float64)
    counts, totals, units = as_counts(tile, short)
    found = walk_columns(counts, totals, SortOrders.of(block), np.zeros(len(block))) * units
    error = 2e-3 * np.sqrt(n) * np.abs(differences).max() if short else 1e-7
    for column, distances in zip(block, found, strict=True):
        sums = np.cumsum(differences[np.argsort(column)], axis=0)
        ends = np.diff(np.sort(column), append=np.inf) > 0
        np.testing.assert_allclose(distances, np.abs(sums[ends]).max(axis=0), atol=error)


@pytest.mark.parametrize("given", [[], ["w"], ["w", "xc3", "xc4"]])
def test_short_counts_err_far_less_than_sampling_the_anchors_does(monkeypatch, given):
    frame = distcde.datasets.simulate(1, 6000, 10)
    short = distcde.screen(frame, "y", given=given, anchors=64)
    monkeypatch.setattr("distcde.selection.ranking.EXACT_ROWS", 10**9)
    full = distcde.screen(frame, "y", given=given, anchors=64)
    assert 0 < (abs(short.rho - full.rho) / full.rho_std_error).max() < 0.1


@pytest.mark.parametrize("kind", ["ordered", "unordered"])
def test_rounding_does_not_pile_up_over_many_equal_weights(kind):
    rows = np.arange(600_007)
    d = rows % 7 < 3
    columns = {"blocks": rows * 3 // len(rows), "periodic": rows % 2, "shifted": rows % 7 < 2, "copy": d}
    found = distcde.screen({"d": d, **columns}, "d", kinds=dict.fromkeys(columns, kind), method="paper")
    for values, rho in zip(columns.values(), found.rho.values, strict=True):
        gaps = np.bincount(values, d) / d.sum() - np.bincount(values, ~d) / (~d).sum()
        expected = np.abs(gaps).sum() / 2 if kind == "unordered" else np.abs(gaps.cumsum()).max()
        assert rho == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("short", [False, True])
def test_sums_at_a_few_levels_equal_the_walk(short):
    rng, n = np.random.default_rng(5), 1300
    block = np.array(
        [
            *rng.binomial([[2], [2], [3], [3]], [[0.1], [0.9], [0.5], [0.5]], (4, n)),
            7 * (np.arange(n) == 1299),
            rng.normal(size=n),
            np.ones(n),
        ]
    )
    kinds, (counts, totals, _) = (
        np.array([1, 1, 1, 2, 1, 0, 1]),
        as_counts(rng.normal(size=(n, 32)).astype("f4"), short),
    )
    arranged = Arranged.of(block)
    assert arranged.others.tolist() == [5, 6]
    np.testing.assert_array_equal(
        arranged.distances(counts, totals, kinds), walk_columns(counts, totals, SortOrders.of(block), kinds)
    )
