"""Available-case screening: each candidate with gaps is judged on the rows where it is present."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distcde.data.column import Column
from distcde.data.missing import MIN_ROWS
from distcde.data.sample import Sample
from distcde.data.sweeps import Load, Steps, Sweep
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.censored_rho import censored_rho, event_excesses
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.findings import Findings
from distcde.selection.numerics.response_side import Shifts
from distcde.selection.p_values import Tester, target_of
from distcde.selection.ranking import condition_on, draw_anchors, rho_cost, rho_task
from distcde.selection.settings import Settings


class AvailableCases(NamedTuple):
    """For each of some columns: its count of rows, and its ρ̂ on those, as in `Ranking`."""

    rows: Ints
    rho: Floats
    std_error: Floats
    anchors: Ints

    @classmethod
    def empty(cls, columns: int) -> "AvailableCases":
        rows, anchors = np.zeros((2, columns), dtype=np.int64)
        rho, std_error = np.full((2, columns), np.nan)
        return cls(rows, rho, std_error, anchors)


@dataclass(frozen=True, eq=False)
class _Screen:
    response: Column
    given: Sequence[Column]
    design: RowDesign
    settings: Settings
    bandwidths: Mapping[str, float]
    shifts: Shifts | None

    def on(self, rows: Bools, block: Floats, kinds: Ints) -> tuple[AvailableCases, Findings]:
        """Screen columns that are all present in just these rows."""
        settings = self.settings
        n = int(rows.sum())
        cases = AvailableCases.empty(len(block))
        cases.rows[:] = n
        if n < MIN_ROWS or np.ptp(self.response.values[rows]) == 0:
            return cases, Findings.empty(len(block))
        response = self.response.take(rows)
        given = [each.take(rows) for each in self.given]
        design = self.design.take(rows)
        target = target_of(response, given, design, self.shifts and self.shifts.take(rows))
        if response.seen is not None:
            cases.rho[:] = censored_rho(block, kinds, event_excesses(target))
            cases.std_error[:], cases.anchors[:] = 0, n
            return cases, DependenceTest(target).measure(block, kinds)
        conditioning = condition_on(response, given, settings, self.bandwidths, design.weights)
        anchors = draw_anchors(conditioning, settings.rho_anchors(n), settings.seed)
        rho, variance, _ = rho_task(Load(lambda _: block), kinds, conditioning, anchors)
        cases.rho[:] = rho
        cases.std_error[:] = np.sqrt(variance)
        cases.anchors[:] = n if anchors.exact else len(anchors)
        if not settings.method.has_test:
            return cases, Findings.empty(len(block))
        return cases, DependenceTest(target).measure(block, kinds)


def _skipping_task(load: Load, kinds: Ints, screen: _Screen) -> tuple[tuple[Floats | Ints, ...], ...]:
    """Columns with the same pattern of gaps share their set-up. A checkpoint needs plain tuples."""
    values = load()
    present = ~np.isnan(values)
    patterns = np.unique(np.packbits(present, axis=1), axis=0, return_inverse=True)[1].ravel()
    cases = AvailableCases.empty(len(values))
    parts = []
    for pattern in range(patterns.max() + 1):
        columns = np.flatnonzero(patterns == pattern)
        rows = present[columns[0]]
        own_cases, findings = screen.on(rows, values[np.ix_(columns, rows)], kinds[columns])
        for whole, own in zip(cases, own_cases, strict=True):
            whole[columns] = own
        parts.append((columns, findings))
    return tuple(cases), tuple(Findings.joined(len(values), parts))


def measure_skipping(
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    bandwidths: Mapping[str, float],
    shifts: Shifts | None = None,
) -> Steps[list[tuple[Ints, AvailableCases, Findings]]]:
    """For each block of `sample.skipped`: its positions, its ρ̂ and what the test finds."""
    count = len(sample.skipped)
    # At worst each column has gaps of its own, and needs its own tiles and its own set-up of the test.
    cost = rho_cost(sample, count, settings.rho_anchors(sample.n) or sample.n, 1, tiles=count)
    test = Tester.of(sample, response, given).cost(count)
    cost = replace(cost, seconds=cost.seconds + test.min_width * test.seconds, kept_bytes=None, min_width=16)
    screen = _Screen(response, given, sample.design, settings, bandwidths, shifts)
    blocks = yield Sweep("screen", sample, sample.skipped, _skipping_task, cost, (copy, screen))
    return [(block, AvailableCases(*cases), Findings(*findings)) for block, ((cases, findings),) in blocks]
