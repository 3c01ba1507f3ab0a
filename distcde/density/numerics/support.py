"""The values that a response can take, and the evidence for them in a sample."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from distcde.kernels.kinds import Bools, Floats, Ints

# Each atom takes a classifier of its own.
MOST_ATOMS = 8
# Past this, double precision leaves too few digits to jitter a whole number.
LARGEST_WHOLE = 2**40
# Whole numbers that spread over more steps than this, such as incomes, are as good as continuous.
MOST_STEPS = 1000
# The least rows, share of the rows, and ratio to the neighbouring values, that make a point mass: at zero or
# an end, where one is to be expected,
_AT_AN_END = (4, 0.005, 3.0)
# and elsewhere, where a heap is more often rounding.
_WITHIN = (10, 0.05, 4.0)
# A count's bound gets a classifier of its own if it holds this share of the rows.
_HURDLE_SHARE = 0.05
# Fewer rows than this make neither a hurdle, nor a continuous component, nor evidence of a bound.
_FEWEST_OTHERS = 5
# A value is a bound if at least this many rows were to be expected beyond it, and there are none: under a
# normal distribution,
_MISSED_IF_NORMAL = 3.0
# or at the next whole number, which is a rougher guess.
_MISSED_IF_COUNT = 6.0
# The ends of the usual rating scales.
_SCALES = ((1, 5), (1, 7), (-2, 2), (-3, 3))
# Values are coarsely rounded if more rows than this share each, on average.
_ROWS_PER_STEP = 8
# A bound that cuts off less of a normal distribution than this costs nothing, even if it is wrong.
_NEGLIGIBLE_TAIL = 1e-6
# In standard errors of a normal sample's skewness, √(6/n).
_CLEAR_SKEW = 3.0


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
        """Of the continuous component. A whole number stands for the half step on either side of it."""
        if not self.whole:
            return self.low, self.high
        least = self.low + 1 if self.low in self.atoms else self.low
        greatest = self.high - 1 if self.high in self.atoms else self.high
        return least - 0.5, greatest + 0.5

    def split(self, y: Floats, rng: np.random.Generator) -> Ints:
        """Each row's place among the atoms, or their number if it belongs to the continuous component.

        Of a heap between other whole numbers, that component keeps as many rows as its neighbours have.
        """
        places = np.full(len(y), len(self.atoms))
        for place, atom in enumerate(self.atoms):
            rows = rng.permutation(np.flatnonzero(y == atom))
            inner = self.whole and self.low < atom < self.high
            usual = min(int(np.sum(np.abs(y - atom) == 1)), len(rows)) // 2 if inner else 0
            places[rows[usual:]] = place
        return places


def jitter(y: Floats, groups: Ints | None, rng: np.random.Generator) -> Floats:
    """Offsets of up to half a step, that put each value's rows evenly over it. `groups` share one."""
    if groups is not None:
        _, first, codes = np.unique(groups, return_index=True, return_inverse=True)
        return jitter(y[first], None, rng)[codes]
    order = np.lexsort([rng.random(len(y)), y])
    offsets = np.empty(len(y))
    _, starts, counts = np.unique(y[order], return_index=True, return_counts=True)
    offsets[order] = (np.arange(len(y)) - starts.repeat(counts) + 0.5) / counts.repeat(counts) - 0.5
    return offsets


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
    step = float(gaps.min())
    on_a_grid = np.allclose(gaps / step, np.rint(gaps / step), rtol=0, atol=0.01)
    return step if on_a_grid else 0.0


def find_atoms(y: Floats, whole: bool) -> list[float]:
    """Values that far more rows share than the values beside them."""
    values, counts = np.unique(y, return_counts=True)
    found = []
    for place in np.argsort(-counts, kind="stable")[: 8 * MOST_ATOMS]:
        value = values[place]
        count = counts[place]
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
    """Whether the rows that are at no atom can carry a continuous component."""
    rest = y[~np.isin(y, atoms)]
    return len(rest) >= _FEWEST_OTHERS and (whole or bool(np.ptp(rest) > 0))


def find_bounds(y: Floats, atoms: list[float], whole: bool) -> tuple[float, float]:
    """A pile at either end; else zero, and 1 or 100 above it, where the rows seem to stop for them."""
    values, counts = np.unique(y, return_counts=True)
    low, high = -np.inf, np.inf
    if values[0] in atoms or (whole and _stops_short(-values[::-1], counts[::-1])):
        low = values[0]
    elif values[0] >= 0 and (whole or values[0] == 0 or _is_truncated(y) or _is_skewed(y) or _is_remote(y)):
        low = 0.0
    if values[-1] in atoms or (whole and _stops_short(values, counts)):
        high = values[-1]
    elif values[-1] <= 0 and (values[-1] == 0 or _is_truncated(-y) or _is_skewed(-y)):
        high = 0.0
    elif values[0] >= 0 and values[-1] <= 100:
        top = 1.0 if values[-1] <= 1 else 100.0
        shares = (top - y) / top
        # Few responses that are no shares happen to span most of 0 to 1. Ending near 100 says less.
        if shares.min() < 0.2 and (
            (top == 1 and values[0] < 0.35) or _is_truncated(shares) or _is_skewed(shares) or _crowds(shares)
        ):
            low, high = max(low, 0.0), top
    return float(low), float(high)


def _stops_short(values: Floats, counts: Ints) -> bool:
    """Whether the highest whole number is so common that the next should have been seen."""
    before = counts[-2] if values[-1] - values[-2] == 1 else 0
    return bool(counts[-1] * min(counts[-1] / max(before, 1), 1) >= _MISSED_IF_COUNT)


def _is_truncated(distances: Floats) -> bool:
    """Whether a normal fit to these distances from a bound would put several rows beyond it."""
    return bool(len(distances) * ndtr(-distances.mean() / distances.std()) >= _MISSED_IF_NORMAL)


def is_remote(support: Support, y: Floats) -> bool:
    """Whether the bounds are too far from these rows to matter."""
    return all(_is_remote(np.abs(y - edge)) for edge in support.edges if np.isfinite(edge))


def _is_remote(distances: Floats) -> bool:
    """So far from the rows that taking it for a bound costs nothing."""
    return bool(ndtr(-distances.mean() / distances.std()) < _NEGLIGIBLE_TAIL)


def _is_skewed(distances: Floats) -> bool:
    skew = np.mean(((distances - distances.mean()) / distances.std()) ** 3)
    return bool(skew * np.sqrt(len(distances) / 6) > _CLEAR_SKEW)


def _crowds(shares: Floats) -> bool:
    """Whether several rows lie within 2% of the range from the bound."""
    return bool(np.count_nonzero(shares <= 0.02) >= _FEWEST_OTHERS)
