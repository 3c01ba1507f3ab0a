"""Comparisons of the two arms. Arrays of values are (terms, n)."""

import numpy as np
from scipy.special import stdtr

from distcde.effects.numerics.nuisances import Nuisances
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.limits import LEAST_DRAWS, ROUNDING
from distcde.kernels.row_design import effective_size


def moments(values: Floats, weights: Floats) -> tuple[Floats, Floats, float]:
    """Weighted means and unbiased variances, and the effective number of rows behind them."""
    size = effective_size(weights)
    if size <= 1:
        return np.full(len(values), np.nan), np.full(len(values), np.nan), size
    shares = weights / weights.sum()
    # Measured from a value of its own, a constant row has a variance of exactly zero.
    origin = values[:, np.argmax(weights)]
    shifted = values - origin[:, None]
    offset = shifted @ shares
    return origin + offset, (shifted - offset[:, None]) ** 2 @ shares * size / (size - 1), size


def outcome_spreads(nuisances: Nuisances, weights: Floats) -> Floats:
    """Each outcome's standard deviation, with the observed rows standing for any that were lost."""
    shares = np.nan_to_num(weights * nuisances.observation_weighted(np.ones_like(nuisances.y)))
    return np.sqrt([moments(y[None], own)[1][0] for y, own in zip(nuisances.y, shares, strict=True)])


def correlations(values: Floats, dose: Floats, weights: Floats) -> Floats:
    """The weighted correlation of each row with the dose; 0 for a row that is constant."""
    shares = weights / weights.sum()
    values, dose = values - (values @ shares)[:, None], dose - dose @ shares
    spreads = np.sqrt((values**2 @ shares) * (dose**2 @ shares))
    return np.divide(values @ (shares * dose), spreads, out=np.zeros(len(values)), where=spreads > 0)


def welch_p_values(values: Floats, treated: Bools, weights: Floats) -> Floats:
    """Two-sided p-values for equal means; NaN where an arm has too few rows or nothing varies."""
    (mean1, var1, n1), (mean0, var0, n0) = (moments(values, weights * arm) for arm in (treated, ~treated))
    if min(n1, n0) < LEAST_DRAWS - ROUNDING:
        return np.full(len(values), np.nan)
    error1, error0 = var1 / n1, var0 / n0
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom = (error1 + error0) ** 2 / (error1**2 / (n1 - 1) + error0**2 / (n0 - 1))
        return 2 * stdtr(np.nan_to_num(freedom, nan=1), -np.abs(mean1 - mean0) / np.sqrt(error1 + error0))


def standardised_differences(values: Floats, treated: Bools, weights: Floats, before: Floats) -> Floats:
    """Treated less control mean under `weights`, over the pooled standard deviation under `before`.

    One yardstick serves before and after weighting, so that only a change in the means shows.
    """
    pooled = np.sqrt(sum(moments(values, before * arm)[1] for arm in (treated, ~treated)) / 2)
    gap = moments(values, weights * treated)[0] - moments(values, weights * ~treated)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gap == 0, 0.0, gap / pooled)
