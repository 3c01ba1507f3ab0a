"""From a sample to its effects, with what a reader needs to judge them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.effects import threats
from distcde.effects.crossfit import Predictions, check_limits, cross_fit
from distcde.effects.design import Design, Interval
from distcde.effects.numerics import scores
from distcde.effects.numerics.scores import Estimate, Fitted
from distcde.effects.splits import Split, plan_splits
from distcde.effects.subjects import FEW_ROWS, Subjects
from distcde.effects.whole_sample import Description, describe
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints

_MIN_SCORED_ARM = 2
_CLIP = 0.01


@dataclass(frozen=True, eq=False)
class Study:
    """
    Attributes
    ----------
    passes, estimates
        One for each repeat: what went into the scores, and the ATE that came out.
    effects
        `scores.STATISTICS` for each outcome, by effect; "group_ate" has an axis of groups between the two.
    r_squared
        For each outcome, the share of its variance within arms that the models explain on the scored rows.
    """

    description: Description
    folds: Ints
    predictions: Predictions
    passes: list[Fitted]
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
    folds, splits = plan_splits(sample, subjects, design, fold_labels)
    check_limits(sample, design)
    warnings = threats.check_copies(sample.roles["given"] + sample.roles["outcome_covariates"], subjects)

    description = describe(runner, sample, subjects, design)
    warnings += description.selection.ranking.warnings if description.selection.ranking else []
    if description.selection.dense and design.select != "none":
        warnings.append(
            f"The treatment {subjects.treatment.name!r} depends on many covariates, so the selection may "
            'have missed weak confounders. Check balance(data), and compare with select="none".'
        )
    # A copy of the treatment or of an outcome is the first thing that a selection finds.
    warnings += threats.check_copies(description.columns, subjects)
    warnings += threats.check_one_arm_regions(sample.roles["given"] + description.columns, subjects)

    predictions, passes = score_rows(runner, sample, subjects, design, folds, splits)
    weights = [each.weights for each in passes]
    found = {name: [scores.estimate(each, name, design.form) for each in passes] for name in scores.EFFECTS}
    effects = {
        name: scores.infer(each, weights, subjects.clusters, design.level) for name, each in found.items()
    }
    gap = scores.difference_in_means(subjects.treated, subjects.y, subjects.weights)
    effects["unadjusted"] = scores.infer([gap], [subjects.weights], subjects.clusters, design.level)
    if subjects.groups is not None:
        effects["group_ate"] = _group_effects(subjects, design, passes, warnings)

    r_squared = np.median([_r_squared(each) for each in passes], axis=0)
    counts = _counts(subjects, predictions, passes)
    study = Study(description, folds, predictions, passes, found["ate"], effects, r_squared, counts, warnings)
    warnings += threats.check_overlap(counts)
    for outcome, explained, influence in zip(subjects.outcomes, r_squared, study.influence, strict=True):
        warnings += threats.check_outcome(outcome.name, explained, influence, sample.labels)
    return study


def score_rows(
    runner: Runner, sample: Sample, subjects: Subjects, design: Design, folds: Ints, splits: list[Split]
) -> tuple[Predictions, list[Fitted]]:
    predictions = cross_fit(runner, sample, subjects, design, folds, splits)
    return predictions, [_scored_pass(subjects, design, predictions, repeat) for repeat in range(len(folds))]


def _scored_pass(subjects: Subjects, design: Design, predictions: Predictions, repeat: int) -> Fitted:
    """Trim on the propensity as fitted, then clip it."""
    raw, treated = predictions.propensity[repeat], subjects.treated
    low, high = design.trim or (0.0, 1.0)
    weights = subjects.weights * ((low <= raw) & (raw <= high))
    left = np.bincount(treated[weights > 0], minlength=2)
    if left.min() < _MIN_SCORED_ARM:
        remedy = f"Widen trim={design.trim}, or leave" if design.trim else "Use more `folds`, or leave"
        raise InputError(
            f"No overlap: only {left[1]:,} treated and {left[0]:,} control rows are left to score, of "
            f"{np.isfinite(raw).sum():,}. {remedy} out covariates that follow from the treatment."
        )
    propensity = np.clip(raw, *design.clip) if design.clip else raw
    if impossible := int(np.sum((weights > 0) & (propensity == 1.0 - treated))):
        raise InputError(
            f"No overlap: {impossible:,} rows have a propensity of exactly 0 or 1 that rules out their own "
            "arm, and so an infinite weight. Bound the propensity with `clip` or `trim`."
        )
    return Fitted(treated, subjects.y, propensity, predictions.mu0[repeat], predictions.mu1[repeat], weights)


def _group_effects(subjects: Subjects, design: Design, passes: list[Fitted], warnings: list[str]) -> Floats:
    labels = [] if subjects.group_labels is None else subjects.group_labels.tolist()
    table = np.full((len(subjects.outcomes), len(labels), len(scores.STATISTICS)), np.nan)
    empty, small = [], []
    for group, label in enumerate(labels):
        rows = np.asarray(subjects.groups == group)
        parts = [each.take(rows) for each in passes]
        least = min(np.bincount(part.treated[part.weights > 0], minlength=2).min() for part in parts)
        if least < _MIN_SCORED_ARM:
            empty.append(label)
            continue
        if least < FEW_ROWS // 2:
            small.append(label)
        found = [scores.estimate(part, "ate", design.form) for part in parts]
        clusters = None if subjects.clusters is None else subjects.clusters[rows]
        table[:, group] = scores.infer(found, [part.weights for part in parts], clusters, design.level)
    if empty:
        warnings.append(f"These groups lack rows in one arm, and so have no effect: {listing(empty)}.")
    if small:
        warnings.append(
            f"Intervals may cover too rarely in groups with under {FEW_ROWS // 2} rows in an arm: "
            f"{listing(small)}."
        )
    return table


def _r_squared(fitted: Fitted) -> Floats:
    used = fitted.take(fitted.weights > 0)
    means = [
        np.average(used.y, axis=1, weights=used.weights * arm)[:, None]
        for arm in (~used.treated, used.treated)
    ]
    total = (used.y - np.where(used.treated, means[1], means[0])) ** 2 @ used.weights
    return 1 - np.divide(used.residuals**2 @ used.weights, total, out=np.ones_like(total), where=total > 0)


def _counts(subjects: Subjects, predictions: Predictions, passes: list[Fitted]) -> dict[str, int]:
    """How many rows met each fate; the median, if there are repeats."""
    raw, treated = predictions.propensity, subjects.treated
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
