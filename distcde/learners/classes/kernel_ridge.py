"""Kernel ridge regression of the classes' indicators, on a few centres.

Least squares serves all classes with one factorisation. The pool turns its fits into logits.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from distcde.kernels.kinds import Bools, Floats
from distcde.learners.classes.target import ClassTarget
from distcde.learners.stored_arrays import read

CENTRES = 400
_JITTER = 1e-6  # keeps the centres' kernel matrix positive definite
# The mean of the kernel's exponent between two rows: from nearly a quadratic fit to nearest neighbours.
_SHARPNESSES = (0.3, 1.2, 5.0)
_PENALTIES = 4.0 ** np.arange(-6, 5)


@dataclass(frozen=True)
class KernelRidge:
    """scores(x) = β₀ + Σₘ βₘ exp(−|scales·(x − centreₘ)|²)."""

    centres: Floats
    scales: Floats
    coefficients: Floats  # [1 + centres, scores]

    def scores(self, points: Floats) -> Floats:
        return (self.coefficients[0] + _kernel(points, self.centres, self.scales) @ self.coefficients[1:]).T

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], width: int, scores: int) -> "KernelRidge":
        centres = read(arrays, "centres", (None, width))
        coefficients = read(arrays, "coefficients", (1 + len(centres), scores))
        return cls(centres, read(arrays, "scales", (width,)), coefficients)


def fit_kernel_ridge(points: Floats, target: ClassTarget, relevance: Floats) -> tuple[KernelRidge, Floats]:
    """The fit to all rows, which come shuffled; and each row's held-out scores.

    `relevance` (folds, coordinates) weighs the squared distances, and was learnt without each fold.
    """
    indicators = target.contrasts[target.y] - np.exp(target.log_shares) @ target.contrasts

    def path(inside: Bools, own: Floats, sharpness: float, penalties: Floats) -> list[KernelRidge]:
        scales = np.sqrt(own * sharpness / (2 * own @ points.var(axis=0) + 1e-300))
        by_score = penalties[:, None] / target.variances
        return _path(points[inside], scales, indicators[inside], target.weights[inside], by_score)

    def without(fold: int, sharpness: float) -> tuple[Floats, Floats]:
        """The fold's scores and their summed squared error, at each penalty."""
        outside = target.folds == fold
        fits = path(~outside, relevance[fold], sharpness, _PENALTIES)
        similarity = _kernel(points[outside], fits[0].centres, fits[0].scales)
        scores = np.array([each.coefficients[0] + similarity @ each.coefficients[1:] for each in fits])
        return scores, (scores - indicators[outside]) ** 2 @ target.variances @ target.weights[outside]

    trials = {sharpness: without(0, sharpness) for sharpness in _SHARPNESSES}
    sharpness = min(trials, key=lambda each: trials[each][1].min())
    by_fold = [trials[sharpness], *(without(fold, sharpness) for fold in range(1, target.fold_count))]
    best = int(np.argmin(sum(errors for _, errors in by_fold)))
    held_out = np.empty(indicators.shape)
    for fold, (scores, _) in enumerate(by_fold):
        held_out[target.folds == fold] = scores[best]
    (model,) = path(np.full(len(points), True), relevance.sum(axis=0), sharpness, _PENALTIES[[best]])
    return model, held_out.T


def _path(points: Floats, scales: Floats, y: Floats, weights: Floats, penalties: Floats) -> list[KernelRidge]:
    """A fit for each row of `penalties` (fits, scores)."""
    distinct = np.unique(points[: 4 * CENTRES] * scales, axis=0, return_index=True)[1]
    centres = points[np.sort(distinct)[:CENTRES]]
    factor = np.linalg.cholesky(_kernel(centres, centres, scales) + _JITTER * np.eye(len(centres)))
    similarity = _kernel(points, centres, scales)
    means, mean = (weights @ each / weights.sum() for each in (similarity, y))
    root = np.sqrt(weights)[:, None]
    similarity -= means
    similarity *= root
    half = solve_triangular(factor, similarity.T @ similarity, lower=True)
    sizes, axes = np.linalg.eigh(solve_triangular(factor, half.T, lower=True))
    axes = solve_triangular(factor.T, axes)
    moments = axes.T @ (similarity.T @ (root * y))
    slopes = (axes @ (moments / (np.maximum(sizes, 0)[:, None] + each)) for each in penalties)
    return [KernelRidge(centres, scales, np.vstack([mean - means @ each, each])) for each in slopes]


def _kernel(points: Floats, centres: Floats, scales: Floats) -> Floats:
    points, centres = points * scales, centres * scales
    exponent = points @ (2 * centres.T)
    exponent -= np.sum(points**2, axis=1, keepdims=True)
    exponent -= np.sum(centres**2, axis=1)
    # The floor keeps denormal numbers, which are slow, out of the products that follow.
    return np.exp(np.clip(exponent, -60, 0, out=exponent), out=exponent)
