"""The errors of `estimate_did`, its band, and its test of pre-trends."""

from functools import cache
from typing import ClassVar

import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import distcde
from tests.estimands.designs import CORRECTED
from tests.estimands.jackknife import (
    EXACT,
    RECORDED,
    Draws,
    Reference,
    assert_band,
    assert_table,
    linearised,
    table_of,
)
from tests.estimands.rows import panel

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
PANEL = panel()
AVERAGES = ["att", "att_over_cohorts", "att_over_event_times", "att_by_cohort", "event_study"]
# On one binary column a tree is saturated, as are R's linear and logistic models, so the two agree exactly.
SATURATED = {
    "covariates": "kind",
    "select": "none",
    "outcome_model": DecisionTreeRegressor(),
    "propensity_model": DecisionTreeClassifier(),
    "folds": 1,
}
CASES = {
    "never": {},
    "not yet": {"comparison": "not_yet"},
    "universal": {"base_period": "universal"},
    "weights": {"weights": "w"},
    "clusters": {"cluster": "state"},
    "covariate": SATURATED,
}


def did(rows, **options):
    roles = {"unit": "id", "time": "period", "first_treated": "first", "covariates": [], "progress": False}
    return distcde.estimate_did(rows, "y", **roles | options).sel(outcome="y")


@cache
def case_of(name):
    return did(PANEL, **CASES[name])


def by_unit(rows):
    """Each unit's lasting columns, and its outcomes as (periods, units)."""
    return rows.groupby("id").first(), rows.pivot(index="period", columns="id", values="y").to_numpy()


def event_study(rows, events):
    """Each cohort's change against that of the never treated, averaged by the cohorts' sizes."""
    units, y = by_unit(rows)
    first = units["first"].to_numpy()

    def statistic(mean):
        def cell(cohort, period):
            change = y[period - 1] - y[min(cohort, period) - 2]
            own, never = first == cohort, first == 0
            return mean(change * own) / mean(own) - mean(change * never) / mean(never)

        def at(event):
            cohorts = [each for each in set(first) - {0} if 2 <= each + event <= len(y)]
            total = sum(mean(first == each) * cell(each, each + event) for each in cohorts)
            return total / mean(np.isin(first, cohorts))

        return [at(each) for each in events]

    return statistic


@pytest.mark.parametrize("case", CASES)
def test_cells_and_averages_are_those_of_rs_did(case):
    found = case_of(case)
    # R's clustered errors lack the factor G/(G − 1).
    states = PANEL.state.nunique()
    factor, degrees = (np.sqrt(states / (states - 1)), states - 1) if case == "clusters" else (1, np.inf)
    cells = found.cohort_att.values.reshape(-1, 5)
    tables = {"cohort_att": cells[cells[:, 1] > 0]} | {name: found[name] for name in AVERAGES}
    for name, table in tables.items():
        value, error = np.reshape(RECORDED["did"][f"{case}/{name}"], (-1, 2)).T
        # R stops iterating its logistic regression at about seven digits.
        assert_table(table, table_of(value, factor * error, degrees), 1e-6 if case == "covariate" else EXACT)


@pytest.mark.parametrize("case", ["never", "not yet", "universal", "weights", "covariate"])
def test_the_test_of_pretrends_is_that_of_rs_did(case):
    (wald,) = RECORDED["did"][f"{case}/wald"]
    assert case_of(case).pretrend_p_value.item() == pytest.approx(stats.chi2.sf(wald, 6), rel=1e-6)


def test_the_unadjusted_effect_is_that_without_covariates():
    assert_table(case_of("covariate").unadjusted, table_of(*RECORDED["did"]["never/att"]))


@pytest.mark.parametrize("cluster", [None, "state"])
def test_the_band_of_the_event_study(cluster):
    """Every change starts from one noisy period, so the band is far narrower than for independent errors."""
    rows = panel([(0, 120), (2, 40)], periods=8)
    rows["y"] += 6 * rows.x * (rows.period == 1)
    found, (units, _) = did(rows, cluster=cluster), by_unit(rows)
    weights, draws = np.ones(len(units)), Draws(cluster and units[cluster].to_numpy())
    value, influence = linearised(event_study(rows, found.event_time.values), weights)
    expected = Reference(value[None], draws.covariance(influence, weights)[None], draws.degrees(weights))
    assert_table(found.event_study, expected.table())
    assert_band(found.event_study_band, found.event_study, expected.band_critical())


