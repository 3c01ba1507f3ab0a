"""The dependence test on more rows than one task should hold. Each task sums over one stretch of them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distcde.data.block import Block
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Job, Steps, one
from distcde.kernels.kinds import Ints
from distcde.selection.numerics.dependence import (
    Group,
    Tiles,
    added,
    groups_of,
    tile_spans,
    totals_of,
    untested,
)
from distcde.selection.numerics.findings import Findings, findings_of
from distcde.selection.numerics.null_model import (
    Hypothesis,
    NullModel,
    Pilot,
    Totals,
    pilot_rows,
    tile_height,
)
from distcde.selection.numerics.response_side import Target

_BYTES_PER_VALUE = 12
# The sums of this many columns and stretches are here at once, at about 100 kB each.
_SUMS_AT_ONCE = 4096


def _groups_task(block: Block, kinds: Ints) -> tuple[list[Group], Findings]:
    values = block.load(gaps=True)
    groups = list(groups_of(values, kinds))
    for group in groups:
        group.bins = group.bins._replace(complete=False)
    return groups, untested(values)


def _sums_task(
    block: Block, group: Group, null: NullModel, target: Target, height: int, request: tuple[Any, ...]
) -> Totals:
    return Tiles(null, target, height, 0).total(group.values(block.load(gaps=True)), *request)


def _in_all(
    stage: str, function: Callable[..., Totals], jobs: Sequence[tuple[Any, ...]], keep: bool
) -> Steps[Totals]:
    return added((yield Fork([one(Job(stage, function, job, keep)) for job in jobs])))


def findings_in_stretches(
    sample: Sample, target: Target, positions: Ints, under: float | None
) -> Steps[list[tuple[Ints, Findings]]]:
    """The response's model and the candidates' bins come from a sample of the rows, and every sum from all."""
    hypothesis, height = Hypothesis.of(target), tile_height(target)
    target, (rows, stands_for) = hypothesis.target, pilot_rows(target, height)
    pilot = yield Job("null-model", Pilot.of, (target.take(rows), stands_for), keep=False)
    spans = [span for span, _ in sample.by_tile()] or tile_spans(sample.n, sample.max_rows)
    stretches, null = [(sample.bare(span), target.take(span)) for span in spans], None
    if pilot.probes:
        jobs = [(own, pilot.learnt, hypothesis.units, height) for _, own in stretches]
        null = NullModel(pilot, (yield from _in_all("null-sums", totals_of, jobs, keep=False)), hypothesis)
    few = sample.bare(
        np.sort(np.random.default_rng(0).choice(sample.n, min(height, sample.n), replace=False))
    )

    def of_group(block: Ints, group: Group) -> Steps[tuple[Ints, Findings]]:
        steps, sums = findings_of(null, group.bins, bool(group.levels), under), None
        while True:
            try:
                request = steps.send(sums)
            except StopIteration as stop:
                return block[group.columns], stop.value
            jobs = [(part.block(block), group, null, own, height, request) for part, own in stretches]
            sums = yield from _in_all("test", _sums_task, jobs, keep=True)

    def of_block(block: Ints) -> Steps[list[tuple[Ints, Findings]]]:
        groups, nothing = yield Job("bins", _groups_task, (few.block(block), sample.kinds[block]), keep=False)
        return (
            [(block, nothing)] if null is None else (yield Fork([of_group(block, each) for each in groups]))
        )

    width = max(1, sample.task_bytes // (_BYTES_PER_VALUE * few.working_rows))
    found: list[tuple[Ints, Findings]] = []
    for wave in sample.batches(positions, max(width, _SUMS_AT_ONCE // len(stretches))):
        for parts in (yield Fork([of_block(block) for block in sample.batches(wave, width)])):
            found += parts
    return found
