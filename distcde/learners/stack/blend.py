"""A convex mix of a ridge line, a kernel surface and boosted trees, weighted by held-out error."""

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
from distcde.learners.stack.finish import FROM_ROWS, ResidualTrees, fit_finish
from distcde.learners.stack.products import find_products
from distcde.learners.stack.ridge import RidgeTarget, fit_ridge, linear_index
from distcde.learners.stack.surface import PILOT_CURVATURE, Surface, fit_surface
from distcde.learners.stack.trees import Forest, fit_forest
from distcde.learners.stored_arrays import damaged, read

MAX_SURFACE_COLUMNS = 120

_CELLS = 8_000_000  # in one member's feature matrix; rows beyond that are only predicted
_TREE_ROWS = 200_000
_BLOCK = 2048
_USUAL = StackPlan()
_FEWEST_ROWS = 20  # for anything more than a line
_LINE_PENALTIES = 3.0 ** np.arange(-4, 11)


@dataclass(frozen=True)
class Stack(Model):
    """A fitted mean or probability. Predictions stay within the range of the training response."""

    coding: Coding
    binary: bool
    response: Floats  # centre, scale, least, greatest
    shares: Floats  # of the line, the surface and each forest; a member with none is not kept
    line: Floats
    surface: Surface | None
    forests: Mapping[int, Forest]  # by their place in `shares`
    finish: ResidualTrees | None = None  # added to the index of the mix

    def predict(self, x: Floats) -> Floats:
        x = compilable(x)
        if x.ndim != 2 or x.shape[1] != len(self.coding.kinds):
            raise ValueError(f"Expected {len(self.coding.kinds)} columns, got an array of shape {x.shape}.")
        return _in_blocks(self._predict, x)

    def to_arrays(self) -> Arrays:
        arrays = self.coding.to_arrays()
        arrays.update(binary=np.array([int(self.binary)]), response=self.response)
        arrays.update(shares=self.shares, line=self.line)
        if self.surface is not None:
            arrays.update(self.surface.to_arrays())
        for place, forest in self.forests.items():
            arrays.update(forest.to_arrays(f"forest{place}"))
        return arrays | (self.finish.to_arrays() if self.finish else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Stack":
        coding = Coding.from_arrays(arrays)
        shares = read(arrays, "shares", (None,), within=(0, 1))
        if len(shares) < 2 or abs(shares.sum() - 1) > 1e-6:
            raise damaged("shares", "does not sum to one")
        places = [place for place in range(2, len(shares)) if shares[place]]
        return cls(
            coding,
            bool(read(arrays, "binary", (1,))[0]),
            read(arrays, "response", (4,)),
            shares,
            read(arrays, "line", (1 + coding.line_count,)),
            Surface.from_arrays(arrays, coding) if shares[1] else None,
            {place: Forest.from_arrays(arrays, f"forest{place}", len(coding.kinds)) for place in places},
            ResidualTrees.from_arrays(arrays, len(coding.kinds)) if "finish_start" in arrays else None,
        )

    def _predict(self, x: Floats) -> Floats:
        indices = np.zeros((len(x), len(self.shares)))
        indices[:, 0] = linear_index(self.coding.lines(x), self.line)
        if self.surface is not None:
            indices[:, 1] = self.surface.index(self.coding, x)
        if self.forests:
            bins = self.coding.bins(x)
            for place, forest in self.forests.items():
                indices[:, place] = forest.index(bins)
        mixed = _to_response(indices, self.binary, self.response) @ self.shares
        if self.finish is None:
            return mixed
        index = _to_index(mixed, self.binary, self.response) + self.finish.index(self.coding, x)
        return _to_response(index, self.binary, self.response)


def fit_stack(
    x: Floats,
    kinds: Ints,
    y: Floats,
    seed: int,
    plan: StackPlan = _USUAL,
    *,
    binary: bool = False,
    weights: Floats | None = None,
    groups: Ints | None = None,
) -> tuple[Stack, Floats]:
    """Learn the mean of `y` given `x`.

    Parameters
    ----------
    x : array of shape (n, d)
        Coded as `Kind` describes; d may be 0.
    kinds : array of shape (d,)
    y : array of shape (n,)
    seed : int
    plan : StackPlan
        Past `MAX_SURFACE_COLUMNS` there is no surface, whatever it says.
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
    x, y = compilable(x)[order], compilable(y)[order]
    weights = np.ones(n) if weights is None else weights[order] / np.mean(weights)
    groups = None if groups is None else groups[order]
    varies = bool(np.ptp(y) > 0)
    binary = binary and varies
    centre, scale = (0.0, 1.0) if binary else (y.mean(), y.std() if varies else 1.0)
    response = np.array([centre, scale, y.min(), y.max()])
    folds, grouped = _folds(n, groups, plan.effort.folds(n), rng)
    target = RidgeTarget((y - centre) / scale, weights, binary, folds if grouped else None)
    coding = replace(Coding.learn(x[:_TREE_ROWS], np.asarray(kinds), plan.effort.bins(n)), arms=plan.arms)

    def completed(held_out: Floats, index: Callable[[Floats], Floats]) -> Floats:
        return np.r_[held_out, _in_blocks(index, x[len(held_out) :])]

    rows = slice(_CELLS // max(len(coding.owners), len(_LINE_PENALTIES) * 2))
    penalties = _LINE_PENALTIES[plan.least_penalty <= _LINE_PENALTIES]
    line = fit_ridge(coding.lines(x[rows]), target.take(rows), penalties)
    flexible = d > 0 and varies and n >= _FEWEST_ROWS
    if plan.products and flexible:
        working = target.take(rows).linearised(line.held_out, PILOT_CURVATURE)
        coding = replace(coding, products=find_products(coding.points(x[rows]), *working, log_odds=binary))
        if len(coding.products):
            line = fit_ridge(coding.lines(x[rows]), target.take(rows), penalties)
    indices = [completed(line.held_out, lambda new: linear_index(coding.lines(new), line.coefficients))]
    surface, forests = None, dict[int, Forest]()
    smooth = plan.surface and flexible and d <= MAX_SURFACE_COLUMNS
    if smooth:
        effort = plan.effort.surface(n)
        rows = slice(_CELLS // (effort.centres + coding.block_width))
        surface, held_out = fit_surface(coding, x[rows], target.take(rows), indices[0][rows], effort)
        indices.append(completed(held_out, partial(surface.index, coding)))
    if flexible:
        bins, rows = coding.bins(x), slice(_TREE_ROWS)
        for growth in plan.effort.forests(n):
            forest, held_out = fit_forest(coding, bins[rows], target.take(rows), folds[rows], growth, rng)
            forests[2 + len(forests)] = forest
            indices.append(np.r_[held_out, forest.index(bins[_TREE_ROWS:])])

    members = _to_response(np.column_stack(indices), binary, response)
    shares = convex_shares((members - y[:, None]) / scale, weights)
    mixed: Floats = members @ shares
    finish, out_of_fold = None, np.empty(n)
    if plan.finish and flexible and n > FROM_ROWS:
        halves, _ = _folds(n, groups, 2, rng)
        finish, index = fit_finish(coding, x, target, halves, _to_index(mixed, binary, response), rng)
        mixed = _to_response(index, binary, response)
    out_of_fold[order] = mixed
    shares = shares if smooth else np.insert(shares, 1, 0.0)
    forests = {place: forest for place, forest in forests.items() if shares[place]}
    stack = Stack(
        coding, binary, response, shares, line.coefficients, surface if shares[1] else None, forests, finish
    )
    return stack, out_of_fold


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
    return logit(np.clip(values, 1e-9, 1 - 1e-9)) if binary else (values - response[0]) / response[1]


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
