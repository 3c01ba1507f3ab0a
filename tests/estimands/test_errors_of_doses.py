"""The errors and bands of `estimate_dose_response`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import distcde
from distcde.effects.numerics.dose_curves import ResidualTrend
from tests.estimands.designs import (
    CONFOUNDER,
    CORRECTED,
    DESIGNS,
    GROUPS,
    ROWS,
    TEXTBOOK,
    UNCORRECTED,
    ZERO,
    assert_bounds,
    draws_of,
    p_value_of_equal_groups,
)
from tests.estimands.jackknife import (
    EXACT,
    RECORDED,
    Reference,
    assert_band,
    assert_doublemls_bounds,
    assert_table,
    linearised,
    repeats_of,
    table_of,
)
from tests.estimands.rows import COVARIATES
from tests.estimands.smoothing import STEP, bayesian_covariance

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
DOSE, Y, DOSES = ROWS.dose.to_numpy(), ROWS.y_dose.to_numpy(), np.arange(4.0)


class Interacted(LinearRegression):
    """Linear in each column, in its product with the last, and in whether the last is odd."""

    def fit(self, x, y, sample_weight=None):
        return super().fit(self._terms(x), y, sample_weight)

    def predict(self, x):
        return super().predict(self._terms(x))

    @staticmethod
    def _terms(x):
        return np.c_[x, x[:, :-1] * x[:, -1:], x[:, -1] % 2 == 1]


@cache
def designed(design):
    # Only the mean of `dose_weight` over the repeats is stored. With no model of the dose, all are 1.
    models = {
        "outcome_model": Interacted(),
        "propensity_model": ZERO if design == "repeats" else LinearRegression(),
    }
    return distcde.estimate_dose_response(
        ROWS, "y_dose", "dose", doses=DOSES, by="group", **TEXTBOOK | models | DESIGNS[design]
    )


def slope(mean, stored):
    left = DOSE - stored["mean_dose"]
    return mean(left * (Y - stored["mean_outcome"])) / mean(left**2)


def test_the_slope_is_doublemls():
    options = TEXTBOOK | {"folds": "fold", "propensity_model": LinearRegression()}
    found = distcde.estimate_dose_response(ROWS, "y_dose", "dose", **options)
    assert_table(found.slope, table_of(*RECORDED["doubleml"]["slope"]))
    assert_doublemls_bounds(found.cde.sensitivity(**CONFOUNDER), RECORDED["doubleml"]["slope bounds"])


@pytest.mark.parametrize("design", UNCORRECTED)
def test_the_slope(design):
    found = designed(design)
    assert_table(found.slope, Reference.of(slope, found, draws_of(design)).table())


@pytest.mark.parametrize("design", UNCORRECTED)
def test_the_slopes_of_groups(design):
    found, draws = designed(design), draws_of(design)
    for group, rows in GROUPS.items():
        assert_table(found.group_slope.sel(group=group), Reference.of(slope, found, draws, rows).table())
    if design == "clusters":
        expected = p_value_of_equal_groups(slope, found, draws)
        assert found.group_p_value.item() == pytest.approx(expected, rel=EXACT)


@pytest.mark.parametrize("group", [None, *GROUPS])
def test_with_fixed_effects_the_slope_has_the_error_of_leaving_each_row_out(group):
    found, rows = designed("fixed effects"), GROUPS.get(group, np.full(len(ROWS), True))
    plain = Reference.of(slope, found, draws_of("fixed effects"), rows)
    dose, y = (DOSE - found.mean_dose.values)[rows], (Y - found.mean_outcome.values[0])[rows]
    left_out = (dose @ y - dose * y) / (dose @ dose - dose**2) - plain.value
    linear = dose * (y - plain.value * dose) / (dose @ dose)
    error = plain.error * np.linalg.norm(left_out) / np.linalg.norm(linear)
    table = found.slope if group is None else found.group_slope.sel(group=group)
    assert_table(table, table_of(plain.value, error, (dose @ dose) ** 2 / np.sum(dose**4)))


@pytest.mark.parametrize("design", UNCORRECTED)
def test_the_slopes_bounds_under_confounding(design):
    def bias_scale(mean, stored):
        dose, y = DOSE - stored["mean_dose"], Y - stored["mean_outcome"]
        return np.sqrt(mean(y**2) / mean(dose**2) - slope(mean, stored) ** 2)

    found = designed(design)
    assert_bounds(found.cde.sensitivity(**CONFOUNDER), slope, bias_scale, found, draws_of(design))


def curve_by_cells(stored):
    """The mean prediction at each dose, plus the weighted mean residual of the rows that had it."""
    x, weights, predicted = ROWS[COVARIATES].to_numpy(), stored["weight"], np.empty((4, len(ROWS)))
    for held in (stored["fold"] == each for each in set(stored["fold"])):
        model = Interacted().fit(np.c_[x, DOSE][~held], Y[~held], weights[~held])
        predicted[:, held] = [model.predict(np.c_[x, np.full(len(x), dose)][held]) for dose in DOSES]
    cells = DOSES[:, None] == DOSE
    residuals = stored["dose_weight"] * (Y - (predicted * cells).sum(axis=0))
    average, averaging = linearised(lambda mean: [mean(each) for each in predicted], weights)
    shift, shifting = linearised(
        lambda mean: [mean(residuals * each) / mean(each) for each in cells], weights
    )
    leverages = weights / (cells @ weights @ cells)
    return average + shift, averaging + shifting / np.sqrt(1 - leverages)


@pytest.mark.parametrize("design", UNCORRECTED)
def test_the_curve_its_rise_and_their_bands(design):
    """Four doses with a zigzag of 40 leave the smoother next to nothing to shrink: 1% of an error."""
    found, draws = designed(design), draws_of(design)
    weights = repeats_of(found)[0]["weight"]
    curves = [curve_by_cells(each) for each in repeats_of(found)]
    for name, contrast in (("dose_response", np.eye(4)), ("dose_effect", np.eye(4) - np.eye(4)[0])):
        expected = Reference(
            np.array([contrast @ value for value, _ in curves]),
            np.array([draws.covariance(contrast @ influence, weights) for _, influence in curves]),
            draws.degrees(weights),
        )
        assert_table(found[name], expected.table(), tolerance=0.01)
        np.testing.assert_allclose(found[name][0, :, 1], expected.error, rtol=1e-3)
        assert_band(found[f"{name}_band"], found[name], expected.band_critical())


def test_a_straight_curve_allows_for_the_bends_that_were_shrunk():
    doses, size = np.arange(6.0), 40
    dose, noise = np.repeat(doses, size), np.tile([-1.0, 1.0], 3 * size)
    outcomes = {"y": dose + noise} | {f"y{each}": dose + noise + STEP * (dose == each) for each in doses}
    rows = pd.DataFrame({"dose": dose, "x": np.cos(np.arange(len(dose))), **outcomes})
    options = TEXTBOOK | {"covariates": "x", "outcome_model": ZERO, "propensity_model": ZERO}
    found = distcde.estimate_dose_response(rows, [*outcomes], "dose", doses=doses, **options)
    covariance = bayesian_covariance(found.dose_response.values[:, :, 0], size)
    for name, contrast in (("dose_response", np.eye(6)), ("dose_effect", np.eye(6) - np.eye(6)[0])):
        expected = Reference((contrast @ doses)[None], (contrast @ covariance @ contrast.T)[None])
        assert_table(found[name][0], expected.table(), tolerance=1e-5)
        assert_band(found[f"{name}_band"][0], found[name][0], expected.band_critical())


@cache
def sites_with_their_own_slopes():
    """No noise, so the only error is that the sites are a sample. Returns each row's true curve too."""
    site, doses = np.arange(240) // 6, np.array([-1.0, 0.0, 1.0])
    usual = np.linspace(-1, 1, 40)[site]
    dose = usual + np.tile(np.linspace(-2, 2, 6), 40)
    rows = pd.DataFrame({"site": site.astype(str), "dose": dose, "y": np.cos(site) + (1 + usual) * dose})
    options = {"outcome_model": ZERO, "propensity_model": ZERO, "folds": 1, "progress": False, **CORRECTED}
    found = distcde.estimate_dose_response(rows, "y", "dose", given="site", doses=doses, **options)
    return found, np.cos(site) + (1 + usual) * doses[:, None]


