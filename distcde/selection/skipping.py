"""Screening of candidates with gaps, each on the rows where it is present."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from distcde.data.column import Column
from distcde.data.missing import MIN_ROWS
from distcde.data.sample import Sample
from distcde.data.sweeps import Load, Steps, Sweep
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.findings import Findings
from distcde.selection.p_values import target_of
from distcde.selection.ranking import condition_on, draw_anchors, rho_cost, rho_task
from distcde.selection.settings import Settings

_SECONDS_PER_TEST = 5e-3


@dataclass(frozen=True, eq=False)
class _Screen:
    response: Column
    given: Sequence[Column]
    design: RowDesign
    settings: Settings
    bandwidths: Mapping[str, float]

    def on(self, rows: Bools, block: Floats, kinds: Ints) -> tuple[Floats, Findings]:
        """Of columns that are all present in just these rows: the rows, ρ̂, its error and its anchors."""
        settings, n = self.settings, int(rows.sum())
        found, findings = np.full((4, len(block)), np.nan), Findings.empty(len(block))
        found[0], found[3] = n, 0
        if n < MIN_ROWS or np.ptp(self.response.values[rows]) == 0:
            return found, findings
        response, given, design = (
            self.response.take(rows),
            [each.take(rows) for each in self.given],
            self.design.take(rows),
        )
        conditioning = condition_on(response, given, settings, self.bandwidths, design.weights)
        anchors = draw_anchors(conditioning, settings.rho_anchors(n), settings.seed)
        found[1], variance, _ = rho_task(Load(lambda _: block), kinds, conditioning, anchors)
        found[2], found[3] = np.sqrt(variance), n if anchors.exact else len(anchors)
        if settings.method.has_test:
            findings = DependenceTest(target_of(response, given, design)).measure(block, kinds)
        return found, findings


def _skipping_task(load: Load, kinds: Ints, screen: _Screen) -> tuple[Floats, tuple[Floats, ...]]:
    values = load()
    present, found, parts = ~np.isnan(values), np.empty((4, len(values))), []
    patterns = np.unique(np.packbits(present, axis=1), axis=0, return_inverse=True)[1].ravel()
    for pattern in range(patterns.max() + 1):
        columns = np.flatnonzero(patterns == pattern)
        rows = present[columns[0]]
        found[:, columns], findings = screen.on(rows, values[np.ix_(columns, rows)], kinds[columns])
        parts.append((columns, findings))
    return found, tuple(Findings.joined(len(values), parts))


def measure_skipping(
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    bandwidths: Mapping[str, float],
) -> Steps[tuple[Floats, list[tuple[Ints, Findings]]]]:
    """`_Screen.on` for `sample.skipped`, by block. Columns with the same gaps share their set-up."""
    count = len(sample.skipped)
    cost = rho_cost(sample, count, settings.rho_anchors(sample.n) or sample.n, 1, tiles=count)
    cost = replace(cost, seconds=cost.seconds + _SECONDS_PER_TEST * count, kept_bytes=None, min_width=16)
    screen = _Screen(response, given, sample.design, settings, bandwidths)
    blocks = yield Sweep("screen", sample, sample.skipped, _skipping_task, cost, (copy, screen))
    measures = np.hstack([part[0] for _, (part,) in blocks])
    return measures, [(block, Findings(*part[1])) for block, (part,) in blocks]