@pytest.mark.parametrize("cluster", [None, "state"])
def test_strata(cluster):
    rows = PANEL.assign(stratum=PANEL.state % 4)
    found, (units, _) = did(rows, strata="stratum", cluster=cluster, weights="w"), by_unit(rows)
    weights, draws = (
        units.w.to_numpy(),
        Draws(cluster and units[cluster].to_numpy(), units.stratum.to_numpy()),
    )
    value, influence = linearised(event_study(rows, found.event_time.values), weights)
    expected = Reference(value[None], draws.covariance(influence, weights)[None], draws.degrees(weights))
    assert_table(found.event_study, expected.table())


@pytest.mark.parametrize("design", [{}, {"cluster": "state"}, {"strata": "stratum"}])
def test_groups_have_their_own_controls_and_cohort_sizes(design):
    """Every state has units of both groups."""
    rows = panel([(0, 140), (2, 70), (3, 70)], periods=3)
    rows = rows.assign(group=rows.id % 2, stratum=rows.state % 4)
    found, (units, y) = did(rows, by="group", **design), by_unit(rows)
    first, weights = units["first"].to_numpy(), np.ones(len(units))
    draws = Draws(
        *(units[design[each]].to_numpy() if each in design else None for each in ("cluster", "strata"))
    )

    def att(mean, inside):
        total = size = 0
        for cohort, period in ((2, 2), (2, 3), (3, 3)):
            change, own, never = (
                y[period - 1] - y[cohort - 2],
                inside & (first == cohort),
                inside & (first == 0),
            )
            total += mean(change * own) - mean(own) * mean(change * never) / mean(never)
            size += mean(own)
        return total / size

    def both_and_gap(mean):
        even, odd = (att(mean, units.group.to_numpy() == each) for each in (0, 1))
        return [even, odd, even - odd]

    value, influence = linearised(both_and_gap, weights)
    expected = Reference(
        value[None], draws.covariance(influence, weights)[None], draws.degrees(weights)
    ).table()
    assert_table(found.group_att, expected[:2])
    if "cluster" in design:
        assert found.group_p_value.item() == pytest.approx(expected[2, 4], rel=EXACT)


def test_a_modest_cohorts_pretrends_get_hotellings_test():
    rows = panel([(0, 100), (5, 15)])
    value, influence = linearised(event_study(rows, [-3, -2, -1]), np.ones(115))
    squared, leads, degrees = value @ np.linalg.solve(influence @ influence.T, value), 3, 15 - 1
    expected = stats.f.sf(squared * (degrees - leads + 1) / (leads * degrees), leads, degrees - leads + 1)
    assert did(rows).pretrend_p_value.item() == pytest.approx(expected, rel=EXACT)


def changes_of(rows):
    """From period 1 to the mean of the later ones: those of the controls, and of the cohort."""
    units, y = by_unit(rows)
    change = y[1:].mean(axis=0) - y[0]
    return change[units["first"] == 0], change[units["first"] > 0]


def test_one_treated_unit_and_few_controls():
    """The unit's own variance is that of the controls, and Student's t has their degrees of freedom."""
    controls, (treated,) = changes_of(rows := panel([(0, 12), (2, 1)], periods=3))
    variance = controls.var() + controls.var(ddof=1) / 12
    assert_table(did(rows).att, table_of(treated - controls.mean(), np.sqrt(variance), degrees=11))


def test_strata_do_not_centre_what_a_small_cohort_borrows():
    controls, (treated,) = changes_of(rows := panel([(0, 60), (2, 1)], periods=3))
    rows["stratum"] = rows.id % 3
    _, influence = linearised(lambda mean: np.mean(event_study(rows, [0, 1])(mean), axis=0), np.ones(61))
    sampled = Draws(strata=np.arange(1, 62) % 3).covariance(influence, np.ones(61)).item()
    expected = table_of(treated - controls.mean(), np.sqrt(sampled + controls.var()))
    assert_table(did(rows, strata="stratum").att, expected)


