"""The errors of `estimate_cate`: its average, `cde.effect`, and the ranking."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from sklearn.tree import DecisionTreeRegressor

import distcde
from distcde.effects.numerics.outcome_contrasts import Blend, blend
from distcde.effects.numerics.sampling import Sampling
from distcde.learners.interface import Constant
from distcde.results.row_model import RowModel
from tests.estimands.designs import DESIGNS, ROWS, TEXTBOOK, ZERO, draws_of, known
from tests.estimands.jackknife import Reference, assert_table, linearised, repeats_of, table_of
from tests.estimands.smoothing import STEP, bayesian_covariance

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
D, LEVEL = ROWS.d.to_numpy(), np.arange(len(ROWS)) % 4
ZIGZAG = ROWS.assign(level=1.0 * LEVEL, y=ROWS.y - ROWS.d * ROWS.x + 100 * D * (LEVEL % 2))
CASES = ["independent", "clusters", "clusters in strata", "repeats"]


@cache
def designed(design):
    saturated = {"covariates": "level", "outcome_model": DecisionTreeRegressor()}
    return distcde.estimate_cate(ZIGZAG, "y", "d", **TEXTBOOK | saturated | DESIGNS[design])


def from_scores(scores, columns, **options):
    """A trial with no outcome model, whose rows have these scores. The arms alternate."""
    rows = pd.DataFrame(columns)
    rows["d"] = rows.index % 2
    outcomes = {f"y{at}": (rows.d - 0.5) * each for at, each in enumerate(scores)}
    fixed = {"covariates": "x", "outcome_model": ZERO, **known(0.5)}
    return distcde.estimate_cate(rows.assign(**outcomes), [*outcomes], "d", **TEXTBOOK | fixed | options)


def residuals(stored):
    return stored["observed"] - np.where(D, stored["mu1"], stored["mu0"])


@pytest.mark.parametrize("design", CASES)
def test_the_average(design):
    def ate(mean, stored):
        m = stored["propensity"]
        return mean(stored["mu1"] - stored["mu0"] + (D - m) / (m * (1 - m)) * residuals(stored))

    found = designed(design)
    assert_table(found.ate, Reference.of(ate, found, draws_of(design)).table())


@pytest.mark.parametrize("design", CASES)
def test_the_effect_in_each_level_of_a_modifier(design):
    """Four levels with a zigzag of 100 leave the smoother next to nothing to shrink: 1% of an error."""
    found, draws, repeats = designed(design), draws_of(design), repeats_of(designed(design))
    lefts = [D - each["propensity"] for each in repeats]
    moments = [
        left**2 * (each["mu1"] - each["mu0"]) + left * residuals(each)
        for left, each in zip(lefts, repeats, strict=True)
    ]
    precision, moment, weights = (
        np.mean(np.square(lefts), axis=0),
        np.mean(moments, axis=0),
        repeats[0]["weight"],
    )
    cells = np.arange(4)[:, None] == LEVEL
    value, influence = linearised(
        lambda mean: [mean(moment * each) / mean(precision * each) for each in cells], weights
    )
    leverages = weights * precision / (cells @ (weights * precision) @ cells)
    covariance = draws.covariance(influence / np.sqrt(1 - leverages), weights)
    expected = Reference(value[None], covariance[None], draws.degrees(weights))
    effects = found.cde.effect(pd.DataFrame({"level": np.arange(4.0)}))
    assert_table(effects, expected.table(), tolerance=0.01)
    np.testing.assert_allclose(effects[:, 0, 1], expected.error, rtol=1e-3)


def test_a_straight_effect_allows_for_the_bends_that_were_shrunk():
    levels, size = np.arange(4.0), 40
    x, noise = np.repeat(levels, size), np.tile([-1.0, -1.0, 1.0, 1.0], size)
    found = from_scores([x + noise, *(x + noise + STEP * (x == each) for each in levels)], {"x": x})
    effects = found.cde.effect(pd.DataFrame({"x": levels})).transpose("outcome", ...).values
    errors = np.sqrt(np.diag(bayesian_covariance(effects[:, :, 0], size)))
    assert_table(effects[0], table_of(levels, errors), tolerance=1e-5)


def test_a_dominant_genotype_has_the_effect_of_each_level():
    x = np.repeat([0.0, 1.0, 2.0], 40)
    found = from_scores([100 * (x > 0) + np.tile([-1, -1, 1, 1], 30)], {"x": x})
    effects = found.cde.effect(pd.DataFrame({"x": [0.0, 1.0, 2.0]}))
    assert_table(effects, table_of([0, 100, 100], np.full(3, 39**-0.5)), tolerance=0.01)


def test_an_unseen_level_is_as_uncertain_as_the_levels_are_unlike():
    effects, codes = np.array([0.0, 10, 30, 35, 50]), np.repeat(np.arange(5), 40)
    found = from_scores([effects[codes] + np.tile([-1, -1, 1, 1], 50)], {"x": np.array([*"abcde"])[codes]})
    unseen = found.cde.effect(pd.DataFrame({"x": ["f"]}))
    assert_table(unseen, table_of(effects.mean(), effects.std(ddof=1)), tolerance=1e-3)


@pytest.mark.parametrize("copies", [1, 2])
def test_the_quarters_of_the_ranking(copies):
    """Scores of ±1 with the mean m have the variance 1 − m². Four fifths of the 200 draws are ranked."""
    random = np.random.RandomState(0)
    x, scores = random.normal(size=200), random.choice([-1.0, 1.0], 200)
    columns = {"x": x.repeat(copies), "pair": np.arange(200).repeat(copies)}
    found = from_scores([scores.repeat(copies)], columns, cluster="pair" if copies > 1 else None)
    value = found.ranked_effect.values[0, :, 0]
    factor, degrees = (200 / 199, 199) if copies > 1 else (1, np.inf)
    assert_table(found.ranked_effect, table_of(value, np.sqrt(factor * (1 - value**2) / 40), degrees))
    # With no modifier, a new row gets the average and its error.
    assert_table(found.cde.effect(pd.DataFrame({"x": [0.0]})), found.ate.values)
    assert found.model_covariance.item() == pytest.approx(found.ate.values[0, 1] ** 2)


def test_the_test_of_the_ranking():
    """A score that is the rank of x gives z = Σu²/√Σu⁴ for uniform u: √(5/9) times the root of the count.

    Each part ranks its own rows, which moves that by under 2%.
    """
    x = np.random.RandomState(0).permutation(400) / 400
    found = from_scores([x], {"x": x})
    assert stats.norm.isf(found.ranking_p_value.item()) == pytest.approx(np.sqrt(5 / 9 * 320), rel=0.02)


def test_a_rows_shares_minimise_the_r_loss_and_noise_gets_none():
    rng = np.random.default_rng(0)
    truth, weights = rng.normal(size=500), rng.uniform(0.1, 1, 500)
    scores, guesses = truth + rng.normal(size=500), truth + rng.normal(size=(3, 500)) + [[0], [5], [-2]]
    guesses[0] -= np.average(guesses[0] - scores, weights=weights)
    folds = np.zeros(500, int)
    found = blend(guesses, folds, guesses[0], scores, weights, Sampling())

    def loss(shares):
        errors = guesses - scores
        errors[1:] -= np.average(errors[1:], axis=1, weights=weights)[:, None]
        return np.average((shares @ errors) ** 2, weights=weights)

    best = minimize(
        loss, np.ones(3) / 3, constraints={"type": "eq", "fun": lambda each: each.sum() - 1}, tol=1e-12
    )
    np.testing.assert_allclose(found.shares, best.x, atol=0.03)
    errors = found.shift + found.shares @ guesses - scores
    assert found.floor == pytest.approx(4 * np.sum((weights * errors) ** 2) / weights.sum() ** 2)
    assert blend(
        np.r_[[truth], rng.normal(size=(2, 500))], folds, truth, scores, weights, Sampling()
    ).shares == [
        1,
        0,
        0,
    ]


def test_a_rows_error_is_the_jackknifes_with_the_modifiers_share_and_the_floor():
    """Folds whose models are means without the fold give the mean's usual variance."""
    values = np.array([1.0, 4, 2, 8, 5])
    folds = [[Constant(0.0), Constant(np.delete(values, at).mean())] for at in range(5)]
    model = RowModel(Blend([0.25, 0, 0.75], shift=1.0, floor=0.3), [], {"by_arm": folds})
    modifiers = np.array([[2, 0.5, 2 - 0.5 * 1.959964, 2 + 0.5 * 1.959964, 0]])
    ((value, error, low, high, _),) = model.statistics(
        modifiers, np.empty((1, 0)), np.inf, 0.95, (-np.inf, np.inf)
    )
    assert value == pytest.approx(1 + 0.25 * 2 + 0.75 * values.mean())
    assert error**2 == pytest.approx(0.3 + 0.25 * 0.5**2 + 0.75**2 * values.var(ddof=1) / 5)
    assert (low, high) == pytest.approx((value - 1.959964 * error, value + 1.959964 * error))
