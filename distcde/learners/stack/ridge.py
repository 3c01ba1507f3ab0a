"""Linear and logistic ridge regression whose penalty is chosen out of sample."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit

from distcde.kernels.kinds import Floats, Ints

_LEAST_CURVATURE = 1e-4  # a floor on p(1 − p), by which the working response is divided
_NEWTON_STEPS = 25  # a limit only: `solve` stops once a step gains little
_PILOT_CURVATURE = 0.01  # a higher floor, for a first step from an index that is only rough
_PILOT_GAIN = 3.0  # the path that follows is one more Newton step


@dataclass(frozen=True)
class RidgeTarget:
    """What is to be predicted. Weights have mean one."""

    y: Floats
    weights: Floats
    binary: bool
    folds: Ints | None = None
    """Given where rows are dependent, so that leaving out one row at a time would flatter a fit."""

    def take(self, rows: Ints | slice) -> "RidgeTarget":
        folds = None if self.folds is None else self.folds[rows]
        return RidgeTarget(self.y[rows], self.weights[rows], self.binary, folds)

    def loss(self, index: Floats) -> Floats:
        """Half the summed squared error, or the log loss, of each column of `index`."""
        y = self.y[:, None]
        return self.weights @ (np.logaddexp(0, index) - y * index if self.binary else (y - index) ** 2 / 2)

    def linearised(self, index: Floats, floor: float = _LEAST_CURVATURE) -> tuple[Floats, Floats]:
        """The response and weights of the least-squares problem that matches the loss near `index`."""
        if not self.binary:
            return self.y, self.weights
        p = expit(index)
        curvature = np.maximum(p * (1 - p), floor)
        return index + (self.y - p) / curvature, self.weights * curvature


@dataclass(frozen=True)
class Ridge:
    coefficients: Floats  # the intercept comes first
    held_out: Floats  # each row's index (mean or log odds) from a fit without it
    penalty: float


def linear_index(features: Floats, coefficients: Floats) -> Floats:
    return coefficients[0] + features @ coefficients[1:]


def fit_ridge(features: Floats, target: RidgeTarget, penalties: Floats) -> Ridge:
    """Minimise Σᵢ wᵢ loss(yᵢ, β₀ + βᵀxᵢ) + λ|β|²/2, at the λ with the least held-out loss.

    The loss is half the squared error, or the log loss. `penalties` holds the values of λ, increasing.
    Leave-one-out predictions are exact for least squares, and one Newton step from exact for log loss.
    """
    if target.folds is not None:
        return _by_folds(features, target, target.folds, penalties[::2])
    if not target.binary:
        return _best_on_path(target, features, (target.y, target.weights), penalties)

    # The quadratic approximation holds only near the current fit, so the penalty moves in short steps.
    at = len(penalties) // 2
    tried = set()
    coefficients = None
    while True:
        tried.add(at)
        coefficients = solve(features, target, penalties[at], coefficients)
        first = max(at - 3, 0)
        working = target.linearised(linear_index(features, coefficients))
        _, held_out = _path(features, *working, penalties[first : at + 4])
        best = first + int(np.argmin(target.loss(held_out)))
        if best in tried:
            return Ridge(coefficients, held_out[:, at - first], penalties[at])
        at = best


def refit_logistic(features: Floats, target: RidgeTarget, penalties: Floats, pilot: Floats) -> Ridge:
    """`fit_ridge` for log loss in half the time, from a rough index and penalties that are about right."""
    middle = penalties[len(penalties) // 2]
    start = _least_squares(features, *target.linearised(pilot, _PILOT_CURVATURE), middle)
    index = linear_index(features, solve(features, target, middle, start, _PILOT_GAIN))
    return _best_on_path(target, features, target.linearised(index), penalties)


def _best_on_path(
    target: RidgeTarget, features: Floats, working: tuple[Floats, Floats], penalties: Floats
) -> Ridge:
    path, held_out = _path(features, *working, penalties)
    best = int(np.argmin(target.loss(held_out)))
    return Ridge(path[:, best], held_out[:, best], penalties[best])


def solve(
    features: Floats, target: RidgeTarget, penalty: float, start: Floats | None = None, enough: float = 0.05
) -> Floats:
    """Minimise loss + penalty·|slopes|²/2 by damped Newton steps, until one gains less than `enough`."""

    def objective(coefficients: Floats) -> float:
        slopes = coefficients[1:]
        return target.loss(linear_index(features, coefficients)[:, None])[0] + penalty * slopes @ slopes / 2

    current = np.zeros(features.shape[1] + 1) if start is None else start
    value = objective(current)
    for _ in range(_NEWTON_STEPS):
        working_y, working_weights = target.linearised(linear_index(features, current))
        step = _least_squares(features, working_y, working_weights, penalty) - current
        if not target.binary:
            return current + step
        for _ in range(20):
            if (reached := objective(current + step)) <= value:
                break
            step /= 2
        current = current + step
        gain = value - reached
        value = reached
        if gain < enough:  # in log likelihood; what is left after a Newton step is far smaller
            break
    return current


def _least_squares(features: Floats, y: Floats, weights: Floats, penalty: float) -> Floats:
    scaled, means, mean, moment = _centre(features, y, weights)
    gram = scaled.T @ scaled + penalty * np.eye(len(means))
    slopes = cho_solve(cho_factor(gram, check_finite=False), moment, check_finite=False)
    return np.r_[mean - means @ slopes, slopes]


def _centre(features: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats, float, Floats]:
    """Centred features times √weights, the features' means, y's mean, and their cross-products."""
    root = np.sqrt(weights)
    means = weights @ features / weights.sum()
    mean = weights @ y / weights.sum()
    scaled = features - means
    scaled *= root[:, None]
    return scaled, means, mean, (root * (y - mean)) @ scaled


def _path(features: Floats, y: Floats, weights: Floats, penalties: Floats) -> tuple[Floats, Floats]:
    """Coefficients and leave-one-out predictions yᵢ − eᵢ/(1 − hᵢᵢ), one column for each penalty."""
    scaled, means, mean, moment = _centre(features, y, weights)
    eigenvalues, axes = np.linalg.eigh(scaled.T @ scaled)
    shrink = 1 / (np.maximum(eigenvalues, 0)[:, None] + penalties)
    slopes = axes @ (shrink * (moment @ axes)[:, None])
    path = np.vstack([mean - means @ slopes, slopes])
    scaled = scaled @ axes
    leverage = np.square(scaled, out=scaled) @ shrink + (weights / weights.sum())[:, None]
    residuals = y[:, None] - linear_index(features, path)
    return path, y[:, None] - residuals / np.maximum(1 - leverage, 1e-9)


def _by_folds(features: Floats, target: RidgeTarget, folds: Ints, penalties: Floats) -> Ridge:
    held_out = np.empty((len(folds), len(penalties)))
    for fold in np.unique(folds):
        inside = np.flatnonzero(folds != fold)
        train = features[inside]
        known = target.take(inside)
        test = features[folds == fold]
        coefficients = None
        for at in reversed(range(len(penalties))):
            coefficients = solve(train, known, penalties[at], coefficients)
            held_out[folds == fold, at] = linear_index(test, coefficients)
    best = int(np.argmin(target.loss(held_out)))
    return Ridge(solve(features, target, penalties[best]), held_out[:, best], penalties[best])
