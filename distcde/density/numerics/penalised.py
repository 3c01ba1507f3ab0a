"""Ridge and elastic-net regressions, each with the penalty that predicts held-out folds best.

Vectors are rows: `targets` is (targets, n). `weights` is (folds + 1, n): the case weights without each
fold in turn, and last those of all rows.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import enet_path

from distcde.kernels.kinds import Floats, Ints

# Times the number of features.
_PENALTIES = np.geomspace(1e-4, 1e3, 29)
_LASSO_SHARE, _PATH_STEPS, _PATH_DEPTH = 0.9, 30, 0.01


class Held(NamedTuple):
    """Each row's prediction without its fold, (targets, n); and the solution on all rows."""

    predictions: Floats
    solution: Floats


def fold_weights(folds: Ints, weights: Floats) -> Floats:
    return weights * (folds != np.r_[np.unique(folds), -1][:, None])


def _centred(values: Floats, weights: Floats) -> Floats:
    return values - (values @ weights / weights.sum())[..., None]


def _best(predictions: Floats, targets: Floats, weights: Floats) -> int:
    return int(np.argmin((((predictions - targets) ** 2) @ weights).sum(axis=-1)))


def ridge(
    times_gram: Callable[[Floats], Floats], features: int, targets: Floats, weights: Floats, steps: int
) -> Held:
    """The solution is dual: the slopes are its products with the features.

    One Krylov space for each fold and target serves every penalty, and one product with XXᵀ a step serves
    them all.
    """
    roots = np.sqrt(weights)[:, None, :]
    means = (weights @ targets.T / weights.sum(axis=1, keepdims=True))[:, :, None]
    # The first axis stands for the intercept, and the others are kept clear of it.
    axes = np.zeros((len(weights), len(targets), steps + 1, targets.shape[1]))
    axes[:, :, 0] = roots / np.linalg.norm(roots, axis=2, keepdims=True)
    images, start = np.zeros(axes[:, :, 1:].shape), (targets - means) * roots
    fresh = start
    for step in range(steps):
        before, known = np.linalg.norm(fresh, axis=2, keepdims=True), axes[:, :, : step + 1]
        for _ in range(2):
            fresh = fresh - ((known @ fresh[..., None]).swapaxes(2, 3) @ known)[:, :, 0]
        length = np.linalg.norm(fresh, axis=2, keepdims=True)
        axes[:, :, step + 1] = fresh = fresh / np.where(length > 1e-7 * before, length, np.inf)
        if not fresh.any():
            break
        images[:, :, step] = times_gram((fresh * roots).reshape(-1, targets.shape[1])).reshape(fresh.shape)
        fresh = images[:, :, step] * roots
    axes, predictions = axes[:, :, 1:], np.zeros((len(_PENALTIES), *targets.shape))
    for fold, own in enumerate(weights):
        values, turn = np.linalg.eigh((images[fold] * roots[fold]) @ axes[fold].swapaxes(1, 2))
        pulls = (axes[fold] @ start[fold][..., None]).swapaxes(1, 2) @ turn
        mixes = (
            pulls / (np.maximum(values, 0)[:, None] + features * _PENALTIES[:, None]) @ turn.swapaxes(1, 2)
        )
        out = own == 0
        predictions[:, :, out] = (mixes @ _centred(images[fold], own)[..., out]).swapaxes(0, 1) + means[fold]
    best = _best(predictions, targets, weights[-1])
    return Held(predictions[best], (mixes[:, best, None] @ axes[-1])[:, 0] * roots[-1])


def elastic_net(features: Floats, shortlists: list[Ints], target: Floats, weights: Floats) -> Held:
    """For one target (1, n). Each fit uses its own shortlist of `features`. The solution is the slopes."""
    y, whole = target[0], weights[-1]
    top = np.abs(features @ (whole * _centred(y, whole))).max() / whole.sum() / _LASSO_SHARE
    penalties = max(top, 1e-300) * np.geomspace(1, _PATH_DEPTH, _PATH_STEPS)
    predictions = np.zeros((_PATH_STEPS, *target.shape))
    for own, listed in zip(weights, shortlists, strict=True):
        x, inside = _centred(features[listed].astype(np.float64), own), own > 0
        root = np.sqrt(own[inside] / own[inside].mean())
        with warnings.catch_warnings():
            # The lightest penalties may stop short, and are then judged as they stand.
            warnings.simplefilter("ignore", ConvergenceWarning)
            problem = (x[:, inside] * root).T, _centred(y, own)[inside] * root
            path = enet_path(*problem, l1_ratio=_LASSO_SHARE, alphas=penalties, tol=1e-3, max_iter=200)[1]
        predictions[:, 0, ~inside] = path.T @ x[:, ~inside] + np.average(y, weights=own)
    best, slopes = _best(predictions, target, whole), np.zeros((1, len(features)))
    slopes[0, shortlists[-1]] = path[:, best]
    return Held(predictions[best], slopes)
