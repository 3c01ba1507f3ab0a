"""Arrow columns, wherever they come from: Polars, PyArrow, Feather, JSON Lines or Parquet."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distcde.data.parse import Parsed, parse
from distcde.data.raw import PLAIN
from distcde.data.sources.pandas_frames import ParsedReader
from distcde.data.table import UNNAMED_LEVEL, Part, Table
from distcde.kernels.kinds import Ints


def parse_arrow(column: pa.ChunkedArray, ordered: bool | None = None) -> Parsed:
    """`ordered` is set for a column that pandas held as a categorical, which Parquet may have forgotten."""
    if pa.types.is_floating(column.type) and ordered is None:
        return column.to_numpy(), PLAIN
    if not pa.types.is_dictionary(column.type):
        series = _to_series(column)
        return parse(series if ordered is None else pd.Categorical(series, ordered=ordered))
    # Chunks may each have their own levels. Those have one order only if the longest list holds them all.
    pieces = [(pd.Index(_to_series(chunk.dictionary)), chunk.indices) for chunk in column.chunks]
    lists = sorted((levels for levels, _ in pieces), key=len, reverse=True) or [pd.Index([])]
    levels = lists[0].append(lists[1:]).dropna().unique()
    places = [levels.get_indexer(own) for own, _ in pieces]
    one_order = len(levels) == len(lists[0]) and all((np.diff(own) > 0).all() for own in places)
    codes = [
        np.append(own, -1)[indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        for own, (_, indices) in zip(places, pieces, strict=True)
    ]
    codes.append(np.empty(0, np.int64))
    return parse(pd.Categorical.from_codes(np.concatenate(codes), levels, column.type.ordered and one_order))


def _to_series(column: Any) -> pd.Series:
    if pa.types.is_string_view(column.type):
        column = column.cast(pa.large_string())
    # A float would confuse large whole numbers, so with gaps they stay Python's own.
    large = pa.types.is_integer(column.type) and column.type.bit_width == 64
    return column.to_pandas(integer_object_nulls=large, date_as_object=False)


def rows_of(batches: Iterable[pa.RecordBatch], rows: slice) -> list[pa.RecordBatch]:
    """One row group may be larger than memory, and can only be read from its start."""
    kept = []
    start = 0
    for batch in batches:
        if start + len(batch) > rows.start:
            kept.append(batch[max(rows.start - start, 0) : rows.stop - start])
        start += len(batch)
        if start >= rows.stop:
            break
    return kept


def arrow_text(column: Any) -> Any:
    """The column if it holds text, and otherwise None."""
    kinds = pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view
    return column.cast(pa.large_string()) if any(is_kind(column.type) for is_kind in kinds) else None


def index_columns(schema: pa.Schema) -> list[str]:
    """Those that hold pandas' row index. Delta Lake and Polars keep its columns, but not its metadata."""
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    names = [item for item in stored if isinstance(item, str) and schema.get_field_index(item) >= 0]
    return names or [name for name in schema.names if UNNAMED_LEVEL.fullmatch(name)]


def index_of(columns: pa.Table) -> pd.Index:
    names = [None if UNNAMED_LEVEL.fullmatch(name) else name for name in columns.column_names]
    levels = [_to_series(column) for column in columns.columns]
    return (
        pd.MultiIndex.from_arrays(levels, names=names) if names[1:] else pd.Index(levels[0]).rename(names[0])
    )


def stored_range(schema: pa.Schema, n: int) -> pd.Index | None:
    """The index that pandas stored as a range, if that is of these `n` rows alone.

    Each file of a partitioned frame holds the range of the whole frame, which says nothing of its own rows.
    """
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = [
        pd.RangeIndex(item["start"], item["stop"], item["step"], name=item.get("name"))
        for item in stored
        if isinstance(item, dict)
    ]
    return ranges[0] if ranges and len(ranges[0]) == n else None


class _ArrowPart(Part):
    in_memory = True

    def __init__(self, table: pa.Table) -> None:
        super().__init__(table.column_names)
        self.table = table
        self.parsed: dict[int, Parsed] = {}

    def reader(self, columns: Ints) -> ParsedReader:
        for column in set(columns.tolist()) - self.parsed.keys():
            self.parsed[column] = parse_arrow(self.table.column(column))
        return ParsedReader([self.parsed[column] for column in columns.tolist()])

    def text(self, columns: Ints) -> list[Any]:
        return [arrow_text(self.table.column(column)) for column in columns.tolist()]


def arrow_table(table: pa.Table) -> Table:
    names = index_columns(table.schema)
    index = index_of(table.select(names)) if names else stored_range(table.schema, table.num_rows)
    return Table([_ArrowPart(table)], table.num_rows if index is None else index, auxiliary=names)
