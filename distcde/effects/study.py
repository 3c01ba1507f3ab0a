"""From a sample to its effects, with what a reader needs to judge them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distcde.data.column import Column, Name
from distcde.data.sample import Sample
from distcde.data.scan import MAX_LEVELS
from distcde.data.sweeps import Fork, follow, one
from distcde.effects import giveaways, odd_columns, precision
from distcde.effects.crossfit import Predictions
from distcde.effects.design import Design, Interval
from distcde.effects.estimand import Inference
from distcde.effects.estimands.average_effects import AverageEffect, arm_fit, as_scored
from distcde.effects.estimation import Estimation, fitted_rows, plan_fitting, sampling_of
from distcde.effects.factors import Factors, check_levels_left_out, find_factors
from distcde.effects.groupings import Groupings
from distcde.effects.mending import Mended, Mender
from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.overlap import Overlap, judge_overlap
from distcde.effects.subjects import Subjects
from distcde.effects.threats import Threat, notes
from distcde.effects.whole_sample import Description, describe
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints, Kind

_CLIP = 0.01
# A column counts as in use if the models of this share of the folds have it.
_IN_USE = 0.4
# Just below a candidate that every propensity uses, whose two shares add up to 2.
_GIVEN_PRIORITY = 1.9


@dataclass(frozen=True, eq=False)
class Study:
    """
    Attributes
    ----------
    passes
        What went into the scores in each repeat.
    effects
        The result's tables of statistics, by the name of their variable.
    """

    design: Design
    description: Description
    folds: Ints
    predictions: Predictions
    factors: Factors
    components: list[Column]
    mended: Mended
    sampling: Sampling
    passes: list[ArmFit]
    effects: dict[str, Floats]
    overlap: Overlap
    threats: list[Threat] = field(default_factory=list)

    def estimates(self, effect: str) -> list[Estimate]:
        return [arm_scores.estimate(each, effect, self.design.form) for each in self.passes]

    @property
    def influence(self) -> Floats:
        """Each row's mean influence on the chosen effect over the repeats, (outcomes, n)."""
        return np.mean([each.influence for each in self.estimates(self.design.effect)], axis=0)

    @property
    def r_squared(self) -> Floats:
        """The share of each outcome's variance within arms that the models explain on the scored rows."""
        return np.median([_r_squared(each) for each in self.passes], axis=0)


def default_clip(subjects: Subjects) -> Interval:
    """0.01 from each end, or less where an arm is so rare that most true propensities lie beyond that."""
    share = float(np.average(subjects.treated, weights=subjects.weights))
    return min(_CLIP, share / 10), 1 - min(_CLIP, (1 - share) / 10)


def run_study(runner: Runner, sample: Sample, subjects: Subjects, design: Design, fold_labels: Any) -> Study:
    fitting = plan_fitting(sample, subjects, design, [AverageEffect("ate", design.form)], fold_labels)
    factors = find_factors(runner, sample, subjects, design)
    given = [each for each in sample.roles["given"] if each.name not in factors.absorbed_names]
    threats = factors.threats + giveaways.check_copies(given + subjects.outcome_covariates, subjects)

    for_models = factors.withheld_from(sample)
    mender = Mender(runner, for_models, subjects, design, factors)
    components = mender.components()
    fitting = replace(fitting, sample=for_models.recast(given=for_models.roles["given"] + components))
    for_reader = for_models.recast(given=[*filter(_can_smooth, sample.roles["given"])])
    description, chosen = follow(
        runner, one(Fork([describe(runner, for_reader, subjects, design), fitting.choose(runner)]))
    )
    if description.selection.ranking and not factors.absorbed:
        threats += notes(description.selection.ranking.warnings)
    # A copy of the treatment or of an outcome is the first thing that a selection finds.
    threats += giveaways.check_copies(description.columns, subjects)

    predictions = fitting.fit(runner, *chosen)
    used = _in_use(sample, predictions)
    mended = mender([arm_fit(each) for each in fitted_rows(fitting, predictions)], used)
    estimation = Estimation.of(
        fitting, [*map(as_scored, mended.fits)], factors.inflation(subjects, mended.weights)
    )
    passes = [arm_fit(each) for each in estimation.repeats]
    effects, about_groups = _effects(estimation, subjects, design)
    separating = [] if subjects.by_cluster else given + description.columns
    overlap = judge_overlap(subjects, mended.propensities, mended.weights, passes, separating, design.effect)
    study = Study(
        design,
        description,
        fitting.folds,
        predictions,
        factors,
        components,
        mended,
        estimation.inference.sampling,
        passes,
        effects,
        overlap,
    )
    return replace(
        study, threats=threats + _threats(runner, sample, subjects, study, used) + notes(about_groups)
    )


