"""A classifier that pools the logits of two multinomial regressions, a kernel ridge and boosted trees."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from distcde.kernels.jit import compilable
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import WORKING_VALUES
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.learners.classes.class_folds import class_folds
from distcde.learners.classes.class_forest import ClassForest, fit_class_forest
from distcde.learners.classes.kernel_ridge import CENTRES, KernelRidge, fit_kernel_ridge
from distcde.learners.classes.multinomial import fit_multinomial
from distcde.learners.classes.target import ClassTarget, softmax
from distcde.learners.stack.features import Coding
from distcde.learners.stored_arrays import nested, read, under

# Rows predicted at a time, so that their feature matrices stay small.
_BLOCK = 2048
# Past this many probabilities, time matters more and noise less: there are three folds, and not five.
_MANY_VALUES = 50_000
_BINS = 64
# A member's feature matrix holds this many values at most. Rows beyond it are only predicted.
_CELLS = 2 * WORKING_VALUES
# The additive model is left out if it has more terms, or ten times as many slopes: it would take minutes.
_MOST_TERMS = 2000


@dataclass(frozen=True)
class ClassPool:
    """P̂(y | x) = softmax(start + contrasts · scores(x)), where the scores are the sum of the members'.

    Each member is stored times its coefficient in the pool, and one whose coefficient is zero is not kept.
    """

    coding: Coding
    start: Floats  # [classes]
    contrasts: Floats  # [classes, scores]
    slopes: Floats  # [scores, 1 + terms]: both regressions, on `Coding.points` and then `cosine_terms`
    direct: Floats  # [scores, columns]: for columns that are already a class's score
    kernel: KernelRidge | None
    forest: ClassForest | None

    def predict(self, x: Floats) -> Floats:
        """(rows, classes)."""
        scores = _in_blocks(self._scores, compilable(x), len(self.slopes))
        return softmax(self.start[:, None] + self.contrasts @ scores).T

    def _scores(self, x: Floats) -> Floats:
        scores = _linear(self.slopes, _additive_terms(self.coding, x)) + self.direct @ x.T
        if self.kernel:
            scores += self.kernel.scores(self.coding.points(x))
        if self.forest:
            scores += self.forest.scores(self.coding.bins(x))
        return scores

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {name: getattr(self, name) for name in ("start", "contrasts", "slopes", "direct")}
        for name in ("coding", "kernel", "forest"):
            if member := getattr(self, name):
                arrays |= nested(name, member.to_arrays())
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "ClassPool":
        coding = Coding.from_arrays(under("coding", arrays))
        contrasts = read(arrays, "contrasts", (None, None))
        (classes, scores), columns, width = contrasts.shape, len(coding.kinds), len(coding.source_columns)
        kernel, forest = under("kernel", arrays), under("forest", arrays)
        return cls(
            coding,
            read(arrays, "start", (classes,)),
            contrasts,
            read(arrays, "slopes", (scores, 1 + width + coding.cosine_width)),
            read(arrays, "direct", (scores, columns)),
            KernelRidge.from_arrays(kernel, width, scores) if kernel else None,
            ClassForest.from_arrays(forest, columns, scores) if forest else None,
        )


def fit_class_pool(
    x: Floats,
    kinds: Ints,
    y: Ints,
    seed: int,
    *,
    ordered: bool = False,
    design: RowDesign = INDEPENDENT,
    scored: Mapping[int, int] | None = None,
) -> tuple[ClassPool, Floats]:
    """Learn the probabilities of the classes `y` given `x`.

    With sₖ₋ᵢ the scores of member k from a fit without row i's fold, the pool's coefficients aₖ ≥ 0 minimise
    the log loss of softmax(a₀·log shares + Σₖ aₖ sₖ₋ᵢ(xᵢ)). Their sum is free, so they calibrate it.

    Parameters
    ----------
    x : array of shape (n, d)
        Coded as `Kind` describes, with d at least 1.
    kinds : array of shape (d,)
    y : array of shape (n,)
        From 0 up, without gaps.
    seed : int
    ordered : bool
        Neighbouring classes are expected to be alike.
    design : RowDesign
        Case weights, and units that are held out whole.
    scored : mapping, optional
        For three or more unordered classes: the column that holds a class's score, as learnt elsewhere
        without the row. These make one more member.

    Returns
    -------
    ClassPool
    array of shape (n, classes)
        Each row's probabilities from members fitted without it.
    """
    rng = np.random.default_rng(seed)
    n, d = x.shape
    order = rng.permutation(n)  # so that the first rows are a random sample, however many are taken
    x, y, design = compilable(x)[order], y[order], design.take(order)
    weights = design.case_weights(n)
    log_shares = np.log(np.bincount(y, weights) / n)
    folds = class_folds(y, design, 3 if n * len(log_shares) > _MANY_VALUES else 5, rng)
    target = ClassTarget(y, log_shares, ordered, weights, folds)
    count = len(target.variances)
    coding = Coding.learn(x, np.asarray(kinds), _BINS)
    width = len(coding.source_columns)
    terms = width + coding.cosine_width

    held_out: dict[str, Any] = {}
    forest, held_out["forest"], gains = fit_class_forest(coding, coding.bins(x), target, rng)
    kernel, held_out["kernel"] = _kernel_member(coding, x, target, gains)
    slopes = {}
    slopes["linear"], held_out["linear"] = _regression_member(coding.points, width, x, target)
    if width < terms <= _MOST_TERMS and terms * count <= 10 * _MOST_TERMS:
        additive = partial(_additive_terms, coding)
        slopes["additive"], held_out["additive"] = _regression_member(additive, terms, x, target)
    direct = np.zeros((count, d))
    if scored:
        direct[list(scored), list(scored.values())] = 1
        held_out["direct"] = direct @ x.T

    start, coefficients, probabilities = _pooled(list(held_out.values()), target)
    share = dict(zip(held_out, coefficients.tolist(), strict=True))
    summed = np.zeros((count, 1 + terms))
    for name, own in slopes.items():
        summed[:, : own.shape[1]] += share[name] * own
    pool = ClassPool(
        coding,
        start,
        target.contrasts.astype(np.float64),
        summed,
        share.get("direct", 0) * direct,
        replace(kernel, coefficients=share["kernel"] * kernel.coefficients) if share["kernel"] else None,
        replace(forest, leaves=share["forest"] * forest.leaves) if share["forest"] else None,
    )
    return pool, probabilities.T[np.argsort(order)]


def _additive_terms(coding: Coding, x: Floats) -> Floats:
    return np.hstack([coding.points(x), coding.cosine_terms(x)])


def _linear(slopes: Floats, terms: Floats) -> Floats:
    return slopes[:, :1] + slopes[:, 1:] @ terms.T


def _in_blocks(scores: Callable[[Floats], Floats], x: Floats, count: int) -> Floats:
    parts = [scores(x[first : first + _BLOCK]) for first in range(0, len(x), _BLOCK)]
    return np.hstack([np.empty((count, 0)), *parts])


def _regression_member(
    terms: Callable[[Floats], Floats], width: int, x: Floats, target: ClassTarget
) -> tuple[Floats, Floats]:
    rows = target.first_rows(_CELLS // width)
    slopes, held_out = fit_multinomial(terms(x[rows]), target.take(rows))
    return slopes, _on_all_rows(held_out, rows, lambda new: _linear(slopes, terms(new)), x)


def _kernel_member(
    coding: Coding, x: Floats, target: ClassTarget, gains: Floats
) -> tuple[KernelRidge, Floats]:
    """Distances count the columns by what the trees gained from them, so that noise does not blur them."""
    rows = target.first_rows(_CELLS // (CENTRES + len(coding.source_columns)))
    relevance = np.where(gains.any(axis=1, keepdims=True), gains, 1)[:, coding.source_columns]
    kernel, held_out = fit_kernel_ridge(coding.points(x[rows]), target.take(rows), relevance)
    return kernel, _on_all_rows(held_out, rows, lambda new: kernel.scores(coding.points(new)), x)


def _on_all_rows(held_out: Any, rows: Ints, scores: Callable[[Floats], Floats], x: Floats) -> Floats:
    """The `held_out` scores of the `rows` that were fitted, and plain `scores` for the rest."""
    combined = np.empty((len(held_out), len(x)))
    rest = np.delete(np.arange(len(x)), rows)
    combined[:, rows], combined[:, rest] = held_out, _in_blocks(scores, x[rest], len(held_out))
    return combined


def _pooled(members: list[Floats], target: ClassTarget) -> tuple[Floats, Floats, Floats]:
    """The pool's constant logits, the members' coefficients, and its held-out probabilities."""
    n = len(target.y)
    constant = np.broadcast_to(target.log_shares[:, None], (target.count, n))
    logits = np.array([constant, *(target.contrasts @ each for each in members)])
    # The search is quick only if the members are of one size.
    sizes = np.maximum(np.sqrt([each.var(axis=0).mean() for each in logits]), 1e-3)
    logits /= sizes[:, None, None]
    # As if one more row had fallen at random, so that classes which the sample separates are not certain.
    observed = np.tile(np.exp(target.log_shares)[:, None] / n, n)
    observed[target.y, np.arange(n)] += 1 - 1 / n

    def probabilities(coefficients: Floats) -> Floats:
        return softmax(constant + np.tensordot(coefficients, logits, 1))

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        fitted = probabilities(coefficients)
        value = -np.sum(observed * np.log(fitted), axis=0) @ target.weights
        return value / n, np.tensordot(logits, (fitted - observed) * target.weights) / n

    bounds = [(None, None)] + [(0, None)] * len(members)
    options = {"ftol": 1e-7}
    found = minimize(
        loss, np.zeros(len(logits)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    return (1 + found[0] / sizes[0]) * target.log_shares, (found / sizes)[1:], probabilities(found)
