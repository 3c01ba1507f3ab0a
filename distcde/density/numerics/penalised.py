"""The elastic net, with the penalty that predicts held-out folds best."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import enet_path

from distcde.kernels.kinds import Floats, Ints
from distcde.linear.numerics.held_out_ridge import Problem

# Nearly a lasso, with enough of a ridge to share a slope among near copies.
_LASSO_SHARE = 0.9
# So many penalties, from the least that leaves no slope down to this share of it.
_PATH_STEPS = 30
_PATH_DEPTH = 0.01


def _centred(values: Floats, weights: Floats) -> Floats:
    return values - (values @ weights / weights.sum())[..., None]


def elastic_net(features: Floats, shortlists: list[Ints], problem: Problem) -> tuple[Floats, Floats]:
    """Held-out predictions of the problem's one target, and slopes on all rows.

    Each of its fits uses its own shortlist of `features`.
    """
    (y,), whole = problem.targets, problem.weights
    top = np.abs(features @ (whole * _centred(y, whole))).max() / whole.sum() / _LASSO_SHARE
    penalties = max(top, 1e-300) * np.geomspace(1, _PATH_DEPTH, _PATH_STEPS)
    predictions = np.zeros((_PATH_STEPS, *problem.targets.shape))
    for own, listed in zip(problem.fold_weights(), shortlists, strict=True):
        x, inside = _centred(features[listed].astype(np.float64), own), own > 0
        root = np.sqrt(own[inside] / own[inside].mean())
        with warnings.catch_warnings():
            # The lightest penalties may stop short, and are then judged as they stand.
            warnings.simplefilter("ignore", ConvergenceWarning)
            rows = (x[:, inside] * root).T, _centred(y, own)[inside] * root
            path = enet_path(*rows, l1_ratio=_LASSO_SHARE, alphas=penalties, tol=1e-3, max_iter=200)[1]
        predictions[:, 0, ~inside] = path.T @ x[:, ~inside] + np.average(y, weights=own)
    best, slopes = problem.best(predictions), np.zeros((1, len(features)))
    slopes[0, shortlists[-1]] = path[:, best]
    return predictions[best], slopes
