"""The allowance for an outcome model's error under thin overlap, against a Gaussian process on the rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression, LogisticRegression

import distcde

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
OPTIONS = {
    "covariates": "x",
    "select": "none",
    "debias": True,
    "outcome_model": LinearRegression(),
    "propensity_model": LogisticRegression(),
    "folds": 2,
}


def table(pull, n=400, seed=0):
    """The effect is x², whose mean is 1. A line misses it most where an arm has no rows."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    d = 1 * (rng.random(n) < expit(pull * x))
    took = 1 * (rng.random(n) < expit(4 * d - 2 + x))
    event = 1 * (rng.random(n) < expit(x + d))
    y = 2 * x + d * x**2 + rng.normal(size=n) / 2
    return pd.DataFrame({"x": x, "d": d, "y": y, "took": took, "event": event, "side": x > 0})


THIN = table(3)


@cache
def study():
    return distcde.estimate_ate(THIN, ["y", "event"], "d", by="side", **OPTIONS)


def posterior(found, y, means, arm, rows=slice(None)):
    """The mean and variance of the error in an arm's mean, by kriging a Brownian motion row by row."""
    m, raw, y, means = (
        found.propensity.values[rows],
        found.raw_propensity.values[rows],
        y[rows],
        means[:, rows],
    )
    own = THIN.d.to_numpy()[rows] == arm
    places = np.round(4 * logit(raw.clip(1e-6, 1 - 1e-6))) / 4
    distances = np.abs(places[:, None] - places)
    trend = max(pd.Series(each).groupby(places).transform("mean").var(ddof=0) for each in means)
    prior = 1e4 - trend / 4 * distances / distances.mean()
    left = (y - means[arm])[own]
    gain = np.linalg.solve(prior[np.ix_(own, own)] + np.mean(left**2) * np.eye(own.sum()), prior[own]).T
    imbalance = (1 - own / (m if arm else 1 - m)) / len(m)
    return imbalance @ gain @ left, imbalance @ (prior - gain @ prior[own]) @ imbalance


def mean_square(mean, variance):
    return min(mean**2, 9 * variance) + variance


def allowance(found, y, means, rows=slice(None)):
    (control, of_control), (treated, of_treated) = (posterior(found, y, means, arm, rows) for arm in (0, 1))
    return mean_square(treated - control, of_control + of_treated)


def parts(one):
    return one.observed.values, np.array([one.mu0, one.mu1])


def test_the_error_of_the_ate_adds_the_allowance_to_the_influences():
    one = study().sel(outcome="y")
    expected = allowance(one, *parts(one))
    assert one.extrapolation_error**2 == pytest.approx(expected, rel=1e-3)
    assert one.ate[1] ** 2 == pytest.approx(expected + np.sum(one.influence.values**2), rel=1e-3)
    assert expected > np.sum(one.influence.values**2) / 2


def test_a_group_has_an_allowance_of_its_own():
    one, rows = study().sel(outcome="y"), THIN.side.to_numpy()
    expected = allowance(one, *parts(one), rows) + one.score.values[rows].var() / rows.sum()
    assert one.group_ate[1, 1] ** 2 == pytest.approx(expected, rel=1e-3)


def test_it_reaches_the_arms_means_and_their_ratio():
    one = study().sel(outcome="event")
    (y, means), d, m = parts(one), THIN.d.to_numpy(), one.propensity.values
    scores = means + np.array([(1 - d) / (1 - m), d / m]) * (y - means)
    added = np.array([mean_square(*each) for each in (posterior(one, y, means, arm) for arm in (0, 1))])
    np.testing.assert_allclose(one.arm_mean[:, 1] ** 2, scores.var(axis=1) / len(y) + added, rtol=1e-3)
    risks = scores.mean(axis=1)
    of_log = np.var(scores[1] / risks[1] - scores[0] / risks[0]) / len(y) + added @ risks**-2
    assert (one.risk_ratio[1] / one.risk_ratio[0]) ** 2 == pytest.approx(of_log, rel=1e-3)


def test_it_reaches_the_late_and_its_robust_interval():
    rows = THIN.assign(y=THIN.y + 5 * THIN.took)
    one = distcde.estimate_late(rows, "y", "took", "d", **OPTIONS).sel(outcome="y")
    d, m = THIN.d.to_numpy(), one.propensity.values
    targets = parts(one), (THIN.took.to_numpy(), np.array([one.uptake0, one.uptake1]))
    scores = np.array([g[1] - g[0] + d * (y - g[1]) / m - (1 - d) * (y - g[0]) / (1 - m) for y, g in targets])
    added = np.array([allowance(one, *each) for each in targets])

    def error(late):
        return np.sqrt(np.var([1, -late] @ scores) / len(d) + added @ [1, late**2])

    assert one.late[1] == pytest.approx(error(one.late.values[0]) / scores[1].mean(), rel=1e-3)
    for limit in one.late_robust_interval.values:
        assert abs([1, -limit] @ scores.mean(axis=1)) / error(limit) == pytest.approx(1.959964, rel=1e-3)


def test_bounds_under_no_confounding_have_the_same_error():
    bounds = study().cde.sensitivity(cf_y=0, cf_d=0, level=0.975)
    np.testing.assert_allclose(bounds.ci_upper, study().ate.sel(statistic="ci_upper"))
    arms = distcde.estimate_ate(THIN.assign(d=THIN.d + THIN.d * THIN.took), "y", "d", control=0, **OPTIONS)
    bounds = arms.cde.sensitivity(cf_y=0, cf_d=0, level=0.975)
    np.testing.assert_allclose(bounds.ci_upper, arms.ate.sel(statistic="ci_upper"))


def test_good_overlap_costs_next_to_nothing_and_the_textbook_estimator_has_none():
    good = distcde.estimate_ate(table(0.5, 3000), "y", "d", **OPTIONS)
    assert 0 < good.extrapolation_error < 0.25 * good.ate[0, 1]
    assert distcde.estimate_ate(THIN, "y", "d", **OPTIONS | {"debias": False}).extrapolation_error == 0


@pytest.mark.parametrize(("n", "limit"), [(400, 0.0417), (40_000, 0.00236)])
def test_the_default_clip_shrinks_with_the_sample(n, limit):
    found = distcde.estimate_ate(table(3, n), "y", "d", **OPTIONS)
    assert found.propensity.min() == pytest.approx(limit, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_no_risk_or_difference_of_risks_leaves_its_range(seed):
    rows = table(4, 200, seed).assign(event=lambda f: 1 * (f.d & (f.x > -0.5)) | (f.x > 1))
    found = distcde.estimate_ate(rows, "event", "d", by="side", **OPTIONS)
    limits = found.drop_sel(statistic=["std_error", "p_value"])
    for name, least in {"ate": -1, "atc": -1, "group_ate": -1, "arm_mean": 0, "mu0": 0, "mu1": 0}.items():
        assert least <= limits[name].min() <= limits[name].max() <= 1, name
