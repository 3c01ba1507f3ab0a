"""The candidates' side of the dependence test: features that are looked up as they are needed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distcde.kernels.jit import compilable, loop
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.selection.numerics.basis import Basis, trend, waves
from distcde.selection.numerics.probes import FEATURES

_BYTES_AT_ONCE, _WHOLE_VALUES_AT_ONCE = 2**20, 2**21
_MOST_ROWS_AT_ONCE = 1024


class Room:
    """Memory for one temporary array after another.

    Dask's workers hand freed memory straight back to the system, which makes fresh arrays slow.
    """

    def __init__(self, dtype: DTypeLike = np.float64) -> None:
        self._flat: NDArray[Any] = np.empty(0, dtype)

    def __call__(self, *shape: int) -> NDArray[Any]:
        if prod(shape) > len(self._flat):
            self._flat = np.empty(prod(shape), self._flat.dtype)
        return self._flat[: prod(shape)].reshape(shape)


@loop
def _look_up(table: Floats, places: Ints, start: int, out: Floats) -> None:
    """From a table (any, k). A count that is known when compiling is twice as fast."""
    size = len(out)
    for column in range(out.shape[1]):
        own = places[column, start:]
        if size == FEATURES:
            for row in range(out.shape[2]):
                for feature in range(FEATURES):
                    out[feature, column, row] = table[np.uintp(own[row]), feature]
        else:
            for row in range(out.shape[2]):
                for feature in range(size):
                    out[feature, column, row] = table[np.uintp(own[row]), feature]


@dataclass(frozen=True)
class Features:
    """Columns, as places (columns, n) in a table (k, any) of features.

    `by_rows` gives them as `precision`. Sums over a few hundred rows lose little in single precision.
    """

    table: Floats
    places: Ints
    precision: type = np.float64

    def of(self, columns: Bools) -> "Features":
        return replace(self, places=self.places[columns])

    def by_rows(self) -> Iterator[tuple[slice, Floats]]:
        """Features (k, columns, rows), for few enough rows at a time to stay in the CPU's cache.

        Each array overwrites the one before.
        """
        table, places = compilable(self.table.T, self.precision), compilable(self.places, np.int32)
        (count, n), size, room = places.shape, len(self.table), Room(self.precision)
        step = min(max(1, _BYTES_AT_ONCE // (table.itemsize * size * count)), _MOST_ROWS_AT_ONCE)
        for start in range(0, n, step):
            features = room(size, count, min(step, n - start))
            _look_up(table, places, start, features)
            yield slice(start, start + step), features

    def freed(self, fitted: Floats, basis: Basis) -> Iterator[tuple[slice, Floats]]:
        """The first features (k, columns, n) less their fit on Z, on all rows of a few columns at a time."""
        step = max(1, _WHOLE_VALUES_AT_ONCE // (len(fitted) * self.places.shape[1]))
        for start in range(0, len(self.places), step):
            columns = slice(start, start + step)
            features = np.take(self.table[: len(fitted)], self.places[columns], axis=1)
            features -= fitted[:, columns] @ basis.functions
            yield columns, features


def rank_features(ranks: Floats) -> Floats:
    return np.array([trend(ranks), *waves(ranks, FEATURES)[1:]])


@lru_cache(maxsize=2)
def rank_table(n: int) -> Floats:
    """A ranked candidate's features at each possible mid-rank, which is a multiple of 1/2n."""
    return rank_features(np.arange(2 * n + 1) / (2 * n))
