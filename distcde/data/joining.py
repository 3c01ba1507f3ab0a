"""`join` and `on`: the columns of other tables beside the data's."""

import os
import re
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distcde.data.column import Name
from distcde.data.keys import checked_on, column_key, has_key, is_count
from distcde.data.matching import Match, match
from distcde.data.names import listing
from distcde.data.plink_codes import with_plink_codes
from distcde.data.raw import Raw, Reader
from distcde.data.sources.data_file import DataFile
from distcde.data.table import Part, Table, build
from distcde.errors import InputError
from distcde.kernels.kinds import Ints

_PERIOD = re.compile(r"(?i)(^|[\W_])(t|time|date|day|week|month|quarter|year|yr|period|wave)($|[\W_])")
_REMEDY = "Name the column, or the columns, that identify a row with `on`."


@dataclass(frozen=True)
class Join:
    """Tables that have not been opened yet."""

    data: Any
    others: list[Any]
    on: list[tuple[Name, Name]]


def joined(data: Any, join: Any, on: Any) -> Any:
    """What `open_table` takes, from the options of a public function."""
    others = [] if join is None else list(join) if isinstance(join, list | tuple) else [join]
    pairs = checked_on(on)
    if pairs and not others:
        raise InputError(
            "`on` is the key by which other tables are joined. Give `join` too, or leave it out."
        )
    return Join(data, others, pairs) if others else data


def source_name(source: Any, place: int) -> str:
    """Without a file's folder or its URL's query, which a saved result should not give away."""
    path = source.path if isinstance(source, DataFile) else source
    if isinstance(path, str | os.PathLike):
        return os.path.basename(os.fspath(path).split("?")[0].rstrip("/"))
    return f"table {place + 1}"


def join_record(data: Any) -> dict[str, Any]:
    """`join` and `on`, for a result's settings."""
    if not isinstance(data, Join):
        return {"join": None, "on": None}
    alike = all(ours == theirs for ours, theirs in data.on)
    return {
        "join": [source_name(source, place) for place, source in enumerate(data.others)],
        "on": ([name for name, _ in data.on] or None) if alike else dict(data.on),
    }


class _TakenReader:
    """`rows` of what a reader gives, where -1 gives a gap."""

    def __init__(self, reader: Reader, rows: Ints) -> None:
        self.reader = reader
        self.rows = rows

    def read(self) -> Raw:
        raw = self.reader.read()
        numbers = raw.numbers.take(self.rows, axis=1)
        numbers[:, self.rows < 0] = np.nan
        return Raw(numbers, raw.forms)


class _TakenPart(Part):
    """A part's columns on other rows. They stay where they are stored until a worker reads them."""

    def __init__(self, part: Part, rows: Ints, stored_rows: int) -> None:
        super().__init__(part.names)
        self.part = part
        self.rows = rows.astype(np.min_scalar_type(-stored_rows))
        self.in_memory = part.in_memory
        self.chunk = part.chunk
        self.untyped = part.untyped
        self.stored_rows = max(stored_rows, part.stored_rows)
        # In another order, any run of the rows lies all over the stored column.
        self.reads_rows = part.in_memory or (part.reads_rows and bool((np.diff(rows[rows >= 0]) >= 0).all()))

    def reader(self, columns: Ints) -> Any:
        return build(_TakenReader, self.part.reader(columns), self.rows)

    def row_readers(self, columns: Ints) -> Callable[[slice], Any]:
        if self.in_memory:
            return super().row_readers(columns)
        stored = self.part.row_readers(columns)

        def reader(rows: slice) -> Any:
            own = self.rows[rows].astype(np.int64)
            first, last = (int(each(own[own >= 0])) if own.max() >= 0 else 0 for each in (np.min, np.max))
            return build(_TakenReader, stored(slice(first, last + 1)), np.maximum(own - first, -1))

        return reader

    def as_written(self, columns: Ints) -> list[Any]:
        return self._taken(self.part.as_written(columns))

    def text(self, columns: Ints) -> list[Any]:
        return self._taken(self.part.text(columns))

    def _taken(self, texts: list[Any]) -> list[Any]:
        rows = pa.array(self.rows, mask=self.rows < 0)
        return [None if text is None else text.take(rows) for text in texts]


def _on_rows(table: Table, rows: Ints, index: pd.Index) -> Table:
    taken = copy(table)
    if not np.array_equal(rows, np.arange(table.n)):
        taken.parts = [_TakenPart(part, rows, table.n) for part in table.parts]
    taken.index = index
    return taken


