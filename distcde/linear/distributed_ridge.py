"""Cross-fitted ridge regression on every column of a table."""

import numpy as np

from distcde.data.sweeps import Steps
from distcde.linear.feature_matrix import FeatureMatrix
from distcde.linear.numerics.held_out_ridge import Problem, RidgeFit, conjugate_gradients, normal_equations


def cross_fit_ridge(features: FeatureMatrix, problem: Problem) -> Steps[RidgeFit]:
    """β = argmin Σ wᵢ(yᵢ − βᵀxᵢ)² + λ‖β‖² without each fold, and each row's βᵀxᵢ from the fit that lacks it.

    Conjugate gradients solve any problem on `features.rows`. Smoothing by few features with a fixed
    penalty is solved directly instead, and covers all rows in two passes, however tall the table.
    """
    if not features.few or len(problem.penalties) > 1 or problem.forecasts:
        return (yield from conjugate_gradients(problem, features.times_gram))
    moments = yield from features.fold_moments(problem.targets, problem.weights, problem.folds)
    parts = yield from features.parts()
    slopes = normal_equations(problem, moments, np.vstack(parts), features.rows)
    return RidgeFit((yield from features.predictions(slopes, problem.folds)))
