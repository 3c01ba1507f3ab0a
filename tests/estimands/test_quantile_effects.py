import numpy as np
import pytest
from scipy.stats import norm

import distcde
from distcde.effects.numerics.arm_distributions import ArmDistribution
from tests.effects.numerics.two_arms import two_arms


def estimate(frame, **options):
    return distcde.estimate_quantile_effects(
        frame, "y", "d", **{"covariates": ["x", "other"], "folds": 2} | options
    )


def test_a_treatment_that_stretches_the_outcome(people, near):
    found, spread = estimate(people(1500).assign(y=lambda f: f.base * (1 + f.d))), np.hypot(1.5, 1)
    assert near(found.qte, spread * norm.ppf(found["quantile"]))
    assert near(found.arm_cdf, norm.cdf(found.value.values / spread / [[1], [2]]))
    assert np.all(np.diff(found.qte_band)[..., 0] >= np.diff(found.qte[..., 2:4])[..., 0])
    assert "differs between quantiles" in str(found.cde.summary())


def test_quantiles_inside_a_point_mass_do_not_move(people, linear, near):
    found = estimate(
        people(1000).assign(y=lambda f: (f.base + f.d).clip(0)), quantiles=[0.1, 0.8], values=0, **linear
    )
    assert found.qte.values[0, 0].tolist() == [0, 0, 0, 0, 1]
    assert near(found.qte[0, 1], 1)
    assert near(found.cdf_effect, norm.cdf(-1 / np.hypot(1.5, 1)) - 0.5)
    assert "point mass" in str(found.cde.summary())


def test_the_treated_have_quantiles_of_their_own(people, linear, near):
    frame = people(1500).assign(y=lambda f: f.base + f.d)
    found = estimate(frame, quantiles=0.5, effect="att", **linear)
    assert near(found.arm_quantile[0, 0], frame.base[frame.d == 1].median())


def test_quantiles_invert_the_plain_doubly_robust_distribution_function():
    rng = np.random.default_rng(0)
    y, m, d = rng.poisson(3, 200) * 1.0, rng.uniform(0.3, 0.7, 200), rng.random(200) < 0.5
    cuts, weights = np.unique(y[d])[:-1], rng.uniform(1, 2, 200)
    model = np.sort(rng.random((len(cuts), 200)), axis=0)
    arm = ArmDistribution(
        two_arms(d, 1.0 * (y <= cuts[:, None]), m, model, model, weights), y, cuts, 1, "ate"
    )
    plain = np.average(model + d / m * ((y <= cuts[:, None]) - model), axis=1, weights=weights)
    np.testing.assert_allclose(arm.cdf(cuts).value, plain)
    assert arm.quantile(np.array([0.3, 0.6])).tolist() == [
        cuts[np.argmax(plain >= each)] for each in (0.3, 0.6)
    ]


def test_a_thin_tail_is_reported(people, linear):
    with pytest.warns(distcde.DistcdeWarning, match=r"lie beyond the quantiles 0\.99"):
        estimate(people(300).assign(y=lambda f: f.base), quantiles=[0.5, 0.99], **linear)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({}, "has two values"), ({"quantiles": [25, 50]}, "strictly between"), ({"values": "a"}, "`values`")],
)
def test_refusals(people, options, cause):
    with pytest.raises(distcde.InputError, match=cause):
        estimate(people(100).assign(y=lambda f: f.base > 0), **options)
