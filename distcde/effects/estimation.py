"""From cross-fitted nuisances to any estimand's statistics: trimming, clipping, repeats and groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.effects.causal_data import FEW_ROWS, CausalData
from distcde.effects.crossfit.plan import CrossFitting, Predictions
from distcde.effects.crossfit.splits import plan_splits, require_arms
from distcde.effects.design import Design
from distcde.effects.estimand import Estimand, Inference, Nuisance, Scored
from distcde.effects.numerics.group_test import groups_sharing_clusters, independent_groups
from distcde.effects.numerics.inference import STATISTICS
from distcde.effects.numerics.sampling import Sampling
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints, stacked

_MIN_SCORED_ARM = 2


def plan_fitting(
    sample: Sample,
    data: CausalData,
    design: Design,
    nuisances: Mapping[str, Nuisance],
    fold_labels: Any = None,
) -> CrossFitting:
    folds, splits = plan_splits(sample, data, design, fold_labels)
    if any(each.arms for each in nuisances.values()):
        require_arms(data, folds, splits)
    return CrossFitting(sample, data, design, nuisances, folds, splits)


def fitted_rows(fitting: CrossFitting, predictions: Predictions) -> list[Scored]:
    """Each repeat's predictions as they came, with weight 0 for rows that were not scored."""
    observed = {
        name: stacked([column.values for column in each.targets]) for name, each in fitting.nuisances.items()
    }
    return [
        Scored(
            observed,
            {name: values[repeat] for name, values in predictions.values.items()},
            fitting.data.weights if rows.all() else fitting.data.weights * rows,
        )
        for repeat, rows in enumerate(fitting.scored)
    ]


