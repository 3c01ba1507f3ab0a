"""Signs of dependent rows: in some order, neighbours are alike in the residual and in a candidate.

Either alone does a test no harm. A table that is merely sorted has neighbours that are alike, so slow
trends along the order do not count.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.ranks import group_ids, mid_ranks, ranks_of
from distcde.kernels.sorting import ascending_rows, sort_orders
from distcde.selection.numerics.basis import orthonormal, residuals, trend, waves
from distcde.selection.numerics.shared_time import without_shared_time

FILE_ORDER, COPIES = -1, -2
_MOST_LAGS, _ROWS_PER_LAG, _MOST_TRENDS = 50, 20, 6
_LEAST_INFLATION, _LEAST_Z = 1.3, 4.5
_MANY_COPIES, _MOST_CAUSES = 0.05, 12
_SORTED, _MOST_SORT_KEYS = 0.9, 4
_MOST_KEYS, _FEWEST_LEVELS, _MOST_CHANCE_TWINS = 6, 12, 0.01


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


def _run_lengths(order: Ints) -> Ints:
    return np.diff(np.flatnonzero(order >= 0), prepend=-1)


def _patterns(columns: Floats, counts: list[Ints]) -> Ints | None:
    """A code for each distinct row, if many repeat where they would not were the columns unrelated."""
    n = columns.shape[1]
    if n * np.prod([each @ (each - 1) / (n * (n - 1)) for each in counts]) >= _MOST_CHANCE_TWINS:
        return None
    # Equal rows have equal sums, so many distinct sums rule out many copies.
    sums = np.zeros(n)
    for column, factor in zip(columns, np.random.default_rng(0).random(len(columns)), strict=True):
        sums += column * factor
    if len(np.unique(sums)) > (1 - _MANY_COPIES) * n:
        return None
    patterns = group_ids(columns, n)
    return patterns if _FEWEST_LEVELS <= patterns.max() < (1 - _MANY_COPIES) * n else None


def _unexplained(u: Floats, features: Floats, count: int) -> Floats:
    """What the best few `features` leave. Rows that are alike in a true cause are still independent."""
    rest = np.vstack([features, features**2])
    rest = rest - rest.mean(axis=1, keepdims=True)
    for _ in range(count):
        lengths = np.linalg.norm(rest, axis=1)
        axes = rest / np.where(lengths > 1e-6, lengths, np.inf)[:, None]
        axis = axes[[np.abs(axes @ u).argmax()]]
        u, rest = residuals(u, axis), residuals(rest, axis)
    return u


def _orders(
    columns: Floats, kinds: Ints, counts: list[Ints], u: Floats, shuffled: Ints
) -> Iterator[tuple[int, Ints]]:
    """The table's own, and those of the columns that may be keys or times."""
    n = len(u)
    yield FILE_ORDER, np.arange(n)
    keys = {
        place: shuffled[ascending_rows(column[shuffled])]
        for place, (column, each) in enumerate(zip(columns, counts, strict=True))
        if len(each) >= _FEWEST_LEVELS
        and (
            len(each) < 0.75 * n or np.array_equal(column, np.rint(column)) or kinds[place] == Kind.UNORDERED
        )
    }
    alike = {place: u[order[1:]] @ u[order[:-1]] for place, order in keys.items()}
    for place in sorted(keys, key=lambda place: -alike[place])[:_MOST_KEYS]:
        yield place, keys[place]


def _looks_like_noise(correlations: Floats, n: int) -> bool:
    """Too much so for any column to share a clear pattern with it."""
    z, lags = correlations * np.sqrt(n), np.arange(1, len(correlations) + 1)
    scattered = np.cumsum(z**2) < lags + 2.5 * np.sqrt(2 * lags) + 3
    return bool(np.all(scattered & (np.abs(np.cumsum(z)) < 3 * np.sqrt(lags))))


def _inflation(y: Floats, u: Floats, get_features: Callable[[], Floats], order: Ints) -> float | None:
    """For rows in that `order`."""
    n, u = len(u), u[order]
    lags = int(np.clip(n // _ROWS_PER_LAG, 1, _MOST_LAGS))
    if _looks_like_noise(_autocorrelations(u[None], np.empty((0, n)), lags)[0], n):
        return None
    keys = _sorted_by(features := get_features()[:, order])
    if _sorted_by(y[None, order])[0] or keys.all():
        return None
    slow = _slow_trends(features[keys])
    own = _autocorrelations(u[None], slow, lags)[0]
    if np.abs(own).max() * np.sqrt(n) < 2:
        return None
    theirs = _autocorrelations(features[~keys], slow, lags)
    shared, sizes = np.cumsum(theirs * own, axis=1), np.sqrt(np.cumsum(theirs**2, axis=1) / n)
    # A column that follows the response shares its chance correlations too.
    inflation = 1 + 2 * shared - 4 * np.arange(1, lags + 1) / n
    clear = (inflation > _LEAST_INFLATION) & (shared > _LEAST_Z * sizes)
    return float(np.median((inflation * clear).max(axis=1)[clear.any(axis=1)])) if clear.any() else None


def find_likeness(
    y: Floats, u: Floats, columns: Floats, kinds: Ints, times: Floats | None
) -> tuple[int, float] | None:
    """The column that orders the rows, or `FILE_ORDER`, or `COPIES`; and the inflation.

    That is the variance of the test over what it assumes, for the typical column that is affected.
    `u` is the residual of the response `y`, and `columns` (any, n) are some of the covariates.
    What rows share at each of the `times` of a panel has been allowed for, and does not count.
    """
    n, orders = len(u), sort_orders(columns)
    shuffled, counts = np.random.default_rng(0).permutation(n), [*map(_run_lengths, orders)]

    @cache
    def features() -> Floats:
        trends = trend(ranks_of(orders))
        return trends if times is None else np.array([without_shared_time(each, times) for each in trends])

    if times is not None:
        u = without_shared_time(u, times)
    elif (patterns := _patterns(columns, counts)) is not None:
        sizes = np.bincount(group_ids([patterns, y], n))
        if len(np.unique(y)) > len(sizes) / 2 and len(sizes) < (1 - _MANY_COPIES) * n:
            return COPIES, float(sizes @ sizes / n)
        order: Ints = shuffled[np.argsort(shuffled[patterns][shuffled], kind="stable")]
        left = _unexplained(u, features(), min(int(patterns.max()) // 10, _MOST_CAUSES))
        if inflation := _inflation(y, left, features, order):
            return COPIES, inflation
    for key, order in _orders(columns, kinds, counts, u, shuffled):
        if inflation := _inflation(y, u, features, order):
            return key, inflation
    return None
