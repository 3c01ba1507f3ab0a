"""The errors and bands of `estimate_quantile_effects`.

The conditional distributions are not stored. In a trial with a model that predicts a constant they are each
arm's own, so that the errors can be recomputed exactly. The last tests bring the covariates back.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor

import distcde
from tests.estimands.designs import DESIGNS, ROWS, TEXTBOOK, ZERO, draws_of, known
from tests.estimands.jackknife import (
    EXACT,
    SIMULATED,
    Reference,
    assert_band,
    assert_table,
    linearised,
    table_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
CASES = ["independent", "clusters", "strata", "clusters in strata"]
LEVELS, VALUES = np.array([0.31, 0.43, 0.52, 0.61]), np.array([1.25, 1.4, 1.5, 1.6, 2.0])
D = ROWS.d.to_numpy()
# Villages move both arms alike, so that with clusters the arms' errors are correlated.
SMOOTH = (ROWS.y - 1.5 * ROWS.x - ROWS.d * ROWS.x).to_numpy()
OUTCOMES = {"smooth": SMOOTH, "heaped": np.round(2 * SMOOTH) / 2}
CONSTANT = {"outcome_model": DummyRegressor(), "folds": 1}


def weights_of(design):
    return ROWS.w.to_numpy() if "weights" in DESIGNS[design] else np.ones(len(ROWS))


@cache
def trial(design):
    share = np.average(D, weights=weights_of(design))
    options = TEXTBOOK | CONSTANT | DESIGNS[design] | known(share)
    rows = ROWS.assign(**OUTCOMES)
    return distcde.estimate_quantile_effects(
        rows, [*OUTCOMES], "d", quantiles=LEVELS, values=VALUES, **options
    )


def shares(below, arm, design):
    """Of the arm's rows, for each row of `below`; and their influence."""
    return linearised(
        lambda mean: [mean(each * (arm == D)) / mean(arm == D) for each in below], weights_of(design)
    )


def reference(value, influence, design):
    draws, weights = draws_of(design), weights_of(design)
    return Reference(value[None], draws.covariance(influence, weights)[None], draws.degrees(weights))


@pytest.mark.parametrize("design", CASES)
def test_distribution_functions_and_their_bands(design):
    found, weights = trial(design).sel(outcome="smooth"), weights_of(design)
    control, treated = (shares(VALUES[:, None] >= SMOOTH, arm, design) for arm in (0, 1))
    # Two rows' worth of variance is added to each arm, by Kish's count of its rows.
    floors = [2 / (own.sum() ** 2 / (own @ own)) ** 2 for own in (weights[D == 0], weights[D == 1])]
    for arm, part in enumerate((control, treated)):
        plain = reference(*part, design)
        expected = table_of(plain.value, np.sqrt(plain.error**2 + floors[arm]), plain.degrees)
        assert_table(found.arm_cdf[arm], expected[:, :4])
        assert_band(found.arm_cdf_band[arm], expected, plain.band_critical())
    plain = reference(treated[0] - control[0], treated[1] - control[1], design)
    expected = table_of(plain.value, np.sqrt(plain.error**2 + sum(floors)), plain.degrees)
    assert_table(found.cdf_effect, expected)
    assert_band(found.cdf_effect_band, expected, plain.band_critical())


class Woodruff:
    """An arm's quantiles, whose limits are those of the share below them, read off its distribution."""

    def __init__(self, y, arm, design):
        self._y, self._weights = y[arm == D], weights_of(design)[arm == D]
        self.value = self._quantile(LEVELS)
        # Whether the rows at the quantile count as below it is settled by which gives the larger error.
        closed, opened = (
            shares(below, arm, design) for below in (y <= self.value[:, None], y < self.value[:, None])
        )
        errors = [reference(*each, design).error for each in (closed, opened)]
        self.error = np.maximum(*errors)
        self.standardised = np.where((errors[0] >= errors[1])[:, None], closed[1], opened[1])
        self.standardised /= self.error[:, None]

    def _quantile(self, levels):
        return np.quantile(self._y, levels, weights=self._weights, method="inverted_cdf")

    def limits(self, critical):
        return np.array([self._quantile(LEVELS + sign * critical * self.error) for sign in (-1, 1)])


