import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from distcde.kernels.ranks import count_values, group_ids, mid_ranks
from distcde.kernels.sorting import SortOrders, ascending_rows

CLOSE = [0.0, -0.0, 1.0, 1 + 1e-12, 1 - 1e-12, -1e300, 1e300, 2e300, 1e-300]


@given(st.lists(st.sampled_from(CLOSE), min_size=1))
def test_ranks_tell_apart_values_that_float32_cannot(values):
    expected = (rankdata(values) - 0.5) / len(values)
    np.testing.assert_allclose(mid_ranks(np.array([values]))[0], expected)


def awkward_columns(n, dtype):
    rng = np.random.default_rng(n)
    counts, x = rng.poisson(1, n), rng.normal(size=n)
    sparse, seconds = x * (counts > 1), 1.7e9 + rng.integers(0, 300, n)
    whole = [counts, counts - 1, 255 * counts, counts + 1e-9 * (x > 0), seconds]
    return np.array([*whole, x, x.round(2), sparse, sparse + 1e-60 * x, 0 * x], dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [300, 2049])
def test_every_kind_of_column_sorts_as_in_numpy(n, dtype):
    block = awkward_columns(n, dtype)
    np.testing.assert_allclose(mid_ranks(block), (rankdata(block, axis=1) - 0.5) / n)
    for column in block:
        np.testing.assert_array_equal(ascending_rows(column), np.argsort(column, kind="stable"))
    assert SortOrders.of(block).constant.tolist() == (np.ptp(block, axis=1) == 0).tolist()
    block[0, :2] = np.nan, np.inf
    assert count_values(block, 32).tolist() == [min(len(set(each[np.isfinite(each)])), 32) for each in block]


def test_the_longest_run_is_that_of_the_commonest_value():
    block = awkward_columns(2049, np.float64)
    for column, (first, last) in zip(block, SortOrders.of(block).runs, strict=True):
        values, counts = np.unique(column, return_counts=True)
        assert (first, last - first) == (np.sum(column < values[counts.argmax()]), counts.max())


@pytest.mark.parametrize("chosen", [[0], [0, 1, 3], [4, 6, 0, 7], [5, 0], [9]])
def test_copies_number_the_distinct_rows_in_order(chosen):
    block = awkward_columns(500, np.float64)[chosen]
    np.testing.assert_array_equal(
        group_ids(block, 500), np.unique(block.T, axis=0, return_inverse=True)[1].ravel()
    )
