import json

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, ndtr
from scipy.stats import multivariate_normal

from distcde.effects.numerics import change_points, tilt
from distcde.effects.numerics.additive import AdditiveTerms, fit_additive
from distcde.effects.numerics.penalised_groups import GroupRidge
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Kind


def test_newton_steps_reach_the_tilt_that_a_general_optimiser_finds():
    rng = np.random.default_rng(0)
    terms, weights = rng.normal(size=(2, 200)), rng.uniform(0.5, 1.5, 200)
    cells, shapes = np.digitize(terms[0] + rng.normal(size=200), [-1, 0, 1]), tilt._shapes(np.full(4, 0.25))

    def loss(theta):
        logs = log_softmax(theta[:4, None] + shapes.T @ theta[4:].reshape(-1, 2) @ terms, axis=0)
        return tilt._PENALTY * theta[4:] @ theta[4:] / 2 - weights @ logs[cells, np.arange(200)]

    slopes = tilt._fit(terms, cells, weights, shapes, np.zeros(4))[1]
    np.testing.assert_allclose(slopes.ravel(), minimize(loss, np.zeros(4 + slopes.size)).x[4:], atol=1e-3)


def test_a_tilt_recovers_a_normal_law():
    rng, cuts = np.random.default_rng(0), np.linspace(-2, 2, 9)
    x = rng.normal(size=5000)
    chances = tilt.cell_chances(x[None], np.searchsorted(cuts, x + rng.normal(size=5000)), np.ones(5000), 10)
    assert np.abs(np.cumsum(chances, axis=0)[:-1] - ndtr(cuts[:, None] - x)).mean() < 0.01


def test_the_additive_model_follows_a_bend_a_level_and_a_product():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.uniform(-2, 2, (2, 3000)), rng.integers(0, 3, 3000)])
    truth, terms = (
        np.cos(2 * x[0]) + x[0] * x[1] + (x[2] == 1),
        AdditiveTerms.of(x, [Kind.CONTINUOUS] * 2 + [Kind.UNORDERED]),
    )
    fit = fit_additive(terms, x, truth + rng.normal(size=3000), np.ones(3000))
    errors, features = fit.coefficients @ terms(x) - truth, AdditiveTerms.from_json(terms.to_json())(x)
    variances = np.sum(features * (fit.covariance(Sampling(), np.ones(3000)) @ features), axis=0)
    assert errors.std() < 0.12
    assert np.mean(errors**2 < 3.84 * variances) > 0.85


@pytest.mark.parametrize("strata", [None, np.arange(60) // 20])
def test_a_covariance_gives_the_variance_of_any_sum(strata):
    influence, weights = np.random.default_rng(0).normal(size=(2, 60)), np.ones(60)
    sampling = Sampling.of(np.arange(60) // 4, strata)
    assert sampling.covariance(influence, weights).sum() == pytest.approx(
        sampling.variance(influence.sum(axis=0)[None], weights)[0]
    )


def adaptive_fit(x, y, points, sampling=None, kinds=None):
    """The estimates and standard errors at `points`, by way of the stored terms."""
    sampling, weights = sampling or Sampling(), np.ones(len(y))
    terms = AdditiveTerms.of(x, kinds or [Kind.CONTINUOUS] * len(x))
    fit = fit_additive(terms, x, y, weights, adaptive=sampling)
    at = AdditiveTerms.from_json(json.loads(json.dumps(fit.terms.to_json())))(np.array(points, float))
    return fit.coefficients @ at, np.sqrt(np.sum(at * (fit.covariance(sampling, weights) @ at), axis=0))


def test_each_steps_bayes_factor_is_that_of_two_normal_densities():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(1, 60)), np.full(60, 1 / 60)
    y = x[0] + (x[0] > 0) + rng.normal(size=60)
    y -= y.mean()
    ridge = GroupRidge.of([*AdditiveTerms.of(x, [Kind.CONTINUOUS]).groups(x)], y, weights)
    steps, penalties = change_points._Candidates(x, weights, 0, [[]] * 11), ridge.penalties.clip(1e-3)
    factors, noises = steps.log_factors(ridge, penalties, ridge, Sampling())
    for place in (0, 17, len(factors) - 1):
        smooth = noises[place] * (60 * np.eye(60) + ridge.features.T / penalties @ ridge.features)
        stepped = smooth + y.var() * np.outer(steps.term(place), steps.term(place))
        densities = [multivariate_normal(cov=each).logpdf(y) for each in (smooth, stepped)]
        assert factors[place] == pytest.approx(densities[1] - densities[0], abs=1e-6)


def test_a_step_in_a_gap_may_lie_anywhere_in_it():
    """Beside the gap, the errors are those of two lines with one slope."""
    x = np.r_[np.linspace(-2, -0.2, 200), np.linspace(0.2, 2, 200)]
    y = 20 * (x > 0) + np.tile([-1, 1], 200)
    values, errors = adaptive_fit(x[None], y, [[-1.1, 1.1, -0.17, 0, 0.17]])
    np.testing.assert_allclose(values[:2], [0, 20], atol=0.02)
    np.testing.assert_allclose(errors[:2], 200**-0.5, rtol=0.25)
    assert np.all(np.maximum(values[2:], 20 - values[2:]) < 2.1 * errors[2:])


@pytest.mark.parametrize("kind", [Kind.CONTINUOUS, Kind.UNORDERED])
def test_a_step_may_keep_to_a_part_of_another_column(kind):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (2, 800))
    x[1] = x[1] if kind == Kind.CONTINUOUS else x[1] > 0
    y = 4 * (x[0] > 0) * (x[1] > 0) + rng.normal(size=800)
    sides = [-0.1, 0.1] if kind == Kind.CONTINUOUS else [0, 1]
    points = [[-0.1, -0.1, 0.1, 0.1], sides * 2]
    values, errors = adaptive_fit(x, y, points, kinds=[Kind.CONTINUOUS, kind])
    np.testing.assert_allclose(values, [0, 0, 0, 4], atol=0.4)
    assert errors.max() < 0.3


def test_noise_that_clusters_share_is_no_step():
    rng, clusters = np.random.default_rng(0), np.arange(2000) // 20
    x, y = np.sort(rng.normal(size=100))[clusters][None], rng.normal(size=100)[clusters]
    ridge = GroupRidge.of(
        [*AdditiveTerms.of(x, [Kind.CONTINUOUS]).groups(x)], y - y.mean(), np.full(2000, 1 / 2000)
    )
    naive, aware = (
        change_points.find_steps(ridge, x, [0], [], each) for each in (Sampling(), Sampling(clusters))
    )
    assert max([0, *(each.log_odds for each in aware)]) < 2 < max(each.log_odds for each in naive)


def test_an_effect_that_levels_off_along_a_sum():
    rng = np.random.default_rng(0)
    x, points = rng.normal(size=(2, 2000)), rng.normal(size=(2, 200))
    values, errors = adaptive_fit(x, np.tanh(x.sum(axis=0)) + rng.normal(size=2000) / 2, points)
    assert np.mean(np.abs(values - np.tanh(points.sum(axis=0))) < 1.96 * errors) > 0.88
