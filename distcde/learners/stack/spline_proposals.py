"""For a term of a spline, the factors that would best extend it, from sums in each coordinate's bins."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.jit import helper, jit
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import LEAST_DRAWS, ROUNDING
from distcde.learners.stack.spline_terms import ABOVE, BELOW, FALL, LINE, RISE, Factor

_BINS = 256
# The kinds of proposal, as the last axis of `gains`.
STRAIGHT, STEP, HINGE = range(3)


@dataclass(frozen=True)
class BinnedPoints:
    """Each coordinate in bins of about equal size. The bins of all coordinates are numbered in one run.

    Attributes
    ----------
    bins : [coordinates, rows]
    starts : the first bin of each coordinate, and then the number of all
    means, cuts : the mean value in each bin, and the cut above it
    modes : the fullest bin of each coordinate, whose sums are what the others leave
    listed, ends : each row's other bins, one row after another; and where each row's end
    """

    bins: NDArray[np.uint32]
    starts: Ints
    means: Floats
    cuts: Floats
    modes: Ints
    listed: NDArray[np.uint32]
    ends: Ints

    @classmethod
    def of(cls, points: Floats) -> Self:
        bins, cuts = np.empty(points.shape, np.uint32), []
        starts, modes = np.zeros(len(points) + 1, np.int64), np.empty(len(points), np.int64)
        for at, (values, ordered) in enumerate(zip(points, np.sort(points), strict=True)):
            last = np.flatnonzero(ordered[1:] > ordered[:-1])
            if len(last) >= _BINS:
                places = last.searchsorted(np.linspace(0, len(values), _BINS + 1)[1:-1])
                last = last[np.unique(places.clip(max=len(last) - 1))]
            # Off-centre cuts: a midpoint is often a data value, whose side rounding would decide.
            own = ordered[last] + 0.499_871 * (ordered[last + 1] - ordered[last])
            bins[at], starts[at + 1] = starts[at] + own.searchsorted(values), starts[at] + len(own) + 1
            modes[at] = starts[at] + np.diff(last, prepend=-1, append=len(values) - 1).argmax()
            cuts += [own, ordered[-1:]]
        means = np.bincount(bins.ravel(), points.ravel()) / np.maximum(np.bincount(bins.ravel()), 1)
        other = np.not_equal(bins.T, modes)
        return cls(
            bins, starts, means, np.concatenate(cuts), modes, bins.T[other], other.sum(axis=1).cumsum()
        )

    @cached_property
    def counts(self) -> list[int]:
        return np.diff(self.starts).tolist()

    def factors(self, coordinate: int, kind: int, place: int) -> list[Factor]:
        """Those that a proposal stands for: either side of its cut, and beside a hinge the line."""
        line = Factor(coordinate, LINE)
        if kind == STEP or self.counts[coordinate] == 2:
            cut = self.cuts[self.starts[coordinate] + place]
            return [Factor(coordinate, shape, cut) for shape in (ABOVE, BELOW)]
        knot = self.means[self.starts[coordinate] + place]
        return (
            [line] if kind == STRAIGHT else [line, *(Factor(coordinate, each, knot) for each in (RISE, FALL))]
        )

    def best_factors(self, parents: Floats, residuals: Floats) -> tuple[Floats, Ints]:
        """The fall in the sum of squares from parent·f beside the parent, and the bin at which f bends.

        Both are [parents, coordinates, kinds]. A hinge is also taken beside the line. The rows' weights are
        in the `parents` and the `residuals`, as roots.
        """
        return _in_all(self.listed, self.ends, self.modes, self.starts, self.means, parents, residuals)

    def best_in(
        self, coordinate: int, parent: Floats, term: Floats, residuals: Floats
    ) -> tuple[Floats, Ints, float]:
        """`best_factors` for one parent and one coordinate; and the gain of the present `term`."""
        start, stop = self.starts[coordinate : coordinate + 2]
        gains, places = _in_one(self.bins[coordinate], start, self.means[start:stop], parent, residuals)
        shared = parent @ term
        slope = shared / (parent @ parent)
        norm = max(float(term @ term - slope * shared), 1e-300)
        return gains, places, float(term @ residuals - slope * (parent @ residuals)) ** 2 / norm


@jit
def _in_all(
    listed: Any, ends: Ints, modes: Ints, starts: Ints, means: Floats, parents: Floats, residuals: Floats
) -> tuple[Floats, Ints]:
    gains = np.zeros((len(parents), len(modes), 3))
    places = np.zeros(gains.shape, np.int64)
    # Each bin's two sums are the parts of one complex number, so that one instruction adds both.
    sums = np.empty(len(means), np.complex128)
    for at, parent in enumerate(parents):
        sums[:] = 0
        total, rows, first = 0j, 0, 0
        for i in range(len(parent)):
            if parent[i] != 0:
                value = complex(parent[i] * residuals[i], parent[i] * parent[i])
                total, rows = total + value, rows + 1
                for entry in range(np.uintp(first), np.uintp(ends[i])):
                    sums[listed[entry]] += value
            first = ends[i]
        for c in range(len(modes)):
            own = slice(starts[c], starts[c + 1])
            sums[modes[c]] = total - sums[own].sum()
            _scan(sums[own], means[own], rows, gains[at, c], places[at, c])
    return gains, places


@jit
def _in_one(bins: Any, start: int, means: Floats, parent: Floats, residuals: Floats) -> tuple[Floats, Ints]:
    sums, rows = np.zeros(len(means), np.complex128), 0
    for i in range(len(parent)):
        sums[np.uintp(bins[i] - start)] += complex(parent[i] * residuals[i], parent[i] * parent[i])
        rows += parent[i] != 0
    gains, places = np.zeros(3), np.zeros(3, np.int64)
    _scan(sums, means, rows, gains, places)
    return gains, places


@helper
def _scan(sums: Any, means: Floats, rows: int, gains: Floats, places: Ints) -> None:
    """The best of each kind, from running sums of r, r·z, and the weight times 1, z and z² above each cut."""
    if rows < 2 * LEAST_DRAWS:
        return
    total = mass = centre = along = spread = 0.0
    for b in range(len(sums)):
        total, mass, centre = total + sums[b].real, mass + sums[b].imag, centre + sums[b].imag * means[b]
    level, centre = total / mass, centre / mass
    for b in range(len(sums)):
        z = means[b] - centre
        along, spread = along + sums[b].real * z, spread + sums[b].imag * z * z
    if spread <= ROUNDING * mass:
        return
    slope, least = along / spread, (LEAST_DRAWS - 0.5) * mass / rows
    per_mass, per_spread = 1 / mass, 1 / spread
    gains[STRAIGHT] = along * slope if len(sums) > 2 else 0.0
    r = rz = w = wz = wzz = 0.0
    for b in range(len(sums) - 1, 0, -1):
        z, weight = means[b] - centre, sums[b].imag
        left = sums[b].real - level * weight
        r, rz = r + left, rz + left * z
        w, wz, wzz = w + weight, wz + weight * z, wzz + weight * z * z
        if min(w, mass - w) < least:
            continue
        norm = w * (1 - w * per_mass)
        # The margin gives ties to the first candidate, whatever the rounding.
        if r * r > gains[STEP] * norm * (1 + ROUNDING):
            gains[STEP], places[STEP] = r * r / norm, b - 1
        knot = means[b - 1] - centre
        size, with_line = wz - knot * w, wzz - knot * wz
        square = with_line - knot * size
        norm = square - size * size * per_mass - with_line * with_line * per_spread
        score = rz - knot * r - slope * with_line
        if score * score > gains[HINGE] * norm * (1 + ROUNDING) and norm > 1e-6 * square:
            gains[HINGE], places[HINGE] = score * score / norm, b - 1
