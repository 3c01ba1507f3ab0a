"""The errors and the band of `estimate_ate` with several arms."""

from functools import cache

import numpy as np
import pytest

import distcde
from tests.estimands.designs import DESIGNS, ROWS, TEXTBOOK, UNCORRECTED, draws_of
from tests.estimands.jackknife import RECORDED, Draws, Reference, assert_band, assert_table

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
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
    for group in ("a", "b"):
        expected = Reference.of(against_control(), found, draws_of(design), (ROWS.group == group).to_numpy())
        assert_table(found.group_ate.sel(group=group), expected.table())
