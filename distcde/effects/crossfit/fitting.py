"""Fit each target's models on each split, and predict its scored rows."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distcde.data.rows import GroupMeans
from distcde.data.sweeps import Jobs, Steps
from distcde.data.thinning import thinned
from distcde.data.tiles import tile_height
from distcde.effects.crossfit.splits import Split
from distcde.engine.deferred import Later
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.learners.interface import Examples, Learner, Model
from distcde.learners.model_store import restore_model, store_model

# A giant cluster is still one draw of the treatment, so it weighs at most this many average ones.
_HEAVIEST_CLUSTER = 3
# For each row that `max_rows` allows, a model may learn from this many values.
_CELLS_A_ROW = 12
# A rare arm or event keeps this share of a sample. A larger one would cost more precision in the weights.
_RARE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class ModelInputs:
    """What every task reads. `values` has each column, targets and arms included; `folds` is (repeats, n)."""

    values: Sequence[Floats]
    kinds: Ints
    weights: Floats
    clusters: Ints | None
    folds: Ints

    def x(self, columns: Ints, rows: Ints) -> Floats:
        return np.array([self.values[at][rows] for at in columns]).reshape(len(columns), len(rows)).T


@dataclass(frozen=True, eq=False)
class ModelTask:
    """`target`, `arms`, `present` and `columns` are places in `ModelInputs.values`.

    `by_cluster` learns from one row of means for each cluster. The rest is as in `Examples` and
    `NuisanceModel`.
    """

    learner: Learner
    split: Split
    target: int
    arms: int | None
    columns: Ints
    binary: bool
    seed: int
    bandwidths: Floats | None
    by_cluster: bool
    present: int | None
    doses: Floats | None


def _training_rows(inputs: ModelInputs, task: ModelTask) -> Ints:
    rows = task.split.training(inputs.folds, inputs.weights)
    return np.flatnonzero(rows if task.present is None else rows & (inputs.values[task.present] == 1))


def _examples(inputs: ModelInputs, task: ModelTask, rows: Ints) -> tuple[Examples, Floats | None]:
    """With each row's arm or dose, if the models are to know it."""
    x = np.ascontiguousarray(inputs.x(task.columns, rows))
    y = inputs.values[task.target][rows]
    design = inputs.weights[rows], None if inputs.clusters is None else inputs.clusters[rows]
    examples = Examples(x, inputs.kinds[task.columns], y, *design, task.binary, task.seed, task.bandwidths)
    return examples, None if task.arms is None else inputs.values[task.arms][rows]


def _fit(task: ModelTask, examples: Examples, arms: Floats | None) -> list[Model]:
    if arms is None:
        return [task.learner.fit(examples)]
    if task.doses is None:
        return task.learner.fit_arms(examples, arms.astype(np.int64), int(arms.max()) + 1)
    kinds = np.append(examples.kinds, Kind.CONTINUOUS)
    return [task.learner.fit(replace(examples, x=np.c_[examples.x, arms], kinds=kinds))]


def _predict(task: ModelTask, models: Sequence[Model], x: Floats) -> Floats:
    if task.arms is None or task.doses is None:
        return np.array([model.predict(x) for model in models])
    return np.array([models[0].predict(np.c_[x, np.full(len(x), dose)]) for dose in task.doses])


def _fit_and_predict(inputs: ModelInputs, task: ModelTask) -> Floats:
    models = _fit(task, *_examples(inputs, task, _training_rows(inputs, task)))
    return _predict(task, models, inputs.x(task.columns, np.flatnonzero(task.split.scored(inputs.folds))))


