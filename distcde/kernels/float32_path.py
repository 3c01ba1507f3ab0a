"""The Gaussian kernel's fast path, in single precision, and the check of which rows it is exact for.

A query that lies far from the centre or from every other row is left to the double-precision loops.
"""

from functools import cache

import numpy as np
from scipy.special import eval_hermitenorm, factorial

from distcde.kernels import float32_loops as loops
from distcde.kernels.jit import aligned
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.mixture_loops import CELL
from distcde.kernels.mixtures import Mixtures, ResponseKernel, run_bounds
from distcde.kernels.simd import LANES
from distcde.kernels.smoother import Regressors, Smoother
from distcde.kernels.weight_loops import MOMENTS, KernelShape

# Within these limits a weight's relative error stays near 1e-6.
_FARTHEST_QUERY = 48.0  # in each scaled coordinate
_LEAST_TOTAL = 2.0**-24  # of a query's weights
# Out to here it stays near 1e-4, which averages out of a log score.
_FARTHEST_ROUGH_QUERY = 1024.0
_HUGE = 1e15
# With fewer training rows, a prediction spends its time elsewhere.
_QUICK_FROM_ROWS = 5000


class _Scaled:
    """A smoother's columns as the single-precision loops take them."""

    def __init__(self, smoother: Smoother) -> None:
        order = np.argsort(smoother.terms[:, 1], kind="stable")
        (self._columns, shapes) = smoother.terms[order].T
        rates = smoother.rates[order]
        continuous = shapes == KernelShape.GAUSSIAN
        n = len(smoother.x)
        steps = np.minimum(-rates / np.log(2), loops.FARTHEST)
        # Codes differ by at least one, so a scale above the cap makes every mismatch reach it exactly.
        by_shape = np.where(shapes == KernelShape.MATCH, 2 * loops.FARTHEST, steps)
        self._scales = np.where(continuous, rates * np.sqrt(0.5 / np.log(2)), by_shape)
        self._checked = shapes != KernelShape.MATCH
        self._centres = np.sort(smoother.x[:: max(1, n // 64), self._columns], axis=0)
        self._centres = self._centres[len(self._centres) // 2]
        self.squares = int(continuous.sum())
        self.caps = np.where(shapes == KernelShape.MATCH, steps, loops.FARTHEST).astype(np.float32)
        self.x = np.zeros((-(-n // 4) * 4, len(order)), dtype=np.float32)
        for start in range(0, n, 2**16):
            self.x[start : min(n, start + 2**16)] = self.scale(smoother.x[start : start + 2**16])

    def scale(self, rows: Floats) -> Floats:
        return np.clip((rows[:, self._columns] - self._centres) * self._scales, -_HUGE, _HUGE)

    def serves(self, queries: Floats, totals: Floats, rough: bool = False) -> Bools:
        # An ordered value that was never seen lies between two codes, and must match neither.
        codes = queries[:, ~self._checked] / self._scales[~self._checked]
        farthest = _FARTHEST_ROUGH_QUERY if rough else _FARTHEST_QUERY
        near = (np.abs(queries[:, self._checked]) <= farthest).all(axis=1)
        return (totals >= _LEAST_TOTAL) & near & (codes == np.round(codes)).all(axis=1)


class TileWeigher:
    """Raw weights over all training rows for sixteen queries at a time, by the fastest loop that is exact."""

    def __init__(self, regressors: Regressors, bandwidths: Floats, kernel: str) -> None:
        self._smoother = Smoother(regressors, bandwidths, kernel)
        self._scaled = _Scaled(self._smoother) if kernel == "gaussian" and self._smoother.plain else None
        self._chunk = aligned((loops.CHUNK * LANES,), np.float32)

    def fill(self, queries: Floats, out: Floats, first_lane: int) -> tuple[Floats, Bools]:
        """Write to sixteen columns of `out`. Gives the factors that normalise them, and which fell back."""
        if scaled := self._scaled:
            placed = scaled.scale(queries)
            by_lane = np.ascontiguousarray(placed.T, dtype=np.float32)
            totals: Floats = np.zeros(LANES)
            loops.fill_tile(
                scaled.x, scaled.squares, scaled.caps, by_lane, self._chunk, out, first_lane, totals
            )
            if scaled.serves(placed, totals).all():
                return (1 / totals).astype(np.float32), np.zeros(LANES, dtype=bool)
        grouped, omit = self._smoother.lanes(queries)
        totals, fell_back = self._smoother.fill(grouped[0], omit[0], out, first_lane)
        return (1 / totals).astype(np.float32), fell_back


def _powers(response: ResponseKernel) -> Floats:
    """The powers of each row's offset in its cell, from the first up."""
    powers = np.empty((len(response.y), loops.MOMENTS - 1), dtype=np.float32)
    power = offsets = response.offsets.astype(np.float32)
    for k in range(loops.MOMENTS - 1):
        powers[:, k] = power
        power = np.where(np.abs(power) > 1e-10, power * offsets, 0)
    return powers


class QuickMixtures:
    """`Mixtures` at new rows, to about 1e-6."""

    def __init__(self, smoother: Smoother, response: ResponseKernel) -> None:
        self._smoother = smoother
        self._response = response
        self._scaled = _Scaled(smoother)
        self._powers = _powers(response)

    @staticmethod
    def serves(smoother: Smoother, kernel: str) -> bool:
        return kernel == "gaussian" and smoother.plain and len(smoother.x) >= _QUICK_FROM_ROWS

    def __call__(self, queries: Floats) -> tuple[Mixtures, Floats]:
        """The queries' mixtures, and the `Smoother.masses` of their windows."""
        scaled = self._scaled
        response = self._response
        count = len(queries)
        placed = scaled.scale(queries)
        cells = len(response.cells)
        groups = -(-count // LANES)
        padded = placed[np.minimum(np.arange(groups * LANES), count - 1)].astype(np.float32)
        by_lane = np.ascontiguousarray(padded.reshape(groups, LANES, placed.shape[1]).swapaxes(1, 2))
        sums = aligned((groups, cells * loops.MOMENTS * LANES), np.float32)
        sums[:] = 0
        rest = np.full(LANES, -1), response.bounds, self._powers, aligned((loops.CHUNK * LANES,), np.float32)
        for own, into in zip(by_lane, sums, strict=True):
            loops.sum_runs(scaled.x, scaled.squares, scaled.caps, own, *rest, into)
        parts = np.zeros((groups, LANES, cells, MOMENTS))
        parts[..., : loops.MOMENTS] = sums.reshape(groups, cells, -1, LANES).transpose(0, 3, 1, 2)
        parts = parts.reshape(-1, cells, MOMENTS)[:count]
        fell_back = np.zeros(count, dtype=bool)
        masses = parts[:, :, 0].sum(axis=1)
        parts /= masses[:, None, None]
        if len(far := np.flatnonzero(~scaled.serves(placed, masses))):
            parts[far], fell_back[far] = self._smoother.sums(queries[far], response.bounds, response.offsets)
            masses[far] = self._smoother.masses(queries[far])
        return Mixtures(response, parts, fell_back), masses


@cache
def _stencil() -> Floats:
    """Each moment's coefficient in the density at the grid points around its cell."""
    u = CELL * np.arange(-loops.REACH, loops.REACH + 1)[:, None]
    k = np.arange(loops.MOMENTS)
    return (eval_hermitenorm(k, u) / factorial(k) * np.exp(-0.5 * u**2) / np.sqrt(2 * np.pi)).astype(
        np.float32
    )


def float32_terms(
    smoother: Smoother, y: Floats, response: ResponseKernel | None, own: Ints, rough: bool = False
) -> Floats:
    """∫f̂₋ᵢ² and f̂₋ᵢ(yᵢ) for the rows `own`, with NaN where single precision will not do.

    `response` is None for a discrete `y`. If `rough`, four digits will do.
    """
    scaled = _Scaled(smoother)
    powers = _powers(response) if response else np.empty((len(y), 0), np.float32)
    bounds, nodes, bandwidth = (
        (response.bounds, response.nodes, response.bandwidth)
        if response
        else (run_bounds(y), np.zeros(1, dtype=np.int64), 1.0)
    )
    groups = own[np.minimum(np.arange(-(-len(own) // LANES) * LANES), len(own) - 1)].reshape(-1, LANES)
    runs = np.searchsorted(bounds, groups, side="right") - 1
    out = np.empty((len(groups), 3, LANES), dtype=np.float32)
    loops.left_out(
        scaled.x, scaled.squares, scaled.caps, groups, runs, bounds, powers, nodes, _stencil(), out
    )
    square, height, totals = out.transpose(1, 0, 2).reshape(3, -1)[:, : len(own)].astype(np.float64)
    return np.where(
        scaled.serves(scaled.x[own], totals, rough), np.array([square, height]) / bandwidth, np.nan
    )
