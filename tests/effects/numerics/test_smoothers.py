import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, ndtr

from distcde.effects.numerics import tilt
from distcde.effects.numerics.additive import AdditiveTerms, fit_additive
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
