"""pandas DataFrames, and the parts that hold arrays or Series in this process."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from distcde.data.parse import Parsed, in_native_order, is_plain, parse, parse_rows
from distcde.data.raw import Raw, stack
from distcde.data.table import Part, Table, as_slice
from distcde.kernels.kinds import Ints

# Up to this size, one transposed copy is worth its memory: every later pass then reads whole rows.
_COPY_BYTES = 2**28
_LONG_RUN = 32


class ArrayReader:
    """Some rows of `array[column, row]`. It shares the array here, and carries only those rows elsewhere."""

    def __init__(self, array: NDArray[Any], columns: Ints | None = None) -> None:
        self.array = array
        self.columns = np.arange(len(array)) if columns is None else columns

    def read(self) -> Raw:
        view = self.array[as_slice(self.columns)].view()
        view.flags.writeable = False  # it may be the user's own memory
        return parse_rows(view)

    def __reduce__(self) -> tuple[Any, ...]:
        return ArrayReader, (self.array[self.columns],)


class ArrayPart(Part):
    """A 2-D array of plain numbers, `array[column, row]`, kept in its own type."""

    in_memory = slices_rows = True

    def __init__(self, names: Sequence[Any], array: NDArray[Any]) -> None:
        super().__init__(names)
        self.array = np.ascontiguousarray(array) if array.nbytes <= _COPY_BYTES else array

    def reader(self, columns: Ints) -> ArrayReader:
        return ArrayReader(self.array, columns)

    def row_readers(self, columns: Ints) -> Callable[[slice], ArrayReader]:
        return lambda rows: ArrayReader(self.array[:, rows], columns)


class ParsedReader:
    def __init__(self, columns: list[Parsed]) -> None:
        self.columns = columns

    def read(self) -> Raw:
        return stack(self.columns)


class SeriesPart(Part):
    """Columns of any type, each parsed once, when first asked for, unless they come parsed."""

    in_memory = True

    def __init__(self, names: Sequence[Any], columns: Sequence[Any]) -> None:
        super().__init__(names)
        self.columns = list(columns)
        self.parsed = list(columns)

    def reader(self, columns: Ints) -> ParsedReader:
        for column in columns:
            if not isinstance(self.parsed[column], tuple):
                self.parsed[column] = parse(self.columns[column])
        return ParsedReader([self.parsed[column] for column in columns])

    def text(self, columns: Ints) -> list[Any]:
        return [
            pa.array(own, pa.large_string(), from_pandas=True)
            if pd.api.types.infer_dtype(own) == "string"
            else None
            for own in (self.columns[column] for column in columns)
        ]


def array_part(names: Sequence[Any], array: NDArray[Any]) -> Part:
    return ArrayPart(names, array) if is_plain(array) else SeriesPart(names, list(array))


def frame_table(frame: pd.DataFrame, labelled: bool = True) -> Table:
    """One part for each NumPy type of number, so that a wide frame is never walked column by column."""
    groups: dict[str, list[int]] = {}
    start = 0
    for dtype, run in groupby(frame.dtypes.tolist()):
        plain = isinstance(dtype, np.dtype) and dtype.kind in "fiu" and dtype.isnative
        stop = start + len(list(run))
        # A long run is a part of its own, which pandas can often hand over without a copy.
        key = "other" if not plain else f"{dtype} {start if stop - start >= _LONG_RUN else ''}"
        groups.setdefault(key, []).extend(range(start, stop))
        start = stop
    labels = frame.columns.tolist()
    parts = []
    for key, positions in groups.items():
        names = [labels[position] for position in positions]
        if key != "other":
            parts.append(array_part(names, frame.iloc[:, as_slice(np.array(positions))].to_numpy().T))
        else:
            parts.append(SeriesPart(names, [frame.iloc[:, position] for position in positions]))
    order = np.array([position for positions in groups.values() for position in positions])
    return Table(parts, in_native_order(frame.index) if labelled else len(frame), order=order)
