import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from distcde.kernels.ranks import mid_ranks
from distcde.selection.numerics.row_dependence import (
    Grouping,
    blocks_along,
    find_dependence,
    intraclass_correlation,
)

CODES = np.arange(2000) // 10


def clustered(rng, correlation, count=1):
    shared = rng.normal(size=(count, 200))[:, CODES]
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=(count, 2000))


def test_the_intraclass_correlation_is_that_of_the_analysis_of_variance():
    values = clustered(np.random.default_rng(0), 0.05)
    (correlation,), (z,) = intraclass_correlation(values, Grouping(CODES))
    ratio, p = stats.f_oneway(*values.reshape(200, 10))
    assert correlation == pytest.approx((ratio - 1) / (ratio + 9))
    assert stats.norm.sf(z) == pytest.approx(p)


def test_the_design_effect_is_the_variance_of_the_score_over_that_of_independent_rows():
    rng = np.random.default_rng(1)
    scores = clustered(rng, 0.5, 1000) * clustered(rng, 0.6, 1000)
    found = find_dependence(clustered(rng, 0.5)[0], clustered(rng, 0.6, 9), [Grouping(CODES, key=3)])
    assert found.inflation == pytest.approx(scores.sum(axis=1).var() / 2000, rel=0.15)
    assert found.grouping.key == 3
    np.testing.assert_array_equal(found.grouping.codes, CODES)


@pytest.mark.parametrize("correlations", [(0, 0), (0.9, 0), (0, 1)])
def test_dependence_in_one_factor_alone_is_no_finding(correlations):
    blocks = blocks_along(Grouping(np.arange(2000)))
    for rng in map(np.random.default_rng, range(20)):
        factor, others = clustered(rng, correlations[0])[0], clustered(rng, correlations[1], 5)
        assert find_dependence(factor, others, blocks) is None


@pytest.mark.parametrize("memory", [0.7, -0.7])
def test_serial_dependence_of_either_sign_is_found_and_not_overstated(memory):
    series = lfilter([1], [1, -memory], np.random.default_rng(2).normal(size=(4, 2000)))
    found = find_dependence(series[0], series[1:], blocks_along(Grouping(np.arange(2000))))
    assert 1.4 < found.inflation < (1 + memory**2) / (1 - memory**2)


def test_a_shared_trend_is_no_dependence():
    places = np.arange(2000)
    values = np.sin(places / 500) + np.random.default_rng(3).normal(size=(3, 2000))
    assert find_dependence(values[0], values[1:], blocks_along(Grouping(places)))
    trending = Grouping(places, trend_ranks=mid_ranks(1.0 * places[None]))
    assert find_dependence(values[0], values[1:], blocks_along(trending)) is None


def test_what_fixed_effects_take_out_is_no_dependence():
    values = clustered(np.random.default_rng(4), 0.8, 3)
    blocks = blocks_along(Grouping(np.arange(2000), fixed_levels=CODES))
    assert all(len(np.unique(CODES[each.codes == code])) == 1 for each in blocks for code in range(20))
    assert find_dependence(values[0], values[1:], blocks) is None


def test_blocks_keep_tied_rows_together():
    blocks = blocks_along(Grouping(CODES))
    np.testing.assert_array_equal(blocks[0].codes, CODES)
    assert all(np.ptp(each.codes.reshape(200, 10), axis=1).max() == 0 for each in blocks)
    assert blocks[-1].mean_size == pytest.approx(64, rel=0.05)
