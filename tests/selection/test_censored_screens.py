"""A screen of a censored time tests its hazard, and ignores what drives only the censoring."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import chi2, poisson

import distcde
from distcde.selection.numerics import null_model
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import Target
from tests.censored import cohort, cox, nelson_aalen

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DATA = cohort(600)


def screened(data=DATA, **options):
    return distcde.screen(data, "days", event="died", **options).to_dataframe()


def findings(data, columns, given=()):
    z = data[list(given)].to_numpy().T
    target = Target(data.days.to_numpy(), 0, z, np.zeros(len(z), np.int8), seen=data.died.to_numpy())
    block = np.atleast_2d(np.array(columns, dtype=float))
    return DependenceTest(target).measure(block, np.zeros(len(block), np.int8))


def test_enrolment_matters_only_if_the_event_is_left_out():
    found = screened(given="w")
    assert found.screen_p_value.a < 1e-20
    assert found.screen_p_value.enrolled > 0.05
    assert found.rho.a > 3 * found.rho.enrolled
    assert found.direction.a < 0 < found.coefficient.a
    with pytest.warns(distcde.DistcdeWarning, match="give 'days' as the response, and event='died'"):
        naive = distcde.screen(DATA, "days", exclude="died")
    assert naive.screen_p_value.sel(covariate="enrolled") < 1e-20


@pytest.mark.parametrize(("given", "tolerance"), [([], 0.01), (["w"], 0.05)])
def test_coefficients_are_those_of_cox(given, tolerance):
    data = DATA.assign(a=5 * DATA.a + 100)
    found = screened(data, given=given)
    for name in ("a", "enrolled"):
        slopes, errors = cox(data.days.values, data.died.values, (data - data.mean())[[name, *given]].values)
        assert found.coefficient[name] == pytest.approx(slopes[0], abs=10 * tolerance * errors[0])
        assert found.coefficient_std_error[name] == pytest.approx(errors[0], rel=tolerance)


def test_a_strong_coefficient_is_not_shrunk_by_what_the_null_model_misses():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(8):
        x = rng.normal(size=(200, 6))
        x[:, 0] += 0.6 * x[:, 1]
        times, ends = rng.exponential(np.exp(-x @ [1, 0.3, 0.4, -0.4, 0.3, 0.3])), rng.uniform(0, 2, 200)
        data = pd.DataFrame(x, columns=list("abcdef")).assign(
            days=np.minimum(times, ends), died=times <= ends
        )
        slopes, _ = cox(data.days.values, data.died.values, x)
        ratios.append(screened(data, given=list("bcdef")).coefficient.a / slopes[0])
    # In so few rows Cox's own estimate is about 4% too large. Without the refit, the ratio is 0.83.
    assert 0.87 < np.mean(ratios) < 1.02


def test_rho_is_the_distance_between_events_and_their_risk_sets():
    data = DATA.assign(a=DATA.a.round(), noise=pd.cut(DATA.noise, 5).astype(str))
    times, seen = data.days.values, data.died.values
    cuts = np.quantile(times[seen], [1 / 3, 2 / 3], method="inverted_cdf")
    expected = np.zeros(2)
    for period in range(3):
        events = seen & (np.searchsorted(cuts, times) == period)
        residuals = pd.Series((events - nelson_aalen(times, events)) / seen.sum())
        by_a, by_level = (residuals.groupby(data[name]).sum() for name in ("a", "noise"))
        expected += by_a.cumsum().abs().max(), by_level.abs().sum() / 2
    np.testing.assert_allclose(screened(data).rho[["a", "noise"]], expected)


def test_a_column_that_drives_censoring_has_the_evidence_of_the_score_test():
    data = cohort(1500, slope=0)
    true = np.random.default_rng(1).exponential(size=1500) / np.exp(0.3 * data.enrolled)
    ends = np.exp(-1.5 * data.enrolled)
    data = data.assign(days=np.minimum(true, ends), died=true <= ends)
    x, at_risk = data.enrolled.values, data.days.values >= data.days.values[data.died, None]
    means, squares = (at_risk @ each / at_risk.sum(axis=1) for each in (x, x**2))
    statistic = (x[data.died] - means).sum() ** 2 / (squares - means**2).sum()
    assert findings(data, x).log_p[0] == pytest.approx(chi2.logsf(statistic, 1), rel=0.1)


def test_a_few_carriers_get_a_poisson_tail():
    data = cohort(3000, risk=0.02)
    carriers = np.zeros(3000)
    carriers[np.r_[np.flatnonzero(data.died)[:3], np.flatnonzero(~data.died)[:7]]] = 1
    expected = carriers @ nelson_aalen(data.days.values, data.died.values)
    assert findings(data, carriers).log_p[0] == pytest.approx(poisson.logsf(2, expected), abs=0.7)


def test_null_columns_keep_their_size():
    log_p = findings(cohort(1000), np.random.default_rng(2).normal(size=(1500, 1000))).log_p
    assert 5 <= np.sum(log_p < np.log(0.01)) <= 27


def test_hazards_that_cross_or_bend_are_found():
    rng = np.random.default_rng(3)
    spread, bend = rng.normal(size=(2, 800))
    true = (rng.exponential(size=800) / np.exp(0.4 * (bend**2 - 1))) ** np.exp(0.4 * spread)
    data = pd.DataFrame({"days": np.minimum(true, 1.5), "died": true < 1.5, "spread": spread, "bend": bend})
    assert (screened(data).screen_p_value < 1e-8).all()


def test_tiles_of_rows_share_one_baseline(monkeypatch):
    data = cohort(6000, slope=0.1)
    whole = findings(data, data[["a", "enrolled"]].T, ["w"])
    monkeypatch.setattr(null_model, "_NUMBERS_IN_A_TILE", 2**16)
    tiled = findings(data, data[["a", "enrolled"]].T, ["w"])
    np.testing.assert_allclose(tiled.coefficient, whole.coefficient, atol=0.005)
    np.testing.assert_allclose(tiled.log_p, whole.log_p, rtol=0.15, atol=0.5)
    in_stretches = screened(data, given="w", max_rows=1000).loc[["a", "enrolled"]]
    np.testing.assert_allclose(in_stretches.coefficient, tiled.coefficient, atol=1e-3)


def test_what_a_fit_on_some_rows_misses_of_w_is_no_effect_of_enrolment(monkeypatch):
    monkeypatch.setattr(null_model, "_NUMBERS_IN_A_TILE", 2**19)
    rng = np.random.default_rng(0)
    w, late = rng.normal(size=(2, 60_000))
    true = (rng.exponential(size=60_000) / np.exp(w + np.abs(w))) ** np.exp(-0.25 * w)
    ends = np.exp(-1.5 * late - w - 1)
    data = pd.DataFrame({"days": np.minimum(true, ends), "died": true <= ends, "w": w})
    assert findings(data, late, ["w"]).log_p[0] > np.log(0.01)


def test_copies_in_a_cluster_add_no_evidence():
    data = DATA[:200]
    once = screened(data)
    copied = screened(pd.concat([data.assign(id=np.arange(200))] * 3), cluster="id")
    assert copied.coefficient_std_error.a == pytest.approx(once.coefficient_std_error.a, rel=0.15)


def test_case_cohort_weights_give_the_slope_of_the_cohort():
    data = cohort(8000, risk=0.03)
    drawn = data[data.died | (np.arange(8000) % 10 == 0)]
    whole, found = screened(data), screened(drawn.assign(v=np.where(drawn.died, 1, 10)), weights="v")
    assert found.coefficient.a == pytest.approx(whole.coefficient.a, abs=0.08)
    assert 1.1 < found.coefficient_std_error.a / whole.coefficient_std_error.a < 1.8


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_each_time_has_its_own_event_and_rows(tmp_path):
    other = cohort(600, seed=1)
    data = DATA.assign(weeks=other.days, relapsed=other.died.map({True: "yes", False: "no"}).mask(DATA.w > 1))
    data["noise"] = data.noise.mask(data.a > 1)
    both = distcde.screen(data, ["days", "weeks"], event=["died", "relapsed"], missing="skip")
    alone = distcde.screen(data, "weeks", event="relapsed", exclude=["days", "died"], missing="skip")
    for name in ("rho", "screen_p_value", "coefficient"):
        np.testing.assert_allclose(both[name].sel(response="weeks"), alone[name], rtol=1e-5)
    assert "By relapsed" in str(both.sel(response="weeks").cde.summary())
    distcde.save(both, tmp_path / "both.nc")
    xr.testing.assert_identical(distcde.load(tmp_path / "both.nc"), both)
    with pytest.raises(distcde.InputError, match="one event for each time"):
        distcde.screen(DATA, ["days", "w"], event="died")


def test_a_table_sorted_by_its_event_is_no_series():
    data = DATA.sort_values("died").assign(id=np.arange(600))
    with pytest.warns(distcde.DistcdeWarning, match="Set aside as a row number") as caught:
        distcde.screen(data, "days", event="died")
    assert len(caught) == 1


@pytest.mark.parametrize("options", [{"method": "paper"}, {"reference": 0.3}, {"kernel": "epanechnikov"}])
def test_options_of_kernels_are_refused(options):
    with pytest.raises(distcde.InputError, match=next(iter(options))):
        screened(**options)
