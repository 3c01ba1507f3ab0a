"""P-values that hold the family-wise error rate of correlated tests (step-down max-z)."""

import numpy as np
from scipy.special import ndtri

from distcde.kernels.kinds import Floats
from distcde.kernels.limits import WORKING_VALUES

# With this many, an adjusted p-value is right to about 1% of itself, however small it is.
_MOST_DRAWS = 20_000


def unskewed(deviates: Floats, skews: Floats) -> Floats:
    """Hall's transformation to normal deviates, of studentised means whose skewnesses are these."""
    return deviates + skews * deviates**2 / 3 + skews**2 * deviates**3 / 27 + skews / 6


def skewed(deviates: Floats, skews: Floats) -> Floats:
    """The inverse of `unskewed`."""
    shifted = deviates - skews / 6
    root = np.cbrt(1 + skews * shifted)
    return 3 * shifted / (root**2 + root + 1)


def step_down(p_values: Floats, correlation: Floats) -> Floats:
    """For each row of `p_values` (outcomes, tests), the p-value of the null that all its tests share.

    It is the chance of a p-value as small as the row's least, among the outcomes that are no more
    significant. `correlation` is that of all the tests, row by row.
    """
    count, each = p_values.shape
    least = np.fmin.reduce(p_values, axis=1)
    order = np.argsort(least, kind="stable")[: np.count_nonzero(np.isfinite(least))]
    places = (each * order[:, None] + np.arange(each)).ravel()
    correlation = correlation[np.ix_(places, places)]
    rng = np.random.default_rng(0)
    sizes, axes = np.linalg.eigh(correlation)
    draws = min(_MOST_DRAWS, WORKING_VALUES // max(len(places), 1))
    # The symmetric root does not depend on the signs of the axes, which rounding can flip.
    deviates = rng.standard_normal((draws, len(places))) @ (axes * np.sqrt(sizes.clip(0)) @ axes.T)
    shares = 1 - rng.random(draws)
    adjusted, so_far = np.full(count, np.nan), 0.0
    for step, outcome in enumerate(order):
        left = slice(each * step, None)
        if so_far < 1:
            chance = _any_below(least[outcome], deviates[:, left], correlation[left, left], shares)
            so_far = min(max(so_far, chance), 1.0)
        adjusted[outcome] = so_far
    return adjusted


def _any_below(p_value: float, deviates: Floats, correlation: Floats, shares: Floats) -> float:
    """The chance that some two-sided p-value is below this one, by importance sampling.

    Each draw is moved until one test in turn rejects, at a uniform share of its tail. Bonferroni's bound
    counts such a draw once for every test that rejects in it, so it is divided by their number.
    """
    draws, count = deviates.shape
    if not p_value * shares.min() > 0:
        return count * p_value
    forced = np.arange(draws) % count
    moves = -ndtri(shares * p_value / 2) - deviates[np.arange(draws), forced]
    rejected = np.abs(deviates + moves[:, None] * correlation[forced]) >= -ndtri(p_value / 2)
    return float(count * p_value * np.mean(1 / np.maximum(rejected.sum(axis=1), 1)))
