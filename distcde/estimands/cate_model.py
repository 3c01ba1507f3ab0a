"""A model of the effect on the columns that modify it, and an honest test of its ranking."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.names import listing
from distcde.data.sweeps import Fork, Steps
from distcde.effects.design import Draw
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, Diagnostic, notes
from distcde.effects.numerics.additive import Additive, AdditiveTerms, fit_additive
from distcde.effects.numerics.folds import assign_folds
from distcde.effects.numerics.inference import (
    FEWEST_FOR_VARIANCE,
    RISK_DIFFERENCE,
    STATISTICS,
    UNBOUNDED,
    Estimate,
    Span,
    held_within,
    ratio_of_means,
)
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.score import effect_score, slope_score
from distcde.effects.study import Study
from distcde.estimands.cate_rows import row_model
from distcde.estimands.cate_search import MOST_MODIFIERS, Modifiers, PseudoOutcome, search
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_means import within
from distcde.kernels.ranks import mid_ranks
from distcde.results.effect_model import EffectModel

RANK_GROUPS = ("lowest", "lower", "higher", "highest")
# The test of the ranking loses the rows of the first stage, and each stage costs a search.
_STAGES = 5


@dataclass(frozen=True, eq=False)
class ConditionalEffects:
    """`given` are the columns of W that were tested too, before the candidates."""

    given: list[Column]
    modifiers: list[Modifiers]
    models: list[EffectModel]
    tables: dict[str, Floats]
    diagnostics: list[Diagnostic]


def conditional_effects(study: Study) -> Steps[ConditionalEffects]:
    fit, data = study.fit, study.data
    sample, tested = fit.sample, fit.factors.withheld_from(fit.sample)
    scores, stages = _scores(study), _stages(study)
    counted = [
        np.flatnonzero((scores[0].weights > 0) & (stages < stage)) for stage in range(1, stages.max() + 2)
    ]
    # Each stage but the last ranks the next one's rows, for which even its best guess is worth a try.
    seed = study.design.seed(Draw.RANKING)
    searches = [
        search(tested, each, rows, seed, least=int(rows is not counted[-1]))
        for each in scores
        for rows in counted
    ]
    found = yield Fork(searches)
    by_outcome = [found[at : at + len(counted)] for at in range(0, len(found), len(counted))]
    modifiers = [each[-1] for each in by_outcome]
    ate = np.array(
        [
            held_within(each, _span(study, at))
            for at, each in enumerate(study.arm_effects().differences()[:, 0])
        ]
    )
    models = [_model(study, at, ate[at], scores[at], each.columns) for at, each in enumerate(modifiers)]
    rankings = [_ranking(study, at, scores[at], stages, each[:-1]) for at, each in enumerate(by_outcome)]
    tables = {name: np.array([each[name] for each in rankings]) for name in rankings[0]}
    tables["ate"] = ate
    effects = np.array([each.coefficients @ each.terms(matrix(each.columns, sample.n).T) for each in models])
    effects = np.array([np.clip(each, *_span(study, at)) for at, each in enumerate(effects)])
    if study.design.debias:
        refits = [partial(_refit, study, *each) for each in zip(scores, modifiers, strict=True)]
        of_rows = yield Fork(
            [
                row_model(study, at, scores[at], modifiers[at].columns, effects[at], each)
                for at, each in enumerate(refits)
            ]
        )
        for at, (model, added) in enumerate(of_rows):
            models[at] = replace(models[at], rows=model)
            effects[at] = np.clip(model.blend.shares[0] * effects[at] + added, *_span(study, at))
    tables["cate"] = effects
    warnings = [
        f"The search for what modifies the effect on {outcome.name!r} stopped at its limit of "
        f"{MOST_MODIFIERS} columns. Do not read the others as irrelevant."
        for outcome, each in zip(data.outcomes, modifiers, strict=True)
        if len(each.places) == MOST_MODIFIERS
    ]
    warnings += [
        f"The effect on {outcome.name!r} varies (held-out p = {p_value:.1g}), though no one column was shown "
        "to modify it. Every row gets the average, and its interval leaves that variation out. Columns may "
        "matter together: add their product as a column."
        for outcome, each, p_value in zip(data.outcomes, effects, tables["ranking_p_value"], strict=True)
        if np.ptp(each) == 0 and p_value < FALSE_ALARMS
    ]
    warnings += [
        f"These quarters of the predicted effects on {outcome.name!r} lack rows in one arm, and so have no "
        f"`ranked_effect`: {listing(np.array(RANK_GROUPS)[empty].tolist())}."
        for outcome, empty in zip(data.outcomes, np.isnan(tables["ranked_effect"][..., 0]), strict=True)
        if empty.any()
    ]
    if untested := sorted(fit.factors.names, key=str):
        warnings.append(
            f"These factors have too many levels to be tested as modifiers: {listing(untested)}. Try "
            "estimate_ate(by=...)."
        )
    return ConditionalEffects(tested.roles["given"], modifiers, models, tables, notes(warnings))


def _scores(study: Study) -> list[PseudoOutcome]:
    """Nie and Wager's: weighted by (D − m)², a row with an extreme propensity cannot swamp the rest."""
    by_repeat = [slope_score(each) for each in study.inference.repeats]
    precision = np.mean([np.where(each.weights > 0, each.population, 0.0) for each in by_repeat], axis=0)
    numerator = np.mean([np.where(each.weights > 0, each.numerator, 0.0) for each in by_repeat], axis=0)
    values = numerator / np.maximum(precision, 1e-300)
    return [PseudoOutcome(each, study.data.weights * precision, study.data.clusters) for each in values]


