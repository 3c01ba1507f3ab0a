"""Intervals for two risks when events are too few for a normal approximation.

Each risk gets Wilson's score limits. Their distances from the estimates then stand in for standard errors,
each on its own side (the method of variance estimates recovery).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from distcde.effects.numerics.inference import two_sided
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import LEAST_DRAWS

# The largest normal deviate whose tail a float can hold.
_FARTHEST = -ndtri(np.finfo(float).tiny)


def odds(risks: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return risks / (1 - risks)


@dataclass(frozen=True)
class TwoRisks:
    """The control's risk and the treated's, each as precise as a share of `sizes` independent rows."""

    risks: Floats
    sizes: Floats
    correlation: float

    @classmethod
    def of(cls, means: Floats, errors: Floats, rows: Floats, gap_error: float, events: Floats) -> "TwoRisks":
        """`rows` and `events` are each arm's effective numbers, and `gap_error` is that of the difference."""
        risks = np.clip(means, 0, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Under two events, the standard error says nothing of how far clusters or weights cost precision.
            implied = np.where((events > 1) & (risks % 1 > 0), risks * (1 - risks) / errors**2, np.inf)
            correlation = (errors @ errors - gap_error**2) / (2 * errors.prod())
        known = np.isfinite(implied)
        # With enough events, a standard error is believed even if it claims more precision than the rows
        # hold.
        sizes = np.where(known & (events >= LEAST_DRAWS), implied, np.fmin(rows, implied))
        return cls(risks, sizes, float(np.clip(np.nan_to_num(correlation), 0, 0.9)) if known.all() else 0.0)

    def limits(self, z: float) -> tuple[Floats, Floats]:
        p, extra = self.risks, z**2 / self.sizes
        centre = (p + extra / 2) / (1 + extra)
        margin = np.sqrt(extra * p * (1 - p) + extra**2 / 4) / (1 + extra)
        return np.clip(centre - margin, 0, p), np.clip(centre + margin, p, 1)

    def difference(self, z: float) -> Floats:
        (low, high), p = self.limits(z), self.risks

        def joined(first: float, second: float) -> float:
            return np.sqrt(first**2 + second**2 - 2 * self.correlation * first * second)

        below = joined(p[1] - low[1], high[0] - p[0])
        above = joined(high[1] - p[1], p[0] - low[0])
        return p[1] - p[0] + np.array([-below, above])

    def ratio(self, z: float, scale: Callable[[Floats], Floats]) -> Floats:
        """The R at which the limits of treated − R·control reach zero, on the scale of risks or odds."""
        p, low, high = (scale(np.minimum(each, 1 - 1e-9)) for each in (self.risks, *self.limits(z)))

        def least(top: int, bottom: int) -> float:
            square = high[bottom] * (2 * p[bottom] - high[bottom])
            constant = low[top] * (2 * p[top] - low[top])
            half = p.prod() - self.correlation * (p[top] - low[top]) * (high[bottom] - p[bottom])
            return constant / (half + np.sqrt(max(half**2 - square * constant, 0))) if constant > 0 else 0.0

        with np.errstate(divide="ignore"):
            return np.array([least(1, 0), np.divide(1, least(0, 1))])

    def p_value(self, degrees: float) -> float:
        """The level at which the interval of the difference just reaches zero."""
        side = int(self.risks[1] < self.risks[0])

        def beyond(z: float) -> float:
            return (1 - 2 * side) * self.difference(z)[side]

        if beyond(0.0) <= 0:
            return 1.0
        z = _FARTHEST if beyond(_FARTHEST) > 0 else brentq(beyond, 0.0, _FARTHEST)
        return float(two_sided(np.array(z), degrees))
