"""Tail probabilities, in logs, of weighted sums of χ²₁ variables and of combined tests."""

import math

import numpy as np
from scipy.special import log_ndtr, logsumexp

from distcde.kernels.jit import compilable, loop
from distcde.kernels.kinds import Floats

# A test with a p-value near one would otherwise cancel the evidence of all the others.
_LARGEST_COMBINED = 0.99


@loop
def _normal_deviates(statistics: Floats, weights: Floats, out: Floats) -> None:
    """Barndorff-Nielsen's r*: the normal deviate with the same tail. Each row's largest weight is one."""
    for index in range(len(statistics)):
        statistic = statistics[index]
        # K′ is convex and at least the statistic here, so Newton steps on 1/K′ close in from one side.
        t = 0.5 - 0.5 / statistic
        slope = curve = 0.0
        for _ in range(100):
            slope = curve = 0.0
            for at in range(weights.shape[1]):
                term = weights[index, at] / (1 - 2 * t * weights[index, at])
                slope, curve = slope + term, curve + 2 * term * term
            if abs(slope - statistic) < 1e-11 * statistic:
                break
            t -= (slope - statistic) / curve * slope / statistic
        cumulant = third = 0.0
        for at in range(weights.shape[1]):
            weight = weights[index, at]
            cumulant -= 0.5 * math.log1p(-2 * t * weight)
            third += 8 * weight * weight * weight
        w = math.copysign(math.sqrt(max(0.0, 2 * (t * statistic - cumulant))), t)
        # At the mean the formula is 0/0, and its limit is a sixth of the skewness.
        out[index] = w + (third / curve**1.5 / 6 if abs(w) < 1e-3 else math.log(t * math.sqrt(curve) / w) / w)


def log_chi_square_tail(statistics: Floats, weights: Floats) -> Floats:
    """log P(Σₖ weights[i, k]·χ²₁ > statistics[i]), good to a few percent however far out."""
    largest = weights.max(axis=1, initial=0)
    live = (largest > 0) & (statistics > 1e-12 * largest)
    deviates, found = np.full(len(statistics), -np.inf), np.empty(np.count_nonzero(live))
    scaled = np.maximum(weights[live], 0) / largest[live, None]
    _normal_deviates(statistics[live] / largest[live], compilable(scaled), found)
    deviates[live] = found
    return log_ndtr(-deviates)


def combine(log_p: Floats, shares: Floats) -> Floats:
    """Liu and Xie's Cauchy combination over the first axis, which holds under any dependence."""
    shares = shares / shares.sum()
    p = np.clip(np.exp(log_p), 1e-30, _LARGEST_COMBINED)
    combined = np.log(np.arctan2(1, shares @ (1 / np.tan(np.pi * p))) / np.pi)
    # Far out, it is the weighted harmonic mean, which needs no p-value outside logs.
    far = combined < -30
    combined[far] = -logsumexp(np.log(shares)[:, None] - log_p[:, far], axis=0)
    return combined
