import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t as student

import distcde

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def estimate(frame, **options):
    return distcde.estimate_did(
        frame, "y", **{"unit": "id", "time": "year", "first_treated": "first", "covariates": []} | options
    )


@pytest.mark.parametrize("comparison", ["never", "not_yet"])
@pytest.mark.parametrize("base_period", ["varying", "universal"])
def test_without_covariates_each_cell_is_a_difference_of_mean_changes(panel, comparison, base_period):
    frame = panel(150).sample(frac=0.9, random_state=0)
    found = estimate(frame, comparison=comparison, base_period=base_period)
    wide, first = frame.pivot(index="id", columns="year", values="y"), frame.groupby("id")["first"].first()
    effects, sizes = [], []
    for (cohort, year), (value, error) in (
        found.cohort_att[0, ..., :2].to_series().unstack().dropna().iterrows()
    ):
        base = cohort - 1 if year >= cohort or base_period == "universal" else year - 1
        change, later = (
            wide[year] - wide[base],
            (first > max(year, base)) & (first != cohort) & (comparison == "not_yet"),
        )
        treated, controls = change[first == cohort].dropna(), change[(first == 0) | later].dropna()
        expected = treated.mean() - controls.mean(), np.hypot(treated.sem(ddof=0), controls.sem(ddof=0))
        assert (value, error) == pytest.approx(expected)
        effects, sizes = [*effects, value], [*sizes, len(treated) * (year >= cohort)]
    assert len(effects) == 6
    assert found.att[0, 0] == pytest.approx(np.average(effects, weights=sizes))
    assert any("unbalanced" in each for each in found.cde.diagnostics["warnings"])


@pytest.mark.skipif("DISTCDE_DATA" not in os.environ, reason="needs the data folder of the benchmarks")
def test_the_published_figures_on_teen_employment():
    path = Path(os.environ["DISTCDE_DATA"], "did", "mpdta.csv")
    found = distcde.estimate_did(
        path, "lemp", unit="countyreal", time="year", first_treated="first.treat", covariates=[]
    )
    values = found.sel(outcome="lemp", statistic="estimate")
    np.testing.assert_allclose(
        values.cohort_att.sel(cohort=2004)[1:], [-0.0105, -0.0704, -0.1373, -0.1008], atol=5e-5
    )
    np.testing.assert_allclose(
        [values.att_over_event_times, values.att_over_cohorts], [-0.0772, -0.031], atol=5e-5
    )


def test_covariates_mend_trends_that_are_not_parallel(panel, near):
    frame = panel(500)
    # What the treatment itself changes is read from before it.
    adjusted, plain = (
        estimate(
            frame.assign(x=frame.x + 5 * frame.year.ge(frame["first"]) * frame["first"].gt(0)),
            covariates="x",
            folds=2,
        ),
        estimate(frame),
    )
    assert near(adjusted.event_study, [0, 0, 1, 2])
    assert adjusted.cde.diagnostics["warnings"] == []
    assert plain.cde.diagnostics["warning_kinds"] == ["pretrends"]


def test_a_cohort_of_one_unit_has_the_noise_of_one_unit(panel, linear, near):
    frame = panel(200, starts=[0], pull=0).assign(first=lambda f: 2002 * (f.id == 3))
    for options in ({}, {"covariates": "x", **linear}):
        found = estimate(frame, **options)
        np.testing.assert_allclose(found.event_study[0, :, 1], np.sqrt(0.5), rtol=0.2)
        assert near(found.event_study, 0)
        assert found.cde.diagnostics["warning_kinds"][0] == "few_clusters"


def test_a_second_measure_of_the_outcome_is_named(panel, linear):
    frame = panel(600, starts=[2001], years=[2000, 2001], pull=0).assign(y=lambda f: f.y + f["first"].gt(0))
    frame["again"] = frame.y + np.random.default_rng(1).normal(size=len(frame)) / 4
    found = estimate(frame, given="again", **linear)
    assert found.cde.diagnostics["warning_kinds"][0] == "passing_shocks"
    np.testing.assert_allclose(found.unadjusted, estimate(frame).att)


def test_few_controls_widen_the_intervals(panel):
    found = estimate(panel(60, pull=0).assign(first=lambda f: 2003 * (f.id >= 5)))
    value, error, _, high, _ = found.att.values[0]
    assert (high - value) / error == pytest.approx(student.ppf(0.975, 4))
    assert "The controls count as only 5" in found.cde.diagnostics["warnings"][0]


