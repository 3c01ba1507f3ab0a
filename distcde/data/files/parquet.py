"""Parquet files, of which each worker reads only its own columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from distcde.data.files.location import Location, Witness
from distcde.data.files.parquet_footer import Excerpt, Footer
from distcde.data.names import listing
from distcde.data.parse import Parsed, parse, parse_words
from distcde.data.raw import Joined, Raw, Reader, stack
from distcde.data.sources.arrow import arrow_text, index_columns, index_of, parse_arrow, rows_of, stored_range
from distcde.data.sources.pandas_frames import ParsedReader
from distcde.data.table import Part, Table, file_spans, refuse_duplicates
from distcde.errors import InputError
from distcde.kernels.kinds import Ints

# Arrow needs kilobytes for each column of each row group that it reads, however few the rows.
_CHUNKS_PER_READ = 2**13
_BUFFER = 2**18
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some columns of one file."""

    witness: Witness
    excerpt: Excerpt
    schema: pa.Schema | None
    rows: slice | None = None

    def within(self, start: int, stop: int) -> "_Piece":
        """Those rows, and a footer with only the row groups that hold them."""
        edges = np.cumsum([0, *self.excerpt.group_rows])
        groups = slice(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))
        excerpt = replace(
            self.excerpt, chunks=self.excerpt.chunks[groups], group_rows=self.excerpt.group_rows[groups]
        )
        return replace(
            self, excerpt=excerpt, rows=slice(start - edges[groups.start], stop - edges[groups.start])
        )

    def read(self) -> pa.Table:
        with self.witness.open() as file:
            try:
                metadata = self.excerpt.metadata(file, self.schema)
                # Spark's old timestamps reach past 2262, where nanoseconds wrap round.
                opened = partial(pq.ParquetFile, file, metadata=metadata, coerce_int96_timestamp_unit="ms")
                remote = not self.witness.location.is_local
                if self.rows is not None:
                    batches = opened(buffer_size=_BUFFER).iter_batches(use_threads=False)
                    table = pa.Table.from_batches(rows_of(batches, self.rows))
                    rows = self.rows.stop - self.rows.start
                else:
                    table = opened(pre_buffer=remote).read(use_threads=False)
                    rows = sum(self.excerpt.group_rows)
                table.validate(full=True)
                if (table.num_rows, table.num_columns) != (rows, self.excerpt.counts[0]):
                    raise ValueError("its footer disagrees with its content")
                return table
            except (OSError, ValueError, IndexError, pa.ArrowException) as error:
                raise InputError(
                    f"Cannot read {self.witness.location} ({error}). Write or copy the file again."
                ) from error


class _ParquetReader:
    def __init__(
        self, pieces: list[_Piece], names: list[str], categoricals: dict[str, bool], orders: dict[str, Any]
    ) -> None:
        self.pieces = pieces
        self.names = names
        self.categoricals = categoricals
        self.orders = orders

    def _parse(self, name: str, column: pa.ChunkedArray) -> Parsed:
        if name not in self.orders:
            return parse_arrow(column, self.categoricals.get(name))
        words = column.cast(pa.large_string()).to_pandas()
        order = self.orders[name]
        return parse(words if order is None else pd.Categorical(words, order, ordered=True))

    def arrow(self) -> pa.Table:
        tables = [piece.read() for piece in self.pieces]
        filled = [table for table in tables if table.num_rows] or tables[:1]
        try:
            return pa.concat_tables(filled, promote_options="permissive")
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise InputError(
                f"The files store a column with different types ({error}). Write them with one schema."
            ) from error

    def read(self) -> Raw:
        table = self.arrow()
        columns = dict(zip(table.column_names, table.columns, strict=True))
        del table
        parsed = {name: self._parse(name, columns.pop(name)) for name in list(columns)}
        raw = stack([parsed[name] for name in self.names])
        del parsed
        pa.default_memory_pool().release_unused()  # Arrow would keep it, and Dask count it as in use
        return raw


