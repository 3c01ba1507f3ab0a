"""Arrow columns, wherever they come from: Polars, PyArrow, Feather, JSON Lines or Parquet."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distcde.data.parse import Parsed, parse
from distcde.data.raw import PLAIN
from distcde.data.sources.pandas_frames import ParsedReader
from distcde.data.table import Part, Table, refuse_duplicates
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


def saved_index(schema: pa.Schema) -> list[Any]:
    """How pandas stored its row index: names of columns, or one dict that describes a range."""
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    return [item for item in stored if isinstance(item, dict) or schema.get_field_index(item) >= 0]


def restore_index(columns: pa.Table | None, stored: Sequence[Any], n: int) -> pd.Index:
    if columns is not None and columns.num_columns:
        levels = [_to_series(column) for column in columns.columns]
        return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0]).rename(None)
    ranges = [pd.RangeIndex(item["start"], item["stop"], item["step"]) for item in stored]
    return ranges[0] if ranges and len(ranges[0]) == n else pd.RangeIndex(n)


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


def arrow_table(table: pa.Table) -> Table:
    refuse_duplicates(table.column_names)
    stored = saved_index(table.schema)
    names = [item for item in stored if isinstance(item, str)]
    index = restore_index(table.select(names), stored, table.num_rows)
    return Table([_ArrowPart(table)], index, auxiliary=names)
