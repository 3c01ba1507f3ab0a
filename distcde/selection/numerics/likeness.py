"""Signs of dependent rows: in some order, neighbours are alike in the residual and in a candidate.

Either alone does a test no harm. A table that is merely sorted has neighbours that are alike, so slow
trends along the order do not count.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.ranks import copies, mid_ranks
from distcde.selection.numerics.basis import orthonormal, residuals, trend, waves

FILE_ORDER, COPIES = -1, -2
_MOST_LAGS, _ROWS_PER_LAG, _MOST_TRENDS = 50, 20, 6
_LEAST_INFLATION, _LEAST_Z = 1.3, 4.5
_SORTED, _MOST_SORT_KEYS = 0.9, 4
_MOST_KEYS, _FEWEST_LEVELS, _MOST_CHANCE_TWINS = 6, 12, 0.01


@dataclass(frozen=True)
class Likeness:
    """
    Attributes
    ----------
    order : the column that orders the rows, or `FILE_ORDER`, or `COPIES`
    inflation : the variance of the test over what it assumes, for the typical column that is affected
    """

    order: int
    inflation: float


def _slow_trends(keys: Floats) -> Floats:
    """Smooth functions of the place in the order, and of the columns `keys` that it is sorted by."""
    n = keys.shape[1]
    ranks = np.vstack([(np.arange(n) + 0.5) / n, mid_ranks(keys[:_MOST_SORT_KEYS])])
    terms = waves(ranks, int(np.clip(n // 50, 1, _MOST_TRENDS))).reshape(-1, n)
    return orthonormal(np.vstack([np.ones(n), terms]))


def _autocorrelations(rows: Floats, slow: Floats, lags: int) -> Floats:
    """Of what the `slow` trends leave of each row, as shares of all its variance."""
    n, rows = rows.shape[1], rows - rows.mean(axis=1, keepdims=True)
    size = next_fast_len(n + lags)
    sums = irfft(np.abs(rfft(residuals(rows, slow), size)) ** 2, size)
    # Fitting the trend makes neighbours slightly unlike.
    return (sums[:, 1 : lags + 1] + sums[:, :1] * min(len(slow), _MOST_TRENDS + 1) / n) / np.maximum(
        (rows**2).sum(axis=1, keepdims=True), 1e-300
    )


def _sorted_by(rows: Floats) -> Bools:
    steps = np.sign(np.diff(rows))
    return np.abs(steps.sum(axis=1)) >= (2 * _SORTED - 1) * np.abs(steps).sum(axis=1)


def _orders(columns: Floats, kinds: Ints, u: Floats) -> Iterator[tuple[int, Ints]]:
    """That of copies, if rows repeat; the table's own; and those of the columns that may be keys or times."""
    n, shuffled = len(u), np.random.default_rng(0).permutation(len(u))
    counts = [np.unique(column, return_counts=True)[1] for column in columns]
    patterns = copies(columns, n)
    chance_twins = n * np.prod([np.sum(each * (each - 1)) / (n * (n - 1)) for each in counts])
    if _FEWEST_LEVELS <= patterns.max() < 0.9 * n and chance_twins < _MOST_CHANCE_TWINS:
        yield COPIES, shuffled[np.argsort(shuffled[patterns][shuffled], kind="stable")]
    yield FILE_ORDER, np.arange(n)
    keys = {
        place: shuffled[np.argsort(column[shuffled], kind="stable")]
        for place, (column, each) in enumerate(zip(columns, counts, strict=True))
        if len(each) >= _FEWEST_LEVELS
        and (len(each) < 0.75 * n or not np.any(column % 1) or kinds[place] == Kind.UNORDERED)
    }
    alike = {place: u[order[1:]] @ u[order[:-1]] for place, order in keys.items()}
    for place in sorted(keys, key=lambda place: -alike[place])[:_MOST_KEYS]:
        yield place, keys[place]


def find_likeness(y: Floats, u: Floats, columns: Floats, kinds: Ints) -> Likeness | None:
    """`u` is the residual of the response `y`, and `columns` (any, n) are some of the candidates."""
    n = len(u)
    lags, features = int(np.clip(n // _ROWS_PER_LAG, 1, _MOST_LAGS)), trend(mid_ranks(columns))
    for key, order in _orders(columns, kinds, u):
        others = features[:, order]
        keys = _sorted_by(others)
        if _sorted_by(y[None, order])[0] or keys.all():
            continue
        slow = _slow_trends(others[keys])
        own = _autocorrelations(u[None, order], slow, lags)[0]
        if np.abs(own).max() * np.sqrt(n) < 2:
            continue
        theirs = _autocorrelations(others[~keys], slow, lags)
        shared, sizes = np.cumsum(theirs * own, axis=1), np.sqrt(np.cumsum(theirs**2, axis=1) / n)
        # A column that follows the response shares its chance correlations too.
        inflation = 1 + 2 * shared - 4 * np.arange(1, lags + 1) / n
        clear = (inflation > _LEAST_INFLATION) & (shared > _LEAST_Z * sizes)
        if clear.any():
            return Likeness(key, float(np.median((inflation * clear).max(axis=1)[clear.any(axis=1)])))
    return None
