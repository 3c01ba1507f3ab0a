"""The columns that plainly matter, found by least squares at a small part of the cost of one test."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from distcde.selection.numerics.basis import Profile, orthonormal, residuals
from distcde.selection.numerics.response_side import ResponseSide

# Of each column: a trend and a few bends, or its commonest levels.
_TERMS = 4


def plain_columns(
    side: ResponseSide, profiles: Sequence[Profile], cut_off: float, most: int
) -> dict[int, float]:
    """Forward regression of the response's location, for independent rows: places, with their log p-values.

    Each column is judged by robust scores of its own terms, not freed of the columns before it. That only
    understates its evidence, and what it misses is left to the test.
    """
    if not len(side.left):
        return {}
    root = np.sqrt(side.basis.case_weights)
    groups = [np.array(each.interaction_terms[:_TERMS]) * root for each in profiles]
    groups = [orthonormal(residuals(each, (root / np.linalg.norm(root))[None])) for each in groups]
    owners = np.repeat(np.arange(len(groups)), [len(each) for each in groups])
    terms = np.vstack(groups).astype(np.float32)
    squares, degrees = np.square(terms), np.bincount(owners, minlength=len(groups))
    left, span = side.lead[0] * root, np.empty((0, len(root)))
    found: dict[int, float] = {}
    while len(found) < most:
        rough = left.astype(np.float32)
        scores = (terms @ rough) ** 2 / np.maximum(squares @ rough**2, np.finfo(np.float32).tiny)
        # Rounding gives ties, as between copies, to the first.
        statistics = np.bincount(owners, scores, len(groups)).round(2)
        log_p = np.log(np.maximum(np.nan_to_num(chdtrc(degrees, statistics), nan=1.0), 1e-300))
        best = int(np.lexsort([-statistics, log_p])[0])
        if log_p[best] >= cut_off or best in found:
            break
        found[best] = float(log_p[best])
        span = np.vstack([span, orthonormal(residuals(groups[best], span))])
        left = residuals(left, span)
    return found
