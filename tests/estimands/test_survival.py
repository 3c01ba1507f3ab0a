"""`estimate_survival`: censoring that depends on the covariates, horizons, and input."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor

import distcde
from distcde import InputError

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def cohort(n=600, seed=0):
    """The drug does nothing. The frail take it, and leave the study sooner, above all if they do."""
    rng = np.random.default_rng(seed)
    frail, other = rng.normal(size=(2, n))
    drug = rng.random(n) < expit(frail)
    times, ends = rng.exponential(size=(2, n)) / [np.exp(frail), 0.3 * np.exp(frail * (1 + drug))]
    frame = pd.DataFrame({"frail": frail, "other": other, "drug": drug})
    return frame.assign(years=np.minimum(times, ends), died=times <= ends)


def registry(n=1500):
    """The drug does nothing, and came into use late. Follow-up ends on one day."""
    rng = np.random.default_rng(1)
    enrolled, age = rng.uniform(0, 8, n), rng.normal(size=n)
    times = rng.exponential(size=n) / (0.08 * np.exp(0.7 * age))
    frame = pd.DataFrame(
        {"enrolled": enrolled, "age": age, "drug": rng.random(n) < expit(0.6 * enrolled - 2.4)}
    )
    return frame.assign(years=np.minimum(times, 9 - enrolled), died=times <= 9 - enrolled)


def run(frame, outcome="years", **options):
    return distcde.estimate_survival(frame, outcome, "drug", **{"event": "died", "folds": 2} | options)


def kinds(found):
    return found.cde.diagnostics["warning_kinds"]


def test_censoring_that_follows_the_covariates_and_the_arm_leaves_no_bias(near):
    found = run(cohort(4000), horizons=[0.5, 1], propensity=None)
    frail = np.random.default_rng(0).normal(size=(200_000, 1))
    truth = np.exp(-np.exp(frail) * [0.5, 1]).mean(axis=0)
    assert near(found.arm_survival, [truth, truth])
    assert near(found.risk_difference, [0, 0])
    assert near(found.rmst_difference, [0, 0])
    assert found.risk_difference[0, 1, 1] < 0.025
    assert np.diff(found.kaplan_meier.values[0, :, -1]) < -0.1


@pytest.mark.parametrize("cause", [pytest.param("columns", marks=pytest.mark.slow), "site"])
def test_each_arm_may_lose_its_rows_to_many_weak_causes(cause):
    rng = np.random.default_rng(0)
    x, site, drug = rng.normal(size=(2000, 40)), rng.integers(0, 60, 2000), rng.random(2000) < 0.5
    frame, frail = pd.DataFrame(x).add_prefix("x"), x.sum(axis=1) / np.sqrt(40)
    if cause == "site":
        frame, frail = pd.DataFrame({"site": [f"s{each}" for each in site]}), x[site, 0]
    times, ends = rng.exponential(size=(2, 2000)) * np.exp([-frail, np.where(drug, -frail, frail)])
    frame = frame.assign(drug=drug, years=np.minimum(times, ends), died=times <= ends)
    # A model that learns nothing leaves it all to the smooths.
    found = run(frame, horizons=1, propensity=0.5, select="none", outcome_model=DummyRegressor(), debias=True)
    assert np.diff(found.kaplan_meier.values[0, :, -1]) > 0.14
    assert abs(found.risk_difference[0, 0, 0]) < 0.06


def test_late_enrolment_is_no_effect_and_its_extrapolation_is_in_the_error(near):
    frame = registry()
    found = run(frame, horizons=[1, 5])
    assert near(found.risk_difference, [0, 0])
    assert kinds(found) == ["follow_up"]
    assert found.horizon_support[0, 0] == 1
    assert found.horizon_support[0, 1] < 0.7
    # Half of the rows say nothing of year 5, which costs more than the weights of the rest show.
    assert (
        found.risk_difference[0, 1, 1]
        > 1.15 * run(frame, horizons=5, covariates="age").risk_difference[0, 0, 1]
    )
    assert found.outcome_selected.sel(covariate=["age", "enrolled"]).values.tolist() == [[True, False]]


def test_default_horizons_are_round_and_end_while_all_kinds_of_row_are_followed():
    found = run(
        registry().assign(years=lambda f: np.where(f.died, f.years, 3 + f.years / 2)).query("years < 7")
    )
    assert (
        found.horizon.values.tolist()
        == (found.horizon[0].item() * np.arange(1, found.sizes["horizon"] + 1)).tolist()
    )
    assert found.horizon_support.min() >= 0.8
    assert found.at_risk.min() >= 10
    assert np.all(np.diff(found.survival_curve) <= 1e-12)


def test_nothing_after_the_last_horizon_matters():
    frame = cohort(300)
    cut = frame.assign(years=frame.years.clip(upper=1.01), died=frame.died & (frame.years <= 1.01))
    np.testing.assert_allclose(*(run(each, horizons=1).risk_difference for each in (frame, cut)))


def test_words_durations_and_records_give_the_same():
    frame = cohort(200)[["drug", "years", "died"]]
    plain = run(frame, horizons=1).rmst_difference.values
    worded = frame.assign(died=np.where(frame.died, "Dead", "alive"), years=pd.to_timedelta(frame.years, "D"))
    np.testing.assert_allclose(run(worded, horizons=pd.Timedelta(hours=24)).rmst_difference, plain, rtol=1e-5)
    records = frame[["died", "years"]].to_records(index=False)
    np.testing.assert_allclose(run(frame[["drug"]], records, event=None, horizons=1).rmst_difference, plain)


def test_each_outcome_has_its_event_and_its_rows():
    frame = cohort(300).assign(
        relapse=cohort(300, 1).years.drop([1, 2]), relapsed=1.0 * cohort(300, 1).died.drop([1, 2])
    )
    options = {"covariates": [], "horizons": [0.5, 1], "missing": "drop"}
    both = run(frame, ["years", "relapse"], event=["died", "relapsed"], **options)
    for time, event in (("years", "died"), ("relapse", "relapsed")):
        alone = run(frame, time, event=event, **options)
        np.testing.assert_allclose(both.risk_difference.sel(outcome=[time]), alone.risk_difference)
    assert np.all(np.diff(both.risk_difference_joint_band) > np.diff(both.risk_difference_band))
    with pytest.raises(InputError, match="missing in 1 rows that have 'relapse'"):
        run(
            frame.assign(relapsed=frame.relapsed.drop(9)),
            ["years", "relapse"],
            event=["died", "relapsed"],
            **options,
        )


def test_outcomes_on_other_scales_are_told_that_they_share_horizons():
    frame = cohort(200)[["drug", "years", "died"]].assign(days=lambda f: 365 * f.years, seen=lambda f: f.died)
    found = run(frame, ["years", "days"], event=["died", "seen"])
    assert any("'days' can be followed for much longer" in each for each in found.cde.diagnostics["warnings"])


def test_an_arm_with_no_event_has_an_interval():
    frame = cohort(200).assign(died=lambda f: f.died & ~f.drug)
    value, _, low, high, _ = run(frame, horizons=0.3).arm_survival.values[0, 1, 0]
    assert value == high == pytest.approx(1)
    assert 0.8 < low < 0.98


def test_a_number_of_rows_that_were_sorted_by_time_is_left_out():
    frame = cohort(300).sort_values("years").assign(id=np.arange(300))
    found = run(frame, horizons=1)
    assert "corrected" in kinds(found)
    assert "id" not in found.covariate


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"event": None}, "`event` must name a column for each outcome"),
        ({}, {"horizons": [1, 500]}, "Follow-up of 'years' ends at .* nothing is known of 500"),
        ({}, {"horizons": [0, 1]}, "above 0"),
        ({"years": lambda f: f.years - 1}, {}, "is negative"),
        ({"drug": lambda f: f.index % 3}, {}, "recode it as treated or not.$"),
        ({"cause": lambda f: np.where(f.died, "heart", "none")}, {}, "'cause' gives away the outcome"),
        ({"months": lambda f: 12 * f.years}, {}, "'months' gives away the outcome"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    frame = cohort(200).assign(died=lambda f: f.died & (f.years < 2), **change)
    with pytest.raises(InputError, match=message):
        run(frame, **options)


@pytest.mark.parametrize(("outcome", "other"), [("years", "died"), ("died", "years")])
def test_an_average_effect_on_a_time_or_its_event_is_told_where_to_go(outcome, other):
    found = distcde.estimate_ate(registry(400), outcome, "drug", exclude=other, folds=2)
    assert kinds(found)[0] == "censoring"
    assert "estimate_survival(data, 'years', treatment, event='died')" in found.cde.diagnostics["warnings"][0]
