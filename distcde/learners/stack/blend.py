"""Stacking: a convex mix of ridge regression, a Nyström Gaussian process and boosted trees."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit, logit

from distcde.kernels.jit import compilable
from distcde.kernels.kinds import Floats, Ints
from distcde.learners.interface import Arrays, Model
from distcde.learners.stack.effort import StackPlan
from distcde.learners.stack.features import Coding
from distcde.learners.stack.gaussian_process import (
    PILOT_CURVATURE,
    GaussianProcess,
    ProcessEffort,
    fit_gaussian_process,
)
from distcde.learners.stack.products import find_products
from distcde.learners.stack.residual_trees import FROM_ROWS, ResidualTrees, fit_residual_trees
from distcde.learners.stack.ridge import RidgeTarget, fit_ridge, linear_index
from distcde.learners.stack.trees import Forest, fit_forest
from distcde.learners.stored_arrays import damaged, read

# The Gaussian process tunes a length scale for each column, and past this many it is left out.
MAX_PROCESS_COLUMNS = 120

# The size of one member's feature matrix. Rows beyond it are only predicted.
_CELLS = 8_000_000
# Bounds the time that the trees take. Rows beyond it are only predicted.
_TREE_ROWS = 200_000
# Rows predicted at a time, so that their feature matrices stay small.
_BLOCK = 2048
# Fewer rows than this support only the ridge.
_FEWEST_ROWS = 20
_RIDGE_PENALTIES = 3.0 ** np.arange(-4, 11)
_DEFAULT_PLAN = StackPlan()


@dataclass(frozen=True)
class Stack(Model):
    """A fitted mean or probability, μ̂(x) = Σₖ shareₖ · g(indexₖ(x)), over the members k.

    For a probability g is the logistic function. For a mean it undoes the response's standardisation, and
    clips to the range of the training response. Any `residual_trees` are added to g⁻¹(μ̂).
    """

    coding: Coding
    binary: bool
    response: Floats  # centre, scale, least, greatest
    shares: Floats  # of the ridge, the Gaussian process and each forest; a member with none is not kept
    ridge: Floats  # the intercept, and the slopes of the linear terms
    gaussian_process: GaussianProcess | None
    forests: Mapping[int, Forest]  # by their place in `shares`
    residual_trees: ResidualTrees | None = None

    def predict(self, x: Floats) -> Floats:
        x = compilable(x)
        if x.ndim != 2 or x.shape[1] != len(self.coding.kinds):
            raise ValueError(f"Expected {len(self.coding.kinds)} columns, got an array of shape {x.shape}.")
        return _in_blocks(self._predict, x)

    def to_arrays(self) -> Arrays:
        """Saved files call the ridge "line", the Gaussian process "surface", the residual trees "finish"."""
        arrays = self.coding.to_arrays()
        arrays.update(binary=np.array([int(self.binary)]), response=self.response)
        arrays.update(shares=self.shares, line=self.ridge)
        if self.gaussian_process is not None:
            arrays.update(self.gaussian_process.to_arrays())
        for place, forest in self.forests.items():
            arrays.update(forest.to_arrays(f"forest{place}"))
        if self.residual_trees is not None:
            arrays.update(self.residual_trees.to_arrays())
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Stack":
        coding = Coding.from_arrays(arrays)
        shares = read(arrays, "shares", (None,), within=(0, 1))
        if len(shares) < 2 or abs(shares.sum() - 1) > 1e-6:
            raise damaged("shares", "does not sum to one")
        columns = len(coding.kinds)
        places = [place for place in range(2, len(shares)) if shares[place]]
        return cls(
            coding=coding,
            binary=bool(read(arrays, "binary", (1,))[0]),
            response=read(arrays, "response", (4,)),
            shares=shares,
            ridge=read(arrays, "line", (1 + coding.linear_width,)),
            gaussian_process=GaussianProcess.from_arrays(arrays, coding) if shares[1] else None,
            forests={place: Forest.from_arrays(arrays, f"forest{place}", columns) for place in places},
            residual_trees=ResidualTrees.from_arrays(arrays, columns) if "finish_start" in arrays else None,
        )

    def _predict(self, x: Floats) -> Floats:
        indices = np.zeros((len(x), len(self.shares)))
        indices[:, 0] = linear_index(self.coding.linear_terms(x), self.ridge)
        if self.gaussian_process is not None:
            indices[:, 1] = self.gaussian_process.index(self.coding, x)
        if self.forests:
            bins = self.coding.bins(x)
            for place, forest in self.forests.items():
                indices[:, place] = forest.index(bins)
        mixed = _to_response(indices, self.binary, self.response) @ self.shares
        if self.residual_trees is None:
            return mixed
        index = _to_index(mixed, self.binary, self.response) + self.residual_trees.index(self.coding, x)
        return _to_response(index, self.binary, self.response)


def fit_stack(
    x: Floats,
    kinds: Ints,
    y: Floats,
    seed: int,
    plan: StackPlan = _DEFAULT_PLAN,
    *,
    binary: bool = False,
    weights: Floats | None = None,
    groups: Ints | None = None,
) -> tuple[Stack, Floats]:
    """Learn the mean of `y` given `x` by stacking.

    With μ̂ₖ₋ᵢ the prediction of member k from a fit without row i, the shares minimise
    Σᵢ wᵢ (yᵢ − Σₖ shareₖ μ̂ₖ₋ᵢ(xᵢ))² among those that are non-negative and sum to one.

    Parameters
    ----------
    x : array of shape (n, d)
        Coded as `Kind` describes; d may be 0.
    kinds : array of shape (d,)
    y : array of shape (n,)
    seed : int
    plan : StackPlan
        Past `MAX_PROCESS_COLUMNS` there is no Gaussian process, whatever it says.
    binary : bool
        `y` is 0 or 1, and the members work on the log odds.
    weights : array of shape (n,), optional
        Positive case weights.
    groups : array of shape (n,), optional
        Clusters of dependent rows, which are then held out together.

    Returns
    -------
    Stack
    array of shape (n,)
        Each row's prediction from members fitted without it. Only a handful of numbers (length scales,
        penalties, products, rounds and shares) are chosen with all rows in view.
    """
    rng = np.random.default_rng(seed)
    n, d = x.shape
    order = rng.permutation(n)  # so that the first rows are a random sample, however many are taken
    x = compilable(x)[order]
    y = compilable(y)[order]
    weights = np.ones(n) if weights is None else weights[order] / np.mean(weights)
    groups = None if groups is None else groups[order]
    varies = bool(np.ptp(y) > 0)
    binary = binary and varies
    centre = 0.0 if binary else y.mean()
    scale = y.std() if varies and not binary else 1.0
    response = np.array([centre, scale, y.min(), y.max()])
    folds, grouped = _folds(n, groups, plan.effort.folds(n), rng)
    target = RidgeTarget((y - centre) / scale, weights, binary, folds if grouped else None)
    coding = replace(Coding.learn(x[:_TREE_ROWS], np.asarray(kinds), plan.effort.bins(n)), arms=plan.arms)

    flexible = d > 0 and varies and n >= _FEWEST_ROWS

    # The members' held-out indices, by their place in the shares.
    indices: dict[int, Floats] = {}
    coding, ridge, indices[0] = _ridge_member(coding, x, target, plan, plan.products and flexible)
    process = None
    if plan.gaussian_process and flexible and d <= MAX_PROCESS_COLUMNS:
        process, indices[1] = _process_member(coding, x, target, indices[0], plan.effort.gaussian_process(n))
    forests: dict[int, Forest] = {}
    if flexible:
        bins = coding.bins(x)
        rows = slice(_TREE_ROWS)
        for place, effort in enumerate(plan.effort.forests(n), start=2):
            forests[place], held_out = fit_forest(
                coding, bins[rows], target.take(rows), folds[rows], effort, rng
            )
            indices[place] = np.r_[held_out, forests[place].index(bins[_TREE_ROWS:])]

    members = _to_response(np.column_stack(list(indices.values())), binary, response)
    shares = convex_shares((members - y[:, None]) / scale, weights)
    mixed: Floats = members @ shares
    if process is None:
        shares = np.insert(shares, 1, 0.0)

    residual_trees = None
    if plan.residual_trees and flexible and n > FROM_ROWS:
        halves, _ = _folds(n, groups, 2, rng)
        offset = _to_index(mixed, binary, response)
        residual_trees, index = fit_residual_trees(coding, x, target, halves, offset, rng)
        mixed = _to_response(index, binary, response)

    stack = Stack(
        coding=coding,
        binary=binary,
        response=response,
        shares=shares,
        ridge=ridge,
        gaussian_process=process if shares[1] else None,
        forests={place: forest for place, forest in forests.items() if shares[place]},
        residual_trees=residual_trees,
    )
    out_of_fold = np.empty(n)
    out_of_fold[order] = mixed
    return stack, out_of_fold


def _ridge_member(
    coding: Coding, x: Floats, target: RidgeTarget, plan: StackPlan, with_products: bool
) -> tuple[Coding, Floats, Floats]:
    """The coding with any products that were found, the coefficients, and each row's held-out index."""
    rows = slice(_CELLS // max(len(coding.source_columns), len(_RIDGE_PENALTIES) * 2))
    target = target.take(rows)
    penalties = _RIDGE_PENALTIES[plan.least_penalty <= _RIDGE_PENALTIES]
    ridge = fit_ridge(coding.linear_terms(x[rows]), target, penalties)
    if with_products:
        working_y, working_weights = target.linearised(ridge.held_out, PILOT_CURVATURE)
        products = find_products(coding.points(x[rows]), working_y, working_weights, log_odds=target.binary)
        coding = replace(coding, products=products)
        if len(products):
            ridge = fit_ridge(coding.linear_terms(x[rows]), target, penalties)
    unseen = _in_blocks(
        lambda new: linear_index(coding.linear_terms(new), ridge.coefficients), x[rows.stop :]
    )
    return coding, ridge.coefficients, np.r_[ridge.held_out, unseen]


def _process_member(
    coding: Coding, x: Floats, target: RidgeTarget, pilot: Floats, effort: ProcessEffort
) -> tuple[GaussianProcess, Floats]:
    """The Gaussian process, and each row's held-out index."""
    rows = slice(_CELLS // (effort.centres + coding.block_width))
    process, held_out = fit_gaussian_process(coding, x[rows], target.take(rows), pilot[rows], effort)
    unseen = _in_blocks(partial(process.index, coding), x[rows.stop :])
    return process, np.r_[held_out, unseen]


def convex_shares(errors: Floats, weights: Floats) -> Floats:
    """Non-negative shares that sum to one and minimise the weighted square of `errors @ shares`."""
    triangle = np.asarray(np.linalg.qr(errors * np.sqrt(weights / weights.sum())[:, None], mode="r"))
    # The loss is homogeneous in the shares, so a soft constraint on their sum alters only their scale.
    system = np.vstack([triangle / max(np.abs(triangle).max(), 1e-300), np.ones(errors.shape[1])])
    shares = nnls(system, np.r_[np.zeros(len(triangle)), 1.0])[0]
    return shares / shares.sum()


def _to_response(indices: Floats, binary: bool, response: Floats) -> Floats:
    centre, scale, least, greatest = response
    return expit(indices) if binary else np.clip(centre + scale * indices, least, greatest)


def _to_index(values: Floats, binary: bool, response: Floats) -> Floats:
    centre, scale, _, _ = response
    return logit(np.clip(values, 1e-9, 1 - 1e-9)) if binary else (values - centre) / scale


def _in_blocks(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    parts = [function(x[first : first + _BLOCK]) for first in range(0, len(x), _BLOCK)]
    return np.concatenate([np.empty(0), *parts])


def _folds(n: int, groups: Ints | None, count: int, rng: np.random.Generator) -> tuple[Ints, bool]:
    """Folds of the shuffled rows, and whether they follow groups."""
    if groups is not None:
        labels, codes = np.unique(groups, return_inverse=True)
        if 1 < len(labels) < n:
            return rng.permutation(len(labels))[codes] % count, True
    return np.arange(n) % count, False
