"""Every usable candidate, and some held columns, in blocks whose standardised terms fit on a worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.engine.deferred import Deferred
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import Cost, plan_blocks
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.standardised import most_indicators

_SECONDS_PER_VALUE, _BYTES_PER_VALUE = 3e-8, 40


@dataclass(frozen=True, eq=False)
class HeldBlock:
    values: Floats

    def load(self) -> Floats:
        return self.values


def _widths(sample: Sample) -> Ints:
    return np.where(
        sample.kinds == Kind.UNORDERED, np.clip(sample.distinct - 1, 1, most_indicators(sample.n)), 1
    )


def feature_count(sample: Sample, held: Sequence[Column]) -> int:
    """At most."""
    levels = (len(np.unique(each.values)) if each.kind == Kind.UNORDERED else 2 for each in held)
    return int(
        _widths(sample)[sample.usable].sum()
        + sum(min(each - 1, most_indicators(sample.n)) for each in levels)
    )


def feature_blocks(
    runner: Runner, sample: Sample, held: Sequence[Column], fixed_bytes: int
) -> list[tuple[Deferred, Ints]]:
    """Each block with its columns' kinds: first the candidates', and then those of `held`."""
    count, widths = feature_count(sample, held), _widths(sample)
    cost = Cost(_SECONDS_PER_VALUE * sample.n * count, _BYTES_PER_VALUE * sample.working_rows, fixed_bytes)
    width, _ = plan_blocks(runner, count, sample.chunk, cost)
    runs = [
        part
        for run in sample.batches(sample.usable, width)
        for part in np.array_split(run, min(len(run), ceil(widths[run].sum() / width)))
    ]
    parts = [held[start : start + width] for start in range(0, len(held), width)]
    return [
        *((sample.block(run), sample.kinds[run]) for run in runs),
        *((runner.share(HeldBlock(matrix(part, sample.n).T)), kinds_of(part)) for part in parts),
    ]
