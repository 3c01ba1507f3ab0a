"""The errors of `estimate_ate` with two arms, and of its bounds under confounding."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from sklearn.dummy import DummyRegressor

import distcde
from tests.estimands.designs import (
    CONFOUNDER,
    CORRECTED,
    DESIGNS,
    GROUPS,
    ROWS,
    TEXTBOOK,
    assert_bounds,
    draws_of,
    known,
    p_value_of_equal_groups,
)
from tests.estimands.jackknife import (
    EXACT,
    RECORDED,
    Draws,
    Reference,
    assert_doublemls_bounds,
    assert_table,
    table_of,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning"),
    pytest.mark.usefixtures("sampling_errors_only"),
]
D = ROWS.d.to_numpy()
EFFECTS = ["ate", "att", "atc", "ato"]


def study(outcome="y", **options):
    return distcde.estimate_ate(ROWS, outcome, "d", **TEXTBOOK | options)


@cache
def designed(design):
    return study(["y", "event"], by="group", **DESIGNS[design])


def tilt(effect, m):
    """The population's density h(m) against the sample's, and the derivative of h."""
    return {"ate": (1 + 0 * m, 0), "att": (m, 1), "atc": (1 - m, -1), "ato": (m * (1 - m), 1 - 2 * m)}[effect]


def residuals(stored):
    left = np.nan_to_num(stored["observed"] - np.where(D, stored["mu1"], stored["mu0"]))
    return left * stored.get("observed_weight", 1)


def arm_means(mean, stored, effect="ate"):
    m = stored["propensity"]
    h, slope = tilt(effect, m)
    member = h + slope * (D - m)
    control = member * stored["mu0"] + h * (1 - D) / (1 - m) * residuals(stored)
    treated = member * stored["mu1"] + h * D / m * residuals(stored)
    return np.array([mean(control), mean(treated)]) / mean(member)


def difference(effect="ate"):
    return lambda mean, stored: np.diff(arm_means(mean, stored, effect), axis=0)


def log_ratio(scale):
    return lambda mean, stored: np.diff(np.log(scale(arm_means(mean, stored))), axis=0)


def odds(risks):
    return risks / (1 - risks)


def test_effects_are_doublemls():
    found, recorded = study(folds="fold"), RECORDED["doubleml"]
    assert_table(found.ate, table_of(*recorded["ate"]))
    assert_table(found.att, table_of(*recorded["att"]))
    assert_table(study(folds="fold", form="hajek").ate, table_of(*recorded["hajek"]))
    assert_doublemls_bounds(found.cde.sensitivity(**CONFOUNDER), recorded["ate bounds"])


@pytest.mark.parametrize("design", ["clusters", "strata", "clusters in strata"])
def test_survey_errors_are_those_of_rs_survey(design):
    found = study(folds="fold", by="group", **known("chance") | DESIGNS[design] | {"weights": "w"})
    for name in ("ate", "att", "arm_mean", "group_ate"):
        assert_table(found[name], np.reshape(RECORDED["survey"][f"{design}/{name}"], (-1, 2)))


@pytest.mark.parametrize("design", DESIGNS)
def test_effects_and_arm_means(design):
    found, draws = designed(design).sel(outcome=["y"]), draws_of(design)
    for effect in EFFECTS:
        assert_table(found[effect], Reference.of(difference(effect), found, draws).table())
    assert_table(found.arm_mean, Reference.of(arm_means, found, draws).table())


@pytest.mark.parametrize("design", DESIGNS)
def test_risk_and_odds_ratios(design):
    found, draws = designed(design).sel(outcome=["event"]), draws_of(design)
    assert_table(found.risk_ratio, Reference.of(log_ratio(np.asarray), found, draws).ratio_table())
    assert_table(found.odds_ratio, Reference.of(log_ratio(odds), found, draws).ratio_table())


@pytest.mark.parametrize("design", DESIGNS)
def test_groups(design):
    found = designed(design).sel(outcome=["y"])
    for group, rows in GROUPS.items():
        expected = Reference.of(difference(), found, draws_of(design), rows)
        assert_table(found.group_ate.sel(group=group), expected.table())


def test_another_effect_and_level_reach_the_arm_means_and_groups():
    found, draws = study(effect="att", level=0.8, by="group", **DESIGNS["clusters"]), draws_of("clusters")
    expected = Reference.of(lambda mean, stored: arm_means(mean, stored, "att"), found, draws)
    assert_table(found.arm_mean, expected.table(0.8))
    expected = Reference.of(difference("att"), found, draws, GROUPS["a"])
    assert_table(found.group_ate.sel(group="a"), expected.table(0.8))


def test_groups_of_whole_clusters_are_compared_by_welchs_test():
    found = study(by="quarter", **DESIGNS["clusters"])
    value, error = found.group_ate.values[0, :, :2].T
    groups, clusters_in_each, precision = 4, 10, error**-2
    between = precision @ (value - np.average(value, weights=precision)) ** 2 / (groups - 1)
    lack = np.sum((1 - precision / precision.sum()) ** 2) / (clusters_in_each - 1)
    statistic = between / (1 + 2 * (groups - 2) / (groups**2 - 1) * lack)
    expected = stats.f.sf(statistic, groups - 1, (groups**2 - 1) / (3 * lack))
    assert found.group_p_value.item() == pytest.approx(expected, rel=EXACT)


def test_groups_that_share_clusters_are_compared_with_their_covariance():
    found = designed("clusters").sel(outcome=["y"])
    expected = p_value_of_equal_groups(difference(), found, draws_of("clusters"))
    assert found.group_p_value.item() == pytest.approx(expected, rel=EXACT)


def test_the_raw_gap_of_large_clusters_has_the_error_of_deleting_each():
    def gap(rows):
        control, treated = (np.average(arm.y, weights=arm.w) for _, arm in rows.groupby("d"))
        return treated - control

    moves = np.array([gap(ROWS[ROWS.region != each]) - gap(ROWS) for each in range(8)])
    expected = table_of(gap(ROWS), np.sqrt(7 / 8 * moves @ moves), degrees=7)
    assert_table(designed("large clusters").unadjusted.sel(outcome="y"), expected)


def test_fixed_effects_within_clusters_cost_no_degrees_of_freedom():
    rows = ROWS.assign(village=ROWS.village.astype(str))
    found = distcde.estimate_ate(rows, "y", "d", given="village", cluster="village", **TEXTBOOK | CORRECTED)
    assert_table(found.ate, Reference.of(difference(), found, Draws(ROWS.village.to_numpy())).table())


@pytest.mark.parametrize("design", ["independent", "clusters"])
def test_lost_outcomes(design):
    found = study("y_or_lost", missing_outcomes="weight", **DESIGNS[design])
    assert found.observed_weight.values.max() > 1.5
    for effect in EFFECTS:
        assert_table(found[effect], Reference.of(difference(effect), found, draws_of(design)).table())


def test_trimmed_rows_count_for_nothing():
    found = study(trim=(0.3, 0.7), **DESIGNS["clusters"])
    assert np.mean(found.weight.values == 0) > 0.1
    assert_table(found.ate, Reference.of(difference(), found, draws_of("clusters")).table())


def test_the_halves_of_the_score():
    def weighting(mean, stored):
        return mean((D / stored["propensity"] - (1 - D) / (1 - stored["propensity"])) * stored["observed"])

    found = study(form="ipw")
    assert_table(found.ate, Reference.of(weighting, found, Draws()).table())
    found = study(form="regression")
    robust = Reference.of(difference(), found, Draws())
    assert_table(found.ate, table_of((found.mu1 - found.mu0).mean().item(), robust.error[0]))


def wilson(risk, size, z):
    """The two risks from which the estimate lies z of their own standard errors away."""
    return np.sort(np.roots([1 + z**2 / size, -2 * risk - z**2 / size, risk**2]))


def lower_limit(first, second, first_low, second_high, correlation):
    """Of first − second, with each variance recovered from the limit on the side that matters."""
    down, up = first - first_low, second_high - second
    return first - second - np.sqrt(down**2 + up**2 - 2 * correlation * down * up)


def test_few_events_in_a_trial_get_wilsons_limits():
    found = study("rare", outcome_model=DummyRegressor(), folds=1, **known(D.mean()))
    for arm in (0, 1):
        events = ROWS.rare[arm == D]
        limits = stats.binomtest(events.sum(), len(events)).proportion_ci(method="wilson")
        np.testing.assert_allclose(found.arm_mean.values[0, arm, 2:4], limits, rtol=EXACT)


def test_few_events_combine_the_limits_of_two_correlated_risks():
    found = study("rare", cluster="village", **CORRECTED)
    means = Reference.of(arm_means, found, Draws(ROWS.village.to_numpy()))
    risks, z = means.value, means.critical()
    correlation = means.covariances[0, 0, 1] / means.error.prod()
    assert correlation > 0.01
    sizes = risks * (1 - risks) / means.error**2
    limits = np.array([wilson(risk, size, z) for risk, size in zip(risks, sizes, strict=True)])
    np.testing.assert_allclose(found.arm_mean.values[0, :, 2:4], limits, rtol=EXACT)

    def least(top, bottom, ratio=1.0, scale=np.asarray):
        p, (low, high) = scale(risks), scale(limits).T
        return lower_limit(p[top], ratio * p[bottom], low[top], ratio * high[bottom], correlation)

    np.testing.assert_allclose(found.ate.values[0, 2:4], [least(1, 0), -least(0, 1)], rtol=EXACT)
    for name, scale in (("risk_ratio", np.asarray), ("odds_ratio", odds)):
        low, inverse = (
            brentq(lambda ratio, arms=arms, scale=scale: least(*arms, ratio, scale), 0, 100)
            for arms in ((1, 0), (0, 1))
        )
        np.testing.assert_allclose(found[name].values[0, 2:4], [low, 1 / inverse], rtol=EXACT)


def bias_scale(effect):
    """σ·ν, with the debiased ν² = E[2·m(α) − α²] of the Riesz representer α."""

    def statistic(mean, stored):
        m = stored["propensity"]
        h, slope = tilt(effect, m)
        member = h + slope * (D - m)
        treated, control = h / m, -h / (1 - m)
        nu2 = mean(2 * member * (treated - control) - np.where(D, treated, control) ** 2) / mean(member) ** 2
        return np.sqrt(mean(residuals(stored) ** 2) * nu2)

    return statistic


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("effect", ["ate", "att"])
def test_bounds_under_confounding(design, effect):
    found = designed(design)
    bounds = found.cde.sensitivity(effect=effect, **CONFOUNDER).sel(outcome="y")
    assert_bounds(bounds, difference(effect), bias_scale(effect), found, draws_of(design))
