"""Case weights and whole units left out, against the kernel estimate written out."""

import numpy as np
import pytest
from scipy.stats import norm

from distcde.kernels.anchors import Anchors
from distcde.kernels.row_design import RowDesign
from distcde.kernels.smoother import Regressors, Smoother
from distcde.kernels.standardised import Terms
from distcde.kernels.training import ContinuousTraining, DiscreteTraining

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(150, 1)), RNG.normal(size=150)
WEIGHTS, UNITS = RNG.lognormal(size=150), RNG.integers(0, 12, 150)


@pytest.mark.parametrize("design", [RowDesign(WEIGHTS), RowDesign(units=UNITS), RowDesign(WEIGHTS, UNITS)])
def test_cross_validation_weighs_rows_and_leaves_out_the_whole_unit(design):
    units, labels = design.unit_codes(150), 1.0 * (Y > 0)
    shares = norm.pdf(X - X.T, scale=0.5) * design.case_weights(150) * (units != units[:, None])
    shares /= shares.sum(axis=1, keepdims=True)
    gaps, h = Y - Y[:, None], np.array([0.4, 0.5])
    square = ((shares @ norm.pdf(gaps, scale=0.4 * 2**0.5)) * shares).sum(axis=1)
    terms = ContinuousTraining.of(X, [0], Y, design=design).left_out_terms(h, "gaussian", np.arange(150))
    np.testing.assert_allclose(terms, [square, (shares * norm.pdf(gaps, scale=0.4)).sum(axis=1)], atol=1e-6)
    terms = DiscreteTraining.of(X, [0], labels, design=design).left_out_terms(h, "gaussian", np.arange(150))
    np.testing.assert_allclose(terms[1], (shares * (labels == labels[:, None])).sum(axis=1), atol=1e-9)


def test_an_empty_window_falls_back_to_the_other_units_at_their_weights():
    smoother = Smoother(
        Regressors.of(X, [0], design=RowDesign(WEIGHTS, UNITS)), np.array([1e-9]), "epanechnikov"
    )
    (found,), fell_back = smoother.weights(X[:1], np.array([0]))
    expected = WEIGHTS * (UNITS[0] != UNITS)
    np.testing.assert_allclose(found, expected / expected.sum())
    assert fell_back.all()


def test_weighted_anchors_give_the_weighted_mean():
    exact = np.average(Y, weights=WEIGHTS)
    assert Anchors.every(150).weighted(WEIGHTS).mean(Y) == pytest.approx(exact)
    cells = Anchors.distinct(UNITS[:, None], WEIGHTS)
    assert cells.mean(UNITS[cells.rows]) == pytest.approx(np.average(UNITS, weights=WEIGHTS))


def test_the_windows_of_time_count_each_row_once():
    windows = RowDesign(units=UNITS, phases=RNG.random(150)).windows.toarray()
    np.testing.assert_allclose((windows**2).sum(axis=0), 1)


def test_terms_are_the_same_at_new_rows_in_any_cut():
    values, kinds = np.array([Y**5, UNITS % 3, np.ones(150), UNITS % 2]), np.array([0, 2, 0, 2])
    terms, features = Terms.learn(values, kinds)
    assert features.shape == (5, 150)
    np.testing.assert_allclose(terms.of(values), features)
    halves = Terms.join([Terms.learn(values[part], kinds[part])[0] for part in (np.s_[:2], np.s_[2:])])
    some, needed = halves.take(np.array([2, 4]))
    np.testing.assert_allclose(some.of(values[needed]), features[[2, 4]])
