"""The groupings of the rows in which a screen looks for undeclared dependence, and row numbers."""

import numpy as np
from scipy.special import ndtr

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import CLEAR_Z, FEW, ROUNDING
from distcde.kernels.ranks import group_ids, mid_ranks, value_codes
from distcde.selection.numerics.basis import residuals, trend
from distcde.selection.numerics.row_dependence import (
    Grouping,
    RowDependence,
    blocks_along,
    find_dependence,
    is_sorted,
    may_be_key,
    strongest,
)
from distcde.selection.numerics.shared_time import without_shared_time

# A check that tries columns one by one, as keys, times or causes, tries this many of the likeliest.
CHECKED_COLUMNS = 16


def among_equal_rows(residual: Floats, columns: Floats) -> RowDependence | None:
    """Dependence between rows that agree in all `columns` (any, n), where chance would make none agree."""
    n = len(residual)
    patterns = group_ids(columns, n)
    count = int(patterns.max()) + 1
    if not FEW < count < n or _chance_twins(columns) > ndtr(-CLEAR_Z):
        return None
    features = trend(mid_ranks(columns))
    # Rows that agree in a true cause have similar responses, and are still independent.
    unexplained = _without_best_features(residual, features, min(count // FEW, CHECKED_COLUMNS))
    return find_dependence(unexplained, features, [Grouping(patterns)])


def among_families(residual: Floats, columns: Floats, families: Ints) -> RowDependence | None:
    """Dependence between rows that are nearly equal in many columns."""
    return find_dependence(residual, trend(mid_ranks(columns)), [Grouping(families)])


def among_neighbours(
    responses: Floats, residual: Floats, columns: Floats, times: Floats | None
) -> RowDependence | None:
    """Dependence between neighbours in the table, or in one of `columns` that may be a key or a time.

    What the rows of a panel share at each of its `times` has been allowed for, and does not count. Nor
    does an order by one of the `responses` (any, n).
    """
    n, ranks = len(residual), mid_ranks(columns)
    features = trend(ranks)
    if times is not None:
        residual = without_shared_time(residual, times)
        features = np.array([without_shared_time(each, times) for each in features])
    varies = features.var(axis=1) > ROUNDING
    orders = [(None, np.arange(n)), *_likeliest_keys(residual, columns).items()]

    def along(key: int | None, order: Ints) -> RowDependence | None:
        if is_sorted(responses[:, order]).any():
            return None
        # What the order follows is smooth in it, or in the columns that the table was sorted by.
        sort_keys = is_sorted(columns[:, order])
        places = np.arange(n) if key is None else value_codes(columns[key])
        trend_ranks = np.vstack([mid_ranks(1.0 * places[None]), ranks[sort_keys & varies][:FEW]])
        groupings = blocks_along(Grouping(places, key, trend_ranks=trend_ranks))
        others = features[varies & ~sort_keys]
        found = find_dependence(residual, others, groupings, len(orders))
        if found and key is not None and not _reaches_next_level(residual, places):
            # Blocks that are hardly longer than the levels would win by chance, and leave far fewer units.
            levels = [each for each in groupings if each.length == 1]
            return find_dependence(residual, others, levels, len(orders) * len(groupings)) or found
        return found

    return strongest([along(key, order) for key, order in orders])


def _reaches_next_level(residual: Floats, codes: Ints) -> bool:
    """Whether the residuals of neighbouring levels correlate, as a series' do and clusters' do not.

    Half the usual evidence is enough, since doubt should favour the safer test.
    """
    sums = np.bincount(codes, residual - residual.mean()) / np.sqrt(np.bincount(codes))
    return bool(sums[1:] @ sums[:-1] * np.sqrt(len(sums)) > CLEAR_Z / 2 * (sums @ sums))


def numbers_sorted_rows(values: Floats, y: Floats, rows: int) -> bool:
    """Whether `values` number a table of so many `rows` that was sorted by `y`, perhaps within groups.

    A time with a real trend does not pass, unless the response rises in every step, by erratic amounts.
    """
    order = np.argsort(values)
    steps = np.diff(values[order])
    if len(values) < 2 * FEW or steps.min() < 1 or not np.array_equal(values, np.rint(values)):
        return False
    # Numbers that were handed out lie close together, or are evenly spaced.
    if np.median(steps) > 2 * rows / len(values) and np.ptp(steps):
        return False
    ordered = y[order]
    # Classes are coded in no particular order, so sorting only brings each one's rows together.
    classes = value_codes(y).max() + 1
    one_run_each = 2 * classes <= len(y) and np.count_nonzero(np.diff(ordered)) < classes
    return bool(one_run_each or (is_sorted(ordered[None])[0] and _steps_as_if_sorted(ordered)))


def _steps_as_if_sorted(values: Floats) -> bool:
    """Whether values that mostly run one way do so as sorted draws do, and not as a growth curve does."""
    rank_steps = np.diff(value_codes(values))
    back = min(-rank_steps[rank_steps < 0], rank_steps[rank_steps > 0], key=len)
    # Sorted values step back only to start the next group, and then by much. Noise steps back by little.
    if len(back) and np.median(back) < min(FEW, value_codes(values).max() / 2):
        return False
    # Gaps between sorted draws are independent and exponential: half are within a factor of 3 of the next.
    gaps = np.abs(np.diff(values))
    larger, smaller = np.maximum(gaps[1:], gaps[:-1]), np.minimum(gaps[1:], gaps[:-1])
    pairs = np.count_nonzero(larger)
    return bool(2 * np.sum(larger < 3 * smaller) - pairs <= CLEAR_Z * np.sqrt(pairs))


def _likeliest_keys(residual: Floats, columns: Floats) -> dict[int, Ints]:
    """The order of the rows by each column in which neighbours' residuals correlate most."""
    # Ties are broken at random, or every key would inherit the table's own order.
    shuffled = np.random.default_rng(0).permutation(len(residual))
    orders = {
        key: shuffled[np.argsort(column[shuffled], kind="stable")]
        for key, column in enumerate(columns)
        if may_be_key(column) and value_codes(column).max() >= FEW
    }
    orders = {key: orders[key] for key in _without_attributes(columns, list(orders))}
    covariance = {key: residual[order[1:]] @ residual[order[:-1]] for key, order in orders.items()}
    return {key: orders[key] for key in sorted(orders, key=lambda key: -covariance[key])[:CHECKED_COLUMNS]}


def _without_attributes(columns: Floats, keys: list[int]) -> list[int]:
    """The keys, less those that only describe the groups which another one numbers.

    Among many such attributes, one would put the groups in an order that passes for a series.
    """
    n = columns.shape[1]
    levels = {key: np.unique(columns[key]) for key in keys}
    numbering = [key for key in keys if 2 * len(levels[key]) <= n and np.median(np.diff(levels[key])) == 1]

    def describes(key: int, other: int) -> bool:
        count = len(levels[other])
        return len(levels[key]) == count and group_ids(columns[[key, other]], n).max() + 1 == count

    return [key for key in keys if key in numbering or not any(describes(key, other) for other in numbering)]


def _chance_twins(columns: Floats) -> float:
    """How many others a row would agree with in all columns, if those were independent."""
    n = columns.shape[1]
    counts = [np.bincount(value_codes(column)) for column in columns]
    return float(n * np.prod([each @ (each - 1) / (n * (n - 1)) for each in counts]))


def _without_best_features(residual: Floats, features: Floats, count: int) -> Floats:
    """What is left by forward selection of `count` terms, among the `features` and their squares."""
    terms = np.vstack([features, features**2])
    terms = terms - terms.mean(axis=1, keepdims=True)
    for _ in range(count):
        squares = np.sum(terms**2, axis=1)
        axes = terms / np.sqrt(np.where(squares > ROUNDING, squares, np.inf))[:, None]
        best = axes[[np.abs(axes @ residual).argmax()]]
        residual = residuals(residual, best)
        terms = residuals(terms, best)
    return residual
