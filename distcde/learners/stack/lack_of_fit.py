"""A quick look at whether a ridge with splines has left anything for the costlier members to learn."""

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.learners.stack.features import Coding
from distcde.learners.stack.gaussian_process import PILOT_CURVATURE
from distcde.learners.stack.marginal_likelihood import JITTER, gaussian_kernel
from distcde.learners.stack.ridge import RidgeTarget, fit_ridge
from distcde.learners.stack.trees import TreeEffort, fit_forest

# Enough rows to show a gain of 1%, and as many centres as the Gaussian process is tuned on.
_ROWS = 5000
_CENTRES = 50
_TREES = TreeEffort(depth=4, rate=0.15, rounds=10, patience=10)


def probe_gain(
    coding: Coding, x: Floats, target: RidgeTarget, folds: Ints, index: Floats, seed: int
) -> float:
    """The share of the held-out `index`'s squared error that an untuned kernel or a few trees can predict.

    Rows come shuffled. Dependent rows flatter the kernel, which errs on the side of fitting more.
    """
    x, index = x[:_ROWS], index[:_ROWS]
    y, weights = target.take(slice(_ROWS)).linearised(index, PILOT_CURVATURE)
    left, points = RidgeTarget(y - index, weights / weights.mean(), False), coding.points(x)
    similarity = gaussian_kernel(points, points[:_CENTRES], np.full(points.shape[1], 1 / x.shape[1]))
    _, _, cosines, *by_arm = coding.blocks(x)
    features = np.hstack([similarity / similarity.std(axis=0).clip(JITTER), cosines, *by_arm[:1]])
    smooth = fit_ridge(features, left, len(x) * 4.0 ** np.arange(-4, 4)).held_out
    _, rough = fit_forest(coding, coding.bins(x), left, folds[:_ROWS], _TREES, np.random.default_rng(seed))
    before, *after = left.loss(np.c_[np.zeros(len(x)), smooth, rough])
    return float(1 - min(after) / max(before, 1e-300))
