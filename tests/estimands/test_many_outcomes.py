"""P-values and bands that allow for many outcomes."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from sklearn.linear_model import LinearRegression

import distcde
from distcde.effects.many_outcomes import Headline, allow_for_many
from distcde.effects.numerics import multiplicity
from distcde.effects.numerics.inference import statistics
from distcde.effects.numerics.multiplicity import skewed, step_down, unskewed
from distcde.effects.numerics.sampling import Sampling
from tests.estimands.designs import ROWS, TEXTBOOK

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
NOISE = np.random.RandomState(3).normal(size=(3, len(ROWS)))
# A faint effect on `a`; its copy in other units; and two outcomes that have nothing to do with either.
TABLE = ROWS.assign(a=NOISE[0] + 0.3 * ROWS.d, twin=lambda f: 5 - 2 * f.a, b=NOISE[1], c=NOISE[2])


def sidak(p_value, count):
    return 1 - (1 - p_value) ** count


def test_step_down_is_that_of_plain_simulation():
    rng = np.random.default_rng(0)
    correlation = np.corrcoef(rng.normal(size=(6, 8)) + rng.normal(size=8))
    p_values = np.array([[0.3, 0.04], [0.01, 0.5], [0.2, 0.6]])
    drawn = 2 * stats.norm.sf(np.abs(rng.multivariate_normal(np.zeros(6), correlation, 400_000)))
    expected = [
        np.mean(drawn[:, places].min(axis=1) <= least)
        for places, least in (([0, 1, 4, 5], 0.04), (range(6), 0.01), ([4, 5], 0.2))
    ]
    np.testing.assert_allclose(step_down(p_values, correlation), expected, rtol=0.03)


def test_step_down_keeps_its_precision_in_the_far_tail_and_skips_gaps():
    p_values = np.array([[1e-30], [np.nan], [0.0], [0.9], [0.8]])
    found = step_down(p_values, np.eye(5))
    np.testing.assert_allclose(found, [3e-30, np.nan, 0, 0.96, 0.96], rtol=0.01)


def test_skewed_outcomes_with_a_small_arm_keep_the_error_rate(monkeypatch):
    monkeypatch.setattr(multiplicity, "_MOST_DRAWS", 500)
    rng, treated = np.random.default_rng(0), np.arange(400) < 40
    alarms = []
    for _ in range(100):
        y = rng.exponential(size=(20, 400))
        means = np.where(treated, y[:, treated].mean(axis=1)[:, None], y[:, ~treated].mean(axis=1)[:, None])
        influence = (y - means) * np.where(treated, 1 / 40, -1 / 360)
        table = partial(statistics, means[:, 0] - means[:, -1], np.linalg.norm(influence, axis=1), np.inf)
        ((adjusted, band),) = allow_for_many([Headline("ate", table, influence, Sampling())], 0.95)
        alarms.append(
            [20 * table(0.95)[:, 4].min() < 0.05, adjusted.min() < 0.05, band.prod(axis=1).max() > 0]
        )
    bonferroni, adjusted, band = np.mean(alarms, axis=0)
    assert bonferroni > 0.2
    assert max(adjusted, band) < 0.12
    np.testing.assert_allclose(unskewed(skewed(np.array([-3, 0.5]), 0.4), 0.4), [-3, 0.5])


def test_a_copy_costs_nothing_and_an_unrelated_outcome_costs_what_sidak_says():
    copies = distcde.estimate_ate(TABLE, ["a", "twin"], "d", **TEXTBOOK)
    np.testing.assert_allclose(copies.adjusted_p_value, copies.ate.sel(statistic="p_value"), rtol=1e-6)
    np.testing.assert_allclose(copies.ate_band, copies.ate[:, 2:4], rtol=0.03, atol=0.01)
    apart = distcde.estimate_ate(TABLE, ["a", "twin", "b", "c"], "d", **TEXTBOOK)
    value, error, _, _, p_value = apart.ate.sel(outcome="a").values
    assert apart.adjusted_p_value.values[0] == pytest.approx(sidak(p_value, 3), rel=0.03)
    critical = stats.norm.ppf((1 + 0.95 ** (1 / 3)) / 2)
    np.testing.assert_allclose((apart.ate_band.values[0] - value) / error, [-critical, critical], rtol=0.03)
    assert "adjusted_p_value" not in distcde.estimate_ate(TABLE, "a", "d", **TEXTBOOK)


@pytest.mark.parametrize("design", [{}, {"cluster": "village", "strata": "stratum"}, {"frequencies": "k"}])
def test_outcomes_with_rows_of_their_own_are_one_family(design, tmp_path):
    table = TABLE.assign(twin=TABLE.twin.drop(7), b=TABLE.b.drop([3, 4]), k=1 + TABLE.index % 2)
    options = TEXTBOOK | design | {"missing": "drop", "folds": "fold"}
    found = distcde.estimate_ate(table, ["a", "twin", "b"], "d", **options)
    least = found.ate.sel(statistic="p_value").min().item()
    assert sidak(least, 1.9) < found.adjusted_p_value.min() < sidak(least, 2.35)
    distcde.save(found, tmp_path / "study.nc")
    xr.testing.assert_identical(distcde.load(tmp_path / "study.nc"), found)
    assert "Allowing for many outcomes (b)" in str(found.cde.summary())
    assert "Adjusted p-value" in distcde.effects_table(found, format="frame").index


@pytest.mark.parametrize(
    ("function", "roles", "name", "band"),
    [
        (distcde.estimate_ate, {"treatment": "d", "effect": "att"}, "att", "att_band"),
        (distcde.estimate_ate, {"treatment": "arm", "control": 0}, "ate", "ate_joint_band"),
        (distcde.estimate_quantile_effects, {"treatment": "d"}, "qte", "qte_joint_band"),
        (distcde.estimate_cate, {"treatment": "d"}, "ate", "ate_band"),
        (distcde.estimate_late, {"treatment": "took", "instrument": "d"}, "late", "late_band"),
        (
            distcde.estimate_dose_response,
            {"treatment": "dose", "propensity_model": LinearRegression()},
            "slope",
            "slope_band",
        ),
    ],
)
def test_every_estimand_allows_for_them(function, roles, name, band):
    found = function(TABLE, ["a", "b", "c"], **TEXTBOOK | roles)
    p_values = found[name].sel(statistic="p_value").values.reshape(3, -1)
    least = p_values.min()
    assert sidak(least, 2.8) < found.adjusted_p_value.min() <= p_values.size * least
    assert np.all(np.diff(found[band]) > np.diff(found[name][..., 2:4]))
    assert f"`{band}` holds all" in " ".join(str(found.cde.summary()).split())
