"""Tail probabilities, in logs, of F statistics and of combined tests."""

import math

import numpy as np
from scipy.special import logsumexp

from distcde.kernels.jit import compilable, helper, loop
from distcde.kernels.kinds import Floats

# A test with a p-value near one would otherwise cancel the evidence of all the others.
_LARGEST_COMBINED = 0.93
# So many degrees of freedom make F a χ², and t a normal.
UNLIMITED = 1e7


@helper
def _log_beta_below(x: float, rest: float, a: float, b: float) -> float:
    """The incomplete beta function by its continued fraction, for x under the mean. `rest` is 1 − x."""
    upper, lower = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    fraction = lower
    for step in range(2, 4000):
        m = step // 2
        top = -(a + m) * (a + b + m) if step % 2 else m * (b - m)
        term = top * x / ((a + step - 1) * (a + step))
        upper, lower = 1 + term / upper, 1 / (1 + term * lower)
        fraction *= upper * lower
        if step % 2 and abs(upper * lower - 1) < 1e-10:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return a * math.log(x) + b * math.log(rest) - log_beta + math.log(fraction / a)


@loop
def _f_tails(statistics: Floats, dimensions: Floats, degrees: Floats, out: Floats) -> None:
    for at in range(len(out)):
        statistic, a, b = statistics[at], degrees[at] / 2, dimensions[at] / 2
        if statistic > 0 and a > 0 and b > 0:
            x, rest = 2 * a / (2 * a + statistic), statistic / (2 * a + statistic)
            if x < (a + 1) / (a + b + 2):
                out[at] = _log_beta_below(x, rest, a, b)
            else:
                out[at] = math.log1p(-math.exp(_log_beta_below(rest, x, b, a)))


def log_f_tail(statistics: Floats, dimensions: Floats, degrees: Floats) -> Floats:
    """log P(χ²(dimensions) / (χ²(degrees)/degrees) > statistics), which never underflows."""
    arguments = np.broadcast_arrays(statistics, dimensions, degrees)
    found = np.zeros(arguments[0].shape)
    _f_tails(*(compilable(each.flatten()) for each in arguments), found.reshape(-1))
    return found


def combine(log_p: Floats, shares: Floats) -> Floats:
    """Liu and Xie's Cauchy combination over the last axis. With no share at all, the p-value is one."""
    totals = shares.sum(axis=-1, keepdims=True)
    shares = shares / np.maximum(totals, 1e-300)
    p = np.clip(np.exp(log_p), 1e-30, _LARGEST_COMBINED)
    combined = np.log(np.arctan2(1, (shares / np.tan(np.pi * p)).sum(axis=-1)) / np.pi)
    # Far out, it is the weighted harmonic mean, which needs no p-value outside logs.
    if (far := combined < -30).any():
        combined[far] = -logsumexp(-log_p[far], b=shares[far], axis=-1)
    return np.where(totals[..., 0] > 0, combined, 0.0)
