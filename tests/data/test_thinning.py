import numpy as np
import pytest

from distcde.data.thinning import thinned


def test_a_short_table_is_kept_whole():
    rows, weights = thinned(50, 50, 0, np.arange(50) % 2)
    assert (rows.tolist(), weights) == (list(range(50)), None)


def test_every_row_has_the_same_chance_wherever_it_lies():
    draws = [thinned(1000, 100, seed, np.arange(1000) % 2) for seed in range(400)]
    assert all(len(rows) == 100 and (np.diff(rows) > 0).all() and weights is None for rows, weights in draws)
    shares = np.bincount(np.concatenate([rows for rows, _ in draws]) // 100) / 40_000
    np.testing.assert_allclose(shares, 0.1, atol=0.005)


@pytest.mark.parametrize("rare", [5, 100, 600])
def test_a_rare_stratum_is_favoured_and_its_weights_undo_that(rare):
    strata = 1 * (np.arange(20_000) < rare)
    draws = [thinned(len(strata), 1000, seed, strata, 0.1) for seed in range(60)]
    assert np.mean([strata[rows].sum() for rows, _ in draws]) == pytest.approx(min(rare, 100), rel=0.1)
    shares = [np.average(strata[rows], weights=weights) for rows, weights in draws]
    assert np.mean(shares) == pytest.approx(strata.mean(), rel=0.05)


def test_sizes_raise_a_rows_chance_and_its_weight_undoes_that():
    sizes = 1000 / np.arange(1, 5001)
    draws = [thinned(len(sizes), 500, seed, sizes=sizes) for seed in range(60)]
    assert all((rows[:20] == np.arange(20)).all() for rows, _ in draws)
    means = [np.average(rows, weights=weights * sizes[rows]) for rows, weights in draws]
    assert np.mean(means) == pytest.approx(np.average(np.arange(5000), weights=sizes), rel=0.03)
