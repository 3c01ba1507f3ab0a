"""Which rows are in use, and the user's labels for them."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats, Ints, Kind


class RowSet:
    """Row positions small enough to go in every task: one bit a row when they ascend, nothing for all."""

    def __init__(self, rows: Ints, total: int) -> None:
        self.packed = bool((rows[1:] > rows[:-1]).all())
        self.stored: NDArray[Any] | None
        if not self.packed:
            self.stored = rows.astype(np.min_scalar_type(total))
        elif len(rows) == total:
            self.stored = None
        else:
            mask = np.zeros(total, dtype=bool)
            mask[rows] = True
            self.stored = np.packbits(mask)

    @classmethod
    def all(cls) -> "RowSet":
        return cls(np.arange(0), 0)

    def pick(self, numbers: Floats) -> Floats:
        """These rows of `numbers[..., row]`."""
        if self.stored is None:
            return numbers
        rows = np.flatnonzero(np.unpackbits(self.stored)) if self.packed else self.stored
        return numbers.take(rows, axis=-1)

    def of(self, values: Floats, kinds: Any) -> Floats:
        return self.pick(values)

    def __bytes__(self) -> bytes:
        return b"all" if self.stored is None else bytes([self.packed]) + self.stored.tobytes()


class GroupMeans:
    """One row for each group of some rows: the mean of a number, and the first row's level of a factor."""

    def __init__(self, rows: Ints, groups: Ints) -> None:
        order = np.argsort(groups, kind="stable")
        _, self.starts, self.sizes = np.unique(groups[order], return_index=True, return_counts=True)
        self.rows = rows[order]

    @property
    def first(self) -> Ints:
        return self.rows[self.starts]

    def take(self, places: Any) -> "GroupMeans":
        """Some of the groups, in their present order."""
        groups = np.repeat(np.arange(len(self.sizes)), self.sizes)
        kept = np.isin(groups, np.arange(len(self.sizes))[places])
        return GroupMeans(self.rows[kept], groups[kept])

    def among(self, rows: Ints) -> "GroupMeans":
        """The same, for values on only these ascending rows."""
        return GroupMeans(np.searchsorted(rows, self.rows), np.repeat(np.arange(len(self.sizes)), self.sizes))

    def of(self, values: Floats, kinds: Any) -> Floats:
        """For `values[..., row]`, whose columns have these kinds. A mean leaves out any gaps."""
        first = values[..., self.first]
        # Measured from its least value, a number that is constant in a group stays exactly what it is.
        grouped = values[..., self.rows]
        least = np.fmin.reduceat(grouped, self.starts, axis=-1)
        offsets = (grouped - np.repeat(least, self.sizes, axis=-1)).astype(np.float64)
        present = np.add.reduceat(~np.isnan(offsets), self.starts, axis=-1)
        means = least + np.add.reduceat(np.nan_to_num(offsets), self.starts, axis=-1) / np.maximum(present, 1)
        return np.where(np.asarray(kinds)[..., None] == Kind.UNORDERED, first, means)


def storable_labels(index: pd.Index) -> NDArray[Any]:
    """The index as numbers, dates or text: what netCDF and Zarr can hold as a coordinate."""
    if isinstance(index, pd.MultiIndex):
        return np.array([", ".join(map(str, label)) for label in index], dtype=object)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufM":
        return index.to_numpy(copy=True)
    if index.dtype.kind in "iuf" and not index.hasnans:
        return np.array(index.tolist())
    return np.array([str(label) for label in index], dtype=object)
