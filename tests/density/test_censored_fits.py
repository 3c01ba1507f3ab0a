"""A fit of a censored time is of the uncensored one, up to the end of follow-up and no further."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from sklearn.model_selection import cross_val_score

import distcde
from distcde.cli import main
from distcde.density.numerics.censored_scores import brier_terms, concordance
from distcde.estimators import ConditionalDensity, KernelPropensity, Selector
from tests.censored import cohort, kaplan_meier

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DATA, NEW = cohort(600), cohort(1500, seed=1)
quietly = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def fitted(data, **options):
    return distcde.fit_density(data, "days", event="died", **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(DATA)


def true_survival(data, times):
    return np.exp(-np.outer(np.exp(0.8 * data.a + 0.5 * data.w), times))


@pytest.mark.parametrize(
    ("n", "step", "tolerance"), [(80, 1e-9, 1e-12), (300, 0.25, 1e-12), (5000, 1e-9, 1e-3)]
)
def test_without_covariates_it_is_kaplan_meier(n, step, tolerance):
    data = cohort(n).eval("v = exp(w)")
    data["days"] = np.floor(data.days / step) * step
    times = [0, 0.1, 0.25, 0.6, 1.0]
    found = fitted(data, covariates=[], weights="v").cde.survival(data[:1], times)
    expected = [kaplan_meier(data.days.values, data.died.values, at, data.v.values) for at in times]
    np.testing.assert_allclose(found[0], expected, atol=tolerance)


def test_it_learns_the_uncensored_distribution(fit):
    assert sorted(fit.cde.selected) == ["a", "w"]
    times = [0.2, 0.6, 1.2]
    assert np.abs(fit.cde.survival(NEW, times) - true_survival(NEW, times)).mean() < 0.04


@quietly
def test_its_answers_agree_with_each_other(fit):
    rows, end = NEW[:20], fit.cde.diagnostics["end_of_follow_up"]
    grid = end * (np.arange(4000) + 0.5) / 4000
    survival = fit.cde.survival(rows, grid)
    np.testing.assert_allclose(fit.cde.mean(rows), survival.mean("y") * end, rtol=2e-3)
    np.testing.assert_allclose(fit.cde.pdf(rows, grid).mean("y") * end, fit.cde.cdf(rows, end), rtol=5e-3)
    at = fit.cde.quantile(rows, 0.1).values
    assert (fit.cde.cdf(rows.assign(days=at)) >= 0.1).all()
    assert (fit.cde.cdf(rows.assign(days=at - 1e-9)) < 0.1).all()
    xr.testing.assert_equal(fit.cde.survival(rows, pd.Timedelta(hours=12)), fit.cde.survival(rows, 0.5))


def test_nothing_past_the_follow_up_is_given_as_known(fit):
    healthy, end = pd.DataFrame({"a": [-2.0], "w": [-2.0]}), fit.cde.diagnostics["end_of_follow_up"]
    assert end == np.sort(DATA.days)[-5]
    with pytest.warns(distcde.DistcdeWarning, match="past the end of follow-up"):
        assert all(
            each(healthy, 1.01 * end).isnull() for each in (fit.cde.survival, fit.cde.cdf, fit.cde.pdf)
        )
    with pytest.warns(distcde.DistcdeWarning, match="past the end of follow-up"):
        assert fit.cde.quantile(healthy, 0.9) == np.inf
    with pytest.warns(distcde.DistcdeWarning, match="past the end of follow-up"):
        assert fit.cde.interval(healthy, 0.1).values.tolist() == [[end, np.inf]]
    with pytest.warns(distcde.DistcdeWarning, match="restricted mean"):
        assert fit.cde.mean(healthy).name == "restricted_mean"
    assert "Follow-up ends at" in str(fit.cde.summary())
    with pytest.raises(distcde.InputError, match="Leave out `shortest`"):
        fit.cde.interval(healthy, shortest=True)
    with pytest.raises(distcde.InputError, match=r"plot\.density"):
        fit.cde.profile("a")


def test_rows_that_were_followed_briefly_are_named():
    with pytest.warns(distcde.DistcdeWarning, match="highest 'enrolled' were followed for at most"):
        fitted(DATA, given="enrolled")


@quietly
def test_intervals_hold_the_uncensored_times(fit):
    true = np.random.default_rng(2).exponential(size=len(NEW)) / np.exp(0.8 * NEW.a + 0.5 * NEW.w)
    low, high = fit.cde.interval(NEW, 0.6).values.T
    assert np.mean(true < low) == pytest.approx(0.2, abs=0.04)
    assert np.mean((true > high)[high < 1]) == pytest.approx(0.2, abs=0.06)


def test_scores_allow_for_censoring():
    rng = np.random.default_rng(3)
    rates, points = np.exp(rng.normal(size=20_000)), np.array([1.0, 3.0])
    true, ends = np.ceil(rng.exponential(4 / rates)), rng.integers(1, 7, 20_000)
    survival = np.exp(-np.outer(rates / 4, points))
    found = brier_terms(survival, 1.0 * np.minimum(true, ends), true <= ends, points).mean(axis=0)
    np.testing.assert_allclose(found, np.mean(((true[:, None] > points) - survival) ** 2, axis=0), rtol=0.02)
    assert (
        concordance(np.array([1, 3, 2, 2.0]), np.array([1, 2, 3, 4.0]), np.array([1, 0, 1, 0]) > 0) == 3.5 / 4
    )


def test_an_evaluation_shows_a_wrong_risk(fit):
    right, wrong = fit.cde.evaluate(NEW), fit.cde.evaluate(cohort(1500, seed=1, risk=1.5))
    assert right.event_ratio == pytest.approx(1, abs=0.12)
    assert wrong.event_ratio / right.event_ratio == pytest.approx(1.5, abs=0.08)
    assert "is not calibrated" in str(wrong.cde.summary())
    nothing = fitted(DATA, covariates=[]).cde.evaluate(
        NEW.assign(died=NEW.died.map({True: "Dead", False: "Alive"}))
    )
    assert right.log_score > nothing.log_score + 0.1
    assert right.integrated_brier < 0.85 * nothing.integrated_brier
    assert right.concordance > 0.7 > nothing.concordance == 0.5


@quietly
def test_an_index_of_many_weak_columns_forecasts_a_hazard():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(1000, 60))
    true = rng.exponential(size=1000) / np.exp(x.sum(axis=1) / 8)
    data = pd.DataFrame(x).add_prefix("x").assign(days=np.minimum(true, 2), died=true < 2)
    found = fitted(data[:500], goal="predict")
    assert found.cde.diagnostics["index_columns"] == 60
    assert found.cde.evaluate(data[500:]).concordance > 0.65


@quietly
def test_it_is_saved_drawn_and_refitted(fit, tmp_path):
    matplotlib.use("Agg")
    distcde.save(fit, tmp_path / "fit.nc")
    again = distcde.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(again.cde.interval(NEW[:5]), fit.cde.interval(NEW[:5]))
    assert again.cde.refit(NEW[:100]).cde.diagnostics["events"] == NEW.died[:100].sum()
    assert again.cde.plot.density().get_xlim()[1] == fit.cde.diagnostics["end_of_follow_up"]
    assert (np.diff(again.cde.plot.density(along="a").lines[0].get_ydata()[::20]) < 0).all()
    with pytest.raises(distcde.InputError, match="cannot predict"):
        again.isel(step=slice(5)).cde.survival(NEW, 1)


def test_the_commands_take_an_event(tmp_path):
    table, saved = tmp_path / "cohort.csv", tmp_path / "fit.nc"
    DATA[:200].to_csv(table, index=False)

    def run(*words):
        return CliRunner().invoke(main, [*map(str, words)], catch_exceptions=False).stdout

    assert "log hazard ratios" in run("screen", table, "--response", "days", "--event", "died")
    run("density", table, "--response", "days", "--event", "died", "--output", saved)
    found = pd.read_csv(io.StringIO(run("predict", saved, table)))
    times = [float(name.removeprefix("survival_")) for name in found.columns[1:]]
    np.testing.assert_allclose(found.values[:, 1:], distcde.load(saved).cde.survival(DATA[:200], times))


def test_scikit_learn_takes_records_or_an_event():
    x, records = DATA[["a", "enrolled", "noise"]][:200], DATA[["died", "days"]][:200].to_records(index=False)
    assert Selector().fit(x, records).get_feature_names_out().tolist() == ["a"]
    model = ConditionalDensity().fit(x, records["days"], event=1 * records["died"])
    same = distcde.fit_density(x, records)
    np.testing.assert_allclose(model.predict_survival(x, [0.5]), same.cde.survival(x, [0.5]))
    assert model.score(x, records) == pytest.approx(same.cde.evaluate(DATA[:200]).log_score)
    assert np.isfinite(cross_val_score(ConditionalDensity(), x, records, cv=2, error_score="raise")).all()
    with pytest.raises(distcde.InputError, match="the events of y"):
        model.score(x, records["days"])
    with pytest.raises(distcde.InputError, match="holds records"):
        KernelPropensity().fit(x, records)


def test_workers_give_the_same_fit(fit, client, tmp_path):
    DATA.to_parquet(tmp_path / "cohort.parquet")
    found = fitted(tmp_path / "cohort.parquet")
    for name in ("rho", "coefficient", "survival"):
        np.testing.assert_allclose(found[name], fit[name], rtol=1e-4)


def test_a_column_that_gives_away_the_event_is_named():
    status = np.where(DATA.died, 1, 2 * (DATA.index % 2))
    with pytest.warns(distcde.DistcdeWarning, match="'status' gives away which times"):
        fitted(DATA[["days", "died"]].assign(status=status), tune=False)


@pytest.mark.filterwarnings("error::distcde.DistcdeWarning")
def test_a_recoded_event_is_not_read_from_its_namesake_in_new_rows():
    table = DATA[["days"]].assign(cens=1 - DATA.died, died=1 * DATA.died)
    fit = distcde.fit_density(table, "days", event=table.cens == 0, covariates=[])
    with pytest.raises(distcde.InputError, match=r"cens \(recoded\)"):
        fit.cde.evaluate(table)
    same = distcde.fit_density(table, "days", event=table.died == 1, covariates=[])
    found = fit.cde.evaluate(table.assign(**{"cens (recoded)": table.died}))
    assert found.event_ratio == same.cde.evaluate(table).event_ratio
