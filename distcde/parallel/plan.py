"""Task sizes, from the shape of the work and the capacity of the workers."""

from itertools import pairwise
from math import ceil

import numpy as np

from distcde.parallel.runner import Runner
from distcde.stats.kinds import Ints

# A task on a cluster costs milliseconds, so aim for a second, and never cut below a few hundredths.
_TARGET_SECONDS = 1.5
_MIN_SECONDS = 0.03
_TASKS_PER_CORE = 3
# Past this count, tasks grow longer instead of more numerous, as far as memory allows.
_MAX_TASKS = 20_000


def task_count(runner: Runner, seconds: float) -> int:
    """How many tasks to cut from work that would take one core about `seconds`."""
    to_fill_cores = min(_TASKS_PER_CORE * runner.cores, int(seconds / _MIN_SECONDS))
    if runner.cores == 1:
        to_fill_cores = 1
    return max(1, to_fill_cores, min(ceil(seconds / _TARGET_SECONDS), _MAX_TASKS))


def spans(length: int, parts: int, multiple: int = 1) -> list[slice]:
    """At most `parts` near-equal slices that cover `length` and start on multiples of `multiple`."""
    units = ceil(length / multiple)
    parts = max(1, min(parts, units))
    edges = [min(length, units * part // parts * multiple) for part in range(parts + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges) if stop > start]


def column_blocks(positions: Ints, width: int, chunk: int) -> list[Ints]:
    """Near-equal runs of at most `width` sorted positions, cut at the store's chunk edges if those fit."""
    if chunk == 1 or chunk > width:
        return [positions[span] for span in spans(len(positions), ceil(len(positions) / width))]
    starts = np.flatnonzero(np.diff(positions // chunk, prepend=-1))
    blocks, start = [], 0
    for edge, following in pairwise([*starts, len(positions)]):
        if following - start > width:
            blocks.append(positions[start:edge])
            start = edge
    return [*blocks, positions[start:]] if len(positions) else []


def plan_blocks(
    runner: Runner,
    positions: Ints,
    chunk: int,
    *,
    seconds: float,
    column_bytes: int,
    fixed_bytes: int = 0,
    min_width: int = 1,
) -> tuple[list[Ints], int]:
    """Column blocks for one pass, and into how many row tiles to cut each one.

    A task needs `fixed_bytes` plus `column_bytes` for each column. Its set-up costs as much as several
    columns, so blocks stay `min_width` wide while memory allows, and row tiles fill the cores instead.
    """
    tasks = task_count(runner, seconds)
    widest = max(1, max(runner.memory - fixed_bytes, runner.memory // 4) // column_bytes)
    width = max(ceil(len(positions) / tasks), min_width)
    blocks = column_blocks(
        positions, min(widest, ceil(width / chunk) * chunk if chunk < 4 * width else width), chunk
    )
    # Tiles of one block each read and sort it again, so use no more than the cores call for.
    wanted = min(tasks, max(_TASKS_PER_CORE * runner.cores, tasks // 8))
    return blocks, max(1, ceil(wanted / max(1, len(blocks))))
