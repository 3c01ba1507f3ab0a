"""Stacking: a convex mix of a ridge with splines, a Gaussian process, boosted trees and a single index."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit, logit

from distcde.kernels.jit import compilable
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import LEAST_DRAWS
from distcde.learners.interface import Arrays, Model
from distcde.learners.stack.effort import StackPlan
from distcde.learners.stack.features import Coding
from distcde.learners.stack.gaussian_process import (
    PILOT_CURVATURE,
    GaussianProcess,
    ProcessEffort,
    fit_gaussian_process,
)
from distcde.learners.stack.lack_of_fit import probe_gain
from distcde.learners.stack.residual_trees import FROM_ROWS, ResidualTrees, fit_residual_trees
from distcde.learners.stack.ridge import Ridge, RidgeTarget, fit_ridge, linear_index
from distcde.learners.stack.single_index import SingleIndex, fit_single_index
from distcde.learners.stack.spline_search import find_terms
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
# Times its own size, this makes a term of the spline nearly free under any penalty that the lines may need.
_TERM_UNIT = 30.0
_DEFAULT_PLAN = StackPlan()


@dataclass(frozen=True)
class Stack(Model):
    """A fitted mean or probability, μ̂(x) = Σₖ shareₖ · g(indexₖ(x)), over the members k.

    For a probability g is the logistic function. For a mean it undoes the response's standardisation, and
    clips to the range of the training response. Any `residual_trees` are added to g⁻¹(μ̂). A probability
    with splines stays within the range of its held-out values.
    """

    coding: Coding
    binary: bool
    response: Floats  # centre, scale, least, greatest
    shares: Floats  # of the ridge, the Gaussian process, each forest, and any single index
    ridge: Floats  # the intercept, and the slopes of the linear terms
    gaussian_process: GaussianProcess | None
    forests: Mapping[int, Forest]  # by their place in `shares`
    residual_trees: ResidualTrees | None = None
    single_index: SingleIndex | None = None

    def predict(self, x: Floats) -> Floats:
        x = compilable(x)
        if x.ndim != 2 or x.shape[1] != len(self.coding.kinds):
            raise ValueError(f"Expected {len(self.coding.kinds)} columns, got an array of shape {x.shape}.")
        predicted = _in_blocks(self._predict, x)
        return predicted.clip(*self.response[2:]) if self.binary else predicted

    def to_arrays(self) -> Arrays:
        """Saved files call the ridge "line", the Gaussian process "surface", the residual trees "finish"."""
        arrays = self.coding.to_arrays()
        arrays.update(binary=np.array([int(self.binary)]), response=self.response)
        arrays.update(shares=self.shares, line=self.ridge)
        for member in (self.gaussian_process, self.residual_trees, self.single_index):
            arrays.update({} if member is None else member.to_arrays())
        for place, forest in self.forests.items():
            arrays.update(forest.to_arrays(f"forest{place}"))
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Stack":
        coding = Coding.from_arrays(arrays)
        shares = read(arrays, "shares", (None,), within=(0, 1))
        if len(shares) < 2 or abs(shares.sum() - 1) > 1e-6:
            raise damaged("shares", "does not sum to one")
        columns = len(coding.kinds)
        indexed = "single_index_reach" in arrays
        places = [place for place in range(2, len(shares) - indexed) if shares[place]]
        return cls(
            coding=coding,
            binary=bool(read(arrays, "binary", (1,))[0]),
            response=read(arrays, "response", (4,)),
            shares=shares,
            ridge=read(arrays, "line", (1 + coding.linear_width,)),
            gaussian_process=GaussianProcess.from_arrays(arrays, coding) if shares[1] else None,
            forests={place: Forest.from_arrays(arrays, f"forest{place}", columns) for place in places},
            residual_trees=ResidualTrees.from_arrays(arrays, columns) if "finish_start" in arrays else None,
            single_index=SingleIndex.from_arrays(arrays, len(coding.source_columns)) if indexed else None,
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
        members = _to_response(indices, self.binary, self.response)
        if self.single_index is not None:
            index = self.single_index.index(self.coding.lines(x))
            members[:, -1] = _to_response(index, False, self.response, self.single_index.reach)
        mixed = members @ self.shares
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
        penalties, terms, rounds and shares) are chosen with all rows in view.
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
    penalties = _RIDGE_PENALTIES[plan.least_penalty <= _RIDGE_PENALTIES]
    seen, unseen = np.split(x, [_CELLS // max(len(coding.source_columns), len(penalties) * 2)])
    known = target.take(slice(len(seen)))
    ridge, bent = fit_ridge(coding.lines(seen), known, penalties), None
    sizes: Floats = np.empty(0)
    if plan.splines and flexible:
        if not binary and d <= MAX_PROCESS_COLUMNS:
            bent = fit_single_index(coding.lines(seen), known, ridge, penalties)
        coding, sizes, ridge = _with_splines(coding, seen, known, ridge, penalties, plan)
    later = _in_blocks(lambda new: linear_index(coding.linear_terms(new), ridge.coefficients), unseen)
    indices[0] = np.r_[ridge.held_out, later]
    least = plan.effort.least_gain(n) if plan.splines else None
    wanting = flexible and (least is None or probe_gain(coding, x, target, folds, indices[0], seed) > least)
    process = None
    if plan.gaussian_process and wanting and d <= MAX_PROCESS_COLUMNS:
        effort = plan.effort.gaussian_process(n)
        process, indices[1] = _process_member(coding, x, target, indices[0], sizes, effort)
    forests: dict[int, Forest] = {}
    if wanting:
        bins = coding.bins(x)
        rows = slice(_TREE_ROWS)
        for place, trees in enumerate(plan.effort.forests(n), start=2):
            forests[place], held_out = fit_forest(
                coding, bins[rows], target.take(rows), folds[rows], trees, rng
            )
            indices[place] = np.r_[held_out, forests[place].index(bins[_TREE_ROWS:])]

    members = _to_response(np.column_stack(list(indices.values())), binary, response)
    if bent:
        single_index = bent[0]
        later = _in_blocks(lambda new: single_index.index(coding.lines(new)), unseen)
        members = np.c_[members, _to_response(np.r_[bent[1], later], False, response, plan.reach)]
    shares = convex_shares((members - y[:, None]) / scale, weights)
    mixed: Floats = members @ shares
    if bent and not shares[-1]:
        bent, shares = None, shares[:-1]
    if process is None:
        shares = np.insert(shares, 1, 0.0)

    residual_trees = None
    if plan.residual_trees and flexible and n > FROM_ROWS:
        halves, _ = _folds(n, groups, 2, rng)
        offset = _to_index(mixed, binary, response)
        residual_trees, index = fit_residual_trees(coding, x, target, halves, offset, rng)
        mixed = _to_response(index, binary, response)

    if binary and len(coding.splines):
        # A term can throw an unusual row to a chance of 0 or 1, which several rows must therefore vouch for.
        rank = int(np.clip(n // 500, 1, LEAST_DRAWS))
        response[2:] = np.sort(mixed)[[rank - 1, -rank]]
        mixed = mixed.clip(*response[2:])

    stack = Stack(
        coding=coding,
        binary=binary,
        response=response,
        shares=shares,
        ridge=ridge.coefficients,
        gaussian_process=process if shares[1] else None,
        forests={place: forest for place, forest in forests.items() if shares[place]},
        residual_trees=residual_trees,
        single_index=replace(bent[0], reach=plan.reach) if bent else None,
    )
    out_of_fold = np.empty(n)
    out_of_fold[order] = mixed
    return stack, out_of_fold


def _with_splines(
    coding: Coding, x: Floats, target: RidgeTarget, linear: Ridge, penalties: Floats, plan: StackPlan
) -> tuple[Coding, Floats, Ridge]:
    """The coding with the terms that were found, their sizes, and the ridge with them."""
    working = target.linearised(linear.held_out, PILOT_CURVATURE)
    splines, sizes = find_terms(
        coding.points(x), *working, plan.effort.splines(len(x)), target.binary, plan.arms
    )
    if not len(splines):
        return coding, sizes, linear
    coding = replace(coding, splines=splines)
    # A term that has proved itself is hardly shrunk, however much the lines are.
    units = np.r_[np.ones(len(coding.source_columns)), _TERM_UNIT * sizes]
    ridge = fit_ridge(coding.linear_terms(x) * units, target, penalties)
    return coding, sizes, replace(ridge, coefficients=ridge.coefficients * np.r_[1, units])


def _process_member(
    coding: Coding, x: Floats, target: RidgeTarget, pilot: Floats, sizes: Floats, effort: ProcessEffort
) -> tuple[GaussianProcess, Floats]:
    """The Gaussian process, and each row's held-out index."""
    rows = slice(_CELLS // (effort.centres + coding.block_width))
    process, held_out = fit_gaussian_process(coding, x[rows], target.take(rows), pilot[rows], sizes, effort)
    unseen = _in_blocks(partial(process.index, coding), x[rows.stop :])
    return process, np.r_[held_out, unseen]


def convex_shares(errors: Floats, weights: Floats) -> Floats:
    """Non-negative shares that sum to one and minimise the weighted square of `errors @ shares`."""
    triangle = np.asarray(np.linalg.qr(errors * np.sqrt(weights / weights.sum())[:, None], mode="r"))
    # The loss is homogeneous in the shares, so a soft constraint on their sum alters only their scale.
    # A slight ridge settles between members that agree, on which some releases of SciPy's solver cycle.
    count = errors.shape[1]
    system = np.vstack([triangle / max(np.abs(triangle).max(), 1e-300), 1e-5 * np.eye(count), np.ones(count)])
    shares = nnls(system, np.r_[np.zeros(len(system) - 1), 1.0], maxiter=100 * count)[0]
    return shares / shares.sum()


def _to_response(indices: Floats, binary: bool, response: Floats, reach: float = 0.0) -> Floats:
    centre, scale, least, greatest = response
    margin = reach * (greatest - least)
    return expit(indices) if binary else np.clip(centre + scale * indices, least - margin, greatest + margin)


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
