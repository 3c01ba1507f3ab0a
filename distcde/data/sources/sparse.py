"""Sparse matrices, which stay sparse until a worker has its block of columns."""

from collections.abc import Sequence
from typing import Any

from scipy.sparse import csc_array

from distcde.data.raw import Raw, float_type
from distcde.data.table import Part
from distcde.errors import InputError
from distcde.kernels.kinds import Ints


def dense_columns(matrix: csc_array) -> Raw:
    return Raw(matrix.T.astype(float_type(matrix.dtype)).toarray(order="C"))


class SparseReader:
    """It shares the matrix here, and carries only its own columns elsewhere."""

    def __init__(self, matrix: csc_array, columns: Ints | slice = slice(None)) -> None:
        self.matrix = matrix
        self.columns = columns

    def read(self) -> Raw:
        return dense_columns(self.matrix[:, self.columns])

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseReader, (self.matrix[:, self.columns],)


class SparsePart(Part):
    in_memory = True

    def __init__(self, names: Sequence[Any], matrix: Any) -> None:
        super().__init__(names)
        if matrix.dtype.kind not in "biuf":
            raise InputError(f"A sparse matrix must hold real numbers, but this one holds {matrix.dtype}.")
        self.matrix = csc_array(matrix)

    def reader(self, columns: Ints) -> SparseReader:
        return SparseReader(self.matrix, columns)

    def row_readers(self, columns: Ints) -> Any:
        by_row = self.matrix[:, columns].tocsr()
        return lambda rows: SparseReader(by_row[rows].tocsc())
