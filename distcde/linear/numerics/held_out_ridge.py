"""Ridge regression on many standardised features, with each fold predicted from the others.

Vectors are rows: X is (features, n), and `targets` is (targets, n).
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import ROUNDING

# Multiplies vectors by a symmetric matrix. It is a generator, so that it may ask workers for the product.
Operator = Callable[[Floats], Generator[Any, Any, Floats]]

# That of a prior in which each standardised slope has half the noise's variance. It keeps collinear
# features solvable, and hardly shrinks the others.
_LEAST_PENALTY = 2.0


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise Σ wᵢ(yᵢ − βᵀxᵢ)² + λ‖β‖² for each target, without each fold in turn.

    Attributes
    ----------
    folds, weights : numbered from 0; with mean one
    penalties : ascending. Of several, the one with the least held-out squared error is used
    steps, tolerance : iterations end after so many steps, or at this relative residual
    forecasts : the model is for new rows, so every fit has an intercept, and a last one uses all rows
    """

    targets: Floats
    folds: Ints
    weights: Floats
    penalties: Floats
    steps: int
    tolerance: float
    forecasts: bool = False

    def fold_weights(self) -> Floats:
        """The case weights of each fit, as (fits, n)."""
        count = self.folds.max() + 1
        return self.weights * (self.folds != np.arange(count + 1 if self.forecasts else count)[:, None])

    def best(self, predictions: Floats) -> int:
        """Which of `predictions` (penalties, targets, n) has the least squared error."""
        return int(np.argmin(((predictions - self.targets) ** 2 @ self.weights).sum(axis=1)))


class RidgeFit(NamedTuple):
    """Each row's prediction without its fold. For forecasts, also α on all rows: the slopes are Xα."""

    predictions: Floats
    dual: Floats | None = None


def light_penalty(features: int, rows: float) -> tuple[float, float]:
    """The least penalty that leaves uncorrelated features a third of the rows' degrees of freedom.

    Also gives the share of a signal spread over all of them that the fit then holds. Correlated features
    use fewer degrees of freedom, and the fit holds more.
    """
    freedom = rows / 3
    return max((rows - freedom) * (features / freedom - 1), _LEAST_PENALTY), min(freedom / features, 1.0)


def fold_moments(features: Floats, values: Floats, folds: Ints, count: int) -> Floats:
    """Xv within each fold, as (features, folds, targets)."""
    return np.stack(
        [features[:, folds == fold] @ values[:, folds == fold].T for fold in range(count)], axis=1
    )


def fold_predictions(features: Floats, slopes: Floats, folds: Ints) -> Floats:
    """Each row's prediction from the `slopes` (features, folds, targets) of its fold."""
    if slopes.shape[1] == 1:
        return slopes[:, 0].T @ features  # without a copy of the features
    predicted = np.zeros((slopes.shape[2], len(folds)))
    for fold in range(slopes.shape[1]):
        predicted[:, folds == fold] = slopes[:, fold].T @ features[:, folds == fold]
    return predicted


def normal_equations(problem: Problem, moments: Floats, some: Floats, rows: Ints) -> Floats:
    """β = (XWXᵀ + λI)⁻¹XWy without each fold, from the `fold_moments` of Wy on all rows.

    XWXᵀ is estimated from the `rows` whose features are `some`.
    """
    (penalty,), scale = problem.penalties, len(problem.folds) / len(rows)
    folds, roots = problem.folds[rows], np.sqrt(scale * problem.weights[rows])

    def gram(fold: int) -> Floats:
        features = some[:, folds == fold] * roots[folds == fold]
        return features @ features.T

    size, count, _ = moments.shape
    # A feature too rare for these rows must not look as if it did not vary.
    whole = sum(map(gram, range(count))) + (penalty + 20 * (scale - 1)) * np.eye(size)
    total = moments.sum(axis=1)
    return np.stack(
        [cho_solve(cho_factor(whole - gram(fold)), total - moments[:, fold]) for fold in range(count)], axis=1
    )


