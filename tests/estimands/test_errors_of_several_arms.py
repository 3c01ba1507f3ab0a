"""The errors and the band of `estimate_ate` with several arms."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import distcde
from tests.estimands.designs import (
    CONFOUNDER,
    CORRECTED,
    DESIGNS,
    GROUPS,
    ROWS,
    TEXTBOOK,
    UNCORRECTED,
    assert_bounds,
    draws_of,
)
from tests.estimands.jackknife import EXACT, RECORDED, SIMULATED, Draws, Reference, assert_band, assert_table

pytestmark = [
    pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning"),
    pytest.mark.usefixtures("sampling_errors_only"),
]
CASES = [*UNCORRECTED, "fixed effects"]


@cache
def designed(design):
    options = TEXTBOOK | DESIGNS[design]
    return distcde.estimate_ate(ROWS, ["y_arm", "event"], "arm", control=0, by="group", **options)


def arm_means(mean, stored):
    in_arm = stored["treatment"] == np.arange(len(stored["mu"]))[:, None]
    scores = stored["mu"] + in_arm / stored["propensity"] * (stored["observed"] - stored["mu"])
    return np.array([mean(each) for each in scores])


def against_control(scale=np.asarray):
    def statistic(mean, stored):
        means = scale(arm_means(mean, stored))
        return means[1:] - means[0]

    return statistic


def test_arm_means_are_doublemls():
    found = distcde.estimate_ate(ROWS, "y_arm", "arm", control=0, **TEXTBOOK | {"folds": "fold"})
    assert_table(found.arm_mean, np.reshape(RECORDED["doubleml"]["arm_mean"], (-1, 2)))


@pytest.mark.parametrize("design", CASES)
def test_means_contrasts_and_their_band(design):
    found, draws = designed(design).sel(outcome=["y_arm"]), draws_of(design)
    assert_table(found.arm_mean, Reference.of(arm_means, found, draws).table())
    contrasts = Reference.of(against_control(), found, draws)
    assert_table(found.ate, contrasts.table())
    assert_band(found.ate_band, found.ate, contrasts.band_critical())


def test_contrasts_with_one_small_control_have_a_narrow_band():
    rows = ROWS.assign(arm=np.where(ROWS.index % 19, 1 + ROWS.index % 4, 0))
    found = distcde.estimate_ate(rows, "y", "arm", control=0, **TEXTBOOK)
    assert_band(found.ate_band, found.ate, Reference.of(against_control(), found, Draws()).band_critical())


@pytest.mark.parametrize("design", CASES)
def test_ratios(design):
    found, draws = designed(design).sel(outcome=["event"]), draws_of(design)
    assert_table(found.risk_ratio, Reference.of(against_control(np.log), found, draws).ratio_table())
    log_odds = against_control(lambda risks: np.log(risks / (1 - risks)))
    assert_table(found.odds_ratio, Reference.of(log_odds, found, draws).ratio_table())


@pytest.mark.parametrize("design", CASES)
def test_groups(design):
    found = designed(design).sel(outcome=["y_arm"])
    for group, rows in GROUPS.items():
        expected = Reference.of(against_control(), found, draws_of(design), rows)
        assert_table(found.group_ate.sel(group=group), expected.table())


@pytest.mark.parametrize("design", CASES)
def test_bounds_under_confounding(design):
    def bias_scales(mean, stored):
        arms, inverse = stored["treatment"], 1 / stored["propensity"]
        sigma2 = mean((stored["observed"] - np.choose(arms, stored["mu"])) ** 2)
        scales = []
        for arm in (1, 2):
            plain = mean((arms == arm) * inverse[arm] ** 2 + (arms == 0) * inverse[0] ** 2)
            debiased = 2 * mean(inverse[arm] + inverse[0]) - plain
            # Poor propensities, as with these fixed effects, drag the debiased ν² down. It then gives way.
            scales.append(np.sqrt(sigma2 * (debiased if debiased[0].real > plain[0].real / 2 else plain)))
        return np.array(scales)

    found = designed(design)
    bounds = found.cde.sensitivity(**CONFOUNDER).sel(outcome="y_arm")
    assert_bounds(bounds, against_control(), bias_scales, found, draws_of(design))


def test_few_events_get_score_limits_and_a_band_of_them():
    rows = ROWS.assign(rare=1 * (ROWS.index % 17 == 0))
    options = TEXTBOOK | CORRECTED | {"covariates": [], "folds": 1}
    found = distcde.estimate_ate(rows, "rare", "arm", control=0, **options)
    tests = [stats.binomtest(events.sum(), len(events)) for _, events in rows.groupby("arm").rare]
    risks = np.array([each.statistic for each in tests])

    def margins(level):
        limits = np.array([each.proportion_ci(level, method="wilson") for each in tests])
        own = np.abs(limits - risks[:, None])
        return [-1, 1] * np.hypot(own[1:], own[0, ::-1])

    gaps = (risks[1:] - risks[0])[:, None]
    np.testing.assert_allclose(found.ate[0, :, 2:4] - gaps, margins(0.95), rtol=EXACT)
    joint = 2 * stats.norm.cdf(Reference.of(against_control(), found, Draws()).band_critical()) - 1
    np.testing.assert_allclose(found.ate_band[0] - gaps, margins(joint), rtol=SIMULATED)
