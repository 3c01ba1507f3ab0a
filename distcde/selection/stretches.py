"""The dependence test where no task should hold whole columns. Each sums over one stretch of the rows."""

from typing import Any

import numpy as np

from distcde.data.block import Block
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Job, Steps, Total
from distcde.kernels.kinds import Ints
from distcde.kernels.limits import HELD_VALUES, MANY
from distcde.selection.numerics.bins import BINS, PARTS
from distcde.selection.numerics.column_groups import GROUP_WIDTH, Group, groups_of
from distcde.selection.numerics.dependence import (
    ResponseTiles,
    added,
    findings_of_groups,
    null_sums,
    sums_of_groups,
    untested,
)
from distcde.selection.numerics.findings import Findings
from distcde.selection.numerics.null_model import (
    Hypothesis,
    NullModel,
    Pilot,
    pilot_rows,
    row_numbers,
    tile_height,
    with_hazards,
)
from distcde.selection.numerics.response_side import Target

# The bins' edges, and the levels of a factor, come from a sample with many rows for each fine bin.
_ROWS_FOR_BINS = MANY * BINS * PARTS
# Making a tile costs as much as testing about so many columns on it.
_BLOCK_WIDTH = 1024


def stretch_height(sample: Sample, target: Target, columns: int) -> int:
    """As many rows as a task can hold of a wide block, but at least a tile, and those stored together."""
    fitting = sample.task_bytes // (sample.bytes_per_value * int(np.clip(columns, 1, _BLOCK_WIDTH)))
    return min(max(fitting, tile_height(target), sample.stored_height), sample.max_rows)


def _groups_task(block: Block, kinds: Ints, distinct: Ints) -> tuple[list[Group], Findings]:
    values = block.load(gaps=True)
    return [each.as_sample(distinct) for each in groups_of(values, kinds)], untested(values)


def _sums_task(block: Block, null: NullModel, target: Target, height: int, requests: list[Any]) -> Any:
    return ResponseTiles(null, target, height, room=0).total(block.load(gaps=True), sums_of_groups, requests)


def _block_width(sample: Sample, for_bins: Sample, null: NullModel | None) -> int:
    # Where each column needs many contrasts, one group already repays the making of a tile.
    many_contrasts = null is not None and (null.units > 0 or null.response.locations > 1)
    fitting = sample.task_bytes // (sample.bytes_per_value * for_bins.working_rows)
    return max(1, min(GROUP_WIDTH if many_contrasts else _BLOCK_WIDTH, fitting))


def findings_in_stretches(
    sample: Sample, target: Target, under: float | None
) -> Steps[list[tuple[Ints, Findings]]]:
    """The response's model and the candidates' bins come from a sample of rows, and every sum from all."""
    hypothesis = Hypothesis.of(target)
    target = hypothesis.target
    height = tile_height(target)
    if target.seen is not None:
        target = yield Job("null-hazards", with_hazards, (target, height), keep=False)
    rows, expansion = pilot_rows(target, height)
    pilot = yield Job("null-model", Pilot.of, (target.take(rows), expansion), keep=False)

    sample, spans = sample.in_stretches(stretch_height(sample, target, len(sample.usable)))
    stretches = [(sample.bare(span), target.take(span)) for span in spans]
    null = None
    if pilot:
        jobs = [(own, pilot.store, hypothesis.units, height) for _, own in stretches]
        null = NullModel(pilot, (yield Total("null-sums", null_sums, jobs, added, keep=False)), hypothesis)

    drawn = np.random.default_rng(0).choice(sample.n, min(_ROWS_FOR_BINS, sample.n), replace=False)
    for_bins = sample.bare(np.sort(drawn))

    def of_block(block: Ints) -> Steps[tuple[Ints, Findings]]:
        arguments = for_bins.block(block, gaps=True), sample.kinds[block], sample.distinct[block]
        groups, without_test = yield Job("bins", _groups_task, arguments, keep=False)
        if null is None:
            return block, without_test
        procedure = findings_of_groups(null, groups, under)
        requests = next(procedure)
        while True:
            jobs = [(part.block(block, gaps=True), null, own, height, requests) for part, own in stretches]
            try:
                requests = procedure.send((yield Total("test", _sums_task, jobs, added)))
            except StopIteration as stop:
                return block, Findings.joined(len(block), stop.value)

    # The sums of all blocks in a round are held here at once: a row of a tile for each bin of each column.
    width = _block_width(sample, for_bins, null)
    blocks_at_once = max(1, HELD_VALUES // (width * BINS * row_numbers(target)))
    found: list[tuple[Ints, Findings]] = []
    for columns in sample.batches(sample.usable, blocks_at_once * width):
        found += yield Fork([of_block(block) for block in sample.batches(columns, width)])
    return found
