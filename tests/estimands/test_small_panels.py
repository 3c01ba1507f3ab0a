"""Covariates, outside drivers and rare events in panels with few units."""

import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import distcde
from distcde.cli import main
from tests.estimands.small_panels import LEARNERS, did, states

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def kinds(found):
    return set(found.cde.diagnostics["warning_kinds"]) - {"note"}


@pytest.mark.parametrize(("cohorts", "others"), [((7, 7, 7), 0), ((1, 2, 10), 7), ((7, 7, 7), 80)])
def test_small_cohorts_are_adjusted_in_full(cohorts, others):
    found = did(states(cohorts, noise=0.02, others=others))
    assert abs(found.att[0, 0]) < 0.04 < 0.5 < found.unadjusted[0, 0]
    assert found.in_outcome.sel(covariate=["x0", "x1", "x2"]).min() == 1
    np.testing.assert_allclose(found.cde.balance().smd_after.sel(covariate="x0", cohort=[3, 4]), 0, atol=1e-9)
    assert "least squares among the controls adjusts alone" in " ".join(str(found.cde.summary()).split())


def test_a_bend_a_level_and_a_value_of_one_period_are_found():
    table = states((12, 12), 60, noise=0.02)
    table["region"] = np.where(
        (table.start > 0) | (table.id % 3 == 0), "south", np.where(table.id % 2, "a", "b")
    )
    table.loc[table.id < 3, "region"] = "a"
    table["news"] = np.random.default_rng(1).normal(size=len(table)) + (table.t == 2) * (table.start == 3)
    table["y"] += table.t * (table.x0**2 + (table.region == "south"))
    table["y"] += (table.t == 3) * table.groupby("id").news.shift(fill_value=0)
    assert abs(did(table).cohort_att.sel(cohort=3, period=3)[0, 0]) < 0.05


def test_no_control_takes_over_the_weights():
    """The propensity is told that one control, whose change is far out, is nearly sure to be treated."""
    table = states((16,), 60)
    table.loc[table.id == 20, "x0"] = 6
    table.loc[(table.id == 20) & (table.t == 2), "y"] -= 3
    options = LEARNERS | {"propensity_model": LogisticRegression(C=100), "given": "x0", "covariates": []}
    textbook, found = (did(table, **options, debias=debias) for debias in (False, True))
    assert found.heaviest_control < 0.3 < 0.7 < textbook.heaviest_control
    assert found.effective_controls > 3 * textbook.effective_controls


def test_the_summary_shows_overlap_and_counts_no_unit_of_weight_zero():
    table = states().assign(w=lambda f: 1.0 * ~f.id.isin([0, 1, 30]))
    found, without = did(table, weights="w"), did(table[table.w > 0], exclude="w")
    np.testing.assert_allclose(found.att, without.att)
    overlap = found.cde.summary().to_frame("overlap")
    assert overlap.cohort_size.tolist() == [5, 7, 7]
    np.testing.assert_allclose(overlap.controls, 28)
    assert overlap.effective_controls.max() < 20
    assert found.cde.diagnostics["counts"]["units"] == 47


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda f: 1.0 * (f.start == 2), "too unlike it"),
        (lambda f: np.sin(f.id) + 5 * (f.start == 2), "times as"),
    ],
)
def test_a_cohort_with_no_like_controls_is_named(values, message):
    found = did(states().assign(z=values), given="z")
    assert kinds(found) == {"overlap"}
    assert "cohort of 2" in found.cde.diagnostics["warnings"][0]
    assert message in found.cde.diagnostics["warnings"][0]


def test_the_row_number_of_a_sorted_table_is_left_out():
    table = states()
    np.testing.assert_allclose(did(table.reset_index()).att, did(table).att)


def test_a_covariate_far_from_zero_is_adjusted_for_all_the_same():
    table = states()
    np.testing.assert_allclose(did(table.assign(x0=table.x0 + 1e9)).att, did(table).att, rtol=1e-4)


def test_a_missing_code_does_not_hide_a_confounder():
    table = states((20, 20), 60, others=7)
    with pytest.raises(distcde.InputError, match="'x0' holds -99"):
        did(table.assign(x0=table.x0.where(table.id % 10 > 0, -99)))


def test_confounders_that_five_controls_cannot_fit_are_named():
    assert "overlap" in kinds(did(states((30,), 5, noise=0.02)))


