"""The errors of `estimate_late`, and Anderson and Rubin's interval."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import distcde
from tests.estimands.designs import (
    CORRECTED,
    DESIGNS,
    GROUPS,
    ROWS,
    TEXTBOOK,
    draws_of,
    p_value_of_equal_groups,
)
from tests.estimands.jackknife import EXACT, RECORDED, Draws, Reference, assert_table, table_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning"),
    pytest.mark.usefixtures("sampling_errors_only"),
]
OFFERED = ROWS.d.to_numpy()


@cache
def designed(design):
    return distcde.estimate_late(ROWS, "y_took", "took", "d", by="group", **TEXTBOOK | DESIGNS[design])


def offer_effects(mean, stored):
    """On the outcome, and on the uptake."""

    def effect(observed, without, with_offer):
        m = stored["propensity"]
        treated = with_offer + OFFERED * (observed - with_offer) / m
        return mean(treated - without - (1 - OFFERED) * (observed - without) / (1 - m))

    return np.array(
        [
            effect(stored["observed"], stored["mu0"], stored["mu1"]),
            effect(ROWS.took.to_numpy(), stored["uptake0"], stored["uptake1"]),
        ]
    )


def wald_ratio(mean, stored):
    itt, first_stage = offer_effects(mean, stored)
    return itt / first_stage


def test_effects_are_doublemls():
    found = distcde.estimate_late(ROWS, "y_took", "took", "d", **TEXTBOOK | {"folds": "fold"})
    assert_table(found.late, table_of(*RECORDED["doubleml"]["late"]))
    assert_table(found.itt, table_of(*RECORDED["doubleml"]["itt"]))


@pytest.mark.parametrize("design", DESIGNS)
def test_the_ratio_and_its_two_parts(design):
    found, draws = designed(design), draws_of(design)
    assert_table(found.late, Reference.of(wald_ratio, found, draws).table())
    itt, first_stage = Reference.of(offer_effects, found, draws).table()
    assert_table(found.itt, itt)
    assert_table(found.first_stage, first_stage)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_robust_interval_ends_where_the_test_just_rejects(design):
    found = designed(design)
    parts = Reference.of(offer_effects, found, draws_of(design))
    for end, sign in zip(found.late_robust_interval.values[0], (1, -1), strict=True):
        # The effect of the offer on y − end·took. A mean over the repeats keeps its variance a quadratic.
        contrast = np.array([1, -end])
        spread = ((parts.values - parts.value) @ contrast) ** 2
        variance = np.mean(parts.covariances @ contrast @ contrast + spread)
        assert parts.value @ contrast / np.sqrt(variance) == pytest.approx(sign * parts.critical(), rel=EXACT)


@pytest.mark.parametrize("design", DESIGNS)
def test_groups(design):
    found, draws = designed(design), draws_of(design)
    for group, rows in GROUPS.items():
        assert_table(found.group_late.sel(group=group), Reference.of(wald_ratio, found, draws, rows).table())
    if design == "clusters":
        expected = p_value_of_equal_groups(wald_ratio, found, draws)
        assert found.group_p_value.item() == pytest.approx(expected, rel=EXACT)


def test_few_events_add_what_the_score_limits_of_the_offers_effect_add():
    rows = ROWS.assign(rare=1 * (ROWS.index % 23 == 0))
    options = TEXTBOOK | CORRECTED | {"covariates": [], "folds": 1}
    found = distcde.estimate_late(rows, "rare", "took", "d", **options)
    tests = [stats.binomtest(events.sum(), len(events)) for _, events in rows.groupby("d").rare]
    control, offered = (
        np.abs(np.subtract(each.proportion_ci(method="wilson"), each.statistic)) for each in tests
    )
    score_margins, z = np.hypot(offered, control[::-1]), stats.norm.ppf(0.975)
    parts, late = (Reference.of(each, found, Draws()) for each in (offer_effects, wald_ratio))
    np.testing.assert_allclose(found.itt[0, 2:4], parts.value[0] + [-1, 1] * score_margins, rtol=EXACT)
    added = (score_margins**2 - (z * parts.error[0]) ** 2) / parts.value[1] ** 2
    assert added.min() > 0
    margins = np.sqrt((z * late.error) ** 2 + added)
    np.testing.assert_allclose(found.late[0, 2:4], late.value + [-1, 1] * margins, rtol=EXACT)
