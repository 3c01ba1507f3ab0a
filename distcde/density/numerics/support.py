"""The values that a response can take, and the evidence for them in a sample."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from distcde.kernels.kinds import Bools, Floats, Ints

MOST_ATOMS, LARGEST_WHOLE = 8, 2**40
# Whole numbers that spread over more steps than this, such as incomes, are as good as continuous.
MOST_STEPS = 1000
# The least rows, share of the rows, and ratio to the neighbouring values, that make a point mass.
_AT_AN_END, _WITHIN = (4, 0.005, 3.0), (10, 0.05, 4.0)
_HURDLE_SHARE, _FEWEST_OTHERS = 0.05, 5
# A value is a bound if at least this many rows were to be expected beyond it, and there are none.
_MISSED_BEYOND_WALL, _MISSED_BEYOND_COUNT = 3.0, 6.0
_SCALES, _ROWS_PER_STEP = ((1, 5), (1, 7), (-2, 2), (-3, 3)), 8
_OUT_OF_REACH, _CLEAR_SKEW = 1e-6, 3.0


@dataclass(frozen=True)
class Support:
    """From `low` to `high`, with point masses at the ascending `atoms`; if `whole`, only whole numbers."""

    low: float = -np.inf
    high: float = np.inf
    atoms: tuple[float, ...] = ()
    whole: bool = False

    def holds(self, y: Floats) -> Bools:
        return (self.low <= y) & (y <= self.high) & ((y == np.rint(y)) | (not self.whole))

    @property
    def edges(self) -> tuple[float, float]:
        """Where the smooth part lies. A whole number stands for the half step on either side of it."""
        if not self.whole:
            return self.low, self.high
        return self.low - 0.5 + (self.low in self.atoms), self.high + 0.5 - (self.high in self.atoms)

    def split(self, y: Floats, rng: np.random.Generator) -> Ints:
        """Each row's place among the atoms, or their number if it belongs to the smooth part.

        Of a heap between other whole numbers, the smooth part keeps as many rows as its neighbours have.
        """
        places = np.full(len(y), len(self.atoms))
        for place, atom in enumerate(self.atoms):
            rows = rng.permutation(np.flatnonzero(y == atom))
            inner = self.whole and self.low < atom < self.high
            usual = min(int(np.sum(np.abs(y - atom) == 1)), len(rows)) // 2 if inner else 0
            places[rows[usual:]] = place
        return places


def spread_over_steps(y: Floats, twins: Ints | None, rng: np.random.Generator) -> Floats:
    """Offsets of up to half a step, that put each value's rows evenly over it. `twins` stay together."""
    if twins is not None:
        _, first, codes = np.unique(twins, return_index=True, return_inverse=True)
        return spread_over_steps(y[first], None, rng)[codes]
    order, spread = np.lexsort([rng.random(len(y)), y]), np.empty(len(y))
    _, starts, counts = np.unique(y[order], return_index=True, return_counts=True)
    spread[order] = (np.arange(len(y)) - starts.repeat(counts) + 0.5) / counts.repeat(counts) - 0.5
    return spread


def is_whole(y: Floats) -> bool:
    return bool((y == np.rint(y)).all() and np.abs(y).max() < LARGEST_WHOLE)


def counts_steps(y: Floats) -> bool:
    """Whether the values are whole numbers whose steps of one are large enough to matter."""
    values, counts = np.unique(y, return_counts=True)
    if not is_whole(y) or np.gcd.reduce(np.diff(values).astype(np.int64)) != 1:
        return False
    return bool(np.ptp(np.quantile(y[y != values[counts.argmax()]], [0.05, 0.95])) <= MOST_STEPS)


def is_open_count(y: Floats) -> bool:
    """Whether a few ordered levels are counts whose highest is not the last, and so no rating scale."""
    values, counts = np.unique(y, return_counts=True)
    if (
        len(values) < 3
        or not counts_steps(y)
        or _stops_short(values, counts)
        or tuple(values[[0, -1]]) in _SCALES
    ):
        return False
    rare_ends = counts[-1] <= 2 and (values[0] > 0 or counts[0] <= 2)
    return bool(counts[-1] < counts.max() / 2 and (values[0] == 0 or rare_ends))


