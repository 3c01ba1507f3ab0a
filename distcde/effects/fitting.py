"""The tasks that fit a propensity or an outcome model on one split, and predict its scored rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcde.effects.splits import Split
from distcde.kernels.jit import compilable
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.learners.local_regression import LocalModel
from distcde.learners.network import fit_network
from distcde.learners.stack.blend import Stack, fit_stack

MODELS = ("kernel", "mlp", "stack")


@dataclass(frozen=True, eq=False)
class Arrays:
    """What every task reads. `x` is (columns, n), `y` (outcomes, n) and `folds` (repeats, n)."""

    x: Floats
    kinds: Ints
    treated: Bools
    y: Floats
    weights: Floats
    clusters: Ints | None
    folds: Ints


@dataclass(frozen=True, eq=False)
class Learner:
    """`model` is one of `MODELS` or a scikit-learn estimator. The last two fields concern "kernel" only."""

    model: Any
    binary: bool
    seed: int
    kernel: str
    auto: bool


@dataclass(frozen=True, eq=False)
class Problem:
    """Training rows `x` and `y`, and the `new` rows to predict."""

    x: Floats
    kinds: Ints
    y: Floats
    weights: Floats
    clusters: Ints | None
    new: Floats

    @classmethod
    def of(cls, arrays: Arrays, split: Split, columns: Ints, y: Floats) -> tuple["Problem", Bools]:
        """The problem of this split, and which of its training rows were treated."""
        rows, x = split.training(arrays.folds, arrays.weights), arrays.x[columns].T
        whole = cls(
            x, arrays.kinds[columns], y, arrays.weights, arrays.clusters, x[split.scored(arrays.folds)]
        )
        return whole.take(rows), arrays.treated[rows]

    def take(self, rows: Bools) -> "Problem":
        clusters = None if self.clusters is None else self.clusters[rows]
        return Problem(
            compilable(self.x[rows]), self.kinds, self.y[rows], self.weights[rows], clusters, self.new
        )

    def with_indicators(self) -> tuple[Floats, Floats]:
        """`x` and `new`, with each unordered column as 0/1 columns: one for two levels, else one a level."""
        both, parts = np.vstack([self.x, self.new]), []
        for column, kind in zip(both.T, self.kinds, strict=True):
            levels = np.unique(column[: len(self.x)]) if kind == Kind.UNORDERED else None
            parts.append(column if levels is None else column[:, None] == levels[int(len(levels) == 2) :])
        table = np.column_stack(parts).astype(np.float64)
        return table[: len(self.x)], table[len(self.x) :]


def propensities(
    arrays: Arrays, split: Split, columns: Ints, learner: Learner, bandwidths: Floats | None
) -> Floats:
    """m̂ for the scored rows. `bandwidths`, if known, spare a kernel model its search."""
    problem, _ = Problem.of(arrays, split, columns, arrays.treated.astype(np.float64))
    if learner.model != "kernel" or not len(columns):
        return _predict(problem, learner)
    model = _local_model(problem, learner, linear=False)
    model = replace(model, prior_rows=1.0 if learner.auto else 0.0)
    if bandwidths is None:
        return model.with_common_constant(learner.seed).predict(problem.new)
    return replace(model, bandwidths=bandwidths).predict(problem.new)


def outcome_means(arrays: Arrays, split: Split, columns: Ints, learner: Learner, outcome: int) -> Floats:
    """ĝ₀ and ĝ₁, stacked, for the scored rows."""
    problem, treated = Problem.of(arrays, split, columns, arrays.y[outcome])
    if learner.model == "stack" and len(columns):
        return _pooled_stack(problem, treated, learner)
    return np.array([_predict(problem.take(arm), learner) for arm in (~treated, treated)])


def _pooled_stack(problem: Problem, treated: Bools, learner: Learner) -> Floats:
    """Learn what the arms share from all rows, and then what is left in each arm from its own."""
    kinds = np.append(problem.kinds, Kind.ORDERED)
    with_arms = replace(problem, x=np.column_stack([problem.x, treated]), kinds=kinds)
    pooled, held_out = _stack(with_arms, learner, arms=True)
    rest, means = replace(problem, y=problem.y - held_out), []
    for value, arm in enumerate((~treated, treated)):
        shared = pooled.predict(np.column_stack([problem.new, np.full(len(problem.new), value)]))
        own, _ = _stack(rest.take(arm), replace(learner, binary=False), smooth=False)
        means.append(shared + own.predict(problem.new))
    return np.clip(means, problem.y.min(), problem.y.max())


def _stack(
    problem: Problem, learner: Learner, smooth: bool = True, arms: bool = False
) -> tuple[Stack, Floats]:
    return fit_stack(
        problem.x,
        problem.kinds,
        problem.y,
        learner.seed,
        binary=learner.binary,
        weights=problem.weights,
        groups=problem.clusters,
        smooth=smooth,
        products=True,
        arms=arms,
    )


def _local_model(problem: Problem, learner: Learner, linear: bool) -> LocalModel:
    rows = problem.x, problem.kinds, problem.y, problem.weights
    return LocalModel.of(*rows, learner.kernel, ordered_kernel=learner.auto, linear=linear)


def _predict(problem: Problem, learner: Learner) -> Floats:
    if not problem.x.shape[1] or np.ptp(problem.y) == 0:
        return np.full(len(problem.new), np.average(problem.y, weights=problem.weights))
    if learner.model == "stack":
        return _stack(problem, learner)[0].predict(problem.new)
    if learner.model == "kernel":
        return (
            _local_model(problem, learner, linear=True).with_own_bandwidths(learner.seed).predict(problem.new)
        )
    x, new = problem.with_indicators()
    if learner.model == "mlp":
        return fit_network(x, problem.y, problem.weights, learner.binary, learner.seed).predict(new)
    # Importing scikit-learn takes a second, which the built-in models need not pay.
    from distcde.learners.scikit_learn import fit_and_predict

    return fit_and_predict(learner.model, x, problem.y, problem.weights, new, learner.seed)
