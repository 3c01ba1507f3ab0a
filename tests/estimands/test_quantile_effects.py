from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, norm

import distcde
from distcde.effects.numerics.arm_distributions import ArmDistribution
from distcde.estimands.qte_inversion import _Inverted, _quantile_tables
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


def test_a_band_is_never_narrower_than_the_interval():
    """Both arms' errors are alike, and the band reaches the next value in the control arm alone."""

    control = SimpleNamespace(quantile=lambda levels: -1.0 * (levels < 0.4))
    pair = [control, SimpleNamespace(quantile=lambda levels: 1.0 * (levels > 0.55))]
    halves = np.full(20, 0.5)
    inverted = _Inverted(pair, halves, np.zeros((2, 20)), np.full((2, 20), 0.04), halves + 0.4, np.eye(20))
    assert np.all(inverted.margins(3.0)[2, 1] < inverted.margins(1.96)[2, 1])
    tables = _quantile_tables(
        [inverted], SimpleNamespace(critical=1.96, degrees=np.inf, band_critical=lambda _: 3.0)
    )
    assert np.all(tables["qte_band"][:, 1] >= tables["qte"][:, 3])


def test_rows_of_weight_zero_do_not_move_the_quantiles(people, linear):
    frame = people(400).assign(y=lambda f: f.base + f.d, w=np.arange(400) % 3)
    changed = frame.assign(y=frame.y.where(frame.w > 0, 50))
    first, second = (estimate(each, weights="w", quantiles=0.5, **linear) for each in (frame, changed))
    for name in ("qte", "arm_cdf"):
        np.testing.assert_allclose(second[name], first[name], atol=1e-9)


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_beyond_an_arms_last_row_the_limit_is_about_wilsons():
    rows = pd.DataFrame({"d": np.arange(200) % 2, "x": np.cos(np.arange(200)), "y": np.sin(np.arange(200))})
    found = estimate(rows.assign(y=rows.y + 10 * rows.d), covariates="x", values=5, propensity=0.5)
    wilson = binomtest(0, 100).proportion_ci(method="wilson").high
    np.testing.assert_allclose(found.arm_cdf[0, :, 0, 2:4], [[1 - wilson, 1], [0, wilson]], atol=0.002)
    np.testing.assert_allclose(found.cdf_effect[0, 0, [0, 2, 3]], [-1, -1, wilson - 1], atol=0.002)


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_rows_without_counterparts_widen_the_intervals(people, linear):
    frame = people(600).assign(d=lambda f: 1 * (5 * f.x + f.other > 0), y=lambda f: f.base)
    options = linear | {"covariates": "x", "clip": (0.05, 0.95), "quantiles": 0.5, "values": 0}
    plain, widened = (estimate(frame, debias=each, **options) for each in (False, True))
    for name in ("qte", "cdf_effect"):
        assert widened[name][0, 0, 1] > 1.3 * plain[name][0, 0, 1]
