"""Ridge regression on many standardised features, with each fold predicted from the others.

Vectors are rows: `values` is (targets, n). Weights have mean one.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from distcde.kernels.kinds import Floats, Ints

_LEAST_PENALTY = 2.0


def light_penalty(features: int, rows: float) -> tuple[float, float]:
    """The least penalty that leaves uncorrelated features a third of the rows' degrees of freedom.

    Also gives the share of a signal spread over all of them that the fit then holds. Correlated features
    use fewer degrees of freedom, and the fit holds more.
    """
    freedom = rows / 3
    return max((rows - freedom) * (features / freedom - 1), _LEAST_PENALTY), min(freedom / features, 1.0)


def fold_moments(features: Floats, values: Floats, folds: Ints, count: int) -> Floats:
    """Xᵀv within each fold, as (features, folds, targets)."""
    return np.stack(
        [features[:, folds == fold] @ values[:, folds == fold].T for fold in range(count)], axis=1
    )


def fold_predictions(features: Floats, slopes: Floats, folds: Ints) -> Floats:
    """Each row's prediction from the `slopes` (features, folds, targets) of its fold."""
    predicted = np.zeros((slopes.shape[2], len(folds)))
    for fold in range(slopes.shape[1]):
        predicted[:, folds == fold] = slopes[:, fold].T @ features[:, folds == fold]
    return predicted


def fold_slopes(
    moments: Floats, some: Floats, folds: Ints, weights: Floats, scale: float, penalty: float
) -> Floats:
    """Slopes without each fold, from all rows' `fold_moments`.

    XᵀX comes from `some` rows, with their `folds` and `weights`, each of which stands for `scale` rows.
    """

    def gram(fold: int) -> Floats:
        part = some[:, folds == fold] * np.sqrt(scale * weights[folds == fold])
        return part @ part.T

    count = moments.shape[1]
    whole = sum(map(gram, range(count))) + penalty * np.eye(len(some))
    # A feature too rare for these rows must not look as if it did not vary.
    whole[np.diag_indices(len(some))] += 20 * (scale - 1)
    total = moments.sum(axis=1)
    return np.stack(
        [cho_solve(cho_factor(whole - gram(fold)), total - moments[:, fold]) for fold in range(count)], axis=1
    )


def iterate(
    times_gram: Callable[[Floats], Floats],
    values: Floats,
    folds: Ints,
    weights: Floats,
    penalty: float,
    steps: int,
    tolerance: float,
) -> Floats:
    """Held-out predictions by conjugate gradients. One product with XXᵀ a step serves every fold."""
    inside = (folds == np.arange(folds.max() + 1)[:, None])[:, None, :]
    root = np.sqrt(weights) * ~inside
    left = values * root
    direction, predicted, size = left.copy(), np.zeros(left.shape), np.sum(left**2, axis=2, keepdims=True)
    negligible, enough = 1e-20 * size + 1e-300, tolerance**2 * size
    for _ in range(steps):
        image = times_gram((direction * root).reshape(-1, len(folds))).reshape(left.shape)
        pushed = image * root + penalty * direction
        length = (size > negligible) * size / (np.sum(direction * pushed, axis=2, keepdims=True) + 1e-300)
        predicted += length * image
        left -= length * pushed
        size, before = np.sum(left**2, axis=2, keepdims=True), size
        if np.all(size <= enough):
            break
        direction = left + size / np.maximum(before, negligible) * direction
    return np.sum(predicted * inside, axis=0)


def leading_axes(times: Callable[[Floats], Floats], size: int, steps: int, least: float, seed: int) -> Floats:
    """The leading eigenvectors of a symmetric operator whose eigenvalues pass `least`, as rows."""
    image: Floats = np.random.default_rng(seed).normal(size=(min(12, size), size))
    for step in range(steps):
        basis = np.linalg.qr(image.T)[0].T
        image = times(basis)
        eigenvalues, turn = np.linalg.eigh(basis @ image.T)
        if step and eigenvalues[-1] < least / 2:
            break
    vectors = turn.T[eigenvalues > least][::-1] @ image
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
