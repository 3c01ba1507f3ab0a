"""Cut a Parquet footer down to a few columns.

Arrow parses the whole footer whenever a file is opened, which at 100,000 columns takes about a hundred
megabytes for each row group. So the client notes once where each column's entries lie,
and a worker splices just those into a footer of its own. The footer is a `FileMetaData` struct in
Thrift's compact protocol; the field numbers are those of the format's `parquet.thrift`.
"""

import base64
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distcde.kernels.jit import jit
from distcde.kernels.kinds import Ints

MAGIC = b"PAR1"
# Thrift's codes of types.
_BINARY = 8
_LIST = 9
_SET = 10
_STRUCT = 12
# Parquet's numbers of fields.
_SCHEMA = 2  # of FileMetaData
_ROW_GROUPS = 4  # of FileMetaData
_KEY_VALUES = 5  # of FileMetaData
_CHILDREN = 5  # of SchemaElement
_COLUMNS = 1  # of RowGroup
_ROWS = 3  # of RowGroup; FileMetaData has its rows under the same number
_MAX_DEPTH = 64
# Below this size, walking a footer in Python is quicker than loading the compiled walker.
_COMPILED_FROM_BYTES = 2**20


@jit
def _skip(data: Any, at: int, kind: Any, ends: Ints) -> int:
    """Pass over `len(ends)` values of one kind, noting where each ends."""
    # For each open container: the kind of its items (0 for a struct's fields), and how many are left.
    kinds, left = [kind], [len(ends)]
    item: Any
    number: Any
    while True:
        kind = kinds[-1]
        if len(kinds) == 1 and left[0] < len(ends):
            ends[len(ends) - left[0] - 1] = at
        if at >= len(data) or len(kinds) > _MAX_DEPTH:
            raise ValueError("the footer is damaged")
        if kind == 0:
            header = np.int64(data[at])
            at += 1
            kind = header & 15
            if header == 0:
                kinds.pop()
                left.pop()
                continue
            if header < 16:  # the field's number follows
                while at < len(data) and data[at] > 127:
                    at += 1
                at += 1
            if kind <= 2:  # a boolean field is all in its header
                continue
        elif left[-1] == 0:
            if len(kinds) == 1:
                return at
            kinds.pop()
            left.pop()
            continue
        else:
            left[-1] -= 1
        if kind == _STRUCT:
            kinds.append(0)
            left.append(0)
        elif kind <= 3 or kind == 7:
            at += 8 if kind == 7 else 1
        elif kind > _SET or at >= len(data):
            raise ValueError("the footer is damaged")
        else:
            item, number = 0, 15
            if kind >= _LIST:
                item, number = np.int64(data[at]) & 15, np.int64(data[at]) >> 4
                at += 1
            if number == 15:
                number, shift = 0, 0
                while at < len(data):
                    number |= (np.int64(data[at]) & 127) << min(shift, 35)
                    at, shift = at + 1, shift + 7
                    if data[at - 1] < 128:
                        break
            if kind == _BINARY:
                at += number
            elif kind >= _LIST and number:
                kinds.append(item)
                left.append(number)


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0
        self._skip: Callable[..., int] = _skip
        if len(data) < _COMPILED_FROM_BYTES:
            self._skip = getattr(_skip, "py_func", _skip)

    def number(self) -> int:
        value = shift = 0
        while True:
            byte = self.data[self.at]
            self.at += 1
            value, shift = value | (byte & 127) << shift, shift + 7
            if byte < 128:
                return value

    def length(self) -> int:
        short = self.data[self.at] >> 4
        self.at += 1
        length = self.number() if short == 15 else short
        if length > len(self.data):
            raise ValueError("the footer is damaged")
        return length

    def skip(self, kind: int, count: int = 1) -> Ints:
        """The `count + 1` offsets between which the next `count` values lie."""
        edges = np.full(count + 1, self.at)
        self.at = self._skip(self.data, self.at, kind, edges[1:])
        return edges

    def fields(self) -> Iterator[int]:
        """The field numbers of the struct here. A value that the caller does not read is skipped."""
        field = 0
        while header := self.data[self.at]:
            self.at += 1
            field = field + (header >> 4) if header >> 4 else self.number() >> 1
            start = self.at
            yield field
            if self.at == start and header & 15 > 2:
                self.skip(header & 15)
        self.at += 1


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Where a file keeps the footer entries of some columns: `[start, stop]` byte ranges."""

    elements: Ints
    chunks: Ints  # [row group, range, 2]
    group_rows: list[int]
    counts: tuple[int, int, int]  # of top-level fields, schema elements and leaves

    def metadata(self, file: IO[bytes], schema: pa.Schema | None) -> pq.FileMetaData:
        """`schema` restores what only Arrow knows, such as ordered categories and time zones."""
        fields, elements, leaves = self.counts
        root = b"\x48\x06schema\x15" + _number(2 * fields) + b"\0"
        groups = [
            b"\x19" + _list(leaves) + _read(file, ranges) + b"\x16\0\x16" + _number(2 * rows) + b"\0"
            for ranges, rows in zip(self.chunks, self.group_rows, strict=True)
        ]
        key_values = b""
        if schema is not None:
            stored = base64.b64encode(schema.serialize())
            key_values = _list(1) + b"\x18\x0cARROW:schema\x18" + _number(len(stored)) + stored + b"\0"
        tree = _list(1 + elements) + root + _read(file, self.elements)
        return pq.read_metadata(_splice(tree, sum(self.group_rows), groups, key_values))


class Footer:
    """An index of one file's footer, by top-level field."""

    def __init__(self, file: IO[bytes], known: dict[bytes, tuple[pa.Schema, Ints, Ints]]) -> None:
        """`known` remembers schemas, which the files of a folder mostly share."""
        end = file.seek(-8, os.SEEK_END)
        tail = file.read(8)
        size = int.from_bytes(tail[:4], "little")
        if tail[4:] != MAGIC or size > end:
            raise ValueError("it is cut short, encrypted or no Parquet file")
        start = file.seek(end - size)
        cursor = _Cursor(file.read(size))
        tree = key_values = b""
        stated_rows = None
        self.group_rows: list[int] = []
        elements: Ints = np.empty(0, np.int64)
        chunks = []
        for field in cursor.fields():
            begin = cursor.at
            if field == _SCHEMA:
                elements = cursor.skip(_STRUCT, cursor.length())
                tree = cursor.data[begin : cursor.at]
            elif field == _ROWS:
                stated_rows = cursor.number() >> 1
            elif field == _KEY_VALUES:
                cursor.skip(_LIST)
                key_values = cursor.data[begin : cursor.at]
            elif field == _ROW_GROUPS:
                for _ in range(cursor.length()):
                    for part in cursor.fields():
                        if part == _COLUMNS:
                            chunks.append(cursor.skip(_STRUCT, cursor.length()))
                        elif part == _ROWS:
                            self.group_rows.append(cursor.number() >> 1)
        if stated_rows is None or stated_rows not in (0, sum(self.group_rows)):  # some writers leave it at 0
            raise ValueError("its row groups do not add up to its rows")
        if tree + key_values not in known:
            schema = pq.read_schema(_splice(tree, 0, [], key_values))
            known[tree + key_values] = schema, *_top_level(cursor, elements, len(schema))
        self.schema, self._first_element, self._first_leaf = known[tree + key_values]
        self._elements = start + elements
        self._chunks = start + np.array(chunks, dtype=np.int64).reshape(len(chunks), self._first_leaf[-1] + 1)

    def excerpt(self, fields: Ints) -> Excerpt:
        """`fields` ascend."""
        breaks = np.flatnonzero(np.diff(fields) != 1)
        runs = np.stack([fields[np.r_[0, breaks + 1]], fields[np.r_[breaks, -1]] + 1], axis=1)
        elements, leaves = self._first_element[runs], self._first_leaf[runs]
        counts = len(fields), int(np.diff(elements).sum()), int(np.diff(leaves).sum())
        return Excerpt(self._elements[elements], self._chunks[:, leaves], self.group_rows, counts)


