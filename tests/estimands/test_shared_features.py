"""What is written once for every estimand: `debias`, groups, few events, balance and sensitivity."""

import inspect

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import distcde
from distcde.cli import main
from distcde.registry import ESTIMANDS

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning", "error::RuntimeWarning")

LINEAR = {"propensity_model": LogisticRegression(), "outcome_model": LinearRegression(), "select": "none"}
BLIND = {"propensity_model": DummyClassifier(), "outcome_model": DummyRegressor(), "select": "none"}
PANEL = {"unit": "unit", "time": "year", "first_treated": "start"}


@pytest.fixture(scope="module")
def rows():
    """`x` confounds everything. Each effect is 1 in group 0, and 3 in group 1."""
    rng, n = np.random.default_rng(0), 1200
    x, group = rng.normal(size=n), np.arange(n) % 2
    d, dose = 1 * (rng.random(n) < expit(x)), x + rng.normal(size=n)
    took, arm = d * (rng.random(n) < 0.8), d * rng.integers(1, 3, n)
    base, effect = 2 * x + rng.normal(size=n), 1 + 2 * group
    causes = {"d": d, "dose": dose, "took": took, "arm": arm}
    outcomes = {f"y_{name}": base + effect * values for name, values in causes.items()}
    return pd.DataFrame({"x": x, "group": group, "rare": 1 * (np.arange(n) < 9) * d, **causes, **outcomes})


@pytest.fixture(scope="module")
def panel(rows):
    before = rows.assign(unit=rows.index, year=1, start=2 * rows.d, y=0.0)
    return pd.concat([before, before.assign(year=2, y=rows.y_d)], ignore_index=True)


@pytest.fixture(scope="module")
def run(rows, panel):
    def result(kind, outcome=None, **options):
        options = {"covariates": ["x", "group"], "folds": 2, **LINEAR} | options
        if kind == "did":
            return distcde.estimate_did(panel, "y", **PANEL, **options)
        if kind == "late":
            return distcde.estimate_late(rows, outcome or "y_took", "took", "d", **options)
        if kind in ("dose", "iv"):
            linear = options["outcome_model"] is LINEAR["outcome_model"]
            options["propensity_model"] = LinearRegression() if linear else DummyRegressor()
        if kind == "dose":
            return distcde.estimate_dose_response(rows, "y_dose", "dose", **options)
        if kind == "iv":
            return distcde.estimate_iv(rows, "y_took", "took", "d", **options)
        if kind == "survival":
            times = rows.assign(days=np.exp(rows.y_d / 4), died=rows.index % 5 > 0)
            return distcde.estimate_survival(times, "days", "d", event="died", horizons=[1, 2], **options)
        if kind == "arms":
            return distcde.estimate_ate(rows, outcome or "y_arm", "arm", control=0, **options)
        return ESTIMANDS[kind].estimator(rows, outcome or "y_d", "d", **options)

    return result


ANSWERS = {
    "study": "ate",
    "arms": "ate",
    "qte": "qte",
    "dose": "slope",
    "cate": "ate",
    "late": "late",
    "iv": "slope",
    "survival": "rmst_difference",
    "did": "att",
}


@pytest.mark.parametrize("kind", ESTIMANDS)
def test_debias_corrects_any_learners_and_is_off_by_default_for_ones_own(run, kind):
    usual, plain, corrected = (run(kind, **BLIND, debias=each) for each in (None, False, True))
    xr.testing.assert_identical(usual, plain)
    assert (plain.cde.settings["debias"], corrected.cde.settings["debias"]) == (False, True)
    sound = run(kind)[ANSWERS[kind]].sel(statistic="estimate")
    errors = [
        abs(each[ANSWERS[kind]].sel(statistic="estimate") - sound).mean() for each in (plain, corrected)
    ]
    assert errors[1] < errors[0] / 3
    assert "leftover_confounding" in plain.cde.diagnostics["warning_kinds"]


