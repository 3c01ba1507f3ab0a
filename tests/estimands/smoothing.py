"""Bayesian errors of a linear smoother, found from how its answers move, whatever its terms and penalties."""

import numpy as np

# So small a bend leaves the penalties where a straight line puts them.
STEP = 1e-4


def bayesian_covariance(curves, size):
    """For equal cells of `size` rows, whose residuals are all ±1.

    `curves[0]` is the fit in each cell, and `curves[1 + j]` the fit with `STEP` added to the rows of cell j.
    If S smooths the cells' means, the posterior covariance is S/size: a sampling part S·Sᵀ/size, and an
    allowance for bias. In the sampling part, each squared residual is divided by 1 − leverage.
    """
    smoother = (curves[1:] - curves[0]).T / STEP
    leverages = np.diag(smoother) / size
    sampling = smoother / (1 - leverages) @ smoother.T / size
    allowance = (smoother - smoother @ smoother.T) / size
    assert np.trace(allowance) > 0.05 * np.trace(sampling)
    return sampling + allowance
