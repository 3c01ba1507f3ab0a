"""Stability selection: how often each candidate is selected in random halves of the sample."""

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
from distcde.kernels.limits import HELD_VALUES
from distcde.selection.pair_search import feature_values
from distcde.selection.procedures import select
from distcde.selection.settings import SHORTLIST, Settings


def chosen_in(runner: Runner, part: Sample, settings: Settings) -> Steps[Sequence[int]]:
    """The positions of the candidates that are selected in part of a sample."""
    (response,) = part.roles["response"]
    if part.n < MIN_ROWS or np.ptp(response.values) == 0:
        return []
    selection = yield from select(runner, part, response, part.roles["given"], settings, rank=False)
    return selection.chosen.tolist()


def require_halves(sample: Sample) -> None:
    if sample.n < 2 * MIN_ROWS:
        raise InputError(
            f"`resamples` selects in halves of the sample, so it needs {2 * MIN_ROWS} rows, not {sample.n}."
        )


def _half(sample: Sample, seed: int, draw: int) -> Sample:
    """Draws 2j and 2j + 1 are the two sides of one split."""
    split, side = divmod(draw, 2)
    sides = sample.design.folds(sample.n, 2, np.random.default_rng([seed, split, 2]))
    return sample.take(sides == side)


def _values_held(rows: int, candidates: int) -> int:
    """By one selection: two shortlists of columns, its first and latest p-values, and its pairs' features."""
    return 2 * SHORTLIST * rows + 2 * candidates + feature_values(rows, candidates)


def selection_frequency(runner: Runner, sample: Sample, settings: Settings, resamples: int) -> Steps[Floats]:
    """Halves hold whole units. A bootstrap would repeat rows, which the test would take for evidence."""
    counts = np.full(len(sample.names), np.nan)
    counts[sample.usable] = 0
    # As many selections as memory holds share each pass over the table.
    waves = ceil(resamples * _values_held(sample.n // 2, len(sample.usable)) / HELD_VALUES)
    for wave in spans(resamples, waves):
        halves = [_half(sample, settings.seed, draw) for draw in range(resamples)[wave]]
        selections = yield Fork([chosen_in(runner, half, settings) for half in halves])
        for chosen in selections:
            counts[chosen] += 1
    return counts / resamples
