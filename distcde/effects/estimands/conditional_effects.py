"""Who gains: the columns that modify the effect, a model of it, and an honest test of its ranking."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, follow, one
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.cross_fit import learn
from distcde.effects.design import Design, Draw
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.estimand import Scored
from distcde.effects.estimands.average_effects import AverageEffect, arm_fit, arm_nuisances
from distcde.effects.modifier_search import MOST_MODIFIERS, Modifiers, Scores, search
from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.additive import Additive, Terms, fit_additive
from distcde.effects.numerics.folds import assign_folds
from distcde.effects.numerics.inference import Estimate, ratio_of_means
from distcde.effects.study import Study
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.level_means import within
from distcde.kernels.ranks import mid_ranks

RANK_GROUPS = ("lowest", "lower", "higher", "highest")
_STAGES, _UNEXPLAINED = 5, 0.005


@dataclass(frozen=True, eq=False)
class EffectModel:
    columns: list[Column]
    terms: Terms
    coefficients: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class ConditionalEffects:
    """`given` are the columns of W that were tested too, before the candidates."""

    study: Study
    given: list[Column]
    modifiers: list[Modifiers]
    models: list[EffectModel]
    tables: dict[str, Floats]
    diagnostics: list[Diagnostic]


def run_conditional_effects(
    runner: Runner, sample: Sample, data: CausalData, design: Design, folds: Any
) -> ConditionalEffects:
    learnt = follow(runner, learn(runner, sample, data, design, arm_nuisances(data, design), folds))
    study, tested = Study.of(learnt, "effect"), learnt.factors.withheld_from(sample)
    scores, stages = _scores(study), _stages(study)
    counted = [
        np.flatnonzero((scores[0].weights > 0) & (stages < stage)) for stage in range(1, stages.max() + 2)
    ]
    # Each stage but the last ranks the next one's rows, for which even its best guess is worth a try.
    searches = [
        search(tested, each, rows, least=int(rows is not counted[-1])) for each in scores for rows in counted
    ]
    found = follow(runner, one(Fork(searches)))
    by_outcome = [found[at : at + len(counted)] for at in range(0, len(found), len(counted))]
    modifiers = [each[-1] for each in by_outcome]
    ate = AverageEffect("ate", design.form).statistics(study.estimation.inference)
    models = [_model(study, ate[at], scores[at], each.columns) for at, each in enumerate(modifiers)]
    rankings = [_ranking(study, at, scores[at], stages, each[:-1]) for at, each in enumerate(by_outcome)]
    tables = {name: np.array([each[name] for each in rankings]) for name in rankings[0]}
    tables["ate"] = ate
    tables["cate"] = np.array(
        [each.coefficients @ each.terms(matrix(each.columns, sample.n).T) for each in models]
    )
    cautions = [
        f"The search for what modifies the effect on {outcome.name!r} stopped at its limit of "
        f"{MOST_MODIFIERS} columns. Do not read the others as irrelevant."
        for outcome, each in zip(data.outcomes, modifiers, strict=True)
        if len(each.places) == MOST_MODIFIERS
    ]
    cautions += [
        f"The effect on {outcome.name!r} varies (held-out p = {p_value:.1g}), though no one column was shown "
        "to modify it. Every row gets the average, and its interval leaves that variation out. Columns may "
        "matter together: add their product as a column."
        for outcome, each, p_value in zip(data.outcomes, modifiers, tables["ranking_p_value"], strict=True)
        if not each.places and p_value < _UNEXPLAINED
    ]
    if untested := sorted(learnt.factors.names, key=str):
        cautions.append(
            f"These factors have too many levels to be tested as modifiers: {listing(untested)}. Try "
            "estimate_ate(by=...)."
        )
    return ConditionalEffects(
        study, tested.roles["given"], modifiers, models, tables, study.diagnostics() + notes(cautions)
    )


def _scores(study: Study) -> list[Scores]:
    """Nie and Wager's: weighted by (D − m)², a row with an extreme propensity cannot swamp the rest."""
    data = study.learnt.data
    precisions = [np.where(each.weights > 0, each.treated - each.propensity, 0.0) for each in study.passes]
    pulls = [
        np.nan_to_num(left**2 * (each.mu1 - each.mu0) + left * each.residuals)
        for each, left in zip(study.passes, precisions, strict=True)
    ]
    precision = np.mean(np.square(precisions), axis=0)
    values = np.mean(pulls, axis=0) / np.maximum(precision, 1e-300)
    return [Scores(each, data.weights * precision, data.clusters) for each in values]


def _stages(study: Study) -> Ints:
    data, rows = study.learnt.data, np.max([each.weights for each in study.passes], axis=0) > 0
    clusters, stages = (
        None if data.clusters is None else data.clusters[rows],
        np.zeros(len(rows), np.int64),
    )
    stages[rows] = assign_folds(
        data.treated[rows],
        clusters,
        _STAGES,
        np.random.default_rng(study.learnt.design.seed(Draw.RANKING)),
    )
    return stages


def _smooth(scores: Scores, columns: list[Column], weights: Floats) -> tuple[Additive, Floats]:
    x = matrix(columns, len(weights)).T
    return fit_additive(Terms.of(x[:, weights > 0], kinds_of(columns)), x, scores.values, weights), x


def _model(study: Study, ate: Floats, scores: Scores, columns: list[Column]) -> EffectModel:
    if not columns:
        value, error = ate[:2]
        return EffectModel([], Terms([]), np.array([value]), np.array([[error**2]]))
    smooth, _ = _smooth(scores, columns, scores.weights)
    return EffectModel(
        columns, smooth.terms, smooth.coefficients, smooth.covariance(study.sampling, scores.weights)
    )


def _ranking(
    study: Study, outcome: int, scores: Scores, stages: Ints, found: list[Modifiers]
) -> dict[str, Any]:
    """Each stage is ranked by a model selected and fitted on the stages before it.

    With ordinary cross-validation each pair of rows would meet twice, and the test would reject too often.
    """
    ranks, rng = (
        np.full(len(stages), 0.5),
        np.random.default_rng(study.learnt.design.seed(Draw.RANKING, outcome)),
    )
    for stage, modifiers in enumerate(found, start=1):
        smooth, x = _smooth(scores, modifiers.columns, scores.weights * (stages < stage))
        predicted = smooth.coefficients @ smooth.terms(x[:, stages == stage])
        # Ties are broken at random, and not by rounding error.
        steps = np.round((predicted - predicted.min()) / (np.ptp(predicted) or 1.0), 7)
        ranks[stages == stage] = mid_ranks((steps + 1e-8 * rng.random(len(steps)))[None])[0]
    weights, inference = scores.weights * (stages > 0), study.estimation.inference
    centred, left = within(np.array([ranks, scores.values]), weights, [stages])
    terms = (weights * centred * left)[None]
    deviate = terms.sum() / np.sqrt(max(study.sampling.variance(terms, weights)[0], 1e-300))
    groups = (stages > 0) & (
        (ranks * len(RANK_GROUPS)).astype(np.int64) == np.arange(len(RANK_GROUPS))[:, None]
    )

    def by_group(scored: Scored) -> Estimate:
        each = arm_scores.estimate(arm_fit(scored), "ate", "aipw").scores[outcome]
        return ratio_of_means(each * groups, 1.0 * groups, scored.weights)

    one_sided = ndtr(-deviate) if inference.degrees == np.inf else stdtr(inference.degrees, -deviate)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {"ranking_p_value": one_sided, "ranked_effect": inference(by_group)}
