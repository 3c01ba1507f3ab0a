import numpy as np
import pytest

import distcde
from distcde.kernels.kinds import Kind
from distcde.kernels.ranks import mid_ranks
from distcde.kernels.row_design import INDEPENDENT
from distcde.selection import forward_steps
from distcde.selection.numerics import additive_test
from distcde.selection.numerics.basis import Profile, trend
from distcde.selection.numerics.response_side import Target
from distcde.selection.numerics.tails import combine, log_chi_square_tail
from tests.selection.conftest import table


def test_it_is_a_least_squares_regression_for_each_column():
    rng, n = np.random.default_rng(0), 400
    x = np.r_[rng.normal(size=(4, n)), rng.integers(0, 2, (1, n)), rng.integers(0, 5, (1, n))]
    x[2] += x[1]
    y = x[0] + 0.4 * x[1] ** 2 + 0.3 * x[2] + 0.5 * (x[5] == 2) + rng.normal(size=n)
    kinds = [*[Kind.CONTINUOUS] * 4, Kind.UNORDERED, Kind.UNORDERED]
    w, *shortlist = (Profile(*each, INDEPENDENT) for each in zip(x, kinds, strict=True))
    terms = [np.array(additive_test._terms(each)).T for each in shortlist]
    held, response = np.c_[np.ones(n), np.array(w.main_terms).T, terms[1]], trend(mid_ranks(y[None]))[0]

    def squares_left(design):
        return np.sum((response - design @ np.linalg.lstsq(design, response, rcond=None)[0]) ** 2)

    def log_p(added):
        explained = 1 - squares_left(np.c_[held, added]) / squares_left(held)
        statistic = (n - np.linalg.matrix_rank(held)) * explained
        return log_chi_square_tail(np.array([statistic]), np.ones((1, added.shape[1])))

    expected = [
        combine(np.array([log_p(terms[at][:, :1]), log_p(terms[at])]), additive_test._SHARES)[0]
        for at in (0, 2, 3, 4)
    ]
    test = additive_test.AdditiveTest(Target(y, Kind.CONTINUOUS, x[:1], np.zeros(1, int)), [w], shortlist)
    np.testing.assert_allclose(test.log_p([0, 2, 3, 4], [1]), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("rough_from", [0, 10**9])
def test_a_study_still_finds_what_only_the_full_test_can_see(monkeypatch, rough_from):
    monkeypatch.setattr(forward_steps, "_ROUGH_FROM_ROWS", rough_from)
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(1500, 12)), rng.normal(size=1500)
    d = 1 * (x[:, 0] + x[:, 0] * x[:, 1] > rng.logistic(size=1500))
    y = d + x[:, 2] + 0.6 * x[:, 2] * x[:, 3] + np.exp(x[:, 4] / 2) * noise
    study = distcde.estimate_ate(table(x, y=y, d=d), "y", "d", folds=2)
    assert study.in_propensity.sel(covariate=["x0", "x1"]).min() == 1
    assert study.in_outcome.sel(covariate=["x2", "x3", "x4"]).min() == 1
