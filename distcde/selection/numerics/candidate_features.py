"""The candidates' side of the dependence test: features that are looked up as they are needed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.basis import Basis, trend, waves
from distcde.selection.numerics.probes import FEATURES

_VALUES_AT_ONCE, _WHOLE_VALUES_AT_ONCE = 2**17, 2**21


class Room:
    """Memory for one temporary array after another.

    Dask's workers hand freed memory straight back to the system, which makes fresh arrays slow.
    """

    def __init__(self, dtype: type = np.float64) -> None:
        self._flat: NDArray[Any] = np.empty(0, dtype)

    def __call__(self, *shape: int) -> NDArray[Any]:
        if prod(shape) > len(self._flat):
            self._flat = np.empty(prod(shape), self._flat.dtype)
        return self._flat[: prod(shape)].reshape(shape)


@dataclass(frozen=True)
class Features:
    """Columns, as places (columns, n) in a table (k, any) of features."""

    table: Floats
    places: Ints

    def by_rows(self) -> Iterator[tuple[slice, Floats]]:
        """Features (k, columns, rows), for few enough rows at a time to stay in the CPU's cache.

        Each array overwrites the one before.
        """
        for_places, for_features = Room(np.intp), Room()
        step = max(1, _VALUES_AT_ONCE // (len(self.table) * len(self.places)))
        for start in range(0, self.places.shape[1], step):
            rows = slice(start, start + step)
            places = for_places(*self.places[:, rows].shape)
            places[:] = self.places[:, rows]
            features = for_features(len(self.table), *places.shape)
            # The default mode would fill a copy of `out`.
            yield rows, np.take(self.table, places, axis=1, out=features, mode="clip")

    def freed(self, fitted: Floats, basis: Basis) -> Iterator[tuple[slice, Floats]]:
        """The first features (k, columns, n) less their fit on Z, on all rows of a few columns at a time."""
        step = max(1, _WHOLE_VALUES_AT_ONCE // (len(fitted) * self.places.shape[1]))
        for start in range(0, len(self.places), step):
            columns = slice(start, start + step)
            features = np.take(self.table[: len(fitted)], self.places[columns], axis=1)
            features -= fitted[:, columns] @ basis.functions
            yield columns, features


@lru_cache(maxsize=2)
def rank_table(n: int) -> Floats:
    """A ranked candidate's features at each possible mid-rank, which is a multiple of 1/2n."""
    ranks = np.arange(2 * n + 1) / (2 * n)
    return np.array([trend(ranks), *waves(ranks, FEATURES)[1:]])
