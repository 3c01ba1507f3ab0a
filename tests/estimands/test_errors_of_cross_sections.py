"""The errors of `estimate_did` on repeated cross-sections: against R, least squares and a jackknife."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import distcde
from distcde.effects.panel.section_cells import Imputation
from tests.estimands.jackknife import EXACT, RECORDED, assert_table, linearised, table_of
from tests.estimands.rows import cross_sections, panel
from tests.estimands.test_errors_of_panels import AVERAGES, CASES

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
ROWS = cross_sections()


def did(rows, **options):
    roles = {"time": "period", "first_treated": "first", "covariates": [], "progress": False}
    return distcde.estimate_did(rows, "y", **roles | options).sel(outcome="y")


@cache
def textbook(case):
    return did(panel().drop(columns="id") if case == "covariate" else ROWS, debias=False, **CASES[case])


def recorded(case, name):
    return RECORDED["stationary" if case == "covariate" else "sections"][f"{case}/{name}"]


def tables_of(found):
    cells = found.cohort_att.values.reshape(-1, 5)
    return {"cohort_att": cells[cells[:, 1] > 0]} | {name: found[name].values for name in AVERAGES}


@pytest.mark.parametrize("case", CASES)
def test_cells_and_averages_are_those_of_rs_did(case):
    # R's clustered errors lack the factor G/(G − 1).
    states = ROWS.state.nunique()
    factor = np.sqrt(states / (states - 1)) if case == "clusters" else 1
    for name, table in tables_of(textbook(case)).items():
        value, error = np.reshape(recorded(case, name), (-1, 2)).T
        assert_table(table, np.c_[value, factor * error], 1e-6 if case == "covariate" else EXACT)


@pytest.mark.parametrize("case", ["never", "not yet", "universal", "weights"])
def test_the_test_of_pretrends_is_that_of_rs_did(case):
    expected = stats.chi2.sf(recorded(case, "wald")[0], 6)
    assert textbook(case).pretrend_p_value.item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("case", ["never", "universal", "weights"])
def test_the_defaults_only_add_a_leverage_to_rs_did(case):
    for name, table in tables_of(did(ROWS, **CASES[case])).items():
        value, error = np.reshape(recorded(case, name), (-1, 2)).T
        np.testing.assert_allclose(table.reshape(-1, 5)[:, 0], value, atol=EXACT)
        np.testing.assert_allclose(table.reshape(-1, 5)[:, 1], 1.01 * error, rtol=0.01, atol=EXACT)


def four_samples(sizes, seed=0):
    """Of the controls before and after, and the cohort before and after. `x` differs between all four."""
    random = np.random.RandomState(seed)
    side = np.repeat(np.arange(4), sizes)
    x = random.normal(size=len(side)) + 0.2 * side
    y = x * (1 + side % 2) + (1 + side / 2) * random.normal(size=len(side))
    return pd.DataFrame({"side": side, "period": 1 + side % 2, "first": 2 * (side // 2), "x": x, "y": y})


def test_without_covariates_it_is_welchs_variance_of_four_means():
    by_side = (rows := four_samples([30, 20, 15, 12])).groupby("side").y
    assert_table(did(rows).att, [by_side.mean() @ [1, -1, -1, 1], np.sqrt((by_side.sem() ** 2).sum())])


def test_a_covariate_gets_a_line_in_each_sample_and_hc2_errors():
    rows = four_samples([40, 30, 25, 20])
    target, left, variance = rows[rows.side == 3], rows.y[rows.side == 3], 0.0
    for side, sign in enumerate([1, -1, -1]):
        own = rows[rows.side == side]
        x = np.c_[np.ones(len(own)), own.x]
        solver = np.linalg.pinv(x)
        left = left + sign * np.c_[np.ones(len(target)), target.x] @ solver @ own.y
        residuals, weights = own.y - x @ solver @ own.y, [1, target.x.mean()] @ solver
        variance += np.sum((weights * residuals) ** 2 / (1 - np.diag(x @ solver)))
    assert_table(did(rows, given="x").att, [left.mean(), np.sqrt(variance + left.sem() ** 2)])


@pytest.mark.parametrize("penalty", [0, 5])
def test_leverages_are_what_the_hat_matrix_hides(penalty):
    random = np.random.RandomState(0)
    terms, weights = random.normal(size=(3, 60)), random.uniform(0.5, 2, 60)
    groups, draws, target = np.arange(60) % 4, np.arange(60) // 5, np.arange(60) >= 50
    fit = Imputation.of(terms.copy(), np.array([0, penalty, penalty]), groups, weights, target)
    x = np.c_[terms.T, np.eye(4)[groups]]
    own, penalties = weights * ~target, np.diag([0, penalty, penalty, 0, 0, 0, 0])
    maker = np.eye(60) - x @ np.linalg.solve(x.T * own @ x + penalties, x.T * own)
    signed = weights * target / (weights @ target) @ maker
    np.testing.assert_allclose(fit.signed, signed, atol=1e-12)
    for draw in range(10):
        total = signed * (draws == draw)
        shown = np.sum((total @ maker) ** 2 / weights) / np.sum(total**2 / weights)
        assert fit.leverages(draws)[draw] == pytest.approx(1 - shown)


def test_a_tiny_sample_borrows_what_its_residuals_hide():
    rows = four_samples([40, 40, 3, 1])
    by_side = rows.groupby("side").y
    controls, own = by_side.var()[:2].mean(), by_side.var()[2]
    noise = (2 * own + 10 * controls) / 12
    variance = 2 * controls / 40 + own * 2 / 9 + noise / 9 + noise
    assert_table(did(rows).att, [by_side.mean() @ [1, -1, -1, 1], np.sqrt(variance)])


def states(treated, rows_each, shock=1.0):
    """Twelve control states with 20 rows a period, and so many treated ones."""
    random = np.random.RandomState(0)
    state = np.repeat(np.arange(12 + treated), [40] * 12 + [2 * rows_each] * treated)
    period = np.arange(len(state)) % 2
    y = shock * random.normal(size=(12 + treated, 2))[state, period] + random.normal(size=len(state))
    rows = pd.DataFrame({"state": state, "period": period + 1, "first": 2 * (state >= 12), "y": y})
    return rows, rows.groupby(["state", "period"]).y.mean().unstack().diff(axis=1)[2].to_numpy()


def test_many_clusters_give_welchs_variance_of_their_changes():
    rows, changes = states(10, 20)
    controls, treated = np.split(changes, [12])
    variance = (stats.sem(controls) ** 2 + stats.sem(treated) ** 2) * 22 / 21
    assert_table(did(rows, cluster="state").att, [treated.mean() - controls.mean(), np.sqrt(variance)])


@pytest.mark.parametrize("rows_each", [2, 200])
def test_one_treated_state_has_the_controls_shocks_and_its_own_rows_noise(rows_each):
    rows, changes = states(1, rows_each)
    noises = rows.groupby(["state", "period"]).y.var().groupby("state").mean()
    noise, freedom = noises[:12].mean(), 2 * (rows_each - 1)
    shocks = changes[:12].var(ddof=1) - 2 * noise / 20
    own = 2 * (freedom * noises[12] + 10 * noise) / (freedom + 10) / rows_each
    error = np.sqrt((stats.sem(changes[:12]) ** 2 + shocks + own) * 13 / 12)
    # Welch's, from 11 degrees for the controls' mean and 9 for the variance that is borrowed.
    degrees = (1 / 12 + 1) ** 2 / (1 / 12**2 / 11 + 1 / 9)
    assert_table(did(rows, cluster="state").att, table_of(changes[12] - changes[:12].mean(), error, degrees))


def test_a_row_that_a_term_fits_exactly_still_adds_its_noise():
    """Only one earlier control has the mark, so the estimate leans on it, and it leaves no residual."""
    rows = four_samples([40, 40, 40, 40])
    rows["mark"] = 1 * ((rows.index % 4 == 0) & ((rows.side > 0) | (rows.index == 0)))
    rows["y"] = np.random.RandomState(1).normal(size=160)
    cells = rows.groupby(["side", "mark"]).y
    by_mark = np.array([0.75, 0.25]) ** 2 @ (1 / cells.size().unstack()[:3]).sum()
    error = did(rows, given="mark").att.sel(statistic="std_error").item()
    assert error == pytest.approx(rows.y.std() * np.sqrt(by_mark + 1 / 40), rel=0.12)


def test_the_scale_of_a_hidden_confounder_and_its_error():
    rows = four_samples([60, 50, 40, 30])
    sides, y = [(rows.side == each).to_numpy() for each in range(4)], rows.y.to_numpy()

    def scale(mean):
        variance = sum(mean(y**2 * each) - mean(y * each) ** 2 / mean(each) for each in sides)
        return np.sqrt(variance * sum(1 / mean(each) for each in sides))

    value, influence = linearised(scale, np.ones(len(rows)))
    moments = did(rows).cde.diagnostics["bias_bounds"]["y"]["moments"]
    np.testing.assert_allclose(np.ravel(moments)[[1, 3]], [value.item(), np.sum(influence**2)])
