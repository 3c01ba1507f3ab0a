"""Every usable candidate, and some held columns, in blocks whose standardised terms fit on a worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.data.tiles import tile_height
from distcde.engine.deferred import Deferred, Later
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import Cost, plan_blocks
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.standardised import most_indicators

# To read a value, standardise it and multiply by it.
_SECONDS_PER_VALUE = 3e-8
# Five copies in double precision, between reading a value and using its feature.
BYTES_PER_VALUE = 40


@dataclass(frozen=True, eq=False)
class HeldBlock:
    values: Floats

    def load(self) -> Floats:
        return self.values


def _widths(sample: Sample, n: int) -> Ints:
    return np.where(sample.kinds == Kind.UNORDERED, np.clip(sample.distinct - 1, 1, most_indicators(n)), 1)


def feature_count(sample: Sample, held: Sequence[Column], n: int | None = None) -> int:
    """At most, if the terms are learnt from `n` rows; by default from all."""
    n = n or sample.n
    levels = (len(np.unique(each.values)) if each.kind == Kind.UNORDERED else 2 for each in held)
    return int(
        _widths(sample, n)[sample.usable].sum() + sum(min(each - 1, most_indicators(n)) for each in levels)
    )


def feature_blocks(
    runner: Runner, sample: Sample, held: Sequence[Column], fixed_bytes: int
) -> list[tuple[Deferred, Ints]]:
    """Each block with its columns' kinds: first the candidates', and then those of `held`."""
    count, widths = feature_count(sample, held), _widths(sample, sample.n)
    cost = Cost(_SECONDS_PER_VALUE * sample.n * count, BYTES_PER_VALUE * sample.working_rows, fixed_bytes)
    width, _ = plan_blocks(runner, count, sample.chunk, cost)
    runs = [
        part
        for run in sample.batches(sample.usable, width)
        for part in np.array_split(run, min(len(run), ceil(widths[run].sum() / width)))
    ]
    return [
        *((sample.block(run), sample.kinds[run]) for run in runs),
        *((runner.share(HeldBlock(matrix(each, sample.n).T)), kinds_of(each)) for each in _runs(held, width)),
    ]


def tile_blocks(
    runner: Runner, sample: Sample, held: Sequence[Column], rows: Ints | slice
) -> list[tuple[Deferred | Later, Ints]]:
    """Likewise, on some `rows` of a table that is read in tiles. All rows have the same runs of columns."""
    width = max(1, runner.memory // (sample.bytes_per_value * tile_height(sample.max_rows)))
    part = sample.bare(rows)
    return [
        *((part.block(run), sample.kinds[run]) for run in sample.batches(sample.usable, width)),
        *((Later(partial(_held_rows, each, rows)), kinds_of(each)) for each in _runs(held, width)),
    ]


def _runs(columns: Sequence[Column], width: int) -> list[Sequence[Column]]:
    return [columns[start : start + width] for start in range(0, len(columns), width)]


def _held_rows(columns: Sequence[Column], rows: Ints | slice) -> HeldBlock:
    return HeldBlock(np.array([each.values[rows] for each in columns]))