def test_dates_gaps_for_never_and_units_treated_throughout(panel):
    frame = panel(120, starts=[2000, 2002], pull=0)
    dated = frame.assign(
        **{
            name: pd.to_datetime(frame[name].replace(0, None).astype("Int64").astype("string"))
            for name in ("year", "first")
        }
    )
    found = estimate(dated)
    np.testing.assert_allclose(found.event_study, estimate(frame[frame["first"] != 2000]).event_study)
    assert "treated from the first period" in found.cde.diagnostics["warnings"][0]
    assert "2002-01-01" in str(found.cde.summary())


def test_with_no_unit_left_untreated_the_last_cohort_is_the_control(panel, near):
    frame = panel(200, pull=0).query("first > 0")
    with pytest.raises(distcde.InputError, match='comparison="not_yet"'):
        estimate(frame)
    found = estimate(frame, comparison="not_yet")
    assert found.cohort.values.tolist() == [2002]
    assert near(found.att, 1)
    assert "too few controls" in found.cde.diagnostics["warnings"][0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: pd.concat([f, f.head(1)]), "several rows"),
        (lambda f: f.assign(first=1 * f.year.ge(f["first"]) * f["first"].gt(0)), "varies within"),
        (lambda f: f.assign(first=1 * f["first"].gt(0)), "No unit starts"),
        (lambda f: f.assign(id=f.index), "cross-sections"),
        (lambda f: f.assign(x=f["first"] > 0), "gives away the cohort"),
    ],
)
def test_refusals(panel, change, cause):
    with pytest.raises(distcde.InputError, match=cause):
        estimate(change(panel(100)), given="x")


def test_estimate_ate_points_here_only_for_such_a_panel(panel, linear):
    frame = (
        panel(100, pull=0).assign(d=lambda f: f.year.ge(f["first"]) & f["first"].gt(0)).drop(columns="first")
    )
    frame["year"] = frame.year.astype(str) + "Q1"
    for d, pointed in ((frame.d, True), (np.random.default_rng(0).permutation(frame.d), False)):
        found = distcde.estimate_ate(frame.assign(d=d), "y", "d", **linear)
        assert (
            any("estimate_did(unit='id', time='year'" in each for each in found.cde.diagnostics["warnings"])
            == pointed
        )


@pytest.mark.parametrize(
    ("covariates", "most", "recorded"), [("x", 1000, 1000), ("x", 2400, None), ([], 1000, None)]
)
def test_a_sample_is_recorded_only_where_a_model_learnt_from_one(panel, covariates, most, recorded):
    found = estimate(panel(2400), covariates=covariates, folds=2, max_rows=most)
    assert found.cde.diagnostics.get("training_rows") == recorded
    assert ("learnt from at most" in str(found.cde.summary())) == bool(recorded)


def test_without_covariates_the_unadjusted_effect_is_the_effect(panel):
    found = estimate(panel(150))
    np.testing.assert_array_equal(found.unadjusted, found.att)


@pytest.mark.parametrize("base_period", ["varying", "universal"])
def test_a_window_estimates_and_averages_only_its_own_cells(panel, base_period):
    frame = panel(150, starts=(2003, 2005), years=range(2000, 2008))
    whole, found = (estimate(frame, base_period=base_period, event_window=each) for each in (None, (-2, 1)))
    assert found.event_time.values.tolist() == [-2, -1, 0, 1]
    np.testing.assert_allclose(found.event_study, whole.event_study.sel(event_time=found.event_time))
    cells, events = found.cohort_att.sel(statistic="estimate"), found.period - found.cohort
    assert cells.where((events < -2) | (events > 1)).isnull().all()
    mean = cells.where(events >= 0).weighted(found.cohort_size).mean()
    assert found.att.sel(statistic="estimate").item() == pytest.approx(mean.item())
    assert not any("Left out" in each for each in found.cde.diagnostics["warnings"])
    assert "up to event time 1" in str(found.cde.summary())


def test_a_window_may_be_open_at_one_end(panel):
    found = estimate(panel(100), event_window=(0, None), base_period="universal")
    assert found.event_time.values.tolist() == [0, 1]
    assert "No earlier period in the window" in " ".join(str(found.cde.summary()).split())


@pytest.mark.parametrize("window", [3, (1, 4), (-3, -1), (-1, 0, 1), ("a", "b"), (np.nan, 2)])
def test_a_window_must_hold_the_start(panel, window):
    with pytest.raises(distcde.InputError, match="first and last event time"):
        estimate(panel(100), event_window=window)


def test_a_window_that_ends_before_anybody_is_seen_is_refused(panel):
    with pytest.raises(distcde.InputError, match="nobody is seen until 1 after"):
        estimate(panel(100, starts=[2003], years=(2000, 2002, 2004)), event_window=(-4, 0))
