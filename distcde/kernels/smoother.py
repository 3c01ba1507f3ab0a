"""Nadaraya-Watson weights from a product kernel over continuous, ordered and unordered columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from distcde.kernels.jit import compilable
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.row_design import INDEPENDENT, RowDesign
from distcde.kernels.simd import LANES
from distcde.kernels.weight_loops import MOMENTS, NEVER, KernelShape, fill_masses, fill_moments, fill_weights

KERNELS = {
    "gaussian": KernelShape.GAUSSIAN,
    "gaussian4": KernelShape.GAUSSIAN4,
    "epanechnikov": KernelShape.EPANECHNIKOV,
}


def kernel_order(kernel: str) -> int:
    return 4 if kernel == "gaussian4" else 2


@dataclass(frozen=True)
class Regressors:
    """Training rows in the kernel's coordinates, in which an ordered column holds the ranks of its levels.

    Attributes
    ----------
    x : (n, d)
    kinds : (d,)
    levels : the sorted distinct values of each discrete column; empty for a continuous one
    ordered_kernel : whether ordered columns get Li and Racine's λ^distance, not Aitchison and Aitken's kernel
    """

    x: Floats
    kinds: Ints
    levels: tuple[Floats, ...]
    ordered_kernel: bool
    design: RowDesign = INDEPENDENT

    @classmethod
    def of(
        cls, values: Floats, kinds: Ints, ordered_kernel: bool = False, design: RowDesign = INDEPENDENT
    ) -> Self:
        kinds = np.asarray(kinds, dtype=np.int8)
        levels = tuple(
            np.empty(0) if kind == Kind.CONTINUOUS else np.unique(column)
            for column, kind in zip(values.T, kinds, strict=True)
        )
        bare = cls(values, kinds, levels, ordered_kernel, design)
        return replace(bare, x=bare.coordinates(values))

    def coordinates(self, values: Floats) -> Floats:
        """New rows in the kernel's coordinates. A value between ordered levels lies between their ranks."""
        ordered = np.flatnonzero(self.kinds == Kind.ORDERED)
        x = np.array(values, dtype=np.float64, order="C") if len(ordered) else compilable(values)
        for column in ordered:
            x[:, column] = np.interp(x[:, column], self.levels[column], np.arange(len(self.levels[column])))
        return x

    @cached_property
    def design_columns(self) -> dict[KernelShape, Floats]:
        design = self.design
        columns = {}
        if design.weights is not None:
            columns[KernelShape.WEIGHT] = np.log(design.case_weights(len(self.x)))
        if design.units is not None:
            columns[KernelShape.APART] = 1.0 * design.units
        return columns

    @cached_property
    def continuous(self) -> Bools:
        return self.kinds == Kind.CONTINUOUS

    @cached_property
    def geometric(self) -> Bools:
        return (self.kinds == Kind.ORDERED) & self.ordered_kernel

    @cached_property
    def widest(self) -> Floats:
        """The bandwidth at which each column is smoothed out: infinity, or the upper bound of λ."""
        counts = np.array([max(1, len(levels)) for levels in self.levels])
        return np.where(self.continuous, np.inf, np.where(self.geometric, 1.0, (counts - 1) / counts))


