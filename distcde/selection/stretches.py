"""The dependence test where no task should hold whole columns. Each sums over one stretch of the rows."""

from typing import Any

import numpy as np

from distcde.data.block import Block
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Job, Steps, Total
from distcde.kernels.kinds import Ints
from distcde.selection.numerics.column_groups import Group, groups_of
from distcde.selection.numerics.dependence import Tiles, added, in_step, sums_of_groups, totals_of, untested
from distcde.selection.numerics.findings import Findings
from distcde.selection.numerics.null_model import Hypothesis, NullModel, Pilot, pilot_rows, tile_height
from distcde.selection.numerics.response_side import Target

_ROWS_FOR_BINS = 8192
# Making a tile costs as much as a thousand columns do; or a quarter of that, if each needs many contrasts.
_WIDTH, _WIDTH_WITH_CONTRASTS = 1024, 256
# The totals of this many columns are here at once, at up to 100 kB each.
_COLUMNS_AT_ONCE = 4096


def stretch_height(sample: Sample, target: Target, columns: int) -> int:
    """As many rows as a task can hold of a wide block, but at least a tile, and those stored together."""
    fitting = sample.task_bytes // (sample.bytes_per_value * int(np.clip(columns, 1, _WIDTH)))
    return min(max(fitting, tile_height(target), sample.stored_height), sample.max_rows)


def _groups_task(block: Block, kinds: Ints, distinct: Ints) -> tuple[list[Group], Findings]:
    values = block.load(gaps=True)
    return [each.as_sample(distinct) for each in groups_of(values, kinds)], untested(values)


def _sums_task(block: Block, null: NullModel, target: Target, height: int, requests: list[Any]) -> Any:
    return Tiles(null, target, height, 0).total(block.load(gaps=True), sums_of_groups, requests)


def findings_in_stretches(
    sample: Sample, target: Target, under: float | None
) -> Steps[list[tuple[Ints, Findings]]]:
    """The response's model and the candidates' bins come from a sample of rows, and every sum from all."""
    hypothesis, height = Hypothesis.of(target), tile_height(target)
    target, (rows, stands_for) = hypothesis.target, pilot_rows(target, height)
    pilot = yield Job("null-model", Pilot.of, (target.take(rows), stands_for), keep=False)
    sample, spans = sample.in_stretches(stretch_height(sample, target, len(sample.usable)))
    stretches, null = [(sample.bare(span), target.take(span)) for span in spans], None
    if pilot:
        jobs = [(own, pilot.learnt, hypothesis.units, height) for _, own in stretches]
        null = NullModel(pilot, (yield Total("null-sums", totals_of, jobs, added, keep=False)), hypothesis)
    few = sample.bare(
        np.sort(np.random.default_rng(0).choice(sample.n, min(_ROWS_FOR_BINS, sample.n), replace=False))
    )

    def of_block(block: Ints) -> Steps[tuple[Ints, Findings]]:
        arguments = few.block(block, gaps=True), sample.kinds[block], sample.distinct[block]
        groups, nothing = yield Job("bins", _groups_task, arguments, keep=False)
        if null is None:
            return block, nothing
        steps = in_step(null, groups, under)
        requests = next(steps)
        while True:
            jobs = [(part.block(block, gaps=True), null, own, height, requests) for part, own in stretches]
            try:
                requests = steps.send((yield Total("test", _sums_task, jobs, added)))
            except StopIteration as stop:
                return block, Findings.joined(len(block), stop.value)

    width = _WIDTH_WITH_CONTRASTS if null and (null.units or null.leading > 1) else _WIDTH
    width = min(width, max(1, sample.task_bytes // (sample.bytes_per_value * few.working_rows)))
    found: list[tuple[Ints, Findings]] = []
    for wave in sample.batches(sample.usable, _COLUMNS_AT_ONCE):
        found += yield Fork([of_block(block) for block in sample.batches(wave, width)])
    return found