def only_matched(table: Table) -> Table:
    """Without the rows that lack a partner, for work that takes a table whole."""
    if table.matched is None:
        return table
    taken = _on_rows(table, table.matched, table.index[table.matched])
    taken.matched = None
    taken.origin = table.matched
    taken.plain = False
    return taken


def _agree(data: Table, other: Table, name: Name, rows: Ints) -> bool:
    ours, theirs = (
        column_key(table, table.positions[name])[rows].to_series(range(len(rows))) for table in (data, other)
    )
    return bool(((ours.astype(object) == theirs.astype(object)) | (ours.isna() & theirs.isna())).all())


def _without(table: Table, names: set[Name]) -> Table:
    return table.select(np.flatnonzero([name not in names for name in table.names]))


def _is_id(key: pd.Index) -> bool:
    """A key that groups the rows, such as a county, or that dates them, may be a confounder."""
    dated = key.dtype.kind == "M" or _PERIOD.search(str(key.name))
    return key.is_unique and not dated


def _checked_match(
    data: Table, other: Table, on: list[tuple[Name, Name]], subject: str, alone: bool
) -> Match:
    """Each of several tables goes by the part of the key that it shares with the data."""
    shared = [pair for pair in on if has_key(data, pair[0]) and has_key(other, pair[1])]
    found = match(data, other, on if alone else shared or on, subject, _REMEDY)
    counted = all(
        key.may_number_rows and is_count(key.levels[0]) and not key.named
        for key in (found.ours, found.theirs)
    )
    if counted and not data.index.is_(other.index):
        raise InputError(
            f"{subject} and the data both only number their rows, and their order proves nothing. "
            f"{_REMEDY} It has the columns {listing(other.names, 8)}."
        )
    if not (found.rows >= 0).any():
        by_family = found.by_person and len(found.ours.levels) == 2
        remedy = 'To match people whatever their family, give on="IID".' if by_family else _REMEDY
        raise InputError(f"{subject} shares no row with the data: {found.describe_absent()}. {remedy}")
    return found


def _side_by_side(data: Table, other: Table, found: Match, subject: str) -> Table:
    """A column that both have is kept once. One that is used only when named gives way to its namesake."""
    other = _without(_on_rows(other, found.rows, data.index), set(found.theirs.columns))
    rows = np.flatnonzero(found.rows >= 0)
    theirs = {str(name): name for name in other.names}
    replaced, repeated = set(), set()
    for name in (name for name in data.names if str(name) in theirs):
        if name in data.auxiliary and theirs[str(name)] not in other.auxiliary:
            replaced.add(name)
        elif theirs[str(name)] in other.auxiliary or (
            name in other.positions and _agree(data, other, name, rows)
        ):
            repeated.add(theirs[str(name)])
        else:
            raise InputError(
                f"{subject} and the data both have a column {name!r}, with other values. If it identifies "
                "the rows, name it in `on`; otherwise rename it in one of them."
            )
    table = _without(data, replaced).beside(_without(other, repeated))
    ids = {level.name for level in found.ours.levels if found.by_person or _is_id(level[rows])}
    table.auxiliary |= ids & set(found.ours.columns)
    return table


def join_tables(data: Table, others: Sequence[tuple[str, Table]], on: list[tuple[Name, Name]]) -> Table:
    """The data's own rows in their own order, of which `matched` lists those that have every partner."""
    table = data
    matched = np.full(data.n, True)
    records = []
    warnings = list(data.warnings)
    for name, other in others:
        subject = f"The joined {name if name.startswith('table ') else f'table {name}'}"
        found = _checked_match(table, other, on, subject, alone=len(others) == 1)
        partnered = found.rows >= 0
        if found.by_person:
            table, other = with_plink_codes(table), with_plink_codes(other)
        table = _side_by_side(table, other, found, subject)
        matched = matched & partnered
        lacking = int(np.sum(~partnered))
        unused = other.n - len(np.unique(found.rows[partnered]))
        key = [level.name for level in found.ours.levels]
        records.append({"table": name, "on": key, "rows": other.n, "lacking": lacking, "unused": unused})
        warnings += [f"In {name}: {each}" for each in other.warnings]
        if lacking or unused:
            example = f", such as {found.ours.shown(np.flatnonzero(~partnered)[:1])}," if lacking else ""
            warnings.append(
                f"Joined {name} by {found.ours}. {lacking:,} of the data's {data.n:,} rows{example} and "
                f"{unused:,} of its own {other.n:,} have no partner, and were left out."
            )
    if not matched.any():
        raise InputError("No row of the data has a partner in every joined table. Join fewer of them.")
    table.matched = None if matched.all() else np.flatnonzero(matched)
    table.warnings = warnings
    table.notes = data.notes | {"join": records, "rows_unmatched": int(np.sum(~matched))}
    return table
