"""Task sizes, from the shape of the work and the capacity of the workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil

from distcde.engine.runner import Runner

# A task on a cluster costs milliseconds, so aim for a second, and never cut below a few hundredths.
_TARGET_SECONDS = 1.5
_MIN_SECONDS = 0.03
_TASKS_PER_CORE = 3
# Past this count, tasks grow longer instead of more numerous, as far as memory allows.
_MAX_TASKS = 20_000
# About how long one core takes to read a value, to test it too, and for a row's kernel weight at a point.
SECONDS_TO_READ = 3e-9
SECONDS_TO_TEST = 2e-8
SECONDS_PER_WEIGHT = 1.5e-9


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


@dataclass(frozen=True)
class Cost:
    """The cost of one pass over some columns, which would take one core about `seconds`.

    A task needs `column_bytes` to read each column, and then `fixed_bytes` beside the `kept_bytes` of
    each (by default, all). Its set-up costs as much as several columns, so blocks stay `min_width` wide
    while memory allows, and row tiles fill the cores instead.
    """

    seconds: float
    column_bytes: int
    fixed_bytes: int = 0
    kept_bytes: int | None = None
    min_width: int = 1

    @staticmethod
    def together(costs: Sequence["Cost"]) -> "Cost":
        """The cost of passes that take turns on each block, which therefore stays in memory."""
        if len(costs) == 1:
            return costs[0]
        return Cost(
            sum(each.seconds for each in costs),
            max(each.column_bytes for each in costs) * 3 // 2,
            sum(each.fixed_bytes for each in costs),
            min_width=max(each.min_width for each in costs),
        )


def plan_blocks(runner: Runner, columns: int, chunk: int, cost: Cost) -> tuple[int, int]:
    """How many columns to put in each block of one pass, and into how many row tiles to cut a block.

    `chunk` columns are stored together.
    """
    tasks = task_count(runner, cost.seconds)
    spare = max(runner.memory - cost.fixed_bytes, runner.memory // 4)
    widest = max(1, min(runner.memory // cost.column_bytes, spare // (cost.kept_bytes or cost.column_bytes)))
    width = max(ceil(columns / tasks), cost.min_width)
    width = min(widest, ceil(width / chunk) * chunk if chunk < 4 * width else width)
    # Tiles of one block each read and sort it again, so use no more than the cores call for.
    wanted = min(tasks, max(_TASKS_PER_CORE * runner.cores, tasks // 8))
    return width, ceil(wanted / max(1, ceil(columns / width)))