def mean_of(curves):
    scores = stats.norm.ppf((np.arange(240) + 0.5) / 240)
    degrees = (scores @ scores) ** 2 / np.sum(scores**4)
    return table_of(curves.mean(axis=1), curves.std(axis=1) / np.sqrt(240 - 40), degrees)[:, :4]


def test_with_fixed_effects_the_rise_averages_the_levels_slopes():
    found, curves = sites_with_their_own_slopes()
    assert_table(found.dose_effect, mean_of(curves - curves[0]), tolerance=1e-3)


def test_with_fixed_effects_the_curve_averages_the_levels_lines():
    found, curves = sites_with_their_own_slopes()
    assert_table(found.dose_response, mean_of(curves), tolerance=1e-3)


@pytest.mark.parametrize("count", [3, 5])
def test_a_few_evenly_spaced_doses_can_have_any_means(count):
    doses = np.arange(float(count))
    dose = np.repeat(doses, 40)
    rows = pd.DataFrame({"dose": dose, "y": 40 * (dose % 2) + np.tile([-1, 1], 20 * count)})
    options = TEXTBOOK | {"covariates": [], "folds": 1, "outcome_model": ZERO, "propensity_model": ZERO}
    found = distcde.estimate_dose_response(rows, "y", "dose", doses=doses, **options)
    assert_table(found.dose_response, table_of(40 * (doses % 2), np.full(count, 39**-0.5))[:, :4], 0.01)


def test_the_residuals_trend_has_the_errors_of_least_squares():
    """Those of HC2, from the hat matrix of a weighted regression."""
    index, weights = ROWS.x.to_numpy(), ROWS.w.to_numpy()
    trend = ResidualTrend.of(index, DOSE, np.array([np.ones(len(DOSE)), DOSE]), Y, weights)
    root = np.sqrt(weights)
    design, y = np.c_[trend.terms.T, np.ones(len(DOSE)), DOSE] * root[:, None], Y * root
    solver = np.linalg.pinv(design)
    hat = design @ solver
    covariance = solver * ((y - hat @ y) ** 2 / (1 - np.diag(hat))) @ solver.T
    np.testing.assert_allclose(trend.slopes, (solver @ y)[:3])
    np.testing.assert_allclose(trend.influence @ trend.influence.T, covariance[:3, :3])
