"""From a sample to its effects, with what a reader needs to judge them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distcde.data.sample import Sample
from distcde.data.sweeps import follow, together
from distcde.effects import threats
from distcde.effects.crossfit import Predictions
from distcde.effects.design import Design, Interval
from distcde.effects.estimands.average_effects import AverageEffect, arm_fit
from distcde.effects.estimation import Estimation, plan_fitting
from distcde.effects.numerics import arm_scores, inference
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.inference import Estimate
from distcde.effects.subjects import Subjects
from distcde.effects.whole_sample import Description, describe
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Bools, Floats, Ints

_CLIP = 0.01


@dataclass(frozen=True, eq=False)
class Study:
    """
    Attributes
    ----------
    passes, estimates
        One for each repeat: what went into the scores, and the ATE that came out.
    effects
        `inference.STATISTICS` for each outcome, by effect; "group_ate" has an axis of groups between the two.
    r_squared
        For each outcome, the share of its variance within arms that the models explain on the scored rows.
    """

    description: Description
    folds: Ints
    predictions: Predictions
    passes: list[ArmFit]
    estimates: list[Estimate]
    effects: dict[str, Floats]
    r_squared: Floats
    counts: dict[str, int]
    warnings: list[str]

    @property
    def influence(self) -> Floats:
        """Each row's mean influence on the ATE over the repeats, (outcomes, n)."""
        return np.mean([each.influence for each in self.estimates], axis=0)


def default_clip(subjects: Subjects) -> Interval:
    """0.01 from each end, or less where an arm is so rare that most true propensities lie beyond that."""
    share = float(np.average(subjects.treated, weights=subjects.weights))
    return min(_CLIP, share / 10), 1 - min(_CLIP, (1 - share) / 10)


def run_study(runner: Runner, sample: Sample, subjects: Subjects, design: Design, fold_labels: Any) -> Study:
    estimands = {name: AverageEffect(name, design.form) for name in arm_scores.EFFECTS}
    fitting = plan_fitting(sample, subjects, design, estimands.values(), fold_labels)
    warnings = threats.check_copies(sample.roles["given"] + sample.roles["outcome_covariates"], subjects)

    description, chosen = follow(
        runner, together([describe(runner, sample, subjects, design), fitting.choose(runner)])
    )
    warnings += description.selection.ranking.warnings if description.selection.ranking else []
    if description.selection.dense and design.select != "none":
        warnings.append(
            f"The treatment {subjects.treatment.name!r} depends on many covariates, so the selection may "
            'have missed weak confounders. Check balance(data), and compare with select="none".'
        )
    # A copy of the treatment or of an outcome is the first thing that a selection finds.
    warnings += threats.check_copies(description.columns, subjects)
    warnings += threats.check_one_arm_regions(sample.roles["given"] + description.columns, subjects)

    estimation = Estimation.run(runner, fitting, chosen)
    predictions, passes = estimation.predictions, [arm_fit(each) for each in estimation.repeats]
    effects = {name: estimation.statistics(each) for name, each in estimands.items()}
    gap = arm_scores.difference_in_means(subjects.treated, subjects.y, subjects.weights)
    effects["unadjusted"] = inference.infer([gap], [subjects.weights], subjects.clusters, design.level)
    if subjects.groups is not None:
        effects["group_ate"], about_groups = estimation.by_group(estimands["ate"])
        warnings += about_groups

    r_squared = np.median([_r_squared(each) for each in passes], axis=0)
    counts = _counts(subjects, predictions, passes)
    study = Study(
        description,
        fitting.folds,
        predictions,
        passes,
        estimation.estimates(estimands["ate"]),
        effects,
        r_squared,
        counts,
        warnings,
    )
    warnings += threats.check_overlap(counts)
    for outcome, explained, influence in zip(subjects.outcomes, r_squared, study.influence, strict=True):
        warnings += threats.check_outcome(outcome.name, explained, influence, sample.labels)
    return study


def _r_squared(fitted: ArmFit) -> Floats:
    used = fitted.take(fitted.weights > 0)
    means = [
        np.average(used.y, axis=1, weights=used.weights * arm)[:, None]
        for arm in (~used.treated, used.treated)
    ]
    total = (used.y - np.where(used.treated, means[1], means[0])) ** 2 @ used.weights
    return 1 - np.divide(used.residuals**2 @ used.weights, total, out=np.ones_like(total), where=total > 0)


def _counts(subjects: Subjects, predictions: Predictions, passes: list[ArmFit]) -> dict[str, int]:
    """How many rows met each fate; the median, if there are repeats."""
    raw, treated = predictions.values["treatment"][:, 0, 0], subjects.treated
    scored = np.isfinite(raw) & (subjects.weights > 0)
    kept = np.array([each.weights > 0 for each in passes])
    fates: dict[str, Bools] = {
        "scored": scored,
        "trimmed_treated": scored & ~kept & treated,
        "trimmed_control": scored & ~kept & ~treated,
        "clipped": kept & (raw != np.array([each.propensity for each in passes])),
        "extreme": scored & threats.extreme_rows(raw, float(np.average(treated, weights=subjects.weights))),
    }
    totals = {"rows": len(treated), "treated": int(treated.sum()), "control": int((~treated).sum())}
    return totals | {name: int(np.median(rows.sum(axis=1))) for name, rows in fates.items()}
