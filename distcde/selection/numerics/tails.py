"""Tail probabilities, in logs, of F statistics and of combined tests."""

import math

import numpy as np
from scipy.special import logsumexp

from distcde.kernels.jit import compilable, helper, loop
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import ROUNDING
from distcde.selection.numerics.tolerances import quotient

# A p-value counts as at most this, since one near 1 would cancel the evidence of all the other tests.
_LARGEST_COMBINED = 0.93
# With so many degrees of freedom, F differs from a χ², and t from a normal, only by rounding error.
UNLIMITED = 1 / ROUNDING


@helper
def _log_beta_below(x: float, rest: float, a: float, b: float) -> float:
    """log Iₓ(a, b), by the continued fraction, which converges for x under the mean. `rest` is 1 − x."""
    upper = 1.0
    lower = 1 / (1 - (a + b) * x / (a + 1))
    fraction = lower
    for step in range(2, 4000):
        m = step // 2
        numerator = -(a + m) * (a + b + m) if step % 2 else m * (b - m)
        term = numerator * x / ((a + step - 1) * (a + step))
        upper = 1 + term / upper
        lower = 1 / (1 + term * lower)
        fraction *= upper * lower
        if step % 2 and abs(upper * lower - 1) < ROUNDING:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return a * math.log(x) + b * math.log(rest) - log_beta + math.log(fraction / a)


@loop
def _f_tails(statistics: Floats, dimensions: Floats, degrees: Floats, out: Floats) -> None:
    for at in range(len(out)):
        statistic = statistics[at]
        a = degrees[at] / 2
        b = dimensions[at] / 2
        if statistic > 0 and a > 0 and b > 0:
            x = 2 * a / (2 * a + statistic)
            rest = statistic / (2 * a + statistic)
            if x < (a + 1) / (a + b + 2):
                out[at] = _log_beta_below(x, rest, a, b)
            else:
                out[at] = math.log1p(-math.exp(_log_beta_below(rest, x, b, a)))


def log_f_tail(statistics: Floats, dimensions: Floats, degrees: Floats) -> Floats:
    """log P(χ²(dimensions) / (χ²(degrees)/degrees) > statistics), which never underflows."""
    arguments = np.broadcast_arrays(statistics, dimensions, degrees)
    log_p = np.zeros(arguments[0].shape)
    _f_tails(*(compilable(each.flatten()) for each in arguments), log_p.reshape(-1))
    return log_p


def combine(log_p: Floats, shares: Floats) -> Floats:
    """Liu and Xie's Cauchy combination over the last axis: cot(π·p) = Σ shareⱼ·cot(π·pⱼ) / Σ shareⱼ.

    With no share at all, the p-value is one.
    """
    totals = shares.sum(axis=-1, keepdims=True)
    shares = quotient(shares, totals)
    p = np.clip(np.exp(log_p), 1e-30, _LARGEST_COMBINED)
    cauchy = (shares / np.tan(np.pi * p)).sum(axis=-1)
    combined = np.log(np.arctan2(1, cauchy) / np.pi)
    # Far out, it is the weighted harmonic mean, which needs no p-value outside logs.
    if (far := combined < -30).any():
        combined[far] = -logsumexp(-log_p[far], b=shares[far], axis=-1)
    return np.where(totals[..., 0] > 0, combined, 0.0)


def q_values(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's: that of the ith smallest p is the least m·p₍ⱼ₎/j over j ≥ i. NaN stays NaN.

    Importing SciPy's would take as long as a small screen.
    """
    tested = np.flatnonzero(~np.isnan(p_values))
    descending = tested[np.argsort(-p_values[tested])]
    found = np.full(len(p_values), np.nan)
    scaled = p_values[descending] * len(tested) / np.arange(len(tested), 0, -1)
    found[descending] = np.minimum.accumulate(scaled)
    return found
