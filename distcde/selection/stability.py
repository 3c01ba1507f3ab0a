"""How often each candidate is selected in random halves of the sample."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from distcde.data.missing import MIN_ROWS
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Steps
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import spans
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.selection.procedures import select
from distcde.selection.settings import Settings

# This many selections share each pass over the table.
_AT_ONCE = 10


def chosen_in(runner: Runner, part: Sample, settings: Settings) -> Steps[Sequence[int]]:
    """The positions of the candidates that are selected in part of a sample."""
    (response,), given = part.roles["response"], part.roles["given"]
    if part.n < MIN_ROWS or np.ptp(response.values) == 0:
        return []
    return (yield from select(runner, part, response, given, settings, rank=False)).chosen.tolist()


def require_halves(sample: Sample) -> None:
    if sample.n < 2 * MIN_ROWS:
        raise InputError(
            f"`resamples` selects in halves of the sample, so it needs {2 * MIN_ROWS} rows, not {sample.n}."
        )


def selection_frequency(runner: Runner, sample: Sample, settings: Settings, resamples: int) -> Steps[Floats]:
    """Halves hold whole units. A bootstrap would repeat rows, which the test would take for evidence."""
    counts = np.zeros(len(sample.names))

    def half(draw: int) -> Sample:
        sides = sample.design.folds(sample.n, 2, np.random.default_rng([settings.seed, draw // 2, 2]))
        return sample.take(sides == draw % 2)

    for wave in spans(resamples, ceil(resamples / _AT_ONCE)):
        for chosen in (
            yield Fork([chosen_in(runner, half(draw), settings) for draw in range(resamples)[wave]])
        ):
            counts[chosen] += 1
    return np.where(np.isin(np.arange(len(counts)), sample.usable), counts / resamples, np.nan)