def conjugate_gradients(problem: Problem, times_gram: Operator) -> Generator[Any, Any, RidgeFit]:
    """Solves (W½XᵀXW½ + λI)u = W½y, where α = W½u. One product with XᵀX a step serves every fit and penalty.

    The iteration is that of the least penalty. The other solutions lie in the span of its directions.
    """
    folds, n = problem.folds, len(problem.folds)
    root = np.sqrt(problem.fold_weights())[:, None, :]

    def intercept(values: Floats) -> Floats:
        if not problem.forecasts:
            return np.zeros((len(root), 1, 1))
        return _dot(values, root**2) / _dot(root, root)

    means = intercept(problem.targets)
    direction = residual = (problem.targets - means) * root
    size = _dot(residual, residual)
    negligible = ROUNDING**2 * size + 1e-300
    enough = problem.tolerance**2 * size
    lengths, carries, held_out, duals = [], [], [], []
    # Rounding spoils the residuals' orthogonality, which slows the lightest of a path of penalties.
    reorthogonalise = len(problem.penalties) > 1
    past = np.empty((*residual.shape[:2], problem.steps if reorthogonalise else 0, n))
    for step in range(problem.steps):
        if reorthogonalise:
            past[:, :, step] = residual / np.sqrt(size + 1e-300)
        image = (yield from times_gram((direction * root).reshape(-1, n))).reshape(residual.shape)
        image = image - intercept(image)
        held_out.append(image[folds, :, np.arange(n)])
        if problem.forecasts:
            duals.append(direction[-1] * root[-1])
        image = image * root + problem.penalties[0] * direction
        lengths.append((size > negligible) * size / (_dot(direction, image) + 1e-300))
        residual = residual - lengths[-1] * image
        if reorthogonalise:
            basis = past[:, :, : step + 1]
            residual -= (residual[:, :, None] @ basis.swapaxes(-2, -1) @ basis)[:, :, 0]
        before, size = size, _dot(residual, residual)
        carries.append(size / np.maximum(before, negligible))
        if np.all(size <= enough):
            break
        direction = residual + carries[-1] * direction
    mixes = _shifted_solutions(lengths, carries, problem.penalties - problem.penalties[0])
    predictions = np.empty((len(mixes), *problem.targets.shape))
    for fold in np.unique(folds):
        images = np.array([each[folds == fold].T for each in held_out])
        fitted = np.einsum("pts,stn->ptn", mixes[:, fold], images, optimize=True)
        predictions[..., folds == fold] = means[fold] + fitted
    best = problem.best(predictions)
    dual = np.einsum("ts,stn->tn", mixes[best, -1], duals) if problem.forecasts else None
    return RidgeFit(predictions[best].copy(), dual)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.sum(left * right, axis=-1, keepdims=True)


def _shifted_solutions(lengths: Sequence[Floats], carries: Sequence[Floats], shifts: Floats) -> Floats:
    """What conjugate gradients would find with A + σI for A, as (shifts, fits, targets, steps).

    Each solution is given by its coefficients on the directions pₖ of the unshifted iteration, in which
    u gains lengthₖ·pₖ, and pₖ₊₁ = rₖ₊₁ + carryₖ·pₖ. A shift only scales each residual rₖ.
    """
    shifts = shifts[:, None, None, None]
    damping, scale = shifts, np.ones(shifts.shape)
    solution = lag = np.zeros(len(lengths))
    for unshifted, length, carry in zip(np.eye(len(lengths)), lengths, carries, strict=True):
        ratio = 1 / (1 + length * damping)
        scale = scale * ratio
        direction = unshifted + lag
        solution = solution + length * scale * direction
        lag = carry * (ratio * direction - unshifted)
        damping = shifts + carry * ratio * damping
    return solution


def leading_axes(
    times: Operator, size: int, steps: int, least: float, seed: int
) -> Generator[Any, Any, Floats]:
    """The leading eigenvectors whose eigenvalues pass `least`, as rows, by subspace iteration."""
    image: Floats = np.random.default_rng(seed).normal(size=(min(12, size), size))
    for step in range(steps):
        basis = np.linalg.qr(image.T)[0].T
        image = yield from times(basis)
        eigenvalues, turn = np.linalg.eigh(basis @ image.T)
        if step and eigenvalues[-1] < least / 2:
            break
    vectors = turn.T[eigenvalues > least][::-1] @ image
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
