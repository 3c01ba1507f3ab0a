"""A search for the few products of two or three columns that clearly add to a linear model.

Kernels and trees flatten out in the tails, where inverse propensities weigh most; a product does not.
"""

from itertools import combinations_with_replacement
from math import comb

import numpy as np

from distcde.kernels.kinds import Floats, Ints

DEGREE = 3  # the most factors in a product, and the width of the saved array of them
# The products of a degree are searched only while they are at most so many, which bounds the time.
_MOST_QUADRATIC = 2000  # up to 62 columns
_MOST_CUBIC = 1000  # up to 17 columns
_CELLS = 2_000_000  # in the matrix of candidates; the search sees only as many rows as fit
_ROWS_PER_TERM = 25  # so that a small sample gets few products
_MOST_TERMS = 24  # each one widens the ridge and the Gaussian process
_TRIED = 5  # at each step, since the product with the largest gain may owe it to one outlier
# Roughly the chance that a step lets noise in. A false product costs a mean little.
_FALSE_SHARE = 0.3
# It drives a probability to 0 or 1 in the tails, though, and with it an inverse weight to extremes.
_FALSE_SHARE_IN_ODDS = 0.02


def multiply(points: Floats, terms: Ints) -> Floats:
    """One column for each row of `terms`, which lists columns of `points`; -1 stands for no factor."""
    padded = np.vstack([points.T.copy(), np.ones(len(points))])
    products = np.empty((len(terms), len(points)))
    for product, (first, second, third) in zip(products, terms.tolist(), strict=True):
        np.multiply(padded[first], padded[second], out=product)
        if third >= 0:
            product *= padded[third]
    return products.T


def _candidates(width: int) -> Ints:
    terms: list[tuple[int, ...]] = []
    if comb(width + 1, 2) <= _MOST_QUADRATIC:
        terms += [(*pair, -1) for pair in combinations_with_replacement(range(width), 2)]
    if comb(width + 2, 3) <= _MOST_CUBIC:
        terms += combinations_with_replacement(range(width), 3)
    return np.array(terms, dtype=np.int64).reshape(-1, DEGREE)


def find_products(points: Floats, y: Floats, weights: Floats, log_odds: bool = False) -> Ints:
    """Add the product that lowers the weighted squared error most, while its robust t-value is large.

    With u the product made orthonormal to the terms so far, and e the residuals, it enters if
    t² = (uᵀe)² / Σᵢ (uᵢ ẽᵢ)² exceeds 2 log(candidates / false share) − 3. The ẽᵢ are leave-one-out residuals
    (HC3), so that no term enters for the sake of one outlier. Rows come shuffled.
    """
    terms = _candidates(points.shape[1])
    rows = slice(_CELLS // max(len(terms), 1))
    points = points[rows]
    root = np.sqrt(weights[rows])
    axes, sizes, _ = np.linalg.svd(np.column_stack([root, points * root[:, None]]), full_matrices=False)
    basis = axes[:, sizes > 1e-8 * sizes[0]].T
    candidates = multiply(points, terms).T
    candidates *= root
    residuals = y[rows] * root
    residuals = residuals - (basis @ residuals) @ basis
    squared_norms = np.einsum("ij,ij->i", candidates, candidates)
    unexplained = squared_norms - np.sum((candidates @ basis.T) ** 2, axis=1)
    false_share = _FALSE_SHARE_IN_ODDS if log_odds else _FALSE_SHARE
    cut = 2 * np.log(max(len(terms), 1) / false_share) - 3

    chosen: list[int] = []
    while len(chosen) < min(_MOST_TERMS, len(root) // _ROWS_PER_TERM):
        fresh = np.flatnonzero(unexplained > 1e-6 * squared_norms)
        # The slope gives ties, such as x·d and x·d·d for a 0/1 column d, to the earlier term.
        gains = (candidates @ residuals)[fresh] ** 2 / unexplained[fresh] * (1 - 1e-9 * fresh)
        leverage = np.sum(basis**2, axis=0)
        for best in fresh[np.argsort(-gains)[:_TRIED]]:
            direction = candidates[best] - (basis @ candidates[best]) @ basis
            direction /= np.linalg.norm(direction)
            slope = direction @ residuals
            after = residuals - slope * direction
            held_out = after / np.maximum(1 - leverage - direction**2, 1e-9)
            if slope**2 > cut * np.sum((direction * held_out) ** 2) + 1e-12:
                break
        else:
            break
        chosen.append(best)
        basis = np.vstack([basis, direction])
        residuals = after
        unexplained -= (candidates @ direction) ** 2
    return terms[chosen]