def test_without_debias_the_default_learners_give_the_plain_score(rows):
    study = distcde.estimate_ate(rows, "y_d", "d", given="x", covariates=[], folds=2, debias=False)
    assert study.leftover_adjustment == 0
    assert "textbook estimator" in " ".join(str(study.cde.summary()).split())
    with pytest.raises(distcde.InputError, match="`debias` must be True or False"):
        distcde.estimate_ate(rows, "y_d", "d", debias="no")


@pytest.mark.parametrize("kind", ["study", "dose", "late", "iv", "did"])
def test_by_gives_each_groups_effect_and_tests_that_they_differ(run, kind, tmp_path):
    found = run(kind, by="group")
    groups = found[f"group_{ANSWERS[kind]}"].isel(outcome=0)
    np.testing.assert_allclose(groups.sel(statistic="estimate"), [1, 3], atol=0.45)
    assert found.group_p_value < 1e-6
    assert "share one effect" in " ".join(str(found.cde.summary()).split())
    assert "group = 1" in distcde.effects_table(found, format="frame").index
    distcde.save(found, tmp_path / "found.nc")
    xr.testing.assert_identical(distcde.load(tmp_path / "found.nc"), found)


def test_a_group_of_a_panel_is_estimated_as_if_it_were_alone(panel):
    options = PANEL | {"covariates": []}
    alone = distcde.estimate_did(panel[panel.group == 1], "y", **options).att
    np.testing.assert_allclose(distcde.estimate_did(panel, "y", by="group", **options).group_att[:, 1], alone)
    lopsided = distcde.estimate_did(panel.assign(group=panel.d * panel.group), "y", by="group", **options)
    assert lopsided.group_att[0, 1].isnull().all()
    assert "lack rows in one arm" in lopsided.cde.diagnostics["warnings"][0]
    with pytest.raises(distcde.InputError, match=r"varies within .* In `by`, give each unit one value"):
        distcde.estimate_did(panel.assign(group=panel.year), "y", by="group", **options)


def test_a_group_in_which_the_instrument_moves_nobody_is_named(rows):
    coin = np.random.default_rng(1).integers(0, 2, len(rows))
    frame = rows.assign(took=rows.took.where(rows.group == 0, coin))
    found = distcde.estimate_late(frame, "y_took", "took", "d", by="group", covariates="x", folds=2, **LINEAR)
    assert "Weak instrument in the groups 1:" in " ".join(found.cde.diagnostics["warnings"])


@pytest.mark.parametrize(
    ("kind", "name"), [("arms", "ate"), ("cate", "ate"), ("late", "itt"), ("late", "late")]
)
def test_an_arm_without_events_still_has_a_risk_that_is_uncertain(run, kind, name):
    table = run(kind, "rare", debias=True)[name]
    estimate, error, low = (table.sel(statistic=each) for each in ("estimate", "std_error", "ci_lower"))
    assert (estimate - low > 2.05 * error).all()


def test_an_arm_among_several_gets_the_interval_that_it_would_get_alone(rows):
    options = {"covariates": [], "folds": 1, "debias": True, **BLIND}
    together = distcde.estimate_ate(rows, "rare", "arm", control=0, **options)
    alone = distcde.estimate_ate(rows[rows.arm < 2], "rare", "arm", **options)
    for name in ("ate", "risk_ratio"):
        np.testing.assert_allclose(
            together[name].sel(contrast=1)[:, 2:4], alone[name][:, 2:4], rtol=0.02, atol=5e-4
        )
    band, interval = together.ate_band.values, together.ate.values[..., 2:4]
    assert np.all((band[..., 0] < interval[..., 0]) & (interval[..., 1] < band[..., 1]))


@pytest.mark.parametrize("kind", ESTIMANDS)
def test_weighting_balances_the_confounder(run, kind, tmp_path):
    found = run(kind)
    table = found.cde.balance().sel(covariate="x")
    measure = "correlation" if kind in ("dose", "iv") else "smd"
    assert (abs(table[f"{measure}_after"]) < table[f"{measure}_before"] / 2).all()
    assert "Balance" in found.cde.report(tmp_path / "page.html").read_text("utf-8")


