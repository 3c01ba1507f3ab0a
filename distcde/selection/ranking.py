"""ρ̂ for every candidate, in tasks of one column block and one tile of anchors."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import is_discrete, kinds_of, matrix, user_bandwidths
from distcde.data.sample import Sample
from distcde.data.sweeps import Load, Steps, Sweep
from distcde.engine.task_sizes import SECONDS_PER_WEIGHT, Cost, spans
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import rule_of_thumb, spread
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.row_design import RowDesign
from distcde.kernels.smoother import Regressors, kernel_order
from distcde.selection.methods import EXACT_ROWS
from distcde.selection.numerics.censored_rho import censored_rho, event_excesses
from distcde.selection.numerics.column_groups import GROUP_WIDTH
from distcde.selection.numerics.findings import Findings
from distcde.selection.numerics.response_side import Target
from distcde.selection.numerics.rho import TILE, TILE_BYTES_PER_ROW, Arranged, Conditioning, rho_share
from distcde.selection.p_values import target_of
from distcde.selection.racing import DOUBT_IN_STD_ERRORS, ROUNDS
from distcde.selection.settings import Settings


def rho_task(load: Load, kinds: Ints, conditioning: Conditioning, anchors: Anchors) -> tuple[Any, ...]:
    # In many rows, sampled anchors err a hundred times more than 16-bit counts do.
    short = len(conditioning.regressors.x) >= EXACT_ROWS and not anchors.exact
    return rho_share(load.derived(Arranged.of), kinds, conditioning, anchors, short)


def _censored_rho_task(load: Load, kinds: Ints, excesses: Floats) -> Floats:
    return censored_rho(load(), kinds, excesses)


def _references(response: Column, y: Floats, settings: Settings) -> tuple[Floats, float | None]:
    """The values y*, and for a binary response the other level."""
    if not is_discrete(response):
        return np.unique(np.quantile(y, settings.reference or (0.5,))), None
    levels, counts = np.unique(y, return_counts=True)
    if len(levels) == 2:
        return levels[:1], levels[1]
    if settings.reference and response.kind == Kind.ORDERED:
        return np.unique(np.quantile(y, settings.reference, method="inverted_cdf")), None
    return levels[[counts.argmax()]], None


def condition_on(
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    bandwidths: Mapping[str, float],
    weights: Floats | None,
) -> Conditioning:
    """The response and W on the method's scale, with the user's bandwidths or else the rule of thumb."""
    method = settings.method
    columns = [response, *given]
    asked = user_bandwidths(bandwidths, response, given)
    values = matrix(columns, len(response.values))
    kinds = kinds_of(columns)
    # A user's bandwidth is in the column's own units.
    scaled = (kinds == Kind.CONTINUOUS) & np.isnan(asked)
    values[:, scaled] = method.rho_scale(values.T[scaled]).T
    regressors = Regressors.of(values, kinds, design=RowDesign(weights))
    spreads = np.array([spread(column, robust=False) for column in regressors.x.T])
    references, fixed_level = _references(response, regressors.x[:, 0], settings)
    usual_constant = method.quantile_rho_constant if len(references) > 1 else method.rho_constant
    constant = settings.rho_constant or usual_constant
    _, rule = rule_of_thumb(regressors, spreads, np.full(len(columns), True), constant, settings.kernel)
    if is_discrete(response):
        rule[0] = 0.0
    chosen = np.where(np.isnan(asked), rule, asked)
    return Conditioning(regressors, chosen, settings.kernel, references, fixed_level)


def draw_anchors(conditioning: Conditioning, count: int | None, seed: int) -> Anchors:
    """About `count` rows, or all. Where (Y, W) is discrete, one row of each cell gives the exact mean."""
    regressors = conditioning.regressors
    # For a binary response, every anchor compares the same two levels, so only W tells anchors apart.
    first = 0 if conditioning.fixed_level is None else 1
    keys = regressors.x[:, first:]
    weights = regressors.design.weights
    if not regressors.continuous[first:].any():
        cells = Anchors.distinct(keys, weights)
        if count is None or len(cells) <= count:
            return cells
    return Anchors.draw(keys, count, seed).weighted(weights)


def rho_cost(sample: Sample, columns: int, anchors: int, references: int, tiles: int = 1) -> Cost:
    """For the planner. Once it is sorted, a column is kept as its order alone."""
    # A cell of a tile takes two weights, at the anchor and at y*. A walk adds a whole row in the time of one.
    seconds_per_cell = SECONDS_PER_WEIGHT * (2 * tiles + columns / TILE)
    return Cost(
        seconds=sample.n * max(anchors, 4 * TILE) * references * seconds_per_cell,
        column_bytes=sample.bytes_per_value * sample.working_rows,
        fixed_bytes=TILE_BYTES_PER_ROW * sample.n,
        kept_bytes=np.dtype(np.int32).itemsize * sample.n,
        min_width=GROUP_WIDTH,
    )


class Ranking:
    """ρ̂ and its sampling error for each of the sample's candidates; NaN for one that was set aside.

    Attributes
    ----------
    anchors : how many rows each ρ̂ is the mean over
    findings : of the test given W, once `auto` has run it
    rho_rows, test_rows : how many rows its distribution functions come from; and how many the test has
    fell_back : how many anchors had an empty kernel window, and used a wider one
    rows : how many rows each candidate was judged on, if gaps were skipped
    """

    def __init__(
        self,
        sample: Sample,
        response: Column,
        given: Sequence[Column],
        settings: Settings,
        bandwidths: Mapping[str, float] | None = None,
    ) -> None:
        if sample.tall:
            rows, sample = sample.thinned(settings.seed, response)
            response = response.take(rows)
            given = [each.take(rows) for each in given]
        self._sample = sample
        self._seed = settings.seed
        self._censored = None if response.seen is None else target_of(response, given, sample.design)
        self._anchor_count = settings.rho_anchors(sample.n)
        self.conditioning = condition_on(response, given, settings, bandwidths or {}, sample.design.weights)
        self.rho_rows = sample.n
        self.rho, self.std_error = np.full((2, len(sample.names)), np.nan)
        self.anchors = np.zeros(len(sample.names), dtype=np.int64)
        self.findings: Findings | None = None
        self.rows: Ints | None = None
        self.test_rows = self.fell_back = 0
        self.warnings = []
        has_quantiles = response.kind != Kind.UNORDERED and self.conditioning.fixed_level is None
        if settings.reference and not has_quantiles:
            self.warnings.append(f"`reference` was not used: {response.name!r} is binary or unordered.")

    def measure(self, positions: Ints | None = None) -> Steps[Self]:
        """Compute ρ̂ for the candidates at `positions`, or for all."""
        positions = self._sample.usable if positions is None else positions
        if self._censored:
            yield from self._measure_censored(positions, self._censored)
            return self
        self.fell_back = yield from self._measure("screen", positions, self._anchor_count)
        if self.fell_back:
            self.warnings.insert(
                0,
                f"For {self.fell_back:,} of the rows that ρ̂ averages over, the kernel window had no usable "
                'weights, so wider ones stood in. Use kernel="gaussian" or larger bandwidths to avoid that.',
            )
        return self

    @property
    def log_p(self) -> Floats | None:
        return None if self.findings is None else self.findings.log_p

    @property
    def judged(self) -> Ints:
        """The candidates that have a ρ̂ or a p-value."""
        judged = ~np.isnan(self.rho)
        if self.log_p is not None:
            judged |= ~np.isnan(self.log_p)
        return np.flatnonzero(judged)

    def order(self) -> Ints:
        """Candidates from the largest ρ̂ down. Ties, to rounding error, go to the earlier column."""
        usable = np.flatnonzero(~np.isnan(self.rho))
        return usable[np.argsort(-self.rho[usable].round(12), kind="stable")]

    def cut_off(self, constant: float) -> float:
        """The threshold of equation 2.8: c·n^(−r/(2r+d))·log n, with d continuous columns in (Y, W)."""
        n = self._sample.n
        order = kernel_order(self.conditioning.kernel)
        smoothed = np.count_nonzero(self.conditioning.regressors.continuous)
        return float(constant * n ** (-order / (2 * order + smoothed)) * np.log(n))

    def sharpen_top(self, size: int) -> Steps[None]:
        """Spend more anchors on the columns that could lie on either side of the edge of the top `size`."""
        for (_, most), (factor, _) in pairwise(ROUNDS):
            order = self.order()
            if size < len(order):
                edge = float(self.rho[order[size - 1 : size + 1]].mean())
                yield from self._sharpen(edge, factor, most)

    def sharpen_at(self, edge: float) -> Steps[None]:
        """Spend more anchors on the columns whose ρ̂ could lie on either side of `edge`."""
        for (_, most), (factor, _) in pairwise(ROUNDS):
            yield from self._sharpen(edge, factor, most)

    def _sharpen(self, edge: float, factor: int, most: int) -> Steps[None]:
        """Measure the `most` doubtful columns nearest to `edge` again, on `factor` times the anchors."""
        if self._anchor_count is None:
            return
        count = factor * self._anchor_count
        rough = np.flatnonzero((self.std_error > 0) & (self.anchors < count))
        rough = np.intersect1d(rough, self._sample.usable)
        distance = np.abs(self.rho[rough] - edge) / self.std_error[rough]
        nearest = np.argsort(distance, kind="stable")[:most]
        doubtful = nearest[distance[nearest] < DOUBT_IN_STD_ERRORS]
        if len(doubtful):
            yield from self._measure("sharpen", np.sort(rough[doubtful]), count)

    def _measure_censored(self, positions: Ints, target: Target) -> Steps[None]:
        """One walk down each column is exact, so there are no anchors to sample."""
        sample = self._sample
        cost = replace(rho_cost(sample, len(positions), 0, 1), kept_bytes=None)
        shared = (event_excesses, target)
        for block, (rho,) in (yield Sweep("screen", sample, positions, _censored_rho_task, cost, shared)):
            self.rho[block] = rho
        self.std_error[positions] = 0
        self.anchors[positions] = sample.n

    def _measure(self, stage: str, positions: Ints, count: int | None) -> Steps[int]:
        """Store ρ̂ and its error from `count` anchors. Gives the number of those that fell back."""
        sample = self._sample
        anchors = draw_anchors(self.conditioning, count, self._seed)
        cost = rho_cost(sample, len(positions), len(anchors), len(self.conditioning.references))

        def tiles(most: int) -> list[tuple[Anchors]]:
            return [(anchors.part(span),) for span in spans(len(anchors), most, TILE)]

        shared = (copy, self.conditioning)
        few = len(positions) < min(GROUP_WIDTH, len(sample.usable))
        blocks = yield Sweep(stage, sample, positions, rho_task, cost, shared, tiles, apart=few)
        # The windows do not depend on the columns, so every block gives the same counts.
        fell_back: Sequence[int] = ()
        for block, parts in blocks:
            shares, variances, fell_back = zip(*parts, strict=True)
            self.rho[block] = sum(shares)
            self.std_error[block] = np.sqrt(sum(variances))
        self.anchors[positions] = sample.n if anchors.exact else len(anchors)
        return sum(fell_back)
