"""The conditional distributions that a smoother gives at a batch of query rows (equations 2.11 and 2.16)."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from distcde.kernels import mixture_loops as loops
from distcde.kernels.jit import compilable
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.mixture_loops import CELL, REACH
from distcde.kernels.simd import LANES
from distcde.kernels.smoother import Smoother
from distcde.kernels.weight_loops import MOMENTS

_BATCH_BYTES = 2**23


def run_bounds(ascending: Floats) -> Ints:
    """Where each run of equal values starts, and the length at the end."""
    return np.concatenate([[0], np.flatnonzero(ascending[1:] != ascending[:-1]) + 1, [len(ascending)]])


def batches(count: int, bytes_per_query: int) -> Iterator[slice]:
    size = max(1, _BATCH_BYTES // (bytes_per_query * LANES)) * LANES
    return (slice(start, start + size) for start in range(0, count, size))


class ResponseKernel:
    """A continuous response, arranged for its kernel at one bandwidth."""

    def __init__(self, y: Floats, bandwidth: float, kernel: str) -> None:
        self.y = y
        self.bandwidth = bandwidth
        self.compact = kernel == "epanechnikov"
        self.fourth = kernel == "gaussian4"
        self.origin = y[len(y) // 2]
        self.scaled = (y - self.origin) / bandwidth
        cells = np.rint(self.scaled / CELL)
        self.bounds = run_bounds(cells)
        self.cells = cells[self.bounds[:-1]]
        self.offsets = (self.scaled / CELL - cells) * CELL
        # One huge response must not stretch the grid, so gaps that no kernel crosses are closed up.
        steps = np.minimum(np.diff(self.cells, prepend=self.cells[0]), 2 * REACH + 1)
        self.nodes = np.cumsum(steps).astype(np.int64)

    @property
    def bytes_per_query(self) -> int:
        return 8 * (len(self.y) if self.compact else MOMENTS * len(self.cells))


class Mixtures:
    """f̂(·|x) for a batch of queries: each a weighted mixture of kernels at the training responses."""

    def __init__(self, response: ResponseKernel, parts: Floats, fell_back: Bools) -> None:
        self._response = response
        self._parts = parts
        self.fell_back = fell_back

    @classmethod
    def of(
        cls, smoother: Smoother, response: ResponseKernel, queries: Floats, omit: Ints | None = None
    ) -> Self:
        if response.compact:
            return cls(response, *smoother.weights(queries, omit))
        return cls(response, *smoother.sums(queries, response.bounds, response.offsets, omit))

    def shrink(self, towards: "Mixtures", shares: Floats) -> None:
        """Give each mixture its share of the single mixture `towards`."""
        loops.mix_in(self._parts.reshape(len(shares), -1), towards._parts.ravel(), compilable(shares))

    def values(self, rows: Ints, points: Floats) -> tuple[Floats, Floats]:
        """The density and CDF of mixture `rows[i]` at `points[i]`. Fourth-order ones are not clipped."""
        response = self._response
        rows, scaled = compilable(rows, np.int64), compilable((points - response.origin) / response.bandwidth)
        density, cdf = np.empty(len(rows)), np.empty(len(rows))
        if response.compact:
            loops.compact_values(self._parts, response.scaled, rows, scaled, density, cdf)
        else:
            table = loops.taylor_table(response.fourth)
            scaled = scaled.clip(-1e300, 1e300)
            loops.gaussian_values(self._parts, response.cells, table, rows, scaled, density, cdf)
        return density / response.bandwidth, cdf

    def on_grid(self, grid: Floats) -> Floats:
        """The density and CDF of every mixture at the same points, as (2, mixtures, points)."""
        response = self._response
        count = len(self._parts)
        if response.compact:
            flat = self.values(np.repeat(np.arange(count), len(grid)), np.tile(grid, count))
            return np.reshape(flat, (2, count, len(grid)))
        scaled = compilable((grid - response.origin) / response.bandwidth)
        out = np.empty((2, count, len(grid)))
        for batch in batches(len(grid), 2 * response.bytes_per_query):
            stencils = np.empty((2, len(scaled[batch]), *self._parts.shape[1:]))
            loops.gaussian_stencils(response.cells, response.fourth, scaled[batch], stencils)
            by_point = stencils.reshape(2, stencils.shape[1], -1).transpose(0, 2, 1)
            out[:, :, batch] = self._parts.reshape(count, -1) @ by_point
        out[0] /= response.bandwidth
        return out

    def losses(self, own: Ints) -> tuple[Floats, Floats]:
        """∫f̂², and f̂ at the response of the training row `own`, for each mixture."""
        response = self._response
        out = np.empty((2, len(own)))
        if response.compact:
            loops.compact_squares(self._parts, response.scaled, out[0])
            return out[0] / response.bandwidth, self.values(np.arange(len(own)), response.y[own])[0]
        cells = np.searchsorted(response.bounds, own, side="right") - 1
        loops.gaussian_losses(self._parts, response.nodes, response.fourth, cells, response.offsets[own], out)
        return out[0] / response.bandwidth, out[1] / response.bandwidth

    def mean(self) -> Floats:
        response = self._response
        if response.compact:
            return response.origin + response.bandwidth * (self._parts @ response.scaled)
        scaled = self._parts[:, :, 0] @ (response.cells * CELL) + self._parts[:, :, 1].sum(axis=1)
        return response.origin + response.bandwidth * scaled


def level_shares(
    smoother: Smoother, y: Floats, queries: Floats, omit: Ints | None = None
) -> tuple[Floats, int]:
    """Each level's share (m, levels) of the weights, and how many queries fell back. `y` is ascending."""
    sums, fell_back = smoother.sums(queries, run_bounds(y), omit=omit)
    return sums[:, :, 0], int(fell_back.sum())
