"""Delta Lake tables. deltalake follows the log, and Arrow gives every file the table's present schema."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import fs

from distcde.data.files.location import Location, Witness
from distcde.data.raw import Raw, stack
from distcde.data.sources.arrow import arrow_text, index_columns, index_of, parse_arrow, rows_of
from distcde.data.table import Part, Table, file_spans
from distcde.errors import InputError
from distcde.extras import optional
from distcde.kernels.kinds import Ints


@dataclass(frozen=True)
class _File:
    """Some `rows` of one live file."""

    witness: Witness
    fragment: Any
    rows: slice

    def read(self, schema: pa.Schema) -> pa.Table:
        with self.witness.open():
            try:
                batches = self.fragment.to_batches(schema, use_threads=False, batch_readahead=1)
                return pa.Table.from_batches(rows_of(batches, self.rows), schema)
            except (OSError, pa.ArrowException) as error:
                raise InputError(
                    f"Cannot read {self.witness.location} ({error}). Write or copy the table again."
                ) from error


@dataclass(frozen=True)
class _DeltaReader:
    files: list[_File]
    schema: pa.Schema

    def arrow(self) -> pa.Table:
        return pa.concat_tables([self.schema.empty_table(), *(file.read(self.schema) for file in self.files)])

    def read(self) -> Raw:
        raw = stack([parse_arrow(column) for column in self.arrow().columns])
        pa.default_memory_pool().release_unused()  # Arrow would keep it, and Dask count it as in use
        return raw


class _DeltaPart(Part):
    reads_rows = True

    def __init__(self, files: list[_File], schema: pa.Schema) -> None:
        super().__init__(schema.names)
        self.files = files
        self.schema = schema

    def reader(self, columns: Ints) -> _DeltaReader:
        return _DeltaReader(self.files, pa.schema([self.schema.field(at) for at in columns.tolist()]))

    def text(self, columns: Ints) -> list[Any]:
        return [arrow_text(column) for column in self.reader(columns).arrow().columns]

    def row_edges(self) -> Ints:
        return np.cumsum([0, *(file.rows.stop for file in self.files)])

    def row_readers(self, columns: Ints) -> Callable[[slice], _DeltaReader]:
        whole = self.reader(columns)
        edges = self.row_edges()

        def reader(rows: slice) -> _DeltaReader:
            files = [replace(self.files[at], rows=own) for at, own in file_spans(edges, rows)]
            return replace(whole, files=files)

        return reader


def delta_table(folder: Location) -> Table:
    """The live rows, in the order in which their files were written."""
    deltalake = optional("deltalake", "delta", "a Delta Lake table")
    store = fs.LocalFileSystem() if folder.is_local else fs.PyFileSystem(fs.FSSpecHandler(folder.fs))
    try:
        log = deltalake.DeltaTable(str(folder))
        mapped = log.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
        if mapped or "deletionVectors" in (log.protocol().reader_features or ()):
            raise InputError(
                f"The Delta Lake table {folder} uses {'column mapping' if mapped else 'deletion vectors'}, "
                "which distcde cannot follow. Export it to plain Parquet."
            )
        dataset = log.to_pyarrow_dataset(filesystem=fs.SubTreeFileSystem(folder.path, store))
        added = pa.table(log.get_add_actions(flatten=True)).to_pydict()
    except deltalake.exceptions.DeltaError as error:
        raise InputError(
            f"Cannot read the Delta Lake table {folder} ({error}). Export it to plain Parquet."
        ) from error
    times = dict(zip(added["path"], added["modification_time"], strict=True))
    times = {unquote(path): time for path, time in times.items()} | times
    files = [
        _File(Witness(folder / each.path), each, slice(0, each.count_rows()))
        for each in sorted(dataset.get_fragments(), key=lambda each: (times[each.path], each.path))
    ]
    part = _DeltaPart(files, dataset.schema)
    names = index_columns(dataset.schema)
    if not names:
        return Table([part], int(part.row_edges()[-1]))
    labels = part.reader(np.array([part.names.index(name) for name in names])).arrow()
    return Table([part], index_of(labels), auxiliary=names)