def fit_models(
    runner: Runner, inputs: ModelInputs, tasks: Sequence[ModelTask], max_rows: int
) -> Steps[list[Floats]]:
    """Each task's predictions for its scored rows, as (arms, rows)."""
    by_cluster = [each for each in tasks if each.by_cluster]
    by_row = [each for each in tasks if not each.by_cluster]
    if len(inputs.weights) > max_rows:
        found = yield from _in_row_tiles(runner, inputs, by_row, max_rows)
    else:
        shared = runner.share(inputs)
        found = yield Jobs("fit-models", _fit_and_predict, [(shared, each) for each in by_row])
    if by_cluster and inputs.clusters is not None:
        found += yield from _by_cluster(runner, inputs, by_cluster, inputs.clusters, max_rows)
    by_task = dict(zip(by_row + by_cluster, found, strict=True))
    return [by_task[each] for each in tasks]


def _by_cluster(
    runner: Runner, inputs: ModelInputs, tasks: Sequence[ModelTask], clusters: Ints, max_rows: int
) -> Steps[list[Floats]]:
    means = GroupMeans(np.arange(len(clusters)), clusters)
    totals = np.bincount(clusters, inputs.weights)
    weights = np.minimum(totals, _HEAVIEST_CLUSTER * totals.mean())
    values = [means.of(*each) for each in zip(inputs.values, inputs.kinds, strict=True)]
    small = ModelInputs(values, inputs.kinds, weights, None, inputs.folds[:, means.first])
    plain = [replace(each, bandwidths=None, by_cluster=False) for each in tasks]
    by_row: list[Floats] = []
    for task, found in zip(tasks, (yield from fit_models(runner, small, plain, max_rows)), strict=True):
        predicted = np.empty((1, len(totals)))
        predicted[:, task.split.scored(small.folds)] = found
        by_row.append(predicted[:, clusters[task.split.scored(inputs.folds)]])
    return by_row


def _sampled_examples(inputs: ModelInputs, task: ModelTask, max_rows: int) -> tuple[Examples, Floats | None]:
    """Rare arms and rare events are kept, if the learner can weigh them down again."""
    rows = _training_rows(inputs, task)
    cells: Floats = np.zeros(1)
    if task.arms is not None and task.doses is None:
        cells = 2 * inputs.values[task.arms][rows]
    if task.binary and task.learner.takes_weights:
        cells = cells + inputs.values[task.target][rows]
    most = min(max_rows, max_rows * _CELLS_A_ROW // max(len(task.columns), 1))
    drawn, weights = thinned(len(rows), most, task.seed, cells if len(cells) > 1 else None, _RARE_SHARE)
    examples, arms = _examples(inputs, task, rows[drawn])
    if weights is not None and task.learner.takes_weights:
        examples = replace(examples, weights=examples.weights * weights)
    return examples, arms


def _fit_task(task: ModelTask, rows: tuple[Examples, Floats | None], stored: bool) -> list[Any]:
    models = _fit(task, *rows)
    return [*map(store_model, models)] if stored else models


def _predict_task(task: ModelTask, models: list[Any], x: Floats, stored: bool) -> Floats:
    return _predict(task, [*map(restore_model, models)] if stored else models, x)


def _in_row_tiles(
    runner: Runner, inputs: ModelInputs, tasks: Sequence[ModelTask], max_rows: int
) -> Steps[list[Floats]]:
    """A task is sent its own rows and no others."""
    # Only arrays can go in a checkpoint.
    stored = runner.checkpointing and all(each.learner.storable for each in tasks)
    fits = [(each, Later(partial(_sampled_examples, inputs, each, max_rows)), stored) for each in tasks]
    scored = {split: np.flatnonzero(split.scored(inputs.folds)) for split in {each.split for each in tasks}}
    fitted = yield Jobs("fit-models", _fit_task, fits, keep=stored)
    jobs, counts, height = [], [], tile_height(max_rows)
    for task, models in zip(tasks, fitted, strict=True):
        shared, rows = runner.share(models), scored[task.split]
        tiles = [rows[start : start + height] for start in range(0, len(rows), height)]
        jobs += [(task, shared, Later(partial(inputs.x, task.columns, each)), stored) for each in tiles]
        counts.append(len(tiles))
    found = deque((yield Jobs("predict", _predict_task, jobs, keep=stored)))
    return [np.hstack([found.popleft() for _ in range(count)]) for count in counts]