def _top_level(cursor: _Cursor, elements: Ints, fields: int) -> tuple[Ints, Ints]:
    """Each top-level field's first schema element and first leaf, and the end of the last."""
    if len(elements) == fields + 2:  # nothing is nested
        return np.arange(1, fields + 2), np.arange(fields + 1)
    first_element, first_leaf, open_children, leaves = [], [], 0, 0
    for element in range(1, len(elements) - 1):
        if open_children:
            open_children -= 1
        else:
            first_element.append(element)
            first_leaf.append(leaves)
        cursor.at = int(elements[element])
        children = sum(cursor.number() >> 1 for field in cursor.fields() if field == _CHILDREN)
        open_children, leaves = open_children + children, leaves + (not children)
    return np.array([*first_element, len(elements) - 1]), np.array([*first_leaf, leaves])


def _splice(tree: bytes, rows: int, groups: list[bytes], key_values: bytes) -> pa.BufferReader:
    """A file that is all footer. Each field starts with (step in field number) * 16 + kind."""
    footer = b"\x15\x02\x19" + tree + b"\x16" + _number(2 * rows) + b"\x19" + _list(len(groups))
    footer += b"".join(groups) + (key_values and b"\x19" + key_values) + b"\0"
    return pa.BufferReader(MAGIC + footer + len(footer).to_bytes(4, "little") + MAGIC)


def _read(file: IO[bytes], ranges: Ints) -> bytes:
    pieces = []
    for start, stop in ranges.tolist():
        file.seek(start)
        pieces.append(file.read(stop - start))
    return b"".join(pieces)


def _number(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _number(value >> 7)


def _list(structs: int) -> bytes:
    return bytes([structs << 4 | _STRUCT]) if structs < 15 else bytes([0xF0 | _STRUCT]) + _number(structs)
