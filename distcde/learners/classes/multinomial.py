"""Multinomial ridge regression, with the penalty that predicts held-out folds best."""

from collections import deque
from collections.abc import Callable

import numpy as np

from distcde.kernels.kinds import Floats
from distcde.kernels.limits import ROUNDING
from distcde.learners.classes.target import ClassTarget, Singles, softmax

# Penalties fall by this factor. The held-out loss is flat enough near its least, once the pool rescales it.
_PENALTY_STEP = 3.0
_MOST_PENALTIES = 16
# The intercepts are nearly free, but that of a class which a fold lacks must stay finite.
_INTERCEPT_PENALTY = 0.05
_MOST_STEPS = 40
_REMEMBERED_STEPS = 6
# A fit ends once a step lowers the objective by less than this share.
_TOLERANCE = 3e-4


def fit_multinomial(features: Floats, target: ClassTarget) -> tuple[Floats, Singles]:
    """Minimise Σᵢ wᵢ loss(yᵢ, b + Bxᵢ) + λ Σᵣ |Bᵣ|²/(2 varianceᵣ) without each fold, for falling λ.

    Returns the folds' mean coefficients (scores, 1 + features), and each row's held-out scores.
    """
    n = len(features)
    means = target.weights @ features / target.weights.sum()
    centred = features - means
    # On uncorrelated axes the Hessian is nearly diagonal, so that few steps are needed.
    sizes, axes = _principal_axes(centred * np.sqrt(target.weights)[:, None])
    terms = np.vstack([np.ones(n), (centred @ axes).T], dtype=np.float32)

    coefficients = np.zeros((target.fold_count, len(target.variances), len(terms)), np.float32)
    best, least, misses = coefficients, np.inf, 0
    # The first penalty about halves the slope on the longest axis.
    for penalty in sizes.max(initial=1) / target.count / _PENALTY_STEP ** np.arange(_MOST_PENALTIES):
        penalties = np.repeat(np.float32(penalty) / target.variances[:, None], len(terms), axis=1)
        penalties[:, 0] = _INTERCEPT_PENALTY
        coefficients, loss = _solve(terms, target, penalties, coefficients)
        misses = 0 if loss < least * (1 - _TOLERANCE) else misses + 1
        if loss < least:
            best, least = coefficients, loss
        if misses == 2:
            break
    mean = best.mean(axis=0, dtype=np.float64)
    slopes = mean[:, 1:] @ axes.T
    return np.column_stack([mean[:, 0] - slopes @ means, slopes]), target.held_out(_times(best, terms))


def _principal_axes(rows: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of RᵀR that are not zero, and their vectors, from the smaller of RᵀR and RRᵀ."""
    wide = rows.shape[1] > len(rows)
    sizes, axes = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = sizes > ROUNDING * sizes.max(initial=1)
    return sizes[kept], rows.T @ axes[:, kept] / np.sqrt(sizes[kept]) if wide else axes[:, kept]


def _times(by_fold: Singles, matrix: Singles) -> Singles:
    """One large product is quicker than one for each fold."""
    return (by_fold.reshape(-1, by_fold.shape[-1]) @ matrix).reshape(*by_fold.shape[:-1], -1)


def _solve(terms: Singles, target: ClassTarget, penalties: Singles, start: Singles) -> tuple[Singles, float]:
    """The coefficients of every fold's fit, found together; and their held-out loss."""
    weights = target.fold_weights

    def probabilities(coefficients: Singles) -> Singles:
        return softmax(target.logits(_times(coefficients, terms)))

    def objective(coefficients: Singles) -> tuple[float, Singles]:
        fitted, pull = probabilities(coefficients), penalties * coefficients
        value = np.sum(weights * target.losses(fitted), dtype=np.float64) + np.vdot(pull, coefficients) / 2
        return float(value), pull - _times(target.residuals(fitted) * weights[:, None], terms.T)

    diagonal = _times(target.curvatures(probabilities(start)) * weights[:, None], terms.T**2) + penalties
    found = _descend(objective, start, diagonal)
    return found, target.held_out_loss(probabilities(found))


def _descend(
    objective: Callable[[Singles], tuple[float, Singles]], point: Singles, diagonal: Singles
) -> Singles:
    """L-BFGS from a `diagonal` Hessian. SciPy's takes none, and is slow with this many unknowns."""
    value, gradient = objective(point)
    history: deque[tuple[Singles, Singles, float]] = deque(maxlen=_REMEMBERED_STEPS)
    scale = 1.0
    for _ in range(_MOST_STEPS):
        step, lengths = -gradient, []
        for move, change, product in reversed(history):
            lengths.append(np.vdot(move, step) / product)
            step -= lengths[-1] * change
        step *= scale / diagonal
        for (move, change, product), length in zip(history, reversed(lengths), strict=True):
            step += (length - np.vdot(change, step) / product) * move
        promised = -float(np.vdot(gradient, step))
        while (reached := objective(point + step))[0] > value - promised / 10:
            step /= 3
            promised /= 3
            if promised < _TOLERANCE**2 * value:
                return point
        change = reached[1] - gradient
        point, (value, gradient) = point + step, reached
        if (product := float(np.vdot(step, change))) <= 0 or (history and promised < _TOLERANCE * value):
            break
        history.append((step, change, product))
        scale = product / float(np.vdot(change, change / diagonal))
    return point