def _stages(study: Study) -> Ints:
    data = study.data
    rows = np.max([each.weights for each in study.inference.repeats], axis=0) > 0
    clusters = None if data.clusters is None else data.clusters[rows]
    stages = np.zeros(len(rows), np.int64)
    stages[rows] = assign_folds(
        data.treated[rows],
        clusters,
        _STAGES,
        np.random.default_rng(study.design.seed(Draw.RANKING)),
    )
    return stages


def _span(study: Study, outcome: int) -> Span:
    return RISK_DIFFERENCE if study.data.binary(study.data.outcomes[outcome]) else UNBOUNDED


def _smooth(
    scores: PseudoOutcome, columns: list[Column], weights: Floats, adaptive: Sampling | None = None
) -> tuple[Additive, Floats]:
    x = matrix(columns, len(weights)).T
    terms = AdditiveTerms.of(x[:, weights > 0], kinds_of(columns))
    return fit_additive(terms, x, scores.values, weights, adaptive=adaptive), x


def _refit(study: Study, scores: PseudoOutcome, modifiers: Modifiers, weights: Floats) -> Floats:
    smooth, x = _smooth(scores, modifiers.columns, weights, study.sampling if modifiers.columns else None)
    return smooth.coefficients @ smooth.terms(x)


def _model(
    study: Study, outcome: int, ate: Floats, scores: PseudoOutcome, columns: list[Column]
) -> EffectModel:
    if not columns:
        value, error = ate[:2]
        return EffectModel([], AdditiveTerms([]), np.array([value]), np.array([[error**2]]))
    data, debias = study.data, study.design.debias
    smooth, x = _smooth(scores, columns, scores.weights, study.sampling if debias else None)
    covariance = smooth.covariance(study.sampling, scores.weights)
    model = EffectModel(columns, smooth.terms, smooth.coefficients, covariance)
    if not (debias and data.binary(data.outcomes[outcome])):
        return model
    # A score holds the row's outcome over D − m, whose square is the score's weight.
    scale = np.sqrt(np.divide(data.weights, scores.weights, np.zeros(len(x.T)), where=scores.weights > 0))
    row_weights = smooth.row_weights(x, scores.weights) * scale
    squares = np.array([(row_weights * arm) @ row_weights.T for arm in (~data.treated, data.treated)])
    return replace(model, squares=squares)


def _ranking(
    study: Study, outcome: int, scores: PseudoOutcome, stages: Ints, found: list[Modifiers]
) -> dict[str, Any]:
    """Each stage is ranked by a model selected and fitted on the stages before it.

    With ordinary cross-validation each pair of rows would meet twice, and the test would reject too often.
    """
    ranks = np.full(len(stages), 0.5)
    rng = np.random.default_rng(study.design.seed(Draw.RANKING, outcome))
    for stage, modifiers in enumerate(found, start=1):
        smooth, x = _smooth(scores, modifiers.columns, scores.weights * (stages < stage))
        predicted = smooth.coefficients @ smooth.terms(x[:, stages == stage])
        # Ties are broken at random, and not by rounding error.
        steps = np.round((predicted - predicted.min()) / (np.ptp(predicted) or 1.0), 7)
        ranks[stages == stage] = mid_ranks((steps + 1e-8 * rng.random(len(steps)))[None])[0]
    weights, inference = scores.weights * (stages > 0), study.inference
    centred, left = within(np.array([ranks, scores.values]), weights, [stages])
    terms = (weights * centred * left)[None]
    deviate = terms.sum() / np.sqrt(max(study.sampling.variance(terms, weights)[0], 1e-300))
    groups = (stages > 0) & (
        (ranks * len(RANK_GROUPS)).astype(np.int64) == np.arange(len(RANK_GROUPS))[:, None]
    )

    one_sided = ndtr(-deviate) if inference.degrees == np.inf else stdtr(inference.degrees, -deviate)
    with np.errstate(divide="ignore", invalid="ignore"):
        table = _effects_in(study, outcome, groups)
    return {"ranking_p_value": one_sided, "ranked_effect": held_within(table, _span(study, outcome))}


def _effects_in(study: Study, outcome: int, groups: Bools) -> Floats:
    """`STATISTICS` of the average effect in each group of rows, as `estimate_ate` gives them with `by`."""

    def solve(nuisances: Nuisances) -> Estimate:
        each = effect_score(nuisances).solve().scores[outcome]
        return ratio_of_means(each * groups, 1.0 * groups, nuisances.weights)

    inference = study.outcomes
    if not study.design.debias:
        return inference.table(solve)
    table = np.full((len(groups), len(STATISTICS)), np.nan)
    for at, rows in enumerate(groups):
        arms = [np.bincount(each.arms[rows & (each.weights > 0)], minlength=2) for each in inference.repeats]
        if np.min(arms) >= FEWEST_FOR_VARIANCE:
            table[at] = study.arm_effects().differences_in(inference.take(rows))[outcome]
    return table
