"""A tree of whom to treat, and the best linear projection of the effect."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import stats

import distcde
from distcde import InputError
from distcde.data.column import Column, Encoding
from distcde.effects.numerics.policy_tree import PolicyTree, TreeQuestion, fit_policy
from distcde.kernels.kinds import Kind
from distcde.results.policy_words import rule_in_words
from tests.estimands.designs import DESIGNS, ROWS, TEXTBOOK, draws_of
from tests.estimands.jackknife import assert_table, table_of

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


@cache
def study(design="independent"):
    return distcde.estimate_cate(ROWS, "y", "d", **TEXTBOOK | DESIGNS[design])


def scores_of(found):
    m, without, treated = found.propensity.values, found.mu0.values[0], found.mu1.values[0]
    return (
        treated - without + ROWS.d * (ROWS.y - treated) / m - (1 - ROWS.d) * (ROWS.y - without) / (1 - m)
    ).values


@pytest.mark.parametrize("design", ["independent", "clusters", "clusters in strata"])
def test_the_projection_is_least_squares_with_the_errors_of_leaving_each_row_out(design):
    found = study(design)
    x, weights = np.c_[np.ones(len(ROWS)), ROWS.x, ROWS.group == "b"], found.weight.values

    def fit(own):
        return np.linalg.lstsq(x * np.sqrt(own)[:, None], scores_of(found) * np.sqrt(own))[0]

    slopes, draws = fit(weights), draws_of(design)
    moves = np.transpose([slopes - fit(weights * (ROWS.index != row)) for row in ROWS.index])
    covariance, degrees = draws.covariance(moves, weights), draws.degrees(weights)
    projected = found.cde.projection(["x", "group"], ROWS)
    assert projected.term.values.tolist() == ["(intercept)", "x", "group = b"]
    assert_table(projected.coefficient, table_of(slopes, np.sqrt(np.diag(covariance)), degrees), 1e-6)
    wald = slopes[1:] @ np.linalg.solve(covariance[1:, 1:], slopes[1:])
    expected = stats.chi2.sf(wald, 2)
    if np.isfinite(degrees):
        expected = stats.f.sf(wald * (degrees - 1) / degrees / 2, 2, degrees - 1)
    assert projected.p_value.item() == pytest.approx(expected, rel=1e-5)


def test_a_tree_of_depth_two_is_the_best_of_all():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 4, (3, 600)).astype(float)
    gains = np.where((x[0] <= 1) == (x[2] == 2), 1, -1) + rng.normal(size=600)
    questions = [x[column] <= cut for column, cut in product((0, 1), range(3))] + [
        x[2] == at for at in range(4)
    ]

    def best(rows):
        return max(max(gains[rows & each].sum(), 0) + max(gains[rows & ~each].sum(), 0) for each in questions)

    tree = fit_policy(x, np.array([False, False, True]), gains, 2)
    assert gains @ tree(x) == pytest.approx(max(best(each) + best(~each) for each in questions))
    assert fit_policy(x, np.zeros(3, bool), 3 + rng.normal(size=600), 3).question is None


def test_the_rule_treats_those_who_gain_more_than_the_cost(people, near):
    frame = people(1500).assign(kind=lambda f: np.where(f.index % 3, "usual", "rare"))
    effect = np.where((frame.other > 0) & (frame.kind == "usual"), 3.0, 0.0)
    frame = frame.assign(y=frame.base + effect * frame.d, harm=lambda f: -f.y)
    found = distcde.estimate_cate(frame, ["y", "harm"], "d", covariates=["x", "other", "kind"], folds=2)
    rule = found.cde.policy(cost=1).sel(outcome="y")
    assert np.mean(rule.treat.values == (effect > 1)) > 0.96
    assert "other > " in rule.rule.item()
    assert "kind is" in rule.rule.item()
    assert near(rule.gain, [np.mean((effect - 1) * (rule.treat.values - other)) for other in (1, 0)])
    assert rule.gain.sel(statistic="std_error").max() < 0.08
    mirrored = found.sel(outcome=["harm"]).cde.policy(cost=1, minimize=True)
    assert np.mean(mirrored.treat.values[0] == rule.treat.values) > 0.96


def test_outcomes_with_rows_of_their_own_each_get_their_answer():
    options = TEXTBOOK | {"missing": "drop", "repeats": 2}
    both, alone = (
        distcde.estimate_cate(ROWS, each, "d", **options).cde for each in (["y", "y_or_lost"], "y_or_lost")
    )
    assert both.policy().rule.sel(outcome="y_or_lost") == alone.policy().rule.item()
    np.testing.assert_allclose(both.policy().gain[1:], alone.policy().gain)
    np.testing.assert_allclose(
        both.projection("w", ROWS).coefficient[1:], alone.projection("w", ROWS).coefficient
    )


def test_a_rule_that_treats_all_gains_the_average_effect_less_its_cost():
    found = study("clusters")
    rule = found.cde.policy(cost=-50).isel(outcome=0)
    assert rule.rule.item() == "Treat all."
    np.testing.assert_allclose(rule.gain.sel(against="none")[:2], found.ate[0, :2] + [50, 0])
    assert found.cde.policy(cost=50).treated_share == 0


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda cde: cde.policy(cost="high"), "`cost` must be a number"),
        (lambda cde: cde.policy(depth=9), "`depth`"),
        (lambda cde: cde.projection("w"), "and not 'w'. Pass the study's table"),
        (lambda cde: cde.projection([]), "names no column"),
        (lambda cde: cde.projection(["x", "twice"], ROWS.assign(twice=2 * ROWS.x)), "combination of others"),
        (lambda cde: cde.projection(["site", "x", "w"], ROWS), "the limit for 400 rows is 40"),
    ],
)
def test_bad_requests_are_refused(ask, message):
    with pytest.raises(InputError, match=message):
        ask(study().cde)


def test_a_rule_joins_its_leaves_and_keeps_the_digits_that_part_the_rows():
    def cut(column, value, no, yes):
        branches = [each if isinstance(each, PolicyTree) else PolicyTree(each) for each in (no, yes)]
        return PolicyTree(False, TreeQuestion(column, value, False), tuple(branches))

    columns = [
        Column(Encoding("day", Kind.CONTINUOUS), 20240000.0 + np.arange(9)),
        Column(Encoding("x", Kind.CONTINUOUS), np.linspace(-0.98765, 1, 9)),
    ]
    day, x = (each.values for each in columns)
    either_side = cut(1, x[4], cut(0, day[3], True, False), cut(0, day[3], True, False))
    assert rule_in_words(either_side, columns) == "Treat if day > 20240003."
    assert rule_in_words(cut(1, x[5], True, cut(1, x[1], True, False)), columns) == "Treat if x > -0.7."
    assert (
        rule_in_words(cut(1, x[1], cut(1, x[5], False, True), False), columns)
        == "Treat if x > -0.7 and x ≤ 0.3."
    )


def test_noise_that_clusters_share_makes_no_rule():
    def splits(seed, declared):
        rng, units = np.random.default_rng(seed), np.arange(600) // 20
        x, gains = rng.normal(size=(4, 30))[:, units], rng.normal(size=30)[units] + rng.normal(size=600)
        return fit_policy(x, np.zeros(4, bool), gains, 2, units if declared else None).question is not None

    assert (
        sum(splits(seed, True) for seed in range(20))
        <= 2
        < 15
        <= sum(splits(seed, False) for seed in range(20))
    )


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_imputed_values_are_marked_in_a_projection_and_told_in_a_rule(people, linear):
    frame = people(800).assign(y=lambda f: f.base + 3 * f.d * f.other)
    frame = frame.assign(other=frame.other.mask((frame.other > 0) & (frame.index % 2 == 0)))
    found = distcde.estimate_cate(frame, "y", "d", covariates=["x", "other"], missing="impute", **linear)
    np.testing.assert_allclose(
        found.cde.projection("other").coefficient, found.cde.projection("other", frame).coefficient
    )
    assert "A missing other counts as -0.298." in found.cde.policy().rule.item()