@dataclass(frozen=True, eq=False)
class Estimation:
    """What goes into the scores, once trimmed and clipped."""

    fitting: CrossFitting
    inference: Inference

    @classmethod
    def of(cls, fitting: CrossFitting, repeats: Sequence[Scored], inflation: float = 1.0) -> Self:
        sampling = sampling_of(fitting.data, fitting.design, inflation)
        return cls(
            fitting, Inference([_bounded(fitting, each) for each in repeats], sampling, fitting.design.level)
        )

    @classmethod
    def run(cls, runner: Runner, fitting: CrossFitting) -> Self:
        """Select, fit and score, with nothing in between."""
        predictions = fitting.fit(runner, *follow(runner, fitting.choose(runner)))
        return cls.of(fitting, fitted_rows(fitting, predictions))

    @property
    def repeats(self) -> Sequence[Scored]:
        return self.inference.repeats

    def statistics(self, estimand: Estimand) -> Floats:
        """`STATISTICS` for each outcome."""
        return estimand.statistics(self.inference)

    def by_group(self, estimand: Estimand) -> tuple[Floats, Floats, list[str]]:
        """The statistics as (outcomes, groups, statistics), p-values for equal effects, and warnings."""
        data = self.fitting.data
        labels = [] if data.group_labels is None else data.group_labels.tolist()
        table = np.full((len(estimand.solve(self.repeats[0]).value), len(labels), len(STATISTICS)), np.nan)
        sizes = np.array([self._smallest_arm(data.groups == group) for group in range(len(labels))])
        parts = {
            group: self.inference.take(np.asarray(data.groups == group))
            for group in np.flatnonzero(sizes >= _MIN_SCORED_ARM)
        }
        for group, part in parts.items():
            table[:, group] = estimand.statistics(part)
        warnings = []
        if empty := [label for label, size in zip(labels, sizes, strict=True) if size < _MIN_SCORED_ARM]:
            warnings.append(f"These groups lack rows in one arm, and so have no effect: {listing(empty)}.")
        if small := [labels[group] for group in parts if sizes[group] < FEW_ROWS // 2]:
            warnings.append(
                f"Intervals may cover too rarely in groups with under {FEW_ROWS // 2} rows in an arm: "
                f"{listing(small)}."
            )
        usable = [group for group in parts if np.isfinite(table[:, group, 1]).all()]
        return (
            table,
            _equal_effects(estimand, [parts[each] for each in usable], table[:, usable], sizes[usable]),
            warnings,
        )

    def _smallest_arm(self, rows: Any) -> int:
        by_arm = [each.arms.values.astype(np.int64) for each in self.fitting.nuisances.values() if each.arms]
        return min(
            int(np.bincount(arms[rows & (scored.weights > 0)], minlength=arms.max() + 1).min())
            for arms in by_arm
            for scored in self.repeats
        )


def sampling_of(data: CausalData, design: Design, inflation: float = 1.0) -> Sampling:
    return Sampling.of(data.clusters, data.strata, None if not design.debias else data.treated, inflation)


def _equal_effects(
    estimand: Estimand, parts: Sequence[Inference], table: Floats, smallest_arms: Ints
) -> Floats:
    if len(parts) < 2:
        return np.full(len(table), np.nan)
    # An interval that allows for few events says more of an estimate's spread than its standard error.
    errors = np.maximum(
        table[..., 1], (table[..., 3] - table[..., 2]) / [2 * part.critical for part in parts]
    )
    clusters = [part.sampling.clusters for part in parts if part.sampling.clusters is not None]
    seen = np.concatenate([np.empty(0, np.int64), *map(np.unique, clusters)])
    if len(np.unique(seen)) == len(seen):
        degrees = np.minimum([part.degrees for part in parts], 2 * smallest_arms - 2).clip(1)
        return np.array(
            [
                independent_groups(value, error**2, degrees)
                for value, error in zip(table[..., 0], errors, strict=True)
            ]
        )
    influences = [
        np.mean([estimand.solve(each).influence for each in part.repeats], axis=0) for part in parts
    ]
    p_values = []
    for outcome, error in enumerate(errors):
        totals = np.array(
            [
                np.bincount(codes, each[outcome], seen.max() + 1)
                for codes, each in zip(clusters, influences, strict=True)
            ]
        )
        totals *= (error / np.maximum(np.linalg.norm(totals, axis=1), 1e-300))[:, None]
        p_values.append(
            groups_sharing_clusters(
                table[outcome, :, 0], totals @ totals.T, max(part.degrees for part in parts)
            )
        )
    return np.array(p_values)


def _bounded(fitting: CrossFitting, scored: Scored) -> Scored:
    observed, predicted, weights = scored.observed, dict(scored.predicted), scored.weights
    for name in (name for name, each in fitting.nuisances.items() if each.is_propensity):
        for target, raw in zip(observed[name], predicted[name][:, 0], strict=True):
            weights = _trimmed(fitting.design, target, raw, weights)
        predicted[name] = np.clip(predicted[name], *fitting.design.clip or (0.0, 1.0))
        if impossible := int(np.sum((weights > 0) & (predicted[name][:, 0] == 1.0 - observed[name]))):
            raise InputError(
                f"No overlap: {impossible:,} rows have a propensity of exactly 0 or 1 that rules out their "
                "own arm, and so an infinite weight. Bound the propensity with `clip` or `trim`."
            )
    return Scored(observed, predicted, weights)


def _trimmed(design: Design, treatment: Floats, raw: Floats, weights: Floats) -> Floats:
    """Trimming goes by the propensity as fitted, before any clipping."""
    low, high = design.trim or (0.0, 1.0)
    kept = (low <= raw) & (raw <= high)
    weights = weights if kept.all() else weights * kept
    left = np.bincount(treatment[weights > 0] == 1, minlength=2)
    if left.min() < _MIN_SCORED_ARM:
        remedy = f"Widen trim={design.trim}, or leave" if design.trim else "Use more `folds`, or leave"
        raise InputError(
            f"No overlap: only {left[1]:,} treated and {left[0]:,} control rows are left to score, of "
            f"{np.isfinite(raw).sum():,}. {remedy} out covariates that follow from the treatment."
        )
    return weights
