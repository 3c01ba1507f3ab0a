"""A long table as blocks of rows, each of which a worker reads for itself."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dask import compute, is_dask_collection

from distcde.data.column import Name
from distcde.data.dates import as_stamps
from distcde.data.joining import only_matched
from distcde.data.keys import with_labels_kept
from distcde.data.names import exact, find
from distcde.data.new_rows import open_rows
from distcde.data.parse import label_of, to_label
from distcde.data.raw import Raw, Reader
from distcde.data.sources.opening import open_table
from distcde.data.sources.pandas_frames import frame_table
from distcde.data.table import Part, Table, build
from distcde.data.tiles import row_runs
from distcde.engine.deferred import Deferred
from distcde.kernels.kinds import Ints


class _ReadPart(Part):
    in_memory = True

    def __init__(self, names: Sequence[Name], raw: Raw) -> None:
        super().__init__(names)
        self.raw = raw

    def reader(self, columns: Ints) -> Raw:
        return Raw(
            self.raw.numbers[columns], {at: self.raw.form(each) for at, each in enumerate(columns.tolist())}
        )


def _numbers_if_same(text: pa.Array) -> pa.Array:
    """Numbers, if they would be written just as the text is."""
    text = pc.if_else(pc.equal(text, ""), None, text).cast(pa.string())
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            numbers = text.cast(kind)
            if numbers.cast(pa.string()).equals(text) and pc.all(pc.is_finite(numbers), min_count=0).as_py():
                return numbers
    return text


class StoredRows:
    """Readers of the same rows, with the names of each one's columns. `origin` is as in `Table`."""

    def __init__(
        self, names: Sequence[Sequence[Name]], texts: dict[Name, Any], origin: Ints | None, *readers: Reader
    ) -> None:
        self.names = names
        self.texts = texts
        self.origin = origin
        self.readers = readers

    def table(self) -> Table:
        parts = [_ReadPart(names, each.read()) for names, each in zip(self.names, self.readers, strict=True)]
        return Table(parts, parts[0].raw.numbers.shape[1])

    def as_stored(self, name: Name) -> Any:
        """A column in its own Arrow type, if it has one."""
        if name in self.texts:
            return _numbers_if_same(self.texts[name])
        return self._arrow_columns.get(name)

    @cached_property
    def _arrow_columns(self) -> dict[Name, Any]:
        tables = [reader.arrow() for reader in self.readers if hasattr(reader, "arrow")]
        return {name: table[name] for table in tables for name in table.column_names}


class FrameRows:
    origin = None

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame

    def table(self) -> Table:
        return frame_table(self.frame.reset_index(drop=True))

    def as_stored(self, name: Name) -> Any:
        try:
            return pa.array(self.frame.iloc[:, Part(self.frame.columns.tolist()).names.index(name)])
        except (pa.ArrowInvalid, pa.ArrowTypeError):  # values of mixed types
            return None


Rows = StoredRows | FrameRows


def arrow_column(rows: Rows, table: Table, name: Name) -> Any:
    """A column of these rows, to be copied beside predictions."""
    column = rows.as_stored(name)
    if column is not None:
        return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
    raw = table.read([table.positions[name]])
    if raw.form(0).dates:
        return pa.array(as_stamps(raw.numbers[0]), pa.timestamp("ms", "UTC" if raw.form(0).zoned else None))
    codes, seen = pd.factorize(raw.numbers[0])
    labels = [label_of(value, raw.form(0)) for value in seen]
    if len({isinstance(each, str) for each in labels}) > 1 or any(
        isinstance(each, int) and abs(each) >= 2**63 for each in labels
    ):
        labels = list(map(str, labels))
    return pa.array([*labels, None]).take(np.where(codes < 0, len(labels), codes))


def plain_values(column: Any) -> list[Any]:
    """An Arrow column as labels, numbers and dates in text, with None for a gap."""
    if pa.types.is_timestamp(column.type):
        return [None if pd.isna(each) else str(each).removesuffix(" 00:00:00") for each in column.to_pylist()]
    if pa.types.is_float32(column.type):  # by way of its shortest spelling
        column = column.cast(pa.string()).cast(pa.float64())
    return [None if each is None or each != each else to_label(each) for each in column.to_pylist()]


@dataclass(frozen=True)
class RowBlocks:
    """New rows, to be cut into blocks.

    Attributes
    ----------
    kept : the names of the columns to copy
    cut : gives blocks of about so many rows, each as its first row and a task argument that yields `Rows`
    """

    n: int
    kept: list[Name]
    warnings: list[str]
    cut: Callable[[int], Iterator[tuple[int, Deferred]]]


def row_blocks(
    new: Any,
    needed: Sequence[Name],
    keep: Sequence[Any],
    scratch: str,
    recode: Callable[[Table], Table],
    optional: Sequence[Name] = (),
) -> RowBlocks:
    """A file that can only be read row by row waits in `scratch`, and its `needed` columns come here.

    `recode` does what needs more of the source than a block of rows knows. The `optional` columns
    come too, where there are any.
    """
    partitioned = is_dask_collection(new) and hasattr(new, "columns")
    if partitioned:
        table = Table([Part(new.columns.tolist())], 0)
    else:
        table = recode(
            with_labels_kept(only_matched(open_table(new, [*needed, *optional, *keep], scratch)), keep)
        )
    open_rows(table, needed)
    kept = list(dict.fromkeys(position for name in keep for position in find(table, name, "keep")))
    positions = np.unique(
        [*kept, *(at for name in (*needed, *optional) if (at := exact(table, name)) is not None)] or [0]
    )
    names = [table.names[position] for position in kept]

    if partitioned:
        partitions = new[new.columns[positions].tolist()].to_delayed(optimize_graph=True)
        lengths = np.array(compute(*(build(len, each) for each in partitions)), dtype=np.int64)
        starts = (np.cumsum(lengths) - lengths).tolist()
        blocks = [
            (starts[at], Deferred(build(FrameRows, partitions[at]), "")) for at in np.flatnonzero(lengths)
        ]
        return RowBlocks(int(lengths.sum()), names, [], lambda _: iter(blocks))

    def cut(size: int) -> Iterator[tuple[int, Deferred]]:
        if isinstance(new, pd.DataFrame) and new.shape[1] == len(table.names):
            for rows in row_runs(table.n, size, None):
                yield rows.start, Deferred(FrameRows(new.iloc[rows, positions]), "")
            return
        parts = table.by_part(positions)
        own = [[part.names[column] for column in columns] for part, columns in parts]
        readers = [part.row_readers(columns) for part, columns in parts]
        written = {
            part.names[at]: text
            for part, some in table.by_part(np.array(kept, dtype=np.int64))
            for at, text in zip(some, part.as_written(some), strict=True)
        }
        for rows in row_runs(table.n, size, parts[0][0].row_edges()):
            texts = {
                name: each.take(np.arange(rows.start, rows.stop))
                for name, each in written.items()
                if each is not None
            }
            origin = None if table.origin is None else table.origin[rows]
            yield (
                rows.start,
                Deferred(build(StoredRows, own, texts, origin, *(reader(rows) for reader in readers)), ""),
            )

    return RowBlocks(table.n, names, table.warnings, cut)
