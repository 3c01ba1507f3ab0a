"""A search over each bandwidth by itself. All the points of one gradient are one round of tasks."""

from collections.abc import Callable

import numpy as np
import scipy  # which loads `optimize` on first use
from scipy.special import expit, logit

from distcde.kernels.bandwidths import BandwidthRule
from distcde.kernels.kinds import Bools, Floats

# The search runs over log(h / spread) and logit(λ / its upper bound), within these limits.
_WIDEST, _NARROWEST_DISCRETE = 4.0, -12.0
# Large enough to drown the rounding of single precision.
_GRADIENT_STEP = 5e-3


class BandwidthSpace:
    """The free entries of a bandwidth vector, on scales where a step of one means about the same."""

    def __init__(self, rule: BandwidthRule, start: Floats, free: Bools) -> None:
        training = rule.training
        continuous = training.continuous
        self._free = np.insert(free, 0, continuous[0])
        self._start, self._continuous = start, continuous[self._free]
        widest = np.insert(training.regressors.widest, 0, np.inf)
        self._units = np.where(continuous, rule.spreads, widest)[self._free]
        self.lowest = np.where(self._continuous, self._locate(rule.floors), _NARROWEST_DISCRETE)
        self.origin = np.clip(self._locate(start), self.lowest, _WIDEST)

    def _locate(self, bandwidths: Floats) -> Floats:
        shares = np.maximum(bandwidths[self._free] / self._units, 1e-12)
        return np.where(self._continuous, np.log(shares), logit(np.minimum(shares, 1 - 1e-12)))

    def bandwidths(self, point: Floats) -> Floats:
        vector = self._start.copy()
        vector[self._free] = self._units * np.where(self._continuous, np.exp(point), expit(point))
        return vector

    def widened(self, point: Floats, step: float) -> Floats:
        """The point with every bandwidth but the response's moved by `step`, within the limits."""
        regressors = np.flatnonzero(self._free) > 0
        return np.clip(point + step * regressors, self.lowest, _WIDEST)


def minimise(
    objective: Callable[[Floats], Floats], space: BandwidthSpace, origin: Floats, tolerance: float
) -> Floats:
    """Bandwidths at a local minimum. `objective` scores a batch of vectors, on a scale of about one."""
    if not len(origin):
        return space.bandwidths(origin)

    def with_gradient(point: Floats) -> tuple[float, Floats]:
        points = np.vstack([point, point + _GRADIENT_STEP * np.eye(len(point))])
        values = objective(np.array([space.bandwidths(each) for each in points]))
        return values[0], (values[1:] - values[0]) / _GRADIENT_STEP

    # L-BFGS-B takes the gradient itself as its first step, so gradients of 0.01 would barely move it.
    magnified = 20.0
    found = scipy.optimize.minimize(
        lambda point: tuple(magnified * part for part in with_gradient(point)),
        origin,
        jac=True,
        method="L-BFGS-B",
        bounds=[(low, _WIDEST) for low in space.lowest],
        options={"ftol": tolerance, "gtol": 10 * magnified * tolerance, "maxfun": 60, "maxls": 6},
    )
    return space.bandwidths(found.x)
