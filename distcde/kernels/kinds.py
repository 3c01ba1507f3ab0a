"""The three kinds of column, and the array types that carry them."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


class Kind(IntEnum):
    """How a column is compared. Arrays of kinds hold these as integers.

    Continuous and ordered columns hold their own numbers (ranks 0, 1, ... for an ordered categorical).
    Unordered columns hold codes 0, 1, ... in order of first appearance, so that labels never matter,
    and -1 for a level that the training rows did not have.
    """

    CONTINUOUS = 0
    ORDERED = 1
    UNORDERED = 2

    @property
    def label(self) -> str:
        return self.name.lower()


def stacked(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Stack along a new first axis. A lone array is not copied, since it may be very long."""
    return arrays[0][None] if len(arrays) == 1 else np.array(arrays)