def test_balance_is_what_the_table_itself_shows(run, rows):
    def difference(treated):
        arms = rows.x[treated], rows.x[rows.d == 0]
        return (arms[0].mean() - arms[1].mean()) / np.sqrt((arms[0].var() + arms[1].var()) / 2)

    arms = run("arms").cde.balance(rows, covariates="x").smd_before.sel(covariate="x")
    np.testing.assert_allclose(arms, [difference(rows.arm == arm) for arm in (1, 2)])
    assert run("did").cde.balance().smd_before.sel(covariate="x") == pytest.approx(difference(rows.d == 1))
    dose = run("dose").cde.balance(rows).correlation_before.sel(covariate="x")
    assert dose == pytest.approx(rows.x.corr(rows.dose))


def test_a_panel_of_two_periods_has_the_bounds_of_the_att_on_its_changes(rows, panel):
    options = {"covariates": "x", "folds": 1, **LINEAR}
    found = distcde.estimate_did(panel, "y", **PANEL, **options).cde.sensitivity(cf_y=0.1, cf_d=0.2)
    expected = distcde.estimate_ate(rows, "y_d", "d", **options).cde.sensitivity(
        cf_y=0.1, cf_d=0.2, effect="att"
    )
    np.testing.assert_allclose(found.to_dataarray()[:7], expected.to_dataarray()[:7], rtol=1e-6)


def test_the_bounds_on_a_slope_are_those_of_an_omitted_variable_in_least_squares(rows):
    linear = {"propensity_model": LinearRegression(), "covariates": "x", "folds": 1}
    found = distcde.estimate_dose_response(rows, "y_dose", "dose", **LINEAR | linear).cde.sensitivity(
        cf_y=0.1, cf_d=0.2
    )
    dose, y = (each - np.polyval(np.polyfit(rows.x, each, 1), rows.x) for each in (rows.dose, rows.y_dose))
    slope = dose @ y / (dose @ dose)
    bias = np.sqrt(0.1 * 0.2 / 0.8) * np.std(y - slope * dose) / np.std(dose)
    np.testing.assert_allclose([found.lower.item(), found.upper.item()], [slope - bias, slope + bias])


def test_an_instruments_bounds_are_those_of_its_own_effect(run):
    late = run("late")
    xr.testing.assert_allclose(late.cde.sensitivity(effect="itt"), run("study", "y_took").cde.sensitivity())
    with pytest.raises(distcde.InputError, match='give effect="itt"'):
        late.cde.sensitivity()


def test_a_panel_has_its_groups_on_worker_processes_too(panel, client):
    options = PANEL | {"covariates": "x", "folds": 2, "by": "group", **LINEAR}
    found = distcde.estimate_did(panel, "y", **options)
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_allclose(found, distcde.estimate_did(panel, "y", **options))


@pytest.mark.parametrize(
    "entry", [each for each in ESTIMANDS.values() if each.command], ids=lambda each: each.command
)
def test_the_registry_gives_the_package_its_name_and_a_command(entry):
    assert entry.function in distcde.__all__
    assert getattr(distcde, entry.function) is entry.estimator
    assert "debias" in inspect.signature(entry.estimator).parameters
    assert inspect.signature(entry.estimator).return_annotation is xr.Dataset
    assert "--no-debias" in CliRunner().invoke(main, [entry.command, "--help"]).output
    with pytest.raises(TypeError, match=rf"{entry.function}\(\) "):
        entry.estimator(None, "y", "d", "z", "spare")


@pytest.mark.parametrize("kind", ESTIMANDS)
def test_every_estimand_explains_why_it_cannot_skip_gaps(run, kind):
    with pytest.raises(distcde.InputError, match="only `screen` takes it"):
        run(kind, missing="skip")


def test_a_table_keeps_contrasts_with_different_controls_apart_and_shows_groups_and_risks(rows):
    options = {"covariates": "x", "by": "group", **BLIND}
    studies = [distcde.estimate_ate(rows, "took", "arm", control=each, **options) for each in (0, 1)]
    table = distcde.effects_table([*studies, distcde.estimate_ate(rows, "took", "d", **options)], stars=True)
    filled = (table.to_frame() != "").drop("")
    assert filled.loc["arm = 2 against 0"].tolist() == [True, False, False]
    assert filled.loc["arm = 2 against 1, group = 1"].tolist() == [False, True, False]
    assert filled.loc["Risk ratio"].tolist() == [False, False, True]
    controls = table.to_frame().loc["Control mean"].astype(float)
    np.testing.assert_allclose(controls[:2], studies[0].arm_mean[0, :2, 0], atol=1e-3)


