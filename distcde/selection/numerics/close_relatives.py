"""The pairs of rows that are far more alike than chance makes any, as a sparse kinship.

A kinship from p columns errs by 1/√p in every pair. Over n rows those errors swamp its eigenvectors unless p
is far above n, yet a pair of siblings stands out in a few hundred columns. Here `rows` is (n, columns), and
each row has length one.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import MANY, WORKING_VALUES
from distcde.selection.numerics.kinship_signs import HARMLESS_INFLATION, kinship_to_some
from distcde.selection.numerics.row_dependence import Grouping

# Chance gives a row so many partners. A false one only dilutes the true ones.
_FALSE_PARTNERS = 0.01

Pairs = tuple[Ints, Ints, Floats]


def least_kinship(rows: Floats) -> float | None:
    """The cut for a pair. None if a sample of the rows shows too few such pairs to matter."""
    _, kinship = kinship_to_some(rows)
    cut = float(-ndtri(_FALSE_PARTNERS / len(rows)) * kinship.std())
    summed_squares = np.sum(kinship[kinship > cut] ** 2) / len(kinship)
    return cut if summed_squares > HARMLESS_INFLATION - 1 else None


def close_pairs(rows: Floats, span: slice, cut: float) -> Pairs:
    """Each row of the `span` with its partners among the earlier rows, and their kinships."""
    found, height = [], max(WORKING_VALUES // len(rows), 1)
    for start in range(span.start, span.stop, height):
        stop = min(start + height, span.stop)
        kinship = rows[start:stop] @ rows[:stop].T
        own, other = np.nonzero(kinship > cut)
        earlier = other < start + own
        own, other = own[earlier], other[earlier]
        found.append((start + own, other, kinship[own, other]))
    return _joined(found)


def _joined(parts: Sequence[Pairs]) -> Pairs:
    own, other, kinships = map(np.concatenate, zip(*parts, strict=True))
    return own, other, kinships


def sparse_kinship(parts: Sequence[Pairs], n: int) -> csr_array:
    own, other, kinships = _joined(parts)
    lower = csr_array((kinships, (own, other)), (n, n))
    return csr_array(lower + lower.T + eye_array(n, dtype=np.float32))


def families_of(kinship: csr_array) -> Ints | None:
    """The groups that close relatives link. None if they chain into large ones, as in a pedigree."""
    codes = connected_components(kinship, directed=False)[1].astype(np.int64)
    return codes if Grouping(codes).mean_size <= MANY else None
