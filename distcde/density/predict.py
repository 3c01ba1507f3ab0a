"""A fitted model's answers at new rows, in blocks of rows."""

from math import ceil

import numpy as np

from distcde.data.files.spill import memory_limit
from distcde.density.numerics.distribution import Distribution, Queries
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import SECONDS_PER_WEIGHT, spans, task_count
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.kernels.simd import LANES

_SECONDS_PER_POINT = 3e-6  # at which a row's distribution is evaluated


def _predict_task(model: Distribution, method: str, rows: Queries, *points: Floats) -> tuple[Floats, int]:
    return model.answer(method, rows, *points)


def row_seconds(model: Distribution, points: int) -> float:
    """About how long one core takes to answer for one row."""
    return model.weights_per_row * SECONDS_PER_WEIGHT + points * _SECONDS_PER_POINT


def require_room(rows: int, width: int) -> None:
    """The answers are held twice while they are joined."""
    if (size := 8 * rows * width) > memory_limit() // 2:
        raise InputError(
            f"{rows:,} rows by {width:,} values would take {size / 1e9:,.0f} GB, too much for this machine. "
            "Ask for fewer at a time, or write them to a file with cde.predict."
        )


def predict(
    runner: Runner, model: Distribution, method: str, x: Floats | Queries, points: Floats | None = None
) -> tuple[Floats, int]:
    """That method of `Conditionals` at the rows `x`, and how many of them fell back to other weights."""
    rows = x if isinstance(x, Queries) else Queries(x)
    extra = [] if points is None else [points]
    if not len(rows):
        return np.empty((0, 1 if points is None else points.shape[-1])), 0
    width = max([model.working_width, *(each.shape[-1] for each in extra)])
    require_room(len(rows), width)
    tasks = task_count(runner, len(rows) * row_seconds(model, width))
    tasks = max(tasks, ceil(32 * len(rows) * (width + rows.x.shape[1]) / runner.memory))
    shared = runner.share(model)
    jobs = [
        (shared, method, rows[span], *(each if each.ndim == 1 else each[span] for each in extra))
        for span in spans(len(rows), tasks, LANES)
    ]
    results = runner.map("predict", _predict_task, jobs, keep=False)
    return np.concatenate([values for values, _ in results]), sum(count for _, count in results)