class _ParquetPart(Part):
    reads_rows = True

    def __init__(self, files: Sequence[Location]) -> None:
        self.witnesses = [Witness(file) for file in files]
        known: dict[bytes, Any] = {}
        self.footers = [_footer(file, known) for file in files]
        self.schema = self.footers[0].schema
        super().__init__(self.schema.names)
        # For each distinct schema, where it keeps each of the first file's columns.
        self.places: dict[int, Ints] = {}
        for file, footer in zip(files, self.footers, strict=True):
            if id(footer.schema) not in self.places:
                names = footer.schema.names
                refuse_duplicates(names)
                if odd := sorted(map(str, set(names) ^ set(self.names))):
                    raise InputError(
                        f"{files[0]} and {file} have different columns: only one has {listing(odd)}. "
                        "Files that are read together must hold rows of the same table."
                    )
                self.places[id(footer.schema)] = pd.Index(names).get_indexer(self.names)
        self.categoricals = {
            column["field_name"]: bool((column["metadata"] or {}).get("ordered"))
            for column in (self.schema.pandas_metadata or {}).get("columns", [])
            if column.get("pandas_type") == "categorical"
        }
        self.orders: dict[str, list[Any] | None] = {}
        for place, field in enumerate(self.schema):
            kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
            texts = pa.types.is_string(kind) or pa.types.is_large_string(kind)
            if texts and (self.categoricals.get(field.name) or getattr(field.type, "ordered", False)):
                self.orders[field.name] = self._stored_order(place)
        self.orderless = [name for name, order in self.orders.items() if order is None]

    def _stored_order(self, column: int) -> list[Any] | None:
        """Only a dictionary page holds the order. Without one, Arrow lists the levels as it meets them."""
        lists = []
        for piece in self.at_once(np.array([column])).pieces:
            with piece.witness.open() as file:
                metadata = piece.excerpt.metadata(file, piece.schema)
                stored = pq.ParquetFile(file, metadata=metadata, read_dictionary=metadata.schema.names)
                for group in range(metadata.num_row_groups):
                    if metadata.row_group(group).num_rows:
                        if not metadata.row_group(group).column(0).has_dictionary_page:
                            return None
                        batch = next(stored.iter_batches(1024, [group], use_threads=False))
                        lists.append(batch.column(0).dictionary.to_pylist())
        longest: list[Any] = max(lists, key=len, default=[])
        return (
            longest if all([each for each in longest if each in set(own)] == own for own in lists) else None
        )

    def reader(self, columns: Ints) -> Reader:
        width = max(1, _CHUNKS_PER_READ // max(1, sum(len(footer.group_rows) for footer in self.footers)))
        if len(columns) <= width:
            return self.at_once(columns)
        places = np.array_split(np.arange(len(columns)), -(-len(columns) // width))
        return Joined(places, *(self.at_once(columns[some]) for some in places))

    def text(self, columns: Ints) -> list[Any]:
        table = self.at_once(columns).arrow()
        return [arrow_text(table[self.names[column]]) for column in columns.tolist()]

    def row_edges(self) -> Ints:
        return np.cumsum([0, *(rows for footer in self.footers for rows in footer.group_rows)])

    def row_readers(self, columns: Ints) -> Callable[[slice], _ParquetReader]:
        whole = self.at_once(columns)
        edges = np.cumsum([0, *(sum(each.group_rows) for each in self.footers)])

        def reader(rows: slice) -> _ParquetReader:
            pieces = [whole.pieces[at].within(own.start, own.stop) for at, own in file_spans(edges, rows)]
            return _ParquetReader(pieces, whole.names, whole.categoricals, whole.orders)

        return reader

    def at_once(self, columns: Ints) -> _ParquetReader:
        pieces = []
        schemas = {}
        for witness, footer in zip(self.witnesses, self.footers, strict=True):
            key = id(footer.schema)
            fields = np.unique(self.places[key][columns])
            if key not in schemas:
                chosen = [footer.schema.field(field) for field in fields.tolist()]
                plain = all(pa.types.is_floating(f.type) or pa.types.is_integer(f.type) for f in chosen)
                schemas[key] = None if plain else pa.schema(chosen)
            pieces.append(_Piece(witness, footer.excerpt(fields), schemas[key]))
        names = [str(self.names[column]) for column in columns.tolist()]
        own: Any = (
            {name: each[name] for name in names if name in each} for each in (self.categoricals, self.orders)
        )
        return _ParquetReader(pieces, names, *own)


def _footer(file: Location, known: dict[bytes, Any]) -> Footer:
    with file.open() as content:
        try:
            return Footer(content, known)
        except (OSError, ValueError, IndexError, pa.ArrowException) as error:
            raise InputError(f"Cannot read {file} as Parquet: {error}. Write or copy it again.") from error


class _FolderKeys(Part):
    """The columns that a partitioned data set keeps in folder names, such as `year=2020`."""

    reads_rows = True

    def __init__(self, keys: pd.DataFrame, rows: list[int]) -> None:
        super().__init__(keys.columns.tolist())
        self.rows = rows
        self.parsed = []
        for _, column in keys.items():
            codes, words = pd.factorize(column)
            self.parsed.append(
                parse_words(codes, pa.array(words.tolist(), pa.string()), typed_text=False, verbatim=True)
            )

    def reader(self, columns: Ints) -> ParsedReader:
        return self._repeated(columns, self.rows)

    def row_readers(self, columns: Ints) -> Callable[[slice], ParsedReader]:
        edges = np.cumsum([0, *self.rows])
        return lambda rows: self._repeated(columns, np.diff(edges.clip(rows.start, rows.stop)))

    def _repeated(self, columns: Ints, counts: Any) -> ParsedReader:
        return ParsedReader([(self.parsed[at][0].repeat(counts), self.parsed[at][1]) for at in columns])


def _labels(part: _ParquetPart, names: list[str], rows: list[int]) -> pd.Index | int:
    if names:
        places = np.array([part.schema.get_field_index(name) for name in names], dtype=np.int64)
        return index_of(part.at_once(places).arrow().select(names))
    index = None
    for footer, n in zip(part.footers, rows, strict=True):
        if (own := stored_range(footer.schema, n)) is None:
            return sum(rows)
        index = own if index is None else index.append(own)
    return index if index is not None and index.is_unique else sum(rows)


def parquet_table(files: Sequence[Location], root: str) -> Table:
    """The files' rows, one file after another. Folder names below `root` add columns."""
    part = _ParquetPart(files)
    rows = [sum(footer.group_rows) for footer in part.footers]
    folders = [re.findall(r"([^/=]+)=([^/]*)/", file.path.removeprefix(root)) for file in files]
    keys = pd.DataFrame([{unquote(key): unquote(value) for key, value in pairs} for pairs in folders])
    keys = keys.drop(columns=part.names, errors="ignore").replace(_HIVE_NULL, None)
    parts = [part, _FolderKeys(keys, rows)] if len(keys.columns) else [part]

    names = index_columns(part.schema)
    table = Table(parts, _labels(part, names, rows), auxiliary=names)
    if part.orderless:
        table.warnings.append(
            f"The file calls {listing(part.orderless)} ordered, but does not hold the order of the levels, "
            "so they were read as unordered. Store them as numbers, or write it with pyarrow's "
            "use_dictionary=True."
        )
    return table
