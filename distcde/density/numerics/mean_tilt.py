"""Tilting: the least change to each row's probabilities that gives its distribution another mean."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from distcde.density.numerics.piecewise_cdf import PiecewiseLinearCdf
from distcde.kernels.jit import compilable, jit
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import ROUNDING

# No tilt reaches the end of a distribution, so a mean moves at most this share of the way there.
_FARTHEST = 0.999
# A node with less probability than this is rounding error, and no end of the distribution.
_LEAST_MASS = 1e-6
# A limit only: Newton's method needs about five steps, or twenty to cut a heavy tail.
_MOST_STEPS = 60


@jit
def _solve_factors(masses: Floats, gaps: Floats, factors: Floats) -> None:
    """For each row, φ(θ·gap) at the θ where Σ mass·gap·φ(θ·gap) = 0. That sum rises with θ."""
    for row in range(len(masses)):
        theta, low, high = 0.0, -np.inf, np.inf
        for _ in range(_MOST_STEPS):
            excess = size = slope = 0.0
            for node in range(masses.shape[1]):
                gap = gaps[row, node]
                t = theta * gap
                root = math.sqrt(1 + t * t)
                factors[row, node] = t + root if t > 0 else 1 / (root - t)
                term = masses[row, node] * gap * factors[row, node]
                excess += term
                size += abs(term)
                slope += term * gap / root
            if abs(excess) <= ROUNDING * size:
                break
            low, high = (low, theta) if excess > 0 else (theta, high)
            theta -= excess / slope
            if not low < theta < high:
                theta = (low + high) / 2


def _at_nodes(steps: Floats) -> Floats:
    """Half of each step between two nodes goes to either one."""
    return (np.pad(steps, ((0, 0), (1, 0))) + np.pad(steps, ((0, 0), (0, 1)))) / 2


@dataclass(frozen=True)
class Tilt:
    """A map D of probabilities for each row, by which a CDF F becomes D(F).

    The density is multiplied by φ(θ·(y − mean)), with φ(t) = t + √(1 + t²). Near the mean that is the
    exponential tilt, which turns a normal, gamma or Poisson distribution into another of its family. Far out
    it grows and falls only as a power, so that a heavy tail keeps both a mean and a density.

    Attributes
    ----------
    before, after : (m, nodes) F and D(F) at the nodes
    factors : (m, nodes) D′ there, which is linear in between
    """

    before: Floats
    after: Floats
    factors: Floats

    @classmethod
    def to_means(cls, cdf: PiecewiseLinearCdf, means: Floats, rounded: bool) -> Self:
        """`means` (m, 1) are those wanted of the value, or of the whole number nearest to it."""
        before = cdf.below.copy()
        before[:, 0], before[:, -1] = 0.0, 1.0
        steps = np.diff(before, axis=1)
        masses, moments = _at_nodes(steps), _at_nodes(steps * cdf.centres(rounded))
        values = np.divide(moments, masses, out=cdf.values.copy(), where=masses > 0)
        own = moments.sum(axis=1, keepdims=True)
        held = np.where(masses > _LEAST_MASS, values - own, 0.0)
        reach = _FARTHEST * np.column_stack([held.min(axis=1), held.max(axis=1)])
        gaps = values - own - np.clip(means - own, reach[:, :1], reach[:, 1:])
        factors = np.ones(gaps.shape)
        unit = np.ptp(reach, axis=1, keepdims=True)
        # A row that is certain of one whole number has nothing to tilt.
        gaps = np.divide(gaps, unit, out=np.zeros(gaps.shape), where=unit > ROUNDING * np.abs(own))
        _solve_factors(compilable(masses), compilable(gaps), factors)
        after = np.cumsum(np.pad(steps * (factors[:, 1:] + factors[:, :-1]) / 2, ((0, 0), (1, 0))), axis=1)
        return cls(before, after / after[:, -1:], factors / after[:, -1:])

    def __call__(self, below: Floats) -> Floats:
        at, share = self._place(self.before, below)
        (start, stop), (first, last) = _ends(self.after, at), _ends(self.factors, at)
        return start + (stop - start) * share * (2 * first + share * (last - first)) / (first + last)

    def slope(self, below: Floats) -> Floats:
        at, share = self._place(self.before, below)
        first, last = _ends(self.factors, at)
        return first + share * (last - first)

    def inverse(self, q: Floats) -> Floats:
        at, share = self._place(self.after, q)
        (start, stop), (first, last) = _ends(self.before, at), _ends(self.factors, at)
        reached = np.sqrt((1 - share) * first**2 + share * last**2)
        return start + (stop - start) * share * (first + last) / (first + reached)

    @staticmethod
    def _place(nodes: Floats, points: Floats) -> tuple[Ints, Floats]:
        """The step that each point falls in, and how far through it."""
        points = np.broadcast_to(points, (len(nodes), points.shape[-1]))
        found = [np.searchsorted(*row, side="right") for row in zip(nodes[:, 1:-1], points, strict=True)]
        at = np.reshape(found, points.shape)
        start, stop = _ends(nodes, at)
        share = np.divide(points - start, stop - start, out=np.ones(at.shape), where=stop > start)
        return at, share.clip(0, 1)


def _ends(values: Floats, steps: Ints) -> tuple[Floats, Floats]:
    return np.take_along_axis(values, steps, axis=1), np.take_along_axis(values, steps + 1, axis=1)