def test_few_controls_have_an_unbiased_variance():
    controls, treated = changes_of(rows := panel([(0, 12), (2, 40)], periods=3))
    variance = treated.var() / 40 + controls.var(ddof=1) / 12
    assert_table(did(rows).att, table_of(treated.mean() - controls.mean(), np.sqrt(variance), degrees=11))


def test_a_small_cohort_borrows_the_variance_that_its_residuals_hide():
    rows = panel([(0, 60), (2, 4)], periods=3)
    shares = np.array([0.1, 0.15, 0.25, 0.5])
    rows["w"] = np.r_[np.ones(60), 4 * shares].repeat(3)
    controls, treated = changes_of(rows)
    # The cohort's influence is `maker @ treated`. At variance 1, its squares add up to those of `maker`.
    maker = np.diag(shares) @ (np.eye(4) - shares)
    hidden = shares @ shares - np.sum(maker**2)
    variance = np.sum((maker @ treated) ** 2) + controls.var() * (hidden + 1 / 60)
    assert_table(did(rows, weights="w").att, table_of(shares @ treated - controls.mean(), np.sqrt(variance)))


def test_two_small_cohorts_borrow_independently():
    rows = panel([(0, 60), (2, 1), (3, 1)], periods=3)
    _, y = by_unit(rows)
    _, influence = linearised(event_study(rows, [0]), np.ones(62))
    borrowed = np.diff(y[:, :60], axis=0).var(axis=1).sum() / 2**2
    error = did(rows).event_study.sel(event_time=0, statistic="std_error").item()
    assert error == pytest.approx(np.sqrt(np.sum(influence**2) + borrowed), rel=EXACT)


class Witness(DummyClassifier):
    """Notes the column of the rows that it learns from, since a panel's folds are not stored."""

    seen: ClassVar[list] = []

    def fit(self, x, y, sample_weight=None):
        self.seen.append(x[:, 0].copy())
        return super().fit(x, y, sample_weight)


def att_of(change, treated, mu0, propensity):
    residuals = (treated - (1 - treated) * propensity / (1 - propensity)) * (change - mu0)
    return linearised(lambda mean: mean(residuals) / mean(treated), np.ones(len(change)))


def test_repeats_add_their_spread():
    rows = panel([(0, 40), (2, 40)], periods=2)
    Witness.seen.clear()
    models = {"outcome_model": LinearRegression(), "propensity_model": Witness()}
    found = did(rows, covariates="x", select="none", folds=2, repeats=4, **models)
    units, y = by_unit(rows)
    x, change, treated = units.x.to_numpy(), y[1] - y[0], 1 * (units["first"].to_numpy() > 0)
    values, variances = [], []
    for half in (np.isin(x, seen) for seen in Witness.seen if x[0] in seen):
        mu0, propensity = np.empty((2, len(x)))
        for training in (half, ~half):
            controls = training & (treated == 0)
            mu0[~training] = np.polyval(np.polyfit(x[controls], change[controls], 1), x[~training])
            propensity[~training] = treated[training].mean()
        value, influence = att_of(change, treated, mu0, propensity)
        values.append(value)
        variances.append(influence @ influence.T)
    assert len(values) == 4
    assert_table(found.att, Reference(np.array(values), np.array(variances)).table())


def test_fixed_effects_take_their_degrees_of_freedom():
    """Each of 30 sites has two treated units and two controls."""
    rows = panel([(0, 60), (2, 60)], periods=2)
    rows["site"] = (rows.id % 30).astype(str)
    models = {"outcome_model": DummyRegressor(), "propensity_model": DummyClassifier()}
    found = did(rows, given="site", folds=1, **models | CORRECTED)
    units, y = by_unit(rows)
    change, treated = y[1] - y[0], 1 * (units["first"].to_numpy() > 0)
    sites = units.site.to_numpy()[:, None] == np.unique(units.site)
    coefficients = np.linalg.lstsq(np.c_[treated, sites], change)[0]
    value, influence = att_of(change, treated, sites @ coefficients[1:], 0.5)
    assert_table(found.att, table_of(value, np.sqrt(np.sum(influence**2) * 120 / (120 - 30))), tolerance=1e-6)