def limits_of_difference(control, treated, correlation, critical):
    """Each arm's variance is recovered from its limit on the side that matters."""
    own = np.abs(treated.limits(critical) - treated.value)
    opposite = np.abs(control.limits(critical) - control.value)[::-1]
    margins = np.sqrt(own**2 + opposite**2 - 2 * correlation * own * opposite)
    return treated.value - control.value + [[-1], [1]] * margins


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("design", CASES)
def test_quantiles_their_difference_and_its_band(design, outcome):
    found = trial(design).sel(outcome=outcome)
    control, treated = arms = [Woodruff(OUTCOMES[outcome], arm, design) for arm in (0, 1)]
    gap = reference(treated.value - control.value, treated.standardised - control.standardised, design)
    critical = gap.critical()

    def table(value, low, high):
        return np.transpose([value, (high - low) / (2 * critical), low, high])

    for arm, each in enumerate(arms):
        assert_table(found.arm_quantile[arm], table(each.value, *each.limits(critical)))
    correlation = 1 - gap.error**2 / 2
    if "cluster" in DESIGNS[design]:
        assert correlation.min() > 0.2
    if outcome == "heaped":  # two arms that move in steps do not move together
        correlation = np.minimum(correlation, 0)
    low, high = limits_of_difference(control, treated, correlation, critical)
    assert_table(found.qte, table(gap.value, low, high))

    # Limits move in steps, so the band is placed among those of the critical values near the simulated one.
    nearby = gap.band_critical() * np.linspace(1 - SIMULATED, 1 + SIMULATED, 25)
    bands = np.array([limits_of_difference(control, treated, correlation, each).T for each in nearby])
    assert np.all(
        (bands.min(axis=0) - EXACT <= found.qte_band) & (found.qte_band <= bands.max(axis=0) + EXACT)
    )
    if outcome == "smooth":
        error = np.where(gap.value > 0, gap.value - low, high - gap.value) / critical
        np.testing.assert_allclose(found.qte[:, 4], table_of(gap.value, error, gap.degrees)[:, 4], rtol=1e-6)


def test_repeats_add_their_spread_to_each_side():
    """Each repeat is run alone, on its stored folds. They differ in their propensities."""

    def run(**options):
        options |= {"outcome_model": ZERO, "quantiles": LEVELS, "values": VALUES}
        return distcde.estimate_quantile_effects(ROWS, "y", "d", **TEXTBOOK | options).sel(outcome="y")

    found = run(repeats=2, folds=2)
    alone = [run(folds=each) for each in found.fold.values]
    for name in ("qte", "arm_quantile", "cdf_effect", "arm_cdf"):
        tables = np.array([each[name].values.reshape(-1, 5) for each in alone])
        values, centre = tables[..., :1], np.median(tables[..., :1], axis=0)
        squares = (tables[..., 2:4] - values) ** 2 + (stats.norm.ppf(0.975) * (values - centre)) ** 2
        limits = centre + [-1, 1] * np.sqrt(np.median(squares, axis=0))
        # The two rows' worth that a distribution function adds is counted in the first repeat alone.
        tolerance = 1e-4 if "cdf" in name else EXACT
        np.testing.assert_allclose(found[name].values.reshape(-1, 5)[:, 2:4], limits, rtol=0, atol=tolerance)


@pytest.mark.parametrize("effect", ["ate", "att"])
def test_with_a_confounder_errors_reach_the_efficiency_bound(effect):
    """The rows are a grid of normal quantiles in each cell of x and d, so the truth has no sampling error.

    The 4% allows for the steps between rows, and for a model that only approximates each distribution.
    """
    chance, shift, size = np.array([0.3, 0.7]), np.array([0.0, 2.5]), 1500
    cells = []
    for x, d in np.ndindex(2, 2):
        count = round(size * (chance[x] if d else 1 - chance[x]))
        y = shift[x] + d + stats.norm.ppf((np.arange(count) + 0.5) / count)
        cells.append(pd.DataFrame({"x": x, "d": d, "y": y}))
    options = TEXTBOOK | {"covariates": "x", "folds": 1, "effect": effect}
    found = distcde.estimate_quantile_effects(
        pd.concat(cells, ignore_index=True), "y", "d", quantiles=[0.25, 0.75], values=[1.0, 2.5], **options
    ).sel(outcome="y")
    h = chance / chance.mean() if effect == "att" else np.ones(2)
    # The mean square of a row's membership of the population, given x.
    membership = h / chance.mean() if effect == "att" else h

    def bound(points, scales):
        """The error of scales[1]·F₁(points[1]) − scales[0]·F₀(points[0])."""
        below = np.array([stats.norm.cdf(points[d] - shift - d) for d in (0, 1)])
        within = np.square(scales) @ (below * (1 - below) / [1 - chance, chance])
        gaps = scales[1] * below[1] - scales[0] * below[0]
        return np.sqrt(np.mean(h**2 * within + membership * (gaps - np.mean(h * gaps)) ** 2) / (2 * size))

    expected = [bound([value, value], [1, 1]) for value in (1.0, 2.5)]
    np.testing.assert_allclose(found.cdf_effect[:, 1], expected, rtol=0.04)
    for at, points in enumerate(found.arm_quantile.values[:, :, 0].T):
        sparsity = [1 / np.mean(h * stats.norm.pdf(points[d] - shift - d)) for d in (0, 1)]
        expected = [bound(points, np.multiply(sparsity, arms)) for arms in ([1, 0], [0, 1], [1, 1])]
        errors = [*found.arm_quantile.values[:, at, 1], found.qte.values[at, 1]]
        np.testing.assert_allclose(errors, expected, rtol=0.04)
