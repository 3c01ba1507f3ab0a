import numpy as np
import pytest

import distcde
from distcde.kernels.anchors import Anchors


def test_draws_are_unbiased_and_state_their_own_variance():
    keys = np.random.default_rng(0).normal(size=(999, 2))
    values = np.sin(keys[:, 0]) + keys[:, 1] ** 2
    draws = [Anchors.draw(keys, 50, seed) for seed in range(80)]
    means = np.array([anchors.mean(values[anchors.rows]) for anchors in draws])
    stated = np.mean([anchors.variance(values[anchors.rows]) for anchors in draws])
    assert means.mean() == pytest.approx(values.mean(), abs=3 * np.sqrt(stated / 80))
    assert means.var() == pytest.approx(stated, rel=0.4)
    assert stated < 0.7 * values.var() / 50


@pytest.fixture(scope="module")
def data():
    return distcde.datasets.simulate(1, 1200, 60)


@pytest.fixture(scope="module")
def exact(data):
    return distcde.screen(data, "y", given="w", method="paper")


def test_sampled_rho_lies_within_its_stated_error(data, exact):
    # Columns share their anchors, so only several seeds show whether the error is right.
    options = {"given": "w", "method": "paper", "anchors": 64, "covariates": ["xc1", "xc5", "xd1", "xd5"]}
    draws = [distcde.screen(data, "y", seed=seed, **options) for seed in range(15)]
    errors = np.array([(each.rho - exact.rho) / each.rho_std_error for each in draws])
    assert 0.7 < np.sqrt(np.mean(errors**2)) < 1.5
    assert (exact.rho_anchors == 1200).all()


def test_only_columns_near_the_edge_of_the_pool_get_more_anchors(data):
    sampled = distcde.screen(data, "y", given="w", method="paper", anchors=32)
    sharpened = sampled.rho_anchors > 32
    assert sharpened.sortby(-sampled.rho)[3:5].all()
    assert sharpened.sum() < 40
    assert not sharpened.sortby(sampled.rho)[:5].any()


def test_more_anchors_than_rows_is_exact(data, exact):
    assert distcde.screen(data, "y", given="w", method="paper", anchors=5000).rho.equals(exact.rho)


def test_sampled_cv_states_its_error_and_selects_the_same(data):
    options = {"given": "w", "method": "paper", "covariates": ["xc1", "xc2", "xc3", "xd1", "xd2"]}
    whole, sampled = (distcde.fit_density(data, "y", anchors=anchors, **options) for anchors in ("all", 200))
    assert sorted(sampled.cde.selected) == sorted(whole.cde.selected) == ["w", "xc1", "xc2", "xd1"]
    assert whole.cv_std_error == 0 < sampled.cv_std_error
    assert abs(sampled.cv - whole.cv) < 4 * sampled.cv_std_error
