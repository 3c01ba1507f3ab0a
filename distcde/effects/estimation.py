"""From cross-fitted nuisances to any estimand's statistics: trimming, clipping, repeats and groups."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.effects.crossfit import CrossFitting, Predictions
from distcde.effects.design import Design
from distcde.effects.estimand import Estimand, Scored
from distcde.effects.numerics import inference
from distcde.effects.numerics.inference import Estimate
from distcde.effects.splits import plan_splits
from distcde.effects.subjects import FEW_ROWS, Subjects
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats

_MIN_SCORED_ARM = 2


def plan_fitting(
    sample: Sample, subjects: Subjects, design: Design, estimands: Iterable[Estimand], fold_labels: Any = None
) -> CrossFitting:
    nuisances = {name: each for one in estimands for name, each in one.nuisances(subjects, design).items()}
    return CrossFitting(
        sample, subjects, design, nuisances, *plan_splits(sample, subjects, design, fold_labels)
    )


@dataclass(frozen=True, eq=False)
class Estimation:
    """Fitted nuisances, and what goes into the scores in each repeat."""

    fitting: CrossFitting
    predictions: Predictions
    repeats: list[Scored]

    @classmethod
    def run(cls, runner: Runner, fitting: CrossFitting, chosen: Any = None) -> Self:
        """`chosen` is what `fitting.choose` gave, if that has run beside other selections."""
        predictions = fitting.fit(runner, *(chosen or follow(runner, fitting.choose(runner))))
        return cls(
            fitting, predictions, [_scored(fitting, predictions, at) for at in range(len(fitting.folds))]
        )

    def estimates(self, estimand: Estimand) -> list[Estimate]:
        return [estimand.solve(each) for each in self.repeats]

    def statistics(self, estimand: Estimand, rows: Any = slice(None)) -> Floats:
        """`inference.STATISTICS` for each outcome, on some rows or all."""
        parts, clusters = [each.take(rows) for each in self.repeats], self.fitting.subjects.clusters
        return inference.infer(
            [estimand.solve(part) for part in parts],
            [part.weights for part in parts],
            None if clusters is None else clusters[rows],
            self.fitting.design.level,
        )

    def by_group(self, estimand: Estimand) -> tuple[Floats, list[str]]:
        """The statistics as (outcomes, groups, statistics), and warnings."""
        subjects = self.fitting.subjects
        labels = [] if subjects.group_labels is None else subjects.group_labels.tolist()
        table = np.full((len(subjects.outcomes), len(labels), len(inference.STATISTICS)), np.nan)
        empty, small, warnings = [], [], []
        for group, label in enumerate(labels):
            rows = np.asarray(subjects.groups == group)
            least = self._smallest_arm(rows)
            if least < _MIN_SCORED_ARM:
                empty.append(label)
                continue
            if least < FEW_ROWS // 2:
                small.append(label)
            table[:, group] = self.statistics(estimand, rows)
        if empty:
            warnings.append(f"These groups lack rows in one arm, and so have no effect: {listing(empty)}.")
        if small:
            warnings.append(
                f"Intervals may cover too rarely in groups with under {FEW_ROWS // 2} rows in an arm: "
                f"{listing(small)}."
            )
        return table, warnings

    def _smallest_arm(self, rows: Any) -> int:
        by_arm = [each.arms.values.astype(np.int64) for each in self.fitting.nuisances.values() if each.arms]
        return min(
            int(np.bincount(arms[rows & (scored.weights > 0)], minlength=arms.max() + 1).min())
            for arms in by_arm
            for scored in self.repeats
        )


def _scored(fitting: CrossFitting, predictions: Predictions, repeat: int) -> Scored:
    observed = {
        name: np.array([column.values for column in each.targets]) for name, each in fitting.nuisances.items()
    }
    predicted = {name: values[repeat] for name, values in predictions.values.items()}
    weights = fitting.subjects.weights
    for name in (name for name, each in fitting.nuisances.items() if each.arms is None):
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
    weights = weights * ((low <= raw) & (raw <= high))
    left = np.bincount(treatment[weights > 0] == 1, minlength=2)
    if left.min() < _MIN_SCORED_ARM:
        remedy = f"Widen trim={design.trim}, or leave" if design.trim else "Use more `folds`, or leave"
        raise InputError(
            f"No overlap: only {left[1]:,} treated and {left[0]:,} control rows are left to score, of "
            f"{np.isfinite(raw).sum():,}. {remedy} out covariates that follow from the treatment."
        )
    return weights
