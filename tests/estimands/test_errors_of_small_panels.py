"""The errors of `estimate_did` under calibrated weights, rare events and thin overlap."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import fractional_matrix_power

from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.panel.calibration import Calibration
from distcde.effects.panel.untreated_changes import UntreatedChanges
from tests.estimands.small_panels import LEARNERS, did, states

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


@pytest.mark.parametrize("cluster", [None, "pair"])
def test_the_effect_and_its_error_are_those_of_least_squares_with_cr2(cluster):
    table = states((40,), 30).assign(pair=lambda f: f.id // 2, w=lambda f: 1 + f.id % 3 / 4)
    found = did(table, given=["x0", "x1", "x2"], covariates=[], weights="w", cluster=cluster)
    units = table.groupby("id").first()
    change, treated = table.groupby("id").y.diff().dropna().to_numpy(), (units.start > 0).to_numpy()
    x, w = np.c_[np.ones(70), units[["x0", "x1", "x2"]]], units.w.to_numpy()
    groups = units.pair.to_numpy() if cluster else np.arange(70)

    def fit(rows, design, y, contrast):
        """A contrast of the coefficients, its variance by Bell and McCaffrey, and the coefficients."""
        design, y = design * np.sqrt(w[rows, None]), y * np.sqrt(w[rows])
        solver = np.linalg.pinv(design)
        maker, variance = np.eye(len(y)) - design @ solver, 0
        for own in groups[rows] == np.unique(groups[rows])[:, None]:
            restored = fractional_matrix_power(maker[np.ix_(own, own)], -0.5) @ (maker @ y)[own]
            variance += (contrast @ solver[:, own] @ restored) ** 2
        return solver @ y, variance

    slopes, of_controls = fit(~treated, x[~treated], change[~treated], np.average(x[treated], 0, w[treated]))
    (effect,), of_treated = fit(treated, x[treated, :1], (change - x @ slopes)[treated], np.ones(1))
    factor = 35 / 34 if cluster else 1
    np.testing.assert_allclose(
        found.att[0, :2], [effect, np.sqrt(factor * (of_controls + of_treated))], rtol=1e-7
    )


def test_satterthwaites_degrees_are_close_to_the_exact_ones():
    rng = np.random.default_rng(0)
    treated, terms = np.arange(60) < 20, rng.normal(size=(3, 60))
    fit = Calibration.of(terms + treated / 2, treated, np.ones(60), np.arange(60))
    x = np.c_[np.ones(40), terms[:, ~treated].T]
    maker = np.eye(40) - x @ np.linalg.pinv(x)
    sizes = np.linalg.eigvalsh(maker * fit.weights[~treated] ** 2 / np.diag(maker) @ maker)
    assert fit.degrees == pytest.approx(sizes.sum() ** 2 / (sizes @ sizes), rel=0.15)


def test_uneven_weights_widen_the_interval_beyond_that_of_the_controls_count():
    value, error, _, high, _ = did(states((40,), 40), given=["x0", "x1", "x2"]).att.values[0]
    assert 2.02 < (high - value) / error < 2.4


def test_a_cohort_with_no_events_has_the_variance_of_about_two():
    table = states((50,), 100).assign(y=lambda f: 1 * ((f.t == 2) & f.id.isin([60, 70, 80])))
    found, textbook = (did(table, covariates=[], debias=debias).att.values[0] for debias in (True, False))
    assert textbook[1] ** 2 == pytest.approx(0.03 * 0.97 / 100)
    unseen = 1.959964**2 / 2 * (1 - 2 * 3 / 150) * (1 / 50**2 + 1 / 100**2)
    assert found[:2] == pytest.approx([-0.03, np.sqrt(textbook[1] ** 2 + unseen)])


def test_thin_overlap_adds_the_allowance_of_an_att():
    table = states((100,), 100).assign(x0=lambda f: f.x0 + 1.5 * (f.start > 0))
    table["y"] += np.abs(table.x0) * table.t
    options = LEARNERS | {"given": "x0", "covariates": [], "debias": True}
    found = did(table, **options)
    with mock.patch.object(Nuisances, "model_errors", []):
        without = did(table, **options)
    assert found.att[0, 0] == without.att[0, 0]
    assert found.att[0, 1] > 1.02 * without.att[0, 1]
    np.testing.assert_allclose(found.cohort_att[0, 0, 1], found.att[0])


def test_a_driver_that_no_control_has_in_a_cell_is_taken_out_by_its_slope_in_other_periods():
    rng, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(180), 3)
    start = 2 * (unit < 20)
    law = 1.0 * (t >= 1) * (unit % 2) + (start > 0) * (t == 2)
    table = pd.DataFrame({"id": unit, "t": t, "start": start, "law": law})
    table["y"] = (start > 0) * (t == 2) + 2 * law + rng.normal(size=180) / 2
    found = did(table, covariates=[], changes="law")
    with mock.patch.object(UntreatedChanges, "of", return_value=None):
        plain = did(table, covariates=[], changes="law")

    wide = table.pivot(index="id", columns="t").diff(axis=1)
    untreated = [(wide.law[1], wide.y[1]), (wide.law[2][20:], wide.y[2][20:])]
    x, y = (pd.concat([each - each.mean() for each in own]) for own in zip(*untreated, strict=True))
    slope = x @ y / (x @ x)
    without = np.array([(x * y).drop(each).sum() / (x * x).drop(each).sum() for each in range(60)])
    assert found.att[0, 0] == pytest.approx(plain.att.values[0, 0] - slope)
    assert found.att[0, 1] ** 2 == pytest.approx(plain.att.values[0, 1] ** 2 + np.sum((without - slope) ** 2))
    assert "overlap" not in found.cde.diagnostics["warning_kinds"]
