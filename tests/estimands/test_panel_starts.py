"""Starts of treatment that are not exactly among the periods."""

import numpy as np
import pandas as pd
import pytest

import distcde

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def estimate(starts, periods, stated=None, effect=lambda table: 1, **options):
    """Twelve units for each start, and no noise to speak of. `stated` is how the starts are written down."""
    groups = pd.DataFrame({"true": starts, "start": starts if stated is None else stated})
    units = groups.loc[groups.index.repeat(12)].reset_index(drop=True).reset_index(names="id")
    table = units.merge(pd.Series(periods, name="t"), "cross")
    table["y"] = np.where(table.t >= table.true, effect(table), 0) + 1e-6 * np.sin(np.arange(len(table)))
    roles = {"unit": "id", "time": "t", "first_treated": "start", "covariates": []}
    return distcde.estimate_did(table, "y", **roles, **options).sel(outcome="y", statistic="estimate")


MONTHS = 2020 + np.arange(8) / 12
DAYS, NINE = pd.date_range("2024-03-01", periods=8), pd.Timedelta(hours=9)
TOKYO = DAYS.tz_localize("Asia/Tokyo")


@pytest.mark.parametrize(
    ("periods", "stated"),
    [
        (MONTHS, np.float32(MONTHS[4])),
        (MONTHS, 2020.334),
        (MONTHS, 2020.33),
        (DAYS, DAYS[4] + NINE),
        (DAYS, DAYS[4] + 2 * NINE),
        (DAYS + 2 * NINE, DAYS[4]),
        (TOKYO, TOKYO[4] + NINE + NINE / 9),
        (TOKYO, TOKYO[4] + NINE),
    ],
)
def test_a_start_that_misses_its_period_only_as_written_is_that_period(periods, stated):
    found = estimate(pd.Series([periods[4], None]), periods, pd.Series([stated, None]))
    assert found.event_time.values.tolist() == list(range(-3, 4))
    np.testing.assert_allclose(found.event_study, found.event_time >= 0, atol=1e-4)
    assert any("misses a period" in each for each in found.cde.diagnostics["warnings"])


@pytest.mark.parametrize("early", ["8h", "1s", "1us", "1ns"])
def test_a_plain_date_is_not_the_period_that_ended_the_day_before(early):
    firsts = pd.date_range("2024-01-01", periods=7, freq="QS")
    found = estimate(pd.Series([firsts[3], None]), firsts[1:] - pd.Timedelta(early))
    assert found.att == pytest.approx(1, abs=1e-4)


def test_the_hour_counts_where_periods_are_hours():
    hours = pd.date_range("2024-03-01", periods=6, freq="h")
    found = estimate(pd.Series([hours[2] + pd.Timedelta(minutes=30), None]), hours)
    assert found.event_time.values.tolist() == [-1.5, -0.5, 0.5, 1.5, 2.5]


@pytest.mark.parametrize("base_period", ["varying", "universal"])
def test_cohorts_between_waves_keep_their_start_and_event_times(base_period):
    found = estimate(
        [2003, 2004, 2005, 2006, np.nan],
        range(2000, 2010, 2),
        effect=lambda table: 1 + (table.t - table.true) / 2,
        base_period=base_period,
    )
    events = found.event_time.values
    assert found.cohort.values.tolist() == [2003, 2004, 2005, 2006]
    assert events[events > -3].tolist() == list(range(-2, 6))
    np.testing.assert_allclose(found.event_study, (events >= 0) * (1 + events / 2), atol=1e-4)


def test_a_date_for_each_unit_makes_no_cohort_for_each():
    found = estimate([*np.linspace(2.1, 2.9, 13), np.nan], range(1, 5))
    assert found.cohort.values.tolist() == [3]
    assert found.att == pytest.approx(1, abs=1e-4)


def test_zero_is_a_start_only_where_it_is_a_period_and_gaps_mark_the_never_treated():
    found = estimate([np.nan, 0, 2], range(-3, 4))
    assert found.cohort.values.tolist() == [0, 2]
    assert found.att == pytest.approx(1, abs=1e-4)
    for periods, stated in ((range(-3, 4), [0, 0, 2]), (range(1, 4), [np.nan, 0, 2])):
        found = estimate([np.nan, np.nan, 2], periods, stated)
        assert found.cde.diagnostics["counts"]["never_treated"] == 24


def test_groups_coded_one_and_two_are_told_which_was_taken_as_treated():
    rows = pd.DataFrame({"post": np.arange(200) % 2, "group": 1 + np.arange(200) // 100})
    rows["y"] = np.sin(np.arange(200)) + rows.post * (rows.group == 2)
    with pytest.warns(distcde.DistcdeWarning, match="2 is the treated group, the effect has the wrong sign"):
        distcde.estimate_did(rows, "y", time="post", first_treated="group")
    found = distcde.estimate_did(rows, "y", time="post", first_treated=rows.group == 2, covariates=[])
    assert found.att[0, 0] == pytest.approx(1, abs=0.1)
