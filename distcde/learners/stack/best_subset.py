"""A search for the best subset of regressors by adding, dropping and swapping, on their cross-products."""

import numpy as np

from distcde.kernels.jit import helper, jit
from distcde.kernels.kinds import Bools, Floats

# A regressor is spanned by the others if they leave it less than this share of its sum of squares.
_SPANNED = 1e-6
# A response that is fitted this closely has nothing left but rounding error.
_EXACT = 1e-10


@helper
def _sweep(a: Floats, k: int, inside: Bools) -> None:
    """The sweep operator, which moves regressor k into the model or out of it."""
    pivot, row = 1 / a[k, k], a[k]
    for i in range(len(a)):
        if i != k:
            other, factor = a[i], a[i, k] * pivot
            for j in range(len(row)):
                other[j] -= factor * row[j]
    scale = -pivot if inside[k] else pivot
    for j in range(len(row)):
        row[j] *= scale
        a[j, k] = row[j]
    a[k, k], inside[k] = -pivot, not inside[k]


@jit
def best_subset(products: Floats, costs: Floats, start: Bools, rows: float, most: int) -> Bools:
    """Descend on rows·log(residual sum of squares) + Σ costs, from the `start`, to at most `most` regressors.

    `products` are those of the regressors and then the response. A regressor that costs nothing stays.
    """
    a, y = products.copy(), len(costs)
    inside = np.zeros(y, np.bool_)
    for k in range(y):
        if start[k] and a[k, k] > _SPANNED * products[k, k]:
            _sweep(a, k, inside)
    floor = _EXACT * products[y, y]
    for _ in range(4 * y):
        left = max(a[y, y], 0.0) + floor
        # Each move multiplies exp(objective / rows) by a factor. Ties go to the first.
        least, enters, leaves = 1 - 1e-3 / rows, -1, -1
        prices, room = np.exp(costs / rows), inside.sum() < most
        for k in range(y):
            if costs[k] > 0 and (inside[k] or (room and a[k, k] > _SPANNED * products[k, k])):
                factor = max(left - a[k, y] ** 2 / a[k, k], floor) / left
                factor = factor / prices[k] if inside[k] else factor * prices[k]
                if factor < least:
                    least, enters, leaves = factor - 1e-9, k, -1
        for k in range(y):
            if not (inside[k] and costs[k] > 0):
                continue
            pivot, row = 1 / a[k, k], a[k]
            without = left - row[y] ** 2 * pivot
            for c in range(y):
                norm = a[c, c] - row[c] ** 2 * pivot
                if not inside[c] and costs[c] > 0 and norm > _SPANNED * products[c, c]:
                    after = max(without - (a[y, c] - row[c] * row[y] * pivot) ** 2 / norm, floor)
                    factor = after * prices[c] / (left * prices[k])
                    if factor < least:
                        least, enters, leaves = factor - 1e-9, c, k
        if enters < 0:
            break
        if leaves >= 0:
            _sweep(a, leaves, inside)
        _sweep(a, enters, inside)
    return inside