def _threats(
    runner: Runner, sample: Sample, subjects: Subjects, study: Study, used: list[Column]
) -> list[Threat]:
    design, factors, mended, first = study.design, study.factors, study.mended, study.passes[0]
    errors, influence, widened = study.effects[design.effect][:, 1], study.influence, not design.textbook
    about_values, numbering = odd_columns.check_values(sample, subjects, used, design.selection.seed)
    predictors = [name for name, share in mended.predictors.items() if share.any()]
    groupings = Groupings(sample, subjects, factors, first, errors)
    return [
        *about_values,
        *groupings.check(runner, used, influence, study.sampling.inflation),
        *odd_columns.check_imputed(sample, subjects, used, study.estimates("ate")[0], first.weights, errors),
        *odd_columns.check_known_propensity(subjects, used + study.description.columns),
        *giveaways.check_exact_fits(subjects, study.r_squared),
        *study.overlap.threats,
        *mended.threats,
        *check_levels_left_out(factors, int(np.count_nonzero(mended.weights)), mended.left_out),
        *precision.check_clusters(subjects, mended.weights, widened),
        *precision.check_outcomes(subjects, mended.weights, influence, sample.labels, design.effect, widened),
        *notes(sample.warnings(explained={*factors.absorbed_names, *predictors, *numbering})),
    ]


def _can_smooth(column: Column) -> bool:
    return column.kind != Kind.UNORDERED or column.values.max() < min(MAX_LEVELS, len(column.values) / 2)


def _in_use(sample: Sample, predictions: Predictions) -> list[Column]:
    """W and the candidates that most folds use, with those of the propensity first."""
    in_propensity, in_outcome = predictions.usage["treatment"][0], predictions.usage["outcome"].max(axis=0)
    shares = np.maximum(in_propensity, in_outcome)
    order: dict[Name, float] = {
        sample.names[at]: in_propensity[at] + shares[at] for at in np.flatnonzero(shares)
    }
    rare = {sample.names[at] for at in np.flatnonzero((shares > 0) & (shares < _IN_USE))}
    return sorted(
        (each for each in predictions.columns if each.name not in rare),
        key=lambda each: -order.get(each.name, _GIVEN_PRIORITY),
    )


def _effects(
    estimation: Estimation, subjects: Subjects, design: Design
) -> tuple[dict[str, Floats], list[str]]:
    inference = estimation.inference
    risks = tuple(at for at, outcome in enumerate(subjects.outcomes) if subjects.binary(outcome))
    guarded = () if design.textbook else risks
    effects = {
        name: AverageEffect(name, design.form, guarded).statistics(inference) for name in arm_scores.EFFECTS
    }
    raw = as_scored(arm_scores.without_covariates(subjects.treated, subjects.y, subjects.weights))
    effects["unadjusted"] = AverageEffect("ate", "aipw", guarded).statistics(
        Inference([raw], sampling_of(subjects, design), design.level)
    )
    chosen, warnings = AverageEffect(design.effect, design.form, risks), list[str]()
    effects["arm_mean"] = chosen.arm_means(inference)
    effects["risk_ratio"], effects["odds_ratio"] = (
        chosen.ratio(inference, in_odds) for in_odds in (False, True)
    )
    if subjects.groups is not None:
        effects["group_ate"], effects["group_p_value"], warnings = estimation.by_group(
            replace(chosen, risks=guarded)
        )
    return effects, warnings


def _r_squared(fitted: ArmFit) -> Floats:
    used = fitted.take(fitted.weights > 0)
    means = [
        np.average(used.y, axis=1, weights=used.weights * arm)[:, None]
        for arm in (~used.treated, used.treated)
    ]
    total = (used.y - np.where(used.treated, means[1], means[0])) ** 2 @ used.weights
    return 1 - np.divide(used.residuals**2 @ used.weights, total, out=np.ones_like(total), where=total > 0)
