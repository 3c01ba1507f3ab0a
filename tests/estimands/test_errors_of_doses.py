"""The errors and bands of `estimate_dose_response`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import distcde
from tests.estimands.designs import DESIGNS, ROWS, TEXTBOOK, UNCORRECTED, draws_of
from tests.estimands.jackknife import (
    RECORDED,
    Reference,
    assert_band,
    assert_table,
    linearised,
    repeats_of,
    table_of,
)
from tests.estimands.rows import COVARIATES
from tests.estimands.smoothing import STEP, bayesian_covariance

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
DOSE, Y, DOSES = ROWS.dose.to_numpy(), ROWS.y_dose.to_numpy(), np.arange(4.0)
ZERO = DummyRegressor(strategy="constant", constant=0.0)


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
        ROWS, "y_dose", "dose", doses=DOSES, **TEXTBOOK | models | DESIGNS[design]
    )


def slope(mean, stored):
    left = DOSE - stored["mean_dose"]
    return mean(left * (Y - stored["mean_outcome"])) / mean(left**2)


def test_the_slope_is_doublemls():
    options = TEXTBOOK | {"folds": "fold", "propensity_model": LinearRegression()}
    found = distcde.estimate_dose_response(ROWS, "y_dose", "dose", **options)
    assert_table(found.slope, table_of(*RECORDED["doubleml"]["slope"]))


@pytest.mark.parametrize("design", [*UNCORRECTED, "fixed effects"])
def test_the_slope(design):
    found = designed(design)
    assert_table(found.slope, Reference.of(slope, found, draws_of(design)).table())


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