def test_groups_that_were_treated_whole_become_clusters():
    table = states((60,), 90, noise=0.3).assign(state=lambda f: f.id // 6 * 7 % 25)
    table["y"] += np.random.default_rng(2).normal(size=25)[table.state] * table.t * 2
    found = did(table)
    assert "corrected" in kinds(found)
    assert found.att.values[0, 1] == pytest.approx(did(table, cluster="state").att.values[0, 1], rel=0.2)


def driven(controls=60, others=0):
    """No effect. `price` moves the outcome, and rises by 2 as the treatment starts."""
    table = states((15, 15), controls, noise=0.1, others=others)
    table["price"] = np.random.default_rng(1).normal(size=len(table)) / 2
    table["price"] += 2 * ((table.start > 0) & (table.t >= table.start)) + table.x0 * table.t
    return table.assign(y=table.y + table.price)


@pytest.mark.parametrize("others", [0, 60])
def test_a_candidate_whose_change_confounds_is_named(others):
    warnings = did(driven(others=others)).cde.diagnostics["warnings"]
    assert any("'price' changed by" in each and "`changes`" in each for each in warnings)


def test_in_given_it_is_refused_until_the_user_has_said_what_it_is():
    with pytest.raises(distcde.InputError, match=r"'price' changed by.*`changes`.*changes=\[\]"):
        did(driven(), given="price")
    found = did(driven(), given="price", changes=[])
    assert found.att[0, 0] > 1.5
    assert "leftover_confounding" not in kinds(found)


def test_a_column_that_only_drifts_with_the_same_trait_is_not_named():
    table = states((15, 15), 60, noise=0.1)
    table["price"] = table.x0 * table.t + np.random.default_rng(1).normal(size=len(table)) / 2
    assert not kinds(did(table))


@pytest.mark.parametrize("options", [{}, {"given": "price"}, LEARNERS, LEARNERS | {"select": "none"}])
def test_changes_adjusts_for_it_in_every_cell(options):
    found = did(driven(), changes="price", **options)
    assert np.nanmax(np.abs(found.cohort_att[..., 0])) < 0.4
    assert found.unadjusted[0, 0] > 2
    assert found.cde.settings["changes"] == ["price"]


def test_changes_has_a_flag(tmp_path):
    driven().to_csv(tmp_path / "panel.csv", index=False)
    command = [
        "did",
        str(tmp_path / "panel.csv"),
        *["--outcome", "y", "--unit", "id", "--time", "t", "--first-treated", "start"],
    ]
    assert "name it in `--changes`".replace("`", "") in " ".join(
        CliRunner().invoke(main, [*command, "--given", "price"]).output.replace("`", "").split()
    )
    output = CliRunner().invoke(main, [*command, "--changes", "price"]).output
    assert "adjust for the change in price" in " ".join(output.split())


def test_changes_that_cannot_be_adjusted_for():
    table = driven().assign(law=lambda f: 1.0 * (f.start == 2) * (f.t > 1), age=lambda f: f.t + f.id % 7)
    assert "overlap" in kinds(did(table, changes=["price", "law"], exclude="age"))
    with_age = did(table, changes=["price", "age"], covariates="x*")
    assert abs(with_age.att[0, 0]) < 0.2
    with pytest.raises(distcde.InputError, match="labels with no order"):
        did(table.assign(label=np.array(list("abc"))[table.t - 1]), changes="label")


@pytest.mark.parametrize(("followed", "warned"), [(2, False), (3, False), (9, True)])
def test_a_driver_must_move_among_the_controls_in_some_period(followed, warned):
    """The cohort gets a second law as it starts. Half the controls get it then, later or never."""
    table = states((15, 0), 30, noise=0.1)
    table["law"] = 1 * (table.t >= np.where(table.start > 0, 2, np.where(table.id % 2, followed, 9)))
    found = did(table.assign(y=table.y + 2 * table.law), changes="law")
    assert (abs(found.att[0, 0]) > 0.5) == warned
    assert any("match it in 'law'" in each for each in found.cde.diagnostics["warnings"]) == warned


def test_a_group_whose_own_controls_cannot_match_it_is_named():
    table = states((20,), 40, noise=0.1).assign(side=lambda f: np.where(f.id % 2, "east", "west"))
    table["law"] = 1 * ((table.start > 0) | (table.id % 4 == 1))
    found = did(table.assign(y=table.y + table.t * table.law), given="law", by="side")
    (warning,) = [each for each in found.cde.diagnostics["warnings"] if "match it in 'law'" in each]
    assert warning.startswith("For the group 'west'")


def test_a_wide_panel_with_drivers_is_the_same_on_worker_processes(client):
    table = driven(others=60)
    found = did(table, changes="price")
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_allclose(found, did(table, changes="price"))


def test_one_event_at_the_edge_of_a_covariate_is_no_copy_of_the_outcome():
    table = states((30,), 120)
    assert np.isfinite(did(table.assign(y=1 * ((table.t == 2) & (table.x0 == table.x0.max())))).att).all()


def test_a_risk_difference_stays_in_its_range():
    """The cohort goes from 0 to 1 while a third of the controls go from 1 to 0."""
    table = states((3,), 30).assign(y=lambda f: np.where(f.start > 0, f.t - 1, (f.id % 3 == 0) * (2 - f.t)))
    found = did(table, covariates=[], by=table.id.mod(2).rename("half"))
    for name in ("att", "att_by_cohort", "event_study", "cohort_att", "group_att"):
        assert found[name].sel(statistic=["estimate", "ci_upper"]).max() == 1
    assert found.event_study_band.max() == 1


def test_a_learner_that_takes_no_weights_is_named():
    table = states((20,), 40).assign(w=lambda f: 1 + f.id % 3)
    found = did(table, weights="w", select="none", **LEARNERS | {"outcome_model": KNeighborsRegressor(3)})
    said = [each for each in found.cde.diagnostics["warnings"] if "takes no sample_weight" in each]
    assert [each.split()[0] for each in said] == ["`outcome_model`"]


def test_memory_does_not_grow_with_the_cohorts():
    def peak(cohorts):
        table = pd.DataFrame({"id": np.arange(3000).repeat(13), "t": np.tile(np.arange(1, 14), 3000)})
        table = table.assign(
            start=np.where(table.id < 3 * cohorts, 2 + table.id % cohorts, 0), y=np.sin(table.index)
        )
        tracemalloc.start()
        try:
            did(table)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(12) < 3 * peak(3)
