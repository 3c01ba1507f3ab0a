"""A fitted model's answers at new rows, in blocks of rows."""

from math import ceil

import numpy as np

from distcde.density.numerics.distribution import Distribution
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import spans, task_count
from distcde.kernels.kinds import Floats
from distcde.kernels.simd import LANES

_SECONDS_PER_PAIR, _SECONDS_PER_POINT = 1.5e-9, 3e-6


def _predict_task(model: Distribution, method: str, x: Floats, *points: Floats) -> tuple[Floats, int]:
    return getattr(model, method)(x, *points)


def predict(
    runner: Runner, model: Distribution, method: str, x: Floats, points: Floats | None = None
) -> tuple[Floats, int]:
    """The model's `method` at the rows `x`, and how many of them fell back to other weights."""
    extra = [] if points is None else [points]
    if not len(x):
        return np.empty((0, model.working_width if points is None else points.shape[-1])), 0
    width = max([model.working_width, *(each.shape[-1] for each in extra)])
    seconds = len(x) * (len(model.training.y) * _SECONDS_PER_PAIR + width * _SECONDS_PER_POINT)
    tasks = max(task_count(runner, seconds), ceil(32 * len(x) * (width + x.shape[1]) / runner.memory))
    shared = runner.share(model)
    jobs = [
        (shared, method, x[span], *(each if each.ndim == 1 else each[span] for each in extra))
        for span in spans(len(x), tasks, LANES)
    ]
    results = runner.map("predict", _predict_task, jobs, keep=False)
    return np.concatenate([values for values, _ in results]), sum(count for _, count in results)
