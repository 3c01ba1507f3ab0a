"""L-BFGS-B over all bandwidths at once. The points of one gradient are one round of tasks."""

from collections.abc import Callable

import numpy as np
import scipy  # which loads `optimize` on first use
from scipy.special import expit, logit

from distcde.data.sweeps import Steps
from distcde.kernels.bandwidths import BandwidthRule
from distcde.kernels.kinds import Bools, Floats

# The upper bound of every coordinate. At h = 55 spreads, or λ at 98% of its bound, a kernel is flat.
_WIDEST = 4.0
# The lower bound of a discrete column's coordinate, where other levels weigh a few millionths.
_NARROWEST_DISCRETE = -12.0
# Of the forward differences: large enough to drown the rounding of single precision.
_GRADIENT_STEP = 5e-3


class BandwidthSpace:
    """The free entries of a bandwidth vector, as the coordinates log(h / spread) or logit(λ / its bound)."""

    def __init__(self, rule: BandwidthRule, start: Floats, free: Bools) -> None:
        training = rule.training
        continuous = training.continuous
        self._start = start
        self._free = np.insert(free, 0, continuous[0])
        self._continuous = continuous[self._free]
        widest = np.insert(training.regressors.widest, 0, np.inf)
        self._units = np.where(continuous, rule.spreads, widest)[self._free]
        self.lowest = np.where(self._continuous, self._coordinates(rule.floors), _NARROWEST_DISCRETE)
        self.origin = np.clip(self._coordinates(start), self.lowest, _WIDEST)

    def _coordinates(self, bandwidths: Floats) -> Floats:
        shares = bandwidths[self._free] / self._units
        with np.errstate(divide="ignore"):  # The bounds take care of infinite coordinates.
            return np.where(self._continuous, np.log(shares), logit(np.minimum(shares, 1)))

    def bandwidths(self, point: Floats) -> Floats:
        vector = self._start.copy()
        vector[self._free] = self._units * np.where(self._continuous, np.exp(point), expit(point))
        return vector

    def widened(self, point: Floats, step: float) -> Floats:
        """The point with every bandwidth but the response's moved by `step`, within the limits."""
        regressors = np.flatnonzero(self._free) > 0
        return np.clip(point + step * regressors, self.lowest, _WIDEST)


def _stencil(space: BandwidthSpace, point: Floats) -> Floats:
    """The bandwidths at the point, and then after a small step along each coordinate."""
    points = np.vstack([point, point + _GRADIENT_STEP * np.eye(len(point))])
    return np.array([space.bandwidths(each) for each in points])


def _descend(
    on_stencil: Callable[[Floats], Floats], space: BandwidthSpace, origin: Floats, tolerance: float
) -> Floats:
    """`on_stencil` gives the objective on the `_stencil` of a point."""
    if not len(origin):
        return space.bandwidths(origin)
    # L-BFGS-B takes the gradient itself as its first step, so gradients of 0.01 would barely move it.
    scale = 20.0

    def value_and_gradient(point: Floats) -> tuple[float, Floats]:
        values = on_stencil(point)
        gradient = (values[1:] - values[0]) / _GRADIENT_STEP
        return scale * values[0], scale * gradient

    found = scipy.optimize.minimize(
        value_and_gradient,
        origin,
        jac=True,
        method="L-BFGS-B",
        bounds=[(low, _WIDEST) for low in space.lowest],
        options={"ftol": tolerance, "gtol": 10 * scale * tolerance, "maxfun": 60, "maxls": 6},
    )
    return space.bandwidths(found.x)


def minimise(
    objective: Callable[[Floats], Floats], space: BandwidthSpace, origin: Floats, tolerance: float
) -> Floats:
    """Bandwidths at a local minimum. `objective` scores a batch of vectors, on a scale of about one."""
    return _descend(lambda point: objective(_stencil(space, point)), space, origin, tolerance)


class _NotScoredError(Exception):
    def __init__(self, point: Floats) -> None:
        self.point = point


def minimise_in_steps(
    objective: Callable[[Floats], Steps[Floats]], space: BandwidthSpace, origin: Floats, tolerance: float
) -> Steps[Floats]:
    """`minimise` as a procedure, for an `objective` that is one.

    SciPy cannot pause for a request. But it is deterministic, and cheap beside the objective, so it is
    stopped at each point that has no scores yet, and run again from the start once it has.
    """
    scores: dict[bytes, Floats] = {}

    def look_up(point: Floats) -> Floats:
        if point.tobytes() not in scores:
            raise _NotScoredError(point)
        return scores[point.tobytes()]

    while True:
        try:
            return _descend(look_up, space, origin, tolerance)
        except _NotScoredError as stop:
            point = stop.point
        scores[point.tobytes()] = yield from objective(_stencil(space, point))