def test_a_subgroup_in_few_clusters_of_a_survey_has_their_degrees_of_freedom(rows):
    frame = rows.assign(unit=rows.index % 60, stratum=rows.index % 2, part=rows.index % 60 < 6)
    options = {"covariates": "x", "cluster": "unit", "strata": "stratum", **BLIND}
    by_group = distcde.estimate_ate(frame, "y_d", "d", by="part", **options).group_ate[0, 1]
    weighted = distcde.estimate_ate(frame.assign(w=1.0 * frame.part), "y_d", "d", weights="w", **options)
    for estimate, error, _, high, _ in (by_group.values, weighted.ate.values[0]):
        assert (high - estimate) / error == pytest.approx(2.776, abs=1e-3)


def test_a_late_on_a_risk_stays_in_its_range(rows):
    few = rows[:80].assign(event=lambda f: f.took, offer=lambda f: 1 * (f.index % 4 == 0) | f.took & f.d)
    found = distcde.estimate_late(few, "event", "took", "offer", covariates="x", folds=2)
    assert found.late[0, 0] == pytest.approx(1, abs=0.2)
    for limits in (found.late[0, 2:4], found.late_robust_interval):
        assert np.abs(limits).max() <= 1


def test_a_group_with_one_dose_has_no_slope(rows):
    frame = rows.assign(dose=rows.dose * rows.group)
    found = distcde.estimate_dose_response(frame, "y_dose", "dose", covariates="x", by="group", folds=2)
    assert np.isnan(found.group_slope[0, :, 0]).values.tolist() == [True, False]


def test_with_few_events_the_bounds_claim_no_more_than_the_interval(rows):
    study = distcde.estimate_ate(rows, "rare", "d", covariates=[], debias=True, **BLIND)
    bounds = study.cde.sensitivity(cf_y=0, cf_d=0, level=0.975)
    assert bounds.ci_lower <= study.ate[0, 2] + 1e-9
    assert bounds.ci_upper >= study.ate[0, 3] - 1e-9


def test_a_panel_whose_outcomes_have_rows_of_their_own_has_a_balance_for_each(panel):
    frame = panel.assign(some=panel.y.where(panel.unit % 3 > 0))
    found = distcde.estimate_did(frame, ["y", "some"], **PANEL, covariates="x", missing="drop", **LINEAR)
    for outcome in ("y", "some"):
        alone = distcde.estimate_did(frame, outcome, **PANEL, covariates="x", missing="drop", **LINEAR)
        np.testing.assert_allclose(
            found.cde.balance().smd_after.sel(outcome=outcome), alone.cde.balance().smd_after
        )


def test_a_table_keeps_the_quantile_effects_of_different_populations_apart(rows):
    options = {"covariates": "x", "quantiles": [0.5], "folds": 2, **LINEAR}
    found = [
        distcde.estimate_quantile_effects(rows, "y_d", "d", effect=each, **options) for each in ("ate", "att")
    ]
    filled = distcde.effects_table(found).to_frame() != ""
    assert filled.loc[["Quantile 0.5", "Quantile (ATT) 0.5"]].values.tolist() == [
        [True, False],
        [False, True],
    ]


def test_codes_in_rows_of_no_weight_are_neither_refused_nor_felt(rows):
    frame, options = rows.assign(w=1.0 * (rows.index % 9 > 0)), {"given": "x", "covariates": [], "folds": 2}
    coded = frame.assign(x=frame.x.where(frame.w > 0, -99), y_d=frame.y_d.where(frame.w > 0, -99))
    clean, found = (distcde.estimate_ate(each, "y_d", "d", weights="w", **options) for each in (frame, coded))
    np.testing.assert_allclose(found.ate, clean.ate)