def coarse_step(y: Floats) -> float:
    """The step of values that are so coarsely rounded that many rows share each; else zero."""
    gaps = np.diff(np.unique(y))
    if not 2 < len(gaps) < len(y) / _ROWS_PER_STEP:
        return 0.0
    return float(gaps.min()) * np.allclose(gaps / gaps.min(), np.rint(gaps / gaps.min()), rtol=0, atol=0.01)


def find_atoms(y: Floats, whole: bool) -> list[float]:
    """Values that far more rows share than the values beside them."""
    values, counts = np.unique(y, return_counts=True)
    found = []
    for place in np.argsort(-counts, kind="stable")[: 8 * MOST_ATOMS]:
        value, count = values[place], counts[place]
        rows, share, ratio = _AT_AN_END if place in (0, len(values) - 1) or value == 0 else _WITHIN
        if whole:
            usual = counts[np.abs(values - value) == 1].max(initial=0)
        else:
            usual = np.median(np.r_[counts[max(place - 3, 0) : place], counts[place + 1 : place + 4]])
        if count >= max(rows, share * len(y), ratio * usual, usual + 1.5 * np.sqrt(count) * (1 + whole)):
            found.append(float(value))
    return found[:MOST_ATOMS]


def with_hurdles(y: Floats, atoms: list[float], low: float, high: float) -> list[float]:
    """A count's commonly reached bound gets a model of its own, as the zeros do in a hurdle model."""
    least = max(_FEWEST_OTHERS, _HURDLE_SHARE * len(y))
    return list(dict.fromkeys([end for end in (low, high) if np.count_nonzero(y == end) >= least] + atoms))


def leaves_enough(y: Floats, atoms: list[float], whole: bool) -> bool:
    """Whether the rows that are at no atom can carry a smooth part."""
    rest = y[~np.isin(y, atoms)]
    return len(rest) >= _FEWEST_OTHERS and (whole or bool(np.ptp(rest) > 0))


def find_bounds(y: Floats, atoms: list[float], whole: bool) -> tuple[float, float]:
    """A pile at either end; else zero, and 1 or 100 above it, where the rows seem to stop for them."""
    values, counts = np.unique(y, return_counts=True)
    low, high = -np.inf, np.inf
    if values[0] in atoms or (whole and _stops_short(-values[::-1], counts[::-1])):
        low = values[0]
    elif values[0] >= 0 and (whole or values[0] == 0 or _is_wall(y) or _is_skewed(y) or _is_remote(y)):
        low = 0.0
    if values[-1] in atoms or (whole and _stops_short(values, counts)):
        high = values[-1]
    elif values[-1] <= 0 and (values[-1] == 0 or _is_wall(-y) or _is_skewed(-y)):
        high = 0.0
    elif values[0] >= 0 and values[-1] <= 100:
        top = 1.0 if values[-1] <= 1 else 100.0
        shares = (top - y) / top
        # Few responses that are no shares happen to span most of 0 to 1. Ending near 100 says less.
        if shares.min() < 0.2 and (
            (top == 1 and values[0] < 0.35) or _is_wall(shares) or _is_skewed(shares) or _crowds(shares)
        ):
            low, high = max(low, 0.0), top
    return float(low), float(high)


def _stops_short(values: Floats, counts: Ints) -> bool:
    """Whether the highest whole number is so common that the next should have been seen."""
    before = counts[-2] if values[-1] - values[-2] == 1 else 0
    return bool(counts[-1] * min(counts[-1] / max(before, 1), 1) >= _MISSED_BEYOND_COUNT)


def _is_wall(distances: Floats) -> bool:
    return bool(len(distances) * ndtr(-distances.mean() / distances.std()) >= _MISSED_BEYOND_WALL)


def _is_remote(distances: Floats) -> bool:
    """So far from the rows that taking it for a bound costs nothing."""
    return bool(ndtr(-distances.mean() / distances.std()) < _OUT_OF_REACH)


def _is_skewed(distances: Floats) -> bool:
    skew = np.mean(((distances - distances.mean()) / distances.std()) ** 3)
    return bool(skew * np.sqrt(len(distances) / 6) > _CLEAR_SKEW)


def _crowds(shares: Floats) -> bool:
    return bool(np.count_nonzero(shares <= 0.02) >= _FEWEST_OTHERS)