class Smoother:
    """Weights over the training rows for any query rows, which must be in the kernel's coordinates.

    Each query's weights sum to one. A query whose window is empty falls back to equal weights, and one
    whose fourth-order weights cancel falls back to Gaussian ones; the methods also return which did.
    `omit` gives the training row that each query leaves out, and with it the rest of that row's unit.
    """

    def __init__(self, regressors: Regressors, bandwidths: Floats, kernel: str) -> None:
        extra = regressors.design_columns
        self.x = compilable(np.column_stack([regressors.x, *extra.values()]) if extra else regressors.x)
        self.plain = not extra
        self._active = np.flatnonzero(bandwidths < regressors.widest)
        self.terms = np.empty((len(self._active), 2), dtype=np.int64)
        self.rates = np.empty(len(self._active))
        continuous, geometric = regressors.continuous, regressors.geometric
        for term, column in enumerate(self._active):
            bandwidth = bandwidths[column]
            if continuous[column]:
                shape = KERNELS[kernel]
                rate = 1 / bandwidth
            else:
                shape = KernelShape.GEOMETRIC if geometric[column] else KernelShape.MATCH
                others = len(regressors.levels[column]) - 1
                step = bandwidth if geometric[column] else bandwidth / others / (1 - bandwidth)
                rate = np.log(step) if step > 0 else NEVER
            self.terms[term] = (column, shape)
            self.rates[term] = rate
        if extra:
            self.terms = np.vstack([self.terms, np.array(list(enumerate(extra, start=len(bandwidths))))])
            self.rates = np.r_[self.rates, [NEVER] * len(extra)]

    def lanes(self, queries: Floats, omit: Ints | None = None) -> tuple[Floats, Ints]:
        """Queries (groups, d, LANES) and omitted rows (groups, LANES), padded by repeating the last."""
        groups = -(-len(queries) // LANES)
        padded = np.minimum(np.arange(groups * LANES), len(queries) - 1)
        values = queries[padded][:, self._active]
        if len(extra := self.terms[len(self._active) :, 0]):
            own = np.full((len(padded), len(extra)), -1.0) if omit is None else self.x[omit[padded]][:, extra]
            values = np.hstack([values, own])
        by_lane = values.reshape(groups, LANES, len(self.terms))
        omitted = np.full(len(padded), -1) if omit is None else omit[padded]
        return compilable(by_lane.transpose(0, 2, 1)), compilable(omitted.reshape(groups, LANES), np.int64)

    def fill(self, queries: Floats, omit: Ints, out: Floats, first_lane: int) -> tuple[Floats, Bools]:
        """Write one group's raw weights into `out`; gives their sums and which lanes fell back."""
        return fill_weights(self.x, self.terms, self.rates, queries, omit, out, first_lane)

    def weights(self, queries: Floats, omit: Ints | None = None) -> tuple[Floats, Bools]:
        """The (m, n) weights themselves. Pass few queries at a time."""
        grouped, omitted = self.lanes(queries, omit)
        raw = np.empty((len(self.x), LANES))
        weights = np.empty((len(grouped), LANES, len(self.x)))
        fell_back = np.empty((len(grouped), LANES), dtype=bool)
        for group in range(len(grouped)):
            totals, fell_back[group] = self.fill(grouped[group], omitted[group], raw, 0)
            np.divide(raw.T, totals[:, None], out=weights[group])
        return weights.reshape(-1, len(self.x))[: len(queries)], fell_back.ravel()[: len(queries)]

    def masses(self, queries: Floats, omit: Ints | None = None) -> Floats:
        """How many rows' worth of weight lies in each query's window."""
        grouped, omitted = self.lanes(queries, omit)
        masses = np.empty(omitted.shape)
        fill_masses(self.x, self.terms, self.rates, grouped, omitted, masses)
        return masses.ravel()[: len(queries)]

    def sums(
        self, queries: Floats, bounds: Ints, offsets: Floats | None = None, omit: Ints | None = None
    ) -> tuple[Floats, Bools]:
        """Σ weight·offsetᵏ within each run of training rows `bounds[c]:bounds[c + 1]`.

        The shape is (m, runs, MOMENTS), or (m, runs, 1) without offsets. No weight is ever stored.
        """
        if bounds[0] != 0 or bounds[-1] != len(self.x):
            raise ValueError("The runs must cover every training row.")
        grouped, omitted = self.lanes(queries, omit)
        shape = (len(bounds) - 1, 1 if offsets is None else MOMENTS)
        sums, fell_back = np.empty((len(grouped), LANES, *shape)), np.empty(omitted.shape, dtype=bool)
        fill_moments(
            self.x,
            self.terms,
            self.rates,
            grouped,
            omitted,
            np.empty(0) if offsets is None else compilable(offsets),
            compilable(bounds, np.int64),
            sums,
            fell_back,
        )
        return sums.reshape(-1, *shape)[: len(queries)], fell_back.ravel()[: len(queries)]
