"""Scores and shortest intervals, from many quantiles of each row's distribution."""

from collections.abc import Callable

import numpy as np

from distcde.kernels.kinds import Floats

Quantiles = Callable[[Floats], Floats]

# Cells of probability that shrink towards 0 and 1, where a quantile function is steep.
_EDGES = np.sin(np.linspace(0, np.pi / 2, 513)) ** 2
SCORE_GRID = (_EDGES[1:] + _EDGES[:-1]) / 2
# The lower ends that are tried for a shortest interval: each 1% of the probability outside it.
_STARTS = 101
# Shortest intervals are calibrated at levels half a percent apart.
_LEVEL_STEPS = 200
# Keeps the quantiles at 0 and 1 finite.
_LEAST_TAIL = 1e-9
LEVELS = np.arange(1, _LEVEL_STEPS) / _LEVEL_STEPS


def pinball(quantiles: Floats, q: Floats, y: Floats) -> Floats:
    """(y − Q)·(q − 1[y < Q]), for the quantile Q at q."""
    errors = y - quantiles
    return errors * (q - (errors < 0))


def crps(quantiles: Floats, y: Floats) -> Floats:
    """∫(F − 1[· ≥ y])², or twice the pinball loss integrated over q, from quantiles at `SCORE_GRID`."""
    return 2 * pinball(quantiles, SCORE_GRID, y) @ np.diff(_EDGES)[:, None]


def shortest_start(quantiles: Quantiles, level: float) -> Floats:
    """(m, 1): the probability below the shortest interval that holds `level`."""
    starts = np.linspace(0, 1 - level, _STARTS)
    low, high = np.hsplit(quantiles(np.r_[starts, starts + level].clip(_LEAST_TAIL, 1 - _LEAST_TAIL)), 2)
    return starts[(high - low).argmin(axis=1), None]


def shortest_hits(quantiles: Quantiles, pit: Floats) -> Floats:
    """(m, levels): whether the shortest interval at each of `LEVELS` holds this point of the CDF."""
    values = quantiles(np.linspace(0, 1, _LEVEL_STEPS + 1).clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
    places = pit[:, 0] * _LEVEL_STEPS
    hits = np.empty((len(pit), len(LEVELS)), np.float32)
    for steps in range(1, _LEVEL_STEPS):
        start = (values[:, steps:] - values[:, :-steps]).argmin(axis=1)
        hits[:, steps - 1] = (start <= places) & (places <= start + steps)
    return hits
