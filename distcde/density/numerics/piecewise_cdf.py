"""CDFs drawn as straight lines between a few hundred nodes, for integrals that have no closed form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distcde.kernels.kinds import Floats

# Bounds the time and memory that each row takes.
MOST_NODES = 640
# The nodes' spacing in bandwidths, over which a kernel's CDF is nearly straight.
_STEP = 0.2
# How many bandwidths they go from any training response. A Gaussian kernel has under 1e-6 beyond.
_RADIUS = 5.0
_TAILS = np.geomspace(1e-10, 0.25, 64)


def cdf_nodes(ascending: Floats, bandwidth: float, wide_quantile: Callable[[Floats], Floats]) -> Floats:
    """Close together wherever a kernel lies, and further apart out into the wide distribution's tails."""
    step = _STEP * bandwidth
    origin = ascending[len(ascending) // 2]
    radius = int(_RADIUS / _STEP)
    taken = np.unique(np.rint((ascending - origin) / step))
    nodes = origin + step * np.unique(taken[:, None] + np.arange(-radius, radius + 1))
    room = MOST_NODES - 2 * len(_TAILS)
    if len(nodes) > room:
        # Half of the nodes that stay go where the rows are, and half cover the rest evenly.
        measure = np.linspace(0, 1, len(nodes)) + np.searchsorted(ascending, nodes) / len(ascending)
        nodes = nodes[np.searchsorted(measure, np.linspace(0, measure[-1], room))]
    return np.unique(np.r_[nodes, wide_quantile(np.r_[_TAILS, 1 - _TAILS])])


@dataclass(frozen=True)
class PiecewiseLinearCdf:
    """`values` and `below`, the CDF at them, are (m, nodes) and never fall along a row."""

    values: Floats
    below: Floats

    def cdf(self, points: Floats) -> Floats:
        return _interpolate(points, self.values, self.below)

    def quantile(self, q: Floats) -> Floats:
        return _interpolate(q, self.below, self.values)

    def mean(self, rounded: bool) -> Floats:
        """(m, 1): of the value, or of the whole number nearest to it."""
        masses = np.diff(self.below, axis=1)
        return (masses * self.centres(rounded)).sum(axis=1, keepdims=True) / masses.sum(axis=1, keepdims=True)

    def centres(self, rounded: bool) -> Floats:
        """The same mean within each step between two nodes."""
        low, high = self.values[:, :-1], self.values[:, 1:]
        centres = (low + high) / 2
        if rounded:
            # Rounding adds a sawtooth, whose integral up to v is −(v − round(v))²/2.
            saw = -np.diff((self.values - np.rint(self.values)) ** 2, axis=1) / 2
            wide = high - low > 1e-6
            centres = np.where(wide, centres + saw / np.where(wide, high - low, 1), np.rint(centres))
        return centres

    def integrated_square(self) -> Floats:
        """(m, 1): the integral of the squared density."""
        widths = np.diff(self.values, axis=1)
        masses = np.diff(self.below, axis=1)
        return (masses**2 / np.where(widths > 0, widths, np.inf)).sum(axis=1, keepdims=True)


def _interpolate(at: Floats, known: Floats, found: Floats) -> Floats:
    at = np.broadcast_to(at, (len(known), at.shape[-1]))
    return np.array([np.interp(*row) for row in zip(at, known, found, strict=True)])
