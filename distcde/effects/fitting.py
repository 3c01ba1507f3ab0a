"""The task that fits one target's models on one split, and predicts its scored rows."""

from dataclasses import dataclass

import numpy as np

from distcde.effects.splits import Split
from distcde.kernels.kinds import Floats, Ints
from distcde.learners.interface import Examples, Learner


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
    """`target`, `arms` and `columns` are places in `ModelInputs.values`. The rest is as in `Examples`."""

    learner: Learner
    split: Split
    target: int
    arms: int | None
    columns: Ints
    binary: bool
    seed: int
    bandwidths: Floats | None


def fit_and_predict(inputs: ModelInputs, task: ModelTask) -> Floats:
    """Predictions for the scored rows, as (arms, rows)."""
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
