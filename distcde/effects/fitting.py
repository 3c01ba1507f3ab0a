"""The task that fits one target's models on one split, and predicts its scored rows."""

from dataclasses import dataclass, replace

import numpy as np

from distcde.data.rows import GroupMeans
from distcde.effects.splits import Split
from distcde.kernels.kinds import Floats, Ints
from distcde.learners.interface import Examples, Learner

_HEAVIEST_CLUSTER = 3


@dataclass(frozen=True, eq=False)
class ModelInputs:
    """What every task reads. `values` is (columns, n), targets and arms included; `folds` is (repeats, n)."""

    values: Floats
    kinds: Ints
    weights: Floats
    clusters: Ints | None
    folds: Ints


@dataclass(frozen=True, eq=False)
class ModelTask:
    """`target`, `arms` and `columns` are places in `ModelInputs.values`.

    `by_cluster` learns from one row of means for each cluster. The rest is as in `Examples`.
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


def fit_and_predict(inputs: ModelInputs, task: ModelTask) -> Floats:
    """Predictions for the scored rows, as (arms, rows)."""
    if task.by_cluster and inputs.clusters is not None:
        return _by_cluster(inputs, task, inputs.clusters)
    x, training = inputs.values[task.columns].T, task.split.training(inputs.folds, inputs.weights)
    rows = x, inputs.kinds[task.columns], inputs.values[task.target], inputs.weights, inputs.clusters
    examples = Examples(*rows, task.binary, task.seed, task.bandwidths).take(training)
    if task.arms is None:
        models = [task.learner.fit(examples)]
    else:
        arms = inputs.values[task.arms].astype(np.int64)
        models = task.learner.fit_arms(examples, arms[training], int(arms.max()) + 1)
    new = x[task.split.scored(inputs.folds)]
    return np.array([model.predict(new) for model in models])


def _by_cluster(inputs: ModelInputs, task: ModelTask, clusters: Ints) -> Floats:
    means, totals = GroupMeans(np.arange(len(clusters)), clusters), np.bincount(clusters, inputs.weights)
    # A giant cluster is still one draw of the treatment.
    weights = np.minimum(totals, _HEAVIEST_CLUSTER * totals.mean())
    small = ModelInputs(
        means.of(inputs.values, inputs.kinds), inputs.kinds, weights, None, inputs.folds[:, means.first]
    )
    predicted = np.empty((1, len(totals)))
    predicted[:, task.split.scored(small.folds)] = fit_and_predict(small, replace(task, bandwidths=None))
    return predicted[:, clusters[task.split.scored(inputs.folds)]]
