"""Folds that respect the rows' design, and leave every class something to be learnt from."""

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.row_design import RowDesign


def class_folds(y: Ints | Floats, design: RowDesign, count: int, rng: np.random.Generator) -> Ints:
    """At most `count` folds, numbered without gaps, among which each class is dealt as evenly as may be."""
    _, classes, sizes = np.unique(y, return_inverse=True, return_counts=True)
    if design.units is not None and design.phases is not None:
        folds = _runs_of_each_class(classes, sizes, design.units + design.phases, count)
    else:
        folds = _dealt_units(classes, sizes, design.unit_codes(len(y)), count, rng)
    return np.unique(folds, return_inverse=True)[1]


def _runs_of_each_class(classes: Ints, sizes: Ints, times: Floats, count: int) -> Ints:
    """Blocks common to all would hold out whole classes, in a table that is sorted by them."""
    places = np.argsort(np.lexsort((times, classes)))
    # Each class starts at another fold, so that the smallest do not all fall in the same ones.
    runs = (places - (np.cumsum(sizes) - sizes)[classes]) * count // sizes[classes]
    return np.asarray((runs + (sizes < count)[classes] * classes) % count)


def _dealt_units(classes: Ints, sizes: Ints, units: Ints, count: int, rng: np.random.Generator) -> Ints:
    """Units stay whole, but for the rows of a class that only one of them has."""
    pairs = np.unique(units * len(sizes) + classes)
    confined = (np.bincount(pairs % len(sizes)) == 1)[classes]
    units = np.unique(np.where(confined, -1 - np.arange(len(units)), units), return_inverse=True)[1]
    # A unit is dealt with the rarest class that it holds.
    rarest = np.full(units.max() + 1, len(sizes))
    np.minimum.at(rarest, units, np.argsort(np.argsort(sizes, kind="stable"))[classes])
    turns = np.argsort(np.lexsort((rng.random(len(rarest)), rarest)))
    return np.asarray(turns[units] % count)
