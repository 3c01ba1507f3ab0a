"""Which rows train the models and which rows they score."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from distcde.data.sample import Sample
from distcde.effects.causal_data import CausalData
from distcde.effects.design import Design, Draw
from distcde.effects.numerics.folds import assign_folds
from distcde.effects.numerics.inference import FEWEST_FOR_VARIANCE
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints

# Each fold is a selection and a fit, and more than this many are surely labels of clusters.
MAX_FOLDS = 100


@dataclass(frozen=True)
class Split:
    """One fold of one repeat is scored by models fitted on the other folds, or on itself if it is alone."""

    repeat: int
    fold: int

    def scored(self, folds: Ints) -> Bools:
        return folds[self.repeat] == self.fold

    def training(self, folds: Ints, weights: Floats) -> Bools:
        scored = self.scored(folds)
        return (scored if scored.all() else ~scored) & (weights > 0)


def plan_splits(sample: Sample, data: CausalData, design: Design, labels: Any) -> tuple[Ints, list[Split]]:
    """Each row's fold in each repeat, and the splits. `labels` are the user's folds, if not a column."""
    if design.folds == "labels":
        folds = _labelled_folds(sample, data, labels)[None]
    else:
        count = 2 if design.folds == "split" else int(design.folds)
        units = sample.n if data.clusters is None else len(np.unique(data.clusters))
        if count > units:
            noun = "rows" if data.clusters is None else "clusters"
            raise InputError(f"{count} folds are more than the {units} {noun}. Ask for fewer with `folds`.")
        streams = [np.random.default_rng(design.seed(Draw.FOLDS, repeat)) for repeat in range(design.repeats)]
        folds = np.array([assign_folds(data.arm_codes, data.clusters, count, rng) for rng in streams])
    scored = [1] if design.folds == "split" else range(folds.max() + 1)
    return folds, [Split(repeat, fold) for repeat in range(len(folds)) for fold in scored]


def require_arms(data: CausalData, folds: Ints, splits: list[Split]) -> None:
    for split, seen in product(splits, data.seen):
        counts = np.bincount(
            data.arm_codes[split.training(folds, data.weights) & seen], minlength=len(data.arms)
        )
        if counts.min() < FEWEST_FOR_VARIANCE:
            raise InputError(
                f"The rows outside fold {split.fold} have only {counts.min()} with "
                f"{data.treatment.name!r} = {data.arms[counts.argmin()]!r}, too few to fit a model. "
                "Use `folds` that each hold a part of every arm."
            )


def _labelled_folds(sample: Sample, data: CausalData, labels: Any) -> Ints:
    if sample.roles["folds"]:
        column = sample.roles["folds"][0]
        labels = column.labels(column.values)
    elif len(labels) != sample.input_rows:
        raise InputError(
            f"`folds` has {len(labels):,} labels, but the data has {sample.input_rows:,} rows. "
            "Give one label for each row."
        )
    else:
        labels = labels[sample.rows]
    folds, distinct = pd.factorize(labels, sort=True)
    if folds.min() < 0:
        raise InputError(f"`folds` has no label for {np.sum(folds < 0):,} rows. Give every row a fold.")
    if not 2 <= len(distinct) <= MAX_FOLDS:
        raise InputError(
            f"The labels in `folds` make {len(distinct):,} folds, but must make 2 to {MAX_FOLDS}. "
            "To keep many small groups whole, name their column as `cluster`."
        )
    if data.clusters is not None:
        pairs = np.unique(np.column_stack([data.clusters, folds]), axis=0)
        if divided := int(np.sum(np.bincount(pairs[:, 0]) > 1)):
            raise InputError(
                f"The labels in `folds` divide {divided:,} clusters between folds. Keep each cluster in one "
                "fold, or give `folds` as a count."
            )
    return folds.astype(np.int64)
